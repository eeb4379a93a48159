//! The I-CSCF: it asks the HSS which S-CSCF has a user, or picks one (TS 24.229 5.3).

mod query;
mod selection;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use imsplane_hw::clock::Time;
use selection::{Wishes, is_same_place};
use smallvec::SmallVec;

use super::cscfs::RoleMetrics;
use super::cx::{self, Outcome};
use super::headers::{self, INTERNAL, UNTRUSTED, USER_UNKNOWN};
use super::scscf::TEMPORARY_GRUU;
use super::stopwatch;
use super::transfer::directive::{Directive, NOT_FOR_THIS_ROLE};
use super::transfer::place_of;
use crate::control::config::Config;
use crate::control::config::cscf::{self, Candidate};
use crate::control::latency::Latency;
use crate::control::log::Log;
use crate::nexthop::stable_hash;
use crate::sip::{Arrival, Core, Edit, Event, Failure, Next, Notes, Passing, Role};
use crate::wire::diameter::{Message, avp};
use crate::wire::sip::{self, Fields, Status, Uri};
use crate::worker::{Pulse, Seat};

/// TS 24.229 5.3.1.3.
const NONE_IS_CAPABLE: Status = Status::new(600, "No S-CSCF Has The Capabilities");
const NONE_IS_UP: Status = Status::new(480, "No S-CSCF Is Available");
/// A parameter of the Request-URI, by which an S-CSCF knows that it takes over (TS 24.229 7.2A.15).
pub const RESELECTION: &[u8] = b";scscf-reselection";

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// UARs sent
            registration_queries,
            /// LIRs sent
            location_queries,
            /// S-CSCFs chosen by their capabilities
            selections,
            /// Requests whose assigned S-CSCF was dead, and for which another was sought
            reselections,
        }
        drops {
            /// A REGISTER, an originating request or a Route came from outside `trust`
            untrusted,
            /// The HSS does not know the user, or refused them
            user_refused,
            /// The HSS gave no usable answer
            hss_failed,
            /// No S-CSCF was capable and up
            no_scscf,
        }
    }
}

pub struct Shared {
    /// By S-CSCF. It is locked only to look its flags up, at the start and at a reload.
    draining: Mutex<HashMap<String, Arc<AtomicBool>>>,
    reselection_times: Arc<Latency>,
    counters: Vec<Arc<Counters>>,
}

impl Shared {
    pub fn new(workers: usize) -> Shared {
        Shared {
            draining: Mutex::default(),
            reselection_times: Arc::default(),
            counters: (0..workers).map(|_| Arc::default()).collect(),
        }
    }

    fn draining(&self, config: &cscf::Icscf) -> Vec<Arc<AtomicBool>> {
        let mut all = self.draining.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, flag| Arc::strong_count(flag) > 1);
        let flag = |it: &Candidate| all.entry(place_of(&it.name.uri())).or_default().clone();
        config.scscfs.iter().map(flag).collect()
    }

    pub fn metrics(&self) -> RoleMetrics<'_> {
        let counters = self.counters.iter().map(|it| it.read()).collect();
        let help =
            "Time from a request whose S-CSCF was dead to the first response through another";
        let histograms = vec![("reselection", help, &*self.reselection_times)];
        RoleMetrics { role: "icscf", counters, gauges: Vec::new(), histograms }
    }
}

pub struct Icscf {
    config: cscf::Icscf,
    shared: Arc<Shared>,
    /// For each of `scscfs`.
    draining: Vec<Arc<AtomicBool>>,
    notes: Notes<Search>,
    pulse: Pulse,
    counters: Arc<Counters>,
    log: Log,
}

/// The search for one request's S-CSCF.
struct Search {
    purpose: Purpose,
    /// A hash of the identity, by which every I-CSCF makes the same choice.
    user: u64,
    wishes: Wishes,
    /// Hashes of their names, since a reload may change the list meanwhile.
    tried: SmallVec<[u64; 2]>,
    /// The one that the HSS named, while it has the request.
    assigned: Option<Vec<u8>>,
    /// When the request came, if that one has turned out to be dead.
    replacing_since: Option<Time>,
    has_rung: bool,
    /// An S-CSCF has said that the user is another's.
    is_misled: bool,
    has_asked_again: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Register,
    Originating,
    Terminating,
}

