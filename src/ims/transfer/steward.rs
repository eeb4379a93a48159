//! The part of a CFS that makes orders of its own, and deals with other operators. It may wait long
//! for the store, which the runner must not.

use std::sync::Arc;
use std::time::Duration;

use super::api::{Node, Refusal};
use super::automatic::{Policy, Step};
use super::mailbox::{Mail, Mailbox};
use super::ordering::{AUTOMATIC, OPERATOR};
use super::roaming::Roaming;
use super::runner::Figures;
use super::{Desk, Every, Task};
use crate::control::node::Boot;
use crate::store::{Access, Admission, Error};

const TURN: Duration = Duration::from_millis(500);
const TIDY_EVERY: Duration = Duration::from_secs(10);
const KEPT_ORDERS: u64 = 1000;
const TIDIED_AT_ONCE: usize = 2048;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Orders made for a node's failure or load
            automatic_orders,
            /// Orders made for a partner's announcement
            partner_orders,
        }
        drops {
            /// A request was not signed by a partner, or asked for what no partner may
            partner_refused,
        }
    }
}

pub struct Steward {
    desk: Arc<Desk>,
    mailbox: Arc<Mailbox>,
    policy: Policy,
    roaming: Roaming,
    turns: Every,
    tidyings: Every,
    figures: Arc<Figures>,
}

impl Steward {
    pub fn new(
        desk: Arc<Desk>,
        mailbox: Arc<Mailbox>,
        figures: Arc<Figures>,
        boot: &Boot,
    ) -> Steward {
        let roaming = Roaming::new(desk.clone(), mailbox.clone(), figures.clone(), boot);
        let (policy, turns, tidyings) = Default::default();
        Steward { desk, mailbox, policy, roaming, turns, tidyings, figures }
    }

    fn tidy(&mut self, now: Duration) -> Result<(), Error> {
        let has_more = self.desk.store().transact(Access::Write, |store| {
            store.forget_networks(now)?;
            store.forget_old_orders(KEPT_ORDERS, TIDIED_AT_ONCE)
        })?;
        if has_more {
            self.tidyings = Every::default();
        }
        Ok(())
    }

    fn work(&mut self, now: Duration) -> Result<(), Refusal> {
        self.roaming.turn(now)?;
        if self.tidyings.is_due(now, TIDY_EVERY) {
            self.tidy(now)?;
        }
        let (desk, config) = (&self.desk, &self.desk.config.automatic);
        if config.failure_after.is_none() && config.above.is_none() && config.below.is_none() {
            return Ok(());
        }
        let mut orders = desk.orders()?;
        orders.retain(|it| [OPERATOR, AUTOMATIC].contains(&&*it.ordered_by));
        let rows = desk.store().transact(Access::Read, |store| store.nodes::<Node>())?;
        let parked = rows.into_iter().filter(|it| it.admission == Admission::Parked);
        let parked = Vec::from_iter(parked.map(|it| it.name));
        match self.policy.decide(now, config, &desk.expected_nodes(now)?, (&orders, &parked)) {
            None => {}
            Some(Step::Enable(name)) => _ = desk.enable_node(now, &name)?,
            Some(Step::Order(terms)) => match desk.order_as(now, AUTOMATIC, &terms) {
                Ok(_) => self.figures.steward.automatic_orders.bump(),
                Err(why) => desk.warn(format!("no automatic order for {}: {why}", terms.from)),
            },
        }
        Ok(())
    }
}

impl Task for Steward {
    fn turn(&mut self, now: Duration) -> Duration {
        for mail in self.mailbox.take_mail() {
            match mail {
                Mail::Request { caller, bytes, to_tag } => {
                    let (status, lines) = self.roaming.handle_request(now, &bytes, &to_tag);
                    self.mailbox.reply(caller, status, lines);
                }
                Mail::Response { tag, response } => {
                    self.roaming.handle_response(now, tag, &response)
                }
                Mail::Answer { .. } => {}
            }
        }
        if self.turns.is_due(now, TURN) {
            match self.desk.is_active() {
                // The runner reports a store that fails, and the next turn tries again.
                true => _ = self.work(now),
                false => self.policy = Policy::default(),
            }
        }
        self.turns.next(TURN)
    }
}
