//! Getting and keeping a registration (TS 24.229 5.1.1).

use std::net::SocketAddr;
use std::time::Duration;

use imsplane_hw::clock::Time;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::account::Credentials;
use super::dialog::Dialog;
use super::received::{Received, leading_number, text};
use super::relocation::Relocation;
use super::transaction::{Purpose, Transactions};
use super::{Content, Event, Failure, Loss, Output, Ue};
use crate::ims::auth::digest::Digest;
use crate::ims::transfer::command::FEATURE_TAG;
use crate::wire::sip::fields::param;

/// The REGISTERs of one attempt. A 423, a resynchronisation and a stale nonce together need six.
const MAX_ROUNDS: u8 = 6;
/// RFC 5626 4.5.
const MAX_RETRY: Duration = Duration::from_secs(1800);

/// What the network has granted.
#[derive(Clone, Debug)]
pub struct Binding {
    pub pcscf: SocketAddr,
    /// The values of these headers, with commas between.
    pub service_route: Box<str>,
    pub path: Box<str>,
    /// Never empty. The first is the default.
    pub identities: Vec<Box<str>>,
    pub public_gruu: Option<Box<str>>,
    pub temporary_gruu: Option<Box<str>>,
    pub expires_at: Time,
    /// Of the REGISTER that made it.
    pub(super) cseq: u32,
}

#[derive(Debug)]
pub(super) struct Registration {
    call_id: u64,
    cseq: u32,
    /// What to ask for, which a 423 raises.
    expires: u32,
    is_wanted: bool,
    /// Counts on through the list of P-CSCFs.
    pub pcscf: usize,
    /// Attempts that have failed in a row.
    failures: u32,
    /// REGISTERs in this attempt.
    pub rounds: u8,
    trusts_network: bool,
    pub next_attempt: Time,
    pub binding: Option<Box<Binding>>,
}

/// TS 24.229 5.1.1.4.1, and 5.1.1.3 for a subscription.
pub(super) fn refresh_time(now: Time, expires: u32) -> Time {
    let granted = Duration::from_secs(expires.into());
    now + if expires > 1200 { granted - Duration::from_secs(600) } else { granted / 2 }
}

impl Registration {
    pub fn new(expires: u32) -> Registration {
        Registration {
            call_id: 0,
            cseq: 0,
            expires,
            is_wanted: false,
            pcscf: 0,
            failures: 0,
            rounds: 0,
            trusts_network: true,
            next_attempt: Time::NEVER,
            binding: None,
        }
    }

    pub fn deadline(&self) -> Time {
        self.next_attempt.min(self.binding.as_ref().map_or(Time::NEVER, |it| it.expires_at))
    }

    /// False if the user or the network has ended it for good, or it has never been asked for.
    pub fn is_kept_up(&self, transactions: &Transactions) -> bool {
        self.is_wanted && (self.next_attempt != Time::NEVER || transactions.has(Purpose::Register))
    }

    /// That of its REGISTERs, once it has sent one.
    pub fn call_id(&self) -> Option<String> {
        (self.cseq > 0).then(|| format!("{:016x}", self.call_id))
    }

    /// Makes the next attempt due `at`, or sooner if the binding has been shortened.
    pub fn resume(&mut self, now: Time, at: Time) {
        let left = self.binding.as_ref().map(|it| (it.expires_at - now).as_secs_f64().ceil());
        self.next_attempt = left.map_or(at, |left| at.min(refresh_time(now, left as u32)));
    }

    pub fn shorten(&mut self, now: Time, expires: u32) {
        let at = now + Duration::from_secs(expires.into());
        if let Some(binding) = self.binding.as_mut().filter(|it| at < it.expires_at) {
            binding.expires_at = at;
            if self.next_attempt != Time::NEVER {
                self.next_attempt = self.next_attempt.min(refresh_time(now, expires));
            }
        }
    }
}

impl Ue {
    /// Registers or refreshes now, and from then on whenever it is due.
    pub fn register(&mut self, now: Time, out: &mut Output) {
        (self.registration.is_wanted, self.registration.failures) = (true, 0);
        self.attempt(now, out);
    }

    pub fn deregister(&mut self, now: Time, out: &mut Output) {
        self.abandon_move(now, None, out);
        self.registration.is_wanted = false;
        self.release_calls(now, false, out);
        self.attempt(now, out);
    }

    pub fn binding(&self) -> Option<&Binding> {
        self.registration.binding.as_deref()
    }

