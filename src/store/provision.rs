//! What an operator says that a subscription is (TS 23.228 4.3.3.4). Stored as JSON.
//!
//! Nothing here has `Debug`, so that no key can reach a log.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::ims::identity::Canonical;

/// Each private identity may register each set.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Provision {
    pub privates: Vec<Private>,
    pub sets: Vec<Set>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub capabilities: Capabilities,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Private {
    /// `user@realm`, with the realm in lower case.
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub imsi: Option<String>,
    /// Digits alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msisdn: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aka: Option<Aka>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub password: Password,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Aka {
    #[serde(with = "hexadecimal")]
    pub k: [u8; 16],
    #[serde(with = "hexadecimal")]
    pub opc: [u8; 16],
    #[serde(with = "hexadecimal")]
    pub amf: [u8; 2],
}

/// A phone may give its user name with the realm or without, and the hash covers the name.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Password {
    pub ha1: Option<String>,
    pub short_ha1: Option<String>,
}

/// An implicit registration set.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Set {
    /// As `xml` has them.
    pub publics: Vec<Public>,
    /// The IMSSubscription element, less its PrivateID.
    pub xml: String,
    /// Where that goes.
    pub private_at: usize,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Public {
    pub uri: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_barred: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_unregistered_services: bool,
}

/// What an S-CSCF must have, and should have, to serve the subscription (TS 29.228 6.7).
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Capabilities {
    pub mandatory: Vec<u32>,
    pub optional: Vec<u32>,
}

/// Something that a subscription is found by, and that no other has.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub(super) String);

impl Key {
    const LONGEST: usize = 600;

    pub fn private(name: &str) -> Key {
        Key(format!("private:{name}"))
    }

    pub fn imsi(digits: &str) -> Key {
        Key(format!("imsi:{digits}"))
    }

    /// The same as that of its `tel` URI.
    pub fn msisdn(digits: &str) -> Key {
        Key(format!("tel:{digits}"))
    }

    /// None for what no subscription can have, and a database might refuse to look for.
    pub fn public(uri: impl AsRef<[u8]>) -> Option<Key> {
        let canonical = Canonical::of(uri.as_ref())?;
        let text = str::from_utf8(canonical.as_bytes()).ok()?;
        (text.len() <= Key::LONGEST && !text.contains('\0')).then(|| Key(text.to_owned()))
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0.split_once(':') {
            Some(("private", name)) => f.write_str(name),
            Some(("imsi", digits)) => write!(f, "the IMSI {digits}"),
            Some(("tel", digits)) => write!(f, "the number {digits}"),
            _ => f.write_str(&self.0),
        }
    }
}

impl Provision {
    /// Some may come twice.
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        let of_privates = self.privates.iter().flat_map(|private| {
            let numbers = [
                private.imsi.as_deref().map(Key::imsi),
                private.msisdn.as_deref().map(Key::msisdn),
            ];
            numbers.into_iter().flatten().chain([Key::private(&private.name)])
        });
        of_privates.chain(self.sets.iter().flat_map(Set::keys))
    }

    pub fn private(&self, name: &str) -> Option<&Private> {
        self.privates.iter().find(|private| private.name == name)
    }

    pub fn with_imsi(&self, imsi: &str) -> Option<&Private> {
        self.privates.iter().find(|private| private.imsi.as_deref() == Some(imsi))
    }

    /// With the index of its set. Of two spellings, one that is not barred.
    pub fn public(&self, key: &Key) -> Option<(usize, &Public)> {
        let all = self.sets.iter().enumerate();
        let all = all.flat_map(|(at, set)| set.publics.iter().map(move |public| (at, public)));
        all.filter(|(_, public)| public.is(key)).min_by_key(|(_, public)| public.is_barred)
    }
}

impl Private {
    /// The user and the realm.
    pub fn parts(&self) -> (&str, &str) {
        self.name.rsplit_once('@').unwrap_or((&self.name, ""))
    }

    /// Tells its SIM from every other, and gives nothing away.
    pub fn sim_fingerprint(&self) -> Option<String> {
        let hash = Sha256::new().chain_update(self.aka?.k);
        let hash = hash.chain_update(self.imsi.as_ref().unwrap_or(&self.name)).finalize();
        Some(hex::encode(&hash[..16]))
    }
}

impl Set {
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.publics.iter().filter_map(|public| Key::public(&public.uri))
    }

    pub fn overlaps(&self, other: &Set) -> bool {
        let keys = Vec::from_iter(self.keys());
        other.keys().any(|key| keys.contains(&key))
    }

    pub fn is_barred(&self) -> bool {
        self.publics.iter().all(|public| public.is_barred)
    }
}

impl Public {
    pub fn is(&self, key: &Key) -> bool {
        Key::public(&self.uri).as_ref() == Some(key)
    }
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

mod hexadecimal {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&hex::encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>, const N: usize>(
        from: D,
    ) -> Result<[u8; N], D::Error> {
        let mut bytes = [0; N];
        hex::decode_to_slice(<&str>::deserialize(from)?, &mut bytes).map_err(D::Error::custom)?;
        Ok(bytes)
    }
}
