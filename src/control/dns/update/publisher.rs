//! The thread that keeps the zone up to date, while this CFS is the active one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{io, thread};

use super::link::Link;
use super::records::{Found, Wanted};
use crate::control::clock::unix_time;
use crate::control::config::dns_update::DnsUpdate;
use crate::control::node::Node;
use crate::ims::transfer::Desk;

const TICK: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// To count a million users takes a while. It may take one part in so many of the time.
const THRIFT: u32 = 20;

struct Publisher<'a> {
    node: &'a Node,
    config: &'a DnsUpdate,
    desk: &'a Desk,
    /// What the server has accepted, and when it was last seen to have it.
    published: Option<(Wanted, Instant)>,
    /// When to try again after a failure, and how long that wait is.
    retry: Option<(Instant, Duration)>,
    /// What the store has been told, if anything.
    noted: Option<Result<(), String>>,
}

/// Does nothing without `[cfs.dns]`.
pub fn start(node: &Arc<Node>) -> io::Result<()> {
    let config = node.config.cfs.as_ref().and_then(|cfs| cfs.dns.clone());
    let (Some(config), Some(desk)) = (config, node.transfer.desk().cloned()) else { return Ok(()) };
    let (node, thread) = (node.clone(), thread::Builder::new().name("dns-update".into()));
    thread.spawn(move || Publisher::new(&node, &config, &desk).run()).map(drop)
}

impl<'a> Publisher<'a> {
    fn new(node: &'a Node, config: &'a DnsUpdate, desk: &'a Desk) -> Publisher<'a> {
        Publisher { node, config, desk, published: None, retry: None, noted: None }
    }

    fn run(mut self) {
        let (waiting, mut pause) = (&self.node.dns_updates.waiting.1, TICK);
        while !self.node.stopped.load(Relaxed) {
            let first = waiting.recv_timeout(pause);
            let waiters = Vec::from_iter(first.into_iter().chain(waiting.try_iter()));
            pause = TICK;
            if !self.desk.is_active() {
                self = Publisher::new(self.node, self.config, self.desk);
            } else if !waiters.is_empty() || self.retry.is_none_or(|it| it.0 <= Instant::now()) {
                let start = Instant::now();
                // The CFS itself reports a store that fails.
                let nodes = self.desk.nodes(unix_time());
                pause = (start.elapsed() * THRIFT).clamp(TICK, TICK * 10);
                nodes.iter().for_each(|nodes| self.round(Wanted::new(self.config, nodes)));
            }
        }
    }

    fn round(&mut self, wanted: Wanted) {
        let outcome = match self.published.take() {
            Some((old, _)) if wanted.has_other_nodes_than(&old) => self.publish(wanted, false),
            // Resolvers would not see new weights any sooner.
            Some((old, at)) if at.elapsed() < self.config.ttl.0 => Ok((old, at)),
            Some((old, _)) if wanted.has_drifted_from(&old) => self.publish(wanted, false),
            // The server may have been restored from an old file, or updated late by another CFS.
            Some((old, _)) => self.publish(old, true),
            None => self.publish(wanted, false),
        };
        let outcome = match outcome {
            Ok(published) => {
                (self.published, self.retry) = (Some(published), None);
                Ok(())
            }
            Err(why) => Err(self.fail(&why)),
        };
        if self.noted.as_ref() != Some(&outcome)
            && self.desk.note_dns(outcome.clone().err()).is_ok()
        {
            self.noted = Some(outcome);
        }
    }

    fn publish(&self, wanted: Wanted, only_if_unmet: bool) -> Result<(Wanted, Instant), String> {
        if wanted.names().next().is_none() {
            return Ok((wanted, Instant::now()));
        }
        let mut link = Link::open(self.config)?;
        let found = wanted.names().map(|name| Ok((name.clone(), link.read(name)?)));
        let found: Found = found.collect::<Result<_, String>>()?;
        if !(only_if_unmet && wanted.is_met_by(self.config, &found)) {
            link.update(wanted.update(self.config, &found))?;
            self.node.dns_updates.counters.updates.bump();
            let records = wanted.describe();
            self.node.log.info(move |f| write!(f, "DNS is updated: {records}"));
        }
        Ok((wanted, Instant::now()))
    }

    fn fail(&mut self, why: &str) -> String {
        let wait = self.retry.map_or(FIRST_RETRY, |(_, last)| (last * 2).min(LAST_RETRY));
        self.retry = Some((Instant::now() + wait, wait));
        self.node.dns_updates.counters.update_failures.bump();
        let why = format!("the DNS server at {} {why}", self.config.server.0);
        let line = why.clone();
        self.node.log.warn(move |f| write!(f, "{line}. The next try is in {wait:?}"));
        why
    }
}
