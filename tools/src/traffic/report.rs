//! What a load has found: as it runs, and then as a table, as JSON and as an HdrHistogram log.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use imsplane_hw::clock::Time;
use serde::Serialize;

use super::arguments::Run;
use super::book::{Book, Extras, Fate, Tally};
use crate::units::{count, time};

const INTERVAL: Duration = Duration::from_secs(1);
/// The generator is the limit if over a hundredth of its requests go this late.
pub const BEHIND: Duration = Duration::from_millis(10);
/// Or if it is behind, with its reading too, for this share of the time.
const MOSTLY_BEHIND: f64 = 0.1;

/// How the generator itself has fared.
#[derive(Default)]
pub struct Effort {
    pub span: Duration,
    pub busy: Duration,
    pub lagging: Duration,
    pub not_sent: u64,
    pub dropped: u64,
    pub disconnections: u64,
    due: u64,
    behind: u64,
    worst_lag: Duration,
}

/// Its thread does the adding up, printing and writing, so that none of it delays a request.
pub struct Recorder {
    pub keeps_journal: bool,
    rows: usize,
    scribe: Option<Scribe>,
    json: Option<File>,
    start: Time,
    last: Time,
    writer: Option<(Sender<Interval>, JoinHandle<Result<Scribe>>)>,
}

struct Interval {
    start: Duration,
    span: Duration,
    tallies: Vec<Tally>,
}

struct Scribe {
    names: Vec<String>,
    totals: Vec<Tally>,
    seconds: Vec<Second>,
    hdr: Option<File>,
    shows_progress: bool,
}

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

impl Effort {
    #[inline]
    pub fn note_start(&mut self, lag: Duration) {
        (self.due, self.behind) = (self.due + 1, self.behind + u64::from(lag > BEHIND));
        self.worst_lag = self.worst_lag.max(lag);
    }
}

impl Recorder {
    pub fn new(names: Vec<String>, run: &Run) -> Result<Recorder> {
        let create = |path: &Path| {
            File::create(path).with_context(|| format!("cannot write {}", path.display()))
        };
        let (json, hdr) = (
            run.json.as_deref().map(create).transpose()?,
            run.hdr.as_deref().map(create).transpose()?,
        );
        let mut recorder = Recorder { json, ..Recorder::quiet(names) };
        recorder.scribe =
            recorder.scribe.map(|it| Scribe { hdr, shows_progress: !run.quiet, ..it });
        Ok(recorder)
    }

    pub fn quiet(names: Vec<String>) -> Recorder {
        let (rows, seconds) = (names.len(), Vec::new());
        let scribe = Scribe {
            names,
            totals: vec![Tally::default(); rows],
            seconds,
            hdr: None,
            shows_progress: false,
        };
        Recorder {
            keeps_journal: false,
            rows,
            scribe: Some(scribe),
            json: None,
            start: Time::ZERO,
            last: Time::ZERO,
            writer: None,
        }
    }

    pub fn with_journal(self) -> Recorder {
        Recorder { keeps_journal: true, ..self }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn begin(&mut self, now: Time, span: Duration) -> Result<()> {
        let (scribe, (sender, intervals)) =
            (self.scribe.take().context("it has begun")?, mpsc::channel());
        let thread = thread::Builder::new().name("report".into()).spawn(move || {
            imsplane_hw::cores::give_way_to(None);
            scribe.write(intervals.into_iter(), span)
        })?;
        (self.start, self.last, self.writer) = (now, now, Some((sender, thread)));
        Ok(())
    }

    #[inline]
    pub fn tick(&mut self, now: Time, book: &mut Book) {
        if now - self.last >= INTERVAL {
            self.end_interval(self.last + INTERVAL, book);
        }
    }

    pub fn finish(mut self, now: Time, book: &mut Book, effort: Effort) -> Result<Report> {
        self.end_interval(now, book);
        let thread = self.writer.take().map(|(_, thread)| thread).context("it has not begun")?;
        let Scribe { names, totals, seconds, .. } =
            thread.join().map_err(|_| anyhow!("the report's thread failed"))??;
        let mut all = Tally::default();
        totals.iter().for_each(|it| all.add(it));
        let behind = effort.lagging.div_duration_f64(effort.span.max(effort.lagging).max(BEHIND));
        let rows = names.into_iter().zip(totals);
        let report = Report {
            version: 1,
            seconds: effort.span.as_secs_f64(),
            completed: book.completed,
            requests: rows
                .map(|(name, it)| Row { name, counts: Counts::of(&it), error_codes: it.errors })
                .collect(),
            extras: book.extras,
            disconnections: effort.disconnections,
            first_wrong_answer: book.evidence.take(),
            generator: Generator {
                was_the_limit: effort.behind * 100 > effort.due
                    || effort.not_sent + effort.dropped > 0
                    || behind > MOSTLY_BEHIND,
                behind,
                busy: effort.busy.div_duration_f64(effort.span.max(effort.busy).max(BEHIND)),
                due: effort.due,
                sent_late: effort.behind,
                not_sent: effort.not_sent,
                worst_lag_us: effort.worst_lag.as_secs_f64() * 1e6,
                dropped: effort.dropped,
            },
            timeline: seconds,
            all,
            journal: book.journal.take().unwrap_or_default(),
        };
        if let Some(mut file) = self.json {
            writeln!(file, "{}", serde_json::to_string_pretty(&report)?)
                .context("cannot write the JSON")?;
        }
        Ok(report)
    }

    #[cold]
    fn end_interval(&mut self, end: Time, book: &mut Book) {
        let tallies = std::mem::replace(&mut book.tallies, vec![Tally::default(); self.rows]);
        let interval = Interval { start: self.last - self.start, span: end - self.last, tallies };
        self.last = end;
        // If its thread has failed, the end of the run says why.
        self.writer.iter().zip([interval]).for_each(|((sender, _), it)| _ = sender.send(it));
    }
}

impl Scribe {
    fn write(
        mut self,
        intervals: impl Iterator<Item = Interval>,
        planned: Duration,
    ) -> Result<Scribe> {
        let (mut serializer, began) = (V2DeflateSerializer::new(), SystemTime::now());
        let mut file = self.hdr.take().map(BufWriter::new);
        let mut builder = IntervalLogWriterBuilder::new();
        builder.add_comment("imsplane-lab load: nanoseconds from when each request was due");
        builder.with_start_time(began).with_base_time(began).with_max_value_divisor(1e6);
        let mut log =
            file.as_mut().map(|it| builder.begin_log_with(it, &mut serializer)).transpose()?;
        for Interval { start, span, tallies } in intervals {
            let mut all = Tally::default();
            for ((total, name), tally) in self.totals.iter_mut().zip(&self.names).zip(&tallies) {
                total.add(tally);
                all.add(tally);
                if let Some(log) = log.as_mut().filter(|_| tally.ok > 0) {
                    let written = log.write_histogram(&tally.latency, start, span, Tag::new(name));
                    written.map_err(|why| anyhow!("cannot write the HdrHistogram log: {why}"))?;
                }
            }
            let counts = Counts::of(&all);
            if self.shows_progress && span == INTERVAL {
                eprintln!(
                    "{:>4}/{}s {counts}",
                    (start + span).as_secs(),
                    planned.as_secs_f64().ceil()
                );
            }
            self.seconds.push(Second { start: start.as_secs_f64(), counts });
        }
        file.iter_mut().try_for_each(Write::flush).context("cannot write the HdrHistogram log")?;
        Ok(self)
    }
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

fn micros(value: f64) -> String {
    time(Duration::from_secs_f64(value / 1e6))
}
