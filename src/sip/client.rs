//! The next hop's side: client transactions, one a branch (RFC 3261 17.1, 16.7 and 16.8).

use super::compose::{self, Forward, Response};
use super::edit::Edits;
use super::flow::Flow;
use super::ids::BranchId;
use super::transaction::{Branch, Cancel, Freedom, Progress, Server, Stage};
use super::{Proxy, T1, T2, TIMER_C, TRANSACTION_TIMEOUT, Turn};
use crate::table::NIL;
use crate::wire::sip::{Message, Method, Name, Status};

impl Proxy {
    #[inline(always)]
    pub(super) fn find_branch(&self, id: BranchId) -> Option<u32> {
        let mut branches = self.transactions.branches_of(self.transactions.find(id.key)?);
        branches.find(|&branch| self.transactions.branches[branch].number == id.number)
    }

    #[inline(always)]
    pub(super) fn handle_response(
        &mut self,
        turn: &mut Turn<'_>,
        id: BranchId,
        method: Method,
        response: &Response<'_>,
    ) {
        let Some(index) = self.find_branch(id) else {
            // RFC 6026 7.3: forwarding it would let anyone send through us.
            return self.status.counters.stray_response.bump();
        };
        let branch = &mut self.transactions.branches[index];
        if let Some(hop) = branch.hop {
            let pool = &mut self.pools[usize::from(hop.pool)];
            pool.heard(hop.member, turn.now);
            if response.code >= 200 && method != Method::Cancel && branch.is_waiting() {
                pool.answered(hop.member, branch.sent, turn.now);
            }
        }
        if method == Method::Cancel {
            if branch.cancel == Cancel::Sent && response.code >= 200 {
                branch.cancel = Cancel::Answered;
            }
            return;
        }
        match self.role {
            Some(_) => self.advance_under_role(turn, index, response),
            None => self.advance(turn, index, response),
        }
    }

    #[inline(never)]
    fn advance_under_role(&mut self, turn: &mut Turn<'_>, index: u32, response: &Response<'_>) {
        self.vigil.heard(turn.now, self.transactions.branches[index].to.remote);
        if response.code == 100 {
            return self.progressed(turn, index, response, false);
        }
        self.show_response(index, response, |proxy, edited| proxy.advance(turn, index, edited));
    }

    #[inline(always)]
    fn advance(&mut self, turn: &mut Turn<'_>, index: u32, response: &Response<'_>) {
        // With no Via but ours it cannot be passed on (16.7, step 3). Some servers write their 487
        // from the CANCEL, so a rejection still ends the branch.
        let can_relay = !response.other_vias.is_empty()
            || response.message.repeats(Name::Via)
            || self.transactions.servers[self.transactions.branches[index].server].oversight.is_own;
        match response.code {
            ..200 => self.progressed(turn, index, response, can_relay),
            200..300 if can_relay => self.accepted(turn, index, response),
            200..300 => self.status.counters.stray_response.bump(),
            300.. => self.rejected(turn, index, response, can_relay),
        }
    }

    fn progressed(
        &mut self,
        turn: &mut Turn<'_>,
        index: u32,
        response: &Response<'_>,
        can_relay: bool,
    ) {
        let branch = &mut self.transactions.branches[index];
        let (slot, server) = (branch.server, &self.transactions.servers[branch.server]);
        match branch.progress {
            Progress::Abandoned if server.is_invite => return self.follow_up(turn, index, None),
            Progress::Abandoned | Progress::Answered | Progress::Resolving => return,
            Progress::Calling | Progress::Proceeding => {}
        }
        let is_news = branch.progress == Progress::Calling || response.code > 100;
        let is_wanted = server.stage == Stage::Proceeding;
        (branch.progress, branch.has_progressed) = (Progress::Proceeding, true);
        match branch.cancel {
            Cancel::No if !server.is_invite => {
                branch.repeat_after = T2;
                branch.expires = branch.expires.max(server.arrived + TRANSACTION_TIMEOUT);
            }
            Cancel::No if is_news => {
                branch.expires = turn.now + TIMER_C;
                self.transactions.branch_timers.set(index, branch.expires);
            }
            Cancel::Wanted => self.cancel(turn, index),
            _ => {}
        }
        if response.code > 100 && is_wanted && can_relay {
            self.relay(turn, slot, response);
        }
    }

