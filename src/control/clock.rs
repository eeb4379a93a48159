//! The time of day. A worker's own time leaves its stalls out, and so cannot tell it.

use std::time::{Duration, SystemTime};

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
