//! The keys by which a role names its store.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{Findings, Interval, Located};
use crate::store::Location;

/// It may hold a password.
#[derive(Clone, Deserialize)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

pub fn default_timeout() -> Located<Interval> {
    Interval::secs(2).into()
}

/// From `store`, `store_ca` and `store_timeout`. After an error it means nothing.
pub fn locate(
    (store, authorities, timeout): (
        &Located<Secret>,
        &Option<Located<PathBuf>>,
        &Located<Interval>,
    ),
    directory: &Path,
    findings: &mut Findings,
) -> Location {
    let mut location = Location::parse(&store.0, directory).unwrap_or_else(|why| {
        findings.error(store.span(), why);
        Location::default()
    });
    if let Some(file) = authorities {
        if let Err(why) = location.secure(&directory.join(&**file)) {
            findings.error(file.span(), why);
        }
    } else if location.wants_tls() {
        findings
            .error(store.span(), "TLS needs an authority to check the server by")
            .help("add `store_ca`");
    }
    findings.within(timeout, Interval::millis(50)..=Interval::secs(60));
    location
}
