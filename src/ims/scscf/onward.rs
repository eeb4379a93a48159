//! Where a request goes once its chain has run: to the user's phones, or away to its target.

use smallvec::SmallVec;

use super::chain::Chain;
use super::contacts::MAX_CONTACTS;
use super::reattach::Ringing;
use super::user::{Binding, User};
use super::{Note, Scscf, TEMPORARY_GRUU, gruu};
use crate::control::config::cscf::OtherDomains;
use crate::ims::headers::{
    self, ASSERTED_IDENTITY, RETARGET_CONTINUE, RETARGET_TO, SERVED_USER, USER_UNKNOWN,
};
use crate::ims::icscf::RESELECTION;
use crate::ims::identity::{Canonical, Number, Parts, unescaped};
use crate::ims::registry::{Held, unlisted};
use crate::sip::{Arrival, Core, Edit, Next, Passing};
use crate::wire::sip::{Fields, Method, Status, Uri};

const CALLED_PARTY: &str = "P-Called-Party-ID";
const OTHER_DOMAIN: Status = Status::new(404, "Not A Domain Of This Network");

/// Which of a user's contacts a URI means.
#[derive(Clone, Copy)]
pub enum Aim<'a> {
    All,
    /// The value of `gr`.
    Device(&'a [u8]),
    /// From a temporary GRUU.
    Registration(u64),
    Contact(&'a [u8]),
}

impl Aim<'_> {
    fn of_identity(uri: &[u8]) -> Aim<'_> {
        Parts::of(uri)
            .and_then(|parts| parts.param(b"gr"))
            .filter(|it| !it.is_empty())
            .map_or(Aim::All, Aim::Device)
    }
}

impl Scscf {
    pub(super) fn send_onward(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: Chain,
    ) -> Result<(), Status> {
        let (uri, deferred) = (&arrival.request.uri, self.deferred_target(&chain, fields));
        let target = deferred.unwrap_or(uri.text.strip_suffix(RESELECTION).unwrap_or(uri.text));
        if let Some(route) = arrival.next_route {
            let edit = leaving(core, fields, target);
            core.forward(arrival, Next::Uri(route.text), edit);
            return Ok(());
        } else if !chain.is_terminating() {
            return self.send_away(core, arrival, fields, chain, target);
        }
        let is_as_it_came = !chain.has_returned && chain.next == 0 && chain.rings == 0;
        if is_as_it_came && !uri.user().starts_with(TEMPORARY_GRUU) {
            let user = chain.user.clone();
            return self.ring(
                core,
                arrival,
                fields,
                chain,
                (user, target, Aim::of_identity(target)),
            );
        }
        let user = self.latest_of(&chain);
        match self.aim(&user, target) {
            Some(aim) => self.ring(core, arrival, fields, chain, (user, target, aim)),
            None => self.send_away(core, arrival, fields, chain, target),
        }
    }

    /// The user may have registered, or gone, while a server had the request.
    pub(super) fn latest_of(&self, chain: &Chain) -> Held<User> {
        let latest = self.find(chain.identity().uri.as_bytes());
        latest.map_or_else(|| unlisted(User::new(chain.user.profile.clone())), |(user, _)| user)
    }

