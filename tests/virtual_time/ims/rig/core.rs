//! Ready-made cores. Everything in 10.0.0.0/16 is trusted, and phones are outside it.

use std::fmt::Write;
use std::net::SocketAddr;

use super::transfer::{CFD, CFS, CFS2, key_file};
use super::{Peer, World};

pub const PCSCF: Peer = Peer::udp([10, 0, 0, 2], 5060);
pub const PCSCF2: Peer = Peer::udp([10, 0, 0, 9], 5060);
pub const PCSCF3: Peer = Peer::udp([10, 0, 0, 10], 5060);
pub const ICSCF: Peer = Peer::udp([10, 0, 0, 3], 5060);
pub const SCSCF1: Peer = Peer::udp([10, 0, 0, 4], 5060);
pub const SCSCF2: Peer = Peer::udp([10, 0, 0, 5], 5060);
pub const DRA: SocketAddr = Peer::udp([10, 0, 0, 6], 3868).at;
pub const HSS1: SocketAddr = Peer::udp([10, 0, 0, 7], 3868).at;
pub const HSS2: SocketAddr = Peer::udp([10, 0, 0, 8], 3868).at;

const TRUST: &str = "trust = ['10.0.0.0/16']";

/// The configurations of a core's nodes, to be changed and then started.
#[derive(Clone)]
pub struct Core {
    nodes: Vec<Plan>,
    workers: usize,
}

#[derive(Clone)]
struct Plan {
    name: &'static str,
    at: SocketAddr,
    /// Each with its name and its keys, one to a line.
    tables: Vec<(&'static str, String)>,
}

impl Core {
    /// The nodes `pcscf`, `icscf`, `scscf1`, `scscf2`, the HSS proxy `dra`, and `hss1` and `hss2`.
    /// The I-CSCF chooses `scscf1` while it can, and `scscf2` alone has capability 2.
    pub fn separate(workers: usize) -> Core {
        let icscf = format!("icscf = '{}'", ICSCF.uri());
        let scscfs = format!(
            "scscfs = [{{ name = '{}', capabilities = [1] }}, \
             {{ name = '{}', capabilities = [1, 2], priority = 1 }}]",
            SCSCF1.uri(),
            SCSCF2.uri()
        );
        let cscf = |name, role, at: Peer, keys: &str| {
            let to_dra = format!("kind = 'agents'\n{}", pool("agents", &[("dra", DRA)]));
            let tables = vec![("diameter", identity(name)), ("diameter.pool", to_dra)];
            Plan { name, at: at.at, tables: [vec![(role, sip(at, keys))], tables].concat() }
        };
        let keys = format!("domains = ['ims.test']\n{icscf}");
        let nodes = vec![
            Plan { name: "pcscf", at: PCSCF.at, tables: vec![("pcscf", sip(PCSCF, &keys))] },
            cscf("icscf", "icscf", ICSCF, &scscfs),
            cscf("scscf1", "scscf", SCSCF1, &icscf),
            cscf("scscf2", "scscf", SCSCF2, &icscf),
        ];
        Core { nodes: [nodes, Core::hss_behind_a_proxy(workers).nodes].concat(), workers }
    }

    /// Only `dra`, `hss1` and `hss2`.
    pub fn hss_behind_a_proxy(workers: usize) -> Core {
        let listening = |name, at, client: &str| {
            let clients = format!("clients = [{{ {client}, from = '10.0.0.0/16' }}]");
            ("diameter", format!("{}\nlisten = ['tcp://{at}']\n{clients}", identity(name)))
        };
        let front_end = |name, at| {
            let diameter =
                listening(name, at, "host = 'dra.ims.test', relays_for = ['*.ims.test']");
            Plan { name, at, tables: vec![diameter, ("hss", String::new())] }
        };
        let front_ends = pool("hss", &[("hss1", HSS1), ("hss2", HSS2)]);
        let tables = vec![
            listening("dra", DRA, "host = '*.ims.test'"),
            ("diameter.pool", format!("shared_registrations = true\n{front_ends}")),
        ];
        let dra = Plan { name: "dra", at: DRA, tables };
        Core { nodes: vec![dra, front_end("hss1", HSS1), front_end("hss2", HSS2)], workers }
    }

    /// The node `core`, with its CSCFs at the addresses that they have when apart.
    pub fn all_in_one(workers: usize) -> Core {
        let tables = vec![
            ("diameter", identity("core")),
            ("hss", String::new()),
            ("pcscf", sip(PCSCF, "")),
            ("icscf", sip(ICSCF, "")),
            ("scscf", sip(SCSCF1, "")),
        ];
        Core { nodes: vec![Plan { name: "core", at: PCSCF.at, tables }], workers }
    }

