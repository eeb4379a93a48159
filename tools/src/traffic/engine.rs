//! The generator's loop, on one core.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail};
use imsplane_hw::clock::{Clock, Time};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::arguments::Offer;
use super::book::Book;
use super::report::{BEHIND, Effort, Recorder, Report};
use super::schedule::Schedule;
use super::wire::{Path, Post, Wire};

/// What an answering end says once.
pub const FIRST_ANSWER: &str = "the first request has come";
/// Between two looks at the answers.
const STARTS_AT_ONCE: usize = 256;
/// A sleep may last this much longer than was asked, so the last of a wait is spent spinning.
const OVERSLEEP: Duration = Duration::from_millis(2);
const NAP: Duration = Duration::from_millis(5);
/// An answering end spins for this long after its last request.
const ATTENTION: Duration = Duration::from_micros(200);
const CONNECT_WITHIN: Duration = Duration::from_secs(10);
/// A Diameter node dials a lost peer again after Tc, for which RFC 6733 12 suggests 30 s.
const FOUND_WITHIN: Duration = Duration::from_secs(40);
/// For a proxy to find our far end, and for an answer that comes twice.
const SETTLE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub struct Manner {
    /// It is behind while a request or an input has waited on it for longer.
    pub tolerance: Duration,
    /// After each load, for answers that come twice.
    pub linger: Duration,
    /// Whether it sends by [`crate::load::SegmentingPort`], which is for loopback.
    pub segments: bool,
}

impl Default for Manner {
    fn default() -> Manner {
        Manner { tolerance: BEHIND, linger: SETTLE, segments: false }
    }
}

pub struct Turn<'a> {
    pub now: Time,
    pub book: &'a mut Book,
    pub post: &'a mut Post,
}

pub trait Protocol {
    /// A connection to the target has opened. It must be [made ready](Post::set_ready).
    fn connected(&mut self, connection: usize, post: &mut Post);

