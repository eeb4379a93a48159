//! Where a request goes on a node that has roles: to one of them, onwards, or nowhere.

use super::Party;
use crate::diameter::directory::{Directory, PeerId, is_same};
use crate::diameter::refusal::Refusal;
use crate::diameter::routing::{self, Part, Query, Route};
use crate::wire::diameter::flag;

#[inline(never)]
pub fn route<'a>(directory: &Directory, query: &Query<'_, 'a>) -> Result<Route<'a>, Refusal> {
    let (request, local) = (query.request, &directory.local);
    let (header, host) = (request.header, request.destination_host);
    let asker = (query.from.id == PeerId::OWN).then(|| Party::that_asked(header));
    let may_go_on = asker.is_some() || local.relays;

    // RFC 6733 6.1.4.
    let must_be_here = host.is_some_and(|it| is_same(&local.host, it))
        || !header.has(flag::PROXIABLE)
        || host.or(request.destination_realm).is_none();
    let may_be_here = must_be_here
        || host.is_none() && request.destination_realm.is_some_and(|it| is_same(&local.realm, it));
    let served = Party::that_serves(header, &directory.config.parties);

    let named = host.and_then(|host| match asker {
        Some(Party::Hss) => routing::part_named(directory, host)
            .map(Route::Pool)
            .or_else(|| routing::client_named(directory, host)),
        _ => routing::by_host(directory, query.from.id, host),
    });
    let ruled = routing::by_rules(directory, query, named, &mut false).transpose()?;
    if may_be_here && served.is_ok() {
        let is_taken = || ruled.is_some() || has_servers(directory, query);
        if must_be_here || !may_go_on || !is_taken() {
            return Ok(Route::Client(None));
        }
    }

    let onward = match routing::relayable_realm(request) {
        _ if !may_go_on && host.is_some() => Err(Refusal::UnknownHost),
        _ if !may_go_on => Err(Refusal::UnknownRealm),
        Err(refusal) => Err(refusal),
        Ok(_) if let Some(route) = ruled.or(named) => Ok(route),
        Ok(realm) => routing::by_realm(directory, query, realm).or_else(|refusal| {
            let pool = asker.and_then(|it| way_out(directory, header.application, it));
            pool.map(|pool| Route::Pool(Part::whole(pool))).ok_or(refusal)
        }),
    };
    onward.map_err(|refusal| served.err().filter(|_| may_be_here).unwrap_or(refusal))
}

/// The pool of agents by which our own requests reach a host that is no peer of ours.
pub fn agents_for(directory: &Directory, application: u32) -> Option<usize> {
    at_home(directory, application).find(|&pool| directory.pools[pool].is_agents)
}

/// With no agents, a CSCF asks the servers that it has: they may be that host, or know of it.
fn way_out(directory: &Directory, application: u32, asker: Party) -> Option<usize> {
    let servers = || at_home(directory, application).next().filter(|_| asker != Party::Hss);
    agents_for(directory, application).or_else(servers)
}

/// Agents do not count: they would bring the request back.
fn has_servers(directory: &Directory, query: &Query<'_, '_>) -> bool {
    let first = at_home(directory, query.request.header.application).next();
    first.is_some_and(|pool| !directory.pools[pool].is_agents)
        && directory.pool_of(query.from.id).is_none_or(|pool| pool.is_agents)
}

/// The pools that have the application in our own realm.
fn at_home(directory: &Directory, application: u32) -> impl Iterator<Item = usize> {
    directory.serving_pools().filter(move |&pool| {
        let pool = &directory.pools[pool];
        pool.realm == directory.local.realm && pool.applications.contains(&application)
    })
}
