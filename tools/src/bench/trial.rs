//! One measurement: one program on one core, under one kind of traffic.

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use imsplane_hw::cores;

use super::Cores;
use super::peers::Peer;
use super::table::Rows;
use super::usage::{Spin, time_asleep};
use super::wire::{Io, Wire};
use crate::diameter::{self, CxLoad, HSS, INSTANCES, Population};
use crate::load::{Flow, Generator};
use crate::rig::{Process, network};
use crate::sip::{self, Between, Callee, Caller, Ends, Scenario, SipLoad};

/// Lets buffers grow and caches fill. Its answers are checked, but not timed.
const WARM_UP: Duration = Duration::from_millis(500);
/// The default.
pub const ANSWER_TIMEOUT: &str = "500ms";
/// For a trial that fails while other programs take the generator's core.
const MAX_TRIES: u32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Trial {
    pub traffic: Traffic,
    pub io: Io,
    pub subject: Subject,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    Cx,
    /// For users drawn from all over these, and not one after the other.
    CxAmong(Population),
    Message,
    Call,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Imsplane,
    /// imsplane, with a row for each user.
    Table(Rows),
    Peer(Peer),
    BareRelay,
}

pub struct Figures {
    pub exchanges_a_second: f64,
    pub median: Duration,
    pub p99: Duration,
    /// The share of the time that the subject's core was not asleep, polling included.
    pub subject_awake: f64,
    /// The share of the time that the generator was working, and not waiting for the subject.
    pub generator_busy: f64,
    /// The bytes of memory that the subject had at the end.
    pub resident: u64,
    /// Other programs took part of the generator's core.
    pub was_disturbed: bool,
}

impl Traffic {
    /// How many messages the subject forwards in one exchange.
    pub fn messages(self) -> u32 {
        if self == Traffic::Call { 6 } else { 2 }
    }
}

impl Subject {
    pub fn name(self) -> &'static str {
        match self {
            Subject::Imsplane => "imsplane",
            Subject::Table(rows) => rows.name(),
            Subject::Peer(peer) => peer.name(),
            Subject::BareRelay => "bare relay",
        }
    }
}

impl Trial {
    /// On kernel UDP, as many exchanges as fit the receive buffer that a user gets by default.
    pub fn in_flight(self) -> usize {
        match (self.traffic, self.io) {
            (Traffic::Cx | Traffic::CxAmong(_), _) => 1024,
            (Traffic::Message, Io::Kernel) => 128,
            (Traffic::Call, Io::Kernel) => 64,
            (Traffic::Message, _) => 256,
            (Traffic::Call, _) => 128,
        }
    }

    /// Fails unless every exchange was completed correctly.
    pub fn run(self, cores: Cores, duration: Duration) -> Result<Figures> {
        let mut tries = 0;
        loop {
            tries += 1;
            // A thread of its own, since it gets pinned and may change namespace.
            let attempt = thread::spawn(move || self.attempt(cores, duration)).join();
            match attempt.map_err(|_| anyhow!("the generator panicked"))?? {
                // A far end that is kept off its core looks dead, and a proxy is right to say so.
                (Err(error), true) if tries < MAX_TRIES => {
                    let name = self.subject.name();
                    eprintln!("{name} is measured again, since the machine was busy: {error}");
                }
                (outcome, _) => return outcome,
            }
        }
    }

    /// The outcome, and whether the generator was disturbed. Fails if it could not be set up.
    fn attempt(self, cores: Cores, duration: Duration) -> Result<(Result<Figures>, bool)> {
        let (mut subject, flow) = match self.traffic {
            Traffic::Cx | Traffic::CxAmong(_) => self.set_up_diameter(cores)?,
            Traffic::Message | Traffic::Call => self.set_up_sip(cores)?,
        };
        cores::pin(cores.load)?;
        let spin = Spin::start()?;
        let outcome =
            measure(Generator::spinning(flow, self.in_flight()), &subject, cores, duration)
                .map_err(|error| anyhow!("{error:#}{}", subject.last_words()));
        Ok((outcome, spin.was_disturbed()?))
    }

