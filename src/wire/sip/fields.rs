//! Every header of a message by its name, for logic that reads more than a proxy does.

use std::ops::{ControlFlow, Range};
use std::slice::Iter;

use imsplane_hw::lanes::{Lanes, WIDTH};
use imsplane_hw::scan::line_ends;
use smallvec::SmallVec;

use super::cursor::Cursor;
use super::{Address, Message};

/// RFC 3261 7.3.3, and the IANA registry.
const COMPACT_FORMS: [(u8, &str); 18] = [
    (b'a', "Accept-Contact"),
    (b'b', "Referred-By"),
    (b'c', "Content-Type"),
    (b'd', "Request-Disposition"),
    (b'e', "Content-Encoding"),
    (b'f', "From"),
    (b'i', "Call-ID"),
    (b'j', "Reject-Contact"),
    (b'k', "Supported"),
    (b'l', "Content-Length"),
    (b'm', "Contact"),
    (b'o', "Event"),
    (b'r', "Refer-To"),
    (b's', "Subject"),
    (b't', "To"),
    (b'u', "Allow-Events"),
    (b'v', "Via"),
    (b'x', "Session-Expires"),
];

#[derive(Debug)]
pub struct Fields<'a> {
    bytes: &'a [u8],
    entries: SmallVec<[Entry; 48]>,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    start: u16,
    end: u16,
    /// From the start.
    colon: u16,
    /// Of the long form, so that a search passes most headers without reading them.
    name_len: u16,
    /// The name is all that stands before the colon.
    is_plain: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    /// The long form, in the sender's case.
    pub name: &'a [u8],
    /// The whole header, with its last CRLF.
    pub line: &'a [u8],
    start: u16,
    colon: u16,
}

impl<'a> Field<'a> {
    #[inline]
    pub fn is(&self, name: &str) -> bool {
        // It is nearly always spelt as it is asked for, which is the quicker to see.
        self.name == name.as_bytes() || self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    /// Without the space around it. Folds are left in.
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        self.line[usize::from(self.colon) + 1..].trim_ascii()
    }

    /// Where it stands in its message.
    #[inline]
    pub fn span(&self) -> Range<usize> {
        self.start.into()..usize::from(self.start) + self.line.len()
    }
}

impl<'a> Fields<'a> {
    /// Inlined so that the index is built where it will stay.
    #[inline(always)]
    pub fn of(message: &Message<'a>) -> Fields<'a> {
        let mut fields = Fields { bytes: message.bytes(), entries: SmallVec::new() };
        fields.index(message.header_lines());
        fields
    }

    fn index(&mut self, Range { start: first, end }: Range<usize>) {
        let (bytes, entries, mut start) = (self.bytes, &mut self.entries, first);
        line_ends(
            bytes.get(first..end).unwrap_or_default(),
            #[inline(always)]
            move |cr| {
                let end = first + cr + 2;
                if !matches!(bytes.get(end), Some(b' ' | b'\t')) {
                    if let Some(entry) = Entry::read(bytes, start..end) {
                        entries.push(entry);
                    }
                    start = end;
                }
                ControlFlow::<()>::Continue(())
            },
        );
    }

    #[inline]
    fn field(&self, &Entry { start, end, colon, is_plain, .. }: &Entry) -> Field<'a> {
        let line = &self.bytes[start.into()..end.into()];
        let name = match is_plain {
            true => &line[..colon.into()],
            false => unusual_name(&line[..colon.into()]),
        };
        Field { name, line, start, colon }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Field<'a>> {
        self.entries.iter().map(|entry| self.field(entry))
    }

    #[inline]
    pub fn with_name_length(&self, len: usize) -> impl Iterator<Item = Field<'a>> {
        let entries = self.entries.iter().filter(move |it| usize::from(it.name_len) == len);
        entries.map(|entry| self.field(entry))
    }

    /// All whose names hold `word` in any case, and few others.
    #[inline]
    pub fn perhaps_naming(&self, word: &[u8]) -> impl Iterator<Item = Field<'a>> {
        let sieve = Sieve::new(word);
        let mut entries = self.entries.iter();
        std::iter::from_fn(move || Some(self.field(sieve.next(&mut entries, self.bytes)?)))
    }

    #[inline]
    pub fn named(&self, name: &str) -> impl Iterator<Item = Field<'a>> {
        self.with_name_length(name.len()).filter(move |field| field.is(name))
    }

    /// The value of the first.
    #[inline]
    pub fn value(&self, name: &str) -> Option<&'a [u8]> {
        self.named(name).next().map(|field| field.value())
    }

    /// Each value of a header that is a comma-separated list.
    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.named(name).flat_map(|field| split(field.value(), b','))
    }

    /// Whether a list such as Supported has this option.
    pub fn lists(&self, name: &str, option: &str) -> bool {
        self.values(name).any(|value| value.eq_ignore_ascii_case(option.as_bytes()))
    }

    /// Each readable value of a header such as Contact or Path.
    pub fn addresses(&self, name: &str) -> impl Iterator<Item = Address<'a>> {
        self.named(name).flat_map(|field| Address::list(field.value())).flatten()
    }
}

/// Seeks the first and last bytes of a word at every place of a name at once.
struct Sieve {
    ends: [u8; 2],
    len: usize,
}

