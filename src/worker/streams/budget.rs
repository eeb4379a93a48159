//! Keeping all of a worker's buffers within one bound, at the cost of the links that are stuck.

use std::cmp::Reverse;

use imsplane_hw::clock::Time;

use super::Streams;
use crate::worker::{Closed, Engines, Output};

/// What all of a worker's links may hold, unsent or half received.
const BUDGET: usize = 512 << 20;
/// Making room visits every link, so it makes enough for a good while.
const AFTERWARDS: usize = BUDGET / 8 * 7;

impl Streams {
    #[inline]
    pub(super) fn keep_to_budget(&mut self, now: Time, engines: &mut Engines, out: &mut Output) {
        if self.buffered > BUDGET {
            self.make_room(now, engines, out);
        }
    }

    /// Size alone would pick a busy link, whose buffers are larger than each of a crowd's.
    #[cold]
    fn make_room(&mut self, now: Time, engines: &mut Engines, out: &mut Output) {
        let mut holders = Vec::new();
        for slot in 0..self.sockets.len() as u32 {
            let socket = &mut self.sockets[slot as usize];
            let Some(link) = out.links.table.get_mut(slot) else { continue };
            for buffer in [&mut socket.unread, &mut link.unsent] {
                if buffer.capacity() > 2 * buffer.len() {
                    buffer.shrink_to_fit();
                }
            }
            socket.session.iter_mut().for_each(|session| session.shrink());
            let stuck_since = match socket.is_blocked {
                true => socket.written_at,
                false if socket.unread.is_empty() => now,
                false => socket.read_at,
            };
            self.account(slot, out);
            let bytes = self.sockets[slot as usize].buffered as u128;
            holders.push((Reverse(bytes * (1 + (now - stuck_since).as_millis())), slot));
        }
        holders.sort_unstable();
        for (_, slot) in holders {
            if self.buffered <= AFTERWARDS {
                return;
            }
            let is_unsent = out.links.table[slot].backlog() > 0;
            let why = if is_unsent { Closed::NotReading } else { Closed::HalfSent };
            self.end(now, slot, why, engines, out);
        }
    }
}
