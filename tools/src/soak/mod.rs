//! `imsplane-lab soak`: one node at full load, while its instances fail and its file changes.

mod load;
mod report;
mod site;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use fastrand::Rng;
use load::Load;
use report::{Events, Gauge, Report};
use signal_hook::consts::{SIGINT, SIGTERM};
use site::{Fault, Protocol, Site};

use crate::traffic::parse_span;
use crate::units::count;

/// In longer, the SIP load could run out of ten-digit serials.
const LONGEST: Duration = Duration::from_secs(4 * 3600);
/// Of the run, as a divisor. The node's tables take their memory as they fill.
const WARM_UP: u32 = 5;
const SAMPLE_EVERY: Duration = Duration::from_millis(100);
const PROGRESS_EVERY: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Soak {
    #[arg(long, default_value = "30m", value_name = "TIME", value_parser = parse_time)]
    duration: Duration,
    /// The mean time from one kill or freeze to the next
    #[arg(long, default_value = "3s", value_name = "TIME", value_parser = parse_time)]
    every: Duration,
    /// For the faults, their times and the files
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Exchanges under way, of each protocol
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u16).range(1..=4096))]
    in_flight: u16,
    /// The node's workers
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=64))]
    workers: u8,
    /// The node's `max_transactions`. A short run needs few, to fill them in its warm-up
    #[arg(long, default_value_t = 262_144, value_parser = value_parser!(u32).range(1024..=1 << 24))]
    max_transactions: u32,
}

/// A soak under way.
struct Run<'a> {
    site: Site,
    loads: &'a [Load; 2],
    rng: Rng,
    start: Instant,
    duration: Duration,
    is_interrupted: Arc<AtomicBool>,
    next_progress: Duration,
    events: Events,
    memory: Gauge,
    descriptors: Gauge,
}

impl Soak {
    pub fn run(self) -> Result<()> {
        ensure!(self.duration >= 4 * self.every, "--duration must be at least four times --every");
        let is_interrupted = Arc::<AtomicBool>::default();
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(signal, 1, is_interrupted.clone())?;
            signal_hook::flag::register(signal, is_interrupted.clone())?;
        }
        let mut rng = Rng::with_seed(self.seed);
        let site = Site::start(self.workers.into(), self.max_transactions, &mut rng)?;
        let loads =
            Protocol::BOTH.map(|it| Load::start(it, site.address(it), self.in_flight.into()));
        println!(
            "Soaking for {} with seed {}, and a fault about every {}.",
            humantime::format_duration(self.duration),
            self.seed,
            humantime::format_duration(self.every)
        );
        let mut run = Run {
            site,
            loads: &loads,
            rng,
            start: Instant::now(),
            duration: self.duration,
            is_interrupted,
            next_progress: PROGRESS_EVERY,
            events: Events::default(),
            memory: Gauge::default(),
            descriptors: Gauge::default(),
        };
        let outcome = run.disturb(self.every);
        let Run { mut site, start, events, memory, descriptors, .. } = run;
        outcome.map_err(|error| anyhow::anyhow!("{error:#}{}", site.node.last_words()))?;
        let (span, [cpu, busy]) = (start.elapsed(), site.effort()?);
        loads.iter().for_each(Load::stop);
        let [diameter, sip] = loads.map(Load::finish);
        let report = Report {
            accounts: [diameter?, sip?],
            failovers: [site.count("diameter_failovers")?, site.count("sip_failovers")?],
            sip_copies: site.count("sip_retransmissions_sent")?,
            workers: self.workers,
            span,
            cpu,
            busy,
            events,
            memory,
            descriptors,
        };
        print!("\n{report}");
        let faults = report.faults();
        ensure!(faults.is_empty(), "{}", faults.join("; "));
        println!("\nEvery request had exactly one final answer, and the node did not grow.");
        Ok(())
    }
}

impl Run<'_> {
    /// Each round has a kill and a freeze in each pool, in a random order. The file changes once
    /// while the instance is out, and once when it is back.
    fn disturb(&mut self, every: Duration) -> Result<()> {
        let mut round = Vec::new();
        while !self.is_over() {
            if round.is_empty() {
                let faults = |protocol| [(protocol, Fault::Kill), (protocol, Fault::Freeze)];
                round.extend(Protocol::BOTH.into_iter().flat_map(faults));
                self.rng.shuffle(&mut round);
            }
            let (protocol, fault) = round.swap_remove(0);
            self.pause(every)?;
            let victim = self.site.strike(protocol, fault, &mut self.rng)?;
            self.events.note(fault);
            self.pause(every)?;
            self.reload()?;
            self.pause(every)?;
            self.site.heal(victim, fault)?;
            self.pause(every)?;
            self.reload()?;
        }
        Ok(())
    }

    fn reload(&mut self) -> Result<()> {
        self.events.reloads += 1;
        self.site.reload(&mut self.rng)
    }

    /// Watches the node for a quarter of `every`, on average.
    fn pause(&mut self, every: Duration) -> Result<()> {
        let end = Instant::now() + every.mul_f64(0.05 + 0.4 * self.rng.f64());
        loop {
            self.sample()?;
            let left = end.saturating_duration_since(Instant::now());
            if left.is_zero() || self.is_over() {
                return Ok(());
            }
            thread::sleep(left.min(SAMPLE_EVERY));
        }
    }

    fn sample(&mut self) -> Result<()> {
        let elapsed = self.start.elapsed();
        let is_warm = elapsed > self.duration / WARM_UP;
        self.memory.note(self.site.node.resident_data()?, is_warm);
        self.descriptors.note(self.site.node.descriptors()?, is_warm);
        if elapsed >= self.next_progress {
            self.next_progress += PROGRESS_EVERY;
            let [diameter, sip] = self.loads.each_ref().map(Load::account);
            eprintln!(
                "{:>5} s: {} Diameter and {} SIP requests, {} refused, {} lost, {} twice; {}, {} descriptors",
                elapsed.as_secs(),
                count(diameter.requests as f64),
                count(sip.requests as f64),
                diameter.refused() + sip.refused(),
                diameter.lost + sip.lost,
                diameter.twice + sip.twice,
                report::mebibytes(self.memory.last),
                self.descriptors.last,
            );
        }
        Ok(())
    }

    fn is_over(&self) -> bool {
        self.start.elapsed() >= self.duration
            || self.is_interrupted.load(Relaxed)
            || self.loads.iter().any(Load::has_ended)
    }
}

fn parse_time(text: &str) -> Result<Duration> {
    let time = parse_span(text)?;
    ensure!((Duration::from_millis(500)..=LONGEST).contains(&time), "give 500ms to 4h");
    Ok(time)
}
