//! Making and taking calls (RFC 3261 13 to 15).

use std::net::SocketAddr;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::dialog::{Dialog, Name};
use super::parties::Parties;
use super::received::Received;
use super::redial::Dialled;
use super::replaced::Fate;
use super::replacing::Replacement;
use super::transaction::{Purpose, TIMEOUT};
use super::{CAPABILITIES, Content, End, Event, Output, Ue, sdp};
use crate::wire::sip::{Message, Request, Status};

/// With this many, it is busy.
const MAX_CALLS: usize = 64;
const RING_TIME: Duration = Duration::from_secs(180);
const BUSY: Status = Status::new(486, "Busy Here");
const UNANSWERED: Status = Status::new(480, "No Answer");
pub(super) const OUT_OF_ORDER: Status = Status::new(500, "CSeq Out Of Order");

/// Counts one phone's calls from 1, in both directions. It is not the Call-ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallId(pub u32);

impl CallId {
    /// Stands for the call of an INVITE that has been given up.
    pub(super) const DISOWNED: CallId = CallId(0);
}

#[derive(Debug)]
pub(super) struct Call {
    pub id: CallId,
    pub dialog: Dialog,
    pub state: State,
    pub dialled: Option<Box<Dialled>>,
    pub parties: Parties,
    pub replacement: Replacement,
    /// Counts the session descriptions that we have sent.
    version: u32,
    pub is_unwanted: bool,
}

#[derive(Debug)]
pub(super) enum State {
    /// For a new registration. Without one it fails with `code`.
    Held {
        until: Time,
        code: u16,
    },
    Calling,
    /// A NOTIFY may yet ask for a restoration.
    Refused {
        until: Time,
        code: u16,
    },
    Ringing {
        invite: Vec<u8>,
        from: SocketAddr,
        branch: u64,
        until: Time,
    },
    AwaitingAck {
        until: Time,
    },
    Established,
}

impl Call {
    pub fn is_answered(&self) -> bool {
        matches!(self.state, State::AwaitingAck { .. } | State::Established)
    }

    pub fn deadline(&self) -> Time {
        match self.state {
            State::Ringing { until, .. } | State::AwaitingAck { until } => until,
            State::Held { until, .. } | State::Refused { until, .. } => until,
            State::Calling | State::Established => Time::NEVER,
        }
    }
}

impl Ue {
    /// Does nothing unless the call rings here.
    pub fn answer(&mut self, now: Time, call: CallId, out: &mut Output) {
        self.stop_ringing(now, call, Status::OK, out);
    }

    /// Does nothing unless the call rings here. The code is from 300 to 699.
    pub fn reject(&mut self, now: Time, call: CallId, code: u16, out: &mut Output) {
        self.stop_ringing(now, call, Status::new(code.clamp(300, 699), "Call Rejected"), out);
        self.report_move(now, out);
    }

    /// Cancels, declines or ends it, as its state requires.
    pub fn hang_up(&mut self, now: Time, call: CallId, out: &mut Output) {
        let Some(at) = self.find_call(call) else { return };
        self.calls[at].is_unwanted = true;
        match self.calls[at].state {
            State::Calling => self.transactions.cancel(now, Purpose::Invite(call), out),
            State::Held { .. } | State::Refused { .. } => {
                self.end_call(at, End::Failed(Status::TERMINATED.code), out);
            }
            State::Ringing { .. } => self.stop_ringing(now, call, Status::new(603, "Decline"), out),
            // RFC 3261 15: the BYE waits for the ACK.
            State::AwaitingAck { .. } => {}
            State::Established if self.calls[at].replacement.successor.is_some() => {}
            State::Established => self.send_bye(now, at, out),
        }
        self.report_move(now, out);
    }

    /// Those that ring or are up, oldest first.
    pub fn calls(&self) -> impl Iterator<Item = CallId> {
        self.calls.iter().map(|call| call.id)
    }

    pub(super) fn handle_invite_response(
        &mut self,
        now: Time,
        call: CallId,
        code: u16,
        response: Option<&Received>,
        out: &mut Output,
    ) {
        let at = self.find_call(call);
        let calling = at.filter(|&at| matches!(self.calls[at].state, State::Calling));
        match (code, response, calling) {
            (180, _, Some(_)) => out.events.push(Event::Ringing(call)),
            (200..300, Some(ok), _) => self.handle_acceptance(now, at, ok, out),
            (300.., _, Some(at)) => self.handle_refusal(now, at, code, response, out),
            _ => {}
        }
    }

