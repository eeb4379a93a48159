//! All that one run has measured, as `--json` saves it. A section that was not asked for is absent.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};
use imsplane_hw::cores;
use serde::Serialize;

use super::Cores;
use super::failover::Failover;
use super::latency::Latency;
use super::search::Search;
use super::throughput::Throughput;

/// It rises when a field goes or changes its meaning, and not when one is added.
pub const VERSION: u32 = 1;

#[derive(Serialize)]
pub struct Results {
    pub version: u32,
    /// When the run began, in RFC 3339's form.
    pub date: String,
    pub machine: Machine,
    /// None for a node that the user runs.
    pub cores: Option<Cores>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throughput: Option<Throughput>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency: Option<Latency>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub search: Option<Search>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failover: Option<Failover>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub costs: Option<crate::plan::Costs>,
}

#[derive(Serialize)]
pub struct Machine {
    pub processor: String,
    pub cores: usize,
    pub kernel: String,
    /// The version of the lab, and of the nodes that it starts.
    pub imsplane: String,
    pub is_debug_build: bool,
}

/// The subjects that were measured under one kind of traffic.
#[derive(Serialize)]
pub struct Group<T> {
    pub path: String,
    pub traffic: String,
    pub subjects: Vec<Entry<T>>,
}

#[derive(Serialize)]
pub struct Entry<T> {
    pub name: String,
    #[serde(flatten)]
    pub outcome: Outcome<T>,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome<T> {
    Measured(T),
    Skipped(String),
    Failed(String),
}

impl Results {
    /// Call it before the thread is pinned.
    pub fn begin() -> Results {
        Results {
            version: VERSION,
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            machine: Machine::this(),
            cores: None,
            throughput: None,
            latency: None,
            search: None,
            failover: None,
            costs: None,
        }
    }

    pub fn has_failure(&self) -> bool {
        self.throughput.iter().flat_map(|it| &it.paths).any(Group::has_failure)
            || self.latency.iter().flat_map(|it| &it.paths).any(|it| it.group.has_failure())
            || self.search.iter().flat_map(|it| &it.paths).any(Group::has_failure)
            || self.failover.iter().flat_map(|it| &it.cases).any(|it| it.group.has_failure())
    }

    pub fn save(&self, mut file: File) -> Result<()> {
        writeln!(file, "{}", serde_json::to_string_pretty(self)?).context("cannot write the JSON")
    }
}

impl Machine {
    pub fn this() -> Machine {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let cpuinfo = read("/proc/cpuinfo");
        let model = cpuinfo.lines().find_map(|it| it.strip_prefix("model name")?.split_once(": "));
        Machine {
            processor: model.map_or("Unknown processor", |(_, it)| it).into(),
            cores: cores::available().len(),
            kernel: format!("Linux {}", read("/proc/sys/kernel/osrelease").trim()),
            imsplane: env!("CARGO_PKG_VERSION").into(),
            is_debug_build: cfg!(debug_assertions),
        }
    }
}

impl<T> From<Result<T>> for Outcome<T> {
    fn from(result: Result<T>) -> Outcome<T> {
        result.map_or_else(|error| Outcome::Failed(format!("{error:#}")), Outcome::Measured)
    }
}

impl<T> Outcome<T> {
    pub fn measured(&self) -> Option<&T> {
        if let Outcome::Measured(it) = self { Some(it) } else { None }
    }

    pub fn map<U>(&self, convert: impl FnOnce(&T) -> U) -> Outcome<U> {
        match self {
            Outcome::Measured(it) => Outcome::Measured(convert(it)),
            Outcome::Skipped(why) => Outcome::Skipped(why.clone()),
            Outcome::Failed(why) => Outcome::Failed(why.clone()),
        }
    }
}

impl<T> Group<T> {
    fn has_failure(&self) -> bool {
        self.subjects.iter().any(|it| matches!(it.outcome, Outcome::Failed(_)))
    }
}

/// Files are made before anything is measured, so that a wrong path costs no run.
pub fn create(path: Option<&Path>) -> Result<Option<File>> {
    let create = |path: &Path| {
        File::create(path).with_context(|| format!("cannot write {}", path.display()))
    };
    path.map(create).transpose()
}
