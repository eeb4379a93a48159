//! For whom a request outside a dialog is to be served, and in which case (TS 24.229 5.4.3.1).

use std::time::Duration;

use super::chain::{Chain, RETURNING};
use super::hss::Question;
use super::registrar::NO_PROFILE;
use super::user::{FlowId, Unregistered, User};
use super::{Scscf, TEMPORARY_GRUU, reg_event};
use crate::ims::headers::{self, BAD_IDENTITY, USER_UNKNOWN};
use crate::ims::ifc::SessionCase;
use crate::ims::registry::{Held, Key};
use crate::sip::{Arrival, Core};
use crate::wire::diameter::{Message, avp};
use crate::wire::sip::{Fields, Status};

/// The user part of our Service-Route starts with this, and may go on with `-` and the flow.
pub const ORIGINATING: &[u8] = b"orig";
/// How long the profile of a user who is not registered is kept.
const KEPT_FOR: Duration = Duration::from_secs(3600);
const NOT_REGISTERED: Status = Status::new(403, "Register First");
const BARRED: Status = Status::new(403, "Barred");

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    /// By a Service-Route.
    Phone(Option<FlowId>),
    /// A server, on a user's behalf.
    Server,
    Target,
}

impl Side {
    fn of(arrival: &Arrival<'_>) -> Side {
        let Some(route) = arrival.own_route else { return Side::Target };
        match route.user().strip_prefix(ORIGINATING) {
            Some(flow) => Side::Phone(flow.strip_prefix(b"-").and_then(FlowId::parse)),
            None if route.param(b"orig").is_some() => Side::Server,
            None => Side::Target,
        }
    }
}

/// The one to ask the HSS about.
pub fn served_identity<'a>(arrival: &Arrival<'a>, fields: &Fields<'a>) -> Result<&'a [u8], Status> {
    match Side::of(arrival) {
        Side::Target => {
            Some(arrival.request.uri.text).filter(|it| headers::is_identity(it)).ok_or(USER_UNKNOWN)
        }
        _ => headers::originators(fields).next().ok_or(BAD_IDENTITY),
    }
}

impl Scscf {
    pub(super) fn serve(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
    ) -> Result<(), Status> {
        let uri = &arrival.request.uri;
        if !uri.is_quotable() {
            return Err(Status::bad_request("Bad Request-URI"));
        } else if let Some(token) =
            arrival.own_route.and_then(|it| it.user().strip_prefix(RETURNING))
        {
            return self.welcome_back(core, arrival, fields, Key::parse(token));
        }
        let side = Side::of(arrival);
        let found = match side {
            Side::Target if uri.user().starts_with(TEMPORARY_GRUU) => {
                let user = self
                    .read_temporary_gruu(uri.user())
                    .and_then(|(key, _)| self.shared.users.get(key));
                let user = user.ok_or(USER_UNKNOWN)?;
                let default = user.profile.identities().position(|it| !it.is_barred);
                Some((user, default.ok_or(USER_UNKNOWN)?))
            }
            Side::Target => self.find(uri.text),
            _ => headers::originators(fields).find_map(|identity| self.find(identity)),
        };
        let is_registered = |flow: Option<FlowId>| {
            found
                .as_ref()
                .is_some_and(|(user, _)| flow.map_or(user.is_registered(), |it| user.has_flow(it)))
        };
        match side {
            Side::Phone(flow) if !is_registered(flow) => {
                self.counters.not_registered.bump();
                Err(NOT_REGISTERED)
            }
            Side::Phone(flow) if reg_event::is_subscribe(arrival.request, fields) => {
                self.subscribe(core, arrival, fields, flow)
            }
            _ if reg_event::is_subscribe(arrival.request, fields) => {
                self.subscribe(core, arrival, fields, None)
            }
            _ if let Some((user, served)) = found => {
                self.start_chain(core, arrival, fields, user, served)
            }
            _ if self.shared.users.len() >= *self.shared.config.max_users => {
                self.counters.full.bump();
                Err(Status::UNAVAILABLE)
            }
            _ => self.ask(core, arrival, fields, Question::Profile, None),
        }
    }

    /// With the SAA for a user who is not registered (TS 29.228 6.1.2).
    pub(super) fn serve_fetched(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        answer: Message<'_>,
    ) -> Result<(), Status> {
        let (identity, now) = (served_identity(arrival, fields)?, self.now());
        let (profile, hss) = (self.profile_in(answer)?, self.hss_of(answer));
        let private = answer.find(avp::USER_NAME).map_or(&[][..], |it| it.data()).into();
        let mut writer = self.shared.users.write();
        let mut draft = self.draft_for(identity, profile).ok_or(NO_PROFILE)?;
        draft.user.hss = hss;
        draft.user.unregistered = Some(Box::new(Unregistered { private, until: now + KEPT_FOR }));
        let change = draft.commit(&mut writer, now);
        let found = self.find(identity);
        drop(writer);
        self.counters.profiles_fetched.bump();
        self.notify(core, &change);
        let (user, served) = found.ok_or(NO_PROFILE)?;
        self.start_chain(core, arrival, fields, user, served)
    }

    fn start_chain(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        user: Held<User>,
        served: usize,
    ) -> Result<(), Status> {
        let is_target = Side::of(arrival) == Side::Target;
        if user.profile.identity(served).is_barred {
            return Err(if is_target { Status::new(404, "Not Found") } else { BARRED });
        }
        let case = match (is_target, user.is_registered()) {
            (false, true) => SessionCase::Originating,
            (false, false) => SessionCase::OriginatingUnregistered,
            (true, true) => SessionCase::Terminating,
            (true, false) => SessionCase::TerminatingUnregistered,
        };
        if is_target {
            self.counters.terminating_requests.bump()
        } else {
            self.counters.originating_requests.bump()
        }
        self.run(core, arrival, fields, Chain { user, served, case, next: 0, has_returned: false })
    }
}
