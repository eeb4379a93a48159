//! What came of each drain, and whether that is good enough.

use std::collections::BTreeMap;
use std::time::Duration;

use imsplane::internal::ims::transfer::api::Entry;

use super::SPLIT;
use crate::ims::storm::report::{Figures, failure_rows};
use crate::units::count;

/// How far a target's share may be from the order's, in percent of all users.
const TOLERANCE: f64 = 1.0;

pub struct Drain {
    pub users: usize,
    /// By the CFS's account.
    pub moved: u64,
    pub time: Duration,
    /// Users at each target, by the phones' own bindings and by the targets' own metrics.
    pub counts: [[u64; 2]; 2],
    /// Phones whose binding is at neither target.
    pub stayed: usize,
    pub long_calls: usize,
    pub dropped: usize,
    pub byes: usize,
    /// Of the calls that were placed meanwhile.
    pub traffic: Figures,
}

impl Drain {
    pub fn faults(&self) -> Vec<String> {
        let is_off = |users: &[u64; 2]| {
            users
                .iter()
                .zip(SPLIT)
                .any(|(&users, wanted)| (self.share(users) - wanted).abs() > TOLERANCE)
        };
        let faults = [
            (self.stayed, "users did not move"),
            (self.counts.iter().filter(|it| is_off(it)).count(), "counts of the split are off"),
            (self.dropped, "long calls dropped"),
            (self.long_calls - self.byes, "long calls could not be ended"),
            (self.traffic.failures.values().sum(), "new calls failed"),
            (self.traffic.byes_lost, "new calls could not be ended"),
        ];
        let faults = faults.into_iter().filter(|it| it.0 > 0);
        faults
            .map(|(count, what)| format!("for the {}, {count} {what}", self.traffic.name()))
            .collect()
    }

    fn share(&self, users: u64) -> f64 {
        100.0 * users as f64 / self.users as f64
    }
}

/// How many of its lines give each reason.
pub fn print_account(source: &str, account: &[Entry]) {
    let mut reasons = BTreeMap::<String, usize>::new();
    for Entry { reason, detail, .. } in account {
        *reasons.entry(format!("{reason:?} {detail}")).or_default() += 1;
    }
    for (reason, users) in reasons {
        eprintln!("The account of {source} has {users} users with {}.", reason.trim_end());
    }
}

pub fn print(drains: &[Drain; 2]) {
    let row = |label: &str, cell: &dyn Fn(&Drain) -> String| {
        println!("{label:36}{}", drains.each_ref().map(|it| format!("{:>16}", cell(it))).concat());
    };
    let tally = |label: &str, cell: &dyn Fn(&Drain) -> usize| {
        row(label, &|it| count(cell(it) as f64));
    };
    println!("\n{:36}{:>16}{:>16}", "Drained", "a P-CSCF", "then an S-CSCF");
    tally("Users moved", &|it| it.moved as usize);
    row("  in", &|it| format!("{:.1} s", it.time.as_secs_f64()));
    row("  a second", &|it| count(it.moved as f64 / it.time.as_secs_f64()));
    tally("  left behind", &|it| it.stayed);
    for (place, witness) in ["phones", "targets"].iter().enumerate() {
        row(&format!("  split, by the {witness}"), &|it| {
            it.counts[place].map(|users| format!("{:.1}%", it.share(users))).join(" ")
        });
    }
    tally("Long calls", &|it| it.long_calls);
    tally("  dropped", &|it| it.dropped);
    tally("  ended with the source dead", &|it| it.byes);
    tally("Calls placed during the move", &|it| it.traffic.calls);
    tally("  failed", &|it| it.traffic.failures.values().sum());
    for (label, failure) in failure_rows(drains.iter().map(|it| &it.traffic)) {
        tally(&label, &|it| it.traffic.failures.get(&failure).copied().unwrap_or_default());
    }
    tally("  answered, but the BYE was lost", &|it| it.traffic.byes_lost);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ims::storm::nodes::Victim;
    use crate::ims::storm::report::Failure;

    #[test]
    fn each_condition_is_judged() {
        let mut drain = Drain {
            users: 1000,
            moved: 1000,
            time: Duration::from_secs(1),
            counts: [[610, 390], [600, 400]],
            stayed: 0,
            long_calls: 25,
            dropped: 0,
            byes: 25,
            traffic: Figures::new(Victim::Pcscf),
        };
        assert!(drain.faults().is_empty());
        (drain.counts[0], drain.stayed, drain.dropped, drain.byes) = ([611, 388], 1, 2, 22);
        drain.traffic.byes_lost = 5;
        drain.traffic.failures.insert(Failure::Code(480), 4);
        assert_eq!(drain.faults().len(), 6);
        assert_eq!(drain.faults()[3], "for the P-CSCF, 3 long calls could not be ended");
    }
}