impl Icscf {
    pub fn new(shared: Arc<Shared>, config: &cscf::Icscf, seat: &Seat) -> Icscf {
        Icscf {
            config: config.clone(),
            draining: shared.draining(config),
            pulse: seat.pulse.clone(),
            notes: Notes::default(),
            counters: shared.counters[seat.index].clone(),
            log: seat.log.clone(),
            shared,
        }
    }

    fn obey(&self, directive: Directive) -> Status {
        let Directive::Draining(places) = directive else { return NOT_FOR_THIS_ROLE };
        for (scscf, is_draining) in self.config.scscfs.iter().zip(&*self.draining) {
            is_draining.store(places.contains(&place_of(&scscf.name.uri())), Relaxed);
        }
        Status::OK
    }

    fn begin(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>) -> Result<(), Status> {
        let request = arrival.request;
        let purpose = match arrival.own_route.and_then(|route| route.param(b"orig")) {
            _ if request.to_tag.is_some() => return Err(Status::NO_TRANSACTION),
            _ if request.method_name == b"REGISTER" => Purpose::Register,
            Some(_) => Purpose::Originating,
            None => Purpose::Terminating,
        };
        if !arrival.is_trusted && (purpose != Purpose::Terminating || arrival.next_route.is_some())
        {
            self.counters.untrusted.bump();
            return Err(UNTRUSTED);
        }
        match (purpose, arrival.next_route) {
            (Purpose::Terminating, Some(route)) => {
                let edit = core.edit();
                core.forward(arrival, Next::Uri(route.text), edit);
            }
            // Only the S-CSCF that made it knows whose it is.
            (Purpose::Terminating, None) if request.uri.user().starts_with(TEMPORARY_GRUU) => {
                let issuer =
                    self.config.scscfs.iter().find(|it| it.name.uri().at == request.uri.at);
                Search::new(purpose).send_to(
                    core,
                    arrival,
                    issuer.ok_or(USER_UNKNOWN)?.name.as_bytes(),
                );
            }
            _ => self.ask(core, arrival, Search::new(purpose))?,
        }
        Ok(())
    }

    fn follow(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        mut search: Search,
        answer: Message<'_>,
    ) -> Result<(), Status> {
        let outcome = Outcome::of(answer);
        if !outcome.is_success() {
            return Err(self.refusal(search.purpose, outcome));
        }
        let name = answer.find(avp::SERVER_NAME).and_then(|it| cx::server_uri(it.data()));
        let Some(name) = name.filter(|_| search.replacing_since.is_none()) else {
            search.wishes = Wishes::read(answer);
            return self.select(core, arrival, search);
        };
        let is_up = core.may_be_up(&name);
        if is_up || !self.config.restoration.enabled {
            search.send_to(core, arrival, &name);
        }
        if !self.config.restoration.enabled {
            return Ok(());
        }
        search.assigned = Some(name);
        if !is_up {
            return self.replace(core, arrival, search);
        }
        core.watch_for_failure(arrival.ticket);
        self.notes.set(arrival.ticket, search);
        Ok(())
    }

    /// The assigned S-CSCF is dead. The HSS lets another take its place only if it has been asked
    /// for capabilities (TS 23.380 4.2.2, 4.3.3).
    fn replace(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        mut search: Search,
    ) -> Result<(), Status> {
        let dead = search.assigned.take().unwrap_or_default();
        let is_it = |it: &Candidate| {
            Uri::parse(&dead).is_some_and(|dead| is_same_place(&dead, &it.name.uri()))
        };
        let listed = self.config.scscfs.iter().find(|it| is_it(it));
        search.tried.extend(listed.map(|it| stable_hash(it.name.as_bytes())));
        self.counters.reselections.bump();
        search.replacing_since = Some(stopwatch::ago(self.pulse.now(), core.age(arrival.ticket)));
        self.ask(core, arrival, search)
    }

    fn select(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        mut search: Search,
    ) -> Result<(), Status> {
        let scscfs = &self.config.scscfs[..];
        // One that is draining is still better than none.
        let chosen = [false, true].into_iter().find_map(|is_draining| {
            search.wishes.choose(scscfs, search.user, |member, name| {
                (self.draining[member.index()].load(Relaxed) || core.is_drained(name))
                    == is_draining
                    && !search.tried.contains(&stable_hash(name))
                    && core.may_be_up(name)
            })
        });
        let Some(chosen) = chosen else {
            self.counters.no_scscf.bump();
            let is_possible = search.wishes.choose(scscfs, search.user, |_, _| true).is_some();
            return Err(if is_possible || search.purpose != Purpose::Register {
                NONE_IS_UP
            } else {
                NONE_IS_CAPABLE
            });
        };
        self.counters.selections.bump();
        core.watch_for_failure(arrival.ticket);
        let name = scscfs[chosen.index()].name.as_bytes();
        search.send_to(core, arrival, name);
        search.tried.push(stable_hash(name));
        self.notes.set(arrival.ticket, search);
        Ok(())
    }
}

