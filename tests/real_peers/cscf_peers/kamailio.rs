//! Kamailio's I-CSCF asks our HSS through our proxy, and sends to our S-CSCF.

use std::fs;
use std::path::Path;

use super::{ADMIN, PATIENT, Phones, cscf, hss_table, pcscf, provision, wait_until_up};
use crate::needs;
use crate::rig::{Capture, Node, Process, command, isolate};

/// Kamailio looks its peer's name up, so the proxy has one that every host knows.
const PEERS: &str = r#"<?xml version="1.0"?>
<DiameterPeer FQDN="icscf.ims.test" Realm="ims.test" Vendor_Id="10415" Product_Name="cdp"
    AcceptUnknownPeers="0" DropUnknownOnDisconnect="1" Tc="2" Workers="2" QueueLength="32"
    TransactionTimeout="30" SessionsHashSize="16">
  <Peer FQDN="localhost" Realm="ims.test" port="3868"/>
  <Auth id="16777216" vendor="10415"/>
  <SupportedVendor vendor="10415"/>
  <DefaultRoute FQDN="localhost" metric="10"/>
</DiameterPeer>"#;

const TABLES: [(&str, &str); 3] = [
    ("nds_trusted_domains", "id(int) trusted_domain(string)\n1:ims.test\n"),
    ("s_cscf", "id(int) name(string) s_cscf_uri(string)\n1:ours:sip\\:127.0.0.4\\:5060\n"),
    ("s_cscf_capabilities", "id(int) id_s_cscf(int) capability(int)\n1:1:1\n"),
];

fn is_installed() -> bool {
    let module =
        format!("/usr/lib/{}-linux-gnu/kamailio/modules/ims_icscf.so", std::env::consts::ARCH);
    needs::programs(&["kamailio"])
        && needs::that(Path::new(&module).exists(), "kamailio-ims-modules")
}

fn start(folder: &Path) -> Process {
    fs::write(folder.join("peers.xml"), PEERS).unwrap();
    TABLES.iter().for_each(|(name, rows)| fs::write(folder.join(name), rows).unwrap());
    let script = format!("{}/tests/real_peers/cscf_peers/icscf.cfg", env!("CARGO_MANIFEST_DIR"));
    // In a namespace of processes, so that Kamailio's children end with it.
    let mut kamailio = command("unshare --pid --kill-child kamailio -DD -E -n 1 -f");
    kamailio.arg(script).arg("-Y").arg(folder);
    kamailio.arg("-A").arg(format!("PEERS={:?}", folder.join("peers.xml")));
    kamailio.arg("-A").arg(format!("TABLES=\"text://{}\"", folder.display()));
    Process::start(&mut kamailio)
}

#[test]
fn phones_register_and_call_through_kamailios_icscf() {
    if !(is_installed() && needs::programs(Capture::PROGRAMS) && isolate()) {
        return;
    }
    let (mut capture, folder) = (Capture::start("lo"), tempfile::tempdir().unwrap());
    let hss = format!(
        "[diameter]
        host = 'hss1.ims.test'
        realm = 'ims.test'
        listen = ['tcp://127.0.0.1:3871']
        clients = [{{ host = 'localhost', from = '127.0.0.1', relays_for = ['*.ims.test'] }}]
        {}",
        hss_table(folder.path())
    );
    provision(folder.path(), &hss);
    let _hss = Node::start(&hss);
    let mut proxy = Node::start(&format!(
        "{ADMIN}
        [diameter]
        host = 'localhost'
        realm = 'ims.test'
        listen = ['tcp://127.0.0.1:3868', 'tcp://[::1]:3868']
        clients = [{{ host = '*.ims.test', from = '127.0.0.1' }}, {{ host = '*.ims.test', from = '::1' }}]
        [[diameter.pool]]
        host = 'hss.ims.test'
        instances = [{{ host = 'hss1.ims.test', connect = 'tcp://127.0.0.1:3871' }}]
        {PATIENT}"
    ));
    wait_until_up(&proxy, "hss.ims.test", "hss1.ims.test");
    let _scscf = Node::start(&format!(
        "[diameter]
        host = 'scscf.ims.test'
        realm = 'ims.test'
        [[diameter.pool]]
        host = 'dra'
        kind = 'agents'
        instances = [{{ host = 'localhost', connect = 'tcp://127.0.0.1:3868' }}]
        {PATIENT}
        {}",
        cscf("scscf", 4, "icscf = 'sip:127.0.0.3'")
    ));
    let _pcscf = Node::start(&pcscf("sip:127.0.0.3"));
    let _kamailio = start(folder.path());
    proxy.wait_for("client icscf.ims.test is connected");
    proxy.wait_for("client scscf.ims.test is connected");

    let mut phones = Phones::register();
    phones.call("sip:bob@ims.test");
    phones.call("tel:+15550101");
    capture.stop();

    let asked = |command| {
        capture.count(&format!(
            "tcp.dstport == 3871 && diameter.cmd.code == {command} \
             && diameter.Route-Record == \"icscf.ims.test\""
        ))
    };
    assert!(asked(300) >= 2 && asked(302) >= 2);
    capture.assert_well_formed("diameter && tcp.srcport in {3868, 3871}");
    capture.assert_well_formed("sip && ip.src in {127.0.0.2, 127.0.0.4}");
}
