//! What came of each kill, and whether that is good enough.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::nodes::Victim;
use crate::units::{count, time};

/// The time to service of a call that failed.
pub const NEVER: Duration = Duration::MAX;
const SIDES: [&str; 2] = ["calling", "called"];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failure {
    Code(u16),
    NoAnswer,
}

pub struct Figures {
    victim: Victim,
    /// Registered at the node when it died.
    pub users: usize,
    /// Of the first calls of those users, by [`SIDES`], and at last in order.
    pub times: [Vec<Duration>; 2],
    pub calls: usize,
    pub failures: BTreeMap<Failure, usize>,
    /// Failed calls that were dialled before the kill.
    pub failed_early: usize,
    /// Failed calls that the S-CSCF had reason to hold.
    pub failed_if_held: u64,
    pub held: u64,
    pub byes_lost: usize,
    pub reattaches: usize,
    pub idle_reattached: usize,
}

impl Figures {
    pub fn new(victim: Victim) -> Figures {
        Figures {
            victim,
            users: 0,
            times: Default::default(),
            calls: 0,
            failures: BTreeMap::new(),
            failed_early: 0,
            failed_if_held: 0,
            held: 0,
            byes_lost: 0,
            reattaches: 0,
            idle_reattached: 0,
        }
    }

    pub fn note_time(&mut self, is_touched: [bool; 2], time: Duration) {
        for (times, is_touched) in self.times.iter_mut().zip(is_touched) {
            times.extend(is_touched.then_some(time));
        }
    }

    pub fn faults(&self, target: Duration) -> Vec<String> {
        let mut faults = Vec::new();
        for (side, name) in SIDES.iter().enumerate() {
            match self.percentile(side, 99) {
                None => faults.push(format!("none of its users was {name}")),
                Some(p99) if p99 < target => {}
                p99 => faults.push(format!("the p99 of {name} users is {}", describe(p99))),
            }
        }
        if self.held_lost() > 0 {
            faults.push(format!("{} held calls were lost", self.held_lost()));
        }
        if self.idle_reattached > 0 {
            faults.push(format!("{} idle phones re-attached", self.idle_reattached));
        }
        faults.iter().map(|fault| format!("after the {}, {fault}", self.name())).collect()
    }

    pub fn name(&self) -> &'static str {
        match self.victim {
            Victim::Scscf => "S-CSCF",
            Victim::Pcscf => "P-CSCF",
        }
    }

    /// By nearest rank.
    fn percentile(&self, side: usize, percent: usize) -> Option<Duration> {
        let times = &self.times[side];
        times.get((times.len() * percent).div_ceil(100).checked_sub(1)?).copied()
    }

    /// At most: a phone cannot see whether its call was held.
    fn held_lost(&self) -> u64 {
        self.failed_if_held.min(self.held)
    }
}

fn describe(percentile: Option<Duration>) -> String {
    percentile.map_or("-".to_owned(), |it| if it == NEVER { "never".to_owned() } else { time(it) })
}

/// Each kind of failure that any of these has had, with its label.
pub fn failure_rows<'a>(columns: impl Iterator<Item = &'a Figures>) -> Vec<(String, Failure)> {
    let failures = BTreeSet::from_iter(columns.flat_map(|it| it.failures.keys().copied()));
    let label = |failure| match failure {
        Failure::Code(code) => format!("    with {code}"),
        Failure::NoAnswer => "    with no answer".to_owned(),
    };
    failures.into_iter().map(|failure| (label(failure), failure)).collect()
}

pub fn print(on: &[Figures; 2], off: &[Figures; 2]) {
    let columns = [&on[0], &off[0], &on[1], &off[1]];
    let row = |label: &str, cell: &dyn Fn(&Figures) -> String| {
        println!("{label:36}{}", columns.map(|it| format!("{:>10}", cell(it))).concat());
    };
    let tally = |label: &str, cell: &dyn Fn(&Figures) -> usize| {
        row(label, &|it| count(cell(it) as f64));
    };
    println!("\n{:36}{:>20}{:>20}", "", "an S-CSCF dies", "then a P-CSCF");
    println!("{:36}{}", "Restoration", format!("{:>10}{:>10}", "on", "off").repeat(2));
    tally("Users of the dead node", &|it| it.users);
    for (side, name) in SIDES.iter().enumerate() {
        tally(&format!("  {name}"), &|it| it.times[side].len());
        row("    time to service, p50", &|it| describe(it.percentile(side, 50)));
        row("    time to service, p99", &|it| describe(it.percentile(side, 99)));
        tally("    not served", &|it| it.times[side].iter().filter(|&&it| it == NEVER).count());
    }
    tally("Calls", &|it| it.calls);
    tally("  failed", &|it| it.failures.values().sum());
    for (label, failure) in failure_rows(columns.into_iter()) {
        tally(&label, &|it| it.failures.get(&failure).copied().unwrap_or_default());
    }
    tally("  failed, dialled before the kill", &|it| it.failed_early);
    tally("  answered, but the BYE was lost", &|it| it.byes_lost);
    tally("  held", &|it| it.held as usize);
    tally("  held and lost", &|it| it.held_lost() as usize);
    tally("Re-attaches", &|it| it.reattaches);
    tally("  of idle phones", &|it| it.idle_reattached);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_calls_rank_last_and_each_condition_is_judged() {
        let (quick, target) = (Duration::from_millis(5), Duration::from_secs(2));
        let mut figures = Figures::new(Victim::Pcscf);
        assert_eq!(figures.faults(target).len(), 2, "nothing was measured");
        (0..99).for_each(|_| figures.note_time([true, true], quick));
        figures.note_time([true, true], NEVER);
        assert!(figures.faults(target).is_empty());
        assert_eq!(figures.faults(quick).len(), 2);

        figures.note_time([false, true], NEVER);
        (figures.held, figures.failed_if_held, figures.idle_reattached) = (50, 2, 3);
        let faults = [
            "after the P-CSCF, the p99 of called users is never",
            "after the P-CSCF, 2 held calls were lost",
            "after the P-CSCF, 3 idle phones re-attached",
        ];
        assert_eq!(figures.faults(target), faults);
    }
}
