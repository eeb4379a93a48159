//! What a CFS tells a P-CSCF.

use std::sync::atomic::Ordering::Relaxed;

use super::Pcscf;
use super::registration::Origin;
use crate::ims::transfer::directive::{Directive, NOT_FOR_THIS_ROLE};
use crate::ims::transfer::place_of;
use crate::wire::sip::{Status, Uri};

impl Pcscf {
    pub(super) fn obey(&self, directive: Directive) -> Status {
        match directive {
            Directive::Draining(places) => {
                self.set_draining(places.contains(&place_of(&self.shared.name.0.uri())));
            }
            // Else they may have come back since.
            Directive::Departed(phones) if self.is_draining() => {
                phones.iter().for_each(|(identity, contact)| _ = self.forget(identity, contact));
            }
            Directive::Departed(_) => {}
            Directive::Reregister(_) => return NOT_FOR_THIS_ROLE,
        }
        Status::OK
    }

    pub(super) fn is_draining(&self) -> bool {
        self.shared.is_draining.load(Relaxed)
    }

    fn set_draining(&self, is_draining: bool) {
        if self.shared.is_draining.swap(is_draining, Relaxed) != is_draining {
            let news = if is_draining { "takes no new phones" } else { "takes new phones again" };
            self.log.info(move |f| write!(f, "the P-CSCF {news}, as its CFS says"));
        }
    }

    /// A phone behind NAT is not found by its contact, and is left to run out.
    fn forget(&self, identity: &str, contact: &str) -> Option<bool> {
        let contact = Uri::parse(contact.as_bytes())?;
        let origin = Origin::host((contact.at.ip()?, contact.port_or_default()).into());
        let (key, all) =
            (origin.key_of(self.keys(), identity.as_bytes())?, &self.shared.registrations);
        let mut writer = all.write();
        Some(writer.remove(&all.get(key)?))
    }
}
