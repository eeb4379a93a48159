//! The proxy's side of a role: when it is called, and what happens after.

use std::time::Duration;

use smallvec::SmallVec;

use super::best::Best;
use super::compose::Response;
use super::core::Core;
use super::edit::Edit;
use super::flow::Flow;
use super::ids::{BranchId, Key};
use super::launch::Target;
use super::locate::Place;
use super::role::{Arrival, Asker, Event, Failure, Passing, Role, Ticket};
use super::route::{Onward, Remainder, Rewrite, Router};
use super::transaction::{Attempt, Branch, Freedom, Progress, Scope, Server, Stage};
use super::{Proxy, Turn};
use crate::wire::diameter;
use crate::wire::sip::{Method, Name, Request, Status, fields};

const TIDY_EVERY: Duration = Duration::from_secs(1);
const TIDY_AGAIN_AFTER: Duration = Duration::from_millis(1);

/// How a transaction stands with the role.
#[derive(Clone, Copy, Debug, Default)]
pub struct Oversight {
    /// The role decided where it goes.
    pub is_steered: bool,
    /// The role made the request, so there is no caller.
    pub is_own: bool,
    /// It waits for a Cx answer, or for its alarm.
    pub is_held: bool,
    pub keeps_vigil: bool,
    pub wants_failure: bool,
    pub has_alarm: bool,
    /// The role has returned once without answering.
    pub has_waited: bool,
    /// It is forgotten as soon as it is answered.
    pub is_stateless: bool,
}

impl Proxy {
    #[inline(never)]
    pub(super) fn begin_under_role(
        &mut self,
        turn: &mut Turn<'_>,
        caller: &Flow,
        request: &Request<'_>,
        key: Key,
        call: u64,
    ) -> Result<(), Status> {
        let router = Router { settings: &self.settings, ids: &self.ids };
        let (rest, mut rewrite) = router.inspect(request, caller)?;
        let onward = match request.to_tag {
            // The next hop could take it for a new request, which no role has looked at.
            Some(_) if has_empty_to_tag(request) => {
                return Err(Status::bad_request("Empty To Tag"));
            }
            Some(_) => router.within_dialog(request, &rest, &mut rewrite)?,
            None if rewrite.from_strict_router => return Err(Status::bad_request("Bad Route")),
            None => None,
        };
        let mut server = Server::new(key, caller, request, call, turn.now, rewrite);
        // A retransmission that was relayed anew could meet a next hop that has died since.
        server.is_repeatable = false;
        if let Some(onward) = onward {
            return self.relay_in_dialog(turn, server, request, onward);
        } else if request.method == Method::Ack {
            return Ok(());
        }
        server.oversight.is_steered = true;
        let slot = self.admit_request(server, request)?;
        let arrival = self.arrival(slot, request, &rest, rewrite);
        self.with_role(turn, |role, core| role.handle_request(core, &arrival));
        let server = &mut self.transactions.servers[slot];
        server.oversight.has_waited = true;
        if server.is_invite && server.stage == Stage::Proceeding {
            self.reply(turn, caller, request, key, Status::TRYING);
        }
        self.settle(turn, slot);
        self.settle_own_requests(turn);
        Ok(())
    }

    fn relay_in_dialog(
        &mut self,
        turn: &mut Turn<'_>,
        server: Server,
        request: &Request<'_>,
        onward: Onward<'_>,
    ) -> Result<(), Status> {
        let (mut edit, is_inbound) = (self.take_edit(), server.rewrite.is_untrusted);
        let role = self.role.as_ref().expect("it is not being called");
        role.screen(request.message, is_inbound, &mut edit);
        if matches!(&onward, Onward::Flow(to) if !self.settings.is_inside(to)) {
            role.seal(request.message, &mut edit);
        }
        let outcome = self.relay_screened(turn, server, request, onward, &edit);
        self.spare_edit = edit;
        outcome
    }

    fn relay_screened(
        &mut self,
        turn: &mut Turn<'_>,
        server: Server,
        request: &Request<'_>,
        onward: Onward<'_>,
        edit: &Edit,
    ) -> Result<(), Status> {
        let mut attempt = Attempt { scope: Scope::Inside, ..Attempt::new(Freedom::Nowhere) };
        let (target, edits) = match onward {
            Onward::Flow(to) => {
                let hop = self.settings.hops_at(to.listening_at()).first().copied();
                (Some(Target::Named(to, hop)), edit.towards(&[]))
            }
            Onward::Name(uri) => (None, edit.towards(uri)),
        };
        if request.method == Method::Ack {
            // If its name is not known yet, the 2xx is repeated and brings another.
            let place = target
                .map(Place::At)
                .or_else(|| self.locate(&server, edits.hop, &mut attempt).ok());
            if let Some(Place::At(target)) = place {
                self.forward_ack(turn, &server, request, target, attempt, Some(edits));
            }
            return Ok(());
        }
        let (key, caller) = (server.key, server.caller);
        let slot = self.admit_request(server, request)?;
        if request.method == Method::Invite {
            self.reply(turn, &caller, request, key, Status::TRYING);
        }
        let started = match target {
            None => self.seek(turn, slot, request, edits, attempt),
            Some(to) if edit.is_empty() => self.start_branch(turn, slot, request, to, attempt),
            Some(to) => self.start_edited_branch(turn, slot, request, to, attempt, edits),
        };
        started.unwrap_or_else(|status| self.offer_own(slot, status));
        self.settle(turn, slot);
        Ok(())
    }

