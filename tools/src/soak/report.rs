//! What a soak has found, and whether that holds.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use super::load::Account;
use super::site::{Fault, Protocol};
use crate::units::count;

/// Memory may rise above the warm-up's highest by so many bytes, and this share.
const MEMORY_MARGIN: (u64, f64) = (4 << 20, 0.05);
/// For connections to instances that come and go, and the file that is being read.
const DESCRIPTOR_MARGIN: u64 = 4;
/// A refusal is a final answer, but a node that gave little else would have proved nothing.
const MOST_REFUSED: f64 = 0.01;

#[derive(Default)]
pub struct Report {
    /// By protocol.
    pub accounts: [Account; 2],
    pub failovers: [u64; 2],
    /// What the node itself retransmitted.
    pub sip_copies: u64,
    pub workers: u8,
    pub span: Duration,
    pub cpu: Duration,
    pub busy: Duration,
    pub events: Events,
    pub memory: Gauge,
    pub descriptors: Gauge,
}

#[derive(Default)]
pub struct Events {
    kills: u64,
    freezes: u64,
    pub reloads: u64,
}

#[derive(Default)]
pub struct Gauge {
    /// The highest in the warm-up, and the highest since.
    warm: u64,
    peak: u64,
    pub last: u64,
}

impl Events {
    pub fn note(&mut self, fault: Fault) {
        match fault {
            Fault::Kill => self.kills += 1,
            Fault::Freeze => self.freezes += 1,
        }
    }
}

impl Gauge {
    pub fn note(&mut self, value: u64, is_warm: bool) {
        let highest = if is_warm { &mut self.peak } else { &mut self.warm };
        (*highest, self.last) = (value.max(*highest), value);
    }
}

impl Report {
    /// Empty if all held.
    pub fn faults(&self) -> Vec<String> {
        let mut faults = Vec::new();
        for (it, protocol) in self.accounts.iter().zip(Protocol::BOTH) {
            let evidence = it.first_wrong.as_ref().map(|it| format!(", such as one where {it}"));
            let checks = [
                (it.lost > 0, "requests were lost".into()),
                (it.twice > 0, "requests were answered twice".into()),
                (it.wrong > 0, format!("answers were wrong{}", evidence.unwrap_or_default())),
                (
                    it.refused() as f64 >= MOST_REFUSED * it.requests as f64,
                    "requests were not served often enough".into(),
                ),
                // Each needs a further copy of the INVITE to have reached an instance.
                (
                    it.accepted_again > self.failovers[protocol as usize] + self.sip_copies,
                    "calls were accepted more often than the node offered them".into(),
                ),
            ];
            let failed = checks.into_iter().filter(|it| it.0);
            faults.extend(failed.map(|(_, what)| format!("{} {what}", protocol.name())));
        }
        if self.memory.peak == 0 {
            faults.push("the run ended in its warm-up".into());
        }
        if self.memory.peak > self.most_memory() {
            faults.push("the node's memory grew".into());
        }
        if self.descriptors.peak > self.descriptors.warm + DESCRIPTOR_MARGIN {
            faults.push("the node's descriptors grew".into());
        }
        faults
    }

    fn most_memory(&self) -> u64 {
        self.memory.warm + MEMORY_MARGIN.0 + (self.memory.warm as f64 * MEMORY_MARGIN.1) as u64
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each = |figure: &dyn Fn(&Account) -> u64| self.accounts.each_ref().map(figure);
        let seconds = self.span.as_secs_f64();
        let mut rows = vec![
            ("requests".to_owned(), each(&|it| it.requests)),
            ("  a second".into(), each(&|it| (it.requests as f64 / seconds) as u64)),
            ("served".into(), each(&|it| it.served)),
            ("refused".into(), each(&Account::refused)),
        ];
        let codes = BTreeSet::from_iter(self.accounts.iter().flat_map(|it| it.refusals.keys()));
        rows.extend(codes.into_iter().map(|code| {
            (format!("  with {code}"), each(&|it| it.refusals.get(code).copied().unwrap_or(0)))
        }));
        rows.extend([
            ("lost".into(), each(&|it| it.lost)),
            ("answered twice".into(), each(&|it| it.twice)),
            ("answered wrongly".into(), each(&|it| it.wrong)),
            ("moved to another instance".into(), self.failovers),
            ("  calls that both accepted".into(), each(&|it| it.accepted_again)),
            ("retransmitted by the load".into(), each(&|it| it.retransmitted)),
            ("answers duly repeated".into(), each(&|it| it.repeated)),
            ("dropped by the load".into(), each(&|it| it.dropped)),
        ]);
        let [diameter, sip] = Protocol::BOTH.map(Protocol::name);
        writeln!(f, "{:26}{diameter:>16}{sip:>16}", "")?;
        for (name, figures) in rows {
            let [diameter, sip] = figures.map(|it| count(it as f64));
            writeln!(f, "{name:26}{diameter:>16}{sip:>16}")?;
        }

        let Events { kills, freezes, reloads } = self.events;
        writeln!(f, "\n{kills} kills, {freezes} freezes and {reloads} reloads in {seconds:.0} s.")?;
        writeln!(
            f,
            "The node used {:.0}% of a core, and a worker had work for {:.0}% of the time.\n",
            100.0 * self.cpu.as_secs_f64() / seconds,
            100.0 * self.busy.as_secs_f64() / seconds / f64::from(self.workers)
        )?;
        let (memory, open) = (&self.memory, &self.descriptors);
        let most_open = open.warm + DESCRIPTOR_MARGIN;
        for (name, cells) in [
            ("", ["warmed up", "peak since", "at the end", "allowed"].map(String::from)),
            ("memory", [memory.warm, memory.peak, memory.last, self.most_memory()].map(mebibytes)),
            ("descriptors", [open.warm, open.peak, open.last, most_open].map(|it| it.to_string())),
        ] {
            writeln!(f, "{name:11}{}", cells.map(|it| format!("{it:>12}")).concat())?;
        }
        Ok(())
    }
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn faults(change: impl FnOnce(&mut Report)) -> String {
        let mut report = Report { failovers: [0, 3], ..Report::default() };
        report.accounts.fill(Account { requests: 1000, served: 1000, ..Account::default() });
        for is_warm in [false, true] {
            report.memory.note(100 << 20, is_warm);
            report.descriptors.note(20, is_warm);
        }
        change(&mut report);
        report.faults().join("; ")
    }

    #[test]
    fn one_loss_or_one_second_answer_fails_it_and_so_does_growth_beyond_the_margin() {
        assert_eq!(faults(|it| it.accounts[0].lost = 1), "Diameter requests were lost");
        assert_eq!(faults(|it| it.accounts[1].twice = 1), "SIP requests were answered twice");
        assert_eq!(faults(|it| it.accounts[1].accepted_again = 3), "");
        assert!(faults(|it| it.accounts[1].accepted_again = 4).contains("accepted more often"));
        assert!(faults(|it| it.accounts[1].refusals = [(503, 10)].into()).contains("not served"));
        assert_eq!(faults(|it| it.memory.note(109 << 20, true)), "");
        assert_eq!(faults(|it| it.memory.note(110 << 20, true)), "the node's memory grew");
        assert_eq!(faults(|it| it.descriptors.note(25, true)), "the node's descriptors grew");
    }
}
