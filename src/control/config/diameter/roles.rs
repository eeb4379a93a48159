//! What the node's own CSCFs and HSS need of `[diameter]`.

use super::{Action, Diameter, Pool};
use crate::control::config::Findings;
use crate::diameter::Party;
use crate::wire::diameter::application;

impl Diameter {
    pub(in crate::control::config) fn take_roles(&mut self, parties: Vec<Party>) {
        if !parties.is_empty() {
            self.pools.iter_mut().for_each(Pool::outwait_agents);
        }
        self.parties = parties;
    }

    /// Whether peers' requests may pass through. A CSCF or an HSS must be told to allow it.
    pub fn relays(&self) -> bool {
        self.relay.as_deref().copied().unwrap_or(self.parties.is_empty())
    }

    /// Whether peers are meant to dial the node.
    pub(super) fn expects_clients(&self) -> bool {
        self.parties.is_empty() || !self.listen.is_empty()
    }

    pub(super) fn check_roles(&self, findings: &mut Findings) {
        let has_hss = self.parties.contains(&Party::Hss);
        let has_cscf = self.parties.iter().any(|&party| party != Party::Hss);
        if let Some(relay) = self.relay.as_ref().filter(|it| !***it && self.parties.is_empty()) {
            findings
                .error(relay.span(), "a node with no CSCF and no HSS can do nothing but relay")
                .help("remove this key");
        }
        if self.listen.is_empty() {
            let at = if self.listen.is_written() { self.listen.span() } else { self.host.span() };
            if self.parties.is_empty() || !self.clients.is_empty() {
                findings
                    .error(at, "this needs at least one listener")
                    .help("add `listen = [\"tcp://192.0.2.1:3868\"]` to [diameter]");
            } else if !has_cscf && self.pools.is_empty() {
                findings
                    .error(at, "nothing can reach this HSS")
                    .help("add `listen` and `clients` to [diameter], or add [icscf] and [scscf]");
            }
        }
        if has_cscf && !has_hss && !self.leads_to_an_hss() {
            let help = match self.pools.is_empty() {
                true => {
                    "add [hss], or a [[diameter.pool]] with the HSS, its proxy or an SLF".into()
                }
                false => format!("no pool has Cx among its `applications` in realm {}", self.realm),
            };
            findings.error(self.host.span(), "this node's CSCF has no way to an HSS").help(help);
        }
        if let Some(pool) = self.find_pool(&self.host).filter(|_| has_hss) {
            findings.error(self.pools[pool].host.span(), "this is the name of the node's own HSS");
        }
    }

    fn leads_to_an_hss(&self) -> bool {
        let mut at_home =
            self.pools.iter().filter(|it| it.realm.as_ref().is_none_or(|it| *it == self.realm));
        at_home.any(|pool| pool.applications.iter().any(|id| id.0 == application::CX))
            || !self.pools.is_empty() && self.routes.iter().any(|it| it.action == Action::Relay)
    }
}
