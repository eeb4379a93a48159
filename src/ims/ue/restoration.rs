//! Getting service back when the network has lost the registration, or the P-CSCF is silent
//! (TS 24.229 5.1.2A.1.6).

use std::net::SocketAddr;
use std::time::Duration;

use imsplane_hw::clock::Time;
use roxmltree::Document;

use super::dialog::Dialog;
use super::received::Received;
use super::relocation::Relocation;
use super::transaction::Purpose;
use super::{Binding, Cause, Content, Event, Output, Ue};
use crate::ims::profile::xml::children;
use crate::wire::sip::fields::split;
use crate::wire::sip::{Address, Status};

/// So many in a row start at once: an S-CSCF and a P-CSCF can fail together.
const PROMPT: u8 = 2;
const FIRST_WAIT: Duration = Duration::from_secs(1);
/// Restorations that are further apart are not in a row.
const CALM: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Restoration {
    /// New calls wait for it.
    pub is_under_way: bool,
    in_a_row: u8,
    calm_at: Time,
    vigil: Option<Box<Vigil>>,
}

/// A P-CSCF that has been sent a request, and has sent nothing since.
#[derive(Debug)]
struct Vigil {
    pcscf: SocketAddr,
    probe_at: Time,
    ends_at: Time,
}

impl Restoration {
    pub const NONE: Restoration =
        Restoration { is_under_way: false, in_a_row: 0, calm_at: Time::ZERO, vigil: None };

    pub fn deadline(&self) -> Time {
        self.vigil.as_ref().map_or(Time::NEVER, |it| it.probe_at.min(it.ends_at))
    }

    pub fn note_sign_of_life(&mut self, from: SocketAddr) {
        self.vigil.take_if(|it| it.pcscf.ip() == from.ip());
    }
}

impl Binding {
    /// What a response to a request that was sent under this binding asks for.
    pub(super) fn read_trigger(&self, code: u16, response: &Received) -> Option<Cause> {
        (code == 504 && has_trigger(response)).then(|| self.speaker(response)).flatten()
    }

    /// Which of our own CSCFs the message asserts, if either.
    pub(super) fn speaker(&self, message: &Received) -> Option<Cause> {
        let is_in = |list: &str| {
            split(list.as_bytes(), b',').filter_map(Address::parse).any(|ours| {
                let mut asserted = message.fields.addresses("P-Asserted-Identity");
                asserted.any(|it| it.uri.eq_ignore_ascii_case(ours.uri))
            })
        };
        let by_route = is_in(&self.service_route).then_some(Cause::Forgotten);
        by_route.or(is_in(&self.path).then_some(Cause::NoWayOn))
    }
}

impl Ue {
    /// The packet core has detached it, and it has attached again. It registers through the next
    /// P-CSCF, and keeps its calls.
    pub fn reattach(&mut self, now: Time, out: &mut Output) {
        self.abandon_move(now, None, out);
        // The network paces these, and may be holding a call.
        self.restoration.calm_at = now;
        // A REGISTER from before may have been granted and then revoked, with its 200 still to come.
        self.restoration.is_under_way = false;
        self.restore(now, Cause::Reattached, out);
    }

    /// Registers afresh, unless it is doing so or does not want to be registered.
    pub(super) fn restore(&mut self, now: Time, cause: Cause, out: &mut Output) {
        if self.restoration.is_under_way || !self.registration.is_kept_up(&self.transactions) {
            return;
        }
        if self.is_registering_for_move() {
            // The network may have the new registration already.
            self.restoration.is_under_way = true;
            return;
        }
        let earlier = if now < self.restoration.calm_at { self.restoration.in_a_row } else { 0 };
        let wait = earlier.checked_sub(PROMPT).map_or(Duration::ZERO, |doublings| {
            let longest = FIRST_WAIT.saturating_mul(1 << doublings.min(16));
            self.jitter(longest.min(self.settings.retry))
        });
        self.restoration.is_under_way = true;
        self.restoration.in_a_row = earlier.saturating_add(1);
        self.restoration.calm_at = now + wait + CALM;
        self.subscription = None;
        self.transactions.abandon(Purpose::Subscribe);
        out.events.push(Event::Restoring(cause));
        self.register_afresh(now + wait, !matches!(cause, Cause::Forgotten | Cause::Challenged));
        self.handle_registration_timeout(now, out);
    }

