//! Starting a branch: choosing its next hop, and sending it the request (RFC 3261 16.6).

use std::time::Duration;

use imsplane_hw::outbox::Refused;

use super::compose::Forward;
use super::edit::Edits;
use super::flow::Flow;
use super::ids::BranchId;
use super::route::Rewrite;
use super::settings::Hop;
use super::transaction::{Attempt, Branch, Freedom, Server, Transactions};
use super::{Proxy, T1, Turn};
use crate::nexthop::Member;
use crate::table::Stashed;
use crate::wire::sip::{Request, Status};

/// How long an address may stay silent, when DNS has another for its name.
const SILENT_ADDRESS: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
pub enum Target {
    Pool(u8),
    /// With the instance that is at that address, if one is.
    Named(Flow, Option<Hop>),
}

impl Proxy {
    /// The error is the response that stands for this branch.
    #[inline]
    pub(super) fn start_branch(
        &mut self,
        turn: &mut Turn<'_>,
        slot: u32,
        request: &Request<'_>,
        target: Target,
        attempt: Attempt,
    ) -> Result<(), Status> {
        self.launch(turn, slot, request, target, attempt, None).map(drop)
    }

    #[inline(never)]
    pub(super) fn start_edited_branch(
        &mut self,
        turn: &mut Turn<'_>,
        slot: u32,
        request: &Request<'_>,
        target: Target,
        attempt: Attempt,
        edits: Edits<'_>,
    ) -> Result<(), Status> {
        let kept = self.keep_edits(edits)?;
        match self.launch(turn, slot, request, target, attempt, Some(edits)) {
            Ok(index) => {
                let Transactions { branches, servers, .. } = &mut self.transactions;
                branches[index].edits = Some(kept);
                if servers[slot].oversight.keeps_vigil && branches[index].hop.is_none() {
                    self.vigil.watch(turn.now, index, branches.generation(index));
                }
            }
            Err(status) => {
                self.transactions.stash.free(kept);
                return Err(status);
            }
        }
        Ok(())
    }

    pub(super) fn keep_edits(&mut self, edits: Edits<'_>) -> Result<Stashed, Status> {
        let kept = self.with_buffer(|proxy, packed| {
            edits.pack(packed);
            proxy.transactions.keep(packed)
        });
        kept.ok_or(Status::UNAVAILABLE).inspect_err(|_| self.status.counters.overloaded.bump())
    }

    #[inline(always)]
    pub(super) fn make_room_for_branch(&mut self, slot: u32) -> Result<(), Status> {
        let is_last = self.transactions.servers[slot].branches == BranchId::ACK;
        if is_last || self.transactions.make_room_for_branch().is_none() {
            self.status.counters.overloaded.bump();
            return Err(Status::UNAVAILABLE);
        }
        Ok(())
    }

    #[inline(always)]
    fn launch(
        &mut self,
        turn: &mut Turn<'_>,
        slot: u32,
        request: &Request<'_>,
        target: Target,
        mut attempt: Attempt,
        edits: Option<Edits<'_>>,
    ) -> Result<u32, Status> {
        self.make_room_for_branch(slot)?;
        let Server { call, branches: number, rewrite, .. } = self.transactions.servers[slot];
        let (to, hop) = self.choose(turn, call, rewrite, target, &mut attempt)?;
        let (settings, server) = (&self.settings, &mut self.transactions.servers[slot]);
        let forward = Forward::new(settings, &self.ids, server, request, &to, number);
        let link =
            match self.transport.send(settings, turn.out, &to, |out| forward.write(out, edits)) {
                Ok(link) => link,
                Err(Refused::TooLarge) => return Err(Status::TOO_LARGE),
                Err(Refused::Full) => return Err(Status::UNAVAILABLE),
            };
        self.status.counters.requests_forwarded.bump();

        // Over TCP a server forgets a transaction as it answers (17.2.2, timer J).
        server.is_repeatable &= number == 0 && to.is_udp();
        if let Some(Hop { pool, member }) = hop {
            let pool = &mut self.pools[usize::from(pool)];
            pool.sent(member, turn.now);
            server.is_repeatable &=
                attempt.freedom != Freedom::AnyInstance || pool.is_home(call, member);
        }
        if let Some(connection) = link.and_then(|link| self.transport.connection(link)) {
            connection.waiting += 1;
        }
        let mut branch = Branch { link, hop, ..Branch::new(slot, number, to, attempt, turn.now) };
        if attempt.freedom == Freedom::NextAddress {
            branch.expires = turn.now + SILENT_ADDRESS;
        }
        let first_timer = if to.is_udp() { turn.now + T1 } else { branch.expires };
        let index = self.transactions.add_branch(branch);
        self.transactions.branch_timers.set(index, first_timer);
        Ok(index)
    }

