//! A callee's P-CSCF has failed, and the phone does not know. The HSS has it attach again, and so
//! register through another (TS 23.380 5.4). Meanwhile the request may be held.

use std::collections::VecDeque;
use std::time::Duration;

use imsplane_hw::clock::Time;
use smallvec::{SmallVec, smallvec};

use super::chain::Chain;
use super::change::Ending;
use super::fetch::KEPT_FOR;
use super::user::{Binding, Unregistered, User};
use super::{Note, Scscf};
use crate::control::config::cscf::restoration::LostPcscf;
use crate::ims::cx::{self, Outcome};
use crate::ims::headers::{self, ASSERTED_IDENTITY};
use crate::ims::registry::{Held, Key, Keys, Of, Record};
use crate::ims::stopwatch;
use crate::sip::{self, Arrival, Asker, Core, Failure, Passing};
use crate::wire::diameter::{
    Builder, Message, assignment, avp, command, feature, result, sar_flag,
};
use crate::wire::sip::{Address, Fields, Name, Status, Uri};

/// A phone is made to attach at most once in this long, unless it has registered since.
const ONCE_IN: Duration = Duration::from_secs(30);
/// If the HSS could not be reached, or would not.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(3);
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(25);
/// A request goes straight to the P-CSCF, and may overtake a REGISTER's 200 for this long.
const SETTLING: Duration = Duration::from_secs(1);
/// A request follows its callee through this many registrations.
const MAX_RINGS: u8 = 3;

/// A request that has gone to a user's contacts.
pub struct Ringing {
    pub chain: Chain,
    /// The user as they were then.
    pub rung: Held<User>,
    pub at: Time,
    /// Some of their devices were not meant, and may be well.
    pub is_partial: bool,
    /// A P-CSCF has said that it cannot reach its phone, and whether anything else has come.
    pub is_lost: bool,
    pub is_answered: bool,
}

pub struct Hold {
    chain: Chain,
    rung: Held<User>,
    until: Time,
}

/// The HSS has been asked about one private identity of a user.
#[derive(Clone)]
pub struct Reattach {
    tag: Key,
    user: Key,
    private: Box<[u8]>,
    rung: Held<User>,
    until: Time,
    is_refused: bool,
}

/// One worker's share of the limits.
#[derive(Default)]
pub struct Pace {
    /// When those that have been started will have used up their time, at `max_rate`.
    busy_until: Time,
    /// When each hold ends at the latest.
    holds: VecDeque<Time>,
}

impl Record for Reattach {
    fn keys(&self, _: &Keys) -> SmallVec<[Key; 4]> {
        smallvec![self.tag, self.user]
    }

    fn deadline(&self) -> Time {
        self.until
    }
}

impl Ringing {
    /// Tells a P-CSCF's own refusal from one that it has passed on. Ours asserts the phone's identity
    /// in the second, and any proxy has sent 100 by then.
    pub fn note(&mut self, response: &Passing<'_>, is_listed: bool) {
        let fields = Fields::of(response.message);
        let tag = response.message.first_value(Name::To).and_then(|to| Address::parse(to)?.tag);
        let is_invite = response.message.cseq().is_some_and(|it| it.method == b"INVITE");
        let is_own = tag.is_some_and(sip::is_own_tag) || is_invite && !response.has_progressed;
        let says_so =
            matches!(response.code, 408 | 504) && fields.lists("Restoration-Info", "noresponse");
        let is_lost = fields.value(ASSERTED_IDENTITY).is_none() && (is_listed && is_own || says_so);
        (self.is_lost, self.is_answered) = (self.is_lost || is_lost, self.is_answered || !is_lost);
    }
}

impl Scscf {
    pub(super) fn review_ringing(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        Ringing { chain, rung, at, is_partial, is_lost, is_answered }: Ringing,
        failure: Failure,
    ) -> Result<(), Status> {
        let mut pcscfs = rung.bindings.iter().filter_map(|it| headers::first_uri(it.path()));
        let is_dead =
            failure.is_unreachable || failure.is_own && pcscfs.any(|it| !core.may_be_up(it));
        let age = rung.bindings.iter().map(|it| at - it.since).min().unwrap_or(SETTLING);
        if is_answered || !(is_lost || is_dead) {
            return Ok(());
        } else if is_lost && age < SETTLING {
            core.sleep(arrival.ticket, age.max(LOOK_AGAIN_AFTER));
            self.notes.set(arrival.ticket, Note::Early(chain));
            return Ok(());
        } else if is_partial || fields.value("Replaces").is_some() {
            // The second is for a call that is up, which an attach would end.
            return Err(headers::NOT_REGISTERED);
        }
        let since = stopwatch::ago(self.now(), core.age(arrival.ticket));
        if !has_news(&self.latest_of(&chain), &rung) {
            self.reattach(core, &rung, since);
        }
        self.hold(core, arrival, fields, chain, rung)
    }

