use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use socket2::{Domain, Protocol, Socket, Type};

use super::link::Link;
use super::scenarios::{self, assert_refused, at, callee, edited, patient, place_calls};
use crate::needs;
use crate::rig::{Node, PATIENCE, run, wait_until};

const EXAMPLE: &str = include_str!("../../../docs/examples/sip-proxy-af-xdp.toml");

fn link(queues: usize) -> Option<Link> {
    let link = Link::veth(queues)?;
    run("ip address add 192.0.2.1/24 dev eth1");
    Some(link)
}

fn is_attached() -> bool {
    run("ip link show eth1").contains("xdp")
}

/// How many datagrams the kernel has delivered to the node's namespace.
fn udp_through_the_kernel() -> u64 {
    let table = std::fs::read_to_string("/proc/thread-self/net/snmp").unwrap();
    let mut first_column = table.lines().filter_map(|line| line.strip_prefix("Udp: "));
    first_column.nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn the_example_carries_calls_past_the_kernel() {
    let Some(link) = link(1) else { return };
    let _callee = callee(&link, 2);
    let mut node = Node::start(EXAMPLE);
    assert_eq!(scenarios::affinities(&node), ["0"]);
    scenarios::carries_calls(&link);
    assert_eq!(udp_through_the_kernel(), 0);
    node.stop();
}

#[test]
fn fails_over() {
    let Some(link) = link(2) else { return };
    scenarios::fails_over(&link, EXAMPLE);
}

/// The start of a datagram for the node's SIP port whose rest never comes.
fn first_fragment(host: u8, id: u16) -> Vec<u8> {
    let ([high, low], more_fragments, udp) = (id.to_be_bytes(), 0x20, 17);
    let ip = [0x45, 0, 0, 0, high, low, more_fragments, 0, 64, udp, 0, 0];
    let header = [5080_u16, 5060, 60_000, 0].map(u16::to_be_bytes);
    [&ip[..], &[192, 0, 2, host, 192, 0, 2, 1], header.as_flattened(), &[0; 1024]].concat()
}

#[test]
fn calls_in_fragments_cross_a_flood_of_fragments_under_a_memory_cap() {
    let Some(link) = link(1).filter(|_| needs::programs(&["prlimit"])) else { return };
    let _callee = callee(&link, 2);
    let mut node = Node::start(&(patient(EXAMPLE) + "[admin]\nlisten = '127.0.0.1:9090'"));
    node.cap_memory(48);
    let whole_packets = Some(Protocol::from(nix::libc::IPPROTO_RAW));
    let raw = link.enter(|| Socket::new(Domain::IPV4, Type::RAW, whole_packets).unwrap());
    let (stop, stopped) = mpsc::channel::<()>();
    let flood = thread::spawn(move || {
        for id in 1..=u16::MAX {
            // Half come from one host, and the rest from many.
            for host in (10..20).flat_map(|host| [3, host]) {
                let id = if host == 3 { fastrand::u16(1..) } else { id };
                raw.send_to(&first_fragment(host, id), &at(1, 0).into()).unwrap();
            }
            if stopped.recv_timeout(Duration::from_millis(2)) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        }
    });
    // Each takes a buffer of 64 KiB.
    wait_until("300 MiB would have been kept", || node.drops("port", "reassembly_evicted") > 5000);
    place_calls(&link, "u1");
    drop(stop);
    flood.join().unwrap();
    assert!(node.metric("port_datagrams_reassembled_total") > 0);
    node.stop();
}

#[test]
fn everything_else_stays_with_the_kernel() {
    let Some(link) = link(1) else { return };
    let _callee = callee(&link, 2);
    let udp = "\"udp://192.0.2.1:5060\"";
    let config = edited(&patient(EXAMPLE), udp, &format!("{udp}, \"tcp://192.0.2.1:5060\""))
        + r#"
        [diameter]
        host = "dra.ims.test"
        realm = "ims.test"
        listen = ["tcp://192.0.2.1:3868"]
        clients = [{ host = "*.ims.test", from = "192.0.2.0/24" }]
        [[diameter.pool]]
        host = "hss.ims.test"
        instances = [{ host = "hss1.ims.test", connect = "tcp://192.0.2.2:3871" }]
        "#;
    let hss = link.enter(|| std::net::TcpListener::bind(at(2, 3871)).unwrap());
    let _node = Node::start(&config);

    // These come by TCP and leave by AF_XDP.
    place_calls(&link, "t1");
    link.run("ping -c 1 -w 30 192.0.2.1");

    let other = UdpSocket::bind(at(1, 5062)).unwrap();
    other.set_read_timeout(Some(PATIENCE)).unwrap();
    let sender = link.enter(|| UdpSocket::bind(at(2, 0)).unwrap());
    for len in [100, 4000] {
        sender.send_to(&vec![0; len], at(1, 5062)).unwrap();
        assert_eq!(other.recv(&mut [0; 5000]).unwrap(), len);
    }

    // The node's own CER, under a client's name, is one that it will answer.
    let cer = read_diameter(&mut hss.accept().unwrap().0);
    let name = cer.windows(4).position(|bytes| bytes == b"dra.").unwrap();
    let mut client = link.enter(|| TcpStream::connect(at(1, 3868)).unwrap());
    client.write_all(&[&cer[..name], b"mme", &cer[name + 3..]].concat()).unwrap();
    let success = [0, 0, 1, 12, 0x40, 0, 0, 12, 0, 0, 0x07, 0xd1];
    assert!(read_diameter(&mut client).windows(12).any(|avp| avp == success));
}

fn read_diameter(stream: &mut TcpStream) -> Vec<u8> {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut message = vec![0; 4];
    stream.read_exact(&mut message).unwrap();
    message.resize(u32::from_be_bytes([0, message[1], message[2], message[3]]) as usize, 0);
    stream.read_exact(&mut message[4..]).unwrap();
    message
}

#[test]
fn however_it_ends_nothing_stays_attached() {
    let Some(link) = link(1) else { return };
    let _callee = callee(&link, 2);
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut node = Node::start(&patient(EXAMPLE));
        assert!(is_attached());
        place_calls(&link, "u1");
        node.signal(signal);
        assert_eq!(node.wait().success(), signal == Signal::SIGTERM);
        assert!(!is_attached());
        assert_eq!(run("ss -H --xdp --udp --all"), "");
    }
}

