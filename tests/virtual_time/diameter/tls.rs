//! Diameter over TLS, and what TLS does to any connection.

use std::net::SocketAddr;

use imsplane::internal::trace::api::Carrier;
use rustls::{AlertDescription, Error};

use super::message::*;
use super::world::with_each_worker_count;
use crate::authority::{Authority, Identity};
use crate::sim::{Conn, Sim, addr, ms};
use crate::tls::Tls;
use crate::trace;

const PLAIN: &str = "10.0.0.1:3868";
const SECURE: &str = "10.0.0.1:5658";
const HSS: &str = "10.2.0.1:5658";

struct Network {
    sim: Sim,
    authority: Authority,
    ports: std::ops::RangeFrom<u16>,
}

impl Network {
    fn new(workers: usize) -> Network {
        Network::under(Authority::new(), workers)
    }

    fn under(authority: Authority, workers: usize) -> Network {
        let config = format!(
            "[diameter]
            host = 'dra.ims.test'
            realm = 'ims.test'
            listen = ['tcp://{PLAIN}', 'tls://{SECURE}']
            clients = [
              {{ host = '*.ims.test', from = '10.1.0.0/16', tls = true }},
              {{ host = 'old.ims.test', from = '10.1.0.0/16' }},
            ]
            [[diameter.pool]]
            host = 'hss.ims.test'
            probe_interval = '1h'
            instances = [{{ host = 'hss0.ims.test', connect = 'tls://{HSS}' }}]
            {}max_handshakes = 8",
            authority.issue("dra.ims.test").table()
        );
        let mut sim = Sim::new(&config, workers);
        sim.set_listening(addr(HSS), true);
        Network { sim, authority, ports: 40_000.. }
    }

    fn connect(&mut self, from: &str, to: &str) -> Conn {
        let from = SocketAddr::new(from.parse().unwrap(), self.ports.next().unwrap());
        self.sim.connect(from, addr(to))
    }

    fn dial(&mut self, identity: &Identity) -> Tls {
        Tls::client(self.connect("10.1.0.1", SECURE), identity, "dra.ims.test")
    }

    /// Its CER leaves together with the end of the handshake.
    #[track_caller]
    fn client(&mut self, host: &str) -> Tls {
        let mut client = self.dial(&self.authority.issue(host));
        assert_eq!(Msg(client.exchange(&mut self.sim, &Msg::cer(host).0)).code(), result::SUCCESS);
        client
    }

    fn hss(&mut self) -> Tls {
        let conn = self.sim.accept(addr(HSS)).unwrap();
        let mut hss = Tls::server(conn, &self.authority.issue("hss0.ims.test"));
        let cea = Msg(hss.exchange(&mut self.sim, &[])).answer("hss0.ims.test", result::SUCCESS);
        hss.exchange(&mut self.sim, &cea.set(avp::AUTH_APPLICATION_ID, [0xff; 4]).0);
        hss
    }

    /// The instance answers each with the request's own padding.
    #[track_caller]
    fn relay(&mut self, client: &mut Tls, hss: &mut Tls, requests: &[Msg]) {
        let bytes: Vec<u8> = requests.iter().flat_map(|it| it.0.iter().copied()).collect();
        client.exchange(&mut self.sim, &bytes);
        let answer = |request: &Msg| {
            let answer = request.answer("hss0.ims.test", result::SUCCESS);
            answer.set(avp::USER_NAME, request.text(avp::USER_NAME)).0
        };
        let relayed = messages(&hss.exchange(&mut self.sim, &[]));
        hss.exchange(&mut self.sim, &relayed.iter().flat_map(answer).collect::<Vec<_>>());
        let answers = messages(&client.exchange(&mut self.sim, &[]));
        assert_eq!(answers.len(), requests.len());
        for (answer, request) in answers.iter().zip(requests) {
            answer.assert_answers(request);
            assert!(answer.text(avp::USER_NAME) == request.text(avp::USER_NAME));
        }
    }
}

