//! What a node's workers and its control threads share.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwap;
use crossbeam::atomic::AtomicCell;
use imsplane_hw::clock::Clock;
use imsplane_hw::port::PortCounters;

use super::config::Config;
use super::dns::Resolver;
use super::dns::update::Updates;
use super::edition::Edition;
use super::log::Log;
use super::reload;
use super::roster::Roster;
use crate::ims::transfer::Transfer;
use crate::ims::{Cscfs, hss};
use crate::nexthop::Liveness;
use crate::tls;
use crate::trace::Tracer;
use crate::worker::thread::Load;
use crate::worker::{Mesh, Phase, Protocol, Pulse, Seat, WorkerCounters};

pub struct Node {
    /// As it was at the start. What a reload can change is in [`Node::edition`].
    pub config: Config,
    edition: ArcSwap<Edition>,
    /// Lets a worker learn from one load a turn that nothing has changed.
    edition_number: AtomicU64,
    pub reloads: reload::Desk,
    pub workers: Vec<WorkerStatus>,
    pub(crate) cscfs: Cscfs,
    pub hss: Option<Arc<hss::Gate>>,
    pub transfer: Transfer,
    pub tls: Option<Arc<tls::Shared>>,
    pub dns: Arc<Resolver>,
    pub dns_updates: Updates,
    pub tracer: Arc<Tracer>,
    pub mesh: Arc<Mesh>,
    pub pulses: Vec<Pulse>,
    /// Read by the workers' threads, and by no logic.
    pub clock: Clock,
    pub log: Log,
    pub roster: Roster,
    pub phase: AtomicCell<Phase>,
    pub stopped: AtomicBool,
    pub(super) boot: Boot,
}

#[derive(Default)]
pub struct WorkerStatus {
    pub counters: Arc<WorkerCounters>,
    pub port: Arc<PortCounters>,
    pub load: Arc<Load>,
    /// The number of the edition that it follows.
    pub edition: AtomicU64,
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
    pub fn new(mut config: Config, boot: Boot, log: Log) -> Node {
        let edition = Edition::first(config.clone(), &boot);
        // Only an edition may hold the subscriber table, or it would never be freed.
        config.diameter.iter_mut().for_each(|it| _ = it.table.take());
        let workers = config.dataplane.workers();
        let credentials = config.tls.as_ref().and_then(|tls| tls.credentials.as_ref());
        let mesh = Arc::new(Mesh::new(workers));
        Node {
            workers: (0..workers).map(|_| WorkerStatus::default()).collect(),
            edition: ArcSwap::from_pointee(edition),
            edition_number: AtomicU64::new(0),
            reloads: reload::Desk::default(),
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
            tracer: Arc::new(Tracer::new(&config)),
            dns: Arc::default(),
            dns_updates: Updates::default(),
            mesh,
            pulses: Pulse::for_each_of(workers),
            clock: Clock::start(),
            log,
            roster: Roster::default(),
            phase: AtomicCell::new(Phase::Running),
            stopped: AtomicBool::new(false),
            boot,
            config,
        }
    }

    pub fn edition(&self) -> Arc<Edition> {
        self.edition.load_full()
    }

    #[inline]
    pub fn has_edition_after(&self, number: u64) -> bool {
        self.edition_number.load(Acquire) > number
    }

    /// Returns the old one.
    pub(super) fn replace_edition(&self, edition: Edition) -> Arc<Edition> {
        let number = edition.number;
        // The number comes first: a worker that has the edition must not hand work to one that
        // cannot know of it yet.
        self.edition_number.store(number, Release);
        let old = self.edition.swap(Arc::new(edition));
        (0..self.workers.len()).for_each(|worker| self.mesh.wake(worker));
        old
    }

    pub fn seat(&self, index: usize) -> Seat {
        let seed = self.boot.seed.wrapping_add(index as u64);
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
        let edition = self.edition();
        let diameter = edition.diameter.iter().flat_map(|shared| shared.pools());
        let sip = edition.sip.iter().flat_map(|shared| shared.pools());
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
