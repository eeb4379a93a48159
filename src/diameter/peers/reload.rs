//! Bringing a worker's peers in line with the configuration. One that stays is not touched.

use std::sync::Arc;

use imsplane_hw::clock::Time;

use super::admission::Security;
use super::{Peer, Peers};
use crate::control::config::Multihomed;
use crate::diameter::directory::{Directory, PeerId};
use crate::diameter::state::{Event, State};
use crate::worker::Links;

impl Peers {
    pub fn reload(&mut self, now: Time, directory: &Arc<Directory>, links: &mut Links) {
        let old = std::mem::replace(&mut self.directory, directory.clone());
        for slot in self.peers.slots() {
            let Some(peer) = self.peers.get(slot).filter(|it| !it.is_dismissed) else { continue };
            let stays = match peer.id {
                PeerId::OWN => true,
                PeerId::Client(_) => self.is_still_welcome(peer, links),
                PeerId::Instance(index) => {
                    directory.holds(self.worker, index)
                        && identity(&old, index) == identity(directory, index)
                }
            };
            if stays {
                self.renew(now, slot, &old, links);
            } else {
                self.dismiss(now, slot, &old, links);
            }
        }
        self.seat_instances(now);
    }

    /// Has this worker dial each instance of its own that is new.
    pub(super) fn seat_instances(&mut self, now: Time) {
        self.instances.resize(self.directory.instances.len(), None);
        for (index, place) in self.instances.iter_mut().enumerate() {
            if place.is_none() && self.directory.holds(self.worker, index) && !self.is_stopped {
                let host = self.directory.instances[index].host.clone();
                *place = self.peers.insert(Peer::new(PeerId::Instance(index), host));
                place.iter().for_each(|&slot| self.peer_timers.set(slot, now));
            }
        }
    }

    /// Whether a client would be let in if it came now.
    fn is_still_welcome(&self, client: &Peer, links: &Links) -> bool {
        let Some((link, ends)) = client.open_link().and_then(|it| Some((it, links.ends(it)?)))
        else {
            return true;
        };
        self.directory.identify(client.host.as_bytes(), ends.remote.ip()).is_ok_and(
            |(id, security)| {
                id == client.id
                    && (matches!(security, Security::Any) || links.certificate(link).is_some())
            },
        )
    }

    fn renew(&mut self, now: Time, slot: u32, old: &Directory, links: &Links) {
        let peer = &mut self.peers[slot];
        let Some((was, is)) = old.pool_of(peer.id).zip(self.directory.pool_of(peer.id)) else {
            return;
        };
        let is_renamed = was.host != is.host;
        // It may have refused us only because we were connected to it at its old address.
        if peer.state == State::Closed && !self.is_stopped && peer.start_afresh() {
            self.peer_timers.set(slot, now);
        }
        if is_renamed {
            self.relist(slot, links);
        }
    }

    /// Sends it a DPR. It keeps its slot until it has closed, but is no longer found as an instance.
    fn dismiss(&mut self, now: Time, slot: u32, old: &Directory, links: &mut Links) {
        let peer = &mut self.peers[slot];
        peer.is_dismissed = true;
        match peer.id {
            PeerId::Instance(index) => {
                self.instances[index] = None;
                // Only this connection goes, so it has had no time yet to bring its answers.
                if peer.open_link().is_some() && !self.directory.instances[index].standing.is_gone()
                {
                    let timeout = old.configured(index).0.timing().answer_timeout.0;
                    return self.peer_timers.set(slot, now + 2 * timeout);
                }
            }
            PeerId::Client(_) => {
                let (host, why) = (peer.host.clone(), "the configuration no longer lets it in");
                let line = self.log.event("client-gone").peer(&host).reason(why);
                line.info(move |f| write!(f, "client {host} is gone: {why}"));
            }
        }
        if peer.state == State::Closed {
            self.peer_timers.cancel(slot);
            self.peers.remove(slot);
        } else {
            self.drive(now, slot, Event::Stop, links);
        }
    }
}

/// A worker that has skipped editions may find another instance at an index.
fn identity(directory: &Directory, index: usize) -> (&str, &Multihomed) {
    let (_, instance) = directory.configured(index);
    (&instance.host.0, &instance.connect)
}
