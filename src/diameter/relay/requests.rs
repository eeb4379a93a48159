//! A request's life: its admission, its retries, and our own answer when nothing else is left.

use imsplane_hw::clock::Time;

use super::router::Attempt;
use super::{Failure, Relay};
use crate::diameter::directory::{PeerId, encode};
use crate::diameter::fields::Request;
use crate::diameter::peers::{Peers, Sender};
use crate::diameter::refusal::Refusal;
use crate::diameter::{redirects, rewrite};
use crate::wire::diameter::{Builder, Message, avp, flag, usage};
use crate::worker::{LinkId, Output, Phase};

impl Relay {
    #[inline]
    pub(super) fn handle_request(
        &mut self,
        now: Time,
        sender: Sender,
        message: Message<'_>,
        peers: &Peers,
        out: &mut Output,
    ) {
        self.figures.counters.requests.bump();
        if let Err(refusal) = self.admit(now, sender, message, peers, out) {
            self.refuse(sender.link, message, refusal, out);
        }
    }

    #[inline]
    fn admit(
        &mut self,
        now: Time,
        sender: Sender,
        message: Message<'_>,
        peers: &Peers,
        out: &mut Output,
    ) -> Result<(), Refusal> {
        if self.phase != Phase::Running && (self.phase, sender.id) != (Phase::Draining, PeerId::OWN)
        {
            return Err(Refusal::ShuttingDown);
        }
        let request = Request::read(message, &self.directory.local.host)?;
        let priority = self.priorities.of(request.drmp);
        let slot = self.pending.insert(now, sender, message, priority).ok_or(Refusal::Full)?;
        if self.router.senders.have_terms {
            if !self.router.senders.enter(
                now,
                sender,
                priority,
                (&self.directory, peers, &out.links),
            ) {
                self.figures.counters.limited_by_client.bump();
                self.finish(slot);
                return Err(Refusal::OverLimit);
            }
            self.pending.entries[slot].is_counted = true;
        }
        self.forward(now, slot, &request, peers, out).inspect_err(|_| self.finish(slot))
    }

    #[inline(never)]
    fn forward(
        &mut self,
        now: Time,
        slot: u32,
        request: &Request<'_>,
        peers: &Peers,
        out: &mut Output,
    ) -> Result<(), Refusal> {
        let hop_by_hop = self.pending.hop_by_hop(slot);
        let entry = &mut self.pending.entries[slot];
        let timeout =
            self.router.forward(&mut Attempt { now, request, entry, hop_by_hop, peers, out })?;
        self.waiting_on_clients += usize::from(matches!(entry.waits_on, Some(PeerId::Client(_))));
        self.pending.timers.set(slot, now + timeout);
        Ok(())
    }

    pub(super) fn retry_or_refuse(
        &mut self,
        now: Time,
        slot: u32,
        failure: Failure,
        peers: &Peers,
        out: &mut Output,
    ) {
        if let Err(refusal) = self.retry(now, slot, failure, peers, out) {
            self.give_up(slot, refusal, out);
        }
    }

    /// Sends the request to another peer. After an error it is still pending, and waits on none.
    pub(super) fn retry(
        &mut self,
        now: Time,
        slot: u32,
        failure: Failure,
        peers: &Peers,
        out: &mut Output,
    ) -> Result<(), Refusal> {
        let failed = self.pending.entries[slot].waits_on;
        if let (Some(PeerId::Instance(index)), Failure::Declined | Failure::Lost) =
            (failed, failure)
        {
            self.with_pool(index, |pool, it| pool.tally(it).failures.bump());
        }
        self.stop_waiting(slot);
        let entry = &mut self.pending.entries[slot];
        entry.met_congestion |=
            failure == Failure::Congested || failure == Failure::Declined && entry.is_stateful;
        entry.is_searching |= failure == Failure::NotHere;
        // T warns of a possible duplicate, which a request that was turned down is not (RFC 6733 3).
        if matches!(failure, Failure::Unanswered | Failure::Lost) {
            entry.header.flags |= flag::RETRANSMITTED;
        }
        // A redirect that was only recalled may lead to nothing now.
        if failure == Failure::Lost && entry.redirects == 0 {
            entry.redirected_to = None;
        }
        if peers.sender(entry.sender.link).is_none() {
            return Err(Refusal::Undeliverable);
        }
        if matches!(failure, Failure::Declined | Failure::Unanswered) {
            entry.strikes = entry.strikes.saturating_add(1);
            self.charge(now, slot, failed)?;
        }
        let mut scratch = std::mem::take(&mut self.scratch);
        let message = self.pending.read(slot, &mut scratch);
        let request = Request::reread(message, &self.directory.local.host);
        let outcome = self.forward(now, slot, &request, peers, out);
        self.scratch = scratch;
        let counters = &self.figures.counters;
        match failure {
            _ if outcome.is_err() => self.router.refund(&mut self.pending.entries[slot]),
            Failure::Unavailable | Failure::Congested => {}
            Failure::NotHere => counters.searches.bump(),
            Failure::Redirected | Failure::Referred => counters.redirects_followed.bump(),
            Failure::Declined | Failure::Unanswered | Failure::Lost => counters.failovers.bump(),
        }
        outcome
    }