impl Sieve {
    const LOWER: u8 = 0x20;

    #[inline]
    fn new(word: &[u8]) -> Sieve {
        // Of a long word, the start will do.
        let word = &word[..word.len().min(2 * WIDTH)];
        Sieve {
            ends: [word.first(), word.last()].map(|it| it.map_or(0, |it| it | Sieve::LOWER)),
            len: word.len(),
        }
    }

    /// Passes over the entries that cannot hold it.
    #[inline(never)]
    fn next<'e>(&self, entries: &mut Iter<'e, Entry>, bytes: &[u8]) -> Option<&'e Entry> {
        let Some(distance @ ..32) = self.len.checked_sub(1) else { return entries.next() };
        let [first, last] = self.ends.map(|byte| [byte; WIDTH]);
        entries.find(|entry| {
            let Some(spare) = usize::from(entry.name_len).checked_sub(self.len) else {
                return false;
            };
            let start = usize::from(entry.start);
            let Some(text) = bytes.get(start..start + 3 * WIDTH).filter(|_| entry.is_plain) else {
                return true;
            };
            let places = |at: usize, byte| {
                text[at..].first_chunk().map_or(0, |it| Lanes::new(it).or(Sieve::LOWER).equal(byte))
            };
            (places(0, &first) & places(distance, &last)).trailing_zeros() as usize <= spare
        })
    }
}

impl Entry {
    /// None if the line has no colon.
    #[inline(always)]
    fn read(bytes: &[u8], line: Range<usize>) -> Option<Entry> {
        let (start, end) = (line.start as u16, line.end as u16);
        if let Some(text) = bytes.get(line.start..line.start + 2 * WIDTH)
            && let [front, back] = text.as_chunks().0
        {
            let stops = |it| Lanes::new(it).any_of(*b":") | Lanes::new(it).at_most(b' ');
            let colon = match stops(front) {
                0 => WIDTH as u16 + stops(back).trailing_zeros() as u16,
                marks => marks.trailing_zeros() as u16,
            };
            if colon > 1 && text.get(usize::from(colon)) == Some(&b':') {
                return Some(Entry { start, end, colon, name_len: colon, is_plain: true });
            }
        }
        let line = &bytes[line];
        let colon = memchr::memchr(b':', line)?;
        let name_len = unusual_name(&line[..colon]).len() as u16;
        Some(Entry { start, end, colon: colon as u16, name_len, is_plain: false })
    }
}

/// It may be compact, or have space after it.
#[cold]
fn unusual_name(before_colon: &[u8]) -> &[u8] {
    long_form(before_colon.trim_ascii_end())
}

/// Of a compact name. Any other is its own.
#[inline]
pub fn long_form(name: &[u8]) -> &[u8] {
    let [letter] = name else { return name };
    let form = COMPACT_FORMS.iter().find(|(short, _)| short.eq_ignore_ascii_case(letter));
    form.map_or(name, |(_, long)| long.as_bytes())
}

/// The trimmed pieces between separators that are outside quotes and angle brackets.
pub fn split(mut text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let mut cursor = Cursor::new(Some(text).filter(|text| !text.is_empty())?);
        let end = loop {
            cursor.take_until(|lanes| lanes.any_of([separator, b'"', b'<']));
            let is_closed = match cursor.peek() {
                Some(b'"') => cursor.quoted().is_some(),
                Some(b'<') => !cursor.take_until(|lanes| lanes.any_of(*b">")).is_empty(),
                _ => break cursor.at,
            };
            if !is_closed {
                break text.len();
            }
        };
        let piece = text[..end].trim_ascii();
        text = text.get(end + 1..).unwrap_or_default();
        Some(piece)
    };
    std::iter::from_fn(next).filter(|piece| !piece.is_empty())
}

/// The parameters of a header's value, each a name and a value with any quotes left on.
pub fn params(value: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    split(value, b';').skip(1).map(|param| match memchr::memchr(b'=', param) {
        Some(at) => (param[..at].trim_ascii_end(), param[at + 1..].trim_ascii_start()),
        None => (param, &[][..]),
    })
}

/// Empty for a parameter with no value.
pub fn param<'a>(value: &'a [u8], name: &str) -> Option<&'a [u8]> {
    params(value).find(|(found, _)| found.eq_ignore_ascii_case(name.as_bytes())).map(|it| it.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_are_found_in_any_spelling_and_lists_split_only_at_their_own_commas() {
        let text = b"OPTIONS sip:a SIP/2.0\r\nM : \"x,y\" <sip:a,b@c;lr>;q = 1 ,\r\n <sip:d>\r\n\
                     CONTACT: \"open, \r\n\r\nContact: body";
        let fields = Fields::of(&Message::from_datagram(text).unwrap());
        let values = Vec::from_iter(fields.values("Contact"));
        assert_eq!(values, [&br#""x,y" <sip:a,b@c;lr>;q = 1"#[..], b"<sip:d>", b"\"open,"]);
        assert_eq!((param(values[0], "Q"), param(values[0], "lr")), (Some(&b"1"[..]), None));
        assert!(fields.iter().all(|field| text[field.span()] == *field.line));
    }
}
