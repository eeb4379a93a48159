//! The bed's nodes, each a process. There are two S-CSCFs, so that a call crosses from one to another.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use imsplane_hw::cores;
use tempfile::TempDir;

use super::server;
use crate::diameter::{self, AGENT, HSS};
use crate::drill::stage::{DIAMETER_PORT, SIP_PORT};
use crate::ims::chain::{self, INSTANCE};
use crate::ims::stand::{self, ANSWER_TIMEOUT, UP, cx_config};
use crate::ims::users::DOMAIN;
use crate::plan::costs::ByNode;
use crate::plan::procedure::Party::{self, Hss, HssProxy, Icscf, Pcscf, Phone, Scscf, Server};
use crate::rig::Process;

const PARTIES: [Party; 8] = [Phone, Server, Pcscf, Icscf, Scscf, Scscf, HssProxy, Hss];
/// Small enough to be full before anything is measured. Each new transaction then pays for the end
/// of an old one, as in a node that has run for a while.
const MAX_TRANSACTIONS: usize = 8192;

/// In the order of [`PARTIES`], each on a host address of its own.
#[derive(Clone, Copy)]
pub struct Addresses([SocketAddr; 8]);

pub struct Nodes {
    processes: Vec<(Party, Process)>,
    _store: TempDir,
}

impl Addresses {
    pub fn free() -> Result<Addresses> {
        stand::addresses().map(Addresses)
    }

    /// For a namespace of our own. They are as long as most real ones.
    pub fn standard() -> Addresses {
        Addresses(std::array::from_fn(|at| {
            let port = if matches!(PARTIES[at], HssProxy | Hss) { DIAMETER_PORT } else { SIP_PORT };
            ([127, 10, 100, 11 + at as u8], port).into()
        }))
    }

    pub fn party(&self, ip: IpAddr) -> Result<Party> {
        let at = self.0.iter().position(|it| it.ip() == ip);
        at.map(|at| PARTIES[at]).with_context(|| format!("{ip} is no party's address"))
    }

    /// The first, if there are two.
    pub(super) fn of(&self, party: Party) -> SocketAddr {
        self.0[PARTIES.iter().position(|&it| it == party).expect("each has an address")]
    }
}

impl Nodes {
    /// Given a core, the nodes are confined to it with all their threads, and so is the caller.
    pub fn start(addresses: &Addresses, core: Option<usize>, users: u64) -> Result<Nodes> {
        let [_, server, pcscf, icscf, scscf1, scscf2, proxy, hss] = addresses.0;
        let store = TempDir::new()?;
        let file = store.path().join("subscribers.db").display().to_string();
        let hss_config =
            chain::hss_config(hss, &file, &format!("store_timeout = '{ANSWER_TIMEOUT}'"));
        chain::provision(&hss_config, store.path(), users, Some(&server::services(server)))?;
        if let Some(core) = core {
            cores::pin(core)?;
            // Else each message would stop its sender, which no node with a core of its own pays for.
            cores::wait_for_turns();
        }

        let trust = [server, pcscf, icscf, scscf1, scscf2].map(|it| it.ip().to_string());
        let cscf = |role: &str, at: SocketAddr, keys: &str| {
            format!(
                "[dataplane]\nsecret_file = {:?}\n[{role}]\nlisten = ['udp://{at}']\ntrust = {trust:?}\n\
                 answer_timeout = '{ANSWER_TIMEOUT}'\nmax_transactions = {MAX_TRANSACTIONS}\n{keys}\n",
                store.path().join(format!("{at}.secret"))
            )
        };
        // The last table of both is a pool, whose connection then tells a capture who is speaking.
        let source = |at: SocketAddr| format!("source = '{}'\n", at.ip());
        let with_cx = |name: &str, role: &str, at, keys: &str| {
            let own = cscf(role, at, &format!("hss = '{HSS}'\n{keys}"));
            let mut node =
                Process::node(name, &(own + &cx_config(name, AGENT, proxy) + &source(at)))?;
            node.wait_for(&format!("{AGENT} of pool cx{UP}")).map(|_| node)
        };

        let hss_node = Process::node("hss", &hss_config)?;
        let config = diameter::proxy_config(proxy, &[(INSTANCE, hss)], ANSWER_TIMEOUT);
        let mut proxy_node = Process::node("proxy", &(config + &source(proxy)))?;
        proxy_node.wait_for(UP)?;
        let mut processes = vec![(Hss, hss_node), (HssProxy, proxy_node)];
        let keys = format!("icscf = 'sip:{icscf}'\nas_timeout = '{ANSWER_TIMEOUT}'");
        for (name, at) in [("scscf1", scscf1), ("scscf2", scscf2)] {
            processes.push((Scscf, with_cx(name, "scscf", at, &keys)?));
        }
        let keys = format!("scscfs = [{{ name = 'sip:{scscf1}' }}, {{ name = 'sip:{scscf2}' }}]");
        processes.push((Icscf, with_cx("icscf", "icscf", icscf, &keys)?));
        let keys = format!("icscf = 'sip:{icscf}'\ndomains = ['{DOMAIN}']");
        processes.push((Pcscf, Process::node("pcscf", &cscf("pcscf", pcscf, &keys))?));
        Ok(Nodes { processes, _store: store })
    }

    pub fn cpu_seconds(&self) -> Result<ByNode> {
        self.sum(|process| Ok(process.cpu_time()?.as_secs_f64()))
    }

    /// In bytes.
    pub fn resident(&self) -> Result<ByNode> {
        self.sum(|process| Ok(process.resident()? as f64))
    }

    pub fn last_words(&mut self) -> String {
        self.processes.iter_mut().map(|(_, process)| process.last_words()).collect()
    }

    fn sum(&self, figure: impl Fn(&Process) -> Result<f64>) -> Result<ByNode> {
        let mut sums = ByNode::new();
        for (node, process) in &self.processes {
            *sums.entry(*node).or_default() += figure(process)?;
        }
        Ok(sums)
    }
}
