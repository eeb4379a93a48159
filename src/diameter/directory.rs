//! Every name that the configuration gives, arranged for look-up. It never changes.

use std::hash::Hasher;
use std::sync::Arc;

use siphasher::sip::SipHasher13;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::base::Local;
use super::masking::Masks;
use super::mediation::Edits;
use super::overload;
use super::routing::Rule;
use crate::control::config::diameter::{self as config, Diameter, HostPattern, Kind};
use crate::control::node::Boot;
use crate::nexthop::{Member, Policy, stable_hash};
use crate::wire::diameter::{Builder, HEADER_LEN, Header, Key, avp};

/// Names a peer on every worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerId {
    /// Its place in [`Directory::instances`].
    Instance(usize),
    Client(ClientId),
}

impl PeerId {
    /// The node's own roles, which are a client on every worker.
    pub const OWN: PeerId = PeerId::Client(ClientId(0));
}

/// A keyed hash of the client's name, so any worker can tell where a client would be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientId(pub u64);

pub struct Directory {
    pub config: Diameter,
    pub local: Local,
    pub pools: Vec<Pool>,
    /// Those of all pools, in the order of the file.
    pub instances: Vec<Instance>,
    pub gateways: Vec<Gateway>,
    pub masks: Masks,
    pub rules: Vec<Rule>,
    /// Whether a request's host and realm may not be all that decides where it goes.
    pub has_rules_or_roles: bool,
    pub edits: Edits,
    /// Whether a user's requests may belong in a pool of their own.
    pub routes_by_user: bool,
    /// Whether it pays to remember which identities belong to one user.
    pub learns_identities: bool,
    /// The whole AVP.
    pub overload_features: Vec<u8>,
    workers: usize,
    secret: [u8; 16],
}

pub struct Pool {
    pub host: Arc<str>,
    pub realm: Arc<str>,
    pub applications: Vec<u32>,
    pub first_instance: usize,
    pub is_agents: bool,
    pub is_hidden: bool,
    /// Its agents take the requests for any host of its realm.
    pub reaches_realm: bool,
    stateful: Vec<u32>,
    /// Bit `id % 64` of each, which spares most requests the search.
    stateful_bits: u64,
    pub is_keyed: bool,
    pub follows_registrations: bool,
    pub reacts_to_overload: bool,
    /// A client's request needs only a new Destination-Host and a Route-Record.
    pub is_plain: bool,
    /// Whole AVPs with its name.
    pub origin_host: Vec<u8>,
    pub destination_host: Vec<u8>,
    pub route_record: Vec<u8>,
}

impl Pool {
    #[inline(always)]
    pub fn is_stateful(&self, application: u32) -> bool {
        self.stateful_bits >> (application % 64) & 1 == 1 && self.stateful.contains(&application)
    }
}

pub struct Instance {
    pub host: Arc<str>,
    pub pool: usize,
    pub member: Member,
    /// The worker whose connection stands for its health, and serves those that have none.
    pub worker: usize,
    pub is_on_every_worker: bool,
    /// Ends each Session-Id that loses its name, to keep apart instances that count alike.
    pub session_tag: Vec<u8>,
    /// The whole AVP.
    pub destination_host: Vec<u8>,
}

/// A client that is an agent, with other hosts behind it.
pub struct Gateway {
    pub id: ClientId,
    pub hosts: Vec<HostPattern>,
}

impl Directory {
    pub fn new(config: &Diameter, workers: usize, boot: &Boot) -> Directory {
        let (mut pools, mut instances) = (Vec::new(), Vec::new());
        for pool in &config.pools {
            let first_instance = instances.len();
            instances.extend(pool.instances.iter().enumerate().map(|(index, instance)| Instance {
                host: instance.host.0.clone(),
                pool: pools.len(),
                member: Member::new(index),
                worker: (first_instance + index) % workers,
                is_on_every_worker: pool.connection_per_worker,
                session_tag: format!(";{}", stable_hash(instance.host.0.as_bytes()) as u32).into(),
                destination_host: encode(avp::DESTINATION_HOST, instance.host.0.as_bytes()),
            }));
            pools.push(Pool {
                host: pool.host.0.clone(),
                realm: pool.realm.as_ref().unwrap_or(&config.realm).0.clone(),
                applications: pool.applications.iter().map(|id| id.0).collect(),
                first_instance,
                is_agents: pool.kind == Kind::Agents,
                is_hidden: pool.is_hidden(),
                reaches_realm: pool.kind == Kind::Agents && pool.realm.is_some(),
                stateful: pool.stateful_applications(),
                stateful_bits: pool
                    .stateful_applications()
                    .iter()
                    .fold(0, |it, id| it | 1 << (id % 64)),
                is_keyed: pool.spec().policy == Policy::Hash,
                follows_registrations: pool.follows_registrations(),
                reacts_to_overload: pool.overload_control,
                is_plain: pool.kind == Kind::Servers
                    && !pool.overload_control
                    && config.edits.is_empty(),
                destination_host: encode(avp::DESTINATION_HOST, pool.host.0.as_bytes()),
                route_record: encode(avp::ROUTE_RECORD, pool.host.0.as_bytes()),
                origin_host: encode(avp::ORIGIN_HOST, pool.host.0.as_bytes()),
            });
        }
        let gateways = config.clients.iter().filter_map(|client| match &*client.host {
            HostPattern::Exact(name) if !client.relays_for.is_empty() => {
                let id = client_id(&boot.secret, name.0.as_bytes());
                Some(Gateway { id, hosts: client.relays_for.clone() })
            }
            _ => None,
        });
        let hidden = instances.iter().filter(|it| pools[it.pool].is_hidden);
        let rules = Vec::from_iter(config.routes.iter().map(|route| Rule::new(route, config)));
        let routes_by_user = config.subscribers.is_some() || rules.iter().any(Rule::is_by_user);
        Directory {
            has_rules_or_roles: !rules.is_empty() || !config.parties.is_empty(),
            rules,
            edits: Edits::new(config),
            routes_by_user,
            learns_identities: pools.iter().any(|pool| pool.follows_registrations)
                || routes_by_user && !pools.is_empty(),
            overload_features: overload::supported_features(),
            config: config.clone(),
            local: Local::new(config, boot),
            gateways: gateways.collect(),
            masks: Masks::new(hidden.map(|it| (&it.host, &pools[it.pool].host))),
            pools,
            instances,
            workers,
            secret: boot.secret,
        }
    }

