//! Telling an operator about a user.

use imsplane_hw::clock::Time;

use super::Shared;
use super::registration::Registration;
use crate::control::config::Endpoint;
use crate::ims::identity::Canonical;
use crate::ims::whereabouts::{AtPcscf, first_hop, text};

const MAX_SHOWN: usize = 100;

impl Shared {
    /// Registrations are kept by where the phone is, so this reads them all. No worker waits for it.
    pub fn look_up(&self, uris: &[String], now: Time) -> Vec<AtPcscf> {
        let wanted = Vec::from_iter(uris.iter().filter_map(|uri| Canonical::of(uri.as_bytes())));
        let is_wanted = |it: &Registration| {
            let identities = it.identities().chain([it.texts.all()[0]]);
            identities.filter_map(Canonical::of).any(|identity| wanted.contains(&identity))
        };
        let mut found = self.registrations.search(is_wanted, MAX_SHOWN);
        found.sort_by_key(|it| it.flow.remote);
        let shown = found.iter().map(|it| AtPcscf {
            identities: it.identities().map(text).collect(),
            contact: text(it.contact()),
            source: Endpoint { transport: it.flow.transport, address: it.flow.remote }.to_string(),
            scscf: first_hop(it.service_route()),
            expires_in: (it.expires - now).as_secs(),
        });
        shown.collect()
    }
}
