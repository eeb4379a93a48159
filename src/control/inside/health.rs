//! Whether a node is alive, whether it should be sent work, and how busy its cores are.

use std::time::Duration;

use imsplane_hw::clock::Time;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::pools::InstanceState;
use crate::control::node::Node;
use crate::worker::{Phase, Protocol};

/// A worker that has not begun a turn for this long will hardly begin another.
const STUCK: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NodeHealth {
    /// Its Diameter identity, if it has one.
    pub name: Option<String>,
    /// Of imsplane.
    pub version: String,
    pub uptime_seconds: u64,
    /// What `/readyz` says.
    pub ready: bool,
    /// Why it is not ready.
    pub problems: Vec<String>,
    pub roles: Vec<RoleListeners>,
    pub workers: Vec<WorkerLoad>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RoleListeners {
    /// Its table in the configuration.
    #[schema(example = "pcscf")]
    pub role: String,
    pub listen: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct WorkerLoad {
    pub worker: usize,
    /// Null if it is not pinned.
    pub core: Option<usize>,
    /// The share of the last second that it spent in turns that had work, from 0 to 1.
    pub load: f64,
    /// Times that it was kept from running.
    pub stalls: u64,
}

impl NodeHealth {
    pub fn of(node: &Node) -> NodeHealth {
        let problems = problems(node);
        NodeHealth {
            name: node.config.diameter.as_ref().map(|it| it.host.to_string()),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: uptime(node).as_secs(),
            ready: problems.is_empty(),
            problems,
            roles: roles(node),
            workers: workers(node),
        }
    }
}

pub fn uptime(node: &Node) -> Duration {
    node.clock.now() - Time::ZERO
}

pub fn workers(node: &Node) -> Vec<WorkerLoad> {
    let all = node.workers.iter().enumerate().map(|(worker, status)| WorkerLoad {
        worker,
        core: node.config.dataplane.core(worker),
        load: status.load.recent(),
        stalls: status.counters.stalls.get(),
    });
    all.collect()
}

/// What only a restart would mend.
pub fn faults(node: &Node) -> Vec<String> {
    let now = node.clock.now();
    let stuck = node.pulses.iter().enumerate().filter(|(_, pulse)| now - pulse.now() >= STUCK);
    stuck.map(|(worker, _)| format!("worker {worker} has stopped turning")).collect()
}

/// Why new work should go to another node. Anyone may read these, so they name nothing.
pub fn problems(node: &Node) -> Vec<String> {
    // A role of its own can serve some requests whatever becomes of a pool.
    let only_relays = node.hss.is_none() && node.config.cscf_proxies.is_empty();
    let pools = node.pools();
    let has_hop = pools.iter().any(|(.., pool)| {
        pool.members().any(|it| InstanceState::of(pool.health(it)).is_in_service())
    });
    let all = [
        (node.phase.load() != Phase::Running, "it is shutting down"),
        (node.hss.as_ref().is_some_and(|it| !it.has_store()), "the HSS cannot use its store"),
        (only_relays && !pools.is_empty() && !has_hop, "no instance of any pool is in service"),
    ];
    let found = all.into_iter().filter(|it| it.0).map(|it| it.1.to_owned());
    faults(node).into_iter().chain(found).collect()
}

fn roles(node: &Node) -> Vec<RoleListeners> {
    let role = |role: &str, listen| RoleListeners { role: role.to_owned(), listen };
    let config = &node.config;
    let sip = config.proxies().map(|it| {
        role(it.service.table(), Vec::from_iter(it.listen.iter().map(|at| at.to_string())))
    });
    let diameter = config.diameter.iter().map(|_| {
        let own = config.listeners().filter(|(protocol, _)| *protocol == Protocol::Diameter);
        role("diameter", Vec::from_iter(own.map(|(_, at)| at.to_string())))
    });
    sip.chain(diameter).chain(config.hss.iter().map(|_| role("hss", Vec::new()))).collect()
}
