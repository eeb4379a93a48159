//! The P-CSCF: the edge between phones and the core (TS 24.229 5.2).
//!
//! It learns from each 200 to a REGISTER which identities a flow may use, and holds it to those.

mod drain;
mod look_up;
mod register;
mod registration;
mod session;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use imsplane_hw::clock::Time;
use register::Registering;
use registration::{Origin, Registration};

use super::cscfs::RoleMetrics;
use super::headers::{self, INTERNAL, OwnName, remove_secrets};
use super::registry::{Held, Key, Keys, Of, Registry};
use super::stopwatch::Stopwatch;
use super::transfer::directive::Directive;
use crate::control::config::{Config, cscf};
use crate::control::log::Log;
use crate::sip::{Arrival, Core, Edit, Event, Flow, Notes, Passing, Role};
use crate::wire::sip::{Fields, Message, Status, fields};
use crate::worker::{Pulse, Seat};

/// The user part of our Path starts with this, and goes on with the registration's key.
const TERMINATING: &[u8] = b"term-";
const TIDIED_AT_ONCE: usize = 256;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Registrations made or refreshed
            registrations_accepted,
            /// Registrations that ran out
            registrations_expired,
            /// Registrations that made way for a newer one of the same user
            registrations_displaced,
            /// Requests from phones that went into the core
            originating_requests,
            /// Requests that went to a phone
            terminating_requests,
            /// Keep-alives sent to phones behind NAT
            keep_alives_sent,
            /// Phones told to register again because their S-CSCF is dead
            restorations_for_scscf,
            /// Phones told to register again because we do not have their registration
            restorations_for_lost_data,
        }
        drops {
            /// A request came on a flow that has no registration
            not_registered,
            /// A request was for a registration that is gone
            registration_unknown,
            /// A phone required sec-agree, and got 420
            sec_agree_required,
            /// A REGISTER was for another domain, or came at `max_registrations`
            register_refused,
            /// A new phone was sent to another P-CSCF, because this one is draining
            draining,
        }
    }
}

pub struct Shared {
    name: OwnName,
    registrations: Registry<Registration>,
    restorations: Stopwatch,
    is_draining: AtomicBool,
    counters: Vec<Arc<Counters>>,
}

impl Shared {
    pub fn new(config: &cscf::Pcscf, keys: &Keys, workers: usize) -> Shared {
        Shared {
            name: OwnName(config.name()),
            registrations: Registry::new(keys.clone()),
            restorations: Stopwatch::new(keys),
            is_draining: AtomicBool::new(false),
            counters: (0..workers).map(|_| Arc::default()).collect(),
        }
    }

    pub fn metrics(&self) -> RoleMetrics<'_> {
        RoleMetrics {
            role: "pcscf",
            counters: self.counters.iter().map(|it| it.read()).collect(),
            gauges: vec![("registrations", "Registrations held", self.registrations.len() as u64)],
            histograms: vec![(
                "restoration",
                "Time from the request of a phone that was told to register again, to its doing so here",
                &self.restorations.times,
            )],
        }
    }
}

pub struct Pcscf {
    config: cscf::Pcscf,
    shared: Arc<Shared>,
    notes: Notes<Note>,
    worker: usize,
    /// Makes each charging identifier a new one.
    serial: u64,
    pulse: Pulse,
    counters: Arc<Counters>,
    log: Log,
}

enum Note {
    Registering(Box<Registering>),
    Originating(Held<Registration>),
    /// With the position of the identity that was called.
    Terminating(Held<Registration>, usize),
}

impl Pcscf {
    pub fn new(shared: Arc<Shared>, config: &cscf::Pcscf, seat: &Seat) -> Pcscf {
        Pcscf {
            config: config.clone(),
            notes: Notes::default(),
            worker: seat.index,
            serial: (seat.index as u64) << 56,
            pulse: seat.pulse.clone(),
            counters: shared.counters[seat.index].clone(),
            log: seat.log.clone(),
            shared,
        }
    }

    /// Takes out all that only the network may say, and says it.
    fn admit(&mut self, fields: &Fields<'_>, edit: &mut Edit) {
        remove_claims(fields, edit);
        edit.remove_all(fields, &["Route", "Path", "Service-Route", "P-Called-Party-ID"]);
        self.serial += 1;
        let icid = self.keys().key(Of::Serial, [b"icid", &self.serial.to_le_bytes()]).text();
        edit.add("P-Charging-Vector", [b"icid-value=", &icid]);
    }

