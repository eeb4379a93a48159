//! What the zone should say, and the update that makes it so (RFC 2136 §2.5).
//!
//! A host's address is there just as long as an SRV record names it. So a CFS needs no memory of
//! what another has published: the SRV records lead to all of it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use hickory_proto::rr::rdata::SRV;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};

use crate::control::config::cscf::SipUri;
use crate::control::config::dns_update::{DnsUpdate, Weights};
use crate::ims::transfer::api::NodeStatus;

/// RFC 3263 §4.1.
const UDP: &str = "_sip._udp";
const TCP: &str = "_sip._tcp";
const TLS: &str = "_sips._tcp";
const TOP_WEIGHT: u64 = 100;
/// A weight that follows the load must move this far to be worth an update.
const WEIGHT_STEP: u16 = 10;

/// The SRV sets, by name, of each role that has a node to offer. The others are left as they are.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wanted(BTreeMap<Name, Vec<Target>>);

#[derive(Clone, Debug, PartialEq)]
struct Target {
    host: Name,
    address: SocketAddr,
    weight: u16,
}

/// The SRV sets that the server has under the same names.
pub type Found = BTreeMap<Name, Vec<SRV>>;

impl Wanted {
    pub fn new(config: &DnsUpdate, nodes: &[NodeStatus]) -> Wanted {
        let (hosts, mut sets) = (config.hosts(), BTreeMap::new());
        for (role, service) in config.services() {
            let offered = nodes.iter().filter(|it| it.node.role == role && it.is_available());
            let offered = Vec::from_iter(offered);
            let most = offered.iter().map(|it| merit(config.weights, it)).fold(1, u64::max);
            let targets = Vec::from_iter(offered.iter().filter_map(|it| {
                let uri: SipUri = it.node.uri.parse().ok()?;
                let target = Target {
                    host: hosts.prepend_label(it.node.name.as_bytes()).ok()?,
                    address: it.node.socket_address()?,
                    // With 0, a node would hardly ever be drawn, even as the next to try.
                    weight: ((merit(config.weights, it) * TOP_WEIGHT + most / 2) / most).max(1)
                        as u16,
                };
                Some((prefix(&uri), target))
            }));
            for prefix in [UDP, TCP, TLS].into_iter().filter(|_| !targets.is_empty()) {
                let name = Name::parse(prefix, Some(&service.0)).expect("a domain leaves room");
                let targets = targets.iter().filter(|it| it.0 == prefix);
                sets.insert(name, targets.map(|it| it.1.clone()).collect());
            }
        }
        Wanted(sets)
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.0.keys()
    }

    /// Whether they differ in more than their weights.
    pub fn has_other_nodes_than(&self, old: &Wanted) -> bool {
        !self.places().eq(old.places())
    }

    /// Of the same nodes.
    pub fn has_drifted_from(&self, old: &Wanted) -> bool {
        let mut pairs = self.targets().zip(old.targets());
        pairs.any(|(new, old)| new.weight.abs_diff(old.weight) >= WEIGHT_STEP)
    }

    pub fn is_met_by(&self, config: &DnsUpdate, found: &Found) -> bool {
        found.iter().all(|(name, set)| {
            let wanted = self.0.get(name).map_or(&[][..], Vec::as_slice);
            wanted.iter().all(|it| set.contains(&it.srv()))
                && set.iter().filter(|it| is_replaced(config, wanted, it)).count() == wanted.len()
        })
    }

    /// The update section. To apply it twice does no harm.
    pub fn update(&self, config: &DnsUpdate, found: &Found) -> Vec<Record> {
        let ttl = config.ttl.0.as_secs() as u32;
        let add = |name: &Name, data| Record::from_rdata(name.clone(), ttl, data);
        let delete = |class, name: &Name, data| {
            let mut record = Record::from_rdata(name.clone(), 0, data);
            record.dns_class = class;
            record
        };
        let delete_set = |name: &Name, kind| delete(DNSClass::ANY, name, RData::Update0(kind));

        let old = found.iter().flat_map(|(name, set)| set.iter().map(move |it| (name, it)));
        let old = old.filter(|(_, it)| is_ours(config, it));
        let hosts = old.clone().map(|(_, it)| &it.target).chain(self.targets().map(|it| &it.host));
        let mut records = Vec::new();
        for host in BTreeSet::from_iter(hosts) {
            records.extend([RecordType::A, RecordType::AAAA].map(|kind| delete_set(host, kind)));
        }
        for (name, targets) in &self.0 {
            if targets.is_empty() {
                let ours = old.clone().filter(|it| it.0 == name).map(|it| RData::SRV(it.1.clone()));
                records.extend(ours.map(|data| delete(DNSClass::NONE, name, data)));
            } else {
                records.push(delete_set(name, RecordType::SRV));
                records.extend(targets.iter().map(|it| add(name, RData::SRV(it.srv()))));
            }
        }
        records.extend(self.targets().map(|it| match it.address.ip().to_canonical() {
            IpAddr::V4(ip) => add(&it.host, RData::A(ip.into())),
            IpAddr::V6(ip) => add(&it.host, RData::AAAA(ip.into())),
        }));
        records
    }

