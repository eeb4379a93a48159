//! What procedures and users cost each node: the `costs` section of a bench result.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use imsplane::internal::config::decode;
use serde::{Deserialize, Serialize};

use super::procedure::{Party, Procedure, Samples};
use crate::bench::results::VERSION;
use crate::units::count;

const SHIPPED: &str = include_str!("shipped.json");
const HOW: &str = "make one with `imsplane-lab bench --costs --json FILE`";

pub type ByNode = BTreeMap<Party, f64>;

#[derive(Serialize, Deserialize)]
pub struct Costs {
    /// Registered during the measurement.
    pub users: u64,
    pub rounds: usize,
    pub in_flight: usize,
    /// How far the dearest round was above the cheapest, as a share of the median one.
    pub spread: f64,
    pub bytes_a_user: ByNode,
    pub procedures: Vec<Sample>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Sample {
    #[serde(flatten)]
    pub procedure: Procedure,
    /// The kernel's share included.
    pub cpu_microseconds: ByNode,
}

/// Where and when costs were measured.
#[derive(Clone, Serialize, Deserialize)]
pub struct Origin {
    /// None for the shipped result.
    #[serde(skip_deserializing)]
    pub file: Option<String>,
    pub date: String,
    pub machine: Machine,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Machine {
    pub processor: String,
    pub is_debug_build: bool,
}

/// The seconds of a core that so many of each procedure take at this node.
pub fn cpu_time(samples: &[Sample], node: Party, traffic: &[(Procedure, f64)]) -> f64 {
    let of_sample = |wanted| {
        let sample = samples.iter().find(|it| it.procedure == wanted);
        sample.expect("each was measured").cpu_microseconds[&node] / 1e6
    };
    Samples::OF_COSTS.total(traffic, of_sample)
}

impl Costs {
    /// From a bench result, or else from the shipped one.
    pub fn load(file: Option<&Path>) -> Result<(Costs, Origin)> {
        let Some(file) = file else { return Costs::parse(SHIPPED).context("the shipped result") };
        let (name, (text, undecodable)) = (file.display().to_string(), decode(&super::read(file)?));
        ensure!(undecodable.is_none(), "{name} is not UTF-8 text: {HOW}");
        let (costs, origin) = Costs::parse(&text).with_context(|| name.clone())?;
        Ok((costs, Origin { file: Some(name), ..origin }))
    }

    fn parse(text: &str) -> Result<(Costs, Origin)> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        #[derive(Deserialize)]
        struct Section {
            costs: Option<Costs>,
        }
        let Versioned { version } =
            serde_json::from_str(text).with_context(|| format!("not a bench result ({HOW})"))?;
        ensure!(
            version == VERSION,
            "it has version {version}, and this lab reads {VERSION}: {HOW}"
        );
        let Section { costs: Some(costs) } = serde_json::from_str(text)? else {
            bail!("this bench result has no costs: {HOW}");
        };
        costs.check()?;
        Ok((costs, serde_json::from_str(text)?))
    }

    fn check(&self) -> Result<()> {
        let is_within = |figure: Option<&f64>| figure.is_some_and(|it| (0.0..=1e6).contains(it));
        for wanted in Samples::OF_COSTS.all() {
            let found = Vec::from_iter(self.procedures.iter().filter(|it| it.procedure == wanted));
            let [Sample { cpu_microseconds, .. }] = found[..] else {
                bail!("`procedures` must have \"{wanted}\" once");
            };
            for node in Party::NODES {
                let time = cpu_microseconds.get(&node);
                // Each node has a part in a registration, so no plan divides by zero.
                ensure!(
                    is_within(time) && (time > Some(&0.0) || !wanted.kind.sends_register()),
                    "`cpu_microseconds` of \"{wanted}\" has no possible time for the {}",
                    node.name()
                );
            }
        }
        for node in Party::NODES.into_iter().filter(|it| it.holds_users()) {
            let size = self.bytes_a_user.get(&node);
            ensure!(is_within(size), "`bytes_a_user` has no possible size for the {}", node.name());
        }
        Ok(())
    }
}

impl Display for Costs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |name: &str, cell: &dyn Fn(Party) -> String| {
            let cells = String::from_iter(Party::NODES.map(|it| format!("{:>11}", cell(it))));
            writeln!(f, "{}", format!("{name:30}{cells}").trim_end())
        };
        row("CPU time, µs", &|node| node.name().into())?;
        for Sample { procedure, cpu_microseconds } in &self.procedures {
            row(&format!("  {procedure}"), &|node| format!("{:.1}", cpu_microseconds[&node]))?;
        }
        let size = |node| self.bytes_a_user.get(&node).copied().map(count).unwrap_or_default();
        row("Bytes a registered user", &size)?;
        write!(
            f,
            "\n{} users, {} procedures in flight; medians of {} rounds, with a spread of {:.0}%.",
            count(self.users as f64),
            self.in_flight,
            self.rounds,
            100.0 * self.spread
        )
    }
}
