//! The search and the failover, for the bench's own subjects or for a node that the user runs.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use super::failover::{Case, Failover, Fault};
use super::report::{label, show_progress};
use super::results::{Entry, Group, Outcome, Results};
use super::search::{self, Capacity, Search};
use super::stand::{self, FarEnd};
use super::trial::{Subject, Trial};
use super::{Bench, Cores, Path, Privileges};
use crate::traffic::{Aim, Session};
use crate::units::{count, time};

/// The paths that have an open loop, each with its traffic.
const PATHS: [(Path, &str); 3] = [
    (Path::Cx, "UAR and UAA over kernel TCP"),
    (Path::Message, "MESSAGE and its 200 over kernel UDP"),
    (Path::Call, "whole calls over kernel UDP"),
];
/// For a node that the user runs to serve its first requests.
const FIRST_SERVICE: Duration = Duration::from_secs(3);

impl Bench {
    /// Whether any of the paths has a search, and whether any has a failover.
    pub(super) fn can_measure(&self) -> [bool; 2] {
        [self.open_paths().next().is_some(), self.open_paths().any(|it| it.0 != Path::Call)]
    }

    pub(super) fn search_subjects(&self, cores: Cores, privileges: &Privileges) -> Search {
        self.announce_search();
        let measure = |trial: Trial| {
            stand::with(trial, FarEnd::Generator, (cores, &self.goal), |session, _| {
                search::run(session, trial.subject.name(), &self.goal, self.duration)
            })
        };
        let groups = self.open_paths().map(|path| {
            let obstacle = |trial| privileges.allow(trial);
            let group = self.group(path, |_| true, obstacle, measure);
            group.print(&group.traffic);
            group
        });
        self.end_search(groups.collect())
    }

    pub(super) fn fail_subjects_over(&self, cores: Cores, privileges: &Privileges) -> Failover {
        self.announce_failover();
        let mut cases = Vec::new();
        for path in self.open_paths().filter(|it| it.0 != Path::Call) {
            for (fault, signal) in
                [(Fault::Killed, Signal::SIGKILL), (Fault::Frozen, Signal::SIGSTOP)]
            {
                let measure = |trial: Trial| {
                    show_progress(&format!("{}: {}", trial.subject.name(), fault.describe()));
                    stand::with(trial, FarEnd::Pair, (cores, &self.goal), |session, instances| {
                        let victim = &mut instances[0];
                        self.watch.run(session, &self.goal, move || victim.signal(signal))
                    })
                };
                let obstacle = |trial: Trial| match trial.subject {
                    Subject::Peer(peer) => privileges.allow(trial).and(peer.can_fail_over()),
                    _ => privileges.allow(trial),
                };
                let group = self.group(path, |it| it != Subject::BareRelay, obstacle, measure);
                group.print(fault.describe());
                cases.push(Case { fault, group });
            }
        }
        self.end_failover(cases)
    }

    pub(super) fn measure_target(&self, aim: &Aim, results: &mut Results) -> Result<()> {
        let mut session = Session::open(aim, self.goal.manner(false))?;
        session.connect(self.goal.first_rate.min(self.goal.max_rate))?;
        self.goal.await_service(&mut session, FIRST_SERVICE)?;
        let name = self.subject();
        if self.search || self.fault.is_none() {
            self.announce_search();
            let outcome = search::run(&mut session, &name, &self.goal, self.duration);
            let group = alone(aim, &name, outcome);
            group.print(&group.traffic);
            results.search = Some(self.end_search(vec![group]));
        }
        if let Some(command) = &self.fault {
            self.announce_failover();
            let outcome = self.watch.run(&mut session, &self.goal, || run_fault(command));
            let case = Case { fault: Fault::Command, group: alone(aim, &name, outcome) };
            case.group.print(case.fault.describe());
            results.failover = Some(self.end_failover(vec![case]));
        }
        session.close()
    }

    fn open_paths(&self) -> impl Iterator<Item = (Path, &'static str)> {
        PATHS.into_iter().filter(|it| self.paths().contains(&it.0))
    }

    fn group<T>(
        &self,
        (path, traffic): (Path, &str),
        takes_part: impl Fn(Subject) -> bool,
        obstacle: impl Fn(Trial) -> Result<()>,
        measure: impl Fn(Trial) -> Result<T>,
    ) -> Group<T> {
        let entry = |trial: Trial| Entry {
            name: label(trial, trial.io),
            outcome: match obstacle(trial) {
                Ok(()) => measure(trial).into(),
                Err(why) => Outcome::Skipped(format!("{why:#}")),
            },
        };
        let trials = path.trials(self).into_iter();
        let trials = trials.filter(|it| self.wants(it.subject) && takes_part(it.subject));
        let subjects = trials.map(entry).collect();
        show_progress("");
        Group { path: path.name(), traffic: traffic.into(), subjects }
    }

    fn announce_search(&self) {
        let span = humantime::format_duration(self.duration);
        println!("\nThe highest rate with {}; {span} a trial.", self.goal.describe());
    }

    fn end_search(&self, paths: Vec<Group<Capacity>>) -> Search {
        let mut rates = paths.iter().flat_map(|it| (0..it.subjects.len()).map(|at| it.rate(at)));
        if rates.any(|it| it.is_some_and(|it| it.is_lower_bound)) {
            println!("\n* The subject was not the limit, so it may hold more than this.");
        }
        let (p99_us, seconds) = (self.goal.p99.as_secs_f64() * 1e6, self.duration.as_secs_f64());
        Search { p99_us, loss: self.goal.loss, seconds, paths }
    }

    fn announce_failover(&self) {
        println!(
            "\nFailover at {} exchanges a second, watched for {}. A request is delayed after {}.",
            count(self.watch.failover_rate),
            humantime::format_duration(self.watch.watch),
            time(self.goal.p99)
        );
    }

    fn end_failover(&self, cases: Vec<Case>) -> Failover {
        let mut outages =
            cases.iter().flat_map(|it| &it.group.subjects).filter_map(Entry::measured);
        if outages.any(|it| it.generator_was_the_limit) {
            println!("\n? The generator did not keep up, so this row means little.");
        }
        self.watch.section(&self.goal, cases)
    }
}

fn alone<T>(aim: &Aim, name: &str, outcome: Result<T>) -> Group<T> {
    show_progress("");
    let (path, mix) = match aim {
        Aim::Diameter { options, .. } => ("diameter", &options.mix),
        Aim::Sip { options, .. } => ("sip", &options.mix),
    };
    let offer = aim.offer();
    let what = match &offer.replay {
        Some(file) => format!("the requests of {}", file.display()),
        None => format!("the mix {mix}"),
    };
    let gaps = if offer.poisson { ", with Poisson gaps" } else { "" };
    Group {
        path: path.into(),
        traffic: format!("{what} to {}{gaps}", offer.target),
        subjects: vec![Entry { name: name.into(), outcome: outcome.into() }],
    }
}

fn run_fault(command: &str) -> Result<()> {
    let status = Command::new("sh").args(["-c", command]).stdin(Stdio::null()).status();
    let status = status.context("cannot run --fault")?;
    ensure!(status.success(), "--fault ended with {status}");
    Ok(())
}
