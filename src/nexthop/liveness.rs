//! What all workers know about a pool: one atomic word an instance.

use std::sync::Arc;

use super::{Detection, Member, PoolSpec, Standing, Tally};
use crate::sync::AtomicU64;
use crate::sync::Ordering::{AcqRel, Acquire, Release};

/// An instance's share of its normal traffic rises to this in equal steps after it returns.
pub const FULL_SHARE: u8 = 16;

#[derive(Debug)]
pub struct Liveness {
    pub spec: PoolSpec,
    /// By instance.
    pub tallies: Vec<Arc<Tally>>,
    /// These and the count are shared with the same pool in other editions.
    words: Vec<Arc<AtomicU64>>,
    /// Lets a worker learn from one load a turn that nothing has changed.
    changes: Arc<AtomicU64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Health {
    /// Zero when down.
    pub share: u8,
    /// How often it has gone down, so that a worker cannot miss a short outage.
    pub failures: u32,
    /// Probes would not have shown its last failure, so they alone cannot bring it back.
    pub penalised: bool,
    /// It takes no new work, but is there to finish what it has.
    pub is_leaving: bool,
    /// An operator has said that it is to get no new work, whatever its health.
    pub is_drained: bool,
}

impl Health {
    pub fn is_up(self) -> bool {
        self.share > 0
    }

    pub fn is_alive(self) -> bool {
        self.is_up() || self.is_leaving
    }

    fn pack(self) -> u64 {
        let state =
            [self.share, self.penalised.into(), self.is_leaving.into(), self.is_drained.into()];
        u64::from(self.failures) << 32 | u64::from(u32::from_le_bytes(state))
    }

    fn unpack(word: u64) -> Health {
        let [share, penalised, leaving, drained, ..] = word.to_le_bytes();
        Health {
            share,
            failures: (word >> 32) as u32,
            penalised: penalised == 1,
            is_leaving: leaving == 1,
            is_drained: drained == 1,
        }
    }
}

impl Liveness {
    pub fn new(spec: PoolSpec) -> Liveness {
        let words = spec.members.iter().map(|_| first_word(&spec, false)).collect();
        let tallies = spec.members.iter().map(|_| Arc::default()).collect();
        Liveness { spec, tallies, words, changes: Arc::new(AtomicU64::new(0)) }
    }

    /// The same pool after a reload. An instance that stays keeps its health and its counts.
    pub fn next(&self, spec: PoolSpec) -> Liveness {
        let mut next = Liveness { changes: self.changes.clone(), ..Liveness::new(spec) };
        for (at, member) in next.spec.members.iter().enumerate() {
            let old = self.spec.members.get(at).map(|it| it.standing);
            if old.is_some_and(|old| !old.is_gone() || member.standing.is_gone()) {
                (next.words[at], next.tallies[at]) =
                    (self.words[at].clone(), self.tallies[at].clone());
            } else if self.find(&member.name).is_some_and(|it| self.health(it).is_drained) {
                // It has moved to another address.
                next.words[at] = first_word(&next.spec, true);
            }
        }
        next
    }

    /// One for each of `specs`, which has the pools of `old` at their positions.
    pub fn succeed(
        old: &[Arc<Liveness>],
        specs: impl Iterator<Item = PoolSpec>,
    ) -> Vec<Arc<Liveness>> {
        let next = |(at, spec)| match old.get::<usize>(at) {
            Some(old) => old.next(spec),
            None => Liveness::new(spec),
        };
        specs.enumerate().map(next).map(Arc::new).collect()
    }

    /// Whether both have the same instance at this position.
    pub(super) fn shares(&self, other: &Liveness, member: Member) -> bool {
        let words = self.words.get(member.index()).zip(other.words.get(member.index()));
        words.is_some_and(|(ours, theirs)| Arc::ptr_eq(ours, theirs))
    }

    /// The instances that the configuration has.
    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        self.positions()
            .filter(|&it| self.standing(it) == Standing::Serving)
            .collect::<super::Members>()
    }

    /// Those that are joining, leaving or gone too.
    pub fn positions(&self) -> impl Iterator<Item = Member> + use<> {
        (0..self.words.len()).map(Member::new)
    }

    pub fn find(&self, name: &str) -> Option<Member> {
        self.members().find(|it| self.spec.members[it.index()].name.eq_ignore_ascii_case(name))
    }

    pub fn standing(&self, member: Member) -> Standing {
        self.spec.members[member.index()].standing
    }

    /// False if it was so already.
    pub fn set_drained(&self, member: Member, is_drained: bool) -> bool {
        self.update(member, |old| {
            (old.is_drained != is_drained).then_some(Health { is_drained, ..old })
        })
    }

    pub fn health(&self, member: Member) -> Health {
        Health::unpack(self.words[member.index()].load(Acquire))
    }

    #[inline]
    pub(super) fn changes(&self) -> u64 {
        self.changes.load(Acquire)
    }

    /// True for the one worker that took it down.
    pub(super) fn take_down(&self, member: Member, penalised: bool) -> bool {
        self.update(member, |old| {
            old.is_alive().then_some(Health {
                share: 0,
                failures: old.failures.wrapping_add(1),
                penalised,
                is_leaving: false,
                ..old
            })
        })
    }

    /// True for the one worker that saw it start to leave.
    pub(super) fn retire(&self, member: Member) -> bool {
        self.update(member, |old| {
            old.is_up().then_some(Health { share: 0, is_leaving: true, ..old })
        })
    }

    /// Fails if the instance has changed since the caller `saw` it.
    pub(super) fn raise(&self, member: Member, saw: Health, share: u8) -> bool {
        self.update(member, |old| {
            (old == saw).then_some(Health { share, is_leaving: false, ..old })
        })
    }

    fn update(&self, member: Member, change: impl Fn(Health) -> Option<Health>) -> bool {
        let change = |word| change(Health::unpack(word)).map(Health::pack);
        let changed = self.words[member.index()].fetch_update(AcqRel, Acquire, change).is_ok();
        if changed {
            self.changes.fetch_add(1, Release);
        }
        changed
    }
}

fn first_word(spec: &PoolSpec, is_drained: bool) -> Arc<AtomicU64> {
    let share = if spec.detection == Detection::Silence { FULL_SHARE } else { 0 };
    let health = Health { share, failures: 0, penalised: false, is_leaving: false, is_drained };
    Arc::new(AtomicU64::new(health.pack()))
}
