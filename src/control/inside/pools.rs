//! Pools, and the health and traffic of their instances.

use std::cell::LazyCell;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::millis_since_epoch;
use crate::control::node::Node;
use crate::control::roster::{Link, Peer};
use crate::nexthop::{FULL_SHARE, Health, Liveness, Member};
use crate::worker::Protocol;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Pools {
    pub pools: Vec<Pool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Pool {
    /// A role's pool has the role before it, as in `scscf/servers`.
    pub name: String,
    #[schema(example = "sip")]
    pub protocol: String,
    /// The table of the configuration that has it.
    pub role: String,
    pub instances: Vec<Instance>,
}

/// Its counts are those since the start.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Instance {
    /// Its Diameter identity, or its SIP address.
    pub name: String,
    pub state: InstanceState,
    /// An operator has taken it out of service. Unlike the state, this shows while it is down.
    pub drained: bool,
    pub weight: u32,
    pub priority: u8,
    pub requests: u64,
    /// Final answers that came in time, and what those took in all.
    pub answers: u64,
    pub answer_seconds: f64,
    pub timeouts: u64,
    /// Requests that it refused as too busy, or that waited on it when it was lost.
    pub failures: u64,
    /// Times that it has gone down.
    pub outages: u64,
    pub last_outage: Option<Outage>,
    /// Why a Diameter instance has no connection now.
    pub trouble: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum InstanceState {
    Up,
    /// It is back, and its share of the traffic is rising.
    Ramping,
    /// It has asked for no new requests.
    Leaving,
    /// It is well, and an operator has said that it is to get no new requests.
    Drained,
    Down,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Outage {
    /// As in the log.
    #[schema(example = "connection-lost")]
    pub reason: String,
    /// The same for people.
    pub message: String,
    /// Milliseconds since the Unix epoch.
    pub at: u64,
}

impl InstanceState {
    /// Each as the JSON and the metrics name it.
    pub const ALL: &[(InstanceState, &str)] = &[
        (InstanceState::Up, "up"),
        (InstanceState::Ramping, "ramping"),
        (InstanceState::Leaving, "leaving"),
        (InstanceState::Drained, "drained"),
        (InstanceState::Down, "down"),
    ];

    pub(super) fn of(health: Health) -> InstanceState {
        match health.share {
            1.. if health.is_drained => InstanceState::Drained,
            FULL_SHARE => InstanceState::Up,
            1.. => InstanceState::Ramping,
            0 if health.is_leaving => InstanceState::Leaving,
            0 => InstanceState::Down,
        }
    }

    pub fn is_in_service(self) -> bool {
        matches!(self, InstanceState::Up | InstanceState::Ramping)
    }
}

impl Pools {
    pub fn of(node: &Node) -> Pools {
        let pool = |(role, protocol, liveness): (&str, Protocol, Arc<Liveness>)| Pool {
            name: liveness.spec.name.to_string(),
            protocol: protocol.name().to_owned(),
            role: role.to_owned(),
            instances: liveness.members().map(|it| Instance::of(&liveness, it)).collect(),
        };
        Pools { pools: node.pools().into_iter().map(pool).collect() }
    }

    /// Fills in `trouble`. The roster may be long, so it is read only if an instance is out.
    pub fn with_troubles(mut self, node: &Node) -> Pools {
        let missing = LazyCell::new(|| node.roster.read(|it| matches!(it.link, Link::Missing(_))));
        let diameter = self.pools.iter_mut().filter(|it| it.protocol == Protocol::Diameter.name());
        for instance in diameter.flat_map(|pool| &mut pool.instances) {
            if !instance.state.is_in_service() {
                instance.trouble = missing.iter().find_map(|(peer, _)| match peer {
                    Peer { name: Some(name), link: Link::Missing(Some(why)), .. } => {
                        (**name == instance.name).then(|| why.to_string())
                    }
                    _ => None,
                });
            }
        }
        self
    }
}

impl Instance {
    fn of(pool: &Liveness, member: Member) -> Instance {
        let (spec, tally) = (&pool.spec.members[member.index()], &pool.tallies[member.index()]);
        let (health, outage) = (pool.health(member), tally.last_outage());
        Instance {
            name: spec.name.to_string(),
            state: InstanceState::of(health),
            drained: health.is_drained,
            weight: spec.weight,
            priority: spec.priority,
            requests: tally.sum(|it| &it.requests),
            answers: tally.sum(|it| &it.answers),
            answer_seconds: tally.sum(|it| &it.answer_nanos) as f64 / 1e9,
            timeouts: tally.sum(|it| &it.timeouts),
            failures: tally.sum(|it| &it.failures),
            outages: outage.map_or(0, |it| it.number),
            last_outage: outage.map(|it| Outage {
                reason: it.reason.name().to_owned(),
                message: it.reason.to_string(),
                at: millis_since_epoch(it.at),
            }),
            trouble: None,
        }
    }
}
