//! Carrying out one order: who is next, where they go, and when it is over.
//!
//! It walks the source's users in the order of their identities, a page at a time, so its memory
//! does not depend on their number. A target is chosen as each move starts, which keeps the split
//! whoever fails or leaves.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::api::{Node, NodeStatus, Order, Reason, Role, State};
use super::directive::Directive;
use super::mailbox::Mail;
use super::moves::{Move, Verdict};
use super::runner::Bench;
use crate::store::{Error, OrderRow, Placement, Site, Stage, Transaction};

/// No move starts while so many wait for the core, so a pace beyond its means builds no queue.
const WINDOW: usize = 192;
/// A move leaves that window at this age: its phone is out of reach, or its calls take time.
const LINGERING: Duration = Duration::from_secs(1);
const MAX_UNDER_WAY: usize = 16_384;
/// Of the pace, what may be caught up at once.
const BURST: Duration = Duration::from_millis(100);
const MAX_TRIES: u8 = 2;
/// A target that fails so many users in a row gets no more.
const MAX_FAILURES: u32 = 200;
const WAIT_FOR_TARGET: Duration = Duration::from_secs(30);
/// A drain looks again for users who came while it ran, and for this long after it began.
const MAX_PASSES: u8 = 5;
const SETTLING: Duration = Duration::from_secs(1);
const DEPARTURES_IN_A_MESSAGE: usize = 12;
const CLOSED_AT_ONCE: usize = 2048;

/// An order as it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub order: Order,
    /// For another operator's order, which is only about those who roam there.
    pub network: String,
    /// Of those on the source, for each target.
    pub fractions: Vec<f64>,
    pub is_in_users: bool,
    pub progress: Progress,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// The last user that this pass has taken.
    cursor: String,
    is_exhausted: bool,
    passes: u8,
    /// Why those who are left will not be tried.
    closing: Option<Reason>,
}

/// A move as it is stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Trial {
    pub target: usize,
    /// Those that have failed.
    pub tries: u8,
    pub only_if_idle: bool,
    pub setback: Option<(Reason, String)>,
}

pub struct Run {
    record: Record,
    site: Site,
    moves: BTreeMap<u64, Move>,
    /// What the store is to be told of each user's move.
    unsaved: BTreeMap<String, Option<(Stage, Trial)>>,
    failures: Vec<u32>,
    /// When the moves that have started will have used up their time.
    busy_until: Duration,
    began: Duration,
    had_target_at: Duration,
}

pub fn site_of(node: &Node, network: &str) -> Site {
    Site { is_pcscf: node.role == Role::Pcscf, place: node.place(), network: network.into() }
}

impl Run {
    /// Moves that were under way start again, to the same target.
    pub fn resume(
        store: &mut Transaction<'_>,
        OrderRow { id, body: mut record, .. }: OrderRow<Record>,
        bench: &mut Bench,
    ) -> Result<Run, Error> {
        record.order.id = id;
        let mut run = Run {
            site: site_of(&record.order.from, &record.network),
            failures: vec![0; record.order.to.len()],
            record,
            moves: BTreeMap::new(),
            unsaved: BTreeMap::new(),
            busy_until: bench.now,
            began: bench.now,
            had_target_at: bench.now,
        };
        let trials = store.moves::<Trial>((id, Stage::UnderWay), "", MAX_UNDER_WAY)?;
        let placements = run.read(store, trials.iter().map(|it| &*it.0), bench)?;
        for (user, trial) in trials {
            let target = trial.target.min(run.failures.len() - 1);
            run.start(&user, Trial { target, ..trial }, &placements, bench);
        }
        Ok(run)
    }

    pub fn order(&self) -> &Order {
        &self.record.order
    }

    pub fn under_way(&self) -> impl ExactSizeIterator<Item = &str> {
        self.moves.values().map(|it| &*it.user)
    }

    /// False if it is not about one of this order's moves.
    pub fn handle(&mut self, mail: &Mail, bench: &mut Bench) -> bool {
        let (Mail::Response { tag, .. } | Mail::Answer { tag, .. }) = *mail else { return false };
        let Some(it) = self.moves.get_mut(&(tag & !1)) else { return false };
        let setting = &mut bench.setting(&self.record.order, &self.site);
        match mail {
            Mail::Response { response, .. } => it.handle_response(tag, response, setting),
            Mail::Answer { outcome, .. } => it.handle_answer(*outcome, setting),
            Mail::Request { .. } => {}
        }
        true
    }

