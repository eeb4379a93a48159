//! What both CSCFs need to ask an HSS and read its answers (TS 29.229).

use super::identity::Parts;
use crate::control::log::Log;
use crate::wire::diameter::{Message, result};
use crate::wire::sip::{Scheme, Uri, write};

/// The same numbers mean different things in the two kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Base(u32),
    Experimental(u32),
}

impl Outcome {
    pub fn of(answer: Message<'_>) -> Outcome {
        let base = || Outcome::Base(answer.result_code().unwrap_or(result::UNABLE_TO_COMPLY));
        answer.experimental_result_code().map_or_else(base, Outcome::Experimental)
    }

    pub fn is_success(self) -> bool {
        let (Outcome::Base(code) | Outcome::Experimental(code)) = self;
        code / 1000 == 2
    }

    /// For one that is neither success nor a verdict on the user.
    pub fn report(self, log: &Log, request: &'static str) {
        let (kind, code) = match self {
            Outcome::Base(code) => ("result", code),
            Outcome::Experimental(code) => ("experimental result", code),
        };
        log.complain(move |f| write!(f, "a {request} got no usable answer: {kind} {code}"));
    }
}

/// A Server-Name as a URI. Some HSSs hold it without its scheme.
pub fn server_uri(name: &[u8]) -> Option<Vec<u8>> {
    let name = name.trim_ascii();
    let is_sip = |text: &[u8]| {
        Uri::parse(text).is_some_and(|uri| {
            matches!(uri.scheme, Scheme::Sip | Scheme::Sips)
                && uri.is_quotable()
                && !uri.has_headers
        })
    };
    let whole = if is_sip(name) { name.to_vec() } else { [b"sip:", name].concat() };
    is_sip(&whole).then_some(whole)
}

/// A URI as the HSS is asked about it: a number as `tel:`, and no port or parameters (TS 23.003 13.4).
pub fn public_identity(uri: &[u8]) -> Vec<u8> {
    let mut identity = Vec::with_capacity(uri.len());
    match Parts::of(uri).map(|parts| (parts.number(), parts)) {
        Some((Some(number), _)) => number.write_tel_uri(&mut identity),
        Some((None, Parts { user: [], host, .. })) => write::all(&mut identity, [b"sip:", host]),
        Some((None, Parts { user, host, .. })) => {
            write::all(&mut identity, [b"sip:", user, b"@", host])
        }
        None => identity.extend_from_slice(uri),
    }
    identity
}
