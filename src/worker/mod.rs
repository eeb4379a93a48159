//! The polling loop that joins a queue of the port to the logic.

mod doorbell;
mod engine;
mod handoff;
mod links;
pub mod ports;
mod pulse;
mod roles;
mod streams;
pub mod thread;

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

pub use engine::{Engine, Output, Phase, Protocol, Seat};
pub use handoff::{Handoffs, Mesh};
use imsplane_hw::clock::Time;
use imsplane_hw::port::Port;
use imsplane_hw::stream::StreamPort;
pub use links::{Carrier, Closed, Homes, LinkId, Links, MAX_DIALLED};
pub use pulse::Pulse;
use streams::Streams;

use crate::control::edition::Edition;
use crate::control::node::Node;
use crate::trace::Tap;
use crate::{diameter, sip};

imsplane_hw::counters! {
    pub struct WorkerCounters {
        events {
            /// Connections accepted
            connections_accepted,
            /// SCTP paths that went down
            sctp_paths_lost,
            /// Messages received from another worker
            handoffs,
            /// Times that a worker was kept from running, and stopped its timers for that long
            stalls,
        }
        drops {
            /// A connection was refused at `max_connections`
            too_many_connections,
            /// A connection could not be accepted, usually for want of file descriptors
            accept_failed,
            /// A connection was closed because its peer did not read
            peer_not_reading,
            /// A connection was closed because its peer left a message unfinished
            message_unfinished,
        }
    }
}

/// One core's share of a node. It is given the time and its ports, so it runs as well in a test.
pub struct Worker {
    node: Arc<Node>,
    edition: Arc<Edition>,
    index: usize,
    port: Box<dyn Port>,
    streams: Streams,
    engines: Engines,
    out: Output,
    /// Whether the node has a role that speaks Diameter, or that has threads of its own.
    has_roles: bool,
    phase: Phase,
    counters: Arc<WorkerCounters>,
}

struct Engines {
    diameter: Option<diameter::Agent>,
    sip: Option<sip::Proxies>,
}

impl Engines {
    fn get(&mut self, protocol: Protocol) -> &mut dyn Engine {
        let engine = match protocol {
            Protocol::Diameter => self.diameter.as_mut().map(|agent| agent as &mut dyn Engine),
            Protocol::Sip => self.sip.as_mut().map(|proxy| proxy as &mut dyn Engine),
        };
        engine.expect("only a configured protocol has links and hand-offs")
    }

    fn all(&mut self) -> impl Iterator<Item = &mut dyn Engine> {
        let diameter = self.diameter.iter_mut().map(|agent| agent as &mut dyn Engine);
        diameter.chain(self.sip.iter_mut().map(|proxy| proxy as &mut dyn Engine))
    }
}

impl Worker {
    /// The ports listen on the configuration's `udp_listeners` and `tcp_listeners`, in that order.
    pub fn new(
        node: Arc<Node>,
        index: usize,
        port: Box<dyn Port>,
        streams: Box<dyn StreamPort>,
    ) -> Worker {
        let (seat, edition) = (node.seat(index), node.edition());
        let counters = node.workers[index].counters.clone();
        let mut links = Links::new(*node.config.dataplane.max_connections);
        Worker {
            index,
            port,
            streams: Streams::new(&node, index, streams),
            engines: Engines {
                diameter: edition
                    .diameter
                    .as_ref()
                    .map(|shared| diameter::Agent::new(shared, &seat, &mut links)),
                sip: edition.sip.as_ref().map(|shared| {
                    sip::Proxies::new(shared, &seat, &node.dns, |it| {
                        node.cscfs
                            .role(it, &edition.config, &seat)
                            .or_else(|| node.transfer.role(it, &seat))
                    })
                }),
            },
            out: Output {
                datagrams: Default::default(),
                links,
                handoffs: Handoffs::new(node.mesh.clone(), index),
                diameter: edition
                    .diameter
                    .as_ref()
                    .map(|it| diameter::Endpoint::new(it, index))
                    .unwrap_or_default(),
                tap: Tap::new(node.tracer.clone(), index),
            },
            has_roles: node.config.diameter.as_ref().is_some_and(|it| !it.parties.is_empty())
                || node.config.cfd.is_some(),
            phase: Phase::Running,
            counters,
            edition,
            node,
        }
    }

