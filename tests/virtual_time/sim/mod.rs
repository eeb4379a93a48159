//! A whole node on a made-up network, in virtual time. The test plays every peer.

mod neighbour;
mod ports;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use imsplane::internal::config::{ByteSize, Endpoint};
use imsplane::internal::{
    Boot, Config, Log, LogReader, Node, Phase, Reloaded, Reloader, Worker, metrics,
};
use imsplane_hw::clock::Time;
use imsplane_hw::stream::{Ends, Ready};
pub use ports::Packet;
use ports::{Connection, Network, SimPort, SimStreams};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn addr(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// The peer's end of a TCP connection with the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conn(pub usize);

/// Each method that gives the node input also runs it until it has nothing more to do.
pub struct Sim {
    pub node: Arc<Node>,
    listeners: Vec<Endpoint>,
    workers: Vec<Worker>,
    /// A worker that is kept from running.
    paused: Option<usize>,
    /// How far each worker's own time is behind, since it stands still in a pause.
    lags: Vec<Duration>,
    network: Arc<Mutex<Network>>,
    now: Time,
    /// Input goes to each worker in turn, as if every flow hashed to another queue.
    next_queue: usize,
    steered_to: Option<usize>,
    reloader: Reloader,
    /// The report of the reload that was begun last, once it is complete.
    pub reloaded: Option<Reloaded>,
    log: LogReader,
    log_lines: Vec<String>,
    /// Heap allocations made by the workers so far.
    pub allocations: u64,
    /// Whether the thread that does TLS handshakes gets to run.
    pub does_handshakes: bool,
}

impl Sim {
    pub fn new(config: &str, workers: usize) -> Sim {
        Sim::booted_at(config, workers, Duration::from_secs(1_800_000_000))
    }

    /// The node has not run yet, so peers can start listening first.
    pub fn booted_at(config: &str, workers: usize, started: Duration) -> Sim {
        let (mut config, _) = Config::parse("test.toml", config.as_bytes()).unwrap();
        config.dataplane.cores = Some((0..workers).collect::<Vec<_>>().into());
        config.lasting_secret = Some(imsplane::internal::Secret([7; 16]));
        // Large tables cost a real node nothing until used, but the counting allocator fills them.
        if let Some(diameter) = &mut config.diameter {
            let memory = diameter.message_memory.0.min(8 << 20);
            diameter.message_memory = ByteSize(memory).into();
            diameter.max_identities = (*diameter.max_identities).min(1000).into();
        }
        for sip in config.sip.iter_mut().chain(&mut config.cscf_proxies) {
            sip.message_memory = ByteSize(sip.message_memory.0.min(16 << 20)).into();
            sip.max_transactions = (*sip.max_transactions).min(16_384).into();
        }
        let network = Arc::new(Mutex::new(Network::new(&config, workers)));
        let (log, reader) = Log::new();
        let boot = Boot { secret: u128::to_le_bytes(started.as_nanos()), seed: 1, started };
        let node = Arc::new(Node::new(config, boot, log));
        let worker = |queue| {
            let port = SimPort { network: network.clone(), queue };
            let streams = SimStreams { network: network.clone(), queue, keys: Default::default() };
            Worker::new(node.clone(), queue, Box::new(port), Box::new(streams))
        };
        Sim {
            workers: (0..workers).map(worker).collect(),
            listeners: node.config.listeners().map(|(_, at)| *at).collect(),
            paused: None,
            lags: vec![Duration::ZERO; workers],
            reloader: Reloader::new(node.clone()),
            reloaded: None,
            node,
            network,
            now: Time::ZERO,
            next_queue: 0,
            steered_to: None,
            log: reader,
            log_lines: Vec::new(),
            allocations: 0,
            does_handshakes: true,
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.now - Time::ZERO
    }

    /// Runs the workers until none has anything to do at this instant.
    pub fn settle(&mut self) {
        let mut quiet_rounds = 0;
        let pulses = self.node.pulses.iter().enumerate();
        pulses.filter(|&(at, _)| Some(at) != self.paused).for_each(|(_, it)| it.beat(self.now));
        for _ in 0..100_000 {
            let mut busy = false;
            let allocations = allocation_counter::measure(|| {
                let elapsed = self.elapsed();
                for (worker, lag) in self.running() {
                    let now = Time::ZERO + (elapsed - lag);
                    busy |= worker.turn(now) || worker.poll_deadline() <= now;
                }
            });
            self.allocations += allocations.count_total;
            if let Some(tls) = self.node.tls.as_ref().filter(|_| self.does_handshakes) {
                busy |= tls.do_one(&self.node.mesh);
            }
            let edition = self.node.edition().number;
            self.reloaded = self.reloader.poll(self.now).or(self.reloaded.take());
            busy |= self.node.has_edition_after(edition);
            // What a timer sent to another worker is seen only in the next round.
            quiet_rounds = if busy { 0 } else { quiet_rounds + 1 };
            if quiet_rounds == 2
                || quiet_rounds == 1 && self.workers.len() == 1 && !self.has_input()
            {
                return self
                    .log_lines
                    .extend(std::iter::from_fn(|| self.log.next_line()).map(|line| line.1));
            }
        }
        panic!("the node never goes idle");
    }

    /// Jumps from one deadline to the next, letting peers act at each, for instance to answer probes.
    pub fn advance_with(&mut self, span: Duration, mut peers: impl FnMut(&mut Sim)) {
        let end = self.now + span;
        loop {
            self.settle();
            peers(self);
            if self.now == end {
                return;
            }
            let deadlines = self.running().map(|(worker, lag)| worker.poll_deadline() + lag);
            let next = deadlines.fold(end, Time::min);
            self.move_to(next.max(self.now));
        }
    }

    /// Keeps one worker from running, as when its core is taken away. Its input waits for it.
    pub fn pause(&mut self, worker: usize) {
        self.paused = Some(worker);
    }

    /// Gives all input from now on to one queue, as RSS does with a single flow.
    pub fn steer_to(&mut self, queue: usize) {
        self.steered_to = Some(queue);
    }

    pub fn resume(&mut self) {
        self.node.pulses[self.paused.take().unwrap()].resume(self.now);
        self.settle();
    }

    fn move_to(&mut self, now: Time) {
        if let Some(worker) = self.paused {
            self.lags[worker] += now - self.now;
        }
        self.now = now;
    }

    fn running(&mut self) -> impl Iterator<Item = (&mut Worker, Duration)> {
        let all = self.workers.iter_mut().zip(self.lags.iter().copied()).enumerate();
        all.filter(|&(at, _)| Some(at) != self.paused).map(|(_, worker)| worker)
    }

    /// Moves the clock without running the node.
    pub fn stall(&mut self, span: Duration) {
        self.now += span;
    }

    pub fn begin_reload(&mut self, config: &str) -> Result<(), Vec<String>> {
        self.reloader.begin(config.as_bytes())?;
        self.reloaded = None;
        self.settle();
        Ok(())
    }

    /// In every pool that has it.
    pub fn set_drained(&mut self, instance: &str, is_drained: bool) {
        let pools = self.node.pools();
        let found = pools.iter().filter_map(|(.., pool)| Some((pool, pool.find(instance)?)));
        assert!(found.filter(|(pool, member)| pool.set_drained(*member, is_drained)).count() > 0);
        self.settle();
    }

    pub fn shut_down(&mut self, phase: Phase) {
        self.node.phase.store(phase);
        self.settle();
    }

    /// The value on the line of `/metrics` that starts with `imsplane_` and then `series`.
    pub fn metric(&self, series: &str) -> u64 {
        let (text, prefix) = (metrics::render(&self.node), format!("imsplane_{series} "));
        let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
        value.unwrap_or_else(|| panic!("no {series} in:\n{text}")).parse().unwrap()
    }

    pub fn drops(&self, stage: &str, reason: &str) -> u64 {
        self.metric(&format!("drops_total{{stage=\"{stage}\",reason=\"{reason}\"}}"))
    }

    pub fn logged(&self, text: &str) -> bool {
        self.log_lines.iter().any(|line| line.contains(text))
    }

    pub fn send_udp(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        self.queue_udp(from, to, payload);
        self.settle();
    }

    /// Leaves a datagram in the node's socket, without running the node.
    pub fn queue_udp(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        let queue = self.next_queue();
        self.network().queues[queue].arrivals.push_back(Packet {
            from,
            to,
            payload: payload.to_vec(),
        });
    }

    /// Takes what the node has sent to `peer` over UDP.
    pub fn receive_udp(&mut self, peer: SocketAddr) -> Vec<Packet> {
        self.network().sent.extract_if(.., |packet| packet.to == peer).collect()
    }

    pub fn receive_all_udp(&mut self) -> Vec<Packet> {
        std::mem::take(&mut self.network().sent)
    }

    /// Whether datagrams to `peer` bring an ICMP unreachable.
    pub fn set_unreachable(&mut self, peer: SocketAddr, unreachable: bool) {
        self.network().unreachable.retain(|&other| other != peer);
        self.network().unreachable.extend(unreachable.then_some(peer));
    }

    /// Whether the node's connections to `peer` succeed, or are refused.
    pub fn set_listening(&mut self, peer: SocketAddr, listening: bool) {
        self.network().listening.retain(|&other| other != peer);
        self.network().listening.extend(listening.then_some(peer));
    }

    /// The oldest connection that the node has made to `peer`, and the test has not yet taken.
    pub fn accept(&mut self, peer: SocketAddr) -> Option<Conn> {
        self.settle();
        let mut network = self.network();
        let at = network
            .unaccepted
            .iter()
            .position(|&id| network.connections[id].ends.remote == peer)?;
        Some(Conn(network.unaccepted.remove(at)))
    }

    /// How often the node has tried to connect to `peer`.
    pub fn dials(&self, peer: SocketAddr) -> usize {
        self.network().dials.iter().filter(|&&dialled| dialled == peer).count()
    }

    pub fn connect(&mut self, from: SocketAddr, to: SocketAddr) -> Conn {
        let conn = self.queue_connect(from, to);
        self.settle();
        conn
    }

    /// Leaves a connection with the node's listener, without running the node.
    pub fn queue_connect(&mut self, from: SocketAddr, to: SocketAddr) -> Conn {
        let queue = self.next_queue();
        let mut network = self.network();
        let listener =
            network.tcp_listeners.iter().position(|&at| at == to).expect("the node listens there");
        let id = network.connections.len();
        network.connections.push(Connection::new(Ends { local: to, remote: from }));
        network.queues[queue].incoming.push((listener, id));
        network.queues[queue].ready.push(Ready::Listener(listener));
        Conn(id)
    }

    pub fn write(&mut self, conn: Conn, bytes: &[u8]) {
        self.queue_write(conn, bytes);
        self.settle();
    }

    /// Leaves bytes in the node's socket, without running the node.
    pub fn queue_write(&mut self, conn: Conn, bytes: &[u8]) {
        self.network().connections[conn.0].to_node.extend(bytes);
        self.network().signal(conn.0);
    }

    /// Takes what the node has sent. A peer that never calls this fills its window and blocks it.
    pub fn read(&mut self, conn: Conn) -> Vec<u8> {
        let mut bytes = Vec::new();
        loop {
            let more = std::mem::take(&mut self.network().connections[conn.0].to_peer);
            if more.is_empty() {
                return bytes;
            }
            bytes.extend(more);
            self.network().signal(conn.0);
            self.settle();
        }
    }

    /// How many of the peer's bytes the node has not read.
    pub fn unread(&self, conn: Conn) -> usize {
        self.network().connections[conn.0].to_node.len()
    }

    pub fn close(&mut self, conn: Conn) {
        self.queue_close(conn);
        self.settle();
    }

    pub fn queue_close(&mut self, conn: Conn) {
        self.network().connections[conn.0].peer_closed = true;
        self.network().signal(conn.0);
    }

    /// Whether the node has closed its end.
    pub fn is_closed(&self, conn: Conn) -> bool {
        self.network().connections[conn.0].node_closed
    }

    fn next_queue(&mut self) -> usize {
        self.next_queue += 1;
        self.steered_to.unwrap_or(self.next_queue % self.workers.len())
    }

    fn network(&self) -> MutexGuard<'_, Network> {
        self.network.lock().unwrap()
    }
}
