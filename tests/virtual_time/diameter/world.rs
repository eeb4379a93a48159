//! A proxy with stand-in instances and clients around it.

use std::net::SocketAddr;
use std::time::Duration;

use imsplane::internal::Reloaded;
use proptest::test_runner::{Config, RngSeed};
use tempfile::NamedTempFile;

use super::message::*;
use crate::sim::{Conn, Sim, addr};

pub const PROXY: &str = "10.0.0.1:3868";

pub fn with_each_worker_count(test: impl Fn(usize)) {
    for workers in [1, 2, 4, 16] {
        eprintln!("with {workers} workers");
        test(workers);
    }
}

/// The same cases in every run, unless `PROPTEST_RNG_SEED` asks for others.
pub fn seeded(cases: u32) -> Config {
    let mut config = Config::with_cases(cases);
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(6733);
    }
    config
}

/// A configuration with the instances `hss0`, `hss1` and so on.
#[derive(Clone, Copy)]
pub struct Setup {
    /// More keys for `[diameter]`.
    pub diameter: &'static str,
    /// More keys for the pool.
    pub pool: &'static str,
    /// More keys for each instance.
    pub instances: &'static [&'static str],
}

pub const ONE: Setup = Setup { instances: &[""], ..TWO };
pub const TWO: Setup = Setup { diameter: "", pool: "", instances: &["", ""] };
pub const THREE: Setup = Setup { instances: &["", "", ""], ..TWO };
/// `hss0` gets every request for as long as it can.
pub const STANDBY: Setup = Setup { instances: &["", ", priority = 1"], ..TWO };

impl Setup {
    pub fn config(self) -> String {
        let instance = |(n, more)| {
            format!("{{ host = 'hss{n}.ims.test', connect = 'tcp://{}'{more} }},", hss_address(n))
        };
        let instances: String = self.instances.iter().enumerate().map(instance).collect();
        let Setup { diameter, pool, .. } = self;
        format!(
            "[diameter]
            host = 'dra.ims.test'
            realm = 'ims.test'
            listen = ['tcp://{PROXY}', 'tcp://[fd00::1]:3868']
            clients = [
              {{ host = '*.ims.test', from = '10.1.0.0/16' }},
              {{ host = 'six.ims.test', from = 'fd00::/64' }},
              {{ host = 'edge.ims.test', from = '10.1.0.0/16', relays_for = ['*.epc.test'] }},
            ]
            {diameter}
            [[diameter.pool]]
            host = 'hss.ims.test'
            instances = [{instances}]
            {pool}"
        )
    }

    /// Every instance is open, and client 0 is `icscf.ims.test`.
    pub fn start(self, workers: usize) -> World {
        World::start(&self.config(), workers)
    }
}

/// A pool for each `(host, keys)`, with one instance: `hss0` in the first, and so on. `before` has
/// more keys for `[diameter]`, and `after` more tables.
pub fn pools(before: &str, pools: &[(&str, &str)], after: &str) -> String {
    let pool = |(n, (host, keys)): (usize, &(&str, &str))| {
        let instance =
            format!("{{ host = 'hss{n}.ims.test', connect = 'tcp://{}' }}", hss_address(n));
        format!("[[diameter.pool]]\nhost = '{host}'\ninstances = [{instance}]\n{keys}\n")
    };
    let (config, pools) = (ONE.config(), String::from_iter(pools.iter().enumerate().map(pool)));
    let (head, _) = config.split_once("[[diameter.pool]]").unwrap();
    format!("{head}{before}\n{pools}{after}")
}

