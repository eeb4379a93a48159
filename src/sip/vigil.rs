//! Noticing the death of a next hop that is in no pool, and so has no heartbeat.
//!
//! A request may be slow on a healthy hop, so silence alone says nothing. Half-way to the timeout
//! the hop is probed, and it is dead if by the end it has answered nothing at all.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::flow::Flow;
use super::ids::Probed;
use super::transaction::Progress;
use super::{Proxy, Turn};
use crate::worker::Pulse;

/// No pool has this position.
pub const UNPOOLED: Probed = Probed { pool: u8::MAX, member: 0 };
/// A timeout has this many. Probes go after the second and the third, in case one is lost.
const STEPS: u32 = 4;
const MAX_SUSPECTS: usize = 4096;

pub struct Vigil {
    timeout: Duration,
    /// Steps are equally long, so it is in order.
    watches: VecDeque<Watch>,
    suspects: HashMap<SocketAddr, Suspect>,
    pulse: Pulse,
}

#[derive(Clone, Copy)]
struct Watch {
    due: Time,
    since: Time,
    branch: u32,
    generation: u32,
    step: u32,
}

#[derive(Default)]
struct Suspect {
    probed_at: Option<Time>,
    heard_at: Option<Time>,
}

impl Vigil {
    pub fn new(timeout: Duration, pulse: Pulse) -> Vigil {
        Vigil { timeout, watches: VecDeque::new(), suspects: HashMap::new(), pulse }
    }

    pub fn watch(&mut self, now: Time, branch: u32, generation: u32) {
        if !self.timeout.is_zero() {
            let due = now + self.timeout / STEPS;
            self.watches.push_back(Watch { due, since: now, branch, generation, step: 1 });
        }
    }

    /// Any response counts, so a hop that is only busy is not taken for dead.
    #[inline]
    pub fn heard(&mut self, now: Time, from: SocketAddr) {
        if !self.suspects.is_empty()
            && let Some(suspect) = self.suspects.get_mut(&from)
        {
            suspect.heard_at = Some(now);
        }
    }

    #[inline]
    pub fn poll_deadline(&self) -> Time {
        self.watches.front().map_or(Time::NEVER, |watch| watch.due)
    }
}

impl Proxy {
    #[inline(never)]
    pub(super) fn keep_vigil(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        while let Some(watch) = self.vigil.watches.pop_front_if(|watch| watch.due <= now) {
            let branches = &self.transactions.branches;
            let branch = branches.get(watch.branch).filter(|it| it.progress == Progress::Calling);
            let Some(to) = branch
                .filter(|_| branches.generation(watch.branch) == watch.generation)
                .map(|it| it.to)
            else {
                continue;
            };
            let heard_at = self.vigil.suspects.get(&to.remote).and_then(|it| it.heard_at);
            if heard_at.is_some_and(|heard_at| heard_at > watch.since) {
                continue;
            } else if watch.step >= STEPS && !self.vigil.pulse.excuses(self.vigil.timeout) {
                self.status.counters.timeouts.bump();
                self.hop_failed(turn, watch.branch);
                continue;
            } else if watch.step > 1 && !self.suspect(turn, &to) {
                continue;
            }
            let due = now + self.vigil.timeout / STEPS;
            self.vigil.watches.push_back(Watch { due, step: watch.step + 1, ..watch });
        }
        let Vigil { watches, suspects, timeout, .. } = &mut self.vigil;
        if watches.is_empty() {
            suspects.clear();
        } else if !suspects.is_empty() {
            suspects.retain(|_, it| it.probed_at.is_some_and(|at| now - at < 2 * *timeout));
        }
    }

    /// Probes it, unless that has just been done. False if too many are suspected already.
    fn suspect(&mut self, turn: &mut Turn<'_>, to: &Flow) -> bool {
        let Vigil { suspects, timeout, .. } = &mut self.vigil;
        if suspects.len() >= MAX_SUSPECTS && !suspects.contains_key(&to.remote) {
            return false;
        }
        let suspect = suspects.entry(to.remote).or_default();
        if suspect.probed_at.is_none_or(|at| turn.now - at >= *timeout / STEPS) {
            suspect.probed_at = Some(turn.now);
            self.send_probe(turn, to, UNPOOLED);
        }
        true
    }
}
