//! Changing a real node while both protocols flow through it.

#[path = "support/place.rs"]
mod place;

use std::fs;
use std::process::Stdio;

use nix::sys::signal::Signal;
use place::{Place, Running, answered};
use serde_json::Value;

const TOKEN: &str = "0123456789abcdef0123456789abcdef";

/// Instance 0 of each pool is in every file. The timeouts are beyond a busy machine's pauses.
fn config(place: &Place, others: &[usize], keys: &str) -> String {
    let all = || [0].iter().chain(others);
    let hss = |n| format!("{{ host = 'hss{n}.ims.test', connect = 'tcp://IP:387{n}' }},");
    let callee = |n| format!("{{ connect = 'udp://IP:507{n}' }},");
    let text = format!(
        "[admin]
        listen = 'IP:9090'
        token_file = 'admin.token'
        [diameter]
        host = 'dra.ims.test'
        realm = 'ims.test'
        listen = ['tcp://IP:3868']
        clients = [{{ host = 'load.ims.test', from = '127.0.0.0/8' }}]
        [[diameter.pool]]
        host = 'hss.ims.test'
        answer_timeout = '8s'
        instances = [{}]
        {keys}
        [sip]
        listen = ['udp://IP:5060']
        trust = ['127.0.0.0/8']
        [[sip.pool]]
        name = 'core'
        answer_timeout = '8s'
        instances = [{}]",
        String::from_iter(all().map(hss)),
        String::from_iter(all().map(callee)),
    );
    text.replace("IP", &place.ip)
}

/// The exit status, and all that was printed.
fn ctl(place: &Place, words: &str) -> (i32, String) {
    let words = format!("ctl --admin IP:9090 --token-file admin.token {words}");
    let output = place.imsplane(&words).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text.replace(&place.ip, "IP"))
}

fn json(place: &Place, words: &str) -> Value {
    serde_json::from_str(&ctl(place, &format!("--json {words}")).1).unwrap()
}

fn reload(place: &Place, config: &str) -> (i32, String) {
    fs::write(place.path("node.toml"), config).unwrap();
    ctl(place, "reload")
}

/// Three instances of each protocol, and a node with the first two.
fn start(place: &Place) -> (Running, Vec<Running>) {
    let far_ends = (0..3).flat_map(|n| {
        [format!("diameter hss{n}.ims.test=tcp://IP:387{n}"), format!("sip udp://IP:507{n}")]
    });
    let far_ends = far_ends.map(|words| place.far_end(&words)).collect();
    fs::write(place.path("admin.token"), TOKEN).unwrap();
    fs::write(place.path("node.toml"), config(place, &[1], "")).unwrap();
    let node = Running::after(&mut place.imsplane("run node.toml"), "INFO ready");
    let is_up = |it: &Value| it["state"] == "up";
    let are_up =
        |_| json(place, "pools")["pools"][0]["instances"].as_array().unwrap().iter().all(is_up);
    assert!((0..2000).any(are_up));
    (node, far_ends)
}

