//! Registrations through every real part: the three CSCFs, the HSS proxy, and the HSS on its store.

use std::fmt::Write;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;

use super::stand::{ANSWER_TIMEOUT, Stand, UP, addresses, cx_config};
use super::surroundings::{Subject, Task};
use super::users::{self, DOMAIN, K, OPC, User};
use crate::diameter::{self, AGENT, HSS};
use crate::rig::Process;

pub const INSTANCE: &str = "hss1.ims.test";

/// Provisions the users in `store`, which is empty, and returns how many register each second.
pub fn measure(store: &str, folder: &Path, users: u64) -> Result<f64> {
    let [pcscf, icscf, scscf, around @ ..] = addresses::<6>()?;
    let (_hss, proxy_at) = start_hss(store, "", folder, users, Some(&services(around[2])))?;
    let cscfs = format!(
        r#"
        [pcscf]
        listen = ["udp://{pcscf}"]
        [icscf]
        listen = ["udp://{icscf}"]
        hss = "{HSS}"
        [scscf]
        listen = ["udp://{scscf}"]
        trust = ["{}"]
        hss = "{HSS}"
        as_timeout = "{ANSWER_TIMEOUT}"
        {}"#,
        around[2].ip(),
        cx_config("cscf", AGENT, proxy_at)
    );
    let mut cscfs = Process::node("CSCFs", &cscfs)?;
    cscfs.wait_for(UP)?;
    Stand::new(cscfs, Subject::Core, pcscf, users, around, None)?.for_each_user(Task::Register)
}

/// The HSS, with more `keys`, and its proxy, whose address is returned. `services` is the
/// users' ServiceProfile.
pub fn start_hss(
    store: &str,
    keys: &str,
    folder: &Path,
    users: u64,
    services: Option<&str>,
) -> Result<([Process; 2], SocketAddr)> {
    let [hss_at, proxy_at] = addresses()?;
    let hss = hss_config(hss_at, store, keys);
    provision(&hss, folder, users, services)?;
    let hss = Process::node("HSS", &hss)?;
    let mut proxy = Process::node(
        "proxy",
        &diameter::proxy_config(proxy_at, &[(INSTANCE, hss_at)], ANSWER_TIMEOUT),
    )?;
    proxy.wait_for(UP)?;
    Ok(([hss, proxy], proxy_at))
}

/// The ServiceProfile of [`users::profile`], without its identities.
pub fn services(server: SocketAddr) -> String {
    let profile = users::profile(server);
    let criteria = profile.rsplit("</PublicIdentity>").next().unwrap_or_default();
    format!("<ServiceProfile>{}", criteria.replace("</IMSSubscription>", ""))
}

pub fn hss_config(at: SocketAddr, store: &str, keys: &str) -> String {
    format!(
        r#"
        [diameter]
        host = "{INSTANCE}"
        realm = "{DOMAIN}"
        listen = ["tcp://{at}"]
        clients = [{{ host = "{AGENT}", from = "127.0.0.0/8", relays_for = ["*.{DOMAIN}"] }}]
        [hss]
        store = {store:?}
        {keys}
        "#
    )
}

pub fn provision(config: &str, folder: &Path, users: u64, services: Option<&str>) -> Result<()> {
    let (file, services) = services.map_or(("", ""), |it| ("services.xml", it));
    let [k, opc] = [K, OPC].map(|key| format!("{:032x}", u128::from_be_bytes(key)));
    let mut table = "imsi,msisdn,k,opc,public,barred,profile\n".to_owned();
    for user in (0..users).map(User) {
        let identities = format!("sip:+1{user}@{DOMAIN} tel:+1{user},sip:00101{user}@{DOMAIN}");
        writeln!(table, "00101{user},+1{user},{k},{opc},{identities},{file}")?;
    }
    for (name, text) in [("hss.toml", config), ("services.xml", services), ("users.csv", &table)] {
        fs::write(folder.join(name), text)?;
    }
    let [config, table] =
        ["hss.toml", "users.csv"].map(|name| folder.join(name).display().to_string());
    Process::start_with("import", ["node", "subscriber", "import", &config, &table])?.succeed()
}
