//! Taking a call to a new path, by an INVITE that replaces its dialog (RFC 3891).
//!
//! This end changes to the new dialog at the 200. The [other end](super::replaced) does so at the
//! ACK, and then ends the old one. Until then the call is on the old dialog, whatever fails.

use std::time::Duration;

use imsplane_hw::clock::Time;

use super::call::{Call, State};
use super::dialog::Dialog;
use super::received::Received;
use super::replaced::{CALL_HAS_ENDED, Fate, Successor};
use super::transaction::{Purpose, TIMEOUT};
use super::{CAPABILITIES, CallId, Content, End, Output, Ue};
use crate::wire::sip::Status;

/// Nobody rings, so an INVITE that takes longer is stuck at a dead node.
const ATTEMPT_TIME: Duration = Duration::from_secs(4);
const FIRST_WAIT: Duration = Duration::from_millis(500);
const MAX_DOUBLINGS: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Replacement {
    /// The dialog passes through a node that we have left.
    pub is_needed: bool,
    /// None once we have given up.
    effort: Option<Effort>,
    /// Numbers our INVITEs from 1.
    attempts: u32,
    /// Those up to this one have named an earlier dialog.
    last_void: u32,
    /// Those up to this one have gone by a path that we have since left.
    last_astray: u32,
    /// When the last is given up, if it is still unanswered.
    pub answer_by: Option<Time>,
    pub successor: Option<Box<Successor>>,
    /// The dialog has had its BYE, so the call lives only if a new dialog comes of it.
    pub is_orphaned: bool,
}

#[derive(Debug)]
struct Effort {
    next_attempt: Time,
    failures: u32,
    /// It counts from the first attempt, since the call may ring for long.
    ends_at: Option<Time>,
}

impl Replacement {
    pub fn want(&mut self, now: Time) {
        self.is_needed = true;
        self.effort = Some(Effort { next_attempt: now, failures: 0, ends_at: None });
    }

    pub fn note_new_path(&mut self, now: Time) {
        self.last_astray = self.attempts;
        self.want(now);
    }

    pub fn is_pursued(&self) -> bool {
        self.effort.is_some()
    }

    /// Whether an INVITE of either end may yet bring a new dialog.
    pub fn is_open(&self) -> bool {
        self.answer_by.is_some() || self.successor.is_some()
    }
}

impl Call {
    pub fn replacement_deadline(&self) -> Time {
        let Replacement { answer_by, successor, .. } = &self.replacement;
        let ack_by = successor.as_ref().map(|it| it.ack_by);
        [*answer_by, ack_by, self.next_attempt()].into_iter().flatten().fold(Time::NEVER, Time::min)
    }

    fn next_attempt(&self) -> Option<Time> {
        let is_free = matches!(self.state, State::Established) && !self.replacement.is_open();
        self.replacement.effort.as_ref().filter(|_| is_free).map(|it| it.next_attempt)
    }
}

impl Ue {
    pub(super) fn handle_replacement_timeouts(&mut self, now: Time, out: &mut Output) {
        while let Some(at) = self.calls.iter().position(|it| it.replacement_deadline() <= now) {
            let Call { id, replacement, .. } = &self.calls[at];
            if replacement.answer_by.is_some_and(|it| it <= now) {
                self.transactions.cancel(now, Purpose::Replace(*id, replacement.attempts), out);
                self.fail_attempt(now, at, Status::TIMEOUT.code, out);
            } else if replacement.successor.is_some() {
                self.retract_successor(now, at, out);
            } else {
                self.send_replacement(now, at, out);
            }
        }
    }

    pub(super) fn handle_replacement_response(
        &mut self,
        now: Time,
        (call, attempt): (CallId, u32),
        code: u16,
        response: Option<&Received>,
        out: &mut Output,
    ) {
        let at = self.find_call(call).filter(|&at| attempt > self.calls[at].replacement.last_void);
        let is_awaited = |it: &Replacement| attempt == it.attempts && it.answer_by.is_some();
        match (code, response, at) {
            // Even one that comes too late, since the other end is about to end the old dialog.
            (200..300, Some(ok), Some(at)) => self.adopt(now, at, attempt, ok, out),
            (200..300, Some(ok), None) => self.handle_acceptance(now, None, ok, out),
            // Its BYE may have been lost with the old path.
            (_, Some(it), Some(at)) if it.has_status(CALL_HAS_ENDED) => {
                self.end_call(at, End::RemoteHungUp, out);
            }
            (300.., _, Some(at)) if is_awaited(&self.calls[at].replacement) => {
                self.fail_attempt(now, at, code, out);
            }
            _ => {}
        }
    }

