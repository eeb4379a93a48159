//! Carrying requests to the peer that routing chose, and answers back.
//!
//! Each request that enters the pending table leaves it once: with a peer's answer, with ours, or
//! because its sender has gone.

mod answers;
mod exits;
mod lessons;
mod requests;
mod router;
mod senders;
mod servers;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use exits::Label;
use imsplane_hw::clock::Time;
use router::Router;

use super::crossing::{self, Kind};
use super::directory::{Directory, PeerId};
use super::mediation::Edits;
use super::overload::Priorities;
use super::peers::{Change, Peers, Sender};
use super::pending::Pending;
use super::refusal::Refusal;
use super::shared::{Figures, Shared};
use super::subscribers::Reader;
use crate::control::latency::LatencyRecorder;
use crate::nexthop::{self, Action, Member};
use crate::wire::diameter::{Builder, HEADER_LEN, Header, MAX_MESSAGE, Message};
use crate::worker::{Links, Output, Phase, Seat};

pub struct Relay {
    directory: Arc<Directory>,
    priorities: Priorities,
    router: Router,
    pending: Pending,
    /// How many pending requests wait on a client. With none, a client's end costs no search.
    waiting_on_clients: usize,
    /// Of earlier editions, while a request that they changed waits. Its answer gets the same.
    earlier_edits: Vec<Arc<Edits>>,
    /// Holds a request that is read back from the pending table.
    scratch: Vec<u8>,
    /// Holds an answer that is taken back to be edited.
    draft: Vec<u8>,
    worker: usize,
    workers: usize,
    phase: Phase,
    figures: Arc<Figures>,
    latency: LatencyRecorder,
}

/// Why the peer that a request waited on will not give the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Failure {
    /// The request never left us: the peer is not open, or lacks the application.
    Unavailable,
    /// The request never left us: the peer is at a limit, or not keeping up.
    Congested,
    /// It answered 3004, or is an agent that answered 3002.
    Declined,
    /// It lacks the registration or the session, and another instance may have it.
    NotHere,
    /// It answered 3006.
    Redirected,
    /// It answered our own request 3006, and named a host that only agents can reach.
    Referred,
    /// It did not answer in time, or not so that we could read it.
    Unanswered,
    Lost,
}

impl Relay {
    pub fn new(shared: &Shared, seat: &Seat) -> Relay {
        let (directory, config) = (&shared.directory, &shared.directory.config);
        Relay {
            directory: directory.clone(),
            priorities: shared.priorities.clone(),
            router: Router::new(shared, seat),
            pending: Pending::new(*config.max_pending, config.message_memory.0, seat),
            waiting_on_clients: 0,
            earlier_edits: Vec::new(),
            scratch: Vec::with_capacity(MAX_MESSAGE),
            draft: Vec::with_capacity(MAX_MESSAGE),
            worker: seat.index,
            workers: seat.workers,
            phase: Phase::Running,
            figures: shared.figures[seat.index].clone(),
            latency: LatencyRecorder::new(shared.latency.clone()),
        }
    }

    pub fn reload(
        &mut self,
        now: Time,
        shared: &Shared,
        seat: &Seat,
        peers: &Peers,
        links: &Links,
    ) {
        let old = std::mem::replace(&mut self.directory, shared.directory.clone());
        self.earlier_edits.extend(Some(old.edits.clone()).filter(|it| !it.is_empty()));
        let entries = &self.pending.entries;
        let waiting = || entries.slots().filter_map(|slot| entries.get(slot));
        self.earlier_edits.retain(|edits| waiting().any(|entry| edits.gave(entry.edits)));
        self.priorities = shared.priorities.clone();
        self.router.reload(now, shared, seat);
        let (senders, context) = (&mut self.router.senders, (&*self.directory, peers, links));
        senders.reload(context);
        for slot in self.pending.entries.slots() {
            if let Some(entry) = self.pending.entries.get_mut(slot)
                && senders.have_terms
                && !entry.is_counted
                && let Some(sender) = peers.sender(entry.sender.link)
            {
                senders.count(sender, context);
                entry.is_counted = true;
            }
        }
    }

    #[inline]
    pub fn handle_message(
        &mut self,
        now: Time,
        sender: Sender,
        message: Message<'_>,
        peers: &Peers,
        out: &mut Output,
    ) {
        let header = message.header();
        if header.is_request() {
            self.handle_request(now, sender, message, peers, out);
        } else if self.pending.worker_of(header.hop_by_hop) == self.worker {
            self.handle_answer(now, sender.id, message, peers, out);
        } else {
            self.pass_answer((Kind::Answer, sender.id), header, message.bytes(), out);
        }
    }