    /// `taken` are the users that other orders are moving.
    pub fn turn(
        &mut self,
        store: &mut Transaction<'_>,
        (nodes, taken): (&[NodeStatus], &HashSet<String>),
        is_cancelled: bool,
        bench: &mut Bench,
    ) -> Result<(), Error> {
        let before = (self.record.order.clone(), self.record.progress.clone());
        self.review(store, bench)?;
        if is_cancelled {
            self.record.progress.closing.get_or_insert(Reason::Cancelled);
        }
        let is_over = match self.record.progress.closing {
            Some(reason) => self.moves.is_empty() && self.close(store, reason, bench)?,
            None => self.start_more(store, nodes, taken, bench)? && self.moves.is_empty(),
        };
        self.save_moves(store)?;
        let Record { order, progress, .. } = &mut self.record;
        if order.drain {
            order.planned = order.planned.max(order.moved + order.stayed + order.gone);
        }
        // Those who were postponed have turned out not to be needed.
        if is_over
            && store.delete_stage(order.id, Stage::Postponed, CLOSED_AT_ONCE)? < CLOSED_AT_ONCE
        {
            let was_cancelled = progress.closing == Some(Reason::Cancelled);
            order.state = if was_cancelled { State::Cancelled } else { State::Done };
            order.ended = Some(bench.now.as_millis() as u64);
        }
        if (&*order, &*progress) != (&before.0, &before.1) {
            store.save_order(order.id, order.state.is_open(), &self.record)?;
        }
        Ok(())
    }

    fn review(&mut self, store: &mut Transaction<'_>, bench: &mut Bench) -> Result<(), Error> {
        let due = Vec::from_iter(self.moves.iter().filter(|(_, it)| it.is_due(bench.now)));
        let placements = self.read(store, due.iter().map(|(_, it)| &*it.user), bench)?;
        let mut departed = Vec::new();
        for id in Vec::from_iter(due.into_iter().map(|(id, _)| *id)) {
            let mut it = self.moves.remove(&id).expect("it has just been seen");
            let setting = &mut bench.setting(&self.record.order, &self.site);
            match it.review(of(&placements, &it.user), setting) {
                None => _ = self.moves.insert(id, it),
                Some(verdict) => {
                    if let Verdict::Moved { .. } = verdict {
                        bench.figures.move_times.record(bench.now.saturating_sub(it.started));
                    }
                    if let Verdict::Moved { .. } | Verdict::Gone = verdict {
                        departed.extend(it.contacts());
                    }
                    self.conclude(&it.user, it.trial, verdict, bench);
                }
            }
        }
        let Record { order, network, .. } = &self.record;
        if order.drain && self.site.is_pcscf && network.is_empty() {
            for some in departed.chunks(DEPARTURES_IN_A_MESSAGE) {
                bench.direct(&order.from, &Directive::Departed(some.to_vec()));
            }
        }
        self.save_moves(store)
    }

