//! SIP URIs, as the names of CSCFs and of their next hops.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;

use crate::control::config::values::deserialize_by_parsing;
use crate::control::config::{Endpoint, Name, Transport};
use crate::wire::sip::{Scheme, Uri};

/// With no user part and no headers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SipUri(pub Arc<str>);

deserialize_by_parsing!(SipUri, "a SIP URI such as \"sip:192.0.2.1:5060\" or \"sip:ims.example\"");

impl FromStr for SipUri {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<SipUri, &'static str> {
        let uri = Uri::parse(text.as_bytes()).filter(|it| it.is_quotable() && text.is_ascii());
        match uri.filter(|uri| matches!(uri.scheme, Scheme::Sip | Scheme::Sips)) {
            None => Err("not a SIP URI"),
            Some(uri) if uri.has_user || uri.has_headers => Err("it has a user part or headers"),
            Some(_) => Ok(SipUri(text.into())),
        }
    }
}

impl fmt::Display for SipUri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl SipUri {
    pub fn of(at: Endpoint) -> SipUri {
        SipUri(match at.transport {
            Transport::Udp => format!("sip:{}", at.address).into(),
            other => format!("sip:{};transport={}", at.address, other.scheme()).into(),
        })
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn uri(&self) -> Uri<'_> {
        Uri::parse(self.as_bytes()).expect("it was parsed before")
    }

    /// None if its host is a name.
    pub fn endpoint(&self) -> Option<Endpoint> {
        let uri = self.uri();
        let transport = match uri.param(b"transport") {
            _ if uri.is_tls() => Transport::Tls,
            Some(name) if name.eq_ignore_ascii_case(b"tcp") => Transport::Tcp,
            _ => Transport::Udp,
        };
        Some(Endpoint { transport, address: SocketAddr::new(uri.at.ip()?, uri.port_or_default()) })
    }

    /// None if its host is an address.
    pub fn host_name(&self) -> Option<Name> {
        let at = Some(self.uri().at).filter(|at| at.ip().is_none())?;
        str::from_utf8(at.host).ok()?.parse().ok()
    }
}
