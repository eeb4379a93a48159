//! `[dataplane]`: the cores and the port.

use std::fmt;
use std::marker::PhantomData;
use std::net::IpAddr;

use imsplane_hw::cores;
use imsplane_hw::ip::{Subnets, Vlan};
use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::{Endpoint, Findings, Interval, Located, Network, Transport};

pub const MAX_WORKERS: usize = 64;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Dataplane {
    pub cores: Option<Located<Vec<usize>>>,
    pub io: Located<Io>,
    pub poll: Poll,
    pub interface: Option<Located<String>>,
    pub device: Option<Located<String>>,
    pub address: Option<Located<OneOrMore<Network>>>,
    pub gateway: Option<Located<OneOrMore<IpAddr>>>,
    pub vlan: Option<Located<u16>>,
    pub eal: Option<Located<Vec<String>>>,
    pub max_connections: Located<usize>,
    pub drain_timeout: Interval,
    pub secret_file: Option<std::path::PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Io {
    Kernel,
    AfXdp,
    Dpdk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Poll {
    Adaptive,
    Busy,
}

/// A string, or a list of them.
#[derive(Clone, Debug)]
pub struct OneOrMore<T>(Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<OneOrMore<T>, D::Error> {
        struct Either<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an address, or a list of one for IPv4 and one for IPv6")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(StrDeserializer::<E>::new(text))?])
            }

            fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(list))
            }
        }

        from.deserialize_any(Either(PhantomData)).map(OneOrMore)
    }
}

impl fmt::Display for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Io::Kernel => "kernel",
            Io::AfXdp => "af-xdp",
            Io::Dpdk => "dpdk",
        })
    }
}

impl Default for Dataplane {
    fn default() -> Dataplane {
        Dataplane {
            cores: None,
            io: Io::Kernel.into(),
            poll: Poll::Adaptive,
            interface: None,
            device: None,
            address: None,
            gateway: None,
            vlan: None,
            eal: None,
            max_connections: 65_536.into(),
            drain_timeout: Interval::secs(5),
            secret_file: None,
        }
    }
}

impl Dataplane {
    pub fn workers(&self) -> usize {
        self.cores.as_ref().map_or(1, |cores| cores.len())
    }

    pub fn core(&self, worker: usize) -> Option<usize> {
        self.cores.as_ref().map(|cores| cores[worker])
    }

    /// Keeps the calling thread off the workers' cores, or else behind them on a shared one.
    pub fn give_way(&self) {
        cores::give_way_to(self.cores.as_ref().map(|cores| &cores[..]));
    }

    /// For a thread that must keep up with the traffic, and so is the equal of unpinned workers.
    pub fn give_way_if_pinned(&self) {
        if self.cores.is_some() {
            self.give_way();
        }
    }

    /// The DPDK port's addresses and gateways. Other ports have none.
    pub fn subnets(&self) -> Subnets {
        let addresses: Vec<_> = self.address.iter().flat_map(|it| &it.0).map(|it| it.0).collect();
        Subnets::new(&addresses, self.gateway.as_ref().map_or(&[], |gateways| &gateways.0))
    }

    pub fn vlan(&self) -> Option<Vlan> {
        Vlan::new(**self.vlan.as_ref()?)
    }

    pub(super) fn check(&self, listeners: &[&Located<Endpoint>], findings: &mut Findings) {
        findings.within(&self.max_connections, 1..=1_000_000);
        if let Some(cores) = &self.cores {
            if !(1..=MAX_WORKERS).contains(&cores.len()) {
                findings.error(cores.span(), format!("list 1 to {MAX_WORKERS} cores"));
            }
            if let Some((_, core)) =
                cores.iter().enumerate().find(|(at, core)| cores[..*at].contains(core))
            {
                findings
                    .warning(cores.span(), format!("two workers will take turns on core {core}"));
            }
        }
        self.check_port_keys(findings);
        self.check_link(findings);
        if *self.io != Io::Kernel {
            self.check_bypass_listeners(listeners, findings);
        }
    }

