//! `imsplane ctl trace` as tshark reads it, and HEP as sngrep does.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::needs;
use crate::phones::{Core, EXAMPLE};
use crate::rig::{self, Node, Process, run, sipp, wait_until};

const PCSCF: &str = "127.0.0.1:5060";

/// A folder with a token in it.
pub struct Operator(TempDir);

impl Operator {
    pub fn new() -> Operator {
        let operator = Operator(TempDir::new().unwrap());
        fs::write(operator.path("token"), "a-token-for-the-tests").unwrap();
        operator
    }

    pub fn admin_table(&self, port: u16) -> String {
        format!("\n[admin]\nlisten = '127.0.0.1:{port}'\ntoken_file = {:?}\n", self.path("token"))
    }

    fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    fn ctl(&self, words: &str) -> Process {
        let mut ctl = Command::new(env!("CARGO_BIN_EXE_imsplane"));
        Process::start(ctl.env_clear().current_dir(&self.0).arg("ctl").args(words.split(' ')))
    }

    /// Returns once it is in force.
    pub fn trace(&self, words: &str) -> Process {
        let mut trace = self.ctl(&format!("--token-file token trace {words}"));
        trace.wait_for("Ctrl-C ends it");
        trace
    }

    /// Ends a trace that writes `out.pcapng`. Each row has these fields.
    pub fn read(&self, trace: Process, fields: &str) -> Vec<Vec<String>> {
        interrupt(trace);
        tshark(&self.path("out.pcapng"), fields)
    }
}

fn interrupt(mut trace: Process) -> String {
    trace.signal(Signal::SIGINT);
    assert_eq!(trace.wait().code(), Some(130));
    assert!(trace.output().contains("and 0 dropped"));
    trace.output()
}

/// With no hint of which port has which protocol. No packet may be malformed.
fn tshark(file: &Path, fields: &str) -> Vec<Vec<String>> {
    let fields = fields.replace(' ', " -e ");
    let text =
        run(&format!("tshark -nr {} -T fields -e {fields} -e _ws.malformed", file.display()));
    let row = |line: &str| {
        let line = line.strip_suffix('\t').unwrap_or_else(|| panic!("malformed: {line}"));
        line.split('\t').map(str::to_owned).collect()
    };
    text.lines().map(row).collect()
}

fn at(port: u16) -> SocketAddr {
    ([127, 0, 0, 100], port).into()
}

fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

#[test]
fn a_user_named_by_their_imsi_is_traced_through_a_core_into_a_file_and_a_ladder() {
    if !needs::programs(&["sipp", "ss", "tshark"]) || !rig::isolate() {
        return;
    }
    let operator = Operator::new();
    let core = Core::start(&(EXAMPLE.to_owned() + &operator.admin_table(9090)));
    let mut refused = operator.ctl("trace --user alice");
    assert!(
        refused.wait().code() == Some(1) && refused.output().contains("needs the node's token")
    );
    core.add_with_sim("alice", "--imsi 001010000000001");
    let start = now();
    let file = operator.trace("--user 001010000000001 --output out.pcapng");
    let ladder = operator.trace("--user sip:alice@ims.test");
    core.register_added("alice", at(5090), PCSCF.parse().unwrap());
    core.register_sipp("bob", at(5095), PCSCF.parse().unwrap());
    let _callee = sipp::listening(sipp::callee(at(5095), "u1"), at(5095));
    let mut caller = sipp::caller(at(5090), "u1", PCSCF.parse().unwrap(), 1);
    sipp::assert_all_succeed(Process::start(&mut caller));

    let rows = operator.read(
        file,
        "frame.time_epoch ip.src exported_pdu.src_port exported_pdu.dst_port sip.Method sip.to.user \
         diameter.cmd.code diameter.answer_to sip.auth.ck diameter.Confidentiality-Key",
    );
    let count = |column: usize, value: &str| rows.iter().filter(|it| it[column] == value).count();
    assert!(rows.iter().all(|it| (start..now()).contains(&it[0].parse().unwrap())));
    assert_eq!(rows[0][1..6], ["127.0.0.100", "5090", "5060", "REGISTER", "alice"]);
    assert!(rows.iter().any(|it| it[3..5] == ["5095", "BYE"]), "{rows:?}");
    assert!(!rows.iter().any(|it| it[4..6] == ["REGISTER", "bob"]) && count(6, "302") == 0);
    assert!(count(6, "301") >= 2 && rows.len() - count(6, "") == 2 * (rows.len() - count(7, "")));
    for (column, masked) in [(8, format!("\"{}\"", "x".repeat(32))), (9, "78".repeat(16))] {
        assert!(
            count(column, &masked) > 0 && count(column, &masked) + count(column, "") == rows.len()
        );
    }
    assert_eq!(
        fs::metadata(operator.path("out.pcapng")).unwrap().permissions().mode() & 0o777,
        0o600
    );

    let ladder = interrupt(ladder);
    assert!(ladder.contains("tracing sip:alice@ims.test, 001010000000001, alice@ims.test:"));
    let heading = ["127.0.0.100:5090", "pcscf", "icscf", "hss", "scscf", "127.0.0.100:5095"];
    assert!(ladder.lines().any(|line| line.split_whitespace().eq(heading)), "{ladder}");
    assert!(ladder.contains("- MAA 2001 -") && ladder.contains("from alice for bob"), "{ladder}");
}

