//! The target that a rate must hold, and one trial of a rate against it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde::Serialize;

use crate::traffic::{Latency, Manner, Report, Session, parse_rate, parse_span};
use crate::units::time;

const PERCENTS: [f64; 13] =
    [50.0, 75.0, 90.0, 95.0, 98.0, 99.0, 99.5, 99.8, 99.9, 99.95, 99.98, 99.99, 99.999];
/// However short a trial or low its rate, it has this many exchanges.
const FEWEST: f64 = 20.0;
/// Of the load that asks whether the node is serving.
const GLANCE: Duration = Duration::from_millis(50);
const LIGHT: f64 = 1000.0;
/// A generator that is behind for more of the time than this can spoil a p99 by itself.
const MOST_BEHIND: f64 = 0.01;

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "The target")]
pub struct Goal {
    /// 99% of the answers must come within this. In a failover, a slower one is delayed
    #[arg(long, global = true, default_value = "10ms", value_name = "TIME", value_parser = parse_span)]
    pub p99: Duration,
    /// The share of the requests that may be refused, answered wrongly or lost
    #[arg(long, global = true, default_value = "0%", value_name = "PERCENT", value_parser = parse_share)]
    pub loss: f64,
    /// Exchanges a second at which the search starts
    #[arg(long, global = true, default_value = "1k", value_name = "RATE", value_parser = parse_load)]
    pub first_rate: f64,
    /// The search offers no more than this
    #[arg(long, global = true, default_value = "10M", value_name = "RATE", value_parser = parse_load)]
    pub max_rate: f64,
}

#[derive(Clone, Serialize)]
pub struct Step {
    pub exchanges_a_second: f64,
    /// None if it held.
    pub missed: Option<Limit>,
    pub requests: u64,
    /// Refused, answered wrongly, lost, or never sent.
    pub failed: u64,
    pub latency_us: Option<Latency>,
    /// Each percent with its latency, as far as there were answers enough.
    pub percentiles_us: Vec<(f64, f64)>,
    /// The share of the time in which the generator was behind with its own work.
    pub generator_behind: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    Latency,
    Loss,
    Generator,
    MaxRate,
}

impl Goal {
    /// An exchange meets the generator up to three times: to be sent, at the far end, and to be
    /// checked. So it is behind when anything has waited on it for a third of the target.
    pub fn manner(&self, segments: bool) -> Manner {
        Manner { tolerance: self.p99 / 3, linger: Duration::ZERO, segments }
    }

    pub fn describe(&self) -> String {
        let loss = match self.loss {
            0.0 => "no request failed".into(),
            share => format!("at most {}% of the requests failed", (share * 1e8).round() / 1e6),
        };
        format!("a p99 within {}, and {loss}", time(self.p99))
    }

    pub fn try_rate(&self, session: &mut Session<'_>, rate: f64, span: Duration) -> Result<Step> {
        let report = session.steady(rate, span.max(Duration::from_secs_f64(FEWEST / rate)))?;
        let (times, (requests, failed)) = (&report.all.latency, report.requests_and_failures());
        let is_slow = times.value_at_percentile(99.0) > self.p99.as_nanos() as u64;
        let is_behind = report.generator.was_the_limit || report.generator.behind > MOST_BEHIND;
        let percents = PERCENTS.into_iter().filter(|it| times.len() as f64 * (100.0 - it) >= 99.9);
        Ok(Step {
            exchanges_a_second: rate,
            // Latency runs from the due time, so a rate that holds does so whatever the generator did.
            missed: match (is_slow, self.loses_too_much(&report)) {
                (false, false) => None,
                _ if is_behind => Some(Limit::Generator),
                (_, true) => Some(Limit::Loss),
                (true, false) => Some(Limit::Latency),
            },
            requests,
            failed,
            latency_us: Latency::of(times),
            percentiles_us: percents
                .map(|it| (it, times.value_at_percentile(it) as f64 / 1e3))
                .collect(),
            generator_behind: report.generator.behind,
        })
    }

    /// Offers a light load until it is served, so that no trial pays for the one before.
    pub fn await_service(&self, session: &mut Session<'_>, patience: Duration) -> Result<()> {
        let (start, rate) = (Instant::now(), (self.first_rate.min(self.max_rate) / 8.0).min(LIGHT));
        loop {
            let report = session.steady(rate, GLANCE.max(Duration::from_secs_f64(2.0 / rate)))?;
            if report.all.ok > 0 && !self.loses_too_much(&report) {
                return Ok(());
            }
            ensure!(start.elapsed() < patience, "it does not serve a light load\n{report}");
        }
    }

    fn loses_too_much(&self, report: &Report) -> bool {
        let (requests, failed) = report.requests_and_failures();
        failed as f64 > self.loss * requests as f64
    }
}

impl Limit {
    pub fn name(self) -> &'static str {
        ["latency", "loss", "the generator", "--max-rate"][self as usize]
    }
}

pub fn parse_load(text: &str) -> Result<f64> {
    let rate = parse_rate(text)?;
    ensure!(rate >= 10.0, "give a rate of at least 10");
    Ok(rate)
}

fn parse_share(text: &str) -> Result<f64> {
    let number = text.strip_suffix('%').or((text == "0").then_some(text));
    let percent = number.and_then(|it| it.parse().ok()).filter(|it| (0.0..=50.0).contains(it));
    percent.map(|it: f64| it / 100.0).context("give 0% to 50%, such as 0.01%")
}
