//! What is remembered of each request, within fixed bounds.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use imsplane_hw::cache::will_read_line;
use imsplane_hw::clock::Time;
use imsplane_hw::memory::huge_when_busy;

use super::best::Best;
use super::counters::Status;
use super::flow::Flow;
use super::ids::Key;
use super::oversight::Oversight;
use super::route::Rewrite;
use super::settings::{Hop, Settings};
use super::{T1, TRANSACTION_TIMEOUT};
use crate::control::config::sip::MAX_FORKS;
use crate::nexthop::Members;
use crate::table::{NIL, Slab, Stash, Stashed, Wheel};
use crate::wire::sip::{Method, Request};
use crate::worker::LinkId;

/// Most buckets are empty, so a search seldom touches another transaction.
const BUCKETS_EACH: usize = 4;
/// A lingering transaction has left the cache, so it is fetched this many transactions ahead.
const FETCH_AHEAD: usize = 8;

/// A server transaction with its response context (RFC 3261 17.2 and 16.7).
#[derive(Debug)]
pub struct Server {
    pub key: Key,
    pub caller: Flow,
    /// The hash of its Call-ID.
    pub call: u64,
    pub arrived: Time,
    pub rewrite: Rewrite,
    pub is_invite: bool,
    pub stage: Stage,
    /// No further branch is to be started.
    pub is_cancelled: bool,
    /// Forwarded afresh, the request would go to the same hop under the same branch. That hop can
    /// then absorb a late retransmission, and we need not remember the response.
    pub is_repeatable: bool,
    /// As it arrived.
    pub request: Option<Stashed>,
    /// What a retransmitted request gets.
    pub last_response: Option<Stashed>,
    pub best: Option<Best>,
    /// Timer G.
    pub repeat_after: Duration,
    /// How many of its branches wait for a final response, and how many it has had.
    pub waiting: u8,
    pub branches: u8,
    pub newest_branch: u32,
    pub is_lingering: bool,
    pub next_in_bucket: u32,
    pub oversight: Oversight,
}

impl Server {
    #[inline(always)]
    pub fn new(
        key: Key,
        caller: &Flow,
        request: &Request<'_>,
        call: u64,
        now: Time,
        rewrite: Rewrite,
    ) -> Server {
        Server {
            key,
            caller: *caller,
            call,
            arrived: now,
            rewrite,
            is_invite: request.method == Method::Invite,
            stage: Stage::Proceeding,
            is_cancelled: false,
            is_repeatable: !rewrite.is_forked,
            request: None,
            last_response: None,
            best: None,
            repeat_after: T1,
            waiting: 0,
            branches: 0,
            newest_branch: NIL,
            is_lingering: false,
            next_in_bucket: NIL,
            oversight: Oversight::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Proceeding,
    /// The final response has been sent.
    Completed,
    /// That rejected an INVITE, and its ACK has come.
    Confirmed,
    /// That was a 2xx to an INVITE, and more may follow (RFC 6026).
    Accepted,
}

/// A client transaction (RFC 3261 17.1).
#[derive(Debug)]
pub struct Branch {
    pub server: u32,
    pub older: u32,
    pub number: u8,
    pub to: Flow,
    pub link: Option<LinkId>,
    pub hop: Option<Hop>,
    pub attempt: Attempt,
    pub progress: Progress,
    pub cancel: Cancel,
    pub repeat_after: Duration,
    pub sent: Time,
    pub expires: Time,
    /// It has had a provisional response.
    pub has_progressed: bool,
    /// What a role changed in its request.
    pub edits: Option<Stashed>,
}

/// Where else a branch's request may go.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub freedom: Freedom,
    pub tried: Members,
    /// How many live instances have answered 503.
    pub refusals: u8,
    /// How many of a name's addresses it has gone to, and which of them count.
    pub addresses: u8,
    pub scope: Scope,
}

/// On which side of `trust` a next hop may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Either,
    Inside,
    Outside,
}

