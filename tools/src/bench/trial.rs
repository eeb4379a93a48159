//! One measurement: one program on one core, under one kind of traffic.

use std::net::{SocketAddr, TcpListener};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use imsplane_hw::cores;

use super::Cores;
use super::crowd::{Crowd, CrowdedCx, IdleConnections};
use super::peers::Peer;
use super::table::Rows;
use super::usage::{Spin, time_asleep};
use super::wire::{Io, Wire};
use crate::diameter::{self, CxLoad, HSS, INSTANCES, Population, REALM};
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
    pub crowd: Option<Crowd>,
}

/// A subject that is running, and what is connected to it besides the load.
pub struct Stage {
    subject: Process,
    idle: Option<IdleConnections>,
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
    pub bytes_a_connection: Option<u64>,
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

    pub fn run(self, cores: Cores, duration: Duration) -> Result<Figures> {
        self.run_with(cores, duration, |generator, stage| {
            measure(generator, stage, cores, duration)
        })
    }

    /// Calls `measure` once the subject is warm and saturated. Fails unless every exchange was
    /// completed correctly.
    pub fn run_with<T: Send>(
        self,
        cores: Cores,
        duration: Duration,
        measure: impl Fn(&mut Generator, &Stage) -> Result<T> + Sync,
    ) -> Result<T> {
        let drive = |mut generator: Generator, stage: &Stage| {
            generator.await_service()?;
            generator.reach_all()?;
            generator.run_for(WARM_UP.min(duration))?;
            let figures = measure(&mut generator, stage)?;
            let tally = generator.finish()?;
            ensure!(
                tally.is_clean(),
                "{} exchanges completed, {}",
                tally.completed,
                tally.faults()
            );
            Ok(figures)
        };
        let mut tries = 0;
        loop {
            tries += 1;
            // A thread of its own, since it gets pinned and may change namespace.
            let attempt = thread::scope(|scope| scope.spawn(|| self.attempt(cores, drive)).join());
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
    fn attempt<T>(
        self,
        cores: Cores,
        drive: impl Fn(Generator, &Stage) -> Result<T>,
    ) -> Result<(Result<T>, bool)> {
        let (mut stage, flow) = match self.traffic {
            Traffic::Cx | Traffic::CxAmong(_) => self.set_up_diameter(cores)?,
            Traffic::Message | Traffic::Call => self.set_up_sip(cores)?,
        };
        cores::pin(cores.load)?;
        let spin = Spin::start()?;
        let outcome = drive(Generator::spinning(flow, self.in_flight()), &stage);
        let was_disturbed = spin.was_disturbed()?;
        let outcome = outcome
            .and_then(|it| stage.idle.iter().try_for_each(IdleConnections::check).map(|()| it))
            .map_err(|error| anyhow!("{error:#}{}", stage.subject.last_words()));
        Ok((outcome, was_disturbed))
    }

    fn is_ours(self) -> bool {
        matches!(self.subject, Subject::Imsplane | Subject::Table(_))
    }

    fn instances(self) -> usize {
        match (self.crowd, self.traffic) {
            (Some(Crowd::Instances(count)), _) => count,
            (_, Traffic::Message | Traffic::Call) => 1,
            (Some(_), _) => INSTANCES.len(),
            (None, _) if self.is_ours() => INSTANCES.len(),
            (None, _) => 1,
        }
    }

    fn set_up_diameter(self, cores: Cores) -> Result<(Stage, Box<dyn Flow>)> {
        // Only imsplane renames its instances.
        let name = |it| if self.is_ours() { format!("hss{it}.{REALM}") } else { HSS.into() };
        let names = Vec::from_iter((1..=self.instances()).map(name));
        let instances = names.iter().map(|name| Ok((&**name, network::free_address()?)));
        let instances = instances.collect::<Result<Vec<_>>>()?;
        let users = if let Traffic::CxAmong(users) = self.traffic { Some(users) } else { None };
        // A pool of one needs no watcher, which would add to each round trip.
        let (mut subject, load) = match self.crowd.filter(|it| it.size() > 1) {
            Some(crowd) => {
                let listen = |&(name, at)| Ok((name, TcpListener::bind(at)?));
                let far_end = instances.iter().map(listen).collect::<Result<_>>()?;
                let (subject, at) = self.start_diameter(cores.node, &instances, users)?;
                (subject, CrowdedCx::connect(at, far_end, crowd).map(boxed))
            }
            None => {
                let listen = |&(name, at)| diameter::Peer::listening(name, at);
                let far_end = instances.iter().map(listen).collect::<Result<_>>()?;
                let (subject, at) = self.start_diameter(cores.node, &instances, users)?;
                (subject, CxLoad::connect(at, far_end).map(|it| boxed(it.among(users))))
            }
        };
        let load = load.map_err(|error| anyhow!("{error:#}{}", subject.last_words()))?;
        Ok((Stage { subject, idle: None }, load))
    }

    /// Also returns where it listens.
    fn start_diameter(
        self,
        core: usize,
        instances: &[(&str, SocketAddr)],
        users: Option<Population>,
    ) -> Result<(Process, SocketAddr)> {
        let (name, mut listen) = (self.subject.name(), network::free_address()?);
        let config =
            self.io.config(core) + &diameter::proxy_config(listen, instances, ANSWER_TIMEOUT);
        let subject = match self.subject {
            Subject::Imsplane => Process::node(name, &config)?,
            Subject::Table(rows) => {
                // The node keeps its table without the file, whose pages would be written out.
                let (_file, config) = rows.route(users.expect("a table has users"), &config)?;
                Process::node(name, &config)?
            }
            Subject::Peer(peer) => {
                listen = peer.address(listen)?;
                peer.start(core, listen, instances)?
            }
            Subject::BareRelay => {
                let relay = bare_relay(core, listen, instances.iter().map(|it| it.1));
                Process::ready(name, &(relay + if instances.len() > 1 { " --hub" } else { "" }))?
            }
        };
        Ok((subject, listen))
    }

    fn set_up_sip(self, cores: Cores) -> Result<(Stage, Box<dyn Flow>)> {
        let wire = Wire::lay(self.io, self.instances())?;
        let Wire { node, caller, ref callees, .. } = wire;
        let (name, core) = (self.subject.name(), cores.node);
        let idle = if let Some(Crowd::Idle(count)) = self.crowd { Some(count) } else { None };
        // The subject is memif's client, which tries only once.
        let server = (self.io == Io::Dpdk).then(|| wire.open_load_end(cores.load)).transpose()?;
        let mut subject = match self.subject {
            Subject::Imsplane | Subject::Table(_) => {
                let mut config = self.io.config(core);
                config.extend(idle.map(|count| format!("max_connections = {}", count.max(65_536))));
                config += &sip::proxy_config(node, wire.trusted_network(), callees, ANSWER_TIMEOUT);
                if idle.is_some() {
                    config = config.replace("listen = [", &format!("listen = ['tcp://{node}', "));
                }
                Process::node(name, &config)?
            }
            Subject::Peer(peer) => peer.start(core, node, &[("", callees[0])])?,
            Subject::BareRelay => {
                let relay = bare_relay(core, node, callees.iter().copied());
                Process::ready(name, &format!("{relay} {} {caller}", self.io.name()))?
            }
        };
        let idle = idle.map(|count| IdleConnections::open(count, node, &subject)).transpose();
        let idle = idle.map_err(|error| anyhow!("{error:#}{}", subject.last_words()))?;
        let between = match self.subject {
            Subject::BareRelay => Between::BareRelay,
            _ => Between::Proxy,
        };
        let scenario = match self.traffic {
            Traffic::Call => Scenario::Call,
            _ => Scenario::Message,
        };
        let ends = Ends { caller, callee: callees[0] };
        let caller = Caller::new(ends, node, between, scenario);
        let far_end = Some(Callee::new(ends, between));
        let port = server.map_or_else(|| wire.open_load_end(cores.load), Ok)?;
        let load = SipLoad::new(port, caller, far_end);
        Ok((Stage { subject, idle }, boxed(load.with_hops(callees.len()))))
    }
}

fn boxed(flow: impl Flow + 'static) -> Box<dyn Flow> {
    Box::new(flow)
}

fn bare_relay(core: usize, at: SocketAddr, far_ends: impl Iterator<Item = SocketAddr>) -> String {
    let far_ends = Vec::from_iter(far_ends.map(|it| it.to_string()));
    format!("bare-relay {core} {at} {}", far_ends.join(" --also "))
}

fn measure(
    generator: &mut Generator,
    stage: &Stage,
    cores: Cores,
    duration: Duration,
) -> Result<Figures> {
    let (slept_before, spin) = (time_asleep(cores.node)?, Spin::start()?);
    let elapsed = generator.time(duration)?;
    let slept = time_asleep(cores.node)?.saturating_sub(slept_before);
    let timed = &generator.window.tally;
    Ok(Figures {
        exchanges_a_second: timed.latency.len() as f64 / elapsed.as_secs_f64(),
        median: timed.percentile(50.0),
        p99: timed.percentile(99.0),
        subject_awake: (1.0 - slept.div_duration_f64(elapsed)).max(0.0),
        generator_busy: 1.0 - generator.idle.div_duration_f64(elapsed),
        resident: stage.subject.resident()?,
        bytes_a_connection: stage.idle.as_ref().map(|it| it.bytes_each),
        was_disturbed: spin.was_disturbed()?,
    })
}