    fn set_up_diameter(self, cores: Cores) -> Result<(Process, Box<dyn Flow>)> {
        // Only imsplane has instances to choose between, and to rename.
        let names = match self.subject {
            Subject::Imsplane | Subject::Table(_) => &INSTANCES[..],
            _ => &[HSS],
        };
        let (mut instances, mut far_end) = (Vec::new(), Vec::new());
        for &name in names {
            let address = network::free_address()?;
            far_end.push(diameter::Peer::listening(name, address)?);
            instances.push((name, address));
        }
        let (core, mut listen, hss) = (cores.node, network::free_address()?, instances[0].1);
        let name = self.subject.name();
        let config =
            self.io.config(core) + &diameter::proxy_config(listen, &instances, ANSWER_TIMEOUT);
        let users = if let Traffic::CxAmong(users) = self.traffic { Some(users) } else { None };
        let mut file = None;
        let mut subject = match self.subject {
            Subject::Imsplane => Process::node(name, &config)?,
            Subject::Table(rows) => {
                let (table, config) = rows.route(users.expect("a table has users"), &config)?;
                file = Some(table);
                Process::node(name, &config)?
            }
            Subject::Peer(peer) => {
                listen = peer.address(listen)?;
                peer.start(core, listen, &instances)?
            }
            Subject::BareRelay => {
                Process::ready(name, &format!("bare-relay {core} {listen} {hss}"))?
            }
        };
        let load = CxLoad::connect(listen, far_end)
            .map_err(|error| anyhow!("{error:#}{}", subject.last_words()))?;
        // The node keeps its table without the file, whose pages would be written out meanwhile.
        drop(file);
        Ok((subject, Box::new(load.among(users))))
    }

    fn set_up_sip(self, cores: Cores) -> Result<(Process, Box<dyn Flow>)> {
        let wire = Wire::lay(self.io)?;
        let Wire { node, caller, callee, .. } = wire;
        let (name, core) = (self.subject.name(), cores.node);
        let subject = match self.subject {
            Subject::Imsplane | Subject::Table(_) => {
                let proxy =
                    sip::proxy_config(node, wire.trusted_network(), &[callee], ANSWER_TIMEOUT);
                Process::node(name, &(self.io.config(core) + &proxy))?
            }
            Subject::Peer(peer) => peer.start(core, node, &[("", callee)])?,
            Subject::BareRelay => {
                let io = self.io.name();
                Process::ready(name, &format!("bare-relay {core} {node} {callee} {io} {caller}"))?
            }
        };
        let between = match self.subject {
            Subject::BareRelay => Between::BareRelay,
            _ => Between::Proxy,
        };
        let scenario = match self.traffic {
            Traffic::Call => Scenario::Call,
            _ => Scenario::Message,
        };
        let ends = Ends { caller, callee };
        let caller = Caller::new(ends, node, between, scenario);
        let far_end = Some(Callee::new(ends, between));
        Ok((subject, Box::new(SipLoad::new(wire.open_load_end(cores.load)?, caller, far_end))))
    }
}

fn measure(
    mut generator: Generator,
    subject: &Process,
    cores: Cores,
    duration: Duration,
) -> Result<Figures> {
    generator.await_service()?;
    generator.run_for(WARM_UP.min(duration))?;

    generator.window.tally.latency.reset();
    generator.idle = Duration::ZERO;
    let (slept_before, spin) = (time_asleep(cores.node)?, Spin::start()?);
    let elapsed = generator.run_until(|it, elapsed| {
        elapsed >= duration && !(it.window.tally.latency.is_empty() && it.window.tally.is_clean())
    })?;
    let slept = time_asleep(cores.node)?.saturating_sub(slept_before);
    let timed = &generator.window.tally;
    let figures = Figures {
        exchanges_a_second: timed.latency.len() as f64 / elapsed.as_secs_f64(),
        median: timed.percentile(50.0),
        p99: timed.percentile(99.0),
        subject_awake: (1.0 - slept.div_duration_f64(elapsed)).max(0.0),
        generator_busy: 1.0 - generator.idle.div_duration_f64(elapsed),
        resident: subject.resident()?,
        was_disturbed: spin.was_disturbed()?,
    };

    let tally = generator.finish()?;
    ensure!(tally.is_clean(), "{} exchanges completed, {}", tally.completed, tally.faults());
    Ok(figures)
}
