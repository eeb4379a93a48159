//! Taking an order: checking its terms, planning it, and putting it in the store.

use std::time::Duration;

use super::api::Refusal::{Conflict, Invalid};
use super::api::*;
use super::desk::{Desk, named};
use super::plan::{self, Wish};
use super::record::{Record, site_of};
use crate::store::{Access, Admission, Transaction};

/// Partners' orders leave half of them free.
const MAX_OPEN_ORDERS: usize = 32;
pub const OPERATOR: &str = "operator";
pub const AUTOMATIC: &str = "automatic";

/// An order whose nodes are known.
pub(super) struct Draft<'a> {
    pub terms: &'a NewOrder,
    pub from: Node,
    /// With the room that each has.
    pub to: Vec<(Node, Option<Amount>, u64)>,
    pub ordered_by: &'a str,
    /// For another operator's: what makes it the same as an earlier one.
    pub origin: Option<&'a str>,
}

impl Desk {
    pub fn order(&self, now: Duration, terms: NewOrder) -> Result<Order, Refusal> {
        self.order_as(now, OPERATOR, &terms)
    }

    /// Each counts the users that running orders are still to bring it.
    pub(super) fn expected_nodes(&self, now: Duration) -> Result<Vec<NodeStatus>, Refusal> {
        let open = self.store().transact(Access::Read, |it| it.open_orders::<Record>())?;
        let mut nodes = self.nodes(now)?;
        let running = open.iter().filter(|it| it.body.is_ours() && !it.is_cancelled);
        for Target { node, planned, moved } in running.flat_map(|it| &it.body.order.to) {
            let found = nodes.iter_mut().find(|it| it.node.name == node.name && it.is_available());
            found.into_iter().for_each(|it| it.users += planned.saturating_sub(*moved));
        }
        Ok(nodes)
    }

    pub(super) fn order_as(
        &self,
        now: Duration,
        ordered_by: &str,
        terms: &NewOrder,
    ) -> Result<Order, Refusal> {
        let nodes = self.expected_nodes(now)?;
        let from = named(&nodes, &terms.from)?.node.clone();
        let room = |it: &NodeStatus| u64::from(it.node.capacity).saturating_sub(it.users);
        let is_peer = |it: &NodeStatus| it.node.role == from.role && it.node.name != from.name;
        let mut to = Vec::new();
        for (position, Share { node: name, amount }) in terms.to.iter().enumerate() {
            let it = named(&nodes, name)?;
            if !is_peer(it) || terms.to[..position].iter().any(|it| it.node == *name) {
                return Err(Invalid(format!("{name} is not a further {}", from.role)));
            } else if !it.is_available() {
                let state = if it.draining { "draining" } else { "down" };
                return Err(Conflict(format!("{name} is {state}")));
            }
            to.push((it.node.clone(), *amount, room(it)));
        }
        if to.is_empty() {
            let others = nodes.iter().filter(|it| is_peer(it) && it.is_available());
            to.extend(others.map(|it| (it.node.clone(), None, room(it))));
        }
        if to.is_empty() {
            return Err(Conflict(format!("no other {} is up and takes users", from.role)));
        } else if !from.role.has_users() && !terms.drain {
            return Err(Invalid(format!("{} holds no users, and can only be drained", from.name)));
        }
        self.place(now, Draft { terms, from, to, ordered_by, origin: None })
    }

