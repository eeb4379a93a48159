//! What the tests are set up with.

mod browser;
mod capture;
mod doctor;
mod node;
mod process;
pub mod sipp;

use std::process::Command;
use std::time::{Duration, Instant};

pub use browser::Browser;
pub use capture::Capture;
pub use doctor::Diagnosis;
use nix::sched::{CloneFlags, unshare};
pub use node::Node;
pub use process::Process;

use crate::needs;

/// How long anything may take. It is there to end a failing test, and measures nothing.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Moves this test's thread, and all that it starts, to a new network namespace with only a
/// loopback interface. Nothing can leave it, and every port is free. False if the test must be skipped.
pub fn isolate() -> bool {
    if !needs::root() {
        return false;
    }
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    run("ip link set lo up");
    true
}

/// Runs a command whose words hold no spaces, and returns what it printed. It must succeed.
pub fn run(line: &str) -> String {
    let output = command(line).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