#[test]
fn a_trace_has_the_messages_in_the_clear() {
    let (mut network, request) = (Network::new(2), Msg::uar(1));
    let (mut hss, mut client) = (network.hss(), network.client("cscf.ims.test"));
    let id = trace::start(&network.sim, request.text(avp::USER_NAME));
    network.relay(&mut client, &mut hss, &[Msg::uar(10), request.clone()]);
    let traced = trace::take(&network.sim, id);
    assert_eq!((traced.len(), &traced[0].data, traced[1].to), (4, &request.0, addr(HSS)));
    assert!(traced.iter().all(|it| it.transport == Carrier::Tls));
}

#[test]
fn a_session_moves_with_its_client_to_another_worker() {
    with_each_worker_count(|workers| {
        let mut network = Network::new(workers);
        let mut hss = network.hss();
        for n in 0..8 {
            let mut client = network.client(&format!("cscf{n}.ims.test"));
            network.relay(&mut client, &mut hss, &[Msg::uar(n)]);
        }
        assert_eq!(network.sim.metric("tls_handshakes_total"), 9);
    });
}

#[test]
fn messages_of_any_size_pass_full_windows_and_new_keys() {
    let mut network = Network::new(2);
    let (mut hss, mut client) = (network.hss(), network.client("icscf.ims.test"));
    let sized = |len| Msg::uar(0).set(avp::USER_NAME, "x".repeat(len));
    for _ in 0..2 {
        let requests = [1, 16_000, 16_384, 65_536, 7, 250_000, 100, 250_000, 65_000].map(sized);
        network.relay(&mut client, &mut hss, &requests);
        client.state.refresh_traffic_keys().unwrap();
    }
}

#[test]
fn a_handshake_and_a_record_may_come_a_byte_at_a_time() {
    let mut network = Network::new(2);
    let mut client = network.dial(&network.authority.issue("icscf.ims.test"));
    let dwr = Msg::dwr("icscf.ims.test");
    for message in [&[][..], &Msg::cer("icscf.ims.test").0, &dwr.0] {
        for byte in client.seal(message) {
            network.sim.write(client.conn, &[byte]);
        }
        client.listen(&mut network.sim);
    }
    messages(&client.exchange(&mut network.sim, &[]))[1].assert_answers(&dwr);
}

#[test]
fn a_worker_makes_no_step_of_a_handshake_itself_and_relays_while_they_wait() {
    let mut network = Network::new(1);
    let (mut hss, mut client) = (network.hss(), network.client("icscf.ims.test"));
    let mut newcomer = network.dial(&network.authority.issue("scscf.ims.test"));
    // Its hello calls for a key exchange and a signature, and its next flight for two checks.
    for message in [&[][..], &Msg::cer("scscf.ims.test").0] {
        network.sim.does_handshakes = false;
        network.sim.write(newcomer.conn, &newcomer.seal(message));
        network.relay(&mut client, &mut hss, &[Msg::uar(0)]);
        assert!(!newcomer.listen(&mut network.sim));
        network.sim.does_handshakes = true;
        network.sim.settle();
        assert!(newcomer.listen(&mut network.sim));
    }
    assert_eq!(Msg(newcomer.exchange(&mut network.sim, &[])).code(), result::SUCCESS);

    // Dialling starts with a key share.
    network.sim.does_handshakes = false;
    network.sim.close(hss.conn);
    network.sim.advance_with(ms(200), |_| {});
    let redialled = network.sim.accept(addr(HSS)).unwrap();
    assert_eq!(network.sim.read(redialled), b"");
}

