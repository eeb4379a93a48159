//! How long users wait to get their service back.

use std::time::Duration;

use imsplane_hw::clock::Time;
use smallvec::{SmallVec, smallvec};

use super::registry::{Key, Keys, Record, Registry};
use crate::control::latency::Latency;

/// A user who is not back by then is not counted.
const PATIENCE: Duration = Duration::from_secs(60);
/// Beyond this many, the oldest makes way.
const MAX_RUNNING: usize = 1 << 16;

pub struct Stopwatch {
    running: Registry<Started>,
    pub times: Latency,
}

struct Started(Key, Time);

impl Record for Started {
    fn keys(&self, _: &Keys) -> SmallVec<[Key; 4]> {
        smallvec![self.0]
    }

    fn deadline(&self) -> Time {
        self.1 + PATIENCE
    }
}

impl Stopwatch {
    pub fn new(keys: &Keys) -> Stopwatch {
        Stopwatch { running: Registry::new(keys.clone()), times: Latency::default() }
    }

    /// Unless it runs for this user already.
    pub fn start(&self, user: Key, since: Time) {
        let mut writer = self.running.write();
        let same = self.running.get(user);
        if same.as_ref().is_none_or(|it| it.deadline() <= since) {
            let is_full = self.running.len() >= MAX_RUNNING;
            let oldest = || writer.first().filter(|it| is_full || it.deadline() <= since);
            let replaced = same.or_else(oldest);
            writer.put(replaced.as_ref(), Started(user, since));
        }
    }

    /// `names` gives every key that it may have been started under.
    pub fn stop(&self, now: Time, names: impl FnOnce() -> SmallVec<[Key; 4]>) {
        let names = if self.running.len() == 0 { SmallVec::new() } else { names() };
        for started in names.into_iter().filter_map(|key| self.running.get(key)) {
            if self.running.write().remove(&started) && now < started.deadline() {
                self.times.record(now - started.1);
            }
        }
    }
}

pub fn ago(now: Time, span: Duration) -> Time {
    Time::ZERO + (now - Time::ZERO).saturating_sub(span)
}
