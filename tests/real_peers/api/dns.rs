//! A CFS that publishes its nodes in Knot.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Cfs, Probed};
use crate::needs;
use crate::rig::{self, Process, command, isolate, wait_until};

const ZONE: &str = "$TTL 1\n@ SOA ns admin 1 1 1 1 1\n@ NS ns\nns A 127.0.0.53\n\
    pcscf1 A 127.0.0.21\n_sip._udp.p SRV 0 1 5060 pcscf1\n_sips._tcp.p SRV 0 1 5061 pcscf1\n";
/// The operator's own records, of which the CFS replaces one.
const OWN: [&str; 2] = ["_sips._tcp.p SRV 0 1 5061 pcscf1", "pcscf1 A 127.0.0.21"];

struct Knot {
    process: Option<Process>,
    folder: TempDir,
}

impl Knot {
    fn new() -> Option<Knot> {
        if !needs::programs(&["knotd", "keymgr", "kdig"]) || !isolate() {
            return None;
        }
        let knot = Knot { process: None, folder: TempDir::new().unwrap() };
        fs::write(knot.path("zone"), ZONE).unwrap();
        for file in ["key", "other"] {
            fs::write(knot.path(file), rig::run("keymgr -t cfs hmac-sha256")).unwrap();
        }
        Some(knot)
    }

    fn path(&self, file: &str) -> String {
        self.folder.path().join(file).display().to_string()
    }

    fn table(&self) -> String {
        let key = self.path("key");
        format!(
            "[cfs.dns]\nserver = '127.0.0.53'\nzone = 'ims.test'\nkey_file = '{key}'\nttl = '1s'\n\
             pcscf = 'p.ims.test'\nicscf = 'ims.test.'\n"
        )
    }

    /// Starts it anew, with none of the updates that it had.
    fn serve(&mut self, zone: &str, key: &str, action: &str) {
        self.process = None;
        let folder = self.path("");
        let config = format!(
            "server:\n  listen: 127.0.0.53\n  rundir: {folder}\n\
             database:\n  storage: {folder}\n\
             log:\n  - target: stderr\n    any: info\n\
             include: {folder}{key}\n\
             acl:\n  - id: cfs\n    key: cfs\n    action: {action}\n\
             \x20 - id: test\n    address: 127.0.0.0/8\n    action: transfer\n\
             zone:\n  - domain: {zone}\n    file: {folder}zone\n    acl: [cfs, test]\n\
             \x20   zonefile-sync: -1\n    journal-content: none\n"
        );
        fs::write(self.path("knot.conf"), config).unwrap();
        let mut knot = Process::start(&mut command(&format!("knotd -c {folder}knot.conf")));
        knot.wait_for("server started");
        knot.wait_for("loaded, serial");
        self.process = Some(knot);
    }

    /// Until the zone has these records besides the operator's, and no others.
    #[track_caller]
    fn await_records(&self, records: &[&[&str]]) {
        let mut wanted = [&records.concat(), &OWN[..]].concat();
        wanted.sort();
        let mut last = Vec::new();
        wait_until(&format!("the zone has {wanted:?}"), || {
            let zone = rig::run("kdig @127.0.0.53 +noall +answer +nottl +noclass ims.test AXFR");
            let zone = zone.replace(".ims.test.", "");
            let lines = zone.lines().filter(|it| {
                it.contains('\t') && !it.starts_with("ims.test") && !it.starts_with("ns")
            });
            let mut found =
                Vec::from_iter(lines.map(|it| Vec::from_iter(it.split_whitespace()).join(" ")));
            found.sort();
            if found != last {
                println!("{found:?}");
                last = found;
            }
            last == wanted
        });
    }
}

const PCSCF1: &[&str] = &["_sip._udp.p SRV 0 100 5060 pcscf1.nodes", "pcscf1.nodes A 127.0.0.21"];
const PCSCF2: &[&str] = &["_sip._udp.p SRV 0 100 5060 pcscf2.nodes", "pcscf2.nodes A 127.0.0.22"];
const PCSCF3: &[&str] = &["_sip._udp.p SRV 0 100 5060 pcscf3.nodes", "pcscf3.nodes A 127.0.0.23"];

