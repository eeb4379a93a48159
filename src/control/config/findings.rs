//! Errors and warnings about a configuration, each shown with its line.

use std::fmt::{self, Display};
use std::ops::{Range, RangeInclusive};

use miette::{
    GraphicalReportHandler, LabeledSpan, MietteDiagnostic, NamedSource, Report, Severity,
};
use regex::Regex;

use super::Located;

pub struct Findings {
    name: String,
    text: String,
    list: Vec<Finding>,
}

pub struct Finding {
    severity: Severity,
    span: Range<usize>,
    message: String,
    help: Option<String>,
}

impl Finding {
    pub fn help(&mut self, help: impl Into<String>) {
        self.help = Some(help.into());
    }
}

impl Findings {
    pub(super) fn new(name: &str, text: &str) -> Findings {
        Findings { name: name.to_owned(), text: text.to_owned(), list: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Each in one line, the errors first, for the log and the API.
    pub fn lines(&self) -> Vec<String> {
        let line = |finding: &Finding| match &finding.help {
            Some(help) => format!("{}: {help}", self.headline(finding)),
            None => self.headline(finding),
        };
        let (errors, warnings): (Vec<_>, Vec<_>) =
            self.list.iter().partition(|it| it.severity == Severity::Error);
        errors.into_iter().chain(warnings).map(line).collect()
    }

    fn headline(&self, Finding { severity, span, message, .. }: &Finding) -> String {
        let before = &self.text.as_bytes()[..span.start.min(self.text.len())];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        let kind = if *severity == Severity::Error { "error" } else { "warning" };
        format!("{}:{line}: {kind}: {}", self.name, without_passwords(message))
    }

    /// Has each finding about a value begin with its key. The parser's own messages lack that.
    pub fn naming_keys(mut self) -> Findings {
        for finding in &mut self.list {
            let before = self.text.get(..finding.span.start).unwrap_or_default();
            let Some(before) = before.trim_end_matches([' ', '\t']).strip_suffix('=') else {
                continue;
            };
            let mut words = before.trim_end().rsplit(|it: char| !it.is_alphanumeric() && it != '_');
            if let Some(key) = words.next().filter(|key| !key.is_empty()) {
                finding.message = format!("`{key}`: {}", finding.message);
            }
        }
        self
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    /// Where the file first has `text`, for what has no place of its own, such as a table.
    pub(super) fn first(&self, text: &str) -> Range<usize> {
        self.text.find(text).map_or(0..0, |at| at..at + text.len())
    }

    pub fn has_errors(&self) -> bool {
        self.list.iter().any(|finding| finding.severity == Severity::Error)
    }

    pub fn error(&mut self, span: Range<usize>, message: impl Into<String>) -> &mut Finding {
        self.add(Severity::Error, span, message.into())
    }

    pub(super) fn warning(
        &mut self,
        span: Range<usize>,
        message: impl Into<String>,
    ) -> &mut Finding {
        self.add(Severity::Warning, span, message.into())
    }

    pub(super) fn within<T: PartialOrd + Display>(
        &mut self,
        value: &Located<T>,
        range: RangeInclusive<T>,
    ) {
        if !range.contains(value) {
            self.error(
                value.span(),
                format!("this must be from {} to {}", range.start(), range.end()),
            );
        }
    }

    pub(super) fn not_empty<T>(&mut self, list: &Located<Vec<T>>, what: &str) {
        if list.is_empty() {
            self.error(list.span(), format!("this needs at least one {what}"));
        }
    }

    /// An error for each value that equals an earlier one.
    pub(super) fn repeats<'a, T: PartialEq + Display + 'a>(
        &mut self,
        values: impl IntoIterator<Item = &'a Located<T>>,
        what: &str,
    ) {
        let mut seen: Vec<&T> = Vec::new();
        for value in values {
            if seen.contains(&&**value) {
                self.error(value.span(), format!("{what} {} is listed twice", **value));
            }
            seen.push(value);
        }
    }

    fn add(&mut self, severity: Severity, span: Range<usize>, message: String) -> &mut Finding {
        self.list.push_mut(Finding { severity, span, message, help: None })
    }
}

/// As many bytes, with stars for what may be a password in a store's URL.
fn without_passwords(text: &str) -> String {
    let secret = Regex::new(r"(?i)(?:store|postgres).*?://[^:\n]*:(.*)@|password=(.*)");
    let mut hidden = text.to_owned();
    for found in secret.expect("the pattern is valid").captures_iter(text) {
        for secret in found.iter().skip(1).flatten() {
            hidden.replace_range(secret.range(), &"*".repeat(secret.len()));
        }
    }
    hidden
}

impl Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Other lines stay out of the report, since one of them may hold a secret.
        let handler = GraphicalReportHandler::new().with_context_lines(0).with_wrap_lines(false);
        for finding @ Finding { severity, span, help, .. } in &self.list {
            let mut diagnostic = MietteDiagnostic::new(self.headline(finding))
                .with_severity(*severity)
                .with_label(LabeledSpan::underline(span.clone()));
            diagnostic.help.clone_from(help);
            let source = NamedSource::new(&self.name, without_passwords(&self.text));
            handler.render_report(f, Report::new(diagnostic).with_source_code(source).as_ref())?;
        }
        Ok(())
    }
}

impl fmt::Debug for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}
