//! The core of the transfer storm, with a process for each node.

use std::net::SocketAddr;

use anyhow::Result;
use nix::sys::signal::Signal::SIGKILL;

use super::TransferStorm;
use crate::diameter::HSS;
use crate::ims::operator::{Ctl, Operator, WHOLE_REGISTRATION};
use crate::ims::stand::addresses;
use crate::ims::storm::nodes::Victim;
use crate::ims::storm::site::{Site, await_heartbeats};
use crate::ims::users::DOMAIN;
use crate::rig::{Process, metric};

/// By [`Victim`]: the source, and the two targets.
pub const NAMES: [[&str; 3]; 2] = [["scscf1", "scscf2", "scscf3"], ["pcscf1", "pcscf2", "pcscf3"]];

pub struct Nodes {
    /// As [`NAMES`].
    pub addresses: [[SocketAddr; 3]; 2],
    pub operator: Operator,
    cfs: SocketAddr,
    /// The first six are as [`NAMES`].
    processes: Vec<Process>,
    pub site: Site,
}

impl Nodes {
    /// The I-CSCF gives everyone to the first S-CSCF.
    pub fn start(storm: &TransferStorm) -> Result<Nodes> {
        let all @ [s1, s2, s3, p1, p2, p3, icscf, cfd, cfs] = addresses()?;
        let addresses @ [scscfs, pcscfs] = [[s1, s2, s3], [p1, p2, p3]];
        let (services, keys) = (services(cfd), format!("cfs = ['cfs.{DOMAIN}']"));
        let site = Site::start((storm.users, Some(&services)), &keys, &all, storm.answer_timeout)?;
        let (operator, common) = (Operator::new(DOMAIN, site.folder())?, &site.common_keys);
        let obeys = format!("cfs = ['{}']", cfs.ip());

        let mut processes = Vec::new();
        let keys = format!("icscf = 'sip:{icscf}'\nhss = '{HSS}'\n{obeys}");
        for (name, at) in NAMES[0].into_iter().zip(scscfs) {
            processes.push(site.with_cx(name, site.cscf("scscf", at, &keys, &pcscfs))?);
        }
        let keys = format!("icscf = 'sip:{icscf}'\ndomains = ['{DOMAIN}']\n{obeys}");
        for (name, at) in NAMES[1].into_iter().zip(pcscfs) {
            processes.push(Process::node(name, &site.cscf("pcscf", at, &keys, &scscfs))?);
        }
        let entry = |it| format!("{{ name = 'sip:{it}', priority = {} }},", u8::from(it != s1));
        let keys = format!("hss = '{HSS}'\nscscfs = [{}]\n{obeys}", scscfs.map(entry).concat());
        processes.push(site.with_cx("icscf", site.cscf("icscf", icscf, &keys, &scscfs))?);
        let config = format!("[cfd]\nlisten = ['udp://{cfd}']\n{common}\n{}", operator.store());
        processes.push(Process::node("cfd", &config)?);
        let nodes = NAMES.as_flattened().iter().zip(all).map(|(&name, at)| (name, &name[..5], at));
        let seconds = (5 * storm.answer_timeout).as_secs().clamp(1, 30);
        let config = format!(
            "{}[cfs]\nlisten = ['udp://{cfs}']\nhss = '{HSS}'\nmove_timeout = '{seconds}s'\n\
             {common}\n{}",
            operator.admin_table(cfs),
            operator.cfs_keys(nodes.chain([("icscf", "icscf", icscf)]))
        );
        processes.push(site.with_cx("cfs", config)?);
        await_heartbeats(&[&scscfs[..], &pcscfs, &[icscf]].concat())?;
        Ok(Nodes { addresses, operator, cfs, processes, site })
    }

    pub fn ctl(&self, words: &str) -> Result<Ctl> {
        self.operator.ctl(self.cfs, words)
    }

    pub fn kill_source(&self, role: Victim) -> Result<()> {
        self.processes[NAMES[0].len() * role as usize].signal(SIGKILL)
    }

    /// The users that each target says it has.
    pub fn users_at_targets(&self, role: Victim) -> Result<[u64; 2]> {
        let name = ["imsplane_scscf_users", "imsplane_pcscf_registrations"][role as usize];
        let [_, first, second] = self.addresses[role as usize];
        Ok([metric(first, name)?[0], metric(second, name)?[0]])
    }

    pub fn last_words(&mut self) -> String {
        String::from_iter(self.processes.iter_mut().map(Process::last_words))
            + &self.site.last_words()
    }
}

fn services(cfd: SocketAddr) -> String {
    format!(
        "<ServiceProfile><InitialFilterCriteria><Priority>1</Priority>\
         <TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>\
         <SPT><Group>0</Group><Method>REGISTER</Method></SPT></TriggerPoint>\
         <ApplicationServer><ServerName>sip:{cfd}</ServerName><DefaultHandling>0</DefaultHandling>\
         {WHOLE_REGISTRATION}</ApplicationServer></InitialFilterCriteria></ServiceProfile>"
    )
}
