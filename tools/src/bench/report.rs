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
        let ours = match outcome(trials[0]) {
            Some(Outcome::Measured(rounds)) => Some(&rounds[..]),
            _ => None,
        };
        for &trial in &trials {
            let label = format!("  {}", label(trial, trials[0].io));
            match outcome(trial) {
                Some(Outcome::Skipped(why)) => println!("{label:<28} skipped: {why}"),
                Some(Outcome::Failed(why)) => println!("{label:<28} FAILED: {why}"),
                Some(Outcome::Measured(rounds)) => {
                    print_figures(&label, trial, rounds, ours);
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

fn print_figures(label: &str, trial: Trial, rounds: &[Figures], ours: Option<&[Figures]>) {
    let (figures, beside, ours) = (median(rounds), ours.unwrap_or_default(), ours.map(median));
    let percent = |share: f64| format!("{:.0}%", share * 100.0);
    let rate = figures.exchanges_a_second;
    let ratio = match (trial.subject, ours.map(|ours| ours.exchanges_a_second / rate)) {
        (Subject::Peer(_), Some(ratio)) => format!("{ratio:.1}x"),
        (Subject::BareRelay, Some(ratio)) => percent(ratio),
        (Subject::Table(_), Some(_)) => format!("at {}", percent(median_ratio(rounds, beside))),
        _ => String::new(),
    };
    let note = match (trial.traffic, trial.subject, ours) {
        (Traffic::Call, ..) => format!("{} calls/s", count(rate)),
        (Traffic::CxAmong(users), Subject::Table(_), Some(plain)) => {
            format!("{} bytes a row", figures.resident.saturating_sub(plain.resident) / users.0)
        }
        _ => String::new(),
    };
    let cells = [
        label,
        &format!("{}{}", count(rate * f64::from(trial.traffic.messages())), mark(figures)),
        &percent(spread(rounds)),
        &time(figures.median),
        &time(figures.p99),
        &percent(figures.subject_awake),
        &percent(figures.generator_busy),
        &ratio,
    ];
    print_row(cells, &note);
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

/// Round by round, which a change in the machine's speed disturbs less than a ratio of medians.
fn median_ratio(rounds: &[Figures], beside: &[Figures]) -> f64 {
    let ratio =
        |(one, other): (&Figures, &Figures)| one.exchanges_a_second / other.exchanges_a_second;
    let mut ratios: Vec<_> = rounds.iter().zip(beside).map(ratio).collect();
    ratios.sort_by(f64::total_cmp);
    ratios[ratios.len() / 2]
}

pub fn label(trial: Trial, path_io: Io) -> String {
    let mut label = trial.subject.name().to_owned();
    if let Subject::Peer(peer) = trial.subject {
        label.extend(peer.version().map(|version| format!(" {version}")));
    }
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
