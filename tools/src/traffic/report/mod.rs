//! What a load has found, as a table and as JSON.

mod recorder;

use std::collections::BTreeMap;
use std::fmt;

use hdrhistogram::Histogram;
pub use recorder::{BEHIND, Effort, Recorder};
use serde::Serialize;

use super::book::{Extras, Fate, Tally};
use crate::units::{count, micros, time};

#[derive(Serialize)]
pub struct Report {
    version: u32,
    seconds: f64,
    pub completed: u64,
    requests: Vec<Row>,
    #[serde(flatten)]
    pub extras: Extras,
    disconnections: u64,
    first_wrong_answer: Option<String>,
    pub generator: Generator,
    timeline: Vec<Second>,
    /// Every kind of request together.
    #[serde(skip)]
    pub all: Tally,
    #[serde(skip)]
    pub journal: Vec<Fate>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    #[serde(flatten)]
    counts: Counts,
    error_codes: BTreeMap<u32, u64>,
}

#[derive(Serialize)]
struct Second {
    start: f64,
    #[serde(flatten)]
    counts: Counts,
}

#[derive(Serialize)]
struct Counts {
    sent: u64,
    ok: u64,
    errors: u64,
    wrong: u64,
    lost: u64,
    /// None if none was answered well.
    latency_us: Option<Latency>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
}

#[derive(Serialize)]
pub struct Generator {
    pub was_the_limit: bool,
    /// The share of the time in which a request or an input had waited too long on it.
    pub behind: f64,
    /// The share of the time in which it had work.
    busy: f64,
    due: u64,
    sent_late: u64,
    not_sent: u64,
    worst_lag_us: f64,
    /// Datagrams for which its own socket or device had no room.
    dropped: u64,
}

impl Counts {
    fn of(tally: &Tally) -> Counts {
        let Tally { sent, ok, wrong, lost, .. } = *tally;
        let latency_us = Latency::of(&tally.latency);
        Counts { sent, ok, errors: tally.error_count(), wrong, lost, latency_us }
    }
}

impl Latency {
    pub fn of(times: &Histogram<u64>) -> Option<Latency> {
        let [p50, p90, p99, p99_9, max] =
            [50.0, 90.0, 99.0, 99.9, 100.0].map(|it| times.value_at_percentile(it) as f64 / 1e3);
        (!times.is_empty()).then_some(Latency { p50, p90, p99, p99_9, max })
    }
}

impl Report {
    /// Both include the exchanges that were due and never sent.
    pub fn requests_and_failures(&self) -> (u64, u64) {
        let requests = self.all.sent + self.generator.not_sent;
        (requests, requests - self.all.ok)
    }

    pub fn is_clean(&self) -> bool {
        self.requests.iter().all(|it| it.counts.ok == it.counts.sent)
            && self.extras.duplicates + self.extras.strays == 0
            && !self.generator.was_the_limit
    }
}

/// As a line of progress.
impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [sent, ok, failed] =
            [self.sent, self.ok, self.errors + self.wrong + self.lost].map(|it| count(it as f64));
        write!(f, "{sent:>10} sent {ok:>10} ok {failed:>8} failed")?;
        self.latency_us.iter().try_for_each(|it| {
            write!(f, "   p50 {:>8}   p99 {:>8}", micros(it.p50), micros(it.p99))
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = |value: u64| count(value as f64);
        let mut line = |name: &str, cells: &[String]| {
            let widths = [13, 13, 10, 8, 10, 10, 10, 10, 10, 10];
            let cells = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}"));
            writeln!(f, "{name:10}{}", String::from_iter(cells))
        };
        line(
            "",
            &["sent", "ok", "errors", "wrong", "lost", "p50", "p90", "p99", "p99.9", "max"]
                .map(String::from),
        )?;
        for Row { name, counts: it, .. } in &self.requests {
            let times =
                it.latency_us.iter().flat_map(|it| [it.p50, it.p90, it.p99, it.p99_9, it.max]);
            let counts = [it.sent, it.ok, it.errors, it.wrong, it.lost].map(number);
            line(name, &Vec::from_iter(counts.into_iter().chain(times.map(micros))))?;
        }
        let (Extras { late, duplicates, strays, retransmissions }, own) =
            (self.extras, &self.generator);
        let rate = count(self.completed as f64 / self.seconds.max(1e-3));
        writeln!(
            f,
            "\n{} exchanges completed in {:.1} s: {rate} a second.",
            number(self.completed),
            self.seconds
        )?;
        for Row { name, error_codes, .. } in self.requests.iter().filter(|it| it.counts.errors > 0)
        {
            let codes =
                error_codes.iter().map(|(code, times)| format!("{code} ({})", number(*times)));
            writeln!(f, "Errors of {name}: {}.", Vec::from_iter(codes).join(", "))?;
        }
        self.first_wrong_answer
            .iter()
            .try_for_each(|it| writeln!(f, "The first wrong answer: {it}"))?;
        let [late, duplicates, strays, repeats, closed] =
            [late, duplicates, strays, retransmissions, self.disconnections].map(number);
        writeln!(
            f,
            "{duplicates} duplicates, {late} late answers, {strays} strays, {repeats} retransmissions, {closed} disconnections."
        )?;
        let (busy, lag) = (100.0 * own.busy, micros(own.worst_lag_us));
        if !own.was_the_limit {
            return writeln!(
                f,
                "The generator kept up: it was {busy:.0}% busy, and at worst {lag} behind."
            );
        }
        let [behind, unsent, dropped] = [own.sent_late, own.not_sent, own.dropped].map(number);
        writeln!(
            f,
            "THE GENERATOR WAS THE LIMIT, so these figures understate the target. It was {busy:.0}% busy, sent {behind}\n\
             requests over {} late (at worst {lag}), never sent {unsent}, had no room for {dropped} datagrams,\n\
             and was behind with sending or reading for {:.0}% of the time.",
            time(BEHIND),
            100.0 * own.behind
        )
    }
}
