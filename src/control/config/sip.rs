//! `[sip]`: the proxy, its pools and its routing rules.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use regex::bytes::{Regex, RegexBuilder};
use serde::Deserialize;

use super::diameter::HostPattern;
use super::pool::{check_instances, default_weight, pool_table};
use super::values::deserialize_by_parsing;
use super::{ByteSize, Endpoint, Findings, Interval, Located, Name, Network, Transport, positions};
use crate::diameter::Party;
use crate::nexthop::{Detection, MemberSpec, Policy, PoolSpec, Standing};
use crate::tls::Certificate;
use crate::worker::Protocol;

pub const MAX_LISTENERS: usize = 64;
pub const MAX_POOLS: usize = 255;
pub const MAX_FORKS: usize = 8;
const NO_SCTP: &str = "SCTP is only for Diameter";

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sip {
    #[serde(default)]
    pub role: Role,
    pub listen: Located<Vec<Located<Endpoint>>>,
    #[serde(default)]
    pub trust: Vec<Located<Network>>,
    #[serde(default)]
    pub aliases: Vec<Name>,
    /// The names, of which a certificate must have one to connect. Without them any will do.
    pub tls_clients: Option<Vec<HostPattern>>,
    #[serde(default = "Sip::default_record_route")]
    pub record_route: bool,
    #[serde(default = "Sip::default_max_transactions")]
    pub max_transactions: Located<usize>,
    #[serde(default = "Sip::default_message_memory")]
    pub message_memory: Located<ByteSize>,
    #[serde(default, rename = "pool")]
    pub pools: Vec<Pool>,
    #[serde(default, rename = "route")]
    pub rules: Vec<Located<Rule>>,
    #[serde(skip)]
    pub service: Service,
    /// A CSCF's, for a next CSCF that is in no pool.
    #[serde(skip)]
    pub answer_timeout: Duration,
}

/// The table that a proxy comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Service {
    #[default]
    Proxy,
    Pcscf,
    Icscf,
    Scscf,
    Cfd,
    Cfs,
}

