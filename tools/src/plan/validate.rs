//! `plan validate`: the model's saturation against that of real nodes, for mixes that it has not seen.

use anyhow::{Result, bail, ensure};
use clap::{Args, value_parser};
use imsplane_hw::cores;

use super::bed::{Bed, Cores, Run};
use super::calibrate::{self, Effort, median, quantile};
use super::costs::{ByNode, Sample, cpu_time};
use super::procedure::Kind::{Deregistration, Message, Registration, Reregistration};
use super::procedure::{Party, Procedure, Samples};
use crate::bench::print_machine;
use crate::units::count;

/// Each procedure with its number in twenty. None is among those that calibrate.
const MIXES: [(&str, &[(Procedure, usize)]); 3] = [
    (
        "busy hour",
        &[
            (Registration.with(2), 1),
            (Reregistration.with(2), 4),
            (Deregistration.with(2), 1),
            (Procedure::call(2, 3), 6),
            (Message.with(1), 8),
        ],
    ),
    ("calls", &[(Procedure::call(3, 2), 12), (Procedure::call(1, 1), 5), (Message.with(2), 3)]),
    (
        "storm",
        &[
            (Registration.with(3), 14),
            (Reregistration.with(1), 2),
            (Procedure::call(1, 2), 3),
            (Message.with(3), 1),
        ],
    ),
];
const MIX_SIZE: usize = 20;

#[derive(Args)]
pub struct Validate {
    /// How many times to calibrate, and to measure each mix; medians are shown
    #[arg(long, default_value_t = 21, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// The users who are registered. A measurement has a fortieth as many procedures, up to 1,000
    #[arg(long, default_value_t = Effort::DEFAULT_USERS, value_parser = value_parser!(u64).range(Effort::USERS))]
    users: u64,
    /// The error beyond which it fails, in percent
    #[arg(long, default_value_t = 15, value_name = "PERCENT")]
    tolerance: u32,
}

/// One mix in one round.
struct Trial {
    procedures: f64,
    run: Run,
    predicted_cpu_seconds: ByNode,
}

impl Validate {
    pub fn run(self) -> Result<()> {
        let &[load, .., nodes] = &cores::available()[..] else { bail!("this needs two cores") };
        let effort = Effort { users: self.users, rounds: self.rounds.into() };
        print_machine();
        let rounds = calibrate::on_own_thread(|| {
            let (mut bed, _) = calibrate::fill(Cores { nodes, load }, effort)?;
            println!(
                "All nodes on core {nodes}, phones and servers on core {load}; {} users, {} in flight; medians of {}.",
                count(effort.users as f64),
                bed.in_flight(),
                effort.rounds
            );
            (0..effort.rounds).map(|_| round(&mut bed, effort)).collect::<Result<Vec<_>>>()
        })?;
        let worst = print(&rounds);
        ensure!(
            worst <= self.tolerance.into(),
            "a prediction is off by more than {}%; if the nodes had under 90% of their core, \
             other programs, the disk or the generator held them back",
            self.tolerance
        );
        println!(
            "\nEvery procedure was checked, and each prediction is within {}%.",
            self.tolerance
        );
        Ok(())
    }
}

/// The mixes come between the samples, so that both meet the same spells of the machine.
fn round(bed: &mut Bed, effort: Effort) -> Result<Vec<Trial>> {
    let repeats = (2 * effort.batch()).div_ceil(MIX_SIZE);
    let (mut runs, stride) = (Vec::new(), Samples::OF_COSTS.all().count() / (MIXES.len() + 1));
    let samples = calibrate::round(bed, effort, |bed, done| {
        if let Some((_, mix)) = MIXES.get(runs.len()).filter(|_| done % stride == 0) {
            let all = mix.iter().flat_map(|&(procedure, share)| vec![procedure; share * repeats]);
            let mut all = Vec::from_iter(all);
            fastrand::shuffle(&mut all);
            runs.push(bed.measure(all)?);
        }
        Ok(())
    })?;
    let trial = |((_, mix), run): (&(_, &[_]), _)| Trial::new(mix, repeats, run, &samples);
    Ok(MIXES.iter().zip(runs).map(trial).collect())
}

impl Trial {
    fn new(mix: &[(Procedure, usize)], repeats: usize, run: Run, samples: &[Sample]) -> Trial {
        let traffic = Vec::from_iter(mix.iter().map(|&(it, share)| (it, (share * repeats) as f64)));
        Trial {
            procedures: traffic.iter().map(|(_, count)| count).sum(),
            run,
            predicted_cpu_seconds: Party::NODES
                .map(|it| (it, cpu_time(samples, it, &traffic)))
                .into(),
        }
    }

    fn predicted(&self) -> f64 {
        self.procedures / self.predicted_cpu_seconds.values().sum::<f64>()
    }

    /// By the clock on the wall.
    fn measured(&self) -> f64 {
        self.procedures / self.run.seconds
    }

    fn error(&self) -> f64 {
        100.0 * (self.predicted() / self.measured() - 1.0)
    }
}

/// Returns the largest error, in percent.
fn print(rounds: &[Vec<Trial>]) -> f64 {
    let of = |mix: usize| rounds.iter().map(move |round| &round[mix]);
    println!(
        "\nProcedures a second   predicted   measured    error      quartiles   nodes' core   generator"
    );
    for (at, (name, _)) in MIXES.iter().enumerate() {
        let [low, error, high] = [0.25, 0.5, 0.75].map(|it| quantile(of(at).map(Trial::error), it));
        println!(
            "  {name:18}{:>11}{:>11}{error:>+8.1}%{:>15}{:>13.0}%{:>11.0}%",
            count(median(of(at).map(Trial::predicted))),
            count(median(of(at).map(Trial::measured))),
            format!("{low:+.0}% to {high:+.0}%"),
            100.0
                * median(
                    of(at).map(|it| it.run.cpu_seconds.values().sum::<f64>() / it.run.seconds)
                ),
            100.0 * median(of(at).map(|it| it.run.generator_busy)),
        );
    }
    let names = String::from_iter(Party::NODES.map(|it| format!("{:>11}", it.name())));
    println!("\nError in CPU time   {names}");
    for (at, (name, _)) in MIXES.iter().enumerate() {
        let cell = |node| {
            let ratio = |it: &Trial| it.predicted_cpu_seconds[&node] / it.run.cpu_seconds[&node];
            format!("{:>+10.0}%", 100.0 * (median(of(at).map(ratio)) - 1.0))
        };
        println!("  {name:18}{}", String::from_iter(Party::NODES.map(cell)));
    }
    (0..MIXES.len()).map(|at| median(of(at).map(Trial::error)).abs()).fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_procedure_of_a_mix_is_used_to_calibrate() {
        for (name, mix) in MIXES {
            assert_eq!(mix.iter().map(|(_, share)| share).sum::<usize>(), MIX_SIZE, "{name}");
            assert!(mix.iter().all(|(it, _)| Samples::OF_COSTS.all().all(|sample| sample != *it)));
        }
    }
}
