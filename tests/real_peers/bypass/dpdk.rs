use std::fs;

use imsplane_hw::cores;

use super::DPDK_EXAMPLE as EXAMPLE;
use super::link::{FAR, Link};
use super::scenarios::{self, assert_refused, callee, edited, patient};
use crate::needs;
use crate::rig::{Node, Process, command, run, wait_until};

const MEMIF: &str = "net_memif0,role=server,socket=imsplane-memif";
const NO_HUGE_PAGES: &str = r#"["--no-huge", "-m", "512", "--no-pci"]"#;

pub fn on_veth(queues: usize) -> String {
    edited(EXAMPLE, MEMIF, &format!("net_af_packet0,iface=eth1,qpairs={queues}"))
}

/// DPDK's own test program, passing frames between the node's memif and an interface of the kernel.
fn bridge(link: &Link) -> Process {
    let cores: Vec<_> = cores::available().iter().map(usize::to_string).collect();
    let mut testpmd = Process::start(&mut command(&format!(
        "dpdk-testpmd --lcores (0,1)@({}) --no-huge -m 256 --no-pci --no-shconf --no-telemetry \
         --vdev net_memif0,role=client,socket=imsplane-memif --vdev net_tap0,iface={FAR} \
         -- --total-num-mbufs 8192 --no-mlockall --stats-period 1",
        cores.join(",")
    )));
    testpmd.wait_for("Port statistics");
    link.raise();
    testpmd
}

#[test]
fn the_example_carries_calls_over_memif_and_outlives_its_client() {
    let Some(link) = Link::bare().filter(|_| needs::programs(&["dpdk-testpmd"])) else { return };
    let mut node = Node::start(EXAMPLE);
    assert_eq!(scenarios::affinities(&node), ["0"]);
    node.wait_for("is down");

    let (testpmd, callee) = (bridge(&link), callee(&link, 2));
    node.wait_for("is up");
    scenarios::carries_calls(&link);

    drop((testpmd, callee));
    wait_until("the hop is down again", || node.output().matches("is down").count() > 1);
    node.stop();
}

#[test]
fn carries_calls_over_veth_and_leaves_it_as_it_was() {
    let Some(link) = Link::veth(1) else { return };
    let _callee = callee(&link, 2);
    let state = || run("ip -details link show eth1") + &run("ss -H --packet --all");
    let before = state();
    let mut node = Node::start(&patient(&on_veth(1)));
    scenarios::carries_calls(&link);
    assert_ne!(state(), before);
    node.stop();
    assert_eq!(state(), before);
}

#[test]
fn fails_over() {
    let Some(link) = Link::veth(2) else { return };
    scenarios::fails_over(&link, &on_veth(2));
}

#[test]
fn says_why_it_cannot_open() {
    let Some(_link) = Link::veth(1) else { return };
    let on_veth = on_veth(1);
    for (old, new, problem, remedy) in [
        ("iface=eth1", "iface=eth9", "no interface \"eth9\"", "ip link"),
        ("[0]", "[0, 1]", "too few queues: 1 for 2 cores", "qpairs"),
        ("[0]", "[1000]", "cannot pin a worker to core 1000", "choose `cores` among"),
        ("--no-pci", "--no-such-option", "refuses the arguments", "correct `eal`"),
        ("--no-pci", "no-pci", "refuses the arguments", "correct `eal`"),
        ("\"512\"", "\"8\"", "too little memory", "larger `-m`"),
    ] {
        assert_refused(&edited(&on_veth, old, new), problem, remedy);
    }
    let pools = fs::read_dir("/sys/kernel/mm/hugepages").into_iter().flatten().flatten();
    let mut sizes = pools.map(|pool| fs::read_to_string(pool.path().join("nr_hugepages")).unwrap());
    if sizes.all(|pages| pages.trim() == "0") {
        assert_refused(&edited(EXAMPLE, NO_HUGE_PAGES, "[]"), "no free huge pages", "--no-huge");
    }
    let _first = Node::start(EXAMPLE);
    assert_refused(EXAMPLE, "cannot open", "no other process has its socket");
    run("ip address add 192.0.2.1/24 dev eth1");
    assert_refused(&on_veth, "the kernel has 192.0.2.1 too", "another `address`");
}

#[test]
fn the_capabilities_that_it_asks_for_are_enough() {
    let Some(link) = Link::veth(1).filter(|_| needs::programs(&["setpriv"])) else { return };
    let _callee = callee(&link, 2);
    scenarios::needs_only(&link, &on_veth(1), &["NET_RAW", "NET_ADMIN", "IPC_LOCK"]);
}

#[test]
fn a_whole_core_registers_phones_and_carries_their_calls() {
    let Some(link) = Link::veth(1) else { return };
    scenarios::serves_as_a_whole_core(&link, &on_veth(1));
}
