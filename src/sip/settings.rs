//! The configuration, in the form that the relay path reads. Each worker has a copy.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::FixedState;
use regex::bytes::Regex;

use super::flow::Flow;
use crate::control::config::diameter::HostPattern;
use crate::control::config::positions::{self, Pool as _};
use crate::control::config::sip::{self, Service, Sip};
use crate::control::config::{Config, Endpoint, Io, Name, Network, Transport};
use crate::nexthop::{Member, Standing};
use crate::tls::Certificate;
use crate::wire::sip::{Uri, Via};
use crate::worker::Protocol;

#[derive(Clone)]
pub struct Settings {
    pub worker: u8,
    pub service: Service,
    /// Among the node's proxies, and among its datagram sockets.
    pub place: u8,
    pub first_socket: usize,
    pub faces_phones: bool,
    pub answer_timeout: Duration,
    pub listeners: Vec<Listener>,
    pub rules: Vec<Rule>,
    pub record_route: bool,
    pub max_transactions: usize,
    pub message_memory: usize,
    /// By pool and member.
    pub instances: Vec<Vec<Flow>>,
    /// Its keys are the operator's, so a quick hash is safe.
    hops: HashMap<Endpoint, Vec<Hop>, FixedState>,
    /// The pools that serve, in the order of the file.
    pool_names: Vec<(Name, u8)>,
    trust: Vec<Network>,
    /// The UDP listeners of the node's other CSCFs, if this is one.
    siblings: Vec<Sibling>,
    /// Whether a datagram for one of those is handed over inside. A bypass port would not bring it back.
    hairpins: bool,
    aliases: Vec<Name>,
    /// The `host` of each TLS instance.
    certified: HashMap<SocketAddr, Name>,
    tls_clients: Option<Vec<HostPattern>>,
}

#[derive(Clone)]
struct Sibling {
    address: SocketAddr,
    place: u8,
    listener: u8,
}

/// An instance of a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub pool: u8,
    pub member: Member,
}

#[derive(Clone)]
pub struct Listener {
    pub at: Endpoint,
    /// For a datagram, and for a stream.
    vias: [Box<[u8]>; 2],
    /// With `sip:`, and with `sips:`.
    record_routes: [Box<[u8]>; 2],
}

#[derive(Clone)]
pub struct Rule {
    pub methods: Option<Vec<String>>,
    pub uri: Option<Regex>,
    pub from: Option<Vec<Network>>,
    /// Several for a fork, and none to follow the Request-URI.
    pub pools: Vec<u8>,
}

impl Listener {
    /// `name` takes the place of its address in Record-Route.
    fn new(at: Endpoint, name: Option<&Name>) -> Listener {
        let address = SocketAddr::new(at.address.ip(), at.address.port());
        let via = |name| format!("Via: SIP/2.0/{name} {address};branch=").into_bytes().into();
        let stream = if at.transport == Transport::Tls { "TLS" } else { "TCP" };
        let host = name.map_or(address.to_string(), |name| format!("{name}:{}", address.port()));
        let record_route = |scheme, transport| {
            format!("Record-Route: <{scheme}:{host}{transport};lr").into_bytes().into()
        };
        let record_routes =
            [record_route("sip", transport_param(at.transport)), record_route("sips", "")];
        Listener { at, vias: [via("UDP"), via(stream)], record_routes }
    }

    /// Our Record-Route up to the end of its URI.
    #[inline]
    pub fn record_route(&self, is_sips: bool) -> &[u8] {
        &self.record_routes[usize::from(is_sips)]
    }

    /// Our Via up to the value of its branch, without the header's name.
    #[inline]
    pub fn via_start(&self, transport: Transport) -> &[u8] {
        &self.via(transport)["Via: ".len()..]
    }

    /// Our Via up to the value of its branch.
    #[inline]
    pub fn via(&self, transport: Transport) -> &[u8] {
        &self.vias[usize::from(transport != Transport::Udp)]
    }
}

/// What a `sip:` URI needs to be reached this way.
pub fn transport_param(transport: Transport) -> &'static str {
    match transport {
        Transport::Tcp => ";transport=tcp",
        Transport::Tls => ";transport=tls",
        _ => "",
    }
}

