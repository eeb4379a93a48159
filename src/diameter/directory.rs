//! Every name that the configuration gives, arranged for look-up. A reload makes a new one, in
//! which each pool and each instance has the index that it had.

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
use crate::control::config::positions::{self, Pool as _};
use crate::control::node::Boot;
use crate::nexthop::{Member, Policy, Standing, stable_hash};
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
    /// These two include what has left the configuration.
    pub pools: Vec<Pool>,
    pub instances: Vec<Instance>,
    /// The names and indexes of the pools that serve, in the order of the file.
    serving: Vec<(Arc<str>, usize)>,
    /// The instances that a request may name: those that serve, and then those that leave.
    named: Vec<usize>,
    pub gateways: Vec<Gateway>,
    pub masks: Masks,
    pub rules: Vec<Rule>,
    /// Whether a request's host and realm may not be all that decides where it goes.
    pub has_rules_or_roles: bool,
    pub edits: Arc<Edits>,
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
    pub is_serving: bool,
    /// By member, its index among all instances.
    pub instances: Vec<usize>,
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
    pub takes_t_flag: bool,
    /// A client's request needs only a new Destination-Host and a Route-Record.
    pub is_plain: bool,
    /// Whole AVPs with its name.
    pub origin_host: Vec<u8>,
    pub destination_host: Vec<u8>,
    pub route_record: Vec<u8>,
}

impl Pool {
    fn new(node: &Diameter, pool: &config::Pool, instances: Vec<usize>) -> Pool {
        let (host, stateful) = (pool.host.0.as_bytes(), pool.stateful_applications());
        Pool {
            host: pool.host.0.clone(),
            realm: pool.realm.as_ref().unwrap_or(&node.realm).0.clone(),
            applications: pool.applications.iter().map(|id| id.0).collect(),
            is_serving: pool.is_serving(),
            instances,
            is_agents: pool.kind == Kind::Agents,
            is_hidden: pool.is_hidden(),
            reaches_realm: pool.kind == Kind::Agents && pool.realm.is_some(),
            stateful_bits: stateful.iter().fold(0, |it, id| it | 1 << (id % 64)),
            stateful,
            is_keyed: pool.spec().policy == Policy::Hash,
            follows_registrations: pool.follows_registrations(),
            reacts_to_overload: pool.overload_control,
            takes_t_flag: pool.t_flag,
            is_plain: pool.kind == Kind::Servers
                && !pool.overload_control
                && pool.t_flag
                && node.edits.is_empty(),
            destination_host: encode(avp::DESTINATION_HOST, host),
            route_record: encode(avp::ROUTE_RECORD, host),
            origin_host: encode(avp::ORIGIN_HOST, host),
        }
    }

    #[inline(always)]
    pub fn is_stateful(&self, application: u32) -> bool {
        self.stateful_bits >> (application % 64) & 1 == 1 && self.stateful.contains(&application)
    }
}

pub struct Instance {
    pub host: Arc<str>,
    pub pool: usize,
    pub member: Member,
    pub standing: Standing,
    /// The worker whose connection stands for its health, and serves those that have none.
    pub worker: usize,
    pub is_on_every_worker: bool,
    /// Ends each Session-Id that loses its name, to keep apart instances that count alike.
    pub session_tag: Vec<u8>,
    /// The whole AVP.
    pub destination_host: Vec<u8>,
}

impl Instance {
    fn new(config: &config::Pool, (pool, member): (usize, usize), worker: usize) -> Instance {
        let config::Instance { host, standing, .. } = &config.instances[member];
        Instance {
            host: host.0.clone(),
            pool,
            member: Member::new(member),
            standing: *standing,
            worker,
            is_on_every_worker: config.connection_per_worker,
            session_tag: format!(";{}", stable_hash(host.0.as_bytes()) as u32).into(),
            destination_host: encode(avp::DESTINATION_HOST, host.0.as_bytes()),
        }
    }
}

/// A client that is an agent, with other hosts behind it.
pub struct Gateway {
    pub id: ClientId,
    pub hosts: Vec<HostPattern>,
}

