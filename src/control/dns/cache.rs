//! What is known of each name. Workers read it, and one thread asks, learns and forgets.
//!
//! A worker reads no clock here: `tend` moves entries on as time passes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use imsplane_hw::clock::Time;
use imsplane_hw::counter::Reading;
use papaya::{Compute, Operation};
use tokio::sync::Notify;

use super::question::{Key, Question};
use super::{Figures, Lookup, Query, Targets};

const MAX_NAMES: usize = 16_384;
/// With more names than this, those that nobody is using make room.
const CROWDED: usize = MAX_NAMES * 3 / 4;
const MAX_QUEUED: usize = 1024;
const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(3600);
const LONGEST_NEGATIVE_TTL: Duration = Duration::from_secs(60);
/// How soon a question that no server answered is put again.
const RETRY: Duration = Duration::from_secs(5);
/// How long past its TTL an answer stands in for a server that is down (RFC 8767 5).
const LONGEST_STALE: Duration = Duration::from_secs(24 * 3600);
/// How long a request waits for a fresh answer when there is a stale one.
const PATIENCE: Duration = Duration::from_secs(1);

/// What came of a question.
#[derive(Clone, Debug)]
pub enum Outcome {
    Found { targets: Targets, ttl: Duration },
    Absent { ttl: Duration },
    Unanswered,
}

pub struct Resolver {
    names: papaya::HashMap<Question, Entry>,
    questions: ArrayQueue<Question>,
    pub(super) asked: Notify,
    figures: Figures,
}

struct Entry {
    state: State,
    /// Since it entered this state.
    is_used: AtomicBool,
}

#[derive(Clone)]
enum State {
    /// A request waits. `since` is when `tend` first saw that.
    Asking {
        stale: Option<Answer>,
        since: Option<Time>,
    },
    /// `refresh_at` is never while a refresh is under way.
    Served {
        answer: Answer,
        refresh_at: Time,
    },
    /// It expired with nobody using it, and is kept in case the servers are down when one does.
    Dormant(Answer),
    Failed {
        until: Time,
    },
}

#[derive(Clone)]
struct Answer {
    targets: Arc<Targets>,
    expires: Time,
}

impl From<State> for Entry {
    fn from(state: State) -> Entry {
        Entry { state, is_used: AtomicBool::new(false) }
    }
}

impl Default for Resolver {
    fn default() -> Resolver {
        Resolver {
            names: papaya::HashMap::new(),
            questions: ArrayQueue::new(MAX_QUEUED),
            asked: Notify::new(),
            figures: Figures::default(),
        }
    }
}

impl Resolver {
    /// A hit takes no lock. A miss queues the question once, however often it is repeated.
    pub fn lookup(&self, query: Query<'_>) -> Lookup {
        let Some(key) = Key::of(query) else { return Lookup::Failed };
        let names = self.names.pin();
        match names.get(key.bytes()) {
            Some(Entry { state: State::Served { answer, .. }, is_used }) => {
                if !is_used.load(Relaxed) {
                    is_used.store(true, Relaxed);
                }
                Lookup::Found(answer.targets.clone())
            }
            Some(Entry { state: State::Asking { .. }, .. }) => Lookup::Pending,
            Some(Entry { state: State::Failed { .. }, .. }) => Lookup::Failed,
            None if names.len() >= MAX_NAMES || self.questions.is_full() => self.refuse(),
            Some(Entry { state: State::Dormant(_), .. }) | None => self.ask(key.into()),
        }
    }

    pub fn next_question(&self) -> Option<Question> {
        self.questions.pop()
    }

    /// Call it once for each question.
    pub fn learn(&self, now: Time, question: Question, outcome: Outcome) {
        let (names, counters) = (self.names.pin(), &self.figures.counters);
        counters.questions.bump();
        let state = match outcome {
            Outcome::Found { targets, ttl } => {
                let ttl = ttl.clamp(SHORTEST_TTL, LONGEST_TTL);
                let answer = Answer { targets: Arc::new(targets), expires: now + ttl };
                State::Served { answer, refresh_at: now + ttl * 3 / 4 }
            }
            Outcome::Absent { ttl } => {
                counters.absent.bump();
                State::Failed { until: now + ttl.clamp(SHORTEST_TTL, LONGEST_NEGATIVE_TTL) }
            }
            Outcome::Unanswered => {
                counters.unanswered.bump();
                let stale = names.get(&question).and_then(|it| it.state.answer());
                match stale.filter(|it| now - it.expires < LONGEST_STALE).cloned() {
                    Some(answer) => {
                        counters.stale_answers.bump();
                        State::Served { answer, refresh_at: now + RETRY }
                    }
                    None => State::Failed { until: now + RETRY },
                }
            }
        };
        names.insert(question, state.into());
    }