    /// Every 2xx is acknowledged. One from a second fork is then hung up (RFC 3261 13.2.2.4).
    pub(super) fn handle_acceptance(
        &mut self,
        now: Time,
        at: Option<usize>,
        ok: &Received,
        out: &mut Output,
    ) {
        let Some(mut dialog) = self.acknowledge(now, ok, out) else { return };
        match at.filter(|&at| matches!(self.calls[at].state, State::Calling)) {
            Some(at) => {
                (self.calls[at].dialog, self.calls[at].dialled) = (dialog, None);
                self.calls[at].parties.note_asserted(ok);
                self.establish(now, at, out);
            }
            None => self.send(now, &mut dialog, "BYE", Content::default(), Purpose::Unheeded, out),
        }
    }

    /// Returns the dialog that the 2xx makes, unless it is a repeat.
    pub(super) fn acknowledge(
        &mut self,
        now: Time,
        ok: &Received,
        out: &mut Output,
    ) -> Option<Dialog> {
        let dialog = Dialog::from_response(ok, self.flow(ok));
        let ack = dialog.request("ACK", &self.via(now), Content::default());
        out.datagrams.extend(dialog.next_hop(&ack).map(|to| (to, ack)));
        self.transactions.is_first_of_its_dialog(ok).then_some(dialog)
    }

    pub(super) fn handle_invite(&mut self, now: Time, invite: &Received, out: &mut Output) {
        if self.transactions.has_accepted_or_rings(invite) {
            // A second fork of the same request (RFC 3261 8.2.2.2).
            return self.reply(now, invite, Status::LOOP, out);
        }
        if invite.fields.value("Replaces").is_some() {
            return self.handle_replaces(now, invite, out);
        }
        if self.calls.len() >= MAX_CALLS {
            return self.reply(now, invite, BUSY, out);
        }
        let state = State::Ringing {
            invite: invite.message.bytes().to_vec(),
            from: invite.from,
            branch: invite.branch(),
            until: now + RING_TIME,
        };
        let dialog = Dialog::from_request(invite, self.tag_for(invite), self.flow(invite));
        let at = self.add_call(dialog, state);
        self.calls[at].parties.note_invite(invite);
        self.review_path(now, at, false);
        let content = Content { headers: &self.contact_header(), body: None };
        self.reply_with(now, invite, Status::new(180, "Ringing"), content, out);
        let to = invite.uri("P-Called-Party-ID").or_else(|| invite.uri("To")).unwrap_or_default();
        out.events.push(Event::Incoming { call: self.last_call, from: invite.sender(), to });
        if self.settings.answers {
            self.answer(now, self.last_call, out);
        }
    }

    pub(super) fn handle_cancel(&mut self, now: Time, cancel: &Received, out: &mut Output) {
        let wanted = cancel.branch();
        let is_known = self.transactions.has_answered(wanted);
        self.reply(now, cancel, if is_known { Status::OK } else { Status::NO_TRANSACTION }, out);
        let is_it =
            |it: &&Call| matches!(it.state, State::Ringing { branch, .. } if branch == wanted);
        if let Some(call) = self.calls.iter().find(is_it) {
            self.stop_ringing(now, call.id, Status::TERMINATED, out);
        }
    }

    pub(super) fn handle_ack(&mut self, now: Time, ack: &Received, out: &mut Output) {
        let is_it = |it: &Call| matches!(it.state, State::AwaitingAck { .. }) && it.dialog.has(ack);
        if let Some(at) = self.calls.iter().position(is_it) {
            self.establish(now, at, out);
        }
        self.confirm_successor(now, Name::of(ack), out);
    }

    /// A BYE, an UPDATE or a new INVITE.
    pub(super) fn handle_in_call(
        &mut self,
        now: Time,
        request: &Request,
        it: &Received,
        out: &mut Output,
    ) {
        self.confirm_successor(now, Name::of(it), out);
        let is_it = |call: &Call| call.dialled.is_none() && call.dialog.has(it);
        let Some(at) = self.calls.iter().position(is_it) else {
            let is_replaced = self.past.fate(Name::of(it)) == Some(Fate::Replaced);
            let is_due = is_replaced && request.method_name == b"BYE";
            return self.reply(
                now,
                it,
                if is_due { Status::OK } else { Status::NO_TRANSACTION },
                out,
            );
        };
        let call = &mut self.calls[at];
        if !call.dialog.admit(request.cseq, it) {
            return self.reply(now, it, OUT_OF_ORDER, out);
        }
        let (id, rings) = (call.id, matches!(call.state, State::Ringing { .. }));
        match request.method_name {
            b"BYE" => {
                self.reply(now, it, Status::OK, out);
                match rings {
                    true => self.stop_ringing(now, id, Status::TERMINATED, out),
                    // It may mean that the dialog has been replaced, and have overtaken that news.
                    false => {
                        self.calls[at].replacement.is_orphaned = true;
                        self.end_if_orphaned(at, out);
                    }
                }
            }
            // RFC 3261 14.2 and RFC 3311 5.2: the first offer has no answer yet.
            _ if rings => {
                let content = Content { headers: "Retry-After: 5\r\n", body: None };
                self.reply_with(now, it, Status::new(500, "Offer Pending"), content, out);
            }
            _ => self.accept(now, at, it, out),
        }
    }

