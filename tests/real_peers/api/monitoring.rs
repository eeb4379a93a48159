//! `/metrics` as Prometheus reads it, and the examples that stand on it.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::{Cfs, TOKEN, http};
use crate::diameter::message::{Msg, avp, experimental, result};
use crate::diameter::socket::Socket;
use crate::needs;
use crate::rig::{self, Node, isolate, wait_until};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/examples/monitoring");
const ALERTS: &str = include_str!("../../../docs/examples/monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../../../docs/examples/monitoring/dashboard.json");

#[track_caller]
fn promtool(words: &str, prepare: impl FnOnce(&mut Command) -> &mut Command) {
    let output = prepare(rig::command(&format!("promtool {words}")).current_dir(EXAMPLES)).output();
    let output = output.unwrap();
    let said = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&said));
}

fn metrics_named_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words.filter(|word| word.starts_with("imsplane_")).collect()
}

#[test]
fn promtool_accepts_the_metrics_of_every_role_and_the_examples_name_no_others() {
    if !needs::programs(&["promtool"]) || !isolate() {
        return;
    }
    let cfs = Cfs::with_every_role();
    let text = http("127.0.0.1", "GET /metrics", "", "").body;
    fs::write(cfs.path("metrics"), &text).unwrap();
    promtool("check metrics", |it| it.stdin(fs::File::open(cfs.path("metrics")).unwrap()));

    let served = metrics_named_in(&text);
    for example in [ALERTS, DASHBOARD] {
        let named = metrics_named_in(example);
        assert!(named.len() > 10 && named.is_subset(&served), "{:?}", named.difference(&served));
    }

    let open = http("127.0.0.1", "GET /metrics", "Accept: application/openmetrics-text\r\n", "");
    assert!(open.head.contains("application/openmetrics-text") && open.body.ends_with("# EOF\n"));
    assert!(metrics_named_in(&open.body).is_superset(&served));
}

#[test]
fn each_alert_fires_when_it_should_and_each_query_of_the_dashboard_parses() {
    if !needs::programs(&["promtool"]) {
        return;
    }
    promtool("check config prometheus.yml", |it| it);
    promtool("test rules alerts_test.yml", |it| it);

    let dashboard = DASHBOARD.replace("$__rate_interval", "1m");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).zip(0..);
    let rules = queries.map(|(it, n)| json!({ "record": format!("query{n}"), "expr": it["expr"] }));
    let file = tempfile::NamedTempFile::new().unwrap();
    let groups = json!({ "groups": [{ "name": "dashboard", "rules": Vec::from_iter(rules) }] });
    fs::write(&file, groups.to_string()).unwrap();
    promtool("check rules", |it| it.arg(file.path()));
}

#[test]
fn answers_are_counted_by_class_and_by_instance() {
    if !isolate() {
        return;
    }
    let cfs = Cfs::with_every_role();
    let (mut hss, mut client) = (cfs.connect_hss(), Socket::client("icscf.ims.test"));
    let unknown_user = |answer: Msg| {
        let code = avp::EXPERIMENTAL_RESULT_CODE;
        answer.without(&[avp::RESULT_CODE]).with(|it| {
            it.group(avp::EXPERIMENTAL_RESULT, |it| it.u32(code, experimental::USER_UNKNOWN))
        })
    };
    for code in [Some(result::SUCCESS), Some(result::SUCCESS), Some(result::TOO_BUSY), None] {
        client.send(&Msg::uar(1));
        let answer = hss.receive().answer("hss1.ims.test", code.unwrap_or_default());
        hss.send(&if code.is_some() { answer } else { unknown_user(answer) });
        client.receive();
    }
    let class = |it| format!("diameter_results_total{{role=\"diameter\",class=\"{it}\"}}");
    assert_eq!(
        ["2xxx", "3xxx", "4xxx", "5xxx"].map(|it| cfs.node.metric(&class(it))),
        [2, 1, 0, 1]
    );
    let labels = r#"{protocol="diameter",pool="hss.ims.test",instance_name="hss1.ims.test"}"#;
    let count = |it| cfs.node.metric(&format!("instance_{it}_total{labels}"));
    assert_eq!(["requests", "answers", "failures", "timeouts"].map(count), [4, 4, 1, 0]);

    let caller = std::net::UdpSocket::bind("127.0.0.77:5060").unwrap();
    let message = "MESSAGE sip:bob@ims.test SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.77;branch=z9hG4bK1\r\n\
        From: <sip:a@ims.test>;tag=1\r\nTo: <sip:bob@ims.test>\r\nCall-ID: 1\r\nCSeq: 1 MESSAGE\r\n\
        Max-Forwards: 70\r\nContent-Length: 0\r\n\r\n";
    caller.send_to(message.as_bytes(), "127.0.0.30:5060").unwrap();
    wait_until("it is answered", || {
        cfs.node.metric(r#"sip_results_total{role="sip",class="2xx"}"#) == 1
    });
    let labels = r#"{protocol="sip",pool="core",instance_name="udp://127.0.0.23:5060"}"#;
    assert_eq!(cfs.node.metric(&format!("instance_answers_total{labels}")), 1);
}

#[test]
fn another_host_may_scrape_without_the_token_unless_the_file_says_otherwise() {
    if !isolate() {
        return;
    }
    rig::run("ip address add 10.0.0.1/32 dev lo");
    let token = tempfile::NamedTempFile::new().unwrap();
    fs::write(&token, TOKEN).unwrap();
    let token = format!("token_file = {:?}", token.path());
    for (keys, status, is_warned) in [
        (String::new(), 200, true),
        ("public_metrics = false".into(), 403, false),
        (token.clone(), 200, true),
        (format!("{token}\npublic_metrics = false"), 401, false),
        (format!("{token}\npublic_metrics = true"), 200, false),
    ] {
        let node = Node::start(&format!(
            "[sip]\nlisten = ['udp://127.0.0.1:5060']\ntrust = ['127.0.0.1']
            [[sip.pool]]\nname = 'core'\ninstances = [{{ connect = 'udp://127.0.0.1:5070' }}]
            [admin]\nlisten = '0.0.0.0:9090'\n{keys}"
        ));
        assert_eq!(http("10.0.0.1", "GET /metrics", "", "").status, status, "{keys}");
        assert_eq!(http("127.0.0.1", "GET /metrics", "", "").status, 200);
        let bearer = format!("Authorization: Bearer {TOKEN}\r\n");
        assert!(status == 403 || http("10.0.0.1", "GET /metrics", &bearer, "").status == 200);
        assert_eq!(http("10.0.0.1", "GET /healthz", "", "").status, 200);
        assert_eq!(node.output().contains("public_metrics"), is_warned);
    }
}
