//! Where a request goes (RFC 6733 6.1). Which peers are alive is not its concern.

use super::directory::{Directory, PeerId, is_same};
use super::fields::Request;
use super::peers::{Peers, Sender};
use super::refusal::Refusal;
use super::subscribers::Record;
use super::{conditions, own};
use crate::control::config::diameter::{self as config, Action, Conditions, Diameter};
use crate::nexthop::{Member, Members};
use crate::wire::diameter::{avp, flag, result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route<'a> {
    Pool(Part),
    /// A pool that was chosen for who the user is.
    Home(usize),
    /// The client of this name, or else a client that relays for it. With no name, one of the node's
    /// own roles.
    Client(Option<&'a [u8]>),
}

impl Route<'_> {
    fn pool(self) -> Option<usize> {
        match self {
            Route::Pool(Part { pool, .. }) | Route::Home(pool) => Some(pool),
            Route::Client(_) => None,
        }
    }
}

/// Any of a pool's instances but those `excluded`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub pool: usize,
    pub excluded: Members,
}

impl Part {
    #[inline]
    pub fn whole(pool: usize) -> Part {
        Part { pool, excluded: Members::NONE }
    }

    pub fn only(pool: usize, member: Member) -> Part {
        Part { pool, excluded: Members::ALL - Members::NONE.with(member) }
    }
}

/// A `[[diameter.route]]`.
pub struct Rule {
    conditions: Conditions,
    action: Action,
    pool: Option<usize>,
    uses_table: bool,
    result: u32,
}

impl Rule {
    pub fn new(route: &config::Route, config: &Diameter) -> Rule {
        Rule {
            conditions: route.conditions(),
            action: route.action,
            pool: route.pool.as_ref().and_then(|name| config.find_pool(name)),
            uses_table: route.uses_table(),
            result: route.result.as_deref().copied().unwrap_or(result::UNABLE_TO_DELIVER),
        }
    }

    pub fn is_by_user(&self) -> bool {
        self.uses_table || self.conditions.users.is_written()
    }
}

/// A request, and what the node knows about it.
pub struct Query<'r, 'a> {
    pub request: &'r Request<'a>,
    pub from: Sender,
    pub peers: &'r Peers,
    pub user: Record,
}

#[inline(always)]
pub fn route<'a>(directory: &Directory, query: &Query<'_, 'a>) -> Result<Route<'a>, Refusal> {
    let (request, has_roles) = (query.request, || !directory.config.parties.is_empty());
    let realm = match relayable_realm(request) {
        Ok(realm) => realm,
        Err(_) if has_roles() => return own::routing::route(directory, query),
        Err(refusal) => return Err(refusal),
    };
    let named = request.destination_host.and_then(|host| by_host(directory, query.from.id, host));
    let mut lacks_user = false;
    if directory.has_rules_or_roles {
        if has_roles() {
            return own::routing::route(directory, query);
        } else if let Some(outcome) = by_rules(directory, query, named, &mut lacks_user) {
            return outcome;
        }
    }
    match named {
        Some(route) => Ok(route),
        None => by_realm(directory, query, realm)
            .map_err(|refusal| if lacks_user { Refusal::UnknownUser } else { refusal }),
    }
}

/// The Destination-Realm of a request that may be passed on.
#[inline(always)]
pub fn relayable_realm<'a>(request: &Request<'a>) -> Result<&'a [u8], Refusal> {
    if request.has_looped {
        return Err(Refusal::Loop);
    }
    if !request.header.has(flag::PROXIABLE) {
        return Err(Refusal::NotProxiable);
    }
    match (request.destination_host, request.destination_realm) {
        (None, None) => Err(Refusal::MissingAvp(avp::DESTINATION_REALM)),
        (Some(_), None) => Err(Refusal::HostWithoutRealm),
        (_, Some(realm)) => Ok(realm),
    }
}

/// The peers through which `host` may be reached, the best first. Each has a place in a set of
/// those that were tried.
pub fn ways_to<'a>(
    directory: &'a Directory,
    host: &'a [u8],
) -> impl Iterator<Item = (Member, PeerId)> + 'a {
    let gateways = directory.gateways.iter().zip(1..);
    let gateways = gateways.filter(|(it, _)| it.hosts.iter().any(|pattern| pattern.matches(host)));
    std::iter::once((directory.client_id(host), 0))
        .chain(gateways.map(|(gateway, place)| (gateway.id, place)))
        .map(|(id, place)| (Member::new(place), PeerId::Client(id)))
}

/// A pool by its name, or one instance and no other by its own (RFC 6733 5.5.4).
#[inline(always)]
pub fn part_named(directory: &Directory, host: &[u8]) -> Option<Part> {
    if let Some(pool) = directory.find_pool(host) {
        return Some(Part::whole(pool));
    }
    let instance = &directory.instances[directory.find_instance(host)?];
    Some(Part::only(instance.pool, instance.member))
}

