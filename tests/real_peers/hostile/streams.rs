//! Crowds of connections that stop half-way through a message, or never read.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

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
    // Each answer is as large as its request.
    let (diameter, mut phone) =
        (Msg::uar(0).set(avp::SESSION_ID, [b'x'; 30_000]), UserAgent::udp());
    let sip = phone.draft("MESSAGE", "bob", "").replace("CALL", &"x".repeat(30_000));
    let sip = sip.replace("Max-Forwards: 70", "Max-Forwards: 0").into_bytes();
    let crowd = (0..EACH).flat_map(|n| {
        let client = Socket::client(&format!("rogue{n}.ims.test")).stream;
        [(client, diameter.0.clone()), (TcpStream::connect(SIP).unwrap(), sip.clone())]
    });
    let written = Arc::new(AtomicUsize::new(0));
    let writers = Vec::from_iter(crowd.map(|(mut stream, request)| {
        let (written, most) = (written.clone(), (2 * SPARE) << 20);
        thread::spawn(move || {
            (0..most / request.len()).try_for_each(|_| {
                written.fetch_add(request.len(), Relaxed);
                stream.write_all(&request)
            })
        })
    }));
    wait_until("the node serves others, and takes no more from these", || {
        let before = written.load(Relaxed);
        for _ in 0..50 {
            let request = phone.request("MESSAGE", "bob", "");
            assert_eq!(phone.ask(request).code, 200);
        }
        before > (2 * EACH) << 20 && before == written.load(Relaxed)
    });
    assert!(!writers.iter().any(|it| it.is_finished()));
    proxies.assert_unharmed();
}
