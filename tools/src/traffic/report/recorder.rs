//! Adding up a load as it runs: its progress, its HdrHistogram log, and at the end its report.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use imsplane_hw::clock::Time;

use super::{Counts, Generator, Report, Row, Second};
use crate::traffic::arguments::Run;
use crate::traffic::book::{Book, Tally};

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
