//! The threads that turn the tasks of a running CFD or CFS.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use imsplane_hw::cores;
use imsplane_hw::port::OpenError;

use super::Post;
use crate::control::node::Node;
use crate::store::Connection;

const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// After a long turn, since SQLite's lock has no queue, and the next turn may be due at once.
const LONG_TURN: Duration = Duration::from_millis(10);
const GIVE_WAY: Duration = Duration::from_millis(1);

/// They end with their node, when this is dropped.
pub struct Threads {
    node: Arc<Node>,
    threads: Vec<JoinHandle<()>>,
}

impl Threads {
    /// Makes the stores if they are new.
    pub fn start(node: &Arc<Node>) -> Result<Threads, OpenError> {
        let cfd = node.config.cfd.iter().map(|it| ("cfd", &it.location, it.store_timeout.0));
        let cfs = node.config.cfs.iter().map(|it| ("cfs", &it.location, it.store_timeout.0));
        for (table, location, timeout) in cfd.chain(cfs) {
            Connection::prepare(location, timeout)
                .map_err(|why| OpenError::new(why, format!("see `store` in [{table}]")))?;
        }
        let mut started = Threads { node: node.clone(), threads: Vec::new() };
        for (index, post) in node.transfer.posts.iter().enumerate() {
            let (node, thread) = (node.clone(), thread::Builder::new().name(post.name.into()));
            let thread = thread.spawn(move || run(&node, &node.transfer.posts[index]));
            started.threads.push(thread.map_err(|error| {
                let help = "check the process's limits";
                OpenError::new(format!("cannot start a thread: {error}"), help)
            })?);
        }
        Ok(started)
    }

    pub fn has_failed(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }
}

fn run(node: &Node, post: &Post) {
    if let Some(workers) = &node.config.dataplane.cores {
        cores::give_way_to(Some(workers));
    }
    post.mailbox.wake_this_thread();
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let (task, _) = &mut *post.lock();
    while !node.stopped.load(Relaxed) {
        let began = now();
        let next = task.turn(began);
        if now() >= began + LONG_TURN {
            thread::sleep(GIVE_WAY);
        }
        if !post.mailbox.has_mail() {
            thread::park_timeout(next.saturating_sub(now()).min(LONGEST_SLEEP));
        }
    }
    task.retire();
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