    /// Returns the dialog that the call had.
    pub(super) fn change_dialog(
        &mut self,
        now: Time,
        at: usize,
        dialog: Dialog,
        out: &mut Output,
    ) -> Dialog {
        let call = &mut self.calls[at];
        let Replacement { attempts, successor, .. } = std::mem::take(&mut call.replacement);
        (call.replacement.attempts, call.replacement.last_void) = (attempts, attempts);
        self.transactions.cancel(now, Purpose::Replace(call.id, attempts), out);
        let old = std::mem::replace(&mut call.dialog, dialog);
        successor.inspect(|loser| self.past.note(&loser.dialog, Fate::Replaced));
        self.past.note(&old, Fate::Replaced);
        old
    }

    pub(super) fn end_if_orphaned(&mut self, at: usize, out: &mut Output) {
        let replacement = &self.calls[at].replacement;
        if replacement.is_orphaned && !replacement.is_open() {
            self.end_call(at, End::RemoteHungUp, out);
        }
    }

    fn send_replacement(&mut self, now: Time, at: usize, out: &mut Output) {
        let Call { id, dialog, parties, replacement, .. } = &mut self.calls[at];
        let to = dialog.gruu().or(parties.address()).map(String::from);
        let Some((to, effort)) = to.zip(replacement.effort.as_mut()) else {
            replacement.effort = None;
            return;
        };
        effort.ends_at.get_or_insert(now + TIMEOUT);
        replacement.attempts += 1;
        replacement.answer_by = Some(now + ATTEMPT_TIME);
        let purpose = Purpose::Replace(*id, replacement.attempts);
        let (replaces, introduction) = (dialog.replaces(), parties.introduction());
        let headers = &format!(
            "{}{CAPABILITIES}Require: replaces\r\nReplaces: {replaces}\r\n{introduction}",
            self.contact_header()
        );
        let (mut dialog, offer) = (self.open_dialog(now, &to), self.describe(at, b""));
        let content = Content { headers, body: Some(("application/sdp", &offer)) };
        self.send(now, &mut dialog, "INVITE", content, purpose, out);
    }

    fn adopt(&mut self, now: Time, at: usize, attempt: u32, ok: &Received, out: &mut Output) {
        let Call { dialog, parties, replacement, is_unwanted, .. } = &self.calls[at];
        if replacement.successor.is_some() && !dialog.is_ours {
            // Each end has accepted the other's, and theirs wins. This 200 will be repeated.
            return;
        }
        if dialog.gruu().is_none() && parties.is_contradicted_by(ok) {
            // It has been diverted, to someone who is not to have the call.
            self.handle_acceptance(now, None, ok, out);
            return self.fail_attempt(now, at, 403, out);
        }
        let (is_astray, is_unwanted) = (attempt <= replacement.last_astray, *is_unwanted);
        let Some(dialog) = self.acknowledge(now, ok, out) else { return };
        self.change_dialog(now, at, dialog, out);
        self.calls[at].parties.note_asserted(ok);
        if is_unwanted {
            self.send_bye(now, at, out);
        } else if is_astray {
            self.calls[at].replacement.want(now);
        }
    }

    fn fail_attempt(&mut self, now: Time, at: usize, code: u16, out: &mut Output) {
        let failures = self.calls[at].replacement.effort.as_ref().map_or(0, |it| it.failures);
        let next_attempt = now + self.jitter(FIRST_WAIT * (1 << failures.min(MAX_DOUBLINGS)));
        let replacement = &mut self.calls[at].replacement;
        replacement.answer_by = None;
        let goes_on = |it: &Effort| may_pass(code) && it.ends_at.is_none_or(|end| now < end);
        let effort = replacement.effort.take().filter(goes_on);
        replacement.effort = effort.map(|it| Effort { next_attempt, failures: failures + 1, ..it });
        self.end_if_orphaned(at, out);
    }
}

/// The other end may be moving too. A 481 may be from another of its devices, and hide its own answer.
fn may_pass(code: u16) -> bool {
    matches!(code, 401 | 404 | 408 | 430 | 480 | 481 | 482 | 487 | 491 | 500 | 502..=504)
}
