//! Names with a wildcard.

use std::str::FromStr;

use crate::control::config::Name;
use crate::control::config::values::deserialize_by_parsing;

/// A host name, in which one `*` may stand for any characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPattern {
    Exact(Name),
    Wildcard { prefix: String, suffix: String },
}

deserialize_by_parsing!(HostPattern, "a host name with at most one `*`, such as \"*.ims.test\"");

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<HostPattern, String> {
        let Some((prefix, suffix)) = text.split_once('*') else {
            return text.parse().map(HostPattern::Exact);
        };
        format!("{prefix}x{suffix}").parse::<Name>()?;
        Ok(HostPattern::Wildcard { prefix: prefix.into(), suffix: suffix.into() })
    }
}

impl HostPattern {
    #[inline]
    pub fn matches(&self, host: &[u8]) -> bool {
        match self {
            HostPattern::Exact(name) => is_same(name.0.as_bytes(), host),
            HostPattern::Wildcard { prefix, suffix } => {
                host.len() >= prefix.len() + suffix.len()
                    && is_same(prefix.as_bytes(), &host[..prefix.len()])
                    && is_same(suffix.as_bytes(), &host[host.len() - suffix.len()..])
            }
        }
    }
}

/// The exact comparison is the quicker, and nearly always enough.
#[inline]
fn is_same(ours: &[u8], theirs: &[u8]) -> bool {
    ours == theirs || ours.eq_ignore_ascii_case(theirs)
}
