//! A worker's part of TLS: it reads and writes, and leaves a handshake's arithmetic to a thread.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use imsplane_hw::clock::Time;

use super::{READ, Stage, Streams};
use crate::control::log::Log;
use crate::control::node::Node;
use crate::tls::{self, Failure, Handshake, Job, Role};
use crate::worker::links::{Link, Wish};
use crate::worker::{Carrier, Closed, Engines, Output};

/// One address may have this fraction of `max_handshakes`.
const SHARES: usize = 4;

pub struct Handshakes {
    shared: Arc<tls::Shared>,
    worker: usize,
    /// Those with the thread. Some may have lost their link meanwhile.
    lent: usize,
    /// Accepted links that are `Handshaking`, in all and by their source.
    accepted: usize,
    by_source: HashMap<IpAddr, usize>,
    /// What one read brings, before it is opened.
    sealed: Vec<u8>,
    log: Log,
}

impl Handshakes {
    pub fn new(node: &Node, worker: usize) -> Option<Handshakes> {
        Some(Handshakes {
            shared: node.tls.clone()?,
            worker,
            lent: 0,
            accepted: 0,
            by_source: HashMap::new(),
            sealed: vec![0; READ],
            log: node.log.clone(),
        })
    }

    pub fn has_done(&self) -> bool {
        self.lent > 0 && self.shared.has_done(self.worker)
    }

    pub fn take_back(&mut self) -> Option<Job> {
        let job = (self.lent > 0).then(|| self.shared.take_back(self.worker))??;
        self.lent -= 1;
        Some(job)
    }

    /// Whether a new connection may begin its handshake. A refusal is counted.
    pub fn admits(&self, from: SocketAddr, is_expected: bool) -> bool {
        let (limit, counters) = (self.shared.max_handshakes, &self.shared.counters[self.worker]);
        let its_own = self.by_source.get(&from.ip()).copied().unwrap_or(0);
        let (counter, why) = if !is_expected {
            (&counters.unknown_source, "no entry of `clients` has that address")
        } else if self.accepted >= limit || its_own >= limit / SHARES {
            (&counters.too_many_handshakes, "too many handshakes are under way")
        } else {
            return true;
        };
        counter.bump();
        let line = self.log.event("peer-refused").address(from).reason(why);
        line.complain(move |f| write!(f, "refused TLS from {from}: {why}"));
        false
    }

    /// Any link has ended, at this stage.
    pub(super) fn note_end(&mut self, link: &Link, stage: Stage, why: &Closed) {
        let counters = &self.shared.counters[self.worker];
        let counter = match (stage, why) {
            (_, Closed::Tls(_)) => Some(&counters.failed),
            (Stage::Handshaking, Closed::Failed(ErrorKind::TimedOut)) => {
                Some(&counters.handshake_timeout)
            }
            // A load balancer's check connects and hangs up.
            _ => None,
        };
        counter.inspect(|counter| counter.bump());
        // An engine reports on the links that it knows of.
        if stage == Stage::Handshaking && !link.is_dialled {
            let (from, why) = (link.ends.remote, why.clone());
            if counter.is_some() {
                let line = self.log.event("peer-refused").address(from).reason(why.to_string());
                line.complain(move |f| write!(f, "refused TLS from {from}: {why}"));
            }
            self.release(from.ip());
        }
    }

    fn release(&mut self, source: IpAddr) {
        self.accepted -= 1;
        match self.by_source.get_mut(&source) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.by_source.remove(&source),
        }
    }
}

fn present(handshakes: &mut Option<Handshakes>) -> &mut Handshakes {
    handshakes.as_mut().expect("a checked configuration has [tls] if it uses TLS")
}

impl Streams {
    pub(super) fn begin_handshake(
        &mut self,
        now: Time,
        slot: u32,
        role: Role,
        engines: &mut Engines,
        out: &mut Output,
    ) {
        let (socket, link) = (&mut self.sockets[slot as usize], &out.links.table[slot]);
        socket.stage = Stage::Handshaking;
        if link.is_dialled {
            return self.lend(now, slot, Handshake::new(role), engines, out);
        }
        socket.handshake = Some(Handshake::new(role));
        let handshakes = present(&mut self.handshakes);
        handshakes.accepted += 1;
        *handshakes.by_source.entry(link.ends.remote.ip()).or_default() += 1;
    }

