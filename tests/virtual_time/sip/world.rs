//! A proxy with its neighbours. They answer its probes by themselves; the test does the rest.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::message::Sip;
use crate::sim::{Conn, Sim};

/// In `trust`.
pub const ALICE: Peer = Peer::udp([10, 0, 1, 1], 5060);
pub const CAROL: Peer = Peer::udp([10, 0, 1, 2], 5060);
/// Not in `trust`.
pub const STRANGER: Peer = Peer::udp([198, 51, 100, 7], 5060);
pub const HOPS: [Peer; 3] = [
    Peer::udp([10, 0, 2, 1], 5060),
    Peer::udp([10, 0, 2, 2], 5060),
    Peer::udp([10, 0, 2, 3], 5060),
];
pub const HOP: Peer = HOPS[0];
pub const PROXY: Peer = Peer::udp([10, 0, 0, 1], 5060);

const SIP_TABLE: &str = r#"
[sip]
listen = ["udp://10.0.0.1:5060", "tcp://10.0.0.1:5060", "udp://[fd00::a00:1]:5060", "tcp://[fd00::a00:1]:5060"]
trust = ["10.0.0.0/16", "fd00::a00:0/112"]
aliases = ["proxy.ims.test"]
"#;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub at: SocketAddr,
    pub is_tcp: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    Udp { from: SocketAddr },
    Tcp(Conn),
}

impl Peer {
    pub const fn udp(ip: [u8; 4], port: u16) -> Peer {
        Peer { at: SocketAddr::new(IpAddr::V4(Ipv4Addr::from_octets(ip)), port), is_tcp: false }
    }

    pub const fn tcp(self) -> Peer {
        Peer { is_tcp: true, ..self }
    }

    pub fn port(self, port: u16) -> Peer {
        Peer { at: SocketAddr::new(self.at.ip(), port), ..self }
    }

    pub fn v6(self) -> Peer {
        let IpAddr::V4(ip) = self.at.ip() else { return self };
        let ip = Ipv6Addr::from_bits(0xfd << 120 | u128::from(ip.to_bits()));
        Peer { at: SocketAddr::new(ip.into(), self.at.port()), ..self }
    }

    pub fn uri(self) -> String {
        format!("sip:{}{}", self.at, if self.is_tcp { ";transport=tcp" } else { "" })
    }

    pub fn via(self, branch: &str) -> String {
        let transport = if self.is_tcp { "TCP" } else { "UDP" };
        format!("SIP/2.0/{transport} {};branch=z9hG4bK{branch}", self.at)
    }

    pub fn tag(self) -> String {
        self.at.to_string().replace([':', '[', ']'], "-")
    }

    /// As a configuration names it.
    pub fn endpoint(self) -> String {
        format!("{}://{}", if self.is_tcp { "tcp" } else { "udp" }, self.at)
    }

    fn proxy(self) -> SocketAddr {
        if self.at.is_ipv4() { PROXY.at } else { PROXY.v6().at }
    }
}

/// A `[[sip.pool]]` table. More of its keys may follow.
pub fn pool(name: &str, instances: &[Peer]) -> String {
    let instance = |peer: &Peer| format!("{{ connect = \"{}\" }},", peer.endpoint());
    let instances: String = instances.iter().map(instance).collect();
    format!("[[sip.pool]]\nname = \"{name}\"\ninstances = [{instances}]\n")
}

/// Runs a scenario with 1, 2, 4 and 16 workers. `config` goes on from the `[sip]` table.
pub fn scenario(config: &str, play: impl Fn(&mut World)) {
    for workers in [1, 2, 4, 16] {
        println!("with {workers} workers");
        let mut world = World::new(config, workers);
        play(&mut world);
        world.assert_nothing_leaked();
    }
}

/// The assertions of any world that has `receive` and `receive_all`.
macro_rules! expectations {
    () => {
        /// Exactly these methods and codes have come for the peer.
        #[track_caller]
        pub fn expect_all<const N: usize>(&mut self, peer: Peer, kinds: [&str; N]) -> [Sip; N] {
            let messages = self.receive(peer);
            assert_eq!(messages.iter().map(Sip::kind).collect::<Vec<_>>(), kinds, "{messages:?}");
            messages.try_into().unwrap()
        }

        #[track_caller]
        pub fn expect(&mut self, peer: Peer, kind: &str) -> Sip {
            let [message] = self.expect_all(peer, [kind]);
            message
        }

        #[track_caller]
        pub fn expect_silence(&mut self) {
            assert_eq!(self.receive_all(), []);
        }
    };
}
pub(crate) use expectations;

pub struct World {
    pub sim: Sim,
    peers: Peers,
}

