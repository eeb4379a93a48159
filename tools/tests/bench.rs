//! The bench's search, latency, crowds, failover and report. The targets are so loose that no test depends on speed.

#[path = "../../tests/support/needs.rs"]
mod needs;

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;

const BRIEF: &str = "--duration 50ms --first-rate 400 --max-rate 400 --failover-rate 200";

struct Run {
    output: Output,
    json: Value,
    page: String,
}

/// It is killed when dropped.
struct Node(Child);

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn lab(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane-lab"));
    command.args(words.split_whitespace());
    command
}

/// An address on loopback that no other test has.
fn address() -> String {
    format!("127.{}.{}.{}:5060", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255))
}

fn far_end(words: &str) -> Node {
    let mut command = lab(&format!("load answer {words} --duration 5m"));
    let mut node = Node(command.stderr(Stdio::piped()).spawn().unwrap());
    let said = BufReader::new(node.0.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
    assert!(said.contains("answering"), "{said}");
    node
}

fn run(command: &mut Command) -> Run {
    let folder = tempfile::tempdir().unwrap();
    command.args(["--json", "bench.json", "--html", "bench.html"]).current_dir(&folder);
    let output = command.output().unwrap();
    println!("{}", String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()));
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    Run {
        output,
        json: serde_json::from_str(&read("bench.json")).unwrap(),
        page: read("bench.html"),
    }
}

impl Run {
    fn section(&self, id: &str) -> &str {
        let rest = self.page.split_once(&format!("<section id=\"{id}\">")).unwrap().1;
        rest.split_once("</section>").unwrap().0
    }

    /// Each subject's figures are in its row of the page. `cells` gives their columns and fields.
    fn assert_agrees(&self, section: &str, list: &str, cells: &[(usize, Field)]) -> usize {
        let groups = self.json[section][list].as_array().unwrap();
        let articles = Vec::from_iter(self.section(section).split("<article>").skip(1));
        assert_eq!(articles.len(), groups.len());
        let mut compared = 0;
        for (group, article) in groups.iter().zip(articles) {
            let rows = article.split("<tr").skip(2).map(texts);
            for (subject, row) in group["subjects"].as_array().unwrap().iter().zip(rows) {
                assert_eq!(subject["name"], row[0]);
                if let Some(why) = subject["skipped"].as_str() {
                    needs::that(false, &format!("more for one subject ({why})"));
                    continue;
                }
                for (column, field) in cells {
                    let (saved, shown) = (field(&subject["measured"]).as_f64(), &row[*column]);
                    let agrees = match (saved, number(shown)) {
                        (Some(saved), Some((shown, grain))) => (saved - shown).abs() <= grain,
                        (Some(saved), None) => saved == 0.0 && shown.starts_with("at once"),
                        (None, _) => shown.starts_with("over "),
                    };
                    assert!(agrees, "{section}: {saved:?} is shown as {shown} in {row:?}");
                }
                compared += 1;
            }
        }
        compared
    }
}

type Field = fn(&Value) -> &Value;

/// What stands between the tags of a row.
fn texts(row: &str) -> Vec<String> {
    let pieces = row.split('<').filter_map(|it| Some(it.split_once('>')?.1.to_owned()));
    pieces.filter(|it| !it.is_empty()).collect()
}

/// A count, or a time in microseconds, and how far rounding may have moved it.
fn number(cell: &str) -> Option<(f64, f64)> {
    let cell = cell.replace([',', '*', '?'], "");
    let (digits, unit) = cell.split_once(' ').unwrap_or((&cell, ""));
    let (scale, grain) = match unit {
        "ms" => (1e3, if digits.contains('.') { 100.0 } else { 1e3 }),
        "µs" => (1.0, 1.0),
        _ => (1.0, 0.5),
    };
    Some((digits.parse::<f64>().ok()? * scale, grain))
}

fn highest_trial(capacity: &Value) -> &Value {
    let mut trials = capacity["trials"].as_array().unwrap().iter();
    trials.rfind(|it| it["exchanges_a_second"] == capacity["exchanges_a_second"]).unwrap()
}

