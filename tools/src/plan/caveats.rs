//! Where a plan goes beyond what was measured, or beyond what a node can do.

use imsplane::internal::nexthop::MAX_MEMBERS;

use super::costs::Costs;
use super::model::Plan;
use super::procedure::{MEASURED_AT, Party};
use super::traffic::Traffic;
use crate::units::count;

pub fn projections(plan: &Plan, traffic: &Traffic, costs: &Costs) -> Vec<String> {
    let sites = || plan.nodes.iter().map(|it| &it.each_site);
    let users = sites().filter_map(|it| it.users).max().unwrap_or(0);
    let [users_text, measured] = [users, costs.users].map(|it| count(it as f64));
    let scaling = 100.0 * traffic.scaling;
    let all = [
        Some(
            "A NIC costs what loopback does, and the load is spread evenly over the nodes.".into(),
        ),
        (users > costs.users).then(|| {
            format!(
                "A node of {users_text} users has the costs that were measured with {measured}."
            )
        }),
        sites().any(|it| it.nic_queues > Some(1)).then(|| {
            format!("Each of a node's several workers does {scaling:.0}% of what one does alone.")
        }),
        plan.procedures.iter().any(|it| it.procedure.is_beyond_samples()).then(|| {
            format!("Each server or mid-call request beyond {MEASURED_AT} costs what the first do.")
        }),
        Some(match traffic.hss_capacity {
            Some(capacity) => {
                format!("An HSS instance serves {} requests a second, as given.", count(capacity))
            }
            None => {
                "An HSS instance does one core's work, as on SQLite, and its store keeps up.".into()
            }
        }),
        Some("The storm is paced: no request is refused or repeated.".into()),
    ];
    all.into_iter().flatten().collect()
}

pub fn warnings(plan: &Plan) -> Vec<String> {
    let mut all = Vec::new();
    if plan.costs.machine.is_debug_build {
        all.push("The costs are those of a debug build, and mean nothing.".into());
    }
    for node in &plan.nodes {
        let nodes = node.each_site.nodes * plan.sites;
        if matches!(node.role, Party::Scscf | Party::Hss) && nodes > MAX_MEMBERS as u64 {
            all.push(format!(
                "One pool holds {MAX_MEMBERS} nodes, and there are {} {}s: divide the users among several.",
                count(nodes as f64),
                node.role.name()
            ));
        }
    }
    all
}
