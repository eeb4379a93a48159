//! A node's life as a process: start the workers, wait for a signal, drain.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use imsplane_hw::cores;
use imsplane_hw::port::OpenError;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::admin;
use super::clock::unix_time;
use super::config::Config;
use super::dns::Asker;
use super::log::{Log, LogReader};
use super::node::{Boot, Node};
use super::threads::{Threads, cannot_start};
use super::{reload, systemd};
use crate::ims::{hss, transfer};
use crate::worker::ports::{self, Queue};
use crate::worker::{self, Phase, Worker};

const TICK: Duration = Duration::from_millis(10);
const ABANDON_TIMEOUT: Duration = Duration::from_millis(500);
/// How long peers get to answer our DPR.
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub fn run(mut config: Config) -> Result<(), OpenError> {
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(system_error("catch signals"))?;
    raise_open_files_limit();

    let (log, reader) = Log::new();
    config.lasting_secret = super::secret::load(&config)?;
    let boot = boot(&config)?;
    let node = Arc::new(Node::new(config, boot, log));
    let hss = hss::start_threads(&node)?;
    let transfer = transfer::start_threads(&node)?;
    let admin = node.config.admin.as_ref().map(|admin| admin::bind(admin.listen)).transpose()?;
    let queues = ports::open(&node)?;
    let handshaker = start_handshaker(&node).map_err(cannot_start)?;
    let reloads = reload::Thread::start(&node).map_err(cannot_start)?;
    let asker = Asker::new(&node);
    let mut daemon = Daemon {
        node,
        asker,
        _handshaker: handshaker,
        hss,
        transfer,
        reloads,
        workers: Vec::new(),
        signals,
        reader,
    };
    let outcome = daemon.start(queues).and_then(|()| {
        if let Some(listener) = admin {
            admin::serve(listener, daemon.node.clone())
                .map_err(system_error("serve the admin API"))?;
        }
        crate::trace::hep::start(&daemon.node).map_err(system_error("open a socket for HEP"))?;
        super::dns::update::start(&daemon.node).map_err(cannot_start)?;
        daemon.announce();
        daemon.wait(Duration::MAX, |_| false)?;
        daemon.drain()
    });
    daemon.stop();
    outcome
}

struct Daemon {
    node: Arc<Node>,
    workers: Vec<JoinHandle<()>>,
    _handshaker: Threads,
    asker: Asker,
    hss: Threads,
    transfer: Threads,
    reloads: reload::Thread,
    signals: Signals,
    reader: LogReader,
}

impl Daemon {
    fn start(&mut self, queues: Vec<Queue>) -> Result<(), OpenError> {
        let (started, outcomes) = mpsc::channel();
        for (index, queue) in queues.into_iter().enumerate() {
            let (node, started) = (self.node.clone(), started.clone());
            let thread = thread::Builder::new().name(format!("worker-{index}"));
            let thread = thread.spawn(move || work(node, index, queue, started));
            self.workers.push(thread.map_err(system_error("start a worker"))?);
        }
        drop(started);
        outcomes.iter().collect()
    }

    fn announce(&self) {
        let config = &self.node.config;
        let listeners = ports::describe(&self.node);
        match &config.dataplane.cores {
            Some(cores) => tracing::info!("ready on cores {:?}: {listeners}", **cores),
            None => tracing::info!("ready, not pinned: {listeners}"),
        }
        systemd::ready("running");
    }

    /// Writes the log until `done`, the timeout, or a signal to stop.
    fn wait(&mut self, timeout: Duration, done: fn(&Node) -> bool) -> Result<(), OpenError> {
        let start = Instant::now();
        while !done(&self.node) && start.elapsed() < timeout {
            self.reader.flush();
            self.asker.start_if_needed().map_err(cannot_start)?;
            if self.workers.iter().any(JoinHandle::is_finished)
                || self.hss.has_failed()
                || self.transfer.has_failed()
                || self.reloads.has_failed()
            {
                return Err(OpenError::new(
                    "a worker has failed",
                    "this is a bug: please report it",
                ));
            }
            match self.signals.pending().next() {
                Some(SIGHUP) => _ = self.node.reloads.ask(),
                Some(_) => break,
                None => thread::sleep(TICK),
            }
        }
        Ok(())
    }

    fn drain(&mut self) -> Result<(), OpenError> {
        systemd::stopping();
        tracing::info!("draining; a second signal cuts it short");
        for (phase, timeout) in [
            (Phase::Draining, self.node.config.dataplane.drain_timeout.0),
            (Phase::Abandoning, ABANDON_TIMEOUT),
            (Phase::Disconnecting, DISCONNECT_TIMEOUT),
        ] {
            self.node.phase.store(phase);
            self.wake_workers();
            self.wait(timeout, Node::is_settled)?;
        }
        self.reader.flush();
        tracing::info!("stopped");
        Ok(())
    }

    fn stop(mut self) {
        self.node.stopped.store(true, Relaxed);
        self.wake_workers();
        for worker in self.workers.drain(..) {
            // A worker's panic has been printed, and reported by `wait`.
            let _ = worker.join();
        }
    }

    fn wake_workers(&self) {
        (0..self.workers.len()).for_each(|worker| self.node.mesh.wake(worker));
    }
}

fn work(node: Arc<Node>, index: usize, queue: Queue, started: Sender<Result<(), OpenError>>) {
    if let Some(Err(error)) = node.config.dataplane.core(index).map(cores::pin) {
        let _ = started.send(Err(error));
        return;
    }
    // Built after pinning, so that its tables are in this core's own memory.
    let worker = Worker::new(node, index, queue.datagrams, queue.streams);
    drop(started);
    worker::thread::run(worker);
}

/// The thread that does TLS's public-key work. Without `[tls]` there is none.
fn start_handshaker(node: &Arc<Node>) -> io::Result<Threads> {
    let mut threads = Threads::of(node);
    if let Some(tls) = node.tls.clone() {
        threads.spawn("handshakes", move |node| {
            node.config.dataplane.give_way();
            tls.run(&node.mesh, || node.stopped.load(Relaxed));
        })?;
    }
    Ok(threads)
}

fn boot(config: &Config) -> Result<Boot, OpenError> {
    let mut secret = [0; 16];
    getrandom::fill(&mut secret).map_err(system_error("get random numbers"))?;
    if config.diameter.is_some() {
        thread::sleep(crate::diameter::until_next_state_id(unix_time()));
    }
    Ok(Boot { secret, seed: fastrand::u64(..), started: unix_time() })
}

/// The usual soft limit of 1,024 exists for programs that use `select`.
fn raise_open_files_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

fn system_error<E: std::fmt::Display>(action: &str) -> impl Fn(E) -> OpenError {
    move |error| OpenError::new(format!("cannot {action}: {error}"), "check the process's limits")
}
