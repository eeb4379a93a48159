//! The lab's commands, as a user runs them. Nothing here depends on speed.

#[path = "../../tests/support/needs.rs"]
mod needs;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

fn lab(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane-lab"));
    command.args(words.split_whitespace()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// What it printed, once it has succeeded and all that it started has gone.
fn output(command: &mut Command) -> String {
    let child = command.spawn().unwrap();
    let (id, output) = (child.id(), child.wait_with_output().unwrap());
    let [printed, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{command:?}\n{printed}{errors}");
    wait_until_none_is_left(id);
    printed.into_owned()
}

/// The processes that name this run of the lab as their parent, or as the holder of their files.
fn started_by(lab: u32) -> Vec<String> {
    let marks = [format!("\0child\0{lab}\0"), format!("\0/proc/{lab}/fd/")];
    let processes = fs::read_dir("/proc").unwrap().flatten();
    processes
        .filter_map(|process| fs::read_to_string(process.path().join("cmdline")).ok())
        .filter(|words| marks.iter().any(|mark| words.contains(mark)))
        .collect()
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

fn wait_until_none_is_left(lab: u32) {
    wait_until("the lab's processes have gone", || started_by(lab).is_empty());
}

fn end(mut lab: Child, signal: Signal) {
    kill(Pid::from_raw(lab.id().cast_signed()), signal).unwrap();
    assert!(!lab.wait().unwrap().success());
    wait_until_none_is_left(lab.id());
}

fn has_namespaces() -> bool {
    let unshare = Command::new("unshare").args(["--map-root-user", "--net", "true"]).output();
    needs::that(unshare.is_ok_and(|it| it.status.success()), "network namespaces")
        && needs::programs(&["ip"])
}

fn has_two_cores() -> bool {
    needs::that(imsplane_hw::cores::available().len() >= 2, "two cores")
}

#[test]
fn the_demo_loses_nothing() {
    let printed = output(&mut lab("demo"));
    let row = |label| printed.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    assert_eq!(row("requests lost").split_whitespace().collect::<Vec<_>>(), ["0", "0"]);
    assert!(row("requests answered").split_whitespace().all(|count| count != "0"));
    assert_eq!(printed.matches(" is down").count(), 2, "{printed}");
}

#[test]
fn an_interrupted_demo_leaves_no_process() {
    let mut demo = lab("demo").spawn().unwrap();
    let mut printed = BufReader::new(demo.stdout.take().unwrap()).lines();
    assert!(printed.next().unwrap().unwrap().contains("imsplane is running"));
    assert!(started_by(demo.id()).len() >= 4);
    end(demo, Signal::SIGINT);
}

#[test]
fn every_drill_holds_and_tshark_finds_nothing_malformed() {
    let list = output(&mut lab("drill --list"));
    let names: Vec<_> = list.lines().filter_map(|line| line.split(' ').next()).collect();
    let only_diameter = "hss-proxy hss-failover hss-initiated hss-selection hss-sites slf-redirect \
        proxy-redundancy";
    let with_sip = "register call call-unregistered call-from-as ifc-chain ifc-retarget-stop \
        ifc-retarget-profile ifc-retarget-header ifc-retarget-deferred ifc-retarget-same-user \
        next-hop-down next-hop-timeout scscf-reselection scscf-restart-terminating \
        scscf-restart-originating scscf-restart-from-as scscf-restart-indicator \
        scscf-restart-challenge data-lost-caller data-lost-callee pcscf-down pcscf-down-held \
        pcscf-lost-context pcscf-restore-from-as pcscf-restore-sgsn pcscf-restore-standard \
        transfer-pcscf transfer-scscf transfer-failed-node transfer-roaming transfer-stock-phone \
        scale-dns";
    assert!(
        only_diameter.split(' ').chain(with_sip.split(' ')).all(|it| names.contains(&it)),
        "{list}"
    );
    if !has_namespaces() {
        return;
    }
    let play = |name: &str| {
        if name == "scale-dns" && !needs::programs(&["knotd", "keymgr", "kdig"]) {
            return;
        }
        let pcap = tempfile::NamedTempFile::new().unwrap();
        let printed = output(lab(&format!("drill {name} --pcap")).arg(pcap.path()));
        assert!(printed.contains(&format!("{name} held")), "{printed}");
        if needs::programs(&["tshark"]) {
            let protocols = |filter| {
                let mut tshark = Command::new("tshark");
                tshark.args([
                    "-n",
                    "-Y",
                    filter,
                    "-Tfields",
                    "-Eaggregator=|",
                    "-eframe.protocols",
                    "-e_ws.expert.message",
                    "-e_ws.expert.severity",
                ]);
                output(
                    tshark.arg("-r").arg(pcap.path()).stdout(Stdio::piped()).stderr(Stdio::piped()),
                )
            };
            let decoded = protocols("diameter.applicationId == 16777216 || sip");
            assert!(decoded.contains(":diameter"), "{name}");
            assert_eq!(
                decoded.contains(":sip"),
                !only_diameter.split(' ').any(|it| it == name),
                "{name}"
            );
            // TCP's own warnings, such as a reset by a killed peer, are left out. So is the kernel's
            // ICMP about one, which quotes only the start of a message.
            let faults = "!icmp && (_ws.malformed || _ws.expert.severity >= error \
                || ((diameter || sip) && !tcp.analysis.flags && _ws.expert.severity >= warning))";
            for frame in protocols(faults).lines() {
                assert!(is_only_too_new(frame), "{name}: {frame}");
            }
        }
    };
    // Two at a time, since each has a namespace of its own and mostly waits.
    let waiting = Mutex::new(names.into_iter().filter(|name| !name.ends_with("-storm")));
    let work = || std::iter::from_fn(|| waiting.lock().unwrap().next()).for_each(play);
    thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(work)));
}

/// Whether tshark warns only of Registration-Time-Out and Failed-PCSCF, which 4.0 does not know.
fn is_only_too_new(frame: &str) -> bool {
    const WARNING: u32 = 0x60_0000;
    let [_, messages, severities] = frame.split('\t').collect::<Vec<_>>()[..] else { return false };
    messages.split('|').zip(severities.split('|')).all(|(message, severity)| {
        [661, 664].iter().any(|it| message.starts_with(&format!("Unknown AVP {it} (vendor=3GPP)")))
            || severity.parse().is_ok_and(|it: u32| it < WARNING)
    })
}

#[test]
fn a_small_storm_is_weathered_with_restoration_and_not_without() {
    assert!(output(&mut lab("drill --list")).contains("\nrestoration-storm "));
    let sizes = "--users 300 --active 200 --rate 50 --duration 1s";
    let patience = "--answer-timeout 3s --give-up 20s --target 10m";
    let printed = output(&mut lab(&format!("drill restoration-storm {sizes} {patience}")));
    // For each kill, with restoration and without.
    let are_some = |label: &str| {
        let rows = printed.lines().filter_map(|line| line.trim().strip_prefix(label));
        Vec::from_iter(rows.flat_map(str::split_whitespace).map(|count| count != "0"))
    };
    assert_eq!(are_some("not served"), [false, true].repeat(4), "{printed}");
    assert_eq!(are_some("held  "), [false, false, true, false], "{printed}");
    assert_eq!(are_some("Re-attaches"), [false, false, true, false], "{printed}");
}

#[test]
fn a_small_crowd_is_drained_twice_and_keeps_its_calls() {
    assert!(output(&mut lab("drill --list")).contains("\ntransfer-storm "));
    let sizes = "--users 100 --in-calls 20 --active 60 --rate 5 --pace 25";
    let patience = "--answer-timeout 10s --give-up 20s";
    let printed = output(&mut lab(&format!("drill transfer-storm {sizes} {patience}")));
    let row = |label: &str| {
        let row = printed.lines().find_map(|line| line.trim().strip_prefix(label)).unwrap();
        Vec::from_iter(row.split_whitespace())
    };
    assert_eq!(row("Users moved"), ["100"; 2], "{printed}");
    assert_eq!(row("split, by the phones"), ["60.0%", "40.0%"].repeat(2), "{printed}");
    assert_eq!(row("ended with the source dead"), ["10"; 2], "{printed}");
    assert!(!row("Calls placed during the move").contains(&"0"), "{printed}");
}

#[test]
fn a_wrong_argument_is_explained() {
    for (words, complaint) in [
        ("drill hss-proxi", "hss-proxy"),
        ("drill hss-proxy --pcap /", "cannot write /"),
        ("drill restoration-storm --users 50 --active 51", "more than --users"),
        ("drill transfer-storm --users 100 --in-calls 92", "more than --users"),
        ("overload --duration 1h", "100ms to 1m"),
        ("overload --capacity 0", "100..=100000"),
        ("bench --duration 1h", "10ms to 10m"),
        ("bench --node-core 0 --load-core 0", "--node-core and --load-core"),
    ] {
        let output = lab(words).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && errors.contains(complaint), "{words}: {errors}");
    }
}

#[test]
fn every_subject_of_the_bench_forwards_correctly() {
    if !has_two_cores() {
        return;
    }
    let printed = output(&mut lab("bench --rounds 1 --duration 50ms --subscribers 5000"));
    let rows =
        |subject: &str| printed.lines().filter(move |line| line.starts_with(subject)).count();
    let subjects = ["  imsplane", "  bare relay", "  freeDiameter", "  Kamailio", "  a table"];
    assert_eq!(subjects.map(rows), [7, 6, 1, 5, 3], "{printed}");
    for (_, why) in printed.lines().filter_map(|line| line.split_once("skipped: ")) {
        if cfg!(feature = "dpdk") || !why.contains("--features dpdk") {
            needs::that(false, &format!("more for one subject ({why})"));
        }
    }
}

#[test]
fn two_workers_on_two_cores_answer_every_request_once() {
    if has_two_cores() {
        let printed = output(&mut lab("scale --rounds 1 --duration 50ms"));
        assert_eq!(printed.matches("two workers").count(), 3, "{printed}");
    }
}

#[test]
fn an_scscf_is_filled_and_called_through_and_users_register_on_both_stores() {
    let has_postgres = fs::exists("/usr/lib/postgresql").unwrap();
    if has_two_cores() && needs::that(has_postgres, "PostgreSQL") {
        let sizes = "--users 200 --registrations 50 --rounds 1 --duration 50ms";
        let printed = output(&mut lab(&format!("ims {sizes}")));
        for row in [
            "subscribed to reg-event",
            "S-CSCF of 200, both legs",
            "SQLite",
            "PostgreSQL  ",
            "PostgreSQL, 200",
        ] {
            assert!(printed.contains(row), "{printed}");
        }
    }
}

#[test]
fn under_overload_each_request_gets_one_answer_whatever_the_limit() {
    let printed = output(&mut lab("overload --capacity 500 --duration 500ms"));
    let rows = Vec::from_iter(printed.lines().filter(|line| line.contains('%')));
    assert!(rows.len() == 6 && rows.iter().all(|row| row.ends_with(" 0")), "{printed}");
}

#[test]
fn a_killed_bench_takes_the_peers_processes_with_it() {
    if !(has_two_cores() && needs::programs(&["kamailio"])) {
        return;
    }
    let bench = lab("bench message --rounds 20 --duration 200ms").spawn().unwrap();
    let forked = |lab| started_by(lab).iter().filter(|it| it.contains("kamailio")).count() > 2;
    wait_until("Kamailio has forked", || forked(bench.id()));
    end(bench, Signal::SIGKILL);
}