impl Service {
    pub fn table(self) -> &'static str {
        match self {
            Service::Proxy => "sip",
            Service::Pcscf => "pcscf",
            Service::Icscf => "icscf",
            Service::Scscf => "scscf",
            Service::Cfd => "cfd",
            Service::Cfs => "cfs",
        }
    }

    pub fn stays_in_dialogs(self) -> bool {
        matches!(self, Service::Pcscf | Service::Scscf)
    }

    pub fn is_role(self) -> bool {
        self != Service::Proxy
    }

    pub fn party(self) -> Option<Party> {
        match self {
            Service::Proxy | Service::Pcscf | Service::Cfd => None,
            Service::Cfs => Some(Party::Cfs),
            Service::Icscf => Some(Party::Icscf),
            Service::Scscf => Some(Party::Scscf),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    #[default]
    Proxy,
}

pool_table! {
    pub struct Pool {
        pub name: Located<Name>,
        #[serde(default)]
        pub select: Select,
        pub instances: Located<Vec<Instance>>,
    }
    named by name, at most MAX_POOLS
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Select {
    #[default]
    CallId,
    RoundRobin,
    LeastOutstanding,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Instance {
    pub connect: Located<Endpoint>,
    /// The name that its certificate must have.
    pub host: Option<Located<Name>>,
    #[serde(default = "default_weight")]
    pub weight: Located<u32>,
    #[serde(default)]
    pub priority: u8,
    #[serde(skip)]
    pub standing: Standing,
}

impl Instance {
    fn is_same_peer(&self, other: &Instance) -> bool {
        *self.connect == *other.connect
    }
}

/// Matches a request that meets every condition that is given.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub methods: Option<Located<Vec<Located<String>>>>,
    pub uri: Option<Pattern>,
    pub from: Option<Located<Vec<Network>>>,
    pub pool: Option<Located<Name>>,
    pub fork: Option<Located<Vec<Located<Name>>>>,
    /// Send it where its Request-URI says.
    #[serde(default)]
    pub direct: bool,
}

#[derive(Clone, Debug)]
pub struct Pattern(pub Regex);

deserialize_by_parsing!(Pattern, "a regular expression");

impl FromStr for Pattern {
    type Err = BadPattern;

    fn from_str(text: &str) -> Result<Pattern, BadPattern> {
        RegexBuilder::new(text).unicode(false).build().map(Pattern).map_err(BadPattern)
    }
}

pub struct BadPattern(regex::Error);

impl fmt::Display for BadPattern {
    /// The last line of the library's message has the reason; the others draw the pattern.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = self.0.to_string();
        f.write_str(message.lines().last().unwrap_or_default().trim_start_matches("error: "))
    }
}

impl Sip {
    fn default_record_route() -> bool {
        true
    }

    pub(super) fn default_max_transactions() -> Located<usize> {
        262_144.into()
    }

    pub(super) fn default_message_memory() -> Located<ByteSize> {
        ByteSize::mebibytes(512).into()
    }

    pub fn pool_index(&self, name: &Name) -> Option<usize> {
        positions::named(&self.pools, name)
    }

    /// A CSCF's pools go by `TABLE/NAME` in metrics and the log.
    pub fn pool_specs(&self) -> impl Iterator<Item = PoolSpec> {
        self.pools.iter().map(|pool| match self.service {
            Service::Proxy => pool.spec(),
            cscf => {
                PoolSpec { name: format!("{}/{}", cscf.table(), *pool.name).into(), ..pool.spec() }
            }
        })
    }

    /// A name for the proxy that a peer can check against its `certificate`.
    pub fn certified_alias(&self, certificate: &Certificate) -> Option<&Name> {
        self.aliases.iter().find(|alias| certificate.has_name(Protocol::Sip, &alias.0))
    }

    pub(super) fn check(&self, findings: &mut Findings) {
        findings.within(&self.max_transactions, 16..=16_777_216);
        findings.within(&self.message_memory, ByteSize::mebibytes(1)..=ByteSize::mebibytes(65_536));
        if !(1..=MAX_LISTENERS).contains(&self.listen.len()) {
            findings.error(self.listen.span(), format!("list 1 to {MAX_LISTENERS} listeners"));
        }
        for listener in self.listen.iter().filter(|listener| listener.address.ip().is_unspecified())
        {
            findings
                .error(
                    listener.span(),
                    "a proxy writes its address in Via, so it cannot be a wildcard",
                )
                .help("list each address to listen on");
        }
        for listener in self.listen.iter().filter(|at| at.transport == Transport::Sctp) {
            findings.error(listener.span(), NO_SCTP);
        }
        for everyone in self.trust.iter().filter(|network| network.0.prefix_len() == 0) {
            findings.warning(everyone.span(), "trusting every address makes this an open relay");
        }
        let has_a_way = !self.pools.is_empty() || self.rules.iter().any(|rule| rule.direct);
        if !has_a_way && !self.service.is_role() {
            findings
                .error(self.listen.span(), "requests have nowhere to go")
                .help("add a [[sip.pool]]");
        }
        if let Some(extra) = self.pools.get(MAX_POOLS) {
            findings.error(extra.name.span(), format!("there can be at most {MAX_POOLS} pools"));
        }
        findings.repeats(self.pools.iter().map(|pool| &pool.name), "pool");
        self.pools.iter().for_each(|pool| self.check_pool(pool, findings));
        self.rules.iter().for_each(|rule| self.check_rule(rule, findings));
    }

    fn check_pool(&self, pool: &Pool, findings: &mut Findings) {
        pool.timing().check(pool.instances.len(), findings);
        check_instances(
            pool.instances.span(),
            pool.instances.iter().map(|it| &it.weight),
            findings,
        );
        findings.repeats(pool.instances.iter().map(|instance| &instance.connect), "instance");
        for Instance { connect, host, .. } in pool.instances.iter() {
            self.check_host(connect, host.as_ref(), findings);
            let ip = connect.address.ip();
            let can_send = |listener: &Located<Endpoint>| {
                listener.address.is_ipv4() == ip.is_ipv4()
                    && can_send(listener.transport, connect.transport)
            };
            if connect.transport == Transport::Sctp {
                findings.error(connect.span(), NO_SCTP);
            } else if self.listen.iter().any(|listener| **listener == **connect) {
                findings.error(connect.span(), "this is the proxy's own address");
            } else if ip.is_unspecified() || ip.is_multicast() {
                findings.error(connect.span(), format!("{ip} is not one host"));
            } else if !self.listen.iter().any(can_send) {
                let needed = format!(
                    "IPv{} {}",
                    if ip.is_ipv4() { 4 } else { 6 },
                    match connect.transport {
                        Transport::Udp => "UDP",
                        Transport::Tcp => "TCP or UDP",
                        _ => "TLS",
                    }
                );
                findings.error(
                    connect.span(),
                    format!("reaching this needs an {needed} address in `listen`"),
                );
            }
        }
    }

    fn check_host(
        &self,
        connect: &Located<Endpoint>,
        host: Option<&Located<Name>>,
        findings: &mut Findings,
    ) {
        let mut instances = self.pools.iter().flat_map(|pool| pool.instances.iter());
        let first = instances.find(|it| *it.connect == **connect).and_then(|it| it.host.as_deref());
        match (host, connect.transport) {
            (None, Transport::Tls) => findings
                .error(connect.span(), "a TLS instance needs `host`")
                .help("give the name that its certificate must have"),
            (Some(host), Transport::Tls) if first.is_some_and(|first| *first != **host) => {
                findings.error(host.span(), "another pool has another `host` at this address");
            }
            (Some(_), Transport::Tls) | (None, _) => {}
            (Some(host), _) => _ = findings.error(host.span(), "`host` is only for `tls://`"),
        }
    }

    fn check_rule(&self, rule: &Located<Rule>, findings: &mut Findings) {
        if [rule.pool.is_some(), rule.fork.is_some(), rule.direct]
            .iter()
            .filter(|&&given| given)
            .count()
            != 1
        {
            findings.error(rule.span(), "a route needs exactly one of `pool`, `fork` and `direct`");
        }
        if let Some(fork) = &rule.fork {
            if !(1..=MAX_FORKS).contains(&fork.len()) {
                findings.error(fork.span(), format!("a fork has 1 to {MAX_FORKS} pools"));
            }
            findings.repeats(fork.iter(), "pool");
        }
        for name in rule.pools().filter(|name| self.pool_index(name).is_none()) {
            findings.error(name.span(), format!("no pool is named {}", **name));
        }
        rule.from.iter().for_each(|from| findings.not_empty(from, "network"));
        rule.methods.iter().for_each(|methods| findings.not_empty(methods, "method"));
        for method in rule.methods.iter().flat_map(|methods| methods.iter()) {
            if method.is_empty()
                || !method.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'-')
            {
                findings
                    .error(method.span(), "a method is one word in capitals, such as \"INVITE\"");
            }
        }
    }
}

