//! The threads that turn the lanes of a running node, and keep its MAP link.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use imsplane_hw::cores;
use imsplane_hw::port::OpenError;

use super::gate::Door;
use super::{Gate, map};
use crate::control::node::Node;
use crate::worker::Phase;

const TICK: Duration = Duration::from_millis(50);

/// They end with their node, when this is dropped.
pub struct Threads {
    node: Arc<Node>,
    threads: Vec<JoinHandle<()>>,
}

impl Threads {
    /// Opens the store. Without `[hss]` it does nothing.
    pub fn start(node: &Arc<Node>) -> Result<Threads, OpenError> {
        let mut started = Threads { node: node.clone(), threads: Vec::new() };
        let Some(gate) = &node.hss else { return Ok(started) };
        for (index, name) in ["hss-read", "hss-write"].into_iter().enumerate() {
            let door = &gate.doors[index];
            door.lane().open(door).map_err(|why| OpenError::new(why, "see `store` in [hss]"))?;
            let (node, gate) = (node.clone(), gate.clone());
            started.spawn(name, move || run(&node, &gate, &gate.doors[index]))?;
        }
        map::open(node)?.map(|work| started.spawn("hss-map", work)).transpose()?;
        Ok(started)
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), OpenError> {
        let node = self.node.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            if let Some(workers) = &node.config.dataplane.cores {
                cores::give_way_to(Some(workers));
            }
            work();
        });
        self.threads.push(thread.map_err(|error| {
            OpenError::new(format!("cannot start a thread: {error}"), "check the process's limits")
        })?);
        Ok(())
    }

    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }
}

fn run(node: &Node, gate: &Gate, door: &Door) {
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
        let has_worked =
            lane.turn(gate, door, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        if is_last {
            return;
        } else if !has_worked {
            thread::park_timeout(TICK);
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.node.stopped.store(true, Relaxed);
        for thread in self.threads.drain(..) {
            thread.thread().unpark();
            // A panic has been printed already.
            let _ = thread.join();
        }
    }
}
