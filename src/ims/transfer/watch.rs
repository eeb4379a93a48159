//! Probing the core's nodes, and keeping the CSCFs told of who is draining.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Every;
use super::api::{Health, NodeStatus, Role};
use super::directive::Directive;
use super::mailbox::{Mail, Response};
use super::runner::Bench;
use crate::store::{Error, Transaction};

const PROBE_EVERY: Duration = Duration::from_millis(500);
/// Probes in a row.
const DOWN_AFTER: i8 = 3;
const UP_AFTER: i8 = 3;
/// A CSCF forgets when it restarts, so a list that is not empty is repeated.
const TELL_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Watch {
    /// By name.
    nodes: BTreeMap<String, Watched>,
}

#[derive(Default)]
struct Watched {
    health: Health,
    /// Probes in a row that were answered, or less those that were not.
    streak: i8,
    probes: Every,
    /// The tag of the one that has no outcome yet.
    probe: Option<u64>,
    directives: Every,
    directive: Option<u64>,
    /// What it was last sent, and what it said to that.
    told: Option<Vec<String>>,
    response: Option<Response>,
    is_complained_of: bool,
}

impl Watch {
    /// Whether the next turn would change a node's health.
    pub fn has_news(&self) -> bool {
        self.nodes.values().any(|it| it.verdict() != it.health)
    }

    pub fn handle(&mut self, mail: &Mail) {
        let Mail::Response { tag, response } = mail else { return };
        for it in self.nodes.values_mut() {
            if it.probe.take_if(|it| it == tag).is_some() {
                it.streak = match response.code {
                    Some(_) => it.streak.max(0).saturating_add(1),
                    None => it.streak.min(0).saturating_sub(1),
                };
            } else if it.directive.take_if(|it| it == tag).is_some() {
                it.response = Some(response.clone());
            }
        }
    }

    pub fn turn(
        &mut self,
        store: &mut Transaction<'_>,
        nodes: &mut [NodeStatus],
        bench: &mut Bench,
    ) -> Result<(), Error> {
        self.nodes.retain(|name, _| nodes.iter().any(|it| it.node.name == *name));
        let draining =
            Vec::from_iter(nodes.iter().filter(|it| it.draining).map(|it| it.node.place()));
        for NodeStatus { node, health, .. } in nodes {
            let it = self.nodes.entry(node.name.clone()).or_default();
            it.health = *health;
            if it.verdict() != *health {
                (*health, it.health) = (it.verdict(), it.verdict());
                store.set_health(&node.name, *health == Health::Up)?;
                match *health {
                    Health::Up => bench.desk.tell(format!("{} is up", node.name)),
                    _ => bench.desk.warn(format!("{} is down: it answers no probe", node.name)),
                }
            }
            if it.probe.is_none() && it.probes.is_due(bench.now, PROBE_EVERY) {
                it.probe = Some(bench.probe(node));
            }
            if matches!(node.role, Role::Pcscf | Role::Icscf) && it.must_tell(&draining, bench.now)
            {
                it.directive = Some(bench.direct(node, &Directive::Draining(draining.clone())));
            }
            let refusal = it.response.as_ref().filter(|it| it.code.is_some() && !it.is_success());
            if let Some(refusal) = refusal.filter(|_| !draining.is_empty() && !it.is_complained_of)
            {
                it.is_complained_of = true;
                bench.desk.warn(format!(
                    "{} answers {refusal} to the list of draining nodes: is this CFS in its `cfs`?",
                    node.name
                ));
            }
        }
        Ok(())
    }
}

impl Watched {
    fn verdict(&self) -> Health {
        match self.streak {
            streak if streak <= -DOWN_AFTER => Health::Down,
            streak if streak >= UP_AFTER || streak > 0 && self.health == Health::Unknown => {
                Health::Up
            }
            _ => self.health,
        }
    }

    fn must_tell(&mut self, draining: &[String], now: Duration) -> bool {
        let is_news = self.told.as_deref() != Some(draining);
        let has_heard = self.response.as_ref().is_some_and(|it| it.code.is_some());
        let must = self.directive.is_none()
            && (self.directives.is_due(now, TELL_EVERY) && (!has_heard || !draining.is_empty())
                || is_news);
        if must {
            (self.told, self.response) = (Some(draining.to_vec()), None);
        }
        must
    }
}
