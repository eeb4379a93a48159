//! The configuration file: its keys, their defaults, and the checks between them.

pub mod admin;
mod changes;
pub mod cscf;
mod dataplane;
pub mod diameter;
pub mod dns;
pub mod dns_update;
mod findings;
pub mod hep;
pub mod hss;
pub mod log;
pub mod map;
mod pool;
pub mod positions;
mod private_codes;
mod role;
mod sctp;
pub mod sip;
mod store;
mod succession;
pub mod text;
mod tls;
pub mod transfer;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use dataplane::{Dataplane, Io, Poll};
pub use findings::Findings;
pub use private_codes::PrivateCodes;
use serde::Deserialize;
pub use succession::Succession;
pub use text::{decode, read_toml};
pub use values::{
    ByteSize, Endpoint, Interval, Located, Multihomed, Name, Network, Transport, parse_string,
};

use super::secret::Secret;
use crate::diameter::Party;
use crate::worker::Protocol;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(default)]
    pub dataplane: Dataplane,
    pub diameter: Option<diameter::Diameter>,
    pub sip: Option<sip::Sip>,
    pub pcscf: Option<cscf::Pcscf>,
    pub icscf: Option<cscf::Icscf>,
    pub scscf: Option<cscf::Scscf>,
    pub cfd: Option<transfer::Cfd>,
    pub cfs: Option<transfer::Cfs>,
    /// The proxy beneath each of those five.
    #[serde(skip)]
    pub cscf_proxies: Vec<sip::Sip>,
    pub hss: Option<hss::Hss>,
    #[serde(default)]
    pub dns: dns::Dns,
    pub tls: Option<tls::Tls>,
    #[serde(default)]
    pub sctp: sctp::Sctp,
    #[serde(default)]
    pub private_codes: PrivateCodes,
    pub admin: Option<admin::Admin>,
    pub hep: Option<hep::Hep>,
    #[serde(default)]
    pub log: log::Log,
    #[serde(skip)]
    pub file: PathBuf,
    #[serde(skip)]
    document: changes::Document,
    /// Where the file is. Relative paths in it start here.
    #[serde(skip)]
    pub directory: PathBuf,
    /// What `secret_file` holds, once the node starts.
    #[serde(skip)]
    pub lasting_secret: Option<Secret>,
}

impl Config {
    /// A configuration with its warnings, or its errors. `bytes` are the contents of `file`.
    pub fn parse(file: impl AsRef<Path>, bytes: &[u8]) -> Result<(Config, Findings), Findings> {
        let (config, findings) = Config::read(file.as_ref(), bytes)?;
        config.with_subscribers(findings)
    }

    /// The table names pools by their position, so it is read once that is settled.
    fn with_subscribers(self, mut findings: Findings) -> Result<(Config, Findings), Findings> {
        if let Some(diameter) = self.diameter.as_ref().filter(|_| !findings.has_errors()) {
            diameter.load_subscribers(&self.directory, &mut findings);
        }
        if findings.has_errors() { Err(findings) } else { Ok((self, findings)) }
    }

    fn read(file: &Path, bytes: &[u8]) -> Result<(Config, Findings), Findings> {
        let (mut config, mut findings) = read_toml::<Config>(file, bytes)?;
        (config.file, config.document) =
            (file.to_owned(), changes::Document::read(findings.text()));
        config.directory = file.parent().unwrap_or(file).to_owned();
        let parties = Party::ALL.into_iter().filter(|&it| config.has(it)).collect();
        if let Some(diameter) = &mut config.diameter {
            diameter.take_roles(parties);
        }
        config.complete_cscfs();
        config.complete_transfer(&mut findings);
        config.check(&mut findings);
        config.check_hss(&mut findings);
        config.load_tls(&mut findings);
        config.load_token(&mut findings);
        config.load_hep(&mut findings);
        if findings.has_errors() { Err(findings) } else { Ok((config, findings)) }
    }

    pub fn has(&self, party: Party) -> bool {
        match party {
            Party::Icscf => self.icscf.is_some(),
            Party::Scscf => self.scscf.is_some(),
            Party::Hss => self.hss.is_some(),
            Party::Cfs => self.cfs.is_some(),
        }
    }

    /// The addresses of the datagram port. Only SIP has any.
    pub fn udp_listeners(&self) -> impl Iterator<Item = SocketAddr> {
        self.listeners().filter(|(_, at)| at.transport == Transport::Udp).map(|(_, at)| at.address)
    }

    /// Those for TLS too.
    pub fn tcp_listeners(&self) -> impl Iterator<Item = (Protocol, SocketAddr)> {
        let tcp = self.listeners().filter(|(_, at)| at.transport.runs_on_tcp());
        tcp.map(|(protocol, at)| (protocol, at.address))
    }

    /// One for each address.
    pub fn listeners(&self) -> impl Iterator<Item = (Protocol, Located<Endpoint>)> {
        let diameter = self.diameter.iter().flat_map(|diameter| diameter.listen.iter());
        let sip = self.proxies().flat_map(|sip| sip.listen.iter());
        let diameter = diameter.flat_map(|at| {
            at.addresses().map(|address| at.with(Endpoint { transport: at.transport, address }))
        });
        diameter.map(|at| (Protocol::Diameter, at)).chain(sip.map(|at| (Protocol::Sip, at.clone())))
    }

    fn check(&self, findings: &mut Findings) {
        if self.diameter.is_none() && self.proxies().next().is_none() && self.hss.is_none() {
            findings
                .error(0..0, "this node has nothing to do")
                .help("add [diameter], [sip] or an IMS role");
        }
        if let Some(party) =
            Party::ALL.into_iter().find(|&it| self.has(it) && self.diameter.is_none())
        {
            let table = format!("[{party:?}]").to_lowercase();
            let at = findings.first(&table);
            findings
                .error(at, format!("{table} needs [diameter]"))
                .help("add it, with the node's `host` and `realm`");
        }
        let listeners: Vec<_> = self.listeners().map(|(_, listener)| listener).collect();
        findings.repeats(&listeners, "listener");
        for tls in listeners.iter().filter(|at| at.transport == Transport::Tls) {
            if listeners.iter().any(|at| **at == Endpoint { transport: Transport::Tcp, ..**tls }) {
                findings.error(tls.span(), "TCP and TLS cannot share a port");
            }
        }
        self.dataplane.check(&Vec::from_iter(&listeners), findings);
        self.diameter.iter().for_each(|diameter| diameter.check(findings));
        self.dns.check(findings);
        self.sctp.check(findings);
        self.private_codes.check(findings);
        self.proxies().for_each(|sip| sip.check(findings));
        self.check_cscfs(findings);
    }
}