#[test]
fn handshakes_are_bounded_in_number_by_source_and_in_time() {
    let mut network = Network::new(1);
    let _open = (network.hss(), network.client("icscf.ims.test"));
    let mut is_refused = |source: &str| {
        let conn = network.connect(source, SECURE);
        network.sim.is_closed(conn)
    };
    assert_eq!(["10.1.0.1"; 3].map(&mut is_refused), [false, false, true]);
    assert!(is_refused("10.9.0.1"));
    assert!((2..8).all(|host| !is_refused(&format!("10.1.0.{host}"))));
    assert!(is_refused("10.1.0.8"));
    assert_eq!(network.sim.drops("tls", "too_many_handshakes"), 2);
    assert_eq!(network.sim.drops("tls", "unknown_source"), 1);

    network.sim.advance_with(ms(6000), |_| {});
    assert_eq!(network.sim.drops("tls", "handshake_timeout"), 8);
    network.client("scscf.ims.test");
}

#[test]
fn a_step_that_returns_after_its_time_is_not_given_to_the_next_connection() {
    let mut network = Network::new(1);
    let _hss = network.hss();
    let identity = network.authority.issue("icscf.ims.test");
    network.sim.does_handshakes = false;
    let mut late = network.dial(&identity);
    late.exchange(&mut network.sim, &[]);
    network.sim.advance_with(ms(6000), |_| {});
    assert!(network.sim.is_closed(late.conn));
    let mut next = network.dial(&identity);
    network.sim.does_handshakes = true;
    let cea = Msg(next.exchange(&mut network.sim, &Msg::cer("icscf.ims.test").0));
    assert_eq!(cea.code(), result::SUCCESS);
}

#[test]
fn a_cer_must_have_a_name_from_its_certificate() {
    let mut network = Network::new(2);
    let authority = &network.authority;
    let only_common_name = authority.issue_with("b.ims.test", |it| it.subject_alt_names.clear());
    let other_common_name = authority.issue_with("d.ims.test e.ims.test", |it| {
        it.subject_alt_names.remove(0);
    });
    for (identity, host, code) in [
        (authority.issue("x.test A.ims.test"), "a.IMS.test", result::SUCCESS),
        (only_common_name, "b.ims.test", result::SUCCESS),
        (authority.issue("*.ims.test"), "c.ims.test", result::UNKNOWN_PEER),
        (other_common_name, "d.ims.test", result::UNKNOWN_PEER),
        (authority.issue("f.ims.test"), "old.ims.test", result::UNKNOWN_PEER),
    ] {
        let mut client = network.dial(&identity);
        let cer = Msg::cer(host).with(|it| it.u32(avp::INBAND_SECURITY_ID, 1));
        assert_eq!(Msg(client.exchange(&mut network.sim, &cer.0)).code(), code, "{host}");
        assert_eq!(client.is_ended, code != result::SUCCESS);
    }
    assert!(network.sim.logged("its certificate names f.ims.test"));
}

#[test]
fn an_authority_cannot_escape_its_name_constraints_by_a_common_name() {
    for parent in [None, Some(&Authority::new())] {
        let mut network = Network::under(Authority::limited_to("dra.ims.test", parent), 1);
        let [icscf, hss] = ["icscf.ims.test", "hss0.ims.test"]
            .map(|host| network.authority.issue_with(host, |it| it.subject_alt_names.clear()));
        let cea = network.dial(&icscf).exchange(&mut network.sim, &Msg::cer("icscf.ims.test").0);
        assert_eq!(Msg(cea).code(), result::UNKNOWN_PEER);
        let mut hss = Tls::server(network.sim.accept(addr(HSS)).unwrap(), &hss);
        assert_eq!(hss.exchange(&mut network.sim, &[]), b"");
        network.client("within.dra.ims.test");
    }
}

#[test]
fn a_peer_that_must_use_tls_is_refused_without_it() {
    let mut network = Network::new(2);
    for (from, host, code) in [
        ("10.1.0.1", "icscf.ims.test", result::NO_COMMON_SECURITY),
        ("10.2.0.1", "hss0.ims.test", result::NO_COMMON_SECURITY),
        ("10.1.0.1", "old.ims.test", result::SUCCESS),
    ] {
        let conn = network.connect(from, PLAIN);
        network.sim.write(conn, &Msg::cer(host).0);
        assert_eq!(Msg(network.sim.read(conn)).code(), code, "{host}");
    }
}

