//! Every message to a collector such as Homer, in HEP version 3 over UDP.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use imsplane_hw::port::MAX_DATAGRAM;
use serde_json::{Value, json};

use super::api::{Carrier, Protocol};
use super::{Passage, TraceCounters, Tracer, caption, mask};
use crate::control::clock::unix_time;
use crate::control::config::hep::Hep;
use crate::control::node::Node;
use crate::wire::diameter::{Avps, Message, avp};

const BATCHES_A_WORKER: usize = 8;
const BATCH_BYTES: usize = 1 << 20;
const BATCH_MESSAGES: usize = 4096;
const IDLE: Duration = Duration::from_millis(2);
/// Payload types. HEP has none for Diameter as it is on the wire.
const SIP: u8 = 0x01;
const DIAMETER_AS_JSON: u8 = 0x38;

mod chunk {
    pub const FAMILY: u16 = 1;
    pub const IP_PROTOCOL: u16 = 2;
    pub const IPV4_ENDS: [u16; 2] = [3, 4];
    pub const IPV6_ENDS: [u16; 2] = [5, 6];
    pub const PORTS: [u16; 2] = [7, 8];
    pub const SECONDS: u16 = 9;
    pub const MICROSECONDS: u16 = 10;
    pub const PAYLOAD_TYPE: u16 = 11;
    pub const AGENT: u16 = 12;
    pub const PASSWORD: u16 = 14;
    pub const PAYLOAD: u16 = 15;
    pub const CORRELATION: u16 = 17;
}

/// Batches go round: full from each worker, and empty back to it.
pub(super) struct Feed {
    config: Hep,
    rings: Vec<Ring>,
    /// The sender's.
    pub counters: TraceCounters,
}

struct Ring {
    full: ArrayQueue<Batch>,
    empty: ArrayQueue<Batch>,
}

