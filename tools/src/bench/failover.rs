//! What a steady load sees when an instance behind the subject fails.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use imsplane_hw::clock::Time;
use serde::Serialize;

use super::goal::{Goal, parse_load};
use super::parse_duration;
use super::results::Group;
use super::rows::Row;
use crate::traffic::{Fate, Session};
use crate::units::{count, micros};

/// After so long with no request disturbed, a slow one is no longer put down to the fault.
const CALM: Duration = Duration::from_millis(250);
/// Of the timeline, after the fault.
const SLICES: u32 = 120;
/// Each is kept in memory.
const MAX_EXCHANGES: f64 = 1e7;

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Failover")]
pub struct Watch {
    /// Exchanges a second, before and after the fault
    #[arg(long, global = true, default_value = "5k", value_name = "RATE", value_parser = parse_load)]
    pub failover_rate: f64,
    /// How long the load goes on after the fault
    #[arg(long, global = true, default_value = "3s", value_name = "TIME", value_parser = parse_duration)]
    pub watch: Duration,
}

#[derive(Serialize)]
pub struct Failover {
    pub exchanges_a_second: f64,
    pub seconds: f64,
    /// A request that took longer was delayed.
    pub delayed_over_us: f64,
    pub cases: Vec<Case>,
}

#[derive(Serialize)]
pub struct Case {
    pub fault: Fault,
    #[serde(flatten)]
    pub group: Group<Outage>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    Killed,
    Frozen,
    Command,
}

#[derive(Serialize)]
pub struct Outage {
    /// From the fault until the last disturbed request was due. None if they went on to the end.
    pub back_after_us: Option<f64>,
    /// Of the requests that were served, from the fault until a calm after it.
    pub longest_wait_us: Option<f64>,
    pub requests: u64,
    pub delayed: u64,
    /// Refused, answered wrongly or never answered.
    pub lost: u64,
    pub duplicates: u64,
    pub generator_was_the_limit: bool,
    pub timeline: Vec<Slice>,
    #[serde(skip)]
    watch: Duration,
}

/// The requests that were due in it.
#[derive(Default, Serialize)]
pub struct Slice {
    /// Since the fault.
    pub start_ms: f64,
    pub requests: u64,
    pub delayed: u64,
    pub lost: u64,
    pub longest_wait_us: Option<f64>,
}

impl Watch {
    pub fn check(&self) -> Result<()> {
        let count = self.failover_rate * self.watch.as_secs_f64();
        ensure!(count <= MAX_EXCHANGES, "--failover-rate and --watch give over 10M exchanges");
        ensure!(count >= 10.0, "--failover-rate and --watch give under 10 exchanges");
        Ok(())
    }

    pub fn section(&self, goal: &Goal, cases: Vec<Case>) -> Failover {
        Failover {
            exchanges_a_second: self.failover_rate,
            seconds: self.watch.as_secs_f64(),
            delayed_over_us: goal.p99.as_secs_f64() * 1e6,
            cases,
        }
    }

    pub fn run(
        &self,
        session: &mut Session<'_>,
        goal: &Goal,
        fault: impl FnOnce() -> Result<()> + Send,
    ) -> Result<Outage> {
        let before = self.watch / 4;
        let (mut report, times) =
            session.around((self.failover_rate, before + self.watch), before, fault)?;
        report.journal.sort_unstable_by_key(|it| it.due);
        let is_in_time = report.journal.last().is_some_and(|it| it.due > times[1]);
        ensure!(is_in_time, "the load ended before the fault did: give a longer --watch");
        Ok(Outage {
            duplicates: report.extras.duplicates,
            generator_was_the_limit: report.generator.was_the_limit,
            ..Outage::of(&report.journal, times, goal.p99, self.watch)
        })
    }
}