/// Whether a listener can be our end towards a hop. TCP can be dialled from a UDP one's address.
pub fn can_send(listener: Transport, hop: Transport) -> bool {
    listener == hop || (listener, hop) == (Transport::Udp, Transport::Tcp)
}

impl Pool {
    /// One that only watches these hops.
    pub(super) fn watching(
        name: &str,
        hops: impl Iterator<Item = Located<Endpoint>>,
        answer_timeout: &Interval,
    ) -> Pool {
        let instance = |connect| Instance {
            connect,
            host: None,
            weight: default_weight(),
            priority: 0,
            standing: Standing::Serving,
        };
        Pool {
            name: Name(name.into()).into(),
            select: Select::default(),
            instances: Vec::from_iter(hops.map(instance)).into(),
            answer_timeout: Some((*answer_timeout).into()),
            probe_interval: None,
            probe_timeout: None,
            good_probes: None,
            ramp: None,
            max_attempts: None,
            rank: 0,
        }
    }

    pub fn spec(&self) -> PoolSpec {
        let policy = match self.select {
            Select::CallId => Policy::Hash,
            Select::RoundRobin => Policy::RoundRobin,
            Select::LeastOutstanding => Policy::LeastOutstanding,
        };
        let member = |instance: &Instance| MemberSpec {
            name: instance.connect.to_string().into(),
            weight: *instance.weight,
            priority: instance.priority,
            standing: instance.standing,
        };
        self.timing().spec(
            &self.name,
            policy,
            Detection::Silence,
            self.instances.iter().map(member).collect(),
        )
    }
}

impl Rule {
    pub fn pools(&self) -> impl Iterator<Item = &Located<Name>> {
        self.pool.iter().chain(self.fork.iter().flat_map(|fork| fork.iter()))
    }
}
