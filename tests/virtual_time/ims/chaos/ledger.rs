//! Each SIP request that has reached a node in its present life, and the node's final answers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::*;

#[derive(Default)]
pub struct Ledger {
    /// By node, by sender, and by CSeq and top branch.
    pub answers: BTreeMap<(IpAddr, IpAddr, String), Vec<u16>>,
    /// Of every datagram so far.
    pub digest: u64,
}

impl Ledger {
    pub fn note(&mut self, packet: &Packet, fate: Fate) {
        self.digest = xxh3_64_with_seed(&packet.payload, self.digest);
        let text = str::from_utf8(&packet.payload).unwrap();
        let code = text.strip_prefix("SIP/2.0 ").map(|it| it[..3].parse::<u16>().unwrap());
        let (from, to) = (packet.from.ip(), packet.to.ip());
        let (node, sender) = if code.is_some() { (from, to) } else { (to, from) };
        let is_node = matches!(node, IpAddr::V4(ip) if ip.octets()[..3] == [10, 0, 0]);
        let is_answered = !["ACK", "OPTIONS", "\r\n"].iter().any(|it| text.starts_with(it));
        if !is_node || !is_answered || code.map_or(fate == Fate::Lost, |code| code < 200) {
            return;
        }
        let after = |name| text.split_once(name).unwrap().1.split(['\r', ';', ',']).next().unwrap();
        let id = format!("{} {}", after("\nCSeq: "), after(";branch="));
        if !id.contains("OPTIONS") {
            let codes = self.answers.entry((node, sender, id)).or_default();
            codes.extend(code.filter(|code| !codes.contains(code)));
        }
    }

    /// It has been dead, so the answers to its own requests may have bounced unseen.
    pub fn forget(&mut self, node: IpAddr) {
        self.answers.retain(|key, codes| key.0 != node && (key.1 != node || !codes.is_empty()));
    }
}
