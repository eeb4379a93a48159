//! What a core needs in order to move its users.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use imsplane::internal::ims::transfer::Desk;
use imsplane::internal::ims::transfer::signed::SigningKey;
use imsplane::internal::ims::ue::Lcf;
use tempfile::NamedTempFile;

use super::{EPOCH, Peer, World};
use crate::ims::phone::criterion;

pub const CFD: Peer = Peer::udp([10, 0, 0, 11], 5060);
pub const CFS: Peer = Peer::udp([10, 0, 0, 12], 5060);
pub const CFS2: Peer = Peer::udp([10, 0, 0, 13], 5060);

/// The home operator's is 1.
pub fn key(number: u8) -> SigningKey {
    SigningKey::from_pem(SigningKey::pem_of_seed([number; 32]).as_bytes()).unwrap()
}

pub fn key_file(number: u8) -> PathBuf {
    shared_file(&format!("operator{number}.pem"), &SigningKey::pem_of_seed([number; 32]))
}

pub fn lcf() -> Lcf {
    Lcf { keys: vec![key(1).public()], epoch: EPOCH }
}

/// Gives `userN` the criterion for it.
pub fn report_to_cfd(world: &World, user: usize) {
    let parts = "<Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension>";
    let criterion = criterion(1, &["<Method>REGISTER</Method>"], CFD, [parts, ""]);
    let file = shared_file("cfd.xml", &format!("<ServiceProfile>{criterion}</ServiceProfile>"));
    world.subscribers.command(&format!("set user{user} --profile {file:?}")).unwrap();
}

impl World {
    pub fn desk(&self, cfs: &str) -> Arc<Desk> {
        self.node(cfs).node.transfer.desk().unwrap().clone()
    }

    pub fn unix_time(&self) -> Duration {
        EPOCH + self.elapsed()
    }
}

/// Tests that run at once all write the same, and each sees it whole.
fn shared_file(name: &str, text: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let mut draft = NamedTempFile::new_in(directory).unwrap();
    draft.write_all(text.as_bytes()).unwrap();
    draft.persist(directory.join(name)).unwrap();
    directory.join(name)
}
