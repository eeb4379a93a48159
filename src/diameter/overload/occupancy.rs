//! How many requests wait on one instance, from all workers.
//!
//! Shares for each worker would leave most of a limit unused when one client is the busy one. So
//! this cache line moves between cores, but only for an instance with a fixed `max_in_flight`.

use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Occupancy(AtomicU64);

impl Occupancy {
    /// Takes a place if fewer than `room` are taken.
    #[inline]
    pub fn enter(&self, room: u32) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |it| (it < room.into()).then_some(it + 1)).is_ok()
    }

    /// Counts in, or out, the requests that wait already when a limit comes or goes.
    pub fn shift(&self, places: i64) {
        self.0.fetch_add(places.cast_unsigned(), Relaxed);
    }

    #[inline]
    pub fn leave(&self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
