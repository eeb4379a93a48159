//! Histograms that a core records into without sharing anything.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use hdrhistogram::Histogram;
use imsplane_hw::clock::Time;

const LONGEST_MICROS: u64 = 600_000_000;
const PUBLISH_EVERY: Duration = Duration::from_millis(250);

fn empty() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST_MICROS, 2).expect("the bounds are valid")
}

/// What all workers have published, in microseconds.
#[derive(Debug)]
pub struct Latency(Mutex<Histogram<u64>>);

impl Default for Latency {
    fn default() -> Latency {
        Latency(Mutex::new(empty()))
    }
}

impl Latency {
    /// For what is rare enough to take a lock.
    pub fn record(&self, span: Duration) {
        let micros = span.as_micros().try_into().unwrap_or(u64::MAX);
        self.0.lock().unwrap_or_else(PoisonError::into_inner).saturating_record(micros);
    }

    pub fn read(&self) -> Histogram<u64> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// One worker's samples since it last published.
#[derive(Debug)]
pub struct LatencyRecorder {
    samples: Histogram<u64>,
    /// The latest time in nanoseconds, and how often it has come in a row. Messages that arrive in
    /// one burst and leave in another all take the same.
    run: (u64, u64),
    total: Arc<Latency>,
    publish_at: Time,
}

impl LatencyRecorder {
    pub fn new(total: Arc<Latency>) -> LatencyRecorder {
        LatencyRecorder { samples: empty(), run: (0, 0), total, publish_at: Time::ZERO }
    }

    #[inline]
    pub fn record(&mut self, since: Time, now: Time) {
        let nanos = now.as_nanos().saturating_sub(since.as_nanos());
        if nanos != self.run.0 {
            self.end_run();
        }
        self.run = (nanos, self.run.1 + 1);
    }

    fn end_run(&mut self) {
        if self.run.1 > 0 {
            self.samples.saturating_record_n(self.run.0 / 1000, std::mem::take(&mut self.run.1));
        }
    }

    /// Call it every turn. It never waits: while a reader holds the total, samples stay here.
    #[inline]
    pub fn publish(&mut self, now: Time) {
        if now < self.publish_at || self.run.1 == 0 && self.samples.is_empty() {
            return;
        }
        self.end_run();
        self.publish_at = now + PUBLISH_EVERY;
        if let Ok(mut total) = self.total.0.try_lock() {
            total.add(&self.samples).expect("both have the same bounds");
            self.samples.reset();
        }
    }
}
