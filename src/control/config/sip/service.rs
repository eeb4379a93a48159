//! Which of a node's proxies one is.

use crate::diameter::Party;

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
