//! Carries out what a peer's state machine and its watchdog decide, and redials instances.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::{Change, PATIENCE, Peers};
use crate::control::config::Transport;
use crate::control::roster::{self, Link, Listing};
use crate::diameter::base::Capabilities;
use crate::diameter::directory::{PeerId, encode};
use crate::diameter::state::{Action, Event, Side, State, wins_election};
use crate::diameter::watchdog::{self, Watchdog};
use crate::nexthop::Reason;
use crate::tls::Role;
use crate::wire::diameter::{Builder, Header, avp, command, disconnect};
use crate::worker::{Carrier, Homes, LinkId, Links, Protocol};

/// The pause before a redial doubles from the first to the longest. A connection that has lasted
/// as long as the longest starts it afresh.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(3200);
/// The pause after a DPR that asks us to stay away: Tc of RFC 6733 section 12.
const UNWANTED_PAUSE: Duration = Duration::from_secs(30);

pub struct Peer {
    pub id: PeerId,
    pub host: Arc<str>,
    pub route_record: Vec<u8>,
    pub capabilities: Capabilities,
    pub state: State,
    pub watchdog: Watchdog,
    initiator: Option<LinkId>,
    /// With the header of its CER, which an election leaves unanswered for a while.
    pub responder: Option<(LinkId, Header)>,
    /// The Hop-by-Hop id of the pool's latest probe. The answer to an earlier one is too late.
    pub probe: Option<u32>,
    /// A reload has removed it, and it is being closed.
    pub is_dismissed: bool,
    /// When it last opened. None until it first has.
    opened_at: Option<Time>,
    pause: Duration,
    /// Why its last connection ended. A redial that fails in the same way is not logged.
    trouble: String,
    listing: Option<Listing>,
}

impl Peer {
    pub fn new(id: PeerId, host: Arc<str>) -> Peer {
        Peer {
            id,
            route_record: encode(avp::ROUTE_RECORD, host.as_bytes()),
            host,
            capabilities: Capabilities::default(),
            state: State::Closed,
            watchdog: Watchdog::new(Time::ZERO, Duration::ZERO, None),
            initiator: None,
            responder: None,
            probe: None,
            is_dismissed: false,
            opened_at: None,
            pause: FIRST_PAUSE,
            trouble: String::new(),
            listing: None,
        }
    }

    /// The node's own roles. Their requests start here, so they get no Route-Record.
    pub fn own(host: Arc<str>, link: LinkId) -> Peer {
        let (state, initiator) = (State::Open(Side::Initiator), Some(link));
        Peer { route_record: Vec::new(), state, initiator, ..Peer::new(PeerId::OWN, host) }
    }

    /// Shortens the pauses between redials again, if it has never been open.
    pub fn start_afresh(&mut self) -> bool {
        let is_new = self.opened_at.is_none();
        if is_new {
            self.pause = FIRST_PAUSE;
        }
        is_new
    }

    #[inline]
    pub fn open_link(&self) -> Option<LinkId> {
        if let State::Open(side) = self.state { self.link(side) } else { None }
    }

    #[inline]
    fn link(&self, side: Side) -> Option<LinkId> {
        match side {
            Side::Initiator => self.initiator,
            Side::Responder => self.responder.map(|(link, _)| link),
        }
    }
}

impl Peers {
    /// A client that this closes is gone from its slot.
    pub(super) fn drive(&mut self, now: Time, slot: u32, event: Event, links: &mut Links) {
        let peer = &mut self.peers[slot];
        let (old, wins) = (peer.state, wins_election(&self.directory.local.host, &peer.host));
        let (new, actions) = old.next(event, wins);
        peer.state = new;
        for &action in actions {
            self.act(slot, action, links);
        }
        match new {
            _ if new == old => {}
            State::Open(_) => self.enter_open(now, slot),
            State::Closed => self.enter_closed(now, slot, old, event),
            _ => self.peer_timers.set(slot, now + PATIENCE),
        }
        if new != old {
            self.relist(slot, links);
        }
    }

    pub(super) fn relist(&mut self, slot: u32, links: &Links) {
        let Some(peer) = self.peers.get(slot) else { return };
        let open = peer.open_link().and_then(|it| Some((links.transport(it)?, links.ends(it)?)));
        let (transport, address, link) = match (open, peer.id) {
            (Some((transport, ends)), _) => {
                let is_dialled = peer.state == State::Open(Side::Initiator);
                (transport, ends.remote, if is_dialled { Link::Dialled } else { Link::Accepted })
            }
            (None, PeerId::Instance(index)) => {
                let at = &self.directory.configured(index).1.connect;
                let trouble = (!peer.trouble.is_empty()).then(|| peer.trouble.as_str().into());
                (at.transport, at.address, Link::Missing(trouble))
            }
            (None, PeerId::Client(_)) => return,
        };
        let (name, worker) = (Some(peer.host.clone()), self.worker);
        let pool = self.directory.pool_of(peer.id).map(|pool| pool.host.clone());
        let listed =
            roster::Peer { role: "diameter", name, pool, transport, address, worker, link };
        self.peers[slot].listing = Some(self.roster.list(listed));
    }