impl Settings {
    pub fn new(node: &Config, config: &Sip, place: u8) -> Settings {
        let credentials = node.tls.as_ref().and_then(|tls| tls.credentials.as_ref());
        let certificate = credentials.map(|credentials| &credentials.certificate);
        let sockets = node.proxies().zip(0..).flat_map(|(proxy, place)| {
            let udp = proxy.listen.iter().zip(0..).filter(|(at, _)| at.transport == Transport::Udp);
            udp.map(move |(at, listener)| {
                (proxy.service, Sibling { address: at.address, place, listener })
            })
        });
        let sockets = Vec::from_iter(sockets);
        let is_sibling =
            |other: Service| other != config.service && other.is_role() && config.service.is_role();
        // A peer that follows our Record-Route checks our certificate against it (RFC 5922 7.3).
        let listener = |at: Endpoint| {
            let lacks_address = |it: &&Certificate| !it.has_address(at.address.ip());
            let shown = certificate.filter(|_| at.transport == Transport::Tls);
            Listener::new(at, shown.filter(lacks_address).and_then(|it| config.certified_alias(it)))
        };
        let certified =
            |it: &sip::Instance| Some((it.connect.address, it.host.as_deref()?.clone()));
        // Those that serve come first, in the order of the file.
        let mut hops = Vec::from_iter(config.pools.iter().zip(0..).flat_map(|(pool, index)| {
            let members =
                pool.instances.iter().enumerate().filter(|(_, it)| !it.standing.is_gone());
            members.map(move |(at, it)| (Hop { pool: index, member: Member::new(at) }, it))
        }));
        hops.sort_by_key(|(hop, it)| {
            (it.standing != Standing::Serving, config.pools[usize::from(hop.pool)].rank())
        });
        let pool_index = |name| config.pool_index(name).expect("names were checked") as u8;
        let rule = |rule: &'_ sip::Rule, pools| Rule {
            methods: rule.methods.as_ref().map(|all| all.iter().map(|it| it.to_string()).collect()),
            uri: rule.uri.as_ref().map(|pattern| pattern.0.clone()),
            from: rule.from.as_ref().map(|networks| networks.to_vec()),
            pools,
        };
        let mut settings = Settings {
            worker: 0,
            service: config.service,
            place,
            first_socket: sockets.iter().filter(|(_, it)| it.place < place).count(),
            answer_timeout: config.answer_timeout,
            faces_phones: config.service == Service::Pcscf,
            siblings: sockets.into_iter().filter(|it| is_sibling(it.0)).map(|it| it.1).collect(),
            hairpins: config.service.is_role() && *node.dataplane.io != Io::Kernel,
            pool_names: (positions::serving(&config.pools).into_iter())
                .map(|at| ((*config.pools[at].name).clone(), at as u8))
                .collect(),
            listeners: config.listen.iter().map(|at| listener(**at)).collect(),
            rules: (config.rules.iter())
                .map(|it| rule(it, it.pools().map(|name| pool_index(name)).collect()))
                .collect(),
            record_route: config.record_route,
            max_transactions: *config.max_transactions,
            message_memory: config.message_memory.0,
            instances: Vec::new(),
            hops: HashMap::default(),
            trust: config.trust.iter().map(|network| **network).collect(),
            aliases: config.aliases.clone(),
            certified: hops.iter().rev().filter_map(|(_, it)| certified(it)).collect(),
            tls_clients: config.tls_clients.clone(),
        };
        for pool in &config.pools {
            let flow = |it: &sip::Instance| {
                settings.flow_to(*it.connect).expect("a listener for it was checked")
            };
            settings.instances.push(pool.instances.iter().map(flow).collect());
        }
        for (hop, instance) in hops {
            settings.hops.entry(*instance.connect).or_default().push(hop);
        }
        settings
    }

    /// Each worker has its own connection to an instance.
    pub fn for_worker(&self, worker: u8) -> Settings {
        let mut settings = Settings { worker, ..self.clone() };
        settings.instances.iter_mut().flatten().for_each(|flow| flow.worker = worker);
        settings
    }

    #[inline]
    pub fn listener(&self, flow: &Flow) -> &Listener {
        &self.listeners[usize::from(flow.listener)]
    }

    #[inline]
    pub fn instance(&self, hop: Hop) -> Flow {
        self.instances[usize::from(hop.pool)][hop.member.index()]
    }

    /// The instances at this address: one for each pool that lists it.
    pub fn hops_at(&self, at: Endpoint) -> &[Hop] {
        self.hops.get(&at).map_or(&[], Vec::as_slice)
    }

    pub fn is_instance(&self, neighbour: &Flow) -> bool {
        !self.hops_at(neighbour.listening_at()).is_empty()
    }

    #[inline]
    pub fn trusts(&self, neighbour: &Flow) -> bool {
        self.trust.iter().any(|network| network.contains(neighbour.remote.ip()))
            || self.sibling(neighbour).is_some()
    }

    /// Whether a CSCF may send there what a dialog's Route or Request-URI asks it to.
    pub fn is_inside(&self, to: &Flow) -> bool {
        self.trusts(to) || self.is_instance(to)
    }

    #[inline]
    fn sibling(&self, flow: &Flow) -> Option<&Sibling> {
        self.siblings.iter().find(|it| it.address == flow.remote && flow.is_udp())
    }

    /// The place of the proxy that `to` leads to, and the flow as that sees it.
    #[inline(always)]
    pub fn hairpin(&self, to: &Flow) -> Option<(u8, Flow)> {
        let sibling = self.hairpins.then(|| self.sibling(to))??;
        let from = self.listener(to).at.address;
        Some((sibling.place, Flow::new(Transport::Udp, sibling.listener, self.worker, from)))
    }

    /// A phone is answered where it sent from, with or without `rport`: nothing else passes a NAT.
    #[inline]
    pub fn way_back(&self, source: &Flow, via: &Via<'_>) -> Flow {
        let back = source.back(via);
        if self.faces_phones && !self.trusts(source) {
            Flow { remote: source.remote, ..back }
        } else {
            back
        }
    }

    pub fn pool_named(&self, host: &[u8]) -> Option<u8> {
        let found =
            self.pool_names.iter().find(|(name, _)| name.0.as_bytes().eq_ignore_ascii_case(host));
        found.map(|&(_, pool)| pool)
    }

    /// In the order of the file.
    #[inline]
    pub fn serving_pools(&self) -> impl Iterator<Item = u8> {
        self.pool_names.iter().map(|&(_, pool)| pool)
    }

    pub fn accepts_at(&self, local: SocketAddr) -> bool {
        self.listeners.iter().any(|it| it.at.address == local && it.at.transport.runs_on_tcp())
    }

    /// What the certificate of a TLS hop must name: an instance's `host`, or else the address.
    pub fn name_at(&self, address: SocketAddr) -> Arc<str> {
        self.certified
            .get(&address)
            .map_or_else(|| address.ip().to_string().into(), |it| it.0.clone())
    }

    /// Whether it may connect from there. Requests for an instance may take a connection that
    /// comes from its very address, so there nobody else will do.
    pub fn admits(&self, from: SocketAddr, certificate: &Certificate) -> bool {
        let is_called = |name: &Name| certificate.has_name(Protocol::Sip, &name.0);
        let is_listed = |pattern: &HostPattern| {
            certificate.names(Protocol::Sip).iter().any(|name| pattern.matches(name.as_bytes()))
        };
        match (self.certified.get(&from), &self.tls_clients) {
            (Some(instance), _) => is_called(instance),
            (None, Some(all)) => {
                all.iter().any(is_listed) || self.certified.values().any(is_called)
            }
            (None, None) => true,
        }
    }

    /// Whether [`Settings::admits`] says the same as for `other`.
    pub fn admits_as(&self, other: &Settings) -> bool {
        self.tls_clients == other.tls_clients && self.certified == other.certified
    }

    pub fn is_certified(&self, address: SocketAddr) -> bool {
        self.certified.contains_key(&address)
    }

    pub fn has_tls(&self) -> bool {
        self.listeners.iter().any(|listener| listener.at.transport == Transport::Tls)
    }

    #[inline]
    pub fn is_us(&self, uri: &Uri<'_>) -> bool {
        let at = &uri.at;
        let mut addresses = self.listeners.iter().map(|listener| listener.at.address);
        if at.ip().is_some_and(|ip| {
            addresses.any(|it| it.ip() == ip && it.port() == uri.port_or_default())
        }) {
            return true;
        }
        let is_our_port = |port| self.listeners.iter().any(|it| it.at.address.port() == port);
        self.aliases.iter().any(|alias| alias.0.as_bytes().eq_ignore_ascii_case(at.host))
            && at.port.is_none_or(is_our_port)
    }

    /// Sends from the listener whose address is most like the destination's.
    pub fn flow_to(&self, to: Endpoint) -> Option<Flow> {
        let remote = to.address.ip();
        let fitness = |listener: &Listener| {
            let (local, same_transport) =
                (listener.at.address.ip(), listener.at.transport == to.transport);
            let common_bits = match (local, remote) {
                (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                _ => return None,
            };
            let same_scope = local.is_loopback() == remote.is_loopback();
            sip::can_send(listener.at.transport, to.transport).then_some((
                same_scope,
                common_bits,
                same_transport,
            ))
        };
        let candidates = self.listeners.iter().zip(0..);
        let fits =
            candidates.filter_map(|(listener, index)| Some((fitness(listener)?, Reverse(index))));
        let (_, Reverse(listener)) = fits.max()?;
        Some(Flow::new(to.transport, listener, self.worker, to.address))
    }
}
