//! Telling an operator about a user.

use std::sync::Arc;

use imsplane_hw::clock::Time;

use super::user::{Binding, User};
use super::{Shared, public_key};
use crate::ims::registry::Held;
use crate::ims::whereabouts::{AtScscf, Contact, first_hop, text};

impl Shared {
    /// The sets that have any of these public identities.
    pub fn look_up(&self, uris: &[String], now: Time) -> Vec<AtScscf> {
        let mut users = Vec::<Held<User>>::new();
        let keys = uris.iter().filter_map(|uri| public_key(&self.users.keys, uri.as_bytes()));
        for user in keys.filter_map(|key| self.users.get(key)) {
            if !users.iter().any(|it| Arc::ptr_eq(it, &user)) {
                users.push(user);
            }
        }
        let contact = |it: &Binding| Contact {
            uri: text(it.uri()),
            private_identity: text(it.private()),
            pcscf: first_hop(it.path()),
            expires_in: it.seconds_left(now),
        };
        let shown = users.iter().map(|user| AtScscf {
            identities: user.profile.identities().map(|it| it.uri.to_owned()).collect(),
            contacts: user.bindings.iter().map(contact).collect(),
            hss: user.home.as_ref().map(|it| it.host.to_string()),
            watchers: user.watchers.len(),
        });
        shown.collect()
    }
}
