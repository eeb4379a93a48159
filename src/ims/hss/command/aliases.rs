//! What else a subscriber is known as, for a trace.

use super::{Error, find};
use crate::control::config::Config;
use crate::store::{Access, Patience, Store};

/// Every identity of the subscriptions that these name. It waits for the store.
pub fn aliases(config: &Config, identities: &[String]) -> Result<Vec<String>, String> {
    let (Some(hss), Some(diameter)) = (&config.hss, &config.diameter) else {
        return Ok(Vec::new());
    };
    let read = || -> Result<Vec<String>, Error> {
        let mut store = Store::create(&hss.location, Patience::Command)?;
        let (mut store, mut aliases) = (store.begin(Access::Read)?, Vec::new());
        for identity in identities {
            let provision = match find(&mut store, identity, &diameter.realm.0) {
                Ok((handle, _)) => store[handle].provision(),
                Err(error @ Error::Store(_)) => return Err(error),
                Err(_) => continue,
            };
            for private in &provision.privates {
                aliases.extend([private.name.clone()].into_iter().chain(private.imsi.clone()));
                aliases.extend(private.msisdn.iter().map(|digits| format!("tel:+{digits}")));
            }
            let publics = provision.sets.iter().flat_map(|set| &set.publics);
            aliases.extend(publics.map(|public| public.uri.to_string()));
        }
        Ok(aliases)
    };
    read().map_err(|why| why.to_string())
}
