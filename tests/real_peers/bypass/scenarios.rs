//! What a node must do on either port.

use std::fs;
use std::net::SocketAddr;

use imsplane_hw::cores;

use super::link::{FAR, Link};
use crate::rig::{Capture, Node, Process, command, sipp};
use crate::trace::Operator;
use crate::{needs, phones};

const CALLS: usize = 40;

pub fn at(host: u8, port: u16) -> SocketAddr {
    ([192, 0, 2, host], port).into()
}

/// Returns once it listens.
pub fn callee(link: &Link, host: u8) -> Process {
    let address = at(host, 5070);
    link.enter(|| sipp::listening(sipp::callee(address, "u1"), address))
}

pub fn place_calls(link: &Link, transport: &str) {
    let caller = sipp::caller(at(2, 5080), transport, at(1, 5060), CALLS);
    sipp::assert_all_succeed(link.start(caller));
}

/// The example with some of its text replaced.
#[track_caller]
pub fn edited(example: &str, old: &str, new: &str) -> String {
    assert!(example.contains(old), "the example has no {old}");
    example.replace(old, new)
}

/// A configuration for one core and one queue, made one for `workers` on the cores that there are.
pub fn with_workers(config: &str, workers: usize) -> String {
    let cores: Vec<_> = cores::available().into_iter().cycle().take(workers).collect();
    let config = edited(config, "cores = [0]", &format!("cores = {cores:?}"));
    config.replace("qpairs=1", &format!("qpairs={workers}"))
}

/// On a loaded machine, a live SIPp can be silent for the examples' half second.
pub fn patient(example: &str) -> String {
    edited(example, "\"500ms\"", "\"3s\"")
}

/// Calls whose INVITE and 200 are larger than the MTU succeed, in frames that tshark finds sound.
pub fn carries_calls(link: &Link) {
    let mut capture = link.enter(|| Capture::start(FAR));
    capture.validates_checksums = true;
    link.run(&format!("ip neighbour flush dev {FAR}"));
    place_calls(link, "u1");
    link.run("ping -c 1 -w 30 -s 3000 192.0.2.1");
    capture.stop();

    let fields = ["_ws.col.Protocol", "ip.checksum.status", "udp.checksum.status"];
    let fields = [&fields[..], &["ip.fragment.count", "sip.CSeq.method", "sip.Method"]].concat();
    let sent = capture.fields("ip.src == 192.0.2.1 || arp.src.proto_ipv4 == 192.0.2.1", &fields);
    let count = |start: &str| sent.iter().filter(|line| line.starts_with(start)).count();
    assert!(count("ARP") > 0, "{sent:#?}");
    // Both checksums are good, and the message came in three fragments or two.
    let fragmented = |method: &str| {
        let ends = [2, 3].map(|count| format!("\t1\t1\t{count}\tINVITE\t{method}"));
        sent.iter().filter(|line| ends.iter().any(|end| line.ends_with(end))).count()
    };
    assert!(fragmented("INVITE") >= CALLS && fragmented("") >= CALLS, "{sent:#?}");
    assert!(count("SIP\t1\t1\t\tBYE") >= 2 * CALLS, "{sent:#?}");
    capture.assert_well_formed("ip.src == 192.0.2.1 || arp");
}

/// The cores that each worker's thread may run on, as the kernel lists them.
pub fn affinities(node: &Node) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", node.id())).unwrap();
    let mut workers: Vec<_> = threads
        .filter_map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).ok())
        .filter(|status| status.starts_with("Name:\tworker-"))
        .collect();
    workers.sort();
    let cores = |status: &String| {
        status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().into()
    };
    workers.iter().map(cores).collect()
}