    pub(super) fn handle_call_timeouts(&mut self, now: Time, out: &mut Output) {
        while let Some(at) = self.calls.iter().position(|call| call.deadline() <= now) {
            match self.calls[at].state {
                State::Ringing { .. } => self.stop_ringing(now, self.calls[at].id, UNANSWERED, out),
                State::Held { code, .. } | State::Refused { code, .. } => {
                    self.end_call(at, End::Failed(code), out);
                }
                _ => self.send_bye(now, at, out),
            }
        }
    }

    fn stop_ringing(&mut self, now: Time, call: CallId, status: Status, out: &mut Output) {
        let Some(at) = self.find_call(call) else { return };
        let State::Ringing { invite, from, .. } = &mut self.calls[at].state else { return };
        let (bytes, from) = (std::mem::take(invite), *from);
        let message = Message::from_datagram(&bytes).expect("it was read when it came");
        let invite = Received::new(&message, from);
        if status == Status::OK {
            self.calls[at].state = State::AwaitingAck { until: now + TIMEOUT };
            self.accept(now, at, &invite, out);
        } else {
            self.reply(now, &invite, status, out);
            self.end_call(at, End::Failed(status.code), out);
        }
    }

    pub(super) fn accept(&mut self, now: Time, at: usize, request: &Received, out: &mut Output) {
        let (headers, offer) = (&(self.contact_header() + CAPABILITIES), request.message.body());
        let has_sdp = !offer.is_empty() || request.message.bytes().starts_with(b"INVITE");
        let sdp = has_sdp.then(|| self.describe(at, offer));
        let content = Content { headers, body: sdp.as_deref().map(|sdp| ("application/sdp", sdp)) };
        self.reply_with(now, request, Status::OK, content, out);
    }

    pub(super) fn describe(&mut self, at: usize, offer: &[u8]) -> String {
        let call = &mut self.calls[at];
        call.version += 1;
        sdp::describe(self.address.ip(), call.id.0, call.version, offer)
    }

    pub(super) fn establish(&mut self, now: Time, at: usize, out: &mut Output) {
        self.calls[at].state = State::Established;
        out.events.push(Event::Established(self.calls[at].id));
        if self.calls[at].is_unwanted {
            self.send_bye(now, at, out);
        }
    }

    pub(super) fn send_bye(&mut self, now: Time, at: usize, out: &mut Output) {
        let Call { id, mut dialog, .. } = self.remove_call(at);
        self.send(now, &mut dialog, "BYE", Content::default(), Purpose::Bye(id), out);
    }

    /// The P-CSCF that a message came by, if this is a phone.
    pub(super) fn flow(&self, message: &Received) -> Option<SocketAddr> {
        let pcscfs = self.known_pcscfs().filter(|it| it.ip() == message.from.ip());
        pcscfs.max_by_key(|it| *it == message.from)
    }

    pub(super) fn add_call(&mut self, dialog: Dialog, state: State) -> usize {
        self.last_call.0 = self.last_call.0.wrapping_add(1).max(1);
        self.calls.push(Call {
            id: self.last_call,
            dialog,
            state,
            dialled: None,
            parties: Parties::default(),
            replacement: Replacement::default(),
            version: 0,
            is_unwanted: false,
        });
        self.calls.len() - 1
    }

    pub(super) fn find_call(&self, id: CallId) -> Option<usize> {
        self.calls.iter().position(|call| call.id == id)
    }

    pub(super) fn end_call(&mut self, at: usize, end: End, out: &mut Output) {
        out.events.push(Event::Ended { call: self.remove_call(at).id, end });
    }

    fn remove_call(&mut self, at: usize) -> Call {
        let call = self.calls.remove(at);
        self.calls.shrink_to_fit();
        if call.is_answered() {
            self.past.note(&call.dialog, Fate::Ended);
        }
        call
    }
}
