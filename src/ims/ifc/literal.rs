//! The plain text that most expressions are, or start with. Looking for it settles most searches
//! at a fraction of the cost of a regular expression.

use memchr::memmem::Finder;

use super::Case;

/// With more alternatives than this, the regular expression is the quicker.
const MAX_ALTERNATIVES: usize = 4;

/// Stands for `.`, which people seldom escape in a name such as `g.3gpp.smsip`. It is not ASCII.
const ANY: u8 = 0xFF;

/// How one alternative of an expression starts.
#[derive(Debug)]
pub struct Literal {
    /// In lower case, if case is ignored.
    text: Box<[u8]>,
    /// For each byte of the text, the bits that make no difference.
    ignored: Box<[u8]>,
    case: Case,
    place: Place,
    /// The alternative is this and no more.
    pub is_whole: bool,
    /// The longest part of the text with no [`ANY`], and nothing beside which a header may have
    /// optional space.
    word: Finder<'static>,
    word_at: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Start,
    End,
    All,
    Anywhere,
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
            (false, false) => Place::Anywhere,
        };
        let is_whole = matches!(rest, b"" | b"$" | b".*" | b".*$");
        let words = text.split(|byte| matches!(*byte, ANY | b' ' | b';' | b'=' | b'/'));
        let word = words.max_by_key(|word| word.len()).unwrap_or_default();
        let word_at = word.as_ptr().addr() - text.as_ptr().addr();
        let word = Finder::new(word).into_owned();
        let ignored = text.iter().map(|&byte| match byte {
            ANY => ANY,
            b'a'..=b'z' if case == Case::Ignored => b'a' - b'A',
            _ => 0,
        });
        Literal {
            ignored: ignored.collect(),
            text: text.into(),
            case,
            place,
            is_whole,
            word,
            word_at,
        }
    }

    /// Whatever holds the literal holds this.
    pub fn word(&self) -> &[u8] {
        self.word.needle()
    }

    /// Whether only a text that is just its word holds it.
    pub fn is_only_word(&self) -> bool {
        self.place == Place::All && self.word().len() == self.text.len()
    }

    /// False if no part of the text can hold it, whatever optional space is taken out.
    #[inline]
    pub fn may_be_within(&self, text: &[u8]) -> bool {
        self.case == Case::Ignored || self.word.find(text).is_some()
    }

    #[inline]
    pub fn is_in(&self, text: &[u8]) -> bool {
        let Some(spare) = text.len().checked_sub(self.text.len()) else { return false };
        match self.place {
            Place::Start => self.starts(text),
            Place::End => self.starts(&text[spare..]),
            Place::All => spare == 0 && self.starts(text),
            Place::Anywhere if self.case == Case::Ignored => {
                (0..=spare).any(|at| self.starts(&text[at..]))
            }
            Place::Anywhere => self.search(text),
        }
    }

    fn search(&self, mut text: &[u8]) -> bool {
        while text.len() >= self.text.len()
            && let Some(at) = self.word.find(&text[self.word_at..])
        {
            if self.starts(&text[at..]) {
                return true;
            }
            text = text.get(at + 1..).unwrap_or_default();
        }
        false
    }

    #[inline]
    fn starts(&self, text: &[u8]) -> bool {
        let Some(text) = text.get(..self.text.len()) else { return false };
        let Some(last) = text.len().checked_sub(8) else {
            return (0..text.len()).all(|at| text[at] | self.ignored[at] == self.text[at]);
        };
        let agrees = |at: usize| {
            let eight =
                |bytes: &[u8]| bytes[at..].first_chunk().map_or(0, |it| u64::from_ne_bytes(*it));
            eight(text) | eight(&self.ignored) == eight(&self.text)
        };
        (0..last.div_ceil(8)).all(|chunk| agrees(8 * chunk)) && agrees(last)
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
            let byte = u8::from_str_radix(str::from_utf8(&[*high, *low]).ok()?, 16).ok()?;
            byte.is_ascii().then_some((byte, rest))
        }
        [b'.', rest @ ..] => Some((ANY, rest)),
        [byte, rest @ ..] if byte.is_ascii() && !br"\[](){}*+?|^$".contains(byte) => {
            Some((*byte, rest))
        }
        _ => None,
    }
}
