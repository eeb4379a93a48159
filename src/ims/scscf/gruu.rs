//! URIs that reach one device of a user (RFC 5627, TS 24.229 5.4.7A).

use md5::{Digest, Md5};

use super::Scscf;
use super::user::{Binding, User};
use crate::ims::identity::{Canonical, Parts};
use crate::ims::registry::{Key, Of};

/// Starts the user part of a temporary GRUU, whose host is the S-CSCF.
pub const TEMPORARY_GRUU: &[u8] = b"tgruu.";
const UUID: &[u8] = b"urn:uuid:";

/// A nonce, and under it the user's key and the device.
type Sealed = [u8; 8 + 16 + 8];

/// The identity that public GRUUs are made from: `wanted` if it will do, or else the first that will.
pub fn base<'a>(user: &'a User, wanted: &[u8]) -> Option<&'a str> {
    let usable = || user.unbarred().map(|it| it.uri).filter(|uri| can_be_base(uri));
    let wanted = Canonical::of(wanted);
    usable().find(|uri| Canonical::of(uri.as_bytes()) == wanted).or_else(|| usable().next())
}

pub fn can_be_base(uri: &str) -> bool {
    Parts::of(uri.as_bytes()).is_some_and(|parts| !parts.host.is_empty())
}

/// None unless the device has named itself and asked for one.
pub fn public(base: &str, binding: &Binding) -> Option<Vec<u8>> {
    Some([base.as_bytes(), b";gr=", &device(binding).filter(|_| binding.has_gruus)?].concat())
}

/// The value of `gr`. An IMEI is not for callers to see, so whatever is no UUID is made into one.
pub fn device(binding: &Binding) -> Option<Vec<u8>> {
    let instance = binding.instance()?;
    let urn =
        instance.strip_prefix(b"\"<").and_then(|it| it.strip_suffix(b">\"")).unwrap_or(instance);
    let is_uuid = |it: &[u8]| it.iter().all(|&byte| byte.is_ascii_hexdigit() || byte == b'-');
    if urn.strip_prefix(UUID).is_some_and(is_uuid) {
        return Some(urn.to_vec());
    }
    // Version 3 of RFC 4122.
    let mut bytes: [u8; 16] = Md5::digest(urn).into();
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x30, bytes[8] & 0x3f | 0x80);
    let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&bytes[group]));
    Some([UUID, groups.join("-").as_bytes()].concat())
}

impl Scscf {
    /// Each is new, and tells nothing. All stay valid while the device keeps its Call-ID.
    pub(super) fn temporary_gruu(&mut self, user: &User, binding: &Binding) -> Vec<u8> {
        let nonce = self.fresh_key().word().to_le_bytes();
        let plain =
            [&nonce[..], &user.key(self.keys()).0, &self.registration_of(binding).to_le_bytes()];
        let sealed = self.masked(plain.concat().try_into().expect("the parts add up"));
        let mut uri = Vec::new();
        self.shared.name.write(&mut uri, [TEMPORARY_GRUU, hex::encode(sealed).as_bytes()]);
        uri.extend_from_slice(b";gr");
        uri
    }

    /// The user's key, and the device as `registration_of` has it. A forged one names nobody.
    pub(super) fn read_temporary_gruu(&self, user_part: &[u8]) -> Option<(Key, u64)> {
        let mut sealed = [0; _];
        hex::decode_to_slice(user_part.strip_prefix(TEMPORARY_GRUU)?, &mut sealed).ok()?;
        let plain = self.masked(sealed);
        Some((Key(*plain[8..].first_chunk()?), u64::from_le_bytes(*plain.last_chunk()?)))
    }

    pub(super) fn registration_of(&self, binding: &Binding) -> u64 {
        self.keys()
            .key(Of::Gruu, [binding.instance().unwrap_or_default(), binding.call_id()])
            .word()
    }

    /// Its own inverse.
    fn masked(&self, mut bytes: Sealed) -> Sealed {
        let (nonce, secret) = bytes.split_at_mut(8);
        let stream = [0, 1].map(|block| self.keys().key(Of::Gruu, [nonce, &[block], b""]).0);
        secret.iter_mut().zip(stream.as_flattened()).for_each(|(byte, mask)| *byte ^= mask);
        bytes
    }
}
