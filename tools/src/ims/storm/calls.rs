//! The calls around one kill or drain: each is dialled on time, and followed to its end.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use imsplane::internal::ims::ue::{CallId, End, Event};
use imsplane_hw::clock::Time;

use super::crowd::Crowd;
use super::nodes::Victim;
use super::report::{Failure, Figures, NEVER};
use crate::ims::users::{DOMAIN, User};

const TALK: Duration = Duration::from_secs(1);

/// The flags of a storm that its calls follow.
#[derive(Clone, Copy)]
pub struct Traffic {
    pub users: u32,
    /// The first so many phones call each other.
    pub active: u32,
    pub rate: u32,
    pub give_up: Duration,
    pub answer_timeout: Duration,
}

pub struct Calls {
    traffic: Traffic,
    calls: Vec<Call>,
    /// The active phones, by number.
    lines: Vec<Line>,
    free: Vec<usize>,
    next_due: Time,
    /// When a call's present stage is over, and its place.
    timers: BinaryHeap<Reverse<(Time, usize)>>,
    dead: Option<SocketAddr>,
    /// Phones that did so before they were in any call.
    idle_reattached: HashSet<usize>,
    figures: Figures,
}

#[derive(Clone, Copy, Default)]
struct Line {
    /// Its place in `calls`.
    call: Option<usize>,
    has_been_used: bool,
    /// It was registered at the dead node, and has had no call and no registration since.
    is_touched: bool,
}

struct Call {
    /// The caller and the callee, in this and the next two.
    parties: [usize; 2],
    ids: [Option<CallId>; 2],
    is_touched: [bool; 2],
    due: Time,
    is_after_kill: bool,
    /// The callee's P-CSCF is dead, or the callee has been made to attach.
    may_be_held: bool,
    stage: Stage,
    stage_ends: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Dialled,
    Talking,
    HangingUp,
    Over,
}

impl Calls {
    pub fn new(traffic: Traffic, victim: Victim, now: Time) -> Calls {
        let active = traffic.active as usize;
        Calls {
            traffic,
            calls: Vec::new(),
            lines: vec![Line::default(); active],
            free: (0..active).collect(),
            next_due: now,
            timers: BinaryHeap::new(),
            dead: None,
            idle_reattached: HashSet::new(),
            figures: Figures::new(victim),
        }
    }

    /// Dials every call that is due in this time, however late a slow machine makes it.
    pub fn dial_for(&mut self, duration: Duration, crowd: &mut Crowd) -> Result<()> {
        let end = self.next_due + duration;
        while self.next_due < end {
            self.turn(crowd)?;
            while self.next_due < end.min(crowd.now()) && self.free.len() >= 2 {
                self.dial(crowd)?;
            }
        }
        // Else each kill would come just as a call sets out.
        while crowd.now() + self.interval() / 2 < self.next_due {
            self.turn(crowd)?;
        }
        Ok(())
    }

    pub fn note_death(&mut self, node: SocketAddr, crowd: &Crowd) {
        self.dead = Some(node);
        let is_there = |number| crowd.is_at(number, node);
        self.figures.users = (0..self.traffic.users as usize).filter(|&it| is_there(it)).count();
        for (number, line) in self.lines.iter_mut().enumerate() {
            // A call that is on its way may restore them.
            let is_dialling = line.call.is_some_and(|it| self.calls[it].stage == Stage::Dialled);
            line.is_touched = is_there(number) && !is_dialling;
        }
    }

    pub fn finish(mut self, crowd: &mut Crowd) -> Result<Figures> {
        while self.free.len() < self.lines.len() {
            self.turn(crowd)?;
        }
        self.figures.calls = self.calls.len();
        self.figures.idle_reattached = self.idle_reattached.len();
        self.figures.times.iter_mut().for_each(|times| times.sort());
        Ok(self.figures)
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(1) / self.traffic.rate
    }

    fn dial(&mut self, crowd: &mut Crowd) -> Result<()> {
        let parties = [(); 2].map(|()| self.free.swap_remove(fastrand::usize(..self.free.len())));
        let to = format!("sip:+1{}@{DOMAIN}", User(parties[1] as u64));
        let id = crowd.act(parties[0], |ue, now, out| ue.call(now, &to, "", out))?;
        let (place, callee) = (self.calls.len(), crowd.phone(parties[1]).binding());
        let taken = Line { call: Some(place), has_been_used: true, is_touched: false };
        self.calls.push(Call {
            parties,
            ids: [Some(id), None],
            is_touched: parties.map(|it| std::mem::replace(&mut self.lines[it], taken).is_touched),
            due: self.next_due,
            is_after_kill: self.dead.is_some(),
            may_be_held: callee.is_some_and(|it| Some(it.pcscf) == self.dead),
            stage: Stage::Dialled,
            stage_ends: Time::NEVER,
        });
        self.enter(place, Stage::Dialled, crowd.now() + self.traffic.give_up);
        self.next_due += self.interval();
        Ok(())
    }

