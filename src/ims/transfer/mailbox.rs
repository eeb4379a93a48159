//! The queues between a task and the polling cores.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam::queue::SegQueue;
use imsplane_hw::counter::Reading;

use crate::ims::cx::Outcome;
use crate::sip::Ticket;
use crate::wire::sip::Status;
use crate::worker::Mesh;

/// Of the requests that wait for a reply: about 20,000 third-party REGISTERs.
const MAX_WAITING_BYTES: usize = 64 << 20;

imsplane_hw::counters! {
    pub struct Refusals {
        events {}
        drops {
            /// A request came from outside `trust`
            untrusted,
            /// A request got 503, because too many wait for the store
            queue_full,
        }
    }
}

/// Who waits for a reply.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub worker: usize,
    pub ticket: Ticket,
    pub size: usize,
}

pub enum Mail {
    /// From within `trust`. Its reply will have `to_tag`.
    Request {
        caller: Caller,
        bytes: Vec<u8>,
        to_tag: String,
    },
    /// The one outcome of an errand.
    Response {
        tag: u64,
        response: Response,
    },
    Answer {
        tag: u64,
        outcome: Outcome,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Response {
    /// None if nothing came.
    pub code: Option<u16>,
    pub phrase: String,
    pub calls_left: u32,
}

pub enum Errand {
    /// `lines` are whole headers.
    Reply {
        ticket: Ticket,
        status: Status,
        lines: String,
    },
    Sip {
        tag: u64,
        request: Outgoing,
    },
    /// `avps` follow those that every request has.
    Cx {
        tag: u64,
        command: u32,
        hss: Option<Arc<str>>,
        avps: Vec<u8>,
    },
}

pub struct Outgoing {
    pub method: &'static str,
    /// The Request-URI, which is also the next hop.
    pub uri: String,
    /// All that follows the Via.
    pub rest: Vec<u8>,
    pub timeout: Duration,
}

pub struct Mailbox {
    inbox: SegQueue<Mail>,
    waiting_bytes: AtomicUsize,
    /// One for each worker, as are the next.
    errands: Vec<SegQueue<Errand>>,
    pub refusals: Vec<Refusals>,
    thread: OnceLock<Thread>,
    mesh: Arc<Mesh>,
}

impl Mailbox {
    pub fn new(mesh: Arc<Mesh>, workers: usize) -> Mailbox {
        Mailbox {
            inbox: SegQueue::new(),
            waiting_bytes: AtomicUsize::new(0),
            errands: (0..workers).map(|_| SegQueue::new()).collect(),
            refusals: (0..workers).map(|_| Refusals::default()).collect(),
            thread: OnceLock::new(),
            mesh,
        }
    }

    pub fn wake_this_thread(&self) {
        self.thread.get_or_init(thread::current);
    }

    /// False if there is no room. Else the task must reply.
    #[must_use]
    pub fn submit(&self, caller: Caller, bytes: &[u8], to_tag: &[u8]) -> bool {
        let has_room = self.waiting_bytes.load(Relaxed) < MAX_WAITING_BYTES;
        if has_room {
            self.waiting_bytes.fetch_add(caller.size, Relaxed);
            let to_tag = String::from_utf8_lossy(to_tag).into_owned();
            self.deliver(Mail::Request { caller, bytes: bytes.to_vec(), to_tag });
        }
        has_room
    }

    pub fn deliver(&self, mail: Mail) {
        self.inbox.push(mail);
        self.thread.get().into_iter().for_each(Thread::unpark);
    }

    pub fn has_mail(&self) -> bool {
        !self.inbox.is_empty()
    }

    /// What has come so far.
    pub fn take_mail(&self) -> impl Iterator<Item = Mail> {
        (0..self.inbox.len()).map_while(|_| self.inbox.pop())
    }

    pub fn reply(&self, caller: Caller, status: Status, lines: String) {
        self.waiting_bytes.fetch_sub(caller.size, Relaxed);
        self.post(caller.worker, Errand::Reply { ticket: caller.ticket, status, lines });
    }

    /// The task itself bounds how many of these have no outcome yet.
    pub fn send(&self, errand: Errand) {
        self.post(0, errand);
    }

    pub fn has_errands(&self, worker: usize) -> bool {
        !self.errands[worker].is_empty()
    }

    pub fn take_errand(&self, worker: usize) -> Option<Errand> {
        self.errands[worker].pop()
    }

    /// Summed over the workers.
    pub fn readings(&self) -> Vec<Reading> {
        crate::control::metrics::sum(self.refusals.iter().map(Refusals::read))
    }

    fn post(&self, worker: usize, errand: Errand) {
        self.errands[worker].push(errand);
        self.mesh.wake(worker);
    }
}

impl Outgoing {
    /// A request outside any dialog. `end` is its last headers and its body.
    pub fn new(
        (method, uri): (&'static str, &str),
        from: &str,
        call_id: &str,
        end: &[u8],
        timeout: Duration,
    ) -> Outgoing {
        let head = format!(
            "From: <{from}>;tag=cfs\r\nTo: <{uri}>\r\nCall-ID: {call_id}\r\nCSeq: 1 {method}\r\n"
        );
        Outgoing { method, uri: uri.into(), rest: [head.as_bytes(), end].concat(), timeout }
    }
}

impl Response {
    pub fn is_success(&self) -> bool {
        matches!(self.code, Some(200..300))
    }
}

impl std::fmt::Display for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.code {
            Some(code) => write!(f, "{code} {}", self.phrase),
            None => f.write_str("no response"),
        }
    }
}
