//! What the S-CSCF is told to do: RTR and PPR (TS 29.228 6.1.3, 6.2.2), and a CFS's directive.

use super::Scscf;
use super::change::{Audience, Change, Draft, Ending};
use super::user::{User, is_same_private, private_key};
use crate::ims::headers::NOT_REGISTERED;
use crate::ims::registry::{Held, Writer};
use crate::ims::transfer::directive::{Directive, NOT_FOR_THIS_ROLE};
use crate::sip::Core;
use crate::wire::diameter::{
    Avp, Message, VENDOR_3GPP, avp, command, deregistration, experimental, result,
};
use crate::wire::sip::Status;

/// Of each kind, in one RTR.
const MAX_IDENTITIES: usize = 256;
const NOT_SUBSCRIBED: Status = Status::new(480, "Phone Has No Subscription To reg");

impl Scscf {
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

    /// As TS 24.229 5.4.1.6, but the registration keeps its length, in case the phone does not come.
    pub(super) fn obey(&mut self, core: &mut Core<'_, '_>, directive: Directive) -> Status {
        let Directive::Reregister(identity) = directive else { return NOT_FOR_THIS_ROLE };
        let Some((user, _)) = self.find(identity.as_bytes()) else { return NOT_REGISTERED };
        if user.watchers.iter().all(|it| it.flow.is_none()) {
            return NOT_SUBSCRIBED;
        }
        let change = self.change(user.key(self.keys()), |draft| {
            (draft.audience, draft.asks_to_register) = (Audience::Everyone, true);
        });
        change.iter().for_each(|change| self.notify(core, change));
        Status::OK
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
