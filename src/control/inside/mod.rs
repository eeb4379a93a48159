//! What an operator sees of a running node. These types are the admin API's JSON: a field may be
//! added, and none renamed.

pub mod health;
pub mod peers;
pub mod pools;
pub mod users;

use std::time::SystemTime;

fn millis_since_epoch(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
