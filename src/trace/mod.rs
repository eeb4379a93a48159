//! Copies of a node's messages: one user's for `imsplane ctl trace`, and everyone's for HEP.
//!
//! A worker's `tap` reads the `clues` of each message, and queues it for each `watch` that it
//! concerns. That much is done on the polling core, since an answer can follow its request sooner
//! than another thread could say what to look for. All else is done elsewhere: keys are `mask`ed
//! before anything leaves the process, and the client draws the `ladder` or writes the `pcapng`.

pub mod api;
pub mod caption;
mod clues;
pub mod hep;
pub mod ladder;
pub mod mask;
pub mod pcapng;
mod places;
mod tap;
mod user;
mod watch;

use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use api::{Batch, Carrier, Direction, End, NewTrace, Protocol, Traced};
use arc_swap::ArcSwap;
use imsplane_hw::clock::Time;
use imsplane_hw::counter::Reading;
use places::Places;
pub use tap::Tap;
use watch::Watch;

use crate::control::config::Config;
use crate::control::metrics;

pub const MAX_TRACES: usize = 4;
/// A client that takes nothing for this long has gone.
pub const LEASE: Duration = Duration::from_secs(10);

imsplane_hw::counters! {
    pub struct TraceCounters {
        events {
            /// Messages copied for a trace of one user
            messages,
            /// Messages sent to the HEP collector
            hep_sent,
        }
        drops {
            /// A trace's client was too far behind for the copy
            client_behind,
            /// The thread that sends HEP was too far behind for the copy
            hep_behind,
            /// The copy did not fit in a HEP datagram
            hep_too_large,
            /// The kernel refused to send the HEP datagram
            hep_send_failed,
        }
    }
}

/// What is known of a message besides its bytes.
#[derive(Clone, Copy, Debug)]
struct Passage {
    protocol: Protocol,
    transport: Carrier,
    direction: Direction,
    from: SocketAddr,
    to: SocketAddr,
}

/// What a node's workers share with the threads that take their copies.
pub struct Tracer {
    /// Rises with each change of `watches`. It is all that a worker reads while nothing is traced.
    version: AtomicU64,
    watches: ArcSwap<Vec<Arc<Watch>>>,
    /// No worker takes this lock.
    traces: Mutex<Vec<Trace>>,
    last_id: AtomicU64,
    workers: Vec<WorkerState>,
    hep: Option<hep::Feed>,
    places: Places,
}

#[derive(Default)]
struct WorkerState {
    counters: TraceCounters,
    version: AtomicU64,
}

struct Trace {
    id: u64,
    watch: Arc<Watch>,
    ends_at: Time,
    taken_at: Time,
    messages_left: usize,
    end: Option<End>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("{MAX_TRACES} traces are running, and a node has no more at a time")]
    TooMany,
    #[error("there is no such trace: one ends when nothing is taken from it for {LEASE:?}")]
    Unknown,
}

impl Tracer {
    pub fn new(config: &Config) -> Tracer {
        let workers = config.dataplane.workers();
        Tracer {
            version: AtomicU64::new(1),
            watches: ArcSwap::default(),
            traces: Mutex::default(),
            last_id: AtomicU64::new(0),
            workers: (0..workers).map(|_| WorkerState::default()).collect(),
            hep: config.hep.as_ref().map(|hep| hep::Feed::new(hep, workers)),
            places: Places::new(config),
        }
    }

    /// Returns its id. `aliases` are further identities of the user.
    pub fn start(&self, now: Time, new: &NewTrace, aliases: &[String]) -> Result<u64, Refusal> {
        new.check().map_err(Refusal::Invalid)?;
        let watch = Arc::new(Watch::new(new.user.iter().chain(aliases)));
        let mut traces = self.tended(now);
        if traces.len() == MAX_TRACES {
            return Err(Refusal::TooMany);
        }
        let id = self.last_id.fetch_add(1, Relaxed) + 1;
        let ends_at = now + Duration::from_secs(new.seconds);
        let messages_left = new.max_messages;
        traces.push(Trace { id, watch, ends_at, taken_at: now, messages_left, end: None });
        self.publish(&traces);
        Ok(id)
    }

    /// Whether every worker has learnt of every trace.
    pub fn is_in_force(&self) -> bool {
        let version = self.version.load(Relaxed);
        self.workers.iter().all(|worker| worker.version.load(Acquire) == version)
    }

    /// The messages since the last call, masked. A trace that has ended is then forgotten.
    pub fn take(&self, now: Time, id: u64) -> Result<Batch, Refusal> {
        let mut traces = self.tended(now);
        let at = traces.iter().position(|trace| trace.id == id).ok_or(Refusal::Unknown)?;
        let trace = &mut traces[at];
        let copies = trace.watch.take(trace.messages_left);
        (trace.taken_at, trace.messages_left) = (now, trace.messages_left - copies.len());
        let end = (trace.messages_left == 0).then_some(End::MaxMessages).or(trace.end);
        let dropped = trace.watch.dropped();
        if end.is_some() {
            traces.remove(at);
            self.publish(&traces);
        }
        drop(traces);
        let messages = copies.into_iter().map(|copy| self.present(copy)).collect();
        Ok(Batch { messages, dropped, end })
    }

    pub fn stop(&self, now: Time, id: u64) -> Result<(), Refusal> {
        let mut traces = self.tended(now);
        let at = traces.iter().position(|trace| trace.id == id).ok_or(Refusal::Unknown)?;
        traces.remove(at);
        self.publish(&traces);
        Ok(())
    }

    /// Ends the traces whose time is up, or whose clients have gone. Returns whether `id` is left.
    pub fn tend(&self, now: Time, id: u64) -> bool {
        self.tended(now).iter().any(|trace| trace.id == id)
    }

    pub fn readings(&self) -> Vec<Reading> {
        let workers = self.workers.iter().map(|worker| worker.counters.read());
        metrics::sum(workers.chain(self.hep.iter().map(|feed| feed.counters.read())))
    }

    fn tended(&self, now: Time) -> MutexGuard<'_, Vec<Trace>> {
        let mut traces = self.traces.lock().expect("nothing panics while it has the lock");
        traces.retain(|trace| now - trace.taken_at < LEASE);
        for trace in traces.iter_mut().filter(|trace| trace.ends_at <= now) {
            trace.end = Some(End::Time);
        }
        if traces.iter().filter(|trace| trace.end.is_none()).count() != self.watches.load().len() {
            self.publish(&traces);
        }
        traces
    }

    fn publish(&self, traces: &[Trace]) {
        let running = traces.iter().filter(|trace| trace.end.is_none());
        self.watches.store(Arc::new(running.map(|trace| trace.watch.clone()).collect()));
        self.version.fetch_add(1, Release);
    }

    fn present(&self, watch::Copy { at, passage, mut bytes }: watch::Copy) -> Traced {
        let Passage { protocol, transport, direction, from, to } = passage;
        let [from_role, to_role] = self.places.roles(&passage).map(|it| it.map(str::to_owned));
        mask::message(protocol, &mut bytes);
        let micros = at.as_micros() as u64;
        Traced { micros, protocol, transport, direction, from, to, from_role, to_role, data: bytes }
    }
}
