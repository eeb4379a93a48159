//! The lab: a demo, drills and a benchmark, with imsplane's nodes as real processes.

mod bench;
mod demo;
mod diameter;
mod drill;
mod ims;
mod instructions;
mod load;
mod mme;
mod overload;
mod plan;
mod rig;
mod scale;
mod segments;
mod sip;
mod soak;
mod traffic;
mod units;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use imsplane::internal::Reference;

/// Demo, drills and benchmarks for imsplane
#[derive(Parser)]
#[command(name = "imsplane-lab", version)]
enum Command {
    /// Drive both protocols through a node, and kill an instance of each on the way
    Demo,
    /// Play a procedure with real processes, check what crossed the wire, and draw it
    Drill(drill::Arguments),
    /// Offer any Diameter or SIP node a load, check its answers and measure their latency
    #[command(subcommand)]
    Load(Box<traffic::Load>),
    /// Measure throughput, latency and failover: ours beside freeDiameter and Kamailio, or any node's
    Bench(Box<bench::Bench>),
    /// Turn subscribers and their busy hour into nodes, cores and links
    Plan(plan::Arguments),
    /// Measure what `load` can offer on one core, beside SIPp
    Generators(traffic::Generators),
    /// Measure two workers against one on ports in memory, and what a hand-off costs
    Scale(scale::Scale),
    /// Count the instructions that a worker spends on each message, under callgrind
    Instructions(instructions::Instructions),
    /// Offer instances twice their capacity, under each way of limiting them
    Overload(overload::Overload),
    /// Keep a node at full load through kills, freezes and reloads, and account for every request
    Soak(soak::Soak),
    /// Measure an S-CSCF's memory and calls, and registrations from end to end
    Ims(ims::Ims),
    #[command(flatten)]
    Reference(Reference),
    #[command(hide = true)]
    Child(rig::child::Child),
}

fn main() -> ExitCode {
    end_quietly_when_unread();
    let succeeded = |()| ExitCode::SUCCESS;
    let outcome = match Command::parse() {
        Command::Demo => demo::run().map(succeeded),
        Command::Drill(drill) => drill.run().map(succeeded),
        Command::Load(load) => load.run(),
        Command::Bench(bench) => bench.run().map(succeeded),
        Command::Plan(plan) => plan.run(),
        Command::Generators(generators) => generators.run().map(succeeded),
        Command::Scale(scale) => scale.run().map(succeeded),
        Command::Instructions(instructions) => instructions.run().map(succeeded),
        Command::Overload(overload) => overload.run().map(succeeded),
        Command::Soak(soak) => soak.run().map(succeeded),
        Command::Ims(ims) => ims.run().map(succeeded),
        Command::Reference(it) => {
            it.write(Command::command()).map(succeeded).map_err(anyhow::Error::msg)
        }
        Command::Child(child) => child.run(),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

/// `println!` panics once its reader has gone, as `head` does. A shell expects SIGPIPE's status.
fn end_quietly_when_unread() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| match panic.payload_as_str() {
        Some(why) if why.starts_with("failed printing to") && why.contains("(os error 32)") => {
            std::process::exit(128 + nix::sys::signal::Signal::SIGPIPE as i32)
        }
        _ => report(panic),
    }));
}
