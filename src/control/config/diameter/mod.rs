//! `[diameter]`: the agent, its clients and its pools.

mod clients;
mod conditions;
mod edits;
mod limits;
mod pattern;
mod pools;
mod roles;
mod routes;
mod sites;
mod transport;
mod vocabulary;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

pub use clients::Client;
pub use conditions::Conditions;
pub use edits::{Change, Edit, Verb};
pub use limits::{InFlight, Incoming};
pub use pattern::HostPattern;
pub use pools::{Instance, Kind, Pool};
pub use routes::{Action, Route};
use serde::Deserialize;
pub use vocabulary::Application;

use super::positions::{self, Pool as _};
use super::{ByteSize, Findings, Interval, Located, Multihomed, Name};
use crate::diameter::Party;
use crate::diameter::subscribers::Live;
use crate::wire::diameter::application;

/// Leaves five bits of a Hop-by-Hop id for the slot's generation, even with 64 workers.
const MAX_PENDING: usize = 1 << 20;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Diameter {
    pub host: Located<Name>,
    pub realm: Name,
    #[serde(default)]
    pub listen: Located<Vec<Located<Multihomed>>>,
    #[serde(default)]
    pub clients: Vec<Client>,
    relay: Option<Located<bool>>,
    /// The node's own roles, which other tables give it.
    #[serde(skip)]
    pub parties: Vec<Party>,
    /// Tw of RFC 3539.
    #[serde(default = "Diameter::default_watchdog")]
    pub watchdog: Located<Interval>,
    #[serde(default = "Diameter::default_client_answer_timeout")]
    pub client_answer_timeout: Located<Interval>,
    #[serde(default = "Diameter::default_max_pending")]
    pub max_pending: Located<usize>,
    #[serde(default = "Diameter::default_message_memory")]
    pub message_memory: Located<ByteSize>,
    /// How many public identities the `subscriber` policy remembers.
    #[serde(default = "Diameter::a_million")]
    pub max_identities: Located<usize>,
    /// How many sessions, and how many redirects, each worker remembers.
    #[serde(default = "Diameter::a_million")]
    pub max_sessions: Located<usize>,
    #[serde(default = "Diameter::a_million")]
    pub max_redirects: Located<usize>,
    /// Of a request without DRMP (RFC 7944 8).
    #[serde(default = "Diameter::default_priority")]
    pub default_priority: Located<u8>,
    /// Of the clients that have none of their own.
    pub site: Option<Located<Name>>,
    /// For a site, the others that are near it.
    #[serde(default)]
    pub sites: HashMap<Name, Vec<Located<Name>>>,
    /// The sites by their position, once a reload has fixed that. One that is no more has no name.
    #[serde(skip)]
    site_positions: Option<Vec<Arc<str>>>,
    pub subscribers: Option<Located<PathBuf>>,
    /// What `subscribers` holds, read as the configuration is checked.
    #[serde(skip)]
    pub table: OnceLock<Arc<Live>>,
    #[serde(default, rename = "pool")]
    pub pools: Vec<Pool>,
    #[serde(default, rename = "route")]
    pub routes: Vec<Located<Route>>,
    #[serde(default, rename = "edit")]
    pub edits: Vec<Located<Edit>>,
}

impl Diameter {
    fn default_watchdog() -> Located<Interval> {
        Interval::secs(30).into()
    }

    fn default_client_answer_timeout() -> Located<Interval> {
        Interval::secs(10).into()
    }

    fn default_max_pending() -> Located<usize> {
        262_144.into()
    }

    fn default_message_memory() -> Located<ByteSize> {
        ByteSize::mebibytes(256).into()
    }

    fn default_priority() -> Located<u8> {
        10.into()
    }

    fn a_million() -> Located<usize> {
        1_000_000.into()
    }

    pub(super) fn check(&self, findings: &mut Findings) {
        self.check_roles(findings);
        // RFC 3539 3.4.1 sets the least.
        findings.within(&self.watchdog, Interval::secs(6)..=Interval::secs(3600));
        findings.within(&self.client_answer_timeout, Interval::millis(10)..=Interval::secs(3600));
        findings.within(&self.max_pending, 16..=MAX_PENDING);
        findings.within(&self.message_memory, ByteSize::mebibytes(1)..=ByteSize::mebibytes(65_536));
        for count in [&self.max_identities, &self.max_sessions, &self.max_redirects] {
            findings.within(count, 0..=1_000_000_000);
        }
        findings.within(&self.default_priority, 0..=15);
        self.check_transports(findings);
        self.check_clients(findings);
        self.check_pools(findings);
        self.check_sites(findings);
        self.check_routes(findings);
        self.check_edits(findings);
    }

    /// Those that the node advertises, besides the relay id.
    pub fn applications(&self) -> Vec<u32> {
        let pools = self.pools.iter().filter(|pool| !pool.is_gone());
        let of_pools = pools.flat_map(|pool| &pool.applications).map(|id| id.0);
        let of_routes = self.routes.iter().flat_map(|route| &route.application.0).map(|id| id.0);
        let relayed = of_pools.chain(of_routes).filter(|_| self.relays());
        let own = self.parties.iter().flat_map(|party| party.applications()).copied();
        let mut ids: Vec<u32> = relayed.chain(own).collect();
        if ids.is_empty() {
            // An SLF, which has no pools.
            ids = vec![application::CX, application::SH];
        }
        ids.retain(|id| ![application::BASE, application::RELAY].contains(id));
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    pub fn find_pool(&self, host: &Name) -> Option<usize> {
        positions::named(&self.pools, host)
    }

    fn instances(&self) -> impl Iterator<Item = &Instance> {
        let all = self.pools.iter().flat_map(|pool| pool.instances.iter());
        all.filter(|instance| !instance.standing.is_gone())
    }
}
