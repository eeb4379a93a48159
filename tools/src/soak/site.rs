//! The node and its instances as processes, and what is done to them.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use imsplane_hw::cores;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::diameter::{AGENT, HSS, REALM};
use crate::rig::network::free_address;
use crate::rig::{self, Process, metric};

/// Of each protocol. A file lists all of them, or all but one.
const INSTANCES: usize = 4;
/// Well below T1. A request that moves has then not been retransmitted, which would excuse a
/// second answer.
const ANSWER_TIMEOUT: &str = "250ms";

#[derive(Clone, Copy)]
pub enum Protocol {
    Diameter,
    Sip,
}

#[derive(Clone, Copy)]
pub enum Fault {
    Kill,
    Freeze,
}

#[derive(Clone, Copy)]
pub struct Victim(Protocol, usize);

pub struct Site {
    pub node: Process,
    layout: Layout,
    /// By protocol.
    instances: [Vec<Process>; 2],
}

/// What the node's file is written from.
struct Layout {
    folder: TempDir,
    cores: Vec<usize>,
    max_transactions: u32,
    admin: SocketAddr,
    /// By protocol.
    pools: [Pool; 2],
    has_routes: bool,
}

struct Pool {
    listen: SocketAddr,
    instances: Vec<SocketAddr>,
    /// Those that the file has now.
    listed: Vec<usize>,
}

impl Protocol {
    pub const BOTH: [Protocol; 2] = [Protocol::Diameter, Protocol::Sip];

    pub fn name(self) -> &'static str {
        ["Diameter", "SIP"][self as usize]
    }
}

impl Site {
    /// The workers get the last cores. The calling thread, and all that it starts, keeps off those.
    pub fn start(workers: usize, max_transactions: u32, rng: &mut Rng) -> Result<Site> {
        let pool = || -> Result<Pool> {
            let instances = (0..INSTANCES).map(|_| free_address()).collect::<Result<_>>()?;
            Ok(Pool { listen: free_address()?, instances, listed: Vec::new() })
        };
        let mut layout = Layout {
            folder: tempfile::tempdir()?,
            cores: cores::available().into_iter().rev().cycle().take(workers).collect(),
            max_transactions,
            admin: free_address()?,
            pools: [pool()?, pool()?],
            has_routes: false,
        };
        layout.write(rng)?;
        let file = layout.file();
        let file = file.to_str().context("the temporary folder's name is not UTF-8")?;
        let mut node = Process::start_with("the node", ["node", "run", file])?;
        node.wait_for("INFO ready")?;
        if layout.cores.len() < cores::available().len() {
            cores::give_way_to(Some(&layout.cores));
        }
        let [diameter, sip] = Protocol::BOTH.map(|protocol| {
            (0..INSTANCES).map(|it| layout.start(Victim(protocol, it))).collect::<Result<_>>()
        });
        let site = Site { node, instances: [diameter?, sip?], layout };
        rig::wait_for("the node to find its instances", || {
            Ok((!metric(site.layout.admin, "imsplane_instance_up")?.contains(&0)).then_some(()))
        })?;
        Ok(site)
    }

    pub fn address(&self, protocol: Protocol) -> SocketAddr {
        self.layout.pools[protocol as usize].listen
    }

    /// The victim is one that the node is using.
    pub fn strike(&mut self, protocol: Protocol, fault: Fault, rng: &mut Rng) -> Result<Victim> {
        let listed = &self.layout.pools[protocol as usize].listed;
        let number = listed[rng.usize(..listed.len())];
        self.instances[protocol as usize][number].signal(match fault {
            Fault::Kill => Signal::SIGKILL,
            Fault::Freeze => Signal::SIGSTOP,
        })?;
        Ok(Victim(protocol, number))
    }

    pub fn heal(&mut self, victim @ Victim(protocol, number): Victim, fault: Fault) -> Result<()> {
        let instance = &mut self.instances[protocol as usize][number];
        match fault {
            Fault::Freeze => instance.signal(Signal::SIGCONT),
            Fault::Kill => {
                rig::wait_for("an instance to die", || Ok(instance.has_ended().then_some(())))?;
                self.layout.start(victim).map(|new| *instance = new)
            }
        }
    }

