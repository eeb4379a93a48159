//! What this executable does when the lab starts it as a child.

use std::io;
use std::net::SocketAddr;
use std::process::{Command, ExitCode, Stdio};
use std::thread;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use imsplane_hw::cores;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{getpgrp, getppid};

use crate::bench::bare::Relay;
use crate::diameter::StandIn;
use crate::sip;

#[derive(Args)]
pub struct Child {
    /// The lab's process id
    parent: i32,
    #[command(subcommand)]
    role: Role,
}

#[derive(Subcommand)]
enum Role {
    /// The `imsplane` command
    Node {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    #[command(subcommand)]
    Load(Box<crate::traffic::Load>),
    Diameter(StandIn),
    SipHop {
        caller: SocketAddr,
        listen: SocketAddr,
    },
    SipAgent(sip::agent::Agent),
    ServingNode(crate::mme::process::ServingNode),
    BareRelay(Relay),
    Postgres {
        listen: SocketAddr,
        folder: std::path::PathBuf,
    },
    /// Someone else's program on one core
    Outside {
        core: usize,
        #[arg(trailing_var_arg = true, required = true)]
        command: Vec<String>,
    },
}

impl Child {
    pub fn run(self) -> Result<ExitCode> {
        // An outside program's own children would not inherit this: see `keep`.
        if !matches!(self.role, Role::Outside { .. }) {
            set_pdeathsig(Signal::SIGKILL)?;
        }
        ensure!(getppid().as_raw() == self.parent, "the lab has gone");
        match self.role {
            Role::Node { arguments } => {
                return Ok(imsplane::main(["imsplane".to_owned()].into_iter().chain(arguments)));
            }
            Role::Load(load) => return load.run(),
            Role::Diameter(stand_in) => stand_in.run(),
            Role::SipHop { caller, listen } => sip::stand_in(caller, listen),
            Role::SipAgent(agent) => agent.run(),
            Role::ServingNode(node) => node.run(),
            Role::BareRelay(relay) => relay.run(),
            Role::Postgres { listen, folder } => super::postgres::serve(listen, &folder),
            Role::Outside { core, command } => keep(core, &command),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

/// Runs the program until it ends or our standard input does, and then kills all that it forked.
fn keep(core: usize, command: &[String]) -> Result<()> {
    cores::pin(core)?;
    let mut program = Command::new(&command[0])
        .args(&command[1..])
        .stdin(Stdio::null())
        .spawn()
        .with_context(|| format!("cannot start {}", command[0]))?;
    let end_group = || killpg(getpgrp(), Signal::SIGKILL);
    thread::spawn(move || (program.wait(), end_group()));
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    Ok(end_group()?)
}
