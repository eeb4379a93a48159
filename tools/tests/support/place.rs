//! Running the lab and nodes on an address of a test's own.

#![allow(dead_code, reason = "each test binary uses its own part of this")]

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

/// A folder, and a loopback address that no other test has.
pub struct Place {
    pub folder: tempfile::TempDir,
    pub ip: String,
}

/// It is killed when dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Running {
    /// Once it has written this to standard error.
    pub fn after(command: &mut Command, text: &str) -> Running {
        let mut running =
            Running(command.stderr(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap());
        let mut lines =
            BufReader::new(running.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut said = String::new();
        assert!(lines.by_ref().inspect(|it| said += it).any(|it| it.contains(text)), "{said}");
        thread::spawn(move || lines.count());
        running
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id().cast_signed()), signal).unwrap();
    }
}

impl Place {
    pub fn new() -> Place {
        let ip = format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        Place { folder: tempfile::tempdir().unwrap(), ip }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `IP` in its words is the place's address.
    pub fn command(&self, program: &str, words: &str) -> Command {
        let mut command = Command::new(program);
        command.args(words.replace("IP", &self.ip).split_whitespace()).current_dir(&self.folder);
        command.stdin(Stdio::null());
        command
    }

    pub fn lab(&self, words: &str) -> Command {
        self.command(env!("CARGO_BIN_EXE_imsplane-lab"), words)
    }

    pub fn imsplane(&self, words: &str) -> Command {
        self.lab(&format!("child {} node {words}", std::process::id()))
    }

    pub fn run(&self, program: &str, words: &str) -> String {
        let output = self.command(program, words).output().unwrap();
        assert!(output.status.success(), "{program} {words}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// A node with 50 of the load's users.
    pub fn node(&self, config: &str) -> Running {
        fs::write(self.path("node.toml"), config.replace("IP", &self.ip)).unwrap();
        fs::write(
            self.path("users.csv"),
            self.lab("load users --users 50").output().unwrap().stdout,
        )
        .unwrap();
        let import = self.imsplane("subscriber import node.toml users.csv").output().unwrap();
        assert!(import.status.success(), "{import:?}");
        Running::after(&mut self.imsplane("run node.toml"), "INFO ready")
    }

    pub fn far_end(&self, words: &str) -> Running {
        Running::after(&mut self.lab(&format!("load answer {words} --duration 5m")), "answering")
    }

    pub fn load(&self, words: &str) -> Value {
        let timeout = if words.contains("--timeout") { "" } else { "--timeout 30s" };
        let output =
            self.lab(&format!("load {words} {timeout} --json load.json")).output().unwrap();
        let [printed, errors] =
            [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        assert!(printed.contains("exchanges completed"), "{printed}{errors}");
        println!("{printed}");
        self.results()
    }

    pub fn results(&self) -> Value {
        serde_json::from_slice(&fs::read(self.path("load.json")).unwrap()).unwrap()
    }
}

/// By request, how many were answered well. No other outcome may have occurred.
#[track_caller]
pub fn answered(results: &Value) -> Value {
    let rows = results["requests"].as_array().unwrap();
    assert!(rows.iter().all(|it| it["ok"] == it["sent"]) && results["strays"] == 0, "{results}");
    Value::from_iter(
        rows.iter().map(|it| (it["name"].as_str().unwrap().to_owned(), it["ok"].clone())),
    )
}