    pub fn handle_too_long(
        &mut self,
        now: Time,
        sender: Sender,
        header: Header,
        peers: &Peers,
        out: &mut Output,
    ) {
        if header.is_request() {
            self.figures.counters.requests.bump();
            self.figures.counters.refused_malformed.bump();
            self.figures.results.count_diameter(Refusal::TooLong.code());
            if let Some(buffer) = out.links.buffer(sender.link) {
                let answer = Builder::new(buffer, header.answer());
                let answer = Refusal::TooLong.generic(&self.directory.local, answer);
                Refusal::TooLong.details(answer, None).finish();
            }
        } else if self.pending.worker_of(header.hop_by_hop) == self.worker {
            self.handle_unreadable(now, sender.id, header, peers, out);
        } else {
            self.pass_answer((Kind::TooLong, sender.id), header, &header.encode(), out);
        }
    }

    pub fn handle_handoff(
        &mut self,
        now: Time,
        from: usize,
        record: &[u8],
        peers: &Peers,
        out: &mut Output,
    ) {
        let (kind, peer, body) = crossing::read(record);
        let header = || Header::decode(body.first_chunk().expect("this kind has a header"));
        let failure = match kind {
            Kind::Request(rank) => {
                let label = Label { to: peer, application: header().application, rank };
                if let Err(failure) = self.router.exits.pass_on(now, label, body, peers, out) {
                    let is_congested = failure == Failure::Congested;
                    let kind = if is_congested { Kind::Congested } else { Kind::Unavailable };
                    self.tell(from, (kind, peer), &body[..HEADER_LEN], out);
                }
                return;
            }
            Kind::Answer => {
                let answer = Message::first(body).ok().flatten().expect("it was whole when sent");
                return self.handle_answer(now, peer, answer, peers, out);
            }
            Kind::TooLong => return self.handle_unreadable(now, peer, header(), peers, out),
            Kind::Lost => return self.fail_over(now, peer, peers, out),
            Kind::Unavailable => Failure::Unavailable,
            Kind::Congested => Failure::Congested,
        };
        if let Some(slot) = self.pending.find(peer, header()) {
            self.retry_or_refuse(now, slot, failure, peers, out);
        }
    }

    pub fn handle_change(&mut self, now: Time, change: Change, peers: &Peers, out: &mut Output) {
        let is_spare = |index: usize| self.directory.instances[index].worker != self.worker;
        match change {
            // A connection beside the instance's first says nothing of its health.
            Change::Opened(index) | Change::Reopened(index) if is_spare(index) => {}
            Change::Lost(peer @ PeerId::Instance(index), _) if is_spare(index) => {
                self.fail_over(now, peer, peers, out);
            }
            Change::Opened(index) => self.with_pool(index, |pool, it| pool.admit(it, now)),
            Change::Reopened(index) => self.with_pool(index, |pool, it| pool.probe_now(it, now)),
            Change::Heard(index) => self.with_pool(index, |pool, it| pool.heard(it, now)),
            Change::ProbeAnswered(index) => {
                self.with_pool(index, |pool, it| pool.probe_answered(it, now));
            }
            // The pool tells every worker, this one too, to move the instance's requests.
            Change::Lost(PeerId::Instance(index), reason) => {
                self.with_pool(index, |pool, it| pool.fail(it, now, reason));
            }
            Change::Lost(client, _) => {
                for worker in (0..self.workers).filter(|&worker| worker != self.worker) {
                    self.tell(worker, (Kind::Lost, client), &[], out);
                }
                self.fail_over(now, client, peers, out);
            }
        }
    }

    pub fn handle_timers(&mut self, now: Time, peers: &mut Peers, out: &mut Output) {
        while let Some(slot) = self.pending.timers.poll_expired(now) {
            self.figures.counters.timeouts.bump();
            let entry = &self.pending.entries[slot];
            if let Some(PeerId::Instance(index)) = entry.waits_on {
                let instance = &self.directory.instances[index];
                let servers = &mut self.router.servers[instance.pool];
                servers.pool.tally(instance.member).timeouts.bump();
                servers.note_wait(now, instance.member, entry.sent);
                // An agent may be well while what lies behind it is not.
                if !self.directory.pools[instance.pool].is_agents {
                    servers.pool.timed_out(instance.member, now);
                }
            }
            self.retry_or_refuse(now, slot, Failure::Unanswered, peers, out);
        }
        for pool in 0..self.router.servers.len() {
            while let Some(action) = self.router.servers[pool].pool.poll(now) {
                let (Action::Probe(member) | Action::Lost(member)) = action;
                let index = self.directory.pools[pool].instances[member.index()];
                match action {
                    Action::Probe(_) => peers.probe(index, &mut out.links),
                    Action::Lost(_) => self.fail_over(now, PeerId::Instance(index), peers, out),
                }
            }
        }
        self.refresh_table();
        self.latency.publish(now);
        self.figures.gauges.pending.store(self.pending.entries.len(), Relaxed);
        self.figures.gauges.stashed.store(self.pending.bytes_in_use(), Relaxed);
    }

