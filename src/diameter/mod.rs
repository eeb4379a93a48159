//! The Diameter agent: pools of HSS instances, each behind one logical name.
//!
//! Three machines decide, and none knows of the others: [`state`] when a peer is open,
//! [`watchdog`] whether it is alive, and [`routing`] where a request goes. [`peers`] runs the first
//! two on a worker's connections, and [`relay`] carries requests and answers between open peers.
//! The node's CSCFs and HSS are one more of those, in [`own`].

mod aliases;
mod base;
mod conditions;
mod crossing;
mod directory;
mod fields;
mod hiding;
pub mod identity;
mod masking;
mod mediation;
mod overload;
mod own;
mod peers;
mod pending;
mod redirects;
mod refusal;
mod relay;
mod rewrite;
mod routing;
mod sessions;
mod shared;
mod state;
mod subscriber;
pub mod subscribers;
mod watchdog;

use std::sync::Arc;

pub use base::until_next_state_id;
use directory::Directory;
use imsplane_hw::clock::Time;
pub use own::{Delivery, Endpoint, Party};
use peers::{Next, Peers};
use relay::Relay;
pub use shared::Shared;

use crate::wire::diameter::{FramingError, Message};
use crate::worker::{Closed, Engine, LinkId, Links, Output, Phase, Seat};

/// One worker's part of the agent.
pub struct Agent {
    peers: Peers,
    relay: Relay,
    phase: Phase,
    directory: Arc<Directory>,
    /// Changes places with the buffers to and from the node's own roles.
    spare_batch: Vec<u8>,
}

impl Agent {
    pub fn new(shared: &Shared, seat: &Seat, links: &mut Links) -> Agent {
        let mut peers = Peers::new(shared, seat);
        if !shared.directory.config.parties.is_empty() {
            peers.admit_roles(links);
        }
        Agent {
            peers,
            relay: Relay::new(shared, seat),
            phase: Phase::Running,
            directory: shared.directory.clone(),
            spare_batch: Vec::new(),
        }
    }

    pub fn reload(&mut self, now: Time, shared: &Shared, seat: &Seat, out: &mut Output) {
        self.directory = shared.directory.clone();
        self.peers.reload(now, &shared.directory, &mut out.links);
        self.relay.reload(now, shared, seat, &self.peers, &out.links);
        self.pass_on_changes(now, out);
    }

    /// Tells the relay what has become of peers.
    fn pass_on_changes(&mut self, now: Time, out: &mut Output) {
        while let Some(change) = self.peers.poll_change() {
            self.relay.handle_change(now, change, &self.peers, out);
        }
    }

    /// Returns how many bytes it used, and how many whole messages they held.
    fn read(&mut self, now: Time, link: LinkId, bytes: &[u8], out: &mut Output) -> (usize, usize) {
        let (mut used, mut messages) = (self.peers.skip(link, bytes.len()), 0_usize);
        let mut sender = self.peers.sender(link);
        self.relay.refresh_table();
        let mut looked_ahead = 0;
        loop {
            if messages == looked_ahead {
                looked_ahead = messages.saturating_add(self.relay.look_ahead(&bytes[used..]));
            }
            let message = match (Message::first(&bytes[used..]), sender) {
                (Ok(Some(message)), _) => message,
                (Ok(None), _) => return (used, messages),
                (Err(FramingError::TooLong { header, len }), Some(sender)) => {
                    self.relay.handle_too_long(now, sender, header, &self.peers, out);
                    self.peers.start_skipping(now, link, len);
                    used += self.peers.skip(link, bytes.len() - used);
                    continue;
                }
                (Err(error), _) => {
                    self.peers.handle_lost_framing(now, link, error, &mut out.links);
                    return (bytes.len(), messages);
                }
            };
            match sender {
                Some(sender) if !base::is_peering(message.header()) => {
                    self.relay.expect(&bytes[used + message.bytes().len()..]);
                    self.relay.handle_message(now, sender, message, &self.peers, out);
                }
                _ => match self.peers.handle_message(now, link, message, &mut out.links) {
                    Next::Read => sender = self.peers.sender(link),
                    Next::Moved => return (used, messages),
                    Next::Closed => return (bytes.len(), messages),
                },
            }
            used += message.bytes().len();
            messages += 1;
        }
    }
}

impl Engine for Agent {
    fn handle_accepted(&mut self, now: Time, link: LinkId, out: &mut Output) {
        self.peers.handle_accepted(now, link, &mut out.links);
    }

    fn handle_connected(&mut self, now: Time, link: LinkId, out: &mut Output) {
        self.peers.handle_connected(now, link, &mut out.links);
        self.pass_on_changes(now, out);
    }

    fn handle_bytes(&mut self, now: Time, link: LinkId, bytes: &[u8], out: &mut Output) -> usize {
        let (used, messages) = self.read(now, link, bytes, out);
        if messages > 0 {
            self.peers.heard(now, link);
        }
        self.pass_on_changes(now, out);
        used
    }

    fn handle_closed(&mut self, now: Time, link: LinkId, why: Closed, out: &mut Output) {
        self.peers.handle_closed(now, link, why, &mut out.links);
        self.pass_on_changes(now, out);
    }

    fn handle_handoff(&mut self, now: Time, from: usize, record: &[u8], out: &mut Output) {
        self.relay.handle_handoff(now, from, record, &self.peers, out);
    }

    fn handle_timers(&mut self, now: Time, out: &mut Output) {
        self.peers.handle_timers(now, &mut out.links);
        self.pass_on_changes(now, out);
        self.relay.handle_timers(now, &mut self.peers, out);
    }

    fn handle_shutdown(&mut self, now: Time, phase: Phase, out: &mut Output) {
        self.phase = phase;
        match phase {
            Phase::Running => {}
            Phase::Draining => {
                self.peers.admit_no_clients();
                self.relay.refuse_new_requests();
            }
            Phase::Abandoning => self.relay.abandon(out),
            Phase::Disconnecting => self.peers.stop(now, &mut out.links),
        }
    }

    fn poll_deadline(&self) -> Time {
        self.peers.poll_deadline().min(self.relay.poll_deadline())
    }

    fn is_settled(&self) -> bool {
        self.relay.is_idle() && (self.phase != Phase::Disconnecting || self.peers.are_closed())
    }
}
