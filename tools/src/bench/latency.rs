//! What each subject adds to a round trip: with nothing else in flight, and at half of full load.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::crowd::Crowd;
use super::report::{describe, label, middle, show_progress};
use super::results::{Entry, Group, Outcome};
use super::rows::Row;
use super::trial::{Subject, Trial};
use super::usage::Spin;
use super::{Bench, Cores, Path, Privileges};
use crate::load::Generator;
use crate::units::{count, micros, time};

pub const PATHS: [Path; 2] = [Path::Cx, Path::Message];
/// Its rounds are shorter and more than others', so that most of them miss the machine's stalls.
const SHORTER: u32 = 5;
const MORE: u32 = 3;

#[derive(Serialize)]
pub struct Latency {
    pub seconds: f64,
    pub rounds: u32,
    pub paths: Vec<Comparison>,
}

#[derive(Serialize)]
pub struct Comparison {
    #[serde(flatten)]
    pub group: Group<Delays>,
    /// The median, over the rounds, of imsplane's time divided by the bare relay's.
    pub times_bare_relay: Option<Ratios>,
}

/// Of one round, or the median of each figure over the rounds.
#[derive(Clone, Copy, Serialize)]
pub struct Delays {
    pub p50_us: f64,
    pub p99_us: f64,
    /// None for a peer, which could not hold that rate.
    pub half_load: Option<HalfLoad>,
    pub was_disturbed: bool,
}

#[derive(Clone, Copy, Serialize)]
pub struct HalfLoad {
    pub exchanges_a_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
}

#[derive(Serialize)]
pub struct Ratios {
    pub p50: f64,
    pub p99: f64,
    pub half_load_p50: f64,
    pub half_load_p99: f64,
}

pub(super) fn measure(bench: &Bench, cores: Cores, privileges: &Privileges) -> Latency {
    let (span, rounds) = (bench.duration / SHORTER, u32::from(bench.rounds) * MORE);
    println!("\nThe round trip, alone and at half load; {} each, medians of {rounds}.", time(span));
    let paths = PATHS.into_iter().filter(|path| bench.paths().contains(path)).map(|path| {
        // With one instance behind each, the generator does the same work for all.
        let trials = path.trials(bench).into_iter().filter(|it| bench.wants(it.subject));
        let trials = trials.map(|it| Trial { crowd: Some(Crowd::Instances(1)), ..it });
        let mut results = Vec::from_iter(trials.map(|it| (it, privileges.begin(it))));
        for round in 1..=rounds {
            show_progress(&format!("round {round}: {}", path.name()));
            take_turns(&mut results, cores, span);
        }
        show_progress("");
        let comparison = Comparison::of(path, &results);
        comparison.group.print(&comparison.title());
        comparison.verdict().inspect(|it| println!("  {it}"));
        comparison
    });
    let paths = Vec::from_iter(paths);
    let mut all = paths.iter().flat_map(|it| &it.group.subjects).filter_map(Entry::measured);
    if all.any(|it| it.was_disturbed) {
        println!("\n? The machine was busy with other work, so this row means little.");
    }
    Latency { seconds: span.as_secs_f64(), rounds, paths }
}

/// imsplane is first. Its rate of this round is the one that the bare relay gets.
fn take_turns(results: &mut [(Trial, Outcome<Vec<Delays>>)], cores: Cores, span: Duration) {
    let mut half = None;
    for (trial, outcome) in results {
        let Outcome::Measured(rounds) = outcome else { continue };
        let measured = trial.run_with(cores, span, |generator, _| {
            let rate = match trial.subject {
                Subject::Imsplane => Some(full_rate(generator, span)? / 2.0),
                Subject::BareRelay => half,
                _ => None,
            };
            Delays::measure(generator, rate, span)
        });
        match measured {
            Ok(delays) => {
                half = half.or(delays.half_load.map(|it| it.exchanges_a_second));
                rounds.push(delays);
            }
            Err(error) => *outcome = Outcome::Failed(format!("{error:#}")),
        }
    }
}

fn full_rate(generator: &mut Generator, span: Duration) -> Result<f64> {
    let elapsed = generator.time(span)?;
    Ok(generator.window.tally.latency.len().max(1) as f64 / elapsed.as_secs_f64())
}

