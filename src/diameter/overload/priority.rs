//! Diameter Routing Message Priority (RFC 7944), and what it is worth at a limit.

use std::sync::Arc;

use crate::control::config::Located;
use crate::sync::AtomicU8;
use crate::sync::Ordering::Relaxed;

const LOWEST: u32 = 15;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Priority {
    /// How many levels lie between it and the highest that this node has met.
    pub rank: u8,
    /// How many it lies below the default. Negative if above.
    pub below_default: i8,
}

impl Priority {
    /// How much of a limit it may use. Each level keeps 1/64 free for those above it.
    #[inline]
    pub fn share_of(self, limit: u32) -> u32 {
        let kept_free = (u64::from(limit) * u64::from(self.rank)).div_ceil(64);
        (limit - kept_free as u32).max(1)
    }
}

/// Nothing is kept free for priorities that the network does not use.
#[derive(Clone)]
pub struct Priorities {
    default: u8,
    highest: Arc<AtomicU8>,
}

impl Priorities {
    /// Whoever sets a default expects priorities, so room is kept from the start.
    pub fn new(default: &Located<u8>) -> Priorities {
        let highest = if default.is_written() { 0 } else { **default };
        Priorities { default: **default, highest: Arc::new(highest.into()) }
    }

    /// What has been met of the network's priorities still holds.
    pub fn with_default(&self, default: &Located<u8>) -> Priorities {
        let next = Priorities::new(default);
        next.highest.fetch_min(self.highest.load(Relaxed), Relaxed);
        next
    }

    /// From a request's DRMP.
    #[inline]
    pub fn of(&self, drmp: Option<u32>) -> Priority {
        let level = drmp.filter(|&level| level <= LOWEST).map_or(self.default, |level| level as u8);
        let highest = self.highest.load(Relaxed);
        if level < highest {
            self.highest.fetch_min(level, Relaxed);
        }
        Priority {
            rank: level.saturating_sub(highest),
            below_default: level as i8 - self.default as i8,
        }
    }
}