    /// Refreshes what is in use, and forgets what is not. Call it a few times a second.
    pub fn tend(&self, now: Time) {
        let names = self.names.pin();
        let mut surplus = names.len().saturating_sub(CROWDED);
        for (question, entry) in &names {
            // In a crowd, a name must be used between one call and the next.
            let is_crowded = surplus > 0;
            let is_used = entry.is_used.fetch_and(!is_crowded, Relaxed);
            let next = match &entry.state {
                State::Asking { stale: None, .. } => continue,
                State::Asking { stale, since: None } => {
                    State::Asking { stale: stale.clone(), since: Some(now) }
                }
                State::Asking { stale: Some(answer), since: Some(since) } => {
                    if now - *since < PATIENCE {
                        continue;
                    }
                    State::Served { answer: answer.clone(), refresh_at: Time::NEVER }
                }
                State::Served { refresh_at: Time::NEVER, .. } => continue,
                State::Served { answer, refresh_at } if is_used => {
                    if now < *refresh_at || self.questions.push(question.clone()).is_err() {
                        continue;
                    }
                    State::Served { answer: answer.clone(), refresh_at: Time::NEVER }
                }
                State::Served { answer, refresh_at } if !is_crowded => {
                    if now < answer.expires.max(*refresh_at) {
                        continue;
                    }
                    State::Dormant(answer.clone())
                }
                State::Dormant(it) if !is_crowded && now - it.expires < LONGEST_STALE => continue,
                State::Failed { until } if !is_crowded && now < *until => continue,
                _ => {
                    // A worker may have asked for it since.
                    let is_idle = |_: &_, it: &Entry| !matches!(it.state, State::Asking { .. });
                    let _ = names.remove_if(question, is_idle);
                    surplus = surplus.saturating_sub(1);
                    continue;
                }
            };
            names.insert(question.clone(), next.into());
        }
    }

    pub fn has_questions(&self) -> bool {
        !self.questions.is_empty()
    }

    pub fn readings(&self) -> Vec<Reading> {
        let (name, help) =
            ("full", "A name was not looked up, because the cache or its queue was full");
        let mut readings = self.figures.counters.read();
        readings.push(Reading {
            name,
            help,
            is_drop: true,
            value: self.figures.refused.load(Relaxed),
        });
        readings
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.names.len()
    }

    #[cold]
    fn ask(&self, question: Question) -> Lookup {
        let names = self.names.pin();
        let asking = |stale| Operation::Insert(State::Asking { stale, since: None }.into());
        let outcome = names.compute(question.clone(), |known| match known.map(|it| &it.1.state) {
            None => asking(None),
            Some(State::Dormant(answer)) => asking(Some(answer.clone())),
            Some(_) => Operation::Abort(()),
        });
        if matches!(outcome, Compute::Aborted(())) {
            return Lookup::Pending;
        }
        let Err(question) = self.questions.push(question) else {
            self.asked.notify_one();
            return Lookup::Pending;
        };
        // A flood of other names must not cost this one the answer that it had.
        if let Compute::Updated { old: (_, old), .. } = outcome
            && let Some(answer) = old.state.answer()
        {
            names.insert(question, old.state.clone().into());
            return Lookup::Found(answer.targets.clone());
        }
        names.remove(&question);
        self.refuse()
    }

    fn refuse(&self) -> Lookup {
        self.figures.refused.fetch_add(1, Relaxed);
        Lookup::Failed
    }
}

impl State {
    fn answer(&self) -> Option<&Answer> {
        match self {
            State::Asking { stale, .. } => stale.as_ref(),
            State::Served { answer, .. } | State::Dormant(answer) => Some(answer),
            State::Failed { .. } => None,
        }
    }
}
