//! Placing a call, and placing it once more after a restoration.

use std::net::SocketAddr;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::call::State;
use super::parties::Parties;
use super::received::Received;
use super::replacing::Replacement;
use super::transaction::{Purpose, TIMEOUT};
use super::{Binding, CAPABILITIES, CallId, Cause, Content, End, Output, Ue};
use crate::wire::sip::Status;

/// The response that goes with a restoration NOTIFY, and may overtake it.
const SEE_NOTIFY: Status = Status::new(480, "Register Again");
/// Time for that NOTIFY to be sent three times.
const NOTIFY_WAIT: Duration = Duration::from_secs(2);

/// What the user asked for. It is kept until the call is accepted.
#[derive(Debug)]
pub(super) struct Dialled {
    to: Box<str>,
    headers: Box<str>,
    invites: u8,
    /// The one that the last INVITE was sent under.
    binding: Option<Binding>,
}

impl Ue {
    /// `headers` are whole lines, such as P-Preferred-Identity. During a restoration, the INVITE
    /// waits for the new registration.
    pub fn call(&mut self, now: Time, to: &str, headers: &str, out: &mut Output) -> CallId {
        let (dialog, code) = (self.open_dialog(now, to), Status::TIMEOUT.code);
        let at = self.add_call(dialog, State::Held { until: now + TIMEOUT, code });
        let dialled = Dialled { to: to.into(), headers: headers.into(), invites: 0, binding: None };
        self.calls[at].dialled = Some(Box::new(dialled));
        if !self.restoration.is_under_way {
            self.invite(now, at, out);
        }
        self.last_call
    }

    /// Ends the call, unless a new registration may save it.
    pub(super) fn handle_refusal(
        &mut self,
        now: Time,
        at: usize,
        code: u16,
        response: Option<&Received>,
        out: &mut Output,
    ) {
        let Some(binding) = self.first_binding(at) else {
            return self.end_call(at, End::Failed(code), out);
        };
        let cause = match response {
            Some(it) if it.has_status(SEE_NOTIFY) => {
                self.calls[at].state = State::Refused { until: now + NOTIFY_WAIT, code };
                return;
            }
            Some(_) if code == 401 => Some(Cause::Challenged),
            Some(it) => binding.read_trigger(code, it),
            None => {
                // Too late for this call, but not for the next.
                self.restore_for(now, at, Cause::Silence, out);
                None
            }
        };
        match cause {
            Some(cause) => self.try_again(now, at, cause, code, out),
            None => self.end_call(at, End::Failed(code), out),
        }
    }

    pub(super) fn handle_notice_for_call(
        &mut self,
        now: Time,
        call: CallId,
        notify: &Received,
        out: &mut Output,
    ) {
        let cause = |binding: &Binding| binding.speaker(notify).unwrap_or(Cause::Forgotten);
        match self.find_call(call) {
            Some(at) => {
                if let Some(cause) = self.first_binding(at).map(cause) {
                    self.try_again(now, at, cause, 480, out);
                }
            }
            None if call == CallId::DISOWNED => {}
            None => {
                self.transactions.disown(now, call);
                if let Some(cause) = self.binding().map(cause) {
                    self.restore(now, cause, out);
                }
            }
        }
    }

    /// Gives up the INVITEs to which this P-CSCF has said nothing.
    pub(super) fn hold_unheard_calls(&mut self, now: Time, pcscf: SocketAddr, out: &mut Output) {
        for call in self.transactions.unheard_invites(pcscf) {
            if let Some(at) = self.find_call(call) {
                self.hold(now, at, Status::TIMEOUT.code, out);
            }
        }
    }

    /// A restoration is over. Its calls are placed if it has worked, and else they fail.
    pub(super) fn release_calls(&mut self, now: Time, has_worked: bool, out: &mut Output) {
        self.restoration.is_under_way = false;
        for at in (0..self.calls.len()).rev() {
            match self.calls[at].state {
                State::Held { .. } if has_worked => self.invite(now, at, out),
                State::Held { code, .. } => self.end_call(at, End::Failed(code), out),
                _ => {}
            }
        }
    }

    /// Only a call's first INVITE leads to a restoration, so that a false alarm costs one.
    fn first_binding(&self, at: usize) -> Option<&Binding> {
        self.calls[at].dialled.as_ref().filter(|it| it.invites == 1)?.binding.as_ref()
    }

    fn try_again(&mut self, now: Time, at: usize, cause: Cause, code: u16, out: &mut Output) {
        self.restore_for(now, at, cause, out);
        self.hold(now, at, code, out);
    }

    fn restore_for(&mut self, now: Time, at: usize, cause: Cause, out: &mut Output) {
        if !self.has_registered_since(at) {
            self.restore(now, cause, out);
        }
    }

    fn has_registered_since(&self, at: usize) -> bool {
        self.binding().zip(self.first_binding(at)).is_some_and(|(new, old)| new.cseq != old.cseq)
    }

    /// The call fails with `code` unless it can be placed again.
    fn hold(&mut self, now: Time, at: usize, code: u16, out: &mut Output) {
        self.transactions.disown(now, self.calls[at].id);
        let may_repeat = self.first_binding(at).is_some() && !self.calls[at].is_unwanted;
        if may_repeat && self.restoration.is_under_way {
            self.calls[at].state = State::Held { until: now + TIMEOUT, code };
        } else if may_repeat && self.has_registered_since(at) {
            self.invite(now, at, out);
        } else {
            self.end_call(at, End::Failed(code), out);
        }
    }

    fn invite(&mut self, now: Time, at: usize, out: &mut Output) {
        let Some(mut dialled) = self.calls[at].dialled.take() else { return };
        (dialled.invites, dialled.binding) = (dialled.invites + 1, self.binding().cloned());
        let (mut dialog, offer) = (self.open_dialog(now, &dialled.to), self.describe(at, b""));
        let headers = &format!("{}{CAPABILITIES}{}", self.contact_header(), dialled.headers);
        let content = Content { headers, body: Some(("application/sdp", &offer)) };
        self.send(now, &mut dialog, "INVITE", content, Purpose::Invite(self.calls[at].id), out);
        let default = dialled.binding.as_ref().map(|it| &*it.identities[0]);
        let call = &mut self.calls[at];
        call.parties = Parties::of_caller(&dialled.to, &dialled.headers, default);
        call.replacement = Replacement::default();
        (call.dialog, call.state, call.dialled) = (dialog, State::Calling, Some(dialled));
    }
}
