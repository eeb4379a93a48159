//! What else a registered user is known as, for a trace.

use super::user::{is_same_private, private_key};
use super::{Shared, public_key};

impl Shared {
    /// `identity` is a URI, a number or a private identity.
    pub fn aliases(&self, identity: &str) -> Vec<String> {
        let (keys, private) = (&self.users.keys, identity.as_bytes());
        let mut users = self.users.write().group(private_key(keys, private));
        users.retain(|user| user.privates().any(|it| is_same_private(it, private)));
        let uris = ["", "sip:", "tel:"].map(|scheme| format!("{scheme}{identity}"));
        users.extend(uris.iter().find_map(|uri| self.users.get(public_key(keys, uri.as_bytes())?)));
        let mut aliases = Vec::new();
        for user in &users {
            aliases.extend(user.profile.identities().map(|it| it.uri.to_owned()));
            // Without its realm, one could be another realm's user too.
            let privates = user.privates().filter(|it| it.contains(&b'@'));
            aliases.extend(privates.map(|it| String::from_utf8_lossy(it).into_owned()));
        }
        aliases
    }
}
