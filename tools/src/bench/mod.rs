//! `imsplane-lab bench`: imsplane beside its peers and a bare relay, each on the same one core.

pub mod bare;
mod crowd;
mod failover;
mod goal;
mod latency;
mod open_loop;
mod page;
mod peers;
mod report;
pub mod results;
mod rows;
mod search;
mod stand;
mod table;
mod throughput;
mod trial;
mod usage;
mod wire;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{Args, ValueEnum};
use crowd::{Crowd, Sizes};
use failover::Watch;
use goal::Goal;
use imsplane_hw::cores;
use peers::Peer;
pub use report::print_machine;
use results::{Outcome, Results};
use table::Rows;
use trial::{Subject, Traffic, Trial};
use wire::Io;

use crate::diameter::Population;
use crate::plan::{self, Effort};
use crate::rig::network;
use crate::traffic::Aim;

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub struct Bench {
    #[command(subcommand)]
    target: Option<Aim>,
    /// The paths to measure [default: all but the crowds]
    paths: Vec<Path>,
    /// Measure the most that each subject forwards [default, unless another is chosen]
    #[arg(long)]
    throughput: bool,
    /// Measure the round trip with one request in flight, and at half of full load
    #[arg(long)]
    latency: bool,
    /// Search for the highest rate that holds the target
    #[arg(long, global = true)]
    search: bool,
    /// Measure the outage when an instance behind the subject is killed, and when one is frozen
    #[arg(long)]
    failover: bool,
    /// Measure what each procedure and each user costs the IMS roles, for `plan --bench`
    #[arg(long)]
    costs: bool,
    /// The users who are registered while costs are measured
    #[arg(long, requires = "costs", default_value_t = Effort::DEFAULT_USERS, value_parser = clap::value_parser!(u64).range(Effort::USERS))]
    users: u64,
    /// How long each measurement, or each trial of a search, lasts
    #[arg(long, global = true, default_value = "1s", value_parser = parse_duration)]
    duration: Duration,
    /// How many times each is made; the one with the median rate is shown
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Measure imsplane alone, without the peers and the bare relay
    #[arg(long)]
    alone: bool,
    /// The rows of each table in `cx-table`
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    subscribers: u64,
    /// The core of the program under test [default: the last]
    #[arg(long, value_name = "CORE")]
    node_core: Option<usize>,
    /// The core of the load and its far end [default: the first]
    #[arg(long, value_name = "CORE")]
    load_core: Option<usize>,
    /// Save the figures
    #[arg(long, global = true, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a report. If no measurement is chosen, it has throughput, the search and failover
    #[arg(long, global = true, value_name = "FILE")]
    html: Option<PathBuf>,
    /// What the results call a node that you run [default: its address]
    #[arg(long, global = true)]
    name: Option<String>,
    /// Measure the failover of a node that you run, with a shell command that causes the fault
    #[arg(long, global = true, value_name = "COMMAND")]
    fault: Option<String>,
    #[command(flatten)]
    sizes: Sizes,
    #[command(flatten)]
    goal: Goal,
    #[command(flatten)]
    watch: Watch,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Path {
    /// Cx UAR and UAA over kernel TCP
    Cx,
    /// The same for users all over a large subscriber table
    CxTable,
    /// A 650-byte MESSAGE and its 200 over kernel UDP
    Message,
    /// The same over AF_XDP on veth
    MessageAfXdp,
    /// The same over DPDK on memif
    MessageDpdk,
    /// Whole calls with INVITEs of 1.7 to 3 kB over kernel UDP
    Call,
    /// The same over DPDK on memif, in IP fragments
    CallDpdk,
    /// A crowd: `cx` with many clients
    CxPeers,
    /// A crowd: `cx` with many instances
    CxPool,
    /// A crowd: `message` beside many idle TCP connections
    MessageIdle,
    /// A crowd: `message` with many instances
    MessagePool,
}

#[derive(Clone, Copy, serde::Serialize)]
pub struct Cores {
    node: usize,
    load: usize,
}

impl Path {
    const USUAL: [Path; 7] = [
        Path::Cx,
        Path::CxTable,
        Path::Message,
        Path::MessageAfXdp,
        Path::MessageDpdk,
        Path::Call,
        Path::CallDpdk,
    ];

    fn name(self) -> String {
        self.to_possible_value().map(|it| it.get_name().to_owned()).unwrap_or_default()
    }

    fn parts(self, users: Population) -> (Traffic, Io) {
        match self {
            Path::Cx | Path::CxPeers | Path::CxPool => (Traffic::Cx, Io::Kernel),
            Path::CxTable => (Traffic::CxAmong(users), Io::Kernel),
            Path::Message | Path::MessageIdle | Path::MessagePool => (Traffic::Message, Io::Kernel),
            Path::MessageAfXdp => (Traffic::Message, Io::AfXdp),
            Path::MessageDpdk => (Traffic::Message, Io::Dpdk),
            Path::Call => (Traffic::Call, Io::Kernel),
            Path::CallDpdk => (Traffic::Call, Io::Dpdk),
        }
    }

    /// imsplane's, and then those that it is compared with. The peers have only kernel sockets.
    fn trials(self, bench: &Bench) -> Vec<Trial> {
        let (traffic, io) = self.parts(Population(bench.subscribers));
        let plain = |subject| Trial { traffic, io, subject, crowd: None };
        let [ours, bare] = [Subject::Imsplane, Subject::BareRelay].map(plain);
        let among = |trial, crowd| Trial { crowd: Some(crowd), ..trial };
        let Sizes { peers, instances, idle_connections } = bench.sizes;
        match self {
            Path::CxTable => {
                let tables = [Rows::Imsis, Rows::Users, Rows::Ranges].map(Subject::Table);
                [ours].into_iter().chain(tables.map(plain)).collect()
            }
            Path::CxPeers => {
                let [quiet, busy] =
                    [Crowd::QuietPeers, Crowd::BusyPeers].map(|it| it(peers.into()));
                vec![ours, among(ours, quiet), among(ours, busy), bare, among(bare, busy)]
            }
            Path::CxPool | Path::MessagePool => {
                let pool = Crowd::Instances(instances.into());
                vec![ours, among(ours, pool), bare, among(bare, pool)]
            }
            Path::MessageIdle => vec![ours, among(ours, Crowd::Idle(idle_connections as usize))],
            _ => {
                let peer = if traffic == Traffic::Cx { Peer::FreeDiameter } else { Peer::Kamailio };
                vec![ours, Trial { io: Io::Kernel, ..plain(Subject::Peer(peer)) }, bare]
            }
        }
    }
}

impl Bench {
    pub fn run(mut self) -> Result<()> {
        self.watch.check()?;
        let [can_search, can_fail_over] = self.can_measure();
        ensure!(can_search || !self.search, "--search takes cx, message or call");
        ensure!(can_fail_over || !self.failover, "--failover takes cx or message");
        let has_latency = latency::PATHS.iter().any(|path| self.paths().contains(path));
        ensure!(has_latency || !self.latency, "--latency takes cx or message");
        let is_for_target = self.name.is_some() || self.fault.is_some();
        ensure!(
            self.target.is_some() || !is_for_target,
            "--name and --fault are for `bench diameter` and `bench sip`"
        );
        let mut results = Results::begin();
        let json = results::create(self.json.as_deref())?;
        let html = results::create(self.html.as_deref())?;
        match &self.target {
            Some(aim) => self.measure_target(aim, &mut results)?,
            None => self.measure_subjects(&mut results)?,
        }
        json.map(|file| results.save(file)).transpose()?;
        html.map(|file| page::write(&results, &self.goal, &self.subject(), file)).transpose()?;
        ensure!(!results.has_failure(), "not every measurement held");
        Ok(())
    }

    fn measure_subjects(&mut self, results: &mut Results) -> Result<()> {
        if !(self.throughput || self.latency || self.search || self.failover || self.costs) {
            let [search, failover] = self.can_measure().map(|it| it && self.html.is_some());
            (self.throughput, self.search, self.failover) = (true, search, failover);
        }
        let cores = self.cores()?;
        results.cores = Some(cores);
        let privileges = Privileges::gain();
        if self.throughput {
            results.throughput = Some(throughput::measure(self, cores, &privileges));
        } else {
            print_machine();
            println!("Subject on core {}, load and far end on core {}.", cores.node, cores.load);
        }
        results.latency = self.latency.then(|| latency::measure(self, cores, &privileges));
        results.search = self.search.then(|| self.search_subjects(cores, &privileges));
        results.failover = self.failover.then(|| self.fail_subjects_over(cores, &privileges));
        let effort = Effort { users: self.users, rounds: self.rounds.into() };
        results.costs =
            self.costs.then(|| plan::measure_costs(cores.node, cores.load, effort)).transpose()?;
        Ok(())
    }

    fn subject(&self) -> String {
        let address = self.target.as_ref().map(|it| it.offer().target.to_string());
        self.name.clone().or(address).unwrap_or("imsplane".into())
    }

    fn paths(&self) -> &[Path] {
        if self.paths.is_empty() { &Path::USUAL } else { &self.paths }
    }

    fn wants(&self, subject: Subject) -> bool {
        !self.alone || matches!(subject, Subject::Imsplane | Subject::Table(_))
    }

    fn cores(&self) -> Result<Cores> {
        let available = cores::available();
        let others =
            |taken: Option<usize>| available.iter().copied().filter(move |&it| Some(it) != taken);
        let node = self.node_core.or(others(self.load_core).next_back());
        let Some((node, load)) = node.zip(self.load_core.or(others(node).next())) else {
            bail!("the bench needs two cores, and this process may use only {available:?}");
        };
        ensure!(
            node != load && available.contains(&node) && available.contains(&load),
            "--node-core and --load-core must be two of {available:?}"
        );
        Ok(Cores { node, load })
    }
}

struct Privileges {
    is_root: bool,
    isolation: Result<()>,
}

impl Privileges {
    /// Moves the bench into a network namespace, if it may.
    fn gain() -> Privileges {
        Privileges { is_root: nix::unistd::geteuid().is_root(), isolation: network::isolate() }
    }

    /// No rounds yet, or why there will be none.
    fn begin<T>(&self, trial: Trial) -> Outcome<Vec<T>> {
        let obstacle = self.allow(trial).err().map(|why| format!("{why:#}"));
        obstacle.map_or(Outcome::Measured(Vec::new()), Outcome::Skipped)
    }

    /// The error says why the trial is skipped.
    fn allow(&self, Trial { io, subject, crowd, .. }: Trial) -> Result<()> {
        crowd.map(Crowd::make_room).transpose()?;
        ensure!(io != Io::Dpdk || cfg!(feature = "dpdk"), "build with `--features dpdk`");
        ensure!(io != Io::AfXdp || self.is_root, "AF_XDP needs root");
        if let Subject::Peer(peer) = subject {
            peer.program()?;
        }
        match &self.isolation {
            Err(why) if io != Io::Kernel || subject == Subject::Peer(Peer::FreeDiameter) => {
                bail!("{why:#}")
            }
            _ => Ok(()),
        }
    }
}

pub fn parse_duration(text: &str) -> Result<Duration> {
    let duration = humantime::parse_duration(text)?;
    // In longer, a fast path would run out of ten-digit serials.
    let range = Duration::from_millis(10)..=Duration::from_secs(600);
    ensure!(range.contains(&duration), "give 10ms to 10m");
    Ok(duration)
}
