//! A subject on its core, with the open-loop generator on the other. All of it is on kernel sockets.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Parser;
use imsplane_hw::cores;

use super::Cores;
use super::goal::Goal;
use super::trial::{ANSWER_TIMEOUT, Subject, Traffic, Trial};
use super::wire::Io;
use crate::diameter::{self, CxLoad, HSS, INSTANCES};
use crate::rig::network::free_address;
use crate::rig::{self, PATIENCE, Process};
use crate::sip;
use crate::traffic::{Aim, FIRST_ANSWER, Session};

/// A request with no answer is waited for so long, at the least.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Who answers behind the subject.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FarEnd {
    Generator,
    /// Two processes on the generator's core, so that one can fail.
    Pair,
}

/// Calls `measure` once the subject is serving, with the processes of the far end.
pub fn with<T: Send>(
    trial: Trial,
    far_end: FarEnd,
    (cores, goal): (Cores, &Goal),
    measure: impl FnOnce(&mut Session<'_>, &mut [Process]) -> Result<T> + Send,
) -> Result<T> {
    let work = || {
        let stand = Stand::plan(trial, far_end)?;
        let aim = stand.aim(TIMEOUT.max(2 * goal.p99))?;
        let mut session = Session::open(&aim, goal.manner(true))?;
        let mut instances = stand.start_instances(cores.load)?;
        let mut subject = stand.start_subject(cores.node)?;
        cores::pin(cores.load)?;
        (session.connect(goal.first_rate))
            .and_then(|()| await_instances(&mut session, goal, &mut instances))
            .and_then(|()| measure(&mut session, &mut instances))
            .map_err(|error| anyhow!("{error:#}{}", subject.last_words()))
    };
    // A thread of its own, since it gets pinned.
    let outcome = thread::scope(|scope| scope.spawn(work).join());
    outcome.map_err(|_| anyhow!("the generator panicked"))?
}

/// A fault shows nothing unless the subject is using both.
fn await_instances(
    session: &mut Session<'_>,
    goal: &Goal,
    instances: &mut [Process],
) -> Result<()> {
    rig::wait_for("each instance to get a request", || {
        goal.await_service(session, PATIENCE)?;
        let is_used = |it: &mut Process| it.printed().iter().any(|line| line == FIRST_ANSWER);
        Ok(instances.iter_mut().all(is_used).then_some(()))
    })
}

struct Stand {
    trial: Trial,
    far_end: FarEnd,
    listen: SocketAddr,
    caller: SocketAddr,
    /// Only Diameter uses their names.
    instances: Vec<(&'static str, SocketAddr)>,
}

impl Stand {
    fn plan(trial: Trial, far_end: FarEnd) -> Result<Stand> {
        let is_our_pool = trial.traffic == Traffic::Cx && trial.subject == Subject::Imsplane;
        let names = if is_our_pool || far_end == FarEnd::Pair { &INSTANCES[..] } else { &[HSS] };
        let instances = names.iter().map(|&name| Ok((name, free_address()?)));
        let listen = match trial.subject {
            Subject::Peer(peer) => peer.address(free_address()?)?,
            _ => free_address()?,
        };
        let (caller, instances) = (free_address()?, instances.collect::<Result<_>>()?);
        Ok(Stand { trial, far_end, listen, caller, instances })
    }

    /// The words of `load` for it.
    fn aim(&self, timeout: Duration) -> Result<Aim> {
        let Stand { listen, caller, .. } = self;
        let mut words = match self.trial.traffic {
            Traffic::Message => format!("sip udp://{listen} --from {caller} --mix message"),
            Traffic::Call => format!("sip udp://{listen} --from {caller} --mix call"),
            _ => format!("diameter tcp://{listen} --host {} --mix uar", CxLoad::CLIENT),
        };
        // With a pair, a request names only the realm: a plain relay knows no name for both.
        if self.far_end == FarEnd::Generator {
            words.extend(self.listeners().map(|it| format!(" --answer {it}")));
            if self.trial.traffic == Traffic::Cx {
                words += &format!(" --destination-host {HSS}");
            }
        }
        let words = format!("load {words} --timeout {}ms", timeout.as_millis());
        Ok(Aim::try_parse_from(words.split_whitespace())?)
    }

    fn listeners(&self) -> impl Iterator<Item = String> {
        self.instances.iter().map(|(name, at)| match self.trial.traffic {
            Traffic::Cx => format!("{name}=tcp://{at}"),
            _ => format!("udp://{at}"),
        })
    }

    fn start_instances(&self, core: usize) -> Result<Vec<Process>> {
        let protocol = if self.trial.traffic == Traffic::Cx { "diameter" } else { "sip" };
        let start = |listener| {
            let role = format!("load answer {protocol} {listener} --core {core}");
            let mut instance = Process::start("an instance", &role)?;
            instance.wait_for("answering").map(|_| instance)
        };
        self.listeners().filter(|_| self.far_end == FarEnd::Pair).map(start).collect()
    }

    fn start_subject(&self, core: usize) -> Result<Process> {
        let Stand { trial: Trial { traffic, subject, .. }, listen, caller, .. } = *self;
        let (name, hops) = (subject.name(), Vec::from_iter(self.instances.iter().map(|it| it.1)));
        let node = |tables: String| Process::node(name, &(Io::Kernel.config(core) + &tables));
        let relay = format!("bare-relay {core} {listen} {}", hops[0]);
        match (subject, traffic) {
            (Subject::Peer(peer), _) => peer.start(core, listen, &self.instances),
            (Subject::BareRelay, Traffic::Cx) => Process::ready(name, &relay),
            (Subject::BareRelay, _) => Process::ready(name, &format!("{relay} kernel {caller}")),
            (_, Traffic::Cx) => {
                node(diameter::proxy_config(listen, &self.instances, ANSWER_TIMEOUT))
            }
            _ => node(sip::proxy_config(listen, "127.0.0.0/8", &hops, ANSWER_TIMEOUT)),
        }
    }
}
