//! The threads that turn the lanes of a running node, and keep its MAP link.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use imsplane_hw::port::OpenError;

use super::gate::Door;
use super::{Gate, map};
use crate::control::clock::unix_time;
use crate::control::node::Node;
use crate::control::threads::{Threads, cannot_start};
use crate::worker::Phase;

const TICK: Duration = Duration::from_millis(50);

/// Opens the store. Without `[hss]` it does nothing.
pub fn start_threads(node: &Arc<Node>) -> Result<Threads, OpenError> {
    let mut threads = Threads::of(node);
    let Some(gate) = &node.hss else { return Ok(threads) };
    for (index, name) in ["hss-read", "hss-write"].into_iter().enumerate() {
        let door = &gate.doors[index];
        door.lane().open(door).map_err(|why| OpenError::new(why, "see `store` in [hss]"))?;
        let gate = gate.clone();
        let work = move |node: &Node| run(node, &gate, &gate.doors[index]);
        threads.spawn(name, work).map_err(cannot_start)?;
    }
    if let Some(keep_link) = map::open(node)? {
        let work = |node: &Node| {
            node.config.dataplane.give_way_if_pinned();
            keep_link();
        };
        threads.spawn("hss-map", work).map_err(cannot_start)?;
    }
    Ok(threads)
}

fn run(node: &Node, gate: &Gate, door: &Door) {
    node.config.dataplane.give_way_if_pinned();
    door.thread.get_or_init(thread::current);
    let mut lane = door.lane();
    loop {
        // There is one more turn, for the answers that came last.
        let is_last = node.stopped.load(Relaxed);
        if is_last || node.phase.load() != Phase::Running {
            lane.courier.iter_mut().for_each(|courier| courier.retire());
        }
        if is_last && door.is_shut.load(Relaxed) {
            return;
        }
        let has_worked = lane.turn(gate, door, unix_time());
        if is_last {
            return;
        } else if !has_worked {
            thread::park_timeout(TICK);
        }
    }
}