    pub(super) fn handle_peer_timer(&mut self, now: Time, slot: u32, links: &mut Links) {
        match self.peers[slot].state {
            State::Closed => self.drive(now, slot, Event::Start, links),
            State::Open(_) if self.peers[slot].is_dismissed => {
                self.drive(now, slot, Event::Stop, links)
            }
            State::Open(_) => self.run_watchdog(now, slot, links),
            _ => {
                self.report(slot, &"it did not answer in time");
                self.drive(now, slot, Event::Timeout, links);
            }
        }
    }

    pub(super) fn handle_dwa(&mut self, slot: u32, dwa: Header) {
        let peer = &mut self.peers[slot];
        peer.watchdog.handle_dwa();
        if let PeerId::Instance(index) = peer.id
            && peer.probe.take_if(|id| *id == dwa.hop_by_hop).is_some()
        {
            self.changes.push_back(Change::ProbeAnswered(index));
        }
    }

    pub(super) fn handle_dpr(&mut self, now: Time, slot: u32, cause: u32, links: &mut Links) {
        self.report(slot, &format_args!("it sent a DPR with cause {cause}"));
        let Peer { id, is_dismissed, .. } = self.peers[slot];
        let will_redial = matches!(id, PeerId::Instance(_)) && !self.is_stopped && !is_dismissed;
        self.drive(now, slot, Event::Dpr, links);
        if will_redial && cause != disconnect::REBOOTING {
            self.peer_timers.set(slot, now + UNWANTED_PAUSE);
        }
    }

    /// The link has ended, or must.
    pub(super) fn lose(&mut self, now: Time, link: LinkId, why: &dyn Display, links: &mut Links) {
        if let Some((slot, side)) = self.peer_on(link) {
            self.report(slot, why);
            self.drive(now, slot, Event::Lost(side), links);
        } else if self.connection(link).is_some() {
            self.close(link, links);
        }
    }

    /// The same for a peer's own fault, which is logged even if we never learnt its name.
    pub(super) fn expel(&mut self, now: Time, link: LinkId, why: &dyn Display, links: &mut Links) {
        if let (None, Some(ends)) = (self.peer_on(link), links.ends(link)) {
            let why = why.to_string();
            let line = self.log.event("peer-refused").address(ends.remote).reason(why.clone());
            line.complain(move |f| write!(f, "closed Diameter from {}: {why}", ends.remote));
        }
        self.lose(now, link, why, links);
    }

    /// Returns its Hop-by-Hop id, if the peer is open.
    pub(super) fn send_dwr(&mut self, slot: u32, links: &mut Links) -> Option<u32> {
        let buffer = links.buffer(self.peers[slot].open_link()?)?;
        let header = self.new_request(command::DEVICE_WATCHDOG);
        self.directory.local.request(buffer, header).finish();
        Some(header.hop_by_hop)
    }

    fn act(&mut self, slot: u32, action: Action, links: &mut Links) {
        let peer = &mut self.peers[slot];
        match action {
            // If there is no room for a link, the timeout of this state brings another try.
            Action::Dial => self.dial(slot, links),
            Action::SendCer => {
                let link = peer.initiator.expect("the connection has just opened");
                let header = self.new_request(command::CAPABILITIES_EXCHANGE);
                if let (addresses, Some(buffer)) = (links.local_addresses(link), links.buffer(link))
                {
                    let local = &self.directory.local;
                    local.capabilities(local.request(buffer, header), &addresses).finish();
                }
            }
            Action::SendCea => {
                let (link, cer) = peer.responder.expect("a CER has come");
                self.send_cea(link, cer, links);
            }
            Action::SendDpr => {
                let link = peer.initiator.or(peer.link(Side::Responder)).expect("it was open");
                let header = self.new_request(command::DISCONNECT_PEER);
                if let Some(buffer) = links.buffer(link) {
                    let dpr = self.directory.local.origin(Builder::new(buffer, header));
                    dpr.u32(avp::DISCONNECT_CAUSE, disconnect::REBOOTING).finish();
                }
            }
            Action::Disconnect(side) => {
                let link = match side {
                    Side::Initiator => peer.initiator.take(),
                    Side::Responder => peer.responder.take().map(|(link, _)| link),
                };
                link.into_iter().for_each(|link| self.close(link, links));
            }
        }
    }

    fn dial(&mut self, slot: u32, links: &mut Links) {
        let PeerId::Instance(index) = self.peers[slot].id else { return };
        let (config, (pool, instance)) = (&self.directory.config, self.directory.configured(index));
        let (protocol, to) = (Protocol::Diameter, &instance.connect);
        let carrier = match to.transport {
            Transport::Tls => {
                Carrier::Handshake(Role::Dialling { protocol, name: instance.host.0.clone() })
            }
            Transport::Sctp => Carrier::Sctp(Arc::new(Homes {
                local: config.homes_towards(pool, to.address.ip()),
                remote: to.addresses().collect(),
            })),
            _ => Carrier::Tcp,
        };
        let from = config.source_towards(pool, to.address.ip());
        if let Some(link) = links.dial(protocol, from, to.address, carrier) {
            self.peers[slot].initiator = Some(link);
            self.remember(link, Some((slot, Side::Initiator)));
        }
    }

