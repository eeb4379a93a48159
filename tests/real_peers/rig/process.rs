//! A child process that cannot outlive its test.

use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use super::wait_until;

pub struct Process {
    name: String,
    child: Child,
    output: NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Process {
        let output = NamedTempFile::new().unwrap();
        let file = || output.as_file().try_clone().unwrap();
        let child = command.stdin(Stdio::null()).stdout(file()).stderr(file()).spawn().unwrap();
        Process { name: format!("{command:?}"), child, output }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.output).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        wait_until(&format!("{} prints {text:?}", self.name), || {
            let ended = self.child.try_wait().unwrap().is_some();
            let printed = self.output().contains(text);
            assert!(printed || !ended, "{} ended without printing {text:?}", self.name);
            printed
        });
    }

    /// From now on, an allocation that takes it this far beyond what it has mapped ends it.
    pub fn cap_memory(&self, mebibytes: usize) {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmData:")).unwrap();
        let mapped = line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10;
        super::run(&format!("prlimit --pid {} --data={}", self.id(), mapped + (mebibytes << 20)));
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until(&format!("{} ends", self.name), || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.output();
            eprintln!(
                "--- {}\n{}",
                self.name,
                &output[output.floor_char_boundary(output.len().saturating_sub(6000))..]
            );
        }
    }
}
