//! The core of the storm, with a process for each node.

use std::net::SocketAddr;

use anyhow::Result;
use nix::sys::signal::Signal;

use super::Storm;
use super::site::{Site, await_heartbeats};
use crate::diameter::HSS;
use crate::ims::stand::addresses;
use crate::ims::users::DOMAIN;
use crate::rig::{Process, metric};

/// The first of those that have this role.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Victim {
    Scscf,
    Pcscf,
}

pub struct Nodes {
    pub pcscfs: [SocketAddr; 2],
    scscfs: [SocketAddr; 2],
    /// The victims come first, in their order.
    processes: Vec<Process>,
    pub site: Site,
}

impl Nodes {
    pub fn start(storm: &Storm, restores: bool) -> Result<Nodes> {
        let all @ [p1, p2, s1, s2, icscf] = addresses()?;
        let (pcscfs, scscfs) = ([p1, p2], [s1, s2]);
        let enabled = format!("restoration.enabled = {restores}");
        let site = Site::start((storm.users, None), &enabled, &all, storm.answer_timeout)?;
        let cscf = |role: &str, at: SocketAddr, keys: &str, watched: [SocketAddr; 2]| {
            site.cscf(role, at, &format!("{enabled}\n{keys}"), &watched)
        };
        let hold = if restores { "10s" } else { "0s" };
        let keys = format!("icscf = 'sip:{icscf}'\nhss = '{HSS}'\nrestoration.hold = '{hold}'");
        let scscf1 = site.with_cx("scscf1", cscf("scscf", s1, &keys, pcscfs))?;
        let scscf2 = site.with_cx("scscf2", cscf("scscf", s2, &keys, pcscfs))?;
        let keys =
            format!("hss = '{HSS}'\nscscfs = [{{ name = 'sip:{s1}' }}, {{ name = 'sip:{s2}' }}]");
        let interrogating = site.with_cx("icscf", cscf("icscf", icscf, &keys, scscfs))?;
        let keys = format!("icscf = 'sip:{icscf}'\ndomains = ['{DOMAIN}']");
        let pcscf1 = Process::node("pcscf1", &cscf("pcscf", p1, &keys, scscfs))?;
        let pcscf2 = Process::node("pcscf2", &cscf("pcscf", p2, &keys, scscfs))?;
        await_heartbeats(&all)?;
        let processes = vec![scscf1, pcscf1, scscf2, pcscf2, interrogating];
        Ok(Nodes { pcscfs, scscfs, processes, site })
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
        String::from_iter(self.processes.iter_mut().map(Process::last_words))
            + &self.site.last_words()
    }
}
