//! What runs under callgrind: one worker on ports in memory, with a virtual clock.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use imsplane::internal::Worker;
use imsplane_hw::clock::Time;
use imsplane_hw::port::{BURST, Port};

use crate::scale::book::{Book, Score};
use crate::scale::datagrams::{MemoryPort, NoPort};
use crate::scale::streams::MemoryStreams;
use crate::scale::trial::{Traffic, is_all_up};
use crate::sip::Scenario;

/// Cycles that let buffers grow, and then those that are counted.
const WARM_UP: usize = 3;
pub const CYCLES: usize = 6;
const TURN: Duration = Duration::from_micros(20);
const MOST_TURNS_TO_START: usize = 50;

/// A cycle starts some exchanges together, and takes them one step further in each turn.
pub struct Scene {
    /// None for Diameter.
    scenario: Option<Scenario>,
    pub exchanges: usize,
    /// What each turn counts towards. The peers see the exchanges end in the last.
    pub turns: &'static [&'static str],
}

pub const SCENES: [Scene; 3] = [
    Scene { scenario: None, exchanges: BURST, turns: &["Cx UAA", "Cx UAR"] },
    Scene {
        scenario: Some(Scenario::Message),
        exchanges: BURST,
        turns: &["SIP MESSAGE", "SIP MESSAGE's 200"],
    },
    // The INVITE; the 180 and the 200; the ACK and the BYE; the 200.
    Scene { scenario: Some(Scenario::Call), exchanges: BURST / 2, turns: &["SIP whole call"; 4] },
];

struct Player {
    worker: Worker,
    now: Time,
    score: Arc<Score>,
}

impl Scene {
    pub fn play(&self) -> Result<()> {
        let traffic = if self.scenario.is_some() { Traffic::Message } else { Traffic::Cx };
        let (node, score) = (traffic.node(&[0])?, Arc::<Score>::default());
        let book = || Book::new(0, self.exchanges, score.clone());
        let port: Box<dyn Port> = match self.scenario {
            Some(scenario) => Box::new(MemoryPort::new(book(), scenario, None)),
            None => Box::new(NoPort),
        };
        let streams = Box::new(MemoryStreams::new(book(), self.scenario.is_none()));
        let worker = Worker::new(node.clone(), 0, port, streams);
        let mut player = Player { worker, now: Time::ZERO, score: score.clone() };

        player.start(|| is_all_up(&node))?;
        score.is_sending.store(true, Relaxed);
        player.start(|| score.completed.get() > 0)?;
        for cycle in 0..WARM_UP + CYCLES {
            for turn in 1..=self.turns.len() {
                let ended = player.turn(cycle >= WARM_UP)?;
                let expected = if turn == self.turns.len() { self.exchanges } else { 0 };
                ensure!(ended == expected, "{}: {ended} ended in turn {turn}", self.turns[0]);
            }
        }
        Ok(())
    }
}

impl Player {
    fn start(&mut self, has_started: impl Fn() -> bool) -> Result<()> {
        for _ in 0..MOST_TURNS_TO_START {
            self.turn(false)?;
            if has_started() {
                return Ok(());
            }
        }
        bail!("the worker does not serve")
    }

    /// Returns how many exchanges ended. Every answer is checked.
    fn turn(&mut self, is_counted: bool) -> Result<usize> {
        let before = self.score.completed.get();
        self.now += TURN;
        match is_counted {
            true => counted_turn(&mut self.worker, self.now),
            false => _ = self.worker.turn(self.now),
        }
        if let Some(fault) = self.score.fault.get() {
            bail!("{fault}");
        }
        Ok((self.score.completed.get() - before) as usize)
    }
}

/// Callgrind finds it by its name.
#[inline(never)]
fn counted_turn(worker: &mut Worker, now: Time) {
    black_box(worker.turn(now));
}
