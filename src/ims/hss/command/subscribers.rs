//! The commands, for this workspace's tests and lab.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use clap::Parser;

use super::Command;
use crate::store::{Location, Patience, Store};

/// A store whose realm is `ims.test`. Front ends can be attached to it.
pub struct Subscribers {
    location: Location,
    store: Mutex<Store>,
}

#[derive(Parser)]
struct Words {
    #[command(subcommand)]
    command: Command,
}

impl Subscribers {
    /// It lasts while this does, or a front end that has used it.
    pub fn in_memory() -> Subscribers {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let location = Location::Memory(NEXT.fetch_add(1, Relaxed));
        Subscribers::create(location).expect("SQLite needs nothing but memory")
    }

    /// By a path or a URL.
    pub fn open(store: &str) -> Result<Subscribers, String> {
        Subscribers::create(Location::parse(store, Path::new(""))?)
    }

    /// What follows `imsplane subscriber`, less the configuration, quoted as for a shell. Returns
    /// what it printed.
    pub fn command(&self, line: &str) -> Result<String, String> {
        let mut words = shlex::split(line).filter(|it| !it.is_empty()).ok_or("bad quoting")?;
        words.splice(..1, ["subscriber".into(), words[0].clone(), "-".into()]);
        let Words { command } = Words::try_parse_from(words).map_err(|it| it.to_string())?;
        let (mut store, mut out) = (self.store.lock().map_err(|it| it.to_string())?, Vec::new());
        super::run(command, &mut store, "ims.test", &mut out).map_err(|it| it.to_string())?;
        Ok(String::from_utf8_lossy(&out).into_owned())
    }

    pub(in crate::ims) fn location(&self) -> &Location {
        &self.location
    }

    fn create(location: Location) -> Result<Subscribers, String> {
        let store = Store::create(&location, Patience::Command).map_err(|it| it.to_string())?;
        Ok(Subscribers { location, store: Mutex::new(store) })
    }
}