    /// Receives, decides, fires timers and sends. Returns false if there was nothing to do.
    ///
    /// Input comes before timers, so that an answer which has arrived is never taken for missing.
    pub fn turn(&mut self, now: Time) -> bool {
        self.follow_reload(now);
        let (engines, out) = (&mut self.engines, &mut self.out);
        out.tap.refresh(&out.datagrams);
        let mut busy = self.port.receive(now, &mut |burst| {
            if out.tap.is_on() {
                out.tap.received(burst.datagrams);
            }
            if let Some(proxy) = &mut engines.sip {
                proxy.handle_burst(now, burst, out);
            }
        });
        busy |= self.streams.receive(now, engines, out);
        busy |= self.receive_handoffs(now);
        busy |= self.has_roles && self.serve_roles(now);
        self.follow_shutdown(now);

        let (engines, out) = (&mut self.engines, &mut self.out);
        engines.all().for_each(|engine| engine.handle_timers(now, out));
        self.streams.send(now, engines, out);
        match out.tap.is_on() {
            true => out.tap.end_turn(&mut out.datagrams, |outbox| self.port.send(now, outbox)),
            false => self.port.send(now, &mut out.datagrams),
        }
        out.handoffs.flush();

        if self.phase != Phase::Running {
            let settled = self.is_settled() && !busy;
            self.node.workers[self.index].settled_in.store(settled.then_some(self.phase));
        }
        busy
    }

    /// When the next turn is needed, if nothing arrives.
    pub fn poll_deadline(&mut self) -> Time {
        if !self.out.links.dirty.is_empty() || self.has_mail() {
            return Time::ZERO;
        }
        let deadlines = self.engines.all().map(|engine| engine.poll_deadline());
        deadlines.fold(self.streams.poll_deadline(), Time::min)
    }

    /// Whether output waits for room that nothing will announce.
    fn is_backed_up(&self) -> bool {
        !self.out.datagrams.is_empty() || !self.out.handoffs.is_flushed()
    }

    /// Blocks until input arrives, for at most `wait`.
    fn sleep(&mut self, wait: Duration) {
        self.out.handoffs.sleep(|| {
            if !self.node.has_work_for(self.index) {
                self.streams.sleep(wait);
            }
        });
    }

    fn receive_handoffs(&mut self, now: Time) -> bool {
        let mut any = false;
        for from in 0..self.node.workers.len() {
            let Some(batch) = self.out.handoffs.take_batch(from) else { continue };
            // It may name an instance that only the sender's edition has.
            self.follow_reload(now);
            if from == self.index && self.out.tap.is_on() {
                let sip = handoff::records(&batch).filter(|it| it.0 == Protocol::Sip);
                sip.for_each(|(_, record)| self.out.tap.handed_over(record));
            }
            for (protocol, record) in handoff::records(&batch) {
                self.counters.handoffs.bump();
                self.engines.get(protocol).handle_handoff(now, from, record, &mut self.out);
            }
            self.out.handoffs.return_batch(from, batch);
            any = true;
        }
        any
    }

    #[inline]
    fn follow_reload(&mut self, now: Time) {
        if self.node.has_edition_after(self.edition.number) {
            self.reload(now);
        }
    }

    #[cold]
    fn reload(&mut self, now: Time) {
        let (edition, seat) = (self.node.edition(), self.node.seat(self.index));
        if edition.number == self.edition.number {
            return;
        }
        self.streams.reload(&edition.config);
        if let Some((agent, shared)) = self.engines.diameter.as_mut().zip(edition.diameter.as_ref())
        {
            agent.reload(now, shared, &seat, &mut self.out);
        }
        if let Some((proxies, shared)) = self.engines.sip.as_mut().zip(edition.sip.as_ref()) {
            proxies.reload(now, shared, &edition.config, &seat, &mut self.out);
        }
        self.node.workers[self.index].edition.store(edition.number, Release);
        // Last, so that whatever the old one holds is freed by the thread that retired it.
        self.edition = edition;
    }

    fn follow_shutdown(&mut self, now: Time) {
        let wanted = self.node.phase.load();
        for phase in [Phase::Draining, Phase::Abandoning, Phase::Disconnecting] {
            if self.phase < phase && phase <= wanted {
                self.phase = phase;
                self.engines
                    .all()
                    .for_each(|engine| engine.handle_shutdown(now, phase, &mut self.out));
            }
        }
    }

    fn is_settled(&mut self) -> bool {
        self.engines.all().all(|engine| engine.is_settled())
            && !self.is_backed_up()
            && !self.has_mail()
            && (self.phase != Phase::Disconnecting || self.streams.is_flushed(&self.out))
    }
}