    #[inline(always)]
    fn accepted(&mut self, turn: &mut Turn<'_>, index: u32, response: &Response<'_>) {
        let Branch { server: slot, hop, .. } = self.transactions.branches[index];
        self.stop_waiting(index, Progress::Answered);
        let Server { is_invite, stage, call, .. } = self.transactions.servers[slot];
        // Every 2xx to an INVITE goes through, since only the caller can acknowledge it.
        if is_invite || stage == Stage::Proceeding {
            self.relay(turn, slot, response);
        }
        if is_invite
            && stage == Stage::Proceeding
            && let Some(hop) = hop
        {
            self.affinity.remember(call, hop);
        }
        self.cancel_branches(turn, slot);
        self.settle(turn, slot);
    }

    fn rejected(
        &mut self,
        turn: &mut Turn<'_>,
        index: u32,
        response: &Response<'_>,
        can_relay: bool,
    ) {
        let slot = self.transactions.branches[index].server;
        if self.transactions.servers[slot].is_invite {
            self.follow_up(turn, index, Some(response.message));
        }
        if !self.stop_waiting(index, Progress::Answered) {
            return;
        }
        let server = &self.transactions.servers[slot];
        match response.code {
            _ if server.stage != Stage::Proceeding => {}
            503 => self.refused(turn, index),
            487 if !can_relay => self.offer_own(slot, Status::TERMINATED),
            _ if !can_relay => self.offer_own(slot, Status::NEXT_HOP_FAILED),
            _ if server.waiting == 0
                && server.best.is_none()
                && !server.oversight.wants_failure =>
            {
                self.relay(turn, slot, response)
            }
            _ => self.offer(slot, response),
        }
        if response.code >= 600 && self.transactions.servers[slot].waiting > 0 {
            self.cancel_branches(turn, slot);
        }
        self.settle(turn, slot);
    }

    /// False if the branch was not waiting.
    #[inline(always)]
    pub(super) fn stop_waiting(&mut self, index: u32, progress: Progress) -> bool {
        let branch = &mut self.transactions.branches[index];
        let was_waiting = branch.is_waiting();
        branch.progress = progress;
        if was_waiting {
            self.transactions.branch_timers.cancel(index);
            self.transactions.servers[branch.server].waiting -= 1;
            if let Some(hop) = branch.hop {
                self.pools[usize::from(hop.pool)].finished(hop.member);
            }
            if let Some(connection) = branch.link.and_then(|link| self.transport.connection(link)) {
                connection.waiting -= 1;
            }
        }
        was_waiting
    }

    /// Starts no more branches, and cancels those of an INVITE that still wait (16.10).
    #[inline]
    pub(super) fn cancel_branches(&mut self, turn: &mut Turn<'_>, slot: u32) {
        let server = &mut self.transactions.servers[slot];
        server.is_cancelled = true;
        let mut index =
            if server.is_invite && server.waiting > 0 { server.newest_branch } else { NIL };
        while index != NIL {
            let branch = &mut self.transactions.branches[index];
            let older = branch.older;
            match (branch.progress, branch.cancel) {
                (Progress::Calling, _) => branch.cancel = Cancel::Wanted,
                (Progress::Proceeding, Cancel::No) => self.cancel(turn, index),
                _ => {}
            }
            index = older;
        }
    }

    fn cancel(&mut self, turn: &mut Turn<'_>, index: u32) {
        let branch = &mut self.transactions.branches[index];
        (branch.cancel, branch.repeat_after) = (Cancel::Sent, T1);
        branch.expires = turn.now + TRANSACTION_TIMEOUT;
        self.transactions.branch_timers.set(index, turn.now + T1);
        self.follow_up(turn, index, None);
    }

