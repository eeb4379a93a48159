//! The transaction-stateful SIP proxy: RFC 3261 section 16, with RFC 6026.
//!
//! A message comes in through `ingress`, which passes it to the worker that owns its transaction.
//! There `server` deals with the caller, and `client` with each next hop. `route` decides where a
//! request goes, `compose` writes the bytes, and `transport` sends them.

mod affinity;
mod best;
mod client;
mod compose;
mod counters;
mod cx;
mod failure;
mod flow;
mod ids;
mod ingress;
mod origins;
mod route;
mod server;
mod settings;
mod steering;
mod transaction;
mod transport;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use affinity::Affinity;
use counters::Status as WorkerStatus;
use ids::Ids;
use imsplane_hw::clock::Time;
use settings::Settings;
use transaction::Transactions;
use transport::Transport;

use crate::control::config::sip::Sip;
use crate::control::latency::{Latency, LatencyRecorder};
use crate::control::log::Log;
use crate::control::metrics::ProtocolMetrics;
use crate::control::node::Boot;
use crate::nexthop::{Liveness, Member, Pool};
use crate::tls::{self, Certificate};
use crate::wire::sip::{Message, Request};
use crate::worker::{Closed, Engine, LinkId, Output, Phase, Seat};

/// The timers of RFC 3261, table 4.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// 64·T1: timers B, F, H and J, and L and M of RFC 6026.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);
/// How long a call may ring with no news. It must exceed three minutes.
const TIMER_C: Duration = Duration::from_secs(181);

/// What the workers have in common.
pub struct Shared {
    settings: Settings,
    ids: Ids,
    pools: Vec<Arc<Liveness>>,
    workers: Vec<Arc<WorkerStatus>>,
    latency: Arc<Latency>,
}

impl Shared {
    pub fn new(
        config: &Sip,
        certificate: Option<&Certificate>,
        workers: usize,
        boot: &Boot,
    ) -> Shared {
        Shared {
            settings: Settings::new(config, certificate),
            ids: Ids::new(&boot.secret),
            pools: config.pools.iter().map(|pool| Arc::new(Liveness::new(pool.spec()))).collect(),
            workers: (0..workers).map(|_| Arc::default()).collect(),
            latency: Arc::default(),
        }
    }

    pub fn metrics(&self) -> ProtocolMetrics<'_> {
        ProtocolMetrics {
            counters: self.workers.iter().map(|worker| worker.counters.read()).collect(),
            gauges: counters::gauges(&self.workers),
            pools: &self.pools,
            latency: &self.latency,
        }
    }
}

/// One worker's part of the proxy.
pub struct Proxy {
    settings: Settings,
    ids: Ids,
    worker: u8,
    workers: usize,
    steering: Option<steering::Steering>,
    transport: Transport,
    transactions: Transactions,
    pools: Vec<Pool>,
    affinity: Affinity,
    /// When to look for branches whose connection has gone, and when that was last done.
    sweep_at: Time,
    swept_at: Time,
    probes_sent: u32,
    /// Why TLS last failed with an instance. A redial that fails in the same way is not logged.
    tls_troubles: HashMap<SocketAddr, tls::Failure>,
    phase: Phase,
    spare_buffers: Vec<Vec<u8>>,
    status: Arc<WorkerStatus>,
    latency: LatencyRecorder,
    log: Log,
}

/// The time, and the means to act.
struct Turn<'a> {
    now: Time,
    out: &'a mut Output,
}

impl Proxy {
    pub fn new(shared: Arc<Shared>, seat: &Seat) -> Proxy {
        let settings = shared.settings.for_worker(seat.index as u8);
        let status = shared.workers[seat.index].clone();
        let keeps = |member: Member| member.index() % seat.workers == seat.index;
        let pool = |liveness: &Arc<Liveness>| {
            Pool::new(liveness.clone(), keeps, seat.log.clone()).minding(&seat.pulse)
        };
        Proxy {
            ids: shared.ids.clone(),
            worker: seat.index as u8,
            workers: seat.workers,
            steering: steering::Steering::among(seat.workers),
            transport: Transport::new(&settings, status.clone()),
            transactions: Transactions::new(&settings, status.clone()),
            pools: shared.pools.iter().map(pool).collect(),
            affinity: Affinity::new(settings.max_transactions),
            sweep_at: Time::NEVER,
            swept_at: Time::ZERO,
            probes_sent: 0,
            tls_troubles: HashMap::new(),
            phase: Phase::Running,
            spare_buffers: (0..4).map(|_| Vec::with_capacity(16 << 10)).collect(),
            latency: LatencyRecorder::new(shared.latency.clone()),
            log: seat.log.clone(),
            settings,
            status,
        }
    }

    fn with_buffer<T>(&mut self, work: impl FnOnce(&mut Proxy, &mut Vec<u8>) -> T) -> T {
        let mut buffer = self.spare_buffers.pop().unwrap_or_default();
        buffer.clear();
        let result = work(self, &mut buffer);
        self.spare_buffers.push(buffer);
        result
    }

    /// Reads a transaction's request again. Whatever is sent later is rebuilt from that one copy.
    fn with_request(&mut self, slot: u32, work: impl FnOnce(&mut Proxy, &Request<'_>)) {
        self.with_buffer(|proxy, buffer| {
            let Some(stashed) = &proxy.transactions.servers[slot].request else { return };
            proxy.transactions.stash.read(stashed, buffer);
            let message = Message::from_datagram(buffer).expect("it was parsed before");
            work(proxy, &Request::check(&message).expect("it was checked before"));
        });
    }
}

impl Engine for Proxy {
    fn handle_accepted(&mut self, _: Time, link: LinkId, out: &mut Output) {
        self.admit(link, out);
    }

    fn handle_connected(&mut self, _: Time, link: LinkId, _: &mut Output) {
        if let Some(connection) = self.transport.connection(link) {
            connection.entrusted = None;
        }
    }

    fn handle_bytes(&mut self, now: Time, link: LinkId, bytes: &[u8], out: &mut Output) -> usize {
        self.read_stream(&mut Turn { now, out }, link, bytes)
    }

    fn handle_closed(&mut self, now: Time, link: LinkId, why: Closed, out: &mut Output) {
        self.connection_ended(&mut Turn { now, out }, link, why);
    }

    fn handle_handoff(&mut self, now: Time, _: usize, record: &[u8], out: &mut Output) {
        self.read_handoff(&mut Turn { now, out }, record);
    }

    fn handle_timers(&mut self, now: Time, out: &mut Output) {
        let turn = &mut Turn { now, out };
        self.watch_hops(turn);
        while let Some(branch) = self.transactions.branch_timers.poll_expired(now) {
            self.branch_timer_fired(turn, branch);
        }
        while let Some(slot) = self.transactions.server_timers.poll_expired(now) {
            self.repeat_rejection(turn, slot);
        }
        self.transactions.forget_expired(now);
        self.transactions.publish();
        self.latency.publish(now);
    }

    fn handle_shutdown(&mut self, now: Time, phase: Phase, out: &mut Output) {
        self.phase = phase;
        if phase == Phase::Abandoning {
            self.abandon_all(&mut Turn { now, out });
        }
    }

    fn poll_deadline(&self) -> Time {
        let own = self.transactions.poll_deadline().min(self.sweep_at);
        self.pools.iter().map(Pool::poll_deadline).fold(own, Time::min)
    }

    fn is_settled(&self) -> bool {
        self.transactions.unanswered == 0
    }
}
