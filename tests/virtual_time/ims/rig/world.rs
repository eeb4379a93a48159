//! The nodes: their lives, their clock, and the work that their other threads would do.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use imsplane::internal::Phase;
use imsplane::internal::config::Endpoint;
use imsplane::internal::dns::{Outcome, Question, Targets};
use imsplane::internal::ims::hss::Subscribers;

use super::peers::Peers;
use super::{Record, StandIn, Wires};
use crate::sim::Sim;

pub const EPOCH: Duration = Duration::from_secs(1_800_000_000);
const OUTBOX_POLL: Duration = Duration::from_millis(100);
pub const DNS_TTL: Duration = Duration::from_secs(60);

pub const fn secs(secs: u64) -> Duration {
    Duration::from_secs(secs)
}

pub struct World {
    pub(super) hosts: Vec<Host>,
    pub(super) wires: Wires,
    pub(super) peers: Peers,
    pub stand_ins: Vec<StandIn>,
    pub record: Record,
    /// The one store of every `[hss]`, `[cfd]` and `[cfs]`.
    pub subscribers: Subscribers,
    /// But for nodes whose names start with `visited`.
    visited_store: Subscribers,
    /// None while no DNS server answers.
    pub dns: Option<BTreeMap<String, Vec<Endpoint>>>,
    /// The clock's smallest step. Timers go off late by up to this, and a long wait is cheap.
    pub grain: Duration,
    pub(super) now: Duration,
}

pub(super) struct Host {
    pub name: String,
    pub ip: IpAddr,
    config: String,
    workers: usize,
    /// None after a crash.
    pub sim: Option<Sim>,
    pub is_frozen: bool,
    /// It has input, or a timer that is due.
    pub is_due: bool,
    /// When its next timer is.
    deadline: Duration,
    boots: u64,
}

impl World {
    pub fn new() -> World {
        World {
            hosts: Vec::new(),
            wires: Wires::default(),
            peers: Peers::default(),
            stand_ins: Vec::new(),
            record: Record::default(),
            subscribers: Subscribers::in_memory(),
            visited_store: Subscribers::in_memory(),
            dns: Some(BTreeMap::new()),
            grain: Duration::ZERO,
            now: Duration::ZERO,
        }
    }

    /// With its store at this path or URL.
    pub fn on(store: &str) -> World {
        World { subscribers: Subscribers::open(store).unwrap(), ..World::new() }
    }

    /// A node that dials from `ip` unless it chooses another. It first runs with the next method,
    /// so those that it dials can be added after it.
    pub fn add(&mut self, name: &str, ip: IpAddr, config: &str, workers: usize) {
        self.hosts.push(Host {
            name: name.into(),
            ip,
            config: config.into(),
            workers,
            sim: None,
            is_frozen: false,
            is_due: false,
            deadline: Duration::ZERO,
            boots: 0,
        });
        self.boot(self.hosts.len() - 1);
    }

    pub fn elapsed(&self) -> Duration {
        self.now
    }

    #[track_caller]
    pub fn node(&self, name: &str) -> &Sim {
        self.hosts[self.index(name)].sim.as_ref().expect("the node runs")
    }

    #[track_caller]
    pub fn metric(&self, node: &str, series: &str) -> u64 {
        self.node(node).metric(series)
    }

    pub fn ip_of(&self, name: &str) -> IpAddr {
        self.hosts[self.index(name)].ip
    }

    /// Runs the words of `imsplane subscriber`, such as `add alice --password secret`, and
    /// waits until the HSS has sent what follows from them.
    #[track_caller]
    pub fn provision(&mut self, words: &str) -> String {
        let output = self.subscribers.command(words).unwrap();
        self.advance(OUTBOX_POLL);
        self.hosts.iter_mut().for_each(|host| host.is_due = true);
        self.settle();
        output
    }

    /// Gives a name these servers, such as `udp://10.0.0.3:5060`, each after the one before.
    pub fn set_dns(&mut self, name: &str, servers: &[&str]) {
        let servers = servers.iter().map(|it| it.parse().unwrap()).collect();
        self.dns.get_or_insert_default().insert(name.into(), servers);
    }

    /// Its process dies: connections close, new ones are refused, and datagrams bounce.
    pub fn crash(&mut self, name: &str) {
        let index = self.index(name);
        self.hosts[index].sim = None;
        self.cut_wires_of(index);
        self.publish_listeners();
        self.settle();
    }

    /// Starts it afresh, after a crash if it still runs. Its peers redial in their own time.
    pub fn restart(&mut self, name: &str) {
        self.crash(name);
        self.boot(self.index(name));
        self.settle();
    }

    /// A frozen node does nothing, and its clock stands still. Its input waits for it.
    pub fn set_frozen(&mut self, name: &str, is_frozen: bool) {
        let index = self.index(name);
        (self.hosts[index].is_frozen, self.hosts[index].is_due) = (is_frozen, true);
        self.settle();
    }

    pub fn shut_down(&mut self, name: &str, phase: Phase) {
        self.node(name).node.phase.store(phase);
        let index = self.index(name);
        self.hosts[index].is_due = true;
        self.settle();
    }

