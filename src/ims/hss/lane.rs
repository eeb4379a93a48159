//! One connection to the store, and the requests that are served over it, a transaction at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::aka::Dice;
use super::courier::Courier;
use super::cx::Pace;
use super::gate::{Door, Gate, Job};
use super::request::{self, Context, Request};
use crate::control::config::hss::Hss;
use crate::control::node::Boot;
use crate::store::{Access, Error, Location, Patience, Store};
use crate::wire::diameter::result;

/// Requests that share one wait for the disk.
const BATCH: usize = 512;
/// Answers that may be put off. Further ones go at once.
const MOST_WAITING: usize = 1024;
/// Another front end may get what they wait for.
const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
const PROBE_INTERVAL: Duration = Duration::from_millis(100);

pub struct Lane {
    access: Access,
    link: Link,
    dice: Dice,
    /// The lane that writes has one.
    pub courier: Option<Courier>,
    pace: Pace,
    /// Requests whose answers wait for a serving node's.
    waiting: Vec<Job>,
    last_review: Duration,
    last_probe: Duration,
}

struct Link {
    location: Location,
    patience: Patience,
    store: Option<Store>,
}

impl Lane {
    pub fn new(access: Access, hss: &Hss, boot: &Boot) -> Lane {
        let patience = Patience::FrontEnd(hss.store_timeout.0);
        Lane {
            access,
            link: Link { location: hss.location.clone(), patience, store: None },
            dice: Dice::new(boot),
            courier: (access == Access::Write).then(|| Courier::new(boot)),
            pace: Pace::default(),
            waiting: Vec::new(),
            last_review: Duration::ZERO,
            last_probe: Duration::ZERO,
        }
    }

    pub fn move_to(&mut self, location: &Location) {
        (self.link.location, self.link.store) = (location.clone(), None);
    }

    /// Before the first turn. Fails only if waiting would not help.
    pub fn open(&mut self, door: &Door) -> Result<(), String> {
        match Store::create(&self.link.location, self.link.patience) {
            Ok(store) => self.link.store = Some(store),
            Err(Error::Unusable(why)) => {
                return Err(format!("cannot use the store {}: {why}", self.link.location));
            }
            Err(error) => self.shut(door, &error),
        }
        Ok(())
    }

    /// False if there was nothing to do.
    pub fn turn(&mut self, gate: &Gate, door: &Door, now: Duration) -> bool {
        let mut jobs = Vec::from_iter(std::iter::from_fn(|| door.jobs.pop()).take(BATCH));
        if now.abs_diff(self.last_review) >= REVIEW_INTERVAL || self.is_retired() {
            self.last_review = now;
            jobs.append(&mut self.waiting);
        }
        let has_served = !jobs.is_empty();
        if has_served {
            self.serve(gate, door, jobs, now);
        }
        if door.is_shut.load(Relaxed) {
            // Those that wait are refused first, since a probe may take long.
            if door.jobs.is_empty() && now.abs_diff(self.last_probe) >= PROBE_INTERVAL {
                self.last_probe = now;
                self.probe(door);
            }
            return has_served;
        }
        let Some(courier) = self.courier.as_mut() else { return has_served };
        if !courier.has_work(gate, now) {
            return has_served;
        }
        if let Err(error) = self.link.with(|store| courier.work(store, gate, &door.counters, now)) {
            self.shut(door, &error);
        }
        true
    }

    fn is_retired(&self) -> bool {
        self.courier.as_ref().is_some_and(Courier::is_retired)
    }

    fn serve(&mut self, gate: &Gate, door: &Door, jobs: Vec<Job>, now: Duration) {
        let requests = Vec::from_iter(jobs.iter().map(|job| Request::new(job, &gate.settings)));
        let answers = match door.is_shut.load(Relaxed) {
            true => None,
            false => {
                self.transact(door, &requests, now).map_err(|error| self.shut(door, &error)).ok()
            }
        };
        let answers = answers.unwrap_or_else(|| {
            door.counters.store_unavailable.add(requests.len() as u64);
            requests.iter().map(|request| Some(request.refuse(result::TOO_BUSY))).collect()
        });
        let answered = jobs.into_iter().zip(answers).filter_map(|(job, answer)| {
            let Some(answer) = answer else {
                self.waiting.push(Job { has_waited: true, ..job });
                return None;
            };
            Some((job, answer))
        });
        gate.answer(door, answered);
    }

    /// An answer for each request that does not have to wait.
    fn transact(
        &mut self,
        door: &Door,
        requests: &[Request<'_>],
        now: Duration,
    ) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let room = if self.is_retired() { 0 } else { MOST_WAITING - self.waiting.len() };
        let (counters, dice, pace) = (&door.counters, &mut self.dice, &mut self.pace);
        let (answers, is_urgent) = self.link.with(|store| {
            let mut store = store.begin(self.access)?;
            store.prefetch(requests.iter().filter_map(|request| request.key.clone()))?;
            let (may_wait, is_urgent) = (false, false);
            let mut context = Context { store, dice, counters, pace, now, may_wait, is_urgent };
            let (mut answers, mut room) = (Vec::with_capacity(requests.len()), room);
            for request in requests {
                context.may_wait = room > 0;
                let answer = request::serve(request, &mut context)?;
                room -= usize::from(answer.is_none());
                answers.push(answer);
            }
            context.store.commit().map(|()| (answers, context.is_urgent))
        })?;
        self.courier.iter_mut().filter(|_| is_urgent).for_each(Courier::hurry);
        counters.requests.add(answers.iter().flatten().count() as u64);
        counters.transactions.bump();
        Ok(answers)
    }

    fn probe(&mut self, door: &Door) {
        if self.link.with(|store| store.begin(self.access)?.commit()).is_ok() {
            door.is_shut.store(false, Relaxed);
            tracing::info!("the store {} can be {} again", self.link.location, self.verb());
        }
    }

    fn shut(&self, door: &Door, error: &Error) {
        door.is_shut.store(true, Relaxed);
        door.counters.store_failures.bump();
        tracing::warn!("the store {} cannot be {}: {error}", self.link.location, self.verb());
    }

    fn verb(&self) -> &'static str {
        if self.access == Access::Read { "read" } else { "written" }
    }
}

impl Link {
    /// A connection that turns out to have closed is made again, once. Doing work twice is safe:
    /// Cx is idempotent, and a sequence number that nobody saw is only skipped.
    fn with<T>(
        &mut self,
        mut work: impl FnMut(&mut Store) -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            let is_new = self.store.is_none();
            let open = || Store::open(&self.location, self.patience);
            let mut store = self.store.take().map_or_else(open, Ok)?;
            match work(&mut store) {
                Err(Error::Disconnected(_)) if !is_new => {}
                Err(error) => return Err(error),
                Ok(done) => {
                    self.store = Some(store);
                    return Ok(done);
                }
            }
        }
    }
}
