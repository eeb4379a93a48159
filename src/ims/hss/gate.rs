//! The queues between the polling cores and the HSS's lanes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::Thread;
use std::time::Duration;

use crossbeam::queue::SegQueue;
use imsplane_hw::counter::Reading;

use super::Subscribers;
use super::courier::Verdict;
use super::lane::Lane;
use super::map::Link;
use super::request::{self, Settings};
use crate::control::config::PrivateCodes;
use crate::control::config::diameter::Diameter;
use crate::control::config::hss::Hss;
use crate::control::node::Boot;
use crate::store::{Access, Host};
use crate::wire::diameter::Message;
use crate::worker::Mesh;

/// A request counts once more against `max_pending` for each so many bytes.
const USUAL_SIZE: usize = 2048;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Requests that the HSS has answered from its store
            requests,
            /// Transactions in which it served them
            transactions,
            /// Requests about an identity that no subscriber has
            unknown_users,
            /// AKA vectors given out
            vectors,
            /// Sequence numbers taken from a SIM
            resynchronisations,
            /// Times that the store could not be used
            store_failures,
            /// Requests of the HSS's own that were sent, with repeats
            notices_sent,
            /// Requests of the HSS's own that were answered with success
            notices_accepted,
            /// Times that an S-CSCF was given back the contacts of a registered user
            scscf_restorations,
            /// Subscriptions that another S-CSCF took over
            takeovers,
            /// S-CSCFs that a CFS reserved for a user
            reservations,
            /// Phones whose serving nodes were asked to have them attach again
            pcscf_restorations,
            /// Requests for that which found it already done or under way
            pcscf_restorations_joined,
        }
        drops {
            /// Requests answered 3004 because the store failed while they waited
            store_unavailable,
            /// Requests answered 5012 because the subscriber's row cannot be read
            damaged_row,
            /// Requests of the HSS's own that were refused for good
            notice_refused,
            /// Requests of the HSS's own that were given up
            notice_undeliverable,
            /// Restoration info that was too large to keep
            backup_too_large,
            /// SARs for a registered user's data that `release_only_if` refused
            release_refused,
            /// Requests for P-CSCF restoration from a host that may not ask
            restoration_untrusted,
            /// Requests for P-CSCF restoration beyond `max_rate`
            restoration_over_rate,
            /// Requests for P-CSCF restoration of a phone with no serving node that can do it
            no_serving_node,
        }
    }
}

pub struct Gate {
    pub(super) settings: Settings,
    /// For reading and for writing.
    pub(super) doors: [Door; 2],
    /// To the HSS's own requests, by cookie.
    pub(super) verdicts: SegQueue<(u32, Verdict)>,
    pub(super) notices_waiting: AtomicU64,
    outputs: Vec<SegQueue<Vec<u8>>>,
    max_pending: usize,
    mesh: Arc<Mesh>,
}

/// The way into a lane.
pub(super) struct Door {
    pub jobs: SegQueue<Job>,
    pending: AtomicUsize,
    /// While the store fails, requests are refused at once and the lane probes it.
    pub is_shut: AtomicBool,
    pub thread: OnceLock<Thread>,
    pub counters: Counters,
    /// Only the lane's thread takes it.
    lane: Mutex<Lane>,
}

pub(super) struct Job {
    pub worker: usize,
    pub request: Vec<u8>,
    /// It has been served, and its answer was put off.
    pub has_waited: bool,
}

impl Gate {
    /// Opens nothing yet.
    pub fn new(
        hss: &Hss,
        node: &Diameter,
        codes: &PrivateCodes,
        boot: &Boot,
        mesh: Arc<Mesh>,
        workers: usize,
    ) -> Gate {
        let door = |access| Door {
            jobs: SegQueue::new(),
            pending: AtomicUsize::new(0),
            is_shut: AtomicBool::new(false),
            thread: OnceLock::new(),
            counters: Counters::default(),
            lane: Mutex::new(Lane::new(access, hss, boot)),
        };
        Gate {
            settings: Settings {
                host: Host { name: node.host.to_string(), realm: node.realm.to_string() },
                apns: hss.apns.iter().map(|apn| apn.to_string()).collect(),
                map: hss.map.as_ref().map(Link::new),
                restoration: hss.restoration.clone(),
                codes: codes.clone(),
                cfs: hss.cfs.clone(),
            },
            doors: [Access::Read, Access::Write].map(door),
            verdicts: SegQueue::new(),
            notices_waiting: AtomicU64::new(0),
            outputs: (0..workers).map(|_| SegQueue::new()).collect(),
            max_pending: *hss.max_pending,
            mesh,
        }
    }

