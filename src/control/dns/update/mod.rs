//! Publishing the core's nodes in DNS, by signed updates (RFC 2136).
//!
//! The `publisher`'s thread works out the `records`, and sends them over a `link` with its `key`.

mod key;
mod link;
mod publisher;
mod records;

use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, bounded};
pub use key::Key;
pub use publisher::start;

const MAX_WAITING: usize = 16;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Updates that the zone's server has accepted
            updates,
            /// Times that the zone could not be read or updated
            update_failures,
        }
        drops {}
    }
}

/// What other threads see of the publisher's.
pub struct Updates {
    pub counters: Counters,
    /// Each who waits leaves a sender here, which is dropped after the next round.
    waiting: (Sender<Sender<()>>, Receiver<Sender<()>>),
}

impl Default for Updates {
    fn default() -> Updates {
        Updates { counters: Counters::default(), waiting: bounded(MAX_WAITING) }
    }
}

impl Updates {
    /// Has the publisher look at the nodes now, and waits a while for the outcome, so that whoever
    /// has changed them can be told of a refusal.
    pub fn catch_up(&self) {
        let (waiter, round) = bounded(0);
        if self.waiting.0.try_send(waiter).is_ok() {
            let _ = round.recv_timeout(link::TIMEOUT + Duration::from_secs(1));
        }
    }
}
