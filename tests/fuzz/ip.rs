//! Whatever fragments a host gets, a datagram that it delivers is all that one sender sent, and nothing else.
//!
//! Checksums would keep a fuzzer out. So the input is a script, from which frames are made with good
//! ones, and the device vouches for the rest.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use etherparse::checksum::Sum16BitWords;
use imsplane_hw::clock::Time;
use imsplane_hw::ip::{Frame, Host, Interface, Link, Mac, Subnets};
use imsplane_hw::outbox::Outbox;
use imsplane_hw::port::Burst;
use ipnet::IpNet;

const OURS: Mac = Mac([2, 0, 0, 0, 0, 1]);
const THEIRS: Mac = Mac([2, 0, 0, 0, 0, 2]);
const PORT: u16 = 5060;
const UDP: u8 = 17;
const FRAGMENT_HEADER: u8 = 44;
/// Of the datagram of each id, with its UDP header.
const LENGTHS: [usize; 4] = [24, 61, 3000, 65_515];

/// A step of the script is its flags, an id, and a fragment's offset and length.
const STEP: usize = 6;
const IS_IPV6: u8 = 1;
const HAS_MORE: u8 = 2;
const COMES_LATE: u8 = 4;
/// The rest of the input is a frame as it stands, but for its Ethernet addresses.
const IS_RAW: u8 = 8;

struct Wire(Vec<u8>);

impl Link for Wire {
    fn reserve(&mut self, _: usize) -> bool {
        true
    }

    fn push(&mut self, len: usize, _: bool) -> &mut [u8] {
        self.0.resize(len, 0);
        &mut self.0
    }
}

fn v4(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, host)
}

fn v6(host: u8) -> Ipv6Addr {
    Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, host.into())
}

fn host() -> Host {
    let own = [IpAddr::from(v4(1)), v6(1).into()];
    let interface = Interface {
        mac: OURS,
        vlan: None,
        mtu: 1500,
        sockets: own.map(|ip| SocketAddr::new(ip, PORT)).into(),
        queues: 1,
        offloads_checksum: false,
        is_virtual: true,
        neighbours: Arc::default(),
    };
    let subnets =
        [(own[0], 24), (own[1], 64)].map(|(ip, bits)| IpNet::new(ip, bits).expect("it is short"));
    Host::new(interface, Subnets::new(&subnets, &[]), 0, Arc::default())
}

pub fn check(mut script: &[u8]) {
    let (mut host, mut wire, mut now) = (host(), Wire(Vec::new()), Time::ZERO);
    while let Some((&step @ [flags, ..], rest)) = script.split_first_chunk::<STEP>() {
        let is_raw = flags & IS_RAW != 0;
        let bytes = if is_raw { raw_frame(rest) } else { fragment(step) };
        script = if is_raw { &[] } else { rest };
        now += Duration::from_millis(if flags & COMES_LATE != 0 { 1500 } else { 1 });
        let mut handle = |burst: Burst<'_>| {
            for datagram in burst.datagrams.iter().filter(|_| !is_raw) {
                // Each id has a port of its own.
                let id = datagram.remote.port() as u8;
                let sent = datagram_bytes(datagram.remote.is_ipv6(), id, 8..length(id));
                assert!(datagram.payload == sent, "datagram {id} is not what was sent");
            }
        };
        let frame = Frame { bytes: &bytes, verified: true };
        host.receive(now, [frame].into_iter(), &mut wire, &mut |_| {}, &mut handle);
        host.send(now, &mut Outbox::default(), &mut wire);
        while host.report(&mut handle) {}
    }
}

fn length(id: u8) -> usize {
    LENGTHS[usize::from(id) % LENGTHS.len()]
}

/// A part of a datagram, which may reach beyond its end.
fn datagram_bytes(is_ipv6: bool, id: u8, part: std::ops::Range<usize>) -> Vec<u8> {
    let byte = |at: usize| (at % 251) as u8 ^ id;
    let mut header = [0x100 | u16::from(id), PORT, length(id) as u16, 0].map(u16::to_be_bytes);
    // IPv4 may go without a checksum, and then nothing but the reassembly keeps a stray byte out.
    if is_ipv6 && part.start == 0 {
        let pseudo = [&v6(2).octets()[..], &v6(1).octets(), &header[2], &[0, UDP]].concat();
        let whole = [pseudo, header.concat(), (8..length(id)).map(byte).collect()].concat();
        header[3] = checksum(&whole);
    }
    part.map(|at| header.as_flattened().get(at).copied().unwrap_or_else(|| byte(at))).collect()
}

fn fragment([flags, id, a, b, c, d]: [u8; STEP]) -> Vec<u8> {
    let (eighths, len) = (u16::from_le_bytes([a, b]) % 8192, u16::from_le_bytes([c, d]) % 9000);
    let (is_ipv6, more) = (flags & IS_IPV6 != 0, u16::from(flags & HAS_MORE != 0));
    let start = usize::from(eighths) * 8;
    let payload = datagram_bytes(is_ipv6, id, start..start + usize::from(len));
    let packet = if is_ipv6 {
        let (len, place) = ((len + 8).to_be_bytes(), (eighths << 3 | more).to_be_bytes());
        let start = [0x86, 0xdd, 0x60, 0, 0, 0, len[0], len[1], FRAGMENT_HEADER, 64];
        let fragment = [UDP, 0, place[0], place[1], 0, 0, 0, id];
        [&start[..], &v6(2).octets(), &v6(1).octets(), &fragment, &payload].concat()
    } else {
        let (len, place) = ((len + 20).to_be_bytes(), (more << 13 | eighths).to_be_bytes());
        let start = [0x08, 0, 0x45, 0, len[0], len[1], 0, id, place[0], place[1], 64, UDP, 0, 0];
        [&start[..], &v4(2).octets(), &v4(1).octets(), &payload].concat()
    };
    raw_frame(&packet)
}

/// From the EtherType on. An IPv4 header gets its checksum.
fn raw_frame(packet: &[u8]) -> Vec<u8> {
    let mut frame = [&OURS.0[..], &THEIRS.0, packet].concat();
    if let [0x08, 0, version, ..] = *packet
        && let Some(header) = frame.get_mut(14..14 + usize::from(version & 15).max(5) * 4)
    {
        header[10..12].fill(0);
        let sum = checksum(header);
        header[10..12].copy_from_slice(&sum);
    }
    frame
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(bytes).to_ones_complement_with_no_zero().to_ne_bytes()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let step = |flags, id, start: u16, len: u16| {
        [&[flags, id][..], &(start / 8).to_le_bytes(), &len.to_le_bytes()].concat()
    };
    let in_three = |version| {
        let first = |start| step(version | HAS_MORE, 2, start, 1400);
        [first(1400), step(version, 2, 2800, 200), first(0), step(version, 1, 0, 61)].concat()
    };
    let raw =
        |version| [&step(IS_RAW, 0, 0, 0), &fragment([version, 0, 0, 0, 24, 0])[12..]].concat();
    vec![in_three(0), in_three(IS_IPV6), raw(0), raw(IS_IPV6)]
}
