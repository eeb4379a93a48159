//! A limit on requests a second: a leaky bucket that lower priorities find full sooner.

use std::num::NonZeroU32;
use std::time::Duration;

use imsplane_hw::clock::Time;

/// How far ahead of the rate a burst of the highest priority may get, at most.
const BURST: Duration = Duration::from_millis(200);
/// Ticks in a nanosecond, so that the interval is exact enough at millions a second.
const TICKS: u128 = 1 << 16;

#[derive(Debug)]
pub struct Rate {
    interval: u128,
    burst: u128,
    /// When the bucket will be empty.
    drained_at: u128,
}

impl Rate {
    /// One of `shares` equal parts of a rate. A burst stands as a queue at a server that is no faster
    /// than its rate, so it is kept well within the `timeout` there.
    pub fn new(a_second: NonZeroU32, shares: usize, timeout: Duration) -> Rate {
        let interval = (1_000_000_000 * TICKS * shares as u128).div_ceil(a_second.get().into());
        let burst = (BURST.min(timeout / 5).as_nanos() * TICKS).max(interval);
        Rate { interval, burst, drained_at: 0 }
    }

    /// Unless the rate has risen, the bucket is as full as `old`'s: a reload allows no extra burst.
    pub fn after(self, old: Option<&Rate>) -> Rate {
        let same = old.filter(|old| old.interval <= self.interval);
        Rate { drained_at: same.map_or(0, |old| old.drained_at), ..self }
    }

    /// Under lasting overload the level settles at the mark of one priority, and those below it
    /// get nothing.
    #[inline]
    pub fn admits(&mut self, now: Time, rank: u8) -> bool {
        let now = u128::from(now.as_nanos()) * TICKS;
        let mark = self.burst - self.burst * u128::from(3 * rank) / 64;
        let admits = self.drained_at <= now + mark;
        if admits {
            self.drained_at = self.drained_at.max(now) + self.interval;
        }
        admits
    }
}