    fn enter_open(&mut self, now: Time, slot: u32) {
        let (config, peer) = (&self.directory.config, &mut self.peers[slot]);
        let has_been_open = peer.opened_at.replace(now).is_some();
        let mut probation = None;
        match peer.id {
            PeerId::Instance(index) if has_been_open => {
                // Only one connection to an instance gets the probes that could end a probation.
                let instance = &self.directory.instances[index];
                let good_probes = *config.pools[instance.pool].timing().good_probes;
                probation = (instance.worker == self.worker).then_some(good_probes);
                self.changes.push_back(Change::Reopened(index));
            }
            PeerId::Instance(index) => self.changes.push_back(Change::Opened(index)),
            PeerId::Client(_) => {
                let host = peer.host.clone();
                self.log
                    .event("client-connected")
                    .peer(&host)
                    .info(move |f| write!(f, "client {host} is connected"));
                self.figures.gauges.clients.store(self.clients.len(), Relaxed);
            }
        }
        let interval = watchdog::jittered(config.watchdog.0, &mut self.rng);
        peer.watchdog = Watchdog::new(now, interval, probation);
        peer.trouble.clear();
        self.peer_timers.set(slot, peer.watchdog.deadline());
    }

    fn enter_closed(&mut self, now: Time, slot: u32, old: State, event: Event) {
        self.peer_timers.cancel(slot);
        let peer = &mut self.peers[slot];
        // What waits on an instance that is still there, or is back, is on another connection.
        let has_left = match peer.id {
            PeerId::Instance(index) => self.directory.instances[index].standing.is_gone(),
            PeerId::Client(_) => true,
        };
        let is_let_go = matches!(old, State::Closing(_)) && peer.is_dismissed && has_left;
        if matches!(old, State::Open(_)) || is_let_go {
            let reason = match event {
                Event::Dpr => Reason::OutOfService,
                _ => Reason::ConnectionLost,
            };
            self.changes.push_back(Change::Lost(peer.id, reason));
            if peer.opened_at.is_some_and(|at| now - at >= LONGEST_PAUSE) {
                peer.pause = FIRST_PAUSE;
            }
        }
        match peer.id {
            PeerId::Instance(_) if peer.is_dismissed => _ = self.peers.remove(slot),
            PeerId::Instance(_) if self.is_stopped => {}
            PeerId::Instance(_) => {
                self.peer_timers.set(slot, now + peer.pause);
                peer.pause = (peer.pause * 2).min(LONGEST_PAUSE);
            }
            PeerId::Client(client) => {
                self.peers.remove(slot);
                self.clients.remove(&client);
                self.figures.gauges.clients.store(self.clients.len(), Relaxed);
            }
        }
    }

    fn run_watchdog(&mut self, now: Time, slot: u32, links: &mut Links) {
        let peer = &mut self.peers[slot];
        let interval = watchdog::jittered(self.directory.config.watchdog.0, &mut self.rng);
        let is_due = peer.watchdog.deadline() <= now;
        let action = is_due.then(|| peer.watchdog.handle_timeout(now, interval)).flatten();
        self.peer_timers.set(slot, peer.watchdog.deadline());
        match action {
            None => {}
            Some(watchdog::Action::SendDwr) => _ = self.send_dwr(slot, links),
            Some(watchdog::Action::FailOver) => {
                self.changes.push_back(Change::Lost(peer.id, Reason::Silent));
            }
            Some(watchdog::Action::Close) => {
                // What it has not read has gone to other peers, and must not reach it now.
                peer.open_link().into_iter().for_each(|link| links.abort(link));
                self.figures.counters.watchdog_expired.bump();
                self.report(slot, &"it does not answer the watchdog");
                self.drive(now, slot, Event::Timeout, links);
            }
        }
    }

    fn report(&mut self, slot: u32, why: &dyn Display) {
        let (peer, why) = (&mut self.peers[slot], why.to_string());
        if self.is_stopped || peer.is_dismissed || peer.trouble == why {
            return;
        }
        peer.trouble.clone_from(&why);
        let host = peer.host.clone();
        match peer.id {
            PeerId::Client(_) => {
                let line = self.log.event("client-gone").peer(&host).reason(why.clone());
                line.info(move |f| write!(f, "client {host} is gone: {why}"));
            }
            PeerId::Instance(index) => {
                let address = self.directory.configured(index).1.connect.address;
                let line = self.log.event("no-connection").peer(&host).address(address);
                line.reason(why.clone())
                    .warn(move |f| write!(f, "no connection to {host} at {address}: {why}"));
            }
        }
    }
}