impl Attempt {
    #[inline]
    pub fn new(freedom: Freedom) -> Attempt {
        Attempt { freedom, tried: Members::NONE, refusals: 0, addresses: 0, scope: Scope::Either }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freedom {
    Nowhere,
    /// It named this instance, so it moves only if that dies.
    IfHopDies,
    AnyInstance,
    /// DNS has another for its name.
    NextAddress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// It waits for DNS, and has sent nothing.
    Resolving,
    Calling,
    Proceeding,
    Answered,
    /// We wait no longer, but still act on what comes.
    Abandoned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cancel {
    No,
    /// A CANCEL may follow only a provisional response (RFC 3261 9.1).
    Wanted,
    Sent,
    Answered,
}

impl Branch {
    #[inline(always)]
    pub fn new(server: u32, number: u8, to: Flow, attempt: Attempt, now: Time) -> Branch {
        Branch {
            server,
            older: NIL,
            number,
            to,
            link: None,
            hop: None,
            attempt,
            progress: Progress::Calling,
            cancel: Cancel::No,
            repeat_after: T1,
            sent: now,
            expires: now + TRANSACTION_TIMEOUT,
            has_progressed: false,
            edits: None,
        }
    }

    #[inline]
    pub fn is_waiting(&self) -> bool {
        matches!(self.progress, Progress::Resolving | Progress::Calling | Progress::Proceeding)
    }
}

pub struct Transactions {
    pub servers: Slab<Server>,
    pub branches: Slab<Branch>,
    pub server_timers: Wheel,
    pub branch_timers: Wheel,
    pub stash: Stash,
    /// How many have had no final response.
    pub unanswered: usize,
    /// They grow with the transactions, one at a time, so that a few of those stay in cache.
    buckets: Vec<u32>,
    /// Finished transactions and when each ends. All stay equally long, so the queue is in order.
    lingering: VecDeque<(u32, Time)>,
    branch_capacity: usize,
    status: Arc<Status>,
}

impl Transactions {
    pub fn new(settings: &Settings, status: Arc<Status>) -> Transactions {
        let capacity = settings.max_transactions;
        let branch_capacity = 2 * capacity + MAX_FORKS;
        let mut buckets = huge_when_busy(Vec::with_capacity(BUCKETS_EACH * capacity + 1));
        buckets.push(NIL);
        Transactions {
            servers: Slab::new(capacity),
            branches: Slab::new(branch_capacity),
            server_timers: Wheel::new(capacity),
            branch_timers: Wheel::new(branch_capacity),
            stash: Stash::new(settings.message_memory),
            unanswered: 0,
            buckets,
            lingering: VecDeque::with_capacity(capacity),
            branch_capacity,
            status,
        }
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<u32> {
        let mut slot = self.buckets[self.bucket(key)];
        while slot != NIL && self.servers[slot].key != key {
            slot = self.servers[slot].next_in_bucket;
        }
        (slot != NIL).then_some(slot)
    }

    /// Newest first.
    #[inline]
    pub fn branches_of(&self, slot: u32) -> impl Iterator<Item = u32> {
        let present = |branch| (branch != NIL).then_some(branch);
        let newest = present(self.servers[slot].newest_branch);
        std::iter::successors(newest, move |&branch| present(self.branches[branch].older))
    }

    /// Keeps a copy of the request with it. None if unfinished transactions fill the tables.
    #[inline]
    pub fn insert(&mut self, mut server: Server, request: &[u8]) -> Option<u32> {
        self.make_room(|it| !it.servers.is_full())?;
        server.request = Some(self.keep(request)?);
        let slot = self.servers.insert(server).expect("room was made");
        self.link(slot);
        while self.buckets.len() < BUCKETS_EACH * self.servers.len() {
            self.split_a_bucket();
        }
        self.unanswered += 1;
        Some(slot)
    }

    #[inline]
    pub fn make_room_for_branch(&mut self) -> Option<()> {
        self.make_room(|it| it.branches.len() < it.branch_capacity)
    }

    #[inline]
    pub fn add_branch(&mut self, mut branch: Branch) -> u32 {
        let server = &mut self.servers[branch.server];
        branch.older = server.newest_branch;
        server.newest_branch = self.branches.insert(branch).expect("room was made");
        server.branches += 1;
        server.waiting += 1;
        server.newest_branch
    }

    /// Making room may forget any transaction that lingers, so the caller's must not be one.
    #[inline]
    pub fn keep(&mut self, message: &[u8]) -> Option<Stashed> {
        self.make_room(|it| it.stash.has_room(message.len()))?;
        self.stash.put(message)
    }

    #[inline]
    pub fn release(&mut self, stashed: Option<Stashed>) {
        if let Some(stashed) = stashed {
            self.stash.free(stashed);
        }
    }

    /// It is finished, but stays to absorb retransmissions for as long as its room is not needed.
    pub fn linger(&mut self, slot: u32, now: Time) {
        self.servers[slot].is_lingering = true;
        self.lingering.push_back((slot, now + TRANSACTION_TIMEOUT));
    }

    /// None of its branches may be waiting.
    #[inline]
    pub fn forget(&mut self, slot: u32) {
        let server = self.servers.remove(slot);
        let bucket = self.bucket(server.key);
        let mut link = &mut self.buckets[bucket];
        while *link != slot {
            let next = *link;
            link = &mut self.servers[next].next_in_bucket;
        }
        *link = server.next_in_bucket;

        let mut branch = server.newest_branch;
        while branch != NIL {
            let Branch { older, edits, .. } = self.branches.remove(branch);
            self.release(edits);
            branch = older;
        }
        self.server_timers.cancel(slot);
        self.release(server.request);
        self.release(server.last_response);
        self.release(server.best.and_then(Best::into_stashed));
    }

    #[inline]
    pub fn forget_expired(&mut self, now: Time) {
        while let Some((slot, _)) = self.lingering.pop_front_if(|(_, ends)| *ends <= now) {
            self.end_lingering(slot);
        }
    }

    fn end_lingering(&mut self, oldest: u32) {
        if let Some(&(slot, _)) = self.lingering.get(FETCH_AHEAD) {
            self.servers.prefetch(slot);
            self.server_timers.prefetch(slot);
        }
        // This one has arrived by now, and says where the rest of it is.
        if let Some(&(slot, _)) = self.lingering.get(FETCH_AHEAD / 2) {
            let Server { key, newest_branch, .. } = self.servers[slot];
            will_read_line(&self.buckets[self.bucket(key)]);
            self.branches.prefetch(newest_branch);
            self.branch_timers.prefetch(newest_branch);
        }
        self.forget(oldest);
    }

    pub fn poll_deadline(&self) -> Time {
        let timers = self.server_timers.poll_deadline().min(self.branch_timers.poll_deadline());
        self.lingering.front().map_or(timers, |&(_, ends)| ends.min(timers))
    }

    #[inline]
    pub fn publish(&self) {
        self.status.transactions.store(self.servers.len(), Relaxed);
        self.status.unanswered.store(self.unanswered, Relaxed);
        self.status.message_bytes.store(self.stash.bytes_in_use(), Relaxed);
    }

    #[inline(always)]
    fn make_room(&mut self, has_room: impl Fn(&Transactions) -> bool) -> Option<()> {
        while !has_room(self) {
            let (oldest, _) = self.lingering.pop_front()?;
            self.end_lingering(oldest);
            self.status.counters.transactions_evicted.bump();
        }
        Some(())
    }

    /// Linear hashing: a key whose bucket does not exist yet is in the one that it will split from.
    #[inline]
    fn bucket(&self, key: Key) -> usize {
        let mask = usize::MAX >> self.buckets.len().leading_zeros();
        let bucket = key.bucket() & mask;
        std::hint::select_unpredictable(bucket < self.buckets.len(), bucket, bucket & mask >> 1)
    }

    #[inline]
    fn link(&mut self, slot: u32) {
        let bucket = self.bucket(self.servers[slot].key);
        self.servers[slot].next_in_bucket = std::mem::replace(&mut self.buckets[bucket], slot);
    }

    #[cold]
    fn split_a_bucket(&mut self) {
        let old = self.buckets.len() - (1 << self.buckets.len().ilog2());
        self.buckets.push(NIL);
        self.buckets
            .get(old + BUCKETS_EACH * FETCH_AHEAD)
            .inspect(|&&it| self.servers.prefetch(it));
        let mut slot = std::mem::replace(&mut self.buckets[old], NIL);
        while slot != NIL {
            let next = self.servers[slot].next_in_bucket;
            self.link(slot);
            slot = next;
        }
    }
}
