//! Running a worker on a real thread, against the real clock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use imsplane_hw::clock::Time;
use imsplane_hw::counter::Counter;

use super::Worker;
use super::pulse::LONGEST_GAP;
use crate::control::config::Poll;

/// How long an idle worker keeps polling before it sleeps: on a core of its own, and on a shared one.
const PINNED_SPIN: Duration = Duration::from_micros(200);
const SHARED_SPIN: Duration = Duration::from_micros(20);
/// Bounds how late a sleeping worker learns that another has found a hop down.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);
/// The sleep when nothing would end it: the port has no descriptor, or is waiting for room.
const NAP: Duration = Duration::from_millis(1);
const LOAD_WINDOW: Duration = Duration::from_secs(1);

/// Time that stands still while the worker does.
///
/// After a paused VM or a SIGSTOP, answers wait unread and no probe has been sent. If that time
/// counted, every hop would look dead at once.
#[derive(Debug, Default)]
struct RunningTime {
    last_read: Time,
    now: Time,
}

impl RunningTime {
    /// Returns whether some time was left out.
    fn advance(&mut self, real: Time) -> bool {
        let gap = real - std::mem::replace(&mut self.last_read, real);
        self.now += gap.min(LONGEST_GAP);
        gap > LONGEST_GAP
    }
}

/// The time in turns that had work. The system cannot tell it from polling.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Load {
    busy_nanos: Counter,
    /// The bits of an `f64`.
    recent: AtomicU64,
}

impl Load {
    pub fn busy(&self) -> Duration {
        Duration::from_nanos(self.busy_nanos.get())
    }

    /// From 0 to 1, over the last whole window.
    pub fn recent(&self) -> f64 {
        f64::from_bits(self.recent.load(Relaxed))
    }
}

/// Times each turn by the start of the next, and so reads no clock of its own.
#[derive(Default)]
struct LoadMeter {
    load: Arc<Load>,
    turn_began: Time,
    window_began: Time,
    busy_before_window: Duration,
}

impl LoadMeter {
    #[inline]
    fn end_turn(&mut self, now: Time, had_work: bool) {
        let began = std::mem::replace(&mut self.turn_began, now);
        if had_work {
            self.load.busy_nanos.add(now.as_nanos() - began.as_nanos());
        }
        if now >= self.window_began + LOAD_WINDOW {
            let (busy, window) = (self.load.busy(), now - self.window_began);
            let share = (busy - self.busy_before_window).div_duration_f64(window);
            self.load.recent.store(share.to_bits(), Relaxed);
            (self.window_began, self.busy_before_window) = (now, busy);
        }
    }
}

/// Turns until the node stops.
pub fn run(mut worker: Worker) {
    let dataplane = &worker.node.config.dataplane;
    let spin = match (dataplane.poll, dataplane.core(worker.index)) {
        (Poll::Busy, _) => Duration::MAX,
        (Poll::Adaptive, Some(_)) => PINNED_SPIN,
        (Poll::Adaptive, None) => SHARED_SPIN,
    };
    let port_can_wake =
        worker.node.config.udp_listeners().next().is_none() || !worker.port.wake_on().is_empty();
    let (clock, pulse) = (worker.node.clock, worker.node.pulses[worker.index].clone());
    let mut time = RunningTime { last_read: clock.now(), now: Time::ZERO };
    let mut idle_since = Time::ZERO;
    let load = worker.node.workers[worker.index].load.clone();
    let mut meter = LoadMeter { load, ..LoadMeter::default() };

    while !worker.node.stopped.load(Relaxed) {
        let real = clock.now();
        if time.advance(real) {
            worker.counters.stalls.bump();
            pulse.resume(real);
        }
        pulse.beat(real);
        meter.end_turn(time.now, idle_since == Time::NEVER);
        if worker.turn(time.now) {
            idle_since = Time::NEVER;
            continue;
        }
        idle_since = idle_since.min(time.now);
        if time.now - idle_since >= spin {
            let longest = if port_can_wake && !worker.is_backed_up() { LONGEST_SLEEP } else { NAP };
            let wait = (worker.poll_deadline() - time.now).min(longest);
            worker.sleep(wait);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_is_the_share_of_time_in_turns_that_had_work() {
        let mut meter = LoadMeter::default();
        let mut run = |span: std::ops::RangeInclusive<u64>, one_in: u64| {
            for millis in span {
                meter.end_turn(Time::ZERO + Duration::from_millis(millis), millis % one_in == 0);
            }
            (meter.load.recent(), meter.load.busy().as_millis())
        };
        assert_eq!(run(1..=1000, 4), (0.25, 250));
        assert_eq!(run(1001..=1500, 1), (0.25, 750));
        assert_eq!(run(1501..=2000, u64::MAX), (0.5, 750));
    }

    #[test]
    fn a_stall_does_not_count_against_timers() {
        let at = |millis| Time::ZERO + Duration::from_millis(millis);
        let mut time = RunningTime::default();
        assert!(!time.advance(at(20)));
        assert!(time.advance(at(9020)));
        assert!(!time.advance(at(9025)));
        assert_eq!(time.now, at(25) + LONGEST_GAP);
    }
}