    fn turn(&mut self, crowd: &mut Crowd) -> Result<()> {
        crowd.turn()?;
        for number in crowd.reattached.drain(..) {
            self.figures.reattaches += 1;
            let line = self.lines.get(number).copied().unwrap_or_default();
            self.idle_reattached.extend((!line.has_been_used).then_some(number));
            if let Some(call) = line.call.map(|place| &mut self.calls[place]) {
                call.may_be_held |= call.parties[1] == number;
            }
        }
        while let Some((number, event)) = crowd.events.pop_front() {
            self.handle_event(number, event, crowd)?;
        }
        let now = crowd.now();
        while let Some(&Reverse((due, place))) = self.timers.peek().filter(|it| it.0.0 <= now) {
            self.timers.pop();
            if self.calls[place].stage_ends == due {
                self.handle_timeout(place, crowd)?;
            }
        }
        Ok(())
    }

    fn handle_event(&mut self, number: usize, event: Event, crowd: &mut Crowd) -> Result<()> {
        let Some(line) = self.lines.get_mut(number) else { return Ok(()) };
        line.is_touched &= !matches!(event, Event::Registered { .. });
        let Some(place) = line.call else { return Ok(()) };
        let call = &mut self.calls[place];
        let side = usize::from(call.parties[1] == number);
        let (is_caller, own) = (side == 0, call.ids[side]);
        match (event, call.stage) {
            (Event::Incoming { call: id, from, .. }, Stage::Dialled)
                if from.contains(&User(call.parties[0] as u64).to_string()) =>
            {
                call.ids[1] = Some(id);
            }
            // It counts only if the right phone has rung, and was told who calls.
            (Event::Established(id), Stage::Dialled)
                if is_caller && own == Some(id) && call.ids[1].is_some() =>
            {
                self.figures.note_time(call.is_touched, crowd.now() - call.due);
                self.enter(place, Stage::Talking, crowd.now() + TALK);
            }
            (Event::Ended { call: id, end: End::Failed(code) }, Stage::Dialled)
                if is_caller && own == Some(id) =>
            {
                self.fail(place, Failure::Code(code), crowd)?;
            }
            (Event::Ended { call: id, end: End::RemoteHungUp }, Stage::HangingUp)
                if !is_caller && own == Some(id) =>
            {
                self.release(place, crowd)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn handle_timeout(&mut self, place: usize, crowd: &mut Crowd) -> Result<()> {
        match self.calls[place].stage {
            Stage::Dialled => self.fail(place, Failure::NoAnswer, crowd),
            Stage::Talking => {
                self.enter(place, Stage::HangingUp, crowd.now() + 2 * self.traffic.answer_timeout);
                self.hang_up(place, 0, crowd)
            }
            Stage::HangingUp => {
                self.figures.byes_lost += 1;
                self.release(place, crowd)
            }
            Stage::Over => Ok(()),
        }
    }

    fn fail(&mut self, place: usize, failure: Failure, crowd: &mut Crowd) -> Result<()> {
        let (call, figures) = (&self.calls[place], &mut self.figures);
        figures.note_time(call.is_touched, NEVER);
        *figures.failures.entry(failure).or_default() += 1;
        figures.failed_early += usize::from(!call.is_after_kill);
        figures.failed_if_held += u64::from(call.is_after_kill && call.may_be_held);
        self.hang_up(place, 0, crowd)?;
        self.release(place, crowd)
    }

    fn release(&mut self, place: usize, crowd: &mut Crowd) -> Result<()> {
        let call = &mut self.calls[place];
        call.stage = Stage::Over;
        call.parties.iter().for_each(|&number| self.lines[number].call = None);
        self.free.extend(call.parties);
        self.hang_up(place, 1, crowd)
    }

    fn hang_up(&self, place: usize, side: usize, crowd: &mut Crowd) -> Result<()> {
        let call = &self.calls[place];
        let Some(id) = call.ids[side] else { return Ok(()) };
        crowd.act(call.parties[side], |ue, now, out| ue.hang_up(now, id, out))
    }

    fn enter(&mut self, place: usize, stage: Stage, until: Time) {
        (self.calls[place].stage, self.calls[place].stage_ends) = (stage, until);
        self.timers.push(Reverse((until, place)));
    }
}
