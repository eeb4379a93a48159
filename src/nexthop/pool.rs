//! A worker's view of one pool.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::liveness::FULL_SHARE;
use super::select::Selector;
use super::watch::{Step, Watch};
use super::{Detection, Group, Liveness, Member, Members, PoolSpec, Row, Standing};
use crate::control::log::Log;
use crate::worker::Pulse;

/// This many requests in a row without an answer take an instance out.
const TIMEOUTS_TO_FAIL: u8 = 3;

/// The protocol tells the pool what it sees of each instance, and does what [`Pool::poll`] asks.
#[derive(Debug)]
pub struct Pool {
    liveness: Arc<Liveness>,
    seen_changes: u64,
    selector: Selector,
    watches: Vec<Watch>,
    /// This worker's, by instance.
    rows: Vec<Arc<Row>>,
    lost: Members,
    /// Up, but drained or leaving.
    reserve: Members,
    /// No watch has anything to do before this.
    due: Time,
    log: Log,
    pulse: Option<Pulse>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send it a DWR or an OPTIONS.
    Probe(Member),
    /// It went down, as found by any worker: move the requests that wait on it.
    Lost(Member),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    ConnectionLost,
    Unreachable,
    Silent,
    NotAnswering,
    /// It said so itself, by DPR.
    OutOfService,
}

impl Reason {
    /// For the log's `reason` and the API.
    pub fn name(self) -> &'static str {
        match self {
            Reason::ConnectionLost => "connection-lost",
            Reason::Unreachable => "unreachable",
            Reason::Silent => "silent",
            Reason::NotAnswering => "not-answering",
            Reason::OutOfService => "out-of-service",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Reason::ConnectionLost => "its connection was closed or refused",
            Reason::Unreachable => "it is unreachable",
            Reason::Silent => "it did not answer a probe",
            Reason::NotAnswering => "several requests in a row got no answer",
            Reason::OutOfService => "it says that it is out of service",
        })
    }
}

impl Pool {
    /// Exactly one worker must `keep` each instance.
    pub fn new(liveness: Arc<Liveness>, keeps: impl Fn(Member) -> bool, log: Log) -> Pool {
        let mut pool = Pool {
            seen_changes: liveness.changes(),
            selector: Selector::new(&liveness.spec),
            watches: Vec::new(),
            rows: Vec::new(),
            lost: Members::NONE,
            reserve: Members::NONE,
            due: Time::ZERO,
            liveness,
            log,
            pulse: None,
        };
        pool.seat_members(keeps, |_| false);
        pool
    }

    /// Follows the pool into another edition. Groups must be added again.
    pub fn reload(&mut self, liveness: Arc<Liveness>, keeps: impl Fn(Member) -> bool, now: Time) {
        let selector = std::mem::replace(&mut self.selector, Selector::new(&liveness.spec));
        self.selector.inherit(&selector);
        let old = std::mem::replace(&mut self.liveness, liveness.clone());
        self.seat_members(keeps, |member| liveness.shares(&old, member));
        self.catch_up(now);
    }

    fn seat_members(&mut self, keeps: impl Fn(Member) -> bool, stays: impl Fn(Member) -> bool) {
        let mut old =
            std::mem::take(&mut self.watches).into_iter().zip(std::mem::take(&mut self.rows));
        for member in self.liveness.positions() {
            let (mut watch, row) = old.next().filter(|_| stays(member)).unwrap_or_else(|| {
                let row = self.liveness.tallies[member.index()].claim_row();
                (Watch::new(self.liveness.health(member), false), row)
            });
            watch.is_keeper = keeps(member) && !self.liveness.standing(member).is_gone();
            self.watches.push(watch);
            self.rows.push(row);
            self.offer(member);
        }
    }

    /// Lets the selector choose it as far as its health and its standing allow.
    fn offer(&mut self, member: Member) {
        let (health, standing) =
            (self.watches[member.index()].health, self.liveness.standing(member));
        let is_serving = standing == Standing::Serving;
        let is_offered = is_serving && !health.is_drained;
        self.selector.set_share(member, if is_offered { health.share } else { 0 });
        self.reserve
            .set(member, health.is_up() && !is_offered && (is_serving || standing.is_leaving()));
    }

    /// Blames no instance for a wait that another worker's stall may have caused.
    pub fn minding(self, pulse: &Pulse) -> Pool {
        Pool { pulse: Some(pulse.clone()), ..self }
    }

    #[inline]
    pub fn spec(&self) -> &PoolSpec {
        &self.liveness.spec
    }

