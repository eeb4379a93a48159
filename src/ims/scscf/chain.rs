//! A request's way through a user's application servers (TS 24.229 5.4.3.2 and 5.4.3.3).

use std::sync::Arc;
use std::time::Duration;

use super::session::ORIGINATING;
use super::user::{FlowId, User};
use super::visits::Visit;
use super::{Note, Scscf};
use crate::control::config::cscf::Retarget;
use crate::ims::headers::{self, ASSERTED_IDENTITY, RETARGET_CONTINUE, RETARGET_TO, SERVED_USER};
use crate::ims::identity::{Canonical, Parts};
use crate::ims::ifc::{Criterion, DefaultHandling, SessionCase, Subject};
use crate::ims::profile::PublicIdentity;
use crate::ims::registry::{Held, Key};
use crate::ims::trigger;
use crate::sip::{Arrival, Core, Edit, Event, Next, Passing};
use crate::wire::sip::{Fields, Status, Uri};

/// The user part of the Route that leads back from a server starts with this, and goes on with the
/// original-dialog identifier.
pub const RETURNING: &[u8] = b"odi-";
const UNKNOWN_VISIT: Status = Status::new(403, "Unknown Original-Dialog Identifier");

/// How far a request has come. The criteria are those that the user had when it began.
#[derive(Clone)]
pub struct Chain {
    pub user: Held<User>,
    /// The identity's position in the profile.
    pub served: usize,
    pub case: SessionCase,
    pub is_registered: bool,
    /// That of the phone whose request it is.
    pub flow: Option<FlowId>,
    /// The first criterion that has not been tried.
    pub next: usize,
    /// The request is as a server of this chain has sent it back.
    pub has_returned: bool,
    /// How often it has gone to contacts that could not be reached.
    pub rings: u8,
}

impl Chain {
    pub fn identity(&self) -> PublicIdentity<'_> {
        self.user.profile.identity(self.served)
    }

    pub fn is_terminating(&self) -> bool {
        matches!(self.case, SessionCase::Terminating | SessionCase::TerminatingUnregistered)
    }

    /// The one whose server has the request.
    fn latest(&self) -> &Criterion {
        &self.identity().criteria[self.next - 1]
    }

    /// RFC 5502, RFC 8498.
    fn served_user_params(&self) -> [&'static [u8]; 2] {
        let case: &[u8] = match self.case {
            SessionCase::Diverted => b";orig-cdiv",
            _ if self.is_terminating() => b";sescase=term",
            _ => b";sescase=orig",
        };
        [case, if self.is_registered { b";regstate=reg" } else { b";regstate=unreg" }]
    }
}

impl Scscf {
    /// To the next server whose criterion matches, or else onward.
    pub(super) fn run(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: Chain,
    ) -> Result<(), Status> {
        let (request, Chain { case, is_registered, .. }) = (arrival.request, &chain);
        let subject = Subject {
            request,
            fields,
            case: *case,
            is_registered: *is_registered,
            registration: None,
        };
        let Some(found) = chain.identity().criteria.next_match(chain.next, &subject) else {
            return self.send_onward(core, arrival, fields, chain);
        };
        let mut edit = core.edit();
        edit.remove_all(fields, &[SERVED_USER, RETARGET_CONTINUE]);
        if self.deferred_target(&chain, fields).is_none() {
            edit.remove_all(fields, &[RETARGET_TO]);
        }
        let visit = Arc::new(Visit::new(Chain { next: found + 1, ..chain }, request.uri.text));
        let (key, now, server) =
            (self.fresh_key(), self.now(), visit.chain.latest().server_name.as_bytes());
        headers::push_route(&mut edit, server, "");
        self.shared.name.write_route(&mut edit.lines, "Route", [RETURNING, &key.text()], "");
        let [case, state] = visit.chain.served_user_params();
        edit.add(SERVED_USER, [b"<", visit.chain.identity().uri.as_bytes(), b">", case, state]);

        self.visits.open(&self.shared.visits, core, (key, arrival.ticket, now), visit.clone());
        self.counters.server_visits.bump();
        core.set_alarm(arrival.ticket, self.config.as_timeout.0);
        core.watch_for_failure(arrival.ticket);
        core.forward(arrival, Next::Uri(server), edit);
        self.notes.set(arrival.ticket, Note::Server(visit));
        Ok(())
    }

