//! One measurement: real workers on pinned threads, with their peers inside their ports.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use clap::ValueEnum;
use imsplane::internal::{Boot, Config, Log, Node, Worker, WorkerCounters, metrics, run_worker};
use imsplane_hw::cores;
use imsplane_hw::counter::Counter;
use imsplane_hw::port::Port;

use super::book::{Book, Score};
use super::datagrams::{self, Crossover, MemoryPort, NoPort};
use super::streams::{self, MemoryStreams};
use crate::{diameter, rig, sip};

const WARM_UP: Duration = Duration::from_millis(50);
const ANSWER_TIMEOUT: &str = "10s";
/// A worker that stalls for half a second has SIP retransmitted, and so answered twice.
const MAX_TRIES: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Traffic {
    /// Cx UAR and UAA, with `connection_per_worker`
    CxPerWorker,
    /// The same with one connection to each of two instances
    Cx,
    /// A 650-byte MESSAGE and its 200, on any queue
    Message,
}

#[derive(Clone, Copy)]
pub struct Figures {
    /// Messages a second, of the time that the peers left to the workers.
    pub rate: f64,
    /// The share of each core that the peers took.
    pub peers: f64,
    pub handoffs_a_message: f64,
}

/// Nodes, each on its own cores.
pub struct Trial {
    traffic: Traffic,
    nodes: Vec<Arc<Node>>,
    /// One for each worker of each node.
    scores: Vec<Arc<Score>>,
}

impl Traffic {
    /// For each worker, as in `bench`.
    pub fn in_flight(self) -> usize {
        if self == Traffic::Message { 256 } else { 1024 }
    }

    pub fn node(self, cores: &[usize]) -> Result<Arc<Node>> {
        let cx = || diameter::proxy_config(streams::NODE, &streams::INSTANCES, ANSWER_TIMEOUT);
        let role = match self {
            Traffic::CxPerWorker => cx() + "connection_per_worker = true",
            Traffic::Cx => cx(),
            Traffic::Message => {
                sip::proxy_config(datagrams::NODE, "127.0.0.0/8", &[datagrams::HOP], ANSWER_TIMEOUT)
            }
        };
        let text = format!("[dataplane]\ncores = {cores:?}\npoll = 'busy'\n{role}");
        let (config, _) =
            Config::parse("scale.toml", text.as_bytes()).map_err(|it| anyhow!("{it}"))?;
        let boot = Boot { secret: [1; 16], seed: 1, started: Duration::ZERO };
        Ok(Arc::new(Node::new(config, boot, Log::new().0)))
    }
}

impl Trial {
    pub fn run(traffic: Traffic, cores: &[&[usize]], duration: Duration) -> Result<Figures> {
        let mut tries = 1..MAX_TRIES;
        loop {
            let trial = Trial {
                traffic,
                nodes: cores.iter().map(|cores| traffic.node(cores)).collect::<Result<_>>()?,
                scores: cores.concat().iter().map(|_| Arc::default()).collect(),
            };
            let outcome = thread::scope(|scope| {
                trial.start(scope);
                let outcome = trial.measure(duration);
                trial.nodes.iter().for_each(|node| node.stopped.store(true, Relaxed));
                outcome
            });
            let has_stalled = || trial.workers().any(|it| it.stalls.get() > 0);
            match outcome {
                Err(error) if has_stalled() && tries.next().is_some() => {
                    eprintln!("trying again, since a worker lost its core: {error}");
                }
                outcome => return outcome,
            }
        }
    }

    fn start<'a>(&'a self, scope: &'a Scope<'a, '_>) {
        let mut scores = self.scores.iter();
        for node in &self.nodes {
            let crossovers: [Arc<Crossover>; 2] = Default::default();
            for (index, score) in (0..node.workers.len()).zip(&mut scores) {
                let crossovers = [index, 1 - index].map(|at| crossovers[at].clone());
                let crossovers = (node.workers.len() > 1).then_some(crossovers);
                let thread = thread::Builder::new().name(format!("worker-{index}"));
                let work = move || self.work(node, index, score, crossovers);
                thread.spawn_scoped(scope, work).expect("a thread can be started");
            }
        }
    }

    fn work(
        &self,
        node: &Arc<Node>,
        index: usize,
        score: &Arc<Score>,
        crossovers: Option<[Arc<Crossover>; 2]>,
    ) {
        if let Some(Err(error)) = node.config.dataplane.core(index).map(cores::pin) {
            score.fault.get_or_init(|| error.to_string());
            return;
        }
        let book = || Book::new(index, self.traffic.in_flight(), score.clone());
        let is_sip = self.traffic == Traffic::Message;
        let port: Box<dyn Port> = if is_sip {
            Box::new(MemoryPort::new(book(), sip::Scenario::Message, crossovers))
        } else {
            Box::new(NoPort)
        };
        let streams = Box::new(MemoryStreams::new(book(), !is_sip && index == 0));
        run_worker(Worker::new(node.clone(), index, port, streams));
    }

    fn measure(&self, duration: Duration) -> Result<Figures> {
        self.wait_until("the instances are up", || self.nodes.iter().all(is_all_up))?;
        self.scores.iter().for_each(|score| score.is_sending.store(true, Relaxed));
        self.wait_until("there are answers", || {
            self.scores.iter().all(|it| it.completed.get() > 0)
        })?;
        thread::sleep(WARM_UP);

        let read = || {
            let handoffs = self.workers().map(|it| it.handoffs.get()).sum();
            [2 * self.sum(|it| &it.completed), self.sum(|it| &it.nanos), handoffs]
        };
        let (before, start) = (read(), Instant::now());
        thread::sleep(duration);
        let (after, seconds) = (read(), start.elapsed().as_secs_f64());
        let [messages, nanos, handoffs] = [0, 1, 2].map(|at| (after[at] - before[at]) as f64);

        self.scores.iter().for_each(|score| score.is_sending.store(false, Relaxed));
        let is_even = || self.sum(|it| &it.balance) == 0;
        let is_overpaid = || self.sum(|it| &it.completed) > self.sum(|it| &it.started);
        self.wait_until("every request is answered", || is_even() || is_overpaid())?;
        ensure!(!is_overpaid(), "a request was answered twice");

        let peers = nanos / 1e9 / self.scores.len() as f64 / seconds;
        let rate = messages / (seconds * (1.0 - peers));
        Ok(Figures { rate, peers, handoffs_a_message: handoffs / messages })
    }

    fn wait_until(&self, what: &str, holds: impl Fn() -> bool) -> Result<()> {
        rig::wait_for(what, || match self.scores.iter().find_map(|score| score.fault.get()) {
            Some(fault) => bail!("{fault}"),
            None => Ok(holds().then_some(())),
        })
    }

    fn sum(&self, counter: fn(&Score) -> &Counter) -> u64 {
        self.scores.iter().map(|score| counter(score).get()).fold(0, u64::wrapping_add)
    }

    fn workers(&self) -> impl Iterator<Item = &WorkerCounters> {
        self.nodes.iter().flat_map(|node| &node.workers).map(|worker| &*worker.counters)
    }
}

pub fn is_all_up(node: &Arc<Node>) -> bool {
    let is_down = |line: &str| line.starts_with("imsplane_instance_up") && line.ends_with(" 0");
    !metrics::render(node).lines().any(is_down)
}
