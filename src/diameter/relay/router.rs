//! One attempt: from a request's route to the peer that takes it.

use std::sync::Arc;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::exits::Exits;
use super::senders::Senders;
use super::servers::Servers;
use crate::diameter::aliases::Aliases;
use crate::diameter::directory::{Directory, Instance, PeerId, is_same};
use crate::diameter::fields::Request;
use crate::diameter::overload::Subject;
use crate::diameter::peers::Peers;
use crate::diameter::pending::Entry;
use crate::diameter::redirects::Redirects;
use crate::diameter::refusal::Refusal;
use crate::diameter::routing::{self, Part, Query, Route};
use crate::diameter::sessions::{SessionKey, Sessions};
use crate::diameter::shared::{Figures, Shared};
use crate::diameter::subscribers::{Reader, Record};
use crate::diameter::{hiding, subscriber};
use crate::nexthop::{Member, Members};
use crate::wire::diameter::avp;
use crate::worker::{Output, Seat};

/// All that one worker knows of where requests should go. It keeps no request.
pub struct Router {
    pub directory: Arc<Directory>,
    pub aliases: Arc<Aliases>,
    pub subscribers: Option<Reader>,
    pub senders: Senders,
    /// By pool.
    pub servers: Vec<Servers>,
    pub sessions: Sessions,
    pub redirects: Redirects,
    pub exits: Exits,
    pub figures: Arc<Figures>,
}

/// A request on its way out.
pub struct Attempt<'r, 'a> {
    pub now: Time,
    pub request: &'r Request<'a>,
    pub entry: &'r mut Entry,
    pub hop_by_hop: u32,
    pub peers: &'r Peers,
    pub out: &'r mut Output,
}

/// A route, once redirects have had their say.
enum Way<'a> {
    Pool(Part),
    Client(Option<&'a [u8]>),
}

impl Router {
    pub fn new(shared: &Shared, seat: &Seat) -> Router {
        let (directory, config) = (&shared.directory, &shared.directory.config);
        let figures = &shared.figures[seat.index];
        Router {
            directory: directory.clone(),
            aliases: shared.aliases.clone(),
            subscribers: shared.subscribers.clone().map(Reader::new),
            senders: Senders::new(config),
            servers: (0..config.pools.len()).map(|pool| Servers::new(shared, pool, seat)).collect(),
            sessions: Sessions::new(*config.max_sessions),
            redirects: Redirects::new(directory),
            exits: Exits::new(directory.clone(), seat, figures.clone()),
            figures: figures.clone(),
        }
    }

    pub fn reload(&mut self, now: Time, shared: &Shared, seat: &Seat) {
        self.directory = shared.directory.clone();
        self.aliases = shared.aliases.clone();
        self.subscribers = shared.subscribers.clone().map(Reader::new);
        for pool in 0..shared.pools.len() {
            match self.servers.get_mut(pool) {
                Some(servers) => servers.reload(now, shared, pool, seat),
                None => self.servers.push(Servers::new(shared, pool, seat)),
            }
        }
        self.redirects.reload(&self.directory);
        self.exits.reload(self.directory.clone(), seat);
    }

    /// Sends a request to the first peer on its route that has not had it and can take it. Returns
    /// how long that peer may take.
    #[inline(always)]
    pub fn forward(&mut self, it: &mut Attempt<'_, '_>) -> Result<Duration, Refusal> {
        let timeout = match self.route(it)? {
            Way::Pool(part) => self.forward_to_pool(it, part),
            Way::Client(host) => self.forward_to_client(it, host),
        };
        timeout.ok_or(if it.entry.met_congestion {
            Refusal::Congested
        } else {
            Refusal::Undeliverable
        })
    }

    #[inline(always)]
    fn route<'a>(&mut self, it: &mut Attempt<'_, 'a>) -> Result<Way<'a>, Refusal> {
        if let Some(target) = it.entry.redirected_to {
            return Ok(Way::Pool(self.redirects.part(target)));
        }
        let user = self.locate(it.request);
        let query = Query { request: it.request, from: it.entry.sender, peers: it.peers, user };
        let (part, home) = match routing::route(&self.directory, &query)? {
            Route::Pool(part) => (part, None),
            Route::Home(pool) => (Part::whole(pool), Some(pool)),
            Route::Client(host) => return Ok(Way::Client(host)),
        };
        it.entry.user = user.with_target(home);
        let recalled =
            if self.redirects.has_any_of(part.pool) { self.recall(it, part) } else { None };
        Ok(Way::Pool(recalled.unwrap_or(part)))
    }

    /// What the table says of the request's user, or else what earlier traffic has.
    #[inline(always)]
    fn locate(&self, request: &Request<'_>) -> Record {
        let listed = self.subscribers.as_ref().map(|it| it.find(request)).unwrap_or_default();
        if request.user_name.is_some()
            || listed.key().is_some()
            || !self.directory.learns_identities
        {
            return listed;
        }
        let learnt = subscriber::recall(request, &self.aliases);
        listed.or(learnt.with_target(learnt.target().filter(|&it| self.directory.is_serving(it))))
    }

    /// Where an earlier redirect leads. If all of that is down, the request asks afresh.
    #[inline(never)]
    fn recall(&mut self, it: &mut Attempt<'_, '_>, part: Part) -> Option<Part> {
        let target = self.redirects.recall(it.now, &self.directory, part.pool, it.request)?;
        let recalled = self.redirects.part(target);
        let pool = &mut self.servers[recalled.pool].pool;
        pool.refresh(it.now);
        if !part.excluded.is_empty() || (pool.members_up() - recalled.excluded).is_empty() {
            return None;
        }
        self.figures.counters.redirects_recalled.bump();
        it.entry.redirected_to = Some(target);
        Some(recalled)
    }

