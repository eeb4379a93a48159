//! A timer wheel with one timer for each slot of a table.

use imsplane_hw::cache::will_read_all;
use imsplane_hw::clock::Time;
use imsplane_hw::memory::huge_when_busy;

use super::NIL;

const TICK_NANOS: u64 = 1_000_000;
/// One revolution outlasts SIP's 32 s timers. A later timer is put back once a revolution.
const BUCKETS: usize = 1 << 16;

/// Setting, cancelling and firing take constant time. A timer fires up to 1 ms late, never early.
#[derive(Debug)]
pub struct Wheel {
    timers: Vec<Timer>,
    heads: Vec<u32>,
    /// One bit a bucket, to find the next deadline without visiting each.
    occupied: Vec<u64>,
    /// One bit for each of those words, so that a distant deadline is found as quickly.
    occupied_words: [u64; BUCKETS / 64 / 64],
    /// Every bucket before this tick has been emptied.
    cursor: u64,
    armed: usize,
}

#[derive(Clone, Copy, Debug)]
struct Timer {
    tick: u64,
    bucket: u32,
    previous: u32,
    next: u32,
}

const UNSET: Timer = Timer { tick: 0, bucket: NIL, previous: NIL, next: NIL };

impl Wheel {
    pub fn new(slots: usize) -> Wheel {
        Wheel {
            timers: huge_when_busy(Vec::with_capacity(slots)),
            heads: vec![NIL; BUCKETS],
            occupied: vec![0; BUCKETS / 64],
            occupied_words: [0; _],
            cursor: 0,
            armed: 0,
        }
    }

    /// Replaces the slot's timer.
    #[inline(always)]
    pub fn set(&mut self, slot: u32, deadline: Time) {
        if self.timers.len() <= slot as usize {
            self.timers.resize(slot as usize + 1, UNSET);
        }
        self.cancel(slot);
        self.link(slot, deadline.as_nanos().div_ceil(TICK_NANOS));
    }

    #[inline(always)]
    pub fn cancel(&mut self, slot: u32) {
        let Some(timer) = self.timers.get_mut(slot as usize).filter(|timer| timer.bucket != NIL)
        else {
            return;
        };
        let Timer { bucket, previous, next, .. } = std::mem::replace(timer, UNSET);
        self.armed -= 1;
        if next != NIL {
            self.timers[next as usize].previous = previous;
        }
        if previous != NIL {
            self.timers[previous as usize].next = next;
            return;
        }
        self.heads[bucket as usize] = next;
        if next == NIL {
            let word = bucket as usize / 64;
            self.occupied[word] &= !(1 << (bucket % 64));
            self.occupied_words[word / 64] &= !(u64::from(self.occupied[word] == 0) << (word % 64));
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        self.timers.get(slot as usize).inspect(|it| will_read_all(*it));
    }

    /// Takes one slot whose deadline has passed.
    #[inline]
    pub fn poll_expired(&mut self, now: Time) -> Option<u32> {
        let now = now.as_nanos() / TICK_NANOS;
        loop {
            let slot = self.heads[self.cursor as usize % BUCKETS];
            if slot == NIL {
                if self.cursor >= now {
                    return None;
                }
                self.cursor = if self.armed == 0 { now } else { self.next_tick().min(now) };
                continue;
            }
            let tick = self.timers[slot as usize].tick;
            self.cancel(slot);
            if tick <= self.cursor {
                return Some(slot);
            }
            self.link(slot, tick);
        }
    }

    /// No timer fires before this.
    pub fn poll_deadline(&self) -> Time {
        if self.armed == 0 {
            return Time::NEVER;
        }
        let mut tick = self.cursor;
        loop {
            let bucket = tick as usize % BUCKETS;
            let ahead = self.occupied[bucket / 64] >> (bucket % 64);
            if ahead != 0 {
                return Time::from_nanos((tick + u64::from(ahead.trailing_zeros())) * TICK_NANOS);
            }
            tick += 64 - tick % 64;
            let word = tick as usize % BUCKETS / 64;
            let words_ahead = self.occupied_words[word / 64] >> (word % 64);
            tick += 64 * u64::from(words_ahead.trailing_zeros().min(64 - word as u32 % 64));
        }
    }

    /// Past the empty buckets at the cursor, as far as their word of the bitmap goes.
    #[inline]
    fn next_tick(&self) -> u64 {
        let (word, bit) = (self.cursor as usize % BUCKETS / 64, self.cursor % 64);
        self.cursor + u64::from((self.occupied[word] >> bit).trailing_zeros()).min(64 - bit)
    }

    #[inline(always)]
    fn link(&mut self, slot: u32, tick: u64) {
        let bucket = tick.clamp(self.cursor, self.cursor + BUCKETS as u64 - 1) as usize % BUCKETS;
        let next = std::mem::replace(&mut self.heads[bucket], slot);
        if next != NIL {
            self.timers[next as usize].previous = slot;
        } else {
            self.occupied[bucket / 64] |= 1 << (bucket % 64);
            self.occupied_words[bucket / 64 / 64] |= 1 << (bucket / 64 % 64);
        }
        self.timers[slot as usize] = Timer { tick, bucket: bucket as u32, previous: NIL, next };
        self.armed += 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn fires_exactly_what_is_due(steps in prop::collection::vec(
            (0..16_u32, prop::option::of(prop_oneof![0..50_u64, 0..200_000_u64]), 0..9000_u64),
            0..60,
        )) {
            let (mut wheel, mut model, mut now) = (Wheel::new(16), BTreeMap::new(), Time::ZERO);
            for (slot, delay, pause) in steps {
                wheel.cancel(slot);
                model.remove(&slot);
                if let Some(delay) = delay {
                    wheel.set(slot, now + Duration::from_millis(delay));
                    model.insert(slot, now + Duration::from_millis(delay));
                }
                let first = model.values().min().copied().unwrap_or(Time::NEVER);
                prop_assert!(wheel.poll_deadline() <= first);

                now += Duration::from_millis(pause);
                let mut fired: Vec<_> = std::iter::from_fn(|| wheel.poll_expired(now)).collect();
                fired.sort_unstable();
                let due: Vec<_> = model.extract_if(.., |_, at| *at <= now).map(|due| due.0).collect();
                prop_assert_eq!(fired, due);
            }
        }
    }
}
