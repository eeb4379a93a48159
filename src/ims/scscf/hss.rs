//! The S-CSCF's side of Cx: what it asks, and what the HSS orders (TS 29.228 6.1 to 6.3).

use std::sync::Arc;

use super::challenge::Scheme;
use super::change::{Audience, Change, Draft, Ending};
use super::registrar::NO_PROFILE;
use super::user::{User, is_same_private, private_key};
use super::{Note, Scscf, session};
use crate::ims::cx::{self, Outcome};
use crate::ims::headers::{self, HSS_UNAVAILABLE, Registrant};
use crate::ims::profile::Profile;
use crate::ims::registry::{Held, Writer};
use crate::sip::{Arrival, Core};
use crate::wire::diameter::{
    Avp, Builder, Message, VENDOR_3GPP, assignment, avp, command, deregistration, experimental,
    feature, result,
};
use crate::wire::sip::{Fields, Status};

const MAX_HSS_NAMES: usize = 64;
/// Of each kind, in one RTR.
const MAX_IDENTITIES: usize = 256;

pub enum Question {
    /// MAR. Unless it `is_last`, the other scheme is asked for if the user lacks this one.
    Vector { scheme: Scheme, is_last: bool, resync: Option<Box<[u8]>> },
    /// MAR, for the secret of a phone that has answered a Digest challenge under another name.
    Secret,
    /// SAR, for a REGISTER.
    Assignment(u32),
    /// SAR, for a request to or for a user that we do not have.
    Profile,
}

