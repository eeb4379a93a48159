//! Orders that nobody gives: for a node that has failed, or has too many users or too few.

use std::collections::BTreeMap;
use std::time::Duration;

use super::api::{Amount, Cause, Health, NewOrder, NodeStatus, Order, Role, Share};
use crate::control::config::transfer::Automatic;

/// After a step that was refused, or that left users on a dead node.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(60);
/// For a dead node the pause doubles up to this, since each try enters all its users in an account.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Debug, PartialEq)]
pub enum Step {
    Order(NewOrder),
    /// A node that was drained for low use is needed again.
    Enable(String),
}

#[derive(Default)]
pub struct Policy {
    /// By node.
    troubles: BTreeMap<String, Trouble>,
}

#[derive(Clone, Copy)]
struct Trouble {
    cause: Cause,
    /// When something is to be done about it.
    due: Duration,
    /// After that.
    pause: Duration,
}

impl Policy {
    /// `orders` are our own latest. `parked` are the nodes that were drained for low use.
    pub fn decide(
        &mut self,
        now: Duration,
        config: &Automatic,
        nodes: &[NodeStatus],
        (orders, parked): (&[Order], &[String]),
    ) -> Option<Step> {
        let earlier = std::mem::take(&mut self.troubles);
        for it in nodes.iter().filter(|it| it.node.role.has_users()) {
            if let Some((cause, wait)) = trouble(it, config) {
                let known = earlier.get(&it.node.name).filter(|known| known.cause == cause);
                let new = Trouble { cause, due: now + wait, pause: TRY_AGAIN_AFTER };
                self.troubles.insert(it.node.name.clone(), *known.unwrap_or(&new));
            }
        }
        let is_resting = |role: Role| {
            let is_recent = |ended| now < Duration::from_millis(ended) + config.rest.0;
            orders.iter().any(|it| it.from.role == role && it.ended.is_none_or(is_recent))
        };
        let is_busy =
            |name: &str| orders.iter().any(|it| it.from.name == name && it.state.is_open());
        nodes.iter().find_map(|source| {
            let name = &source.node.name;
            let Trouble { cause, due, pause } =
                self.troubles.get_mut(name).filter(|it| it.due <= now)?;
            let peers =
                nodes.iter().filter(|it| it.node.role == source.node.role && it.node.name != *name);
            let peers = Vec::from_iter(peers);
            let spare = peers.iter().filter(|it| it.health == Health::Up).map(|it| &it.node.name);
            let spare = spare.filter(|name| parked.contains(name) && !is_busy(name));
            let spare = spare.cloned().map(Step::Enable).next();
            let step = match cause {
                _ if is_busy(name) => None,
                Cause::Failure => evacuate(source, &peers, spare),
                _ if is_resting(source.node.role) => None,
                Cause::Overload => relieve(source, &peers, config, spare),
                _ => park(source, &peers, config),
            }?;
            if let Step::Order(_) = step {
                *due = now + *pause;
                if *cause == Cause::Failure {
                    *pause = LONGEST_PAUSE.min(*pause * 2);
                }
            }
            Some(step)
        })
    }
}

/// With how long it must last.
fn trouble(it: &NodeStatus, config: &Automatic) -> Option<(Cause, Duration)> {
    let (above, below) = (config.above.as_deref(), config.below.as_deref());
    let cause = match it.health {
        Health::Down if it.users > 0 => {
            return Some((Cause::Failure, config.failure_after.as_ref()?.0));
        }
        Health::Down | Health::Unknown => return None,
        Health::Up if it.draining => return None,
        Health::Up if above.is_some_and(|&above| it.users > users_at(it, above)) => Cause::Overload,
        Health::Up if below.is_some_and(|&below| it.users < users_at(it, below)) => Cause::LowUse,
        Health::Up => return None,
    };
    Some((cause, config.hold.0))
}