    /// The ACK of a 2xx is a transaction with no response, so nothing is kept of it.
    #[inline]
    pub(super) fn forward_ack(
        &mut self,
        turn: &mut Turn<'_>,
        server: &Server,
        request: &Request<'_>,
        target: Target,
        mut attempt: Attempt,
        edits: Option<Edits<'_>>,
    ) {
        let chosen = self.choose(turn, server.call, server.rewrite, target, &mut attempt);
        let Ok((to, _)) = chosen else { return };
        let forward = Forward::new(&self.settings, &self.ids, server, request, &to, BranchId::ACK);
        let sent =
            self.transport.send(&self.settings, turn.out, &to, |out| forward.write(out, edits));
        self.status.counters.requests_forwarded.add(u64::from(sent.is_ok()));
    }

    /// A next hop that the request may go to.
    #[inline(always)]
    fn choose(
        &mut self,
        turn: &Turn<'_>,
        call: u64,
        rewrite: Rewrite,
        target: Target,
        attempt: &mut Attempt,
    ) -> Result<(Flow, Option<Hop>), Status> {
        if rewrite.is_sips {
            self.rule_out_plain_hops(target, attempt)?;
        }
        match self.choose_live(turn, call, target, attempt)? {
            (to, _) if rewrite.is_sips && !to.is_tls() => Err(Status::SIPS_NOT_ALLOWED),
            chosen => Ok(chosen),
        }
    }

    /// Counts a pool's instances without TLS as tried. Fails if that is all of them.
    #[cold]
    fn rule_out_plain_hops(&self, target: Target, attempt: &mut Attempt) -> Result<(), Status> {
        let (Target::Pool(pool) | Target::Named(_, Some(Hop { pool, .. }))) = target else {
            return Ok(());
        };
        let instances = &self.settings.instances[usize::from(pool)];
        for (member, _) in instances.iter().enumerate().filter(|(_, to)| !to.is_tls()) {
            attempt.tried.set(Member::new(member), true);
        }
        instances.iter().any(Flow::is_tls).then_some(()).ok_or(Status::SIPS_NOT_ALLOWED)
    }

    /// A next hop that is up and is reading.
    #[inline(always)]
    fn choose_live(
        &mut self,
        turn: &Turn<'_>,
        call: u64,
        target: Target,
        attempt: &mut Attempt,
    ) -> Result<(Flow, Option<Hop>), Status> {
        if let Target::Pool(pool) | Target::Named(_, Some(Hop { pool, .. })) = target {
            self.pools[usize::from(pool)].refresh(turn.now);
        }
        let pool = match target {
            Target::Pool(pool) => pool,
            Target::Named(_, Some(Hop { pool, member }))
                if !self.pools[usize::from(pool)].is_alive(member) =>
            {
                if matches!(attempt.freedom, Freedom::Nowhere | Freedom::NextAddress) {
                    self.status.counters.no_next_hop.bump();
                    return Err(Status::NEXT_HOP_FAILED);
                }
                attempt.freedom = Freedom::AnyInstance;
                if let Some(heir) = self.heir(turn, call, pool) {
                    return Ok((self.settings.instance(heir), Some(heir)));
                }
                pool
            }
            Target::Named(to, _) if self.transport.is_congested(&self.settings, turn.out, &to) => {
                self.status.counters.overloaded.bump();
                return Err(Status::NEXT_HOP_FAILED);
            }
            Target::Named(to, hop) => return Ok((to, hop)),
        };
        while let Some(member) = self.pools[usize::from(pool)].select(call, attempt.tried) {
            let hop = Hop { pool, member };
            let to = self.settings.instance(hop);
            if !self.transport.is_congested(&self.settings, turn.out, &to) {
                return Ok((to, Some(hop)));
            }
            attempt.tried.set(member, true);
        }
        self.status.counters.no_next_hop.bump();
        Err(if attempt.refusals == 0 { Status::UNAVAILABLE } else { Status::NEXT_HOP_FAILED })
    }

    /// The instance that has accepted a re-INVITE in place of a dead one, and so needs its ACK.
    #[cold]
    fn heir(&mut self, turn: &Turn<'_>, call: u64, pool: u8) -> Option<Hop> {
        let hop = self.affinity.recall(call).filter(|hop| hop.pool == pool)?;
        let is_usable = self.pools[usize::from(pool)].is_alive(hop.member)
            && !self.transport.is_congested(&self.settings, turn.out, &self.settings.instance(hop));
        is_usable.then_some(hop)
    }
}
