//! Finding SIP servers by RFC 3263, against dnsmasq.

use std::sync::Arc;
use std::time::Duration;

use imsplane::internal::config::Transport::{self, Tcp, Tls, Udp};
use imsplane::internal::dns::{Asker, Lookup, Query};
use imsplane::internal::{Boot, Config, Log, Node};

use crate::needs;
use crate::rig::{Process, command, isolate, wait_until};

pub const SERVERS: &str = "[dns]\nservers = ['127.0.0.53:5353']";

/// `records` are its options, without their dashes.
pub fn dnsmasq(records: &str) -> Process {
    let mut dnsmasq = command(
        "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces \
         --listen-address=127.0.0.53 --port=5353 --local=/test/ --local-ttl=1",
    );
    let mut dnsmasq =
        Process::start(dnsmasq.args(records.split_whitespace().map(|it| format!("--{it}"))));
    dnsmasq.wait_for("started");
    dnsmasq
}

/// The resolver of a node that has UDP and TCP, on IPv4 and IPv6.
struct Client {
    node: Arc<Node>,
    asker: Asker,
}

impl Client {
    fn new(dns: &str) -> Client {
        let config = format!(
            "{dns}
            [sip]
            listen = ['udp://127.0.0.1:5060', 'tcp://[::1]:5060']
            trust = ['127.0.0.1']
            [[sip.pool]]
            name = 'next'
            instances = [{{ connect = 'udp://127.0.0.1:5070' }}]"
        );
        let (config, _) = Config::parse("test.toml", config.as_bytes()).unwrap();
        let boot = Boot { secret: [0; 16], seed: 0, started: Duration::ZERO };
        let node = Arc::new(Node::new(config, boot, Log::new().0));
        Client { asker: Asker::new(&node), node }
    }

    fn find(&mut self, host: &str, port: Option<u16>, transport: Option<Transport>) -> String {
        let mut outcome = Lookup::Pending;
        wait_until(&format!("{host} is resolved"), || {
            outcome = self.node.dns.lookup(Query { host: host.as_bytes(), port, transport });
            self.asker.start_if_needed().unwrap();
            outcome != Lookup::Pending
        });
        let Lookup::Found(targets) = outcome else { return String::new() };
        Vec::from_iter(targets.in_order(1).map(|it| it.to_string())).join(" ")
    }

    fn count(&self, counter: &str) -> u64 {
        self.node.dns.readings().iter().find(|it| it.name == counter).unwrap().value
    }
}

#[test]
fn a_name_is_resolved_by_the_records_that_its_uri_calls_for() {
    if !needs::programs(&["dnsmasq"]) || !isolate() {
        return;
    }
    let many = (1..=60).map(|n| format!("srv-host=_sip._udp.many.test,a.test,{n},{n},0 "));
    let _server = dnsmasq(&format!(
        "host-record=a.test,10.0.0.1 host-record=b.test,10.0.0.2 host-record=six.test,fd00::6
        cname=alias.test,a.test
        host-record=full.test,10.0.0.9
        naptr-record=full.test,5,0,s,SIP+D2S,,_sip._sctp.full.test
        naptr-record=full.test,10,0,s,SIPS+D2T,,secure.full.test
        naptr-record=full.test,30,0,S,sip+d2u,,_sip._udp.full.test
        naptr-record=full.test,20,0,s,SIP+D2T,,elsewhere.test
        srv-host=secure.full.test,a.test,5071 srv-host=elsewhere.test,six.test,5072
        srv-host=_sip._udp.full.test,b.test,5074,20 srv-host=_sip._udp.full.test,a.test,5073,10
        srv-host=_sip._udp.full.test,gone.test,5075,5
        host-record=srv.test,10.0.0.9 srv-host=_sip._tcp.srv.test,b.test,5080
        host-record=closed.test,10.0.0.9 srv-host=_sip._udp.closed.test
        host-record=outside.example,10.0.0.7 {}",
        String::from_iter(many)
    ));
    let mut client = Client::new(SERVERS);
    let sixteen = Vec::from_iter((1..=16).map(|n| format!("udp://10.0.0.1:{n}"))).join(" ");
    for (host, port, transport, servers) in [
        ("FULL.test", None, None, "tcp://[fd00::6]:5072 udp://10.0.0.1:5073 udp://10.0.0.2:5074"),
        ("full.test", None, Some(Udp), "udp://10.0.0.1:5073 udp://10.0.0.2:5074"),
        ("full.test", None, Some(Tcp), "tcp://10.0.0.9:5060"),
        ("full.test", None, Some(Tls), "tls://10.0.0.1:5071"),
        ("full.test", Some(6000), None, "udp://10.0.0.9:6000"),
        ("full.test", Some(6000), Some(Tcp), "tcp://10.0.0.9:6000"),
        ("srv.test", None, None, "tcp://10.0.0.2:5080"),
        ("alias.test", None, None, "udp://10.0.0.1:5060"),
        ("a.test", None, Some(Tls), "tls://10.0.0.1:5061"),
        ("many.test", None, None, &sixteen),
        // The server refuses all but its address.
        ("outside.example", None, None, "udp://10.0.0.7:5060"),
        ("closed.test", None, None, ""),
        ("nowhere.test", None, None, ""),
    ] {
        assert_eq!(client.find(host, port, transport), servers, "{host} {port:?} {transport:?}");
    }
    assert!(client.count("absent") >= 2 && client.count("unanswered") == 0);
}

#[test]
fn an_answer_outlives_its_server_and_then_follows_a_change() {
    if !needs::programs(&["dnsmasq"]) || !isolate() {
        return;
    }
    let server = dnsmasq("host-record=a.test,10.0.0.1");
    // Nothing is at the first.
    let mut client = Client::new("[dns]\nservers = ['127.0.0.54', '127.0.0.53:5353']");
    let find = |client: &mut Client| client.find("a.test", Some(5060), None);
    wait_until("it is found", || find(&mut client) == "udp://10.0.0.1:5060");
    drop(server);
    wait_until("a refresh has failed", || {
        assert_eq!(find(&mut client), "udp://10.0.0.1:5060");
        client.count("stale_answers") > 0
    });
    let _server = dnsmasq("host-record=a.test,10.0.0.2");
    wait_until("the change is seen", || find(&mut client) == "udp://10.0.0.2:5060");
}
