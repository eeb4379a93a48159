//! The node's own end of Diameter: its CSCFs and its HSS, as one more client of the relay.
//!
//! On each worker they are a peer that is always open, on a link that leads to no socket. So their
//! requests have the pools, routes and failover of any client's, and those for them are timed and
//! answered once like any other.

mod endpoint;
pub(super) mod routing;

pub use endpoint::Endpoint;
use imsplane_hw::clock::Time;

use super::Agent;
use super::refusal::Refusal;
use crate::wire::diameter::{HEADER_LEN, Header, Message, application, command};
use crate::worker::Output;

const COOKIE_BITS: u32 = 28;
const COOKIE_MASK: u32 = (1 << COOKIE_BITS) - 1;

/// A role that speaks Diameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    Icscf,
    Scscf,
    Hss,
    Cfs,
}

impl Party {
    pub const ALL: [Party; 4] = [Party::Icscf, Party::Scscf, Party::Hss, Party::Cfs];

    pub fn applications(self) -> &'static [u32] {
        match self {
            Party::Icscf | Party::Scscf | Party::Cfs => &[application::CX],
            Party::Hss => &[application::CX, application::SH, application::S6A],
        }
    }

    /// The relay gives a Hop-by-Hop id back with the answer, so that says who asked, and why.
    fn hop_by_hop(self, cookie: u32) -> u32 {
        debug_assert!(cookie <= COOKIE_MASK);
        (self as u32) << COOKIE_BITS | cookie & COOKIE_MASK
    }

    /// Of one of our own requests, or of its answer.
    fn that_asked(header: Header) -> Party {
        Party::ALL[(header.hop_by_hop >> COOKIE_BITS) as usize]
    }

    /// Which of a node's `parties` takes such a request. The HSS refuses commands itself.
    fn that_serves(header: Header, parties: &[Party]) -> Result<Party, Refusal> {
        if !parties.iter().any(|it| it.applications().contains(&header.application)) {
            return Err(Refusal::UnknownApplication);
        }
        let party = match (header.application, header.command) {
            (application::CX, command::REGISTRATION_TERMINATION | command::PUSH_PROFILE) => {
                Party::Scscf
            }
            _ => Party::Hss,
        };
        if parties.contains(&party) { Ok(party) } else { Err(Refusal::UnknownCommand) }
    }
}

/// A message for one of the node's roles.
pub enum Delivery<'a> {
    Request { to: Party, request: Message<'a> },
    Answer { to: Party, cookie: u32, answer: Message<'a> },
}

impl Agent {
    /// Gives the relay what the roles have written, and the roles what the relay has for them.
    /// Returns false if there was neither.
    pub fn exchange_with_roles(
        &mut self,
        now: Time,
        out: &mut Output,
        mut deliver: impl FnMut(Delivery<'_>, &mut Output),
    ) -> bool {
        let Some(sender) = self.peers.own().filter(|_| self.has_mail(out)) else { return false };
        let mut batch = std::mem::take(&mut self.spare_batch);

        std::mem::swap(&mut batch, &mut out.diameter.written);
        let mut rest = &mut batch[..];
        while let Some(message) = take_message(&mut rest) {
            if Message::built(message).header().is_request() {
                let end_to_end = self.peers.new_end_to_end().to_be_bytes();
                message[HEADER_LEN - end_to_end.len()..HEADER_LEN].copy_from_slice(&end_to_end);
            }
            self.relay.handle_message(now, sender, Message::built(message), &self.peers, out);
        }
        batch.clear();

        std::mem::swap(&mut batch, out.links.buffer(sender.link).expect("it is never closed"));
        let mut rest = &mut batch[..];
        while let Some(message) = take_message(&mut rest) {
            deliver(self.address(Message::built(message)), out);
        }
        batch.clear();
        self.spare_batch = batch;
        true
    }

    /// Whether anything waits to go to the roles, or to come from them.
    pub fn has_mail(&self, out: &Output) -> bool {
        let is_for_roles = || self.peers.own().is_some_and(|it| out.links.has_backlog(it.link));
        !out.diameter.written.is_empty() || is_for_roles()
    }

    fn address<'a>(&self, message: Message<'a>) -> Delivery<'a> {
        let header = message.header();
        if header.is_request() {
            let to = Party::that_serves(header, &self.directory.config.parties);
            Delivery::Request { to: to.expect("routing found it a party"), request: message }
        } else {
            let cookie = header.hop_by_hop & COOKIE_MASK;
            Delivery::Answer { to: Party::that_asked(header), cookie, answer: message }
        }
    }
}

/// From messages that this node wrote, whatever their size.
fn take_message<'a>(batch: &mut &'a mut [u8]) -> Option<&'a mut [u8]> {
    let len = u32::from_be_bytes(*batch.first_chunk()?) as usize & 0xff_ffff;
    assert!(len >= HEADER_LEN, "a message was not finished");
    batch.split_off_mut(..len)
}
