//! Noticing that a next hop has failed, and moving its requests.

use std::time::Duration;

use imsplane_hw::clock::Time;
use imsplane_hw::counter::Counter;

use super::flow::Flow;
use super::ids::{BranchId, Probed};
use super::launch::Target;
use super::settings::Hop;
use super::transaction::{Attempt, Branch, Freedom};
use super::transport::{Connection, Errand};
use super::{Proxy, Turn, compose};
use crate::nexthop::{Action, Member, Reason, Row};
use crate::tls;
use crate::wire::sip::Status;
use crate::worker::{Closed, LinkId};

/// A sweep visits every branch, so peers that keep closing connections must not cause one each.
const SWEEP_GAP: Duration = Duration::from_millis(20);

impl Proxy {
    #[inline]
    pub(super) fn watch_hops(&mut self, turn: &mut Turn<'_>) {
        for pool in 0..self.pools.len() as u8 {
            while let Some(action) = self.pools[usize::from(pool)].poll(turn.now) {
                match action {
                    Action::Probe(member) => self.probe(turn, Hop { pool, member }),
                    Action::Lost(member) => {
                        self.sweep(turn, |_, branch| branch.hop == Some(Hop { pool, member }));
                    }
                }
            }
        }
        if turn.now >= self.sweep_at {
            (self.sweep_at, self.swept_at) = (Time::NEVER, turn.now);
            self.sweep(turn, |turn, branch| {
                branch.link.is_some_and(|link| turn.out.links.ends(link).is_none())
            });
        }
    }

    fn probe(&mut self, turn: &mut Turn<'_>, hop: Hop) {
        let probed = Probed { pool: hop.pool, member: hop.member.index() as u8 };
        self.send_probe(turn, &self.settings.instance(hop), probed);
    }

    pub(super) fn send_probe(&mut self, turn: &mut Turn<'_>, to: &Flow, probed: Probed) {
        self.probes_sent = self.probes_sent.wrapping_add(1);
        self.status.counters.probes_sent.bump();
        let (settings, id) =
            (&self.settings, self.ids.probe(self.worker, probed, self.probes_sent));
        // A probe that cannot be sent is one that goes unanswered.
        let _ = self
            .transport
            .send(settings, turn.out, to, |out| compose::probe(out, settings, to, id));
    }

    /// Any response shows life, but 503 is how a server that is draining asks for no new calls.
    pub(super) fn probe_answered(&mut self, now: Time, probed: Probed, code: u16) {
        let (pool, member) = (usize::from(probed.pool), usize::from(probed.member));
        if self.settings.instances.get(pool).is_none_or(|pool| member >= pool.len()) {
            return self.status.counters.stray_response.bump();
        }
        if !self.tls_troubles.is_empty() {
            self.tls_troubles.remove(&self.settings.instances[pool][member].remote);
        }
        match (&mut self.pools[pool], Member::new(member), code) {
            (pool, member, ..200) => pool.heard(member, now),
            (pool, member, 503) => pool.probe_refused(member, now),
            (pool, member, _) => pool.probe_answered(member, now),
        }
    }

    /// An ICMP error came for a datagram that began with `quote`.
    pub(super) fn unreachable(&mut self, turn: &mut Turn<'_>, to: &Flow, quote: &[u8]) {
        if self.settings.is_instance(to) {
            self.fail_instances(turn.now, to, Reason::Unreachable);
        } else if let Some(id) = BranchId::find_in(quote) {
            self.undelivered(turn, to, id);
        }
    }

    pub(super) fn undelivered(&mut self, turn: &mut Turn<'_>, to: &Flow, id: BranchId) {
        if id.owner != self.worker && usize::from(id.owner) < self.workers {
            // If this is lost, the branch still has its timers.
            let owner = (id.owner, self.settings.place);
            Errand::Bounce.post(turn.out, owner, to, |record| record.extend_from_slice(&id.text()));
        } else if let Some(index) = self.find_branch(id) {
            let branch = &self.transactions.branches[index];
            let went_there =
                [branch.to.remote, branch.to.listening_at().address].contains(&to.remote);
            if branch.is_waiting() && went_there {
                self.hop_failed(turn, index);
            }
        }
    }

    /// The requests that wait on it fail at the next sweep.
    pub(super) fn forget_connection(&mut self, link: LinkId) -> Option<Connection> {
        let connection = self.transport.remove(link)?;
        self.role.iter_mut().for_each(|role| role.handle_flow_closed(&connection.flow));
        if connection.waiting > 0 {
            self.sweep_at = self.swept_at + SWEEP_GAP;
        }
        Some(connection)
    }

    pub(super) fn connection_ended(&mut self, turn: &mut Turn<'_>, link: LinkId, why: Closed) {
        let Some(connection) = self.forget_connection(link) else { return };
        if let Closed::Tls(failure) = &why {
            self.report(&connection.flow, failure.clone());
        }
        for &id in connection.entrusted.iter().flatten() {
            self.undelivered(turn, &connection.flow, id);
        }
        // Only the worker that probes an instance keeps its connection busy. A server may close
        // the others' for being idle.
        let keeps = |hop: &Hop| hop.member.index() % self.workers == usize::from(self.worker);
        let is_probed = self.settings.hops_at(connection.flow.listening_at()).iter().any(keeps);
        if is_probed || connection.waiting > 0 || why != Closed::ByPeer {
            self.fail_instances(turn.now, &connection.flow, Reason::ConnectionLost);
        }
    }