#[test]
fn two_nodes_make_one_trace_and_sngrep_reads_their_hep() {
    if !needs::programs(&["sipp", "ss", "tshark", "sngrep"]) || !rig::isolate() {
        return;
    }
    let operator = Operator::new();
    fs::write(operator.path("password"), "homer\n").unwrap();
    fs::write(operator.path("sngreprc"), "set eep.listen.pass homer\n").unwrap();
    let mut sngrep = rig::command("sngrep -F -f sngreprc -N -q -L udp:127.0.0.9:9060 -O hep.pcap");
    let mut sngrep = Process::start(sngrep.current_dir(&operator.0));
    wait_until("sngrep listens", || run("ss -Huln").contains("127.0.0.9:9060"));
    let proxy = |host: u8, next: &str, more: String| {
        Node::start(&format!(
            "[sip]\nlisten = ['udp://127.0.0.{host}:5060']\ntrust = ['127.0.0.0/8']\n[[sip.pool]]
            name = 'next'\nanswer_timeout = '15s'\ninstances = [{{ connect = 'udp://{next}' }}]{more}"
        ))
    };
    let _callee = sipp::listening(sipp::callee(at(5095), "u1"), at(5095));
    let _second = proxy(2, "127.0.0.100:5095", operator.admin_table(9091));
    let hep = format!(
        "[hep]\ncollector = 'udp://127.0.0.9:9060'\npassword_file = {:?}",
        operator.path("password")
    );
    let first = proxy(1, "127.0.0.2:5060", operator.admin_table(9090) + &hep);
    let trace = operator.trace("--user alice --also 127.0.0.1:9091 -o out.pcapng");
    let mut brief = operator.trace("--user bob --json --max-messages 1");
    let mut caller = sipp::caller(at(5090), "u1", PCSCF.parse().unwrap(), 1);
    sipp::assert_all_succeed(Process::start(&mut caller));

    let byes = |rows: Vec<Vec<String>>| {
        let mut hops =
            Vec::from_iter(rows.iter().filter(|it| it[0] == "BYE").map(|it| it[1..].join(" ")));
        // A slow machine may bring retransmissions.
        let mut seen = std::collections::HashSet::new();
        hops.retain(|hop| seen.insert(hop.clone()));
        hops
    };
    assert_eq!(
        byes(operator.read(trace, "sip.Method ip.src ip.dst frame.interface_name")),
        [
            "127.0.0.100 127.0.0.1 127.0.0.1:9090",
            "127.0.0.1 127.0.0.2 127.0.0.1:9090",
            "127.0.0.2 127.0.0.100 127.0.0.1:9091"
        ]
    );
    assert!(brief.wait().success() && brief.output().contains(r#""from":"127.0.0.100:5090""#));

    assert_eq!(first.metric("drops_total{stage=\"trace\",reason=\"hep_send_failed\"}"), 0);
    wait_until("sngrep has written the call's end", || {
        let written = fs::read(operator.path("hep.pcap")).unwrap_or_default();
        memchr::memmem::find_iter(&written, b"2 BYE").count() >= 4
    });
    sngrep.signal(Signal::SIGKILL);
    sngrep.wait();
    assert_eq!(
        byes(tshark(&operator.path("hep.pcap"), "sip.Method ip.src udp.srcport ip.dst")),
        ["127.0.0.100 5090 127.0.0.1", "127.0.0.1 5060 127.0.0.2"]
    );
}
