//! Threads that serve a node beside its workers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use imsplane_hw::port::OpenError;

use super::node::Node;

/// Dropping this stops the node, unparks them and waits for them. So each must watch `stopped`.
pub struct Threads {
    node: Arc<Node>,
    threads: Vec<JoinHandle<()>>,
}

impl Threads {
    pub fn of(node: &Arc<Node>) -> Threads {
        Threads { node: node.clone(), threads: Vec::new() }
    }

    pub fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(&Node) + Send + 'static,
    ) -> io::Result<()> {
        let node = self.node.clone();
        self.threads.push(thread::Builder::new().name(name.into()).spawn(move || work(&node))?);
        Ok(())
    }

    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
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

pub fn cannot_start(error: io::Error) -> OpenError {
    OpenError::new(format!("cannot start a thread: {error}"), "check the process's limits")
}