/// On two queues, with one instance's program gone and another's host, no call is lost.
pub fn fails_over(link: &Link, example: &str) {
    let &[first, second, ..] = &cores::available()[..] else {
        needs::that(false, "two cores");
        return;
    };
    let config = edited(&patient(example), "cores = [0]", &format!("cores = [{second}, {first}]"));
    let instance = |host| format!("{{ connect = \"udp://{}\" }}", at(host, 5070));
    let config = edited(&config, &instance(2), &[2, 3, 4].map(instance).join(", "));
    // Calls are to find the failures, before any probe does.
    let config = config + "probe_interval = \"1h\"\n[admin]\nlisten = \"127.0.0.1:9090\"\n";
    let [_survivor, killed, _cut_off] = [2, 3, 4].map(|host| callee(link, host));
    let mut node = Node::start(&config);
    assert_eq!(affinities(&node), [second.to_string(), first.to_string()]);
    place_calls(link, "u1");
    assert!(node.metric("worker_handoffs_total") > 0);

    drop(killed);
    link.run(&format!("ip address delete 192.0.2.4/24 dev {FAR}"));
    place_calls(link, "u1");
    assert!(node.metric("port_unreachable_total") > 0);
    assert!(node.metric("sip_failovers_total") >= 2);
    for host in [3, 4] {
        node.wait_for(&format!("{} of pool core is down", at(host, 5070)));
    }
    node.stop();
}

/// Without capabilities the node asks for these, and with only these it carries calls.
pub fn needs_only(link: &Link, config: &str, capabilities: &[&str]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, patient(config)).unwrap();
    let start = |granted: &[&str]| {
        let granted: String =
            granted.iter().map(|name| format!(",+{name}").to_lowercase()).collect();
        let mut setpriv = command(&format!("setpriv --bounding-set -all{granted}"));
        Process::start(setpriv.args([env!("CARGO_BIN_EXE_imsplane"), "run"]).arg(file.path()))
    };
    let mut refused = start(&[]);
    for name in capabilities {
        assert_explained(&mut refused, "not permitted", &format!("CAP_{name}"));
    }
    let mut node = start(capabilities);
    node.wait_for("INFO ready");
    place_calls(link, "u1");
}

/// The node exits with a failure, and has said why and what to do.
#[track_caller]
pub fn assert_refused(config: &str, problem: &str, remedy: &str) {
    assert_explained(&mut Node::spawn(config), problem, remedy);
}

#[track_caller]
fn assert_explained(node: &mut Process, problem: &str, remedy: &str) {
    assert_eq!(node.wait().code(), Some(1));
    let output = node.output();
    let (said, advised) = output.rsplit_once("help:").expect("no remedy");
    assert!(said.contains(problem) && advised.contains(remedy), "expected {problem}: {remedy}");
    assert!(!output.contains("INFO ready"));
}

/// The one-file core, with the `[dataplane]` of a proxy's example.
pub fn serves_as_a_whole_core(link: &Link, example: &str) {
    let (dataplane, _) = example.split_once("[sip]").unwrap();
    let roles = edited(phones::EXAMPLE, r#", "tcp://127.0.0.1:5060""#, "");
    let (roles, operator) = (roles.replace("127.0.0.1", "192.0.2.1"), Operator::new());
    let core = phones::Core::start(&format!("{dataplane}{roles}{}", operator.admin_table(9090)));
    let trace = operator.trace("--user alice --output out.pcapng");
    let (alice, bob) = (at(2, 5080), at(3, 5070));
    link.enter(|| {
        [("alice", alice), ("bob", bob)]
            .map(|(user, phone)| core.register_sipp(user, phone, at(1, 5060)))
    });
    let _callee = callee(link, 3);
    place_calls(link, "u1");

    // Between the CSCFs there was no frame to capture.
    let rows =
        operator.read(trace, "sip.Method exported_pdu.src_port exported_pdu.dst_port ip.dst");
    let count = |hop: [&str; 4]| rows.iter().filter(|it| **it == hop).count();
    assert!(count(["REGISTER", "5060", "5070", "192.0.2.1"]) >= 2, "{rows:?}");
    assert!(count(["INVITE", "5060", "5070", "192.0.2.3"]) >= CALLS, "{rows:?}");
}
