//! Every header of a message by its name, for logic that reads more than a proxy does.

use std::ops::{ControlFlow, Range};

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
pub struct Fields<'a>(SmallVec<[Field<'a>; 40]>);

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
        self.name.eq_ignore_ascii_case(name.as_bytes())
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
    pub fn of(message: &Message<'a>) -> Fields<'a> {
        let Range { start: first, end } = message.header_lines();
        let lines = message.bytes().get(first..end).unwrap_or_default();
        let (mut fields, mut start) = (SmallVec::new(), 0);
        line_ends(lines, |cr| {
            if !matches!(lines.get(cr + 2), Some(b' ' | b'\t')) {
                let line = &lines[start..cr + 2];
                if let Some(colon) = memchr::memchr(b':', line) {
                    let name = long_form(line[..colon].trim_ascii_end());
                    let (start, colon) = ((first + start) as u16, colon as u16);
                    fields.push(Field { name, line, start, colon });
                }
                start = cr + 2;
            }
            ControlFlow::<()>::Continue(())
        });
        Fields(fields)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &Field<'a>> {
        self.0.iter()
    }

    #[inline]
    pub fn named(&self, name: &str) -> impl Iterator<Item = &Field<'a>> {
        self.iter().filter(move |field| field.is(name))
    }

    /// The value of the first.
    #[inline]
    pub fn value(&self, name: &str) -> Option<&'a [u8]> {
        self.named(name).next().map(Field::value)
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
