//! `clients`: who may connect, and on what terms.

use std::net::IpAddr;
use std::num::NonZeroU32;

use serde::Deserialize;

use super::{Diameter, HostPattern};
use crate::control::config::{Findings, Located, Name, Network};
use crate::nexthop::MAX_MEMBERS;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Client {
    pub host: Located<HostPattern>,
    pub from: Located<Network>,
    /// The hosts that are reached through this client, which is itself an agent.
    #[serde(default)]
    pub relays_for: Vec<HostPattern>,
    /// It may come only over TLS.
    #[serde(default)]
    pub tls: bool,
    pub site: Option<Located<Name>>,
    /// Requests a second, and requests that wait, from each client that this lets in.
    pub max_rate: Option<NonZeroU32>,
    pub max_in_flight: Option<NonZeroU32>,
}

impl Diameter {
    /// The entry that lets this peer in. A name that has an entry of its own cannot be claimed
    /// through a wildcard.
    pub fn client(&self, host: &[u8], from: IpAddr) -> Option<&Client> {
        let entries = || self.clients.iter().filter(|client| client.host.matches(host));
        let is_exact = |client: &Client| matches!(*client.host, HostPattern::Exact(_));
        let has_own = entries().any(is_exact);
        entries().find(|client| is_exact(client) == has_own && client.from.contains(from))
    }

    pub(super) fn check_clients(&self, findings: &mut Findings) {
        if self.clients.is_empty() && self.expects_clients() {
            findings
                .warning(self.listen.span(), "no client may connect")
                .help("add `clients = [{ host = \"*.ims.test\", from = \"192.0.2.0/24\" }]`");
        }
        for client in self.clients.iter().filter(|client| client.from.0.prefix_len() == 0) {
            findings.warning(client.from.span(), "anyone who knows a client's name may connect");
        }
        for client in &self.clients {
            if let HostPattern::Exact(name) = &*client.host
                && self.instances().any(|instance| *instance.host == *name)
            {
                let message = format!("{name} is an instance, so this entry does nothing");
                findings.warning(client.host.span(), message);
            }
        }
        let relays = self.clients.iter().filter(|client| !client.relays_for.is_empty());
        for (index, relay) in relays.enumerate() {
            if matches!(*relay.host, HostPattern::Wildcard { .. }) {
                findings.error(relay.host.span(), "a client with `relays_for` needs an exact name");
            } else if index + 1 == MAX_MEMBERS {
                findings.error(relay.host.span(), format!("at most {index} clients may relay"));
            }
        }
    }
}
