//! The plain text that most expressions are, or start with. Looking for it settles most searches
//! at a fraction of the cost of a regular expression.

use memchr::memmem::Finder;

use super::Case;

/// With more alternatives than this, the regular expression is the quicker.
const MAX_ALTERNATIVES: usize = 4;

/// How one alternative of an expression starts.
#[derive(Debug)]
pub struct Literal {
    /// In lower case, if case is ignored.
    text: Box<[u8]>,
    case: Case,
    place: Place,
    /// The alternative is this and no more.
    pub is_whole: bool,
}

#[derive(Debug)]
enum Place {
    Start,
    End,
    All,
    Anywhere(Box<Finder<'static>>),
}

impl Literal {
    /// One for each alternative of a translated expression. It matches nothing without one of them.
    pub fn all_of(expression: &str, case: Case) -> Box<[Literal]> {
        let alternatives = alternatives(expression.as_bytes());
        // A flag such as `(?i)` reaches into later alternatives.
        if alternatives.len() > MAX_ALTERNATIVES || expression.contains("(?") {
            return [Literal { is_whole: false, ..Literal::of(b"", case) }].into();
        }
        alternatives.into_iter().map(|alternative| Literal::of(alternative, case)).collect()
    }

    fn of(alternative: &[u8], case: Case) -> Literal {
        let (is_at_start, mut rest) = match alternative {
            [b'^', b'.', b'*', rest @ ..] | [b'.', b'*', rest @ ..] => (false, rest),
            [b'^', b'*' | b'+' | b'?' | b'{', ..] => (false, alternative),
            [b'^', rest @ ..] => (true, rest),
            _ => (false, alternative),
        };
        let mut text = Vec::new();
        while let Some((byte, after)) = plain_byte(rest)
            && !matches!(after, [b'*' | b'+' | b'?' | b'{', ..])
        {
            text.push(if case == Case::Ignored { byte.to_ascii_lowercase() } else { byte });
            rest = after;
        }
        let place = match (is_at_start, rest == b"$") {
            (true, true) => Place::All,
            (true, false) => Place::Start,
            (false, true) => Place::End,
            (false, false) => Place::Anywhere(Box::new(Finder::new(&text).into_owned())),
        };
        let is_whole = matches!(rest, b"" | b"$" | b".*" | b".*$");
        Literal { text: text.into(), case, place, is_whole }
    }

    /// Nothing shorter holds it.
    pub fn len(&self) -> usize {
        self.text.len()
    }

    /// Nothing longer holds it.
    pub fn longest(&self) -> usize {
        if matches!(self.place, Place::All) { self.len() } else { usize::MAX }
    }

    #[inline]
    pub fn is_in(&self, text: &[u8]) -> bool {
        let Some(spare) = text.len().checked_sub(self.len()) else { return false };
        match &self.place {
            Place::Start => self.is(&text[..self.len()]),
            Place::End => self.is(&text[spare..]),
            Place::All => spare == 0 && self.is(text),
            Place::Anywhere(finder) if self.case == Case::Exact => finder.find(text).is_some(),
            Place::Anywhere(_) => self.text.first().is_none_or(|first| {
                (0..=spare).any(|at| {
                    text[at] | 0x20 == first | 0x20 && self.is(&text[at..at + self.len()])
                })
            }),
        }
    }

    #[inline]
    fn is(&self, text: &[u8]) -> bool {
        match self.case {
            Case::Exact => text.first() == self.text.first() && *text == *self.text,
            Case::Ignored => text.iter().zip(&self.text).all(|(a, b)| a.to_ascii_lowercase() == *b),
        }
    }
}

/// A translated expression has `\xHH` for any bracket, parenthesis or bar that is only itself.
fn alternatives(expression: &[u8]) -> Vec<&[u8]> {
    let mut depth = 0;
    let is_outer_bar = |byte: &u8| {
        depth += i32::from(*byte == b'(') - i32::from(*byte == b')');
        *byte == b'|' && depth == 0
    };
    expression.split(is_outer_bar).collect()
}

fn plain_byte(expression: &[u8]) -> Option<(u8, &[u8])> {
    match expression {
        [b'\\', b'x', high, low, rest @ ..] => {
            Some((u8::from_str_radix(str::from_utf8(&[*high, *low]).ok()?, 16).ok()?, rest))
        }
        [byte, rest @ ..] if byte.is_ascii() && !br"\.[](){}*+?|^$".contains(byte) => {
            Some((*byte, rest))
        }
        _ => None,
    }
}
