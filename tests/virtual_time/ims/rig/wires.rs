//! Carrying datagrams and streams between the nodes, the test's SIP peers and its stand-ins.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use imsplane::internal::config::{Endpoint, Transport};

use super::{Message, Passage, Path, Peer, Sip, World};
use crate::sim::{Conn, Packet};

/// What becomes of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Arrives,
    Lost,
    Doubled,
    Delayed(Duration),
}

type Weather = Box<dyn FnMut(&Packet) -> Fate>;

#[derive(Default)]
pub struct Wires {
    streams: Vec<Stream>,
    /// With the time at which each arrives.
    in_flight: Vec<(Duration, Packet)>,
    weather: Option<Weather>,
    /// Pairs of addresses between which streams stand still.
    stalled: Vec<[IpAddr; 2]>,
    /// Where connections succeeded, and datagrams bounced, when the nodes were last told.
    listening: Vec<SocketAddr>,
    udp_listeners: Vec<SocketAddr>,
}

/// The end that dialled comes first.
struct Stream {
    ends: [End; 2],
    addresses: [SocketAddr; 2],
    /// What each end has sent of its next message.
    partial: [Vec<u8>; 2],
    is_open: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Node(usize, Conn),
    Peer(Peer),
    StandIn(usize),
}

impl Wires {
    pub(super) fn next_arrival(&self) -> Option<Duration> {
        self.in_flight.iter().map(|it| it.0).min()
    }

    /// The newest open stream of `end`, with a peer at `with` if that is given.
    pub(super) fn find(&self, end: End, with: Option<SocketAddr>) -> Option<usize> {
        self.streams.iter().rposition(|it| {
            it.is_open && it.ends.contains(&end) && with.is_none_or(|at| it.addresses.contains(&at))
        })
    }

    pub(super) fn count(&self) -> usize {
        self.streams.len()
    }
}

impl World {
    /// Decides the fate of every datagram from now on.
    pub fn set_weather(&mut self, weather: impl FnMut(&Packet) -> Fate + 'static) {
        self.wires.weather = Some(Box::new(weather));
    }

    /// In place of the earlier pairs. What the nodes write to each other arrives when that ends.
    pub fn stall_streams(&mut self, pairs: &[[IpAddr; 2]]) {
        self.wires.stalled = pairs.to_vec();
    }

    /// Moves what has been sent. False if there was nothing.
    pub(super) fn carry(&mut self) -> bool {
        for index in 0..self.hosts.len() {
            let Some(sim) = &mut self.hosts[index].sim else { continue };
            let (packets, dialled) = (sim.receive_all_udp(), sim.take_dialled());
            packets.into_iter().for_each(|packet| self.post(packet));
            for (conn, ends) in dialled {
                self.open(End::Node(index, conn), ends.local, ends.remote);
            }
        }
        let now = self.now;
        let arrivals = Vec::from_iter(self.wires.in_flight.extract_if(.., |it| it.0 <= now));
        arrivals.into_iter().for_each(|(_, packet)| self.deliver(packet));
        for stream in 0..self.wires.streams.len() {
            let Stream { ends, addresses: [a, b], is_open, .. } = self.wires.streams[stream];
            let is_this = |pair: &[IpAddr; 2]| pair.contains(&a.ip()) && pair.contains(&b.ip());
            if !is_open || self.wires.stalled.iter().any(is_this) {
                continue;
            }
            for end in ends {
                let End::Node(index, conn) = end else { continue };
                let sim = self.hosts[index].sim.as_mut();
                let Some(sim) = sim.filter(|_| self.wires.streams[stream].is_open) else { break };
                let (bytes, is_closed) = (sim.take_written(conn), sim.is_closed(conn));
                self.hosts[index].is_due |= sim.has_input();
                self.write(stream, end, &bytes);
                if is_closed {
                    self.cut(stream);
                }
            }
        }
        self.hosts.iter().any(|it| it.is_due && it.sim.is_some() && !it.is_frozen)
            || self.wires.next_arrival().is_some_and(|at| at <= now)
    }

    pub(super) fn post(&mut self, packet: Packet) {
        let fate = self.wires.weather.as_mut().map_or(Fate::Arrives, |it| it(&packet));
        let (copies, delay) = match fate {
            Fate::Arrives => (1, Duration::ZERO),
            Fate::Lost => (0, Duration::ZERO),
            Fate::Doubled => (2, Duration::ZERO),
            Fate::Delayed(delay) => (1, delay),
        };
        self.wires.in_flight.extend(std::iter::repeat_n((self.now + delay, packet), copies));
    }

