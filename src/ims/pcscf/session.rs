//! Requests outside a dialog, from a phone and to one (TS 24.229 5.2.6).

use super::registration::{Origin, Registration};
use super::{Note, Pcscf, remove_secrets};
use crate::ims::headers::{self, ASSERTED_IDENTITY};
use crate::ims::registry::{Held, Key};
use crate::sip::{Arrival, Core, Next};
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
            return Err(NOT_REGISTERED);
        };
        let route = registration.service_route();
        let hop = headers::first_uri(route).ok_or(NO_SERVICE_ROUTE)?;
        let mut edit = core.edit();
        self.admit(fields, &mut edit);
        edit.add("Route", [route]);
        edit.add(ASSERTED_IDENTITY, [b"<", registration.identity(position), b">"]);
        self.counters.originating_requests.bump();
        core.forward(arrival, Next::Uri(hop), edit);
        Ok(())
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
            preferred.or_else(|| {
                let by_from = headers::uri_of(arrival.request, Name::From).and_then(find);
                let registration =
                    by_from.map(|it| it.0).or_else(|| registrations.get(origin.key(keys)));
                Some((registration?, DEFAULT))
            })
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