#[test]
fn the_zone_follows_the_nodes_and_is_never_emptied() {
    let Some(mut knot) = Knot::new() else { return };
    knot.serve("ims.test", "key", "update");
    let mut cfs = Cfs::start(&knot.table());
    knot.await_records(&[PCSCF1, PCSCF2, PCSCF3]);

    let [_i1, probed_i2] = ["127.0.0.31:5070", "127.0.0.32:5060"].map(Probed::start);
    cfs.ctl("node add i1 --role icscf --uri sip:127.0.0.31:5070").expect(0, "added");
    cfs.ctl(
        "node add i2 --role icscf --uri sip:127.0.0.32 --address [fd00::2]:5080 --capacity 250000",
    )
    .expect(0, "added");
    cfs.ctl("node add i3 --role icscf --uri sip:i3.ims.test").expect(1, "needs an `address`");
    let i1: &[_] = &["_sip._udp SRV 0 100 5070 i1.nodes", "i1.nodes A 127.0.0.31"];
    let i2 = |srv| [srv, "i2.nodes AAAA fd00::2"];
    knot.await_records(&[PCSCF1, PCSCF2, PCSCF3, i1, &i2("_sip._udp SRV 0 25 5080 i2.nodes")]);

    cfs.ctl("node remove i1").expect(0, "removed");
    cfs.ctl("drain pcscf1").expect(0, "done");
    cfs.pcscfs.pop();
    let i2 = &i2("_sip._udp SRV 0 100 5080 i2.nodes");
    knot.await_records(&[PCSCF2, i2]);

    drop(probed_i2);
    cfs.node.wait_for("i2 is down");
    cfs.ctl("enable pcscf1").expect(0, "takes new users");
    knot.await_records(&[PCSCF1, PCSCF2, i2]);

    // A CFS that has just started knows what to remove from the zone alone.
    cfs.ctl("node remove i2").expect(0, "removed");
    cfs.restart();
    cfs.ctl("node add i1 --role icscf --uri sip:127.0.0.31:5070").expect(0, "added");
    knot.await_records(&[PCSCF1, PCSCF2, i1]);

    knot.serve("ims.test", "key", "update");
    knot.await_records(&[PCSCF1, PCSCF2, i1]);
}

#[test]
fn weights_follow_the_spare_capacity() {
    let Some(mut knot) = Knot::new() else { return };
    knot.serve("ims.test", "key", "update");
    let cfs = Cfs::start(&(knot.table() + "weights = 'spare-capacity'"));
    knot.await_records(&[PCSCF1, PCSCF2, PCSCF3]);
    // Only the last of them moves the weight by a whole step.
    cfs.register(96);
    knot.await_records(&[&["_sip._udp.p SRV 0 90 5060 pcscf1.nodes", PCSCF1[1]], PCSCF2, PCSCF3]);
}

#[test]
fn each_refusal_is_explained_and_retried_until_the_server_is_mended() {
    let Some(mut knot) = Knot::new() else { return };
    let mut cfs = Cfs::start(&knot.table());
    let mut expect = |error: &str| {
        // A change cuts the back-off short.
        wait_until(&format!("ctl warns that it {error}"), || {
            cfs.ctl("enable pcscf1").err.contains(error)
        });
        cfs.ctl("status").expect(0, "DNS error   the DNS server at 127.0.0.53:53 ");
        cfs.node.wait_for(error);
    };
    expect("cannot be reached");
    knot.serve("ims.test", "other", "update");
    expect("BADSIG: it has another secret for key cfs");
    knot.serve("epc.test", "key", "update");
    expect("refused a signed query with REFUSED: check that it is the primary of ims.test and");
    knot.serve("ims.test", "key", "transfer");
    expect("refused the update with");
    knot.process.as_ref().unwrap().signal(Signal::SIGSTOP);
    expect("did not answer in 3s");
    assert!(cfs.node.metric("dns_update_failures_total") >= 5);
    assert_eq!(cfs.node.metric("dns_updates_total"), 0);

    knot.serve("ims.test", "key", "update");
    knot.await_records(&[PCSCF1, PCSCF2, PCSCF3]);
    wait_until("the error has gone", || !cfs.ctl("status").out.contains("DNS error"));
    let key = fs::read_to_string(knot.path("key")).unwrap();
    assert!(!cfs.node.output().contains(key.split_whitespace().last().unwrap()));
}

#[test]
fn an_answer_without_the_key_s_signature_is_not_believed() {
    let Some(knot) = Knot::new() else { return };
    let server = TcpListener::bind("127.0.0.53:53").unwrap();
    // It sends each request back as an authoritative answer, with the request's own signature.
    std::thread::spawn(move || {
        for mut stream in server.incoming().flatten() {
            let mut bytes = [0; 2048];
            let length = stream.read(&mut bytes).unwrap_or_default();
            bytes[4] |= 0x84;
            let _ = stream.write_all(&bytes[..length]);
        }
    });
    let mut cfs = Cfs::start(&knot.table());
    cfs.node.wait_for("gave an answer that is not signed with our key");
    assert_eq!(cfs.node.metric("dns_updates_total"), 0);
}
