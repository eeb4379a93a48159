//! Following the redirects that instances answer with, and keeping them (RFC 6733 6.12 to 6.14).

use std::time::Duration;

use imsplane_hw::clock::Time;

use super::directory::{Directory, Instance, hash_name, is_same};
use super::fields::Request;
use super::identity::{self, strip};
use super::routing::{self, Part};
use super::subscribers;
use crate::table::Cache;
use crate::wire::diameter::{Avp, Message, avp, usage::*};

/// The order in which cached redirects take precedence (6.13).
const USAGES: [u32; 6] =
    [ALL_SESSION, ALL_USER, REALM_AND_APPLICATION, ALL_REALM, ALL_APPLICATION, ALL_HOST];
const MAX_TARGETS: usize = 4096;

/// Where a redirect leads, on this worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target(u16);

pub struct Redirects {
    cache: Cache,
    targets: Vec<Part>,
    /// For each pool, a bit for each usage that it has asked for. With none, no look-up is made.
    usages: Vec<u8>,
}

impl Redirects {
    pub fn new(directory: &Directory) -> Redirects {
        Redirects {
            cache: Cache::new(*directory.config.max_redirects),
            targets: Vec::with_capacity(MAX_TARGETS),
            usages: vec![0; directory.pools.len()],
        }
    }

    pub fn reload(&mut self, directory: &Directory) {
        self.usages.resize(directory.pools.len(), 0);
        for (usages, pool) in self.usages.iter_mut().zip(&directory.config.pools) {
            *usages *= u8::from(pool.follow_redirects);
        }
    }

    pub fn part(&self, target: Target) -> Part {
        self.targets[usize::from(target.0)]
    }

    #[inline]
    pub fn has_any_of(&self, pool: usize) -> bool {
        self.usages[pool] != 0
    }

    /// Where `pool` has said to send requests like this one.
    pub fn recall(
        &self,
        now: Time,
        directory: &Directory,
        pool: usize,
        request: &Request<'_>,
    ) -> Option<Target> {
        let usages = USAGES.into_iter().filter(|usage| self.usages[pool] >> usage & 1 == 1);
        let mut keys = usages.filter_map(|usage| key(directory, pool, usage, request));
        keys.find_map(|key| self.cache.get(now, key)).map(|index| Target(index as u16))
    }

    /// Where the 3006 that `instance` gave to `request` leads. None if it names no peer of ours.
    pub fn follow(
        &mut self,
        now: Time,
        directory: &Directory,
        instance: &Instance,
        request: &Request<'_>,
        answer: Message<'_>,
    ) -> Option<Target> {
        let pool = instance.pool;
        let part =
            hosts(answer).filter_map(|host| routing::part_named(directory, host)).reduce(joined)?;
        let known = self.targets.iter().position(|known| *known == part);
        let index = known.or((self.targets.len() < MAX_TARGETS).then_some(self.targets.len()))?;
        self.targets.extend(known.is_none().then_some(part));

        let number = |key| answer.find(key).and_then(Avp::as_u32).unwrap_or(0);
        let (usage, seconds) =
            (number(avp::REDIRECT_HOST_USAGE), number(avp::REDIRECT_MAX_CACHE_TIME));
        // What one instance says of itself does not hold for those beside it.
        let is_about_one = usage == ALL_HOST && part.pool == pool;
        // Nor does a host behind an agent speak for the other realms that lie behind it.
        let is_own =
            answer.find(avp::ORIGIN_HOST).is_some_and(|it| is_same(&instance.host, it.data()));
        let overreaches = directory.pools[pool].is_agents
            && !is_own
            && matches!(usage, ALL_APPLICATION | ALL_HOST);
        if let Some(key) =
            key(directory, pool, usage, request).filter(|_| !is_about_one && !overreaches)
        {
            self.cache.insert(now, key, index as u32, Duration::from_secs(seconds.into()));
            self.usages[pool] |= 1 << usage;
        }
        Some(Target(index as u16))
    }
}

pub fn hosts(redirect: Message<'_>) -> impl Iterator<Item = &[u8]> {
    redirect.avps().every(avp::REDIRECT_HOST).map(|uri| host_of(uri.data()))
}

/// The hosts of a redirect are alternatives. Those in the pool of the first count.
fn joined(first: Part, next: Part) -> Part {
    if next.pool == first.pool {
        Part { excluded: first.excluded & next.excluded, ..first }
    } else {
        first
    }
}

fn key(directory: &Directory, pool: usize, usage: u32, request: &Request<'_>) -> Option<u64> {
    let application = u64::from(request.header.application);
    let realm = |seed| Some(hash_name(request.destination_realm?, seed));
    let scope = (pool as u64 + 1) << 32 | u64::from(usage);
    let subject = match usage {
        ALL_SESSION => return Some(directory.hash(scope, request.session_id?)),
        ALL_USER => subscribers::key_of(identity::first(request)?),
        REALM_AND_APPLICATION => realm(application)?,
        ALL_REALM => realm(0)?,
        ALL_APPLICATION => application,
        ALL_HOST => 0,
        _ => return None,
    };
    Some(directory.hash(scope, &subject.to_ne_bytes()))
}

/// From `aaa://host:port;transport=tcp` (4.3.1). Some servers write the bare name.
fn host_of(uri: &[u8]) -> &[u8] {
    let rest = strip(uri, b"aaa://").or(strip(uri, b"aaas://")).unwrap_or(uri);
    rest.split(|byte| matches!(byte, b':' | b';')).next().unwrap_or(rest)
}
