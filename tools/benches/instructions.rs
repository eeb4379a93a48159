//! Fails if a message costs a worker more instructions than are recorded, or fewer.

use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    let record = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/instructions.json");
    let mut lab = Command::new(env!("CARGO_BIN_EXE_imsplane-lab"));
    let status = lab.args(["instructions", "--check", record]).status().expect("the lab starts");
    if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
