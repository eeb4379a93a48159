//! Telling the admin API about a subscriber, who is named as in `imsplane subscriber show`.

use super::find;
use crate::control::config::hss::Hss;
use crate::ims::hss::provisioning::Error;
use crate::ims::whereabouts::AtHss;
use crate::store::{Access, Patience, Set, Store};

/// Blocks, on a connection of its own. Empty if there is no such subscriber.
pub fn look_up(hss: &Hss, realm: &str, name: &str) -> Result<Vec<AtHss>, String> {
    let read = || {
        let mut store = Store::open(&hss.location, Patience::FrontEnd(hss.store_timeout.0))?;
        let mut store = store.begin(Access::Read)?;
        let (handle, _) = find(&mut store, name, realm)?;
        let (provision, state) = (store[handle].provision(), &store[handle].state);
        let others = provision.privates.iter().flat_map(|it| {
            let number = it.msisdn.as_ref().map(|digits| format!("tel:+{digits}"));
            [Some(it.name.clone()), it.imsi.clone(), number].into_iter().flatten()
        });
        let shown = |(index, set): (usize, &Set)| AtHss {
            identities: set.publics.iter().map(|it| it.uri.clone()).collect(),
            registered_by: state.registrations_of(index).map(|it| it.private.clone()).collect(),
            other_identities: others.clone().collect(),
            scscf: state.scscf.as_ref().map(|it| it.name.clone()),
        };
        Ok(provision.sets.iter().enumerate().map(shown).collect())
    };
    read().or_else(|error| match error {
        Error::Input(_) => Ok(Vec::new()),
        error => Err(error.to_string()),
    })
}
