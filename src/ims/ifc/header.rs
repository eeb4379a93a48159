//! The trigger that looks at headers.

use smallvec::SmallVec;

use super::{Case, Pattern};
use crate::wire::sip::fields::{long_form, split};
use crate::wire::sip::{Field, Fields};

/// Their commas, semicolons and slashes are not separators of a list and its parameters.
const NOT_LISTS: [&str; 8] = [
    "Authorization",
    "Date",
    "Organization",
    "Proxy-Authorization",
    "Retry-After",
    "Server",
    "Subject",
    "User-Agent",
];

#[derive(Debug)]
pub struct HeaderTest {
    pub name: Pattern,
    /// Without one, it is enough that the header is there.
    pub content: Option<Pattern>,
}

impl HeaderTest {
    pub fn new(name: &str, content: Option<&str>) -> Result<HeaderTest, String> {
        let name = match long_form(name.as_bytes()) {
            long if long.len() > name.len() => &format!("^{}$", long.escape_ascii()),
            _ => name,
        };
        Ok(HeaderTest {
            name: Pattern::new(name, Case::Ignored)?,
            content: content.map(|it| Pattern::new(it, Case::Exact)).transpose()?,
        })
    }

    /// The first header that passes.
    pub fn find<'a>(&self, fields: &Fields<'a>) -> Option<&'a [u8]> {
        let passes = |field: &Field<'_>| {
            self.name.is_in(field.name)
                && self.content.as_ref().is_none_or(|it| has_value(field, it))
        };
        let found = match self.name.literal() {
            Some(name) if name.is_only_word() => {
                fields.with_name_length(name.word().len()).find(passes)
            }
            Some(name) => fields.perhaps_naming(name.word()).find(passes),
            None => fields.iter().find(passes),
        };
        found.map(|field| field.line)
    }
}

/// Annex F: each value of a list is matched alone, and without its optional white space.
fn has_value(field: &Field<'_>, content: &Pattern) -> bool {
    let whole = field.value();
    // A fold ends with a space or a tab.
    if memchr::memchr3(b',', b' ', b'\t', whole).is_none() {
        return content.is_in(whole);
    }
    if !content.may_be_within(whole) {
        return false;
    }
    if NOT_LISTS.iter().any(|name| field.is(name)) {
        return content.is_in(&tidy(whole, b""));
    }
    split(whole, b',').any(|value| match memchr::memchr2(b' ', b'\t', value) {
        Some(_) => content.is_in(&tidy(value, b";=/")),
        None => content.is_in(value),
    })
}

/// Each run of white space becomes one space, or none beside a separator that is not in quotes.
fn tidy(value: &[u8], separators: &[u8]) -> SmallVec<[u8; 256]> {
    let mut tidied = SmallVec::<[u8; 256]>::new();
    let mut is_quoted = false;
    for word in value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
        if let Some(last) = tidied.last()
            && (is_quoted || !(separators.contains(last) || separators.contains(&word[0])))
        {
            tidied.push(b' ');
        }
        for quote in memchr::memchr_iter(b'"', word) {
            let escapes = word[..quote].iter().rev().take_while(|&&byte| byte == b'\\').count();
            is_quoted ^= escapes % 2 == 0;
        }
        tidied.extend_from_slice(word);
    }
    tidied
}
