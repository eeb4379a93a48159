//! What every experiment is set up with: processes, addresses and namespaces.

pub mod child;
pub mod knot;
mod metrics;
pub mod network;
pub mod postgres;
mod process;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
pub use metrics::metric;
pub use process::Process;

/// How long any step may take. It is there to end a run that has failed, and measures nothing.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// What a stand-in prints once it can be used.
pub const READY: &str = "is ready";

pub fn say_ready() {
    println!("{READY}");
}

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Asks until there is an answer. `what` completes "gave up waiting for".
pub fn wait_for<T>(what: &str, mut ask: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(answer) = ask()? {
            return Ok(answer);
        }
        ensure!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Looks on the `PATH`, and where Debian keeps daemons.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    folders.map(|folder| folder.join(name)).find(|file| file.is_file())
}

/// A path by which a child can open a file of ours that has no name, and so leaves no litter.
pub fn path_of(file: &File) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd())
}