    /// A server has sent the request back, or a new one in its place.
    pub(super) fn welcome_back(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        key: Option<Key>,
    ) -> Result<(), Status> {
        let visit = key.and_then(|key| self.shared.visits.pin().get(&key).cloned());
        let Some(visit) = visit.filter(|visit| visit.returns()) else {
            self.counters.unknown_visit.bump();
            return Err(UNKNOWN_VISIT);
        };
        let mut chain = Chain { has_returned: true, ..visit.chain.clone() };
        let target = &arrival.request.uri;
        if chain.is_terminating()
            && !is_same_target(&visit.target, target.text)
            && !self.goes_on(&chain, target, fields)
        {
            self.counters.diversions.bump();
            (chain.case, chain.next) = (SessionCase::Diverted, 0);
        }
        self.run(core, arrival, fields, chain)
    }

    /// Whether a terminating chain outlives this change of its target.
    fn goes_on(&self, chain: &Chain, target: &Uri<'_>, fields: &Fields<'_>) -> bool {
        self.config.continue_on_retarget.iter().any(|way| match way {
            Retarget::SameUser => self.aim(&self.latest_of(chain), target.text).is_some(),
            Retarget::Profile => chain.latest().continues_on_retarget,
            Retarget::Header => fields.lists(RETARGET_CONTINUE, "yes"),
            Retarget::Deferred => false,
        })
    }

    pub(super) fn deferred_target<'a>(
        &self,
        chain: &Chain,
        fields: &Fields<'a>,
    ) -> Option<&'a [u8]> {
        let counts = chain.has_returned
            && chain.is_terminating()
            && self.config.continue_on_retarget.contains(&Retarget::Deferred);
        let target = counts.then(|| fields.addresses(RETARGET_TO).next())??.uri;
        Uri::parse(target)
            .is_some_and(|uri| uri.is_quotable() && !uri.has_headers)
            .then_some(target)
    }

    /// A server that has lost the caller's data may ask the phone to register again. The phone
    /// believes only its own Service-Route (TS 24.229 5.1.2A.1.6).
    pub(super) fn vouch_for_trigger(&self, visit: &Visit, response: &Passing<'_>, edit: &mut Edit) {
        let fields = &Fields::of(response.message);
        let is_trigger = fields
            .value("Content-Type")
            .is_some_and(|it| it.starts_with(trigger::CONTENT_TYPE.as_bytes()));
        if let Some(flow) = visit.chain.flow.filter(|_| is_trigger && self.restoration().enabled)
            && visit.give_up()
        {
            self.note_trigger(Some(visit.chain.identity().uri.as_bytes()), Duration::ZERO);
            edit.remove_all(fields, &[ASSERTED_IDENTITY]);
            self.shared.name.write_route(
                &mut edit.lines,
                ASSERTED_IDENTITY,
                [ORIGINATING, b"-", &flow.text()],
                "",
            );
        }
    }

    /// Default handling, for a server that has shown no life. What one that has may then answer is
    /// the callee's word, or its own choice.
    pub(super) fn review_visit(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        visit: Arc<Visit>,
        event: Event<'_>,
    ) -> Result<(), Status> {
        let has_failed = match event {
            // The caller chooses the size, and must not be able to pass a service by with it.
            Event::Failed(failure) => {
                failure.is_servers() && failure.code != Status::TOO_LARGE.code
            }
            Event::Alarm | Event::Answer(_) => true,
        };
        if !has_failed || core.has_progressed(arrival.ticket) || !visit.give_up() {
            return Ok(());
        }
        if matches!(event, Event::Alarm) {
            core.abandon(arrival.ticket);
        }
        self.counters.server_failures.bump();
        let server = visit.chain.latest().server_name.clone();
        self.log.complain(move |f| write!(f, "the application server {server} failed"));
        match visit.chain.latest().handling {
            DefaultHandling::Continue => self.run(core, arrival, fields, visit.chain.clone()),
            DefaultHandling::Terminate => Ok(()),
        }
    }
}

/// Another spelling is no change, but another device is.
fn is_same_target(before: &[u8], after: &[u8]) -> bool {
    let meaning = |uri| Some((Canonical::of(uri)?, Parts::of(uri)?.param(b"gr")));
    before == after || meaning(before).is_some_and(|it| Some(it) == meaning(after))
}
