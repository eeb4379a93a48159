//! `[dns]`: whom the CSCFs ask where a name's SIP servers are.

use std::net::{AddrParseError, IpAddr, SocketAddr};
use std::str::FromStr;

use serde::Deserialize;

use super::values::deserialize_by_parsing;
use super::{Findings, Located};

const PORT: u16 = 53;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dns {
    /// Without them, those of `/etc/resolv.conf`.
    pub servers: Option<Located<Vec<Located<Server>>>>,
}

#[derive(Clone, Copy, Debug)]
pub struct Server(pub SocketAddr);

deserialize_by_parsing!(Server, "an IP address and perhaps a port, such as \"192.0.2.53\"");

impl FromStr for Server {
    type Err = AddrParseError;

    fn from_str(text: &str) -> Result<Server, AddrParseError> {
        text.parse::<IpAddr>().map(|ip| (ip, PORT).into()).or_else(|_| text.parse()).map(Server)
    }
}

impl Dns {
    pub(super) fn check(&self, findings: &mut Findings) {
        let Some(servers) = &self.servers else { return };
        findings.not_empty(servers, "server");
        for server in servers.iter().filter(|it| it.0.port() == 0 || it.0.ip().is_unspecified()) {
            findings.error(server.span(), "no server can be at this address");
        }
    }
}
