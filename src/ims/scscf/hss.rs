//! The S-CSCF's side of Cx: what it asks for a REGISTER (TS 29.228 6.1.2, 6.3.1).

use std::sync::Arc;

use super::backup::Backup;
use super::challenge::Scheme;
use super::contacts::Wishes;
use super::registrar::NO_PROFILE;
use super::user::{Home, User};
use super::{Note, Scscf};
use crate::control::config::cscf::restoration::LostPcscf;
use crate::ims::cx::{self, Outcome};
use crate::ims::headers::{HSS_UNAVAILABLE, Registrant};
use crate::ims::profile::Profile;
use crate::sip::{Arrival, Core};
use crate::wire::diameter::{
    Avp, Builder, Message, VENDOR_3GPP, assignment, avp, command, experimental, feature, result,
};
use crate::wire::sip::{Fields, Status};

const MAX_HOMES: usize = 64;

pub enum Question {
    /// MAR. Unless it `is_last`, the other scheme is asked for if the user lacks this one.
    Vector { scheme: Scheme, is_last: bool, resync: Option<Box<[u8]>> },
    /// MAR, for the secret of a phone that has answered a Digest challenge under another name.
    Secret,
    /// SAR, for a REGISTER.
    Assignment(u32),
}

impl Scscf {
    pub(super) fn ask(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        question: Question,
        pinned: Option<Arc<Home>>,
    ) -> Result<(), Status> {
        let (hss, ticket) = (self.destination(pinned.as_deref()), arrival.ticket);
        match &question {
            Question::Vector { .. } | Question::Secret => {
                let Registrant { private, public, .. } = Registrant::of(arrival.request, fields)?;
                let (scheme, resync) = match &question {
                    Question::Vector { scheme, resync, .. } => (*scheme, resync.as_deref()),
                    _ => (Scheme::Digest, None),
                };
                self.about(core.ask(ticket, command::MULTIMEDIA_AUTH, hss), [&private, public])
                    .u32(avp::SIP_NUMBER_AUTH_ITEMS, 1)
                    .group(avp::SIP_AUTH_DATA_ITEM, |item| {
                        let item = item.octets(avp::SIP_AUTHENTICATION_SCHEME, scheme.name());
                        resync.iter().fold(item, |item, it| item.octets(avp::SIP_AUTHORIZATION, it))
                    })
                    .finish();
            }
            &Question::Assignment(kind) => {
                let Registrant { private, public, .. } = Registrant::of(arrival.request, fields)?;
                let wishes =
                    Wishes::read(arrival.request, fields, &private, &self.config, self.now())?;
                let user = self.find(public).map(|(user, _)| user);
                let bindings = &wishes.outcome(user.as_deref().map(|it| &**it), &private);
                let watchers = user.as_ref().map_or(&[][..], |user| &user.watchers);
                let request = core.ask(ticket, command::SERVER_ASSIGNMENT, hss);
                let request = self.assign(request, [&private, public], kind);
                self.write_backup(request, &Backup { private: &private, bindings, watchers })
                    .finish();
            }
        }
        self.notes.set(ticket, Note::Hss { question, is_pinned: pinned.is_some() });
        Ok(())
    }

    pub(super) fn take_answer(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        (question, is_pinned): (Question, bool),
        answer: Message<'_>,
    ) -> Result<(), Status> {
        use Outcome::{Base, Experimental};
        let outcome = Outcome::of(answer);
        match (question, outcome) {
            // The user's data may have moved, which the SLF would know.
            (
                question,
                Base(result::UNABLE_TO_DELIVER) | Experimental(experimental::USER_UNKNOWN),
            ) if is_pinned => self.ask(core, arrival, fields, question, None),
            // Whatever the HSS says, the phone has gone.
            (Question::Assignment(kind), _)
                if outcome.is_success() || kind == assignment::USER_DEREGISTRATION =>
            {
                self.bind(core, arrival, fields, (kind, answer))
            }
            (Question::Vector { .. }, _) if outcome.is_success() => {
                self.challenge(core, arrival, fields, answer)
            }
            (Question::Secret, _) if outcome.is_success() => {
                self.verify_anew(core, arrival, fields, answer)
            }
            (
                Question::Vector { scheme, is_last: false, .. },
                Experimental(experimental::AUTH_SCHEME_NOT_SUPPORTED),
            ) => {
                let question =
                    Question::Vector { scheme: scheme.other(), is_last: true, resync: None };
                let hss = self.home_of(answer);
                self.ask(core, arrival, fields, question, hss)
            }
            (
                Question::Vector { .. } | Question::Secret | Question::Assignment(_),
                Base(result::AUTHORIZATION_REJECTED)
                | Experimental(
                    experimental::USER_UNKNOWN
                    | experimental::IDENTITIES_DONT_MATCH
                    | experimental::AUTH_SCHEME_NOT_SUPPORTED,
                ),
            ) => Err(Status::new(403, "Refused By The HSS")),
            (question, _) => {
                self.counters.hss_failed.bump();
                outcome.report(
                    &self.log,
                    if matches!(question, Question::Vector { .. } | Question::Secret) {
                        "MAR"
                    } else {
                        "SAR"
                    },
                );
                Err(HSS_UNAVAILABLE)
            }
        }
    }

