//! SIP over TLS, and `sips:`.

use rcgen::SanType;

use crate::authority::{Authority, Identity};
use crate::sim::{Sim, addr};
use crate::tls::Tls;

const SECURE: &str = "10.0.0.1:5061";
const PHONE: &str = "10.1.0.1:40000";
const SERVER: &str = "10.2.0.1:5061";
const PLAIN_SERVER: &str = "10.2.0.2:5060";

struct Network {
    sim: Sim,
    authority: Authority,
    config: String,
}

impl Network {
    fn new(workers: usize, names: &str, keys: &str) -> Network {
        Network::under(Authority::new(), workers, names, keys)
    }

    /// The first pool prefers its plain instance. Requests for `secure` go to the other alone,
    /// and those for `plain` to the plain one alone.
    fn under(authority: Authority, workers: usize, names: &str, keys: &str) -> Network {
        let secure = format!("connect = 'tls://{SERVER}', host = 'scscf.ims.test'");
        let plain = format!("connect = 'udp://{PLAIN_SERVER}'");
        let pool = |name, instances| {
            format!(
                "[[sip.pool]]\nname = '{name}'\nprobe_interval = '1h'\ninstances = [{instances}]
                [[sip.route]]\nuri = ':{name}@'\npool = '{name}'\n"
            )
        };
        let config = format!(
            "[sip]
            listen = ['udp://10.0.0.1:5060', 'tcp://10.0.0.1:5060', 'tls://{SECURE}']
            aliases = ['other.ims.test', 'proxy.ims.test']
            trust = ['10.2.0.0/16']
            {keys}\n{}{}{}{}",
            pool("mixed", format!("{{ {plain} }}, {{ {secure}, priority = 1 }}")),
            pool("secure", format!("{{ {secure} }}")),
            pool("plain", format!("{{ {plain} }}")),
            authority.issue(names).table()
        );
        let mut sim = Sim::new(&config, workers);
        sim.set_listening(addr(SERVER), true);
        Network { sim, authority, config }
    }

    fn usual(workers: usize) -> Network {
        Network::new(workers, "proxy.ims.test 10.0.0.1", "")
    }

    fn dial(&mut self, from: &str, name: &str) -> Tls {
        let conn = self.sim.connect(addr(from), addr(SECURE));
        let mut peer = Tls::client(conn, &self.authority.issue(name), "proxy.ims.test");
        self.say(&mut peer, "");
        peer
    }

    fn answer_as(&mut self, at: &str, identity: &Identity) -> (Tls, String) {
        let mut server = Tls::server(self.sim.accept(addr(at)).unwrap(), identity);
        let request = self.say(&mut server, "");
        (server, request)
    }

    fn server(&mut self) -> (Tls, String) {
        self.answer_as(SERVER, &self.authority.issue("scscf.ims.test"))
    }

    fn say(&mut self, peer: &mut Tls, text: &str) -> String {
        String::from_utf8(peer.exchange(&mut self.sim, text.as_bytes())).unwrap()
    }

    fn datagrams(&mut self) -> Vec<String> {
        let packets = self.sim.receive_all_udp().into_iter();
        packets.map(|packet| String::from_utf8(packet.payload).unwrap()).collect()
    }
}

fn request(method: &str, uri: &str, more: &str) -> String {
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/TLS 10.1.0.1;branch=z9hG4bK{method}{}\r\n{more}\
         From: <sip:a@ims.test>;tag=a\r\nTo: <sip:b@ims.test>\r\nCall-ID: 1\r\n\
         CSeq: 1 {method}\r\nContent-Length: 0\r\n\r\n",
        uri.len() + more.len()
    )
}

fn accept(request: &str) -> String {
    let (_, headers) = request.split_once("\r\n").unwrap();
    format!("SIP/2.0 200 OK\r\n{headers}").replace("<sip:b@ims.test>", "<sip:b@ims.test>;tag=b")
}

fn record_routes(request: &str) -> Vec<&str> {
    request.lines().filter_map(|line| line.strip_prefix("Record-Route: ")).collect()
}

