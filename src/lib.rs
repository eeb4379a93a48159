//! The signalling dataplane of an IMS core: Diameter and SIP on pinned polling cores.
//!
//! The library's stable interface is [`main`], which is the `imsplane` command, and [`restoration`],
//! which is for application servers.

use std::ffi::OsString;
use std::process::ExitCode;

use imsplane_hw::sync;

mod control;
mod diameter;
mod ims;
mod nexthop;
pub mod restoration;
mod sheet;
mod sip;
mod store;
mod table;
mod tls;
mod trace;
mod wire;
mod worker;

/// Runs the `imsplane` command with these arguments, of which the first is the program's name.
///
/// `run` takes over the process's handling of SIGTERM and SIGINT, and returns once the node has
/// drained.
///
/// ```
/// use std::process::ExitCode;
///
/// let status = imsplane::main(["imsplane", "check", "docs/examples/sip-proxy.toml"]);
/// assert_eq!(status, ExitCode::SUCCESS);
/// ```
pub fn main(args: impl IntoIterator<Item = impl Into<OsString>>) -> ExitCode {
    control::cli::main(args.into_iter().map(Into::into).collect())
}

/// For this workspace's own tests, benchmarks and lab. Anything here may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::control::config::{self, Config};
    pub use crate::control::dns;
    pub use crate::control::log::{Log, LogReader};
    pub use crate::control::metrics;
    pub use crate::control::node::{Boot, Node};
    pub use crate::control::reference::Reference;
    pub use crate::control::reload::{Reloaded, Reloader};
    pub use crate::control::secret::Secret;
    pub use crate::diameter::Party;
    pub use crate::worker::ports;
    pub use crate::worker::thread::run as run_worker;
    pub use crate::worker::{Phase, Worker, WorkerCounters};

    pub mod ims {
        pub use crate::ims::*;
    }

    pub mod nexthop {
        pub use crate::nexthop::*;
    }

    pub mod trace {
        pub use crate::trace::*;
    }

    pub mod wire {
        pub use crate::wire::*;
    }
}
