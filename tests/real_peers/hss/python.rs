//! python-diameter as I-CSCF, S-CSCF, application server and MME, with tshark looking on.

use super::*;
use crate::diameter::python::{is_installed, script};
use crate::needs;
use crate::rig::{Capture, Process};

on_both_stores!(python_diameter_drives_cx_sh_and_s6a);

const IMSI: &str = "001010000000001";
const OURS: &str = "diameter && tcp.srcport == 3871";

fn python_diameter_drives_cx_sh_and_s6a(store: Store) {
    let has_programs = needs::programs(Capture::PROGRAMS) && needs::programs(&["openssl"]);
    if !(is_installed() && has_programs && isolate()) {
        return;
    }
    let sim = format!("--imsi {IMSI} --k {K} --op {OP} --msisdn +15550101");
    subscriber(&store, &format!("add {sim} --password secret --mandatory-capability 7"));
    let mut capture = Capture::start("lo");
    let mut node = Node::start(&config(&store, 1, "60s"));
    let mut client = Process::start(script("hss_client.py").args([IMSI, K, OPC]));
    client.wait_for("registered and attached");

    subscriber(&store, &format!("set {IMSI} --msisdn +15550102"));
    client.wait_for("IDR 15550102");
    client.wait_for("PPR tel:+15550102");
    subscriber(&store, &format!("deregister {IMSI} --reattach"));
    client.wait_for(&format!("RTR {IMSI}@ims.test reason 0"));
    client.wait_for(&format!("CLR {IMSI} type 2 flags 3"));
    client.wait_for("done");
    node.stop();
    capture.stop();

    capture.assert_well_formed(OURS);
    assert_eq!(capture.count(&format!("{OURS} && diameter.avp.code.unknown")), 0);
    let commands = capture.fields(OURS, &["diameter.cmd.code"]).join(",");
    for (command, times) in [(304, 1), (305, 1), (317, 1), (319, 1), (306, 1), (318, 1), (321, 2)] {
        assert_eq!(commands.matches(&command.to_string()).count(), times, "{commands}");
    }
    let filter = format!("{OURS} && diameter.cmd.code == 316");
    let fields = ["e164.msisdn", "diameter.Service-Selection", "diameter.QoS-Class-Identifier"];
    assert!(capture.fields(&filter, &fields).iter().any(|it| it.ends_with("\tinternet,ims\t9,5")));
    assert_eq!(capture.fields(&filter, &fields[..1])[0], "15550101");
}
