//! What a node's workers and its control threads share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crossbeam::atomic::AtomicCell;
use imsplane_hw::clock::Clock;
use imsplane_hw::port::PortCounters;

use super::config::Config;
use super::dns::Resolver;
use super::dns::update::Updates;
use super::log::Log;
use super::roster::Roster;
use crate::ims::transfer::Transfer;
use crate::ims::{Cscfs, hss};
use crate::nexthop::Liveness;
use crate::worker::thread::Load;
use crate::worker::{Mesh, Phase, Protocol, Pulse, Seat, WorkerCounters};
use crate::{diameter, sip, tls};

pub struct Node {
    pub config: Config,
    pub workers: Vec<WorkerStatus>,
    pub diameter: Option<Arc<diameter::Shared>>,
    pub sip: Option<sip::Shared>,
    pub(crate) cscfs: Cscfs,
    pub hss: Option<Arc<hss::Gate>>,
    pub transfer: Transfer,
    pub tls: Option<Arc<tls::Shared>>,
    pub dns: Arc<Resolver>,
    pub dns_updates: Updates,
    pub mesh: Arc<Mesh>,
    pub pulses: Vec<Pulse>,
    /// Read by the workers' threads, and by no logic.
    pub clock: Clock,
    pub log: Log,
    pub roster: Roster,
    pub phase: AtomicCell<Phase>,
    pub stopped: AtomicBool,
    seed: u64,
}

#[derive(Default)]
pub struct WorkerStatus {
    pub counters: Arc<WorkerCounters>,
    pub port: Arc<PortCounters>,
    pub load: Arc<Load>,
    /// The phase of the shutdown in which it has nothing left to wait for.
    pub settled_in: AtomicCell<Option<Phase>>,
}

/// What makes one start of a node differ from another. A test fixes it.
#[derive(Clone, Copy)]
pub struct Boot {
    /// Keys the hashes that peers must not be able to predict or forge.
    pub secret: [u8; 16],
    pub seed: u64,
    /// Since the Unix epoch.
    pub started: std::time::Duration,
}

impl Node {
    pub fn new(config: Config, boot: Boot, log: Log) -> Node {
        let workers = config.dataplane.workers();
        let credentials = config.tls.as_ref().and_then(|tls| tls.credentials.as_ref());
        let mesh = Arc::new(Mesh::new(workers));
        Node {
            workers: (0..workers).map(|_| WorkerStatus::default()).collect(),
            diameter: config
                .diameter
                .as_ref()
                .map(|it| Arc::new(diameter::Shared::new(it, workers, &boot))),
            sip: sip::Shared::new(&config, &boot),
            cscfs: Cscfs::new(&config, &boot),
            tls: config.tls.as_ref().zip(credentials).map(|(tls, credentials)| {
                Arc::new(tls::Shared::new(credentials.clone(), *tls.max_handshakes, workers))
            }),
            hss: config.hss.as_ref().zip(config.diameter.as_ref()).map(|(hss, diameter)| {
                Arc::new(hss::Gate::new(
                    hss,
                    diameter,
                    &config.private_codes,
                    &boot,
                    mesh.clone(),
                    workers,
                ))
            }),
            transfer: Transfer::new(&config, &boot, &mesh, &log),
            dns: Arc::default(),
            dns_updates: Updates::default(),
            mesh,
            pulses: Pulse::for_each_of(workers),
            clock: Clock::start(),
            log,
            roster: Roster::default(),
            phase: AtomicCell::new(Phase::Running),
            stopped: AtomicBool::new(false),
            seed: boot.seed,
            config,
        }
    }

    pub fn seat(&self, index: usize) -> Seat {
        let seed = self.seed.wrapping_add(index as u64);
        Seat {
            index,
            workers: self.workers.len(),
            seed,
            log: self.log.clone(),
            roster: self.roster.clone(),
            pulse: self.pulses[index].clone(),
        }
    }

    /// Every pool, after the table of the configuration that has it.
    pub fn pools(&self) -> Vec<(&'static str, Protocol, Arc<Liveness>)> {
        let diameter = self.diameter.iter().flat_map(|shared| shared.pools());
        let sip = self.sip.iter().flat_map(|shared| shared.pools());
        let sip = sip.map(|(role, pool)| (role, Protocol::Sip, pool));
        diameter.map(|pool| ("diameter", Protocol::Diameter, pool)).chain(sip).collect()
    }

    /// Whether a role's thread has left something for this worker.
    pub fn has_work_for(&self, worker: usize) -> bool {
        self.hss.as_ref().is_some_and(|gate| gate.has_output(worker))
            || self.transfer.has_errands(worker)
    }

    pub fn is_settled(&self) -> bool {
        self.workers.iter().all(|worker| worker.settled_in.load() == Some(self.phase.load()))
    }
}
