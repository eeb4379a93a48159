//! The search for the highest rate that holds the target (after RFC 2544 26.1 and RFC 7502).

use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use super::goal::{Goal, Limit, Step};
use super::report::show_progress;
use super::results::Group;
use super::rows::{Rate, Row};
use crate::rig::PATIENCE;
use crate::traffic::Session;
use crate::units::{count, micros};

/// The search ends when the highest rate that held is this near the lowest that did not.
pub const RESOLUTION: f64 = 0.05;
/// The rates that draw the curve, as shares of the highest.
const CURVE: [f64; 4] = [0.75, 0.5, 0.25, 0.1];
/// The trials that find the range are this much shorter. None of them decides anything.
const SCOUTING: u32 = 5;

#[derive(Serialize)]
pub struct Search {
    pub p99_us: f64,
    pub loss: f64,
    pub seconds: f64,
    pub paths: Vec<Group<Capacity>>,
}

#[derive(Serialize)]
pub struct Capacity {
    /// 0 if no rate held.
    pub exchanges_a_second: f64,
    /// What stood in the way of the next rate.
    pub limit: Limit,
    /// Those of full length, in their order.
    pub trials: Vec<Step>,
}

pub fn run(session: &mut Session<'_>, name: &str, goal: &Goal, span: Duration) -> Result<Capacity> {
    search(goal, span, |rate, span| {
        show_progress(&format!("{name}: {} a second", count(rate)));
        let step = goal.try_rate(session, rate, span)?;
        if step.missed.is_some() {
            let context = || format!("after {} a second", count(rate));
            goal.await_service(session, PATIENCE).with_context(context)?;
        }
        Ok(step)
    })
}

fn search(
    goal: &Goal,
    span: Duration,
    mut offer: impl FnMut(f64, Duration) -> Result<Step>,
) -> Result<Capacity> {
    let mut rate = goal.first_rate.min(goal.max_rate);
    let lowest = rate / 8.0;
    while 2.0 * rate <= goal.max_rate && offer(2.0 * rate, span / SCOUTING)?.missed.is_none() {
        rate *= 2.0;
    }

    let mut trials = Vec::new();
    let mut judge = |rate: f64| {
        let mut step = offer(rate, span)?;
        // With a good median it may have been a stall of the machine, and gets a second try.
        let is_near =
            |it: &Step| it.latency_us.is_some_and(|it| it.p50 <= goal.p99.as_secs_f64() * 1e6);
        if step.missed.is_some() && is_near(&step) {
            trials.push(std::mem::replace(&mut step, offer(rate, span)?));
        }
        trials.push(step.clone());
        anyhow::Ok(step.missed)
    };
    let (mut held, mut missed) = (0.0, None);
    let limit = loop {
        match judge(rate)? {
            None => held = rate,
            Some(limit) => missed = Some((rate, limit)),
        }
        rate = match missed {
            None if held >= goal.max_rate => break Limit::MaxRate,
            None => rounded(1.5 * held).min(goal.max_rate),
            Some((over, limit)) if over <= lowest || over - held <= RESOLUTION * over => {
                break limit;
            }
            Some((over, _)) => rounded((held + over) / 2.0),
        };
    };
    for share in CURVE.into_iter().filter(|share| share * held >= 1.0) {
        judge(rounded(share * held))?;
    }
    Ok(Capacity { exchanges_a_second: held, limit, trials })
}

/// To three figures.
fn rounded(rate: f64) -> f64 {
    format!("{rate:.2e}").parse().unwrap_or(rate)
}

impl Capacity {
    /// The last trial at each rate, from the lowest up.
    pub fn curve(&self) -> Vec<&Step> {
        let mut steps = Vec::from_iter(self.trials.iter().rev());
        steps.sort_by(|a, b| a.exchanges_a_second.total_cmp(&b.exchanges_a_second));
        steps.dedup_by_key(|it| it.exchanges_a_second);
        steps
    }

    /// The trial nearest to this share of the highest rate.
    pub fn at(&self, share: f64) -> Option<&Step> {
        let distance = |it: &Step| (it.exchanges_a_second - share * self.exchanges_a_second).abs();
        let nearest = self.curve().into_iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
        nearest.filter(|_| self.exchanges_a_second > 0.0)
    }
}

impl Row for Capacity {
    const HEADINGS: &[&str] = &["exchanges/s", "p50", "p99", "p99 at half", "limited by"];

    fn cells(&self) -> Vec<String> {
        let [top, half] = [1.0, 0.5].map(|share| self.at(share).and_then(|it| it.latency_us));
        let times = [top.map(|it| it.p50), top.map(|it| it.p99), half.map(|it| it.p99)];
        let mut cells = Vec::from_iter(self.rate().map(|it| it.to_string()));
        cells.extend(times.map(|it| it.map_or("-".into(), micros)));
        cells.push(self.limit.name().into());
        cells
    }

    fn rate(&self) -> Option<Rate> {
        let is_lower_bound = matches!(self.limit, Limit::Generator | Limit::MaxRate);
        Some(Rate { value: self.exchanges_a_second, is_lower_bound })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::traffic::Latency;

    const SPAN: Duration = Duration::from_secs(1);

    /// `misses` is given the rate, and whether the trial is of full length.
    fn find(max_rate: f64, mut misses: impl FnMut(f64, bool) -> Option<Limit>) -> Capacity {
        let goal = Goal { p99: Duration::from_millis(10), loss: 0.0, first_rate: 1000.0, max_rate };
        let offer = |rate, span| {
            assert!(rate <= max_rate);
            Ok(Step {
                exchanges_a_second: rate,
                missed: misses(rate, span == SPAN),
                requests: 1,
                failed: 0,
                latency_us: Some(Latency { p50: 1.0, p90: 1.0, p99: 1.0, p99_9: 1.0, max: 1.0 }),
                percentiles_us: Vec::new(),
                generator_behind: 0.0,
            })
        };
        search(&goal, SPAN, offer).unwrap()
    }

    #[test]
    fn it_ends_just_under_the_capacity_whatever_the_short_trials_said() {
        for capacity in [130.0, 999.0, 1000.0, 17_345.0, 1_440_000.0] {
            for error in [0.1, 1.0, 5.0] {
                let found = find(1e7, |rate, is_full| {
                    (rate > capacity * if is_full { 1.0 } else { error }).then_some(Limit::Loss)
                });
                let share = found.exchanges_a_second / capacity;
                assert!((1.0 - RESOLUTION..=1.0).contains(&share), "{capacity}: {share}");
                assert_eq!(found.limit, Limit::Loss);
                assert_eq!(found.at(1.0).unwrap().exchanges_a_second, found.exchanges_a_second);
            }
        }
    }

    #[test]
    fn one_stall_does_not_lower_the_result() {
        let mut stalls = 1;
        let found = find(5000.0, |_, is_full| {
            (is_full && std::mem::take(&mut stalls) > 0).then_some(Limit::Latency)
        });
        assert_eq!((found.exchanges_a_second, found.limit), (5000.0, Limit::MaxRate));
        assert!(found.curve().iter().all(|it| it.missed.is_none()));
    }

    #[test]
    fn the_limit_is_that_of_the_lowest_rate_that_missed() {
        let found = find(1e7, |rate, _| match rate {
            11_000.0.. => Some(Limit::Generator),
            9000.0.. => Some(Limit::Latency),
            _ => None,
        });
        assert_eq!(found.limit, Limit::Latency);
        let nothing = find(1e7, |_, _| Some(Limit::Loss));
        assert!(nothing.exchanges_a_second == 0.0 && nothing.at(1.0).is_none());
    }
}
