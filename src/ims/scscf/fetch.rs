//! Getting a user that we do not have from the HSS: one who is not registered (TS 29.228 6.1.2), or
//! one whom we have lost or are taking over (TS 23.380 4.3 to 4.5).
//!
//! However many requests wait for a user, on whichever workers, one SAR goes.

use std::time::Duration;

use imsplane_hw::clock::Time;
use smallvec::{SmallVec, smallvec};

use super::change::Audience;
use super::registrar::NO_PROFILE;
use super::user::Unregistered;
use super::{Note, Scscf};
use crate::ims::cx::Outcome;
use crate::ims::headers::{self, BAD_IDENTITY, HSS_UNAVAILABLE};
use crate::ims::identity::Canonical;
use crate::ims::registry::{Key, Keys, Of, Record};
use crate::sip::{Asker, Core, Ticket};
use crate::wire::diameter::{Builder, Message, avp, command, experimental, result};
use crate::wire::sip::Status;

/// How long the profile of a user who is not registered is kept.
pub const KEPT_FOR: Duration = Duration::from_secs(3600);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(10);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Long enough for each waiting request to look once.
const OUTCOME_KEPT_FOR: Duration = Duration::from_millis(200);
/// Further requests wait their turn, so a restart does not swamp the HSS.
const MAX_AT_ONCE: usize = 2048;

pub struct Fetch {
    key: Key,
    identity: Box<[u8]>,
    since: Time,
    until: Time,
    /// Once the HSS has answered without a profile.
    refusal: Option<Status>,
}

impl Record for Fetch {
    fn keys(&self, _: &Keys) -> SmallVec<[Key; 4]> {
        smallvec![self.key]
    }

    fn deadline(&self) -> Time {
        self.until
    }
}

impl Scscf {
    /// Has the request served anew when there is news. The error is what became of the SAR that it
    /// `has_waited` for.
    pub(super) fn fetch(
        &mut self,
        core: &mut Core<'_, '_>,
        ticket: Ticket,
        (identity, kind): (&[u8], u32),
        has_waited: bool,
    ) -> Result<(), Status> {
        let canonical = Canonical::of(identity).ok_or(BAD_IDENTITY)?;
        let (now, fetches) = (self.now(), &self.shared.fetches);
        let key = self.keys().key(Of::Restoration, [&kind.to_le_bytes(), canonical.as_bytes()]);
        let mut writer = fetches.write();
        writer.remove_due(now, 4);
        let earlier = fetches.get(key).filter(|it| it.until > now);
        match earlier.as_ref().map(|it| it.refusal) {
            Some(Some(refusal)) if has_waited => return Err(refusal),
            _ if core.age(ticket) >= LONGEST_WAIT => return Err(HSS_UNAVAILABLE),
            Some(None) => core.sleep(ticket, LOOK_AGAIN_AFTER),
            None if writer.len() >= MAX_AT_ONCE => core.sleep(ticket, 5 * LOOK_AGAIN_AFTER),
            _ => {
                let fetch = Fetch {
                    key,
                    identity: identity.into(),
                    since: now,
                    until: now + LONGEST_WAIT,
                    refusal: None,
                };
                writer.put(fetches.get(key).as_ref(), fetch);
                let asker = Asker { ticket: Some(ticket), tag: Some(key.0) };
                let request =
                    core.ask_for(asker, command::SERVER_ASSIGNMENT, self.destination(None));
                self.assign(self.with_restart_indicator(request), [b"", identity], kind).finish();
            }
        }
        drop(writer);
        self.notes.set(ticket, Note::Fetching);
        Ok(())
    }

    /// False if the tag is no fetch's.
    pub(super) fn take_fetched(
        &mut self,
        core: &mut Core<'_, '_>,
        tag: Key,
        answer: Message<'_>,
    ) -> bool {
        let Some(fetch) = self.shared.fetches.get(tag) else { return false };
        let outcome = self.install(core, &fetch, answer);
        let mut writer = self.shared.fetches.write();
        if let Err(refusal) = outcome {
            let (identity, until) = (Box::default(), self.now() + OUTCOME_KEPT_FOR);
            writer.put(Some(&fetch), Fetch { identity, until, refusal: Some(refusal), ..**fetch });
        } else {
            writer.remove(&fetch);
        }
        true
    }

    fn install(
        &mut self,
        core: &mut Core<'_, '_>,
        fetch: &Fetch,
        answer: Message<'_>,
    ) -> Result<(), Status> {
        use Outcome::{Base, Experimental};
        match Outcome::of(answer) {
            // The second says that the user is registered here, and may come with their data.
            outcome
                if outcome.is_success()
                    || outcome == Experimental(experimental::IN_ASSIGNMENT_TYPE) => {}
            Experimental(experimental::USER_UNKNOWN) => return Err(headers::USER_UNKNOWN),
            Experimental(experimental::IDENTITY_ALREADY_REGISTERED) => {
                return Err(headers::SERVED_ELSEWHERE);
            }
            Experimental(_) | Base(result::UNABLE_TO_COMPLY) => {
                return Err(headers::NOT_REGISTERED);
            }
            outcome => {
                self.counters.hss_failed.bump();
                outcome.report(&self.log, "SAR");
                return Err(HSS_UNAVAILABLE);
            }
        }
        let profile = self.profile_in(answer)?.ok_or(headers::NOT_REGISTERED)?;
        let (now, home, saved) = (self.now(), self.home_of(answer), self.read_backups(answer));
        let private = answer.find(avp::USER_NAME).map_or(&[][..], |it| it.data()).into();

        let mut writer = self.shared.users.write();
        let mut draft = self.draft_for(&fetch.identity, Some(profile)).ok_or(NO_PROFILE)?;
        draft.user.home = home;
        draft.user.unregistered = Some(Box::new(Unregistered { private, until: now + KEPT_FOR }));
        // What has registered meanwhile is newer.
        let is_restored =
            !saved.is_empty() && !draft.user.bindings.iter().any(|it| it.since > fetch.since);
        if is_restored {
            let (bindings, watchers): (_, Vec<_>) = saved.into_iter().unzip();
            (draft.user.bindings, draft.user.watchers) =
                (bindings, watchers.into_iter().flatten().collect());
            (draft.audience, draft.asks_to_register) = (Audience::Everyone, true);
        }
        let change = draft.commit(&mut writer, now);
        drop(writer);
        if is_restored {
            self.counters.users_restored.bump();
            self.shared.user_restoration_times.record(now - fetch.since);
        } else {
            self.counters.profiles_fetched.bump();
        }
        self.notify(core, &change);
        Ok(())
    }

    /// For as long as a registration from before our start could last.
    fn with_restart_indicator<'a>(&self, request: Builder<'a>) -> Builder<'a> {
        let is_fresh = self.now() - Time::ZERO < self.config.max_expires.0;
        match self.restoration().restart_indicator && is_fresh {
            true => request.u32(avp::SAR_FLAGS, 1 << *self.shared.codes.restart_indicator),
            false => request,
        }
    }
}
