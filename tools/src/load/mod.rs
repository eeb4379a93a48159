//! A closed-loop load: a fixed number of exchanges in flight, each replaced as soon as it ends.

mod idle;
mod segmenting;
pub mod template;
mod watcher;
mod window;

use std::os::fd::RawFd;
use std::time::Duration;

use anyhow::{Result, ensure};
pub use idle::Sleeper;
use imsplane_hw::clock::{Clock, Time};
pub use segmenting::SegmentingPort;
pub use watcher::Watcher;
pub use window::{Ledger, Pace, Serial, Tally, Window};

use crate::rig::PATIENCE;

/// How long a generator with a core of its own lets messages gather, once it has caught up.
/// Taking them one at a time would keep it looking busy at any rate.
const PAUSE: Duration = Duration::from_micros(10);

/// One kind of traffic, on its sockets.
pub trait Flow {
    /// Takes what has arrived and fills the window, without blocking.
    fn turn(&mut self, now: Time, window: &mut Window) -> Result<Backlog>;

    /// Descriptors that become ready when there is something to do.
    fn wake_on(&self) -> Vec<RawFd>;

    /// What the far end has missed that no answer would show. It must come to nothing in the end.
    fn undelivered(&self) -> u64 {
        0
    }

    /// How many instances of a large far end have had no request yet.
    fn unreached(&self) -> usize {
        0
    }
}

/// What a turn left behind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backlog {
    /// It found nothing to do.
    Idle,
    CaughtUp,
    More,
}

pub struct Generator {
    pub window: Window,
    /// The time that it has spent waiting for the other side.
    pub idle: Duration,
    pause: Duration,
    flow: Box<dyn Flow>,
    clock: Clock,
    sleeper: Option<Sleeper>,
}

impl Generator {
    /// A generator for a core of its own, which never sleeps.
    pub fn spinning(flow: Box<dyn Flow>, in_flight: usize) -> Generator {
        let (window, clock) = (Window::new(in_flight), Clock::start());
        Generator { window, idle: Duration::ZERO, pause: PAUSE, flow, clock, sleeper: None }
    }

    /// A generator that leaves the core to others while it waits.
    pub fn sleeping(flow: Box<dyn Flow>, in_flight: usize) -> Result<Generator> {
        let sleeper = Some(Sleeper::new(&flow.wake_on())?);
        Ok(Generator { sleeper, ..Generator::spinning(flow, in_flight) })
    }

    /// Tries one exchange at a time until one completes, and forgets those that did not.
    pub fn await_service(&mut self) -> Result<()> {
        let limit = std::mem::replace(&mut self.window.limit, 1);
        self.run_until(|this, elapsed| this.window.tally.completed > 0 || elapsed > PATIENCE)?;
        let tally = std::mem::take(&mut self.window.tally);
        ensure!(tally.completed > 0, "no exchange was completed: {}", tally.faults());
        self.window.limit = limit;
        Ok(())
    }

    /// Runs until every instance of the far end has had a request.
    pub fn reach_all(&mut self) -> Result<()> {
        self.run_until(|this, elapsed| this.flow.unreached() == 0 || elapsed > PATIENCE)?;
        ensure!(self.flow.unreached() == 0, "{} instances got no request", self.flow.unreached());
        Ok(())
    }

    /// From now on it lets no message wait, as a measurement of latency needs.
    pub fn stop_pausing(&mut self) {
        self.pause = Duration::ZERO;
    }

    /// From now on it starts exchanges at this rate.
    pub fn pace(&mut self, exchanges_a_second: f64) {
        self.window.pace = Some(Pace::new(self.clock.now(), exchanges_a_second));
    }

    /// Waits for those in flight to end or be lost, and then allows this many.
    pub fn restart(&mut self, in_flight: usize) -> Result<()> {
        self.window.limit = 0;
        self.run_until(|this, _| this.window.oldest() == this.window.next())?;
        self.window.limit = in_flight;
        Ok(())
    }

    /// Returns how long it really ran.
    pub fn run_for(&mut self, duration: Duration) -> Result<Duration> {
        self.run_until(|_, elapsed| elapsed >= duration)
    }

    /// The same, with the latencies and the idle time begun anew, and at least one exchange ended.
    pub fn time(&mut self, duration: Duration) -> Result<Duration> {
        self.window.tally.latency.reset();
        self.idle = Duration::ZERO;
        self.run_until(|this, elapsed| {
            let tally = &this.window.tally;
            elapsed >= duration && !(tally.latency.is_empty() && tally.is_clean())
        })
    }

    /// Runs until `done`, which is given the time so far, and returns that time.
    pub fn run_until(&mut self, mut done: impl FnMut(&Self, Duration) -> bool) -> Result<Duration> {
        let start = self.clock.now();
        let (mut backlog, mut last_turn) = (Backlog::More, start);
        loop {
            let mut now = self.clock.now();
            if done(self, now - start) {
                return Ok(now - start);
            }
            if backlog < Backlog::More {
                let idle_since = if backlog == Backlog::Idle { last_turn } else { now };
                now = self.wait(now)?;
                self.idle += now - idle_since;
            }
            (backlog, last_turn) = (self.flow.turn(now, &mut self.window)?, now);
            self.window.expire(now);
        }
    }

    /// Starts no more, and waits for those in flight to end or be lost.
    pub fn finish(mut self) -> Result<Tally> {
        self.restart(0)?;
        self.run_until(|this, elapsed| this.flow.undelivered() == 0 || elapsed.as_secs() > 0)?;
        self.window.tally.lost += self.flow.undelivered();
        Ok(self.window.tally)
    }

    fn wait(&mut self, since: Time) -> Result<Time> {
        match &mut self.sleeper {
            Some(sleeper) => sleeper.sleep()?,
            None => while self.clock.now() - since < self.pause {},
        }
        Ok(self.clock.now())
    }
}
