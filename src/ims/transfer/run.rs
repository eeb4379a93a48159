//! Carrying out one order: starting its moves at its pace, and accounting for how they end.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::api::{NodeStatus, Order, Reason, State};
use super::directive::Directive;
use super::mailbox::Mail;
use super::moves::{Move, Verdict};
use super::record::{Record, Trial, site_of};
use super::runner::Bench;
use super::split::Split;
use super::throttle::Throttle;
use crate::store::{Error, OrderRow, Placement, Site, Stage, Transaction};

const MAX_UNDER_WAY: usize = 16_384;
const MAX_TRIES: u8 = 2;
const WAIT_FOR_TARGET: Duration = Duration::from_secs(30);
const DEPARTURES_IN_A_MESSAGE: usize = 12;
const CLOSED_AT_ONCE: usize = 1024;

pub struct Run {
    record: Record,
    site: Site,
    moves: BTreeMap<u64, Move>,
    /// The users of those.
    moving: HashSet<String>,
    /// What the store is to be told of each user's move.
    unsaved: BTreeMap<String, Option<(Stage, Trial)>>,
    /// Of each target, in a row.
    failures: Vec<u32>,
    throttle: Throttle,
    began: Duration,
    had_target_at: Duration,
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
            throttle: Throttle::new(bench.now, record.order.pace),
            record,
            moves: BTreeMap::new(),
            moving: HashSet::new(),
            unsaved: BTreeMap::new(),
            began: bench.now,
            had_target_at: bench.now,
        };
        let trials = store.moves::<Trial>((id, Stage::UnderWay), "", MAX_UNDER_WAY)?;
        let placements = run.read(store, trials.iter().map(|it| &*it.0), bench)?;
        for (user, trial) in trials {
            let target = trial.target.min(run.failures.len() - 1);
            run.start(store, (&user, Trial { target, ..trial }), &placements, bench)?;
        }
        Ok(run)
    }

    pub fn order(&self) -> &Order {
        &self.record.order
    }

    pub fn under_way(&self) -> &HashSet<String> {
        &self.moving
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

    /// `is_taken` says whether another order is moving a user.
    pub fn turn(
        &mut self,
        store: &mut Transaction<'_>,
        nodes: &[NodeStatus],
        is_taken: &dyn Fn(&str) -> bool,
        is_cancelled: bool,
        bench: &mut Bench,
    ) -> Result<(), Error> {
        let before = (self.record.order.clone(), self.record.progress.clone());
        self.review(store, bench)?;
        if is_cancelled {
            self.record.progress.close(Reason::Cancelled);
        }
        let is_over = match self.record.progress.closing {
            Some(reason) => self.moves.is_empty() && self.close(store, reason, bench)?,
            None => self.start_more(store, nodes, is_taken, bench)? && self.moves.is_empty(),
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
            let own = of(&placements, &it.user);
            let Some(verdict) = it.review(own, setting) else {
                self.moves.insert(id, it);
                continue;
            };
            self.moving.remove(&it.user);
            match verdict {
                Verdict::Moved { .. } => {
                    let took = bench.now.saturating_sub(it.started);
                    bench.figures.move_times.record(took);
                    if it.is_prompt() {
                        self.throttle.note_success(took);
                    }
                }
                _ if it.was_detached => {
                    self.record.progress.detached += 1;
                    it.trial.tries = MAX_TRIES;
                }
                // Second tries come together, and many have failed for reasons of their own.
                _ if it.trial.tries > 0 => {}
                _ => self.failures[it.trial.target] += u32::from(it.blames_target),
            }
            if verdict.has_left() {
                departed.extend(it.contacts());
                store.follow_to_scscf(own, &self.site)?;
            }
            self.conclude(&it.user, it.trial, verdict, bench);
        }
        let order = &self.record.order;
        if order.drain && self.site.is_pcscf && self.record.is_ours() {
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
        is_taken: &dyn Fn(&str) -> bool,
        bench: &mut Bench,
    ) -> Result<bool, Error> {
        let (now, targets) = (bench.now, self.moves.values().map(|it| it.trial.target));
        let mut split = Split::new(&self.record, targets, nodes, &self.failures);
        if split.is_complete() {
            return Ok(true);
        }
        let started = self.moves.values().filter(|it| it.is_prompt()).map(|it| it.started);
        let room = split.room().min(MAX_UNDER_WAY - self.moves.len());
        let count = self.throttle.allowance(now, started).min(room);
        let Some(trials) = self.next_users(store, count, now)? else { return Ok(true) };
        if split.room() > 0 {
            self.had_target_at = now;
        } else if now >= self.had_target_at + WAIT_FOR_TARGET {
            self.record.progress.close(Reason::NoTarget);
        }

        let placements = self.read(store, trials.iter().map(|it| &*it.0), bench)?;
        self.throttle.note_starts(trials.len());
        for (user, trial) in trials {
            let target = split.next().expect("there is room for each");
            if is_taken(&user) {
                self.unsaved.insert(user, Some((Stage::Postponed, trial)));
            } else if self.start(store, (&user, Trial { target, ..trial }), &placements, bench)? {
                split.give(target);
            }
        }
        Ok(false)
    }

    /// Those who have not been tried, and then those who were postponed. None if there are neither.
    fn next_users(
        &mut self,
        store: &mut Transaction<'_>,
        count: usize,
        now: Duration,
    ) -> Result<Option<Vec<(String, Trial)>>, Error> {
        let Record { order, progress, .. } = &mut self.record;
        if !progress.is_at_end() {
            let users = progress.untried(store, now, (order.id, &self.site), count)?;
            let trial = Trial { only_if_idle: order.idle_first, ..Trial::default() };
            return Ok(Some(users.into_iter().map(|user| (user, trial.clone())).collect()));
        }
        let mut postponed = store.moves((order.id, Stage::Postponed), "", count.max(1))?;
        let has_more = !postponed.is_empty()
            || !self.moves.is_empty()
            || order.drain && progress.look_again(now.abs_diff(self.began));
        postponed.truncate(count);
        Ok(has_more.then_some(postponed))
    }

    /// Enters in the account those who would have been moved. True once all are there.
    fn close(
        &mut self,
        store: &mut Transaction<'_>,
        reason: Reason,
        bench: &mut Bench,
    ) -> Result<bool, Error> {
        let Record { order, progress, .. } = &mut self.record;
        let short = order.planned.saturating_sub(order.moved + order.stayed) as usize;
        let short = if order.drain { usize::MAX } else { short };
        let most = short.min(CLOSED_AT_ONCE);
        let mut trials = store.moves::<Trial>((order.id, Stage::Postponed), "", most)?;
        let untried =
            progress.untried(store, bench.now, (order.id, &self.site), most - trials.len())?;
        trials.extend(untried.into_iter().map(|user| (user, Trial::default())));
        let is_all = trials.len() == short || trials.len() < most && progress.is_at_end();
        for (user, Trial { setback, .. }) in trials {
            self.record_stay(&user, setback.unwrap_or((reason, String::new())), bench);
        }
        Ok(is_all)
    }

    /// False if the user takes no place at a target.
    fn start(
        &mut self,
        store: &mut Transaction<'_>,
        (user, trial): (&str, Trial),
        all: &[Placement],
        bench: &mut Bench,
    ) -> Result<bool, Error> {
        let (id, setting) = (bench.next_id(), &mut bench.setting(&self.record.order, &self.site));
        let outcome = Move::start(id, (user, trial.clone()), of(all, user), setting);
        let counts = matches!(outcome, Ok(_) | Err(Verdict::Moved { .. }));
        match outcome {
            Ok(started) => {
                self.unsaved.insert(user.into(), Some((Stage::UnderWay, trial)));
                self.moves.insert(id, started);
                self.moving.insert(user.into());
            }
            Err(verdict) => {
                if verdict.has_left() {
                    store.follow_to_scscf(of(all, user), &self.site)?;
                }
                self.conclude(user, trial, verdict, bench);
            }
        }
        Ok(counts)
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
                if reason == Reason::NoLcf || trial.tries >= MAX_TRIES - 1 {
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
