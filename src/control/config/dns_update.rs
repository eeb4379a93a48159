//! `[cfs.dns]`: the zone in which a CFS publishes the nodes.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use hickory_proto::rr::Name;
use serde::Deserialize;

use super::dns::Server;
use super::values::deserialize_by_parsing;
use super::{Findings, Interval, Located, text};
use crate::control::dns::update::Key;
use crate::ims::transfer::api::{Node, Role};

/// It leaves room for a node's label, or for those of an SRV record.
const LONGEST_DOMAIN: usize = 180;
const DEFAULT_HOSTS: &str = "nodes";

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DnsUpdate {
    pub server: Located<Server>,
    pub zone: Located<Domain>,
    key_file: Located<PathBuf>,
    #[serde(skip)]
    key: Option<Key>,
    #[serde(default = "DnsUpdate::default_ttl")]
    pub ttl: Located<Interval>,
    #[serde(default)]
    pub weights: Weights,
    /// The names by which each role is looked up.
    pcscf: Option<Located<Domain>>,
    icscf: Option<Located<Domain>>,
    cfd: Option<Located<Domain>>,
    hosts: Option<Located<Domain>>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Weights {
    Equal,
    #[default]
    Capacity,
    SpareCapacity,
}

/// Absolute, whether or not it was written with its last dot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Domain(pub Name);

deserialize_by_parsing!(Domain, "a domain name, such as \"ims.example\"");

impl FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Domain, String> {
        let text = text.strip_suffix('.').unwrap_or(text).parse::<super::Name>()?;
        match Name::from_ascii(format!("{text}.")) {
            Ok(name) if name.len() > LONGEST_DOMAIN => Err("it is too long".into()),
            Ok(name) if !name.is_root() => Ok(Domain(name)),
            _ => Err("a label is empty, too long, or starts with `-`".into()),
        }
    }
}

impl DnsUpdate {
    fn default_ttl() -> Located<Interval> {
        Interval::secs(30).into()
    }

    pub fn key(&self) -> &Key {
        self.key.as_ref().expect("the configuration was checked")
    }

    pub fn services(&self) -> impl Iterator<Item = (Role, &Located<Domain>)> {
        let all = [(Role::Pcscf, &self.pcscf), (Role::Icscf, &self.icscf), (Role::Cfd, &self.cfd)];
        all.into_iter().filter_map(|(role, name)| Some((role, name.as_ref()?)))
    }

    pub fn check_node(&self, node: &Node) -> Result<(), String> {
        if node.socket_address().is_none() && self.services().any(|(role, _)| role == node.role) {
            return Err(format!("{} needs an `address`, since it is published in DNS", node.name));
        }
        Ok(())
    }

    /// The nodes' addresses are directly beneath it. No others are ever changed.
    pub fn hosts(&self) -> Name {
        match &self.hosts {
            Some(hosts) => hosts.0.clone(),
            None => self.zone.0.prepend_label(DEFAULT_HOSTS).expect("a domain leaves room"),
        }
    }

    pub(super) fn complete(&mut self, directory: &Path, findings: &mut Findings) {
        let path = directory.join(&*self.key_file);
        let parse = |text: String| text.parse().map_err(|why| format!("{}: {why}", path.display()));
        match text::read_key_file(&path).and_then(parse) {
            Ok(key) => self.key = Some(key),
            Err(why) => findings.error(self.key_file.span(), why).help(
                "save what `tsig-keygen NAME` or `keymgr -t NAME hmac-sha256` prints, as it is",
            ),
        }
        self.check(findings);
    }

    fn check(&self, findings: &mut Findings) {
        if self.server.0.port() == 0 || self.server.0.ip().is_unspecified() {
            findings.error(self.server.span(), "no server can be at this address");
        }
        findings.within(&self.ttl, Interval::secs(1)..=Interval::secs(86_400));
        let (zone, names) = (&self.zone.0, Vec::from_iter(self.services().map(|it| it.1)));
        if names.is_empty() {
            findings.error(self.zone.span(), "nothing would be published in this zone").help(
                "add `pcscf`, `icscf` or `cfd`, with the name by which that role is looked up",
            );
        }
        for name in names.iter().copied().chain(&self.hosts).filter(|it| !zone.zone_of(&it.0)) {
            findings
                .error(name.span(), format!("this is not in the zone {zone}"))
                .help("write the whole name");
        }
        for (position, name) in names.iter().enumerate() {
            if names[..position].iter().any(|earlier| earlier.0 == name.0) {
                findings.error(name.span(), "two roles cannot have one name");
            }
        }
    }
}
