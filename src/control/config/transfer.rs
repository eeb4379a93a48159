//! `[cfd]` and `[cfs]`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::cscf::SipUri;
use super::dns_update::DnsUpdate;
use super::role::role_table;
use super::store::{self, Secret, store_table};
use super::values::deserialize_by_parsing;
use super::{Config, Findings, Interval, Located, Name, Network};
use crate::control::config;
use crate::ims::transfer::api::{self, MAX_NODES, MAX_PACE};
use crate::ims::transfer::signed::{PublicKey, SigningKey};

store_table!(role_table! { pub struct Cfd {} });

store_table!(role_table! {
    pub struct Cfs {
        key_file: Located<PathBuf>,
        #[serde(skip)]
        key: Option<SigningKey>,
        /// A Contact is the phone's own word, so it is not followed anywhere else.
        pub phones: Vec<Network>,
        /// What other operators call this one.
        network: Option<Name>,
        /// For Destination-Host.
        pub hss: Option<Name>,
        #[serde(default = "Cfs::default_pace")]
        pub pace: Located<u32>,
        #[serde(default = "Cfs::default_idle_first")]
        pub idle_first: bool,
        #[serde(default)]
        pub reattach: bool,
        #[serde(default = "Cfs::default_move_timeout")]
        pub move_timeout: Located<Interval>,
        #[serde(default, rename = "node")]
        pub nodes: Vec<Located<api::Node>>,
        #[serde(default)]
        pub automatic: Automatic,
        #[serde(default, rename = "partner")]
        pub partners: Vec<Partner>,
        pub dns: Option<DnsUpdate>,
    }
});

/// Loads are percentages of a node's capacity.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Automatic {
    pub failure_after: Option<Located<Interval>>,
    pub above: Option<Located<u8>>,
    pub below: Option<Located<u8>>,
    /// An order by load leaves no target above this, and no overloaded source.
    pub aim: Located<u8>,
    /// How long a load must stay beyond its threshold.
    pub hold: Interval,
    /// How long after any order of the same role there is none by load.
    pub rest: Interval,
    pub min_nodes: Located<usize>,
}

/// Another operator.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partner {
    /// As in the P-Visited-Network-ID of its P-CSCFs.
    pub network: Located<Name>,
    /// Its CFS.
    pub uri: Located<SipUri>,
    pub key: Located<PublicKey>,
}

deserialize_by_parsing!(PublicKey, "what `imsplane ctl status` or `openssl pkey -pubout` prints");

fn default_store() -> Located<Secret> {
    Secret("locations.db".into()).into()
}

impl Default for Automatic {
    fn default() -> Automatic {
        Automatic {
            failure_after: None,
            above: None,
            below: None,
            aim: 70.into(),
            hold: Interval::secs(30),
            rest: Interval::secs(300),
            min_nodes: 2.into(),
        }
    }
}

impl Config {
    pub(super) fn complete_transfer(&mut self, findings: &mut Findings) {
        if let Some(cfd) = &mut self.cfd {
            cfd.locate_store(&self.directory, findings);
            cfd.check_proxy(findings);
            self.cscf_proxies.push(cfd.proxy());
        }
        if let Some(cfs) = &mut self.cfs {
            cfs.locate_store(&self.directory, findings);
            cfs.network = cfs.network.take().or(self.diameter.as_ref().map(|it| it.realm.clone()));
            cfs.load_key(&self.directory, findings);
            cfs.dns.iter_mut().for_each(|dns| dns.complete(&self.directory, findings));
            cfs.check(findings);
            self.cscf_proxies.push(cfs.proxy());
        }
    }
}

impl Cfs {
    fn default_pace() -> Located<u32> {
        500.into()
    }

    fn default_idle_first() -> bool {
        true
    }

    fn default_move_timeout() -> Located<Interval> {
        Interval::secs(10).into()
    }

    pub fn key(&self) -> &SigningKey {
        self.key.as_ref().expect("the configuration was checked")
    }

    pub fn network(&self) -> &str {
        &self.network.as_ref().expect("the configuration was checked").0
    }

    pub fn probe_timeout(&self) -> std::time::Duration {
        self.answer_timeout.0
    }

    pub fn may_reach(&self, phone: SocketAddr) -> bool {
        self.phones.iter().any(|network| network.contains(phone.ip()))
    }

    pub fn check_node(&self, node: &api::Node) -> Result<(), String> {
        node.check().and_then(|()| self.dns.iter().try_for_each(|dns| dns.check_node(node)))
    }

    fn load_key(&mut self, directory: &Path, findings: &mut Findings) {
        let path = directory.join(&*self.key_file);
        let pem =
            std::fs::read(&path).map_err(|why| format!("cannot read {}: {why}", path.display()));
        let key = pem.and_then(|pem| {
            let (text, _) = super::text::decode(&pem);
            SigningKey::from_pem(text.as_bytes())
                .ok_or_else(|| format!("{} holds no Ed25519 private key", path.display()))
        });
        match key {
            Ok(key) => self.key = Some(key),
            Err(why) => findings
                .error(self.key_file.span(), why)
                .help("make one with `openssl genpkey -algorithm ed25519 -out FILE`"),
        }
    }

    fn check(&self, findings: &mut Findings) {
        self.check_proxy(findings);
        if self.answer_timeout.0.is_zero() {
            findings.error(self.answer_timeout.span(), "a CFS needs a time for its probes");
        }
        findings.within(&self.pace, 1..=MAX_PACE);
        findings.within(&self.move_timeout, Interval::secs(1)..=Interval::secs(30));
        for (position, node) in self.nodes.iter().enumerate() {
            let earlier = self.nodes[..position].iter().map(|it| &**it);
            if let Err(why) = self.check_node(node).and_then(|()| node.check_against(earlier)) {
                findings.error(node.span(), why);
            } else if position == MAX_NODES {
                findings.error(node.span(), format!("a CFS has at most {MAX_NODES} nodes"));
            }
        }
        findings.repeats(self.partners.iter().map(|it| &it.network), "network");
        findings.repeats(self.partners.iter().map(|it| &it.key), "key");
        for Partner { network, uri, .. } in &self.partners {
            if Some(&**network) == self.network.as_ref() {
                findings.error(network.span(), "this is our own network");
            }
            if let Some(ip) = uri.endpoint().map(|it| it.address.ip())
                && !self.trust.iter().any(|it| it.contains(ip))
            {
                findings
                    .error(uri.span(), "this partner's requests would be refused")
                    .help(format!("add \"{ip}\" to `trust` in [cfs]"));
            }
        }
        self.automatic.check(findings);
    }
}

impl Automatic {
    fn check(&self, findings: &mut Findings) {
        findings.within(&self.aim, 1..=100);
        findings.within(&self.min_nodes, 1..=MAX_NODES);
        if let Some(after) = &self.failure_after {
            findings.within(after, Interval::secs(0)..=Interval::secs(86_400));
        }
        let aim = *self.aim;
        if let Some(above) = self.above.as_ref().filter(|it| ***it <= aim) {
            findings.error(above.span(), format!("this must be more than `aim`, which is {aim}"));
        }
        if let Some(below) = self.below.as_ref().filter(|it| ***it >= aim) {
            findings.error(below.span(), format!("this must be less than `aim`, which is {aim}"));
        }
    }
}
