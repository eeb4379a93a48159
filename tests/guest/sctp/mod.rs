//! Diameter over SCTP, on two paths between two network namespaces.
//!
//! The node is 10.1.0.1 and 10.2.0.1. Its peers are at .2 of the same two networks.

#[path = "../../support/free_diameter.rs"]
mod free_diameter;
mod map;
#[path = "../../support/diameter_message.rs"]
mod message;
mod peer;

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::time::Instant;

use free_diameter::{FreeDiameter, full_cer};
use message::*;
use nix::sched::{CloneFlags, setns};
use peer::Peer;

use crate::authority::Authority;
use crate::needs;
use crate::rig::{self, Capture, Node, Process, command, run, wait_until};

const CONFIG: &str = "
    dataplane.cores = [0, 1]
    [admin]
    [diameter]
    host = 'dra.ims.test'
    realm = 'ims.test'
    listen = ['sctp://10.1.0.1,10.2.0.1:3868', 'tcp://127.0.0.1:3868']
    clients = [{ host = '*.ims.test', from = '10.0.0.0/8' }, { host = '*.test', from = '127.0.0.1' }]
    [[diameter.pool]]
    host = 'hss.ims.test'
    answer_timeout = '30s'
    probe_interval = '1h'
    ramp = '0s'
    instances = [{ host = 'hss1.ims.test', connect = 'sctp://10.1.0.2,10.2.0.2:3871' }]";
/// So that a stall of the machine does not end an association.
const PATIENT: &str = "\n[sctp]\nrto_max = '4s'";

/// The peers' namespace. The test's own thread stays in the node's.
struct Far(File);

impl Far {
    fn new() -> Option<Far> {
        if !needs::guest() || !rig::isolate() {
            return None;
        }
        run("modprobe sctp");
        let far = Far::here();
        // Both ends must leave a dead path quickly.
        for (key, millis) in [("rto_min", "250"), ("rto_initial", "250"), ("rto_max", "4000")] {
            fs::write(format!("/proc/sys/net/sctp/{key}"), millis).unwrap();
        }
        assert!(rig::isolate());
        let there = format!("/proc/{}/fd/{}", std::process::id(), far.0.as_raw_fd());
        for path in 1..=2 {
            run(&format!("ip link add path{path} up type veth peer name path{path} netns {there}"));
            run(&format!("ip address add 10.{path}.0.1/24 dev path{path}"));
            far.enter(|| {
                run(&format!("ip address add 10.{path}.0.2/24 dev path{path}"));
                run(&format!("ip link set path{path} up"));
            });
        }
        Some(far)
    }

    fn here() -> Far {
        Far(File::open("/proc/thread-self/ns/net").unwrap())
    }

    fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let home = Far::here();
        setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
        let outcome = work();
        setns(&home.0, CloneFlags::CLONE_NEWNET).unwrap();
        outcome
    }

    /// Both ends keep their link and their routes, as when a switch between them fails.
    fn cut(&self, path: usize) {
        self.on_both_sides(&format!("tc qdisc add dev path{path} root netem loss 100%"));
    }

    fn mend(&self, path: usize) {
        self.on_both_sides(&format!("tc qdisc del dev path{path} root"));
    }

    fn on_both_sides(&self, line: &str) {
        self.enter(|| run(line));
        run(line);
    }

    /// An instance that has exchanged capabilities with the node.
    fn hss(&self, node: &Node) -> Peer {
        let mut hss = self.enter(|| Peer::accept("0.0.0.0:3871"));
        hss.serve("hss1.ims.test");
        wait_until_up(node, true);
        hss
    }
}

#[track_caller]
fn wait_until_up(node: &Node, is_up: bool) {
    let labels = r#"protocol="diameter",pool="hss.ims.test",instance_name="hss1.ims.test""#;
    let up = || node.metric(&format!("instance_up{{{labels}}}"));
    wait_until("the instance is up, or down", || up() == u64::from(is_up));
}

/// Waits until each of the node's associations has heard from both addresses of its peer.
fn wait_for_paths(associations: usize) {
    wait_until("every path is confirmed", || {
        let paths = fs::read_to_string("/proc/thread-self/net/sctp/remaddr").unwrap();
        paths.lines().filter(|path| path.trim_end().ends_with(" 2")).count() == 2 * associations
    });
}