fn has_two_cores() -> bool {
    needs::that(imsplane_hw::cores::available().len() >= 2, "two cores")
}

#[test]
fn every_subject_of_the_bench_holds_a_light_load_and_the_page_agrees_with_the_json() {
    if !has_two_cores() {
        return;
    }
    let words = format!("bench cx call --search --throughput --rounds 1 --p99 10s {BRIEF}");
    let run = run(&mut lab(&words));
    assert!(run.output.status.success());
    assert!(run.json["version"] == 1 && run.json.get("failover").is_none());
    let search: [(usize, Field); 3] = [
        (1, |it| &it["exchanges_a_second"]),
        (2, |it| &highest_trial(it)["latency_us"]["p50"]),
        (3, |it| &highest_trial(it)["latency_us"]["p99"]),
    ];
    let searched = run.assert_agrees("search", "paths", &search);
    let throughput: [(usize, Field); 2] =
        [(1, |it| &it["messages_a_second"]), (4, |it| &it["p99_us"])];
    assert!(searched >= 4 && run.assert_agrees("throughput", "paths", &throughput) == searched);
    assert_eq!(run.section("search").matches("<polyline").count(), 3 * searched);
    assert!(run.section("method").contains(run.json["machine"]["kernel"].as_str().unwrap()));
    assert!(["<script", "<link", "src=", "href=", "url("].iter().all(|it| !run.page.contains(it)));
}

#[test]
fn the_bare_relay_gets_imsplanes_half_load_and_the_page_has_the_round_trips() {
    if !has_two_cores() {
        return;
    }
    let run = run(&mut lab("bench --latency --rounds 1 --duration 100ms"));
    let cells: [(usize, Field); 2] = [(1, |it| &it["p50_us"]), (2, |it| &it["p99_us"])];
    assert!(run.output.status.success() && run.assert_agrees("latency", "paths", &cells) >= 4);
    for path in run.json["latency"]["paths"].as_array().unwrap() {
        let rate = |at: usize| &path["subjects"][at]["measured"]["half_load"]["exchanges_a_second"];
        assert!(rate(0).as_f64() > Some(0.0) && rate(0) == rate(2) && rate(1).is_null(), "{path}");
        let ratio = path["times_bare_relay"]["half_load_p99"].as_f64().unwrap();
        assert!(run.section("latency").contains(&format!("p99 {ratio:.2}x.")));
    }
}

#[test]
fn each_crowd_is_served_and_compared_with_the_small_case() {
    if !has_two_cores() {
        return;
    }
    let paths = "cx-peers cx-pool message-idle message-pool";
    let sizes = "--peers 150 --instances 5 --idle-connections 1100";
    let run = run(&mut lab(&format!("bench {paths} {sizes} --rounds 1 --duration 50ms")));
    let rate: Field = |it| &it["messages_a_second"];
    assert!(run.output.status.success());
    assert_eq!(run.assert_agrees("throughput", "paths", &[(1, rate)]), 15);
    let paths = run.json["throughput"]["paths"].as_array().unwrap();
    for subjects in paths.iter().map(|it| it["subjects"].as_array().unwrap()) {
        let rate_of = |it: &Value| rate(&it["measured"]).as_f64().unwrap();
        for crowded in subjects {
            let Some((name, _)) = crowded["name"].as_str().unwrap().split_once(", ") else {
                continue;
            };
            let small = subjects.iter().find(|it| it["name"] == name).unwrap();
            let share = crowded["measured"]["share_of_small_case"].as_f64().unwrap();
            assert!((share - rate_of(crowded) / rate_of(small)).abs() < 1e-9, "{crowded}");
        }
    }
    assert!(paths[2]["subjects"][1]["measured"]["bytes_a_connection"].as_u64() > Some(0));
}

