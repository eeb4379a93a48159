//! Choosing an instance. All state here belongs to one worker.

use std::time::Duration;

use super::liveness::FULL_SHARE;
use super::{Member, Members, PoolSpec, Standing};

/// These low bits of a key are its bucket, and it is buckets that are assigned to instances.
pub const KEY_BITS: u32 = 14;
const BUCKETS: usize = 1 << KEY_BITS;
/// The load value of RFC 8583 for a server with nothing to do.
const IDLE: u32 = 65_535;
/// However slow or loaded, an instance keeps this fraction of the best one's share, so that its
/// recovery is seen.
const LEAST_SHARE: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    RoundRobin,
    LeastOutstanding,
    /// In turn, with each weight divided by the instance's mean time to answer.
    ResponseTime,
    /// In turn, with each weight multiplied by the spare capacity that the instance reports.
    ReportedLoad,
    /// By a key, such that only the keys of an instance that comes or goes move.
    Hash,
}

/// The same in every process and every release, so that two nodes send a user to one instance.
#[inline]
pub fn stable_hash(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}

/// A part of a pool, such as a site.
#[derive(Clone, Copy, Debug)]
pub struct Group(usize);

impl Group {
    const ALL: Group = Group(0);
}

#[derive(Debug)]
pub struct Selector {
    policy: Policy,
    candidates: Vec<Candidate>,
    /// The instances of each priority, the preferred first.
    tiers: Vec<Members>,
    /// Those that the configuration has, and whether that is just one.
    all: Members,
    is_alone: bool,
    pub up: Members,
    ramping: Members,
    /// All instances, and then each part of the pool that a choice may be confined to.
    groups: Vec<Members>,
    /// Each bucket's instance as things stand, in each group, and with every instance up. Filled on
    /// demand.
    owners: Vec<Option<Member>>,
    homes: Vec<Option<Member>>,
    turn: u64,
}

#[derive(Debug)]
struct Candidate {
    seed: u64,
    weight: u32,
    share: u8,
    outstanding: u32,
    /// A moving average, in nanoseconds. Zero until it has answered.
    response_time: u64,
    spare: u32,
    credit: i64,
    last_turn: u64,
}

impl Selector {
    pub fn new(spec: &PoolSpec) -> Selector {
        let serves = |&at: &usize| spec.members[at].standing == Standing::Serving;
        let all: Members = (0..spec.members.len()).filter(serves).map(Member::new).collect();
        let tier =
            |priority| all.filter(|at| spec.members[at.index()].priority == priority).collect();
        let candidates = spec.members.iter().map(|member| Candidate {
            seed: stable_hash(member.name.as_bytes()),
            weight: member.weight,
            share: 0,
            outstanding: 0,
            response_time: 0,
            spare: IDLE,
            credit: 0,
            last_turn: 0,
        });
        let buckets = if spec.policy == Policy::Hash { BUCKETS } else { 0 };
        Selector {
            policy: spec.policy,
            candidates: candidates.collect(),
            tiers: (0..=u8::MAX).map(tier).filter(|tier: &Members| !tier.is_empty()).collect(),
            all,
            is_alone: all.count() == 1,
            groups: vec![all],
            up: Members::NONE,
            ramping: Members::NONE,
            owners: vec![None; buckets],
            homes: vec![None; buckets],
            turn: 0,
        }
    }

    /// Takes over what `old` has counted and measured. Shares and groups must be given again.
    pub fn inherit(&mut self, old: &Selector) {
        for (new, old) in self.candidates.iter_mut().zip(&old.candidates) {
            *new = Candidate { seed: new.seed, weight: new.weight, ..*old };
        }
        self.turn = old.turn;
    }

    pub fn add_group(&mut self, members: Members) -> Group {
        self.groups.push(members);
        self.owners.extend(self.homes.iter().map(|_| None));
        Group(self.groups.len() - 1)
    }

    #[inline]
    pub fn note_response_time(&mut self, member: Member, time: Duration) {
        let mean = &mut self.candidates[member.index()].response_time;
        let sample = time.as_nanos().clamp(1000, 1 << 42) as u64;
        *mean = if *mean == 0 { sample } else { *mean - *mean / 8 + sample / 8 };
    }

    pub fn note_spare_capacity(&mut self, member: Member, value: u64) {
        self.candidates[member.index()].spare = value.min(IDLE.into()) as u32;
    }

    pub fn set_share(&mut self, member: Member, share: u8) {
        let candidate = &mut self.candidates[member.index()];
        candidate.share = share;
        if share == 0 {
            (candidate.response_time, candidate.spare) = (0, IDLE);
        }
        self.up.set(member, share > 0);
        self.ramping.set(member, (1..FULL_SHARE).contains(&share));
        self.owners.fill(None);
    }

    #[inline]
    pub fn outstanding(&self, member: Member) -> u32 {
        self.candidates[member.index()].outstanding
    }

    #[inline]
    pub fn outstanding_mut(&mut self, member: Member) -> &mut u32 {
        &mut self.candidates[member.index()].outstanding
    }

