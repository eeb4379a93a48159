//! `imsplane-lab plan`, as a user runs it. Nothing here depends on speed.

#[path = "../../tests/support/needs.rs"]
mod needs;

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

const EXAMPLE: &str = include_str!("../../docs/examples/traffic.toml");
const SHIPPED: &str = include_str!("../src/plan/shipped.json");
const ROLES: [&str; 5] = ["pcscf", "icscf", "scscf", "hss_proxy", "hss"];
/// A thousand calls, and a thousand refreshes, each second.
const ROUND: &str = r#"subscribers = 3_600_000
[registrations]
initial = "0/h"
refresh = "1h"
[calls]
rate = "1/h"
"#;

/// Runs the lab in a folder of its own with these files. Returns all that it printed, as an error
/// if its status was 1.
fn lab(words: &str, files: &[(&str, &[u8])]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane-lab"));
    command.args(words.split_whitespace()).current_dir(&folder).env("NO_COLOR", "1");
    let output = command.output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    match output.status.code() {
        Some(0) => Ok(text),
        Some(1) => Err(text),
        _ => panic!("{words}: {}\n{text}", output.status),
    }
}

fn plan_with(traffic: &[u8], bench: &[u8]) -> Result<Value, String> {
    let printed =
        lab("plan t.toml --bench b.json --json", &[("t.toml", traffic), ("b.json", bench)]);
    printed.map(|it| serde_json::from_str(&it).unwrap())
}

/// A result in which a user takes 1 KiB, and each procedure 100 µs at each node. At the S-CSCF a
/// server adds 100 µs, and so does each mid-call request for each server.
fn round_costs() -> Value {
    let mut result: Value = serde_json::from_str(SHIPPED).unwrap();
    result["costs"]["bytes_a_user"] = json!({ "pcscf": 1024, "scscf": 1024 });
    for sample in result["costs"]["procedures"].as_array_mut().unwrap() {
        let visits = number(&sample["servers"]) * (1.0 + number(&sample["mid_call_requests"]));
        ROLES.iter().for_each(|role| sample["cpu_microseconds"][role] = json!(100));
        sample["cpu_microseconds"]["scscf"] = json!(100.0 + 100.0 * visits);
    }
    result
}

