//! The I-CSCF: it asks the HSS which S-CSCF has a user, or picks one (TS 24.229 5.3).

mod selection;

use std::sync::Arc;

use selection::Wishes;

use super::cscfs::RoleMetrics;
use super::cx::{self, Outcome};
use super::headers::{
    self, BAD_IDENTITY, HSS_UNAVAILABLE, INTERNAL, Registrant, UNTRUSTED, USER_UNKNOWN,
};
use super::identity::Canonical;
use super::scscf::TEMPORARY_GRUU;
use crate::control::config::cscf;
use crate::control::log::Log;
use crate::nexthop::{Members, stable_hash};
use crate::sip::{Arrival, Core, Event, Failure, Next, Notes, Role};
use crate::wire::diameter::{Message, authorization, avp, command, experimental, result};
use crate::wire::sip::{Fields, Status};
use crate::worker::Seat;

/// TS 24.229 5.3.1.3.
const NONE_IS_CAPABLE: Status = Status::new(600, "No S-CSCF Has The Capabilities");
const NONE_IS_UP: Status = Status::new(480, "No S-CSCF Is Available");
const ORIGINATING: u32 = 0;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// UARs sent
            registration_queries,
            /// LIRs sent
            location_queries,
            /// S-CSCFs chosen by their capabilities
            selections,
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
    config: cscf::Icscf,
    counters: Vec<Arc<Counters>>,
}

impl Shared {
    pub fn new(config: &cscf::Icscf, workers: usize) -> Shared {
        Shared { config: config.clone(), counters: (0..workers).map(|_| Arc::default()).collect() }
    }

    pub fn metrics(&self) -> RoleMetrics {
        let counters = self.counters.iter().map(|it| it.read()).collect();
        RoleMetrics { role: "icscf", counters, gauges: Vec::new() }
    }
}

pub struct Icscf {
    config: cscf::Icscf,
    notes: Notes<Search>,
    counters: Arc<Counters>,
    log: Log,
}

/// The search for one request's S-CSCF.
struct Search {
    purpose: Purpose,
    /// A hash of the identity, by which every I-CSCF makes the same choice.
    user: u64,
    wishes: Wishes,
    tried: Members,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Register,
    Originating,
    Terminating,
}

impl Icscf {
    pub fn new(shared: Arc<Shared>, seat: &Seat) -> Icscf {
        let (config, counters) = (shared.config.clone(), shared.counters[seat.index].clone());
        Icscf { config, notes: Notes::default(), counters, log: seat.log.clone() }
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
        let user = match (purpose, arrival.next_route) {
            (Purpose::Register, _) => self.ask_about_registration(core, arrival)?,
            (Purpose::Originating, _) => {
                let served = headers::originators(&Fields::of(request.message)).next();
                self.ask_about_location(core, arrival, served.ok_or(BAD_IDENTITY)?, purpose)?
            }
            (Purpose::Terminating, Some(route)) => {
                let edit = core.edit();
                core.forward(arrival, Next::Uri(route.text), edit);
                return Ok(());
            }
            // Only the S-CSCF that made it knows whose it is.
            (Purpose::Terminating, None) if request.uri.user().starts_with(TEMPORARY_GRUU) => {
                let issuer =
                    self.config.scscfs.iter().find(|it| it.name.uri().at == request.uri.at);
                send_to(core, arrival, purpose, issuer.ok_or(USER_UNKNOWN)?.name.as_bytes());
                return Ok(());
            }
            (Purpose::Terminating, None) => {
                self.ask_about_location(core, arrival, request.uri.text, purpose)?
            }
        };
        self.notes.set(
            arrival.ticket,
            Search { purpose, user, wishes: Wishes::default(), tried: Members::NONE },
        );
        Ok(())
    }

