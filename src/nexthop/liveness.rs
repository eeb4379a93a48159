//! What all workers know about a pool: one atomic word an instance.

use std::sync::Arc;

use super::{Detection, Member, PoolSpec, Tally};
use crate::sync::AtomicU64;
use crate::sync::Ordering::{AcqRel, Acquire, Release};

/// An instance's share of its normal traffic rises to this in equal steps after it returns.
pub const FULL_SHARE: u8 = 16;

#[derive(Debug)]
pub struct Liveness {
    pub spec: PoolSpec,
    /// By instance.
    pub tallies: Vec<Arc<Tally>>,
    words: Box<[AtomicU64]>,
    /// Lets a worker learn from one load a turn that nothing has changed.
    changes: AtomicU64,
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
}

impl Health {
    pub fn is_up(self) -> bool {
        self.share > 0
    }

    pub fn is_alive(self) -> bool {
        self.is_up() || self.is_leaving
    }

    fn pack(self) -> u64 {
        let state = [self.share, self.penalised.into(), self.is_leaving.into(), 0];
        u64::from(self.failures) << 32 | u64::from(u32::from_le_bytes(state))
    }

    fn unpack(word: u64) -> Health {
        let [share, penalised, leaving, ..] = word.to_le_bytes();
        Health {
            share,
            failures: (word >> 32) as u32,
            penalised: penalised == 1,
            is_leaving: leaving == 1,
        }
    }
}

impl Liveness {
    pub fn new(spec: PoolSpec) -> Liveness {
        let share = if spec.detection == Detection::Silence { FULL_SHARE } else { 0 };
        let word = Health { share, failures: 0, penalised: false, is_leaving: false }.pack();
        let words = spec.members.iter().map(|_| AtomicU64::new(word)).collect();
        let tallies = spec.members.iter().map(|_| Arc::default()).collect();
        Liveness { spec, tallies, words, changes: AtomicU64::new(0) }
    }

    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        (0..self.words.len()).map(Member::new)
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
