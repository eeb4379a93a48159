//! When each worker last ran, so that the others do not blame a hop for answers that wait in the
//! queue of one that is stalled.

use std::sync::Arc;
use std::time::Duration;

use crossbeam::utils::CachePadded;
use imsplane_hw::clock::Time;

use crate::sync::AtomicU64;
use crate::sync::Ordering::{Acquire, Relaxed, Release};

/// A longer gap between two turns means that the worker was not running.
pub const LONGEST_GAP: Duration = Duration::from_millis(50);
/// After this long, what lies behind a stalled worker is as good as down.
const LONGEST_EXCUSE: Duration = Duration::from_secs(10);
const LENGTH_BITS: u32 = 20;

/// One worker's handle. Its times are from a clock that all workers share, and that never stops.
#[derive(Clone, Debug)]
pub struct Pulse {
    /// Each has one writer, and is read only when a hop is about to be blamed.
    records: Arc<[CachePadded<Record>]>,
    me: usize,
}

#[derive(Debug, Default)]
struct Record {
    ran_at: AtomicU64,
    stall: AtomicU64,
}

#[derive(Clone, Copy)]
struct Stall {
    ended: Time,
    length: Duration,
}

impl Pulse {
    pub fn for_each_of(workers: usize) -> Vec<Pulse> {
        let records: Arc<[_]> = (0..workers).map(|_| CachePadded::default()).collect();
        (0..workers).map(|me| Pulse { records: records.clone(), me }).collect()
    }

    #[inline]
    pub fn beat(&self, now: Time) {
        // Whoever sees this beat also sees the stall that came before it.
        self.records[self.me].ran_at.store(now.as_nanos(), Release);
    }

    /// The time of this turn, on the clock that all workers share.
    #[inline]
    pub fn now(&self) -> Time {
        self.records[self.me].ran_at()
    }

    /// Call it before the first beat after a stall.
    pub fn resume(&self, now: Time) {
        let record = &self.records[self.me];
        let (last, length) = (record.stall(), now - record.ran_at());
        // A short stall must not hide a long one that still tells.
        if length >= last.length || now - last.ended > last.length {
            record.stall.store(Stall { ended: now, length }.pack(), Relaxed);
        }
    }

    /// Whether another worker has lately been stalled for half of a `timeout` that has just run out.
    #[cold]
    pub fn excuses(&self, timeout: Duration) -> bool {
        let (now, enough) = (self.records[self.me].ran_at(), (timeout / 2).max(LONGEST_GAP));
        let mut others = self.records.iter().enumerate().filter(|&(worker, _)| worker != self.me);
        others.any(|(_, record)| {
            let is_stalled = (enough..LONGEST_EXCUSE).contains(&(now - record.ran_at()));
            let Stall { ended, length } = record.stall();
            is_stalled || (length >= enough && now - ended <= enough)
        })
    }
}

impl Record {
    fn ran_at(&self) -> Time {
        Time::from_nanos(self.ran_at.load(Acquire))
    }

    fn stall(&self) -> Stall {
        let word = self.stall.load(Relaxed);
        Stall {
            ended: Time::ZERO + Duration::from_millis(word >> LENGTH_BITS),
            length: Duration::from_millis(word % (1 << LENGTH_BITS)),
        }
    }
}

impl Stall {
    /// Both in milliseconds.
    fn pack(self) -> u64 {
        let length = (self.length.as_millis() as u64).min((1 << LENGTH_BITS) - 1);
        ((self.ended - Time::ZERO).as_millis() as u64) << LENGTH_BITS | length
    }
}
