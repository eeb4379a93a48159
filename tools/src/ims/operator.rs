//! What an operator with a CFS has: a signing key, a token, and `imsplane ctl`.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use imsplane::internal::ims::transfer::api::{Entry, Health, NodeStatus, Order};
use imsplane::internal::ims::transfer::signed::SigningKey;
use imsplane::internal::ims::ue::Lcf;
use serde_json::Value;

use crate::rig;

/// What the CFD's criterion must have in its ApplicationServer.
pub const WHOLE_REGISTRATION: &str =
    "<Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension>";
/// The exit status of an order that has not moved everyone.
const FELL_SHORT: i32 = 3;

pub struct Operator {
    network: &'static str,
    folder: PathBuf,
}

/// A run of `imsplane ctl --json`.
pub struct Ctl {
    words: String,
    child: Child,
    /// Its standard output, and its standard error.
    printed: [File; 2],
}

/// What it has printed.
pub struct Document(Value);

impl Operator {
    /// Its files are in `folder`, under the name of its network.
    pub fn new(network: &'static str, folder: &Path) -> Result<Operator> {
        let operator = Operator { network, folder: folder.join(network) };
        fs::create_dir(&operator.folder)?;
        let token = format!("{:032x}", fastrand::u128(..));
        for (name, text) in [("key.pem", operator.pem()), ("token", token)] {
            let path = operator.folder.join(name);
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
            file.write_all(text.as_bytes())?;
        }
        Ok(operator)
    }

    pub fn key(&self) -> SigningKey {
        SigningKey::from_pem(self.pem().as_bytes()).expect("it was written as one")
    }

    /// For its phones, whose clock has just started.
    pub fn lcf(&self) -> Lcf {
        Lcf { keys: vec![self.key().public()], epoch: rig::unix_time() }
    }

    /// The key of `[cfd]` and `[cfs]` that names its store.
    pub fn store(&self) -> String {
        format!("store = {:?}\n", self.folder.join("locations.db"))
    }

    /// Those of `[cfs]`. Each node is a name, a role and an address.
    pub fn cfs_keys<'a>(
        &self,
        nodes: impl Iterator<Item = (&'a str, &'a str, SocketAddr)>,
    ) -> String {
        let node =
            |(name, role, at)| format!("{{ name = '{name}', role = '{role}', uri = 'sip:{at}' }},");
        format!(
            "{}key_file = {:?}\nnetwork = '{}'\nphones = ['127.0.0.0/8']\nnode = [{}]\n",
            self.store(),
            self.folder.join("key.pem"),
            self.network,
            String::from_iter(nodes.map(node))
        )
    }

    pub fn admin_table(&self, admin: SocketAddr) -> String {
        format!("[admin]\nlisten = '{admin}'\ntoken_file = {:?}\n", self.folder.join("token"))
    }

    pub fn ctl(&self, admin: SocketAddr, words: &str) -> Result<Ctl> {
        let printed = [tempfile::tempfile()?, tempfile::tempfile()?];
        let child = Command::new(std::env::current_exe()?)
            .args(["child", &std::process::id().to_string(), "node", "ctl", "--json"])
            .args(["--admin", &format!("http://{admin}"), "--token-file"])
            .arg(self.folder.join("token"))
            .args(words.split_whitespace())
            .stdin(Stdio::null())
            .stdout(printed[0].try_clone()?)
            .stderr(printed[1].try_clone()?)
            .spawn()
            .context("cannot start ctl")?;
        Ok(Ctl { words: words.into(), child, printed })
    }

    /// Anyone can work it out, as anyone can read the keys of the lab's SIMs.
    fn pem(&self) -> String {
        let name = self.network.as_bytes();
        SigningKey::pem_of_seed(std::array::from_fn(|at| name[at % name.len()]))
    }
}

impl Ctl {
    /// None while it runs.
    pub fn poll(&mut self) -> Result<Option<Document>> {
        let Some(status) = self.child.try_wait()? else { return Ok(None) };
        let [mut json, mut asides] = [String::new(), String::new()];
        for (file, text) in self.printed.iter_mut().zip([&mut json, &mut asides]) {
            file.rewind()?;
            file.read_to_string(text)?;
        }
        let has_result = matches!(status.code(), Some(0 | FELL_SHORT));
        ensure!(has_result, "`ctl {}` failed: {json}{asides}", self.words);
        Ok(Some(Document(serde_json::from_str(&json)?)))
    }

    pub fn finish(mut self) -> Result<Document> {
        rig::wait_for(&format!("`ctl {}` to end", self.words), || self.poll())
    }
}

impl Drop for Ctl {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl Document {
    /// Of `transfer`, `drain` or `order`, with its account.
    pub fn order(mut self) -> Result<(Order, Vec<Entry>)> {
        let account: Option<_> = serde_json::from_value(self.0["account"].take())?;
        Ok((serde_json::from_value(self.0["order"].take())?, account.unwrap_or_default()))
    }

    /// Of `orders`.
    pub fn orders(mut self) -> Result<Vec<Order>> {
        Ok(serde_json::from_value(self.0["orders"].take())?)
    }

    /// Of `nodes`.
    pub fn nodes(mut self) -> Result<Vec<NodeStatus>> {
        Ok(serde_json::from_value(self.0["nodes"].take())?)
    }

    /// Of `nodes`: whether each of these is up, and has so many users.
    pub fn shows(self, wanted: &[(&str, u64)]) -> Result<bool> {
        let nodes = self.nodes()?;
        Ok(wanted.iter().all(|&(name, users)| {
            nodes
                .iter()
                .any(|it| (&*it.node.name, it.users, it.health) == (name, users, Health::Up))
        }))
    }
}