    /// Returns how many bytes it has used. An error ends the connection.
    fn read(&mut self, turn: &mut Turn<'_>, path: Path, bytes: &[u8]) -> Result<usize>;

    /// Starts the book's next exchange.
    fn start(&mut self, turn: &mut Turn<'_>, due: Time);

    /// Returns when the next is due. In a hurry, every call ends now.
    fn fire_timers(&mut self, _: &mut Turn<'_>, _is_in_a_hurry: bool) -> Time {
        Time::NEVER
    }

    /// Whether the target has been in touch with our far end at each of these many addresses.
    fn has_been_found(&self, listeners: usize) -> bool;

    /// The requests that it has answered as the far end.
    fn answered(&self) -> u64;

    /// Meanwhile exchange N is the registration of user N.
    fn set_enrolling(&mut self, _: bool) {}

    fn take_leave(&mut self, _: &mut Post) {}
}

pub struct Engine {
    pub wire: Wire,
    pub clock: Clock,
    manner: Manner,
    book: Book,
    is_interrupted: Arc<AtomicBool>,
}

impl Engine {
    pub fn new(wire: Wire, manner: Manner) -> Engine {
        let (clock, book) = (Clock::start(), Book::new(0, Duration::ZERO, 0));
        Engine { wire, clock, manner, book, is_interrupted: Arc::default() }
    }

    /// A first signal ends the run with its results, and a second at once.
    pub fn catch_signals(&self) -> Result<()> {
        for signal in [SIGINT, SIGTERM] {
            let flag = || self.is_interrupted.clone();
            signal_hook::flag::register_conditional_shutdown(signal, 1, flag())?;
            signal_hook::flag::register(signal, flag())?;
        }
        Ok(())
    }

    pub fn connect(&mut self, protocol: &mut dyn Protocol, offer: &Offer) -> Result<()> {
        let (start, listeners) = (self.clock.now(), offer.answer.len());
        while !(self.wire.post.is_connected() && protocol.has_been_found(listeners)) {
            self.idle(protocol, NAP)?;
            let patience =
                if self.wire.post.is_connected() { FOUND_WITHIN } else { CONNECT_WITHIN };
            let (target, is_over) = (
                offer.target,
                self.clock.now() - start > patience || self.is_interrupted.load(Relaxed),
            );
            match &self.wire.last_error {
                Some(why) => bail!("cannot use {target}: {why}"),
                None if is_over && self.wire.post.is_connected() => {
                    bail!("{target} has not connected to each address in --answer")
                }
                None if is_over => bail!("{target} does not answer"),
                None => {}
            }
        }
        self.idle(protocol, if listeners > 0 { SETTLE } else { Duration::ZERO })
    }

    pub fn offer(
        &mut self,
        protocol: &mut dyn Protocol,
        mut schedule: Schedule,
        timeout: Duration,
        mut recorder: Recorder,
    ) -> Result<Report> {
        self.book = Book::new(recorder.rows(), timeout, self.book.next_serial());
        self.book.journal = recorder.keeps_journal.then(Vec::new);
        let (start, mut effort) = (self.clock.now(), Effort::default());
        let (mut next, mut end) = (schedule.next().map(|it| start + it), start + schedule.span);
        let (mut now, mut all_read, drops_before) = (start, start, self.own_drops());
        recorder.begin(start, schedule.span)?;
        while next.is_some() || now < end || !self.book.is_empty() {
            let mut is_busy = self.wire.receive(now, protocol, &mut self.book)?;
            let is_interrupted = self.is_interrupted.load(Relaxed);
            if is_interrupted {
                (next, end) = (None, end.min(now));
            } else if next.is_some() && now > end + timeout {
                (next, effort.not_sent) = (None, effort.not_sent + 1 + schedule.remaining());
            }
            let turn = &mut Turn { now, book: &mut self.book, post: &mut self.wire.post };
            for _ in 0..STARTS_AT_ONCE {
                let Some(due) = next.filter(|due| *due <= now) else { break };
                match turn.book.is_full() {
                    true => effort.not_sent += 1,
                    false => protocol.start(turn, due),
                }
                effort.note_start(now - due);
                (next, is_busy) = (schedule.next().map(|it| start + it), true);
            }
            let timer = protocol.fire_timers(turn, is_interrupted);
            self.book.expire(now);
            self.wire.flush(now);
            recorder.tick(now, &mut self.book);
            let wait = (next.unwrap_or(Time::NEVER).min(timer) - now).saturating_sub(OVERSLEEP);
            if !is_busy {
                self.rest(wait);
            }
            let began = std::mem::replace(&mut now, self.clock.now());
            if !self.wire.has_more {
                // Input would have ended a sleep.
                all_read = if is_busy || wait.is_zero() { began } else { now };
            }
            if began < end {
                let waited = now - all_read.min(next.unwrap_or(Time::NEVER));
                effort.lagging += waited.saturating_sub(self.manner.tolerance).min(now - began);
                effort.busy += if is_busy { now - began } else { Duration::ZERO };
            }
        }
        self.idle(protocol, self.manner.linger)?;
        effort.span = end - start;
        effort.dropped = self.own_drops() - drops_before;
        effort.disconnections = self.wire.disconnections;
        recorder.finish(now, &mut self.book, effort)
    }

    /// A closed loop, which replaces each exchange as it ends. `goes_on` is asked at each turn, and
    /// once it has said no the last exchanges are waited for.
    pub fn saturate(
        &mut self,
        protocol: &mut dyn Protocol,
        (rows, in_flight, timeout): (usize, usize, Duration),
        mut goes_on: impl FnMut(Time, &Book) -> bool,
    ) -> Result<&Book> {
        self.book = Book::new(rows, timeout, self.book.next_serial());
        self.book.expects_forks = true;
        loop {
            let now = self.clock.now();
            let is_on = goes_on(now, &self.book);
            if !is_on && self.book.is_empty() {
                self.idle(protocol, self.manner.linger)?;
                return Ok(&self.book);
            }
            let mut is_busy = self.wire.receive(now, protocol, &mut self.book)?;
            let turn = &mut Turn { now, book: &mut self.book, post: &mut self.wire.post };
            while is_on && turn.book.in_flight() < in_flight && !turn.book.is_full() {
                protocol.start(turn, now);
                is_busy = true;
            }
            protocol.fire_timers(turn, false);
            self.book.expire(now);
            self.wire.flush(now);
            if !is_busy {
                self.rest(NAP);
            }
        }
    }

    /// Only answers. Returns how many requests it has.
    pub fn serve(&mut self, protocol: &mut dyn Protocol, span: Duration) -> Result<u64> {
        let (end, mut last_request, mut is_unused) = (self.clock.now() + span, Time::ZERO, true);
        loop {
            let now = self.clock.now();
            if now >= end || self.is_interrupted.load(Relaxed) {
                return Ok(protocol.answered());
            }
            let is_busy = self.wire.receive(now, protocol, &mut self.book)?;
            self.wire.flush(now);
            if is_unused && protocol.answered() > 0 {
                eprintln!("{FIRST_ANSWER}");
                is_unused = false;
            }
            match is_busy {
                true => last_request = now,
                false => {
                    self.rest(if now - last_request > ATTENTION { NAP } else { Duration::ZERO })
                }
            }
        }
    }

    pub fn take_leave(&mut self, protocol: &mut dyn Protocol) -> Result<()> {
        protocol.take_leave(&mut self.wire.post);
        self.idle(protocol, 4 * NAP)
    }

    fn idle(&mut self, protocol: &mut dyn Protocol, span: Duration) -> Result<()> {
        let end = self.clock.now() + span;
        while let Some(now) = Some(self.clock.now()).filter(|now| *now < end) {
            let is_busy = self.wire.receive(now, protocol, &mut self.book)?;
            self.wire.flush(now);
            self.rest(if is_busy { Duration::ZERO } else { end - now });
        }
        Ok(())
    }

    /// It may share its core with the target.
    fn rest(&mut self, wait: Duration) {
        if wait.is_zero() { std::thread::yield_now() } else { self.wire.sleep(wait.min(NAP)) }
    }

    pub fn own_drops(&self) -> u64 {
        self.wire.counters.socket_overrun.get() + self.wire.counters.device_overrun.get()
    }
}
