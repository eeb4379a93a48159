//! The bench's table.

use std::io::{IsTerminal, stderr};

use super::results::{Machine, Outcome};
use super::throughput::Rounds;
use super::trial::{Figures, Subject, Traffic, Trial};
use super::wire::Io;
use super::{Bench, Cores, Path};
use crate::units::{count, time};

/// A generator that works more of the time than this was not kept waiting by the subject.
pub const GENERATOR_LIMIT: f64 = 0.9;
const LIMITED: char = '*';
const DISTURBED: char = '?';

pub fn print_machine() {
    let machine = Machine::this();
    println!("{}, {}", machine.processor, machine.kernel);
    if machine.is_debug_build {
        println!("This is a debug build, whose figures mean nothing: use `cargo run --release`.");
    }
}

pub(super) fn print_method(bench: &Bench, cores: Cores) {
    print_machine();
    println!(
        "Subject on core {}, load and far end on core {}; {} a measurement, median of {}.",
        cores.node,
        cores.load,
        humantime::format_duration(bench.duration),
        bench.rounds
    );
}

/// Keeps one line of a terminal up to date.
pub fn show_progress(text: &str) {
    if stderr().is_terminal() {
        eprint!("\r\x1b[K{text}");
    }
}

pub(super) fn print_table(bench: &Bench, paths: &[Path], results: &[Rounds]) {
    let outcome = |trial| results.iter().find(|(done, _)| *done == trial).map(|(_, it)| it);
    let mut marks = Vec::new();
    println!();
    print_row(["", "messages/s ", "spread", "p50", "p99", "CPU", "generator", "imsplane is"], "");
    for path in paths {
        let trials = path.trials(bench);
        let (name, in_flight) = (path.name(), trials[0].in_flight());
        println!("{name}: {}, {in_flight} in flight", describe(trials[0]));
        for &trial in &trials {
            let label = format!("  {}", label(trial, trials[0].io));
            match outcome(trial) {
                Some(Outcome::Skipped(why)) => println!("{label:<28} skipped: {why}"),
                Some(Outcome::Failed(why)) => println!("{label:<28} FAILED: {why}"),
                Some(Outcome::Measured(rounds)) => {
                    print_figures(&label, trial, rounds, rounds_of(trials[0], results), results);
                    marks.push(mark(median(rounds)));
                }
                None => {}
            }
        }
    }
    println!("\nA message is one forwarded request or answer. Every answer was checked.");
    println!("Spread: from the slowest round to the fastest.");
    println!("CPU: the subject's core was awake, polling included. Generator: it had work to do.");
    if marks.contains(&LIMITED) {
        println!("{LIMITED} The generator was the limit, so the subject can do more than this.");
    }
    if marks.contains(&DISTURBED) {
        println!("{DISTURBED} The machine was busy with other work, so this figure means little.");
    }
}

fn mark(figures: &Figures) -> char {
    match figures {
        Figures { was_disturbed: true, .. } => DISTURBED,
        _ if figures.generator_busy > GENERATOR_LIMIT => LIMITED,
        _ => ' ',
    }
}

fn print_figures(
    label: &str,
    trial: Trial,
    rounds: &[Figures],
    ours: Option<&[Figures]>,
    results: &[Rounds],
) {
    let (figures, ours) = (median(rounds), ours.map(median));
    let (rate, share) = (figures.exchanges_a_second, share_of_small_case(trial, results));
    let ratio = match (trial.subject, ours.map(|ours| ours.exchanges_a_second / rate)) {
        _ if trial.crowd.is_some() => crowded_ratio(trial, results),
        (Subject::Peer(_), Some(ratio)) => Some(format!("{ratio:.1}x")),
        (Subject::BareRelay, Some(ratio)) => Some(percent(ratio)),
        _ => share.map(|it| format!("at {}", percent(it))),
    };
    let note = match (trial.traffic, trial.subject, ours) {
        (Traffic::Call, ..) => Some(format!("{} calls/s", count(rate))),
        (Traffic::CxAmong(users), Subject::Table(_), Some(plain)) => {
            let bytes = figures.resident.saturating_sub(plain.resident) / users.0;
            Some(format!("{bytes} bytes a row"))
        }
        (_, Subject::BareRelay, _) => share.map(|it| format!("itself at {}", percent(it))),
        _ => {
            figures.bytes_a_connection.map(|it| format!("{} bytes a connection", count(it as f64)))
        }
    };
    let cells = [
        label,
        &format!("{}{}", count(rate * f64::from(trial.traffic.messages())), mark(figures)),
        &percent(spread(rounds)),
        &time(figures.median),
        &time(figures.p99),
        &percent(figures.subject_awake),
        &percent(figures.generator_busy),
        &ratio.unwrap_or_default(),
    ];
    print_row(cells, &note.unwrap_or_default());
}

fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

fn print_row([label, rate, spread, median, p99, cpu, generator, ratio]: [&str; 8], note: &str) {
    let row = format!(
        "{label:<28}{rate:>11}{spread:>7}{median:>9}{p99:>9}{cpu:>6}{generator:>11}{ratio:>13}  {note}"
    );
    println!("{}", row.trim_end());
}

/// From the slowest round to the fastest, as a share of the median.
pub fn spread(rounds: &[Figures]) -> f64 {
    let rate = median(rounds).exchanges_a_second;
    let rates = || rounds.iter().map(|round| round.exchanges_a_second);
    (rates().fold(rate, f64::max) - rates().fold(rate, f64::min)) / rate
}

pub fn median(rounds: &[Figures]) -> &Figures {
    let mut rounds: Vec<_> = rounds.iter().collect();
    rounds.sort_by(|a, b| a.exchanges_a_second.total_cmp(&b.exchanges_a_second));
    rounds[rounds.len() / 2]
}

/// The median, of one value or more.
pub fn middle(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn rounds_of(trial: Trial, results: &[Rounds]) -> Option<&[Figures]> {
    Some(results.iter().find(|it| it.0 == trial)?.1.measured()?)
}

/// Round by round, which a change in the machine's speed disturbs less than a ratio of medians.
fn median_ratio(trial: Trial, beside: Trial, results: &[Rounds]) -> Option<f64> {
    let pairs = rounds_of(trial, results)?.iter().zip(rounds_of(beside, results)?);
    Some(middle(pairs.map(|(one, other)| one.exchanges_a_second / other.exchanges_a_second)))
}

/// None if the trial is the small case.
pub fn share_of_small_case(trial: Trial, results: &[Rounds]) -> Option<f64> {
    let small = match trial.subject {
        Subject::Table(_) => Trial { subject: Subject::Imsplane, ..trial },
        _ => trial.crowd.map(|_| Trial { crowd: None, ..trial })?,
    };
    median_ratio(trial, small, results)
}

/// imsplane in a crowd is compared with itself outside it, and the bare relay with imsplane in it.
pub fn crowded_ratio(trial: Trial, results: &[Rounds]) -> Option<String> {
    let ours = trial.crowd.map(|_| Trial { subject: Subject::Imsplane, ..trial })?;
    match trial == ours {
        true => share_of_small_case(trial, results).map(|it| format!("at {}", percent(it))),
        false => median_ratio(ours, trial, results).map(percent),
    }
}

pub fn label(trial: Trial, path_io: Io) -> String {
    let mut label = trial.subject.name().to_owned();
    if let Subject::Peer(peer) = trial.subject {
        label.extend(peer.version().map(|version| format!(" {version}")));
    }
    label.extend(trial.crowd.map(|crowd| format!(", {}", crowd.describe())));
    if trial.io != path_io { label + " (kernel)" } else { label }
}

pub fn describe(Trial { traffic, io, .. }: Trial) -> String {
    let what = match traffic {
        Traffic::Cx => "UAR and UAA",
        Traffic::CxAmong(users) => {
            &format!("UAR and UAA for any of {} users", count(users.0 as f64))
        }
        Traffic::Message => "650-byte MESSAGE and its 200",
        Traffic::Call => "INVITE of 1.7 to 3 kB, 180, 200, ACK, BYE and 200",
    };
    let how = match (traffic, io) {
        (Traffic::Cx | Traffic::CxAmong(_), _) => "kernel TCP",
        (_, Io::Kernel) => "kernel UDP",
        (_, Io::AfXdp) => "AF_XDP on veth",
        (_, Io::Dpdk) => "DPDK on memif",
    };
    format!("{what} over {how}")
}