/// The callee's BYE, along the route that the INVITE recorded.
fn bye(invite: &str, uri: &str) -> String {
    let routes = record_routes(invite).join(", ");
    request("BYE", uri, &format!("Route: {routes}\r\n"))
        .replace("tag=a", "tag=b")
        .replace("<sip:b@ims.test>", "<sip:b@ims.test>;tag=a")
}

#[test]
fn a_sips_call_stays_on_tls_in_both_directions() {
    for workers in [1, 2, 4] {
        let mut network = Network::usual(workers);
        let mut phone = network.dial(PHONE, "phone.ims.test");
        network.say(&mut phone, &request("INVITE", "sips:bob@ims.test", ""));
        let (mut server, invite) = network.server();
        assert!(invite.contains("\r\nVia: SIP/2.0/TLS 10.0.0.1:5061;branch="), "{invite}");
        assert!(record_routes(&invite)[0].starts_with("<sips:10.0.0.1:5061;lr;flow="));
        network.say(&mut server, &accept(&invite));
        assert!(network.say(&mut phone, "").starts_with("SIP/2.0 200"));

        network.say(&mut server, &bye(&invite, "sip:a@10.1.0.1"));
        assert!(network.say(&mut phone, "").starts_with("BYE sip:a@10.1.0.1 "));
        assert_eq!(network.datagrams(), [""; 0]);
    }
}

#[test]
fn a_sips_request_never_takes_a_plain_hop() {
    let mut network = Network::usual(2);
    let mut phone = network.dial(PHONE, "phone.ims.test");
    let own_route = "Route: <sips:10.0.0.1;lr>\r\n";
    for (uri, more) in [("sips:plain@ims.test", ""), ("sip:plain@ims.test", own_route)] {
        let response = network.say(&mut phone, &request("MESSAGE", uri, more));
        assert!(response.starts_with("SIP/2.0 480") && response.contains("\r\nWarning: 380 "));
    }
    // Not even when the only instance with TLS fails.
    network.sim.set_listening(addr(SERVER), false);
    let response = network.say(&mut phone, &request("MESSAGE", "sips:bob@ims.test", ""));
    assert!(response.starts_with("SIP/2.0 503"), "{response}");
    assert_eq!(network.datagrams(), [""; 0]);

    let in_the_clear = request("MESSAGE", "sips:secure@ims.test", "");
    network.sim.send_udp(addr("10.1.0.1:5060"), addr("10.0.0.1:5060"), in_the_clear.as_bytes());
    assert!(network.datagrams()[0].starts_with("SIP/2.0 480"));
}

#[test]
fn a_call_between_udp_and_tls_records_both_sides_by_a_name_that_our_certificate_has() {
    for (names, ours) in
        [("proxy.ims.test 10.0.0.1", "10.0.0.1"), ("proxy.ims.test", "proxy.ims.test")]
    {
        let mut network = Network::new(2, names, "");
        let invite = request("INVITE", "sip:secure@ims.test", "").replace("/TLS", "/UDP");
        network.sim.send_udp(addr("10.1.0.1:5060"), addr("10.0.0.1:5060"), invite.as_bytes());
        let (mut server, invite) = network.server();
        let routes = record_routes(&invite);
        assert!(routes[0].starts_with(&format!("<sip:{ours}:5061;transport=tls;lr;")), "{invite}");
        assert_eq!(routes[1], "<sip:10.0.0.1:5060;lr>");
        network.say(&mut server, &bye(&invite, "sip:a@10.1.0.1"));
        let sent = network.datagrams().pop().unwrap();
        assert!(sent.starts_with("BYE") && !sent.contains("Route"), "{sent}");
    }
}