    #[inline(always)]
    fn forward_to_pool(&mut self, it: &mut Attempt<'_, '_>, part: Part) -> Option<Duration> {
        let (now, request, counters) = (it.now, it.request, &self.figures.counters);
        let (directory, servers) = (&*self.directory, &mut self.servers[part.pool]);
        let (pool, application) = (&directory.pools[part.pool], request.header.application);
        if usize::from(it.entry.pool) != part.pool {
            (it.entry.pool, it.entry.tried) = (part.pool as u16, Members::NONE);
        }
        servers.pool.refresh(now);
        if it.entry.tried.is_empty() {
            servers.budget.note_request(now);
            // A report about the whole realm, or about a host behind agents, leaves no other way.
            let subject = || match request.destination_host.filter(|_| pool.is_agents) {
                Some(host) if !is_same(&pool.host, host) => Subject::host(application, host),
                _ => Subject::realm(application, request.destination_realm.unwrap_or_default()),
            };
            if part.excluded.is_empty() && servers.sheds(now, it.entry.priority, subject) {
                counters.limited_by_report.bump();
                it.entry.met_congestion = true;
                return None;
            }
        } else if it.entry.strikes >= servers.pool.spec().max_attempts {
            return None;
        }

        let owner = request.session_id.and_then(|id| hiding::owner_of(id, directory, part.pool));
        it.entry.is_stateful = pool.is_stateful(application);
        let mut excluded = part.excluded;
        if owner.is_some() || it.entry.is_stateful || pool.is_agents {
            let up = servers.pool.members_up() | servers.pool.reserve();
            excluded = excluded | ruled_out(it, directory, part, up, owner, &self.sessions);
        }
        let (user, link) = (it.entry.user, it.entry.sender.link);
        let key = user
            .key()
            .unwrap_or_else(|| if pool.is_keyed { subscriber::own_key(request) } else { 0 });
        let near = || self.senders.near(link).iter().map(|&site| site.into());
        loop {
            let member = servers
                .select(key, it.entry.tried | excluded, || user.site().into_iter().chain(near()))
                .or_else(|| servers.fall_back(it.entry, excluded))?;
            it.entry.tried.set(member, true);
            let index = pool.instances[member.index()];
            let instance = &directory.instances[index];
            if !servers.enter(now, instance, (application, it.entry.priority), counters) {
                it.entry.met_congestion = true;
                continue;
            }
            let is_sent = if pool.is_plain
                && owner.is_none()
                && matches!(it.entry.sender.id, PeerId::Client(_))
            {
                self.exits.send_plain(it, index, &instance.destination_host)
            } else {
                let is_whole = |target| self.redirects.part(target).excluded.is_empty();
                let is_redirected_to_pool = it.entry.redirected_to.is_some_and(is_whole);
                self.exits.send_adapted(it, PeerId::Instance(index), is_redirected_to_pool)
            };
            if is_sent {
                servers.pool.sent(member, now);
                return Some(servers.pool.spec().answer_timeout);
            }
            servers.leave(member);
        }
    }

    #[inline(never)]
    fn forward_to_client(
        &mut self,
        it: &mut Attempt<'_, '_>,
        host: Option<&[u8]>,
    ) -> Option<Duration> {
        let Some(host) = host else { return self.forward_to_roles(it) };
        for (place, peer) in routing::ways_to(&self.directory, host) {
            if !it.entry.tried.contains(place) && peer != it.entry.sender.id {
                it.entry.tried.set(place, true);
                if self.exits.send_adapted(it, peer, false) {
                    return Some(self.directory.config.client_answer_timeout.0);
                }
            }
        }
        None
    }

    /// They get one try.
    fn forward_to_roles(&mut self, it: &mut Attempt<'_, '_>) -> Option<Duration> {
        let is_first_try = std::mem::replace(&mut it.entry.tried, Members::ALL) != Members::ALL;
        (is_first_try && self.exits.send_adapted(it, PeerId::OWN, false)).then(|| {
            self.figures.counters.requests_for_roles.bump();
            self.directory.config.client_answer_timeout.0
        })
    }
}

/// The instances that lack the request's session, or that it has passed through already.
#[inline(never)]
fn ruled_out(
    it: &Attempt<'_, '_>,
    directory: &Directory,
    part: Part,
    up: Members,
    owner: Option<&Instance>,
    sessions: &Sessions,
) -> Members {
    let is_agents = directory.pools[part.pool].is_agents;
    let passed = if is_agents { passed_agents(it, directory, part.pool) } else { Members::NONE };
    let session = it.request.session_id.filter(|_| it.entry.is_stateful);
    let holder = || sessions.holder(it.now, SessionKey::new(directory, part.pool, session?));
    let may_serve = |&holder: &Member| (up - part.excluded - passed).contains(holder);
    let holder = owner.map(|owner| owner.member).or_else(holder).filter(may_serve);
    holder.map_or(passed, |holder| Part::only(part.pool, holder).excluded)
}

/// RFC 6733 6.1.7.
fn passed_agents(it: &Attempt<'_, '_>, directory: &Directory, pool: usize) -> Members {
    let records = it.request.message.avps().every(avp::ROUTE_RECORD).map(|avp| avp.data());
    let passed = records.chain([it.peers.host(it.entry.sender).as_bytes()]);
    let named = |host| directory.instances_of(pool).find(|it| is_same(&it.host, host));
    passed.filter_map(named).map(|instance| instance.member).collect()
}
