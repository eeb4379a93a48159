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

use super::sip::{Service, Sip};
use super::{Config, Findings, Located, Name};

/// Declares a CSCF's table: its own keys, those of every CSCF, and those of the proxy beneath it.
macro_rules! cscf_table {
    (pub struct $table:ident { $($own:tt)* }) => {
        config::role::role_table! {
            pub struct $table {
                $($own)*
                pub(super) domains: Option<Located<Vec<config::Name>>>,
                /// Whose directives it obeys.
                #[serde(default)]
                pub cfs: Vec<config::Network>,
            }
        }

        impl $table {
            pub fn domains(&self) -> &[config::Name] {
                self.domains.as_deref().map_or(&[], Vec::as_slice)
            }

            fn check_common(&self, findings: &mut Findings) {
                self.check_proxy(findings);
                match &self.domains {
                    Some(domains) => findings.not_empty(domains, "domain"),
                    None => findings
                        .error(self.listen.span(), "this CSCF has no domain")
                        .help("add `domains = [\"ims.example\"]`"),
                }
            }
        }
    };
}
use cscf_table;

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
        for proxy in self.cscf_proxies.iter().filter(|it| it.service != Service::Cfs) {
            if proxy.trust.is_empty() && self.cscf_proxies.len() == 1 {
                findings
                    .warning(proxy.listen.span(), "this CSCF trusts nobody, and so serves nobody")
                    .help("put the addresses of the core's other nodes in `trust`");
            }
        }
    }
}
