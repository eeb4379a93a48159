//! The core of the storm, with a process for each node.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::Storm;
use crate::diameter::{AGENT, HSS};
use crate::ims::chain::start_hss;
use crate::ims::stand::{UP, addresses, cx_config};
use crate::ims::users::DOMAIN;
use crate::rig::{self, PATIENCE, Process};

/// The first of the two that have this role.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Victim {
    Scscf,
    Pcscf,
}

pub struct Nodes {
    pub pcscfs: [SocketAddr; 2],
    scscfs: [SocketAddr; 2],
    pub hss_proxy: SocketAddr,
    /// The victims come first, in their order.
    processes: Vec<Process>,
    _folder: TempDir,
}

impl Nodes {
    pub fn start(storm: &Storm, restores: bool) -> Result<Nodes> {
        let all @ [p1, p2, s1, s2, icscf] = addresses()?;
        let (pcscfs, scscfs, folder) = ([p1, p2], [s1, s2], TempDir::new()?);
        let store = folder.path().join("subscribers.db").display().to_string();
        let keys = format!("restoration.enabled = {restores}");
        let (hss, hss_proxy) = start_hss(&store, &keys, folder.path(), storm.users.into(), None)?;

        let timeout = format!("answer_timeout = '{}ms'", storm.answer_timeout.as_millis());
        let trust = String::from_iter(all.map(|it| format!("'{}',", it.ip())));
        // The pool gives it heartbeats with `watched`. Its metrics are at its SIP port, on TCP.
        let cscf = |role: &str, at: SocketAddr, keys: &str, watched: [SocketAddr; 2]| {
            let secret = folder.path().join(format!("{at}.secret"));
            let watched = watched.map(|it| format!("{{ connect = 'udp://{it}' }}")).join(", ");
            format!(
                "[dataplane]
                secret_file = {secret:?}
                [admin]
                listen = '{at}'
                [{role}]
                listen = ['udp://{at}']
                trust = [{trust}]
                {timeout}
                restoration.enabled = {restores}
                {keys}
                [[{role}.pool]]
                name = 'watched'
                instances = [{watched}]
                {timeout}\n"
            )
        };
        let with_cx = |name: &str, config: String| {
            let mut node = Process::node(name, &(config + &cx_config(name, AGENT, hss_proxy)))?;
            node.wait_for(&format!("{AGENT} of pool cx{UP}")).map(|_| node)
        };
        let hold = if restores { "10s" } else { "0s" };
        let keys = format!("icscf = 'sip:{icscf}'\nhss = '{HSS}'\nrestoration.hold = '{hold}'");
        let scscf1 = with_cx("scscf1", cscf("scscf", s1, &keys, pcscfs))?;
        let scscf2 = with_cx("scscf2", cscf("scscf", s2, &keys, pcscfs))?;
        let keys =
            format!("hss = '{HSS}'\nscscfs = [{{ name = 'sip:{s1}' }}, {{ name = 'sip:{s2}' }}]");
        let interrogating = with_cx("icscf", cscf("icscf", icscf, &keys, scscfs))?;
        let keys = format!("icscf = 'sip:{icscf}'\ndomains = ['{DOMAIN}']");
        let pcscf1 = Process::node("pcscf1", &cscf("pcscf", p1, &keys, scscfs))?;
        let pcscf2 = Process::node("pcscf2", &cscf("pcscf", p2, &keys, scscfs))?;

        for node in all {
            let is_ready =
                || Ok((!metric(node, "imsplane_instance_up")?.contains(&0)).then_some(()));
            rig::wait_for("the CSCFs to hear each other", is_ready)?;
        }
        let mut processes = vec![scscf1, pcscf1, scscf2, pcscf2, interrogating];
        processes.extend(hss);
        Ok(Nodes { pcscfs, scscfs, hss_proxy, processes, _folder: folder })
    }

    pub fn address(&self, victim: Victim) -> SocketAddr {
        [self.scscfs[0], self.pcscfs[0]][victim as usize]
    }

    pub fn signal(&self, victim: Victim, signal: Signal) -> Result<()> {
        self.processes[victim as usize].signal(signal)
    }

    /// By the S-CSCF that survives, so far.
    pub fn requests_held(&self) -> Result<u64> {
        Ok(metric(self.scscfs[1], "imsplane_scscf_requests_held_total")?[0])
    }

    pub fn last_words(&mut self) -> String {
        self.processes.iter_mut().map(Process::last_words).collect()
    }
}

/// The values of its series, of which there is at least one.
fn metric(node: SocketAddr, name: &str) -> Result<Vec<u64>> {
    let (mut stream, mut page) = (TcpStream::connect(node)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    let value = |line: &str| line.strip_prefix(name)?.rsplit(' ').next()?.parse().ok();
    let values = Vec::from_iter(page.lines().filter_map(value));
    ensure!(!values.is_empty(), "the metrics of {node} lack {name}");
    Ok(values)
}
