//! `imsplane-lab scale`: two workers against one, on ports in memory.

pub mod book;
pub mod datagrams;
pub mod streams;
pub mod trial;

use std::time::Duration;

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use imsplane_hw::cores;
use trial::{Figures, Traffic, Trial};

use crate::bench::{parse_duration, print_machine};
use crate::units::count;

#[derive(Args)]
pub struct Scale {
    /// The traffic to measure [default: all]
    traffic: Vec<Traffic>,
    /// How long each measurement lasts
    #[arg(long, default_value = "200ms", value_parser = parse_duration)]
    duration: Duration,
    /// How many times each is made; medians are shown
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The two cores, which should not be threads of one [default: the first two]
    #[arg(long, num_args = 2, value_name = "CORE")]
    cores: Option<Vec<usize>>,
}

/// Measured one after the other, so that a slow spell of the machine spoils few ratios.
struct Round {
    one: Figures,
    /// Two nodes of one worker, which share nothing: the most that this machine has to give.
    apart: Figures,
    together: Figures,
}

impl Scale {
    pub fn run(self) -> Result<()> {
        let &[first, second, ..] = &self.cores.unwrap_or_else(cores::available)[..] else {
            bail!("this needs two cores");
        };
        let traffic =
            if self.traffic.is_empty() { Traffic::value_variants() } else { &self.traffic };
        let mut rounds: Vec<_> = traffic.iter().map(|_| Vec::new()).collect();
        for round in 0..self.rounds {
            for (&traffic, rounds) in traffic.iter().zip(&mut rounds) {
                let measure = |cores: &[&[usize]]| Trial::run(traffic, cores, self.duration);
                rounds.push(Round {
                    one: measure(&[&[if round % 2 == 0 { first } else { second }]])?,
                    together: measure(&[&[first, second]])?,
                    apart: measure(&[&[first], &[second]])?,
                });
            }
        }

        print_machine();
        let duration = humantime::format_duration(self.duration);
        println!(
            "Cores {first} and {second}; {duration} a measurement, medians of {}.\n",
            self.rounds
        );
        print_row(["", "messages/s", "times one", "quartiles", "peers", "crossing", "a hand-off"]);
        traffic.iter().zip(&rounds).for_each(|(&traffic, rounds)| print(traffic, rounds));
        println!("\nEvery answer was checked. The rates leave out the peers' share of each core.");
        Ok(())
    }
}

fn print(traffic: Traffic, rounds: &[Round]) {
    let value = traffic.to_possible_value().expect("no variant is hidden");
    println!("{}: {}", value.get_name(), value.get_help().expect("each has a comment"));
    let quartiles = |figure: &dyn Fn(&Round) -> f64| {
        let mut values: Vec<_> = rounds.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
    };
    let row = |name: &str, of: fn(&Round) -> Figures| {
        let [low, ratio, high] = quartiles(&|round| of(round).rate / round.one.rate);
        let crossing = quartiles(&|round| of(round).handoffs_a_message)[1];
        // What the two cores together spend on a message, beyond what they do apart.
        let extra = |round: &Round| 2e9 / of(round).rate - 2e9 / round.apart.rate;
        let cost = quartiles(&extra)[1] / crossing;
        print_row([
            name,
            &count(quartiles(&|round| of(round).rate)[1]),
            &format!("{ratio:.2}"),
            &format!("{low:.2}-{high:.2}"),
            &format!("{:.0}%", 100.0 * quartiles(&|round| of(round).peers)[1]),
            &format!("{:.0}%", 100.0 * crossing),
            &if crossing > 0.01 { format!("{cost:.0} ns") } else { String::new() },
        ]);
    };
    row("  one worker", |round| round.one);
    row("  two workers", |round| round.together);
    row("  two separate nodes", |round| round.apart);
}

fn print_row([name, rate, ratio, quartiles, peers, crossing, cost]: [&str; 7]) {
    let row =
        format!("{name:22}{rate:>12}{ratio:>11}{quartiles:>11}{peers:>7}{crossing:>10}{cost:>12}");
    println!("{}", row.trim_end());
}
