//! What an S-CSCF knows of one implicit registration set.

use std::sync::Arc;

use imsplane_hw::clock::Time;
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::public_key;
use crate::ims::profile::{Profile, PublicIdentity};
use crate::ims::registry::{Key, Keys, Of, Record, Texts};
use crate::wire::sip::fields;

#[derive(Clone, Debug)]
pub struct User {
    pub profile: Profile,
    pub bindings: Vec<Binding>,
    pub watchers: Vec<Watcher>,
    pub home: Option<Arc<Home>>,
    pub unregistered: Option<Box<Unregistered>>,
}

/// The HSS that answered for a user. Naming it spares later requests the SLF.
#[derive(Debug)]
pub struct Home {
    pub host: Box<str>,
    /// Its Feature-List 1.
    pub features: u32,
}

/// The profile of a user with no contact is kept for a while, for their unregistered services.
#[derive(Clone, Debug)]
pub struct Unregistered {
    /// As the HSS named it, or empty.
    pub private: Box<[u8]>,
    pub until: Time,
}

/// A registered contact.
#[derive(Clone, Debug)]
pub struct Binding {
    /// `<URI>` with its parameters, the Path, the Call-ID and the private identity.
    pub texts: Texts<4>,
    /// Of its latest REGISTER, unless that was another S-CSCF's.
    pub since: Time,
    pub expires: Time,
    pub flow: FlowId,
    pub cseq: u32,
    pub is_refreshed: bool,
    pub has_gruus: bool,
}

/// Stands in a Service-Route for the way that a phone has registered by. Only trusted hops show it,
/// so it needs no secret, and is the same after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowId(pub u64);

/// A subscription to the `reg` event.
#[derive(Clone, Debug)]
pub struct Watcher {
    /// The Call-ID, the watcher's address and ours with their tags, its Contact's URI, the route to
    /// it, and the Event.
    pub texts: Texts<6>,
    pub expires: Time,
    /// A phone's ends with its registration.
    pub flow: Option<FlowId>,
    /// How many NOTIFYs it has been sent.
    pub notified: u32,
}

impl User {
    pub fn new(profile: Profile) -> User {
        User { profile, bindings: Vec::new(), watchers: Vec::new(), home: None, unregistered: None }
    }

    pub fn is_registered(&self) -> bool {
        !self.bindings.is_empty()
    }

    pub fn has_private(&self, private: &[u8]) -> bool {
        self.bindings.iter().any(|binding| binding.is_of(private))
    }

    pub fn has_flow(&self, flow: FlowId) -> bool {
        self.bindings.iter().any(|binding| binding.flow == flow)
    }

    pub fn unbarred(&self) -> impl Iterator<Item = PublicIdentity<'_>> {
        self.profile.identities().filter(|identity| !identity.is_barred)
    }

    /// Those that it is registered under, or was fetched for.
    pub fn privates(&self) -> impl Iterator<Item = &[u8]> {
        self.bindings
            .iter()
            .map(Binding::private)
            .chain(self.unregistered.iter().map(|it| &*it.private))
    }

    /// One by which to find its latest version.
    pub fn key(&self, keys: &Keys) -> Key {
        key_of(keys, self.profile.identity(0))
    }
}

/// One that has no canonical form can never be asked for, but must hold its place.
fn key_of(keys: &Keys, identity: PublicIdentity<'_>) -> Key {
    let uri = identity.uri.as_bytes();
    public_key(keys, uri).unwrap_or_else(|| keys.key(Of::Public, [b"", uri]))
}

impl Record for User {
    fn keys(&self, keys: &Keys) -> SmallVec<[Key; 4]> {
        self.profile.identities().map(|identity| key_of(keys, identity)).collect()
    }

    fn groups(&self, keys: &Keys) -> SmallVec<[Key; 2]> {
        self.privates().map(|private| private_key(keys, private)).collect()
    }

    fn deadline(&self) -> Time {
        let bindings = self.bindings.iter().map(|it| it.expires);
        let watchers = self.watchers.iter().map(|it| it.expires);
        let kept = self.unregistered.iter().map(|it| it.until);
        bindings.chain(watchers).chain(kept).min().unwrap_or(Time::ZERO)
    }
}

/// The same for each spelling, and for the same name in another realm.
pub fn private_key(keys: &Keys, private: &[u8]) -> Key {
    keys.key(Of::Private, [&without_realm(private).to_ascii_lowercase()])
}

/// Softphones leave the realm out, and an HSS may have another case.
pub fn is_same_private(a: &[u8], b: &[u8]) -> bool {
    [(a, b), (without_realm(a), b), (a, without_realm(b))]
        .iter()
        .any(|(a, b)| a.eq_ignore_ascii_case(b))
}

fn without_realm(private: &[u8]) -> &[u8] {
    &private[..memchr::memchr(b'@', private).unwrap_or(private.len())]
}

impl Binding {
    pub fn is_of(&self, private: &[u8]) -> bool {
        is_same_private(self.private(), private)
    }

    pub fn contact(&self) -> &[u8] {
        self.texts.all()[0]
    }

    pub fn uri(&self) -> &[u8] {
        let contact = self.contact();
        &contact[1..memchr::memchr(b'>', contact).expect("it was written in brackets")]
    }

    pub fn path(&self) -> &[u8] {
        self.texts.all()[1]
    }

    pub fn call_id(&self) -> &[u8] {
        self.texts.all()[2]
    }

    pub fn private(&self) -> &[u8] {
        self.texts.all()[3]
    }

    /// With its quotes and brackets.
    pub fn instance(&self) -> Option<&[u8]> {
        fields::param(self.contact(), "+sip.instance").filter(|it| !it.is_empty())
    }

    /// The same for two that are one contact: a device and its flow, or else a URI (RFC 5626 6).
    pub fn id(&self) -> u64 {
        let flow = fields::param(self.contact(), "reg-id").unwrap_or_default();
        let device = self.instance().unwrap_or(self.uri());
        xxh3_64_with_seed(device, xxh3_64_with_seed(flow, xxh3_64(without_realm(self.private()))))
    }

    /// Whole seconds, rounded up.
    pub fn seconds_left(&self, now: Time) -> u64 {
        seconds_until(self.expires, now)
    }
}

impl FlowId {
    pub fn new(private: &[u8], path: &[u8]) -> FlowId {
        FlowId(xxh3_64_with_seed(path, xxh3_64(private)))
    }

    pub fn text(self) -> [u8; 16] {
        let mut text = [0; _];
        hex::encode_to_slice(self.0.to_be_bytes(), &mut text).expect("two digits a byte");
        text
    }

    pub fn parse(text: &[u8]) -> Option<FlowId> {
        let mut bytes = [0; _];
        hex::decode_to_slice(text, &mut bytes).ok().map(|()| FlowId(u64::from_be_bytes(bytes)))
    }
}

impl Watcher {
    pub fn id(&self) -> u64 {
        let [call_id, theirs, ..] = self.texts.all();
        Watcher::id_of(call_id, fields::param(theirs, "tag").unwrap_or_default())
    }

    pub fn id_of(call_id: &[u8], tag: &[u8]) -> u64 {
        xxh3_64_with_seed(tag, xxh3_64(call_id))
    }
}

pub fn seconds_until(then: Time, now: Time) -> u64 {
    then.as_nanos().saturating_sub(now.as_nanos()).div_ceil(1_000_000_000)
}
