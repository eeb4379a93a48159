//! `imsplane check`, and what `imsplane run` says of a bad file.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use imsplane::internal::ims::transfer::signed::SigningKey;

const GOOD: &str = r#"[sip]
listen = ["udp://127.0.0.1:5060"]
trust = ["127.0.0.0/8"]

[[sip.pool]]
name = "core"
select = "call-id"
answer_timeout = "500ms"
instances = [{ connect = "udp://127.0.0.1:5070" }]

[[sip.route]]
methods = ["MESSAGE"]
pool = "core"
"#;

/// The exit code, and all that was printed.
fn imsplane(action: &str, file: &[u8]) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("node.toml"), file).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane"));
    let output = command.args([action, "node.toml"]).current_dir(&folder).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

fn check(text: &str) -> (i32, String) {
    imsplane("check", text.as_bytes())
}

#[test]
fn every_example_passes_without_a_warning() {
    // A copy, with the secrets that an example's first lines say to make.
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("operator.pem"), SigningKey::pem_of_seed([1; 32])).unwrap();
    fs::write(folder.path().join("admin.token"), "5f".repeat(32)).unwrap();
    let examples = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/examples")).unwrap();
    let paths = examples.map(Result::unwrap).filter(|entry| entry.path().is_file()).map(|entry| {
        let copy = folder.path().join(entry.file_name());
        fs::copy(entry.path(), &copy).map(|_| copy).unwrap()
    });
    // That one is for `imsplane-lab plan`, whose own tests read it.
    let paths = paths.filter(|it| !it.ends_with("traffic.toml"));
    let examples: Vec<_> =
        paths.filter(|it| it.extension().is_some_and(|it| it == "toml")).collect();
    assert!(examples.len() >= 4);
    for example in examples {
        let output = Command::new(env!("CARGO_BIN_EXE_imsplane"))
            .arg("check")
            .arg(&example)
            .output()
            .unwrap();
        let complaints = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && complaints.is_empty(), "{complaints}");
    }
}

#[test]
fn an_error_names_its_line_and_its_cause() {
    for (old, new, line, cause) in [
        ("trust", "turst", 3, "did you mean `trust`?"),
        ("[[sip.route]]", "[[sip.routes]]", 11, "unknown key `routes`"),
        ("call-id", "callid", 7, "did you mean `call-id`?"),
        ("\"500ms\"", "500", 8, "a time with its unit"),
        ("500ms", "1ms", 8, "must be from 10ms"),
        ("udp://127.0.0.1:5060", "udp://0.0.0.0:5060", 2, "cannot be a wildcard"),
        ("udp://127.0.0.1:5070", "udp://scscf.ims.test:5070", 9, "names are not resolved"),
        ("udp://127.0.0.1:5070", "udp://[::1]:5070", 9, "needs an IPv6 UDP address"),
        ("5070", "5060", 9, "the proxy's own address"),
        ("5070\" }", "5070\", weight = 0 }", 9, "must be from 1 to 65535"),
        ("/8", "/33", 3, "an address or a network"),
        ("name = \"core\"", "name = \"<core>\"", 6, "it holds '<'"),
        ("name = \"core\"\n", "", 5, "missing key `name`"),
        ("pool = \"core\"", "pool = \"edge\"", 13, "no pool is named edge"),
        ("pool = \"core\"", "", 11, "exactly one of `pool`, `fork` and `direct`"),
        ("MESSAGE", "message", 12, "one word in capitals"),
        ("methods = [\"MESSAGE\"]", "uri = '(sos'", 12, "unclosed group"),
        ("\"call-id\"", "“call-id”", 7, "curly quotes"),
        ("[sip]", "[dataplane]\nio = 'af-xdp'\n[sip]", 2, "needs `interface`"),
    ] {
        let (code, output) = check(&GOOD.replace(old, new));
        let at_line = output.contains(&format!("node.toml:{line}: error"));
        assert!(code == 1 && at_line && output.contains(cause), "{new}:\n{output}");
    }
}

#[test]
fn run_refuses_a_bad_file_in_the_same_words() {
    let bad = GOOD.replace("select", "selcet");
    assert_eq!(imsplane("run", bad.as_bytes()), check(&bad));
    assert!(check("").1.contains("this node has nothing to do"));
}

#[test]
fn a_risky_setting_is_a_warning() {
    for (old, new, warning) in [
        ("500ms", "40s", ":8: warning: a request may wait 1 × 40s"),
        ("127.0.0.0/8", "0.0.0.0/0", ":3: warning: trusting every address"),
    ] {
        let (code, output) = check(&GOOD.replace(old, new));
        assert!(code == 0 && output.contains(warning), "{output}");
    }
}

#[test]
fn a_node_that_logs_json_warns_of_its_file_in_json() {
    // The node gets no further than this port, which is taken.
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let risky = GOOD.replace("500ms", "40s");
    let admin = taken.local_addr().unwrap();
    let file = format!("{risky}[admin]\nlisten = '{admin}'\n[log]\nformat = 'json'");
    let (code, output) = imsplane("run", file.as_bytes());
    let line: serde_json::Value = serde_json::from_str(output.lines().next().unwrap()).unwrap();
    let message = line["message"].as_str().unwrap();
    assert!(code == 1 && line["level"] == "WARN", "{output}");
    assert!(message.starts_with("node.toml:8: warning: a request may wait"), "{output}");
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text = format!("\u{feff}{}", GOOD.replace('\n', "\r\n"));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!((check(&text).0, imsplane("check", &utf16).0), (0, 0));
    assert!(check(&text.replace("select", "selcet")).1.contains("node.toml:7: error"));

    let (code, output) = imsplane("check", &[GOOD.as_bytes(), b"# caf\xe9"].concat());
    assert!(code == 1 && output.contains("node.toml:14: error: this is not UTF-8"), "{output}");
}

#[test]
fn a_cscfs_error_names_its_line_and_its_cause() {
    let core = include_str!("../docs/examples/core.toml");
    for (table, keys, cause) in [
        ("pcscf", "icscf = '192.0.2.3'", "not a SIP URI"),
        ("pcscf", "domains = []", "at least one domain"),
        ("pcscf", "name = 'sip:192.0.2.9'", "is not in `listen`"),
        ("icscf", "scscfs = []", "needs 1 to 128 S-CSCFs"),
        ("icscf", "answer_timeout = '1ms'", "must be from 20ms"),
        ("scscf", "numbers = ['1555']", "does not start with +"),
        ("scscf", "min_expires = '2h'", "more than `max_expires`"),
        ("scscf", "continue_on_retarget = ['headers']", "did you mean `header`?"),
        ("scscf", "shared_ifc = { 1 = 'absent.xml' }", "cannot read"),
        ("scscf", "restoration = { gateway_fallback = true }", "no `gateway`"),
        ("scscf", "restoration = { hold = '1m' }", "must be from 0s to 30s"),
    ] {
        let heading = format!("[{table}]");
        let line = core.lines().position(|it| it == heading).unwrap() + 2;
        let (code, text) = check(&core.replace(&heading, &format!("{heading}\n{keys}")));
        assert!(
            code == 1 && text.contains(&format!("node.toml:{line}:")) && text.contains(cause),
            "{text}"
        );
    }
    let (code, text) = check("[pcscf]\nlisten = ['udp://127.0.0.1:5060']");
    assert!(
        code == 1 && text.contains("has no domain") && text.contains("trusts nobody"),
        "{text}"
    );
}
