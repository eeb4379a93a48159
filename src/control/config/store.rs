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

/// Puts the store's keys first in a table, which may be inside another table's macro. The module
/// must have a `default_store`.
macro_rules! store_table {
    ($declare:ident! { $(#[$attribute:meta])* pub struct $table:ident { $($own:tt)* } }) => {
        $declare! {
            $(#[$attribute])*
            pub struct $table {
                #[serde(default = "default_store")]
                store: Located<store::Secret>,
                /// Who may certify the PostgreSQL server.
                store_ca: Option<Located<std::path::PathBuf>>,
                #[serde(default = "store::default_timeout")]
                pub store_timeout: Located<Interval>,
                /// What `store` means, once the configuration is checked.
                #[serde(skip)]
                pub location: $crate::store::Location,
                $($own)*
            }
        }

        impl $table {
            fn locate_store(&mut self, directory: &std::path::Path, findings: &mut Findings) {
                self.location = store::locate(&self.store, &self.store_ca, directory, findings);
                findings.within(&self.store_timeout, Interval::millis(50)..=Interval::secs(60));
            }
        }
    };
    ($($table:tt)*) => {
        macro_rules! as_written { ($item:item) => { $item }; }
        store_table!(as_written! { $($table)* });
    };
}
pub(super) use store_table;

pub fn default_timeout() -> Located<Interval> {
    Interval::secs(2).into()
}

/// From `store` and `store_ca`. After an error it means nothing.
pub fn locate(
    store: &Located<Secret>,
    authorities: &Option<Located<PathBuf>>,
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
    location
}
