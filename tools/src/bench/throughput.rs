//! The most that each subject forwards when a closed loop keeps it saturated.

use serde::Serialize;

use super::report::{self, GENERATOR_LIMIT, median};
use super::results::{Entry, Group, Outcome};
use super::rows::{Rate, Row};
use super::trial::{Figures, Trial};
use super::{Bench, Cores, Path, Privileges};
use crate::units::micros;

/// With the figures of each round so far.
pub type Rounds = (Trial, Outcome<Vec<Figures>>);

#[derive(Serialize)]
pub struct Throughput {
    pub seconds: f64,
    pub rounds: u8,
    pub paths: Vec<Group<Saturation>>,
}

/// The round with the median rate.
#[derive(Serialize)]
pub struct Saturation {
    pub messages_a_second: f64,
    pub exchanges_a_second: f64,
    pub in_flight: usize,
    pub spread: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub subject_awake: f64,
    pub resident_bytes: u64,
    pub generator_busy: f64,
    pub generator_was_the_limit: bool,
    pub was_disturbed: bool,
    /// In a crowd or with a table: the median, over the rounds, of its rate over that without.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share_of_small_case: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_a_connection: Option<u64>,
    #[serde(skip)]
    comparison: Option<String>,
}

pub(super) fn measure(bench: &Bench, cores: Cores, privileges: &Privileges) -> Throughput {
    let (paths, mut results) = (bench.paths(), Vec::<Rounds>::new());
    for trial in paths.iter().flat_map(|path| path.trials(bench)) {
        if bench.wants(trial.subject) && results.iter().all(|(planned, _)| *planned != trial) {
            results.push((trial, privileges.begin(trial)));
        }
    }

    report::print_method(bench, cores);
    // Round by round, so that a slow spell of the machine falls on every subject alike.
    for round in 1..=bench.rounds {
        for (trial, outcome) in &mut results {
            let Outcome::Measured(rounds) = outcome else { continue };
            let (name, traffic) = (report::label(*trial, trial.io), report::describe(*trial));
            report::show_progress(&format!("round {round}: {name}, {traffic}"));
            match trial.run(cores, bench.duration) {
                Ok(figures) => rounds.push(figures),
                Err(error) => *outcome = Outcome::Failed(format!("{error:#}")),
            }
        }
    }
    report::show_progress("");
    report::print_table(bench, paths, &results);
    Throughput {
        seconds: bench.duration.as_secs_f64(),
        rounds: bench.rounds,
        paths: paths.iter().map(|path| group(*path, &path.trials(bench), &results)).collect(),
    }
}

fn group(path: Path, trials: &[Trial], results: &[Rounds]) -> Group<Saturation> {
    let entry = |(trial, outcome): &Rounds| Entry {
        name: report::label(*trial, trials[0].io),
        outcome: outcome.map(|rounds| Saturation::of(*trial, rounds, results)),
    };
    let done = trials.iter().filter_map(|trial| results.iter().find(|it| it.0 == *trial));
    Group {
        path: path.name(),
        traffic: report::describe(trials[0]),
        subjects: done.map(entry).collect(),
    }
}

impl Row for Saturation {
    const HEADINGS: &[&str] = &["messages/s", "spread", "p50", "p99", "in flight"];

    fn cells(&self) -> Vec<String> {
        let mark = if self.was_disturbed { "?" } else { "" };
        let mut cells = Vec::from_iter(self.rate().map(|it| format!("{it}{mark}")));
        cells.push(format!("{:.0}%", self.spread * 100.0));
        cells.extend([micros(self.p50_us), micros(self.p99_us), self.in_flight.to_string()]);
        cells
    }

    fn rate(&self) -> Option<Rate> {
        Some(Rate { value: self.messages_a_second, is_lower_bound: self.generator_was_the_limit })
    }

    fn comparison(&self) -> Option<String> {
        self.comparison.clone()
    }
}

impl Saturation {
    fn of(trial: Trial, rounds: &[Figures], results: &[Rounds]) -> Saturation {
        let figures = median(rounds);
        Saturation {
            messages_a_second: figures.exchanges_a_second * f64::from(trial.traffic.messages()),
            exchanges_a_second: figures.exchanges_a_second,
            in_flight: trial.in_flight(),
            spread: report::spread(rounds),
            p50_us: figures.median.as_secs_f64() * 1e6,
            p99_us: figures.p99.as_secs_f64() * 1e6,
            subject_awake: figures.subject_awake,
            resident_bytes: figures.resident,
            generator_busy: figures.generator_busy,
            generator_was_the_limit: figures.generator_busy > GENERATOR_LIMIT,
            was_disturbed: figures.was_disturbed,
            share_of_small_case: report::share_of_small_case(trial, results),
            bytes_a_connection: figures.bytes_a_connection,
            comparison: report::crowded_ratio(trial, results),
        }
    }
}
