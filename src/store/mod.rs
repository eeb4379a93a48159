//! Subscribers, locations and orders, in SQLite or PostgreSQL.
//!
//! A subscription is one row, and so the unit of locking. A [`Transaction`] reads many rows with one
//! statement, lets its user change them in memory, and writes them back with one more.

mod connection;
mod inventory;
mod location;
mod notice;
mod orders;
mod outbox;
mod placements;
mod postgres;
mod provision;
mod schema;
mod sql;
mod sqlite;
mod state;
mod tls;
mod transaction;

use std::time::Duration;

pub use connection::Connection;
pub use inventory::Admission;
pub use location::Location;
pub use notice::{Means, Notice, Purpose};
pub use orders::{OrderRow, Stage};
pub use outbox::Claim;
pub use placements::{Departure, Listing, Phone, Placement, Site};
pub use provision::{Aka, Capabilities, Key, Password, Private, Provision, Public, Set};
use sql::Sql;
pub use state::{Backup, Host, Reattachment, Registration, Reservation, Scscf, ServingNode, State};
pub use transaction::{Handle, Subscription, Transaction};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// It may work if tried later.
    #[error("{0}")]
    Unavailable(String),
    /// The same, and a new connection may work at once.
    #[error("{0}")]
    Disconnected(String),
    /// It needs an operator.
    #[error("{0}")]
    Unusable(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// One snapshot, which waits for nobody.
    Read,
    /// Locks the subscriptions that it reads, to change their state.
    Write,
    /// The same, to change what they are. One at a time.
    Provision,
}

/// How long a connection waits, and lets others wait for it.
#[derive(Clone, Copy, Debug)]
pub enum Patience {
    /// So long for a lock or for the database.
    FrontEnd(Duration),
    Command,
}

impl Patience {
    fn limit(self) -> Duration {
        match self {
            Patience::FrontEnd(limit) => limit,
            Patience::Command => Duration::from_secs(60),
        }
    }
}

/// One connection.
pub struct Store {
    sql: Box<dyn Sql>,
}

impl Store {
    /// Makes the store if it is new, and brings its schema up to date.
    pub fn create(location: &Location, patience: Patience) -> Result<Store, Error> {
        if let Location::File(path) = location {
            sqlite::create_file(path)?;
        }
        Store::open(location, patience)
    }

    /// The same, but a file that has gone is not replaced by an empty one.
    pub fn open(location: &Location, patience: Patience) -> Result<Store, Error> {
        let mut sql: Box<dyn Sql> = match location {
            Location::File(path) => Box::new(sqlite::Sqlite::open(path, patience)?),
            Location::Memory(name) => Box::new(sqlite::Sqlite::in_memory(*name, patience)?),
            Location::Postgres(url, trust) => {
                Box::new(postgres::Postgres::connect(url, trust.clone(), patience)?)
            }
        };
        schema::upgrade(&mut *sql)?;
        Ok(Store { sql })
    }

    pub fn begin(&mut self, access: Access) -> Result<Transaction<'_>, Error> {
        Transaction::begin(&mut *self.sql, access)
    }
}
