//! The thread that puts the workers' questions to DNS servers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use imsplane_hw::clock::Time;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::search::{Abilities, search};
use super::{Outcome, Question};
use crate::control::config::dns::{Dns, Server};
use crate::control::node::Node;
use crate::worker::Protocol;

const TICK: Duration = Duration::from_millis(250);
/// Each holds a socket or two.
const MAX_SEARCHES: usize = 128;
/// For one query, which is sent twice, and for all those that a name takes.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
const SEARCH_TIMEOUT: Duration = Duration::from_secs(10);

/// It ends with its node, when this is dropped.
pub struct Asker {
    node: Arc<Node>,
    thread: Option<JoinHandle<()>>,
}

impl Asker {
    pub fn new(node: &Arc<Node>) -> Asker {
        Asker { node: node.clone(), thread: None }
    }

    /// A node that never needs a name has no thread for it, and reads no `resolv.conf`.
    pub fn start_if_needed(&mut self) -> io::Result<()> {
        if self.thread.is_none() && self.node.dns.has_questions() {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let node = self.node.clone();
            self.thread = Some(thread::Builder::new().name("dns".into()).spawn(move || {
                node.config.dataplane.give_way();
                runtime.block_on(serve(node));
            })?);
        }
        Ok(())
    }
}

impl Drop for Asker {
    fn drop(&mut self) {
        self.node.stopped.store(true, Relaxed);
        self.node.dns.asked.notify_one();
        // A panic has been printed already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn serve(node: Arc<Node>) {
    let sip = node.config.listeners().filter(|(protocol, _)| *protocol == Protocol::Sip);
    let abilities = Arc::new(Abilities::of(&Vec::from_iter(sip.map(|(_, at)| *at))));
    let (mut servers, mut searches, mut next_tick) = (None, JoinSet::new(), Time::ZERO);
    while !node.stopped.load(Relaxed) {
        if node.clock.now() >= next_tick {
            node.dns.tend(node.clock.now());
            next_tick = node.clock.now() + TICK;
        }
        while searches.try_join_next().is_some() {}
        while searches.len() < MAX_SEARCHES
            && let Some(question) = node.dns.next_question()
        {
            match servers.clone().map_or_else(|| connect(&node.config.dns), Ok) {
                Ok(it) => {
                    servers = Some(it.clone());
                    searches.spawn(answer(node.clone(), it, abilities.clone(), question));
                }
                Err(error) => {
                    let why = format!("cannot use /etc/resolv.conf ({error}); set [dns] servers");
                    learn(&node, question, Outcome::Unanswered, Some(why));
                }
            }
        }
        let wait = next_tick - node.clock.now();
        if searches.len() < MAX_SEARCHES {
            let _ = timeout(wait, node.dns.asked.notified()).await;
        } else {
            let _ = timeout(wait, searches.join_next()).await;
        }
    }
}

async fn answer(
    node: Arc<Node>,
    servers: Arc<TokioResolver>,
    abilities: Arc<Abilities>,
    question: Question,
) {
    let found = timeout(SEARCH_TIMEOUT, search(&servers, &abilities, &question)).await;
    let (outcome, trouble) = found.unwrap_or((Outcome::Unanswered, Some(NetError::Timeout)));
    learn(&node, question, outcome, trouble.map(|it| it.to_string()));
}

fn learn(node: &Node, question: Question, outcome: Outcome, trouble: Option<String>) {
    if !matches!(outcome, Outcome::Found { .. }) {
        let (host, why) = (question.host().to_owned(), trouble);
        node.log.complain(move |f| match &why {
            Some(why) => write!(f, "DNS has no answer about {host}: {why}"),
            None => write!(f, "DNS has no SIP server for {host}"),
        });
    }
    node.dns.learn(node.clock.now(), question, outcome);
}

fn connect(config: &Dns) -> Result<Arc<TokioResolver>, NetError> {
    let server = |Server(at): Server| {
        let mut server = NameServerConfig::udp_and_tcp(at.ip());
        server.connections.iter_mut().for_each(|it| it.port = at.port());
        server
    };
    let mut builder = match &config.servers {
        None => TokioResolver::builder_tokio()?,
        Some(servers) => {
            let servers = servers.iter().map(|it| server(**it)).collect();
            let config = ResolverConfig::from_name_servers(servers);
            let mut builder = TokioResolver::builder_with_config(config, Default::default());
            builder.options_mut().use_hosts_file = ResolveHosts::Never;
            builder
        }
    };
    let options = builder.options_mut();
    // The one cache is ours: a refresh must reach the server.
    (options.cache_size, options.timeout, options.attempts) = (0, QUERY_TIMEOUT, 1);
    builder.build().map(Arc::new)
}
