//! The command line.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use imsplane_hw::host::Host;

use super::config::log::Format;
use super::config::{Config, Findings};
use super::reference::Reference;
use super::{ctl, daemon, doctor, explain, init, log};
use crate::ims::hss;

/// The signalling dataplane of an IMS core
#[derive(Parser)]
#[command(name = "imsplane", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print a commented configuration to start from
    Init(init::Arguments),
    /// Run a node until SIGTERM or SIGINT. SIGHUP has it read its file again
    Run {
        /// The node's configuration
        file: PathBuf,
    },
    /// Check a configuration, without opening any port
    Check {
        /// The configuration to check
        file: PathBuf,
    },
    /// Say what on this host would hold a configuration back, and how to mend it. Changes nothing
    Doctor {
        /// The configuration that the host is to run
        file: PathBuf,
    },
    /// Ask a running node how it is, change it, and have a CFS move users
    Ctl(Box<ctl::Arguments>),
    /// Try a user's filter criteria, without a node
    #[command(subcommand)]
    Ifc(explain::Command),
    /// Manage the subscribers of an HSS, whether or not it is running
    #[command(subcommand)]
    Subscriber(Box<hss::command::Command>),
    #[command(flatten)]
    Reference(Reference),
}

pub fn main(args: Vec<OsString>) -> ExitCode {
    let outcome = match Arguments::try_parse_from(args) {
        Ok(Arguments { command: Command::Run { file } }) => run(&file),
        Ok(Arguments { command: Command::Check { file } }) => {
            load(&file).map(|_| println!("{}: ok", file.display()))
        }
        Ok(Arguments { command: Command::Init(arguments) }) => return arguments.run(),
        Ok(Arguments { command: Command::Reference(reference) }) => {
            reference.write(Arguments::command()).map_err(|why| format!("error: {why}"))
        }
        Ok(Arguments { command: Command::Doctor { file } }) => examine(&file),
        Ok(Arguments { command: Command::Ctl(arguments) }) => return arguments.run(),
        Ok(Arguments { command: Command::Ifc(command) }) => command.run(),
        Ok(Arguments { command: Command::Subscriber(command) }) => {
            load(command.config()).and_then(|config| hss::command::main(*command, &config))
        }
        Err(usage) => {
            let _ = usage.print();
            return if usage.use_stderr() { ExitCode::from(2) } else { ExitCode::SUCCESS };
        }
    };
    outcome.map_or_else(
        |message| {
            eprintln!("{message}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Fails if the node would not start.
fn examine(file: &Path) -> Result<(), String> {
    let report = doctor::examine(&load(file)?, &Host::read());
    let summary = format!("{}: {}", file.display(), report.summary());
    // A reader such as `head` may have gone.
    let _ = write!(io::stdout(), "{report}");
    if report.has_errors() {
        return Err(summary);
    }
    let _ = writeln!(io::stdout(), "{summary}");
    Ok(())
}

fn run(file: &Path) -> Result<(), String> {
    let (config, warnings) = read(file)?;
    log::install(&config.log);
    match config.log.format {
        Format::Text => show(&warnings),
        Format::Json => warnings.lines().iter().for_each(|warning| tracing::warn!("{warning}")),
    }
    daemon::run(config).map_err(|error| format!("error: {error}"))
}

fn load(file: &Path) -> Result<Config, String> {
    let (config, warnings) = read(file)?;
    show(&warnings);
    Ok(config)
}

fn read(file: &Path) -> Result<(Config, Findings), String> {
    let name = file.display().to_string();
    let bytes =
        std::fs::read(file).map_err(|error| format!("error: cannot read {name}: {error}"))?;
    Config::parse(file, &bytes).map_err(|errors| errors.to_string())
}

fn show(warnings: &Findings) {
    if !warnings.is_empty() {
        eprintln!("{warnings}");
    }
}
