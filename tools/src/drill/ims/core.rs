//! A whole IMS core on a [`Stage`], with a process for each role.
//!
//! A party's name gives its role, and a digit may follow: `pcscf`, `icscf`, `scscf`, `dra` (the HSS
//! proxy), `hss` (a front end of the one store), `cfd`, `cfs`, `as`, `voicemail` and `gateway`. Any
//! other party is a phone. A `vpcscf` and a `vcfs` are those of another operator.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};

use anyhow::Result;
use tempfile::TempDir;

use crate::diameter::{AGENT, HSS, REALM};
use crate::drill::script::{self, state};
use crate::drill::seen::Party;
use crate::drill::stage::{Stage, host};
use crate::ims::operator::{Ctl, Operator};

pub const VISITED: &str = "visited.test";
const ADMIN_PORT: u16 = 9090;
const NODES: [&str; 7] = ["hss", "dra", "cfd", "scscf", "icscf", "pcscf", "cfs"];
const SERVERS: [&str; 3] = ["as", "voicemail", "gateway"];

pub struct Core<'a> {
    stage: &'a mut Stage,
    /// More lines for the table of a party's role, by party or by role. Those for `icscf.pool` take
    /// the place of its long timeout.
    keys: &'a [(&'a str, &'a str)],
    store: TempDir,
    /// The home one, and the visited one.
    operators: [Operator; 2],
    /// The place of the present scene's first message.
    pub(super) scene: usize,
}

fn role(party: Party) -> &'static str {
    party[usize::from(is_visited(party))..].trim_end_matches(|letter: char| letter.is_ascii_digit())
}

fn is_visited(party: Party) -> bool {
    party.starts_with("vpcscf") || party.starts_with("vcfs")
}

/// Whether imsplane plays it.
pub fn is_node(party: Party) -> bool {
    NODES.contains(&role(party))
}

