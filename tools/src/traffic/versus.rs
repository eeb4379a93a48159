//! `imsplane-lab generators`: what `load` can offer on one core, beside SIPp.

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use imsplane::internal::config::{Endpoint, Transport};
use imsplane_hw::cores;
use serde_json::Value;

use super::sip;
use crate::bench::{parse_duration, print_machine};
use crate::rig::{self, Process, network};
use crate::units::count;

const FIRST_RATE: f64 = 4000.0;
const LONGEST_MEDIAN_MICROS: f64 = 10_000.0;
const HALVINGS: usize = 4;
/// SIPp is fastest with a limit on its open calls, and which depends on the machine.
const SIPP_OPEN_CALLS: [u32; 3] = [50, 500, 5000];

#[derive(Args)]
pub struct Generators {
    /// How long each trial lasts
    #[arg(long, default_value = "2s", value_parser = parse_duration)]
    duration: Duration,
}

struct Arena<'a> {
    core: usize,
    target: SocketAddr,
    duration: Duration,
    folder: &'a Path,
}

impl Generators {
    pub fn run(self) -> Result<()> {
        let &[far_core, .., core] = &cores::available()[..] else { bail!("this needs two cores") };
        let (folder, span) = (tempfile::tempdir()?, humantime::format_duration(self.duration));
        print_machine();
        println!(
            "Generator on core {core}, far end on core {far_core}, kernel TCP; {span} a trial.\n"
        );
        let start = |protocol: &str| {
            let target = network::free_address()?;
            let mut far_end = Process::start(
                "far end",
                &format!("load answer {protocol} tcp://{target} --core {far_core}"),
            )?;
            far_end.wait_for("answering")?;
            anyhow::Ok((
                far_end,
                Arena { core, target, duration: self.duration, folder: folder.path() },
            ))
        };
        let (_callee, arena) = start("sip")?;
        let ours = arena.highest_rate("sip")?;
        println!("{:34}{:>12}", "Calls a second, imsplane-lab load", count(ours));
        match rig::find_program("sipp") {
            Some(sipp) => {
                let rates = SIPP_OPEN_CALLS.iter().map(|&open| arena.sipp(&sipp, open));
                let theirs = rates.collect::<Result<Vec<_>>>()?.into_iter().fold(0.0, f64::max);
                println!(
                    "{:34}{:>12}   load offers {:.1}x that",
                    "Calls a second, SIPp",
                    count(theirs),
                    ours / theirs
                );
            }
            None => println!("SIPp skipped: it is not installed"),
        }
        let (_hss, arena) = start("diameter")?;
        println!(
            "{:34}{:>12}",
            "UARs a second, imsplane-lab load",
            count(arena.highest_rate("diameter --mix uar")?)
        );
        Ok(())
    }
}

impl Arena<'_> {
    /// Doubles the rate until it fails, and then halves the gap.
    fn highest_rate(&self, words: &str) -> Result<f64> {
        let (mut held, mut failed) = (0.0, FIRST_RATE);
        while self.holds(words, failed)? {
            (held, failed) = (failed, failed * 2.0);
        }
        for _ in 0..HALVINGS {
            let rate = (held + failed) / 2.0;
            if self.holds(words, rate)? { held = rate } else { failed = rate }
        }
        Ok(held)
    }

    /// Every exchange is completed, and no queue has built up at either end. A stall of the machine
    /// gets a second try.
    fn holds(&self, words: &str, rate: f64) -> Result<bool> {
        let Arena { core, target, duration, .. } = *self;
        let (file, span) = (self.folder.join("load.json"), duration.as_millis());
        let options = format!(
            "--core {core} --rate {rate} --duration {span}ms --timeout 1s --quiet --json {}",
            file.display()
        );
        for _ in 0..2 {
            let _ = fs::remove_file(&file);
            let outcome =
                Process::start("load", &format!("load {words} tcp://{target} {options}"))?
                    .succeed();
            let Ok(results) = fs::read(&file) else { return outcome.map(|()| false) };
            let results: Value = serde_json::from_slice(&results)?;
            let median = results["requests"][0]["latency_us"]["p50"].as_f64().unwrap_or(f64::MAX);
            if outcome.is_ok() && median < LONGEST_MEDIAN_MICROS {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Its rate of successful calls, with the same messages, when it goes as fast as it can.
    fn sipp(&self, program: &Path, open_calls: u32) -> Result<f64> {
        let Arena { core, target, duration, .. } = *self;
        let (own, statistics) =
            (network::free_address()?, self.folder.join(format!("sipp{open_calls}.csv")));
        let mut file = tempfile::tempfile()?;
        file.write_all(
            sip::sipp_scenario(Endpoint { transport: Transport::Tcp, address: own }).as_bytes(),
        )?;
        let (ip, seconds) = (own.ip(), duration.as_secs().max(1));
        let role = format!(
            "outside {core} {} -sf {} -t t1 -i {ip} -mi {ip} -ci {ip} -p {} -r 1000000 -l {open_calls} \
             -timeout {seconds} -nostdin -trace_stat -stf {} {target}",
            program.display(),
            rig::path_of(&file),
            own.port(),
            statistics.display()
        );
        let mut sipp = Process::start("SIPp", &role)?;
        std::thread::sleep(duration);
        rig::wait_for("SIPp to end", || Ok(sipp.has_ended().then_some(())))?;
        let text = fs::read_to_string(&statistics)
            .with_context(|| format!("SIPp failed{}", sipp.last_words()))?;
        let (headings, last) =
            (text.lines().next().unwrap_or_default(), text.lines().last().unwrap_or_default());
        let figure = |name| {
            let cell = headings.split(';').zip(last.split(';')).find(|it| it.0 == name);
            cell.and_then(|it| it.1.parse::<f64>().ok())
                .with_context(|| format!("SIPp's statistics lack {name}"))
        };
        let (made, good) = (figure("OutgoingCall(C)")?, figure("SuccessfulCall(C)")?);
        ensure!(
            good > 0.0 && figure("FailedCall(C)")? == 0.0,
            "SIPp's calls failed{}",
            sipp.last_words()
        );
        Ok(figure("CallRate(C)")? * good / made)
    }
}
