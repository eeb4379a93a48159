//! The transaction-stateful SIP proxy: RFC 3261 section 16, with RFC 6026.
//!
//! A message comes in through `ingress`, which passes it to the worker that owns its transaction.
//! There `server` deals with the caller, and `launch` and `client` with each next hop. `route`
//! decides where a request goes, `compose` writes the bytes, and `transport` sends them.
//!
//! A CSCF is a `role` that takes the place of `route` for requests outside a dialog. `oversight`
//! calls it, it acts through `core`, and `locate` finds the next hops that it names.

mod affinity;
mod best;
mod client;
mod compose;
mod core;
mod counters;
mod edit;
mod failure;
mod flow;
mod ids;
mod ingress;
mod launch;
mod locate;
mod oversight;
mod proxies;
mod reload;
mod role;
mod route;
mod server;
mod settings;
mod steering;
mod stun;
mod transaction;
mod transport;
mod vigil;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use affinity::Affinity;
use counters::Status as WorkerStatus;
pub use edit::Edit;
pub use flow::Flow;
use ids::Ids;
pub use ids::is_own_tag;
use imsplane_hw::clock::Time;
pub use proxies::{Proxies, Shared};
pub use role::{Arrival, Asker, Event, Failure, Notes, Passing, Role, Ticket};
use settings::Settings;
use transaction::Transactions;
pub use transport::Errand;
use transport::Transport;

pub use self::core::{Core, Next};
use crate::control::config::Config;
use crate::control::dns::Resolver;
use crate::control::latency::{Latency, LatencyRecorder};
use crate::control::log::Log;
use crate::control::node::Boot;
use crate::nexthop::{Liveness, Pool};
use crate::table::Slab;
use crate::tls;
use crate::wire::sip::{Message, Request};
use crate::worker::{Output, Phase, Seat};

/// The timers of RFC 3261, table 4.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// 64·T1: timers B, F, H and J, and L and M of RFC 6026.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);
/// How long a call may ring with no news. It must exceed three minutes.
const TIMER_C: Duration = Duration::from_secs(181);

/// What the workers have in common of one proxy.
struct Common {
    settings: Settings,
    ids: Ids,
    pools: Vec<Arc<Liveness>>,
    workers: Vec<Arc<WorkerStatus>>,
    latency: Arc<Latency>,
}

impl Common {
    fn new(node: &Config, place: u8, boot: &Boot, latency: &Arc<Latency>) -> Common {
        let config = node.proxies().nth(place.into()).expect("the node has it");
        Common {
            settings: Settings::new(node, config, place),
            ids: Ids::new(&boot.secret.map(|byte| byte ^ place)).lasting(node, config),
            pools: config.pool_specs().map(|spec| Arc::new(Liveness::new(spec))).collect(),
            workers: (0..node.dataplane.workers()).map(|_| Arc::default()).collect(),
            latency: latency.clone(),
        }
    }
}

/// One worker's part of the proxy.
struct Proxy {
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
    role: Option<Box<dyn Role>>,
    tidy_at: Time,
    /// By the cookie of a Cx request.
    waiting_for_cx: Slab<Asker>,
    vigil: vigil::Vigil,
    /// How many requests the role has made, and those of its present call.
    originated: u64,
    unsettled: Vec<Ticket>,
    spare_edit: Edit,
    dns: Arc<Resolver>,
}

/// The time, and the means to act.
struct Turn<'a> {
    now: Time,
    out: &'a mut Output,
}

impl Proxy {
    fn new(shared: &Common, seat: &Seat, dns: Arc<Resolver>, role: Option<Box<dyn Role>>) -> Proxy {
        let settings = shared.settings.for_worker(seat.index as u8);
        let status = shared.workers[seat.index].clone();
        Proxy {
            ids: shared.ids.clone(),
            worker: seat.index as u8,
            workers: seat.workers,
            steering: steering::Steering::among(seat.workers),
            transport: Transport::new(&settings, status.clone(), seat.roster.clone()),
            transactions: Transactions::new(&settings, status.clone()),
            pools: shared.pools.iter().map(|it| reload::new_pool(it, seat)).collect(),
            affinity: Affinity::new(settings.max_transactions),
            sweep_at: Time::NEVER,
            swept_at: Time::ZERO,
            probes_sent: 0,
            tls_troubles: HashMap::new(),
            phase: Phase::Running,
            spare_buffers: (0..6).map(|_| Vec::with_capacity(16 << 10)).collect(),
            latency: LatencyRecorder::new(shared.latency.clone()),
            log: seat.log.clone(),
            tidy_at: if role.is_some() { Time::ZERO } else { Time::NEVER },
            waiting_for_cx: Slab::new(if role.is_some() { settings.max_transactions } else { 0 }),
            vigil: vigil::Vigil::new(settings.answer_timeout, seat.pulse.clone()),
            originated: 0,
            unsettled: Vec::new(),
            spare_edit: Edit::default(),
            role,
            dns,
            settings,
            status,
        }
    }

    /// It is to be put back in `spare_buffers`.
    fn take_buffer(&mut self) -> Vec<u8> {
        let mut buffer = self.spare_buffers.pop().unwrap_or_default();
        buffer.clear();
        buffer
    }

    fn with_buffer<T>(&mut self, work: impl FnOnce(&mut Proxy, &mut Vec<u8>) -> T) -> T {
        let mut buffer = self.take_buffer();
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

    #[inline]
    fn fire_timers(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        self.watch_hops(turn);
        while let Some(branch) = self.transactions.branch_timers.poll_expired(now) {
            self.branch_timer_fired(turn, branch);
        }
        while let Some(slot) = self.transactions.server_timers.poll_expired(now) {
            match self.transactions.servers[slot].oversight.has_alarm {
                true => self.alarm_fired(turn, slot),
                false => self.repeat_rejection(turn, slot),
            }
        }
        if now >= self.vigil.poll_deadline() {
            self.keep_vigil(turn);
        }
        if now >= self.tidy_at {
            self.tidy_role(turn);
        }
        self.transactions.forget_expired(now);
        self.transactions.publish();
        self.latency.publish(now);
    }

    fn poll_deadline(&self) -> Time {
        let own = self.transactions.poll_deadline().min(self.sweep_at).min(self.tidy_at);
        let own = own.min(self.vigil.poll_deadline());
        self.pools.iter().map(Pool::poll_deadline).fold(own, Time::min)
    }
}
