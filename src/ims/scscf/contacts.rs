//! What a REGISTER asks for, and what that does to a user's contacts (RFC 3261 10.3).

use std::time::Duration;

use imsplane_hw::clock::Time;

use super::change::{Audience, Draft, Ending};
use super::user::{Binding, FlowId, User};
use crate::control::config::cscf::Scscf as Config;
use crate::ims::headers::{self, TOO_LONG};
use crate::ims::ifc::RegistrationType;
use crate::ims::registry::Texts;
use crate::wire::diameter::assignment;
use crate::wire::sip::{Address, Fields, Request, Scheme, Status, Uri, fields, write};

/// For one user. A further one takes the place of that which would end first.
pub const MAX_CONTACTS: usize = 8;
const BAD_CONTACT: Status = Status::bad_request("Bad Contact");
const OUT_OF_ORDER: Status = Status::bad_request("CSeq Is Out Of Order");
/// Those that are the registrar's to write.
const OUR_PARAMS: [&[u8]; 3] = [b"expires", b"pub-gruu", b"temp-gruu"];

pub struct Wishes {
    kept: Vec<Binding>,
    removed: Vec<Binding>,
    removes_all: bool,
    pub path: Vec<u8>,
    /// The least that we grant, if a contact asks for less.
    pub too_brief: Option<Duration>,
}

impl Wishes {
    pub fn read(
        request: &Request<'_>,
        fields: &Fields<'_>,
        private: &[u8],
        config: &Config,
        now: Time,
    ) -> Result<Wishes, Status> {
        let path = headers::joined(fields, "Path").ok_or(Status::bad_request("Bad Path"))?;
        let (least, most) = (config.min_expires.0.min(config.max_expires.0), config.max_expires.0);
        let (mut kept, mut removed, mut too_brief) = (Vec::new(), Vec::new(), None);
        let contacts = Vec::from_iter(fields.values("Contact").take(MAX_CONTACTS + 1));
        let removes_all =
            contacts == [b"*"] && headers::expiry_of(b"*", fields) == Some(Duration::ZERO);
        if contacts.len() > MAX_CONTACTS {
            return Err(Status::new(403, "Too Many Contacts"));
        }
        for value in contacts.into_iter().filter(|_| !removes_all) {
            let contact = normalised(value).ok_or(BAD_CONTACT)?;
            let lifetime = headers::expiry_of(value, fields).unwrap_or(most).min(most);
            let binding = Binding {
                texts: Texts::new([&contact, &path, request.call_id, private]).ok_or(TOO_LONG)?,
                since: now,
                expires: now + lifetime,
                flow: FlowId::new(private, &path),
                cseq: request.cseq,
                is_refreshed: false,
                has_gruus: fields.lists("Supported", "gruu") || fields.lists("Require", "gruu"),
            };
            too_brief = too_brief.or((!lifetime.is_zero() && lifetime < least).then_some(least));
            if lifetime.is_zero() { removed.push(binding) } else { kept.push(binding) }
        }
        Ok(Wishes { kept, removed, removes_all, path, too_brief })
    }

    /// The Server-Assignment-Type that the HSS must be sent. None for a mere query.
    pub fn assignment(&self, user: Option<&User>, private: &[u8]) -> Result<Option<u32>, Status> {
        let own = || user.iter().flat_map(|it| &it.bindings).filter(|it| it.is_of(private));
        let is_stale = |new: &Binding| {
            own().any(|old| {
                old.id() == new.id() && old.call_id() == new.call_id() && old.cseq >= new.cseq
            })
        };
        if self.kept.iter().chain(&self.removed).any(is_stale) {
            return Err(OUT_OF_ORDER);
        }
        let stays = !self.kept.is_empty() || own().any(|binding| !self.removes(binding, private));
        Ok(match (own().next().is_some(), stays) {
            _ if self.kept.is_empty() && self.removed.is_empty() && !self.removes_all => None,
            (true, true) => Some(assignment::RE_REGISTRATION),
            (false, true) => Some(assignment::REGISTRATION),
            (_, false) => Some(assignment::USER_DEREGISTRATION),
        })
    }

    /// The user's contacts, once it is granted.
    pub fn outcome(&self, user: Option<&User>, private: &[u8]) -> Vec<Binding> {
        let is_replaced = |old: &Binding| {
            self.kept.iter().any(|new| old.id() == new.id() || is_same_uri(old, new))
        };
        let old = user
            .iter()
            .flat_map(|it| &it.bindings)
            .filter(|it| !self.removes(it, private) && !is_replaced(it));
        self.kept.iter().chain(old).take(MAX_CONTACTS).cloned().collect()
    }

    /// None if nothing has changed.
    pub fn apply(&self, draft: &mut Draft, private: &[u8]) -> Option<RegistrationType> {
        let before = draft.user.bindings.len();
        draft.end(Ending::Unregistered, |binding| self.removes(binding, private));
        let mut kind = (draft.user.bindings.len() < before).then_some(RegistrationType::Removal);
        for new in &self.kept {
            let is_it = |old: &mut Binding| old.id() == new.id() || is_same_uri(old, new);
            let is_refreshed = draft.user.bindings.extract_if(.., is_it).count() > 0;
            if draft.user.bindings.len() == MAX_CONTACTS {
                let soonest =
                    draft.user.bindings.iter().min_by_key(|it| it.expires).map(Binding::id);
                draft.end(Ending::Unregistered, |binding| Some(binding.id()) == soonest);
            }
            draft.user.bindings.push(Binding { is_refreshed, ..new.clone() });
            draft.audience = Audience::Everyone;
            let is_initial = !is_refreshed || kind == Some(RegistrationType::Initial);
            kind = Some(if is_initial {
                RegistrationType::Initial
            } else {
                RegistrationType::Refresh
            });
        }
        kind
    }

    fn removes(&self, binding: &Binding, private: &[u8]) -> bool {
        let is_named = |it: &Binding| it.id() == binding.id() || is_same_uri(binding, it);
        binding.is_of(private) && (self.removes_all || self.removed.iter().any(is_named))
    }
}

/// For where only one of the two names its device. Two that do may have one address, behind two NATs.
fn is_same_uri(a: &Binding, b: &Binding) -> bool {
    a.is_of(b.private()) && a.uri() == b.uri() && a.instance().and(b.instance()).is_none()
}

/// Its URI in brackets, and the parameters that are the phone's.
pub fn normalised(value: &[u8]) -> Option<Vec<u8>> {
    let is_usable = |uri: &Uri<'_>| {
        matches!(uri.scheme, Scheme::Sip | Scheme::Sips) && uri.is_quotable() && !uri.has_headers
    };
    let uri = Uri::parse(Address::parse(value)?.uri).filter(is_usable)?;
    let mut contact = [b"<", uri.text, b">"].concat();
    for (name, value) in fields::params(value) {
        if !OUR_PARAMS.iter().any(|ours| name.eq_ignore_ascii_case(ours)) {
            write::all(&mut contact, [b";", name, &b"="[..value.len().min(1)], value]);
        }
    }
    Some(contact)
}