    #[inline]
    pub fn is_up(&self, member: Member) -> bool {
        self.watches[member.index()].health.is_up()
    }

    #[inline]
    pub fn is_drained(&self, member: Member) -> bool {
        self.watches[member.index()].health.is_drained
    }

    /// Those that are up and get no new work, but may have what a request is about.
    #[inline]
    pub fn reserve(&self) -> Members {
        self.reserve
    }

    /// Those that can be chosen.
    pub fn members_up(&self) -> Members {
        self.selector.up
    }

    /// Whether it can still serve the requests and dialogs that it has.
    #[inline]
    pub fn is_alive(&self, member: Member) -> bool {
        self.watches[member.index()].health.is_alive()
    }

    /// A live instance outside `excluded`. Only the hash policy reads `key`.
    #[inline]
    pub fn select(&mut self, key: u64, excluded: Members) -> Option<Member> {
        self.selector.select(key, excluded)
    }

    /// The same, within a group.
    #[inline]
    pub fn select_in(&mut self, group: Group, key: u64, excluded: Members) -> Option<Member> {
        self.selector.select_in(group, key, excluded)
    }

    pub fn add_group(&mut self, members: Members) -> Group {
        self.selector.add_group(members)
    }

    #[inline]
    pub fn note_response_time(&mut self, member: Member, time: Duration) {
        self.selector.note_response_time(member, time);
    }

    /// From 0 to 65535, as in RFC 8583.
    pub fn note_spare_capacity(&mut self, member: Member, value: u64) {
        self.selector.note_spare_capacity(member, value);
    }

    /// How many of this worker's requests wait on it.
    #[inline]
    pub fn outstanding(&self, member: Member) -> u32 {
        self.selector.outstanding(member)
    }

    /// Whether choosing again for `key` gives `member` for as long as that stays up.
    #[inline]
    pub fn is_home(&mut self, key: u64, member: Member) -> bool {
        self.selector.is_home(key, member)
    }

    /// A request went to it. Each is followed by one [`Pool::finished`].
    #[inline]
    pub fn sent(&mut self, member: Member, now: Time) {
        self.rows[member.index()].requests.bump();
        let outstanding = self.selector.outstanding_mut(member);
        *outstanding += 1;
        if *outstanding == 1 && self.liveness.spec.detection == Detection::Silence {
            self.watches[member.index()].waiting_since = now;
            self.due = self.due.min(now + self.liveness.spec.answer_timeout / 2);
        }
    }

    #[inline]
    pub fn finished(&mut self, member: Member) {
        *self.selector.outstanding_mut(member) -= 1;
    }

    /// Something came from it, which spares a probe.
    #[inline]
    pub fn heard(&mut self, member: Member, now: Time) {
        let watch = &mut self.watches[member.index()];
        if watch.heard(now) {
            self.due = now;
        }
    }

    /// For the metrics alone.
    #[inline]
    pub fn tally(&self, member: Member) -> &Row {
        &self.rows[member.index()]
    }

    /// It gave its final answer, in time, to a request that was `sent`.
    #[inline]
    pub fn answered(&mut self, member: Member, sent: Time, now: Time) {
        let row = &self.rows[member.index()];
        row.answers.bump();
        row.answer_nanos.add(now.as_nanos().saturating_sub(sent.as_nanos()));
        self.watches[member.index()].timeouts_in_a_row = 0;
    }

    /// It let a request time out.
    pub fn timed_out(&mut self, member: Member, now: Time) {
        let is_excused = self.is_excused(self.spec().answer_timeout);
        let watch = &mut self.watches[member.index()];
        if watch.health.is_up() && !is_excused {
            watch.timeouts_in_a_row += 1;
            if watch.timeouts_in_a_row >= TIMEOUTS_TO_FAIL {
                self.fail(member, now, Reason::NotAnswering);
            }
        }
    }

    pub fn probe_answered(&mut self, member: Member, now: Time) {
        self.refresh(now);
        self.heard(member, now);
        let spec = &self.liveness.spec;
        let watch = &mut self.watches[member.index()];
        if !watch.health.is_up() && watch.is_keeper && watch.passed(now, spec) {
            self.raise(member, now, if spec.ramp.is_zero() { FULL_SHARE } else { 1 });
        }
        self.due = now;
    }

    /// Its link is back: start the probes that let it return.
    pub fn probe_now(&mut self, member: Member, now: Time) {
        self.watches[member.index()].restart(now);
        self.due = now;
    }

    /// Puts it in service with no probes and no ramp, as on its first connection.
    pub fn admit(&mut self, member: Member, now: Time) {
        self.refresh(now);
        self.raise(member, now, FULL_SHARE);
    }

