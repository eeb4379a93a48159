//! The threads that turn the tasks of a running CFD or CFS.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use imsplane_hw::port::OpenError;

use super::Post;
use crate::control::clock::unix_time;
use crate::control::node::Node;
use crate::control::threads::{Threads, cannot_start};
use crate::store::Connection;

const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// After a long turn, since SQLite's lock has no queue, and the next turn may be due at once.
const LONG_TURN: Duration = Duration::from_millis(10);
const GIVE_WAY: Duration = Duration::from_millis(1);

/// Makes the stores if they are new.
pub fn start_threads(node: &Arc<Node>) -> Result<Threads, OpenError> {
    let cfd = node.config.cfd.iter().map(|it| ("cfd", &it.location, it.store_timeout.0));
    let cfs = node.config.cfs.iter().map(|it| ("cfs", &it.location, it.store_timeout.0));
    for (table, location, timeout) in cfd.chain(cfs) {
        Connection::prepare(location, timeout)
            .map_err(|why| OpenError::new(why, format!("see `store` in [{table}]")))?;
    }
    let mut threads = Threads::of(node);
    for (index, post) in node.transfer.posts.iter().enumerate() {
        let work = move |node: &Node| run(node, &node.transfer.posts[index]);
        threads.spawn(post.name, work).map_err(cannot_start)?;
    }
    Ok(threads)
}

fn run(node: &Node, post: &Post) {
    node.config.dataplane.give_way_if_pinned();
    post.mailbox.wake_this_thread();
    let (task, _) = &mut *post.lock();
    while !node.stopped.load(Relaxed) {
        let began = unix_time();
        let next = task.turn(began);
        if unix_time() >= began + LONG_TURN {
            thread::sleep(GIVE_WAY);
        }
        if !post.mailbox.has_mail() {
            thread::park_timeout(next.saturating_sub(unix_time()).min(LONGEST_SLEEP));
        }
    }
    task.retire();
}