#[test]
fn every_subject_fails_over_and_a_frozen_instance_costs_its_timeout() {
    if !has_two_cores() {
        return;
    }
    let run = run(&mut lab(&format!("bench --failover --watch 300ms --p99 400ms {BRIEF}")));
    let cells: [(usize, Field); 4] = [
        (1, |it| &it["back_after_us"]),
        (2, |it| &it["longest_wait_us"]),
        (3, |it| &it["delayed"]),
        (4, |it| &it["lost"]),
    ];
    assert!(run.output.status.success() && run.assert_agrees("failover", "cases", &cells) >= 4);
    for case in run.json["failover"]["cases"].as_array().unwrap() {
        let subjects = case["subjects"].as_array().unwrap().iter();
        for outage in subjects.filter_map(|it| it.get("measured")) {
            let count = |it: &Value, field: &str| it[field].as_u64().unwrap();
            let slices = outage["timeline"].as_array().unwrap().iter();
            assert_eq!(slices.map(|it| count(it, "requests")).sum::<u64>(), 75);
            assert!(case["fault"] == "killed" || count(outage, "delayed") > 0, "{case}");
            // With no failover, half of the 60 after the fault would be.
            assert!(count(outage, "lost") < 15, "{case}");
        }
    }
}

#[test]
fn a_node_of_the_users_is_searched_and_failed_and_its_name_stays_text() {
    let (at, name) = (address(), "<script>alert(\"a & b\")</script>");
    let node = far_end(&format!("sip udp://{at}"));
    let words =
        format!("bench sip udp://{at} --mix message --search --p99 10s --timeout 2s --watch 1s");
    let fault = format!("kill -KILL {}", node.0.id());
    let run = run(lab(&format!("{words} {BRIEF}")).args(["--name", name, "--fault", &fault]));
    let subject = &run.json["search"]["paths"][0]["subjects"][0];
    assert_eq!(
        (&subject["name"], &subject["measured"]["limit"]),
        (&name.into(), &"max_rate".into())
    );
    assert!(
        run.page.contains("&lt;script&gt;alert(&quot;a &amp; b") && !run.page.contains("<script")
    );
    let outage = &run.json["failover"]["cases"][0]["subjects"][0]["measured"];
    assert!(outage["back_after_us"].is_null() && outage["lost"].as_u64() > Some(0), "{outage}");
}

#[test]
fn rates_beyond_the_generator_are_put_down_to_it() {
    let at = address();
    let _node = far_end(&format!("diameter tcp://{at}"));
    let words = format!("bench diameter tcp://{at} --first-rate 100M --max-rate 100M --p99 1ms");
    let run = run(&mut lab(&format!("{words} --duration 10ms --timeout 100ms --loss 50%")));
    let capacity = &run.json["search"]["paths"][0]["subjects"][0]["measured"];
    assert!(
        capacity["exchanges_a_second"] == 0.0 && capacity["limit"] == "generator",
        "{capacity}"
    );
}

#[test]
fn a_wrong_argument_or_a_silent_node_is_named() {
    let silent = UdpSocket::bind(address()).unwrap();
    let silent = format!("sip udp://{} --timeout 100ms", silent.local_addr().unwrap());
    for (words, complaint) in [
        ("--search --loss 0.1", "such as 0.01%"),
        ("--search --first-rate 0", "at least 10"),
        ("--search --p99 10", "with its unit"),
        ("cx-table --search", "cx, message or call"),
        ("call --latency", "--latency takes cx or message"),
        ("cx-pool --instances 129", "2..=128"),
        ("call --failover", "cx or message"),
        ("--failover --failover-rate 10M", "over 10M exchanges"),
        ("--fault true", "`bench diameter`"),
        ("cx --html /", "cannot write /"),
        (&silent, "does not serve a light load"),
    ] {
        let output = lab(&format!("bench {words}")).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && errors.contains(complaint), "{words}: {errors}");
    }
}

#[test]
fn output_that_nobody_reads_ends_the_lab_quietly() {
    let (reader, unread) = std::io::pipe().unwrap();
    drop(reader);
    let output = lab("drill --list").stdout(unread).output().unwrap();
    assert!(output.status.code() == Some(141) && output.stderr.is_empty(), "{output:?}");
}
