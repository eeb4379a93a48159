//! Moves bytes between a worker's connections and its engines, within fixed bounds of memory.

mod accept;
mod budget;
mod secure;
mod send;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use accept::Listener;
use imsplane_hw::clock::Time;
use imsplane_hw::stream::{Ready, StreamPort};
use secure::Handshakes;

use super::links::{CONGESTED, Wish};
use super::{Carrier, Closed, Engines, Output, WorkerCounters};
use crate::control::node::Node;
use crate::tls::{Handshake, MAX_RECORD, Session};
use crate::trace::api::Direction;

/// The most that an engine may leave unused, and so the largest message on a stream.
const MAX_STREAM_MESSAGE: usize = 256 << 10;
/// One link's share of a turn.
const READ: usize = 64 << 10;
/// Each write is a system call. So a turn that will make many reads a few times, to fill them.
const MANY_WRITES: usize = 8;
const MAX_READS: usize = 4;
const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// How long a link may take to connect (with its handshake), to finish a message, to take some
/// bytes, and to close.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const STALL_TIMEOUT: Duration = Duration::from_secs(32);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// An unused link gives its buffers back after this long.
const IDLE: Duration = Duration::from_secs(5);

pub struct Streams {
    port: Box<dyn StreamPort>,
    listeners: Vec<Listener>,
    max_accepted: usize,
    /// By the link's slot.
    sockets: Vec<Socket>,
    ready: Vec<Ready>,
    readable: VecDeque<u32>,
    inbound: Vec<u8>,
    buffered: usize,
    next_sweep: Time,
    /// None without `[tls]`.
    handshakes: Option<Handshakes>,
    counters: Arc<WorkerCounters>,
}

#[derive(Default)]
struct Socket {
    stage: Stage,
    /// While `Handshaking`, unless it is with the handshake thread.
    handshake: Option<Box<Handshake>>,
    session: Option<Box<Session>>,
    /// The start of a message whose end has not come.
    unread: Vec<u8>,
    may_read: bool,
    is_queued: bool,
    is_blocked: bool,
    hung_up: bool,
    read_at: Time,
    written_at: Time,
    /// This link's part of `Streams::buffered`.
    buffered: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    New,
    Connecting,
    Handshaking,
    Open,
    /// Closing, with bytes left to send.
    Flushing,
    /// Closing at once would reset the connection, and could destroy our last words.
    AwaitingEnd,
}

impl Socket {
    /// Zero if nothing has come.
    #[inline]
    fn read(
        &mut self,
        port: &mut dyn StreamPort,
        key: usize,
        buffer: &mut [u8],
    ) -> Result<usize, Closed> {
        let count = match port.read(key, buffer) {
            Ok(0) => return Err(Closed::ByPeer),
            Ok(count) => count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            Err(error) => return Err(error.into()),
        };
        // A short read has emptied the socket, and more bytes will bring a new event.
        self.may_read = count == buffer.len() || (self.hung_up && count > 0);
        Ok(count)
    }
}

impl Streams {
    pub fn new(node: &Node, worker: usize, port: Box<dyn StreamPort>) -> Streams {
        Streams {
            port,
            listeners: Listener::all(&node.config),
            max_accepted: *node.config.dataplane.max_connections,
            sockets: Vec::new(),
            ready: Vec::with_capacity(1024),
            readable: VecDeque::with_capacity(1024),
            inbound: vec![0; MAX_STREAM_MESSAGE + READ + MAX_RECORD],
            buffered: 0,
            next_sweep: Time::ZERO,
            handshakes: Handshakes::new(node, worker),
            counters: node.workers[worker].counters.clone(),
        }
    }

    pub fn sleep(&mut self, wait: Duration) {
        if !self.handshakes.as_ref().is_some_and(Handshakes::has_done) {
            self.port.poll(wait, &mut self.ready);
        }
    }

    pub fn poll_deadline(&self) -> Time {
        if self.readable.is_empty() { self.next_sweep } else { Time::ZERO }
    }

    /// Gives each link its share of reads. Returns false if nothing happened.
    pub fn receive(&mut self, now: Time, engines: &mut Engines, out: &mut Output) -> bool {
        if self.ready.is_empty() {
            self.port.poll(Duration::ZERO, &mut self.ready);
        }
        let mut any = !self.ready.is_empty() || !self.readable.is_empty();
        for at in 0..self.ready.len() {
            self.note(now, self.ready[at], engines, out);
        }
        self.ready.clear();
        for _ in 0..MAX_READS {
            for _ in 0..self.readable.len() {
                let slot = self.readable.pop_front().expect("only this loop takes from the queue");
                self.read(now, slot, engines, out);
                self.keep_to_budget(now, engines, out);
            }
            if out.links.dirty.len() < MANY_WRITES {
                break;
            }
        }
        for listener in 0..self.listeners.len() {
            any |= self.accept(now, listener, engines, out);
        }
        while let Some(link) = out.handoffs.take_link() {
            self.adopt(now, link, engines, out);
            any = true;
        }
        while let Some(job) = self.handshakes.as_mut().and_then(Handshakes::take_back) {
            self.resume_handshake(now, job, engines, out);
            any = true;
        }
        if now >= self.next_sweep {
            self.sweep(now, engines, out);
        }
        any
    }

