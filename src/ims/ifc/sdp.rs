//! The trigger that looks at session descriptions, alone or in a multipart body.

use memchr::memmem::{self, Finder};

use super::{Case, Pattern};
use crate::wire::sip::Fields;
use crate::wire::sip::fields::param;

/// How deep multipart bodies are opened.
const MAX_NESTING: usize = 3;

#[derive(Debug)]
pub struct SdpTest {
    pub line: Pattern,
    pub content: Option<Pattern>,
    /// The types that `line` matches, a bit for each letter. A type is one letter (RFC 8866 5).
    types: u32,
    /// If it is only one, as it nearly always is: the start of such a line.
    opening: Option<Box<Finder<'static>>>,
}

impl SdpTest {
    pub fn new(line: &str, content: Option<&str>) -> Result<SdpTest, String> {
        let line = Pattern::new(line, Case::Exact)?;
        let letters = (b'a'..=b'z').filter(|&letter| line.is_in(&[letter]));
        let types: u32 = letters.fold(0, |types, letter| types | 1 << (letter - b'a'));
        let content = content.map(|it| Pattern::new(it, Case::Exact)).transpose()?;
        let opening = types.is_power_of_two().then(|| [b'\n', b'a' + types.ilog2() as u8, b'=']);
        let opening = opening.map(|it| Box::new(Finder::new(&it).into_owned()));
        Ok(SdpTest { line, content, types, opening })
    }

    /// The first line that passes.
    pub fn find<'a>(&self, fields: &Fields<'a>, body: &'a [u8]) -> Option<&'a [u8]> {
        self.find_in_body(fields.value("Content-Type")?, body, MAX_NESTING)
    }

    fn find_in_body<'a>(&self, kind: &[u8], body: &'a [u8], nesting: usize) -> Option<&'a [u8]> {
        if kind == b"application/sdp" || is_media_type(kind, "application", Some("sdp")) {
            return self.find_in_description(body);
        }
        if nesting == 0 || !is_media_type(kind, "multipart", None) {
            return None;
        }
        let boundary = param(kind, "boundary")?;
        let boundary =
            boundary.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\"")).unwrap_or(boundary);
        parts(body, boundary).find_map(|part| {
            let (kind, body) = open(part)?;
            self.find_in_body(kind, body, nesting - 1)
        })
    }

    fn find_in_description<'a>(&self, description: &'a [u8]) -> Option<&'a [u8]> {
        let mut rest = description;
        loop {
            if let [letter @ b'a'..=b'z', b'=', ..] = rest
                && self.types >> (letter - b'a') & 1 == 1
            {
                // It may end with LF alone (RFC 8866 5).
                let line = &rest[..memchr::memchr(b'\n', rest).unwrap_or(rest.len())];
                let line = line.strip_suffix(b"\r").unwrap_or(line);
                if self.content.as_ref().is_none_or(|content| content.is_in(&line[2..])) {
                    return Some(line);
                }
            }
            let line_end = match &self.opening {
                Some(opening) => opening.find(rest),
                None => memchr::memchr(b'\n', rest),
            };
            rest = &rest[line_end? + 1..];
        }
    }
}

fn is_media_type(kind: &[u8], major: &str, minor: Option<&str>) -> bool {
    let mut words = kind.split(|byte| b"/;".contains(byte)).map(<[u8]>::trim_ascii);
    let mut next_is =
        |word: &str| words.next().is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    next_is(major) && minor.is_none_or(next_is)
}

/// What stands between the delimiters (RFC 2046 5.1.1), each from the end of its delimiter's line.
fn parts<'a>(body: &'a [u8], boundary: &[u8]) -> impl Iterator<Item = &'a [u8]> {
    let is_delimiter = move |at: &usize| {
        let (before, after) = (&body[..*at], &body[at + boundary.len()..]);
        (before == b"--" || before.ends_with(b"\n--"))
            && (after.starts_with(b"--") || after.first().is_none_or(u8::is_ascii_whitespace))
    };
    let mut delimiters = memmem::find_iter(body, boundary).filter(is_delimiter).peekable();
    std::iter::from_fn(move || {
        let start = delimiters.next()? + boundary.len();
        let end = delimiters.peek().map_or(body.len(), |next| next - 2);
        body.get(start..end).filter(|part| !part.starts_with(b"--"))
    })
}

/// A part's Content-Type and its body.
fn open(part: &[u8]) -> Option<(&[u8], &[u8])> {
    let (mut kind, mut start) = (None, memchr::memchr(b'\n', part)? + 1);
    let is_folded = |end: &usize| matches!(part.get(end + 1), Some(b' ' | b'\t'));
    loop {
        if let [b'\r', b'\n', body @ ..] | [b'\n', body @ ..] = &part[start..] {
            return Some((kind?, body));
        }
        let mut ends = memchr::memchr_iter(b'\n', &part[start..]).map(|at| start + at);
        let end = ends.find(|end| !is_folded(end))?;
        let (name, value) = part[start..end].split_at(memchr::memchr(b':', &part[start..end])?);
        if name.trim_ascii_end().eq_ignore_ascii_case(b"Content-Type") {
            kind = Some(value[1..].trim_ascii());
        }
        start = end + 1;
    }
}