    /// A NOTIFY counts only if it names an INVITE of ours that nobody has accepted.
    pub(super) fn handle_restoration_notify(&mut self, now: Time, it: &Received, out: &mut Output) {
        let Some(call) = self.transactions.unaccepted_invite(it) else {
            return self.reply(now, it, Status::NO_TRANSACTION, out);
        };
        if !has_trigger(it) {
            return self.reply(now, it, Status::bad_request("Not A Restoration"), out);
        }
        self.reply(now, it, Status::OK, out);
        self.handle_notice_for_call(now, call, it, out);
    }

    /// With no other P-CSCF to turn to, the transaction's own timeout is soon enough.
    pub(super) fn keep_vigil(&mut self, now: Time, pcscf: SocketAddr) {
        let given = self.relocation().and_then(Relocation::pcscf);
        let has_another = self.settings.pcscfs.len() > 1
            || given.is_some_and(|it| !self.settings.pcscfs.contains(&it));
        let patience = self.settings.patience.filter(|_| has_another);
        // A call by the old P-CSCF must not end the vigil over the one that we are moving to.
        let target = given.filter(|_| self.is_registering_for_move());
        let vigil = self.restoration.vigil.as_ref();
        let is_kept = vigil.is_some_and(|it| it.pcscf == pcscf || Some(it.pcscf) == target);
        if let Some(patience) = patience.filter(|_| !is_kept) {
            let vigil = Vigil { pcscf, probe_at: now + patience / 2, ends_at: now + patience };
            self.restoration.vigil = Some(Box::new(vigil));
        }
    }

    pub(super) fn handle_vigil_timeout(&mut self, now: Time, out: &mut Output) {
        let Some(vigil) = &mut self.restoration.vigil else { return };
        let pcscf = vigil.pcscf;
        if vigil.probe_at <= now {
            // If we are late, the probe still gets its time.
            vigil.ends_at = now + (vigil.ends_at - vigil.probe_at);
            vigil.probe_at = Time::NEVER;
            self.probe(now, pcscf, out);
        } else if vigil.ends_at <= now {
            self.restoration.vigil = None;
            if self.pcscf() == Some(pcscf) && self.transactions.has(Purpose::Register) {
                self.transactions.abandon(Purpose::Register);
                self.restoration.is_under_way |= self.binding().is_some();
                self.hold_unheard_calls(now, pcscf, out);
                self.handle_register_response(now, Status::TIMEOUT.code, None, out);
            } else {
                if self.binding().is_some_and(|binding| binding.pcscf == pcscf) {
                    self.restore(now, Cause::Silence, out);
                }
                self.hold_unheard_calls(now, pcscf, out);
            }
        }
    }

    /// Tells a dead P-CSCF from one that waits for the core. Any answer will do, so it is sent once
    /// and has no transaction.
    fn probe(&mut self, now: Time, pcscf: SocketAddr, out: &mut Output) {
        let (token, via) = (self.token(now), self.via(now));
        let dialog = Dialog::new(token, &self.account.public, token, &format!("sip:{pcscf}"), None);
        out.datagrams.push((pcscf, dialog.request("OPTIONS", &via, Content::default())));
    }
}

/// Whether the body asks for an initial registration (TS 24.229 7.6).
fn has_trigger(message: &Received) -> bool {
    let xml = str::from_utf8(message.message.body()).ok();
    let xml = xml.filter(|_| message.has_type("application/3gpp-ims+xml"));
    let Some(document) = xml.and_then(|xml| Document::parse(xml).ok()) else { return false };
    let root = document.root_element();
    root.has_attribute("version")
        && children(root, "alternative-service").any(|service| {
            let says = |name, wanted| {
                children(service, name).any(|it| it.text().map(str::trim) == Some(wanted))
            };
            says("type", "restoration") && says("action", "initial-registration")
        })
}
