//! Requests outside a dialog, from a phone and to one (TS 24.229 5.2.6).

use super::registration::{Origin, Registration};
use super::{Note, Pcscf};
use crate::ims::headers::{self, ASSERTED_IDENTITY, remove_secrets};
use crate::ims::registry::{Held, Key};
use crate::ims::{stopwatch, trigger};
use crate::sip::{Arrival, Core, Failure, Next};
use crate::wire::sip::{Fields, Name, Status};

const NOT_REGISTERED: Status = Status::new(403, "Register First");
/// TS 23.380 5.4.2.1 has this code for a P-CSCF without the user's data.
const NO_REGISTRATION: Status = Status::new(404, "No Such Registration");
const NO_SERVICE_ROUTE: Status = Status::new(500, "No Service-Route");

impl Pcscf {
    pub(super) fn originate(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
    ) -> Result<(), Status> {
        let Some((registration, position)) = self.identify(arrival, fields) else {
            self.counters.not_registered.bump();
            // Only a phone that has been registered has a Service-Route to show.
            let route =
                arrival.next_route.filter(|it| it.is_quotable() && self.config.restoration.enabled);
            let (route, origin) =
                (route.ok_or(NOT_REGISTERED)?, Origin::of(&arrival.caller, &arrival.request.via));
            self.counters.restorations_for_lost_data.bump();
            let from = headers::uri_of(arrival.request, Name::From)
                .and_then(|it| origin.key_of(self.keys(), it));
            self.ask_to_register(
                core,
                arrival,
                fields,
                route.text,
                from.unwrap_or(origin.key(self.keys())),
            );
            return Ok(());
        };
        let route = registration.service_route();
        let hop = headers::first_uri(route).ok_or(NO_SERVICE_ROUTE)?;
        let mut edit = core.edit();
        self.admit(fields, &mut edit);
        edit.add("Route", [route]);
        edit.add(ASSERTED_IDENTITY, [b"<", registration.identity(position), b">"]);
        self.counters.originating_requests.bump();
        core.keep_vigil(arrival.ticket);
        core.forward(arrival, Next::Uri(hop), edit);
        if self.config.restoration.enabled {
            core.watch_for_failure(arrival.ticket);
            self.notes.set(arrival.ticket, Note::Originating(registration));
        }
        Ok(())
    }

    /// A new registration is given a working S-CSCF (TS 23.380 4.4.3). One that is only busy must
    /// not be sent more work.
    pub(super) fn review_failure(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        registration: &Registration,
        failure: Failure,
    ) {
        let scscf = headers::first_uri(registration.service_route()).unwrap_or_default();
        if failure.is_unreachable || failure.is_own && !core.may_be_up(scscf) {
            self.counters.restorations_for_scscf.bump();
            let path = self.path_uri(registration.key, registration.is_outbound);
            self.ask_to_register(
                core,
                arrival,
                &Fields::of(arrival.request.message),
                &path,
                registration.key,
            );
        }
    }

    fn ask_to_register(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        asserted: &[u8],
        phone: Key,
    ) {
        self.shared.restorations.start(phone, stopwatch::ago(self.now(), core.age(arrival.ticket)));
        let how = self.config.restoration.trigger;
        trigger::send(core, arrival, fields, (how, asserted), Some(Next::Flow(arrival.caller)));
    }

    /// The preferred identity if the flow has registered it, or else the default one (5.2.6.3.1).
    /// From says only which registration, where a flow has several.
    fn identify(
        &self,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
    ) -> Option<(Held<Registration>, usize)> {
        const DEFAULT: usize = 0;
        let (keys, registrations) = (self.keys(), &self.shared.registrations);
        Origin::candidates(&arrival.caller, &arrival.request.via).iter().find_map(|origin| {
            let find = |identity| registrations.find(origin.key_of(keys, identity)?);
            let preferred =
                fields.addresses("P-Preferred-Identity").take(2).find_map(|it| find(it.uri));
            let found = preferred.or_else(|| {
                let by_from = headers::uri_of(arrival.request, Name::From).and_then(find);
                let registration =
                    by_from.map(|it| it.0).or_else(|| registrations.get(origin.key(keys)));
                Some((registration?, DEFAULT))
            });
            found.filter(|(registration, _)| registration.owns(&arrival.caller, fields))
        })
    }

    pub(super) fn terminate(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        key: Option<Key>,
    ) -> Result<(), Status> {
        let registrations = &self.shared.registrations;
        let Some(registration) = key.and_then(|key| registrations.get(key)) else {
            self.counters.registration_unknown.bump();
            return Err(NO_REGISTRATION);
        };
        let called = fields.addresses("P-Called-Party-ID").next().and_then(|called| {
            let (found, position) =
                registrations.find(registration.origin.key_of(self.keys(), called.uri)?)?;
            Held::ptr_eq(&found, &registration).then_some(position)
        });
        let (mut edit, flow) = (core.edit(), registration.flow);
        remove_secrets(fields, &mut edit);
        self.notes.set(arrival.ticket, Note::Terminating(registration, called.unwrap_or(0)));
        self.counters.terminating_requests.bump();
        core.forward(arrival, Next::Flow(flow), edit);
        Ok(())
    }
}
