//! Keeping peers within what they can do, and shedding the least important requests first.
//!
//! Each mechanism has a file. A [`Gate`] joins the in-flight limits of one pool.

mod backstop;
mod budget;
mod debt;
mod occupancy;
mod priority;
mod rate;
mod reports;
mod window;

use std::sync::Arc;
use std::time::Duration;

use backstop::Backstop;
pub use budget::RetryBudget;
use imsplane_hw::clock::Time;
pub use occupancy::Occupancy;
pub use priority::{Priorities, Priority};
pub use rate::Rate;
pub use reports::{Debts, Reports, Subject, supported_features};
use window::Window;

use crate::control::config::diameter::{InFlight, Pool};
use crate::nexthop::Member;

#[derive(Default)]
pub struct Gate {
    limits: Vec<Limit>,
    /// What the limits that measure were made for.
    answer_timeout: Duration,
}

enum Limit {
    Unset(Backstop),
    Fixed(u32, Arc<Occupancy>),
    Auto(Window),
}

impl Gate {
    /// `own` says how many places this worker has taken. They count against the new limits.
    pub fn configure<'a>(
        &mut self,
        pool: &Pool,
        occupancies: impl Iterator<Item = &'a Arc<Occupancy>>,
        own: impl Fn(Member) -> u32,
    ) {
        let timeout = pool.timing().answer_timeout.0;
        let is_as_timed = std::mem::replace(&mut self.answer_timeout, timeout) == timeout;
        let mut old = std::mem::take(&mut self.limits).into_iter();
        for (at, (instance, occupancy)) in pool.instances.iter().zip(occupancies).enumerate() {
            let (old, new) = (old.next(), pool.max_in_flight(instance));
            let [was_fixed, is_fixed] =
                [matches!(old, Some(Limit::Fixed(..))), matches!(new, Some(InFlight::Fixed(_)))];
            occupancy.shift(
                i64::from(own(Member::new(at))) * (i64::from(is_fixed) - i64::from(was_fixed)),
            );
            self.limits.push(match (old.filter(|_| is_as_timed), new) {
                (Some(kept @ Limit::Unset(_)), None)
                | (Some(kept @ Limit::Auto(_)), Some(InFlight::Auto)) => kept,
                (_, None) => Limit::Unset(Backstop::new(timeout)),
                (_, Some(InFlight::Fixed(limit))) => Limit::Fixed(limit.get(), occupancy.clone()),
                (_, Some(InFlight::Auto)) => Limit::Auto(Window::new(timeout)),
            });
        }
    }

    /// Takes a place, to be given back by [`Gate::leave`]. `own` is how many this worker has.
    #[inline(always)]
    pub fn enter(&mut self, now: Time, member: Member, own: u32, priority: Priority) -> bool {
        match &mut self.limits[member.index()] {
            Limit::Unset(backstop) => backstop.admits(now, own, priority),
            Limit::Fixed(limit, occupancy) => occupancy.enter(priority.share_of(*limit)),
            Limit::Auto(window) => window.admits(own, priority),
        }
    }

    #[inline(always)]
    pub fn leave(&self, member: Member) {
        if let Limit::Fixed(_, occupancy) = &self.limits[member.index()] {
            occupancy.leave();
        }
    }

    #[inline(always)]
    pub fn note_answer(&mut self, now: Time, member: Member, sent: Time) {
        match &mut self.limits[member.index()] {
            Limit::Unset(backstop) => backstop.observe(now, sent),
            Limit::Fixed(..) => {}
            Limit::Auto(window) => window.observe(now, now - sent),
        }
    }
}