    pub fn client_id(&self, host: &[u8]) -> ClientId {
        client_id(&self.secret, host)
    }

    /// The worker that holds this peer's connection, if it has one.
    #[inline]
    pub fn worker_of(&self, peer: PeerId) -> usize {
        match peer {
            PeerId::Instance(index) => self.instances[index].worker,
            PeerId::Client(ClientId(hash)) => hash as usize % self.workers,
        }
    }

    /// The pool that a peer is an instance of.
    #[inline]
    pub fn pool_of(&self, peer: PeerId) -> Option<&Pool> {
        let PeerId::Instance(index) = peer else { return None };
        Some(&self.pools[self.instances[index].pool])
    }

    pub fn instances_of(&self, pool: usize) -> &[Instance] {
        let count = self.config.pools[pool].instances.len();
        &self.instances[self.pools[pool].first_instance..][..count]
    }

    /// Whether `host` is this node, or something in it outside the pool `besides`.
    pub fn is_own_name(&self, host: &[u8], besides: usize) -> bool {
        let instance = || self.find_instance(host).map(|index| self.instances[index].pool);
        is_same(&self.local.host, host)
            || self.find_pool(host).or_else(instance).is_some_and(|pool| pool != besides)
    }

    /// Of text from the network, which must not be able to aim at a slot of a table.
    #[inline]
    pub fn hash(&self, scope: u64, text: &[u8]) -> u64 {
        let key = u64::from_ne_bytes(*self.secret.first_chunk().expect("it has 16 bytes"));
        xxh3_64_with_seed(text, key ^ scope.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// Whether this worker dials the instance.
    pub fn holds(&self, worker: usize, instance: usize) -> bool {
        let instance = &self.instances[instance];
        instance.worker == worker || instance.is_on_every_worker
    }

    /// What the file says of an instance, and of its pool.
    pub fn configured(&self, instance: usize) -> (&config::Pool, &config::Instance) {
        let instance = &self.instances[instance];
        let pool = &self.config.pools[instance.pool];
        (pool, &pool.instances[instance.member.index()])
    }

    #[inline(always)]
    pub fn find_pool(&self, host: &[u8]) -> Option<usize> {
        self.pools.iter().position(|pool| is_same(&pool.host, host))
    }

    pub fn find_instance(&self, host: &[u8]) -> Option<usize> {
        self.instances.iter().position(|instance| is_same(&instance.host, host))
    }
}

/// Identities and realms are DNS names, so case does not count.
#[inline]
pub fn is_same(ours: &str, theirs: &[u8]) -> bool {
    ours.as_bytes() == theirs || ours.as_bytes().eq_ignore_ascii_case(theirs)
}

/// The same for any case of a name.
pub fn hash_name(name: &[u8], seed: u64) -> u64 {
    let mut lower = [0; 256];
    let len = lower.iter_mut().zip(name).map(|(to, from)| *to = from.to_ascii_lowercase()).count();
    xxh3_64_with_seed(&lower[..len], seed)
}

/// One AVP, ready to be copied into messages.
pub fn encode(key: Key, data: &[u8]) -> Vec<u8> {
    let mut message = Vec::new();
    Builder::new(&mut message, Header::request(0, 0, 0, 0)).octets(key, data).finish();
    message.split_off(HEADER_LEN)
}

fn client_id(secret: &[u8; 16], host: &[u8]) -> ClientId {
    let mut hasher = SipHasher13::new_with_key(secret);
    host.iter().for_each(|byte| hasher.write_u8(byte.to_ascii_lowercase()));
    ClientId(hasher.finish().max(1))
}
