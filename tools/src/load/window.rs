//! The exchanges in flight, and the tally of how each one ended.

use std::collections::VecDeque;
use std::time::Duration;

use hdrhistogram::Histogram;
use imsplane_hw::clock::Time;

/// An exchange that has not ended by then is lost.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The furthest that new exchanges may run ahead of one that is stuck. It bounds our memory.
const MAX_SPAN: usize = 1 << 22;

/// Numbers an exchange, and its user. None is used twice in a run.
pub type Serial = u64;

/// Where a client books its exchanges.
pub trait Ledger {
    /// Starts an exchange, if there is room for one.
    fn open(&mut self, now: Time) -> Option<Serial>;

    /// Notes an answer that is right, as the exchange's `step`th of `steps`. False if out of turn.
    fn advance(&mut self, now: Time, serial: Serial, step: u8, steps: u8) -> bool;

    /// Notes a message that should not have come, which ends its exchange.
    fn fail(&mut self, serial: Option<Serial>, message: &[u8]);
}

pub struct Window {
    /// How many exchanges to keep in flight.
    pub limit: usize,
    /// With it, an exchange also waits until it is due, and its latency runs from then.
    pub pace: Option<Pace>,
    pub tally: Tally,
    in_flight: usize,
    oldest: Serial,
    /// From the oldest exchange in flight to the newest.
    exchanges: VecDeque<Option<Exchange>>,
}

/// Even gaps, whatever has become of the exchanges before.
pub struct Pace {
    start: Time,
    gap_nanos: f64,
    started: u64,
}

#[derive(Clone, Copy)]
struct Exchange {
    started: Time,
    /// The answers that it has had.
    step: u8,
}

#[derive(Clone)]
pub struct Tally {
    pub completed: u64,
    /// Ended by an error, or by an answer that was not the right one.
    pub wrong: u64,
    pub lost: u64,
    /// Answers to nothing that was in flight, such as a second answer.
    pub stray: u64,
    /// The first message that was wrong or stray.
    pub evidence: Option<Vec<u8>>,
    /// Nanoseconds from the first request to the last answer of each completed exchange.
    pub latency: Histogram<u64>,
}

impl Default for Tally {
    fn default() -> Tally {
        let latency = Histogram::new_with_max(2 * TIMEOUT.as_nanos() as u64, 3)
            .expect("the bounds are valid");
        Tally { completed: 0, wrong: 0, lost: 0, stray: 0, evidence: None, latency }
    }
}

impl Tally {
    pub fn is_clean(&self) -> bool {
        self.wrong + self.lost + self.stray == 0
    }

    pub fn percentile(&self, percent: f64) -> Duration {
        Duration::from_nanos(self.latency.value_at_percentile(percent))
    }

    /// What went wrong, with the start of the first message at fault.
    pub fn faults(&self) -> String {
        let Tally { lost, wrong, stray, .. } = self;
        let shown =
            |bytes: &Vec<u8>| format!("; the first: {:.400}", bytes.escape_ascii().to_string());
        let evidence = self.evidence.as_ref().map(shown).unwrap_or_default();
        format!("{lost} lost, {wrong} wrong, {stray} stray{evidence}")
    }
}

impl Pace {
    pub fn new(start: Time, exchanges_a_second: f64) -> Pace {
        Pace { start, gap_nanos: 1e9 / exchanges_a_second, started: 0 }
    }

    /// When the next exchange was due, if it is.
    #[inline]
    fn take(&mut self, now: Time) -> Option<Time> {
        let due = self.start + Duration::from_nanos((self.started as f64 * self.gap_nanos) as u64);
        self.started += u64::from(due <= now);
        (due <= now).then_some(due)
    }
}

impl Window {
    pub fn new(limit: usize) -> Window {
        Window {
            limit,
            pace: None,
            tally: Tally::default(),
            in_flight: 0,
            oldest: 0,
            exchanges: VecDeque::new(),
        }
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(Some(exchange)) = self.exchanges.front()
            && now - exchange.started > TIMEOUT
        {
            self.tally.lost += 1;
            self.close(self.oldest);
        }
    }