    /// Replaces some text of a node's file, and has it read again.
    #[track_caller]
    pub fn reload(&mut self, name: &str, old: &str, new: &str) {
        let index = self.index(name);
        let host = &mut self.hosts[index];
        assert!(host.config.contains(old), "{}", host.config);
        host.config = host.config.replace(old, new);
        self.act_on(name, |sim, config| sim.begin_reload(config).unwrap());
        assert!(self.node(name).reloaded.is_some());
    }

    pub fn set_drained(&mut self, name: &str, instance: &str, is_drained: bool) {
        self.act_on(name, |sim, _| sim.set_drained(instance, is_drained));
    }

    fn act_on(&mut self, name: &str, act: impl FnOnce(&mut Sim, &str)) {
        let index = self.index(name);
        let host = &mut self.hosts[index];
        act(host.sim.as_mut().expect("the node runs"), &host.config);
        host.is_due = true;
        self.settle();
    }

    /// Runs everyone until nobody has anything to do at this instant.
    pub fn settle(&mut self) {
        for _ in 0..100_000 {
            (0..self.hosts.len()).for_each(|index| self.run(index));
            if !self.carry() {
                return;
            }
        }
        panic!("the network never goes quiet");
    }

    /// Jumps from one deadline to the next.
    pub fn advance(&mut self, span: Duration) {
        self.advance_until(span, |_| false);
    }

    /// Stops early, and returns true, once `is_done`.
    pub fn advance_until(
        &mut self,
        span: Duration,
        mut is_done: impl FnMut(&mut World) -> bool,
    ) -> bool {
        let end = self.now + span;
        loop {
            self.settle();
            let is_done = is_done(self);
            if is_done || self.now == end {
                return is_done;
            }
            let running = self.hosts.iter().filter(|it| it.sim.is_some() && !it.is_frozen);
            let deadlines = running.map(|it| it.deadline).chain(self.wires.next_arrival());
            let next = deadlines.fold(end, Duration::min).max(end.min(self.now + self.grain));
            for host in self.hosts.iter_mut().filter(|it| !it.is_frozen) {
                host.sim.iter_mut().for_each(|sim| sim.stall(next - self.now));
                host.is_due |= host.deadline <= next;
            }
            self.now = next;
        }
    }

    /// The node that has this address, running or not.
    pub(super) fn host_at(&self, at: SocketAddr) -> Option<usize> {
        let listens = |sim: &Sim| sim.listeners().any(|it| it.address.ip() == at.ip());
        self.hosts.iter().position(|it| it.ip == at.ip() || it.sim.as_ref().is_some_and(listens))
    }

    #[track_caller]
    fn index(&self, name: &str) -> usize {
        self.hosts.iter().position(|it| it.name == name).expect("a node of that name")
    }

    fn boot(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        // The time of a boot makes its secret and its Origin-State-Id.
        let started = EPOCH + self.now + secs(host.boots) + Duration::from_nanos(index as u64);
        let mut sim = Sim::booted_at(&host.config, host.workers, started);
        sim.dial_from(host.ip);
        sim.node.hss.iter().for_each(|gate| gate.attach(&self.subscribers));
        let is_abroad = host.name.starts_with("visited");
        sim.node.transfer.attach(if is_abroad { &self.visited_store } else { &self.subscribers });
        (host.sim, host.is_due, host.is_frozen) = (Some(sim), true, false);
        host.boots += 1;
        self.publish_listeners();
    }

    fn run(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let Some(sim) = host.sim.as_mut().filter(|_| host.is_due && !host.is_frozen) else {
            return;
        };
        let node = sim.node.clone();
        loop {
            sim.settle();
            node.dns.tend(sim.now());
            let mut has_worked = false;
            while let Some(question) = node.dns.next_question() {
                let outcome = resolve(self.dns.as_ref(), &question);
                node.dns.learn(sim.now(), question, outcome);
            }
            while node.hss.as_ref().is_some_and(|gate| gate.do_one(EPOCH + self.now)) {
                has_worked = true;
            }
            if !(has_worked | node.transfer.do_one(EPOCH + self.now)) {
                break;
            }
        }
        let tasks = node.transfer.poll_deadline().map_or(Duration::MAX, |at| at - EPOCH);
        (host.is_due, host.deadline) = (false, tasks.min(self.now + sim.until_deadline()));
    }
}

fn resolve(zone: Option<&BTreeMap<String, Vec<Endpoint>>>, question: &Question) -> Outcome {
    let Some(zone) = zone else { return Outcome::Unanswered };
    let servers = zone.get(question.host()).into_iter().flatten().copied();
    let fits = |it: &Endpoint| question.transport().is_none_or(|wanted| wanted == it.transport);
    let targets = Targets::from_iter(servers.filter(fits).map(|mut server| {
        server.address.set_port(question.port().unwrap_or(server.address.port()));
        server
    }));
    let ttl = DNS_TTL;
    if targets.is_empty() { Outcome::Absent { ttl } } else { Outcome::Found { targets, ttl } }
}
