//! What a subject has around it, where that is more than the usual few connections.

mod cx;
mod idle;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
pub use cx::CrowdedCx;
pub use idle::IdleConnections;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::units::count;

/// For what a process has open besides the crowd.
const SPARE_FILES: u64 = 200;

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Crowds")]
pub struct Sizes {
    /// The Diameter clients of `cx-peers`
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(2..=10_000))]
    pub peers: u16,
    /// The instances of `cx-pool` and `message-pool`
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u8).range(2..=128))]
    pub instances: u8,
    /// The TCP connections of `message-idle`
    #[arg(long, default_value_t = 50_000, value_name = "COUNT", value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub idle_connections: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Crowd {
    /// Diameter clients, which take turns to send.
    BusyPeers(usize),
    /// Diameter clients, of which one sends.
    QuietPeers(usize),
    Instances(usize),
    /// SIP connections on which nothing is sent.
    Idle(usize),
}

impl Crowd {
    pub fn size(self) -> usize {
        let (Crowd::BusyPeers(size)
        | Crowd::QuietPeers(size)
        | Crowd::Instances(size)
        | Crowd::Idle(size)) = self;
        size
    }

    pub fn describe(self) -> String {
        let size = count(self.size() as f64);
        match self {
            Crowd::BusyPeers(_) => format!("{size} peers"),
            Crowd::QuietPeers(_) => format!("1 of {size} busy"),
            Crowd::Instances(_) => format!("{size} instances"),
            Crowd::Idle(_) => format!("{size} idle"),
        }
    }

    /// Raises the limit of open files, for this process and for those that it starts.
    pub fn make_room(self) -> Result<()> {
        let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let files = soft.max(self.size() as u64 + SPARE_FILES);
        ensure!(
            setrlimit(Resource::RLIMIT_NOFILE, files, files.max(hard)).is_ok(),
            "it takes {} open files, and the hard limit of {} cannot be raised",
            count(files as f64),
            count(hard as f64)
        );
        Ok(())
    }
}