    /// TS 29.228 6.1.1.
    fn ask_about_registration(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
    ) -> Result<u64, Status> {
        let fields = &Fields::of(arrival.request.message);
        let registrant = Registrant::of(arrival.request, fields)?;
        let is_removed =
            |contact| headers::expiry_of(contact, fields).is_some_and(|it| it.is_zero());
        let is_leaving =
            fields.value("Contact").is_some() && fields.values("Contact").all(is_removed);
        let kind =
            if is_leaving { authorization::DE_REGISTRATION } else { authorization::REGISTRATION };
        let network = fields.values("P-Visited-Network-ID").next();
        let unquoted = network
            .map(|it| it.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\"")).unwrap_or(it));
        self.counters.registration_queries.bump();
        core.ask(arrival.ticket, command::USER_AUTHORIZATION, self.hss())
            .octets(avp::USER_NAME, &registrant.private)
            .octets(avp::PUBLIC_IDENTITY, cx::public_identity(registrant.public))
            .octets(
                avp::VISITED_NETWORK_IDENTIFIER,
                unquoted.unwrap_or(self.config.domains()[0].0.as_bytes()),
            )
            .u32(avp::USER_AUTHORIZATION_TYPE, kind)
            .finish();
        Ok(stable_hash(&registrant.private))
    }

    /// TS 29.228 6.1.4.
    fn ask_about_location(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        identity: &[u8],
        purpose: Purpose,
    ) -> Result<u64, Status> {
        let canonical = Canonical::of(identity).filter(|_| headers::is_identity(identity));
        let user = stable_hash(canonical.ok_or(USER_UNKNOWN)?.as_bytes());
        self.counters.location_queries.bump();
        let query = core.ask(arrival.ticket, command::LOCATION_INFO, self.hss());
        let query = if purpose == Purpose::Originating {
            query.u32(avp::ORIGINATING_REQUEST, ORIGINATING)
        } else {
            query
        };
        query.octets(avp::PUBLIC_IDENTITY, cx::public_identity(identity)).finish();
        Ok(user)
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
        if let Some(name) = answer.find(avp::SERVER_NAME).and_then(|it| cx::server_uri(it.data())) {
            send_to(core, arrival, search.purpose, &name);
            return Ok(());
        }
        search.wishes = Wishes::read(answer);
        self.select(core, arrival, search)
    }

    fn select(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        mut search: Search,
    ) -> Result<(), Status> {
        let scscfs = &self.config.scscfs[..];
        let is_usable =
            |member, name: &[u8]| !search.tried.contains(member) && core.may_be_up(name);
        let Some(chosen) = search.wishes.choose(scscfs, search.user, is_usable) else {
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
        send_to(core, arrival, search.purpose, scscfs[chosen.index()].name.as_bytes());
        search.tried.set(chosen, true);
        self.notes.set(arrival.ticket, search);
        Ok(())
    }

    fn refusal(&self, purpose: Purpose, outcome: Outcome) -> Status {
        use experimental::*;
        let status = match (purpose, outcome) {
            (Purpose::Register, Outcome::Experimental(USER_UNKNOWN)) => {
                Status::new(403, "User Unknown")
            }
            (Purpose::Register, Outcome::Experimental(IDENTITIES_DONT_MATCH)) => {
                Status::new(403, "Username Is Not This User's")
            }
            (Purpose::Register, Outcome::Experimental(ROAMING_NOT_ALLOWED)) => {
                Status::new(403, "Roaming Not Allowed")
            }
            (Purpose::Register, Outcome::Experimental(IDENTITY_NOT_REGISTERED)) => {
                Status::new(403, "Not Registered")
            }
            (_, Outcome::Base(result::AUTHORIZATION_REJECTED)) => Status::new(403, "Barred"),
            (_, Outcome::Experimental(USER_UNKNOWN)) => headers::USER_UNKNOWN,
            (_, Outcome::Experimental(IDENTITY_NOT_REGISTERED)) => return headers::NOT_REGISTERED,
            _ => {
                self.counters.hss_failed.bump();
                outcome.report(&self.log, if purpose == Purpose::Register { "UAR" } else { "LIR" });
                return HSS_UNAVAILABLE;
            }
        };
        self.counters.user_refused.bump();
        status
    }

    fn hss(&self) -> Option<&str> {
        self.config.hss.as_ref().map(|name| &*name.0)
    }
}

fn send_to(core: &mut Core<'_, '_>, arrival: &Arrival<'_>, purpose: Purpose, scscf: &[u8]) {
    let mut edit = core.edit();
    match purpose {
        Purpose::Register => edit.uri.extend_from_slice(scscf),
        Purpose::Originating => headers::push_route(&mut edit, scscf, ";orig"),
        Purpose::Terminating => headers::push_route(&mut edit, scscf, ""),
    }
    if !arrival.is_trusted {
        edit.remove_all(&Fields::of(arrival.request.message), &INTERNAL);
    }
    core.forward(arrival, Next::Uri(scscf), edit);
}

impl Role for Icscf {
    fn handle_request(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>) {
        self.begin(core, arrival).unwrap_or_else(|status| core.reply(arrival, status));
    }

    fn resume(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>, event: Event<'_>) {
        let Some(search) = self.notes.take(arrival.ticket) else { return };
        let outcome = match event {
            Event::Answer(answer) => self.follow(core, arrival, search, answer),
            // TS 24.229 5.3.1.3. A call that has rung is not made again.
            Event::Failed(Failure { is_own: true, .. }) if !core.has_progressed(arrival.ticket) => {
                self.select(core, arrival, search)
            }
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