impl Scscf {
    pub(super) fn ask(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        question: Question,
        pinned: Option<Arc<str>>,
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
                self.assign(
                    core.ask(ticket, command::SERVER_ASSIGNMENT, hss),
                    [&private, public],
                    kind,
                );
            }
            Question::Profile => {
                let public = session::served_identity(arrival, fields)?;
                let request = core.ask(ticket, command::SERVER_ASSIGNMENT, hss);
                self.assign(request, [b"", public], assignment::UNREGISTERED_USER);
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
                let hss = self.hss_of(answer);
                self.ask(core, arrival, fields, question, hss)
            }
            (Question::Profile, _) if outcome.is_success() => {
                self.serve_fetched(core, arrival, fields, answer)
            }
            (Question::Profile, Experimental(experimental::USER_UNKNOWN)) => {
                Err(headers::USER_UNKNOWN)
            }
            (
                Question::Profile,
                Experimental(
                    experimental::IDENTITY_ALREADY_REGISTERED | experimental::IN_ASSIGNMENT_TYPE,
                ),
            ) => Err(headers::NOT_REGISTERED),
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
        hss: Option<&str>,
        identities: [&[u8]; 2],
        kind: u32,
    ) {
        self.assign(core.tell(command::SERVER_ASSIGNMENT, self.destination(hss)), identities, kind);
    }

    pub(super) fn tell_hss_about(
        &self,
        core: &mut Core<'_, '_>,
        user: &User,
        private: &[u8],
        kind: u32,
    ) {
        self.tell_hss(
            core,
            user.hss.as_deref(),
            [private, user.profile.identity(0).uri.as_bytes()],
            kind,
        );
    }

    fn assign(&self, request: Builder<'_>, identities: [&[u8]; 2], kind: u32) {
        let features = u32::from(self.shared.config.has_shared_sets()) * feature::SHARED_IFC;
        self.about(request, identities)
            .u32(avp::SERVER_ASSIGNMENT_TYPE, kind)
            .u32(avp::USER_DATA_ALREADY_AVAILABLE, (kind == assignment::RE_REGISTRATION).into())
            .group(avp::SUPPORTED_FEATURES, |it| {
                it.u32(avp::VENDOR_ID, VENDOR_3GPP)
                    .u32(avp::FEATURE_LIST_ID, 1)
                    .u32(avp::FEATURE_LIST, features)
            })
            .finish();
    }

    fn about<'a>(&self, request: Builder<'a>, [private, public]: [&[u8]; 2]) -> Builder<'a> {
        let request =
            if private.is_empty() { request } else { request.octets(avp::USER_NAME, private) };
        request
            .octets(avp::PUBLIC_IDENTITY, cx::public_identity(public))
            .octets(avp::SERVER_NAME, self.shared.name.0.as_bytes())
    }

    fn destination<'a>(&'a self, pinned: Option<&'a str>) -> Option<&'a str> {
        pinned.or(self.shared.config.hss.as_ref().map(|name| &*name.0))
    }

    pub(super) fn hss_of(&mut self, answer: Message<'_>) -> Option<Arc<str>> {
        let name = str::from_utf8(answer.find(avp::ORIGIN_HOST)?.data()).ok()?;
        if !self.hss_names.iter().any(|known| **known == *name) && name.len() <= 255 {
            self.hss_names.truncate(MAX_HSS_NAMES - 1);
            self.hss_names.push(name.into());
        }
        self.hss_names.iter().find(|known| ***known == *name).cloned()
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

    pub(super) fn obey_hss(&mut self, core: &mut Core<'_, '_>, request: Message<'_>) {
        let changes = match request.header().command {
            command::REGISTRATION_TERMINATION => Ok(self.terminate(request)),
            _ => self.replace_profile(request),
        };
        let answer = core.cx().answer(request);
        match changes {
            Ok(changes) => {
                let associated =
                    request.find(avp::ASSOCIATED_IDENTITIES).map_or(&[][..], Avp::bytes);
                answer.result(result::SUCCESS).raw(associated).finish();
                changes.iter().for_each(|change| self.announce(core, change));
            }
            Err(code) => answer
                .group(avp::EXPERIMENTAL_RESULT, |it| {
                    it.u32(avp::VENDOR_ID, VENDOR_3GPP).u32(avp::EXPERIMENTAL_RESULT_CODE, code)
                })
                .finish(),
        }
    }

    /// RTR. A user that we do not have is as the HSS wants them.
    fn terminate(&self, request: Message<'_>) -> Vec<Change> {
        self.counters.terminations.bump();
        let reason = request
            .find(avp::DEREGISTRATION_REASON)
            .and_then(|it| it.members().first(avp::REASON_CODE));
        let reason = reason.and_then(Avp::as_u32).unwrap_or(deregistration::PERMANENT_TERMINATION);
        let associated = request.find(avp::ASSOCIATED_IDENTITIES).into_iter();
        let names = associated.flat_map(|it| it.members().every(avp::USER_NAME));
        let privates = Vec::from_iter(
            request
                .find(avp::USER_NAME)
                .into_iter()
                .chain(names)
                .take(MAX_IDENTITIES)
                .map(Avp::data),
        );

        let mut writer = self.shared.users.write();
        let publics = request.avps().every(avp::PUBLIC_IDENTITY).take(MAX_IDENTITIES);
        let mut users: Vec<Held<User>> = match request.find(avp::PUBLIC_IDENTITY) {
            Some(_) => publics.filter_map(|it| Some(self.find(it.data())?.0)).collect(),
            None => privates.iter().flat_map(|it| self.users_of(&writer, it)).collect(),
        };
        users.sort_by_cached_key(|user| user.key(self.keys()));
        users.dedup_by(|a, b| Held::ptr_eq(a, b));
        let mut change = |user| {
            let mut draft = Draft::of(user);
            let is_named = |private: &[u8]| privates.iter().any(|it| is_same_private(it, private));
            match reason {
                // The phone is registering there, and the servers will hear of it from there. Word
                // from us could only undo that.
                deregistration::NEW_SERVER_ASSIGNED => {
                    draft.user.watchers.clear();
                    draft.user.bindings.retain(|binding| !is_named(binding.private()));
                }
                deregistration::REMOVE_SCSCF => {}
                deregistration::SERVER_CHANGE => {
                    draft.end(Ending::Deactivated, |it| is_named(it.private()))
                }
                _ => draft.end(Ending::Rejected, |it| is_named(it.private())),
            }
            draft.user.unregistered = None;
            draft.commit(&mut writer, self.now())
        };
        users.into_iter().map(&mut change).collect()
    }

    fn users_of(&self, writer: &Writer<'_, User>, private: &[u8]) -> Vec<Held<User>> {
        let mut users = writer.group(private_key(self.keys(), private));
        users.retain(|user| user.privates().any(|it| is_same_private(it, private)));
        users
    }

    /// PPR. The error is an experimental result.
    fn replace_profile(&self, request: Message<'_>) -> Result<Vec<Change>, u32> {
        let profile =
            self.profile_in(request).map_err(|_| experimental::NOT_SUPPORTED_USER_DATA)?;
        let Some(profile) = profile else { return Ok(Vec::new()) };
        let mut writer = self.shared.users.write();
        let by_identity = profile.identities().find_map(|it| Some(self.find(it.uri.as_bytes())?.0));
        let by_private = || {
            let private = request.find(avp::USER_NAME)?.data();
            <[_; 1]>::try_from(self.users_of(&writer, private)).ok().map(|[only]| only)
        };
        let mut draft =
            Draft::of(by_identity.or_else(by_private).ok_or(experimental::USER_UNKNOWN)?);
        if !draft
            .user
            .unbarred()
            .map(|it| it.uri)
            .eq(profile.identities().filter(|it| !it.is_barred).map(|it| it.uri))
        {
            draft.audience = Audience::Everyone;
        }
        draft.user.profile = profile;
        self.counters.profiles_pushed.bump();
        Ok(vec![draft.commit(&mut writer, self.now())])
    }
}
