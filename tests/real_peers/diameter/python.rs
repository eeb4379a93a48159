//! python-diameter as client and as HSS.

use std::process::Command;

use nix::sys::signal::Signal;

use super::message::*;
use super::{OURS, config, is_up, wait_until_up};
use crate::needs;
use crate::rig::{Capture, Node, Process, command, isolate, wait_until};

pub fn is_installed() -> bool {
    let import = Command::new("python3").args(["-c", "import diameter"]).output();
    needs::that(import.is_ok_and(|it| it.status.success()), "python-diameter")
}

/// See `peer.py` for the arguments.
pub fn peer(arguments: &str) -> Process {
    peer_at("127.0.0.1", arguments)
}

pub fn peer_at(address: &str, arguments: &str) -> Process {
    start("peer.py", address, arguments)
}

/// One of those in `python/`.
pub fn script(name: &str) -> Command {
    let mut python = command("python3");
    python.arg(format!("{}/tests/real_peers/python/{name}", env!("CARGO_MANIFEST_DIR")));
    python
}

pub fn start(name: &str, address: &str, arguments: &str) -> Process {
    let mut peer = Process::start(script(name).env("ADDRESS", address).args(arguments.split(' ')));
    peer.wait_for("started");
    peer
}

pub fn hss(n: usize) -> Process {
    peer(&format!("hss hss{n}.ims.test 387{n} dra.ims.test"))
}

/// With all the AVPs that the library insists on.
pub fn uar(user: usize) -> Msg {
    Msg::uar(user).with(|it| {
        it.vendor_application(VENDOR_3GPP, application::CX)
            .u32(avp::AUTH_SESSION_STATE, 1)
            .octets(avp::VISITED_NETWORK_IDENTIFIER, "ims.test")
    })
}

pub fn lines(peer: &Process, text: &str) -> usize {
    let output = peer.output();
    assert!(!output.contains("FAULT"));
    output.matches(text).count()
}

#[test]
fn the_example_serves_requests_in_both_directions_and_takes_leave_with_a_dpr() {
    if !(is_installed() && needs::programs(Capture::PROGRAMS) && isolate()) {
        return;
    }
    let mut capture = Capture::start("lo");
    let instances = [hss(1), hss(2)];
    let mut node = Node::start(include_str!("../../../docs/examples/hss-proxy.toml"));
    (1..=2).for_each(|hss| wait_until_up(&node, hss));

    let mut client = peer("client scscf.ims.test 3868 dra.ims.test 20");
    client.wait_for("done");
    assert_eq!(lines(&client, "UAA 2001 from hss.ims.test"), 20);
    for (hss, n) in instances.iter().zip(1..) {
        let request = format!("300 from scscf.ims.test to hss{n}.ims.test via scscf.ims.test");
        assert!(lines(&client, &format!("by sip:hss{n}")) > 0 && lines(hss, &request) > 0);
    }
    client.wait_for("request 304 from hss.ims.test to scscf.ims.test via hss.ims.test");
    wait_until("the RTA is back", || {
        instances.iter().any(|hss| lines(hss, "RTA 2001 from scscf.ims.test") == 1)
    });

    node.stop();
    capture.stop();
    capture.assert_well_formed(OURS);
    let leave = "diameter.cmd.code == 282 && diameter";
    assert_eq!(capture.count(&format!("{leave}.Disconnect-Cause == 0 && {OURS}")), 3);
    assert_eq!(capture.count(&format!("{leave}.Result-Code == 2001")), 3);
    assert_eq!(capture.count(r#"tcp.srcport == 3868 && frame matches "hss[12][.]ims""#), 0);
}

#[test]
fn no_request_is_lost_when_one_instance_is_killed_and_then_another_hangs() {
    if !(is_installed() && isolate()) {
        return;
    }
    let (first, second) = (hss(1), hss(2));
    let node = Node::start(&config(4, 2).replace("'30s'", "'3s'").replace("'1h'", "'400ms'"));
    (1..=2).for_each(|hss| wait_until_up(&node, hss));
    let mut load = peer("load icscf.ims.test 3868 dra.ims.test");
    let serves = |hss: &Process| {
        let before = lines(hss, " once");
        wait_until("it serves", || lines(hss, " once") >= before + 20);
    };
    serves(&first);

    // Stopped first, so that it dies with requests in hand.
    first.signal(Signal::SIGSTOP);
    wait_until("all requests wait on it", || node.metric("diameter_pending_requests") == 8);
    first.signal(Signal::SIGKILL);
    wait_until("they have moved", || lines(&second, " again") > 0);
    drop(first);
    let first = hss(1);
    serves(&first);

    second.signal(Signal::SIGSTOP);
    wait_until("it is out", || !is_up(&node, 2) && lines(&first, " again") > 0);
    second.signal(Signal::SIGCONT);
    wait_until_up(&node, 2);
    serves(&second);

    load.signal(Signal::SIGTERM);
    assert!(load.wait().success());
    let answers = lines(&load, "UAA");
    assert_eq!(lines(&load, "UAA 2001"), answers);
    assert_eq!(node.metric("diameter_requests_total"), answers as u64);

    drop((first, second));
    peer("client as.ims.test 3868 dra.ims.test 1").wait_for("UAA 3002 from dra.ims.test");
}