    /// Takes it out of service on every worker. If it was out already, its good probes are void.
    pub fn fail(&mut self, member: Member, now: Time, reason: Reason) {
        if self.liveness.take_down(member, reason == Reason::NotAnswering)
            && !self.liveness.standing(member).is_gone()
        {
            let (pool, name) = self.names(member);
            self.liveness.tallies[member.index()].note_outage(reason);
            let line = self.log.event("instance-down").instance(&pool, &name).reason(reason.name());
            line.warn(move |f| write!(f, "{name} of pool {pool} is down: {reason}"));
        }
        self.probe_later(member, now);
    }

    /// It answered a probe by asking for no new work. What waits on it stays there.
    pub fn probe_refused(&mut self, member: Member, now: Time) {
        if self.liveness.retire(member) {
            let (pool, name) = self.names(member);
            let line = self.log.event("instance-leaving").instance(&pool, &name);
            line.warn(move |f| write!(f, "{name} of pool {pool} asks for no new requests"));
        }
        self.probe_later(member, now);
    }

    fn probe_later(&mut self, member: Member, now: Time) {
        self.refresh(now);
        self.watches[member.index()].restart(now + self.liveness.spec.probe_interval);
        self.due = now;
    }

    /// Call it every turn, until it has nothing more.
    #[inline]
    pub fn poll(&mut self, now: Time) -> Option<Action> {
        self.refresh(now);
        if let Some(member) = self.lost.next() {
            return Some(Action::Lost(member));
        }
        if now < self.due { None } else { self.poll_watches(now) }
    }

    pub fn poll_deadline(&self) -> Time {
        if self.seen_changes == self.liveness.changes() { self.due } else { Time::ZERO }
    }

    fn poll_watches(&mut self, now: Time) -> Option<Action> {
        let mut due = Time::NEVER;
        for member in self.liveness.positions() {
            let watch = &mut self.watches[member.index()];
            let (when, step) =
                watch.next(&self.liveness.spec, self.selector.outstanding(member) > 0);
            if when > now {
                due = due.min(when);
                continue;
            }
            match step {
                Step::Probe => {
                    watch.probed(now);
                    return Some(Action::Probe(member));
                }
                Step::GiveUp => self.give_up(member, now),
                Step::Ramp => {
                    let share = watch.health.share + 1;
                    self.raise(member, now, share);
                }
            }
            return self.poll(now);
        }
        self.due = due;
        None
    }

    fn give_up(&mut self, member: Member, now: Time) {
        let spec = self.spec();
        // Only a probe that needs no link of ours can have its answer come to another worker.
        let is_excused = spec.detection == Detection::Silence
            && self.is_excused(spec.answer_timeout.min(spec.probe_timeout));
        if self.is_alive(member) && !is_excused {
            self.fail(member, now, Reason::Silent);
        } else {
            self.watches[member.index()].restart(now);
        }
    }

    fn is_excused(&self, timeout: Duration) -> bool {
        self.pulse.as_ref().is_some_and(|pulse| pulse.excuses(timeout))
    }

    fn raise(&mut self, member: Member, now: Time, share: u8) {
        let saw = self.watches[member.index()].health;
        if self.liveness.raise(member, saw, share) && !saw.is_up() {
            let (pool, name) = self.names(member);
            let line = self.log.event("instance-up").instance(&pool, &name);
            line.info(move |f| write!(f, "{name} of pool {pool} is up"));
        }
        self.refresh(now);
    }

    /// Takes in what other workers have found, which a worker that has just woken does not know.
    #[inline]
    pub fn refresh(&mut self, now: Time) {
        if self.liveness.changes() != self.seen_changes {
            self.catch_up(now);
        }
    }

    fn catch_up(&mut self, now: Time) {
        (self.seen_changes, self.due) = (self.liveness.changes(), now);
        self.liveness.positions().for_each(|member| self.follow(member, now));
    }

    fn follow(&mut self, member: Member, now: Time) {
        let (spec, watch) = (&self.liveness.spec, &mut self.watches[member.index()]);
        let new = self.liveness.health(member);
        let old = std::mem::replace(&mut watch.health, new);
        if new.failures != old.failures {
            self.lost.set(member, true);
            watch.restart(now);
            if new.penalised {
                watch.penalise(now);
            }
        }
        if new.is_leaving && !old.is_leaving {
            watch.restart(now + spec.probe_interval);
        }
        if new.share > old.share {
            watch.share_rose(now, spec);
        }
        if !old.is_up() {
            watch.heard(now);
        }
        if (new.share, new.is_drained) != (old.share, old.is_drained) {
            self.offer(member);
        }
    }