    /// None if the URI is not this user's.
    pub(super) fn aim<'a>(&self, user: &User, uri: &'a [u8]) -> Option<Aim<'a>> {
        if let Some((key, registration)) =
            Parts::of(uri).and_then(|it| self.read_temporary_gruu(it.user))
        {
            return (key == user.key(self.keys())).then_some(Aim::Registration(registration));
        } else if user.bindings.iter().any(|binding| binding.uri() == uri) {
            return Some(Aim::Contact(uri));
        }
        let wanted = Canonical::of(uri)?;
        let is_theirs =
            user.unbarred().any(|it| Canonical::of(it.uri.as_bytes()).as_ref() == Some(&wanted));
        is_theirs.then(|| Aim::of_identity(uri))
    }

    /// All the contacts that are meant, at once.
    fn ring(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: Chain,
        (user, target, aim): (Held<User>, &[u8], Aim<'_>),
    ) -> Result<(), Status> {
        if !user.is_registered() && self.is_awaited(&user) {
            return self.hold(core, arrival, fields, chain, user);
        } else if !user.is_registered() {
            return self.give_up(core, arrival, fields, Some(&chain), headers::NOT_REGISTERED);
        }
        let is_meant = |binding: &&Binding| match aim {
            Aim::All => true,
            Aim::Device(device) => gruu::device(binding).is_some_and(|it| unescaped(device).eq(it)),
            Aim::Registration(registration) => self.registration_of(binding) == registration,
            Aim::Contact(uri) => binding.uri() == uri,
        };
        let mut meant = SmallVec::<[&Binding; MAX_CONTACTS]>::new();
        // Of one device's flows only the latest, or it would ring twice (RFC 5626 7).
        for binding in user.bindings.iter().rev().filter(is_meant) {
            let is_same_device = |other: &&Binding| {
                other.is_of(binding.private())
                    && other.instance().is_some_and(|it| Some(it) == binding.instance())
            };
            if !meant.iter().any(is_same_device) {
                meant.push(binding);
            }
        }
        let called =
            if let Aim::Contact(_) = aim { chain.identity().uri.as_bytes() } else { target };
        if meant.first().ok_or(headers::NOT_REGISTERED)?.path() != b"" {
            core.keep_vigil(arrival.ticket);
        }
        let is_partial = !matches!(aim, Aim::All) && meant.len() < user.bindings.len();
        for binding in meant {
            let (mut edit, path) = (leaving(core, fields, binding.uri()), binding.path());
            edit.add(CALLED_PARTY, [b"<", called, b">"]);
            if !path.is_empty() {
                edit.add("Route", [path]);
            }
            core.forward(
                arrival,
                Next::Uri(headers::first_uri(path).unwrap_or(binding.uri())),
                edit,
            );
        }
        if self.restoration().enabled {
            core.watch_for_failure(arrival.ticket);
            let ringing = Ringing {
                chain,
                rung: user,
                at: self.now(),
                is_partial,
                is_lost: false,
                is_answered: false,
            };
            self.notes.set(arrival.ticket, Note::Ringing(ringing));
        }
        Ok(())
    }

    /// No contact can be reached. The telephone network may still find the callee, by their number.
    pub(super) fn give_up(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: Option<&Chain>,
        otherwise: Status,
    ) -> Result<(), Status> {
        let gateway = self.config.gateway.as_ref().filter(|_| *self.restoration().gateway_fallback);
        let gateway =
            gateway.filter(|_| arrival.request.method == Method::Invite).ok_or(otherwise)?;
        let own = chain.iter().flat_map(|it| it.user.unbarred()).map(|it| it.uri.as_bytes());
        let number = [arrival.request.uri.text]
            .into_iter()
            .chain(own)
            .find_map(|it| Parts::of(it)?.number());
        let mut uri = Vec::new();
        number.ok_or(otherwise)?.write_tel_uri(&mut uri);
        self.counters.gateway_requests.bump();
        let edit = leaving(core, fields, &uri);
        core.forward(arrival, Next::Uri(gateway.as_bytes()), edit);
        Ok(())
    }

    fn send_away(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: Chain,
        target: &[u8],
    ) -> Result<(), Status> {
        let (config, parts) = (&self.config, Parts::of(target).ok_or(USER_UNKNOWN)?);
        let is_ours = parts.host.is_empty()
            || headers::is_among(config.domains(), parts.host)
            || parts.user.starts_with(TEMPORARY_GRUU);
        if !is_ours {
            let mut edit = leaving(core, fields, target);
            let next = match &config.other_domains {
                OtherDomains::Refuse => return Err(OTHER_DOMAIN),
                OtherDomains::Border(border) => Next::Uri(border.as_bytes()),
                // An address is no domain.
                OtherDomains::Dns if Uri::parse(target).is_some_and(|it| it.at.ip().is_some()) => {
                    return Err(OTHER_DOMAIN);
                }
                OtherDomains::Dns => {
                    headers::remove_secrets(fields, &mut edit);
                    Next::Outside(target)
                }
            };
            core.forward(arrival, next, edit);
            return Ok(());
        }
        match parts.number() {
            Some(number) if self.is_foreign(number) => {
                return self.send_to_gateway(core, arrival, fields, &chain);
            }
            Some(_) if config.gateway.is_some() => {
                self.notes.set(arrival.ticket, Note::Lookup { chain, is_unknown: false });
                core.watch_for_failure(arrival.ticket);
            }
            _ => {}
        }
        let edit = leaving(core, fields, target);
        core.keep_vigil(arrival.ticket);
        core.forward(arrival, Next::Uri(self.icscf.as_bytes()), edit);
        Ok(())
    }

    fn is_foreign(&self, number: Number<'_>) -> bool {
        let starts_with =
            |prefix: &[u8]| number.digits().take(prefix.len()).eq(prefix.iter().copied());
        let ours = self.config.numbers.as_ref().filter(|_| number.is_global());
        ours.is_some_and(|ours| !ours.iter().any(|prefix| starts_with(&prefix.0)))
    }

    /// The telephone network needs the caller's number, whichever identity they chose.
    pub(super) fn send_to_gateway(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: &Chain,
    ) -> Result<(), Status> {
        let gateway = self.config.gateway.as_ref().ok_or(USER_UNKNOWN)?;
        let target = self.deferred_target(chain, fields).unwrap_or(arrival.request.uri.text);
        let mut edit = leaving(core, fields, target.strip_suffix(RESELECTION).unwrap_or(target));
        let is_tel = |uri: &[u8]| uri.starts_with(b"tel:");
        let mut asserted = fields.addresses(ASSERTED_IDENTITY).map(|address| address.uri);
        if let (Some(only), None) = (asserted.next(), asserted.next())
            && !is_tel(only)
            && self.aim(&chain.user, only).is_some()
            && let Some(number) = chain.user.unbarred().find(|it| is_tel(it.uri.as_bytes()))
        {
            edit.add(ASSERTED_IDENTITY, [b"<", number.uri.as_bytes(), b">"]);
        }
        self.counters.gateway_requests.bump();
        core.forward(arrival, Next::Uri(gateway.as_bytes()), edit);
        Ok(())
    }
}

/// Whether a refusal is an I-CSCF's word that a number is not ours. One from a callee's phone has
/// their identity in it.
pub fn says_unknown(&Passing { message, code, .. }: &Passing<'_>) -> bool {
    let is_ours = headers::is_status(message, USER_UNKNOWN);
    (code == 604 || is_ours) && Fields::of(message).value(ASSERTED_IDENTITY).is_none()
}

/// For a request that goes to `uri`, without what was only for the chain.
fn leaving(core: &mut Core<'_, '_>, fields: &Fields<'_>, uri: &[u8]) -> Edit {
    let mut edit = core.edit();
    edit.remove_all(fields, &[SERVED_USER, RETARGET_CONTINUE, RETARGET_TO, CALLED_PARTY]);
    edit.uri.extend_from_slice(uri);
    edit
}
