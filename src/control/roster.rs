//! The peers that the workers have, for the admin API. Nobody waits to read it or to change it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use super::config::Transport;

#[derive(Clone, Default)]
pub struct Roster(Arc<Entries>);

#[derive(Default)]
struct Entries {
    peers: papaya::HashMap<u64, (Peer, SystemTime)>,
    next_key: AtomicU64,
}

/// A connection, or a Diameter instance that lacks one.
#[derive(Clone, Debug)]
pub struct Peer {
    /// The table of the configuration that it deals with.
    pub role: &'static str,
    /// Its Diameter identity, and the pool that it is an instance of.
    pub name: Option<Arc<str>>,
    pub pool: Option<Arc<str>>,
    pub transport: Transport,
    pub address: SocketAddr,
    pub worker: usize,
    pub link: Link,
}

#[derive(Clone, Debug)]
pub enum Link {
    Accepted,
    Dialled,
    /// With why the last attempt failed, once one has.
    Missing(Option<Arc<str>>),
}

/// Keeps a peer on the roster until it is dropped.
pub struct Listing {
    roster: Roster,
    key: u64,
}

impl Roster {
    pub fn list(&self, peer: Peer) -> Listing {
        let key = self.0.next_key.fetch_add(1, Relaxed);
        self.0.peers.pin().insert(key, (peer, SystemTime::now()));
        Listing { roster: self.clone(), key }
    }

    /// Each, with when it was listed, in no order.
    pub fn read(&self) -> Vec<(Peer, SystemTime)> {
        self.0.peers.pin().values().cloned().collect()
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.roster.0.peers.pin().remove(&self.key);
    }
}

impl fmt::Debug for Roster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Roster")
    }
}
