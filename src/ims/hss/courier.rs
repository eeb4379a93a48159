//! Takes notices from the store's outbox, sends them, and strikes them off when they are answered.
//!
//! A claim is a lease, which is renewed while the answer is awaited. If this front end dies, another
//! sends the notice when the lease has run out.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::gate::{Counters, Gate};
use super::notices::{self, Envelope};
use crate::control::node::Boot;
use crate::store::{Access, Claim, Error, Key, Notice, Purpose, Store, Transaction};
use crate::wire::diameter::{Message, deregistration, experimental};

const POLL: Duration = Duration::from_millis(100);
const COUNT: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(10);
const RENEWAL: Duration = Duration::from_secs(3);
const MOST_IN_FLIGHT: usize = 256;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// About a day's worth.
const MOST_ATTEMPTS: u32 = 3000;
/// Over two minutes' worth, for an S-CSCF that has lost a user to another. It is likely to be dead,
/// but may only be cut off.
const MOST_ATTEMPTS_AFTER_TAKEOVER: u32 = 12;
/// About ten minutes' worth. The phone cannot be called until it is told.
const MOST_ATTEMPTS_TO_REATTACH: u32 = 27;
const COOKIE_MASK: u32 = (1 << 28) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    TryAgain,
    /// The S-CSCF cannot use the profile.
    Indigestible,
    Refused,
}

impl Verdict {
    pub fn of(answer: Message<'_>) -> Verdict {
        let (code, experimental) = (answer.result_code(), answer.experimental_result_code());
        match (code.or(experimental), code.is_none()) {
            (Some(2000..3000), _) => Verdict::Accepted,
            (Some(3002..=3006 | 4000..5000), _) => Verdict::TryAgain,
            (Some(experimental::TOO_MUCH_DATA | experimental::NOT_SUPPORTED_USER_DATA), true) => {
                Verdict::Indigestible
            }
            _ => Verdict::Refused,
        }
    }
}

pub struct Courier {
    /// By cookie.
    in_flight: BTreeMap<u32, Claim>,
    /// Kept until the store has taken note.
    answered: Vec<(Claim, Verdict)>,
    /// Of the next request. Its high bits start as the time, as RFC 6733 3 suggests.
    sequence: u32,
    started: u64,
    is_retired: bool,
    is_hurried: bool,
    polled: Duration,
    counted: Duration,
    renewed: Duration,
}

impl Courier {
    pub fn new(boot: &Boot) -> Courier {
        let started = boot.started.as_secs();
        Courier {
            in_flight: BTreeMap::new(),
            answered: Vec::new(),
            // Half a turn away from the ids of the agent's own requests.
            sequence: (started as u32) << 20 ^ 1 << 31,
            started,
            is_retired: false,
            is_hurried: false,
            polled: Duration::ZERO,
            counted: Duration::ZERO,
            renewed: Duration::ZERO,
        }
    }

    /// Claims nothing more.
    pub fn retire(&mut self) {
        self.is_retired = true;
    }

    pub fn is_retired(&self) -> bool {
        self.is_retired
    }

    /// Looks at the outbox in its next turn.
    pub fn hurry(&mut self) {
        self.is_hurried = true;
    }

    pub fn has_work(&mut self, gate: &Gate, now: Duration) -> bool {
        while let Some((cookie, verdict)) = gate.verdicts.pop() {
            self.answered.extend(self.in_flight.remove(&cookie).map(|claim| (claim, verdict)));
        }
        self.is_hurried || !self.answered.is_empty() || now.abs_diff(self.polled) >= POLL
    }

    pub fn work(
        &mut self,
        store: &mut Store,
        gate: &Gate,
        counters: &Counters,
        now: Duration,
    ) -> Result<(), Error> {
        (self.polled, self.is_hurried) = (now, false);
        let me = &*gate.settings.host.name;
        let room = if self.is_retired { 0 } else { MOST_IN_FLIGHT - self.in_flight.len() };
        if self.in_flight.is_empty() {
            self.renewed = now;
        }
        let renews = now.abs_diff(self.renewed) >= RENEWAL;
        // Nearly always there is nothing, and no need for a lock.
        let is_due = {
            let mut outbox = store.begin(Access::Read)?;
            if now.abs_diff(self.counted) >= COUNT {
                self.counted = now;
                gate.notices_waiting.store(outbox.count_notices()?, Relaxed);
            }
            room > 0 && outbox.has_notices_due(now, me)?
        };
        if !is_due && !renews && self.answered.is_empty() {
            return Ok(());
        }

        let mut outbox = store.begin(Access::Write)?;
        let mut later = self.settle(&mut outbox, now)?;
        if renews {
            later.extend(self.in_flight.values().map(|claim| (claim.id, now + LEASE)));
        }
        outbox.postpone_notices(&later, me)?;
        let claims = outbox.claim_notices(now, LEASE, me, room)?;
        let requests = self.compose(&mut outbox, claims, gate)?;
        outbox.commit()?;

        self.renewed = if renews { now } else { self.renewed };
        self.answered.drain(..).for_each(|(claim, verdict)| count(&claim, verdict, counters));
        for (cookie, claim, request) in requests {
            self.in_flight.insert(cookie, claim);
            counters.notices_sent.bump();
            gate.send(request);
        }
        Ok(())
    }