    fn keys(&self) -> &Keys {
        &self.shared.registrations.keys
    }

    fn now(&self) -> Time {
        self.pulse.now()
    }
}

/// From anything that a phone sends. The proxy would leave some, if its address were in `trust`.
fn remove_claims(fields: &Fields<'_>, edit: &mut Edit) {
    edit.remove_all(fields, &INTERNAL);
    edit.remove_all(
        fields,
        &[headers::ASSERTED_IDENTITY, "P-Asserted-Service", "P-Preferred-Identity"],
    );
    edit.remove_all(fields, &["Security-Client", "Security-Verify"]);
    remove_network_location(fields, edit);
}

/// RFC 7315 4.4.2.2.
fn remove_network_location(fields: &Fields<'_>, edit: &mut Edit) {
    for field in fields.named("P-Access-Network-Info") {
        if fields::split(field.value(), b',')
            .any(|it| fields::param(it, "network-provided").is_some())
        {
            edit.remove(field);
        }
    }
}

impl Role for Pcscf {
    fn reload(&mut self, node: &Config) {
        self.config = node.pcscf.clone().expect("a role stays until a restart");
    }

    fn handle_request(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>) {
        if let Some(directive) = Directive::of(arrival, &self.config.cfs) {
            let status = directive.map_or_else(|refusal| refusal, |it| self.obey(it));
            return core.reply(arrival, status);
        }
        let (request, fields) = (arrival.request, &Fields::of(arrival.request.message));
        let token = arrival.own_route.and_then(|route| route.user().strip_prefix(TERMINATING));
        let outcome = match token.filter(|_| arrival.is_trusted) {
            _ if request.to_tag.is_some() => Err(Status::NO_TRANSACTION),
            Some(token) => self.terminate(core, arrival, fields, Key::parse(token)),
            None if request.method_name == b"REGISTER" => self.register(core, arrival, fields),
            None => self.originate(core, arrival, fields),
        };
        outcome.unwrap_or_else(|status| core.reply(arrival, status));
    }

    fn resume(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>, event: Event<'_>) {
        if let (Some(Note::Originating(registration)), Event::Failed(failure)) =
            (self.notes.take(arrival.ticket), event)
        {
            self.review_failure(core, arrival, &registration, failure);
        }
    }

    fn handle_response(&mut self, response: &Passing<'_>, edit: &mut Edit) {
        let fields = &Fields::of(response.message);
        match self.notes.get_mut(response.ticket) {
            Some(Note::Terminating(registration, called)) => {
                remove_claims(fields, edit);
                // In a refusal too, by which an S-CSCF knows that it is not our own.
                edit.add(headers::ASSERTED_IDENTITY, [b"<", registration.identity(*called), b">"]);
                return;
            }
            // After a refusal, another I-CSCF may yet be tried.
            Some(Note::Registering(_)) if response.is_news && matches!(response.code, 200..300) => {
                if let Some(Note::Registering(it)) = self.notes.take(response.ticket) {
                    self.bind(&it, fields);
                }
            }
            _ => {}
        }
        remove_secrets(fields, edit);
        register::remove_keys(fields, edit);
    }

    fn screen(&self, message: &Message<'_>, is_inbound: bool, edit: &mut Edit) {
        let fields = &Fields::of(message);
        if is_inbound { remove_claims(fields, edit) } else { remove_secrets(fields, edit) }
    }

    /// Behind a NAT, the connection's address may soon be somebody else's.
    fn handle_flow_closed(&mut self, flow: &Flow) {
        let key = Origin::exactly(flow).key(self.keys());
        let mut writer = self.shared.registrations.write();
        writer.group(key).iter().for_each(|registration| _ = writer.remove(registration));
    }

    fn tidy(&mut self, core: &mut Core<'_, '_>) -> bool {
        let (now, registrations) = (self.now(), &self.shared.registrations);
        if self.worker != 0 || !registrations.is_due(now) {
            return false;
        }
        for _ in 0..TIDIED_AT_ONCE {
            let mut writer = registrations.write();
            let Some(due) = writer.first_due(now) else { return false };
            if due.expires <= now {
                self.counters.registrations_expired.bump();
                writer.remove(&due);
            } else {
                self.counters.keep_alives_sent.bump();
                let keep_alive_at = now + self.config.keep_alive.0;
                writer.put(Some(&due), Registration { keep_alive_at, ..Registration::clone(&due) });
                core.send_raw(&due.flow, b"\r\n");
            }
        }
        true
    }
}