    /// Every exchange before this one has ended.
    pub fn oldest(&self) -> Serial {
        self.oldest
    }

    /// The serial of the next exchange to start.
    pub fn next(&self) -> Serial {
        self.oldest + self.exchanges.len() as u64
    }

    #[inline]
    fn slot(&mut self, serial: Serial) -> Option<&mut Option<Exchange>> {
        self.exchanges.get_mut(serial.checked_sub(self.oldest)? as usize)
    }

    #[inline]
    fn close(&mut self, serial: Serial) {
        self.exchanges[(serial - self.oldest) as usize] = None;
        self.in_flight -= 1;
        while let Some(None) = self.exchanges.front() {
            self.exchanges.pop_front();
            self.oldest += 1;
        }
    }
}

impl Ledger for Window {
    #[inline]
    fn open(&mut self, now: Time) -> Option<Serial> {
        if self.in_flight >= self.limit || self.exchanges.len() >= MAX_SPAN {
            return None;
        }
        let started = self.pace.as_mut().map_or(Some(now), |pace| pace.take(now))?;
        let serial = self.next();
        self.in_flight += 1;
        self.exchanges.push_back(Some(Exchange { started, step: 0 }));
        Some(serial)
    }

    #[inline]
    fn advance(&mut self, now: Time, serial: Serial, step: u8, steps: u8) -> bool {
        let Some(Some(exchange)) = self.slot(serial) else { return false };
        if exchange.step + 1 != step {
            return false;
        }
        exchange.step = step;
        if step == steps {
            let latency = now - exchange.started;
            self.tally.latency.saturating_record(latency.as_nanos() as u64);
            self.tally.completed += 1;
            self.close(serial);
        }
        true
    }

    #[cold]
    fn fail(&mut self, serial: Option<Serial>, message: &[u8]) {
        self.tally.evidence.get_or_insert_with(|| message.to_vec());
        match serial.filter(|&serial| matches!(self.slot(serial), Some(Some(_)))) {
            Some(serial) => {
                self.tally.wrong += 1;
                self.close(serial);
            }
            None => self.tally.stray += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_exchange_is_counted_once_under_how_it_ended() {
        let mut window = Window::new(3);
        let started: Vec<_> = std::iter::from_fn(|| window.open(Time::ZERO)).collect();
        assert_eq!(started, [0, 1, 2]);

        let later = Time::ZERO + Duration::from_millis(1);
        assert!(!window.advance(later, 1, 2, 2), "the second answer came first");
        assert!(window.advance(later, 1, 1, 2) && window.advance(later, 1, 2, 2));
        assert!(!window.advance(later, 1, 2, 2), "it was answered twice");
        window.fail(Some(1), b"again");
        window.fail(Some(2), b"error");
        assert_eq!(window.oldest(), 0);
        window.expire(later + TIMEOUT);

        assert_eq!((window.oldest(), window.tally.completed), (3, 1));
        assert_eq!(window.tally.faults(), "1 lost, 1 wrong, 1 stray; the first: again");
        assert_eq!(window.tally.percentile(50.0).as_micros(), 1000);
    }

    #[test]
    fn a_paced_exchange_is_timed_from_when_it_was_due_even_if_it_waited_for_room() {
        let at = |micros| Time::ZERO + Duration::from_micros(micros);
        let mut window = Window::new(1);
        window.pace = Some(Pace::new(at(0), 10_000.0));
        assert!(window.open(at(0)) == Some(0) && window.advance(at(10), 0, 1, 1));
        assert_eq!([99, 100, 200].map(|it| window.open(at(it))), [None, Some(1), None]);
        assert!(window.advance(at(500), 1, 1, 1));

        window.tally.latency.reset();
        assert!(window.open(at(500)) == Some(2) && window.advance(at(510), 2, 1, 1));
        assert_eq!(window.tally.percentile(50.0).as_micros(), 310);
    }
}