    fn report(&mut self, flow: &Flow, failure: tls::Failure) {
        let at = flow.remote;
        let line = self.log.event("no-tls").address(at).reason(failure.to_string());
        if !self.settings.is_instance(flow) {
            line.complain(move |f| write!(f, "no TLS with {at}: {failure}"));
        } else if self.tls_troubles.insert(at, failure.clone()).as_ref() != Some(&failure) {
            line.warn(move |f| write!(f, "no TLS with {at}: {failure}"));
        }
    }

    fn fail_instances(&mut self, now: Time, at: &Flow, reason: Reason) {
        for hop in self.settings.hops_at(at.listening_at()) {
            self.pools[usize::from(hop.pool)].fail(hop.member, now, reason);
        }
    }

    fn sweep(&mut self, turn: &mut Turn<'_>, has_failed: impl Fn(&Turn<'_>, &Branch) -> bool) {
        for index in self.transactions.branches.slots() {
            if self
                .transactions
                .branches
                .get(index)
                .is_some_and(|it| it.is_waiting() && has_failed(turn, it))
            {
                self.hop_failed(turn, index);
            }
        }
    }

    pub(super) fn hop_failed(&mut self, turn: &mut Turn<'_>, index: u32) {
        let Branch { server: slot, hop, attempt, .. } = self.transactions.branches[index];
        self.count_against(hop, |it| &it.failures);
        self.abandon(turn, index);
        match hop.filter(|_| attempt.freedom != Freedom::Nowhere) {
            _ if self.transactions.servers[slot].is_cancelled => {
                self.offer_own(slot, Status::TERMINATED)
            }
            _ if attempt.freedom == Freedom::NextAddress => {
                self.fail_over(turn, index, None, attempt)
            }
            Some(hop) => self.fail_over(turn, index, Some(hop), attempt),
            None => {
                self.status.counters.no_next_hop.bump();
                self.offer_own(slot, Status::NEXT_HOP_FAILED);
            }
        }
        self.settle(turn, slot);
    }

    pub(super) fn count_against(&self, hop: Option<Hop>, count: fn(&Row) -> &Counter) {
        if let Some(Hop { pool, member }) = hop {
            count(self.pools[usize::from(pool)].tally(member)).bump();
        }
    }

    /// A live hop answered 503.
    pub(super) fn refused(&mut self, turn: &mut Turn<'_>, index: u32) {
        let Branch { server: slot, hop, mut attempt, .. } = self.transactions.branches[index];
        self.count_against(hop, |it| &it.failures);
        attempt.refusals += 1;
        let may_retry = |hop: &Hop| {
            attempt.freedom == Freedom::AnyInstance
                && attempt.refusals < self.pools[usize::from(hop.pool)].spec().max_attempts
        };
        match hop.filter(may_retry) {
            _ if self.transactions.servers[slot].is_cancelled => {
                self.offer_own(slot, Status::TERMINATED)
            }
            _ if attempt.freedom == Freedom::NextAddress => {
                self.fail_over(turn, index, None, attempt)
            }
            Some(hop) => self.fail_over(turn, index, Some(hop), attempt),
            None => self.offer_own(slot, Status::NEXT_HOP_FAILED),
        }
    }

    /// To another instance of the pool that it went to, or else to its name's next address.
    fn fail_over(
        &mut self,
        turn: &mut Turn<'_>,
        index: u32,
        from: Option<Hop>,
        mut attempt: Attempt,
    ) {
        if let Some(hop) = from {
            (attempt.freedom, attempt.tried) =
                (Freedom::AnyInstance, attempt.tried.with(hop.member));
        }
        if self.start_again(turn, index, from.map(|hop| Target::Pool(hop.pool)), attempt) {
            self.status.counters.failovers.bump();
        }
    }

    /// Starts a branch like the one at `index`. Without a target, its next hop is looked up.
    pub(super) fn start_again(
        &mut self,
        turn: &mut Turn<'_>,
        index: u32,
        target: Option<Target>,
        attempt: Attempt,
    ) -> bool {
        let (slot, mut started) = (self.transactions.branches[index].server, Ok(()));
        self.with_request(slot, |proxy, request| {
            started = proxy.with_edits(index, |proxy, edits| match (target, edits) {
                (Some(to), None) => proxy.start_branch(turn, slot, request, to, attempt),
                (Some(to), Some(edits)) => {
                    proxy.start_edited_branch(turn, slot, request, to, attempt, edits)
                }
                (None, Some(edits)) => proxy.seek(turn, slot, request, edits, attempt),
                (None, None) => Err(Status::NEXT_HOP_UNKNOWN),
            });
        });
        started.inspect_err(|&status| self.offer_own(slot, status)).is_ok()
    }
}
