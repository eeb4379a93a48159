//! A connection that is made when it is needed, and made anew after an error.

use std::time::Duration;

use super::{Access, Error, Location, Patience, Store, Transaction};

pub struct Connection {
    location: Location,
    patience: Patience,
    store: Option<Store>,
}

impl Connection {
    pub fn new(location: &Location, patience: Patience) -> Connection {
        Connection { location: location.clone(), patience, store: None }
    }

    /// Makes the store if it is new. A server that is down for now is no error.
    pub fn prepare(location: &Location, timeout: Duration) -> Result<(), String> {
        match Store::create(location, Patience::FrontEnd(timeout)) {
            Err(Error::Unusable(why)) => Err(format!("cannot use the store {location}: {why}")),
            _ => Ok(()),
        }
    }

    pub fn move_to(&mut self, location: &Location) {
        *self = Connection::new(location, self.patience);
    }

    /// Commits what `work` has done, unless it fails.
    pub fn transact<T, E: From<Error>>(
        &mut self,
        access: Access,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        // One that has been idle may have been closed by the server.
        if let Some(store) = &mut self.store
            && let Ok(transaction) = store.begin(access)
        {
            return finish(transaction, work);
        }
        self.store = None;
        let store = self.store.insert(Store::open(&self.location, self.patience)?);
        finish(store.begin(access)?, work)
    }
}

fn finish<T, E: From<Error>>(
    mut transaction: Transaction<'_>,
    work: impl FnOnce(&mut Transaction<'_>) -> Result<T, E>,
) -> Result<T, E> {
    let outcome = work(&mut transaction)?;
    transaction.commit()?;
    Ok(outcome)
}