    /// A phone reads our branches in the Vias of what it is sent, and could answer for a trusted hop.
    #[inline(never)]
    pub(super) fn is_forged(&self, id: BranchId, source: &Flow) -> bool {
        let went_inside = |index| self.settings.trusts(&self.transactions.branches[index].to);
        !self.settings.trusts(source) && self.find_branch(id).is_some_and(went_inside)
    }

    /// Has the role edit a response, and then does `work` with it.
    pub(super) fn show_response(
        &mut self,
        branch: u32,
        response: &Response<'_>,
        work: impl FnOnce(&mut Proxy, &Response<'_>),
    ) {
        let Branch { server: slot, has_progressed, .. } = self.transactions.branches[branch];
        let (mut edit, ticket) = (self.take_edit(), self.ticket(slot));
        let (Response { message, code, .. }, server) =
            (*response, &self.transactions.servers[slot]);
        match &mut self.role {
            Some(role) if server.oversight.is_steered || server.oversight.is_own => {
                let is_awaited = code < 300 || self.transactions.branches[branch].is_waiting();
                let is_news = server.stage == Stage::Proceeding && is_awaited;
                role.handle_response(
                    &Passing { ticket, message, code, is_news, has_progressed },
                    &mut edit,
                );
            }
            Some(role) => role.screen(message, !server.rewrite.is_untrusted, &mut edit),
            None => {}
        }
        if let Some(role) = self.role.as_ref().filter(|_| server.rewrite.is_untrusted) {
            role.seal(message, &mut edit);
        }
        let edits = edit.towards(&[]);
        work(self, &Response { edits: (!edit.is_empty()).then_some(&edits), ..*response });
        self.spare_edit = edit;
    }

    /// For a transaction with no final response and no branch that waits. False if the role has
    /// nothing more to do with it, and its best response is to be sent.
    #[cold]
    pub(super) fn defers_to_role(&mut self, turn: &mut Turn<'_>, slot: u32) -> bool {
        let server = &mut self.transactions.servers[slot];
        let wants_failure = std::mem::take(&mut server.oversight.wants_failure);
        let failure = match &server.best {
            _ if server.is_cancelled && (server.oversight.is_held || server.best.is_none()) => {
                self.replace_best(slot, Best::Own(Status::TERMINATED));
                return false;
            }
            _ if server.oversight.is_held => return true,
            None => {
                self.offer_own(slot, Status::NEXT_HOP_FAILED);
                return false;
            }
            Some(_) if server.is_cancelled || !wants_failure => return false,
            &Some(Best::Own(status)) => Failure {
                code: status.code,
                is_own: true,
                is_unreachable: self.met_death(slot, status),
            },
            &Some(Best::Received { code, .. }) => {
                Failure { code, is_own: false, is_unreachable: false }
            }
        };
        self.clear_alarm(slot);
        self.resume(turn, slot, Event::Failed(failure));
        true
    }

    /// Only an INVITE is sure to be answered at once, so only its timeout tells.
    fn met_death(&self, slot: u32, outcome: Status) -> bool {
        let newest =
            self.transactions.branches_of(slot).next().map(|it| &self.transactions.branches[it]);
        newest.filter(|branch| branch.progress == Progress::Abandoned).is_some_and(|branch| {
            let is_invite = self.transactions.servers[slot].is_invite;
            outcome == Status::NEXT_HOP_FAILED
                || outcome == Status::TIMEOUT && is_invite && !branch.has_progressed
        })
    }

    pub(super) fn clear_alarm(&mut self, slot: u32) {
        if std::mem::take(&mut self.transactions.servers[slot].oversight.has_alarm) {
            self.transactions.server_timers.cancel(slot);
        }
    }

    pub(super) fn alarm_fired(&mut self, turn: &mut Turn<'_>, slot: u32) {
        let server = &mut self.transactions.servers[slot];
        (server.oversight.has_alarm, server.oversight.is_held) = (false, false);
        if !server.is_cancelled {
            self.resume(turn, slot, Event::Alarm);
        } else if !self.has_progressed(slot) {
            self.abandon_branches(turn, slot, Status::TERMINATED);
            self.settle(turn, slot);
        }
    }

    pub(super) fn has_progressed(&self, slot: u32) -> bool {
        let newest = self.transactions.branches_of(slot).next();
        newest.is_some_and(|branch| self.transactions.branches[branch].has_progressed)
    }

    pub(super) fn abandon_branches(&mut self, turn: &mut Turn<'_>, slot: u32, outcome: Status) {
        for index in SmallVec::<[u32; 16]>::from_iter(self.transactions.branches_of(slot)) {
            if self.transactions.branches[index].is_waiting() {
                self.abandon(turn, index);
            }
        }
        self.offer_own(slot, outcome);
    }

    pub(super) fn cx_answered(
        &mut self,
        turn: &mut Turn<'_>,
        cookie: u32,
        answer: diameter::Message<'_>,
    ) {
        if self.waiting_for_cx.get(cookie).is_none() {
            return;
        }
        let Asker { ticket, tag } = self.waiting_for_cx.remove(cookie);
        if let Some(tag) = tag {
            self.call_role(turn, |role, core| role.handle_cx_answer(core, tag, answer));
        }
        if let Some(ticket) = ticket.filter(|&ticket| self.is_open(ticket)) {
            self.transactions.servers[ticket.slot].oversight.is_held = false;
            self.resume(turn, ticket.slot, Event::Answer(answer));
        }
    }

    fn resume(&mut self, turn: &mut Turn<'_>, slot: u32, event: Event<'_>) {
        self.transactions.servers[slot].oversight.keeps_vigil = false;
        self.with_request(slot, |proxy, request| {
            let rewrite = proxy.transactions.servers[slot].rewrite;
            let router = Router { settings: &proxy.settings, ids: &proxy.ids };
            let rest = router.remainder(request, &mut Rewrite::default());
            let rest = rest.unwrap_or(Remainder::whole(request));
            let arrival = proxy.arrival(slot, request, &rest, rewrite);
            proxy.with_role(turn, |role, core| role.resume(core, &arrival, event));
        });
        self.settle(turn, slot);
        self.settle_own_requests(turn);
    }

    /// For a call to the role that is about no transaction.
    pub(super) fn call_role(
        &mut self,
        turn: &mut Turn<'_>,
        call: impl FnOnce(&mut dyn Role, &mut Core<'_, '_>),
    ) {
        self.with_role(turn, call);
        self.settle_own_requests(turn);
    }

    #[inline(never)]
    pub(super) fn tidy_role(&mut self, turn: &mut Turn<'_>) {
        let mut has_more = false;
        self.call_role(turn, |role, core| has_more = role.tidy(core));
        self.tidy_at = turn.now + if has_more { TIDY_AGAIN_AFTER } else { TIDY_EVERY };
    }

    fn with_role(
        &mut self,
        turn: &mut Turn<'_>,
        call: impl FnOnce(&mut dyn Role, &mut Core<'_, '_>),
    ) {
        let mut role = self.role.take().expect("there is one, and it is not being called");
        call(&mut *role, &mut Core { proxy: self, turn });
        self.role = Some(role);
    }

    /// One may have failed as it started, when the role could not be told.
    fn settle_own_requests(&mut self, turn: &mut Turn<'_>) {
        let mut tickets = std::mem::take(&mut self.unsettled);
        for ticket in tickets.drain(..) {
            if self.is_open(ticket) {
                self.settle(turn, ticket.slot);
            }
        }
        self.unsettled = tickets;
    }

    fn arrival<'a>(
        &self,
        slot: u32,
        request: &'a Request<'a>,
        rest: &Remainder<'a>,
        rewrite: Rewrite,
    ) -> Arrival<'a> {
        Arrival {
            ticket: self.ticket(slot),
            request,
            caller: self.transactions.servers[slot].caller,
            is_trusted: !rewrite.is_untrusted,
            own_route: rest.own,
            next_route: rest.next,
        }
    }

    pub(super) fn ticket(&self, slot: u32) -> Ticket {
        Ticket { slot, generation: self.transactions.servers.generation(slot) }
    }

    pub(super) fn is_open(&self, ticket: Ticket) -> bool {
        let server = self.transactions.servers.get(ticket.slot);
        server.is_some_and(|it| it.stage == Stage::Proceeding) && self.ticket(ticket.slot) == ticket
    }

    pub(super) fn take_edit(&mut self) -> Edit {
        let mut edit = std::mem::take(&mut self.spare_edit);
        edit.clear();
        edit
    }
}

/// If there are several, the next hop may read another than we do.
fn has_empty_to_tag(request: &Request<'_>) -> bool {
    let to = request.message.first_value(Name::To).unwrap_or_default();
    request.to_tag == Some(b"")
        || fields::params(to).any(|(name, tag)| name.eq_ignore_ascii_case(b"tag") && tag.is_empty())
}
