//! Letting the other end of a call [replace](super::replacing) its dialog (RFC 3891 3).

use imsplane_hw::clock::Time;

use super::call::{Call, State};
use super::dialog::{Dialog, Name};
use super::received::Received;
use super::transaction::{Purpose, TIMEOUT};
use super::{CallId, Content, Output, Ue};
use crate::wire::sip::{Status, fields};

/// By its phrase, the other end knows that we have hung up.
pub(super) const CALL_HAS_ENDED: Status = Status::new(603, "Call Has Ended");
const ALREADY_REPLACED: Status = Status::new(603, "Already Replaced");
const NOT_A_PARTY: Status = Status::new(403, "Not A Party To That Call");
const PENDING: Status = Status::new(491, "Request Pending");
const NOT_EARLY: Status = Status::new(486, "Already Answered");
const MAX_PAST: usize = 32;

/// A dialog that we have accepted in place of a call's, and that has had no ACK.
#[derive(Debug)]
pub(super) struct Successor {
    pub dialog: Dialog,
    pub ack_by: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Ended,
    Replaced,
}

/// The last dialogs that are over.
#[derive(Debug, Default)]
pub(super) struct Past(Vec<(Name, Fate)>);

impl Past {
    pub fn note(&mut self, dialog: &Dialog, fate: Fate) {
        if self.0.len() == MAX_PAST {
            self.0.remove(0);
        }
        self.0.push((dialog.name(), fate));
    }

    pub fn fate(&self, name: Name) -> Option<Fate> {
        self.0.iter().find(|it| it.0 == name).map(|it| it.1)
    }
}

impl Ue {
    pub(super) fn handle_replaces(&mut self, now: Time, invite: &Received, out: &mut Output) {
        match self.call_to_replace(now, invite, out) {
            Ok(at) => {
                let dialog = Dialog::from_request(invite, self.tag_for(invite), self.flow(invite));
                let call = &mut self.calls[at];
                let successor = Successor { dialog, ack_by: now + TIMEOUT };
                call.replacement.successor = Some(Box::new(successor));
                call.parties.note_invite(invite);
                self.accept(now, at, invite, out);
            }
            Err(status) => self.reply(now, invite, status, out),
        }
    }

    /// Any request in the new dialog shows that the other end has it, as the ACK does.
    pub(super) fn confirm_successor(&mut self, now: Time, name: Name, out: &mut Output) {
        let Some(at) = self.calls.iter().position(|call| call.awaits(name)) else { return };
        let replacement = &mut self.calls[at].replacement;
        let (was_needed, is_orphaned) = (replacement.is_needed, replacement.is_orphaned);
        let Some(successor) = replacement.successor.take() else { return };
        let mut old = self.change_dialog(now, at, successor.dialog, out);
        if !is_orphaned {
            self.send(now, &mut old, "BYE", Content::default(), Purpose::Unheeded, out);
        }
        match self.calls[at].is_unwanted {
            true => self.send_bye(now, at, out),
            false => self.review_path(now, at, was_needed),
        }
    }

    /// No ACK has come (RFC 3261 13.3.1.4).
    pub(super) fn retract_successor(&mut self, now: Time, at: usize, out: &mut Output) {
        let Some(mut successor) = self.calls[at].replacement.successor.take() else { return };
        let purpose = Purpose::Retract(self.calls[at].id);
        self.send(now, &mut successor.dialog, "BYE", Content::default(), purpose, out);
        match self.calls[at].is_unwanted {
            true => self.send_bye(now, at, out),
            false => self.end_if_orphaned(at, out),
        }
    }

    /// If the other end had changed to that dialog after all, its call is now over.
    pub(super) fn handle_retraction(&mut self, now: Time, id: CallId, code: u16, out: &mut Output) {
        if code < 300 {
            self.hang_up(now, id, out);
        }
    }

    fn call_to_replace(
        &mut self,
        now: Time,
        invite: &Received,
        out: &mut Output,
    ) -> Result<usize, Status> {
        let mut values = invite.fields.values("Replaces");
        let value = values.next().filter(|_| values.next().is_none());
        let (value, name) = value
            .and_then(|value| Some((value, Name::in_replaces(value)?)))
            .ok_or(Status::bad_request("Bad Replaces"))?;
        let at = self.find_answered(name)?;
        if !self.calls[at].parties.has_sent(invite) {
            return Err(NOT_A_PARTY);
        } else if fields::param(value, "early-only").is_some() {
            return Err(NOT_EARLY);
        }
        // It may have overtaken the ACK of the dialog that it names.
        if matches!(self.calls[at].state, State::AwaitingAck { .. }) {
            self.establish(now, at, out);
        }
        self.confirm_successor(now, name, out);
        let at = self.find_answered(name)?;
        let Call { dialog, replacement, .. } = &self.calls[at];
        // If both ends try at once, the one that made the Call-ID wins.
        let ours_wins = dialog.is_ours && replacement.answer_by.is_some();
        if ours_wins || replacement.successor.is_some() { Err(PENDING) } else { Ok(at) }
    }

    fn find_answered(&self, name: Name) -> Result<usize, Status> {
        let is_it = |call: &Call| call.is_answered() && call.dialog.name() == name;
        let at = self.calls.iter().position(|call| is_it(call) || call.awaits(name));
        at.ok_or_else(|| match self.past.fate(name) {
            Some(Fate::Ended) => CALL_HAS_ENDED,
            Some(Fate::Replaced) => ALREADY_REPLACED,
            None => Status::NO_TRANSACTION,
        })
    }
}

impl Call {
    fn awaits(&self, name: Name) -> bool {
        self.replacement.successor.as_ref().is_some_and(|it| it.dialog.name() == name)
    }
}
