//! What `check` says of the Diameter and the DNS that a node's roles need.

use imsplane::internal::Config;

const IDENTITY: &str = "[diameter]\nhost = 'node.ims.test'\nrealm = 'ims.test'\n";
const LISTEN: &str = "listen = ['tcp://192.0.2.1:3868']\n";
const CLIENTS: &str = "clients = [{ host = '*.ims.test', from = '192.0.2.0/24' }]\n";
const POOL: &str = "[[diameter.pool]]\nhost = 'hss'\n\
    instances = [{ host = 'hss1.ims.test', connect = 'tcp://192.0.2.9:3868' }]\n";
const SCSCF: &str = "[scscf]\nlisten = ['udp://192.0.2.1:5060']\ntrust = ['192.0.2.0/24']\n\
    icscf = 'sip:192.0.2.3'\n";
const HSS: &str = "[hss]\n";

fn findings(parts: &[&str]) -> String {
    Config::parse("node.toml", parts.concat().as_bytes())
        .map_or_else(|it| it, |it| it.1)
        .to_string()
}

#[test]
fn a_role_needs_no_more_of_diameter_than_it_uses() {
    for parts in [
        &[IDENTITY, POOL, SCSCF][..],
        &[IDENTITY, HSS, SCSCF],
        &[IDENTITY, LISTEN, CLIENTS, HSS],
        &[IDENTITY, POOL, "kind = 'agents'\n", HSS, "[dns]\nservers = ['::1', '192.0.2.53:5353']"],
    ] {
        assert_eq!(findings(parts), "", "{parts:?}");
    }
}

#[test]
fn a_role_that_could_not_work_is_an_error_on_its_line() {
    let own_name = POOL.replace("'hss'", "'node.ims.test'");
    for (parts, error) in [
        (&["\n", HSS][..], ":2: error: [hss] needs [diameter]"),
        (&[SCSCF], ":1: error: [scscf] needs [diameter]"),
        (&[IDENTITY, SCSCF], ":2: error: this node's CSCF has no way to an HSS"),
        (&[IDENTITY, POOL, "applications = ['Gx']\n", SCSCF], "no pool has Cx"),
        (&[IDENTITY, POOL, "realm = 'epc.test'\n", SCSCF], "in realm ims.test"),
        (&[IDENTITY, HSS], ":2: error: nothing can reach this HSS"),
        (&[IDENTITY, CLIENTS, HSS, SCSCF], ":2: error: this needs at least one listener"),
        (&[IDENTITY, POOL], ":2: error: this needs at least one listener"),
        (&[IDENTITY, LISTEN, CLIENTS, "relay = false\n", POOL], ":6: error: a node with no CSCF"),
        (&[IDENTITY, &own_name, HSS], ":5: error: this is the name of the node's own HSS"),
        (&["[dns]\nservers = ['ns.ims.test']"], "an IP address and perhaps a port"),
        (&[IDENTITY, POOL, SCSCF, "[dns]\nservers = []"], "at least one server"),
    ] {
        let text = findings(parts);
        assert!(text.contains(error), "{parts:?}: {text}");
    }
}