#[test]
fn carries_on_after_its_link_was_down() {
    let Some(link) = link(1) else { return };
    let _callee = callee(&link, 2);
    let mut node = Node::start(&patient(EXAMPLE));
    run("ip link set eth1 down");
    node.wait_for("is down");
    run("ip link set eth1 up");
    node.wait_for("is up");
    place_calls(&link, "u1");
    assert_eq!(udp_through_the_kernel(), 0);
}

#[test]
fn the_capabilities_that_it_asks_for_are_enough() {
    let Some(link) = link(1).filter(|_| needs::programs(&["setpriv"])) else { return };
    let _callee = callee(&link, 2);
    scenarios::needs_only(&link, EXAMPLE, &["NET_ADMIN", "NET_RAW", "BPF", "PERFMON", "IPC_LOCK"]);
}

#[test]
fn says_why_it_cannot_open() {
    let Some(_link) = link(1) else { return };
    for (old, new, problem, remedy) in [
        ("\"eth1\"", "\"eth9\"", "no interface \"eth9\"", "ip link"),
        ("[0]", "[0, 1]", "too few queues: 1 for 2 cores", "ethtool -L eth1 combined 2"),
        ("[0]", "[1000]", "cannot pin a worker to core 1000", "choose `cores` among"),
        ("192.0.2.1:", "192.0.2.9:", "eth1 does not have that address", "ip address show"),
    ] {
        assert_refused(&edited(EXAMPLE, old, new), problem, remedy);
        assert!(!is_attached());
    }
    let _first = Node::start(EXAMPLE);
    assert_refused(EXAMPLE, "in use", "ss -ulpn");
    assert_refused(&edited(EXAMPLE, ":5060", ":5062"), "another XDP program", "stop the program");
}

#[test]
fn a_whole_core_registers_phones_and_carries_their_calls_past_the_kernel() {
    let Some(link) = link(1) else { return };
    scenarios::serves_as_a_whole_core(&link, EXAMPLE);
    assert_eq!(udp_through_the_kernel(), 0);
}
