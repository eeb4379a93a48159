//! Seeing inside a node: `ctl health`, `pools`, `peers` and `user`, the probes, and the log.

use std::fs;
use std::net::TcpStream;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{Ran, TOKEN, ctl, http};
use crate::diameter::message::Msg;
use crate::diameter::socket::{PROXY, Socket};
use crate::needs;
use crate::phones::{self, Core};
use crate::rig::{Node, isolate, wait_until};

const AGENT: &str = "[admin]
    [dataplane]\ndrain_timeout = '60s'\npoll = 'busy'
    [diameter]\nhost = 'dra.ims.test'\nrealm = 'ims.test'\nlisten = ['tcp://127.0.0.1:3868']
    clients = [{ host = '*.ims.test', from = '127.0.0.1' }]
    [[diameter.pool]]\nhost = 'hss.ims.test'\nanswer_timeout = '15s'\nprobe_interval = '1h'
    instances = [{ host = 'hss1.ims.test', connect = 'tcp://127.0.0.1:3871' }]";

fn run(words: &str) -> Ran {
    Ran::of(&mut ctl(words))
}

fn probe(path: &str) -> (u16, String) {
    let answer = http("127.0.0.1", &format!("GET {path}"), "", "");
    (answer.status, answer.body.trim().to_owned())
}

/// The line of a table that starts with `first`, with one space between its words.
fn row(words: &str, first: &str) -> String {
    let table = run(words).out;
    let line = table.lines().find(|line| line.starts_with(first)).unwrap_or_default();
    Vec::from_iter(line.split_whitespace()).join(" ")
}

#[test]
fn a_node_is_ready_while_it_has_a_next_hop_and_is_not_stopping() {
    if !isolate() {
        return;
    }
    let node = Node::start(AGENT);
    assert_eq!(probe("/readyz"), (503, "no instance of any pool is in service".into()));
    run("health").expect(3, "not ready: no instance");
    let mut hss = Socket::hss(1);
    wait_until("it is ready", || probe("/readyz").0 == 200);
    run("health").expect(0, "dra.ims.test");

    // It polls without a pause, and yet is nearly idle.
    wait_until("its load is low", || {
        let text = http("127.0.0.1", "GET /metrics", "", "").body;
        let value = |name| {
            let line = text.lines().find(|line| line.starts_with(name)).unwrap();
            line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()
        };
        let load = value("imsplane_worker_busy_seconds_total") / value("imsplane_uptime_seconds");
        load > 0.0 && load < 0.2
    });

    let mut client = Socket::client("icscf.ims.test");
    client.send(&Msg::uar(1));
    hss.receive();
    node.signal(Signal::SIGTERM);
    wait_until("it drains", || probe("/readyz") == (503, "it is shutting down".into()));
    assert_eq!(probe("/healthz"), (200, "ok".into()));
}