    /// The one that the next REGISTER goes to.
    pub fn pcscf(&self) -> Option<SocketAddr> {
        let pcscfs = &self.settings.pcscfs;
        let listed = || Some(pcscfs[self.registration.pcscf.checked_rem(pcscfs.len())?]);
        self.relocation().and_then(Relocation::pcscf).or_else(listed)
    }

    pub(super) fn handle_registration_timeout(&mut self, now: Time, out: &mut Output) {
        if self.binding().is_some_and(|binding| binding.expires_at <= now) {
            self.unbind(Loss::Expired, out);
        }
        if self.registration.next_attempt <= now {
            self.attempt(now, out);
        }
    }

    /// In place of any attempt that is under way or due.
    pub(super) fn register_afresh(&mut self, at: Time, leaves_pcscf: bool) {
        self.transactions.abandon(Purpose::Register);
        if leaves_pcscf {
            self.leave_assigned_pcscf();
        }
        let present = self.binding().map(|binding| binding.pcscf);
        if let Some(place) = self.settings.pcscfs.iter().position(|&it| Some(it) == present) {
            self.registration.pcscf = place + usize::from(leaves_pcscf);
        }
        // A whole round of the P-CSCFs is to come, and the back-off keeps its length.
        self.registration.failures -=
            self.registration.failures % self.settings.pcscfs.len().max(1) as u32;
        self.registration.next_attempt = at;
    }

    /// The network has ended the registration. `again` is when it would take a new one.
    pub(super) fn lose_registration(&mut self, loss: Loss, again: Time, out: &mut Output) {
        // Else this is the news of our own de-registration, ahead of its 200.
        if self.registration.is_wanted {
            self.transactions.abandon(Purpose::Register);
            self.registration.next_attempt = again;
            self.unbind(loss, out);
        }
    }

    pub(super) fn handle_register_response(
        &mut self,
        now: Time,
        code: u16,
        response: Option<&Received>,
        out: &mut Output,
    ) {
        let outcome = match response {
            _ if !self.registration.trusts_network => Err(Failure::ForgedChallenge),
            Some(response) if code < 300 => self.bind(now, response, out),
            Some(response) if self.registration.rounds < MAX_ROUNDS => self
                .next_credentials(now, code, response)
                .map(|credentials| self.send_register(now, credentials, out)),
            _ => Err(Failure::Refused(code)),
        };
        let retry_after = response.and_then(|it| it.number("Retry-After"));
        match outcome {
            Ok(()) => {}
            Err(failure) if self.is_registering_for_move() => {
                self.abandon_move(now, Some(failure), out)
            }
            Err(failure) => self.fail(now, failure, retry_after, out),
        }
    }

    pub(super) fn attempt(&mut self, now: Time, out: &mut Output) {
        self.transactions.abandon(Purpose::Register);
        (self.registration.rounds, self.registration.next_attempt) = (0, Time::NEVER);
        if self.registration.cseq == 0 {
            self.registration.call_id = self.token(now);
        }
        self.send_register(now, self.account.introduce(), out);
    }

    fn send_register(&mut self, now: Time, credentials: Credentials, out: &mut Output) {
        let Registration { call_id, cseq, expires, is_wanted, .. } = self.registration;
        let public = &self.account.public;
        let mut dialog = Dialog::new(call_id, public, call_id >> 32, public, self.pcscf());
        dialog.target = format!("sip:{}", self.account.domain()).into();
        dialog.local_cseq = cseq;
        let headers = &format!(
            "Contact: <{}>;+sip.instance=\"<{}>\"{}\r\nExpires: {}\r\nSupported: path, gruu\r\n{}",
            self.contact(),
            self.instance(),
            self.settings.lcf.as_ref().map_or(String::new(), |_| format!(";{FEATURE_TAG}")),
            if is_wanted { expires } else { 0 },
            credentials.header
        );
        self.send(
            now,
            &mut dialog,
            "REGISTER",
            Content { headers, body: None },
            Purpose::Register,
            out,
        );
        self.registration.cseq = dialog.local_cseq;
        self.registration.rounds += 1;
        self.registration.trusts_network = credentials.trusts_network;
    }

    /// A UUID of version 8 (RFC 9562 5.8).
    fn instance(&self) -> String {
        let bits = xxh3_128_with_seed(self.account.private.as_bytes(), self.number.into());
        let hex = format!("{bits:032x}");
        let [a, b, c, d, e] = [0..8, 8..12, 13..16, 17..20, 20..32].map(|span| &hex[span]);
        format!("urn:uuid:{a}-{b}-8{c}-a{d}-{e}")
    }

