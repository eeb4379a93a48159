//! A trigger point: triggers in groups, in conjunctive or disjunctive normal form.

use std::collections::BTreeMap;

use super::{SessionCase, Subject, Trigger, UriReading};

pub const MAX_TRIGGERS: usize = u64::BITS as usize;

/// Those that come outside a dialog. Any other shares the place after them.
const METHODS: [&str; 8] =
    ["INVITE", "REGISTER", "MESSAGE", "SUBSCRIBE", "PUBLISH", "OPTIONS", "NOTIFY", "REFER"];

/// A set of pairs of a method and a session case.
#[derive(Clone, Copy, Debug)]
pub struct Occasions(u64);

impl Occasions {
    pub const ALL: Occasions = Occasions(u64::MAX);

    fn one(method: usize, case: SessionCase) -> Occasions {
        Occasions(1 << (method * SessionCase::ALL.len() + case as usize))
    }

    #[inline]
    pub fn of(subject: &Subject<'_>) -> Occasions {
        let method = METHODS.iter().position(|it| it.as_bytes() == subject.request.method_name);
        Occasions::one(method.unwrap_or(METHODS.len()), subject.case)
    }

    #[inline]
    pub fn includes(self, other: Occasions) -> bool {
        self.0 & other.0 != 0
    }
}

#[derive(Debug)]
pub struct TriggerPoint {
    /// Whether any trigger of every group must hold, and not every trigger of any group.
    pub is_cnf: bool,
    /// As they were written.
    pub triggers: Box<[Trigger]>,
    /// Places in `triggers`. The groups, and the triggers in each, go from cheap to dear.
    groups: Box<[Box<[u8]>]>,
    /// On any other, the method and session case alone show that it cannot match.
    pub(super) occasions: Occasions,
}

impl TriggerPoint {
    /// Of at most [`MAX_TRIGGERS`].
    pub fn new(is_cnf: bool, triggers: Vec<Trigger>) -> TriggerPoint {
        let mut groups = BTreeMap::<u32, Vec<u8>>::new();
        for (at, trigger) in (0..).zip(&triggers) {
            trigger.groups.iter().for_each(|&group| groups.entry(group).or_default().push(at));
        }
        let cost = |at: &u8| triggers[usize::from(*at)].test.cost();
        let mut groups: Box<[Box<[u8]>]> = groups.into_values().map(Into::into).collect();
        groups.iter_mut().for_each(|group| group.sort_by_key(cost));
        groups.sort_by_key(|group| group.last().map(cost));
        let mut point =
            TriggerPoint { is_cnf, triggers: triggers.into(), groups, occasions: Occasions(0) };
        for method in 0..=METHODS.len() {
            for case in SessionCase::ALL {
                // Both forms only gain from a trigger that holds, so the unknown are taken to.
                let name = METHODS.get(method).copied();
                if point.combine(|at| point.triggers[at].foresee(name, case).unwrap_or(true)) {
                    point.occasions.0 |= Occasions::one(method, case).0;
                }
            }
        }
        point
    }

    pub fn matches(&self, subject: &Subject<'_>, reading: UriReading) -> bool {
        // A trigger may stand in many groups, and is tried once.
        let (mut tried, mut held) = (0_u64, 0_u64);
        self.combine(|at| {
            if tried >> at & 1 == 0 {
                tried |= 1 << at;
                held |= u64::from(self.triggers[at].holds(subject, reading)) << at;
            }
            held >> at & 1 == 1
        })
    }

    #[inline]
    fn combine(&self, mut holds: impl FnMut(usize) -> bool) -> bool {
        // The forms are duals: one trigger settles its group by being true in CNF and false in
        // DNF, and a group that none settles decides the whole.
        let settles = self.is_cnf;
        self.groups.iter().all(|group| group.iter().any(|&at| holds(at.into()) == settles))
            == settles
    }
}