#[test]
fn ctl_and_a_json_log_say_who_is_connected_and_why_an_instance_is_down() {
    if !isolate() {
        return;
    }
    let agent = AGENT.replace("poll = 'busy'", "");
    let mut node = Node::spawn(&format!(
        "{agent}\n[log]\nformat = 'json'\nlevel = 'warn'
        [pcscf]\nlisten = ['tcp://127.0.0.1:5060', 'udp://127.0.0.1:5060']\nicscf = 'sip:127.0.0.3'
        trust = ['127.0.0.3']"
    ));
    node.wait_for("no connection to hss1");
    wait_until("it serves", || run("pools").status == Some(0));
    assert!(row("peers", "hss1").ends_with("out 0 connecting - connection refused"));
    let (hss, client) = (Socket::hss(1), Socket::client("icscf.ims.test"));
    let phone = TcpStream::connect("127.0.0.1:5060").unwrap();
    Socket::connect(PROXY, "").ask(&Msg::cer("mme.elsewhere.test"));
    let states = || {
        let peers = run("peers --json").json()["peers"].take();
        let states = peers.as_array().unwrap().iter();
        Value::from_iter(states.map(|it| json!([it["role"], it["name"], it["state"]])))
    };
    let all = json!([
        ["diameter", "hss1.ims.test", "open"],
        ["diameter", "icscf.ims.test", "open"],
        ["diameter", "mme.elsewhere.test", "refused"],
        ["pcscf", null, "open"],
    ]);
    wait_until("all are listed", || states() == all);
    assert!(row("peers", "mme").ends_with("no entry of `clients` has that name and address"));
    run("peers --limit 1").expect(0, "the first 1 of 4");
    run("peers --limit 0").expect(1, "from 1 to 5000");
    assert_eq!(row("pools", "hss"), "hss.ims.test hss1.ims.test up 0 0 0 -");

    drop((hss, client, phone));
    wait_until("they have gone", || states().as_array().unwrap().len() == 2);
    node.wait_for("is down");
    assert!(row("pools", "hss").contains("its connection was closed or refused; no connection"));
    let instance = &run("pools --json").json()["pools"][0]["instances"][0];
    assert_eq!((&instance["state"], &instance["outages"]), (&json!("down"), &json!(1)));

    let log = node.output();
    let lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let lines = Vec::from_iter(lines.map(|it| serde_json::from_str::<Value>(it).expect(it)));
    assert!(lines.iter().all(|line| line["level"] == "WARN"));
    let down = lines.iter().find(|line| line["event"] == "instance-down").unwrap();
    let fields = ["pool", "instance", "reason"].map(|name| down[name].as_str().unwrap());
    assert_eq!(fields, ["hss.ims.test", "hss1.ims.test", "connection-lost"]);
}

#[test]
fn a_client_that_comes_and_goes_does_not_fill_the_log() {
    if !isolate() {
        return;
    }
    let mut node = Node::start(&AGENT.replace("poll = 'busy'", ""));
    let started = std::time::Instant::now();
    for _ in 0..30 {
        let mut client = Socket::client("flap.ims.test");
        client.ask(&Msg::dpr("flap.ims.test", 0));
        client.assert_closed();
    }
    let _steady = Socket::client("steady.ims.test");
    node.wait_for(" INFO client steady.ims.test is connected\n");
    let lines = node.output().matches("flap.ims.test").count() as u64;
    assert!((12..=13 + started.elapsed().as_secs() / 5).contains(&lines), "{lines}");
}

#[test]
fn a_user_is_shown_at_each_role_by_any_of_their_names_to_whoever_has_the_token() {
    if !needs::programs(&["sipp"]) || !isolate() {
        return;
    }
    let token = tempfile::NamedTempFile::new().unwrap();
    fs::write(&token, TOKEN).unwrap();
    let core = Core::start(&format!("{}[admin]\ntoken_file = {:?}", phones::EXAMPLE, token.path()));
    let [phone, pcscf] = ["127.0.0.1:5090", "127.0.0.1:5060"].map(|it| it.parse().unwrap());
    core.register_sipp("alice", phone, pcscf);
    core.add("bob --password secret --msisdn +15550101");
    let user = |words: &str| run(&format!("user {words} --token-file {}", token.path().display()));

    for name in ["alice", "alice@ims.test", "sip:alice@IMS.test"] {
        let found = user(&format!("{name} --json")).json();
        assert_eq!(found["pcscf"][0]["source"], "udp://127.0.0.1:5090", "{found}");
        assert_eq!(found["pcscf"][0]["scscf"], "127.0.0.1:5080");
        assert_eq!(found["scscf"][0]["contacts"][0]["pcscf"], "127.0.0.1:5060");
        assert!(found["scscf"][0]["contacts"][0]["expires_in"].as_u64().unwrap() > 0);
        assert_eq!(found["hss"][0]["registered_by"], json!(["alice@ims.test"]));
    }
    user("alice").expect(0, "S-CSCF: registered");
    user("+15550101").expect(0, "P-CSCF: unknown\nS-CSCF: unknown\nHSS: not registered");
    user("carol").expect(1, "does not know carol");
    user(&"x".repeat(513)).expect(1, "at most 512 bytes");
    run("user alice").expect(1, "needs the node's token");
}