    #[inline]
    pub fn select(&mut self, key: u64, excluded: Members) -> Option<Member> {
        self.select_in(Group::ALL, key, excluded)
    }

    #[inline]
    pub fn select_in(&mut self, group: Group, key: u64, excluded: Members) -> Option<Member> {
        let usable = self.up & self.groups[group.0];
        if self.is_alone {
            return (usable - excluded).next();
        }
        if self.policy == Policy::Hash {
            return self.select_by_key(group, key as usize % BUCKETS, usable, excluded);
        }
        self.turn += 1;
        let eligible = self.eligible(self.turn, usable - excluded);
        match self.policy {
            Policy::RoundRobin => self.rotate(eligible, |_| 1),
            Policy::ResponseTime => self.rotate_by_speed(eligible),
            Policy::ReportedLoad => self.rotate_by_spare_capacity(eligible),
            _ => self.least_loaded(eligible),
        }
    }

    /// Whether `member` is where this key goes whenever it is fully up, whatever the others do.
    #[inline]
    pub fn is_home(&mut self, key: u64, member: Member) -> bool {
        if self.is_alone || self.policy != Policy::Hash {
            return self.is_alone;
        }
        let bucket = key as usize % BUCKETS;
        if self.up == self.all && self.ramping.is_empty() && self.owners[bucket].is_some() {
            return self.owners[bucket] == Some(member);
        }
        if self.homes[bucket].is_none() {
            self.homes[bucket] = self.rendezvous(bucket, self.best_tier(self.all));
        }
        self.homes[bucket] == Some(member)
    }

    #[inline]
    fn select_by_key(
        &mut self,
        group: Group,
        bucket: usize,
        usable: Members,
        excluded: Members,
    ) -> Option<Member> {
        let at = group.0 * BUCKETS + bucket;
        if self.owners[at].is_none() {
            self.owners[at] = self.rendezvous(bucket, self.eligible(bucket as u64, usable));
        }
        match self.owners[at]? {
            owner if !excluded.contains(owner) => Some(owner),
            _ => self.rendezvous(bucket, self.eligible(bucket as u64, usable - excluded)),
        }
    }

    /// A ramping instance takes the draws below its share, and all of them if no other can.
    #[inline]
    fn eligible(&self, draw: u64, usable: Members) -> Members {
        let declines = |member: &Member| {
            let candidate = &self.candidates[member.index()];
            (mix(draw, !candidate.seed) % u64::from(FULL_SHARE)) as u8 >= candidate.share
        };
        let willing = usable - self.ramping.filter(declines).collect();
        self.best_tier(if willing.is_empty() { usable } else { willing })
    }

    #[inline]
    fn best_tier(&self, among: Members) -> Members {
        self.tiers
            .iter()
            .map(|&tier| tier & among)
            .find(|tier| !tier.is_empty())
            .unwrap_or_default()
    }

    /// Weighted rendezvous hashing: each instance draws a waiting time that is exponential with
    /// its weight as the rate, and the shortest wins.
    fn rendezvous(&self, bucket: usize, among: Members) -> Option<Member> {
        let wait = |member: Member| {
            let candidate = &self.candidates[member.index()];
            let uniform =
                ((mix(bucket as u64, candidate.seed) >> 11) + 1) as f64 / (1_u64 << 53) as f64;
            (-uniform.ln() / f64::from(candidate.weight), member)
        };
        among.map(wait).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, member)| member)
    }

    /// Smooth weighted rotation: weights 2 and 1 give a b a, not a a b.
    fn rotate(&mut self, among: Members, factor: impl Fn(&Candidate) -> u32) -> Option<Member> {
        let (mut richest, mut most, mut total) = (None, i64::MIN, 0);
        for member in among {
            let candidate = &mut self.candidates[member.index()];
            let weight = i64::from(candidate.weight) * i64::from(factor(candidate));
            candidate.credit += weight;
            total += weight;
            if candidate.credit > most {
                (richest, most) = (Some(member), candidate.credit);
            }
        }
        self.candidates[richest?.index()].credit -= total;
        richest
    }

    /// One that has not answered yet counts as the quickest.
    fn rotate_by_speed(&mut self, among: Members) -> Option<Member> {
        let times = among.map(|member| self.candidates[member.index()].response_time);
        let best = times.filter(|&time| time > 0).min().unwrap_or(1);
        self.rotate(among, |it| relative(best, it.response_time.max(best)))
    }

    fn rotate_by_spare_capacity(&mut self, among: Members) -> Option<Member> {
        let best = among.map(|member| self.candidates[member.index()].spare).max()?;
        self.rotate(among, |it| relative(it.spare.into(), best.max(1).into()))
    }

    /// Fewest requests for its weight; of equals, the one that has waited longest.
    fn least_loaded(&mut self, among: Members) -> Option<Member> {
        let least = among.min_by(|a, b| {
            let (a, b) = (&self.candidates[a.index()], &self.candidates[b.index()]);
            let load = |of: &Candidate, other: &Candidate| {
                u64::from(of.outstanding) * u64::from(other.weight)
            };
            (load(a, b), a.last_turn).cmp(&(load(b, a), b.last_turn))
        })?;
        self.candidates[least.index()].last_turn = self.turn;
        Some(least)
    }
}

