//! From traffic, flows and costs to a plan. Its fields are those of `plan --json`.

use serde::Serialize;

use super::caveats;
use super::costs::{ByNode, Costs, Origin, cpu_time};
use super::flows::Flows;
use super::procedure::{Party, Procedure};
use super::sizing::{self, Demand, Resource, Site};
use super::traffic::Traffic;

/// It rises when a field goes or changes its meaning, and not when one is added.
const VERSION: u32 = 1;
const INTERFACES: [&str; 5] = ["Gm", "Mw", "ISC", "Cx, CSCFs to proxy", "Cx, proxy to HSS"];

#[derive(Serialize)]
pub struct Plan {
    version: u32,
    pub subscribers: u64,
    pub registered: u64,
    pub costs: Origin,
    pub procedures: Vec<Activity>,
    pub interfaces: Vec<Interface>,
    pub nodes: Vec<Node>,
    pub sites: u64,
    pub spare_sites: u64,
    pub spare_nodes: u64,
    pub total: Total,
    pub bottleneck: Bottleneck,
    pub storm: Storm,
    /// MARs and SARs.
    pub store_writes_per_second: f64,
    /// What this plan takes beyond that which was measured.
    pub projected: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Activity {
    #[serde(flatten)]
    pub procedure: Procedure,
    pub per_second: f64,
    pub messages: f64,
    pub cpu_microseconds: ByNode,
}

#[derive(Serialize)]
pub struct Interface {
    pub name: &'static str,
    pub messages_per_second: f64,
    pub gbit_per_second: f64,
}

/// All the nodes of one role, at all sites.
#[derive(Serialize)]
pub struct Node {
    pub role: Party,
    pub received_per_second: f64,
    pub sent_per_second: f64,
    /// In the busier direction.
    pub gbit_per_second: f64,
    pub busy_cores: f64,
    pub each_site: Site,
}

#[derive(Serialize)]
pub struct Total {
    pub nodes: u64,
    pub hss_instances: u64,
    pub cores: u64,
    pub nic_queues: u64,
    pub memory_gib: u64,
}

/// What fills first as subscribers are added, with the spare sites and nodes lost.
#[derive(Serialize)]
pub struct Bottleneck {
    pub role: Party,
    pub resource: Resource,
    pub used: f64,
    pub full_at_subscribers: u64,
}

#[derive(Serialize)]
pub struct Storm {
    pub phones: u64,
    /// None if the busy hour leaves no room for it.
    pub seconds: Option<f64>,
    pub role: Party,
    pub resource: Resource,
    /// With the busy hour's.
    pub store_writes_per_second: f64,
}

impl Plan {
    pub fn new(traffic: &Traffic, flows: &Flows, costs: &Costs, origin: Origin) -> Plan {
        let busy_hour = traffic.procedures.map(|(it, rate)| (it, rate * traffic.subscribers));
        let registered = (traffic.subscribers * traffic.registered).ceil();
        let phones = (registered * traffic.storm_share).ceil();
        let storm = [(busy_hour[0].0, phones)];

        let demand = |role, procedures: &[_]| {
            let received = flows.volume(procedures, |_, to| to == role);
            let sent = flows.volume(procedures, |from, _| from == role);
            let cores = match traffic.hss_capacity.filter(|_| role == Party::Hss) {
                Some(capacity) => received.messages / capacity,
                None => cpu_time(&costs.procedures, role, procedures),
            };
            Demand { cores, received, sent }
        };
        let nodes = Party::NODES.map(|role| {
            let busy = demand(role, &busy_hour);
            let users = role.holds_users().then(|| (registered, costs.bytes_a_user[&role]));
            Node {
                role,
                received_per_second: busy.received.messages,
                sent_per_second: busy.sent.messages,
                gbit_per_second: busy.bits().into_iter().fold(0.0, f64::max) / 1e9,
                busy_cores: busy.cores,
                each_site: sizing::size(role, traffic, [busy, demand(role, &storm)], users),
            }
        });

        let (role, resource, used) = worst(&nodes, |site| &site.used);
        let full_at_subscribers = (traffic.subscribers / used).round() as u64;
        let bottleneck = Bottleneck { role, resource, used, full_at_subscribers };
        let (role, resource, seconds) = worst(&nodes, |site| &site.storm_seconds);
        let writes = |procedures: &[_]| {
            let is_write = |from, to| (from, to) == (Party::Scscf, Party::HssProxy);
            flows.volume(procedures, is_write).messages
        };
        let mut plan = Plan {
            version: VERSION,
            subscribers: traffic.subscribers as u64,
            registered: registered as u64,
            costs: origin,
            procedures: busy_hour.map(|it| Activity::new(it, flows, costs)).into(),
            interfaces: INTERFACES.map(|name| Interface::new(name, &busy_hour, flows)).into(),
            sites: traffic.sites as u64,
            spare_sites: traffic.spare_sites as u64,
            spare_nodes: traffic.spare_nodes as u64,
            total: Total::new(&nodes, traffic.sites as u64),
            nodes: nodes.into(),
            bottleneck,
            storm: Storm {
                phones: phones as u64,
                seconds: seconds.is_finite().then_some(seconds),
                role,
                resource,
                store_writes_per_second: writes(&busy_hour) + writes(&storm) / seconds,
            },
            store_writes_per_second: writes(&busy_hour),
            projected: Vec::new(),
            warnings: Vec::new(),
        };
        plan.projected = caveats::projections(&plan, traffic, costs);
        plan.warnings = caveats::warnings(&plan);
        plan
    }
}

/// The largest of these figures, and whose it is. Of equal ones it takes the node furthest in.
fn worst(nodes: &[Node], figures: fn(&Site) -> &sizing::ByResource) -> (Party, Resource, f64) {
    let all = nodes.iter().flat_map(|node| {
        figures(&node.each_site).iter().map(|(&resource, &figure)| (node.role, resource, figure))
    });
    all.max_by(|one, other| one.2.total_cmp(&other.2)).expect("every node has a CPU")
}

impl Activity {
    fn new((procedure, per_second): (Procedure, f64), flows: &Flows, costs: &Costs) -> Activity {
        let one = [(procedure, 1.0)];
        let time = |node| (node, 1e6 * cpu_time(&costs.procedures, node, &one));
        let messages = flows.volume(&one, |_, _| true).messages;
        Activity {
            procedure,
            per_second,
            messages,
            cpu_microseconds: Party::NODES.map(time).into(),
        }
    }
}

impl Interface {
    fn new(name: &'static str, busy_hour: &[(Procedure, f64)], flows: &Flows) -> Interface {
        let volume = flows.volume(busy_hour, |from, to| Interface::between([from, to]) == name);
        let gbit_per_second = volume.bits_on_the_wire() / 1e9;
        Interface { name, messages_per_second: volume.messages, gbit_per_second }
    }

    fn between(ends: [Party; 2]) -> &'static str {
        let [gm, mw, isc, to_proxy, to_hss] = INTERFACES;
        let by_end = [
            (Party::Phone, gm),
            (Party::Server, isc),
            (Party::Hss, to_hss),
            (Party::HssProxy, to_proxy),
        ];
        by_end.into_iter().find(|(end, _)| ends.contains(end)).map_or(mw, |(_, name)| name)
    }
}

impl Total {
    fn new(nodes: &[Node], sites: u64) -> Total {
        let sum = |each: fn(&Node) -> u64| {
            sites * nodes.iter().map(|it| it.each_site.nodes * each(it)).sum::<u64>()
        };
        Total {
            nodes: sum(|_| 1),
            hss_instances: sum(|it| u64::from(it.role == Party::Hss)),
            cores: sum(|it| it.each_site.cores.unwrap_or(0)),
            nic_queues: sum(|it| it.each_site.nic_queues.unwrap_or(0)),
            memory_gib: sum(|it| it.each_site.memory_gib.unwrap_or(0)),
        }
    }
}