impl Outage {
    /// `fates` are in the order in which they were due.
    fn of(fates: &[Fate], [began, done]: [Time; 2], slow: Duration, watch: Duration) -> Outage {
        let (mut last, mut longest, mut delayed) = (None, None, 0);
        for Fate { due, latency } in fates {
            let is_near = *due <= last.unwrap_or(done).max(done) + CALM;
            match *latency {
                None => last = Some(*due),
                Some(wait) if is_near && *due + wait >= began => {
                    longest = longest.max(Some(wait));
                    if wait > slow {
                        (last, delayed) = (Some(*due), delayed + 1);
                    }
                }
                Some(_) => {}
            }
        }
        let end = fates.last().map_or(began, |it| it.due);
        let is_back = last.is_none_or(|last| end - last >= CALM.min(watch / 4));
        Outage {
            back_after_us: is_back.then(|| in_micros(last.unwrap_or(began) - began)),
            longest_wait_us: longest.map(in_micros),
            requests: fates.len() as u64,
            delayed,
            lost: fates.iter().filter(|it| it.latency.is_none()).count() as u64,
            duplicates: 0,
            generator_was_the_limit: false,
            timeline: timeline(fates, began, slow, watch / SLICES),
            watch,
        }
    }

    /// How long it took, as a phrase.
    pub fn back(&self) -> String {
        match self.back_after_us {
            None => format!("over {} s", self.watch.as_secs_f64()),
            Some(0.0) => "at once".into(),
            Some(time) => micros(time),
        }
    }
}

fn timeline(fates: &[Fate], fault: Time, slow: Duration, width: Duration) -> Vec<Slice> {
    let width = width.as_nanos() as i64;
    let index = |it: &Fate| (it.due.as_nanos() as i64 - fault.as_nanos() as i64).div_euclid(width);
    let slice = |fates: &[Fate]| {
        let waits = || fates.iter().filter_map(|it| it.latency);
        Slice {
            start_ms: (index(&fates[0]) * width) as f64 / 1e6,
            requests: fates.len() as u64,
            delayed: waits().filter(|it| *it > slow).count() as u64,
            lost: (fates.len() - waits().count()) as u64,
            longest_wait_us: waits().max().map(in_micros),
        }
    };
    fates.chunk_by(|a, b| index(a) == index(b)).map(slice).collect()
}

fn in_micros(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e3
}

impl Fault {
    pub fn describe(self) -> &'static str {
        match self {
            Fault::Killed => "an instance is killed",
            Fault::Frozen => "an instance is frozen",
            Fault::Command => "a command causes the fault",
        }
    }
}

impl Row for Outage {
    const HEADINGS: &[&str] = &["service back", "longest wait", "delayed", "lost", "of"];

    fn cells(&self) -> Vec<String> {
        let mark = if self.generator_was_the_limit { "?" } else { "" };
        let counts = [self.delayed, self.lost, self.requests].map(|it| count(it as f64));
        [self.back() + mark, self.longest_wait_us.map_or("-".into(), micros)]
            .into_iter()
            .chain(counts)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A request each millisecond, with a fault at 1000. `wait` is in milliseconds too.
    fn outage(wait: impl Fn(u64) -> Option<u64>) -> Outage {
        let (millis, at) = (Duration::from_millis, |ms| Time::ZERO + Duration::from_millis(ms));
        let fates = (0..4000).map(|due| Fate { due: at(due), latency: wait(due).map(millis) });
        Outage::of(&Vec::from_iter(fates), [at(1000); 2], millis(10), millis(3000))
    }

    #[test]
    fn service_is_back_after_the_last_request_that_the_fault_disturbed() {
        let it = outage(|due| match due {
            1000..=1500 if due % 2 == 0 => Some(1600 - due),
            200 | 3000 => Some(900 - due / 4 - 100),
            _ => Some(1),
        });
        assert_eq!(it.cells(), ["500 ms", "600 ms", "251", "0", "4,000"]);
        let slow = it.timeline.iter().filter(|it| it.delayed > 0).map(|it| it.start_ms);
        assert_eq!(Vec::from_iter(slow)[..3], [-800.0, 0.0, 25.0]);
        assert_eq!(it.timeline.iter().map(|it| it.requests).sum::<u64>(), 4000);
    }

    #[test]
    fn a_loss_counts_however_late_and_an_outage_may_have_no_end() {
        assert_eq!(outage(|_| Some(1)).back(), "at once");
        let late = outage(|due| (due != 3000).then_some(1));
        assert_eq!((late.back(), late.lost), ("2000 ms".into(), 1));
        assert_eq!(outage(|due| Some(if due > 1000 { 500 } else { 1 })).back(), "over 3 s");
    }
}