#[derive(Default)]
pub(super) struct Batch {
    messages: Vec<(Duration, Passage, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Batch {
    /// False if it is full.
    pub fn add(&mut self, passage: Passage, bytes: &[u8]) -> bool {
        let start = self.bytes.len();
        let has_room = start < BATCH_BYTES && self.messages.len() < BATCH_MESSAGES;
        if has_room {
            self.bytes.extend_from_slice(bytes);
            self.messages.push((unix_time(), passage, start..self.bytes.len()));
        }
        has_room
    }
}

impl Feed {
    pub fn new(config: &Hep, workers: usize) -> Feed {
        let ring = |_| Ring {
            full: ArrayQueue::new(BATCHES_A_WORKER),
            empty: ArrayQueue::new(BATCHES_A_WORKER + 2),
        };
        let rings = (0..workers).map(ring).collect();
        Feed { config: config.clone(), rings, counters: TraceCounters::default() }
    }

    pub fn wants(&self, protocol: Protocol) -> bool {
        protocol == Protocol::Sip || self.config.diameter
    }

    /// Leaves the batch to fill further if the sender is behind.
    pub fn submit(&self, worker: usize, batch: &mut Batch) {
        let ring = &self.rings[worker];
        if !batch.messages.is_empty() {
            *batch = match ring.full.push(std::mem::take(batch)) {
                Ok(()) => ring.empty.pop().unwrap_or_default(),
                Err(unsent) => unsent,
            };
        }
    }

    fn packet(&self, at: Duration, passage: &Passage, message: &[u8]) -> Option<Vec<u8>> {
        let mut packet = Packet(b"HEP3\0\0".to_vec());
        packet.ends(passage);
        packet.add(chunk::SECONDS, &(at.as_secs() as u32).to_be_bytes());
        packet.add(chunk::MICROSECONDS, &at.subsec_micros().to_be_bytes());
        packet.add(chunk::AGENT, &self.config.id.to_be_bytes());
        if let Some(password) = &self.config.password {
            packet.add(chunk::PASSWORD, password.as_bytes());
        }
        if passage.protocol == Protocol::Sip {
            packet.add(chunk::PAYLOAD_TYPE, &[SIP]);
            packet.add(chunk::PAYLOAD, message);
        } else {
            let message = Message::built(message);
            packet.add(chunk::PAYLOAD_TYPE, &[DIAMETER_AS_JSON]);
            if let Some(session) = message.find(avp::SESSION_ID) {
                packet.add(chunk::CORRELATION, String::from_utf8_lossy(session.data()).as_bytes());
            }
            packet.add(chunk::PAYLOAD, as_json(message).to_string().as_bytes());
        }
        packet.finish()
    }
}

impl Tracer {
    /// Masks a batch of each worker's, and gives `send` its datagrams. False if none had any.
    pub fn send_hep(&self, mut send: impl FnMut(&[u8]) -> io::Result<()>) -> bool {
        let Some(feed) = &self.hep else { return false };
        let mut has_worked = false;
        for ring in &feed.rings {
            let Some(mut batch) = ring.full.pop() else { continue };
            for (at, passage, range) in batch.messages.drain(..) {
                let message = &mut batch.bytes[range];
                mask::message(passage.protocol, message);
                match feed.packet(at, &passage, message).map(|packet| send(&packet)) {
                    Some(Ok(())) => feed.counters.hep_sent.bump(),
                    Some(Err(_)) => feed.counters.hep_send_failed.bump(),
                    None => feed.counters.hep_too_large.bump(),
                }
            }
            batch.bytes.clear();
            // The ring has room for every batch that can exist.
            let _ = ring.empty.push(batch);
            has_worked = true;
        }
        has_worked
    }
}

/// Sends on a thread of its own until the node stops. Without `[hep]` it does nothing.
pub fn start(node: &Arc<Node>) -> io::Result<()> {
    let Some(collector) = node.config.hep.as_ref().map(|hep| hep.collector.address) else {
        return Ok(());
    };
    let any: IpAddr = if collector.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let (socket, node) = (UdpSocket::bind((any, 0))?, node.clone());
    let work = move || {
        node.config.dataplane.give_way_if_pinned();
        let mut last_error = None;
        let mut send = |packet: &[u8]| {
            let sent = socket.send_to(packet, collector).map(drop);
            let error = sent.as_ref().err().map(io::Error::kind);
            if let Some(why) = error.filter(|_| error != last_error) {
                node.log.complain(move |f| write!(f, "cannot send HEP to {collector}: {why}"));
            }
            last_error = error;
            sent
        };
        while !node.stopped.load(Relaxed) {
            if !node.tracer.send_hep(&mut send) {
                std::thread::sleep(IDLE);
            }
        }
    };
    std::thread::Builder::new().name("hep".into()).spawn(work).map(drop)
}

struct Packet(Vec<u8>);

impl Packet {
    /// A length that overflows is in a packet that `finish` refuses.
    fn add(&mut self, kind: u16, data: &[u8]) {
        const GENERIC: u16 = 0;
        let header = [GENERIC, kind, (data.len() + 6) as u16];
        self.0.extend(header.into_iter().flat_map(u16::to_be_bytes));
        self.0.extend_from_slice(data);
    }

    fn ends(&mut self, &Passage { transport, from, to, .. }: &Passage) {
        let in_ipv6 = |at: SocketAddr| match at.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        };
        let (family, kinds, skipped) = match from.is_ipv4() && to.is_ipv4() {
            true => (2, chunk::IPV4_ENDS, 12),
            false => (10, chunk::IPV6_ENDS, 0),
        };
        let protocol = match transport {
            Carrier::Udp => 17,
            Carrier::Tcp | Carrier::Tls => 6,
            Carrier::Sctp => 132,
        };
        self.add(chunk::FAMILY, &[family]);
        self.add(chunk::IP_PROTOCOL, &[protocol]);
        for (end, at) in [from, to].into_iter().enumerate() {
            self.add(kinds[end], &in_ipv6(at)[skipped..]);
            self.add(chunk::PORTS[end], &at.port().to_be_bytes());
        }
    }

    fn finish(mut self) -> Option<Vec<u8>> {
        let len = Some(self.0.len()).filter(|&len| len <= MAX_DATAGRAM)? as u16;
        self.0[4..6].copy_from_slice(&len.to_be_bytes());
        Some(self.0)
    }
}

fn as_json(message: Message<'_>) -> Value {
    let header = message.header();
    json!({
        "name": caption::diameter_label(message),
        "command": header.command,
        "application": header.application,
        "flags": header.flags,
        "hop_by_hop": header.hop_by_hop,
        "end_to_end": header.end_to_end,
        "avps": avps_as_json(message.avps(), 0),
    })
}

/// With no dictionary, an AVP's type is what its data looks like.
fn avps_as_json(avps: Avps<'_>, depth: usize) -> Value {
    let is_text = |it: &&str| it.chars().all(|it| !it.is_control() || it.is_ascii_whitespace());
    let each = avps.flatten().map(|avp| {
        let members = mask::members(avp).filter(|_| depth < mask::MAX_DEPTH);
        let text = str::from_utf8(avp.data()).ok().filter(is_text);
        let (kind, value) = match (members, text, avp.as_u32()) {
            (Some(members), ..) => ("avps", avps_as_json(members, depth + 1)),
            (_, Some(text), _) => ("text", text.into()),
            (.., Some(number)) => ("number", number.into()),
            _ => ("hex", hex::encode(avp.data()).into()),
        };
        json!({ "code": avp.key.code, "vendor": avp.key.vendor, kind: value })
    });
    each.collect()
}
