//! Routing errors, bad input and slow readers, with the kernel's own buffers in between.

use std::io::Write;
use std::thread;
use std::time::Duration;

use super::message::*;
use super::socket::Socket;
use super::{config, drops, wait_until_up};
use crate::needs;
use crate::rig::{Capture, Node, isolate, wait_until};

#[test]
fn each_bad_request_gets_an_error_that_tshark_can_read_and_other_traffic_goes_on() {
    if !(needs::programs(Capture::PROGRAMS) && isolate()) {
        return;
    }
    let mut capture = Capture::start("lo");
    let node = Node::start(&config(2, 1));
    let (mut hss, mut client) = (Socket::hss(1), Socket::client("icscf.ims.test"));
    wait_until_up(&node, 1);
    let uar = Msg::uar(0).with(|it| {
        it.group(avp::PROXY_INFO, |it| {
            it.octets(avp::PROXY_HOST, "a.test").u32(avp::PROXY_STATE, 7)
        })
    });
    let by_realm = uar.without(&[avp::DESTINATION_HOST]);
    for (request, code) in [
        (uar.set(avp::DESTINATION_HOST, "nobody.ims.test"), result::UNABLE_TO_DELIVER),
        (by_realm.set(avp::DESTINATION_REALM, "other.test"), result::REALM_NOT_SERVED),
        (uar.set(avp::ROUTE_RECORD, "dra.ims.test"), result::LOOP_DETECTED),
        (uar.with_header(|it| it.flags |= flag::ERROR), result::INVALID_HDR_BITS),
        (uar.without(&[avp::ORIGIN_HOST]), result::MISSING_AVP),
        (uar.with(|it| it.octets(avp::ORIGIN_HOST, "b.test")), result::AVP_OCCURS_TOO_MANY_TIMES),
        (uar.with(|it| it.raw(&[0, 0, 0, 1, 0x40, 0, 0, 200])), result::INVALID_AVP_LENGTH),
        (uar.with(|it| it.raw(&[0, 0, 1, 21, 0x40, 0, 0, 200])), result::INVALID_AVP_LENGTH),
        (uar.set(avp::USER_DATA, vec![0; MAX_MESSAGE]), result::INVALID_MESSAGE_LENGTH),
    ] {
        client.ask(&request).assert_refuses(&request, code);
    }

    let (mut other, mut garbled) = (Socket::client("as.ims.test"), uar.clone());
    garbled.0[0] = 2;
    assert_eq!(other.ask(&garbled).code(), result::UNSUPPORTED_VERSION);
    other.assert_closed();
    assert_eq!(drops(&node, "lost_framing"), 1);

    uar.0.iter().for_each(|&byte| client.send(&Msg(vec![byte])));
    hss.serve();
    assert_eq!(client.receive().code(), result::SUCCESS);
    capture.stop();
    capture.assert_well_formed(super::OURS);
}

fn peak_memory(node: &Node) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_loses_nothing() {
    const REQUESTS: usize = 10_000;
    const SIZE: usize = 20_000;
    if !isolate() {
        return;
    }
    for workers in [1, 2, 4] {
        // Without this, what is in flight would depend on how the kernel sizes its buffers.
        let limited = "[diameter]\nmessage_memory = '4MiB'";
        let node = Node::start(&config(workers, 1).replace("[diameter]", limited));
        let (mut hss, mut slow) = (Socket::hss(1), Socket::client("icscf.ims.test"));
        wait_until_up(&node, 1);
        // How much of the program itself is resident depends on the kernel.
        let at_rest = peak_memory(&node);
        thread::spawn(move || {
            while let Some(request) = hss.try_receive() {
                hss.reply(&request, result::SUCCESS);
            }
        });
        let mut stream = slow.stream.try_clone().unwrap();
        let writer = thread::spawn(move || {
            // Session-Id comes back in the answer.
            let request = Msg::uar(0).set(avp::SESSION_ID, [b'x'; SIZE]);
            for id in 0..REQUESTS as u32 {
                stream.write_all(&request.with_header(|it| it.hop_by_hop = id).0).unwrap();
            }
        });
        let mut taken = 0;
        wait_until("the proxy stops reading", || {
            thread::sleep(Duration::from_millis(200));
            let before = std::mem::replace(&mut taken, node.metric("diameter_requests_total"));
            before == taken && taken > 0 && node.metric("diameter_pending_requests") == 0
        });
        assert!(!writer.is_finished());
        assert_eq!(Socket::client("as.ims.test").ask(&Msg::uar(0)).code(), result::SUCCESS);

        let mut ids: Vec<_> = (0..REQUESTS).map(|_| slow.receive().header().hop_by_hop).collect();
        ids.sort_unstable();
        assert!(ids.into_iter().eq(0..REQUESTS as u32));
        let grown = peak_memory(&node) - at_rest;
        assert!(grown < REQUESTS * SIZE / 3, "{grown} bytes");
    }
}
