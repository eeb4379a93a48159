//! What the nodes of a storm's core have in common.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;

use crate::diameter::AGENT;
use crate::ims::chain::start_hss;
use crate::ims::stand::{UP, cx_config};
use crate::rig::{self, Process, metric};

pub struct Site {
    pub hss_proxy: SocketAddr,
    /// The keys that every role has: `trust` and `answer_timeout`.
    pub common_keys: String,
    timeout: String,
    hss: [Process; 2],
    folder: TempDir,
}

impl Site {
    /// Starts the HSS, with more `keys`, and its proxy. The nodes are to have these addresses.
    pub fn start(
        (users, services): (u32, Option<&str>),
        keys: &str,
        nodes: &[SocketAddr],
        answer_timeout: Duration,
    ) -> Result<Site> {
        let folder = TempDir::new()?;
        let store = folder.path().join("subscribers.db").display().to_string();
        let (hss, hss_proxy) = start_hss(&store, keys, folder.path(), users.into(), services)?;
        let timeout = format!("answer_timeout = '{}ms'", answer_timeout.as_millis());
        let trust = String::from_iter(nodes.iter().map(|it| format!("'{}',", it.ip())));
        let common_keys = format!("trust = [{trust}]\n{timeout}");
        Ok(Site { hss_proxy, common_keys, timeout, hss, folder })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The pool gives it heartbeats with `watched`. Its metrics are at its SIP port, on TCP.
    pub fn cscf(&self, role: &str, at: SocketAddr, keys: &str, watched: &[SocketAddr]) -> String {
        let Site { common_keys, timeout, .. } = self;
        let secret = self.folder().join(format!("{at}.secret"));
        let watched = watched.iter().map(|it| format!("{{ connect = 'udp://{it}' }},"));
        format!(
            "[dataplane]
            secret_file = {secret:?}
            [admin]
            listen = '{at}'
            [{role}]
            listen = ['udp://{at}']
            {common_keys}
            {keys}
            [[{role}.pool]]
            name = 'watched'
            instances = [{}]
            {timeout}\n",
            String::from_iter(watched)
        )
    }

    /// Starts a node, and waits until it can reach the HSS.
    pub fn with_cx(&self, name: &str, config: String) -> Result<Process> {
        let mut node = Process::node(name, &(config + &cx_config(name, AGENT, self.hss_proxy)))?;
        node.wait_for(&format!("{AGENT} of pool cx{UP}")).map(|_| node)
    }

    pub fn last_words(&mut self) -> String {
        self.hss.iter_mut().map(Process::last_words).collect()
    }
}

pub fn await_heartbeats(cscfs: &[SocketAddr]) -> Result<()> {
    cscfs.iter().try_for_each(|&node| {
        let is_ready = || Ok((!metric(node, "imsplane_instance_up")?.contains(&0)).then_some(()));
        rig::wait_for("the CSCFs to hear each other", is_ready)
    })
}