    /// True if there is nobody more to start.
    fn start_more(
        &mut self,
        store: &mut Transaction<'_>,
        nodes: &[NodeStatus],
        taken: &HashSet<String>,
        bench: &mut Bench,
    ) -> Result<bool, Error> {
        let (now, order) = (bench.now, &self.record.order);
        let mut given = Vec::from_iter(order.to.iter().map(|it| it.moved));
        self.moves.values().for_each(|it| given[it.trial.target] += 1);
        let has_room = Vec::from_iter((0..given.len()).map(|at| self.room(at, &given) > 0));
        if !has_room.contains(&true) || given.iter().sum::<u64>() >= order.planned && !order.drain {
            return Ok(true);
        }
        let is_usable =
            Vec::from_iter(order.to.iter().zip(&self.failures).map(|(it, failures)| {
                let known = nodes.iter().find(|known| known.node.uri == it.node.uri);
                *failures < MAX_FAILURES
                    && known.map_or(!self.record.network.is_empty(), NodeStatus::is_available)
            }));
        let usable = (0..given.len()).filter(|&at| is_usable[at]);
        let room = usable.fold(0, |sum: u64, at| sum.saturating_add(self.room(at, &given)));
        if room > 0 {
            self.had_target_at = now;
        } else if now >= self.had_target_at + WAIT_FOR_TARGET {
            self.record.progress.closing = Some(Reason::NoTarget);
        }
        let count = self.allowance(now).min(room.try_into().unwrap_or(usize::MAX));
        let Some(trials) = self.next_users(store, count, now)? else { return Ok(true) };

        let placements = self.read(store, trials.iter().map(|it| &*it.0), bench)?;
        self.busy_until += Duration::from_secs(trials.len() as u64) / self.record.order.pace;
        for (user, trial) in trials {
            let open = (0..given.len()).filter(|&at| is_usable[at] && self.room(at, &given) > 0);
            let lag = |at: &usize| (given[*at] as f64 + 0.5) / self.record.fractions[*at];
            let target = open.min_by(|a, b| lag(a).total_cmp(&lag(b))).expect("there is room");
            if taken.contains(&user) {
                self.unsaved.insert(user, Some((Stage::Postponed, trial)));
            } else if self.start(&user, Trial { target, ..trial }, &placements, bench) {
                given[target] += 1;
            }
        }
        Ok(false)
    }

    /// In a drain everyone must go, so the plan gives only the proportions.
    fn room(&self, target: usize, given: &[u64]) -> u64 {
        let order = &self.record.order;
        if order.drain { u64::MAX } else { order.to[target].planned.saturating_sub(given[target]) }
    }

    fn allowance(&mut self, now: Duration) -> usize {
        let (pace, longest) = (self.record.order.pace, Duration::from_secs(1));
        self.busy_until = self.busy_until.clamp(now.saturating_sub(BURST), now + longest);
        let by_pace = now
            .checked_sub(self.busy_until)
            .map_or(0.0, |it| it.as_secs_f64() * f64::from(pace) + 1.0);
        let fresh = self.moves.values().filter(|it| it.is_prompt() && now < it.started + LINGERING);
        (by_pace as usize)
            .min(WINDOW.saturating_sub(fresh.count()))
            .min(MAX_UNDER_WAY - self.moves.len())
    }

    /// Those who have not been tried, and then those who were postponed. None if there are neither.
    fn next_users(
        &mut self,
        store: &mut Transaction<'_>,
        count: usize,
        now: Duration,
    ) -> Result<Option<Vec<(String, Trial)>>, Error> {
        let Record { order, progress, .. } = &mut self.record;
        let scope = (order.id, &self.site);
        if !progress.is_exhausted {
            let mut users = store.untried_users(now, scope, &progress.cursor, count + 1)?;
            progress.is_exhausted = users.len() <= count;
            users.truncate(count);
            users.last().into_iter().for_each(|last| progress.cursor.clone_from(last));
            let trial = Trial { only_if_idle: order.idle_first, ..Trial::default() };
            return Ok(Some(users.into_iter().map(|user| (user, trial.clone())).collect()));
        }
        let mut postponed = store.moves((order.id, Stage::Postponed), "", count.max(1))?;
        if !postponed.is_empty() || !self.moves.is_empty() {
            postponed.truncate(count);
            return Ok(Some(postponed));
        } else if !order.drain || progress.passes + 1 >= MAX_PASSES {
            return Ok(None);
        } else if !store.untried_users(now, scope, "", 1)?.is_empty() {
            *progress = Progress { passes: progress.passes + 1, ..Progress::default() };
        } else if now.abs_diff(self.began) >= SETTLING {
            return Ok(None);
        }
        Ok(Some(Vec::new()))
    }

