//! `imsplane-lab drill transfer-storm`: a P-CSCF and then an S-CSCF are drained of a crowd of phones.

mod long_calls;
mod nodes;
mod report;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, value_parser};
use imsplane::internal::ims::ue::Settings;
use long_calls::LongCalls;
use nodes::{NAMES, Nodes};
use report::Drain;

use super::calls::{Calls, Traffic};
use super::crowd::Crowd;
use super::nodes::Victim;
use crate::bench::{parse_duration, print_machine};
use crate::ims::users::MAX_USERS;
use crate::rig::{self, PATIENCE};
use crate::units::count;

/// The percentage that each target is to get.
const SPLIT: [f64; 2] = [60.0, 40.0];
/// Between two looks at whether the order has ended.
const SPELL: Duration = Duration::from_millis(100);
/// Users a second, below which an order is taken to be stuck.
const SLOWEST: u32 = 10;

#[derive(Args)]
pub struct TransferStorm {
    /// The phones on each source
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(100..=MAX_USERS as i64))]
    users: u32,
    /// Those of them that are in a call throughout [default: a twentieth]
    #[arg(long, value_parser = value_parser!(u32).range(2..))]
    in_calls: Option<u32>,
    /// Others, who make short calls to each other [default: a tenth]
    #[arg(long, value_parser = value_parser!(u32).range(2..))]
    active: Option<u32>,
    /// Short calls a second
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000))]
    rate: u32,
    /// That of each order, in users a second
    #[arg(long, default_value_t = 5000, value_parser = value_parser!(u32).range(1..))]
    pace: u32,
    /// That of the CSCFs and the CFS. A move may take five times as long
    #[arg(long, default_value = "2s", value_parser = parse_duration)]
    answer_timeout: Duration,
    /// A call that is not answered in this time has failed
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    give_up: Duration,
}

impl TransferStorm {
    pub const NAME: &str = "transfer-storm";
    pub const OUTCOME: &str = "a P-CSCF and an S-CSCF are drained within 1% of the order, no call \
        drops, and new calls succeed";

    pub fn run(self) -> Result<()> {
        let busy = self.active().saturating_add(self.in_calls());
        ensure!(busy <= self.users, "--active and --in-calls are more than --users");
        print_machine();
        let [users, in_calls, rate, active, pace] =
            [self.users, self.in_calls(), self.rate, self.active(), self.pace]
                .map(|it| count(it.into()));
        println!(
            "{users} phones, {in_calls} of them in calls; {rate} new calls a second among {active} \
             others; a pace of {pace}."
        );
        let mut nodes = Nodes::start(&self)?;
        let drains =
            self.play(&nodes).map_err(|error| anyhow!("{error:#}{}", nodes.last_words()))?;
        report::print(&drains);
        let faults = Vec::from_iter(drains.iter().flat_map(Drain::faults));
        ensure!(faults.is_empty(), "{} failed: {}", Self::NAME, faults.join("; "));
        println!("\n{} held.", Self::NAME);
        Ok(())
    }

    fn active(&self) -> u32 {
        self.active.unwrap_or(self.users / 10)
    }

    fn in_calls(&self) -> u32 {
        self.in_calls.unwrap_or(self.users / 20) / 2 * 2
    }

    fn traffic(&self) -> Traffic {
        let TransferStorm { users, rate, give_up, answer_timeout, .. } = *self;
        Traffic { users, active: self.active(), rate, give_up, answer_timeout }
    }

    fn play(&self, nodes: &Nodes) -> Result<[Drain; 2]> {
        let settings = [false, true].map(|subscribes| {
            Arc::new(Settings {
                pcscfs: vec![nodes.addresses[Victim::Pcscf as usize][0]],
                subscribes,
                retry: Duration::from_secs(2),
                lcf: Some(nodes.operator.lcf()),
                ..Settings::default()
            })
        });
        let settings = |_, subscribes| settings[usize::from(subscribes)].clone();
        let mut crowd = Crowd::new(&self.traffic(), nodes.site.hss_proxy, settings)?;
        let start = Instant::now();
        crowd.register()?;
        eprintln!("All registered in {:.0?}.", start.elapsed());
        let first = self.drain(Victim::Pcscf, nodes, &mut crowd)?;
        // Their only P-CSCF is dead now.
        ensure!(first.stayed == 0, "{} failed: {}", Self::NAME, first.faults().join("; "));
        Ok([first, self.drain(Victim::Scscf, nodes, &mut crowd)?])
    }

    fn drain(&self, role: Victim, nodes: &Nodes, crowd: &mut Crowd) -> Result<Drain> {
        let (users, active) = (self.users as usize, self.active() as usize);
        let long_calls = LongCalls::place(active..active + self.in_calls() as usize, crowd)?;
        let [source, first, second] = NAMES[role as usize];
        await_users(nodes, crowd, &[(source, self.users.into()), (first, 0), (second, 0)])?;

        let ([most, rest], pace) = (SPLIT, self.pace);
        let words =
            format!("drain {source} --to {first}={most}% --to {second}={rest}% --pace {pace}");
        let (start, mut ctl) = (crowd.now(), nodes.ctl(&words)?);
        let longest = 3 * PATIENCE + Duration::from_secs((self.users / SLOWEST.min(pace)).into());
        let mut calls = Calls::new(self.traffic(), role, start);
        let (order, account) = loop {
            calls.dial_for(SPELL, crowd)?;
            ensure!(crowd.now() - start < longest, "`ctl {words}` has not ended");
            if let Some(printed) = ctl.poll()? {
                break printed.order()?;
            }
        };
        report::print_account(source, &account);
        let traffic = calls.finish(crowd)?;

        let by_phones = count_at_targets(role, nodes, crowd, users);
        let counts = [by_phones, nodes.users_at_targets(role)?];
        nodes.kill_source(role)?;
        Ok(Drain {
            users,
            moved: order.moved,
            time: Duration::from_millis(
                order.ended.unwrap_or_default().saturating_sub(order.created),
            ),
            counts,
            stayed: users - by_phones.iter().sum::<u64>() as usize,
            long_calls: long_calls.count(),
            dropped: long_calls.dropped(crowd),
            byes: long_calls.hang_up(crowd)?,
            traffic,
        })
    }
}

/// Until the CFS finds each of these up, with so many users.
fn await_users(nodes: &Nodes, crowd: &mut Crowd, wanted: &[(&str, u64)]) -> Result<()> {
    let mut ctl = nodes.ctl("nodes")?;
    rig::wait_for(&format!("the CFS to count {wanted:?}"), || {
        crowd.turn()?;
        crowd.events.clear();
        let Some(printed) = ctl.poll()? else { return Ok(None) };
        ctl = nodes.ctl("nodes")?;
        Ok(printed.shows(wanted)?.then_some(()))
    })
}

/// By the phones' own bindings.
fn count_at_targets(role: Victim, nodes: &Nodes, crowd: &Crowd, users: usize) -> [u64; 2] {
    let [_, targets @ ..] = nodes.addresses[role as usize];
    targets.map(|node| (0..users).filter(|&it| crowd.is_at(it, node)).count() as u64)
}
