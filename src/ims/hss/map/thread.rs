//! The thread that keeps the M3UA link up.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use imsplane_hw::kernel::sctp::{self, Outgoing, Settings};
use imsplane_hw::kernel::{KernelStreams, Sharing};
use imsplane_hw::port::OpenError;
use imsplane_hw::stream::StreamPort;

use super::Link;
use super::asp::Asp;
use crate::control::config::Transport;
use crate::control::node::Node;
use crate::ims::hss::Gate;
use crate::ims::hss::courier::Verdict;
use crate::wire::map::m3ua::{self, Message, kind};

const TICK: Duration = Duration::from_millis(50);
const REDIAL_AFTER: Duration = Duration::from_secs(1);
const READ: usize = 16 << 10;
/// Of the only connection.
const KEY: usize = 0;

struct Keeper<'a> {
    node: &'a Node,
    gate: &'a Gate,
    link: &'a Link,
    streams: KernelStreams,
}

/// Returns the thread's work, which lasts until the node stops. None without `[hss.map]`.
pub fn open(node: &Arc<Node>) -> Result<Option<impl FnOnce() + Send + use<>>, OpenError> {
    let Some(link) = node.hss.as_ref().and_then(|gate| gate.map()) else { return Ok(None) };
    let (mut streams, waker) = KernelStreams::open(&[], Sharing::default(), &[])?;
    link.waker.get_or_init(|| waker);
    if link.config.connect.transport == Transport::Sctp {
        sctp::ensure_available()?;
        streams.add_sctp(&[], sctp_settings(node))?;
    }
    let node = node.clone();
    Ok(Some(move || {
        if let Some(gate) = &node.hss
            && let Some(link) = gate.map()
        {
            Keeper { node: &node, gate, link, streams }.run();
        }
    }))
}

impl Keeper<'_> {
    fn run(mut self) {
        let (link, mut last_fault) = (self.link, String::new());
        while self.is_running() {
            let mut asp = Asp::new(self.node.clock.now(), link, fastrand::u32(..));
            let outcome = self.serve(&mut asp);
            let was_up = link.is_up.swap(false, Relaxed);
            self.streams.detach(KEY);
            asp.close().for_each(|(cookie, verdict)| self.gate.judge(cookie, verdict));
            if let Err(fault) = outcome.map_err(|it| it.to_string()) {
                link.counters.link_failures.bump();
                if was_up || fault != last_fault {
                    tracing::warn!("the M3UA link to {} is down: {fault}", **link.config.connect);
                }
                last_fault = fault;
            }
            self.rest();
        }
    }

    /// One connection, until it fails or the node stops.
    fn serve(&mut self, asp: &mut Asp<'_>) -> Result<(), Box<dyn Error>> {
        let (link, mut buffer, mut is_connected) = (self.link, [0; READ], false);
        self.dial()?;
        while self.is_running() {
            let (now, mut count) = (self.node.clock.now(), None);
            is_connected = is_connected || unless_blocked(self.streams.connected(KEY))?.is_some();
            if is_connected {
                count = unless_blocked(self.streams.read(KEY, &mut buffer))?;
            }
            match count {
                Some(0) => return Err("the peer has closed it".into()),
                Some(count) => asp.handle_bytes(now, &buffer[..count])?,
                None => {}
            }
            asp.handle_timeout(now)?;
            if asp.is_active() && !link.is_up.swap(true, Relaxed) {
                tracing::info!("the M3UA link to {} is up", **link.config.connect);
            }
            std::iter::from_fn(|| link.orders.pop()).for_each(|order| asp.send(now, order));
            asp.verdicts.drain(..).for_each(|(cookie, verdict)| self.gate.judge(cookie, verdict));
            if is_connected && !asp.output.is_empty() {
                let sent = unless_blocked(self.streams.write(KEY, &asp.output))?;
                asp.output.drain(..sent.unwrap_or(0));
            }
            if count.is_none() {
                self.streams.poll(TICK, &mut Vec::new());
            }
        }
        Ok(())
    }

    fn dial(&mut self) -> io::Result<()> {
        let config = &self.link.config;
        let (from, to) = (Vec::from_iter(config.source.iter().map(|it| **it)), &config.connect);
        match to.transport {
            Transport::Sctp => self.streams.associate(KEY, &from, &Vec::from_iter(to.addresses())),
            _ => self.streams.connect(KEY, from.first().copied(), to.address),
        }
    }

    /// Orders go back to the outbox meanwhile, where another front end may find them.
    fn rest(&mut self) {
        let until = self.node.clock.now() + REDIAL_AFTER;
        while self.is_running() && self.node.clock.now() < until {
            while let Some(order) = self.link.orders.pop() {
                self.gate.judge(order.cookie, Verdict::TryAgain);
            }
            self.streams.poll(TICK, &mut Vec::new());
        }
    }

    fn is_running(&self) -> bool {
        !self.node.stopped.load(Relaxed)
    }
}

fn unless_blocked<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(it) if matches!(it.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn sctp_settings(node: &Node) -> Settings {
    let (timers, log) = (&node.config.sctp, node.log.clone());
    Settings {
        rto_min: timers.rto_min.0,
        rto_max: timers.rto_max.0,
        heartbeat: timers.heartbeat.0,
        ppid: m3ua::PPID,
        is_ordered: true,
        first_message,
        on_path: Box::new(move |to, is_up| {
            let state = if is_up { "up" } else { "down" };
            log.complain(move |f| write!(f, "the SCTP path to {to} is {state}"));
        }),
    }
}

/// DATA must keep off stream 0 (RFC 4666 1.4.7).
fn first_message(bytes: &[u8]) -> Outgoing {
    let message = Message::first(bytes).ok().flatten().expect("SCTP takes only whole messages");
    let stream = (message.kind() == kind::DATA).into();
    Outgoing { len: message.bytes().len(), stream, is_barrier: false }
}
