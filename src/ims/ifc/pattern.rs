//! POSIX extended regular expressions, searched for anywhere in a text.

use regex::bytes::{Regex, RegexBuilder};

use super::literal::Literal;

const MAX_LENGTH: usize = 1024;
/// Of the compiled expression, and of what each worker caches for it.
const MAX_MEMORY: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Case {
    Exact,
    Ignored,
}

#[derive(Debug)]
pub struct Pattern {
    pub source: Box<str>,
    literals: Box<[Literal]>,
    /// None if the literals are all that there is to it.
    regex: Option<Regex>,
}

impl Pattern {
    /// The error says what is wrong with it.
    pub fn new(source: &str, case: Case) -> Result<Pattern, String> {
        if source.len() > MAX_LENGTH {
            return Err(format!("a regular expression is longer than {MAX_LENGTH} bytes"));
        }
        let bad = |why: &str| {
            format!("bad regular expression `{}`: {why}", source.replace(char::is_control, " "))
        };
        let expression = translate(source).map_err(bad)?;
        let literals = Literal::all_of(&expression, case);
        let regex = match literals.iter().all(|literal| literal.is_whole) {
            true => None,
            false => Some(compile(&expression, case).map_err(|why| bad(&why))?),
        };
        Ok(Pattern { source: source.into(), literals, regex })
    }

    /// What every match starts with, unless there are alternatives.
    #[inline]
    pub fn literal(&self) -> Option<&Literal> {
        if let [only] = &*self.literals { Some(only) } else { None }
    }

    /// False if no part of the text can match, whatever optional space is taken out.
    #[inline]
    pub fn may_be_within(&self, text: &[u8]) -> bool {
        self.literals.iter().any(|literal| literal.may_be_within(text))
    }

    #[inline]
    pub fn is_in(&self, text: &[u8]) -> bool {
        self.literals.iter().any(|literal| literal.is_in(text))
            && self.regex.as_ref().is_none_or(|regex| regex.is_match(text))
    }
}

fn compile(expression: &str, case: Case) -> Result<Regex, String> {
    let mut builder = RegexBuilder::new(expression);
    builder.unicode(false).dot_matches_new_line(true).case_insensitive(case == Case::Ignored);
    builder.size_limit(MAX_MEMORY).dfa_size_limit(MAX_MEMORY).nest_limit(32);
    builder.build().map_err(|error| match error {
        regex::Error::Syntax(report) => {
            report.rsplit("error: ").next().unwrap_or_default().to_owned()
        }
        _ => "it is too complex".to_owned(),
    })
}

/// Into the syntax of the regex crate, which differs in brackets and in what may be escaped.
fn translate(mut source: &str) -> Result<String, &'static str> {
    let mut out = String::new();
    while let Some(next) = take(&mut source) {
        match next {
            '[' => translate_bracket(&mut source, &mut out)?,
            '\\' => match take(&mut source).ok_or("it ends with a backslash")? {
                class if class.is_ascii_alphanumeric() => out.extend(['\\', class]),
                literal => push_literal(literal, &mut out),
            },
            other => out.push(other),
        }
    }
    Ok(out)
}

/// From after the `[`. In here a backslash is itself, and so is a `]` that comes first.
fn translate_bracket(source: &mut &str, out: &mut String) -> Result<(), &'static str> {
    const UNCLOSED: &str = "unclosed bracket";
    let member = |source: &mut &str| match source.as_bytes() {
        [b'[', mark @ (b'.' | b'='), single, again, b']', ..] if mark == again => {
            let single = char::from(*single);
            *source = &source[5..];
            Ok(single)
        }
        [b'[', b'.' | b'=', ..] => Err("collating elements are not supported"),
        _ => take(source).ok_or(UNCLOSED),
    };
    out.push('[');
    if source.starts_with('^') {
        out.extend(take(source));
    }
    loop {
        if let Some(rest) = source.strip_prefix("[:") {
            let (name, rest) = rest.split_once(":]").ok_or(UNCLOSED)?;
            let classes =
                "alnum alpha blank cntrl digit graph lower print punct space upper xdigit";
            classes.split(' ').find(|it| *it == name).ok_or("unknown character class")?;
            out.extend(["[:", name, ":]"]);
            *source = rest;
        } else {
            push_literal(member(source)?, out);
            if source.starts_with('-') && !source.starts_with("-]") {
                out.extend(take(source));
                push_literal(member(source)?, out);
            }
        }
        if source.starts_with(']') {
            out.extend(take(source));
            return Ok(());
        }
    }
}

fn take(source: &mut &str) -> Option<char> {
    let first = source.chars().next()?;
    *source = &source[first.len_utf8()..];
    Some(first)
}

fn push_literal(literal: char, out: &mut String) {
    match literal.is_ascii_punctuation() {
        true => out.push_str(&format!("\\x{:02x}", u32::from(literal))),
        false => out.push(literal),
    }
}
