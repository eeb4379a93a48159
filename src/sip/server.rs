//! The caller's side: server transactions, and what they answer (RFC 3261 17.2, RFC 6026).

use imsplane_hw::outbox::Refused;
use smallvec::SmallVec;

use super::best::Best;
use super::compose::{self, Response};
use super::flow::Flow;
use super::ids::{Key, is_own_tag};
use super::launch::Target;
use super::route::{Destination, Plan, Router};
use super::settings::Hop;
use super::transaction::{Attempt, Freedom, Progress, Server, Stage};
use super::{Proxy, T1, T2, Turn};
use crate::control::config::sip::MAX_FORKS;
use crate::wire::sip::{Method, Request, Status};
use crate::worker::Phase;

impl Proxy {
    #[inline]
    pub(super) fn handle_request(
        &mut self,
        turn: &mut Turn<'_>,
        caller: &Flow,
        request: &Request<'_>,
        call: u64,
    ) {
        let key = self.ids.key(request, call);
        match (request.method, self.transactions.find(key)) {
            (Method::Cancel, None) => {
                self.reply(turn, caller, request, key, Status::NO_TRANSACTION)
            }
            (Method::Cancel, Some(slot)) => {
                self.reply(turn, caller, request, key, Status::OK);
                self.cancel_branches(turn, slot);
                if self.transactions.servers[slot].oversight.is_held {
                    self.settle(turn, slot);
                }
            }
            (Method::Ack, Some(slot))
                if self.transactions.servers[slot].stage != Stage::Accepted =>
            {
                self.confirm(slot);
            }
            (Method::Ack, _) if request.to_tag.is_some_and(is_own_tag) => {}
            (_, Some(slot)) if request.method != Method::Ack => {
                self.absorb(turn, slot, caller, request);
            }
            _ => {
                if let Err(status) = self.begin(turn, caller, request, key, call) {
                    self.count_refusal(caller, status);
                    self.reply(turn, caller, request, key, status);
                }
            }
        }
    }