    pub(super) fn place(&self, now: Duration, draft: Draft<'_>) -> Result<Order, Refusal> {
        let Draft { terms, from, origin, ordered_by, .. } = &draft;
        let refuse_if_busy = |store: &mut Transaction<'_>| {
            let open = store.open_orders::<Record>()?;
            let most = if origin.is_some() { MAX_OPEN_ORDERS / 2 } else { MAX_OPEN_ORDERS };
            match open.iter().find(|it| it.body.order.from.place() == from.place()) {
                Some(it) => Err(format!("order {} is moving the users of {}", it.id, from.name)),
                None if open.len() >= most => Err(format!("{} orders are running", open.len())),
                None => Ok(()),
            }
            .map_err(Conflict)
        };
        let mut record = self.plan(now, &draft).or_else(|why| match why {
            // The targets may be full of what that very order is bringing.
            Conflict(_) => self.store().transact(Access::Read, refuse_if_busy).and(Err(why)),
            _ => Err(why),
        })?;
        let access = if terms.dry_run { Access::Read } else { Access::Provision };
        record.order.id = self.store().transact(access, |store| {
            refuse_if_busy(store)?;
            if terms.dry_run {
                return Ok::<_, Refusal>(0);
            } else if terms.drain && origin.is_none() {
                let is_parked = *ordered_by == AUTOMATIC;
                let admission = if is_parked { Admission::Parked } else { Admission::Draining };
                store.set_admission(&from.name, admission)?;
            }
            Ok(store.add_order(
                origin.unwrap_or_default(),
                record.order.state.is_open(),
                &record,
            )?)
        })?;
        let Order { id, planned, on_source, ordered_by, .. } = &record.order;
        if !terms.dry_run {
            let (name, users) = (&from.name, format!("{planned} of the {on_source} users"));
            self.tell(format!("order {id} ({ordered_by}) is to move {users} of {name}"));
        }
        Ok(record.order)
    }

    fn plan(&self, now: Duration, draft: &Draft<'_>) -> Result<Record, Refusal> {
        let Draft { terms, from, to, ordered_by, origin } = draft;
        let pace = terms.pace.unwrap_or(*self.config.pace);
        if !(1..=MAX_PACE).contains(&pace) {
            return Err(Invalid(format!("the pace must be from 1 to {MAX_PACE} users a second")));
        } else if terms.drain && terms.amount.is_some() {
            return Err(Invalid("a drain moves everyone, and takes no amount".into()));
        }
        let network = if origin.is_some() { ordered_by } else { "" };
        let [on_source, without_lcf] = match from.role.has_users() {
            true => self
                .census()
                .transact(Access::Read, |it| it.survey(now, &site_of(from, network)))?,
            false => [0; 2],
        };
        let wishes =
            to.iter().map(|&(ref node, amount, room)| Wish { name: &node.name, amount, room });
        let whole = terms.amount.or(terms.drain.then_some(Amount::Percent(100.0)));
        let parts = plan::divide(on_source, whole, &Vec::from_iter(wishes))?;
        let is_in_users = |it: Option<Amount>| matches!(it, Some(Amount::Users(_)));
        let created = now.as_millis() as u64;
        let state = match from.role.has_users() {
            _ if terms.dry_run => State::DryRun,
            true => State::Running,
            false => State::Done,
        };
        let targets = to.iter().zip(&parts);
        let order = Order {
            id: 0,
            state,
            from: from.clone(),
            to: Vec::from_iter(targets.map(|((node, ..), part)| Target {
                node: node.clone(),
                planned: part.users,
                moved: 0,
            })),
            cause: terms.cause,
            ordered_by: (*ordered_by).into(),
            drain: terms.drain,
            pace,
            idle_first: terms
                .idle_first
                .unwrap_or(self.config.idle_first && terms.cause != Cause::Failure),
            reattach: terms.reattach.unwrap_or(self.config.reattach),
            on_source,
            without_lcf,
            planned: parts.iter().map(|it| it.users).sum(),
            moved: 0,
            stayed: 0,
            gone: 0,
            calls_left: 0,
            created,
            ended: (state == State::Done).then_some(created),
        };
        Ok(Record {
            order,
            network: network.into(),
            fractions: parts.iter().map(|it| it.fraction).collect(),
            is_in_users: is_in_users(terms.amount) || to.iter().any(|it| is_in_users(it.1)),
            progress: Default::default(),
        })
    }
}
