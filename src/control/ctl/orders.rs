//! The commands that make an order, or take one up.

use clap::Args;
use serde::Serialize;

use super::changes::Subject;
use super::client::{Error, escape};
use super::follow::Follower;
use super::{Ctl, Outcome, amounts, print, report};
use crate::control::admin::bodies::{Account, MAX_PAGE};
use crate::ims::transfer::api::{Amount, Cause, Entry, NewOrder, Order, Share, State};

#[derive(Args)]
pub struct Transfer {
    /// The node that they leave
    #[arg(long, value_name = "NODE")]
    from: String,
    /// How many move: 5000, or 25% [default: everyone, or the sum if each --to has an amount]
    #[arg(long, value_name = "AMOUNT", value_parser = amounts::amount)]
    users: Option<Amount>,
    #[command(flatten)]
    manner: Manner,
}

#[derive(Args)]
pub struct Drain {
    #[command(flatten)]
    subject: Subject,
    /// Drain an instance even if no other of its pool is in service
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    manner: Manner,
}

#[derive(Args)]
#[command(next_help_heading = "For a node of a CFS")]
struct Manner {
    /// A target: pcscf2, pcscf2=5000, or pcscf2=60% of the source's users. Repeat it for each
    /// [default: all that are up, by their spare capacity]
    #[arg(long, value_name = "NODE[=AMOUNT]", value_parser = amounts::share)]
    to: Vec<Share>,
    /// Only say what would be done
    #[arg(long)]
    dry_run: bool,
    /// Users a second [default: the CFS's]
    #[arg(long, value_name = "USERS", value_parser = clap::value_parser!(u32).range(1..))]
    pace: Option<u32>,
    /// What phones and other operators are told
    #[arg(long, value_enum, default_value_t)]
    cause: Cause,
    /// Move those in a call last, and only if they must [default: the CFS's]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    idle_first: Option<bool>,
    /// Make a phone attach again if nothing else moves it. That ends its calls [default: the CFS's]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    reattach: Option<bool>,
    /// Do not wait for the order's end
    #[arg(long)]
    detach: bool,
}

impl Manner {
    fn is_given(&self) -> bool {
        let Manner { to, dry_run, pace, cause, idle_first, reattach, detach } = self;
        let has_value = !to.is_empty() || pace.is_some() || idle_first.or(*reattach).is_some();
        has_value || *dry_run || *detach || *cause != Cause::default()
    }
}

#[derive(Args)]
pub struct Existing {
    id: u64,
    /// Do not wait for the order's end
    #[arg(long)]
    detach: bool,
}

/// What each of these commands prints as JSON.
#[derive(Serialize)]
struct Standing {
    order: Order,
    /// Null until the order has ended.
    account: Option<Vec<Entry>>,
}

impl Ctl {
    pub(super) fn transfer(&self, transfer: Transfer) -> Result<Outcome, Error> {
        let Transfer { from, users, manner } = transfer;
        self.place(NewOrder { from, amount: users, ..NewOrder::default() }, manner)
    }

    pub(super) fn drain(&self, Drain { subject, force, manner }: Drain) -> Result<Outcome, Error> {
        if !self.is_instance(&subject)? {
            self.place(NewOrder { from: subject.name, drain: true, ..NewOrder::default() }, manner)
        } else if manner.is_given() {
            Err(Error::lasting("invalid", "those options are only for a node of a CFS".into()))
        } else {
            self.admit(&subject, "drain", force)
        }
    }

    pub(super) fn show_order(&self, Existing { id, detach }: Existing) -> Result<Outcome, Error> {
        let order = self.client.get(&format!("/v1/orders/{id}"))?;
        self.see_through(order, detach, &Follower::new(&self.client))
    }

    pub(super) fn cancel(&self, Existing { id, detach }: Existing) -> Result<Outcome, Error> {
        let order = self.client.post(&format!("/v1/orders/{id}/cancel"), None::<&()>)?;
        Ok(match self.see_through(order, detach, &Follower::new(&self.client))? {
            // That is what was asked for.
            Outcome::FellShort => Outcome::Done,
            other => other,
        })
    }

    fn place(&self, order: NewOrder, manner: Manner) -> Result<Outcome, Error> {
        let Manner { to, dry_run, pace, cause, idle_first, reattach, detach } = manner;
        let order = NewOrder { to, dry_run, pace, cause, idle_first, reattach, ..order };
        // From here on, Ctrl-C must not hide that there is an order.
        let follower = Follower::new(&self.client);
        let order = self.client.post("/v1/orders", Some(&order))?;
        if !dry_run {
            self.warn_of_trouble();
        }
        self.see_through(order, detach, &follower)
    }

    fn see_through(
        &self,
        mut order: Order,
        detach: bool,
        follower: &Follower,
    ) -> Result<Outcome, Error> {
        self.printer.text(report::plan(&order));
        let (id, ctl) = (order.id, format!("imsplane ctl{}", self.client.flags));
        let resume = |mut error: Error| {
            error.failure.message += &format!(". To take order {id} up again: {ctl} order {id}");
            error
        };
        if !detach {
            follower.follow(&mut order).map_err(resume)?;
        }
        let has_ended = matches!(order.state, State::Done | State::Cancelled);
        let account = if has_ended { self.account(id, follower).map_err(resume)? } else { None };
        let standing = Standing { order, account };
        self.printer.result(&standing, |it| report::standing(&it.order, it.account.as_deref()));
        if standing.order.state.is_open() {
            print::aside(&format!("Order {id} goes on. To follow it: {ctl} order {id}"));
            print::aside(&format!("To stop it: {ctl} cancel {id}"));
        }
        Ok(match standing.account {
            Some(_) if report::fell_short(&standing.order) => Outcome::FellShort,
            None if follower.is_interrupted() => Outcome::Interrupted,
            _ => Outcome::Done,
        })
    }

    /// None after Ctrl-C.
    fn account(&self, id: u64, follower: &Follower) -> Result<Option<Vec<Entry>>, Error> {
        let (mut all, mut after) = (Vec::new(), Some(String::new()));
        while let Some(user) = after {
            let path = format!("/v1/orders/{id}/account?limit={MAX_PAGE}&after={}", escape(&user));
            let Some(Account { entries, next }) = follower.insist(&path)? else { return Ok(None) };
            all.extend(entries);
            after = next;
        }
        Ok(Some(all))
    }
}
