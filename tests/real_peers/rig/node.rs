//! `imsplane run`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::{Deref, DerefMut};
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::NamedTempFile;

use super::Process;

pub struct Node {
    process: Process,
    _file: NamedTempFile,
}

impl Node {
    /// Returns once the node is ready.
    pub fn start(config: &str) -> Node {
        let mut node = Node::spawn(config);
        node.wait_for("INFO ready");
        node
    }

    pub fn spawn(config: &str) -> Node {
        let mut file = NamedTempFile::with_suffix(".toml").unwrap();
        file.write_all(config.as_bytes()).unwrap();
        let process = Process::start(
            Command::new(env!("CARGO_BIN_EXE_imsplane")).arg("run").arg(file.path()),
        );
        Node { process, _file: file }
    }

    /// One series of `/metrics`, without `imsplane_`. The configuration needs an `[admin]` table.
    pub fn metric(&self, series: &str) -> u64 {
        let mut http = TcpStream::connect("127.0.0.1:9090").unwrap();
        http.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut text = String::new();
        http.read_to_string(&mut text).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("imsplane_{series} ")));
        value.unwrap_or_else(|| panic!("no {series} in:\n{text}")).parse().unwrap()
    }

    pub fn drops(&self, stage: &str, reason: &str) -> u64 {
        self.metric(&format!("drops_total{{stage=\"{stage}\",reason=\"{reason}\"}}"))
    }

    /// Sends SIGTERM, and expects a clean exit.
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.wait().success());
    }
}

impl Deref for Node {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
