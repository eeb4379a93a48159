//! A user's profile, as the HSS sends it in User-Data (TS 29.228 annexes B and E).

mod cache;
mod compiler;
mod criteria;
pub(crate) mod xml;

use std::sync::Arc;

use smallvec::SmallVec;

pub use self::compiler::{Compiler, SharedSets};
use super::ifc::Criteria;
pub use super::ifc::UriReading;

pub const MAX_IDENTITIES: usize = 64;
const MAX_URI: usize = 512;

/// Why a whole document is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Something that was left out of a profile that is otherwise in force.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    /// `place` counts the criteria of a service profile as they are written, from 1.
    #[error("criterion {place}{} is skipped: {reason}", priority.map(|it| format!(" (priority {it})")).unwrap_or_default())]
    Skipped { place: usize, priority: Option<u32>, reason: String },
    #[error("shared set {0} is skipped: no such set is configured")]
    UnknownSet(String),
}

/// An S-CSCF holds millions, so it is one allocation unless it has several service profiles.
#[derive(Clone, Debug)]
pub struct Profile {
    /// A count, an [`Entry`] for each identity, and then their URIs. Every byte is ASCII.
    packed: Box<str>,
    /// By service profile.
    criteria: SmallVec<[Arc<Criteria>; 2]>,
}

/// Seven bits in each byte: the URI's length, high and low, and its service profile and barring.
type Entry = [u8; 3];

#[derive(Clone, Copy, Debug)]
pub struct PublicIdentity<'a> {
    /// Safe between angle brackets in a header.
    pub uri: &'a str,
    pub is_barred: bool,
    pub service_profile: usize,
    pub criteria: &'a Arc<Criteria>,
}

impl Profile {
    /// Of at most [`MAX_IDENTITIES`], each in ASCII.
    fn new(identities: &[PublicIdentity<'_>], criteria: &[Arc<Criteria>]) -> Profile {
        let len = identities.iter().map(|it| size_of::<Entry>() + it.uri.len()).sum::<usize>();
        let mut packed = String::with_capacity(1 + len);
        packed.push(char::from(identities.len() as u8));
        for PublicIdentity { uri, is_barred, service_profile, .. } in identities {
            let entry =
                [uri.len() >> 7, uri.len() & 127, service_profile << 1 | usize::from(*is_barred)];
            packed.extend(entry.map(|bits| char::from(bits as u8)));
        }
        packed.extend(identities.iter().map(|it| it.uri));
        Profile { packed: packed.into(), criteria: criteria.into() }
    }

    /// In the document's order. There is at least one.
    #[inline]
    pub fn identities(&self) -> impl ExactSizeIterator<Item = PublicIdentity<'_>> + Clone {
        let bytes = self.packed.as_bytes();
        let (table, mut uris) =
            self.packed[1..].split_at(usize::from(bytes[0]) * size_of::<Entry>());
        let entries: &[Entry] = table.as_bytes().as_chunks().0;
        entries.iter().map(move |entry| {
            let [high, low, rest] = entry.map(usize::from);
            let uri;
            (uri, uris) = uris.split_at(high << 7 | low);
            let service_profile = rest >> 1;
            let criteria = &self.criteria[service_profile];
            PublicIdentity { uri, is_barred: rest & 1 == 1, service_profile, criteria }
        })
    }

    /// Panics if there are not that many.
    #[inline]
    pub fn identity(&self, at: usize) -> PublicIdentity<'_> {
        self.identities().nth(at).expect("an identity of this profile")
    }
}

/// Whether it can stand between angle brackets in a header, and in an XML attribute once escaped.
fn is_safe_uri(uri: &str) -> bool {
    uri.len() <= MAX_URI
        && uri.bytes().all(|it| it.is_ascii_graphic() && !matches!(it, b'<' | b'>' | b'"'))
}