fn plan(more: &str) -> Value {
    plan_with(format!("{ROUND}{more}").as_bytes(), round_costs().to_string().as_bytes()).unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

#[track_caller]
fn assert_near(value: &Value, wanted: f64) {
    assert!((number(value) - wanted).abs() <= wanted * 1e-6, "{value} is not {wanted}");
}

/// The nodes of a site, and the queues of each.
fn size(plan: &Value, role: &str) -> [f64; 2] {
    let node = &plan["nodes"][ROLES.iter().position(|it| *it == role).unwrap()];
    ["nodes", "nic_queues"].map(|key| number(&node["each_site"][key]))
}

fn limit(of: &Value) -> [&str; 2] {
    ["role", "resource"].map(|key| of[key].as_str().unwrap())
}

#[test]
fn the_messages_of_a_plan_are_those_between_real_nodes() {
    let unshare = Command::new("unshare").args(["--map-root-user", "--net", "true"]).output();
    if needs::that(unshare.is_ok_and(|it| it.status.success()), "network namespaces")
        && needs::programs(&["ip"])
    {
        let seen = lab("plan flows --check", &[]).unwrap_or_else(|why| panic!("{why}"));
        assert!(seen.lines().count() > include_str!("../src/plan/flows.txt").lines().count());
    }
}

#[test]
fn costs_are_measured_on_real_nodes_and_a_plan_takes_them() {
    if !needs::that(imsplane_hw::cores::available().len() >= 2, "two cores") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("mine.json").display().to_string();
    lab(&format!("bench --costs --users 32 --rounds 1 --json {file}"), &[]).unwrap();
    let files = [("t.toml", EXAMPLE.as_bytes())];
    let printed = lab(&format!("plan t.toml --bench {file}"), &files).unwrap();
    assert!(printed.starts_with(&format!("Costs are from {file} (")), "{printed}");
    assert_eq!(printed.contains("Warning: The costs are those of a debug"), cfg!(debug_assertions));

    // Four servers and a longer call are many times the work, on any machine.
    let result: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
    let samples = result["costs"]["procedures"].as_array().unwrap().iter();
    let calls = samples.filter(|it| it["kind"] == "call");
    let times = Vec::from_iter(calls.map(|it| number(&it["cpu_microseconds"]["scscf"])));
    assert!(0.0 < times[0] && times[0] < times[3], "{times:?}");

    let printed = lab("plan validate --users 32 --rounds 1 --tolerance 100000", &[]).unwrap();
    for mix in ["busy hour", "calls", "storm"] {
        let row = printed.lines().find_map(|line| line.trim().strip_prefix(mix)).unwrap();
        let rates = row.split_whitespace().take(2).map(|it| it.replace(',', "").parse::<u64>());
        assert!(rates.map(Result::unwrap).all(|it| it > 0), "{printed}");
    }
}

#[test]
fn rates_are_those_of_the_procedures_as_the_standards_draw_them() {
    let plan = plan("");
    let rates = Vec::from_iter(plan["interfaces"].as_array().unwrap().iter());
    // A call has INVITE, 100, 180, 200, ACK, BYE and 200 on each hop, but only the first four pass
    // the I-CSCF. It has one LIR. A refresh has two REGISTERs with a UAR each, a MAR, a SAR, a
    // SUBSCRIBE and two NOTIFYs.
    let call = [2 * 7, 2 * 7 + 2 * 4 + 3, 0, 2, 2];
    let refresh = [10, 2 * 4 + 6, 0, 8, 8];
    for (at, interface) in rates.iter().enumerate() {
        assert_near(&interface["messages_per_second"], 1000.0 * f64::from(call[at] + refresh[at]));
    }
    assert_near(&plan["nodes"][4]["received_per_second"], 5000.0);
    assert_near(&plan["store_writes_per_second"], 2000.0);
    // Each of its messages has between 500 and 1,500 bytes, on average.
    let bytes = number(&rates[0]["gbit_per_second"]) * 1e9 / 8.0 / 24_000.0;
    assert!((500.0..1500.0).contains(&bytes), "{bytes}");
}

#[test]
fn servers_and_mid_call_requests_multiply() {
    let plan = plan("servers = 1.5\nmid_call_requests = 6\n");
    assert_near(&plan["interfaces"][2]["messages_per_second"], 1000.0 * 1.5 * 2.0 * (7.0 + 12.0));
    assert_near(&plan["nodes"][2]["busy_cores"], 0.2 + 0.1 * 1.5 * 7.0);
    assert!(plan["projected"].to_string().contains("beyond 4"));
    assert_eq!(size(&plan, "scscf"), [3.0, 1.0], "two nodes for its users have a worker each");
    // 1.25 cores with 30% to spare are 1.79, which three workers give at 80% each.
    let roomy = self::plan("servers = 1.5\nmid_call_requests = 6\n[deployment]\nmax_users = 1e7");
    assert_eq!(size(&roomy, "scscf"), [2.0, 3.0]);
    assert_eq!(limit(&roomy["bottleneck"]), ["scscf", "cpu"]);
    assert_near(&roomy["bottleneck"]["used"], 1.25 / 2.4);
}

#[test]
fn the_sites_that_are_left_carry_everyone() {
    let plan = plan("[deployment]\nsites = 3\nspare_sites = 1\nspare_nodes = 2\nheadroom = '50%'");
    let scscf = &plan["nodes"][2]["each_site"];
    assert_eq!((size(&plan, "scscf"), &scscf["users"]), ([3.0, 1.0], &json!(1_800_000)));
    // One for the worker, and 3.6 million users' worth.
    assert_eq!(scscf["memory_gib"], 5);
    assert_eq!(limit(&plan["bottleneck"]), ["scscf", "users"]);
    assert_eq!(plan["bottleneck"]["full_at_subscribers"], 8_000_000);
    let total = json!({ "nodes": 45, "hss_instances": 9, "cores": 90, "nic_queues": 45, "memory_gib": 117 });
    assert_eq!(plan["total"], total);
    // A site's 1.2 million phones take 120 s of a core. Two cores have 1.8 to give.
    assert_eq!(plan["storm"]["phones"], 1_200_000);
    assert_near(&plan["storm"]["seconds"], 120.0 / 1.8);
}

#[test]
fn a_storm_a_link_or_another_hss_can_decide_the_size() {
    // 360 s of work in 60 s, beside the busy hour's 0.2 cores.
    let hurried = plan("[storm]\nwithin = '1m'");
    assert_eq!([size(&hurried, "hss"), size(&hurried, "icscf")], [[8.0, 1.0], [2.0, 8.0]]);
    assert_near(&hurried["storm"]["seconds"], 360.0 / (6.4 - 0.2));

    let narrow = plan("[deployment]\nlink = '100 Mbit/s'");
    assert_eq!(narrow["bottleneck"]["resource"], "link");
    let needed = number(&narrow["nodes"][0]["gbit_per_second"]) / 0.07;
    assert_eq!(size(&narrow, "pcscf")[0], needed.ceil() + 1.0);

    let theirs = plan("[hss]\ncapacity = '50/s'");
    assert_eq!(theirs["total"]["hss_instances"], 144);
    assert_eq!(theirs["nodes"][4]["each_site"]["cores"], Value::Null);
    assert!(theirs["warnings"].to_string().contains("there are 144 HSSs"));

    let full = plan("[hss]\ncapacity = '5000/s'\n[deployment]\nheadroom = '0%'");
    assert_eq!((limit(&full["storm"]), &full["storm"]["seconds"]), (["hss", "cpu"], &Value::Null));
}

#[test]
fn the_manual_has_the_plans_that_the_shipped_costs_give() {
    let manual = include_str!("../../docs/planning.md");
    for subscribers in [1_000_000, 10_000_000, 100_000_000] {
        let words = format!("plan t.toml --subscribers {subscribers}");
        let printed = lab(&words, &[("t.toml", EXAMPLE.as_bytes())]).unwrap();
        let (origin, plan) = printed.split_once("\n\n").unwrap();
        assert!(origin.starts_with("Costs are the shipped ones") && !plan.contains("Warning"));
        assert!(manual.contains(plan), "run tools/refresh-figures.sh plans:\n{printed}");
    }
}

#[test]
fn a_wrong_key_or_value_is_named_with_its_line() {
    for (good, bad, complaint) in [
        ("\"1.5/h\"", "\"1.5/day\"", "`rate`: \"1.5/day\" has the wrong unit, `/day`"),
        ("\"1.5/h\"", "\"1.5/s\"", "`rate` must be from 0/h to 60/h"),
        ("\"1.5/h\"", "\"-1/h\"", "`rate` must be from 0/h"),
        ("\"1.5/h\"", "\"1,5/h\"", "has a comma"),
        ("\"1.5/h\"", "1.5", "expected a busy-hour rate"),
        ("\"30%\"", "\"0.3\"", "`headroom`: \"0.3\" has no unit"),
        ("\"30%\"", "\"100%\"", "`headroom` must be from 0% to 90%"),
        ("\"90%\"", "\"101%\"", "`registered` must be from 1% to 100%"),
        ("\"10Gbit/s\"", "\"10GB/s\"", "`link`: \"10GB/s\" has the wrong unit, `GB/s`"),
        ("\"50m\"", "\"50M\"", "`refresh` must be from 30s to 7days"),
        ("\"50m\"", "\"50 parsecs\"", "error: `refresh`: "),
        ("\"10m\"", "\"0s\"", "`within` must be from 1s"),
        ("10_000_000", "0", "`subscribers` must be from 1 to 2,000,000,000"),
        ("10_000_000", "10.5", "`subscribers` must be a whole number"),
        ("10_000_000", "\"10M\"", "expected a number with no unit or quotes"),
        ("requests = 3", "requests = nan", "`mid_call_requests` must be from 0 to 8"),
        ("spare_sites = 1", "spare_sites = 3", "`spare_sites` leaves no site"),
        ("headroom", "head_room", "did you mean `headroom`?"),
        ("[storm]", "[storms]", "error: unknown key `storms`"),
    ] {
        let line = 1 + EXAMPLE[..EXAMPLE.find(good).unwrap()].matches('\n').count();
        let text = EXAMPLE.replacen(good, bad, 1);
        let error = lab("plan t.toml", &[("t.toml", text.as_bytes())]).unwrap_err();
        assert!(error.contains(&format!("t.toml:{line}: error")), "{error}");
        assert!(error.contains(complaint), "{error}");
    }
    assert!(lab("plan t.toml", &[("t.toml", b"")]).unwrap_err().contains("missing key"));
    assert!(lab("plan t.toml", &[]).unwrap_err().contains("cannot read t.toml"));
}

#[test]
fn a_bench_result_that_cannot_serve_says_why() {
    for (place, value, complaint) in [
        ("/version", json!(2), "it has version 2"),
        ("/version", json!(null), "not a bench result"),
        ("/costs", json!(null), "has no costs: make one with `imsplane-lab bench --costs"),
        ("/costs/procedures/1/servers", json!(3), "must have \"registration, 4 AS\" once"),
        ("/costs/procedures/0/cpu_microseconds/hss", json!(0), "no possible time for the HSS"),
        ("/costs/bytes_a_user/scscf", json!(-1), "no possible size for the S-CSCF"),
    ] {
        let mut result = round_costs();
        *result.pointer_mut(place).unwrap() = value;
        let error = plan_with(ROUND.as_bytes(), result.to_string().as_bytes()).unwrap_err();
        assert!(error.starts_with("error: b.json: ") && error.contains(complaint), "{error}");
    }
}

#[test]
fn files_may_be_saved_as_windows_does() {
    let marked = |text: &str| format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let utf16 = |text| Vec::from_iter(marked(text).encode_utf16().flat_map(u16::to_le_bytes));
    let plain = plan_with(EXAMPLE.as_bytes(), SHIPPED.as_bytes()).unwrap();
    assert_eq!(plan_with(marked(EXAMPLE).as_bytes(), marked(SHIPPED).as_bytes()).unwrap(), plain);
    assert_eq!(plan_with(&utf16(EXAMPLE), &utf16(SHIPPED)).unwrap(), plain);
}
