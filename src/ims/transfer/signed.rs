//! What a CFS says to a phone or to another operator: JSON in a SIP body, signed with Ed25519.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::wire::sip::{Fields, Message, write};

pub const CONTENT_TYPE: &str = "application/vnd.imsplane.transfer+json";
const SIGNATURE: &str = "Transfer-Signature";
const VERSION: u32 = 1;
/// A letter from a clock that is far ahead would make all later ones look like replays.
const MAX_SKEW: Duration = Duration::from_secs(60);
/// What comes before the key in an Ed25519 SubjectPublicKeyInfo (RFC 8410 4).
const KEY_INFO: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];

/// Something that can be signed.
pub trait Statement: Serialize + DeserializeOwned {
    /// It is signed too, so that no statement can pass for one of another kind.
    const KIND: &'static str;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Letter<T> {
    version: u32,
    kind: String,
    /// A private identity, or an operator's network.
    pub to: String,
    /// Milliseconds since the Unix epoch.
    pub issued: u64,
    pub expires: u64,
    #[serde(flatten)]
    pub statement: T,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Forged,
    Unreadable,
    Misaddressed,
    Expired,
    Postdated,
}

#[derive(Clone)]
pub struct SigningKey(Arc<Ed25519KeyPair>);

/// As text, it is the line that `openssl pkey -pubout` prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey([u8; 32]);

impl<T: Statement> Letter<T> {
    /// `now` is since the Unix epoch.
    pub fn new(to: &str, now: Duration, lifetime: Duration, statement: T) -> Letter<T> {
        let [issued, expires] = [now, now + lifetime].map(|it| it.as_millis() as u64);
        Letter { version: VERSION, kind: T::KIND.into(), to: to.into(), issued, expires, statement }
    }

    /// The end of a SIP message: its last headers, and its body.
    pub fn seal(&self, key: &SigningKey) -> Vec<u8> {
        let (body, mut rest) = (serde_json::to_vec(self).expect("it is plain data"), Vec::new());
        write::header(&mut rest, SIGNATURE, [BASE64_STANDARD.encode(key.0.sign(&body)).as_bytes()]);
        write::header(&mut rest, "Content-Type", [CONTENT_TYPE.as_bytes()]);
        write::body(&mut rest, &body);
        rest
    }

    /// Nothing is parsed until one of `keys` has vouched for it. Replays are the caller's to refuse.
    pub fn open(
        message: &Message<'_>,
        keys: &[PublicKey],
        reader: &str,
        now: Duration,
    ) -> Result<Letter<T>, Flaw> {
        let signature = Fields::of(message).value(SIGNATURE).map(|it| BASE64_STANDARD.decode(it));
        let signature = signature.and_then(Result::ok).ok_or(Flaw::Forged)?;
        let vouches = |key: &PublicKey| {
            UnparsedPublicKey::new(&ED25519, key.0).verify(message.body(), &signature).is_ok()
        };
        if !keys.iter().any(vouches) {
            return Err(Flaw::Forged);
        }
        match serde_json::from_slice::<Letter<T>>(message.body()) {
            Ok(it) if it.version != VERSION || it.kind != T::KIND => Err(Flaw::Unreadable),
            Ok(it) if it.to != reader => Err(Flaw::Misaddressed),
            Ok(it) if Duration::from_millis(it.expires) <= now => Err(Flaw::Expired),
            Ok(it) if Duration::from_millis(it.issued) > now + MAX_SKEW => Err(Flaw::Postdated),
            outcome => outcome.map_err(|_| Flaw::Unreadable),
        }
    }
}

impl Flaw {
    /// The phrase of the 403 that it gets.
    pub fn phrase(self) -> &'static str {
        match self {
            Flaw::Forged => "Bad Signature",
            Flaw::Unreadable => "Unknown Kind Or Version",
            Flaw::Misaddressed => "Meant For Another",
            Flaw::Expired => "Expired",
            Flaw::Postdated => "Issued In The Future",
        }
    }
}

impl SigningKey {
    /// As `openssl genpkey -algorithm ed25519` writes it, or indented.
    pub fn from_pem(pem: &[u8]) -> Option<SigningKey> {
        let lines = Vec::from_iter(pem.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii));
        let der = PrivatePkcs8KeyDer::from_pem_slice(&lines.join(&b'\n')).ok()?;
        let pair = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der.secret_pkcs8_der()).ok()?;
        Some(SigningKey(Arc::new(pair)))
    }

    /// For tests and the lab: the file of the key that has this seed (RFC 8410 7).
    pub fn pem_of_seed(seed: [u8; 32]) -> String {
        let head = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
        let text = BASE64_STANDARD.encode([&head[..], &seed].concat());
        format!("-----BEGIN PRIVATE KEY-----\n{text}\n-----END PRIVATE KEY-----\n")
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.public_key().as_ref().try_into().expect("it has 32 bytes"))
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SigningKey")
    }
}

impl FromStr for PublicKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<PublicKey, &'static str> {
        let base64 = String::from_iter(text.split_whitespace());
        let base64 = base64.trim_start_matches("-----BEGINPUBLICKEY-----");
        let bytes = BASE64_STANDARD.decode(base64.trim_end_matches("-----ENDPUBLICKEY-----"));
        let key = bytes.ok().and_then(|it| it.strip_prefix(&KEY_INFO)?.try_into().ok());
        key.map(PublicKey).ok_or("not an Ed25519 public key")
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_STANDARD.encode([&KEY_INFO[..], &self.0].concat()))
    }
}
