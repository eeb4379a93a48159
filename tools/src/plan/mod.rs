//! `imsplane-lab plan`: from subscribers and their busy hour to nodes, cores and links.
//!
//! The model rests on two measurements of real nodes: `observe` sees the messages of each
//! procedure, and `calibrate` its CPU time. `validate` holds the result against other traffic.

mod bed;
mod calibrate;
mod caveats;
mod costs;
mod flows;
mod model;
mod observe;
mod procedure;
mod quantity;
mod report;
mod sizing;
mod traffic;
mod validate;

use std::fs::File;
use std::io::{Read, Write, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
pub use calibrate::{Effort, measure_costs};
use clap::{Args, Subcommand, value_parser};
pub use costs::Costs;
use flows::Flows;
use model::Plan;
use traffic::{MAX_SUBSCRIBERS, Traffic};

const MAX_FILE: u64 = 16 << 20;

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(disable_help_subcommand = true)]
pub struct Arguments {
    #[command(subcommand)]
    check: Option<Check>,
    /// The subscribers and their busy hour, as in docs/examples/traffic.toml
    #[arg(required = true, value_name = "TRAFFIC.toml")]
    traffic: Option<PathBuf>,
    /// Take the costs from what `bench --costs --json FILE` saved [default: a shipped result]
    #[arg(long, value_name = "FILE")]
    bench: Option<PathBuf>,
    /// Plan for this many, in place of the file's number
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..=MAX_SUBSCRIBERS))]
    subscribers: Option<u64>,
    /// Print JSON, and not tables
    #[arg(long)]
    json: bool,
}

#[derive(Subcommand)]
enum Check {
    /// Predict where real nodes saturate under three mixes of traffic, and measure it
    Validate(validate::Validate),
    /// Capture the messages of each procedure between real nodes
    Flows(observe::Observe),
}

impl Arguments {
    pub fn run(self) -> Result<ExitCode> {
        match self.check {
            Some(Check::Validate(validate)) => validate.run().map(|()| ExitCode::SUCCESS),
            Some(Check::Flows(observe)) => observe.run().map(|()| ExitCode::SUCCESS),
            None => self.plan(),
        }
    }

    fn plan(self) -> Result<ExitCode> {
        let file = self.traffic.context("name a traffic file")?;
        let mut traffic = match Traffic::parse(&file, &read(&file)?) {
            Ok(traffic) => traffic,
            Err(findings) => {
                eprint!("{findings}");
                return Ok(ExitCode::FAILURE);
            }
        };
        traffic.subscribers = self.subscribers.map_or(traffic.subscribers, |it| it as f64);
        let (costs, origin) = Costs::load(self.bench.as_deref())?;
        let plan = Plan::new(&traffic, &Flows::recorded()?, &costs, origin);
        let text = match self.json {
            true => serde_json::to_string_pretty(&plan)? + "\n",
            false => plan.to_string(),
        };
        stdout().write_all(text.as_bytes()).context("cannot print the plan")?;
        Ok(ExitCode::SUCCESS)
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MAX_FILE, "{} has more than 16 MiB", path.display());
    Ok(bytes)
}
