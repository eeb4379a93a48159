//! How many nodes of one role a site needs, and of what size.

use std::collections::BTreeMap;

use serde::Serialize;

use super::flows::Volume;
use super::procedure::Party;
use super::traffic::Traffic;

const GIB: f64 = (1 << 30) as f64;
/// The default `message_memory`, and as much again for its tables.
const WORKER_MEMORY: f64 = GIB;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Resource {
    Cpu,
    Link,
    /// A node's `max_users`.
    Users,
}

pub type ByResource = BTreeMap<Resource, f64>;

/// What the whole network asks of a role: each second, or once.
pub struct Demand {
    pub cores: f64,
    pub received: Volume,
    pub sent: Volume,
}

#[derive(Serialize)]
pub struct Site {
    /// With the spare ones. The rest is about each of them.
    pub nodes: u64,
    /// One for each worker. It and the next two are None for an HSS that is not ours.
    pub nic_queues: Option<u64>,
    /// The workers', and one for all other threads.
    pub cores: Option<u64>,
    pub memory_gib: Option<u64>,
    /// From here on, with the spare sites and nodes lost.
    pub users: Option<u64>,
    pub gbit_per_second: f64,
    pub used: ByResource,
    /// What the storm would take if this resource were its only limit.
    pub storm_seconds: ByResource,
}

impl Demand {
    pub fn bits(&self) -> [f64; 2] {
        [self.received, self.sent].map(Volume::bits_on_the_wire)
    }
}

/// `users` are all who are registered, and the bytes of each, if this role holds them.
pub fn size(
    role: Party,
    traffic: &Traffic,
    [busy, storm]: [Demand; 2],
    users: Option<(f64, f64)>,
) -> Site {
    let (sites, usable) = (traffic.sites - traffic.spare_sites, 1.0 - traffic.headroom);
    // Each is a site's share of the busy hour, and of the storm.
    let cpu = [busy.cores, storm.cores].map(|it| it / sites);
    let links = [0, 1].map(|way| [&busy, &storm].map(|it| it.bits()[way] / sites));
    let (held, bytes_a_user) = users.map_or((0.0, 0.0), |(all, bytes)| (all / sites, bytes));

    // A storm may take the headroom.
    let need = |[busy, storm]: [f64; 2]| {
        (busy / usable).max(traffic.storm_within.map_or(0.0, |within| busy + storm / within))
    };
    // The HSS writes on one thread, so more workers do not make it faster.
    let max_workers = if role == Party::Hss { 1.0 } else { traffic.max_workers };
    let worth = |workers: f64| (workers * traffic.scaling).max(1.0);
    let counts = [
        need(cpu) / worth(max_workers),
        need(links[0]).max(need(links[1])) / traffic.link,
        held / usable / traffic.max_users,
    ];
    let nodes = round_up(counts.into_iter().fold(1.0, f64::max));
    let each = need(cpu) / nodes;
    let workers = if each <= 1.0 { 1.0 } else { round_up(each / traffic.scaling).min(max_workers) };

    let (cores, bits) = (nodes * worth(workers), nodes * traffic.link);
    let busiest_way = links[0][0].max(links[1][0]);
    let mut used =
        ByResource::from([(Resource::Cpu, cpu[0] / cores), (Resource::Link, busiest_way / bits)]);
    used.extend(users.map(|_| (Resource::Users, held / nodes / traffic.max_users)));
    let time = |[busy, storm]: [f64; 2], capacity: f64| storm / (capacity - busy).max(0.0);
    let on_links = time(links[0], bits).max(time(links[1], bits));
    let memory = workers * WORKER_MEMORY + held / nodes / usable * bytes_a_user;
    let if_ours =
        |it: f64| (role != Party::Hss || traffic.hss_capacity.is_none()).then_some(it as u64);
    Site {
        nodes: (nodes + traffic.spare_nodes) as u64,
        nic_queues: if_ours(workers),
        cores: if_ours(workers + 1.0),
        memory_gib: if_ours((memory / GIB).ceil()),
        users: users.map(|_| (held / nodes).ceil() as u64),
        gbit_per_second: busiest_way / nodes / 1e9,
        used,
        storm_seconds: [(Resource::Cpu, time(cpu, cores)), (Resource::Link, on_links)].into(),
    }
}

/// An error of rounding must not cost a node.
fn round_up(count: f64) -> f64 {
    (count - 1e-9).ceil()
}
