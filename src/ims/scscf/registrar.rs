//! An authenticated REGISTER, and its 200 (TS 24.229 5.4.1.2.2).

use super::change::Draft;
use super::contacts::Wishes;
use super::session::ORIGINATING;
use super::third_party::Exchange;
use super::user::{FlowId, User};
use super::{Scscf, gruu, public_key};
use crate::ims::headers::{self, Registrant};
use crate::ims::profile::Profile;
use crate::ims::registry::{Held, Record};
use crate::sip::{Arrival, Core};
use crate::wire::diameter::{Message, assignment};
use crate::wire::sip::{Fields, Status, Uri, write};

pub const NO_PROFILE: Status = Status::new(500, "HSS Gave No Usable Profile");
const ALL_BARRED: Status = Status::new(403, "Barred");

impl Scscf {
    /// Once the HSS has taken the assignment, or has been told of a de-registration.
    pub(super) fn bind(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        (kind, answer): (u32, Message<'_>),
    ) -> Result<(), Status> {
        let (now, is_leaving) = (self.now(), kind == assignment::USER_DEREGISTRATION);
        let registrant = Registrant::of(arrival.request, fields)?;
        let Registrant { private, public, .. } = &registrant;
        let wishes = Wishes::read(arrival.request, fields, private, &self.config, now)?;
        let profile = if is_leaving { None } else { self.profile_in(answer)? };
        let home = self.home_of(answer).filter(|_| !is_leaving);

        let mut writer = self.shared.users.write();
        let mut draft = match self.draft_for(public, profile) {
            Some(draft) if is_leaving || draft.user.unbarred().next().is_some() => draft,
            Some(_) => return Err(ALL_BARRED),
            None if !is_leaving => return Err(NO_PROFILE),
            None => {
                drop(writer);
                return self.list_contacts(core, arrival, &registrant, &wishes, None);
            }
        };
        // After a restart, the user's other phones would else be lost with the first to register.
        if !draft.user.is_registered() && !is_leaving {
            let saved = self.read_backups(answer).into_iter().map(|(binding, _)| binding);
            draft.user.bindings.extend(saved.filter(|binding| !binding.is_of(private)));
        }
        let registration = wishes.apply(&mut draft, private);
        (draft.user.home, draft.user.unregistered) = (home.or(draft.user.home.take()), None);
        let change = draft.commit(&mut writer, now);
        drop(writer);

        let lines = self.accept(core, arrival, &registrant, &wishes, Some(&change.user));
        self.notify(core, &change);
        if !is_leaving {
            // Another device may have had its only contact displaced.
            self.release(core, &change, assignment::ADMINISTRATIVE_DEREGISTRATION);
            self.end_reattach(&change.user, private);
            self.shared.trigger_times.stop(now, || change.user.keys(self.keys()));
        }
        if let Some(registration) = registration {
            let exchange = Exchange { arrival, fields, response_lines: &lines };
            self.tell_servers(core, &change.user, registration, &exchange);
        }
        Ok(())
    }

    /// The user who has this identity, with their new profile if there is one. None if that lacks
    /// the identity, or there is neither. The caller holds the registry's lock.
    pub(super) fn draft_for(&self, identity: &[u8], profile: Option<Profile>) -> Option<Draft> {
        let Some(profile) = profile else {
            return self.find(identity).map(|(user, _)| Draft::of(user));
        };
        let key_of = |uri: &[u8]| public_key(self.keys(), uri);
        let keys = Vec::from_iter(profile.identities().filter_map(|it| key_of(it.uri.as_bytes())));
        let own = key_of(identity).filter(|key| keys.contains(key))?;
        Some(match [own].iter().chain(&keys).find_map(|&key| self.shared.users.get(key)) {
            None => Draft::new(User::new(profile)),
            Some(old) => {
                let mut draft = Draft::of(old);
                draft.user.profile = profile;
                draft
            }
        })
    }

    /// For a REGISTER that changes nothing, of which nobody else is told.
    pub(super) fn list_contacts(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        registrant: &Registrant<'_>,
        wishes: &Wishes,
        user: Option<Held<User>>,
    ) -> Result<(), Status> {
        self.accept(core, arrival, registrant, wishes, user.as_ref());
        Ok(())
    }

    /// Sends the 200, and returns the headers that are its own.
    fn accept(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        registrant: &Registrant<'_>,
        Wishes { path, .. }: &Wishes,
        user: Option<&Held<User>>,
    ) -> Vec<u8> {
        let mut lines = Vec::with_capacity(1024);
        if let Some(user) = user.filter(|user| user.is_registered()) {
            let flow = FlowId::new(&registrant.private, path);
            self.write_contacts(&mut lines, user, registrant.public, flow);
            if !path.is_empty() {
                write::header(&mut lines, "Path", [path]);
            }
            // RFC 5626 6: the phone is to keep its flow alive.
            if headers::first_uri(path)
                .and_then(Uri::parse)
                .is_some_and(|uri| uri.param(b"ob").is_some())
            {
                write::header(&mut lines, "Require", [b"outbound"]);
            }
            self.shared.name.write_route(
                &mut lines,
                "Service-Route",
                [ORIGINATING, b"-", &flow.text()],
                "",
            );
            let associated =
                Vec::from_iter(user.unbarred().map(|identity| identity.uri)).join(">, <");
            write::header(&mut lines, "P-Associated-URI", [b"<", associated.as_bytes(), b">"]);
        }
        self.counters.registers_accepted.bump();
        core.reply_with(arrival, Status::OK, &lines, &[]);
        lines
    }

    fn write_contacts(&mut self, out: &mut Vec<u8>, user: &User, registered: &[u8], flow: FlowId) {
        for binding in &user.bindings {
            write::all(out, [b"Contact: ", binding.contact(), b";expires="]);
            write::decimal(out, binding.seconds_left(self.now()).max(1));
            if let Some(public) =
                gruu::base(user, registered).and_then(|base| gruu::public(base, binding))
            {
                write::all(out, [b";pub-gruu=\"", &public, b"\""]);
                // A device's temporary one is its own secret.
                if binding.flow == flow {
                    write::all(out, [b";temp-gruu=\"", &self.temporary_gruu(user, binding), b"\""]);
                }
            }
            out.extend_from_slice(b"\r\n");
        }
    }
}
