//! Taking lines off the queues, within their limits, and giving them to `tracing`.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::Level;

use super::flaps::Flaps;
use super::output::escape_controls;
use super::{COMPLAINTS_A_SECOND, Fields, Line, Log};

pub struct LogReader {
    log: Log,
    window: Instant,
    complaints_left: u32,
    flaps: Flaps<Line>,
}

impl LogReader {
    pub(super) fn new(log: Log) -> LogReader {
        let (window, flaps) = (Instant::now(), Flaps::default());
        LogReader { log, window, complaints_left: COMPLAINTS_A_SECOND, flaps }
    }

    /// Every event, however often its subject changes.
    pub fn next_line(&mut self) -> Option<(Level, String)> {
        let line = self.log.0.events.pop().or_else(|| self.next_complaint())?;
        Some((line.level, line.sentence()))
    }

    /// Writes out what is queued.
    pub fn flush(&mut self) {
        let now = Instant::now();
        for (line, left_out) in self.flaps.release(now) {
            self.log.0.dropped.fetch_add(left_out, Relaxed);
            line.write(left_out);
        }
        while let Some(line) = self.log.0.events.pop() {
            let Fields { pool, instance, peer, .. } = &line.fields;
            let passed = match instance.as_ref().or(peer.as_ref()) {
                Some(name) => self.flaps.admit(now, (pool.clone(), name.clone()), line),
                None => Some(line),
            };
            passed.inspect(|line| line.write(0));
        }
        while let Some(line) = self.next_complaint() {
            line.write(0);
        }
    }

    fn next_complaint(&mut self) -> Option<Line> {
        if self.window.elapsed() >= Duration::from_secs(1) {
            (self.window, self.complaints_left) = (Instant::now(), COMPLAINTS_A_SECOND);
        }
        let left = self.complaints_left.checked_sub(1)?;
        let line = self.log.0.complaints.pop()?;
        self.complaints_left = left;
        Some(line)
    }
}

impl Line {
    fn sentence(&self) -> String {
        escape_controls(&fmt::from_fn(&self.text).to_string())
    }

    fn write(&self, left_out: u64) {
        let (fields, mut sentence) = (&self.fields, self.sentence());
        if left_out > 0 {
            sentence += &format!(" (lines about it left out before this one: {left_out})");
        }
        // `tracing` wants its level as a constant.
        macro_rules! write_at {
            ($level:expr) => {
                tracing::event!(
                    $level,
                    event = fields.event,
                    pool = fields.pool.as_deref(),
                    instance = fields.instance.as_deref(),
                    peer = fields.peer.as_deref(),
                    address = fields.address.map(tracing::field::display),
                    reason = fields.reason.as_deref(),
                    suppressed = (left_out > 0).then_some(left_out),
                    "{sentence}"
                )
            };
        }
        if self.level == Level::INFO { write_at!(Level::INFO) } else { write_at!(Level::WARN) }
    }
}
