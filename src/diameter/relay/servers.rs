//! One worker's dealings with one pool: whom to ask, and whether they can take more.

use imsplane_hw::clock::Time;

use crate::diameter::directory::{Instance, is_same};
use crate::diameter::overload::{Gate, Priority, Reports, RetryBudget, Subject};
use crate::diameter::pending::Entry;
use crate::diameter::shared::{Counters, Shared};
use crate::nexthop::{Group, Member, Members, Policy, Pool};
use crate::wire::diameter::{Avp, Message, avp};
use crate::worker::Seat;

pub struct Servers {
    pub pool: Pool,
    pub budget: RetryBudget,
    pub reports: Option<Reports>,
    gate: Gate,
    /// By site. Empty if the pool has none.
    sites: Vec<Group>,
    is_by_speed: bool,
}

impl Servers {
    pub fn new(shared: &Shared, index: usize, seat: &Seat) -> Servers {
        let pool =
            Pool::new(shared.pools[index].clone(), keeps(shared, index, seat), seat.log.clone());
        let mut servers = Servers {
            pool: pool.minding(&seat.pulse),
            budget: RetryBudget::default(),
            reports: None,
            gate: Gate::default(),
            sites: Vec::new(),
            is_by_speed: false,
        };
        servers.configure(shared, index);
        servers
    }

    pub fn reload(&mut self, now: Time, shared: &Shared, index: usize, seat: &Seat) {
        self.pool.reload(shared.pools[index].clone(), keeps(shared, index, seat), now);
        self.configure(shared, index);
    }

    /// What has been measured and reported so far stays.
    fn configure(&mut self, shared: &Shared, index: usize) {
        let (directory, config) = (&shared.directory, &shared.directory.config.pools[index]);
        let occupancies =
            directory.pools[index].instances.iter().map(|&it| &shared.occupancies[it]);
        self.gate.configure(config, occupancies, |member| self.pool.outstanding(member));
        self.sites.clear();
        if config.instances.iter().any(|instance| instance.site.is_some()) {
            for name in directory.config.site_names() {
                let is_there = |&at: &usize| {
                    config.instances[at].site.as_ref().is_some_and(|site| site.0 == name)
                };
                let members = (0..config.instances.len()).filter(is_there).map(Member::new);
                self.sites.push(self.pool.add_group(members.collect()));
            }
        }
        self.budget.percent = (*config.retry_budget).into();
        self.reports = config.overload_control.then(|| {
            let mut reports =
                self.reports.take().unwrap_or_else(|| Reports::new(shared.debts.clone()));
            reports.fade = self.pool.spec().ramp;
            reports
        });
        self.is_by_speed = self.pool.spec().policy == Policy::ResponseTime;
    }

    /// A live instance outside `excluded`: at the first of `sites` that has one, or else anywhere.
    #[inline(always)]
    pub fn select<S: Iterator<Item = usize>>(
        &mut self,
        key: u32,
        excluded: Members,
        sites: impl FnOnce() -> S,
    ) -> Option<Member> {
        if !self.sites.is_empty() {
            let at =
                |site: usize| self.pool.select_in(*self.sites.get(site)?, key.into(), excluded);
            if let Some(member) = sites().find_map(at) {
                return Some(member);
            }
        }
        self.pool.select(key.into(), excluded)
    }

    /// For when no other can be chosen. One that is drained gets only a request that names it, or
    /// whose session or registration it may have. One that leaves also stands in for a whole pool.
    #[cold]
    pub fn fall_back(&self, entry: &Entry, excluded: Members) -> Option<Member> {
        let is_bound = entry.is_searching || (Members::ALL - excluded).nth(1).is_none();
        let stands_in = |it| self.pool.members_up().is_empty() && !self.pool.is_drained(it);
        (self.pool.reserve() - entry.tried - excluded).find(|&it| is_bound || stands_in(it))
    }

    /// Takes a place at the instance, to be given back by [`Servers::leave`].
    #[inline(always)]
    pub fn enter(
        &mut self,
        now: Time,
        instance: &Instance,
        (application, priority): (u32, Priority),
        counters: &Counters,
    ) -> bool {
        if self.sheds(now, priority, || Subject::host(application, instance.host.as_bytes())) {
            counters.limited_by_report.bump();
            return false;
        }
        let own = self.pool.outstanding(instance.member);
        let has_room = self.gate.enter(now, instance.member, own, priority);
        if !has_room {
            counters.limited_in_flight.bump();
        }
        has_room
    }

    #[inline]
    pub fn leave(&self, member: Member) {
        self.gate.leave(member);
    }

    #[inline]
    pub fn sheds(&self, now: Time, priority: Priority, subject: impl FnOnce() -> Subject) -> bool {
        let reports = self.reports.as_ref().filter(|reports| reports.are_any(now));
        reports.is_some_and(|reports| reports.sheds(now, subject(), priority))
    }

    /// It has served a request that was `sent`.
    #[inline(always)]
    pub fn note_answer(&mut self, now: Time, member: Member, sent: Time) {
        self.gate.note_answer(now, member, sent);
        self.note_wait(now, member, sent);
    }

    /// The wait for a request has ended, in an answer or in a timeout.
    #[inline(always)]
    pub fn note_wait(&mut self, now: Time, member: Member, sent: Time) {
        if self.is_by_speed {
            self.pool.note_response_time(member, now - sent);
        }
    }

    /// Only what an instance says of itself counts (RFC 8583 6.2).
    pub fn note_load(&mut self, instance: &Instance, answer: Message<'_>) {
        for report in answer.avps().every(avp::LOAD) {
            let source = report.members().first(avp::SOURCE_ID).map_or(&[][..], Avp::data);
            let value = report.members().first(avp::LOAD_VALUE).and_then(Avp::as_u64);
            if let Some(value) = value.filter(|_| is_same(&instance.host, source)) {
                self.pool.note_spare_capacity(instance.member, value);
            }
        }
    }
}

fn keeps<'a>(shared: &'a Shared, pool: usize, seat: &'a Seat) -> impl Fn(Member) -> bool + 'a {
    let directory = &shared.directory;
    move |it| directory.instances[directory.pools[pool].instances[it.index()]].worker == seat.index
}