    /// Enters in the account those who would have been moved. True once all are there.
    fn close(
        &mut self,
        store: &mut Transaction<'_>,
        reason: Reason,
        bench: &mut Bench,
    ) -> Result<bool, Error> {
        let order = &self.record.order;
        let short = order.planned.saturating_sub(order.moved + order.stayed) as usize;
        let most = if order.drain { CLOSED_AT_ONCE } else { short.min(CLOSED_AT_ONCE) };
        let mut trials = store.moves::<Trial>((order.id, Stage::Postponed), "", most)?;
        let cursor = &mut self.record.progress.cursor;
        let untried =
            store.untried_users(bench.now, (order.id, &self.site), cursor, most - trials.len())?;
        untried.last().into_iter().for_each(|last| cursor.clone_from(last));
        trials.extend(untried.into_iter().map(|user| (user, Trial::default())));
        let is_all = trials.len() < CLOSED_AT_ONCE;
        for (user, Trial { setback, .. }) in trials {
            self.record_stay(&user, setback.unwrap_or((reason, String::new())), bench);
        }
        Ok(is_all)
    }

    /// False if it was over at once.
    fn start(&mut self, user: &str, trial: Trial, all: &[Placement], bench: &mut Bench) -> bool {
        let (id, setting) = (bench.next_id(), &mut bench.setting(&self.record.order, &self.site));
        let outcome = Move::start(id, (user, trial.clone()), of(all, user), setting);
        let counts = matches!(outcome, Ok(_) | Err(Verdict::Moved { .. }));
        match outcome {
            Ok(started) => {
                self.unsaved.insert(user.into(), Some((Stage::UnderWay, trial)));
                self.moves.insert(id, started);
            }
            Err(verdict) => self.conclude(user, trial, verdict, bench),
        }
        counts
    }

    fn conclude(&mut self, user: &str, trial: Trial, verdict: Verdict, bench: &Bench) {
        let (order, counters) = (&mut self.record.order, &bench.figures.runner);
        let row = match verdict {
            Verdict::Moved { target, calls_left } => {
                (order.moved, order.calls_left) =
                    (order.moved + 1, order.calls_left + u64::from(calls_left));
                order.to[target].moved += 1;
                self.failures[target] = 0;
                counters.users_moved.bump();
                let setback = Some((Reason::CallsLeft, calls_left.to_string()));
                (calls_left > 0).then_some((Stage::InAccount, Trial { setback, ..trial }))
            }
            Verdict::Gone => {
                order.gone += 1;
                None
            }
            Verdict::InACall => Some((Stage::Postponed, Trial { only_if_idle: false, ..trial })),
            Verdict::Stayed(reason, detail) => {
                let blames_target = matches!(reason, Reason::PhoneRefused | Reason::NotRegistered);
                self.failures[trial.target] += u32::from(blames_target);
                if reason == Reason::NoLcf || trial.tries + 1 >= MAX_TRIES {
                    return self.record_stay(user, (reason, detail), bench);
                }
                counters.moves_repeated.bump();
                let (tries, setback) = (trial.tries + 1, Some((reason, detail)));
                Some((Stage::Postponed, Trial { tries, setback, only_if_idle: false, ..trial }))
            }
        };
        self.unsaved.insert(user.into(), row);
    }

    fn record_stay(&mut self, user: &str, setback: (Reason, String), bench: &Bench) {
        self.record.order.stayed += 1;
        bench.figures.runner.users_not_moved.bump();
        let trial = Trial { setback: Some(setback), ..Trial::default() };
        self.unsaved.insert(user.into(), Some((Stage::InAccount, trial)));
    }

    fn save_moves(&mut self, store: &mut Transaction<'_>) -> Result<(), Error> {
        let unsaved = std::mem::take(&mut self.unsaved);
        store.save_moves(
            self.record.order.id,
            unsaved.iter().map(|(user, row)| (&**user, row.as_ref())),
        )
    }

    /// Sorted by user.
    fn read<'a>(
        &self,
        store: &mut Transaction<'_>,
        users: impl Iterator<Item = &'a str>,
        bench: &Bench,
    ) -> Result<Vec<Placement>, Error> {
        let mut placements = store.placements(bench.now, users.collect())?;
        placements.sort_by(|a, b| a.user.cmp(&b.user));
        Ok(placements)
    }
}

fn of<'a>(sorted: &'a [Placement], user: &str) -> &'a [Placement] {
    let rest = &sorted[sorted.partition_point(|it| *it.user < *user)..];
    &rest[..rest.partition_point(|it| it.user == user)]
}
