//! The S-CSCF: registrar, notifier, and the runner of each user's services (TS 24.229 5.4).
//!
//! `challenge` and `registrar` take a REGISTER, and `change` makes its result known, to watchers
//! (`reg_event`) and application servers (`third_party`). Any other request finds its user in
//! `session`, visits their servers in `chain`, and leaves by `onward`. `hss` and `orders` are the
//! Cx side. A user who has been lost comes back by `fetch` from their `backup`, or by `reattach`.

mod backup;
mod chain;
mod challenge;
mod change;
mod contacts;
mod fetch;
mod gruu;
mod hss;
mod look_up;
mod onward;
mod orders;
mod reattach;
mod reg_event;
mod reginfo;
mod registrar;
mod session;
mod shared;
mod third_party;
mod user;
mod visits;

use std::sync::Arc;

use chain::Chain;
pub use gruu::TEMPORARY_GRUU;
use hss::Question;
use imsplane_hw::clock::Time;
pub use shared::{Counters, Shared};
use user::{Home, User};
use visits::{Visit, Visits};

use super::headers::{self, UNTRUSTED};
use super::identity::Canonical;
use super::registry::{Held, Key, Keys, Of};
use super::transfer::directive::Directive;
use crate::control::config::{Config, cscf};
use crate::control::log::Log;
use crate::sip::{Arrival, Core, Edit, Event, Notes, Passing, Role};
use crate::wire::diameter;
use crate::wire::sip::{self, Fields};
use crate::worker::{Pulse, Seat};

const TIDIED_AT_ONCE: usize = 32;

pub struct Scscf {
    config: cscf::Scscf,
    icscf: String,
    shared: Arc<Shared>,
    notes: Notes<Note>,
    visits: Visits,
    /// The HSSs that have answered, so that their users share one copy of each.
    homes: Vec<Arc<Home>>,
    pace: reattach::Pace,
    worker: usize,
    serial: u64,
    pulse: Pulse,
    counters: Arc<Counters>,
    log: Log,
}

/// What a transaction waits for.
enum Note {
    /// `is_pinned` if it went to the HSS that answered before.
    Hss {
        question: Question,
        is_pinned: bool,
    },
    Server(Arc<Visit>),
    /// The I-CSCF's word on a number, which may not be ours.
    Lookup {
        chain: Chain,
        is_unknown: bool,
    },
    Fetching,
    Ringing(reattach::Ringing),
    Held(reattach::Hold),
    /// It reached a P-CSCF that may not have had the registration yet, and is to go again.
    Early(Chain),
    Notified {
        user: Key,
        watcher: u64,
    },
    Told {
        user: Key,
        is_vital: bool,
    },
}

impl Scscf {
    pub fn new(shared: Arc<Shared>, config: &cscf::Scscf, seat: &Seat) -> Scscf {
        Scscf {
            config: config.clone(),
            icscf: config.way_to_icscf(),
            notes: Notes::default(),
            visits: Visits::default(),
            homes: Vec::new(),
            pace: reattach::Pace::default(),
            worker: seat.index,
            serial: (seat.index as u64) << 56,
            pulse: seat.pulse.clone(),
            counters: shared.counters[seat.index].clone(),
            log: seat.log.clone(),
            shared,
        }
    }

    /// With the identity's position in the profile.
    fn find(&self, identity: &[u8]) -> Option<(Held<User>, usize)> {
        self.shared.users.find(public_key(self.keys(), identity)?)
    }

    fn restoration(&self) -> &cscf::restoration::AtScscf {
        &self.config.restoration
    }

    fn keys(&self) -> &Keys {
        &self.shared.users.keys
    }

    /// Never the same twice, and not to be guessed.
    fn fresh_key(&mut self) -> Key {
        self.serial += 1;
        self.keys().key(Of::Serial, [&self.serial.to_le_bytes()])
    }

    fn now(&self) -> Time {
        self.pulse.now()
    }
}

fn public_key(keys: &Keys, identity: &[u8]) -> Option<Key> {
    Some(keys.key(Of::Public, [Canonical::of(identity)?.as_bytes()]))
}

impl Role for Scscf {
    fn reload(&mut self, node: &Config) {
        self.config = node.scscf.clone().expect("a role stays until a restart");
        self.icscf = self.config.way_to_icscf();
    }