impl<'a> Core<'a> {
    /// Starts all but the phones. Nothing is drawn until the first scene.
    pub fn start(stage: &'a mut Stage, keys: &'a [(&'a str, &'a str)]) -> Result<Core<'a>> {
        stage.draw_only(|it| !it.is_base());
        stage.draw_from_here(false);
        let store = TempDir::new()?;
        let operators =
            [Operator::new(REALM, store.path())?, Operator::new(VISITED, store.path())?];
        let mut core = Core { stage, keys, store, operators, scene: 0 };
        for role in SERVERS.iter().chain(&NODES) {
            core.named(role).into_iter().try_for_each(|party| core.start_party(party))?;
        }
        Ok(core)
    }

    /// Starts a node or a server, or restarts it with no memory, and waits until it can serve.
    pub fn start_party(&mut self, party: Party) -> Result<()> {
        if !is_node(party) {
            self.start_agent(party, "")?;
            return if role(party) == "as" { self.tell(party, "relay") } else { Ok(()) };
        }
        let config = self.config(party);
        self.start_node(party, &config)?;
        match role(party) {
            "dra" => {
                self.named("hss").iter().try_for_each(|it| self.await_log(party, &state(it, "up")))
            }
            "icscf" | "scscf" | "cfs" => {
                self.await_log(party, &format!("{AGENT} of pool dra is up"))
            }
            _ => Ok(()),
        }
    }

    /// `flags` are those of [`Agent`](crate::sip::agent::Agent).
    pub fn start_phone(&mut self, phone: Party, pcscfs: &[Party], flags: &str) -> Result<()> {
        let pcscfs = pcscfs.iter().map(|pcscf| format!("--pcscf {} ", self.sip_address(pcscf)));
        let flags = String::from_iter(pcscfs) + flags;
        self.start_agent(phone, &flags)
    }

    /// The one that runs this node.
    pub fn operator(&self, party: Party) -> &Operator {
        &self.operators[usize::from(is_visited(party))]
    }

    /// Starts `imsplane ctl` with these words, at this CFS.
    pub fn ctl(&self, cfs: Party, words: &str) -> Result<Ctl> {
        self.operator(cfs).ctl(self.admin_address(cfs), words)
    }

    /// The parties with this role.
    pub fn named(&self, wanted: &str) -> Vec<Party> {
        self.parties().iter().copied().filter(|party| role(party) == wanted).collect()
    }

    /// Its SIP URI.
    pub fn name(&self, party: Party) -> String {
        format!("sip:{}", self.sip_address(party))
    }

    /// Each S-CSCF has one of its own.
    pub fn capability(&self, scscf: Party) -> u32 {
        self.ip(scscf).octets()[3].into()
    }

    /// No stall of the machine reaches its timeouts.
    pub fn config(&self, party: Party) -> String {
        let (kind, icscf) = (role(party), self.name(self.named("icscf")[0]));
        let keys = self.keys.iter().filter(|(whose, _)| [party, kind].contains(whose));
        let keys =
            self.transfer_keys(party) + &String::from_iter(keys.flat_map(|(_, keys)| [keys, "\n"]));
        let table = match kind {
            "hss" => {
                let store = self.store.path().join("subscribers.db");
                let diameter =
                    script::node(self, party, &[("dra", ", relays_for = ['*.ims.test']")], "");
                return format!(
                    "{diameter}[hss]\nstore = '{}'\nstore_timeout = '15s'\n{keys}",
                    store.display()
                );
            }
            "dra" => {
                let instances = Vec::from_iter(self.named("hss").into_iter().map(|it| (it, "")));
                let keys = format!("shared_registrations = true\n{keys}");
                let pool = script::pool(self, HSS, &keys, &instances);
                return script::node(self, party, &[("*", "")], "") + &pool;
            }
            "pcscf" => format!("domains = ['{REALM}']\nicscf = '{icscf}'\n{keys}"),
            "cfd" => keys.clone(),
            "cfs" => {
                let admin = self.operator(party).admin_table(self.admin_address(party));
                format!("hss = '{HSS}'\n{keys}{}{admin}", self.cx_client(party))
            }
            "icscf" => {
                let entry = |it| {
                    format!(
                        "{{ name = '{}', capabilities = [{}] }},",
                        self.name(it),
                        self.capability(it)
                    )
                };
                let scscfs = String::from_iter(self.named("scscf").into_iter().map(entry));
                let (pool, diameter) = (self.scscf_pool(), self.cx_client(party));
                format!("scscfs = [{scscfs}]\nhss = '{HSS}'\n{keys}{pool}{diameter}")
            }
            _ => {
                let gateway = self.named("gateway").pop().map(|it| self.name(it));
                let gateway = gateway.map(|it| format!("gateway = '{it}'\n")).unwrap_or_default();
                format!(
                    "icscf = '{icscf}'\nhss = '{HSS}'\nmin_expires = '1s'\nas_timeout = '15s'\n\
                     {gateway}{keys}{}",
                    self.cx_client(party)
                )
            }
        };
        let is_trusted = |it: &&Party| is_node(it) || SERVERS.contains(&role(it));
        let trusted = self.parties().iter().filter(is_trusted);
        let trust = String::from_iter(trusted.map(|it| format!("'{}',", self.ip(it))));
        let has_timeout = keys.lines().any(|line| line.starts_with("answer_timeout"));
        let timeout = if has_timeout { "" } else { "answer_timeout = '15s'\n" };
        format!(
            "[dataplane]\nsecret_file = '{}'\n\
             [{kind}]\nlisten = ['udp://{}']\ntrust = [{trust}]\n{timeout}{table}",
            self.store.path().join(party).display(),
            self.sip_address(party)
        )
    }

    /// What a node needs for users to be moved, if the drill has a CFS.
    fn transfer_keys(&self, party: Party) -> String {
        let is_colleague = |it: &Party| is_visited(it) == is_visited(party);
        let (own, others): (Vec<_>, Vec<_>) = self.named("cfs").into_iter().partition(is_colleague);
        let list = |item: &dyn Fn(Party) -> String| {
            String::from_iter(own.iter().map(|it| format!("'{}',", item(it))))
        };
        let operator = self.operator(party);
        match role(party) {
            "cfd" => operator.store() + "store_timeout = '15s'\n",
            "cfs" => {
                let nodes = ["pcscf", "icscf", "scscf", "cfd"].map(|it| self.named(it)).concat();
                let nodes = nodes.into_iter().filter(is_colleague);
                let keys = operator.cfs_keys(nodes.map(|it| (it, role(it), self.sip_address(it))));
                let partners = String::from_iter(others.into_iter().map(|it| self.partner(it)));
                format!(
                    "{keys}store_timeout = '15s'\nmove_timeout = '30s'\npartner = [{partners}]\n"
                )
            }
            _ if own.is_empty() => String::new(),
            "dra" => String::new(),
            "hss" => format!("cfs = [{}]\n", list(&host)),
            _ => {
                let network = is_visited(party).then(|| format!("network = '{VISITED}'\n"));
                format!("cfs = [{}]\n", list(&|it| self.ip(it).to_string()))
                    + &network.unwrap_or_default()
            }
        }
    }

    fn partner(&self, cfs: Party) -> String {
        let network = if is_visited(cfs) { VISITED } else { REALM };
        let (uri, key) = (self.name(cfs), self.operator(cfs).key().public());
        format!("{{ network = '{network}', uri = '{uri}', key = '{key}' }},")
    }

    fn admin_address(&self, party: Party) -> SocketAddr {
        (self.ip(party), ADMIN_PORT).into()
    }

    fn cx_client(&self, party: Party) -> String {
        let keys = format!("kind = 'agents'\nsource = '{}'", self.ip(party));
        let pool = script::pool(self, "dra", &keys, &[("dra", "")]);
        format!("[diameter]\nhost = '{}'\nrealm = '{REALM}'\n{pool}", host(party))
    }

    /// The I-CSCF probes the S-CSCFs, and without a pool would do so with the default timeout.
    fn scscf_pool(&self) -> String {
        let instance = |it| format!("{{ connect = 'udp://{}' }},", self.sip_address(it));
        let instances = String::from_iter(self.named("scscf").into_iter().map(instance));
        let keys = self.keys.iter().find(|(whose, _)| *whose == "icscf.pool");
        let keys = keys.map_or("answer_timeout = '15s'", |(_, keys)| keys);
        format!("[[icscf.pool]]\nname = 'scscfs'\ninstances = [{instances}]\n{keys}\n")
    }
}

impl Deref for Core<'_> {
    type Target = Stage;

    fn deref(&self) -> &Stage {
        self.stage
    }
}

impl DerefMut for Core<'_> {
    fn deref_mut(&mut self) -> &mut Stage {
        self.stage
    }
}