/// Clients reach pools, servers reach clients, and agents reach both (6.1.5).
#[inline(always)]
pub fn by_host<'a>(directory: &Directory, from: PeerId, host: &'a [u8]) -> Option<Route<'a>> {
    let Some(senders) = directory.pool_of(from) else {
        return part_named(directory, host).map(Route::Pool);
    };
    if let Some(part) = part_named(directory, host) {
        return senders.is_agents.then_some(Route::Pool(part));
    }
    client_named(directory, host)
}

/// A host that may connect as a client, or lies behind one.
#[inline]
pub fn client_named<'a>(directory: &Directory, host: &'a [u8]) -> Option<Route<'a>> {
    let is_client = directory.config.clients.iter().any(|client| {
        client.host.matches(host) || client.relays_for.iter().any(|it| it.matches(host))
    });
    (is_client && !is_same(&directory.local.host, host)).then_some(Route::Client(Some(host)))
}

/// The first rule that applies. Only a rule about hosts, or a refusal, overrides the route that
/// Destination-Host has `named`.
#[inline(never)]
pub fn by_rules<'a>(
    directory: &Directory,
    query: &Query<'_, 'a>,
    named: Option<Route<'a>>,
    lacks_user: &mut bool,
) -> Option<Result<Route<'a>, Refusal>> {
    let (request, peer) = (query.request, query.peers.host(query.from));
    let named_pool = named.and_then(Route::pool);
    let own_pool = match query.from.id {
        PeerId::Instance(index) => Some(directory.instances[index].pool),
        PeerId::Client(_) => None,
    };
    let target = query.user.target();
    let mut is_let_through = false;
    directory.rules.iter().enumerate().find_map(|(index, rule)| {
        let holds = |request: &Request<'_>| conditions::hold(&rule.conditions, request, peer);
        if rule.action == Action::Refuse {
            let holds_for = |pool| as_if_to(directory, pool, request).is_some_and(|it| holds(&it));
            let counts = !is_let_through || rule.conditions.host.is_written();
            let refuses = counts && (holds(request) || named_pool.is_some_and(holds_for));
            return refuses.then_some(Err(Refusal::Forbidden(rule.result)));
        }
        let pool = rule.pool.or(target.filter(|&it| directory.is_serving(it)));
        if named.is_some() && !rule.conditions.host.is_written() {
            // Without Destination-Host it would have gone to the same pool, and met no later rule.
            let agrees = rule.action == Action::Relay && pool.is_some() && pool == named_pool;
            is_let_through = is_let_through || agrees && holds(request);
            return None;
        } else if !holds(request) {
            return None;
        }
        *lacks_user |= rule.uses_table;
        Some(match rule.action {
            Action::Relay => {
                // A route by user fits the requests of that user's own server too, such as a CLR.
                let pool =
                    pool.filter(|&it| Some(it) != own_pool || directory.pools[it].is_agents)?;
                Ok(if rule.is_by_user() {
                    Route::Home(pool)
                } else {
                    Route::Pool(Part::whole(pool))
                })
            }
            Action::Redirect => {
                let target = if rule.uses_table { Some(target? as u16) } else { None };
                Err(Refusal::Redirect { route: index as u16, target })
            }
            Action::Client => Ok(Route::Client(Some(request.destination_host?))),
            Action::Refuse => unreachable!("it was dealt with above"),
        })
    })
}

/// The request with a pool's own name and realm. Its servers would take one that names only an
/// instance, whatever its realm, and that must not be a way round a refusal.
fn as_if_to<'a>(
    directory: &'a Directory,
    pool: usize,
    request: &Request<'a>,
) -> Option<Request<'a>> {
    let pool = Some(&directory.pools[pool]).filter(|pool| !pool.is_agents)?;
    Some(Request {
        destination_host: Some(pool.host.as_bytes()),
        destination_realm: Some(pool.realm.as_bytes()),
        ..request.clone()
    })
}

/// For a request that names no host that we can reach (6.1.6).
#[inline]
pub fn by_realm(
    directory: &Directory,
    query: &Query<'_, '_>,
    realm: &[u8],
) -> Result<Route<'static>, Refusal> {
    let (application, host) = (query.request.header.application, query.request.destination_host);
    // A client may have learnt the node's own name from one of our error answers.
    let is_for_us = host.is_none_or(|host| is_same(&directory.local.host, host));
    let any_will_do =
        is_for_us && directory.pool_of(query.from.id).is_none_or(|pool| pool.is_agents);
    let is_in_realm = |pool: usize| {
        let pool = &directory.pools[pool];
        (any_will_do || pool.reaches_realm) && is_same(&pool.realm, realm)
    };
    let serves = |pool: usize| directory.pools[pool].applications.contains(&application);
    let home = query.user.target().filter(|&pool| directory.is_serving(pool));
    if let Some(pool) = home.filter(|&pool| is_in_realm(pool) && serves(pool)) {
        return Ok(Route::Home(pool));
    }
    let mut in_realm = directory.serving_pools().filter(|&pool| is_in_realm(pool));
    let unknown = if any_will_do { Refusal::UnknownRealm } else { Refusal::UnknownHost };
    let first = in_realm.next().ok_or(unknown)?;
    let pool = if serves(first) { first } else { in_realm.find(|&it| serves(it)).unwrap_or(first) };
    Ok(Route::Pool(Part::whole(pool)))
}
