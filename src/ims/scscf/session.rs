//! For whom a request outside a dialog is to be served, and in which case (TS 24.229 5.4.3.1).

use std::time::Duration;

use super::chain::{Chain, RETURNING};
use super::user::{FlowId, User};
use super::{Counters, Scscf, TEMPORARY_GRUU, public_key, reg_event};
use crate::control::config::cscf::restoration::LostCaller;
use crate::ims::headers::{self, BAD_IDENTITY, HSS_UNAVAILABLE, USER_UNKNOWN};
use crate::ims::icscf::RESELECTION;
use crate::ims::ifc::SessionCase;
use crate::ims::registry::{Held, Key};
use crate::ims::{stopwatch, trigger};
use crate::sip::{Arrival, Core};
use crate::wire::diameter::assignment;
use crate::wire::sip::{Fields, Status, write};

/// The user part of our Service-Route starts with this, and may go on with `-` and the flow.
pub const ORIGINATING: &[u8] = b"orig";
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

impl Scscf {
    /// It `has_waited` if the HSS has been asked for its user.
    pub(super) fn serve(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        has_waited: bool,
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
                Some(self.owner_of(uri.user()).ok_or(USER_UNKNOWN)?)
            }
            Side::Target => self.find(uri.text),
            _ => headers::originators(fields).find_map(|identity| self.find(identity)),
        };
        // What we have of a user whom we are to take over is from before they went elsewhere.
        let is_stale =
            !has_waited && uri.text.ends_with(RESELECTION) && !matches!(side, Side::Phone(_));
        let Some((user, served)) = found.filter(|_| !is_stale) else {
            return self.serve_stranger(core, arrival, fields, side, has_waited);
        };
        match side {
            Side::Phone(flow) if !flow.map_or(user.is_registered(), |it| user.has_flow(it)) => {
                self.ask_to_register(core, arrival, fields)
            }
            Side::Phone(flow) if reg_event::is_subscribe(arrival.request, fields) => {
                self.subscribe(core, arrival, fields, flow)
            }
            _ if reg_event::is_subscribe(arrival.request, fields) => {
                self.subscribe(core, arrival, fields, None)
            }
            _ => self.start_chain(core, arrival, fields, user, served),
        }
    }

    fn owner_of(&self, temporary_gruu: &[u8]) -> Option<(Held<User>, usize)> {
        let user = self.shared.users.get(self.read_temporary_gruu(temporary_gruu)?.0)?;
        let default = user.profile.identities().position(|it| !it.is_barred)?;
        Some((user, default))
    }

    /// For a user that we do not have.
    fn serve_stranger(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        side: Side,
        has_waited: bool,
    ) -> Result<(), Status> {
        let identity = match side {
            Side::Target => Some(arrival.request.uri.text)
                .filter(|it| headers::is_identity(it))
                .ok_or(USER_UNKNOWN)?,
            _ => headers::originators(fields).next().ok_or(BAD_IDENTITY)?,
        };
        let (is_phone, restoration) = (matches!(side, Side::Phone(_)), self.restoration());
        if is_phone && !(restoration.enabled && restoration.lost_caller == LostCaller::Restore) {
            return self.ask_to_register(core, arrival, fields);
        } else if self.shared.users.len() >= *self.config.max_users {
            self.counters.full.bump();
            return Err(Status::UNAVAILABLE);
        }
        let kind = if is_phone { assignment::NO_ASSIGNMENT } else { assignment::UNREGISTERED_USER };
        match self.fetch(core, arrival.ticket, (identity, kind), has_waited) {
            // With no HSS, a new registration would fail too.
            Err(status) if is_phone && status != HSS_UNAVAILABLE => {
                self.ask_to_register(core, arrival, fields)
            }
            Err(headers::NOT_REGISTERED) if side == Side::Target => {
                self.give_up(core, arrival, fields, None, headers::NOT_REGISTERED)
            }
            outcome => outcome,
        }
    }

    /// The phone's registration is not here, and cannot be got back.
    fn ask_to_register(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
    ) -> Result<(), Status> {
        self.counters.not_registered.bump();
        let route = arrival
            .own_route
            .filter(|it| it.is_quotable() && self.restoration().enabled)
            .ok_or(NOT_REGISTERED)?;
        self.note_trigger(headers::originators(fields).next(), core.age(arrival.ticket));
        if self.restoration().lost_caller == LostCaller::Challenge {
            let (nonce, mut line) = (self.fresh_key().text(), Vec::new());
            let realm = self.config.domains()[0].0.as_bytes();
            write::header(
                &mut line,
                "WWW-Authenticate",
                [b"Digest realm=\"", realm, b"\", nonce=\"", &nonce, b"\""],
            );
            core.reply_with(arrival, Status::new(401, "Unauthorized"), &line, &[]);
        } else {
            trigger::send(core, arrival, fields, (self.restoration().trigger, route.text), None);
        }
        Ok(())
    }

    pub(super) fn note_trigger(&self, identity: Option<&[u8]>, waited: Duration) {
        self.counters.registrations_asked_for.bump();
        if let Some(key) = identity.and_then(|it| public_key(self.keys(), it)) {
            self.shared.trigger_times.start(key, stopwatch::ago(self.now(), waited));
        }
    }

    fn start_chain(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        user: Held<User>,
        served: usize,
    ) -> Result<(), Status> {
        let side = Side::of(arrival);
        let is_target = side == Side::Target;
        if user.profile.identity(served).is_barred {
            return Err(if is_target { Status::new(404, "Not Found") } else { BARRED });
        }
        let is_registered = user.is_registered() || is_target && self.is_awaited(&user);
        let case = match (is_target, is_registered) {
            (false, true) => SessionCase::Originating,
            (false, false) => SessionCase::OriginatingUnregistered,
            (true, true) => SessionCase::Terminating,
            (true, false) => SessionCase::TerminatingUnregistered,
        };
        let Counters { terminating_requests, originating_requests, .. } = &*self.counters;
        let counter = if is_target { terminating_requests } else { originating_requests };
        counter.bump();
        let flow = if let Side::Phone(flow) = side { flow } else { None };
        let chain = Chain {
            user,
            served,
            case,
            is_registered,
            flow,
            next: 0,
            has_returned: false,
            rings: 0,
        };
        self.run(core, arrival, fields, chain)
    }
}