    fn names(&self, member: Member) -> (Arc<str>, Arc<str>) {
        (self.spec().name.clone(), self.spec().members[member.index()].name.clone())
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::nexthop::{MemberSpec, Policy};

    const HOP: Member = Member::new(0);

    /// From `(weight, priority)`.
    pub fn spec(members: &[(u32, u8)]) -> PoolSpec {
        let member = |(index, &(weight, priority))| MemberSpec {
            name: format!("hop{index}").into(),
            weight,
            priority,
            standing: Standing::Serving,
        };
        PoolSpec {
            name: "pool".into(),
            policy: Policy::RoundRobin,
            detection: Detection::Silence,
            answer_timeout: Duration::from_millis(400),
            probe_interval: Duration::from_secs(1),
            probe_timeout: Duration::from_millis(800),
            good_probes: 3,
            ramp: Duration::from_millis(1500),
            max_attempts: 3,
            members: members.iter().enumerate().map(member).collect(),
        }
    }

    /// The keeper's view and another worker's.
    fn views(detection: Detection) -> (Pool, Pool) {
        let liveness = Arc::new(Liveness::new(PoolSpec { detection, ..spec(&[(1, 0)]) }));
        let view = |keeps: bool| Pool::new(liveness.clone(), |_| keeps, Log::new().0);
        (view(true), view(false))
    }

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    /// What the pool asks for in each millisecond of a span, with its probes answered or not.
    fn run(pool: &mut Pool, span: std::ops::Range<u64>, answer: bool) -> Vec<(u64, Action)> {
        let mut actions = Vec::new();
        for millis in span {
            while let Some(action) = pool.poll(at(millis)) {
                actions.push((millis, action));
                if answer && action == Action::Probe(HOP) {
                    pool.probe_answered(HOP, at(millis));
                }
            }
        }
        actions
    }

    #[test]
    fn a_silent_hop_is_probed_at_half_the_answer_timeout_and_lost_at_the_whole() {
        let (mut keeper, mut other) = views(Detection::Silence);
        other.sent(HOP, at(50));
        let expected =
            [(250, Action::Probe(HOP)), (350, Action::Probe(HOP)), (450, Action::Lost(HOP))];
        assert_eq!(run(&mut other, 50..2000, false), expected);
        assert_eq!(keeper.poll(at(450)), Some(Action::Lost(HOP)));
    }

    #[test]
    fn a_slow_hop_that_answers_probes_stays_up() {
        let (mut keeper, _) = views(Detection::Silence);
        keeper.sent(HOP, at(0));
        let expected: Vec<_> = (1..25).map(|n| (n * 200, Action::Probe(HOP))).collect();
        assert_eq!(run(&mut keeper, 0..5000, true), expected);
    }

    #[test]
    fn an_idle_hop_is_lost_within_the_probes_own_timeout() {
        let (mut keeper, mut other) = views(Detection::Answers);
        keeper.admit(HOP, at(0));
        assert_eq!(run(&mut other, 0..1800, false), []);
        let expected = [(1000, Action::Probe(HOP)), (1800, Action::Lost(HOP))];
        assert_eq!(run(&mut keeper, 0..1801, false), expected);
    }

    #[test]
    fn a_hop_returns_after_good_probes_and_ramps_up() {
        let (mut keeper, _) = views(Detection::Silence);
        keeper.fail(HOP, at(0), Reason::Unreachable);
        keeper.heard(HOP, at(1));
        run(&mut keeper, 1..1200, true);
        assert!(!keeper.is_up(HOP));
        run(&mut keeper, 1200..1201, true);
        assert_eq!(keeper.liveness.health(HOP).share, 1);
        run(&mut keeper, 1201..2701, true);
        assert_eq!(keeper.liveness.health(HOP).share, FULL_SHARE);
    }

    #[test]
    fn a_hop_that_answers_only_probes_is_kept_out_longer_each_time() {
        let (mut keeper, mut other) = views(Detection::Answers);
        keeper.admit(HOP, at(0));
        let mut now = 0;
        for penalty in [1000, 2000, 4000] {
            run(&mut other, now..now + 1, false);
            (0..TIMEOUTS_TO_FAIL).for_each(|_| other.timed_out(HOP, at(now)));
            run(&mut keeper, now..now + penalty, true);
            assert!(!keeper.is_up(HOP));
            run(&mut keeper, now + penalty..now + penalty + 200, true);
            assert!(keeper.is_up(HOP));
            now += penalty + 200;
        }
    }
}