    /// Takes a request, whose one answer will come from [`Gate::poll`]. False when there is no room
    /// for it, or the store is down.
    #[must_use]
    pub fn submit(&self, worker: usize, request: &[u8]) -> bool {
        let door =
            &self.doors[usize::from(request::writes(Message::built(request), &self.settings))];
        if door.is_shut.load(Relaxed) || door.pending.load(Relaxed) >= self.max_pending {
            return false;
        }
        door.pending.fetch_add(weight(request), Relaxed);
        door.jobs.push(Job { worker, request: request.to_vec(), has_waited: false });
        door.ring();
        true
    }

    /// An answer, or a request of the HSS's own with a 28-bit cookie as its Hop-by-Hop id.
    pub fn poll(&self, worker: usize) -> Option<Vec<u8>> {
        self.outputs[worker].pop()
    }

    pub fn has_output(&self, worker: usize) -> bool {
        !self.outputs[worker].is_empty()
    }

    /// Takes the answer to a request of the HSS's own.
    pub fn handle_answer(&self, cookie: u32, answer: &[u8]) {
        self.judge(cookie, Verdict::of(Message::built(answer)));
    }

    pub(super) fn judge(&self, cookie: u32, verdict: Verdict) {
        self.verdicts.push((cookie, verdict));
        self.doors[1].ring();
    }

    /// For virtual time: does one piece of work on the caller's thread. False if there was none.
    pub fn do_one(&self, now: Duration) -> bool {
        self.doors.iter().any(|door| door.lane().turn(self, door, now))
    }

    /// For tests: uses this store in place of the configured one.
    pub fn attach(&self, subscribers: &Subscribers) {
        self.doors.iter().for_each(|door| door.lane().move_to(subscribers.location()));
    }

    pub(crate) fn map(&self) -> Option<&Link> {
        self.settings.map.as_ref()
    }

    pub fn counters(&self) -> impl Iterator<Item = Vec<Reading>> {
        self.doors.iter().map(|door| door.counters.read())
    }

    pub fn has_store(&self) -> bool {
        self.doors.iter().all(|door| !door.is_shut.load(Relaxed))
    }

    /// Name, help and value.
    pub fn gauges(&self) -> [(&'static str, &'static str, u64); 3] {
        let pending = self.doors.iter().map(|door| door.pending.load(Relaxed) as u64).sum();
        let notices = self.notices_waiting.load(Relaxed);
        [
            ("hss_store_up", "Whether the store can be read and written", self.has_store().into()),
            ("hss_pending", "Requests that wait for the store", pending),
            ("hss_notices_waiting", "Requests in the outbox that all front ends share", notices),
        ]
    }

    pub(super) fn answer(&self, door: &Door, answers: impl Iterator<Item = (Job, Vec<u8>)>) {
        for (job, answer) in answers {
            door.pending.fetch_sub(weight(&job.request), Relaxed);
            self.outputs[job.worker].push(answer);
        }
        let waiting = (0..self.outputs.len()).filter(|&worker| self.has_output(worker));
        waiting.for_each(|worker| self.mesh.wake(worker));
    }

    pub(super) fn send(&self, request: Vec<u8>) {
        if self.map().is_some_and(|map| map.take(Message::built(&request))) {
            return;
        }
        self.outputs[0].push(request);
        self.mesh.wake(0);
    }
}

impl Door {
    pub fn lane(&self) -> MutexGuard<'_, Lane> {
        self.lane.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A system call only if the thread sleeps.
    pub fn ring(&self) {
        self.thread.get().into_iter().for_each(Thread::unpark);
    }
}

fn weight(request: &[u8]) -> usize {
    1 + request.len() / USUAL_SIZE
}
