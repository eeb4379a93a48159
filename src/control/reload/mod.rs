//! Changing a running node's configuration, in steps that lose no request.
//!
//! 1. New instances are dialled, while the old file still decides where requests go.
//! 2. Once they are up, the new file decides. The instances that it lacks get no new work.
//! 3. Once those have had time to answer what they have, their connections are closed.
//!
//! Each step is an [`Edition`]. The [`Reloader`] is given the file's bytes and the time, and `thread`
//! runs it in a real node.

mod thread;

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use imsplane_hw::clock::Time;
use serde::{Deserialize, Serialize};
pub use thread::{Desk, Thread};
use utoipa::ToSchema;

use super::config::{Config, Succession};
use super::edition::Edition;
use super::node::Node;
use crate::nexthop::{Liveness, Member, Standing};

/// How long new instances, and then the workers, are waited for.
const PATIENCE: Duration = Duration::from_secs(2);
/// An instance that leaves keeps its connection for two of its answer timeouts, but at most this long.
const LONGEST_GRACE: Duration = Duration::from_secs(60);

/// What a reload did. An instance is given as `NAME of pool POOL`.
#[derive(Clone, Debug, Default, Deserialize, Serialize, ToSchema)]
pub struct Reloaded {
    /// The keys that differ from the file as it was.
    pub changed: Vec<String>,
    pub added: Vec<String>,
    /// These get no new work, and are let go once they have had time to answer.
    pub removed: Vec<String>,
    /// New instances that could not be reached. They are in their pools, and down.
    pub unreachable: Vec<String>,
    pub warnings: Vec<String>,
}

pub struct Reloader {
    node: Arc<Node>,
    under_way: Option<UnderWay>,
    /// When to let go of the instances that began to leave in an edition.
    departures: Vec<(Time, u64)>,
    /// Kept until every worker has let go, so that none of them has to free one.
    retired: Vec<Arc<Edition>>,
}

struct UnderWay {
    /// Until it is in force.
    wanted: Option<Config>,
    /// What marks the instances that it lacks.
    mark: u64,
    /// Of the present wait. It is set at the first look, since reading a table takes a while.
    deadline: Option<Time>,
    report: Reloaded,
}

impl Reloader {
    pub fn new(node: Arc<Node>) -> Reloader {
        Reloader { node, under_way: None, departures: Vec::new(), retired: Vec::new() }
    }

    /// After an error nothing has changed. Otherwise [`Reloader::poll`] must report before the next.
    pub fn begin(&mut self, file: &[u8]) -> Result<(), Vec<String>> {
        assert!(self.under_way.is_none(), "one reload at a time");
        let running = self.node.edition();
        let has_sctp = self.node.config.diameter.as_ref().is_some_and(|it| it.uses_sctp());
        let mark = running.number + 1;
        let Succession { interim, wanted, changed_keys, warnings } =
            running.config.succession(file, mark, has_sctp).map_err(|errors| errors.lines())?;

        // The new instances may need them.
        let credentials = wanted.tls.as_ref().and_then(|tls| tls.credentials.clone());
        if let Some((tls, credentials)) = self.node.tls.as_ref().zip(credentials) {
            tls.replace_credentials(credentials);
        }
        let next = running.next(interim, &self.node.boot);
        let added = names(&next, |pool, it| pool.standing(it) == Standing::Joining);
        if !added.is_empty() {
            self.publish(next);
        }
        let report = Reloaded {
            changed: changed_keys,
            added,
            warnings: warnings.lines(),
            ..Reloaded::default()
        };
        self.under_way = Some(UnderWay { wanted: Some(wanted), mark, deadline: None, report });
        Ok(())
    }

    /// Takes the next step, if it is due. Reports a reload once the workers all follow it.
    pub fn poll(&mut self, now: Time) -> Option<Reloaded> {
        self.retired.retain(|edition| Arc::strong_count(edition) > 1);
        let Some(mut reload) = self.under_way.take() else {
            self.dismiss(now);
            return None;
        };
        let is_late = now >= *reload.deadline.get_or_insert(now + PATIENCE);
        let edition = self.node.edition();
        if reload.wanted.is_some() {
            let is_awaited = |pool: &Liveness, it| {
                pool.standing(it) == Standing::Joining && !pool.health(it).is_up()
            };
            reload.report.unreachable = names(&edition, is_awaited);
            if reload.report.unreachable.is_empty() || is_late {
                self.switch(now, &mut reload);
            }
        } else if is_late
            || self.node.workers.iter().all(|it| it.edition.load(Acquire) == edition.number)
        {
            return Some(reload.report);
        }
        self.under_way = Some(reload);
        None
    }

    fn switch(&mut self, now: Time, reload: &mut UnderWay) {
        let wanted = reload.wanted.take().expect("it is not in force yet");
        let running = self.node.edition();
        let next = running.next(wanted, &self.node.boot);
        let leaves = |pool: &Liveness, it| pool.standing(it) == Standing::Leaving(reload.mark);
        let pools = running.all_pools().zip(next.all_pools());
        let losing = pools.filter(|(_, pool)| pool.positions().any(|it| leaves(pool, it)));
        // What waits already has the old timeout.
        let timeouts =
            losing.map(|(old, new)| old.spec.answer_timeout.max(new.spec.answer_timeout));
        if let Some(timeout) = timeouts.max() {
            self.departures.push((now + (2 * timeout).min(LONGEST_GRACE), reload.mark));
        }
        (reload.report.removed, reload.deadline) = (names(&next, leaves), None);
        self.publish(next);
    }

    fn dismiss(&mut self, now: Time) {
        if self.departures.iter().any(|&(due, _)| due <= now) {
            let running = self.node.edition();
            let mut config = running.config.clone();
            let due = self.departures.extract_if(.., |&mut (due, _)| due <= now);
            due.for_each(|(_, mark)| config.dismiss(mark));
            self.publish(running.next(config, &self.node.boot));
        }
    }

    fn publish(&mut self, edition: Edition) {
        self.retired.push(self.node.replace_edition(edition));
    }
}

fn names(edition: &Edition, counts: impl Fn(&Liveness, Member) -> bool) -> Vec<String> {
    let mut names = Vec::new();
    for pool in edition.all_pools() {
        let members = pool.positions().filter(|&member| counts(pool, member));
        let specs = members.map(|member| &pool.spec.members[member.index()]);
        names.extend(specs.map(|it| format!("{} of pool {}", it.name, pool.spec.name)));
    }
    names
}