    /// Gives one of our own requests the Destination-Host that a 3006 names (RFC 6733 6.1.8).
    #[cold]
    pub(super) fn readdress(&mut self, slot: u32, redirect: Message<'_>) {
        let host = redirects::hosts(redirect).next().unwrap_or_default();
        let message = self.pending.read(slot, &mut self.scratch);
        let request = Request::reread(message, &self.directory.local.host);
        self.draft.clear();
        let destination = encode(avp::DESTINATION_HOST, host);
        rewrite::splice(&mut self.draft, request.header, &request, &destination).finish();
        self.pending.replace(slot, Message::built(&self.draft));
    }

    /// Pays for a retry from the budget of the pool in which the request `failed`.
    fn charge(&mut self, now: Time, slot: u32, failed: Option<PeerId>) -> Result<(), Refusal> {
        let Some(PeerId::Instance(index)) = failed else { return Ok(()) };
        let (instance, entry) = (&self.directory.instances[index], &mut self.pending.entries[slot]);
        let servers = &mut self.router.servers[instance.pool];
        if std::mem::take(&mut entry.is_charged) {
            servers.budget.note_failed_retry(now);
        }
        // A dead instance's requests all move: the others take its place, and nothing is multiplied.
        if !servers.pool.is_up(instance.member) {
            return Ok(());
        }
        entry.is_charged = servers.budget.spend(now);
        self.figures.counters.retries_denied.add(u64::from(!entry.is_charged));
        if entry.is_charged { Ok(()) } else { Err(Refusal::Congested) }
    }

    pub(super) fn give_up(&mut self, slot: u32, refusal: Refusal, out: &mut Output) {
        let mut scratch = std::mem::take(&mut self.scratch);
        let link = self.pending.entries[slot].sender.link;
        self.refuse(link, self.pending.read(slot, &mut scratch), refusal, out);
        self.scratch = scratch;
        self.finish(slot);
    }

    #[cold]
    fn refuse(&self, link: LinkId, request: Message<'_>, refusal: Refusal, out: &mut Output) {
        let Some(buffer) = out.links.buffer(link) else {
            return self.figures.counters.requester_gone.bump();
        };
        refusal.counter(&self.figures.counters).bump();
        self.figures.results.count_diameter(refusal.code());
        let (local, answer) = (&self.directory.local, Builder::answer(buffer, request));
        let answer = match refusal {
            Refusal::UnknownUser => {
                refusal.of_application(local, answer, request.header().application)
            }
            Refusal::Redirect { route, target } => {
                self.redirect(refusal.generic(local, answer), route.into(), target)
            }
            _ => refusal.details(refusal.generic(local, answer), Some(request)),
        };
        answer.finish();
    }

    /// RFC 6733 6.1.8.
    fn redirect<'a>(&self, answer: Builder<'a>, route: usize, target: Option<u16>) -> Builder<'a> {
        let (config, rule) = (&self.directory.config.routes[route], &self.directory.rules[route]);
        let host = match (&config.pool, target, &self.router.subscribers) {
            (Some(pool), ..) => &*pool.0,
            (None, Some(target), Some(reader)) => reader.target(target.into()),
            _ => unreachable!("a redirect has a pool, or a target in the table"),
        };
        let answer = answer.group(avp::REDIRECT_HOST, |it| it.raw(b"aaa://").raw(host.as_bytes()));
        let Some(cache) = &config.cache else { return answer };
        let usage = if rule.is_by_user() { usage::ALL_USER } else { usage::REALM_AND_APPLICATION };
        let answer = answer.u32(avp::REDIRECT_HOST_USAGE, usage);
        answer.u32(avp::REDIRECT_MAX_CACHE_TIME, cache.0.as_secs() as u32)
    }
}
