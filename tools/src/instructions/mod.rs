//! `imsplane-lab instructions`: what a message costs a worker, counted and not timed.

mod scenes;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::Args;
use scenes::{CYCLES, SCENES, Scene};

use crate::rig;
use crate::units::count;

const MARGIN: f64 = 0.03;
/// One dump for each counted turn, without the work of the peers inside the ports.
const CALLGRIND: [&str; 6] = [
    "--quiet",
    "--tool=callgrind",
    "--zero-before=*counted_turn",
    "--dump-after=*counted_turn",
    "--toggle-collect=*scale::book::Book*::timed*",
    "--collect-atstart=yes",
];

type Counts = BTreeMap<String, u64>;
/// By the kind of build.
type Record = BTreeMap<String, Counts>;

#[derive(Args)]
pub struct Instructions {
    /// Fail if a count is more than 3% from the one in this file
    #[arg(long, value_name = "FILE")]
    check: Option<PathBuf>,
    /// Write the counts into this file, beside those of other kinds of build
    #[arg(long, value_name = "FILE", conflicts_with = "check")]
    record: Option<PathBuf>,
    #[arg(long, hide = true)]
    play: bool,
}

impl Instructions {
    pub fn run(self) -> Result<()> {
        if self.play {
            return SCENES.iter().try_for_each(Scene::play);
        }
        let profile = if cfg!(debug_assertions) { "debug" } else { "release" };
        let build = format!("{} {profile}", env::consts::ARCH);
        let file = self.check.as_ref().or(self.record.as_ref().filter(|it| it.exists()));
        let mut record = file.map(|it| read(it)).transpose()?.unwrap_or_default();
        let recorded = self.check.as_ref().map(|file| {
            record.get(&build).with_context(|| format!("{} has no {build} counts", file.display()))
        });
        let (recorded, counts) = (recorded.transpose()?, measure()?);
        println!("Instructions of one worker, in an {build} build");
        for (name, &now) in &counts {
            let change = recorded.and_then(|it| change(now, *it.get(name)?));
            let change = change.map(|it| format!("{:>+8.1}%", it * 100.0)).unwrap_or_default();
            println!("  {name:<20}{:>9}{change}", count(now as f64));
        }
        ensure!(
            recorded.is_none_or(|it| agree(&counts, it)),
            "a count is more than {}% from its record: if the change is meant, run this with --record",
            MARGIN * 100.0
        );
        if let Some(file) = &self.record {
            record.insert(build, counts);
            fs::write(file, serde_json::to_string_pretty(&record)? + "\n")
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(())
    }
}

fn read(file: &Path) -> Result<Record> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(file)?)?);
    read().with_context(|| format!("cannot read {}", file.display()))
}

fn change(now: u64, before: u64) -> Option<f64> {
    (before > 0).then(|| now as f64 / before as f64 - 1.0)
}

/// A fall counts too, since a stale record would hide the next rise.
fn agree(counts: &Counts, recorded: &Counts) -> bool {
    let is_near = |(&now, &before)| change(now, before).is_some_and(|it| it.abs() <= MARGIN);
    counts.keys().eq(recorded.keys()) && counts.values().zip(recorded.values()).all(is_near)
}

fn measure() -> Result<Counts> {
    let valgrind = rig::find_program("valgrind").context("valgrind is not installed")?;
    let folder = tempfile::tempdir()?;
    let status = (Command::new(valgrind).args(CALLGRIND).arg("--callgrind-out-file=dump"))
        .arg(env::current_exe()?)
        .args(["instructions", "--play"])
        .current_dir(&folder)
        .status()?;
    ensure!(status.success(), "the worker under callgrind ended with {status}");
    let (mut counts, mut dumps) = (Counts::new(), 1..);
    for scene in &SCENES {
        let mut totals = Counts::new();
        for (&name, dump) in scene.turns.repeat(CYCLES).iter().zip(&mut dumps) {
            let dump = folder.path().join(format!("dump.{dump}"));
            *totals.entry(name.into()).or_default() += total(&dump)?;
        }
        let exchanges = (CYCLES * scene.exchanges) as u64;
        counts.extend(totals.into_iter().map(|(name, total)| (name, total / exchanges)));
    }
    Ok(counts)
}

fn total(dump: &Path) -> Result<u64> {
    let text = fs::read_to_string(dump).context("callgrind saw no turn: is the lab stripped?")?;
    let total = text.lines().find_map(|line| line.strip_prefix("totals: ")?.parse().ok());
    total.context("callgrind's dump has no total")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_agree_within_the_margin_either_way_and_only_under_the_same_names() {
        let one = |name: &str, count| Counts::from([(name.to_owned(), count)]);
        let agrees = [969, 971, 1029, 1031].map(|it| agree(&one("UAR", it), &one("UAR", 1000)));
        assert_eq!(agrees, [false, true, true, false]);
        assert!(!agree(&one("UAR", 1000), &one("UAA", 1000)));
    }
}
