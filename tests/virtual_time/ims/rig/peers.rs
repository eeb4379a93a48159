//! The SIP peers that the test plays: phones, application servers, gateways. Any address that no
//! node has is one. They answer the nodes' probes by themselves.

use std::net::SocketAddr;

use super::wires::End;
use super::{Path, Peer, Sip, World};
use crate::sim::Packet;
use crate::sip::world::expectations;

#[derive(Default)]
pub struct Peers {
    pub listening: Vec<SocketAddr>,
    pub dead: Vec<SocketAddr>,
    /// Those whose datagrams are kept as they came.
    pub raw: Vec<SocketAddr>,
    pub datagrams: Vec<Packet>,
    inbox: Vec<(Peer, Sip)>,
    /// What is not SIP, such as the answer to a keep-alive.
    other_bytes: Vec<(Peer, Vec<u8>)>,
}

impl World {
    pub fn send(&mut self, from: Peer, to: Peer, message: &Sip) {
        self.send_bytes(from, to, message.to_string().as_bytes());
    }

    /// Over the transport of `from`, on its connection with `to` if it has one.
    pub fn send_bytes(&mut self, from: Peer, to: Peer, bytes: &[u8]) {
        self.queue_bytes(from, to, bytes);
        self.settle();
    }

    /// Without running the nodes, so that they see several messages at once.
    pub fn queue_bytes(&mut self, from: Peer, to: Peer, bytes: &[u8]) {
        if !from.is_tcp {
            return self.post(Packet { from: from.at, to: to.at, payload: bytes.to_vec() });
        }
        let source = from.port(40_000 + self.wires.count() as u16 % 20_000).at;
        let known = self.wires.find(End::Peer(from), Some(to.at));
        let stream = known.unwrap_or_else(|| self.open(End::Peer(from), source, to.at));
        self.write(stream, End::Peer(from), bytes);
    }

    /// Sends a response the way that its request came.
    pub fn reply(&mut self, by: Peer, response: &Sip) {
        self.queue_reply(by, response);
        self.settle();
    }

    pub fn respond(&mut self, by: Peer, request: &Sip, code: u16) {
        self.reply(by, &request.response(code, by));
    }

    /// Lets the nodes dial the peer over TCP.
    pub fn listen(&mut self, peer: Peer) {
        self.peers.listening.push(peer.at);
        self.peers.dead.retain(|&at| at != peer.at);
        self.publish_listeners();
    }

    pub fn hang_up(&mut self, peer: Peer) {
        while let Some(stream) = self.wires.find(End::Peer(peer.tcp()), None) {
            self.cut(stream);
        }
        self.settle();
    }

    /// Until it `listen`s again, its connections are refused and its datagrams bounce.
    pub fn kill(&mut self, peer: Peer) {
        self.peers.listening.retain(|&at| at != peer.at);
        self.peers.dead.push(peer.at);
        self.publish_listeners();
        self.hang_up(peer);
    }

    /// What comes for this address is then left to [`World::take_datagrams`].
    pub fn bind_raw(&mut self, at: SocketAddr) {
        self.peers.raw.push(at);
    }

    pub fn has_datagrams(&self) -> bool {
        !self.peers.datagrams.is_empty()
    }

    pub fn take_datagrams(&mut self) -> Vec<Packet> {
        std::mem::take(&mut self.peers.datagrams)
    }

    pub fn receive_all(&mut self) -> Vec<(Peer, Sip)> {
        self.settle();
        std::mem::take(&mut self.peers.inbox)
    }

    pub fn receive(&mut self, peer: Peer) -> Vec<Sip> {
        self.settle();
        self.peers.inbox.extract_if(.., |it| it.0 == peer).map(|it| it.1).collect()
    }

    pub fn receive_other_bytes(&mut self, peer: Peer) -> Vec<u8> {
        self.peers.other_bytes.extract_if(.., |it| it.0 == peer).flat_map(|it| it.1).collect()
    }

    expectations!();

    pub(super) fn hand_to_peer(&mut self, peer: Peer, path: Path, mut bytes: Vec<u8>) {
        let is_text = bytes.first().is_some_and(u8::is_ascii_uppercase);
        let Some(mut message) = is_text.then(|| Sip::take(&mut bytes)).flatten() else {
            return self.peers.other_bytes.push((peer, bytes));
        };
        message.path = Some(path);
        if message.is_probe() {
            self.queue_reply(peer, &message.response(200, peer));
        } else {
            self.peers.inbox.push((peer, message));
        }
    }

    fn queue_reply(&mut self, by: Peer, response: &Sip) {
        let payload = response.to_string().into_bytes();
        match response.path.expect("its request came from a node") {
            Path::Udp { from } => self.post(Packet { from: by.at, to: from, payload }),
            Path::Tcp(stream) => self.write(stream.0, End::Peer(by.tcp()), &payload),
        }
    }
}

impl Sip {
    /// Or the answer to one.
    pub(super) fn is_probe(&self) -> bool {
        self.all("CSeq").iter().any(|it| it.ends_with("OPTIONS"))
            && self.all("From").iter().any(|it| it.contains("sip:imsplane@"))
    }
}