#[test]
fn no_request_between_two_free_diameters_is_lost_when_either_path_is_cut() {
    let Some(far) = Far::new() else { return };
    let (authority, mut capture) = (Authority::new(), Capture::start("any"));
    let start = |name, settings: &str| {
        let settings = format!("SecPort = 0; No_IPv6; {settings}");
        far.enter(|| FreeDiameter::start(name, &authority.issue(name), &settings))
    };
    let _hss = start("hss1.ims.test", "Port = 3871; No_TCP;");
    let mut node = Node::start(&format!("{CONFIG}{PATIENT}"));
    let dials = r#"Port = 3869; ConnectPeer = "dra.ims.test"
        { ConnectTo = "10.1.0.1"; ConnectTo = "10.2.0.1"; Port = 3868; No_TLS; No_TCP; };"#;
    let mut edge = start("edge.ims.test", dials);
    edge.process.wait_for("-> 'STATE_OPEN'");
    wait_until_up(&node, true);
    let mut client = far.enter(|| Peer::tcp("10.2.0.2:3869"));
    assert_eq!(client.ask(&full_cer("icscf.ims.test")).code(), result::SUCCESS);

    let mut asked = 0;
    let mut ask_until = |is_done: &dyn Fn() -> bool| {
        wait_until("it is time to stop asking", || {
            // The instance has no Cx application, and is the only one on the way to say so.
            let answer = client.ask(&Msg::uar(asked));
            assert_eq!(answer.text(avp::ORIGIN_HOST), "hss.ims.test");
            assert_eq!(answer.code(), result::APPLICATION_UNSUPPORTED);
            asked += 1;
            is_done()
        });
    };
    for path in 1..=2 {
        wait_for_paths(2);
        let before = node.output().len();
        let are_both = |state| {
            let is_news =
                |it: &&str| it.contains(&format!("to 10.{path}.0.2:")) && it.ends_with(state);
            node.output()[before..].lines().filter(is_news).count() >= 2
        };
        std::thread::scope(|scope| {
            scope.spawn(|| far.cut(path));
            ask_until(&|| are_both("is down"));
        });
        far.mend(path);
        ask_until(&|| are_both("is up"));
    }
    assert_eq!(node.metric("diameter_answers_total"), asked as u64);
    assert!(node.metric("worker_sctp_paths_lost_total") >= 4);
    assert_eq!(node.metric("worker_connections_accepted_total"), 1);
    assert!(!node.output().contains("of pool hss.ims.test is down"));
    node.stop();
    edge.process.wait_for("Peer 'dra.ims.test' sent a DPR with cause: REBOOTING");
    capture.stop();

    let fields = [
        "sctp.data_payload_proto_id",
        "sctp.data_u_bit",
        "diameter.cmd.code",
        "diameter.Host-IP-Address.IPv4",
        "_ws.malformed",
    ];
    let mut sent = capture.fields("diameter && ip.src in {10.1.0.1, 10.2.0.1}", &fields);
    assert!(sent.len() >= 2 * asked, "{sent:?}");
    // Now and then a watchdog goes too, or shares a packet.
    sent.retain(|line| !line.contains("280") && !line.starts_with("46,46"));
    sent.sort();
    sent.dedup();
    sent.retain(|line| line != "46\t0\t300\t\t");
    assert_eq!(sent, ["46\t0\t257\t10.1.0.1,10.2.0.1\t", "46\t1\t282\t\t", "46\t1\t300\t\t"]);
}

#[test]
fn a_burst_leaves_as_one_sctp_message_for_each_request_whatever_their_size() {
    let Some(far) = Far::new() else { return };
    let node = Node::start(&format!("{CONFIG}{PATIENT}"));
    let (mut hss, mut client) = (far.hss(&node), Peer::tcp("127.0.0.1:3868"));
    assert_eq!(client.ask(&Msg::cer("icscf.test")).code(), result::SUCCESS);
    // More than the socket holds, and less than makes a connection congested.
    let len = |n| [250_000, 70_000].get(n % 400).copied().unwrap_or(n % 50);
    let requests: Vec<_> =
        (0..800).map(|n| Msg::uar(n).set(avp::PUBLIC_IDENTITY, vec![7; len(n)])).collect();
    client.send(&Msg(requests.iter().flat_map(|it| it.0.iter().copied()).collect()));
    wait_until("all are relayed", || node.metric("diameter_pending_requests") == 800);
    let relayed: Vec<_> = requests.iter().map(|_| hss.receive()).collect();
    for request in relayed {
        let padding = request.view().find(avp::PUBLIC_IDENTITY).unwrap().data();
        hss.send(
            &request.answer("hss1.ims.test", result::SUCCESS).set(avp::PUBLIC_IDENTITY, padding),
        );
    }
    let mut answers: Vec<_> = requests.iter().map(|_| client.receive()).collect();
    answers.sort_by_key(|answer| answer.header().hop_by_hop);
    for (n, (answer, request)) in answers.iter().zip(&requests).enumerate() {
        answer.assert_answers(request);
        assert!(answer.view().find(avp::PUBLIC_IDENTITY).unwrap().data() == vec![7; len(n)]);
    }
}

