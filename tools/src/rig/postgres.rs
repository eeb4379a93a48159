//! A PostgreSQL server of the lab's own, with its default settings, in a temporary folder.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{User, geteuid, setgid, setuid};
use tempfile::TempDir;

use super::{Process, find_program, network, wait_for};

pub struct Postgres {
    pub url: String,
    server: Process,
    _folder: TempDir,
}

impl Postgres {
    /// None if it is not installed.
    pub fn start() -> Result<Option<Postgres>> {
        if programs().is_none() {
            return Ok(None);
        }
        let (folder, address) = (tempfile::tempdir()?, network::free_address()?);
        let role = ["postgres", &address.to_string(), &folder.path().display().to_string()];
        let mut server = Process::start_with("PostgreSQL", role)?;
        server.wait_for("ready to accept connections")?;
        Ok(Some(Postgres {
            url: format!("postgres://lab@{address}/postgres"),
            server,
            _folder: folder,
        }))
    }
}

impl Drop for Postgres {
    /// Were it killed, it would leave its shared memory behind.
    fn drop(&mut self) {
        if !self.server.has_ended() && self.server.signal(Signal::SIGQUIT).is_ok() {
            let _ = wait_for("PostgreSQL to stop", || Ok(self.server.has_ended().then_some(())));
        }
    }
}

/// The folder that has them. Debian keeps it off the `PATH`.
fn programs() -> Option<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let debian = versions.map(|it| it.path().join("bin/initdb")).filter(|it| it.is_file()).max();
    Some(find_program("initdb").or(debian)?.parent()?.to_owned())
}

/// Becomes the server.
pub fn serve(address: SocketAddr, folder: &Path) -> Result<()> {
    let programs = programs().context("PostgreSQL is not installed")?;
    std::env::set_current_dir(folder)?;
    // It refuses to run as root.
    if geteuid().is_root() {
        let User { uid, gid, .. } =
            User::from_name("nobody")?.context("there is no user nobody")?;
        chown(folder, Some(uid.as_raw()), Some(gid.as_raw()))?;
        setgid(gid)?;
        setuid(uid)?;
    }
    // A change of user clears this.
    set_pdeathsig(Signal::SIGQUIT)?;
    let options = [
        "--pgdata=data",
        "--username=lab",
        "--auth=trust",
        "--no-sync",
        "--no-locale",
        "--encoding=UTF8",
    ];
    ensure!(
        Command::new(programs.join("initdb")).args(options).status()?.success(),
        "initdb failed"
    );
    fs::write("data/pg_hba.conf", "host all lab 127.0.0.0/8 trust\n")?;
    let (ip, port) = (address.ip().to_string(), address.port().to_string());
    Err(Command::new(programs.join("postgres"))
        .args(["-D", "data", "-k", "", "-h", &ip, "-p", &port])
        .exec()
        .into())
}
