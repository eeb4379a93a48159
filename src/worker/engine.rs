//! What a worker asks of a protocol's logic, and what it gives it to act with.

use imsplane_hw::clock::Time;
use imsplane_hw::outbox::Outbox;

use super::{Closed, Handoffs, LinkId, Links, Pulse};
use crate::control::log::Log;
use crate::control::roster::Roster;
use crate::diameter;
use crate::trace::Tap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Diameter,
    Sip,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Protocol::Diameter => "diameter",
            Protocol::Sip => "sip",
        }
    }
}

/// A worker's place in its node.
#[derive(Clone, Debug)]
pub struct Seat {
    pub index: usize,
    pub workers: usize,
    /// For jitter and identifiers; a test can repeat it. Not a secret.
    pub seed: u64,
    pub log: Log,
    pub roster: Roster,
    pub pulse: Pulse,
}

/// Everything that logic can do to the world. The worker carries it out at the end of the turn.
#[derive(Debug)]
pub struct Output {
    pub datagrams: Outbox,
    pub links: Links,
    pub handoffs: Handoffs,
    pub diameter: diameter::Endpoint,
    pub(super) tap: Tap,
}

/// The steps of a shutdown. Each ends when every worker has settled, or its time is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Running,
    /// Refuse new work, and finish what is in hand.
    Draining,
    /// Answer what is still in hand with an error.
    Abandoning,
    /// Take leave of peers.
    Disconnecting,
}

/// One protocol's state on one worker. It touches no socket and no clock.
pub trait Engine {
    /// A peer connected, or another worker moved its connection here.
    fn handle_accepted(&mut self, now: Time, link: LinkId, out: &mut Output);

    /// A connection that the engine dialled is open.
    fn handle_connected(&mut self, now: Time, link: LinkId, out: &mut Output);

    /// Returns how many bytes it used. The rest comes again, with more after it.
    fn handle_bytes(&mut self, now: Time, link: LinkId, bytes: &[u8], out: &mut Output) -> usize;

    /// A link ended, or never opened, other than by the engine's own doing.
    fn handle_closed(&mut self, now: Time, link: LinkId, why: Closed, out: &mut Output);

    /// A record from this protocol's engine on worker `from`. Each worker's arrive in order.
    fn handle_handoff(&mut self, now: Time, from: usize, record: &[u8], out: &mut Output);

    /// Called every turn, after all input.
    fn handle_timers(&mut self, now: Time, out: &mut Output);

    /// Called once for each phase after `Running`, in order.
    fn handle_shutdown(&mut self, now: Time, phase: Phase, out: &mut Output);

    /// No timer is due before this.
    fn poll_deadline(&self) -> Time;

    /// Whether the present phase of the shutdown has nothing left to wait for.
    fn is_settled(&self) -> bool;
}