    /// Whether a user with no contact is expected back, and their requests wait for that.
    pub(super) fn is_awaited(&self, user: &User) -> bool {
        let reattach = || self.shared.reattaches.get(user.key(self.keys()));
        !self.restoration().hold.0.is_zero()
            && reattach().is_some_and(|it| !it.is_refused && it.until > self.now())
    }

    pub(super) fn hold(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: Chain,
        rung: Held<User>,
    ) -> Result<(), Status> {
        let (now, mut span) = (self.now(), self.restoration().hold.0);
        let most = self.restoration().max_held.div_ceil(self.shared.counters.len());
        while self.pace.holds.pop_front_if(|until| *until <= now).is_some() {}
        if self.pace.holds.len() >= most {
            self.counters.hold_full.bump();
            span = Duration::ZERO;
        } else if !span.is_zero() {
            self.counters.requests_held.bump();
            self.pace.holds.push_back(now + span);
        }
        self.review_hold(core, arrival, fields, Hold { chain, rung, until: now + span })
    }

    pub(super) fn review_hold(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        hold: Hold,
    ) -> Result<(), Status> {
        let (now, is_back) = (self.now(), has_news(&self.latest_of(&hold.chain), &hold.rung));
        let is_held = now < hold.until;
        // One that the rate put off is started from here.
        if is_held && !is_back && self.reattach(core, &hold.rung, now) {
            core.sleep(arrival.ticket, LOOK_AGAIN_AFTER.min(hold.until - now));
            self.notes.set(arrival.ticket, Note::Held(hold));
            return Ok(());
        }
        if is_held {
            self.pace.holds.pop_front();
        }
        let chain = Chain { rings: hold.chain.rings + 1, ..hold.chain };
        match is_back && chain.rings < MAX_RINGS {
            true => self.send_onward(core, arrival, fields, chain),
            false => self.give_up(core, arrival, fields, Some(&chain), headers::NOT_REGISTERED),
        }
    }

    /// Asks the HSS, unless it has been asked. False if there is no hope from that.
    fn reattach(&mut self, core: &mut Core<'_, '_>, rung: &Held<User>, since: Time) -> bool {
        let (shared, now, user) = (self.shared.clone(), self.now(), rung.key(self.keys()));
        let is_supported =
            rung.home.as_ref().is_some_and(|it| it.features & feature::PCSCF_RESTORATION != 0);
        if self.lost_pcscf() == LostPcscf::Off
            || self.lost_pcscf() == LostPcscf::Standard && !is_supported
        {
            return false;
        }
        let mut has_hope = !rung.is_registered() && self.is_awaited(rung);
        for binding in rung.bindings.iter().filter(|it| !it.path().is_empty()) {
            let tag = self.tag_of(user, binding.private());
            let asked = || shared.reattaches.get(tag).filter(|it| it.until > now);
            if let Some(asked) = asked() {
                has_hope |= !asked.is_refused;
                continue;
            }
            has_hope = true;
            let mut writer = shared.reattaches.write();
            if asked().is_none() && self.is_within_rate(now) {
                let (private, rung) = (binding.private().into(), rung.clone());
                let reattach =
                    Reattach { tag, user, private, rung, until: now + ONCE_IN, is_refused: false };
                let reattach = writer.put(shared.reattaches.get(tag).as_ref(), reattach);
                writer.remove_due(now, 2);
                drop(writer);
                shared.reattach_times.start(user, since);
                self.ask_to_reattach(core, &reattach, binding);
            }
        }
        has_hope
    }

    /// With a burst of a tenth of a second.
    fn is_within_rate(&mut self, now: Time) -> bool {
        let each =
            Duration::from_secs(self.shared.counters.len() as u64) / *self.restoration().max_rate;
        let is_within = self.pace.busy_until <= now + Duration::from_millis(100);
        if is_within {
            self.pace.busy_until = self.pace.busy_until.max(now) + each;
        } else {
            self.counters.pcscf_restorations_put_off.bump();
        }
        is_within
    }

