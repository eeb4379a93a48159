//! Who is let in, and what a request that fails is told.

use std::thread;
use std::time::Duration;

use serde_json::json;

use super::{Cfs, TOKEN, http};
use crate::rig::{self, Node, isolate};

const PROXY: &str = include_str!("../../../docs/examples/sip-proxy.toml");

#[test]
fn changes_and_users_need_the_token_and_so_does_all_else_from_afar() {
    if !isolate() {
        return;
    }
    rig::run("ip address add 10.0.0.1/32 dev lo");
    let cfs = Cfs::start("");
    let (right, wrong) = (format!("bearer {TOKEN}"), format!("Bearer {TOKEN}x"));
    let status = |from: &str, line: &str, headers: &str| http(from, line, headers, "").status;

    for line in [
        "GET /v1/status",
        "GET /v1/health",
        "GET /v1/pools",
        "GET /v1/peers",
        "GET /v1/nodes",
        "GET /v1/orders",
        "GET /v1/openapi.json",
    ] {
        assert_eq!(status("127.0.0.1", line, "Host: localhost:9090\r\n"), 200, "{line}");
        assert_eq!(status("127.0.0.1", line, "Host: [::1]\r\n"), 200, "{line}");
        assert_eq!(status("127.0.0.1", line, "Host: page.test:9090\r\n"), 401, "{line}");
        assert_eq!(status("127.0.0.1", line, "X-Forwarded-For: 10.0.0.7\r\n"), 401, "{line}");
        assert_eq!(
            status("127.0.0.1", line, &format!("Authorization: {wrong}\r\n")),
            401,
            "{line}"
        );
        assert_eq!(status("10.0.0.1", line, "Host: localhost\r\n"), 401, "{line}");
        assert_eq!(status("10.0.0.1", line, &format!("Authorization: {right}\r\n")), 200, "{line}");
    }
    for line in [
        "POST /v1/nodes",
        "DELETE /v1/nodes/pcscf1",
        "POST /v1/nodes/pcscf1/enable",
        "POST /v1/orders",
        "POST /v1/orders/1/cancel",
        "GET /v1/users/alice",
        "GET /v1/orders/1/account",
        "HEAD /v1/orders/1/account",
    ] {
        for headers in
            ["", "Authorization: Bearer\r\n", &format!("Authorization: Basic {TOKEN}\r\n")]
        {
            let answer = http("127.0.0.1", line, headers, "");
            assert_eq!(answer.status, 401, "{line}");
            assert!(answer.head.contains("www-authenticate: Bearer"), "{line}");
        }
    }
    assert_eq!(status("10.0.0.1", "GET /metrics", ""), 200);
    let preflight = "Origin: http://page.test\r\nAccess-Control-Request-Method: POST\r\n";
    let answer = http("127.0.0.1", "OPTIONS /v1/orders", preflight, "");
    assert!(answer.status >= 400 && !answer.head.contains("access-control"), "{}", answer.head);
    rig::wait_until("it is logged", || {
        cfs.node.output().contains("refused a token from 127.0.0.1")
    });
    assert!(!cfs.node.output().contains(TOKEN));
}

#[test]
fn a_node_with_no_token_or_no_cfs_says_so() {
    if !isolate() {
        return;
    }
    let _node = Node::start(&format!("{PROXY}\n[admin]"));
    let ask = |line| http("127.0.0.1", line, &format!("Authorization: Bearer {TOKEN}\r\n"), "");
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(ask("GET /v1/status").json, json!({ "version": version, "cfs": null }));
    assert!(ask("GET /v1/nodes").failure(404, "no-cfs").contains("[cfs]"));
    assert!(ask("POST /v1/orders").failure(403, "no-token").contains("`token_file` under [admin]"));
}

#[test]
fn a_bad_request_gets_json_that_names_the_cause() {
    if !isolate() {
        return;
    }
    let cfs = Cfs::start("");
    let large = json!({ "from": "x".repeat(65_536) }).to_string();
    let twin = r#"{"name": "pcscf1", "role": "pcscf", "uri": "sip:127.0.0.99"}"#;
    for (line, body, status, error, cause) in [
        ("POST /v1/orders", "{", 400, "invalid", "EOF"),
        ("POST /v1/orders", r#"{"from": "pcscf1", "dryrun": true}"#, 400, "invalid", "dryrun"),
        ("POST /v1/orders", r#"{"from": "pcscf1", "pace": 0}"#, 400, "invalid", "pace"),
        ("POST /v1/orders", r#"{"from": "nobody"}"#, 404, "unknown", "nobody"),
        ("POST /v1/orders", &large, 413, "too-large", "65536"),
        ("POST /v1/nodes", twin, 409, "conflict", "pcscf1"),
        ("DELETE /v1/nodes/pcscf1", "", 409, "conflict", "pcscf1"),
        ("DELETE /v1/nodes/%FF", "", 400, "invalid", "UTF-8"),
        ("GET /v1/orders/first", "", 400, "invalid", "first"),
        ("GET /v1/orders/18446744073709551615", "", 404, "unknown", "order"),
        ("GET /v1/orders/1/account?limit=0", "", 400, "invalid", "limit"),
        ("GET /v1/orders/1/account?page=2", "", 400, "invalid", "page"),
        ("PUT /v1/orders", "", 405, "wrong-method", "Allow"),
        ("GET /v2/orders", "", 404, "no-route", "openapi.json"),
    ] {
        let answer = cfs.ask(line, body);
        assert!(answer.failure(status, error).contains(cause), "{line}: {}", answer.json);
    }
    let form = format!("Authorization: Bearer {TOKEN}\r\nContent-Type: text/plain\r\n");
    http("127.0.0.1", "POST /v1/orders", &form, r#"{"from": "pcscf1"}"#).failure(415, "not-json");
    assert_eq!(cfs.ask("GET /v1/orders", "").json, json!({ "orders": [] }));
}

#[test]
fn a_stalled_store_holds_up_only_so_many_requests_and_they_are_answered_in_the_end() {
    if !isolate() {
        return;
    }
    let cfs = Cfs::start("");
    let store = rusqlite::Connection::open(cfs.path("locations.db")).unwrap();
    store.busy_timeout(rig::PATIENCE).unwrap();
    store.execute_batch("BEGIN IMMEDIATE").unwrap();
    let enable = || {
        let headers = format!("Authorization: Bearer {TOKEN}\r\n");
        http("127.0.0.1", "POST /v1/nodes/pcscf1/enable", &headers, "").status
    };
    let requests = [(); 20].map(|()| thread::spawn(enable));
    rig::wait_until("four are refused", || {
        requests.iter().filter(|it| it.is_finished()).count() == 4
    });
    cfs.ask("GET /v1/orders", "").failure(503, "busy");
    assert_eq!(cfs.node.metric("dns_updates_total"), 0);
    // Longer than a client may dawdle.
    thread::sleep(Duration::from_secs(6));
    drop(store);
    let mut statuses = requests.map(|it| it.join().unwrap());
    statuses.sort();
    assert_eq!(statuses, [&[200; 16][..], &[503; 4]].concat()[..]);
}