    /// Timers A, B, C, E and F, and those of our CANCEL.
    pub(super) fn branch_timer_fired(&mut self, turn: &mut Turn<'_>, index: u32) {
        let branch = &mut self.transactions.branches[index];
        if branch.progress == Progress::Resolving {
            return self.ask_dns_again(turn, index);
        } else if turn.now >= branch.expires {
            return self.expire(turn, index);
        }
        let is_invite = self.transactions.servers[branch.server].is_invite;
        let repeats_request = branch.progress == Progress::Calling || !is_invite;
        if !branch.to.is_udp() || !(repeats_request || branch.cancel == Cancel::Sent) {
            return self.transactions.branch_timers.set(index, branch.expires);
        }
        branch.repeat_after *= 2;
        if !(is_invite && repeats_request) {
            branch.repeat_after = branch.repeat_after.min(T2);
        }
        self.transactions
            .branch_timers
            .set(index, branch.expires.min(turn.now + branch.repeat_after));
        self.status.counters.retransmissions_sent.bump();
        if repeats_request {
            self.with_forwarded(index, |proxy, to, sent| {
                proxy.send(turn, to, |out| out.extend_from_slice(sent))
            });
        } else {
            self.follow_up(turn, index, None);
        }
    }

    fn expire(&mut self, turn: &mut Turn<'_>, index: u32) {
        let Branch { server: slot, cancel, attempt, progress, hop, .. } =
            self.transactions.branches[index];
        self.status.counters.timeouts.bump();
        self.count_against(hop, |it| &it.timeouts);
        if (attempt.freedom, progress) == (Freedom::NextAddress, Progress::Calling) {
            return self.hop_failed(turn, index);
        }
        self.abandon(turn, index);
        self.offer_own(
            slot,
            if cancel == Cancel::No { Status::TIMEOUT } else { Status::TERMINATED },
        );
        self.settle(turn, slot);
    }

    /// Waits no longer. If the hop has begun on an INVITE, it is told to stop.
    pub(super) fn abandon(&mut self, turn: &mut Turn<'_>, index: u32) {
        let Branch { server, progress, cancel, .. } = self.transactions.branches[index];
        self.stop_waiting(index, Progress::Abandoned);
        if self.transactions.servers[server].is_invite
            && (progress, cancel) == (Progress::Proceeding, Cancel::No)
        {
            self.follow_up(turn, index, None);
        }
    }

    /// Sends the ACK of a rejection, or else a CANCEL.
    fn follow_up(&mut self, turn: &mut Turn<'_>, index: u32, rejection: Option<&Message<'_>>) {
        self.with_forwarded(index, |proxy, to, sent| {
            if let Some(sent) = Message::from_datagram(sent).filter(|it| it.cseq().is_some()) {
                proxy.send(turn, to, |out| compose::follow_up(out, &sent, rejection));
            }
        });
    }

    /// Writes again what the branch sent.
    fn with_forwarded(&mut self, index: u32, work: impl FnOnce(&mut Proxy, &Flow, &[u8])) {
        let Branch { server: slot, to, number, .. } = self.transactions.branches[index];
        self.with_request(slot, |proxy, request| {
            proxy.with_buffer(|proxy, sent| {
                proxy.with_edits(index, |proxy, edits| {
                    let (settings, server) = (&proxy.settings, &proxy.transactions.servers[slot]);
                    Forward::new(settings, &proxy.ids, server, request, &to, number)
                        .write(sent, edits);
                });
                work(proxy, &to, sent);
            });
        });
    }

    pub(super) fn with_edits<T>(
        &mut self,
        index: u32,
        work: impl FnOnce(&mut Proxy, Option<Edits<'_>>) -> T,
    ) -> T {
        self.with_buffer(|proxy, packed| {
            let kept = proxy.transactions.branches[index].edits.as_ref();
            let is_edited =
                kept.inspect(|kept| proxy.transactions.stash.read(kept, packed)).is_some();
            work(proxy, is_edited.then(|| Edits::unpack(packed)))
        })
    }
}
