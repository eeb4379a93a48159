//! Diameter peers and SIP connections.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::millis_since_epoch;
use crate::control::config::Endpoint;
use crate::control::roster::{self, Link, Roster};
use crate::worker::Protocol;

const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Peers {
    /// Diameter peers by name, and then SIP connections by address.
    pub peers: Vec<Peer>,
    /// With those beyond the limit.
    pub total: usize,
}

/// One connection, or a Diameter peer that has none.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Peer {
    #[schema(example = "diameter")]
    pub protocol: String,
    /// The table of the configuration that it deals with.
    pub role: String,
    /// Its Diameter identity. That of a refused peer is any text that the peer chose.
    pub name: Option<String>,
    /// The Diameter pool that it is an instance of.
    pub pool: Option<String>,
    #[schema(example = "tcp://192.0.2.1:3868")]
    pub address: String,
    pub state: PeerState,
    /// Whether this node made the connection, or is trying to.
    pub dialled: bool,
    pub worker: usize,
    /// When it opened or was last refused, in milliseconds since the Unix epoch.
    pub since: Option<u64>,
    /// Why it has no connection.
    pub trouble: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum PeerState {
    Open,
    /// An instance that is being dialled, again and again.
    Connecting,
    /// Its CER was refused in the last ten minutes, and it has not got in since.
    Refused,
}

impl Peers {
    pub fn of(roster: &Roster, limit: usize) -> Peers {
        let mut all = roster.read(|_| true);
        // A name's connections are in order of time, so a refusal comes before what overtook it.
        all.sort_by_cached_key(|(it, since)| {
            let name = it.name.as_ref().map(|name| name.to_ascii_lowercase());
            (name.is_none(), name, it.name.is_none().then_some(it.address), *since)
        });
        let is_current = |&at: &usize| {
            let (roster::Peer { link: Link::Refused(_), name: Some(name), .. }, since) = &all[at]
            else {
                return true;
            };
            let is_in = all.get(at + 1).is_some_and(|(next, _)| {
                matches!(next.link, Link::Accepted | Link::Dialled)
                    && next.name.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(name))
            });
            !is_in && since.elapsed().unwrap_or_default() < REFUSAL_SHOWN_FOR
        };
        let current = || (0..all.len()).filter(is_current).map(|at| &all[at]);
        Peers { peers: current().take(limit).map(Peer::of).collect(), total: current().count() }
    }
}

impl Peer {
    fn of((peer, since): &(roster::Peer, SystemTime)) -> Peer {
        let (state, trouble) = match &peer.link {
            Link::Accepted | Link::Dialled => (PeerState::Open, None),
            Link::Missing(why) => (PeerState::Connecting, why.as_deref()),
            Link::Refused(why) => (PeerState::Refused, Some(&**why)),
        };
        let protocol = if peer.name.is_some() { Protocol::Diameter } else { Protocol::Sip };
        Peer {
            protocol: protocol.name().to_owned(),
            role: peer.role.to_owned(),
            name: peer.name.as_deref().map(String::from),
            pool: peer.pool.as_deref().map(String::from),
            address: Endpoint { transport: peer.transport, address: peer.address }.to_string(),
            state,
            dialled: matches!(peer.link, Link::Dialled | Link::Missing(_)),
            worker: peer.worker,
            since: (state != PeerState::Connecting).then(|| millis_since_epoch(*since)),
            trouble: trouble.map(String::from),
        }
    }
}
