//! `[sip]`: the proxy's own keys, and the checks between them.

mod pools;
mod routes;
mod service;

use std::time::Duration;

pub use pools::{Instance, Pool, Select};
pub use routes::{Pattern, Rule};
use serde::Deserialize;
pub use service::Service;

use super::diameter::HostPattern;
use super::{ByteSize, Endpoint, Findings, Located, Name, Network, Transport, positions};
use crate::nexthop::PoolSpec;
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

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    #[default]
    Proxy,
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
}

/// Whether a listener can be our end towards a hop. TCP can be dialled from a UDP one's address.
pub fn can_send(listener: Transport, hop: Transport) -> bool {
    listener == hop || (listener, hop) == (Transport::Udp, Transport::Tcp)
}
