//! Crowds of connections that stop half-way through a message, or never read.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::user_agent::UserAgent;
use super::{Proxies, SIP, SPARE};
use crate::diameter::message::*;
use crate::diameter::socket::Socket;
use crate::needs;
use crate::rig::{PATIENCE, wait_until};

#[test]
fn a_gigabyte_of_half_sent_messages_costs_their_senders_their_connections_and_nobody_else() {
    const CONNECTIONS: usize = 5000;
    const SENT: usize = 200_000;
    const BUDGET: usize = 512;
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    if !needs::that(most_files >= 8192, "8,192 open files") {
        return;
    }
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    // The allocator cannot use every gap between buffers again.
    let Some(proxies) = Proxies::start(BUDGET * 3 / 2) else { return };
    let mut sip = UserAgent::udp().request("MESSAGE", "bob", "").into_bytes();
    sip.splice(sip.len() - 5.., *b"250000\r\n\r\n");
    sip.resize(SENT, b'x');
    let diameter = Msg::uar(0).set(avp::USER_DATA, [0; 250_000]);
    let mut crowd = Vec::from_iter((0..CONNECTIONS).map(|n| {
        let (mut stream, message) = match n % 2 {
            0 => (TcpStream::connect(SIP).unwrap(), &sip),
            _ => (Socket::client(&format!("rogue{n}.ims.test")).stream, &diameter.0),
        };
        stream.write_all(&message[..SENT]).unwrap();
        stream
    }));
    let least = (CONNECTIONS - (BUDGET << 20) / SENT) as u64;
    wait_until("they are closed", || proxies.node.drops("worker", "message_unfinished") >= least);
    for first in &mut crowd[..2] {
        first.set_read_timeout(Some(PATIENCE)).unwrap();
        first.read_to_end(&mut Vec::new()).unwrap();
    }
    drop(crowd);
    proxies.assert_unharmed();
}

#[test]
fn peers_that_never_read_are_no_longer_read() {
    const EACH: usize = 6;
    let Some(proxies) = Proxies::start(SPARE) else { return };
    // Each answer is as large as its request. Only the node's own can come over UDP so fast.
    let diameter = Msg::uar(0).set(avp::SESSION_ID, [b'x'; 30_000]).0;
    let sip = UserAgent::udp().draft("MESSAGE", "bob", "").replace("CALL", &"x".repeat(30_000));
    let sip = sip.replace("Max-Forwards: 70", "Max-Forwards: 0").into_bytes();
    let crowd = (0..EACH).flat_map(|n| {
        let client = Socket::client(&format!("rogue{n}.ims.test")).stream;
        [(client, &diameter), (TcpStream::connect(SIP).unwrap(), &sip)]
    });
    let crowd = Vec::from_iter(crowd);
    thread::scope(|scope| {
        for (stream, request) in &crowd {
            scope.spawn(move || {
                let mut stream = stream;
                stream.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
                let mut copies = 0..(2 * SPARE << 20) / request.len();
                let stopped = copies.try_for_each(|_| stream.write_all(request)).unwrap_err();
                assert_eq!(stopped.kind(), ErrorKind::WouldBlock);
            });
        }
    });
    proxies.assert_unharmed();
}