pub fn hss_address(n: usize) -> SocketAddr {
    addr(&format!("10.2.0.{}:3868", n + 1))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mood {
    /// Answers each request with this code.
    Answering(u32),
    /// Answers only CER, DWR and DPR.
    Holding,
    /// Reads, and answers nothing.
    Mute,
    /// Does not even read.
    Frozen,
}

pub const SERVING: Mood = Mood::Answering(result::SUCCESS);

pub struct Peer {
    pub host: String,
    pub conn: Option<Conn>,
    pub mood: Mood,
    pub application: u32,
    /// What it has received of the applications, and of the base protocol.
    pub inbox: Vec<Msg>,
    pub base: Vec<Msg>,
    unread: Vec<u8>,
}

impl Peer {
    fn new(host: &str, conn: Option<Conn>, mood: Mood) -> Peer {
        let (inbox, base, unread) = Default::default();
        Peer { host: host.into(), conn, mood, application: application::RELAY, inbox, base, unread }
    }

    pub fn take(&mut self) -> Vec<Msg> {
        std::mem::take(&mut self.inbox)
    }

    #[track_caller]
    pub fn take_one(&mut self) -> Msg {
        assert_eq!(self.inbox.len(), 1, "messages at {}", self.host);
        self.inbox.remove(0)
    }

    /// False if there was nothing to read.
    fn serve(&mut self, sim: &mut Sim) -> bool {
        let Some(conn) = self.conn.filter(|_| self.mood != Mood::Frozen) else { return false };
        let bytes = sim.read(conn);
        self.unread.extend(&bytes);
        let (mut messages, mut replies) = (Messages::new(&self.unread), Vec::new());
        for message in messages.by_ref().map(Result::unwrap) {
            assert!(message.avps().all(|avp| avp.is_ok()), "{message:?}");
            let (header, message) = (message.header(), Msg(message.bytes().to_vec()));
            let is_base = matches!(header.command, 257 | 280 | 282);
            match self.mood {
                _ if !header.is_request() => {}
                Mood::Answering(_) | Mood::Holding if is_base => {
                    let answer = message.answer(&self.host, result::SUCCESS);
                    replies.extend(
                        answer.set(avp::AUTH_APPLICATION_ID, self.application.to_be_bytes()).0,
                    );
                }
                Mood::Answering(code) => replies.extend(message.answer(&self.host, code).0),
                _ => {}
            }
            if is_base { self.base.push(message) } else { self.inbox.push(message) }
        }
        self.unread.drain(..messages.used());
        if !replies.is_empty() {
            sim.write(conn, &replies);
        }
        !bytes.is_empty()
    }
}

pub struct World {
    pub sim: Sim,
    pub hss: Vec<Peer>,
    pub clients: Vec<Peer>,
}

impl World {
    /// The instances listen, and the node has not run yet.
    pub fn new(config: &str, workers: usize, instances: usize) -> World {
        let mut sim = Sim::new(config, workers);
        (0..instances).for_each(|n| sim.set_listening(hss_address(n), true));
        let hss = (0..instances).map(|n| Peer::new(&format!("hss{n}.ims.test"), None, SERVING));
        World { sim, hss: hss.collect(), clients: Vec::new() }
    }

    /// Every instance is open, and client 0 is `icscf.ims.test`.
    pub fn start(config: &str, workers: usize) -> World {
        let mut world = World::new(config, workers, config.matches("connect =").count());
        world.pump();
        world.join("icscf.ims.test");
        world
    }

    /// How many of these requests each instance gets, if client 0 sends them one by one.
    pub fn spread(&mut self, requests: &[Msg]) -> Vec<usize> {
        self.hss.iter_mut().for_each(|hss| hss.inbox.clear());
        requests.iter().for_each(|request| _ = self.ask(request));
        self.hss.iter_mut().map(|hss| hss.take().len()).collect()
    }

    /// Lets everybody react until all is quiet.
    pub fn pump(&mut self) {
        pump(&mut self.sim, &mut self.hss, &mut self.clients);
    }

    pub fn advance(&mut self, span: Duration) {
        self.sim.advance_with(span, |sim| pump(sim, &mut self.hss, &mut self.clients));
    }

    /// A new connection from `from` sends these bytes. Returns its number among the clients.
    pub fn knock(&mut self, from: &str, host: &str, bytes: &[u8]) -> usize {
        let from = SocketAddr::new(from.parse().unwrap(), 40_000 + self.clients.len() as u16);
        let to = if from.is_ipv4() { PROXY } else { "[fd00::1]:3868" };
        let conn = self.sim.connect(from, addr(to));
        self.clients.push(Peer::new(host, Some(conn), Mood::Holding));
        self.sim.write(conn, bytes);
        self.pump();
        self.clients.len() - 1
    }

    #[track_caller]
    pub fn join(&mut self, host: &str) -> usize {
        let client = self.knock("10.1.0.1", host, &Msg::cer(host).0);
        assert_eq!(self.clients[client].base[0].code(), result::SUCCESS);
        client
    }

    pub fn client_sends(&mut self, client: usize, message: &Msg) {
        self.sim.write(self.clients[client].conn.unwrap(), &message.0);
        self.pump();
    }

    pub fn hss_sends(&mut self, hss: usize, message: &Msg) {
        self.sim.write(self.hss[hss].conn.unwrap(), &message.0);
        self.pump();
    }

    /// Client 0 sends these in one write.
    pub fn send_all(&mut self, requests: &[Msg]) {
        self.client_sends(0, &Msg(requests.iter().flat_map(|it| it.0.iter().copied()).collect()));
    }

    /// Client 0 sends a request, and has its answer at once.
    #[track_caller]
    pub fn ask(&mut self, request: &Msg) -> Msg {
        self.client_sends(0, request);
        let answer = self.clients[0].take_one();
        answer.assert_answers(request);
        answer
    }

    /// The one instance that this request reaches. It must succeed.
    #[track_caller]
    pub fn server_of(&mut self, request: &Msg) -> usize {
        self.hss.iter_mut().for_each(|hss| hss.inbox.clear());
        assert_eq!(self.ask(request).code(), result::SUCCESS);
        assert_eq!(self.hss.iter().map(|hss| hss.inbox.len()).sum::<usize>(), 1);
        self.hss.iter().position(|hss| !hss.inbox.is_empty()).unwrap()
    }

    /// Client 0 sends a request, which each instance that gets it answers with `reply`. Returns
    /// those instances in order, and the one answer that the client gets.
    #[track_caller]
    pub fn exchange(
        &mut self,
        request: &Msg,
        reply: impl Fn(usize, &Msg) -> Msg,
    ) -> (Vec<usize>, Msg) {
        self.hss.iter_mut().for_each(|hss| (hss.mood, hss.inbox) = (Mood::Holding, Vec::new()));
        self.client_sends(0, request);
        let mut asked = Vec::new();
        while let Some(hss) = self.hss.iter().position(|hss| !hss.inbox.is_empty()) {
            let answer = reply(hss, &self.hss[hss].take_one());
            self.hss_sends(hss, &answer);
            asked.push(hss);
        }
        self.hss.iter_mut().for_each(|hss| hss.mood = SERVING);
        let answer = self.clients[0].take_one();
        answer.assert_answers(request);
        (asked, answer)
    }

    /// Client 0 has had exactly one answer to each request. Returns their codes, in that order.
    #[track_caller]
    pub fn codes_for(&mut self, requests: &[Msg]) -> Vec<u32> {
        let mut answers = self.clients[0].take();
        assert_eq!(answers.len(), requests.len());
        answers.sort_by_key(|answer| answer.header().hop_by_hop);
        answers.iter().zip(requests).for_each(|(answer, request)| answer.assert_answers(request));
        assert_eq!(self.sim.metric("diameter_pending_requests"), 0);
        assert_eq!(self.sim.metric("diameter_message_memory_bytes"), 0);
        answers.iter().map(Msg::code).collect()
    }

    /// Returns once the new file is in force.
    #[track_caller]
    pub fn reload(&mut self, config: &str) -> Reloaded {
        self.sim.begin_reload(config).unwrap();
        self.pump();
        while self.sim.reloaded.is_none() {
            self.advance(Duration::from_millis(50));
        }
        self.sim.reloaded.clone().unwrap()
    }

    pub fn kill(&mut self, hss: usize) {
        self.sim.set_listening(hss_address(hss), false);
        self.sim.close(self.hss[hss].conn.take().unwrap());
        self.pump();
    }

    pub fn revive(&mut self, hss: usize) {
        self.sim.set_listening(hss_address(hss), true);
        self.hss[hss].mood = SERVING;
    }

    pub fn is_up(&self, hss: usize) -> bool {
        let labels = format!("pool=\"hss.ims.test\",instance_name=\"hss{hss}.ims.test\"");
        self.sim.metric(&format!("instance_up{{protocol=\"diameter\",{labels}}}")) == 1
    }

    pub fn is_closed(&self, client: usize) -> bool {
        self.sim.is_closed(self.clients[client].conn.unwrap())
    }

    pub fn count(&self, event: &str) -> u64 {
        self.sim.metric(&format!("diameter_{event}_total"))
    }

    pub fn drops(&self, reason: &str) -> u64 {
        self.sim.drops("diameter", reason)
    }
}

/// A UAR that names only the realm.
pub fn unaddressed(user: usize) -> Msg {
    Msg::uar(user).without(&[avp::DESTINATION_HOST])
}

/// An RTR from an instance.
pub fn rtr(hss: usize, client: &str) -> Msg {
    Msg::cx(command::REGISTRATION_TERMINATION, &format!("hss{hss}.ims.test"))
        .set(avp::DESTINATION_HOST, client)
}

/// A subscriber table, and the key that names it.
pub fn table_file(contents: impl AsRef<[u8]>) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    let key = format!("subscribers = '{}'", file.path().display());
    (file, key)
}

#[track_caller]
pub fn assert_near(counts: &[usize], expected: &[usize], margin: usize) {
    let is_near = counts.iter().zip(expected).all(|(count, it)| count.abs_diff(*it) <= margin);
    assert!(is_near && counts.len() == expected.len(), "{counts:?} is not near {expected:?}");
}

pub fn uars(count: usize) -> Vec<Msg> {
    (0..count).map(Msg::uar).collect()
}

fn pump(sim: &mut Sim, instances: &mut [Peer], clients: &mut [Peer]) {
    loop {
        for (n, hss) in instances.iter_mut().enumerate() {
            if let Some(conn) = sim.accept(hss_address(n)) {
                hss.conn = Some(conn);
                hss.unread.clear();
            }
        }
        let peers = instances.iter_mut().chain(clients.iter_mut());
        if !peers.fold(false, |busy, peer| peer.serve(sim) | busy) {
            return;
        }
    }
}