    /// For a response that asks for another REGISTER.
    fn next_credentials(
        &mut self,
        now: Time,
        code: u16,
        it: &Received,
    ) -> Result<Credentials, Failure> {
        match (code, it.number("Min-Expires")) {
            (401, _) => {
                let cnonce = self.token(now);
                let challenges = it.fields.named("WWW-Authenticate");
                let mut challenges = challenges.filter_map(|field| Digest::parse(field.value()));
                let answer = challenges.find_map(|it| self.account.answer(&it, cnonce).ok());
                answer.ok_or(Failure::UnusableChallenge)
            }
            (423, Some(least)) if least > self.registration.expires => {
                self.registration.expires = least;
                Ok(self.account.introduce())
            }
            _ => Err(Failure::Refused(code)),
        }
    }

    fn bind(&mut self, now: Time, ok: &Received, out: &mut Output) -> Result<(), Failure> {
        if !self.registration.is_wanted {
            self.unbind(Loss::Asked, out);
            return Ok(());
        }
        let ours = self.contact();
        let contact = ok.fields.addresses("Contact").find(|it| it.uri == ours.as_bytes());
        let contact = contact.ok_or(Failure::NotBound)?.text;
        let expires = param(contact, "expires").and_then(leading_number).or(ok.number("Expires"));
        let expires = expires.filter(|&seconds| seconds > 0).ok_or(Failure::NotBound)?;
        let gruu = |name| param(contact, name).map(|it| text(it).trim_matches('"').into());
        let associated = ok.fields.addresses("P-Associated-URI").map(|it| text(it.uri).into());
        let mut identities = Vec::from_iter(associated);
        if identities.is_empty() {
            identities.push(self.account.public.clone());
        }
        identities.shrink_to_fit();
        let binding = Binding {
            pcscf: self.pcscf().unwrap_or(ok.from),
            service_route: ok.joined("Service-Route").into(),
            path: ok.joined("Path").into(),
            identities,
            public_gruu: gruu("pub-gruu"),
            temporary_gruu: gruu("temp-gruu"),
            expires_at: now + Duration::from_secs(expires.into()),
            cseq: self.registration.cseq,
        };
        let is_refresh = self.binding().is_some_and(|old| {
            old.pcscf == binding.pcscf && old.service_route == binding.service_route
        });
        let old = self.registration.binding.replace(Box::new(binding));
        self.complete_move(now, old.map(|it| it.pcscf), !is_refresh);
        (self.registration.failures, self.registration.next_attempt) =
            (0, refresh_time(now, expires));
        out.events.push(Event::Registered { expires });
        if self.settings.subscribes && !(is_refresh && self.subscription.is_some()) {
            self.subscribe(now, out);
        }
        self.release_calls(now, true, out);
        Ok(())
    }

    fn unbind(&mut self, loss: Loss, out: &mut Output) {
        self.registration.binding = None;
        out.events.push(Event::Unregistered(loss));
    }

    /// A failure that may be the P-CSCF's moves on to the next, and waits only once all have failed.
    fn fail(&mut self, now: Time, failure: Failure, retry_after: Option<u32>, out: &mut Output) {
        let will_retry = self.registration.is_wanted && failure != Failure::Refused(403);
        out.events.push(Event::RegistrationFailed { failure, will_retry });
        if !will_retry {
            let loss = if self.registration.is_wanted { Loss::Rejected } else { Loss::Asked };
            if self.binding().is_some() {
                self.unbind(loss, out);
            }
            return self.release_calls(now, false, out);
        }
        let is_the_pcscfs = matches!(failure, Failure::Refused(305 | 408 | 503 | 504));
        if is_the_pcscfs && self.leave_assigned_pcscf() {
            return self.attempt(now, out);
        }
        let (registration, pcscfs) =
            (&mut self.registration, self.settings.pcscfs.len().max(1) as u32);
        registration.failures += 1;
        if is_the_pcscfs {
            registration.pcscf += 1;
            if !registration.failures.is_multiple_of(pcscfs) {
                return self.attempt(now, out);
            }
        }
        let doublings = ((registration.failures - 1) / pcscfs).min(16);
        let longest = self.settings.retry.saturating_mul(1 << doublings).min(MAX_RETRY);
        let backoff = self.jitter(longest);
        let asked = retry_after.map(|seconds| Duration::from_secs(seconds.max(1).into()));
        self.registration.next_attempt = now + asked.unwrap_or(backoff);
        self.release_calls(now, false, out);
    }
}