    /// A SAR whose answer changes nothing.
    pub(super) fn tell_hss(
        &self,
        core: &mut Core<'_, '_>,
        home: Option<&Home>,
        identities: [&[u8]; 2],
        kind: u32,
    ) {
        self.assign(
            core.tell(command::SERVER_ASSIGNMENT, self.destination(home)),
            identities,
            kind,
        )
        .finish();
    }

    /// With the backup of that private identity's contacts, if it has any.
    pub(super) fn tell_hss_about(
        &self,
        core: &mut Core<'_, '_>,
        user: &User,
        private: &[u8],
        kind: u32,
    ) {
        let request = core.tell(command::SERVER_ASSIGNMENT, self.destination(user.home.as_deref()));
        let request =
            self.assign(request, [private, user.profile.identity(0).uri.as_bytes()], kind);
        self.write_backup(
            request,
            &Backup { private, bindings: &user.bindings, watchers: &user.watchers },
        )
        .finish();
    }

    pub(super) fn assign<'a>(
        &self,
        request: Builder<'a>,
        identities: [&[u8]; 2],
        kind: u32,
    ) -> Builder<'a> {
        let features = [
            (feature::SHARED_IFC, self.config.has_shared_sets()),
            (feature::IMS_RESTORATION, self.restoration().enabled),
            (feature::PCSCF_RESTORATION, self.lost_pcscf() == LostPcscf::Standard),
        ];
        let features = features.iter().filter(|(_, is_on)| *is_on).map(|(bit, _)| bit).sum();
        self.about(request, identities)
            .u32(avp::SERVER_ASSIGNMENT_TYPE, kind)
            .u32(avp::USER_DATA_ALREADY_AVAILABLE, (kind == assignment::RE_REGISTRATION).into())
            .group(avp::SUPPORTED_FEATURES, |it| {
                it.u32(avp::VENDOR_ID, VENDOR_3GPP)
                    .u32(avp::FEATURE_LIST_ID, 1)
                    .u32(avp::FEATURE_LIST, features)
            })
    }

    fn about<'a>(&self, request: Builder<'a>, [private, public]: [&[u8]; 2]) -> Builder<'a> {
        let request =
            if private.is_empty() { request } else { request.octets(avp::USER_NAME, private) };
        request
            .octets(avp::PUBLIC_IDENTITY, cx::public_identity(public))
            .octets(avp::SERVER_NAME, self.shared.name.0.as_bytes())
    }

    pub(super) fn destination<'a>(&'a self, home: Option<&'a Home>) -> Option<&'a str> {
        home.map(|it| &*it.host).or(self.config.hss.as_ref().map(|name| &*name.0))
    }

    pub(super) fn home_of(&mut self, answer: Message<'_>) -> Option<Arc<Home>> {
        let host = str::from_utf8(answer.find(avp::ORIGIN_HOST)?.data())
            .ok()
            .filter(|it| it.len() <= 255)?;
        let number = |list: Avp<'_>, key| list.members().first(key).and_then(Avp::as_u32);
        let list = answer
            .avps()
            .every(avp::SUPPORTED_FEATURES)
            .find(|&it| number(it, avp::FEATURE_LIST_ID) == Some(1));
        let features = list.and_then(|list| number(list, avp::FEATURE_LIST)).unwrap_or(0);
        let known = self.homes.iter().find(|it| *it.host == *host && it.features == features);
        Some(known.cloned().unwrap_or_else(|| {
            self.homes.truncate(MAX_HOMES - 1);
            self.homes.push_mut(Arc::new(Home { host: host.into(), features })).clone()
        }))
    }

    /// None if the message has none.
    pub(super) fn profile_in(&self, message: Message<'_>) -> Result<Option<Profile>, Status> {
        let Some(xml) = message.find(avp::USER_DATA) else { return Ok(None) };
        let (profile, problems) = self.shared.compiler.compile(xml.data()).map_err(|why| {
            self.counters.hss_failed.bump();
            self.log
                .complain(move |f| write!(f, "the HSS sent a profile that cannot be used: {why}"));
            NO_PROFILE
        })?;
        self.counters.criteria_skipped.add(problems.len() as u64);
        for problem in problems {
            let user = profile.identity(0).uri.to_owned();
            self.log.complain(move |f| write!(f, "in the profile of {user}: {problem}"));
        }
        Ok(Some(profile))
    }
}