#[test]
fn an_instance_is_known_by_the_rules_of_rfc_5922() {
    let uri = |text: &str| SanType::URI(text.try_into().unwrap());
    for (names, uri, is_believed) in [
        ("other.test", Some(uri("sip:SCSCF.ims.test")), true),
        ("scscf.ims.test", Some(uri("sip:someone@other.test")), true),
        ("scscf.ims.test", Some(uri("sip:other.test")), false),
        ("other.test", Some(uri("sip:someone@scscf.ims.test")), false),
        ("*.ims.test", None, false),
        ("10.2.0.1", None, false),
    ] {
        let mut network = Network::usual(1);
        let mut phone = network.dial(PHONE, "phone.ims.test");
        network.say(&mut phone, &request("MESSAGE", "sip:secure@ims.test", ""));
        let identity = network.authority.issue_with(names, |it| it.subject_alt_names.extend(uri));
        let (_, request) = network.answer_as(SERVER, &identity);
        assert_eq!(request.starts_with("MESSAGE"), is_believed, "{names}");
        assert_eq!(network.sim.logged("no TLS with 10.2.0.1:5061: its certificate"), !is_believed);
    }
}

#[test]
fn an_authority_cannot_escape_its_name_constraints_by_a_uri() {
    let authority = Authority::limited_to("proxy.ims.test", Some(&Authority::new()));
    let mut network = Network::under(authority, 1, "proxy.ims.test", "");
    let mut phone = network.dial(PHONE, "phone.proxy.ims.test");
    network.say(&mut phone, &request("MESSAGE", "sip:secure@ims.test", ""));
    let uri = SanType::URI("sip:scscf.ims.test".try_into().unwrap());
    let identity =
        network.authority.issue_with("a.proxy.ims.test", |it| it.subject_alt_names.push(uri));
    assert_eq!(network.answer_as(SERVER, &identity).1, "");
    assert!(network.sim.logged("names a.proxy.ims.test, not scscf.ims.test"));
}

#[test]
fn a_hop_that_a_route_names_needs_its_address_in_its_certificate() {
    for (route, names, is_believed) in [
        ("sip:10.3.0.1;transport=TLS;lr", "10.3.0.1", true),
        ("sips:10.3.0.1;transport=tcp;lr", "10.3.0.1", true),
        ("sips:10.3.0.1;lr", "far.ims.test", false),
    ] {
        let mut network = Network::usual(1);
        network.sim.set_listening(addr("10.3.0.1:5061"), true);
        let mut trusted = network.dial("10.2.0.9:40000", "as.ims.test");
        network.say(&mut trusted, &request("MESSAGE", "sip:b@c", &format!("Route: <{route}>\r\n")));
        let (_, request) = network.answer_as("10.3.0.1:5061", &network.authority.issue(names));
        assert_eq!(request.starts_with("MESSAGE"), is_believed, "{route}");
    }
}

#[test]
fn only_listed_names_connect_and_only_an_instance_from_its_own_address() {
    let mut network = Network::new(1, "proxy.ims.test", "tls_clients = ['*.edge.test']");
    for (from, name, is_admitted) in [
        ("10.1.0.1:1", "sbc.edge.test", true),
        ("10.1.0.1:2", "phone.ims.test", false),
        ("10.2.0.1:3", "scscf.ims.test", true),
        (SERVER, "sbc.edge.test", false),
    ] {
        assert_eq!(network.dial(from, name).is_ended, !is_admitted, "{name} at {from}");
    }
    assert_eq!(network.sim.drops("sip", "certificate_refused"), 2);
}

#[test]
fn a_reload_closes_the_connections_of_names_that_are_no_longer_listed() {
    let mut network = Network::new(1, "proxy.ims.test", "tls_clients = ['*.edge.test']");
    let mut peers = [("10.1.0.1:1", "a.edge.test"), ("10.1.0.1:2", "b.edge.test")]
        .map(|(from, name)| network.dial(from, name));
    network.sim.begin_reload(&network.config.replace("*.edge", "a.edge")).unwrap();
    peers.iter_mut().for_each(|peer| _ = network.say(peer, ""));
    assert_eq!(peers.map(|it| it.is_ended), [false, true]);
}

#[test]
fn a_plain_connection_from_an_instances_address_does_not_get_its_requests() {
    let mut network = Network::usual(1);
    let plain = network.sim.connect(addr(SERVER), addr("10.0.0.1:5060"));
    let mut phone = network.dial(PHONE, "phone.ims.test");
    network.say(&mut phone, &request("MESSAGE", "sip:secure@ims.test", ""));
    assert!(network.server().1.starts_with("MESSAGE"));
    assert_eq!(network.sim.read(plain), b"");
}