impl Search {
    fn new(purpose: Purpose) -> Search {
        let (wishes, tried) = (Wishes::default(), SmallVec::new());
        Search {
            purpose,
            user: 0,
            wishes,
            tried,
            assigned: None,
            replacing_since: None,
            has_rung: false,
            is_misled: false,
            has_asked_again: false,
        }
    }

    fn send_to(&self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>, scscf: &[u8]) {
        let mut edit = core.edit();
        match self.purpose {
            Purpose::Register => edit.uri.extend_from_slice(scscf),
            Purpose::Originating => headers::push_route(&mut edit, scscf, ";orig"),
            Purpose::Terminating => headers::push_route(&mut edit, scscf, ""),
        }
        if self.purpose != Purpose::Register {
            // Only we may say so. It makes an S-CSCF doubt what it knows of the user.
            let uri = Some(arrival.request.uri.text);
            let shorter = std::iter::successors(uri, |uri| uri.strip_suffix(RESELECTION));
            edit.uri.extend_from_slice(shorter.last().unwrap_or_default());
        }
        if self.replacing_since.is_some() {
            edit.uri.extend_from_slice(RESELECTION);
        }
        if !arrival.is_trusted {
            edit.remove_all(&Fields::of(arrival.request.message), &INTERNAL);
        }
        core.keep_vigil(arrival.ticket);
        core.forward(arrival, Next::Uri(scscf), edit);
    }
}

impl Role for Icscf {
    fn reload(&mut self, node: &Config) {
        self.config = node.icscf.clone().expect("a role stays until a restart");
        self.draining = self.shared.draining(&self.config);
    }

    fn handle_response(&mut self, response: &Passing<'_>, _: &mut Edit) {
        let Some(search) = self.notes.get_mut(response.ticket) else { return };
        let is_served = response.code < 300 || response.code == 401;
        if let Some(since) = search.replacing_since.filter(|_| is_served && !search.has_rung) {
            self.shared.reselection_times.record(self.pulse.now() - since);
        }
        search.has_rung |= is_served;
        search.is_misled |= headers::is_status(response.message, headers::SERVED_ELSEWHERE);
    }

    fn seal(&self, message: &sip::Message<'_>, edit: &mut Edit) {
        headers::remove_secrets(&Fields::of(message), edit);
    }

    fn handle_request(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>) {
        if let Some(directive) = Directive::of(arrival, &self.config.cfs) {
            let status = directive.map_or_else(|refusal| refusal, |it| self.obey(it));
            return core.reply(arrival, status);
        }
        self.begin(core, arrival).unwrap_or_else(|status| core.reply(arrival, status));
    }

    fn resume(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>, event: Event<'_>) {
        let Some(search) = self.notes.take(arrival.ticket) else { return };
        let outcome = match event {
            Event::Answer(answer) => self.follow(core, arrival, search, answer),
            // A call that has rung is not made again.
            Event::Failed(_) if search.has_rung => Ok(()),
            // The user has moved since the HSS was asked.
            Event::Failed(_) if search.is_misled && !search.has_asked_again => self.ask(
                core,
                arrival,
                Search { has_asked_again: true, ..Search::new(search.purpose) },
            ),
            Event::Failed(failure) if let Some(name) = &search.assigned => {
                let is_dead = failure.is_unreachable || failure.is_own && !core.may_be_up(name);
                if is_dead { self.replace(core, arrival, search) } else { Ok(()) }
            }
            // TS 24.229 5.3.1.3.
            Event::Failed(Failure { is_own: true, .. }) => self.select(core, arrival, search),
            Event::Failed(Failure { code: 300..400 | 480, .. })
                if search.purpose == Purpose::Register =>
            {
                self.select(core, arrival, search)
            }
            Event::Failed(_) | Event::Alarm => Ok(()),
        };
        outcome.unwrap_or_else(|status| core.reply(arrival, status));
    }
}
