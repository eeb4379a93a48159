//! Where a request goes once its chain has run: to the user's phones, or away to its target.

use smallvec::SmallVec;

use super::chain::Chain;
use super::contacts::MAX_CONTACTS;
use super::user::{Binding, User};
use super::{Note, Scscf, TEMPORARY_GRUU, gruu};
use crate::control::config::cscf::OtherDomains;
use crate::ims::headers::{self, ASSERTED_IDENTITY, INTERNAL, USER_UNKNOWN};
use crate::ims::identity::{Canonical, Number, Parts, unescaped};
use crate::ims::registry::{Held, unlisted};
use crate::sip::{Arrival, Core, Edit, Next};
use crate::wire::sip::{Fields, Status, Uri};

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

/// A number that has gone to the I-CSCF, with all that it takes to send it to the gateway instead.
pub struct Lookup {
    pub is_unknown: bool,
    chain: Chain,
    edit: Edit,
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
    /// `edit` has what the chain has changed.
    pub(super) fn send_onward(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: &Chain,
        edit: Edit,
    ) -> Result<(), Status> {
        if let Some(route) = arrival.next_route {
            core.forward(arrival, Next::Uri(route.text), edit);
            return Ok(());
        }
        let deferred = edit.uri.clone();
        let target = if deferred.is_empty() { arrival.request.uri.text } else { &deferred };
        if !chain.is_terminating() {
            return self.send_away(core, arrival, fields, (chain, target), edit);
        } else if !chain.has_returned && !arrival.request.uri.user().starts_with(TEMPORARY_GRUU) {
            return self.ring(
                core,
                arrival,
                fields,
                (&chain.user, target, Aim::of_identity(target)),
                edit,
            );
        }
        let user = self.latest_of(chain);
        match self.aim(&user, target) {
            Some(aim @ Aim::Contact(_)) => self.ring(
                core,
                arrival,
                fields,
                (&user, chain.identity().uri.as_bytes(), aim),
                edit,
            ),
            Some(aim) => self.ring(core, arrival, fields, (&user, target, aim), edit),
            None => self.send_away(core, arrival, fields, (chain, target), edit),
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
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        (user, called, aim): (&User, &[u8], Aim<'_>),
        mut common: Edit,
    ) -> Result<(), Status> {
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
        let (last, others) = meant.split_last().ok_or(headers::NOT_REGISTERED)?;
        common.remove_all(fields, &[CALLED_PARTY]);
        common.add(CALLED_PARTY, [b"<", called, b">"]);
        let mut send = |binding: &Binding, mut edit: Edit| {
            edit.uri.clear();
            edit.uri.extend_from_slice(binding.uri());
            if !binding.path().is_empty() {
                edit.add("Route", [binding.path()]);
            }
            core.forward(
                arrival,
                Next::Uri(headers::first_uri(binding.path()).unwrap_or(binding.uri())),
                edit,
            );
        };
        others.iter().for_each(|binding| send(binding, common.clone()));
        send(last, common);
        Ok(())
    }

    fn send_away(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        (chain, target): (&Chain, &[u8]),
        mut edit: Edit,
    ) -> Result<(), Status> {
        let (config, parts) = (&self.shared.config, Parts::of(target).ok_or(USER_UNKNOWN)?);
        let is_ours = parts.host.is_empty()
            || headers::is_among(config.domains(), parts.host)
            || parts.user.starts_with(TEMPORARY_GRUU);
        if !is_ours {
            let hop = match &config.other_domains {
                OtherDomains::Refuse => return Err(OTHER_DOMAIN),
                OtherDomains::Border(border) => border.as_bytes(),
                // An address could be that of a node inside, which trusts us.
                OtherDomains::Dns if Uri::parse(target).is_some_and(|it| it.at.ip().is_some()) => {
                    return Err(OTHER_DOMAIN);
                }
                OtherDomains::Dns => {
                    edit.remove_all(fields, &INTERNAL);
                    edit.remove_all(fields, &["P-Access-Network-Info"]);
                    headers::honour_privacy(&mut edit, fields);
                    target
                }
            };
            core.forward(arrival, Next::Uri(hop), edit);
            return Ok(());
        }
        match parts.number() {
            Some(number) if self.is_foreign(number) => {
                return self.send_to_gateway(core, arrival, fields, chain, edit);
            }
            Some(_) if config.gateway.is_some() => {
                let lookup = Lookup { is_unknown: false, chain: chain.clone(), edit: edit.clone() };
                self.notes.set(arrival.ticket, Note::Lookup(Box::new(lookup)));
                core.watch_for_failure(arrival.ticket);
            }
            _ => {}
        }
        core.forward(arrival, Next::Uri(self.shared.icscf.as_bytes()), edit);
        Ok(())
    }

    fn is_foreign(&self, number: Number<'_>) -> bool {
        let starts_with =
            |prefix: &[u8]| number.digits().take(prefix.len()).eq(prefix.iter().copied());
        let ours = self.shared.config.numbers.as_ref().filter(|_| number.is_global());
        ours.is_some_and(|ours| !ours.iter().any(|prefix| starts_with(&prefix.0)))
    }

    pub(super) fn review_lookup(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        Lookup { is_unknown, chain, edit }: Lookup,
    ) -> Result<(), Status> {
        if is_unknown { self.send_to_gateway(core, arrival, fields, &chain, edit) } else { Ok(()) }
    }

    /// The telephone network needs the caller's number, whichever identity they chose.
    fn send_to_gateway(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        chain: &Chain,
        mut edit: Edit,
    ) -> Result<(), Status> {
        let gateway = self.shared.config.gateway.as_ref().ok_or(USER_UNKNOWN)?;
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
