//! Which keys differ between two files, and which of those a running node can take up.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;

use toml::de::DeTable;
use toml::{Table, Value};

/// Of the proxy beneath each role.
const OF_A_PROXY: &[&str] = &["trust", "aliases", "tls_clients", "pool"];

/// Whatever is not here binds a port, sizes a table, starts a thread, or is known to peers.
fn is_live(table: &str, key: &str) -> bool {
    let (own, has_proxy): (&[&str], bool) = match table {
        "diameter" => (
            &[
                "clients",
                "watchdog",
                "client_answer_timeout",
                "default_priority",
                "site",
                "sites",
                "subscribers",
                "pool",
                "route",
                "edit",
            ],
            false,
        ),
        "sip" => (&["record_route", "route"], true),
        "pcscf" => (&["cfs", "icscf", "network", "max_registrations"], true),
        "icscf" => (&["cfs", "scscfs", "hss"], true),
        "scscf" => (
            &[
                "cfs",
                "icscf",
                "hss",
                "gateway",
                "numbers",
                "other_domains",
                "as_timeout",
                "continue_on_retarget",
                "max_users",
            ],
            true,
        ),
        "cfd" | "cfs" => (&[], true),
        "tls" => (&["certificate", "key", "ca"], false),
        "admin" => (&["token_file"], false),
        _ => (&[], false),
    };
    own.contains(&key) || has_proxy && OF_A_PROXY.contains(&key)
}

/// A file's keys as they were written.
#[derive(Clone, Default)]
pub struct Document(Table);

impl fmt::Debug for Document {
    /// A value may be a store's password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Document")
    }
}

/// A key that differs, or a table that only one file has.
pub struct Change {
    table: String,
    key: Option<String>,
}

impl Document {
    pub fn read(text: &str) -> Document {
        Document(text.parse().unwrap_or_default())
    }

    pub fn changes_to(&self, new: &Document) -> Vec<Change> {
        let mut changes = Vec::new();
        for table in differing(&self.0, &new.0) {
            let change = |key: Option<&String>| Change { table: table.clone(), key: key.cloned() };
            match [self, new].map(|it| it.0.get(table).and_then(Value::as_table)) {
                [Some(old), Some(new)] => changes.extend(differing(old, new).map(Some).map(change)),
                _ => changes.push(change(None)),
            }
        }
        changes
    }
}

fn differing<'a>(old: &'a Table, new: &'a Table) -> impl Iterator<Item = &'a String> {
    let keys = BTreeSet::from_iter(old.keys().chain(new.keys()));
    keys.into_iter().filter(|&key| old.get(key) != new.get(key))
}

impl Change {
    pub fn needs_restart(&self) -> bool {
        !self.key.as_ref().is_some_and(|key| is_live(&self.table, key))
    }

    /// Where `text` has the key, or else its table.
    pub fn span_in(&self, text: &str) -> Range<usize> {
        let find = || {
            let document = DeTable::parse(text).ok()?.into_inner();
            let (name, table) = document.iter().find(|(name, _)| *name.get_ref() == self.table)?;
            let mut keys = table.get_ref().as_table()?.keys();
            let key = keys.find(|key| self.key.as_deref() == Some(key.get_ref()));
            Some(key.unwrap_or(name).span())
        };
        find().unwrap_or(0..0)
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.key {
            Some(key) => write!(f, "{}.{key}", self.table),
            None => write!(f, "[{}]", self.table),
        }
    }
}
