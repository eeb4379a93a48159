//! Why each criterion matches a request or does not, for a person to read.
//!
//! Every verdict comes from the code that the S-CSCF runs. This only puts it into words.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};

use super::{
    Criteria, Criterion, DefaultHandling, Pattern, RegistrationType, SessionCase, Subject, Test,
    Trigger, TriggerPoint,
};

pub struct Explanation<'a> {
    pub criteria: &'a Criteria,
    pub subject: &'a Subject<'a>,
}

impl Explanation<'_> {
    /// The places of those that match.
    pub fn matches(&self) -> impl Iterator<Item = usize> {
        let next = |from| self.criteria.next_match(from, self.subject);
        std::iter::successors(next(0), move |at| next(at + 1))
    }

    fn criterion(&self, it: &Criterion, is_match: bool, out: &mut Formatter<'_>) -> fmt::Result {
        let set = it.shared_set.map(|id| format!(" of shared set {id}")).unwrap_or_default();
        let verdict = if is_match { "MATCH" } else { "no match" };
        writeln!(out, "\nPriority {}{set}, {}: {verdict}", it.priority, it.server_name)?;
        if !it.is_in_part(self.subject.is_registered) {
            let state = if self.subject.is_registered { "unregistered" } else { "registered" };
            writeln!(out, "  it applies only while the user is {state}")?;
        }
        match &it.point {
            Some(point) => self.point(point, out)?,
            None => writeln!(out, "  it has no trigger point, so any request will do")?,
        }
        if is_match {
            let fate = match it.handling {
                DefaultHandling::Continue => "goes on without it",
                DefaultHandling::Terminate => "fails",
            };
            writeln!(out, "  if the server cannot be reached, the request {fate}")?;
        }
        Ok(())
    }

    fn point(&self, point: &TriggerPoint, out: &mut Formatter<'_>) -> fmt::Result {
        let groups: BTreeSet<_> = point.triggers.iter().flat_map(|it| &it.groups).collect();
        let (between, within) = if point.is_cnf { ("and", "any") } else { ("or", "all") };
        for (place, group) in groups.into_iter().enumerate() {
            let joint = if place == 0 { String::new() } else { format!("{between} ") };
            writeln!(out, "  {joint}{within} of group {group}:")?;
            for trigger in point.triggers.iter().filter(|it| it.groups.contains(group)) {
                let holds = trigger.holds(self.subject, self.criteria.reading);
                let line = format!("{}{}", wish(trigger), self.evidence(&trigger.test));
                writeln!(
                    out,
                    "    {:5}{}",
                    if holds { "yes" } else { "no" },
                    printable(line.as_bytes())
                )?;
            }
        }
        Ok(())
    }

    /// What the test passed on, or else what it was tried on.
    fn evidence(&self, test: &Test) -> String {
        let Subject { request, fields, .. } = self.subject;
        let reading = self.criteria.reading;
        match (test, test.find(self.subject, reading)) {
            (Test::Method(..) | Test::Case(_), _) => String::new(),
            (Test::RequestUri(_), _) => format!("  [{}]", excerpt(reading.read(&request.uri))),
            (_, Some(found)) => format!("  [found {}]", excerpt(found)),
            (Test::Header(test), None) => {
                let mut named = fields.iter().filter(|field| test.name.is_in(field.name));
                match (named.next(), named.count()) {
                    (None, _) => "  [no such header]".to_owned(),
                    (Some(only), 0) => format!("  [not in {}]", excerpt(only.line)),
                    (Some(first), more) => {
                        format!("  [not in {}, or {more} more]", excerpt(first.line))
                    }
                }
            }
            (Test::Sdp(_), None) if request.message.body().is_empty() => "  [no body]".to_owned(),
            (Test::Sdp(_), None) => "  [no such line]".to_owned(),
        }
    }
}

impl Display for Explanation<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let matches: Vec<_> = self.matches().collect();
        let mut criteria = self.criteria.iter().enumerate();
        criteria.try_for_each(|(at, it)| self.criterion(it, matches.contains(&at), out))
    }
}

fn wish(trigger: &Trigger) -> String {
    let with = |content: &Option<Pattern>| {
        content.as_ref().map(|it| format!(" with `{}`", it.source)).unwrap_or_default()
    };
    let (is, a) = if trigger.is_negated { ("is not", "no") } else { ("is", "a") };
    match &trigger.test {
        Test::Method(name, types) if types.is_empty() => format!("the method {is} {name}"),
        Test::Method(name, types) => {
            let types: Vec<_> = types.iter().map(|it| it.name()).collect();
            format!("the method {is} {name} ({})", types.join(" or "))
        }
        Test::Case(case) => format!("the session case {is} {}", case.name()),
        Test::RequestUri(pattern) => {
            let matches = if trigger.is_negated { "does not match" } else { "matches" };
            format!("the Request-URI {matches} `{}`", pattern.source)
        }
        Test::Header(test) => {
            format!("there is {a} header `{}`{}", test.name.source, with(&test.content))
        }
        Test::Sdp(test) => {
            format!("the SDP has {a} line `{}`{}", test.line.source, with(&test.content))
        }
    }
}

fn excerpt(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text).split_whitespace().collect::<Vec<_>>().join(" ");
    match text.char_indices().nth(100) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

/// With nothing that a terminal would obey.
pub fn printable(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(char::is_control, "?")
}

impl SessionCase {
    pub fn name(self) -> &'static str {
        match self {
            SessionCase::Originating => "originating",
            SessionCase::Terminating => "terminating",
            SessionCase::TerminatingUnregistered => "terminating-unregistered",
            SessionCase::OriginatingUnregistered => "originating-unregistered",
            SessionCase::Diverted => "diverted",
        }
    }
}

impl RegistrationType {
    pub fn name(self) -> &'static str {
        match self {
            RegistrationType::Initial => "initial",
            RegistrationType::Refresh => "refresh",
            RegistrationType::Removal => "removal",
        }
    }
}
