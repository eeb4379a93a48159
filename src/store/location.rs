//! Where a store is. A password goes in, and never comes out as text.

use std::fmt;
use std::path::{Path, PathBuf};

use tokio_postgres::config::{Host, SslMode};

use super::tls::Trust;

#[derive(Clone)]
pub enum Location {
    File(PathBuf),
    /// SQLite, shared by the connections of this process that use the same number.
    Memory(u64),
    Postgres(Box<tokio_postgres::Config>, Option<Trust>),
}

impl Location {
    /// A PostgreSQL URL, or a path that starts at `directory`.
    pub fn parse(text: &str, directory: &Path) -> Result<Location, String> {
        let Some((scheme, rest)) = text.split_once("://") else {
            return match text.is_empty() || text.contains(['=', '@']) || text.starts_with(':') {
                true => Err("this is neither a file's name nor a postgres:// URL".into()),
                false => Ok(Location::File(directory.join(text))),
            };
        };
        if !["postgres", "postgresql"].contains(&scheme) {
            return Err("a store is a file's name or a postgres:// URL".into());
        }
        // Otherwise a part of the password could be taken for the host, and be logged.
        if rest.rsplit_once('@').is_some_and(|(before, _)| before.contains(['@', '/', '?'])) {
            return Err("in a name or a password, write @ as %40, / as %2F and ? as %3F".into());
        }
        match text.parse::<tokio_postgres::Config>() {
            Ok(url) if url.get_hosts().is_empty() => Err("this URL names no host".into()),
            Ok(url) => Ok(Location::Postgres(Box::new(url), None)),
            Err(_) => Err("expected postgres://USER:PASSWORD@HOST:PORT/DATABASE".into()),
        }
    }

    /// Requires TLS, and a certificate from an authority in this file.
    pub fn secure(&mut self, authorities: &Path) -> Result<(), String> {
        let Location::Postgres(url, trust) = self else {
            return Err("only a PostgreSQL store has a certificate".into());
        };
        *trust = Some(Trust::read(authorities)?);
        url.ssl_mode(SslMode::Require);
        Ok(())
    }

    pub fn wants_tls(&self) -> bool {
        matches!(self, Location::Postgres(url, _) if url.get_ssl_mode() == SslMode::Require)
    }
}

impl Default for Location {
    /// Nowhere, until a configuration has been checked.
    fn default() -> Location {
        Location::File(PathBuf::new())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Location::File(path) => path.display().fmt(f),
            Location::Memory(_) => f.write_str("memory"),
            Location::Postgres(url, _) => {
                let hosts = url.get_hosts().iter().map(|host| match host {
                    Host::Tcp(name) => name.clone(),
                    Host::Unix(directory) => directory.display().to_string(),
                });
                let (hosts, database) = (Vec::from_iter(hosts).join(","), url.get_dbname());
                write!(f, "postgres://{hosts}/{}", database.unwrap_or_default())
            }
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