    pub fn poll_deadline(&self) -> Time {
        let pools = self.router.servers.iter().map(|servers| servers.pool.poll_deadline());
        pools.fold(self.pending.timers.poll_deadline(), Time::min)
    }

    /// Takes up the subscriber table's latest version.
    #[inline]
    pub fn refresh_table(&mut self) {
        self.router.subscribers.iter_mut().for_each(Reader::refresh);
    }

    /// Starts to fetch what the table has for the first requests in `stream`, so that their cache
    /// misses overlap. Returns after how many messages to call it again.
    #[inline]
    pub fn look_ahead(&mut self, stream: &[u8]) -> usize {
        self.router.subscribers.as_mut().map_or(usize::MAX, |it| it.look_ahead(stream))
    }

    /// Starts to fetch the request, if `stream` starts with an answer.
    #[inline(always)]
    pub fn expect(&self, stream: &[u8]) {
        let answer = stream.first_chunk().map(Header::decode).filter(|it| !it.is_request());
        answer.inspect(|&it| self.pending.prefetch(it));
    }

    /// Those of the node's own roles still pass, since its SIP side is finishing too.
    pub fn refuse_new_requests(&mut self) {
        self.phase = Phase::Draining;
    }

    /// Answers every pending request with 3002.
    pub fn abandon(&mut self, out: &mut Output) {
        self.phase = Phase::Abandoning;
        for slot in self.pending.entries.slots() {
            if self.pending.entries.get(slot).is_some() {
                self.give_up(slot, Refusal::Undeliverable, out);
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.entries.is_empty()
    }

    /// Moves every request that waits on `peer` (RFC 6733 5.5.4).
    fn fail_over(&mut self, now: Time, peer: PeerId, peers: &Peers, out: &mut Output) {
        if matches!(peer, PeerId::Client(_)) && self.waiting_on_clients == 0 {
            return;
        }
        for slot in self.pending.entries.slots() {
            if self.pending.entries.get(slot).is_some_and(|entry| entry.waits_on == Some(peer)) {
                self.retry_or_refuse(now, slot, Failure::Lost, peers, out);
            }
        }
    }

    /// Ends the wait for the present peer, if there is one.
    #[inline(always)]
    fn stop_waiting(&mut self, slot: u32) {
        match self.pending.entries[slot].waits_on.take() {
            Some(PeerId::Instance(index)) => {
                let instance = &self.directory.instances[index];
                let servers = &mut self.router.servers[instance.pool];
                servers.pool.finished(instance.member);
                servers.leave(instance.member);
            }
            Some(PeerId::Client(_)) => self.waiting_on_clients -= 1,
            None => {}
        }
    }

    #[inline(always)]
    fn finish(&mut self, slot: u32) {
        self.stop_waiting(slot);
        let entry = &self.pending.entries[slot];
        if entry.is_counted {
            self.router.senders.leave(entry.sender.link);
        }
        self.pending.remove(slot);
    }

    #[inline]
    fn with_pool(&mut self, instance: usize, act: impl FnOnce(&mut nexthop::Pool, Member)) {
        let instance = &self.directory.instances[instance];
        act(&mut self.router.servers[instance.pool].pool, instance.member);
    }

    /// Gives an answer to the worker whose request it is.
    #[inline]
    fn pass_answer(&self, about: (Kind, PeerId), header: Header, body: &[u8], out: &mut Output) {
        match self.pending.worker_of(header.hop_by_hop) {
            worker if worker < self.workers => self.tell(worker, about, body, out),
            _ => self.figures.counters.unmatched_answer.bump(),
        }
    }

    /// If the record is lost, the timer of the request that it concerns still runs.
    #[inline]
    fn tell(&self, worker: usize, about: (Kind, PeerId), body: &[u8], out: &mut Output) {
        if !crossing::send(&mut out.handoffs, worker, about, |it| it.extend_from_slice(body)) {
            self.figures.counters.worker_behind.bump();
        }
    }
}
