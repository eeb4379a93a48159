//! The Basic Encoding Rules (X.690), for tags of one byte.

const CONSTRUCTED: u8 = 0x20;
/// In a tag: its number follows in further bytes.
const LONG_TAG: u8 = 0x1f;
const INDEFINITE: u8 = 0x80;
/// Of elements of indefinite length, one inside another.
const MAX_DEPTH: u8 = 16;

/// An element of less than 256 bytes, as are all in an SCCP unitdata.
pub fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let len = content.len() as u8;
    let head: &[u8] = if len < INDEFINITE { &[tag, len] } else { &[tag, INDEFINITE | 1, len] };
    [head, &content].concat()
}

/// The tag and the content of each element, up to the first that cannot be read.
pub fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (tag, content, rest) = split(bytes, MAX_DEPTH)?;
        bytes = rest;
        Some((tag, content))
    })
}

/// The content of the first element with this tag.
pub fn find(bytes: &[u8], tag: u8) -> Option<&[u8]> {
    elements(bytes).find(|it| it.0 == tag).map(|it| it.1)
}

fn split(bytes: &[u8], depth: u8) -> Option<(u8, &[u8], &[u8])> {
    let (&tag, mut rest) = bytes.split_first()?;
    if tag & LONG_TAG == LONG_TAG {
        rest = &rest[rest.iter().position(|it| it & 0x80 == 0)? + 1..];
    }
    let (len, rest) = match *rest {
        [len @ ..INDEFINITE, ref rest @ ..] | [0x81, len, ref rest @ ..] => (len.into(), rest),
        [0x82, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]).into(), rest),
        [INDEFINITE, ref rest @ ..] if tag & CONSTRUCTED != 0 => {
            let mut end = rest;
            while !end.starts_with(&[0, 0]) {
                end = split(end, depth.checked_sub(1)?)?.2;
            }
            return Some((tag, &rest[..rest.len() - end.len()], &end[2..]));
        }
        _ => return None,
    };
    rest.split_at_checked(len).map(|(content, rest)| (tag, content, rest))
}
