//! `imsplane-lab drill`: a procedure played by real processes, and judged by what crossed the wire.
//!
//! A drill is a function that is given a [`Stage`], and a line in [`DRILLS`].

pub mod capture;
mod checks;
mod hss;
mod ims;
mod ladder;
mod redundancy;
mod script;
mod seen;
mod selection;
mod sites;
mod slf;
pub mod stage;

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use clap::builder::PossibleValuesParser;
use clap::{Args, Subcommand};
use seen::Party;
use stage::Stage;

use crate::ims::{Storm, TransferStorm};

const DRILLS: &[Drill] = &[
    hss::PROXY,
    hss::FAILOVER,
    hss::INITIATED,
    selection::DRILL,
    sites::DRILL,
    slf::DRILL,
    redundancy::DRILL,
    ims::register::DRILL,
    ims::call::CALL,
    ims::call::UNREGISTERED,
    ims::call::FROM_AS,
    ims::chain::DRILL,
    ims::retarget::STOP,
    ims::retarget::PROFILE,
    ims::retarget::HEADER,
    ims::retarget::DEFERRED,
    ims::retarget::SAME_USER,
    ims::node::next_hop::DOWN,
    ims::node::next_hop::TIMEOUT,
    ims::node::next_hop::RESELECTION,
    ims::node::restart::TERMINATING,
    ims::node::restart::ORIGINATING,
    ims::node::restart::FROM_AS,
    ims::node::restart::INDICATOR,
    ims::node::restart::CHALLENGE,
    ims::node::lost::CALLER,
    ims::node::lost::CALLEE,
    ims::pcscf::private::DOWN,
    ims::pcscf::private::HELD,
    ims::pcscf::private::LOST_CONTEXT,
    ims::pcscf::from_as::DRILL,
    ims::pcscf::sgsn::DRILL,
    ims::pcscf::standard::DRILL,
    ims::transfer::pcscf::DRILL,
    ims::transfer::scscf::DRILL,
    ims::transfer::failed_node::DRILL,
    ims::transfer::roaming::DRILL,
    ims::transfer::stock_phone::DRILL,
    ims::transfer::scale_dns::DRILL,
];

struct Drill {
    name: &'static str,
    /// What must hold.
    outcome: &'static str,
    /// From left to right on the ladder.
    parties: &'static [Party],
    play: fn(&mut Stage) -> Result<()>,
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(disable_help_subcommand = true)]
pub struct Arguments {
    #[command(subcommand)]
    at_scale: Option<AtScale>,
    /// The drill to play
    #[arg(
        required_unless_present = "list",
        value_parser = PossibleValuesParser::new(DRILLS.iter().map(|drill| drill.name)),
        hide_possible_values = true
    )]
    name: Option<String>,
    /// Name the drills
    #[arg(long, exclusive = true)]
    list: bool,
    /// Save every packet, even if the drill fails
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
}

/// Too large to capture and draw, and with flags of its own.
#[derive(Subcommand)]
enum AtScale {
    /// Kill an S-CSCF and a P-CSCF under 100,000 phones, with restoration on and off
    #[command(name = Storm::NAME)]
    Restoration(Storm),
    /// Drain a P-CSCF and an S-CSCF of 100,000 phones, 5,000 of them in calls
    #[command(name = TransferStorm::NAME)]
    Transfer(TransferStorm),
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        match self.at_scale {
            Some(AtScale::Restoration(storm)) => return storm.run(),
            Some(AtScale::Transfer(storm)) => return storm.run(),
            None => {}
        }
        let Some(drill) = DRILLS.iter().find(|drill| Some(drill.name) == self.name.as_deref())
        else {
            let width = DRILLS.iter().map(|drill| drill.name.len()).max().unwrap_or_default();
            DRILLS.iter().for_each(|drill| println!("{:width$}  {}", drill.name, drill.outcome));
            println!("{:width$}  {}", Storm::NAME, Storm::OUTCOME);
            println!("{:width$}  {}", TransferStorm::NAME, TransferStorm::OUTCOME);
            return Ok(());
        };
        let create = |path: &PathBuf| {
            File::create(path).with_context(|| format!("cannot write {}", path.display()))
        };
        let pcap = self.pcap.as_ref().map(create).transpose()?;

        let mut stage = Stage::new(drill.parties)?;
        let played = (drill.play)(&mut stage);
        let outcome = stage.close().and(played);
        pcap.map(|file| stage.write_pcap(file)).transpose()?;
        println!("{}", stage.ladder());
        outcome
            .map_err(|error| anyhow!("{} failed: {error:#}{}", drill.name, stage.last_words()))?;
        println!("{} held: {}", drill.name, drill.outcome);
        Ok(())
    }
}