#[test]
fn an_instance_with_a_bad_certificate_is_told_so_and_gets_no_cer() {
    let (mut network, other) = (Network::new(1), Authority::new());
    let authority = &network.authority;
    for (identity, alert, logged) in [
        (
            authority.issue("hss1.ims.test"),
            AlertDescription::BadCertificate,
            "its certificate names hss1.ims.test, not hss0.ims.test",
        ),
        (authority.expired("hss0.ims.test"), AlertDescription::CertificateExpired, "has expired"),
        (authority.stranger(&other, "hss0.ims.test"), AlertDescription::UnknownCA, "not signed by"),
    ] {
        let mut hss = Tls::server(network.sim.accept(addr(HSS)).unwrap(), &identity);
        assert_eq!(hss.exchange(&mut network.sim, &[]), b"");
        assert_eq!(hss.error, Some(Error::AlertReceived(alert)));
        assert!(network.sim.logged(logged) && network.sim.is_closed(hss.conn));
        network.sim.advance_with(ms(1000), |_| {});
    }
    assert_eq!(network.sim.drops("tls", "failed"), 3);
}

#[test]
fn a_damaged_record_or_a_close_notify_ends_the_connection() {
    let mut network = Network::new(1);
    let (mut damaged, mut polite) = (network.client("a.ims.test"), network.client("b.ims.test"));
    let mut record = damaged.seal(&Msg::dwr("a.ims.test").0);
    record[20] ^= 1;
    network.sim.write(damaged.conn, &record);
    assert!(network.sim.is_closed(damaged.conn));

    let mut last_words = polite.seal(&Msg::dwr("b.ims.test").0);
    polite.state.send_close_notify();
    last_words.extend(polite.seal(&[]));
    network.sim.write(polite.conn, &last_words);
    assert_eq!(Msg(polite.exchange(&mut network.sim, &[])).code(), result::SUCCESS);
    assert_eq!(
        (network.sim.metric("diameter_clients"), network.sim.drops("tls", "failed")),
        (0, 1)
    );
}

#[test]
fn what_comes_after_our_close_notify_is_ignored() {
    let mut network = Network::new(1);
    let mut client = network.client("a.ims.test");
    client.exchange(&mut network.sim, &Msg::dpr("a.ims.test", disconnect::REBOOTING).0);
    assert!(client.is_ended);
    network.sim.write(client.conn, b"not a record");
    assert_eq!((network.sim.unread(client.conn), network.sim.drops("tls", "failed")), (0, 0));
}

#[test]
fn plain_diameter_on_the_tls_port_is_refused() {
    let mut network = Network::new(1);
    let conn = network.connect("10.1.0.1", SECURE);
    network.sim.write(conn, &Msg::cer("old.ims.test").0);
    assert!(network.sim.is_closed(conn) && network.sim.logged("it does not speak TLS"));
}

#[test]
fn pem_is_read_however_it_was_saved() {
    let ways: [fn(&str) -> Vec<u8>; 4] = [
        |pem| format!("\u{feff}{pem}").into(),
        |pem| format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |pem| pem.lines().flat_map(|line| format!("  {line} \r\n").into_bytes()).collect(),
        |pem| pem.replace('\n', "\r").into(),
    ];
    for save in ways {
        let authority = Authority::new();
        let identity = authority.issue("a.test");
        for file in [&identity.certificate, &identity.key, &identity.ca] {
            std::fs::write(file, save(&std::fs::read_to_string(file).unwrap())).unwrap();
        }
        let config = format!(
            "[diameter]\nhost = 'a.test'\nrealm = 'test'\nlisten = ['tls://{SECURE}']
            clients = [{{ host = 'b.test', from = '10.1.0.1' }}]
            [hss]\nstore = 'postgres://db.test/ims'\nstore_ca = {:?}{}",
            identity.ca,
            identity.table()
        );
        imsplane::internal::Config::parse("a.toml", &save(&config)).unwrap();
    }
}