    /// Reads only when all that the last step produced has gone.
    pub(super) fn read_handshake(
        &mut self,
        now: Time,
        slot: u32,
        engines: &mut Engines,
        out: &mut Output,
    ) {
        let (socket, sealed) =
            (&mut self.sockets[slot as usize], &mut present(&mut self.handshakes).sealed);
        if socket.is_blocked || socket.handshake.is_none() {
            return;
        }
        match socket.read(&mut *self.port, slot as usize, sealed) {
            Ok(0) => {}
            Ok(count) => {
                let mut handshake = socket.handshake.take().expect("it was just seen");
                handshake.received = sealed[..count].to_vec();
                self.lend(now, slot, handshake, engines, out);
            }
            Err(why) => self.end(now, slot, why, engines, out),
        }
    }

    /// The thread has made a step.
    pub(super) fn resume_handshake(
        &mut self,
        now: Time,
        job: Job,
        engines: &mut Engines,
        out: &mut Output,
    ) {
        let (slot, mut handshake) = (job.link.slot, job.handshake);
        if out.links.table.get(slot).is_none() || out.links.id(slot) != job.link {
            return;
        }
        out.links.mark_dirty(slot);
        let (socket, link) = (&mut self.sockets[slot as usize], &mut out.links.table[slot]);
        let Some(outcome) = handshake.outcome.take() else {
            return socket.handshake = Some(handshake);
        };
        let handshakes = present(&mut self.handshakes);
        socket.session = handshake.session.map(Box::new);
        match outcome {
            Ok(certificate) => {
                handshakes.shared.counters[handshakes.worker].handshakes.bump();
                if !link.is_dialled {
                    handshakes.release(link.ends.remote.ip());
                }
                link.carrier = Carrier::Tls(Arc::new(certificate));
                self.begin_with(now, slot, &handshake.early_data, engines, out);
            }
            Err(failure) => {
                if let Some(mut session) = socket.session.take() {
                    // This is the alert that tells the peer why.
                    let _ = session.write(&[], |bytes| self.port.write(slot as usize, bytes));
                }
                if link.is_dialled {
                    return self.end(now, slot, Closed::Tls(failure), engines, out);
                }
                handshakes.note_end(link, Stage::Handshaking, &Closed::Tls(failure));
                (link.wish, socket.stage) = (Wish::Close, Stage::Open);
            }
        }
    }

    /// Like a plain read to `inbound[at..]`, but what comes is opened first.
    pub(super) fn read_records(
        &mut self,
        slot: u32,
        at: usize,
        out: &mut Output,
    ) -> Result<usize, Closed> {
        let (socket, sealed) =
            (&mut self.sockets[slot as usize], &mut present(&mut self.handshakes).sealed);
        if socket.session.as_ref().is_some_and(|session| session.is_ended) {
            return Err(Closed::ByPeer);
        }
        let count = socket.read(&mut *self.port, slot as usize, sealed)?;
        let (session, mut end) = (socket.session.as_mut().expect("the link is TLS"), at);
        let opened = session.open(&sealed[..count], |plain| {
            self.inbound[end..end + plain.len()].copy_from_slice(plain);
            end += plain.len();
        });
        opened.map_err(Closed::Tls)?;
        socket.may_read |= session.is_ended;
        if session.has_output() {
            out.links.mark_dirty(slot);
        }
        Ok(end - at)
    }

    fn lend(
        &mut self,
        now: Time,
        slot: u32,
        handshake: Box<Handshake>,
        engines: &mut Engines,
        out: &mut Output,
    ) {
        let Handshakes { shared, worker, lent, .. } = present(&mut self.handshakes);
        let job = Job { worker: *worker, link: out.links.id(slot), handshake };
        if *lent < shared.max_lent() && shared.lend(job) {
            *lent += 1;
        } else {
            let why = Failure::new("the handshake thread is too far behind");
            self.end(now, slot, Closed::Tls(why), engines, out);
        }
    }
}
