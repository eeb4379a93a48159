//! A worker's end of tracing. It is shown whole bursts and buffers, and only while it is on.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{fmt, iter};

use imsplane_hw::outbox::Outbox;
use imsplane_hw::port::Datagram;
use imsplane_hw::stream::Ends;

use super::api::{Carrier, Direction, Protocol};
use super::clues::Clues;
use super::watch::Watch;
use super::{Passage, Tracer, hep};
use crate::sip::Errand;
use crate::wire::diameter::{self, Builder, HEADER_LEN, Header, Messages};
use crate::wire::sip::{self, Frame};
use crate::worker;

pub struct Tap {
    is_on: bool,
    version: u64,
    tracer: Arc<Tracer>,
    worker: usize,
    watches: Arc<Vec<Arc<Watch>>>,
    clues: Box<Clues>,
    for_hep: hep::Batch,
    /// Datagrams that have been seen, and that the port has not yet taken.
    left_in_outbox: usize,
    scratch: Vec<u8>,
}

impl Tap {
    pub fn new(tracer: Arc<Tracer>, worker: usize) -> Tap {
        let (watches, clues, for_hep, left_in_outbox, scratch) = Default::default();
        Tap {
            is_on: false,
            version: 0,
            tracer,
            worker,
            watches,
            clues,
            for_hep,
            left_in_outbox,
            scratch,
        }
    }

    /// Learns of traces that have begun or ended, at the start of a turn.
    #[inline]
    pub fn refresh(&mut self, outbox: &Outbox) {
        if self.tracer.version.load(Relaxed) != self.version {
            self.reload(outbox);
        }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    #[cold]
    pub fn received(&mut self, datagrams: &[Datagram<'_>]) {
        for &Datagram { socket, remote, payload } in datagrams {
            self.datagram(Direction::In, [remote, self.tracer.places.udp[socket]], payload);
        }
    }

    /// What a worker posts to itself is a datagram from one CSCF to another.
    #[cold]
    pub fn handed_over(&mut self, record: &[u8]) {
        if let Some((Errand::Receive, flow, bytes)) = Errand::read(record) {
            let (_, listeners) = &self.tracer.places.proxies[Errand::place_of(record)];
            let to = listeners[usize::from(flow.listener)];
            self.datagram(Direction::Inside, [flow.remote, to], bytes);
        }
    }

    /// A message for one of the node's roles. One from a peer has been seen on its connection.
    #[cold]
    pub fn delivered(&mut self, message: diameter::Message<'_>) {
        let Some([from, to]) = self.tracer.places.inside(message) else { return };
        // A request comes with the relay's Hop-by-Hop id, and its answer with the asker's.
        let header = Header { hop_by_hop: message.header().end_to_end, ..message.header() };
        let mut bytes = std::mem::take(&mut self.scratch);
        bytes.clear();
        Builder::new(&mut bytes, header).raw(&message.bytes()[HEADER_LEN..]).finish();
        let (protocol, transport, direction) =
            (Protocol::Diameter, Carrier::Tcp, Direction::Inside);
        self.message(Passage { protocol, transport, direction, from, to }, &bytes);
        self.scratch = bytes;
    }

    /// Bytes that an engine has used, or written. They start where a message does, unless they are
    /// the rest of one that was too long. A connection to the node itself is seen at its other end.
    #[cold]
    pub fn streamed(
        &mut self,
        direction: Direction,
        (protocol, carrier, Ends { local, remote }): (worker::Protocol, &worker::Carrier, Ends),
        bytes: &[u8],
    ) {
        if self.tracer.places.streams.contains(&remote) {
            return;
        }
        let transport = match carrier {
            worker::Carrier::Tcp => Carrier::Tcp,
            worker::Carrier::Handshake(_) | worker::Carrier::Tls(_) => Carrier::Tls,
            worker::Carrier::Sctp(_) => Carrier::Sctp,
        };
        let (from, to) = if direction == Direction::In { (remote, local) } else { (local, remote) };
        let passage = |protocol| Passage { protocol, transport, direction, from, to };
        match protocol {
            worker::Protocol::Diameter => Messages::new(bytes)
                .flatten()
                .for_each(|it| self.message(passage(Protocol::Diameter), it.bytes())),
            worker::Protocol::Sip => {
                sip_messages(bytes).for_each(|it| self.message(passage(Protocol::Sip), it));
            }
        }
    }

    /// A datagram for a listener of the node's own is left until it arrives.
    #[cold]
    pub fn end_turn(&mut self, outbox: &mut Outbox, send: impl FnOnce(&mut Outbox)) {
        for Datagram { socket, remote, payload } in outbox.iter().skip(self.left_in_outbox) {
            if !self.tracer.places.udp.contains(&remote) {
                self.datagram(Direction::Out, [self.tracer.places.udp[socket], remote], payload);
            }
        }
        send(outbox);
        self.left_in_outbox = outbox.iter().len();
        if let Some(feed) = &self.tracer.hep {
            feed.submit(self.worker, &mut self.for_hep);
        }
    }

    #[cold]
    fn reload(&mut self, outbox: &Outbox) {
        self.version = self.tracer.version.load(Acquire);
        self.watches = self.tracer.watches.load_full();
        self.is_on = !self.watches.is_empty() || self.tracer.hep.is_some();
        self.left_in_outbox = outbox.iter().len();
        self.tracer.workers[self.worker].version.store(self.version, Release);
    }

    fn datagram(&mut self, direction: Direction, [from, to]: [SocketAddr; 2], payload: &[u8]) {
        // The rest are keep-alives and STUN.
        let bytes = payload.trim_ascii_start();
        if bytes.first().is_some_and(u8::is_ascii_graphic) {
            let (protocol, transport) = (Protocol::Sip, Carrier::Udp);
            self.message(Passage { protocol, transport, direction, from, to }, bytes);
        }
    }

    fn message(&mut self, passage: Passage, bytes: &[u8]) {
        let counters = &self.tracer.workers[self.worker].counters;
        if self.tracer.hep.as_ref().is_some_and(|feed| feed.wants(passage.protocol)) {
            counters.hep_behind.add(u64::from(!self.for_hep.add(passage, bytes)));
        }
        if self.watches.is_empty() {
            return;
        }
        self.clues.clear();
        let peer = match passage.direction {
            Direction::In => Some(passage.from),
            Direction::Out => Some(passage.to),
            Direction::Inside => None,
        };
        match passage.protocol {
            Protocol::Sip => self.clues.read_sip(bytes),
            Protocol::Diameter => self.clues.read_diameter(diameter::Message::built(bytes), peer),
        }
        for watch in self.watches.iter().filter(|watch| watch.follows(&self.clues)) {
            match watch.offer(passage, bytes) {
                true => counters.messages.bump(),
                false => counters.client_behind.bump(),
            }
        }
    }
}

/// Without the keep-alives between them. What cannot be framed is the last.
fn sip_messages(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        rest = Some(rest.trim_ascii_start()).filter(|it| !it.is_empty())?;
        let len = match sip::Message::from_stream(rest) {
            Frame::Message(message) => message.bytes().len(),
            Frame::Incomplete(_) | Frame::Lost(_) => rest.len(),
            Frame::NotSip => return None,
        };
        rest.split_off(..len)
    })
}

impl fmt::Debug for Tap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tap").field("is_on", &self.is_on).finish_non_exhaustive()
    }
}