    pub fn is_flushed(&self, out: &Output) -> bool {
        let links = &out.links.table;
        links.slots().filter_map(|slot| links.get(slot)).all(|link| link.backlog() == 0)
    }

    fn note(&mut self, now: Time, ready: Ready, engines: &mut Engines, out: &mut Output) {
        let (key, readable, writable, hung_up) = match ready {
            Ready::Listener(listener) => return self.listeners[listener].has_arrivals = true,
            Ready::Connection { key, readable, writable, hung_up } => {
                (key, readable, writable, hung_up)
            }
        };
        let (slot, socket) = (key as u32, &mut self.sockets[key]);
        if out.links.table.get(slot).is_none() {
            return;
        }
        socket.may_read |= readable || hung_up;
        socket.hung_up |= hung_up;
        if writable && std::mem::take(&mut socket.is_blocked) {
            out.links.mark_dirty(slot);
        }
        if socket.stage == Stage::Connecting {
            match self.port.connected(key) {
                Ok(local) => out.links.table[slot].ends.local = local,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => return self.end(now, slot, error.into(), engines, out),
            }
            self.begin(now, slot, engines, out);
        }
        self.queue_read(slot);
    }

    /// The connection is made, by either side.
    fn begin(&mut self, now: Time, slot: u32, engines: &mut Engines, out: &mut Output) {
        let link = &out.links.table[slot];
        if let Carrier::Handshake(role) = &link.carrier {
            return self.begin_handshake(now, slot, role.clone(), engines, out);
        }
        self.sockets[slot as usize].stage = Stage::Open;
        match (link.wish, link.is_dialled, engines.get(link.protocol), out.links.id(slot)) {
            (Wish::Keep, true, engine, id) => engine.handle_connected(now, id, out),
            (Wish::Keep, false, engine, id) => engine.handle_accepted(now, id, out),
            _ => {}
        }
        out.links.mark_dirty(slot);
    }

    fn queue_read(&mut self, slot: u32) {
        let socket = &mut self.sockets[slot as usize];
        if socket.may_read && !std::mem::replace(&mut socket.is_queued, true) {
            self.readable.push_back(slot);
        }
    }

    fn read(&mut self, now: Time, slot: u32, engines: &mut Engines, out: &mut Output) {
        let socket = &mut self.sockets[slot as usize];
        let Some(link) = out.links.table.get(slot) else { return };
        let was_queued = std::mem::take(&mut socket.is_queued);
        let held_back = link.throttled && link.backlog() >= CONGESTED && !socket.hung_up;
        if !was_queued || held_back || matches!(link.wish, Wish::Abort | Wish::MoveTo(_)) {
            return;
        }
        if socket.stage == Stage::Handshaking {
            return self.read_handshake(now, slot, engines, out);
        }
        let (key, kept, is_wanted) = (slot as usize, socket.unread.len(), link.wish == Wish::Keep);
        let read = match socket.session {
            // What comes to a link that is closing is thrown away unopened.
            Some(_) if is_wanted => self.read_records(slot, kept, out),
            _ => socket.read(&mut *self.port, key, &mut self.inbound[kept..kept + READ]),
        };
        match read {
            Ok(count) => {
                self.queue_read(slot);
                if count > 0 && is_wanted {
                    self.deliver(now, slot, count, engines, out);
                }
            }
            Err(why) => {
                if why == Closed::ByPeer {
                    // The peer may have closed only its own direction.
                    let _ = self.write(now, slot, out);
                }
                self.end(now, slot, why, engines, out);
            }
        }
    }