    fn check_port_keys(&self, findings: &mut Findings) {
        for (key, span, io, required) in [
            ("interface", self.interface.as_ref().map(Located::span), Io::AfXdp, true),
            ("device", self.device.as_ref().map(Located::span), Io::Dpdk, true),
            ("address", self.address.as_ref().map(Located::span), Io::Dpdk, true),
            ("gateway", self.gateway.as_ref().map(Located::span), Io::Dpdk, false),
            ("eal", self.eal.as_ref().map(Located::span), Io::Dpdk, false),
        ] {
            match span {
                Some(span) if *self.io != io => {
                    findings.error(span, format!("`{key}` is only for `io = \"{io}\"`"));
                }
                None if required && *self.io == io => {
                    findings.error(self.io.span(), format!("`io = \"{io}\"` needs `{key}`"));
                }
                _ => {}
            }
        }
    }

    fn check_link(&self, findings: &mut Findings) {
        match &self.vlan {
            Some(vlan) if *self.io == Io::Kernel => {
                let message = "`vlan` is only for `io = \"af-xdp\"` and `io = \"dpdk\"`";
                findings.error(vlan.span(), message).help("listen on the VLAN interface's address");
            }
            Some(vlan) => findings.within(vlan, 1..=4094),
            None => {}
        }
        let Some(addresses) = &self.address else { return };
        let is_usable = |Network(subnet): &Network| {
            let ip = subnet.addr();
            let is_special = ip.is_unspecified() || ip.is_loopback() || ip.is_multicast();
            subnet.prefix_len() < subnet.max_prefix_len() && !is_special && !is_link_local(ip)
        };
        if addresses.0.is_empty() || !addresses.0.iter().all(is_usable) {
            findings
                .error(
                    addresses.span(),
                    "this must be a host's address with the length of its subnet",
                )
                .help("for example \"192.0.2.1/24\", or [\"192.0.2.1/24\", \"2001:db8::1/64\"]");
            return;
        }
        one_of_each_version(addresses, |address| address.0.addr(), findings);
        let Some(gateways) = &self.gateway else { return };
        one_of_each_version(gateways, |&gateway| gateway, findings);
        for gateway in gateways.0.iter().filter(|&&gateway| !self.subnets().is_neighbour(gateway)) {
            let own = addresses.0.iter().find(|own| own.0.addr().is_ipv4() == gateway.is_ipv4());
            let message = match own {
                Some(own) => format!("the gateway must be another host on {}", own.0.trunc()),
                None => format!("`address` has none of the same IP version as {gateway}"),
            };
            findings.error(gateways.span(), message);
        }
    }

    fn check_bypass_listeners(&self, listeners: &[&Located<Endpoint>], findings: &mut Findings) {
        let io = *self.io;
        if io == Io::AfXdp && listeners.iter().all(|listener| listener.transport != Transport::Udp)
        {
            let message = "the af-xdp port carries SIP over UDP, and nothing listens for that";
            findings.error(self.io.span(), message).help("use `io = \"kernel\"`");
        }
        let own = (io == Io::Dpdk && self.address.is_some()).then(|| self.subnets());
        for listener in listeners {
            let ip = listener.address.ip();
            let problem = match listener.transport {
                Transport::Udp if is_link_local(ip) => {
                    format!("the {io} port takes no link-local address")
                }
                Transport::Udp if ip.is_unspecified() => format!("the {io} port takes no wildcard"),
                Transport::Udp if own.is_some_and(|own| !own.is_own(ip)) => {
                    format!("{ip} is not the `address` of the dpdk port")
                }
                other
                    if other != Transport::Udp
                        && !other.runs_on_tcp()
                        && own.is_some_and(|own| own.is_own(ip)) =>
                {
                    "the dpdk port has no SCTP: that needs an address of the kernel's".into()
                }
                _ => continue,
            };
            findings.error(listener.span(), problem);
        }
        if own.is_some_and(|own| !listeners.iter().any(|it| own.is_own(it.address.ip()))) {
            findings.warning(self.io.span(), "nothing listens on the `address` of the dpdk port");
        }
    }
}

fn one_of_each_version<T>(
    list: &Located<OneOrMore<T>>,
    ip: fn(&T) -> IpAddr,
    findings: &mut Findings,
) {
    let v4 = list.0.iter().filter(|it| ip(it).is_ipv4()).count();
    if v4 > 1 || list.0.len() - v4 > 1 {
        findings.error(list.span(), "list at most one for IPv4 and one for IPv6");
    }
}

fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}
