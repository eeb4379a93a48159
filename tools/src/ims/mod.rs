//! `imsplane-lab ims`: what users and calls cost an S-CSCF, and registrations from end to end.

pub mod chain;
mod hss;
pub mod operator;
pub mod phones;
mod planning;
pub mod stand;
mod storm;
mod surroundings;
pub mod text;
pub mod users;

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use clap::{Args, ValueEnum, value_parser};
use imsplane_hw::cores;
use stand::{Calls, IN_FLIGHT, Stand};
pub use storm::{Storm, TransferStorm};
use surroundings::Task;
use users::MAX_USERS;

use crate::bench::{parse_duration, print_machine};
use crate::rig::postgres::Postgres;
use crate::units::count;

/// A generator that waits for less than a tenth of its time is the limit.
const BUSY: f64 = 0.9;

#[derive(Args)]
pub struct Ims {
    /// The parts to measure [default: all]
    parts: Vec<Part>,
    /// The users of the larger S-CSCF; the smaller has a tenth of them
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(20..=MAX_USERS))]
    users: u64,
    /// The users who register from end to end, on each store
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u64).range(2..=MAX_USERS))]
    registrations: u64,
    /// How long each measurement of calls lasts
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    duration: Duration,
    /// How many times each is made; medians are shown
    #[arg(long, default_value_t = 9, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// The memory and the calls of an S-CSCF among stand-ins
    Scscf,
    /// Registrations through every real part, with the HSS on SQLite
    Sqlite,
    /// The same on a PostgreSQL server that the lab starts
    Postgresql,
    /// Orders over as many locations as there are users, on both stores
    Planning,
}

impl Ims {
    pub fn run(self) -> Result<()> {
        let wants = |part| self.parts.is_empty() || self.parts.contains(&part);
        print_machine();
        if wants(Part::Scscf) {
            // A thread of its own, since it gets pinned.
            let outcome = thread::scope(|scope| scope.spawn(|| self.measure_scscf()).join());
            outcome.map_err(|_| anyhow!("the generator panicked"))??;
        }
        if wants(Part::Sqlite) || wants(Part::Postgresql) {
            println!(
                "\n{:34}{:>16}",
                format!("{} users, from end to end", count(self.registrations as f64)),
                "registrations/s"
            );
        }
        let row = |name: &str, rate| println!("{name:34}{:>16}", count(rate));
        if wants(Part::Sqlite) {
            let folder = tempfile::tempdir()?;
            let store = folder.path().join("subscribers.db").display().to_string();
            row("  SQLite", chain::measure(&store, folder.path(), self.registrations)?);
        }
        if wants(Part::Postgresql) {
            let folder = tempfile::tempdir()?;
            match Postgres::start()? {
                Some(server) => row(
                    "  PostgreSQL",
                    chain::measure(&server.url, folder.path(), self.registrations)?,
                ),
                None => println!("  PostgreSQL skipped: it is not installed"),
            }
        }
        if wants(Part::Planning) {
            self.measure_planning()?;
        }
        println!("\nEvery answer was checked.");
        Ok(())
    }

    fn measure_planning(&self) -> Result<()> {
        let folders = [tempfile::tempdir()?, tempfile::tempdir()?];
        planning::print_heading();
        let file = folders[0].path().join("locations.db").display().to_string();
        planning::measure("SQLite", &file, folders[0].path(), self.users)?;
        match Postgres::start()? {
            Some(server) => {
                planning::measure("PostgreSQL", &server.url, folders[1].path(), self.users)?
            }
            None => println!("  PostgreSQL skipped: it is not installed"),
        }
        Ok(())
    }

    fn measure_scscf(&self) -> Result<()> {
        let &[load, .., core] = &cores::available()[..] else { bail!("this needs two cores") };
        let (many, few) = (self.users, self.users / 10);
        let mut stands =
            [Stand::proxy(core, few)?, Stand::scscf(core, few)?, Stand::scscf(core, many)?];
        cores::pin(load)?;
        let duration = humantime::format_duration(self.duration);
        println!(
            "Node on core {core}, stand-ins on core {load}, {IN_FLIGHT} in flight; {duration} of calls, medians of {}.",
            self.rounds
        );

        let [_, smaller, larger] = &mut stands;
        let empty = larger.node.resident()?;
        smaller.for_each_user(Task::Register)?;
        let title = format!("An S-CSCF of {} users", count(many as f64));
        println!("\n{title:34}{:>16}{:>12}{:>14}", "a second", "resident", "bytes a user");
        for (task, name) in
            [(Task::Register, "  registered"), (Task::Subscribe, "  and subscribed to reg-event")]
        {
            let rate = count(larger.for_each_user(task)?);
            let resident = larger.node.resident()?;
            let each = count(resident.saturating_sub(empty) as f64 / many as f64);
            println!("{name:34}{rate:>16}{:>9} MB{each:>14}", count(resident as f64 / 1e6));
        }
        smaller.for_each_user(Task::Subscribe)?;

        // In turns, so that a slow spell of the machine spoils few ratios.
        let mut round =
            || stands.iter_mut().map(|it| it.call(self.duration)).collect::<Result<Vec<_>>>();
        let rounds = (0..self.rounds).map(|_| round()).collect::<Result<Vec<_>>>()?;
        print_calls(&rounds, [few, many].map(|users| count(users as f64)));
        Ok(())
    }
}

/// Each round has the proxy's, the smaller S-CSCF's and the larger one's.
fn print_calls(rounds: &[Vec<Calls>], [few, many]: [String; 2]) {
    let median = |figure: &dyn Fn(&[Calls]) -> f64| {
        let mut values: Vec<_> = rounds.iter().map(|round| figure(round)).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    };
    println!(
        "\n{:34}{:>16}{:>12}{:>14}{:>8}{:>11}",
        "Calls", "calls/s ", "cost", "in user mode", "cost", "generator"
    );
    let names = [
        "  plain proxy".to_owned(),
        format!("  S-CSCF of {few}, both legs"),
        format!("  S-CSCF of {many}, both legs"),
    ];
    for (at, name) in names.iter().enumerate() {
        let busy = median(&|it| it[at].generator_busy);
        println!(
            "{name:34}{:>15}{}{:>11.2}x{:>11.1} µs{:>7.2}x{:>10.0}%",
            count(median(&|it| it[at].rate)),
            if busy > BUSY { '*' } else { ' ' },
            median(&|it| it[0].rate / it[at].rate),
            median(&|it| it[at].user_time * 1e6),
            median(&|it| it[at].user_time / it[0].user_time),
            100.0 * busy,
        );
    }
    let share = 100.0 * median(&|it| it[2].rate / it[1].rate);
    if (0..names.len()).any(|at| median(&|it| it[at].generator_busy) > BUSY) {
        println!("* The generator was the limit, so the node can do more than this.");
    }
    println!("With {many} users the call rate is {share:.0}% of that with {few}.");
}
