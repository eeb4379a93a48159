//! Overload reports as the reacting node keeps and obeys them (RFC 7683 5.2.1 and 6.3).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::Priority;
use super::debt::Debt;
use crate::diameter::directory::{encode, hash_name};
use crate::wire::diameter::{Avp, Message, avp};

/// Of one pool on one worker. With this many in force, one about something new is ignored.
const MAX_REPORTS: usize = 1024;
const DEFAULT_VALIDITY: u32 = 30;
const LONGEST_VALIDITY: u32 = 86_400;
const LOSS_ALGORITHM: u64 = 1;
const HOST_REPORT: u32 = 0;
const REALM_REPORT: u32 = 1;
/// How many hundredths of a request more must be owed before the next higher priority pays.
const DEBT_A_LEVEL: i32 = 800;
const ACCOUNTS: usize = 4096;

/// The whole AVP by which a request says that someone will react.
pub fn supported_features() -> Vec<u8> {
    let vector = encode(avp::OC_FEATURE_VECTOR, &LOSS_ALGORITHM.to_be_bytes());
    encode(avp::OC_SUPPORTED_FEATURES, &vector)
}

/// What a report is about, within one application.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Subject(u64);

impl Subject {
    pub fn host(application: u32, host: &[u8]) -> Subject {
        Subject(hash_name(host, application.into()))
    }

    pub fn realm(application: u32, realm: &[u8]) -> Subject {
        Subject(hash_name(realm, u64::from(application) | 1 << 32))
    }
}

/// What is still to be shed for each subject, in hundredths of a request. The workers share it, so
/// that one with only urgent requests can leave the shedding to another.
pub struct Debts([Debt; ACCOUNTS]);

impl Default for Debts {
    fn default() -> Debts {
        Debts(std::array::from_fn(|_| Debt::default()))
    }
}

pub struct Reports {
    in_force: HashMap<Subject, Report>,
    /// None is worth looking for after this.
    until: Time,
    /// How long traffic takes to return once a report has ended.
    pub fade: Duration,
    debts: Arc<Debts>,
}

struct Report {
    sequence: u64,
    percent: u32,
    expires: Time,
}

impl Reports {
    pub fn new(debts: Arc<Debts>) -> Reports {
        let fade = Duration::ZERO;
        Reports { in_force: HashMap::with_capacity(MAX_REPORTS), until: Time::ZERO, fade, debts }
    }

    #[inline]
    pub fn are_any(&self, now: Time) -> bool {
        now < self.until
    }

    /// Takes in the reports of an answer from `host`. Returns how many were new.
    pub fn update(&mut self, now: Time, application: u32, host: &[u8], answer: Message<'_>) -> u64 {
        let realm = answer.find(avp::ORIGIN_REALM).map_or(&[][..], Avp::data);
        let is_new = |report: &Avp<'_>| {
            let subject = match report.members().first(avp::OC_REPORT_TYPE).and_then(Avp::as_u32) {
                Some(HOST_REPORT) => Subject::host(application, host),
                Some(REALM_REPORT) => Subject::realm(application, realm),
                _ => return false,
            };
            self.take(now, subject, *report).is_some()
        };
        answer.avps().every(avp::OC_OLR).filter(is_new).count() as u64
    }

    /// Whether this request is among those that must not go to the subject.
    pub fn sheds(&self, now: Time, subject: Subject, priority: Priority) -> bool {
        let percent = match self.in_force.get(&subject).map(|it| it.percent_at(now, self.fade)) {
            None | Some(0) => return false,
            Some(100) => return true,
            Some(percent) => percent as i32,
        };
        let mark = 100 - i32::from(priority.below_default) * DEBT_A_LEVEL;
        self.debts.0[subject.0 as usize % ACCOUNTS].add(percent, mark)
    }

    fn take(&mut self, now: Time, subject: Subject, report: Avp<'_>) -> Option<()> {
        let number = |key| report.members().first(key).and_then(Avp::as_u32);
        let sequence = report.members().first(avp::OC_SEQUENCE_NUMBER)?.as_u64()?;
        let validity = number(avp::OC_VALIDITY_DURATION).filter(|&it| it <= LONGEST_VALIDITY);
        let validity = Duration::from_secs(validity.unwrap_or(DEFAULT_VALIDITY).into());
        let fade = self.fade;
        let is_over = |report: &Report| now >= report.expires + fade;

        let old = self.in_force.get(&subject);
        // A new episode may count from zero again (5.2.1.4), but a mere repeat revives nothing.
        let is_stale = |old: &Report| {
            if is_over(old) { sequence == old.sequence } else { !follows(sequence, old.sequence) }
        };
        if old.is_some_and(is_stale) {
            return None;
        }
        let percent = match number(avp::OC_REDUCTION_PERCENTAGE).unwrap_or(0) {
            _ if validity.is_zero() => old.map_or(0, |old| old.percent_at(now, fade)),
            percent @ ..=100 => percent,
            _ => return None,
        };
        if old.is_none() && self.in_force.len() == MAX_REPORTS {
            self.in_force.retain(|_, report| !is_over(report));
            (self.in_force.len() < MAX_REPORTS).then_some(())?;
        }
        self.in_force.insert(subject, Report { sequence, percent, expires: now + validity });
        self.until = self.until.max(now + validity + fade);
        Some(())
    }
}

impl Report {
    fn percent_at(&self, now: Time, fade: Duration) -> u32 {
        if now < self.expires {
            return self.percent;
        }
        let left = fade.saturating_sub(now - self.expires);
        (u128::from(self.percent) * left.as_nanos()).checked_div(fade.as_nanos()).unwrap_or(0)
            as u32
    }
}

/// Greater, or wrapped from the top hundredth to the bottom one.
fn follows(new: u64, old: u64) -> bool {
    const HUNDREDTH: u64 = u64::MAX / 100;
    new > old || old >= u64::MAX - HUNDREDTH && new <= HUNDREDTH
}
