//! One user, as each role of the node knows them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::control::node::Node;
use crate::ims::hss::command::look_up;
use crate::ims::identity::Canonical;
use crate::ims::whereabouts::{AtHss, AtPcscf, AtScscf};

/// A role's part is null if the node does not have that role, and empty if it lacks the user.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct User {
    /// Each phone's registration.
    pub pcscf: Option<Vec<AtPcscf>>,
    /// Each implicit registration set.
    pub scscf: Option<Vec<AtScscf>>,
    /// Each implicit registration set of the subscription.
    pub hss: Option<Vec<AtHss>>,
    /// Why the HSS's store could not be asked.
    pub hss_error: Option<String>,
}

impl User {
    /// Blocks. What one role knows of the user's identities helps the next to find them.
    pub fn find(node: &Node, id: &str) -> User {
        let config = &node.config;
        let hss = config.hss.as_ref().zip(config.diameter.as_ref());
        let (hss, hss_error) = match hss.map(|(hss, it)| look_up(hss, &it.realm.0, id)) {
            Some(Err(why)) => (Some(Vec::new()), Some(why)),
            found => (found.and_then(Result::ok), None),
        };
        let mut uris = spellings(node, id);
        uris.extend(hss.iter().flatten().flat_map(|it| it.identities.clone()));
        let scscf = node.cscfs.at_scscf(&uris, node.clock.now());
        uris.extend(scscf.iter().flatten().flat_map(|it| it.identities.clone()));
        User { pcscf: node.cscfs.at_pcscf(&uris, node.clock.now()), scscf, hss, hss_error }
    }

    /// All that any role knows them as, with repeats.
    pub fn identities(&self) -> impl Iterator<Item = &String> {
        let (scscf, hss) = (self.scscf.iter().flatten(), self.hss.iter().flatten());
        // Without its realm, a private identity could be another realm's user too.
        let privates = scscf.clone().flat_map(|it| &it.contacts).map(|it| &it.private_identity);
        (self.pcscf.iter().flatten().flat_map(|it| &it.identities))
            .chain(scscf.flat_map(|it| &it.identities))
            .chain(privates.filter(|it| it.contains('@')))
            .chain(hss.flat_map(|it| it.identities.iter().chain(&it.other_identities)))
    }

    /// For each role that the node has, whether it knows the user.
    pub fn known(&self) -> impl Iterator<Item = bool> {
        let User { pcscf, scscf, hss, .. } = self;
        let counts = [
            pcscf.as_ref().map(Vec::len),
            scscf.as_ref().map(Vec::len),
            hss.as_ref().map(Vec::len),
        ];
        counts.into_iter().flatten().map(|count| count > 0)
    }
}

/// The public identities that `id` may be short for.
fn spellings(node: &Node, id: &str) -> Vec<String> {
    if Canonical::of(id.as_bytes()).is_some() {
        return vec![id.to_owned()];
    } else if id.contains('@') {
        return vec![format!("sip:{id}")];
    }
    let pcscf = node.config.pcscf.iter().flat_map(|it| it.domains());
    let domains = pcscf.chain(node.config.scscf.iter().flat_map(|it| it.domains()));
    domains.map(|domain| format!("sip:{id}@{domain}")).chain([format!("tel:{id}")]).collect()
}
