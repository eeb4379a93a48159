//! The requests that wait for an answer, each on the worker that received it.

use imsplane_hw::clock::Time;

use super::directory::PeerId;
use super::mediation::Chosen;
use super::overload::Priority;
use super::peers::Sender;
use super::redirects::Target;
use super::subscribers::Record;
use crate::nexthop::Members;
use crate::table::{Slab, Stash, Stashed, Wheel};
use crate::wire::diameter::{Header, Message};
use crate::worker::Seat;

/// Set in the Hop-by-Hop id of our own requests, and in no relayed one.
pub const OWN_REQUEST: u32 = 1 << 31;

#[derive(Debug)]
pub struct Entry {
    pub sender: Sender,
    /// As received, but with the T flag once a peer may have seen it.
    pub header: Header,
    pub arrived: Time,
    pub priority: Priority,
    /// The one peer whose answer counts, and since when.
    pub waits_on: Option<PeerId>,
    pub sent: Time,
    /// The pool that `tried` is about.
    pub pool: u16,
    pub tried: Members,
    /// How many live peers have refused or ignored it.
    pub strikes: u8,
    /// How many redirects it has followed, and the latest.
    pub redirects: u8,
    pub redirected_to: Option<Target>,
    /// Some peer was passed over because it was at a limit, or not keeping up. Or it was too busy
    /// for a session that it may have.
    pub met_congestion: bool,
    /// An instance has lacked its registration or session, so one that is drained may have that.
    pub is_searching: bool,
    /// The present attempt is a retry that was charged to the pool's budget.
    pub is_charged: bool,
    /// It counts towards its sender's `max_in_flight`.
    pub is_counted: bool,
    /// Its Session-Id or Proxy-Info was changed on the way.
    pub restores_echoes: bool,
    pub is_stateful: bool,
    pub user: Record,
    pub edits: Chosen,
    copy: Stashed,
}

/// Where requests lie as they were received.
pub struct Shelf<'s, 'a> {
    stash: &'s Stash,
    scratch: &'a mut Vec<u8>,
}

impl<'a> Shelf<'_, 'a> {
    pub fn read(self, entry: &Entry) -> Message<'a> {
        self.scratch.clear();
        self.stash.read(&entry.copy, self.scratch);
        Message::built(self.scratch)
    }
}

/// A Hop-by-Hop id holds, from its low bits up, the worker, the slot and the slot's generation.
pub struct Pending {
    pub entries: Slab<Entry>,
    pub timers: Wheel,
    stash: Stash,
    capacity: u32,
    worker: u32,
    worker_bits: u32,
    slot_bits: u32,
    /// Keeps the ids of one run apart from those of the last.
    first_generation: u32,
}

impl Pending {
    pub fn new(capacity: usize, memory: usize, seat: &Seat) -> Pending {
        Pending {
            entries: Slab::new(capacity),
            timers: Wheel::new(capacity),
            stash: Stash::new(memory),
            capacity: capacity as u32,
            worker: seat.index as u32,
            worker_bits: seat.workers.next_power_of_two().ilog2(),
            slot_bits: capacity.next_power_of_two().ilog2(),
            first_generation: seat.seed as u32,
        }
    }

    pub fn bytes_in_use(&self) -> usize {
        self.stash.bytes_in_use()
    }

    #[inline]
    pub fn insert(
        &mut self,
        now: Time,
        sender: Sender,
        request: Message<'_>,
        priority: Priority,
    ) -> Option<u32> {
        if self.entries.len() >= priority.share_of(self.capacity) as usize {
            return None;
        }
        self.entries.insert(Entry {
            sender,
            header: request.header(),
            arrived: now,
            priority,
            waits_on: None,
            sent: now,
            pool: 0,
            tried: Members::NONE,
            strikes: 0,
            redirects: 0,
            redirected_to: None,
            met_congestion: false,
            is_searching: false,
            is_charged: false,
            is_counted: false,
            restores_echoes: false,
            is_stateful: false,
            user: Record::default(),
            edits: Chosen::default(),
            copy: self.stash.put(request.bytes())?,
        })
    }

    #[inline]
    pub fn remove(&mut self, slot: u32) {
        self.timers.cancel(slot);
        self.stash.free(self.entries.remove(slot).copy);
    }

    /// With no room for the new copy, the old one stays.
    pub fn replace(&mut self, slot: u32, request: Message<'_>) {
        if let Some(copy) = self.stash.put(request.bytes()) {
            self.stash.free(std::mem::replace(&mut self.entries[slot].copy, copy));
        }
    }

    /// The request as it was received.
    pub fn read<'a>(&self, slot: u32, scratch: &'a mut Vec<u8>) -> Message<'a> {
        Shelf { stash: &self.stash, scratch }.read(&self.entries[slot])
    }

    /// An entry, and the means to read its request back if that turns out to be needed.
    #[inline(always)]
    pub fn open<'a>(
        &'a mut self,
        slot: u32,
        scratch: &'a mut Vec<u8>,
    ) -> (&'a mut Entry, Shelf<'a, 'a>) {
        (&mut self.entries[slot], Shelf { stash: &self.stash, scratch })
    }

    #[inline]
    pub fn hop_by_hop(&self, slot: u32) -> u32 {
        let generation = self.entries.generation(slot).wrapping_add(self.first_generation);
        ((generation << self.slot_bits | slot) << self.worker_bits | self.worker) & !OWN_REQUEST
    }

    /// The worker that made this id. One that none made may give any number.
    #[inline]
    pub fn worker_of(&self, hop_by_hop: u32) -> usize {
        (hop_by_hop & ((1 << self.worker_bits) - 1)) as usize
    }

    #[inline(always)]
    fn slot_of(&self, hop_by_hop: u32) -> u32 {
        hop_by_hop >> self.worker_bits & ((1 << self.slot_bits) - 1)
    }

    #[inline(always)]
    pub fn prefetch(&self, answer: Header) {
        self.entries.prefetch(self.slot_of(answer.hop_by_hop));
        self.timers.prefetch(self.slot_of(answer.hop_by_hop));
    }

    /// The request that a message from `peer` answers. A busy slot soon uses up its generations,
    /// so the rest must agree too. The application id need not: some servers get it wrong.
    #[inline]
    pub fn find(&self, peer: PeerId, answer: Header) -> Option<u32> {
        let slot = self.slot_of(answer.hop_by_hop);
        let entry = self.entries.get(slot)?;
        let is_it = self.hop_by_hop(slot) == answer.hop_by_hop
            && entry.waits_on == Some(peer)
            && entry.header.end_to_end == answer.end_to_end
            && entry.header.command == answer.command;
        is_it.then_some(slot)
    }
}
