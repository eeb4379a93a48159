//! `[[sip.route]]`: which requests go to which pools.

use std::fmt;
use std::str::FromStr;

use regex::bytes::{Regex, RegexBuilder};
use serde::Deserialize;

use super::{MAX_FORKS, Sip};
use crate::control::config::values::deserialize_by_parsing;
use crate::control::config::{Findings, Located, Name, Network};

/// Matches a request that meets every condition that is given.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub methods: Option<Located<Vec<Located<String>>>>,
    pub uri: Option<Pattern>,
    pub from: Option<Located<Vec<Network>>>,
    pub pool: Option<Located<Name>>,
    pub fork: Option<Located<Vec<Located<Name>>>>,
    /// Send it where its Request-URI says.
    #[serde(default)]
    pub direct: bool,
}

#[derive(Clone, Debug)]
pub struct Pattern(pub Regex);

deserialize_by_parsing!(Pattern, "a regular expression");

impl FromStr for Pattern {
    type Err = BadPattern;

    fn from_str(text: &str) -> Result<Pattern, BadPattern> {
        RegexBuilder::new(text).unicode(false).build().map(Pattern).map_err(BadPattern)
    }
}

pub struct BadPattern(regex::Error);

impl fmt::Display for BadPattern {
    /// The last line of the library's message has the reason; the others draw the pattern.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let message = self.0.to_string();
        f.write_str(message.lines().last().unwrap_or_default().trim_start_matches("error: "))
    }
}

impl Rule {
    pub fn pools(&self) -> impl Iterator<Item = &Located<Name>> {
        self.pool.iter().chain(self.fork.iter().flat_map(|fork| fork.iter()))
    }
}

impl Sip {
    pub(super) fn check_rule(&self, rule: &Located<Rule>, findings: &mut Findings) {
        if [rule.pool.is_some(), rule.fork.is_some(), rule.direct]
            .iter()
            .filter(|&&given| given)
            .count()
            != 1
        {
            findings.error(rule.span(), "a route needs exactly one of `pool`, `fork` and `direct`");
        }
        if let Some(fork) = &rule.fork {
            if !(1..=MAX_FORKS).contains(&fork.len()) {
                findings.error(fork.span(), format!("a fork has 1 to {MAX_FORKS} pools"));
            }
            findings.repeats(fork.iter(), "pool");
        }
        for name in rule.pools().filter(|name| self.pool_index(name).is_none()) {
            findings.error(name.span(), format!("no pool is named {}", **name));
        }
        rule.from.iter().for_each(|from| findings.not_empty(from, "network"));
        rule.methods.iter().for_each(|methods| findings.not_empty(methods, "method"));
        for method in rule.methods.iter().flat_map(|methods| methods.iter()) {
            if method.is_empty()
                || !method.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'-')
            {
                findings
                    .error(method.span(), "a method is one word in capitals, such as \"INVITE\"");
            }
        }
    }
}
