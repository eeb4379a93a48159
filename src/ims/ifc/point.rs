//! A trigger point: triggers in groups, in conjunctive or disjunctive normal form.
//!
//! What the method and the session case alone decide is worked out when it is compiled.

use std::collections::BTreeMap;

use super::{SessionCase, Subject, Trigger, UriReading};

/// A bit for each trigger.
type Set = u64;
pub const MAX_TRIGGERS: usize = Set::BITS as usize;

/// Those that come outside a dialog. Any other shares the place after them.
const METHODS: [&str; 8] =
    ["INVITE", "REGISTER", "MESSAGE", "SUBSCRIBE", "PUBLISH", "OPTIONS", "NOTIFY", "REFER"];

#[derive(Clone, Copy, Debug)]
pub struct Occasion {
    /// A place in [`METHODS`].
    method: usize,
    case: SessionCase,
}

#[derive(Clone, Copy, Debug)]
pub struct Occasions(u64);

impl Occasion {
    #[inline]
    pub fn of(subject: &Subject<'_>) -> Occasion {
        let method = METHODS.iter().position(|it| it.as_bytes() == subject.request.method_name);
        Occasion { method: method.unwrap_or(METHODS.len()), case: subject.case }
    }

    #[inline]
    fn bit(self) -> u64 {
        1 << (self.method * SessionCase::ALL.len() + self.case as usize)
    }
}

impl Occasions {
    pub const ALL: Occasions = Occasions(u64::MAX);

    #[inline]
    pub fn includes(self, occasion: Occasion) -> bool {
        self.0 & occasion.bit() != 0
    }
}

#[derive(Debug)]
pub struct TriggerPoint {
    /// Whether any trigger of every group must hold, and not every trigger of any group.
    pub is_cnf: bool,
    /// From cheap to dear, and so are the groups.
    pub triggers: Box<[Trigger]>,
    groups: Box<[Set]>,
    by_method: [Verdicts; METHODS.len() + 1],
    by_case: [Verdicts; SessionCase::ALL.len()],
}

#[derive(Clone, Copy, Debug, Default)]
struct Verdicts {
    known: Set,
    held: Set,
}

impl Verdicts {
    #[inline]
    fn with(self, at: usize, holds: bool) -> Verdicts {
        Verdicts { known: self.known | 1 << at, held: self.held | Set::from(holds) << at }
    }
}

impl TriggerPoint {
    /// Of at most [`MAX_TRIGGERS`].
    pub fn new(is_cnf: bool, mut triggers: Vec<Trigger>) -> TriggerPoint {
        triggers.sort_by_key(|trigger| trigger.test.cost());
        let mut groups = BTreeMap::<u32, Set>::new();
        for (at, trigger) in triggers.iter().enumerate() {
            trigger.groups.iter().for_each(|&group| *groups.entry(group).or_default() |= 1 << at);
        }
        let mut groups: Box<[Set]> = groups.into_values().collect();
        groups.sort_unstable();
        let foresee = |method, case| {
            let known = triggers
                .iter()
                .enumerate()
                .filter_map(|(at, it)| Some((at, it.foresee(method, case)?)));
            known.fold(Verdicts::default(), |all, (at, holds)| all.with(at, holds))
        };
        let by_method = std::array::from_fn(|at| foresee(METHODS.get(at).copied(), None));
        let by_case = SessionCase::ALL.map(|case| foresee(None, Some(case)));
        TriggerPoint { is_cnf, triggers: triggers.into(), groups, by_method, by_case }
    }

    /// Those on which it may match.
    pub(super) fn occasions(&self) -> Occasions {
        let all = (0..=METHODS.len())
            .flat_map(|method| SessionCase::ALL.map(|case| Occasion { method, case }));
        // Both forms only gain from a trigger that holds, so the unknown are taken to.
        Occasions(all.filter(|&occasion| self.decide(occasion, |_| true)).map(Occasion::bit).sum())
    }

    #[inline]
    pub(super) fn matches(
        &self,
        occasion: Occasion,
        subject: &Subject<'_>,
        reading: UriReading,
    ) -> bool {
        self.decide(occasion, |trigger| trigger.holds(subject, reading))
    }

    /// Asks about a trigger only if it may matter, and at most once.
    #[inline]
    fn decide(&self, occasion: Occasion, holds: impl Fn(&Trigger) -> bool) -> bool {
        let (method, case) =
            (self.by_method[occasion.method], self.by_case[occasion.case as usize]);
        let mut verdicts =
            Verdicts { known: method.known | case.known, held: method.held | case.held };
        // The forms are duals: one trigger settles its group by being true in CNF and false in
        // DNF, and a group that none settles decides the whole.
        let flip = if self.is_cnf { 0 } else { Set::MAX };
        for group in &self.groups {
            while group & verdicts.known & (verdicts.held ^ flip) == 0 {
                let at = (group & !verdicts.known).trailing_zeros() as usize;
                let Some(trigger) = self.triggers.get(at) else { return !self.is_cnf };
                verdicts = verdicts.with(at, holds(trigger));
            }
        }
        self.is_cnf
    }
}
