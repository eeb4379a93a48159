//! `imsplane-lab drill restoration-storm`: an S-CSCF and then a P-CSCF die under a crowd of phones.

mod calls;
mod crowd;
mod nodes;
mod report;
mod site;
mod transfer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use calls::{Calls, Traffic};
use clap::{Args, value_parser};
use crowd::Crowd;
use imsplane::internal::ims::ue::Settings;
use nix::sys::signal::Signal;
use nodes::{Nodes, Victim};
use report::Figures;
pub use transfer::TransferStorm;

use super::users::MAX_USERS;
use crate::bench::{parse_duration, print_machine};
use crate::units::count;

#[derive(Args)]
pub struct Storm {
    /// The phones that attach and register
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(20..=MAX_USERS as i64))]
    users: u32,
    /// Those of them that call each other [default: a tenth]
    #[arg(long, value_parser = value_parser!(u32).range(2..))]
    active: Option<u32>,
    /// Calls a second
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..=10_000))]
    rate: u32,
    /// How long calls go on after each kill
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// That of the CSCFs, and how long a phone bears with a silent P-CSCF
    #[arg(long, default_value = "500ms", value_parser = parse_duration)]
    answer_timeout: Duration,
    /// A call that is not answered in this time has failed
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    give_up: Duration,
    /// What each p99 must be under
    #[arg(long, default_value = "2s", value_parser = parse_duration)]
    target: Duration,
    /// Use SIGSTOP, so that no closed port gives a node's death away
    #[arg(long)]
    hang: bool,
}

impl Storm {
    pub const NAME: &str = "restoration-storm";
    pub const OUTCOME: &str = "users of a dead S-CSCF or P-CSCF are served in time, no held call \
        is lost, and no idle phone re-attaches";

    pub fn run(self) -> Result<()> {
        ensure!(self.active() <= self.users, "--active is more than --users");
        print_machine();
        println!(
            "{} phones, {} calls a second among {} of them; answer timeout {}; {} after each {}.",
            count(self.users.into()),
            count(self.rate.into()),
            count(self.active().into()),
            humantime::format_duration(self.answer_timeout),
            humantime::format_duration(self.duration),
            self.signal(),
        );
        let (on, off) = (self.play(true)?, self.play(false)?);
        report::print(&on, &off);
        let faults = Vec::from_iter(on.iter().flat_map(|figures| figures.faults(self.target)));
        ensure!(faults.is_empty(), "{} failed: {}", Storm::NAME, faults.join("; "));
        println!("\n{} held.", Storm::NAME);
        Ok(())
    }

    fn active(&self) -> u32 {
        self.active.unwrap_or(self.users / 10)
    }

    fn traffic(&self) -> Traffic {
        let Storm { users, rate, give_up, answer_timeout, .. } = *self;
        Traffic { users, active: self.active(), rate, give_up, answer_timeout }
    }

    /// Half of the phones prefer each P-CSCF.
    fn crowd(&self, nodes: &Nodes) -> Result<Crowd> {
        let [first, second] = nodes.pcscfs;
        let settings = [false, true].map(|subscribes| {
            [[first, second], [second, first]].map(|pcscfs| {
                Arc::new(Settings {
                    pcscfs: pcscfs.into(),
                    subscribes,
                    retry: Duration::from_secs(2),
                    patience: Some(self.answer_timeout),
                    ..Settings::default()
                })
            })
        });
        Crowd::new(&self.traffic(), nodes.site.hss_proxy, |number, subscribes| {
            settings[usize::from(subscribes)][number % 2].clone()
        })
    }

    fn signal(&self) -> Signal {
        if self.hang { Signal::SIGSTOP } else { Signal::SIGKILL }
    }

    /// On a core and a store of its own.
    fn play(&self, restores: bool) -> Result<[Figures; 2]> {
        let mut nodes = Nodes::start(self, restores)?;
        let mut play = || {
            let (mut crowd, start) = (self.crowd(&nodes)?, Instant::now());
            crowd.register()?;
            let state = if restores { "on" } else { "off" };
            eprintln!("Restoration {state}: all registered in {:.0?}.", start.elapsed());
            let first = self.kill(Victim::Scscf, &mut nodes, &mut crowd)?;
            Ok([first, self.kill(Victim::Pcscf, &mut nodes, &mut crowd)?])
        };
        play().map_err(|error: anyhow::Error| anyhow!("{error:#}{}", nodes.last_words()))
    }

    /// Calls run from before the kill, and each is followed to its end.
    fn kill(&self, victim: Victim, nodes: &mut Nodes, crowd: &mut Crowd) -> Result<Figures> {
        let held_before = nodes.requests_held()?;
        let mut calls = Calls::new(self.traffic(), victim, crowd.now());
        calls.dial_for(self.duration / 5, crowd)?;
        nodes.signal(victim, self.signal())?;
        calls.note_death(nodes.address(victim), crowd);
        calls.dial_for(self.duration, crowd)?;
        let mut figures = calls.finish(crowd)?;
        figures.held = nodes.requests_held()? - held_before;
        Ok(figures)
    }
}