    fn handle_request(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>) {
        if let Some(directive) = Directive::of(arrival, &self.config.cfs) {
            let status = directive.map_or_else(|refusal| refusal, |it| self.obey(core, it));
            return core.reply(arrival, status);
        }
        if !arrival.is_trusted {
            self.counters.untrusted.bump();
            return core.reply(arrival, UNTRUSTED);
        }
        let (request, fields) = (arrival.request, &Fields::of(arrival.request.message));
        let outcome = match request.method_name {
            _ if request.to_tag.is_some() => self.refresh_subscription(core, arrival, fields),
            b"REGISTER" => self.authenticate(core, arrival, fields),
            _ => self.serve(core, arrival, fields, false),
        };
        outcome.unwrap_or_else(|status| core.reply(arrival, status));
    }

    fn resume(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>, event: Event<'_>) {
        let Some(note) = self.notes.take(arrival.ticket) else { return };
        let fields = &Fields::of(arrival.request.message);
        let outcome = match (note, event) {
            (Note::Hss { question, is_pinned }, Event::Answer(answer)) => {
                self.take_answer(core, arrival, fields, (question, is_pinned), answer)
            }
            (Note::Server(visit), event) => self.review_visit(core, arrival, fields, visit, event),
            (Note::Lookup { chain, is_unknown: true }, _) => {
                self.send_to_gateway(core, arrival, fields, &chain)
            }
            (Note::Fetching, _) => self.serve(core, arrival, fields, true),
            (Note::Ringing(ringing), Event::Failed(failure)) => {
                self.review_ringing(core, arrival, fields, ringing, failure)
            }
            (Note::Early(chain), _) => self.send_onward(core, arrival, fields, chain),
            (Note::Held(hold), _) => self.review_hold(core, arrival, fields, hold),
            (Note::Notified { user, watcher }, _) => return self.drop_watcher(core, user, watcher),
            (Note::Told { user, is_vital }, event) => {
                return self.review_third_party(core, arrival.ticket, (user, is_vital), event);
            }
            (Note::Hss { .. } | Note::Lookup { .. } | Note::Ringing(_), _) => return,
        };
        outcome.unwrap_or_else(|status| core.reply(arrival, status));
    }

    fn handle_response(&mut self, response: &Passing<'_>, edit: &mut Edit) {
        let code = response.code;
        match self.notes.get_mut(response.ticket).filter(|_| code >= 300 && response.is_news) {
            Some(Note::Lookup { is_unknown, .. }) => *is_unknown = onward::says_unknown(response),
            Some(Note::Ringing(ringing)) => {
                ringing.note(
                    response,
                    self.config.restoration.pcscf_codes.iter().any(|it| **it == code),
                );
            }
            Some(Note::Server(visit)) if code == 504 => {
                let visit = visit.clone();
                self.vouch_for_trigger(&visit, response, edit);
            }
            _ => {}
        }
    }

    fn seal(&self, message: &sip::Message<'_>, edit: &mut Edit) {
        headers::remove_secrets(&Fields::of(message), edit);
    }

    fn handle_cx_answer(
        &mut self,
        core: &mut Core<'_, '_>,
        tag: [u8; 16],
        answer: diameter::Message<'_>,
    ) {
        if !self.take_fetched(core, Key(tag), answer) {
            self.take_reattach_answer(core, Key(tag), answer);
        }
    }

    fn handle_cx_request(&mut self, core: &mut Core<'_, '_>, request: diameter::Message<'_>) {
        self.obey_hss(core, request);
    }

    fn tidy(&mut self, core: &mut Core<'_, '_>) -> bool {
        let has_more = self.visits.tidy(&self.shared.visits, core, self.pulse.now());
        let (is_first, now) = (self.worker == 0, self.now());
        if is_first && (self.shared.fetches.is_due(now) || self.shared.reattaches.is_due(now)) {
            self.shared.fetches.write().remove_due(now, 4096);
            self.shared.reattaches.write().remove_due(now, 4096);
        }
        let mut expire = || self.expire_a_user(core) | self.expire_a_challenge(core);
        has_more | (is_first && (0..TIDIED_AT_ONCE).all(|_| expire()))
    }
}