    fn ask_to_reattach(&self, core: &mut Core<'_, '_>, reattach: &Reattach, binding: &Binding) {
        let (user, asker) = (&reattach.rung, Asker { ticket: None, tag: Some(reattach.tag.0) });
        let (hss, public) =
            (self.destination(user.home.as_deref()), user.profile.identity(0).uri.as_bytes());
        self.counters.pcscf_restorations.bump();
        if self.lost_pcscf() == LostPcscf::Uar {
            return (core.ask_for(asker, command::USER_AUTHORIZATION, hss))
                .octets(avp::USER_NAME, binding.private())
                .octets(avp::PUBLIC_IDENTITY, cx::public_identity(public))
                .octets(avp::VISITED_NETWORK_IDENTIFIER, &*self.config.domains()[0].0)
                .u32(avp::USER_AUTHORIZATION_TYPE, *self.shared.codes.new_registration_needed)
                .finish();
        }
        let is_alone = user.bindings.iter().all(|it| it.is_of(binding.private()));
        let kind = if is_alone {
            assignment::UNREGISTERED_USER
        } else {
            assignment::ADMINISTRATIVE_DEREGISTRATION
        };
        let request = core.ask_for(asker, command::SERVER_ASSIGNMENT, hss);
        let request = self.assign(request, [binding.private(), public], kind);
        with_failed_pcscf(request, binding)
            .u32(avp::SAR_FLAGS, sar_flag::PCSCF_RESTORATION)
            .finish();
    }

    pub(super) fn take_reattach_answer(
        &mut self,
        core: &mut Core<'_, '_>,
        tag: Key,
        answer: Message<'_>,
    ) {
        let (now, outcome) = (self.now(), Outcome::of(answer));
        let mut writer = self.shared.reattaches.write();
        let Some(asked) = self.shared.reattaches.get(tag) else { return };
        if !outcome.is_success() {
            self.counters.pcscf_restoration_refused.bump();
            outcome.report(&self.log, "request for P-CSCF restoration");
            // An HSS that was only slow or busy may yet do it.
            let is_refused =
                !matches!(outcome, Outcome::Base(result::UNABLE_TO_DELIVER | result::TOO_BUSY));
            writer.put(
                Some(&asked),
                Reattach { until: now + TRY_AGAIN_AFTER, is_refused, ..Reattach::clone(&asked) },
            );
            return;
        }
        drop(writer);
        // After a SAR the HSS has the phone as not registered, and so must we.
        let is_failed = |it: &Binding| it.is_of(&asked.private) && is_among(it, &asked.rung);
        let change = (self.lost_pcscf() == LostPcscf::Standard).then(|| {
            self.change(asked.user, |draft| {
                let bindings = &draft.user.bindings;
                draft.user.watchers.retain(|it| {
                    !bindings.iter().any(|own| is_failed(own) && it.flow == Some(own.flow))
                });
                draft.end(Ending::Deactivated, is_failed);
                draft.user.unregistered = Some(Box::new(Unregistered {
                    private: asked.private.clone(),
                    until: now + KEPT_FOR,
                }));
            })
        });
        change.flatten().iter().for_each(|change| self.announce(core, change));
    }

    /// One of the user's phones has registered. The others may still be on their way.
    pub(super) fn end_reattach(&self, user: &User, private: &[u8]) {
        let (now, reattaches) = (self.now(), &self.shared.reattaches);
        self.shared.reattach_times.stop(now, || smallvec![user.key(self.keys())]);
        if reattaches.len() > 0
            && let Some(asked) = reattaches.get(self.tag_of(user.key(self.keys()), private))
        {
            reattaches.write().remove(&asked);
        }
    }

    fn tag_of(&self, user: Key, private: &[u8]) -> Key {
        self.keys().key(Of::Restoration, [&user.0, private, b""])
    }

    pub(super) fn lost_pcscf(&self) -> LostPcscf {
        if self.restoration().enabled { self.restoration().pcscf } else { LostPcscf::Off }
    }
}

/// Whether a contact has registered since.
fn has_news(latest: &User, rung: &User) -> bool {
    latest.bindings.iter().any(|binding| !is_among(binding, rung))
}

fn is_among(binding: &Binding, rung: &User) -> bool {
    rung.bindings.iter().any(|it| (it.flow, it.since) == (binding.flow, binding.since))
}

fn with_failed_pcscf<'a>(request: Builder<'a>, binding: &Binding) -> Builder<'a> {
    let Some(Uri { at, .. }) = headers::first_uri(binding.path()).and_then(Uri::parse) else {
        return request;
    };
    request.group(avp::FAILED_PCSCF, |group| match at.ip() {
        Some(ip) => group.address(avp::PCSCF_IP_ADDRESS, ip),
        None => group.octets(avp::PCSCF_FQDN, at.host),
    })
}