impl Directory {
    pub fn new(
        config: &Diameter,
        workers: usize,
        boot: &Boot,
        old: Option<&Directory>,
    ) -> Directory {
        let mut instances =
            Vec::from_iter((0..old.map_or(0, |it| it.instances.len())).map(|_| None));
        let mut pools = Vec::new();
        for (at, pool) in config.pools.iter().enumerate() {
            let known = old.and_then(|old| old.pools.get(at));
            let mut indexes = known.map_or(Vec::new(), |it| it.instances.clone());
            while indexes.len() < pool.instances.len() {
                indexes.push(instances.len());
                instances.push(None);
            }
            for (member, &index) in indexes.iter().enumerate() {
                instances[index] = Some(Instance::new(pool, (at, member), index % workers));
            }
            pools.push(Pool::new(config, pool, indexes));
        }
        let instances =
            Vec::from_iter(instances.into_iter().map(|it| it.expect("no pool shrinks")));
        let standing = |index: &usize| -> Standing { instances[*index].standing };
        let named = (0..instances.len()).filter(|it| standing(it) == Standing::Serving);
        let named =
            named.chain((0..instances.len()).filter(|it| standing(it).is_leaving())).collect();
        let serving = positions::serving(&config.pools).into_iter();
        let serving = Vec::from_iter(serving.map(|at| (pools[at].host.clone(), at)));
        let gateways = config.clients.iter().filter_map(|client| match &*client.host {
            HostPattern::Exact(name) if !client.relays_for.is_empty() => {
                let id = client_id(&boot.secret, name.0.as_bytes());
                Some(Gateway { id, hosts: client.relays_for.clone() })
            }
            _ => None,
        });
        let hidden =
            instances.iter().filter(|it| pools[it.pool].is_hidden && !it.standing.is_gone());
        let rules = Vec::from_iter(config.routes.iter().map(|route| Rule::new(route, config)));
        let routes_by_user = config.subscribers.is_some() || rules.iter().any(Rule::is_by_user);
        Directory {
            has_rules_or_roles: !rules.is_empty() || !config.parties.is_empty(),
            rules,
            edits: Arc::new(Edits::new(config, old.map(|it| &*it.edits))),
            routes_by_user,
            learns_identities: pools
                .iter()
                .any(|it| it.is_serving && (it.follows_registrations || routes_by_user)),
            overload_features: overload::supported_features(),
            config: config.clone(),
            local: Local::new(config, boot),
            gateways: gateways.collect(),
            masks: Masks::new(hidden.map(|it| (&it.host, &pools[it.pool].host))),
            pools,
            instances,
            serving,
            named,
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

    /// Those that serve, and then those that leave.
    pub fn instances_of(&self, pool: usize) -> impl Iterator<Item = &Instance> {
        let all = || self.pools[pool].instances.iter().map(|&index| &self.instances[index]);
        let serving = all().filter(|it| it.standing == Standing::Serving);
        serving.chain(all().filter(|it| it.standing.is_leaving()))
    }

    /// In the order of the file.
    #[inline]
    pub fn serving_pools(&self) -> impl Iterator<Item = usize> {
        self.serving.iter().map(|&(_, pool)| pool)
    }

    /// A target of the subscriber table may be no pool at all.
    #[inline]
    pub fn is_serving(&self, target: usize) -> bool {
        self.pools.get(target).is_some_and(|pool| pool.is_serving)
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
        !instance.standing.is_gone() && (instance.worker == worker || instance.is_on_every_worker)
    }

    /// What the file says of an instance, and of its pool.
    pub fn configured(&self, instance: usize) -> (&config::Pool, &config::Instance) {
        let instance = &self.instances[instance];
        let pool = &self.config.pools[instance.pool];
        (pool, &pool.instances[instance.member.index()])
    }

    #[inline(always)]
    pub fn find_pool(&self, host: &[u8]) -> Option<usize> {
        self.serving.iter().find(|(name, _)| is_same(name, host)).map(|&(_, pool)| pool)
    }

    pub fn find_instance(&self, host: &[u8]) -> Option<usize> {
        self.named.iter().copied().find(|&index| is_same(&self.instances[index].host, host))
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
