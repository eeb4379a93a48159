//! One value of From, To or Route: a URI, perhaps with a name, and parameters (RFC 3261 20.10).

use super::cursor::Cursor;

#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    pub text: &'a [u8],
    pub uri: &'a [u8],
    pub tag: Option<&'a [u8]>,
    /// The header's later values.
    pub following: &'a [u8],
}

impl<'a> Address<'a> {
    /// Reads the first of a header's values.
    #[inline(always)]
    pub fn parse(values: &'a [u8]) -> Option<Address<'a>> {
        let mut cursor = Cursor::new(values);
        if cursor.peek()? == b'"' {
            cursor.quoted()?;
        }
        let name_or_uri =
            if values[0] == b'<' { &[] } else { cursor.take_until(|lanes| lanes.any_of(*b"<;,")) };
        let uri = if cursor.eat(b"<") {
            let uri = cursor.take_until(|lanes| lanes.any_of(*b">"));
            cursor.eat(b">").then_some(uri)?
        } else {
            name_or_uri.trim_ascii()
        };

        let mut tag = None;
        // Its usual place and spelling.
        if matches!(cursor.rest(), [b';', b't', b'a', b'g', b'=', first, ..] if *first > b'"') {
            cursor.at += b";tag=".len();
            tag = Some(cursor.unquoted());
        }
        cursor.params(|param| {
            if param.name.eq_ignore_ascii_case(b"tag") {
                tag = Some(param.value);
            }
        })?;
        let text = &values[..cursor.at];
        let following = cursor.following_values()?;
        (!uri.is_empty()).then_some(Address { text, uri, tag, following })
    }

    /// Each value of a header. A malformed one is None, and is the last.
    pub fn list(values: &'a [u8]) -> impl Iterator<Item = Option<Address<'a>>> {
        let mut rest = Some(values);
        std::iter::from_fn(move || {
            let address = Address::parse(rest?);
            rest = address.map(|it| it.following).filter(|following| !following.is_empty());
            Some(address)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_parameter_of_the_header_is_its_tag() {
        let tag = |text: &'static str| Address::parse(text.as_bytes()).unwrap().tag;
        assert_eq!(tag(r#""a \";tag=1 <x>" <sip:a@b;tag=2>;x=";tag=3""#), None);
        assert_eq!(tag("sip:a@b ; TAG = 4"), Some(&b"4"[..]));
        assert_eq!(tag("Some Name<sip:a@b>;tag=5"), Some(&b"5"[..]));
    }

    #[test]
    fn a_list_splits_at_commas_outside_quotes_and_brackets() {
        let list = Address::list(br#""a,b" <sip:c,d@e;lr>;x , <sip:f>,<sip:g"#);
        let uris: Vec<_> = list.map(|address| address.map(|it| it.uri)).collect();
        assert_eq!(uris, [Some(&b"sip:c,d@e;lr"[..]), Some(b"sip:f"), None]);
    }
}