#[derive(Default)]
struct Peers {
    listening: Vec<Peer>,
    /// With what has been read of the next message.
    connections: Vec<(Peer, Conn, Vec<u8>)>,
    inbox: Vec<(Peer, Sip)>,
    /// What each answers to a probe, if not 200. None is silence.
    probe_answers: Vec<(Peer, Option<u16>)>,
    not_reading: Vec<Peer>,
    probed: Vec<Peer>,
}

impl World {
    pub fn new(config: &str, workers: usize) -> World {
        let mut world = World {
            sim: Sim::new(&format!("{SIP_TABLE}{config}"), workers),
            peers: Peers::default(),
        };
        HOPS.iter().flat_map(|hop| [*hop, hop.v6()]).for_each(|hop| world.listen(hop.tcp()));
        world.advance(Duration::ZERO);
        world
    }

    /// `config` goes on from the `[sip]` table, in which `(old, new)` is replaced.
    #[track_caller]
    pub fn reload_with(&mut self, (old, new): (&str, &str), config: &str) {
        self.sim.begin_reload(&format!("{}{config}", SIP_TABLE.replace(old, new))).unwrap();
        self.advance(Duration::ZERO);
        while self.sim.reloaded.is_none() {
            self.advance(Duration::from_millis(50));
        }
    }

    #[track_caller]
    pub fn reload(&mut self, config: &str) {
        self.reload_with(("", ""), config);
    }

    pub fn listen(&mut self, peer: Peer) {
        self.sim.set_listening(peer.at, true);
        self.peers.listening.push(peer);
    }

    pub fn send(&mut self, from: Peer, message: &Sip) {
        self.send_bytes(from, message.to_string().as_bytes());
    }

    pub fn send_bytes(&mut self, from: Peer, bytes: &[u8]) {
        if from.is_tcp {
            let conn = self.connection(from);
            self.sim.write(conn, bytes);
        } else {
            self.sim.send_udp(from.at, from.proxy(), bytes);
        }
    }

    /// The peer's newest connection with the proxy, made now if it has none.
    pub fn connection(&mut self, peer: Peer) -> Conn {
        if let Some((_, conn, _)) = self.peers.connections.iter().rfind(|it| it.0 == peer) {
            return *conn;
        }
        let source = peer.port(40_000 + self.peers.connections.len() as u16);
        let conn = self.sim.connect(source.at, peer.proxy());
        self.peers.connections.push((peer, conn, Vec::new()));
        conn
    }

    /// Sends a response the way that its request came.
    pub fn reply(&mut self, by: Peer, response: &Sip) {
        deliver(&mut self.sim, by, response);
    }

    pub fn respond(&mut self, by: Peer, request: &Sip, code: u16) {
        self.reply(by, &request.response(code, by));
    }

    /// All that has come for anyone, but probes.
    pub fn receive_all(&mut self) -> Vec<(Peer, Sip)> {
        self.peers.run(&mut self.sim);
        std::mem::take(&mut self.peers.inbox)
    }

    pub fn receive(&mut self, peer: Peer) -> Vec<Sip> {
        self.peers.run(&mut self.sim);
        self.peers.inbox.extract_if(.., |it| it.0 == peer).map(|it| it.1).collect()
    }

    expectations!();

    /// Exactly one message has come for anyone.
    #[track_caller]
    pub fn expect_somewhere(&mut self, kind: &str) -> (Peer, Sip) {
        let mut all = self.receive_all();
        assert_eq!(all.iter().map(|it| it.1.kind()).collect::<Vec<_>>(), [kind], "{all:?}");
        all.remove(0)
    }

    /// Sends a request, and returns who got it, and as what.
    #[track_caller]
    pub fn forward(&mut self, from: Peer, request: &Sip) -> (Peer, Sip) {
        self.send(from, request);
        if request.kind() == "INVITE" {
            self.expect(from, "100");
        }
        self.expect_somewhere(request.kind())
    }

    /// A request and its 200. Returns who got the request, and the two as they arrived.
    #[track_caller]
    pub fn transact(&mut self, from: Peer, request: &Sip) -> (Peer, Sip, Sip) {
        let (to, forwarded) = self.forward(from, request);
        self.respond(to, &forwarded, 200);
        (to, forwarded, self.expect(from, "200"))
    }

    /// The proxy answers the request itself, and sends nothing else.
    #[track_caller]
    pub fn expect_refusal(&mut self, from: Peer, request: &Sip, code: &str) -> Sip {
        self.send(from, request);
        let response = self.expect(from, code);
        self.expect_silence();
        response
    }

    pub fn advance(&mut self, span: Duration) {
        self.sim.advance_with(span, |sim| self.peers.run(sim));
    }