#[test]
fn no_request_is_lost_and_no_untouched_link_is_dropped() {
    let place = Place::new();
    let (node, _far_ends) = start(&place);
    let link = || {
        let peers = json(&place, "peers");
        let found =
            peers["peers"].as_array().unwrap().iter().find(|it| it["name"] == "hss0.ims.test");
        found.unwrap()["since"].as_u64().unwrap()
    };
    let (since, loads) =
        (link(), ["diameter tcp://IP:3868 --mix uar,mar,sar", "sip udp://IP:5060 --hold 300ms"]);
    let mut loads = [0, 1].map(|n| {
        let words =
            format!("load {} --rate 100 --duration 2s --timeout 30s --json {n}.json", loads[n]);
        Running(place.lab(&words).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    });
    let files: [(&[usize], &str); 4] = [
        (&[2], "max_in_flight = 1000"),
        (&[2, 1], "select = 'round-robin'"),
        (&[], ""),
        (&[1], ""),
    ];
    for (round, (others, keys)) in files.into_iter().cycle().enumerate() {
        let (status, text) = reload(&place, &config(&place, others, keys));
        assert!([0, 3].contains(&status) && text.contains("reloaded"), "{text}");
        node.signal(Signal::SIGHUP);
        assert_eq!(ctl(&place, "reload").0, 0);
        if round >= 3 && loads.iter_mut().all(|it| it.0.try_wait().unwrap().is_some()) {
            break;
        }
    }
    for file in ["0.json", "1.json"] {
        let results = serde_json::from_slice(&fs::read(place.path(file)).unwrap()).unwrap();
        assert!(answered(&results).as_object().unwrap().values().all(|it| it.as_u64() > Some(0)));
    }
    assert_eq!(link(), since);
}

#[test]
fn ctl_says_what_a_reload_did_or_why_it_was_refused_and_the_token_can_be_replaced() {
    let place = Place::new();
    let _running = start(&place);
    let (_, text) = reload(&place, &config(&place, &[2], ""));
    let expected = "added hss2.ims.test of pool hss.ims.test\nadded udp://IP:5072 of pool core\n\
        removed hss1.ims.test of pool hss.ims.test\nremoved udp://IP:5071 of pool core\n\
        reloaded: changed diameter.pool, sip.pool\n";
    assert!(text.starts_with(expected), "{text}");
    let (status, text) = reload(&place, &config(&place, &[2, 3], ""));
    assert!(
        status == 3 && text.contains("hss3.ims.test of pool hss.ims.test is new, and cannot be"),
        "{text}"
    );

    let (status, text) = reload(&place, &config(&place, &[], "").replace(":5060", ":5061"));
    assert!(
        status == 1 && text.contains("node.toml:15: error: a change of sip.listen needs a restart"),
        "{text}"
    );
    let (status, text) = reload(&place, &config(&place, &[], "selct = 'load'"));
    assert!(
        status == 1 && text.contains("node.toml:13: error") && text.contains("runs as before"),
        "{text}"
    );
    assert_eq!(json(&place, "pools")["pools"][1]["instances"].as_array().unwrap().len(), 3);

    fs::write(place.path("new.token"), TOKEN.replace('0', "9")).unwrap();
    assert_eq!(reload(&place, &config(&place, &[], "").replace("admin.token", "new.token")).0, 0);
    assert!(ctl(&place, "reload").1.contains("not this node's token"));
}

#[test]
fn ctl_drains_and_enables_an_instance_but_the_last_only_by_force() {
    let place = Place::new();
    let _running = start(&place);
    let drained = "hss0.ims.test of pool hss.ims.test gets no new work\n";
    assert_eq!(ctl(&place, "drain HSS0.ims.test"), (0, drained.into()));
    answered(&place.load("diameter tcp://IP:3868 --mix uar --rate 200 --duration 200ms"));
    let instances = &json(&place, "pools")["pools"][0]["instances"];
    assert_eq!([0, 1].map(|n| instances[n]["requests"].clone()), [0, 40]);
    assert_eq!([0, 1].map(|n| instances[n]["state"].clone()), ["drained", "up"]);

    let (status, text) = ctl(&place, "drain hss1.ims.test");
    assert!(
        status == 1 && text.contains("no other instance of hss.ims.test is in service"),
        "{text}"
    );
    assert_eq!(ctl(&place, "drain hss1.ims.test --force").0, 0);
    assert_eq!(json(&place, "enable hss0.ims.test")["drained"], false);
    assert_eq!(
        json(&place, "drain udp://IP:5070 --pool core")["pools"],
        serde_json::json!(["core"])
    );
    assert!(ctl(&place, "drain hss9").1.contains("no pool has an instance hss9"));
    assert!(ctl(&place, "drain hss0.ims.test --dry-run").1.contains("only for a node of a CFS"));
    assert_eq!(json(&place, "pools")["pools"][0]["instances"][0]["state"], "up");
}