/// If no other is up, it may be the CFS that is cut off.
fn evacuate(source: &NodeStatus, peers: &[&NodeStatus], spare: Option<Step>) -> Option<Step> {
    let rooms = rooms(peers, 100);
    let room: u64 = rooms.iter().map(|it| it.1).sum();
    if room < source.users && spare.is_some() {
        return spare;
    }
    let to = rooms.iter().map(|it| Share { node: it.0.into(), amount: None }).collect();
    let amount = (room < source.users).then_some(Amount::Users(room));
    (room > 0).then(|| Step::Order(NewOrder { to, amount, ..order(source, Cause::Failure) }))
}

fn relieve(
    source: &NodeStatus,
    peers: &[&NodeStatus],
    config: &Automatic,
    spare: Option<Step>,
) -> Option<Step> {
    let (rooms, excess) = (rooms(peers, *config.aim), source.users - users_at(source, *config.aim));
    let room: u64 = rooms.iter().map(|it| it.1).sum();
    if room < excess && spare.is_some() {
        return spare;
    }
    let shares = rooms.iter().map(|&(node, its)| (node, its * excess.min(room) / room));
    let to = Vec::from_iter(
        shares
            .filter(|it| it.1 > 0)
            .map(|(node, users)| Share { node: node.into(), amount: Some(Amount::Users(users)) }),
    );
    (!to.is_empty()).then(|| Step::Order(NewOrder { to, ..order(source, Cause::Overload) }))
}

/// Only if the others stay within the aim, so that this cannot cause an overload.
fn park(source: &NodeStatus, peers: &[&NodeStatus], config: &Automatic) -> Option<Step> {
    let rooms = rooms(peers, *config.aim);
    let room: u64 = rooms.iter().map(|it| it.1).sum();
    let to = rooms.iter().map(|&(node, its)| Share {
        node: node.into(),
        amount: Some(Amount::Percent(its as f64 / room as f64 * 100.0)),
    });
    let others = peers.iter().filter(|it| is_ready(it)).count();
    (others >= *config.min_nodes && room >= source.users.max(1)).then(|| {
        Step::Order(NewOrder { to: to.collect(), drain: true, ..order(source, Cause::LowUse) })
    })
}

/// Of those that have any, up to this load.
fn rooms<'a>(peers: &[&'a NodeStatus], load: u8) -> Vec<(&'a str, u64)> {
    let room = |it: &&'a NodeStatus| (&*it.node.name, users_at(it, load).saturating_sub(it.users));
    peers.iter().filter(|it| is_ready(it)).map(room).filter(|it| it.1 > 0).collect()
}

fn is_ready(it: &NodeStatus) -> bool {
    it.health == Health::Up && !it.draining
}

fn users_at(it: &NodeStatus, percent: u8) -> u64 {
    u64::from(it.node.capacity) * u64::from(percent) / 100
}

fn order(source: &NodeStatus, cause: Cause) -> NewOrder {
    NewOrder { from: source.node.name.clone(), cause, ..NewOrder::default() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ims::transfer::api::Node;

    #[test]
    fn users_who_cannot_leave_a_dead_node_are_tried_ever_less_often() {
        let nodes = [("dead", Health::Down), ("live", Health::Up)].map(|(name, health)| {
            let (name, uri) = (name.into(), String::new());
            let node = Node { name, role: Role::Pcscf, uri, address: None, capacity: 9 };
            NodeStatus { node, health, draining: false, users: 1, configured: true }
        });
        let failure_after = Some(crate::control::config::Interval::secs(0).into());
        let (config, mut policy) =
            (Automatic { failure_after, ..Automatic::default() }, Policy::default());
        let minutes = (0..200).filter(|minute| {
            policy.decide(Duration::from_secs(minute * 60), &config, &nodes, (&[], &[])).is_some()
        });
        assert_eq!(Vec::from_iter(minutes), [0, 1, 3, 7, 15, 31, 63, 123, 183]);
    }
}
