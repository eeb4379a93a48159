//! A Knot DNS server of the lab's own, with one zone that one key may update.

use std::fs;
use std::net::IpAddr;

use anyhow::{Context, Result};
use imsplane_hw::cores;
use tempfile::TempDir;

use super::{Process, find_program, network};

const ZONE: &str = "$TTL 1\n@ SOA ns admin 1 1 1 1 1\n@ NS ns\nns A 127.0.0.1\n";

pub struct Knot {
    _server: Process,
    ip: IpAddr,
    folder: TempDir,
}

impl Knot {
    /// On port 53, so in a namespace.
    pub fn start(ip: IpAddr, zone: &str) -> Result<Knot> {
        let program = find_program("knotd").zip(find_program("kdig"));
        let (program, _) =
            program.context("`knotd` or `kdig` is not installed (Debian: knot, knot-dnsutils)")?;
        let folder = tempfile::tempdir()?;
        let path = folder.path().display();
        let config = format!(
            "server:\n  listen: {ip}\n  rundir: {path}\ndatabase:\n  storage: {path}\n\
             log:\n  - target: stderr\n    any: info\ninclude: {path}/key\n\
             acl:\n  - id: lab\n    key: lab\n    action: update\n\
             zone:\n  - domain: {zone}\n    file: {path}/zone\n    acl: lab\n"
        );
        let key = network::run("keymgr", "-t lab hmac-sha256")?;
        for (name, text) in [("knot.conf", &*config), ("key", &key), ("zone", ZONE)] {
            fs::write(folder.path().join(name), text)?;
        }
        let core = cores::available()[0];
        let role = format!("outside {core} {} -c {path}/knot.conf", program.display());
        let mut server = Process::start("Knot", &role)?;
        server.wait_for("server started")?;
        server.wait_for("loaded, serial")?;
        Ok(Knot { _server: server, ip, folder })
    }

    pub fn key_file(&self) -> String {
        self.folder.path().join("key").display().to_string()
    }

    /// The data of its records of this name and type, sorted.
    pub fn look_up(&self, name: &str, kind: &str) -> Result<Vec<String>> {
        let printed = network::run("kdig", &format!("@{} +short {name} {kind}", self.ip))?;
        let mut records =
            Vec::from_iter(printed.lines().filter(|it| !it.is_empty()).map(String::from));
        records.sort();
        Ok(records)
    }
}
