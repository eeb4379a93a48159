//! Our roles in a core whose other parts are foreign: Kamailio's I-CSCF, an SLF and an HSS built
//! on python-diameter, and dnsmasq.

mod kamailio;
mod phones;

use std::fs;
use std::path::Path;
use std::process::Command;

use imsplane::internal::ims::ue::{Event, Loss};
use nix::sys::signal::Signal;
use phones::Phones;

use crate::diameter::python;
use crate::rig::{Capture, Node, Process, isolate, wait_until};
use crate::{dns, needs};

const PCSCF: &str = "127.0.0.2:5060";
/// Too long for a loaded machine to reach.
const PATIENT: &str = "answer_timeout = '30s'\nprobe_interval = '1h'\nramp = '0s'";
const ADMIN: &str = "[admin]\nlisten = '127.0.0.1:9090'";

fn cscf(role: &str, host: u8, keys: &str) -> String {
    let listen = format!("listen = ['udp://127.0.0.{host}:5060', 'tcp://127.0.0.{host}:5060']");
    format!("[{role}]\n{listen}\ntrust = ['127.0.0.2/31', '127.0.0.4/31']\n{keys}\n")
}

fn pcscf(icscf: &str) -> String {
    cscf("pcscf", 2, &format!("domains = ['ims.test']\nicscf = '{icscf}'"))
}

/// Adds Alice and Bob to the store of the node that has this configuration.
fn provision(folder: &Path, config: &str) {
    fs::write(folder.join("hss.toml"), config).unwrap();
    for (user, number) in [("alice", "+15550100"), ("bob", "+15550101")] {
        let mut add = Command::new(env!("CARGO_BIN_EXE_imsplane"));
        add.args([
            "subscriber",
            "add",
            "hss.toml",
            user,
            "--password",
            "secret",
            "--msisdn",
            number,
        ]);
        assert!(Process::start(add.current_dir(folder)).wait().success());
    }
}

fn hss_table(folder: &Path) -> String {
    format!("[hss]\nstore = {:?}\n", folder.join("subscribers.db"))
}

#[track_caller]
fn wait_until_up(node: &Node, pool: &str, instance: &str) {
    let series = format!(
        "instance_up{{protocol=\"diameter\",pool=\"{pool}\",instance_name=\"{instance}\"}}"
    );
    wait_until(&format!("{instance} is up"), || node.metric(&series) == 1);
}

#[test]
fn our_cscfs_follow_a_foreign_slf_to_a_foreign_hss_and_obey_its_rtr() {
    if !(python::is_installed() && needs::programs(Capture::PROGRAMS) && isolate()) {
        return;
    }
    let mut capture = Capture::start("lo");
    let slf = python::start("cscf_hss.py", "127.0.0.1", "slf 3871");
    let mut hss = python::start("cscf_hss.py", "127.0.0.1", "hss 3872");
    let pool = |name: &str, port| {
        let instance =
            format!("{{ host = '{name}.ims.test', connect = 'tcp://127.0.0.1:{port}' }}");
        format!("[[diameter.pool]]\nhost = '{name}-pool'\n{PATIENT}\ninstances = [{instance}]\n")
    };
    let cores = Vec::from_iter(imsplane_hw::cores::available().into_iter().cycle().take(2));
    let mut node = Node::start(&format!(
        "[dataplane]\ncores = {cores:?}\n{ADMIN}
        [diameter]\nhost = 'cscf.ims.test'\nrealm = 'ims.test'\n{}{}{}{}{}",
        pool("slf", 3871),
        pool("hss", 3872),
        cscf("pcscf", 2, ""),
        cscf("icscf", 3, ""),
        cscf("scscf", 4, ""),
    ));
    wait_until_up(&node, "slf-pool", "slf.ims.test");
    wait_until_up(&node, "hss-pool", "hss.ims.test");

    let mut phones = Phones::register();
    phones.call("sip:bob@ims.test");
    hss.signal(Signal::SIGUSR1);
    hss.wait_for("RTA 2001 from cscf.ims.test");
    phones.wait_for(0, |event| *event == Event::Unregistered(Loss::Rejected));
    node.stop();
    capture.stop();

    for command in [300, 301, 302, 303] {
        assert!(python::lines(&hss, &format!("request {command} via nobody")) > 0, "{command}");
    }
    // The S-CSCF remembers where a user's MAR was served.
    assert!(python::lines(&slf, "request 300") > 0 && python::lines(&slf, "request 301") == 0);
    capture.assert_well_formed("diameter && tcp.dstport in {3871, 3872}");
}

#[test]
fn a_pcscf_finds_the_icscfs_of_a_domain_by_dns_and_passes_over_a_dead_one() {
    if !(needs::programs(&["dnsmasq"]) && isolate()) {
        return;
    }
    let _server = dns::dnsmasq(
        "naptr-record=ims.test,10,0,s,SIP+D2U,,_sip._udp.ims.test
        srv-host=_sip._udp.ims.test,dead.ims.test,5060,10 host-record=dead.ims.test,127.0.0.5
        srv-host=_sip._udp.ims.test,live.ims.test,5060,20 host-record=live.ims.test,127.0.0.3",
    );
    let folder = tempfile::tempdir().unwrap();
    let core = format!(
        "[diameter]\nhost = 'core.ims.test'\nrealm = 'ims.test'\n{}{}{}",
        hss_table(folder.path()),
        cscf("icscf", 3, ""),
        cscf("scscf", 4, ""),
    );
    provision(folder.path(), &core);
    let core = Node::start(&core);
    let edge = Node::start(&format!("{ADMIN}\n{}\n{}", dns::SERVERS, pcscf("sip:ims.test")));

    Phones::register().call("tel:+15550101");
    assert!(edge.metric("dns_questions_total") > 0);
    let has_dns_thread = |node: &Node| {
        let mut threads = fs::read_dir(format!("/proc/{}/task", node.id())).unwrap().flatten();
        threads.any(|it| fs::read_to_string(it.path().join("comm")).is_ok_and(|it| it == "dns\n"))
    };
    assert!(has_dns_thread(&edge) && !has_dns_thread(&core));
}