    /// Shows the engine what it left unread and `count` new bytes, and keeps what it does not use.
    /// The new bytes are in `inbound`, after a gap as long as the old.
    fn deliver(
        &mut self,
        now: Time,
        slot: u32,
        count: usize,
        engines: &mut Engines,
        out: &mut Output,
    ) {
        let (id, engine) = (out.links.id(slot), engines.get(out.links.table[slot].protocol));
        let socket = &mut self.sockets[slot as usize];
        let kept = socket.unread.len();
        let mut handle = |bytes: &[u8]| {
            let used = engine.handle_bytes(now, id, bytes, out);
            if out.tap.is_on() {
                let link = &out.links.table[slot];
                let way = (link.protocol, &link.carrier, link.ends);
                out.tap.streamed(Direction::In, way, &bytes[..used]);
            }
            used
        };
        // The shorter part is copied to the longer, so a message in small pieces costs no more.
        let used = if kept > count {
            socket.unread.extend_from_slice(&self.inbound[kept..kept + count]);
            let used = handle(&socket.unread);
            socket.unread.drain(..used);
            used
        } else {
            self.inbound[..kept].copy_from_slice(&socket.unread);
            let bytes = &self.inbound[..kept + count];
            let used = handle(bytes);
            socket.unread.clear();
            socket.unread.extend_from_slice(&bytes[used..]);
            used
        };
        if socket.unread.len() > MAX_STREAM_MESSAGE {
            return self.end(now, slot, Closed::HalfSent, engines, out);
        }
        if used > 0 || kept == 0 {
            socket.read_at = now;
        }
        self.account(slot, out);
    }

    /// Takes up a link that has been read from before: by another worker, or by its handshake.
    fn begin_with(
        &mut self,
        now: Time,
        slot: u32,
        unread: &[u8],
        engines: &mut Engines,
        out: &mut Output,
    ) {
        self.begin(now, slot, engines, out);
        let socket = &mut self.sockets[slot as usize];
        socket.may_read |= socket.session.as_ref().is_some_and(|session| session.is_ended);
        self.queue_read(slot);
        if !unread.is_empty() && out.links.table[slot].wish == Wish::Keep {
            self.inbound[..unread.len()].copy_from_slice(unread);
            self.deliver(now, slot, unread.len(), engines, out);
        }
    }

    fn reset(&mut self, now: Time, slot: u32, stage: Stage) {
        if self.sockets.len() <= slot as usize {
            self.sockets.resize_with(slot as usize + 1, Socket::default);
        }
        self.sockets[slot as usize] =
            Socket { stage, read_at: now, written_at: now, ..Socket::default() };
    }

    fn account(&mut self, slot: u32, out: &Output) {
        let socket = &mut self.sockets[slot as usize];
        let sealed = socket.session.as_ref().map_or(0, |session| session.capacity());
        let buffered = socket.unread.capacity() + sealed + out.links.table[slot].unsent.capacity();
        self.buffered =
            self.buffered + buffered - std::mem::replace(&mut socket.buffered, buffered);
    }

    /// Closes the socket, and tells the engine unless it has let go of the link.
    fn end(&mut self, now: Time, slot: u32, why: Closed, engines: &mut Engines, out: &mut Output) {
        let id = out.links.id(slot);
        let link = out.links.remove(slot);
        drop(self.port.detach(slot as usize));
        let socket = std::mem::take(&mut self.sockets[slot as usize]);
        self.buffered -= socket.buffered;
        if let Some(handshakes) = &mut self.handshakes {
            handshakes.note_end(&link, socket.stage, &why);
        }
        let is_known = link.is_dialled || socket.stage != Stage::Handshaking;
        if link.wish == Wish::Keep && is_known {
            self.counters.peer_not_reading.add(u64::from(why == Closed::NotReading));
            self.counters.message_unfinished.add(u64::from(why == Closed::HalfSent));
            engines.get(link.protocol).handle_closed(now, id, why, out);
        }
    }

    /// Ends the links that are stuck, and takes back the buffers of idle ones.
    fn sweep(&mut self, now: Time, engines: &mut Engines, out: &mut Output) {
        self.next_sweep = now + SWEEP_EVERY;
        self.listeners.iter_mut().for_each(|listener| listener.has_arrivals = true);
        for slot in 0..self.sockets.len() as u32 {
            let socket = &mut self.sockets[slot as usize];
            let Some(link) = out.links.table.get_mut(slot) else { continue };
            let (unread_for, unwritten_for) = (now - socket.read_at, now - socket.written_at);
            let why = match socket.stage {
                Stage::New => continue,
                Stage::Connecting | Stage::Handshaking if unread_for >= CONNECT_TIMEOUT => {
                    Closed::Failed(ErrorKind::TimedOut)
                }
                Stage::Flushing | Stage::AwaitingEnd if unread_for >= CLOSE_TIMEOUT => {
                    Closed::NotReading
                }
                _ if socket.is_blocked && unwritten_for >= STALL_TIMEOUT => Closed::NotReading,
                _ if !socket.is_blocked
                    && !socket.unread.is_empty()
                    && unread_for >= STALL_TIMEOUT =>
                {
                    Closed::HalfSent
                }
                _ => {
                    if socket.buffered > 0 && unread_for.min(unwritten_for) >= IDLE {
                        socket.unread.shrink_to_fit();
                        socket.session.iter_mut().for_each(|session| session.shrink());
                        link.unsent.shrink_to_fit();
                        self.account(slot, out);
                    }
                    continue;
                }
            };
            self.end(now, slot, why, engines, out);
        }
    }
}
