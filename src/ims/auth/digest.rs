//! Digest access authentication with MD5 (RFC 2617 3.2, RFC 3261 22.4).

use md5::{Digest as _, Md5};
use smallvec::SmallVec;
use subtle::ConstantTimeEq;

use crate::wire::sip::fields::split;

/// An MD5 hash in lower-case hex.
pub type Hex = [u8; 32];

/// Twice what a handset sends.
const MAX_PARAMS: usize = 24;

/// An Authorization or WWW-Authenticate value. It has no `Debug`, since it can hold `ck` and `ik`.
pub struct Digest<'a>(SmallVec<[Param<'a>; MAX_PARAMS]>);

#[derive(Clone, Copy)]
pub struct Param<'a> {
    pub name: &'a [u8],
    /// Without its quotes. Backslashes are left in.
    pub value: &'a [u8],
    /// Name and value as they were written.
    pub text: &'a [u8],
}

/// What a `response` covers, besides HA1.
pub struct Signed<'a> {
    pub method: &'a [u8],
    pub uri: &'a [u8],
    pub body: &'a [u8],
    pub nonce: &'a [u8],
    pub protection: Option<Protection<'a>>,
}

#[derive(Clone, Copy)]
pub struct Protection<'a> {
    /// `auth` or `auth-int`.
    pub qop: &'a [u8],
    pub nc: &'a [u8],
    pub cnonce: &'a [u8],
}

pub fn ha1(user: &[u8], realm: &[u8], password: &[u8]) -> Hex {
    hash(&[user, realm, password])
}

impl<'a> Digest<'a> {
    /// None for another scheme, an open quote, or a repeated parameter, which two readers could
    /// take differently.
    pub fn parse(value: &'a [u8]) -> Option<Digest<'a>> {
        let (scheme, params) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
        scheme.eq_ignore_ascii_case(b"Digest").then_some(())?;
        let mut digest = Digest(SmallVec::new());
        for text in split(params, b',') {
            let param = Param::parse(text)?;
            if digest.0.len() == MAX_PARAMS || digest.find(param.name).is_some() {
                return None;
            }
            digest.0.push(param);
        }
        Some(digest)
    }

    pub fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.find(name.as_bytes())
    }

    pub fn params(&self) -> &[Param<'a>] {
        &self.0
    }

    /// Whether a challenge lists this quality of protection.
    pub fn offers(&self, qop: &str) -> bool {
        let mut offered = split(self.get("qop").unwrap_or_default(), b',');
        offered.any(|it| it.eq_ignore_ascii_case(qop.as_bytes()))
    }

    /// In constant time. The caller checks that the nonce, realm and user are the expected ones.
    pub fn is_signed_with(&self, ha1: &Hex, method: &[u8], body: &[u8]) -> bool {
        let given = self.get("response").and_then(|response| Hex::try_from(response).ok());
        given.zip(self.signed(method, body)).is_some_and(|(mut given, signed)| {
            given.make_ascii_lowercase();
            signed.response(ha1).ct_eq(&given).into()
        })
    }

    /// What these credentials claim to cover. With an empty method, it gives `rspauth`.
    pub fn signed<'b>(&'b self, method: &'b [u8], body: &'b [u8]) -> Option<Signed<'b>> {
        let protection = match self.get("qop") {
            None => None,
            Some(qop) if qop.eq_ignore_ascii_case(b"auth") || covers_body(qop) => {
                Some(Protection { qop, nc: self.get("nc")?, cnonce: self.get("cnonce")? })
            }
            Some(_) => return None,
        };
        Some(Signed { method, uri: self.get("uri")?, body, nonce: self.get("nonce")?, protection })
    }

    fn find(&self, name: &[u8]) -> Option<&'a [u8]> {
        self.0.iter().find(|param| param.name.eq_ignore_ascii_case(name)).map(|param| param.value)
    }
}

impl<'a> Param<'a> {
    fn parse(text: &'a [u8]) -> Option<Param<'a>> {
        let equals = memchr::memchr(b'=', text)?;
        let value = match text[equals + 1..].trim_ascii_start() {
            [b'"', quoted @ ..] => quoted.strip_suffix(b"\"")?,
            token => token,
        };
        Some(Param { name: text[..equals].trim_ascii_end(), value, text })
    }
}

impl Signed<'_> {
    pub fn response(&self, ha1: &Hex) -> Hex {
        let ha2 = match self.protection {
            Some(it) if covers_body(it.qop) => hash(&[self.method, self.uri, &hash(&[self.body])]),
            _ => hash(&[self.method, self.uri]),
        };
        match self.protection {
            Some(Protection { qop, nc, cnonce }) => hash(&[ha1, self.nonce, nc, cnonce, qop, &ha2]),
            None => hash(&[ha1, self.nonce, &ha2]),
        }
    }
}

fn covers_body(qop: &[u8]) -> bool {
    qop.eq_ignore_ascii_case(b"auth-int")
}

/// Of the pieces, joined by colons.
fn hash(pieces: &[&[u8]]) -> Hex {
    let mut md5 = Md5::new();
    for (at, piece) in pieces.iter().enumerate() {
        if at > 0 {
            md5.update(b":");
        }
        md5.update(piece);
    }
    let mut text = [0; 32];
    hex::encode_to_slice(md5.finalize(), &mut text).expect("16 bytes are 32 digits");
    text
}