    /// Returns once another file is in force.
    pub fn reload(&mut self, rng: &mut Rng) -> Result<()> {
        self.layout.write(rng)?;
        self.node.signal(Signal::SIGHUP)?;
        let line = self.node.wait_for("reloaded ")?;
        ensure!(line.contains(": changed "), "a reload changed nothing");
        Ok(())
    }

    /// The node's processor time, and the time that its workers had work.
    pub fn effort(&self) -> Result<[Duration; 2]> {
        let busy = metric::<f64>(self.layout.admin, "imsplane_worker_busy_seconds_total")?;
        Ok([self.node.cpu_time()?, Duration::from_secs_f64(busy.iter().sum())])
    }

    pub fn count(&self, counter: &str) -> Result<u64> {
        Ok(metric::<u64>(self.layout.admin, &format!("imsplane_{counter}_total"))?.iter().sum())
    }
}

impl Layout {
    fn file(&self) -> PathBuf {
        self.folder.path().join("node.toml")
    }

    fn start(&self, Victim(protocol, number): Victim) -> Result<Process> {
        let at = self.pools[protocol as usize].instances[number];
        let listener = match protocol {
            Protocol::Diameter => format!("diameter hss{number}.{REALM}=tcp://{at}"),
            Protocol::Sip => format!("sip udp://{at}"),
        };
        let role = format!("load answer {listener} --duration 1d");
        let mut instance = Process::start("an instance", &role)?;
        instance.wait_for("answering").map(|_| instance)
    }

    /// Draws the instances, their order and weights, and the policies. The routes come and go.
    fn write(&mut self, rng: &mut Rng) -> Result<()> {
        self.has_routes ^= true;
        let Layout { cores, max_transactions, admin, pools: [diameter, sip], .. } = self;
        let hss = diameter.draw(rng, "subscriber", |number, at| {
            format!("host = 'hss{number}.{REALM}', connect = 'tcp://{at}'")
        });
        let core = sip.draw(rng, "call-id", |_, at| format!("connect = 'udp://{at}'"));
        let (diameter, sip) = (diameter.listen, sip.listen);
        let mut text = format!(
            "[dataplane]
            cores = {cores:?}
            [admin]
            listen = '{admin}'
            [diameter]
            host = '{AGENT}'
            realm = '{REALM}'
            listen = ['tcp://{diameter}']
            clients = [{{ host = 'load.{REALM}', from = '127.0.0.0/8' }}]
            [[diameter.pool]]
            host = '{HSS}'
            {hss}
            [sip]
            listen = ['udp://{sip}']
            trust = ['127.0.0.0/8']
            max_transactions = {max_transactions}
            [[sip.pool]]
            name = 'core'
            {core}
            "
        );
        if self.has_routes {
            text += &format!("[[diameter.route]]\ncommand = ['MAR']\npool = '{HSS}'\n");
            text += "[[sip.route]]\nmethods = ['MESSAGE']\npool = 'core'\n";
        }
        Ok(fs::write(self.file(), text)?)
    }
}

impl Pool {
    /// Its keys. `hash` is the protocol's own policy.
    fn draw(
        &mut self,
        rng: &mut Rng,
        hash: &str,
        keys_of: impl Fn(usize, SocketAddr) -> String,
    ) -> String {
        // The first file has the hash, so that the table which it needs is made in the warm-up.
        let policies = if self.listed.is_empty() { 1 } else { 4 };
        self.listed = (0..INSTANCES).collect();
        rng.shuffle(&mut self.listed);
        self.listed.truncate(INSTANCES - usize::from(rng.u8(..4) > 0));
        let select = [hash, hash, "round-robin", "least-outstanding"][rng.usize(..policies)];
        let instance = |&number: &usize| {
            format!("{{ {}, weight = {} }},", keys_of(number, self.instances[number]), rng.u8(1..4))
        };
        let instances = String::from_iter(self.listed.iter().map(instance));
        format!(
            "select = '{select}'\nanswer_timeout = '{ANSWER_TIMEOUT}'\ninstances = [{instances}]"
        )
    }
}
