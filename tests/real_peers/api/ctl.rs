//! `imsplane ctl`.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;

use super::{Cfs, Probed, Ran, ctl};
use crate::needs;
use crate::rig::{Process, isolate, wait_until};

#[test]
fn it_finds_the_node_by_flag_file_or_environment_and_says_what_is_wrong() {
    if !isolate() {
        return;
    }
    let run = |words: &str| Ran::of(&mut ctl(words));
    run("status").expect(1, "no answer from http://127.0.0.1:9090");
    assert_eq!(run("status --json").json()["error"], "no-answer");
    run("--admin https://127.0.0.1 status").expect(1, "plain HTTP");
    run("transfer --from a --to b=150%").expect(2, "at most 100");
    run("transfer --from a --users 0.5").expect(2, "such as 5000");

    let cfs = Cfs::start("");
    let [token, config, other] = ["token", "cfs.toml", "other"].map(|it| cfs.path(it));
    fs::write(&other, "another-token-of-some-length").unwrap();
    run("nodes").expect(0, "pcscf3");
    run("enable pcscf1").expect(1, "give --token-file");
    run(&format!("enable pcscf1 --token-file {other}")).expect(1, "not this node's token");
    run(&format!("enable pcscf1 --token-file {token} --admin localhost:9090/"))
        .expect(0, "takes new");
    run(&format!("--admin 127.0.0.1:9090/metrics status --config {config}"))
        .expect(1, "no such route");
    for (variables, words) in [
        (&[("IMSPLANE_CONFIG", &*config)][..], String::new()),
        (&[("IMSPLANE_TOKEN_FILE", &token), ("IMSPLANE_ADMIN", "127.0.0.2:9090")], String::new()),
        (&[("IMSPLANE_TOKEN_FILE", &other)], format!("--config {config}")),
        (
            &[("http_proxy", "http://127.0.0.1:1"), ("ALL_PROXY", "http://127.0.0.1:1")],
            format!("--config {config}"),
        ),
    ] {
        let mut command = ctl(&format!("{words} enable pcscf1"));
        Ran::of(command.envs(variables.iter().copied())).expect(0, "P-CSCF pcscf1 takes new users");
    }
}

#[test]
fn a_node_is_added_drained_enabled_and_removed() {
    if !isolate() {
        return;
    }
    let cfs = Cfs::start("");
    let _probed = Probed::start("127.0.0.32:5060");
    cfs.ctl("node add icscf2 --role icscf --uri sip:127.0.0.32").expect(0, "has been added");
    let added = cfs.ctl("node add icscf1 --role icscf --uri sip:127.0.0.31 --capacity 9 --json");
    assert_eq!(added.json()["node"]["capacity"], 9);
    let is_draining = || {
        cfs.ctl("nodes").out.lines().any(|it| it.starts_with("icscf1") && it.contains("draining"))
    };
    cfs.ctl("drain icscf1 --dry-run").expect(0, "Nothing has been changed");
    assert!(!is_draining());
    cfs.ctl("drain icscf1").expect(0, "icscf1 is draining");
    assert!(is_draining());
    cfs.ctl("enable icscf1").expect(0, "takes new users");
    assert!(!is_draining());
    cfs.ctl("node remove icscf1").expect(0, "has been removed");
    assert_eq!(cfs.ctl("node remove icscf1 --json").json()["error"], "unknown");
    cfs.ctl("node remove ../orders").expect(1, "../orders");
    wait_until("it is logged", || cfs.node.output().contains("127.0.0.1 has removed icscf1"));
}

#[test]
fn an_order_is_planned_followed_and_accounted_for() {
    if !isolate() {
        return;
    }
    let cfs = Cfs::start("");
    cfs.ctl("drain pcscf3").expect(0, "Order 1 is done: 0 of 0 moved");
    cfs.ctl("enable pcscf3").expect(0, "");
    cfs.register(50);
    for (words, planned) in [
        ("--to pcscf2=60% --to pcscf3=40%", [30, 20]),
        ("--to pcscf2=5 --to pcscf3 --users 50%", [5, 20]),
        ("--users 10", [5, 5]),
    ] {
        let plan = cfs.ctl(&format!("transfer --from pcscf1 {words} --dry-run --json")).json();
        assert_eq!([0, 1].map(|it| plan["order"]["to"][it]["planned"].clone()), planned, "{words}");
    }
    cfs.ctl("transfer --from pcscf1 --to pcscf2=60% --to pcscf3=60%").expect(1, "error: ");

    let words = "drain pcscf1 --to pcscf2 --idle-first=false --cause overload --pace 1000";
    let drained = cfs.ctl(words);
    drained.expect(3, "Order 2 fell short: 0 of 50 moved, 50 stayed");
    assert_eq!(
        drained.out.lines().filter(|it| it.starts_with("sip:") && it.contains("no-lcf")).count(),
        50
    );
    let shown = cfs.ctl("order 2 --json").json();
    let manner = ["idle_first", "cause", "pace"].map(|it| shown["order"][it].clone());
    assert_eq!(manner, [json!(false), json!("overload"), json!(1000)]);
    cfs.ctl("orders").expect(0, "drain pcscf1");

    let (mut paged, mut after) = (Vec::new(), Some(String::new()));
    while let Some(user) = after {
        let page = cfs.ask(&format!("GET /v1/orders/2/account?limit=25&after={user}"), "").json;
        assert_eq!(page["entries"].as_array().unwrap().len(), 25);
        paged.extend_from_slice(page["entries"].as_array().unwrap());
        after = page["next"].as_str().map(String::from);
    }
    assert_eq!(shown["account"], json!(paged));
}

#[test]
fn an_order_outlives_ctrl_c_and_is_followed_through_a_restart_until_it_is_cancelled() {
    if !isolate() {
        return;
    }
    let mut cfs = Cfs::start("");
    cfs.register(600);
    let mut first = Process::start(&mut cfs.command("transfer --from pcscf1 --pace 1"));
    first.wait_for("0 of 600 moved");
    first.signal(Signal::SIGINT);
    assert_eq!(first.wait().code(), Some(130));
    let advice = format!("imsplane ctl --config {} cancel 1", cfs.path("cfs.toml"));
    assert!(first.output().contains(&advice), "{}", first.output());
    assert_eq!(cfs.ctl("order 1 --detach --json").json()["order"]["state"], "running");

    let mut second = Process::start(&mut cfs.command("order 1"));
    second.wait_for("0 of 600 moved");
    cfs.node.signal(Signal::SIGKILL);
    second.wait_for("still trying");
    cfs.restart();
    cfs.ctl("cancel 1").expect(0, "Order 1 was cancelled");
    assert_eq!(second.wait().code(), Some(3));
    assert!(second.output().contains("Order 1 was cancelled") && !second.output().contains('\x1b'));
}

#[test]
fn a_terminal_gets_a_bar() {
    if !needs::programs(&["script"]) || !isolate() {
        return;
    }
    let cfs = Cfs::start("");
    cfs.register(600);
    let (program, config) = (env!("CARGO_BIN_EXE_imsplane"), cfs.path("cfs.toml"));
    let line = format!("'{program}' ctl --config {config} drain pcscf1 --pace 1");
    let mut script = Command::new("script");
    script.args(["--quiet", "--return", "--command", &line, "/dev/null"]).env("TERM", "xterm");
    let mut terminal = Process::start(&mut script);
    terminal.wait_for("] 0 of 600 moved");
    cfs.ctl("cancel 1 --detach").expect(0, "cancelled");
    assert_eq!(terminal.wait().code(), Some(3));
}