    /// Adds keys, one to a line, in place of any of the same name. `table` is such as `scscf` for
    /// each node that has it, or `scscf2/scscf` for one. Further tables may follow the keys.
    #[track_caller]
    pub fn with(mut self, table: &str, keys: &str) -> Core {
        let (node, table) = table.split_once('/').map_or((None, table), |it| (Some(it.0), it.1));
        let nodes = self.nodes.iter_mut().filter(|it| node.is_none_or(|name| name == it.name));
        let tables = nodes.flat_map(|it| &mut it.tables).filter(|it| it.0 == table);
        let key = |line: &str| line.split_once('=').map(|it| it.0.trim().to_owned());
        let own_keys = keys.lines().take_while(|line| !line.trim().starts_with('['));
        let replaced = Vec::from_iter(own_keys.filter_map(key));
        let changed = tables.map(|(_, old)| {
            let (head, tail) = old.split_at(old.find("\n[").unwrap_or(old.len()));
            let kept =
                head.lines().filter(|line| key(line).is_none_or(|it| !replaced.contains(&it)));
            let keys = Vec::from_iter(keys.lines().map(str::trim)).join("\n");
            *old = format!("{}\n{keys}{tail}", Vec::from_iter(kept).join("\n"));
        });
        assert!(changed.count() > 0, "no node has [{table}]");
        self
    }

    /// Adds `pcscf2` to a core whose nodes are separate.
    pub fn with_second_pcscf(self) -> Core {
        self.with_pcscf("pcscf2", PCSCF2)
    }

    pub fn with_pcscf(mut self, name: &'static str, at: Peer) -> Core {
        let keys = format!("domains = ['ims.test']\nicscf = '{}'", ICSCF.uri());
        self.nodes.push(Plan { name, at: at.at, tables: vec![("pcscf", sip(at, &keys))] });
        self
    }

    /// Adds `pcscf3`, `cfd`, `cfs` and `cfs2` to one that has a second P-CSCF. Each CSCF has room
    /// for 100 users.
    pub fn with_transfer(mut self) -> Core {
        self.nodes.push(Plan { name: "cfd", at: CFD.at, tables: vec![("cfd", sip(CFD, ""))] });
        let nodes = [
            ("pcscf", "pcscf", PCSCF),
            ("pcscf2", "pcscf", PCSCF2),
            ("pcscf3", "pcscf", PCSCF3),
            ("icscf", "icscf", ICSCF),
            ("scscf1", "scscf", SCSCF1),
            ("scscf2", "scscf", SCSCF2),
        ];
        let obeys = format!("cfs = ['{}', '{}']", CFS.at.ip(), CFS2.at.ip());
        let core = (self.with_pcscf("pcscf3", PCSCF3))
            .with_cfs("cfs", CFS, 1, &nodes)
            .with_cfs("cfs2", CFS2, 1, &nodes)
            .with("hss", "cfs = ['cfs*.ims.test']");
        ["pcscf", "icscf", "scscf"].iter().fold(core, |core, table| core.with(table, &obeys))
    }

    /// `key` is that of its operator, and each node has its name and its role.
    pub fn with_cfs(
        mut self,
        name: &'static str,
        at: Peer,
        key: u8,
        nodes: &[(&str, &str, Peer)],
    ) -> Core {
        let node = |(name, role, at): &(&str, &str, Peer)| {
            format!("{{ name = '{name}', role = '{role}', uri = '{}', capacity = 100 }},", at.uri())
        };
        let (nodes, key) = (String::from_iter(nodes.iter().map(node)), key_file(key));
        let keys = format!("key_file = {key:?}\nphones = ['198.51.100.0/24']\nnode = [{nodes}]");
        let to_dra = format!("kind = 'agents'\n{}", pool("agents", &[("dra", DRA)]));
        let tables =
            vec![("cfs", sip(at, &keys)), ("diameter", identity(name)), ("diameter.pool", to_dra)];
        self.nodes.push(Plan { name, at: at.at, tables });
        self
    }

    /// Leaves a node out, for the test to play it.
    pub fn without(mut self, node: &str) -> Core {
        self.nodes.retain(|it| it.name != node);
        self
    }

    pub fn only(mut self, node: &str) -> Core {
        self.nodes.retain(|it| it.name == node);
        self
    }

    /// Every Diameter connection is open when it returns.
    pub fn start(&self) -> World {
        self.start_in(World::new())
    }

    /// Among the nodes and stand-ins that `world` has already.
    pub fn start_in(&self, mut world: World) -> World {
        for Plan { name, at, tables } in &self.nodes {
            let mut config = String::from("[dataplane]\nmax_connections = 256\n");
            for (table, keys) in tables {
                let is_array = table.ends_with(".pool");
                let (open, close) = if is_array { ("[[", "]]") } else { ("[", "]") };
                writeln!(config, "{open}{table}{close}\n{keys}").unwrap();
            }
            world.add(name, at.ip(), &config, self.workers);
        }
        world.settle();
        world
    }
}

fn identity(name: &str) -> String {
    format!(
        "host = '{name}.ims.test'\nrealm = 'ims.test'\nmax_pending = 4096\nmessage_memory = '2MiB'"
    )
}

fn sip(Peer { at, .. }: Peer, keys: &str) -> String {
    let sizes = "max_transactions = 4096\nmessage_memory = '4MiB'";
    format!("listen = ['udp://{at}', 'tcp://{at}']\n{TRUST}\n{sizes}\n{keys}")
}

/// The keys of a `[[diameter.pool]]`. Each name gets `.ims.test`.
pub fn pool(name: &str, instances: &[(&str, SocketAddr)]) -> String {
    let instance = |(host, at): &(&str, SocketAddr)| {
        format!("{{ host = '{host}.ims.test', connect = 'tcp://{at}' }},")
    };
    let instances = String::from_iter(instances.iter().map(instance));
    format!("host = '{name}.ims.test'\ninstances = [{instances}]")
}