    /// For the log.
    pub fn describe(&self) -> String {
        let target = |it: &Target| {
            let label = String::from_utf8_lossy(it.host.iter().next().unwrap_or_default());
            format!("{label}={}", it.weight)
        };
        let set = |(name, targets): (&Name, &Vec<Target>)| {
            format!("{name} {}", Vec::from_iter(targets.iter().map(target)).join(" "))
        };
        Vec::from_iter(self.0.iter().filter(|it| !it.1.is_empty()).map(set)).join(", ")
    }

    fn targets(&self) -> impl Iterator<Item = &Target> {
        self.0.values().flatten()
    }

    fn places(&self) -> impl Iterator<Item = (&Name, &Name, SocketAddr)> {
        self.0.iter().flat_map(|(name, set)| set.iter().map(move |it| (name, &it.host, it.address)))
    }
}

impl Target {
    fn srv(&self) -> SRV {
        SRV::new(0, self.weight, self.address.port(), self.host.clone())
    }
}

fn merit(rule: Weights, it: &NodeStatus) -> u64 {
    match rule {
        Weights::Equal => 1,
        Weights::Capacity => it.node.capacity.into(),
        Weights::SpareCapacity => u64::from(it.node.capacity).saturating_sub(it.users),
    }
}

fn prefix(uri: &SipUri) -> &'static str {
    match uri.uri().param(b"transport") {
        _ if uri.uri().is_tls() => TLS,
        Some(name) if name.eq_ignore_ascii_case(b"tcp") => TCP,
        _ => UDP,
    }
}

fn is_ours(config: &DnsUpdate, record: &SRV) -> bool {
    record.target.base_name() == config.hosts()
}

/// The operator's own records stay, for a transport that no node is offered on.
fn is_replaced(config: &DnsUpdate, wanted: &[Target], record: &SRV) -> bool {
    !wanted.is_empty() || is_ours(config, record)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ims::transfer::api::{Health, Node, Role};

    fn wanted(rule: &str, nodes: &[NodeStatus]) -> Wanted {
        let keys = "server = '::1'\nzone = 'test'\nkey_file = ''\npcscf = 'p.test'";
        Wanted::new(&toml::from_str(&format!("{keys}\nweights = '{rule}'")).unwrap(), nodes)
    }

    fn pcscf(name: &str, capacity: u32, users: u64) -> NodeStatus {
        let uri = "sip:127.0.0.1".into();
        let node = Node { name: name.into(), role: Role::Pcscf, uri, address: None, capacity };
        NodeStatus { node, health: Health::Up, draining: false, users, configured: true }
    }

    #[test]
    fn weights_follow_the_rule_and_are_never_zero() {
        let nodes = [pcscf("a", 3000, 2500), pcscf("b", 1000, 0), pcscf("c", 1, 7)];
        for (rule, weights) in [
            ("equal", "a=100 b=100 c=100"),
            ("capacity", "a=100 b=33 c=1"),
            ("spare-capacity", "a=50 b=100 c=1"),
        ] {
            assert_eq!(wanted(rule, &nodes).describe(), format!("_sip._udp.p.test. {weights}"));
        }
    }

    #[test]
    fn only_a_large_change_of_load_counts() {
        let with =
            |users| wanted("spare-capacity", &[pcscf("a", 1000, users), pcscf("b", 1000, 0)]);
        assert!(!with(290).has_drifted_from(&with(200)) && with(300).has_drifted_from(&with(200)));
        assert!(!with(900).has_other_nodes_than(&with(0)));
    }

    #[test]
    fn a_role_with_no_node_to_offer_is_left_alone() {
        let down = NodeStatus { health: Health::Down, ..pcscf("a", 1, 0) };
        let draining = NodeStatus { draining: true, ..pcscf("b", 1, 0) };
        assert_eq!(wanted("equal", &[down, draining]).names().count(), 0);
    }
}