    /// How many milliseconds from now each message came for the peer, within a span.
    pub fn arrivals(&mut self, peer: Peer, span: Duration) -> Vec<(u128, Sip)> {
        let (start, mut arrivals) = (self.sim.elapsed(), Vec::new());
        self.sim.advance_with(span, |sim| {
            self.peers.run(sim);
            let at = (sim.elapsed() - start).as_millis();
            arrivals
                .extend(self.peers.inbox.extract_if(.., |it| it.0 == peer).map(|it| (at, it.1)));
        });
        arrivals
    }

    pub fn answer_probes(&mut self, peer: Peer, code: Option<u16>) {
        self.peers.probe_answers.retain(|it| it.0 != peer);
        self.peers.probe_answers.push((peer, code));
    }

    pub fn set_reading(&mut self, peer: Peer, reading: bool) {
        self.peers.not_reading.retain(|&other| other != peer);
        self.peers.not_reading.extend((!reading).then_some(peer));
    }

    /// Its process ends: connections close, new ones are refused, and datagrams bounce.
    pub fn kill(&mut self, peer: Peer) {
        self.peers.run(&mut self.sim);
        self.sim.set_listening(peer.at, false);
        self.sim.set_unreachable(peer.at, true);
        self.disconnect(peer);
    }

    pub fn revive(&mut self, peer: Peer) {
        self.sim.set_listening(peer.at, true);
        self.sim.set_unreachable(peer.at, false);
        self.answer_probes(peer, Some(200));
    }

    pub fn disconnect(&mut self, peer: Peer) {
        for (_, conn, _) in self.peers.connections.extract_if(.., |it| it.0 == peer) {
            self.sim.close(conn);
        }
    }

    pub fn probes_to(&self, peer: Peer) -> usize {
        self.peers.probed.iter().filter(|&&probed| probed == peer).count()
    }

    pub fn is_up(&self, pool: &str, peer: Peer) -> bool {
        let name = peer.endpoint();
        let labels = format!("protocol=\"sip\",pool=\"{pool}\",instance_name=\"{name}\"");
        self.sim.metric(&format!("instance_up{{{labels}}}")) == 1
    }

    pub fn count(&self, event: &str) -> u64 {
        self.sim.metric(&format!("sip_{event}_total"))
    }

    pub fn drops(&self, reason: &str) -> u64 {
        self.sim.drops("sip", reason)
    }

    /// Whatever the peers left undone, the timers empty every table.
    #[track_caller]
    pub fn assert_nothing_leaked(&mut self) {
        for _ in 0..9 {
            if self.sim.metric("sip_transactions") > 0 {
                self.advance(Duration::from_secs(33));
            }
        }
        for gauge in ["sip_transactions", "sip_pending_requests", "sip_message_memory_bytes"] {
            assert_eq!(self.sim.metric(gauge), 0, "{gauge}");
        }
    }
}

impl Peers {
    fn run(&mut self, sim: &mut Sim) {
        loop {
            let arrived = self.collect(sim);
            if arrived.is_empty() {
                return;
            }
            for (peer, message) in arrived {
                if message.kind() != "OPTIONS" || !message.get("From").contains("imsplane") {
                    self.inbox.push((peer, message));
                    continue;
                }
                self.probed.push(peer);
                let answer = self.probe_answers.iter().find(|it| it.0 == peer);
                if let Some(code) = answer.map_or(Some(200), |it| it.1) {
                    deliver(sim, peer, &message.response(code, peer));
                }
            }
        }
    }

    fn collect(&mut self, sim: &mut Sim) -> Vec<(Peer, Sip)> {
        let mut arrived = Vec::new();
        for mut packet in sim.receive_all_udp() {
            let message = Sip::take(&mut packet.payload).expect("a datagram is a whole message");
            assert_eq!(packet.payload, b"", "and no more than one");
            let path = Some(Path::Udp { from: packet.from });
            arrived.push((Peer { at: packet.to, is_tcp: false }, Sip { path, ..message }));
        }
        for &peer in &self.listening {
            let accepted = std::iter::from_fn(|| sim.accept(peer.at));
            self.connections.extend(accepted.map(|conn| (peer, conn, Vec::new())));
        }
        for (peer, conn, bytes) in &mut self.connections {
            if !self.not_reading.contains(peer) {
                bytes.extend(sim.read(*conn));
                let (messages, path) = (std::iter::from_fn(|| Sip::take(bytes)), Path::Tcp(*conn));
                arrived.extend(messages.map(|it| (*peer, Sip { path: Some(path), ..it })));
            }
        }
        arrived
    }
}

fn deliver(sim: &mut Sim, by: Peer, response: &Sip) {
    let bytes = response.to_string().into_bytes();
    match response.path.expect("it answers a request that came from the proxy") {
        Path::Udp { from } => sim.send_udp(by.at, from, &bytes),
        Path::Tcp(conn) => sim.write(conn, &bytes),
    }
}
