//! When each request is due.

use std::collections::VecDeque;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::arguments::parse_span;

const HIGHEST_RATE: f64 = 1e8;

/// The rate goes in a straight line from the one to the other.
#[derive(Clone, Copy, Debug)]
pub struct Stage {
    pub from: f64,
    pub to: f64,
    pub span: Duration,
}

/// It counts in requests: the Nth is due when the rate has added up to N, or for a Poisson process,
/// to the sum of N exponential draws. So ramps are exact for both.
pub struct Schedule {
    stages: VecDeque<Stage>,
    /// When the first of them starts, and how far into it the next request is.
    start: Duration,
    position: f64,
    random: Option<fastrand::Rng>,
    pub span: Duration,
}

impl Stage {
    pub fn of_count(count: u64, rate: f64) -> Stage {
        Stage { from: rate, to: rate, span: Duration::from_secs_f64(count as f64 / rate) }
    }

    pub fn count(&self) -> f64 {
        (self.from + self.to) / 2.0 * self.span.as_secs_f64()
    }

    /// Solves `from * t + slope * t² / 2 = count`.
    #[inline]
    fn time_of(&self, count: f64) -> Duration {
        if self.from == self.to {
            return Duration::from_nanos((1e9 * count / self.from) as u64);
        }
        let slope = (self.to - self.from) / self.span.as_secs_f64();
        let rate_then = (self.from * self.from + 2.0 * slope * count).max(0.0).sqrt();
        Duration::from_nanos((2e9 * count / (self.from + rate_then)) as u64)
    }
}

impl FromStr for Stage {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Stage> {
        let (rates, span) = text.split_once(':').context("give RATE:TIME or FROM-TO:TIME")?;
        let (from, to) = rates.split_once('-').unwrap_or((rates, rates));
        Ok(Stage { from: parse_rate(from)?, to: parse_rate(to)?, span: parse_span(span)? })
    }
}

impl Schedule {
    /// With a seed it is a Poisson process.
    pub fn new(stages: Vec<Stage>, seed: Option<u64>) -> Schedule {
        Schedule {
            span: stages.iter().map(|it| it.span).sum(),
            stages: stages.into(),
            start: Duration::ZERO,
            position: -0.5,
            random: seed.map(fastrand::Rng::with_seed),
        }
    }

    /// About how many are still to come.
    pub fn remaining(&self) -> u64 {
        (self.stages.iter().map(Stage::count).sum::<f64>() - self.position - 0.5).round() as u64
    }
}

impl Iterator for Schedule {
    /// Since the start.
    type Item = Duration;

    #[inline]
    fn next(&mut self) -> Option<Duration> {
        self.position = match &mut self.random {
            Some(random) => self.position.max(0.0) - (1.0 - random.f64()).ln(),
            None => self.position + 1.0,
        };
        loop {
            let stage = self.stages.front()?;
            if self.position < stage.count() {
                return Some(self.start + stage.time_of(self.position));
            }
            (self.position, self.start) = (self.position - stage.count(), self.start + stage.span);
            self.stages.pop_front();
        }
    }
}

pub fn parse_rate(text: &str) -> Result<f64> {
    let (number, unit) = match text.trim().split_at_checked(text.trim().len().saturating_sub(1)) {
        Some((number, "k" | "K")) => (number, 1e3),
        Some((number, "M")) => (number, 1e6),
        _ => (text.trim(), 1.0),
    };
    let rate = number.parse::<f64>().ok().context("give a rate such as 500, 20k or 1.5M")? * unit;
    ensure!((0.0..=HIGHEST_RATE).contains(&rate), "give a rate from 0 to 100M");
    Ok(rate)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn each_second(stages: &str, seed: Option<u64>) -> Vec<usize> {
        let schedule =
            Schedule::new(stages.split(',').map(|it| it.parse().unwrap()).collect(), seed);
        let (seconds, times) = (schedule.span.as_secs(), Vec::from_iter(schedule));
        assert!(times.is_sorted());
        (0..seconds)
            .map(|second| times.iter().filter(|it| it.as_secs() == second).count())
            .collect()
    }

    #[test]
    fn rates_ramps_and_pauses_are_exact() {
        assert_eq!(
            each_second("1k:1s,0-400:2s,0:1s,400-0:2s", None),
            [1000, 100, 300, 0, 300, 100]
        );
    }

    #[test]
    fn a_poisson_process_has_the_mean_and_the_variance_of_its_rate() {
        let counts = each_second("100:400s", Some(1));
        let mean = counts.iter().sum::<usize>() as f64 / 400.0;
        let variance = counts.iter().map(|&it| (it as f64 - mean).powi(2)).sum::<f64>() / 400.0;
        assert!(
            (98.0..102.0).contains(&mean) && (75.0..125.0).contains(&variance),
            "{mean} {variance}"
        );
    }
}
