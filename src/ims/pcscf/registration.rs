//! What a P-CSCF knows of one phone.

use std::net::{IpAddr, SocketAddr};

use imsplane_hw::clock::Time;
use smallvec::SmallVec;

use crate::ims::headers;
use crate::ims::identity::Canonical;
use crate::ims::registry::{Key, Keys, Of, Record, Texts};
use crate::sip::Flow;
use crate::wire::sip::{Fields, Uri, Via};

#[derive(Clone, Debug)]
pub struct Registration {
    /// What its Path is made of.
    pub key: Key,
    pub is_outbound: bool,
    pub origin: Origin,
    pub flow: Flow,
    /// When the REGISTER came that last made or refreshed it.
    pub asked_at: Time,
    pub expires: Time,
    pub keep_alive_at: Time,
    /// The identity that registered; those that may be asserted, with a space between them; the
    /// Service-Route; and the Contact's URI.
    pub texts: Texts<4>,
}

/// Where a registration's requests may come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    kind: Kind,
    address: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// No NAT is in the way, and the phone listens at the address. It may send from there over UDP,
    /// or name it in the Via of a TCP connection: handsets change to that for a large request.
    Host,
    Udp,
    Tcp,
    Tls,
}

impl Origin {
    pub fn of(flow: &Flow, via: &Via<'_>) -> Origin {
        let is_direct = via.sent_by.ip() == Some(flow.remote.ip())
            && !flow.is_tls()
            && (!flow.is_udp() || flow.remote.port() == flow.listening_port);
        match is_direct {
            true => Origin::host(flow.listening_at().address),
            false => Origin::exactly(flow),
        }
    }

    pub fn host(address: SocketAddr) -> Origin {
        Origin { kind: Kind::Host, address }
    }

    pub fn exactly(flow: &Flow) -> Origin {
        let stream = if flow.is_tls() { Kind::Tls } else { Kind::Tcp };
        Origin { kind: if flow.is_udp() { Kind::Udp } else { stream }, address: flow.remote }
    }

    /// A phone may have learnt its public address, and changed its Via, since it registered.
    pub fn candidates(flow: &Flow, via: &Via<'_>) -> [Origin; 2] {
        let (likeliest, exact) = (Origin::of(flow, via), Origin::exactly(flow));
        let as_host = Origin::host(flow.remote);
        [likeliest, if likeliest == exact && flow.is_udp() { as_host } else { exact }]
    }

    pub fn needs_keep_alives(&self) -> bool {
        self.kind == Kind::Udp
    }

    pub fn key(&self, keys: &Keys) -> Key {
        self.key_with(keys, &[])
    }

    pub fn key_of(&self, keys: &Keys, identity: &[u8]) -> Option<Key> {
        Some(self.key_with(keys, Canonical::of(identity)?.as_bytes()))
    }

    fn key_with(&self, keys: &Keys, identity: &[u8]) -> Key {
        let ip = match self.address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let [high, low] = self.address.port().to_be_bytes();
        keys.key(Of::Flow, [&ip.octets(), &[self.kind as u8, high, low], identity])
    }
}

impl Registration {
    /// The first is the default (RFC 7315 4.1).
    pub fn identities(&self) -> impl Iterator<Item = &[u8]> {
        self.texts.all()[1].split(|&byte| byte == b' ')
    }

    /// The default, if there are not so many.
    pub fn identity(&self, position: usize) -> &[u8] {
        self.identities().nth(position).or(self.identities().next()).unwrap_or_default()
    }

    pub fn service_route(&self) -> &[u8] {
        self.texts.all()[2]
    }

    /// Anyone behind the same NAT can name the phone's port in a Via. So a request on another flow
    /// must show the Service-Route, which only the phone has been told.
    pub fn owns(&self, flow: &Flow, fields: &Fields<'_>) -> bool {
        let user = |uri| Uri::parse(uri).map(|uri| uri.user());
        let is_shown = |given| fields.addresses("Route").any(|it| user(it.uri) == Some(given));
        (flow.transport, flow.remote) == (self.flow.transport, self.flow.remote)
            || headers::first_uri(self.service_route()).and_then(user).is_some_and(is_shown)
    }

    /// The same for each registration of its user, whichever of their identities made it.
    pub fn user(&self, keys: &Keys) -> Option<Key> {
        Some(keys.key(Of::Public, [Canonical::of(self.identity(0))?.as_bytes()]))
    }

    pub fn contact(&self) -> &[u8] {
        self.texts.all()[3]
    }
}

impl Record for Registration {
    /// Its identities in their order, then the one that registered, then its origin alone.
    fn keys(&self, keys: &Keys) -> SmallVec<[Key; 4]> {
        let identities = self.identities().chain([self.texts.all()[0]]);
        let of_identities = identities.filter_map(|identity| self.origin.key_of(keys, identity));
        of_identities.chain([self.origin.key(keys)]).collect()
    }

    fn groups(&self, keys: &Keys) -> SmallVec<[Key; 2]> {
        let is_connection = matches!(self.origin.kind, Kind::Tcp | Kind::Tls);
        is_connection.then(|| self.origin.key(keys)).into_iter().chain(self.user(keys)).collect()
    }

    fn deadline(&self) -> Time {
        self.expires.min(self.keep_alive_at)
    }
}
