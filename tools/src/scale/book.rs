//! Counting exchanges that may start on one core and end on another, without sharing a table.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use imsplane_hw::clock::Time;
use imsplane_hw::counter::Counter;

use crate::load::{Ledger, Serial};

/// The serials of two queues are this far apart, and stay within ten digits.
const SERIALS_A_QUEUE: u64 = 5_000_000_000;

/// What the peers on one queue have seen.
#[derive(Default)]
#[repr(align(128))]
pub struct Score {
    pub started: Counter,
    pub completed: Counter,
    /// A hash of each serial is added at its start and taken away at its end. Over all queues,
    /// this comes to zero if each exchange was answered exactly once.
    pub balance: Counter,
    /// The time that the peers have taken from the worker.
    pub nanos: Counter,
    pub fault: OnceLock<String>,
    pub is_sending: AtomicBool,
}

/// Starts an exchange for each that ends on its queue.
pub struct Book {
    pub score: Arc<Score>,
    next: Serial,
    room: usize,
}

impl Book {
    pub fn new(queue: usize, in_flight: usize, score: Arc<Score>) -> Book {
        Book { score, next: queue as u64 * SERIALS_A_QUEUE, room: in_flight }
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.room > 0 && self.score.is_sending.load(Relaxed)
    }

    /// Counts the time of `work` as the peers'. `instructions` leaves it out by this name.
    #[inline(never)]
    pub fn timed(&mut self, work: impl FnOnce(&mut Book)) {
        let start = Instant::now();
        work(self);
        self.score.nanos.add(start.elapsed().as_nanos() as u64);
    }
}

impl Ledger for Book {
    #[inline]
    fn open(&mut self, _: Time) -> Option<Serial> {
        if !self.has_room() {
            return None;
        }
        self.room -= 1;
        self.next += 1;
        self.score.started.bump();
        self.score.balance.add(hash(self.next));
        Some(self.next)
    }

    #[inline]
    fn advance(&mut self, _: Time, serial: Serial, step: u8, steps: u8) -> bool {
        if step < steps {
            return true;
        }
        self.room += 1;
        self.score.balance.add(hash(serial).wrapping_neg());
        self.score.completed.bump();
        true
    }

    fn fail(&mut self, _: Option<Serial>, message: &[u8]) {
        let text = message.escape_ascii().to_string();
        self.score.fault.get_or_init(|| format!("a wrong answer: {text:.400}"));
    }
}

#[inline]
fn hash(serial: Serial) -> u64 {
    let mixed = serial.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
