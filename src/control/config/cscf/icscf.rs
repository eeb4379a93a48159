//! `[icscf]`.

use serde::Deserialize;

use super::{SipUri, cscf_table};
use crate::control::config::pool::default_weight;
use crate::control::config::sip::{Pool, Sip};
use crate::control::config::{self, Findings, Located, Name, Transport};
use crate::nexthop::MAX_MEMBERS;

cscf_table! {
    pub struct Icscf {
        #[serde(default)]
        pub restoration: super::restoration::AtIcscf,
        #[serde(default)]
        pub scscfs: Located<Vec<Candidate>>,
        /// For Destination-Host.
        pub hss: Option<Name>,
    }
}

/// An S-CSCF that a user may be given.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Candidate {
    pub name: Located<SipUri>,
    #[serde(default)]
    pub capabilities: Vec<u32>,
    #[serde(default = "default_weight")]
    pub weight: Located<u32>,
    #[serde(default)]
    pub priority: u8,
}

impl Icscf {
    pub(super) fn default_to(&mut self, own: Option<SipUri>) {
        if let Some(name) = own.filter(|_| !self.scscfs.is_written()) {
            let (name, capabilities, weight) = (name.into(), Vec::new(), default_weight());
            self.scscfs = vec![Candidate { name, capabilities, weight, priority: 0 }].into();
        }
    }

    /// With a pool for the S-CSCFs that are named by address and are in none, so that they are probed.
    pub(super) fn watching_proxy(&self) -> Sip {
        let mut proxy = self.proxy();
        let instances = Vec::from_iter(self.pools.iter().flat_map(|pool| pool.instances.iter()));
        let hops = self.scscfs.iter().filter_map(|it| Some(it.name.with(it.name.endpoint()?)));
        let mut unwatched = hops
            .filter(|at| at.transport != Transport::Tls)
            .filter(|at| instances.iter().all(|instance| *instance.connect != **at))
            .take(MAX_MEMBERS)
            .peekable();
        if unwatched.peek().is_some() && !self.answer_timeout.0.is_zero() {
            proxy.pools.push(Pool::watching("_scscfs", unwatched, &self.answer_timeout));
        }
        proxy
    }

    pub(super) fn check(&self, findings: &mut Findings) {
        self.check_common(findings);
        if !(1..=MAX_MEMBERS).contains(&self.scscfs.len()) {
            let at = if self.scscfs.is_written() { self.scscfs.span() } else { self.listen.span() };
            findings
                .error(at, format!("an I-CSCF needs 1 to {MAX_MEMBERS} S-CSCFs"))
                .help("list them: `scscfs = [{ name = \"sip:192.0.2.4:5060\" }]`");
        }
        findings.repeats(self.scscfs.iter().map(|it| &it.name), "S-CSCF");
        self.scscfs.iter().for_each(|it| findings.within(&it.weight, 1..=65_535));
    }
}