#[test]
fn an_instance_is_dialled_by_its_second_path_and_again_after_an_abort() {
    let Some(far) = Far::new() else { return };
    far.cut(1);
    let node = Node::start(&format!("{CONFIG}{PATIENT}"));
    far.hss(&node).abort();
    wait_until_up(&node, false);
    let mut hss = far.enter(|| Peer::accept("0.0.0.0:3871"));
    (0..4).for_each(|_| hss.serve("hss1.ims.test"));
    wait_until_up(&node, true);
}

#[test]
fn a_request_into_a_dead_path_arrives_by_the_other() {
    let Some(far) = Far::new() else { return };
    let node = Node::start(&format!("{CONFIG}{PATIENT}"));
    let (mut hss, mut client) = (far.hss(&node), Peer::tcp("127.0.0.1:3868"));
    assert_eq!(client.ask(&Msg::cer("icscf.test")).code(), result::SUCCESS);
    wait_for_paths(1);
    far.cut(1);
    for user in 0..2 {
        let start = Instant::now();
        client.send(&Msg::uar(user));
        hss.serve("hss1.ims.test");
        println!("request {user} after the cut arrived in {:?}", start.elapsed());
        assert_eq!(client.receive().code(), result::SUCCESS);
    }
    assert_eq!(node.metric("diameter_failovers_total"), 0);
}

#[test]
fn a_client_that_restarts_on_the_same_port_does_not_inherit_its_old_connection() {
    let Some(far) = Far::new() else { return };
    let mut node = Node::start(&format!("{CONFIG}{PATIENT}\nheartbeat = '60s'"));
    let dial = |port| far.enter(|| Peer::dial(&format!("10.1.0.2:{port}"), "10.1.0.1:3868"));
    let mut client = dial(4000);
    assert_eq!(client.ask(&Msg::cer("icscf.ims.test")).code(), result::SUCCESS);
    far.cut(1);
    client.abort();
    far.mend(1);
    let _restarted = dial(4000);
    node.wait_for("client icscf.ims.test is gone: connection reset");
    assert_eq!(dial(4001).ask(&Msg::cer("icscf.ims.test")).code(), result::SUCCESS);
}

#[test]
fn a_dpa_waits_until_what_went_before_it_is_acknowledged() {
    let Some(far) = Far::new() else { return };
    let mut node = Node::start(&format!("{CONFIG}{PATIENT}").replace("sctp://10.1.0.2,", "tcp://"));
    let mut client = far.enter(|| Peer::dial("10.1.0.2:0", "10.1.0.1:3868"));
    assert_eq!(client.ask(&Msg::cer("icscf.ims.test")).code(), result::SUCCESS);
    let mut tcpdump = Process::start(&mut command("tcpdump -nl --immediate-mode -i path1 sctp"));
    tcpdump.wait_for("listening on");
    // In one message, so that the node has both answers ready at once.
    client.send(&Msg([Msg::dwr("icscf.ims.test").0, Msg::dpr("icscf.ims.test", 0).0].concat()));
    assert_eq!(client.receive().header().command, command::DEVICE_WATCHDOG);
    assert_eq!(client.receive().header().command, command::DISCONNECT_PEER);
    tcpdump.wait_for("SHUTDOWN");
    node.wait_for("it sent a DPR");

    let step = |line: &str| match line.contains("IP 10.1.0.1.") {
        true => line.contains("[DATA]").then_some("answer"),
        false => line.contains("[SACK]").then_some("ack"),
    };
    let mut steps: Vec<_> = tcpdump.output().lines().filter_map(step).collect();
    steps.dedup();
    assert!(steps.join(" ").contains("answer ack answer"), "{steps:?}");
}

#[test]
fn it_runs_over_ipv6_with_the_timers_of_its_configuration() {
    if !needs::guest() || !rig::isolate() {
        return;
    }
    run("ip address add fd00::1/128 dev lo nodad");
    run("ip address add fd00::2/128 dev lo nodad");
    let config = CONFIG.replace("10.1.0.1,10.2.0.1", "[fd00::1],[fd00::2]");
    let config = config.replace("10.1.0.2,10.2.0.2", "[fd00::2]");
    let _node =
        Node::start(&(config + "\n[sctp]\nrto_min = '3s'\nrto_max = '3s'\nheartbeat = '7s'"));
    let mut hss = Peer::accept("[fd00::2]:3871");
    assert_eq!(hss.receive().view().avps().every(avp::HOST_IP_ADDRESS).count(), 2);
    // The kernel counts in ticks of 4 ms.
    let has = |file, ticks| {
        let table = fs::read_to_string(format!("/proc/thread-self/net/sctp/{file}")).unwrap();
        assert!(table.split_whitespace().any(|field| field == ticks), "{table}");
    };
    has("assocs", "1750");
    has("remaddr", "750");
}
