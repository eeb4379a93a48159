//! `[pcscf]`, `[icscf]` and `[scscf]`: what they have in common, and the checks between them.

mod icscf;
mod pcscf;
pub mod restoration;
mod scscf;
mod uri;

pub use icscf::{Candidate, Icscf};
pub use pcscf::Pcscf;
pub use scscf::{OtherDomains, Retarget, Scscf};
pub use uri::SipUri;

use super::sip::Sip;
use super::{Config, Findings, Interval, Located, Name};

/// Declares a CSCF's table: its own keys, then those of the proxy beneath it.
macro_rules! cscf_table {
    (pub struct $table:ident { $($own:tt)* }) => {
        #[derive(Clone, Debug, serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct $table {
            $($own)*
            name: Option<Located<super::SipUri>>,
            pub(super) domains: Option<Located<Vec<config::Name>>>,
            pub(super) listen: Located<Vec<Located<config::Endpoint>>>,
            #[serde(default)]
            trust: Vec<Located<config::Network>>,
            #[serde(default)]
            aliases: Vec<config::Name>,
            tls_clients: Option<Vec<config::diameter::HostPattern>>,
            #[serde(default = "super::default_answer_timeout")]
            answer_timeout: Located<config::Interval>,
            #[serde(default = "config::sip::Sip::default_max_transactions")]
            max_transactions: Located<usize>,
            #[serde(default = "config::sip::Sip::default_message_memory")]
            message_memory: Located<config::ByteSize>,
            #[serde(default, rename = "pool")]
            pools: Vec<config::sip::Pool>,
        }

        impl $table {
            /// As written, or else its first UDP address, or else its first.
            pub fn name(&self) -> super::SipUri {
                let first = self.listen.iter().min_by_key(|at| at.transport != config::Transport::Udp);
                let default = || first.map_or(super::SipUri("sip:invalid".into()), |at| super::SipUri::of(**at));
                self.name.as_deref().cloned().unwrap_or_else(default)
            }

            pub fn domains(&self) -> &[config::Name] {
                self.domains.as_deref().map_or(&[], Vec::as_slice)
            }

            pub(super) fn proxy(&self) -> config::sip::Sip {
                let service = config::sip::Service::$table;
                config::sip::Sip {
                    role: Default::default(),
                    listen: self.listen.clone(),
                    trust: self.trust.clone(),
                    aliases: self.aliases.iter().cloned().chain(self.name().host_name()).collect(),
                    tls_clients: self.tls_clients.clone(),
                    record_route: service != config::sip::Service::Icscf,
                    max_transactions: self.max_transactions.clone(),
                    message_memory: self.message_memory.clone(),
                    pools: self.pools.clone(),
                    rules: Vec::new(),
                    service,
                    answer_timeout: self.answer_timeout.0,
                }
            }

            fn check_common(&self, findings: &mut Findings) {
                if !self.answer_timeout.0.is_zero() {
                    findings.within(&self.answer_timeout, config::Interval::millis(20)..=config::Interval::secs(30));
                }
                match &self.domains {
                    Some(domains) => findings.not_empty(domains, "domain"),
                    None => findings
                        .error(self.listen.span(), "this CSCF has no domain")
                        .help("add `domains = [\"ims.example\"]`"),
                }
                if let Some(name) = &self.name
                    && let Some(at) = name.endpoint()
                    && !self.listen.iter().any(|listener| **listener == at)
                {
                    findings.error(name.span(), format!("{at} is not in `listen`"));
                }
            }
        }
    };
}
use cscf_table;

fn default_answer_timeout() -> Located<Interval> {
    Interval::millis(500).into()
}

impl Config {
    /// The plain proxy, and then those beneath the CSCFs.
    pub fn proxies(&self) -> impl Iterator<Item = &Sip> {
        self.sip.iter().chain(&self.cscf_proxies)
    }

    /// Fills in the defaults that come from other tables.
    pub(super) fn complete_cscfs(&mut self) {
        let realm = self.diameter.as_ref().map(|it| Located::from(vec![it.realm.clone()]));
        let fill =
            |domains: &mut Option<Located<Vec<Name>>>| *domains = domains.take().or(realm.clone());
        let (icscf, scscf) =
            (self.icscf.as_ref().map(Icscf::name), self.scscf.as_ref().map(Scscf::name));
        if let Some(table) = &mut self.pcscf {
            fill(&mut table.domains);
            table.icscf = table.icscf.take().or(icscf.clone());
            self.cscf_proxies.push(table.proxy());
        }
        if let Some(table) = &mut self.icscf {
            fill(&mut table.domains);
            self.cscf_proxies.push(table.watching_proxy());
            table.default_to(scscf);
        }
        if let Some(table) = &mut self.scscf {
            fill(&mut table.domains);
            table.icscf = table.icscf.take().or(icscf);
            self.cscf_proxies.push(table.proxy());
        }
    }

    pub(super) fn check_cscfs(&self, findings: &mut Findings) {
        self.pcscf.iter().for_each(|table| table.check(findings));
        self.icscf.iter().for_each(|table| table.check(findings));
        self.scscf.iter().for_each(|table| table.check(&self.directory, findings));
        for proxy in &self.cscf_proxies {
            if proxy.trust.is_empty() && self.cscf_proxies.len() == 1 {
                findings
                    .warning(proxy.listen.span(), "this CSCF trusts nobody, and so serves nobody")
                    .help("put the addresses of the core's other nodes in `trust`");
            }
        }
    }
}
