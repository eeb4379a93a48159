//! The operator's table of users: for a number, a range or an identity, the pool and the site.
//!
//! A [`Table`] never changes. [`Live`] swaps in a new one when its file does.

mod columns;
mod exact;
mod live;
mod load;
mod ranges;
mod reader;
mod selector;

use std::sync::Arc;

use exact::Exact;
pub use live::{Live, Watcher};
pub use load::Vocabulary;
use ranges::Ranges;
pub use reader::Reader;
pub use selector::{Block, NamePattern};

use super::directory::hash_name;
use super::identity::{Identity, Number};
use crate::nexthop::KEY_BITS;

const TARGET_BITS: u32 = 11;
const SITE_BITS: u32 = 6;
pub const MAX_SITES: usize = (1 << SITE_BITS) - 1;
pub const MAX_TARGETS: usize = (1 << TARGET_BITS) - 1;

#[derive(Debug, Default)]
pub struct Table {
    exact: Exact,
    ranges: Ranges,
    /// The lengths before and after the `*` of the patterns in `exact`, the most telling first.
    shapes: Vec<(usize, usize)>,
    /// The node's pools in their order, and then the other hosts of the `pool` column.
    targets: Vec<Arc<str>>,
    pub rows: usize,
}

/// What is known of a user. Each part may be absent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record(pub u32);

impl Record {
    const HAS_KEY: u32 = 1 << (TARGET_BITS + SITE_BITS);
    const KEY_SHIFT: u32 = u32::BITS - KEY_BITS;

    #[inline]
    pub fn new(target: Option<usize>, site: Option<usize>, key: Option<u32>) -> Record {
        const { assert!(Record::HAS_KEY < 1 << Record::KEY_SHIFT) };
        let plus_one = |index: Option<usize>| index.map_or(0, |index| index as u32 + 1);
        let key = key.map_or(0, |key| key << Record::KEY_SHIFT | Record::HAS_KEY);
        Record(key | plus_one(site) << TARGET_BITS | plus_one(target))
    }

    #[inline]
    pub fn target(self) -> Option<usize> {
        (self.0 as usize & MAX_TARGETS).checked_sub(1)
    }

    #[inline]
    pub fn site(self) -> Option<usize> {
        ((self.0 >> TARGET_BITS) as usize & MAX_SITES).checked_sub(1)
    }

    /// What the `subscriber` policy hashes, the same for each identity of the row.
    #[inline]
    pub fn key(self) -> Option<u32> {
        (self.0 & Record::HAS_KEY != 0).then_some(self.0 >> Record::KEY_SHIFT)
    }

    /// With what it lacks taken from `other`.
    #[inline]
    pub fn or(self, other: Record) -> Record {
        let (target, site) = (self.target().or(other.target()), self.site().or(other.site()));
        Record::new(target, site, self.key().or(other.key()))
    }

    #[inline]
    pub fn with_target(self, target: Option<usize>) -> Record {
        Record(self.0 & !(MAX_TARGETS as u32) | Record::new(target, None, None).0)
    }

    #[inline]
    fn without_key(self) -> Record {
        Record(self.0 & (Record::HAS_KEY - 1))
    }

    #[inline]
    fn has_place(self) -> bool {
        self.without_key() != Record::default()
    }
}

/// One cache line of a table. No key is zero.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
struct Line {
    keys: [u64; Line::WIDTH],
    records: [Record; Line::WIDTH],
}

impl Line {
    const WIDTH: usize = 5;
}

impl Table {
    /// `leaf_of` may know already which leaf of the ranges has a number.
    #[inline(always)]
    fn get(
        &self,
        identity: Identity<'_>,
        leaf_of: impl FnOnce(u64) -> Option<usize>,
    ) -> Option<Record> {
        let own = self.exact.get(key_of(identity));
        if own.and_then(Record::target).is_some() {
            return own;
        }
        let wider = match identity {
            Identity::Number(Number(key)) => match leaf_of(key) {
                Some(leaf) => self.ranges.get_in(leaf, key),
                None => self.ranges.get(key),
            },
            Identity::Name(name) => self.by_patterns(name),
        };
        // A row that only joins a user's identities leaves their place to the range.
        match (own, wider) {
            (Some(own), Some(wider)) => Some(own.or(wider)),
            _ => own.or(wider),
        }
    }

    /// From the longest pattern that fits, and from shorter ones until one has a pool.
    fn by_patterns(&self, name: &[u8]) -> Option<Record> {
        let mut fitting = self.shapes.iter().filter_map(|&(before, after)| {
            let (prefix, rest) = name.split_at_checked(before)?;
            self.exact.get(key_of_pattern(prefix, &rest[rest.len().checked_sub(after)?..]))
        });
        let mut record = fitting.next()?;
        while record.target().is_none()
            && let Some(wider) = fitting.next()
        {
            record = record.or(wider);
        }
        Some(record)
    }

    pub fn bytes(&self) -> usize {
        self.exact.bytes() + self.ranges.bytes()
    }
}

/// A number is its own key. A name's is a hash, with a top nibble that no number has.
#[inline]
pub fn key_of(identity: Identity<'_>) -> u64 {
    match identity {
        Identity::Number(number) => number.0,
        Identity::Name(name) => hash_without_case(name, 0),
    }
}

fn key_of_pattern(prefix: &[u8], suffix: &[u8]) -> u64 {
    hash_without_case(suffix, hash_without_case(prefix, 1))
}

fn hash_without_case(text: &[u8], seed: u64) -> u64 {
    hash_name(text, seed) >> 4 | 3 << 60
}
