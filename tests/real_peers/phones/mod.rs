//! Phones that others wrote, against the one-file core of the examples as it stands.

mod baresip;

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use baresip::Baresip;
use tempfile::TempDir;

use crate::needs;
use crate::rig::{self, Capture, Process, sipp, wait_until};

pub const EXAMPLE: &str = include_str!("../../../docs/examples/core.toml");
const CORE: &str = "127.0.0.1:5060";
const FROM_CORE: &str = "sip && (udp.srcport in {5060, 5070, 5080} || tcp.srcport == 5060)";

/// A configuration in a folder of its own, where the store is made.
pub struct Core {
    node: Process,
    folder: TempDir,
}

impl Core {
    pub fn start(config: &str) -> Core {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("core.toml"), config).unwrap();
        let mut node = Process::start(&mut imsplane(&folder, "run core.toml"));
        node.wait_for("INFO ready");
        Core { node, folder }
    }

    pub fn add(&self, words: &str) {
        let words = format!("subscriber add core.toml {words}");
        assert!(Process::start(&mut imsplane(&self.folder, &words)).wait().success());
    }

    /// Adds a user with a SIM, and has SIPp register them from `at`.
    pub fn register_sipp(&self, user: &str, at: SocketAddr, pcscf: SocketAddr) {
        self.add_with_sim(user, "");
        self.register_added(user, at, pcscf);
    }

    pub fn add_with_sim(&self, user: &str, more: &str) {
        // The scenario has these keys as text.
        let [k, op] = ["0123456789abcdef", "fedcba9876543210"].map(hex::encode);
        self.add(&format!("{user} --k {k} --op {op} --amf {} {more}", hex::encode("AM")));
    }

    pub fn register_added(&self, user: &str, at: SocketAddr, pcscf: SocketAddr) {
        let flags = format!(
            "-m 1 -recv_timeout 20s -default_behaviors abortunexp -s {user} -au {user}@ims.test {pcscf}"
        );
        let register = |_| {
            Process::start(sipp::sipp("aka-register", at, "u1").args(flags.split(' ')))
                .wait()
                .success()
        };
        // SIPp 3.6 cuts RES short at a zero byte, and so fails one challenge in 32.
        assert!((0..6).any(register), "{user} cannot register");
    }

    fn assert_no_error_logged(&self) {
        assert!(!self.node.output().contains("ERROR"));
    }
}

fn imsplane(folder: &TempDir, words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane"));
    command.args(words.split_whitespace()).current_dir(folder);
    command
}

fn prepare(programs: &[&str]) -> bool {
    needs::programs(programs) && needs::programs(Capture::PROGRAMS) && rig::isolate()
}

#[test]
fn sipp_registers_with_aka_and_calls() {
    const CALLS: usize = 10;
    if !prepare(&["sipp", "ss"]) {
        return;
    }
    let (mut capture, core) = (Capture::start("lo"), Core::start(EXAMPLE));
    let [alice, bob] = [5090, 5095].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    for (user, at) in [("alice", alice), ("bob", bob)] {
        core.register_sipp(user, at, CORE.parse().unwrap());
    }
    let _callee = sipp::listening(sipp::callee(bob, "u1"), bob);
    let mut caller = sipp::caller(alice, "u1", CORE.parse().unwrap(), CALLS);
    sipp::assert_all_succeed(Process::start(&mut caller));
    capture.stop();

    let count = |filter: &str| {
        let mut calls = capture.fields(filter, &["sip.Call-ID"]);
        calls.sort();
        calls.dedup();
        calls.len()
    };
    assert!(count(r#"sip.Status-Code == 401 && sip.auth.algorithm contains "AKAv1-MD5""#) >= 2);
    assert_eq!(count("udp.dstport in {5090, 5095} && (sip.auth.ck || sip.auth.ik)"), 0);
    let asserted = r#"udp.dstport == 5095 && sip.Method == "INVITE" && sip.pai.user == "alice""#;
    assert_eq!(count(asserted), CALLS);
    capture.assert_well_formed(FROM_CORE);
    core.assert_no_error_logged();
}

#[test]
fn two_baresips_register_with_passwords_and_hear_each_other() {
    talk("udp", "sip:bob@ims.test");
}

#[test]
fn a_baresip_on_tcp_is_called_by_its_number_from_one_on_udp() {
    talk("tcp", "+15550101");
}

fn talk(callees_transport: &str, dialled: &str) {
    if !prepare(&["baresip"]) {
        return;
    }
    let (mut capture, core) = (Capture::start("lo"), Core::start(EXAMPLE));
    core.add("alice --password secret --msisdn +15550100");
    core.add("bob --password secret --msisdn +15550101");
    let mut alice = Baresip::register("alice", "secret", 5090, "udp", 400);
    let mut bob = Baresip::register("bob", "secret", 5095, callees_transport, 1000);

    alice.command(&format!("/dial {dialled}"));
    bob.process.wait_for("Call established: sip:alice@ims.test");
    wait_until("each has heard half a second of the other's tone", || {
        alice.frames_heard(bob.pitch).min(bob.frames_heard(alice.pitch)) >= 25
    });
    assert_eq!((alice.frames_heard(alice.pitch), bob.frames_heard(bob.pitch)), (0, 0));
    bob.command("/hangup");
    alice.process.wait_for("session closed");

    [alice, bob].into_iter().for_each(Baresip::quit);
    capture.stop();
    let left = r#"udp.dstport == 5090 && sip.Status-Code == 200 && sip.CSeq.method == "REGISTER"
        && !(sip.Contact matches "expires=[1-9]")"#;
    assert_ne!(capture.count(left), 0, "alice did not de-register");
    capture.assert_well_formed(FROM_CORE);
    core.assert_no_error_logged();
}
