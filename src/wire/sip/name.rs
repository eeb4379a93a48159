//! Telling which header a line holds.

use imsplane_hw::lanes::{Lanes, WIDTH};

/// The headers that are indexed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// So that an entry of the index has no padding, and is cleared and copied as one word.
#[repr(u16)]
pub enum Name {
    From,
    To,
    CallId,
    CSeq,
    ContentLength,
    Timestamp,
    Via,
    MaxForwards,
    Route,
    RecordRoute,
    ProxyRequire,
    /// WWW-Authenticate or Proxy-Authenticate.
    Challenge,
    /// Any header in which the network vouches for a user.
    Asserted,
}

impl Name {
    /// Whether it may repeat, or a proxy may edit it. Of the others, only the first is noted.
    #[inline(always)]
    pub(super) fn is_listed(self) -> bool {
        self as u16 >= Name::Via as u16
    }
}

pub(super) const NAMES: usize = Name::Asserted as usize + 1;

const SPELLINGS: [(&[u8], Name); 21] = [
    (b"via", Name::Via),
    (b"v", Name::Via),
    (b"from", Name::From),
    (b"f", Name::From),
    (b"to", Name::To),
    (b"t", Name::To),
    (b"call-id", Name::CallId),
    (b"i", Name::CallId),
    (b"cseq", Name::CSeq),
    (b"max-forwards", Name::MaxForwards),
    (b"content-length", Name::ContentLength),
    (b"l", Name::ContentLength),
    (b"route", Name::Route),
    (b"record-route", Name::RecordRoute),
    (b"proxy-require", Name::ProxyRequire),
    (b"timestamp", Name::Timestamp),
    (b"www-authenticate", Name::Challenge),
    (b"proxy-authenticate", Name::Challenge),
    (b"p-asserted-identity", Name::Asserted),
    (b"p-asserted-service", Name::Asserted),
    (b"p-served-user", Name::Asserted),
];

/// A spelling and its colon, padded to be compared a vector at a time.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Entry {
    text: [[u8; WIDTH]; 2],
    name: Name,
}

const SLOT_BITS: u32 = 6;
type Table = [Entry; 1 << SLOT_BITS];
/// Makes a letter lower case, and leaves `-` and `:` as they are.
const LOWER: u8 = 0x20;

/// A multiplier that gives each spelling a slot of its own.
const MULTIPLIER: u32 = {
    let mut multiplier: u32 = 0x9e37_79b9;
    while table_for(multiplier).is_none() {
        multiplier = multiplier.wrapping_mul(0x2c92_77b5);
    }
    multiplier
};
static TABLE: Table = table_for(MULTIPLIER).unwrap();

/// From a name's first two bytes, of which one may be the colon, and its length.
#[inline(always)]
const fn slot(start: [u8; 2], len: usize, multiplier: u32) -> usize {
    let start = u16::from_le_bytes(start) | u16::from_le_bytes([LOWER; 2]);
    ((start as u32 | (len as u32) << 16).wrapping_mul(multiplier) >> (u32::BITS - SLOT_BITS))
        as usize
}

const fn table_for(multiplier: u32) -> Option<Table> {
    let mut table: Table = [Entry { text: [[0; _]; _], name: Name::Via }; _];
    let mut spellings = SPELLINGS.as_slice();
    while let [(spelling, name), rest @ ..] = spellings {
        spellings = rest;
        let mut text = [[0; _]; _];
        let (front, after) = text.as_flattened_mut().split_at_mut(spelling.len());
        front.copy_from_slice(spelling);
        after[0] = b':';
        let entry = &mut table[slot([text[0][0], text[0][1]], spelling.len(), multiplier)];
        if entry.text[0][0] != 0 {
            return None;
        }
        *entry = Entry { text, name: *name };
    }
    Some(table)
}

/// The header that `text` starts with, and where its colon is. None unless its first `len` bytes
/// hold a name and a colon.
#[inline(always)]
pub(super) fn classify(text: &[u8], len: usize) -> Option<(Option<Name>, usize)> {
    let usual = match text.as_chunks().0 {
        [front, back, ..] => classify_usual(front, back),
        [front] => classify_usual(front, front),
        [] => None,
    };
    if usual.is_some() { usual } else { classify_any(&text[..len]) }
}

/// For a name of fewer than 32 bytes, with no space before its colon.
#[inline(always)]
fn classify_usual(start: &[u8; WIDTH], back: &[u8; WIDTH]) -> Option<(Option<Name>, usize)> {
    let (front, back) = (Lanes::new(start), Lanes::new(back));
    let both = |front, back| u32::from(front) | u32::from(back) << WIDTH;
    let colons = both(front.any_of([b':']), back.any_of([b':']));
    let (colon, up_to_colon) = (colons.trailing_zeros() as usize, colons ^ colons.wrapping_sub(1));
    let Entry { text: [first, second], name } =
        &TABLE[slot([start[0], start[1]], colon, MULTIPLIER)];
    if up_to_colon & !both(front.or(LOWER).equal(first), back.or(LOWER).equal(second)) == 0 {
        return Some((Some(*name), colon));
    }
    let spaces = both(front.at_most(b' '), back.at_most(b' '));
    (up_to_colon & spaces == 0 && (1..2 * WIDTH).contains(&colon)).then_some((None, colon))
}

#[cold]
fn classify_any(text: &[u8]) -> Option<(Option<Name>, usize)> {
    let colon = memchr::memchr(b':', text)?;
    let name = text[..colon].trim_ascii_end();
    let known = SPELLINGS.iter().find(|(spelling, _)| spelling.eq_ignore_ascii_case(name));
    (text[0] > b' ' && !name.is_empty()).then_some((known.map(|&(_, name)| name), colon))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_found_in_any_case_and_with_space_before_the_colon() {
        for (spelling, name) in SPELLINGS {
            for text in [spelling.to_vec(), spelling.to_ascii_uppercase()] {
                for gap in [&b""[..], b" ", b"\t "] {
                    for value in [&b""[..], b" a value: of some length"] {
                        let line = [&text, gap, b":", value].concat();
                        assert_eq!(
                            classify(&line, line.len()),
                            Some((Some(name), text.len() + gap.len()))
                        );
                    }
                }
            }
        }
    }

    #[test]
    fn a_longer_or_shorter_name_is_another_header() {
        for name in
            ["Vias", "Vi", "Vxa", "Content-Lengt", "P-Asserted-Identiey", "P-Asserted-Identity-X"]
        {
            let line = format!("{name}: a value of some length");
            assert_eq!(classify(line.as_bytes(), line.len()), Some((None, name.len())));
        }
        assert_eq!(classify(b": a value with no name", 22), None);
    }
}