    /// Returns those to be tried again, each with its time.
    fn settle(
        &self,
        outbox: &mut Transaction<'_>,
        now: Duration,
    ) -> Result<Vec<(i64, Duration)>, Error> {
        let (mut done, mut later) = (Vec::new(), Vec::new());
        let notices = self.answered.iter().filter_map(|(claim, _)| claim.notice.as_ref());
        let reattachments = notices.filter(|it| matches!(it.purpose, Purpose::Reattach { .. }));
        outbox.prefetch(reattachments.filter_map(Notice::key))?;
        for (claim, verdict) in &self.answered {
            if *verdict == Verdict::TryAgain && !is_last_attempt(claim) {
                let wait = FIRST_RETRY * (1 << claim.attempts.clamp(1, 16) >> 1);
                later.push((claim.id, now + wait.min(LONGEST_RETRY)));
                continue;
            }
            match (verdict, &claim.notice) {
                (_, None) => {}
                (Verdict::Indigestible, Some(notice)) => seek_another_scscf(outbox, notice)?,
                (_, Some(notice)) => _ = note_reattachment(outbox, notice, *verdict),
            }
            done.push(claim.id);
        }
        outbox.discard_notices(done)?;
        Ok(later)
    }

    /// Each request with its cookie.
    fn compose(
        &mut self,
        outbox: &mut Transaction<'_>,
        claims: Vec<Claim>,
        gate: &Gate,
    ) -> Result<Vec<(u32, Claim, Vec<u8>)>, Error> {
        let key = |claim: &Claim| claim.notice.as_ref().and_then(Notice::key);
        outbox.prefetch(claims.iter().filter_map(key))?;
        let (mut requests, mut needless) = (Vec::new(), Vec::new());
        for claim in claims {
            // The lease ran out while the store was away, and the answer is still to come.
            if self.in_flight.values().any(|it| it.id == claim.id) {
                continue;
            }
            let key = key(&claim).filter(|key| !outbox.is_damaged(key));
            let subscription = key.map(|key| outbox.find(&key)).transpose()?.flatten();
            self.sequence = self.sequence.wrapping_add(1);
            let envelope = Envelope {
                settings: &gate.settings,
                session: format!(
                    "{};{};{};hss",
                    gate.settings.host.name, self.started, self.sequence
                ),
                cookie: self.sequence & COOKIE_MASK,
                end_to_end: self.sequence,
            };
            let subscription = subscription.map(|handle| &outbox[handle]);
            match claim.notice.as_ref().and_then(|it| notices::compose(it, subscription, &envelope))
            {
                Some(request) => requests.push((envelope.cookie, claim, request)),
                None => needless.push(claim.id),
            }
        }
        if !needless.is_empty() {
            // Others may wait behind them.
            self.hurry();
        }
        outbox.discard_notices(needless)?;
        Ok(requests)
    }
}

fn is_last_attempt(claim: &Claim) -> bool {
    let most = match claim.notice.as_ref().map(|notice| &notice.purpose) {
        Some(Purpose::Terminate { reason: deregistration::NEW_SERVER_ASSIGNED, .. }) => {
            MOST_ATTEMPTS_AFTER_TAKEOVER
        }
        Some(Purpose::Reattach { .. }) => MOST_ATTEMPTS_TO_REATTACH,
        _ => MOST_ATTEMPTS,
    };
    claim.attempts >= most
}

fn count(claim: &Claim, verdict: Verdict, counters: &Counters) {
    match verdict {
        Verdict::Accepted => counters.notices_accepted.bump(),
        Verdict::TryAgain => counters.notice_undeliverable.add(is_last_attempt(claim).into()),
        Verdict::Indigestible | Verdict::Refused => counters.notice_refused.bump(),
    }
}

/// For the UARs that wait for it, at any front end.
fn note_reattachment(store: &mut Transaction<'_>, notice: &Notice, verdict: Verdict) -> Option<()> {
    let Purpose::Reattach { imsi, asked_at, .. } = &notice.purpose else { return None };
    let subscription = store.find(&Key::imsi(imsi)).ok()??;
    let (provision, state, _) = store[subscription].parts();
    let reattachment = state.reattachment_mut(&provision.with_imsi(imsi)?.name);
    let reattachment = reattachment.filter(|it| it.asked_at == *asked_at)?;
    reattachment.unanswered = reattachment.unanswered.saturating_sub(1);
    reattachment.is_accepted |= verdict == Verdict::Accepted;
    Some(())
}

/// TS 29.228 6.2.2.1.
fn seek_another_scscf(store: &mut Transaction<'_>, notice: &Notice) -> Result<(), Error> {
    let Purpose::PushProfile { public } = &notice.purpose else { return Ok(()) };
    let Some(key) = Key::public(public) else { return Ok(()) };
    store.prefetch([key.clone()])?;
    let Ok(Some(subscription)) = store.find(&key) else { return Ok(()) };
    let (provision, state, outbox) = store[subscription].parts();
    if state.scscf.as_ref().is_some_and(|scscf| scscf.host.is(&notice.to)) {
        for set in 0..provision.sets.len() {
            let reason = deregistration::SERVER_CHANGE;
            outbox.extend(notices::terminate(provision, state, set, reason, |_| true));
        }
    }
    Ok(())
}