    /// Returns the stream, which is closed at once if nobody listens at `to`.
    pub(super) fn open(&mut self, dialler: End, from: SocketAddr, to: SocketAddr) -> usize {
        let stand_in = self.stand_ins.iter().position(|it| it.listens_at == Some(to));
        let is_heard = self.wires.listening.contains(&to);
        let end = match (self.host_at(to).filter(|_| is_heard), stand_in) {
            (Some(index), _) => {
                self.hosts[index].is_due = true;
                End::Node(index, self.hosts[index].sim.as_mut().unwrap().queue_connect(from, to))
            }
            (None, Some(index)) => End::StandIn(index),
            (None, None) => End::Peer(Peer { at: to, is_tcp: true }),
        };
        let (ends, addresses, stream) = ([dialler, end], [from, to], self.wires.streams.len());
        self.wires.streams.push(Stream {
            ends,
            addresses,
            partial: Default::default(),
            is_open: true,
        });
        if !is_heard {
            self.cut(stream);
        }
        stream
    }

    pub(super) fn write(&mut self, stream: usize, by: End, bytes: &[u8]) {
        let Stream { ends, addresses, ref mut partial, is_open } = self.wires.streams[stream];
        if bytes.is_empty() || !is_open {
            return;
        }
        let (near, far) = if ends[0] == by { (0, 1) } else { (1, 0) };
        partial[near].extend(bytes);
        let messages = Vec::from_iter(std::iter::from_fn(|| take_message(&mut partial[near])));
        if let End::Node(index, conn) = ends[far] {
            self.hosts[index].sim.as_mut().unwrap().queue_write(conn, bytes);
            self.hosts[index].is_due = true;
        }
        for message in messages {
            self.note(addresses[near], addresses[far], &message);
            match ends[far] {
                End::Node(..) => {}
                End::Peer(peer) => self.hand_to_peer(peer, Path::Tcp(Conn(stream)), message),
                End::StandIn(index) => self.hand_to_stand_in(index, stream, message),
            }
        }
    }

    pub(super) fn cut(&mut self, stream: usize) {
        if std::mem::take(&mut self.wires.streams[stream].is_open) {
            for end in self.wires.streams[stream].ends {
                let End::Node(index, conn) = end else { continue };
                self.hosts[index].sim.iter_mut().for_each(|sim| sim.queue_close(conn));
                self.hosts[index].is_due = true;
            }
        }
    }

    pub(super) fn cut_wires_of(&mut self, host: usize) {
        let is_there = |end: &End| matches!(*end, End::Node(index, _) if index == host);
        for stream in 0..self.wires.streams.len() {
            if self.wires.streams[stream].ends.iter().any(is_there) {
                self.cut(stream);
            }
        }
    }

    /// Tells each node where a connection would succeed, and where a datagram would bounce.
    pub(super) fn publish_listeners(&mut self) {
        let running = self.hosts.iter().flat_map(|host| &host.sim).flat_map(|sim| sim.listeners());
        let (udp, tcp): (Vec<_>, Vec<_>) = running.partition(|it| it.transport == Transport::Udp);
        let udp = Vec::from_iter(udp.iter().map(|it| it.address));
        let listening = (tcp.iter().map(|it| it.address))
            .chain(self.stand_ins.iter().filter_map(|it| it.listens_at))
            .chain(self.peers.listening.iter().copied());
        self.wires.listening = listening.collect();
        self.wires.udp_listeners.retain(|it| !udp.contains(it));
        let unreachable = [&self.wires.udp_listeners[..], &self.peers.dead].concat();
        self.wires.udp_listeners.extend(udp);
        for sim in self.hosts.iter_mut().flat_map(|host| &mut host.sim) {
            sim.set_network(&self.wires.listening, &unreachable);
        }
    }

    fn deliver(&mut self, Packet { from, to, payload }: Packet) {
        self.note(from, to, &payload);
        if self.peers.raw.contains(&to) {
            return self.peers.datagrams.push(Packet { from, to, payload });
        }
        let Some(index) = self.host_at(to) else {
            return self.hand_to_peer(Peer { at: to, is_tcp: false }, Path::Udp { from }, payload);
        };
        let host = &mut self.hosts[index];
        let listens = |it: Endpoint| (it.transport, it.address) == (Transport::Udp, to);
        if let Some(sim) = host.sim.as_mut().filter(|sim| sim.listeners().any(listens)) {
            sim.queue_udp(from, to, &payload);
            host.is_due = true;
        }
    }

    fn note(&mut self, from: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        if self.record.is_off {
            return;
        }
        let name =
            |at| self.host_at(at).map_or(at.ip().to_string(), |it| self.hosts[it].name.clone());
        let (at, bytes) = (self.now, bytes.to_vec());
        self.record.push(Passage { at, from: name(from), to: name(to), ends: [from, to], bytes });
    }
}

/// A Diameter message, a SIP message, or the line end of a keep-alive.
fn take_message(stream: &mut Vec<u8>) -> Option<Vec<u8>> {
    let len = match stream[..] {
        [1, ..] => Message::first(stream).unwrap()?.bytes().len(),
        [b'\r', b'\n', ..] => 2,
        _ => {
            let mut rest = stream.clone();
            Sip::take(&mut rest)?;
            stream.len() - rest.len()
        }
    };
    Some(stream.drain(..len).collect())
}
