//! From the URI of a role's next hop to a branch: by its address, a pool, or DNS (RFC 3263).

use std::time::Duration;

use imsplane_hw::clock::Time;

use super::edit::Edits;
use super::launch::Target;
use super::route::{Rewrite, Router, transport_of};
use super::transaction::{Attempt, Branch, Freedom, Progress, Scope, Server};
use super::{Proxy, Turn};
use crate::control::dns::{Lookup, Query};
use crate::nexthop::{Member, Members, Pool};
use crate::wire::sip::{Request, Scheme, Status, Uri};

const ASK_AGAIN_AFTER: Duration = Duration::from_millis(2);
const LONGEST_LOOKUP: Duration = Duration::from_secs(8);

pub enum Place {
    At(Target),
    BeingLookedUp,
}

impl Proxy {
    /// Starts a branch, which may have to wait for its address.
    pub(super) fn seek(
        &mut self,
        turn: &mut Turn<'_>,
        slot: u32,
        request: &Request<'_>,
        edits: Edits<'_>,
        mut attempt: Attempt,
    ) -> Result<(), Status> {
        loop {
            let target =
                match self.locate(&self.transactions.servers[slot], edits.hop, &mut attempt)? {
                    Place::At(target) => target,
                    Place::BeingLookedUp => return self.await_lookup(turn, slot, edits, attempt),
                };
            match self.start_edited_branch(turn, slot, request, target, attempt, edits) {
                Err(_) if attempt.freedom == Freedom::NextAddress => {}
                outcome => return outcome,
            }
        }
    }

    /// Also sets where else the request may go.
    pub(super) fn locate(
        &self,
        server: &Server,
        hop: &[u8],
        attempt: &mut Attempt,
    ) -> Result<Place, Status> {
        let is_sip = |uri: &Uri<'_>| matches!(uri.scheme, Scheme::Sip | Scheme::Sips);
        let uri = Uri::parse(hop).filter(is_sip).ok_or(Status::NEXT_HOP_UNKNOWN)?;
        if attempt.scope != Scope::Outside
            && let Some(target) = self.configured(&uri, server.rewrite)?
        {
            let is_pool = matches!(target, Target::Pool(_));
            attempt.freedom = if is_pool { Freedom::AnyInstance } else { Freedom::Nowhere };
            return Ok(Place::At(target));
        }
        let transport = transport_of(&uri, server.rewrite)?;
        let targets =
            match self.dns.lookup(Query { host: uri.at.host, port: uri.at.port, transport }) {
                Lookup::Found(targets) => targets,
                Lookup::Pending => return Ok(Place::BeingLookedUp),
                Lookup::Failed => return Err(self.unknown(uri.at.host)),
            };
        let flows = targets.in_order(server.call).filter_map(|at| self.settings.flow_to(at));
        let flows = flows.filter(|to| match attempt.scope {
            Scope::Either => true,
            Scope::Inside => self.settings.is_inside(to),
            Scope::Outside => !self.settings.is_inside(to),
        });
        let mut untried = flows.skip(attempt.addresses.into());
        let (to, following) =
            (untried.next().ok_or_else(|| self.unknown(uri.at.host))?, untried.next());
        attempt.addresses += 1;
        attempt.freedom = if following.is_some() { Freedom::NextAddress } else { Freedom::Nowhere };
        Ok(Place::At(Target::Named(to, self.settings.hops_at(to.listening_at()).first().copied())))
    }

    /// None for a name that no pool has.
    fn configured(&self, uri: &Uri<'_>, rewrite: Rewrite) -> Result<Option<Target>, Status> {
        let router = Router { settings: &self.settings, ids: &self.ids };
        Ok(match router.resolve(uri, None, rewrite)? {
            Some(to) => {
                Some(Target::Named(to, self.settings.hops_at(to.listening_at()).first().copied()))
            }
            None => self.settings.pool_named(uri.at.host).map(Target::Pool),
        })
    }

    #[cold]
    fn unknown(&self, host: &[u8]) -> Status {
        self.status.counters.no_next_hop.bump();
        let host = String::from_utf8_lossy(&host[..host.len().min(255)]).into_owned();
        self.log.complain(move |f| write!(f, "no pool is named {host}, and DNS has no use for it"));
        Status::NEXT_HOP_UNKNOWN
    }

    pub(super) fn may_be_up(&mut self, now: Time, hop: &[u8]) -> bool {
        self.pool_at(now, hop).is_none_or(|(pool, member)| {
            member.map_or(pool.members_up() != Members::NONE, |member| pool.is_up(member))
        })
    }

    pub(super) fn is_drained(&mut self, now: Time, hop: &[u8]) -> bool {
        matches!(self.pool_at(now, hop), Some((pool, Some(member))) if pool.is_drained(member))
    }

    /// The pool that `hop` names, or the one that it is an instance of.
    fn pool_at(&mut self, now: Time, hop: &[u8]) -> Option<(&Pool, Option<Member>)> {
        let (pool, member) = match self.configured(&Uri::parse(hop)?, Rewrite::default()).ok()?? {
            Target::Pool(pool) => (pool, None),
            Target::Named(_, hop) => (hop?.pool, Some(hop?.member)),
        };
        let pool = &mut self.pools[usize::from(pool)];
        pool.refresh(now);
        Some((pool, member))
    }

    fn await_lookup(
        &mut self,
        turn: &Turn<'_>,
        slot: u32,
        edits: Edits<'_>,
        attempt: Attempt,
    ) -> Result<(), Status> {
        self.make_room_for_branch(slot)?;
        let edits = Some(self.keep_edits(edits)?);
        let server = &self.transactions.servers[slot];
        let waiting = Branch::new(slot, server.branches, server.caller, attempt, turn.now);
        let expires = turn.now + LONGEST_LOOKUP;
        let branch = Branch { progress: Progress::Resolving, edits, expires, ..waiting };
        let index = self.transactions.add_branch(branch);
        self.transactions.branch_timers.set(index, turn.now + ASK_AGAIN_AFTER);
        Ok(())
    }

    /// The timer of a branch that waits for DNS. Once that has answered, a new one takes its place.
    #[cold]
    pub(super) fn ask_dns_again(&mut self, turn: &mut Turn<'_>, index: u32) {
        let Branch { server: slot, attempt, expires, .. } = self.transactions.branches[index];
        let is_cancelled = self.transactions.servers[slot].is_cancelled;
        let is_pending = self.with_edits(index, |proxy, edits| {
            let (server, hop) =
                (&proxy.transactions.servers[slot], edits.map_or(&[][..], |it| it.hop));
            matches!(proxy.locate(server, hop, &mut { attempt }), Ok(Place::BeingLookedUp))
        });
        if is_pending && !is_cancelled && turn.now < expires {
            return self.transactions.branch_timers.set(index, turn.now + ASK_AGAIN_AFTER);
        }
        self.stop_waiting(index, Progress::Abandoned);
        match is_pending {
            _ if is_cancelled => self.offer_own(slot, Status::TERMINATED),
            true => self.offer_own(slot, Status::NEXT_HOP_UNKNOWN),
            false => _ = self.start_again(turn, index, None, attempt),
        }
        self.settle(turn, slot);
    }
}
