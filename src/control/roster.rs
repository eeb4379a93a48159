//! The peers that the workers have, for the admin API. Nobody waits to read it or to change it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use arc_swap::ArcSwapOption;
use xxhash_rust::xxh3::xxh3_64;

use super::config::Transport;

const MAX_REFUSALS: usize = 32;
const LONGEST_NAME: usize = 255;

#[derive(Clone, Default)]
pub struct Roster(Arc<Entries>);

#[derive(Default)]
struct Entries {
    peers: papaya::HashMap<u64, (Peer, SystemTime)>,
    next_key: AtomicU64,
    /// By a hash of the name, so a peer that keeps trying takes one place.
    refusals: [ArcSwapOption<(Peer, SystemTime)>; MAX_REFUSALS],
}

/// A connection, or a Diameter peer that lacks one.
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
    /// With why. Its name is whatever it has sent.
    Refused(Arc<str>),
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

    /// A Diameter peer's CER was refused. `name` is its Origin-Host.
    pub fn note_refusal(
        &self,
        name: &[u8],
        (transport, address, worker): (Transport, SocketAddr, usize),
        why: &str,
    ) {
        let name = &name[..name.len().min(LONGEST_NAME)];
        let place = &self.0.refusals[xxh3_64(name) as usize % MAX_REFUSALS];
        let (name, link) = (Some(String::from_utf8_lossy(name).into()), Link::Refused(why.into()));
        let peer = Peer { role: "diameter", name, pool: None, transport, address, worker, link };
        place.store(Some(Arc::new((peer, SystemTime::now()))));
    }

    /// Those that are `wanted`, each with when it was listed, in no order.
    pub fn read(&self, wanted: impl Fn(&Peer) -> bool) -> Vec<(Peer, SystemTime)> {
        let refused = Vec::from_iter(self.0.refusals.iter().filter_map(ArcSwapOption::load_full));
        let listed = self.0.peers.pin();
        let all = listed.values().chain(refused.iter().map(|it| &**it));
        all.filter(|(peer, _)| wanted(peer)).cloned().collect()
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
