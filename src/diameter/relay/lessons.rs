//! What an instance's answer teaches the router, and whether another instance should be asked.

use imsplane_hw::clock::Time;

use super::Failure;
use super::router::Router;
use crate::control::config::Name;
use crate::diameter::directory::PeerId;
use crate::diameter::fields::Request;
use crate::diameter::pending::{Entry, Shelf};
use crate::diameter::rewrite::Seen;
use crate::diameter::routing::part_named;
use crate::diameter::sessions::{self, SessionKey};
use crate::diameter::subscribers::Record;
use crate::diameter::{own, redirects, subscriber};
use crate::nexthop::Members;
use crate::wire::diameter::{Message, avp, command, result};

/// A request follows this many redirects. The next goes to its sender.
const MAX_REDIRECTS: u8 = 3;

/// An answer from an instance, and the request that it is for.
pub struct Reply<'a> {
    pub now: Time,
    pub instance: usize,
    pub answer: Message<'a>,
    pub seen: Seen,
    pub entry: &'a mut Entry,
    pub request: Shelf<'a, 'a>,
}

impl Router {
    /// Returns why another instance should be asked, if one should.
    #[inline(always)]
    pub fn judge(&mut self, reply: Reply<'_>) -> Option<Failure> {
        let Reply { now, answer, seen, .. } = reply;
        if seen.has_reports {
            self.note_reports(now, reply.instance, reply.entry.header.application, answer);
        }
        // How quickly it refuses says nothing of how quickly it serves.
        if seen.code.is_some_and(|code| code / 1000 == 3) {
            return self.judge_protocol_error(reply);
        }
        self.refund(reply.entry);
        let instance = &self.directory.instances[reply.instance];
        self.servers[instance.pool].note_answer(now, instance.member, reply.entry.sent);
        match reply.entry.header.command {
            _ if reply.entry.is_stateful => self.note_session(reply),
            command::LOCATION_INFO
                if seen.code.is_none()
                    && self.directory.pools[instance.pool].follows_registrations =>
            {
                subscriber::lacks_registration(answer).then_some(Failure::NotHere)
            }
            command::SERVER_ASSIGNMENT
                if seen.code == Some(result::SUCCESS) && self.directory.learns_identities =>
            {
                let request = reply.request.read(reply.entry);
                let user = self.as_served(reply.entry.user, request, instance.pool);
                subscriber::learn_from_registration(request, answer, user, &self.aliases);
                None
            }
            _ => None,
        }
    }

    /// What to remember of a user whose `request` has succeeded in `pool`. A client that has once
    /// been answered names the pool, and then no route by user has had a say.
    #[inline]
    fn as_served(&self, user: Record, request: Message<'_>, pool: usize) -> Record {
        let named = || part_named(&self.directory, request.find(avp::DESTINATION_HOST)?.data());
        let is_home = self.directory.routes_by_user && named().is_some_and(|it| it.pool == pool);
        if is_home { user.with_target(Some(pool)) } else { user }
    }

    /// A retry was served, or was never sent.
    #[inline(always)]
    pub fn refund(&mut self, entry: &mut Entry) {
        if std::mem::take(&mut entry.is_charged) {
            self.servers[usize::from(entry.pool)].budget.refund();
        }
    }

    #[inline(never)]
    fn judge_protocol_error(&mut self, reply: Reply<'_>) -> Option<Failure> {
        let pool = self.directory.instances[reply.instance].pool;
        let code = reply.seen.code?;
        if code == result::TOO_BUSY
            || code == result::UNABLE_TO_DELIVER && self.directory.pools[pool].is_agents
        {
            return Some(Failure::Declined);
        }
        self.refund(reply.entry);
        let may_follow = self.directory.config.pools[pool].follow_redirects
            && reply.entry.redirects < MAX_REDIRECTS;
        if code == result::REDIRECT_INDICATION && may_follow { self.follow(reply) } else { None }
    }

    fn follow(
        &mut self,
        Reply { now, instance, answer, entry, request, .. }: Reply<'_>,
    ) -> Option<Failure> {
        let (directory, instance) = (&*self.directory, &self.directory.instances[instance]);
        let request = Request::reread(request.read(entry), &directory.local.host);
        let Some(target) = self.redirects.follow(now, directory, instance, &request, answer) else {
            let host =
                redirects::hosts(answer).next().filter(|_| entry.sender.id == PeerId::OWN)?;
            str::from_utf8(host).ok()?.parse::<Name>().ok()?;
            own::routing::agents_for(directory, entry.header.application)?;
            (entry.redirected_to, entry.redirects) = (None, entry.redirects + 1);
            entry.tried = Members::NONE;
            return Some(Failure::Referred);
        };
        (entry.redirected_to, entry.redirects) = (Some(target), entry.redirects + 1);
        entry.tried = Members::NONE.with(instance.member);
        Some(Failure::Redirected)
    }

    #[inline(never)]
    fn note_reports(&mut self, now: Time, instance: usize, application: u32, answer: Message<'_>) {
        let instance = &self.directory.instances[instance];
        let servers = &mut self.servers[instance.pool];
        servers.note_load(instance, answer);
        if let Some(reports) = &mut servers.reports {
            let is_agent = self.directory.pools[instance.pool].is_agents;
            let origin = answer.find(avp::ORIGIN_HOST).filter(|_| is_agent);
            let host = origin.map_or(instance.host.as_bytes(), |it| it.data());
            self.figures.counters.overload_reports.add(reports.update(
                now,
                application,
                host,
                answer,
            ));
        }
    }

    /// A session that this worker has forgotten, or never saw begin, is looked for at each instance.
    #[inline(never)]
    fn note_session(
        &mut self,
        Reply { now, instance, seen, entry, request, .. }: Reply<'_>,
    ) -> Option<Failure> {
        let (directory, instance) = (&*self.directory, &self.directory.instances[instance]);
        let message = request.read(entry);
        let session =
            SessionKey::new(directory, instance.pool, message.find(avp::SESSION_ID)?.data());
        let was_known = self.sessions.holder(now, session) == Some(instance.member);
        self.sessions.note_answer(now, session, instance.member, message, seen.code);
        if seen.code == Some(result::SUCCESS)
            && directory.learns_identities
            && sessions::begins_gx(message)
        {
            let request = Request::reread(message, &directory.local.host);
            let user = self.as_served(entry.user, message, instance.pool);
            subscriber::learn_from_session(&request, user, &self.aliases);
        }
        (seen.code == Some(result::UNKNOWN_SESSION_ID) && !was_known).then_some(Failure::NotHere)
    }
}