/// p50 and p99, in microseconds.
fn percentiles(generator: &mut Generator, span: Duration) -> Result<[f64; 2]> {
    generator.run_for(span / 10)?;
    generator.time(span)?;
    Ok([50.0, 99.0].map(|it| generator.window.tally.percentile(it).as_secs_f64() * 1e6))
}

impl Delays {
    fn measure(generator: &mut Generator, rate: Option<f64>, span: Duration) -> Result<Delays> {
        let (spin, room) = (Spin::start()?, generator.window.limit);
        generator.stop_pausing();
        generator.restart(1)?;
        let [p50_us, p99_us] = percentiles(generator, span)?;
        let mut half_load = None;
        if let Some(exchanges_a_second) = rate {
            generator.restart(room)?;
            generator.pace(exchanges_a_second);
            let [p50_us, p99_us] = percentiles(generator, span)?;
            half_load = Some(HalfLoad { exchanges_a_second, p50_us, p99_us });
        }
        Ok(Delays { p50_us, p99_us, half_load, was_disturbed: spin.was_disturbed()? })
    }

    fn median(rounds: &[Delays]) -> Delays {
        let loaded = Vec::from_iter(rounds.iter().filter_map(|it| it.half_load));
        Delays {
            p50_us: middle(rounds.iter().map(|it| it.p50_us)),
            p99_us: middle(rounds.iter().map(|it| it.p99_us)),
            half_load: (!loaded.is_empty()).then(|| HalfLoad {
                exchanges_a_second: middle(loaded.iter().map(|it| it.exchanges_a_second)),
                p50_us: middle(loaded.iter().map(|it| it.p50_us)),
                p99_us: middle(loaded.iter().map(|it| it.p99_us)),
            }),
            was_disturbed: 2 * rounds.iter().filter(|it| it.was_disturbed).count() > rounds.len(),
        }
    }

    fn times(&self) -> [Option<f64>; 4] {
        let half = self.half_load;
        [Some(self.p50_us), Some(self.p99_us), half.map(|it| it.p50_us), half.map(|it| it.p99_us)]
    }
}

impl Row for Delays {
    const HEADINGS: &[&str] = &["p50 alone", "p99 alone", "p50 at half", "p99 at half"];

    fn cells(&self) -> Vec<String> {
        let show = |it: f64| if it < 100.0 { format!("{it:.1} µs") } else { micros(it) };
        let mut cells = Vec::from(self.times().map(|it| it.map_or("-".into(), show)));
        cells[0].extend(self.was_disturbed.then_some('?'));
        cells
    }
}

impl Comparison {
    fn of(path: Path, results: &[(Trial, Outcome<Vec<Delays>>)]) -> Comparison {
        let rounds = |subject| results.iter().find(|it| it.0.subject == subject)?.1.measured();
        let ratios = |(ours, bare): (&Vec<Delays>, &Vec<Delays>)| {
            let [p50, p99, half_load_p50, half_load_p99] = std::array::from_fn(|at| {
                let ratio = |(a, b): (&Delays, &Delays)| Some(a.times()[at]? / b.times()[at]?);
                middle(ours.iter().zip(bare).filter_map(ratio))
            });
            Ratios { p50, p99, half_load_p50, half_load_p99 }
        };
        let entry = |(trial, outcome): &(Trial, Outcome<Vec<Delays>>)| Entry {
            name: label(Trial { crowd: None, ..*trial }, trial.io),
            outcome: outcome.map(|rounds| Delays::median(rounds)),
        };
        let subjects = results.iter().map(entry).collect();
        Comparison {
            group: Group { path: path.name(), traffic: describe(results[0].0), subjects },
            times_bare_relay: rounds(Subject::Imsplane).zip(rounds(Subject::BareRelay)).map(ratios),
        }
    }

    pub fn title(&self) -> String {
        let half = self.group.subjects[0].measured().and_then(|it| it.half_load);
        let rate =
            half.map(|it| format!("; half load is {} a second", count(it.exchanges_a_second)));
        format!("{}{}", self.group.traffic, rate.unwrap_or_default())
    }

    pub fn verdict(&self) -> Option<String> {
        let Ratios { p50, p99, half_load_p50, half_load_p99 } = self.times_bare_relay.as_ref()?;
        Some(format!(
            "imsplane over the bare relay: alone, p50 {p50:.2}x and p99 {p99:.2}x; \
             at half load, p50 {half_load_p50:.2}x and p99 {half_load_p99:.2}x"
        ))
    }
}
