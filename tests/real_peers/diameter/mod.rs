//! The HSS proxy on real sockets.

mod agents;
pub mod free_diameter;
mod mediation;
#[path = "../../support/diameter_message.rs"]
pub mod message;
mod migration;
mod peering;
mod policy;
pub mod python;
mod reports;
#[path = "../../support/free_diameter.rs"]
pub mod secure_free_diameter;
mod selection;
pub mod socket;
mod streams;
mod table;
mod tls;

use crate::rig::{Node, wait_until};

/// What the proxy sent, for tshark.
const OURS: &str = "diameter && (tcp.srcport == 3868 || tcp.dstport in {3871, 3872})";

/// The instances are `hss1.ims.test` on port 3871 and so on. Timeouts are too long for a loaded
/// machine to reach them.
fn config(workers: usize, instances: usize) -> String {
    let cores: Vec<_> = imsplane_hw::cores::available().into_iter().cycle().take(workers).collect();
    let instance =
        |n| format!("{{ host = 'hss{n}.ims.test', connect = 'tcp://127.0.0.1:387{n}' }},");
    let instances: String = (1..=instances).map(instance).collect();
    format!(
        "[dataplane]
        cores = {cores:?}
        drain_timeout = '60s'
        [admin]
        listen = '127.0.0.1:9090'
        [diameter]
        host = 'dra.ims.test'
        realm = 'ims.test'
        listen = ['tcp://127.0.0.1:3868', 'tcp://[::1]:3868']
        clients = [
          {{ host = '*.ims.test', from = '127.0.0.1' }},
          {{ host = 'relay.ims.test', from = '::1', relays_for = ['*.ims.test'] }},
        ]
        [[diameter.pool]]
        host = 'hss.ims.test'
        answer_timeout = '30s'
        probe_interval = '1h'
        ramp = '0s'
        instances = [{instances}]"
    )
}

pub fn is_up(node: &Node, hss: usize) -> bool {
    let labels = format!("pool=\"hss.ims.test\",instance_name=\"hss{hss}.ims.test\"");
    node.metric(&format!("instance_up{{protocol=\"diameter\",{labels}}}")) == 1
}

#[track_caller]
fn wait_until_up(node: &Node, hss: usize) {
    wait_until(&format!("hss{hss} is up"), || is_up(node, hss));
}

fn drops(node: &Node, reason: &str) -> u64 {
    node.drops("diameter", reason)
}