    #[inline]
    fn begin(
        &mut self,
        turn: &mut Turn<'_>,
        caller: &Flow,
        request: &Request<'_>,
        key: Key,
        call: u64,
    ) -> Result<(), Status> {
        // Calls in progress are served for as long as the node drains.
        let closes_after = if request.to_tag.is_some() { Phase::Draining } else { Phase::Running };
        if self.phase > closes_after && request.method != Method::Ack {
            return Err(Status::UNAVAILABLE);
        }
        if self.role.is_some() {
            return self.begin_under_role(turn, caller, request, key, call);
        }
        let Plan { destination, rewrite } =
            Router { settings: &self.settings, ids: &self.ids }.plan(request, caller)?;
        let server = Server::new(key, caller, request, call, turn.now, rewrite);
        if request.method == Method::Ack {
            self.each_target(destination, caller, request, call, |proxy, target, attempt| {
                proxy.forward_ack(turn, &server, request, target, attempt, None);
            });
            return Ok(());
        }

        let slot = self.admit_request(server, request)?;
        if request.method == Method::Invite {
            self.reply(turn, caller, request, key, Status::TRYING);
        }
        self.each_target(destination, caller, request, call, |proxy, target, attempt| {
            if let Err(status) = proxy.start_branch(turn, slot, request, target, attempt) {
                proxy.offer_own(slot, status);
            }
        });
        self.settle(turn, slot);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn admit_request(
        &mut self,
        server: Server,
        request: &Request<'_>,
    ) -> Result<u32, Status> {
        self.transactions.insert(server, request.message.bytes()).ok_or_else(|| {
            self.status.counters.overloaded.bump();
            Status::UNAVAILABLE
        })
    }

    #[inline(always)]
    fn each_target(
        &mut self,
        destination: Destination,
        caller: &Flow,
        request: &Request<'_>,
        call: u64,
        mut visit: impl FnMut(&mut Proxy, Target, Attempt),
    ) {
        let attempt = Attempt::new;
        if let Destination::Named { flow, is_final } = destination {
            let hop = self.settings.hops_at(flow.listening_at()).first().copied();
            let freedom = if is_final { Freedom::IfHopDies } else { Freedom::Nowhere };
            return visit(self, Target::Named(flow, hop), attempt(freedom));
        }
        // A call that passes through several pools is remembered by the first, and what an
        // instance sends on must not go back there.
        let leads_on = |hop: &Hop| {
            matches!(destination, Destination::Pool(pool) if pool == hop.pool)
                || !self.settings.is_instance(caller)
        };
        if let Some(hop) = request.to_tag.and_then(|_| self.affinity.recall(call)).filter(leads_on)
        {
            let target = Target::Named(self.settings.instance(hop), Some(hop));
            return visit(self, target, attempt(Freedom::IfHopDies));
        }
        match destination {
            Destination::Fork(rule) => {
                for pool in
                    SmallVec::<[u8; MAX_FORKS]>::from_slice(&self.settings.rules[rule].pools)
                {
                    visit(self, Target::Pool(pool), attempt(Freedom::AnyInstance));
                }
            }
            Destination::Pool(pool) => {
                visit(self, Target::Pool(pool), attempt(Freedom::AnyInstance))
            }
            Destination::Named { .. } => {}
        }
    }

    #[cold]
    fn count_refusal(&self, caller: &Flow, status: Status) {
        match status {
            Status { code: 400 | 513, reason } => self.malformed(caller, reason),
            Status::NO_ROUTE | Status::NEXT_HOP_UNKNOWN => self.status.counters.no_next_hop.bump(),
            Status::RELAYING_DENIED => {
                self.status.counters.relaying_denied.bump();
                let from = caller.remote.ip();
                self.log.event("relaying-denied").address(caller.remote).complain(move |f| {
                    write!(f, "{from} named its own next hop, but is not in `trust`")
                });
            }
            _ => {}
        }
    }

    /// Answers with no state kept. An ACK is never answered.
    pub(super) fn reply(
        &mut self,
        turn: &mut Turn<'_>,
        caller: &Flow,
        request: &Request<'_>,
        key: Key,
        status: Status,
    ) {
        if request.method != Method::Ack {
            if status.code >= 200 {
                self.status.counters.responses_generated.bump();
                self.status.results.count_sip(status.code);
            }
            self.send(turn, caller, |out| {
                compose::reply(out, request.message, status, key, caller)
            });
        }
    }

    /// A retransmission gets the last response again, and goes no further.
    fn absorb(&mut self, turn: &mut Turn<'_>, slot: u32, caller: &Flow, request: &Request<'_>) {
        self.status.counters.retransmissions_received.bump();
        let server = &mut self.transactions.servers[slot];
        // It may have come on a new connection, or through a NAT that has changed its mind.
        if (caller.transport, caller.remote.ip())
            == (server.caller.transport, server.caller.remote.ip())
        {
            server.caller = *caller;
        }
        let (key, caller) = (server.key, server.caller);
        match server.stage {
            Stage::Proceeding if server.is_invite && server.last_response.is_none() => {
                self.reply(turn, &caller, request, key, Status::TRYING);
            }
            Stage::Proceeding | Stage::Completed => self.repeat_response(turn, slot),
            Stage::Confirmed | Stage::Accepted => {}
        }
    }

    fn repeat_response(&mut self, turn: &mut Turn<'_>, slot: u32) {
        let (server, stash) = (&self.transactions.servers[slot], &self.transactions.stash);
        if let Some(response) = &server.last_response {
            self.status.counters.retransmissions_sent.bump();
            let _ = self
                .transport
                .send(&self.settings, turn.out, &server.caller, |out| stash.read(response, out));
        }
    }

    /// Timer G.
    pub(super) fn repeat_rejection(&mut self, turn: &mut Turn<'_>, slot: u32) {
        self.repeat_response(turn, slot);
        let server = &mut self.transactions.servers[slot];
        server.repeat_after = T2.min(2 * server.repeat_after);
        self.transactions.server_timers.set(slot, turn.now + server.repeat_after);
    }

    fn confirm(&mut self, slot: u32) {
        let server = &mut self.transactions.servers[slot];
        if server.stage == Stage::Completed {
            server.stage = Stage::Confirmed;
            let rejection = server.last_response.take();
            self.transactions.release(rejection);
            self.transactions.server_timers.cancel(slot);
        }
    }

    #[inline]
    pub(super) fn relay(&mut self, turn: &mut Turn<'_>, slot: u32, response: &Response<'_>) {
        let caller = self.transactions.servers[slot].caller;
        self.status.counters.responses_forwarded.bump();
        self.respond(turn, slot, response.code, |out| response.write(out, &caller));
    }

    /// Answers with a response of our own, which is remembered.
    pub(super) fn reject(&mut self, turn: &mut Turn<'_>, slot: u32, status: Status) {
        self.status.counters.responses_generated.bump();
        let server = &mut self.transactions.servers[slot];
        server.is_repeatable = false;
        if server.oversight.is_own {
            return self.responded(turn, slot, status.code, &|_| ());
        }
        let (key, caller) = (server.key, server.caller);
        self.with_request(slot, |proxy, request| {
            proxy.with_buffer(|proxy, bytes| {
                compose::reply(bytes, request.message, status, key, &caller);
                proxy.send(turn, &caller, |out| out.extend_from_slice(bytes));
                proxy.responded(turn, slot, status.code, &|out| out.extend_from_slice(bytes));
            });
        });
    }

    #[inline(always)]
    fn respond(&mut self, turn: &mut Turn<'_>, slot: u32, code: u16, write: impl Fn(&mut Vec<u8>)) {
        let server = &self.transactions.servers[slot];
        let sent = match server.oversight.is_own {
            true => Ok(None),
            false => self.transport.send(&self.settings, turn.out, &server.caller, &write),
        };
        match sent {
            _ if server.stage != Stage::Proceeding => {}
            Err(Refused::TooLarge) if code >= 200 => {
                self.reject(turn, slot, Status::NEXT_HOP_FAILED)
            }
            _ => self.responded(turn, slot, code, &write),
        }
    }

    /// Moves on to the stage that a response leads to, and keeps it if it may be needed again.
    #[inline(always)]
    pub(super) fn responded(
        &mut self,
        turn: &mut Turn<'_>,
        slot: u32,
        code: u16,
        write: &dyn Fn(&mut Vec<u8>),
    ) {
        let server = &mut self.transactions.servers[slot];
        let is_final = code >= 200;
        if is_final {
            if std::mem::take(&mut server.oversight.has_alarm) {
                self.transactions.server_timers.cancel(slot);
            }
            server.stage =
                if server.is_invite && code < 300 { Stage::Accepted } else { Stage::Completed };
            self.transactions.unanswered -= 1;
            self.status.results.count_sip(code);
            self.latency.record(server.arrived, turn.now);
        }
        let may_repeat = server.caller.is_udp()
            && match server.is_invite {
                true => server.stage != Stage::Accepted,
                false => !(is_final && server.is_repeatable),
            };
        let (earlier, is_invite) = (server.last_response.take(), server.is_invite);
        self.transactions.release(earlier);
        if may_repeat {
            self.transactions.servers[slot].last_response = self.with_buffer(|proxy, bytes| {
                write(bytes);
                proxy.transactions.keep(bytes)
            });
            if is_invite && is_final {
                self.transactions.server_timers.set(slot, turn.now + T1);
            }
        }
    }

    /// Once no branch is waiting, sends the best response if none has gone, and lets go of the
    /// transaction. The slot is not to be used afterwards.
    #[inline]
    pub(super) fn settle(&mut self, turn: &mut Turn<'_>, slot: u32) {
        let server = &self.transactions.servers[slot];
        if server.waiting > 0 || server.is_lingering {
            return;
        }
        if server.stage == Stage::Proceeding {
            if self.role.is_some() && self.defers_to_role(turn, slot) {
                return;
            }
            self.send_best(turn, slot);
        }
        let server = &self.transactions.servers[slot];
        let is_never_repeated = server.is_repeatable || !server.caller.is_udp();
        if !server.is_invite && is_never_repeated || server.oversight.is_stateless {
            return self.transactions.forget(slot);
        }
        // From here on the request serves only to write the ACK or the CANCEL of a branch.
        let only_branch =
            self.transactions.branches.get(server.newest_branch).filter(|_| server.branches == 1);
        let was_accepted = server.stage == Stage::Accepted
            && only_branch.is_some_and(|branch| branch.progress == Progress::Answered);
        if was_accepted || !server.is_invite {
            let request = self.transactions.servers[slot].request.take();
            self.transactions.release(request);
        }
        self.transactions.linger(slot, turn.now);
    }

    fn send_best(&mut self, turn: &mut Turn<'_>, slot: u32) {
        match self.transactions.servers[slot].best.take().expect("each branch left a response") {
            Best::Own(status) => self.reject(turn, slot, status),
            Best::Received { code, response } => self.with_buffer(|proxy, bytes| {
                proxy.transactions.stash.read(&response, bytes);
                proxy.transactions.stash.free(response);
                proxy.status.counters.responses_forwarded.bump();
                proxy.respond(turn, slot, code, |out| out.extend_from_slice(bytes));
            }),
        }
    }

    /// The node is about to stop: every caller that still waits is told to try elsewhere.
    pub(super) fn abandon_all(&mut self, turn: &mut Turn<'_>) {
        for slot in self.transactions.servers.slots() {
            if self.transactions.servers.get(slot).is_some_and(|it| it.stage == Stage::Proceeding) {
                self.reject(turn, slot, Status::UNAVAILABLE);
                self.cancel_branches(turn, slot);
            }
        }
    }
}