/// `part` of `whole`, on a scale that does not change, so that credits keep their worth.
fn relative(part: u64, whole: u64) -> u32 {
    ((part * u64::from(IDLE) / whole) as u32).max(IDLE / LEAST_SHARE)
}

#[inline]
fn mix(value: u64, seed: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(&value.to_le_bytes(), seed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nexthop::pool::tests::spec;

    const KEYS: u64 = 40_000;

    /// All instances up, from `(weight, priority)`.
    fn selector(policy: Policy, members: &[(u32, u8)]) -> Selector {
        let mut selector = Selector::new(&PoolSpec { policy, ..spec(members) });
        selector.all.for_each(|member| selector.set_share(member, FULL_SHARE));
        selector
    }

    fn choices(selector: &mut Selector) -> Vec<usize> {
        let keys = (0..KEYS).map(|user| stable_hash(&user.to_le_bytes()));
        keys.map(|key| selector.select(key, Members::NONE).unwrap().index()).collect()
    }

    fn assert_shares(choices: &[usize], expected: &[f64]) {
        for (member, expected) in expected.iter().enumerate() {
            let share =
                choices.iter().filter(|&&chosen| chosen == member).count() as f64 / KEYS as f64;
            assert!(
                (share - expected).abs() < 0.015,
                "instance {member} got {share}, not {expected}"
            );
        }
    }

    #[test]
    fn rotation_interleaves_by_weight() {
        let choices = choices(&mut selector(Policy::RoundRobin, &[(2, 0), (1, 0)]));
        assert_eq!(choices[..6], [0, 1, 0, 0, 1, 0]);
    }

    #[test]
    fn least_outstanding_avoids_the_loaded_and_rotates_among_equals() {
        let mut selector = selector(Policy::LeastOutstanding, &[(1, 0), (1, 0), (1, 0)]);
        *selector.outstanding_mut(Member::new(1)) = 1;
        assert_eq!(choices(&mut selector)[..4], [0, 2, 0, 2]);
    }

    #[test]
    fn hashing_follows_weights_and_moves_only_a_dead_instances_keys() {
        let mut selector = selector(Policy::Hash, &[(1, 0), (1, 0), (2, 0)]);
        let before = choices(&mut selector);
        assert_shares(&before, &[0.25, 0.25, 0.5]);

        selector.set_share(Member::new(1), 0);
        let during = choices(&mut selector);
        assert_shares(&during, &[1.0 / 3.0, 0.0, 2.0 / 3.0]);
        assert!(
            before.iter().zip(&during).all(|(before, during)| *before == 1 || before == during)
        );

        selector.set_share(Member::new(1), FULL_SHARE / 2);
        let ramping = choices(&mut selector);
        assert!(
            ramping.iter().zip(&during).all(|(ramping, during)| *ramping == 1 || ramping == during)
        );
        assert_shares(&ramping, &[0.25 + 0.125 / 3.0, 0.125]);

        selector.set_share(Member::new(1), FULL_SHARE);
        assert_eq!(choices(&mut selector), before);
    }

    #[test]
    fn a_retry_goes_where_the_key_would_go_if_the_first_choice_were_down() {
        let mut selector = selector(Policy::Hash, &[(1, 0); 5]);
        for key in 0..200 {
            let first = selector.select(key, Members::NONE).unwrap();
            let retry = selector.select(key, Members::NONE.with(first)).unwrap();
            assert!(selector.is_home(key, first) && !selector.is_home(key, retry));
            selector.set_share(first, 0);
            assert_eq!(selector.select(key, Members::NONE), Some(retry));
            selector.set_share(first, FULL_SHARE);
        }
    }

    #[test]
    fn a_standby_serves_only_while_the_preferred_cannot() {
        for policy in [Policy::RoundRobin, Policy::LeastOutstanding, Policy::Hash] {
            let mut selector = selector(policy, &[(1, 5), (1, 1)]);
            assert_shares(&choices(&mut selector), &[0.0, 1.0]);
            selector.set_share(Member::new(1), FULL_SHARE / 4);
            assert_shares(&choices(&mut selector), &[0.75, 0.25]);
            selector.set_share(Member::new(0), 0);
            assert_shares(&choices(&mut selector), &[0.0, 1.0]);
            selector.set_share(Member::new(1), 0);
            assert_eq!(selector.select(7, Members::NONE), None);
        }
    }

    #[test]
    fn the_hash_is_fixed_for_good() {
        assert_eq!(stable_hash(b""), 0x2D06_8005_38D3_94C2);
        let choices = choices(&mut selector(Policy::Hash, &[(1, 0); 4]));
        assert_eq!(choices[..12], [0, 3, 0, 3, 1, 3, 0, 3, 1, 1, 2, 0]);
    }
}
