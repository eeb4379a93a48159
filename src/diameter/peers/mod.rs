//! A worker's connections and the peers on them.
//!
//! [`admission`] decides who a new connection is, [`lifecycle`] runs each peer's state machine and
//! watchdog, and this file feeds both and answers the relay's questions.

mod admission;
mod lifecycle;
mod reload;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use imsplane_hw::clock::Time;
use lifecycle::Peer;

use super::base::Capabilities;
use super::directory::{ClientId, Directory, PeerId};
use super::pending::OWN_REQUEST;
use super::refusal::Refusal;
use super::shared::{Figures, Shared};
use super::state::{Event, Side, State};
use crate::control::log::Log;
use crate::control::roster::Roster;
use crate::nexthop::Reason;
use crate::table::{Slab, Wheel};
use crate::wire::diameter::{
    Builder, FramingError, Header, Message, application, avp, command, disconnect, result,
};
use crate::worker::{Closed, LinkId, Links, MAX_DIALLED, Protocol, Seat};

const MAX_CLIENTS: usize = 65_536;
/// How long we wait for a CER, a CEA, a DPA, or the end of a message that is too long.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Peers {
    directory: Arc<Directory>,
    /// The instances that this worker dials, and its clients.
    peers: Slab<Peer>,
    peer_timers: Wheel,
    /// The slot of each, by its index in the directory.
    instances: Vec<Option<u32>>,
    clients: HashMap<ClientId, u32>,
    /// The node's roles, if it has any. They have no timers, and never close.
    own: Option<Sender>,
    /// By the link's index.
    connections: Vec<Option<Connection>>,
    connection_timers: Wheel,
    changes: VecDeque<Change>,
    next_end_to_end: u32,
    admits_clients: bool,
    is_stopped: bool,
    worker: usize,
    workers: usize,
    rng: fastrand::Rng,
    figures: Arc<Figures>,
    log: Log,
    roster: Roster,
}

struct Connection {
    link: LinkId,
    /// The peer's slot, once a CER has shown who it is.
    peer: Option<(u32, Side)>,
    /// What is left of a message that is too long.
    unwanted: usize,
}

/// The open peer that a message came from.
#[derive(Clone, Copy, Debug)]
pub struct Sender {
    pub id: PeerId,
    pub link: LinkId,
    slot: u32,
}

/// What the relay must know. A number is an instance's index.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// For the first time.
    Opened(usize),
    Reopened(usize),
    Heard(usize),
    ProbeAnswered(usize),
    Lost(PeerId, Reason),
}

/// What becomes of the bytes after a message.
pub enum Next {
    Read,
    Closed,
    /// They go to another worker, and so does the message itself.
    Moved,
}

impl Peers {
    pub fn new(shared: &Shared, seat: &Seat) -> Peers {
        let (directory, capacity) = (&shared.directory, MAX_DIALLED + MAX_CLIENTS);
        let mut peers = Peers {
            directory: directory.clone(),
            peers: Slab::new(capacity),
            peer_timers: Wheel::new(capacity),
            instances: Vec::new(),
            clients: HashMap::new(),
            own: None,
            connections: Vec::new(),
            connection_timers: Wheel::new(0),
            changes: VecDeque::with_capacity(64),
            // The high bits come from the time of the start (RFC 6733 3).
            next_end_to_end: directory.local.state_id << 20 | seat.index as u32,
            admits_clients: true,
            is_stopped: false,
            worker: seat.index,
            workers: seat.workers,
            rng: fastrand::Rng::with_seed(seat.seed),
            figures: shared.figures[seat.index].clone(),
            log: seat.log.clone(),
            roster: seat.roster.clone(),
        };
        peers.seat_instances(Time::ZERO);
        peers
    }

    pub fn admit_roles(&mut self, links: &mut Links) {
        let link = links.open_in_process(Protocol::Diameter);
        let peer = Peer::own(self.directory.local.host.clone(), link);
        let slot = self.peers.insert(peer).expect("no client has come yet");
        self.remember(link, Some((slot, Side::Initiator)));
        self.own = self.sender(link);
    }

    #[inline]
    pub fn own(&self) -> Option<Sender> {
        self.own
    }

    #[inline]
    pub fn sender(&self, link: LinkId) -> Option<Sender> {
        let (slot, side) = self.connection(link)?.peer?;
        let peer = &self.peers[slot];
        let is_open = peer.state == State::Open(side) || peer.state == State::Closing(side);
        is_open.then_some(Sender { id: peer.id, link, slot })
    }

    /// The whole AVP that names a sender which is still open.
    #[inline]
    pub fn route_record(&self, sender: Sender) -> &[u8] {
        &self.peers[sender.slot].route_record
    }

    /// The name of a sender which is still open.
    #[inline]
    pub fn host(&self, sender: Sender) -> &str {
        &self.peers[sender.slot].host
    }

    /// Where to send this peer a request, if it may have one. A client is named by the request, so
    /// whether it has the application is for it to say.
    #[inline]
    pub fn link_for(&self, id: PeerId, application: u32) -> Option<LinkId> {
        let peer = &self.peers[self.slot_of(id)?];
        let is_able = matches!(id, PeerId::Client(_)) || peer.capabilities.supports(application);
        peer.open_link().filter(|_| is_able && peer.watchdog.is_okay())
    }

    /// Whole messages came on the link.
    pub fn heard(&mut self, now: Time, link: LinkId) {
        let Some(sender) = self.sender(link) else { return };
        self.peers[sender.slot].watchdog.handle_traffic(now);
        if let PeerId::Instance(index) = sender.id {
            self.changes.push_back(Change::Heard(index));
        }
    }

    /// Sends the DWR by which the pool watches an instance.
    pub fn probe(&mut self, instance: usize, links: &mut Links) {
        if let Some(slot) = self.instances[instance] {
            self.peers[slot].probe = self.send_dwr(slot, links);
        }
    }

    pub fn start_skipping(&mut self, now: Time, link: LinkId, len: usize) {
        if let Some(connection) = &mut self.connections[link.index()] {
            connection.unwanted = len;
            self.connection_timers.set(link.index() as u32, now + PATIENCE);
        }
    }

    /// How many of the next `available` bytes are to be thrown away.
    pub fn skip(&mut self, link: LinkId, available: usize) -> usize {
        let Some(connection) = &mut self.connections[link.index()] else { return available };
        let skipped = connection.unwanted.min(available);
        connection.unwanted -= skipped;
        if skipped > 0 && connection.unwanted == 0 {
            self.connection_timers.cancel(link.index() as u32);
        }
        skipped
    }

    pub fn poll_change(&mut self) -> Option<Change> {
        self.changes.pop_front()
    }

    pub fn handle_accepted(&mut self, now: Time, link: LinkId, links: &mut Links) {
        if self.is_stopped {
            return links.abort(link);
        }
        self.remember(link, None);
        self.connection_timers.set(link.index() as u32, now + PATIENCE);
    }

    pub fn handle_connected(&mut self, now: Time, link: LinkId, links: &mut Links) {
        if let Some((slot, _)) = self.peer_on(link) {
            self.drive(now, slot, Event::Connected, links);
        }
    }

    pub fn handle_closed(&mut self, now: Time, link: LinkId, why: Closed, links: &mut Links) {
        self.lose(now, link, &why, links);
    }

    /// A message that concerns the connection, or any message from a peer that is not open.
    pub fn handle_message(
        &mut self,
        now: Time,
        link: LinkId,
        message: Message<'_>,
        links: &mut Links,
    ) -> Next {
        let Some((slot, side)) = self.peer_on(link) else {
            return self.handle_first_message(now, link, message, links);
        };
        let header = message.header();
        let is_cea = header.command == command::CAPABILITIES_EXCHANGE && !header.is_request();
        if self.sender(link).is_some() {
            self.handle_peering(now, slot, link, message, links);
        } else if side == Side::Initiator && is_cea {
            let is_tls = links.certificate(link).is_some();
            match Capabilities::read_answer(message, &self.peers[slot].host, is_tls) {
                Ok(capabilities) => {
                    self.peers[slot].capabilities = capabilities;
                    self.drive(now, slot, Event::Cea, links);
                }
                Err(why) => self.lose(now, link, &why, links),
            }
        } else {
            self.lose(now, link, &"it spoke before the capabilities exchange was over", links);
        }
        if self.connection(link).is_some() { Next::Read } else { Next::Closed }
    }

    /// Nothing tells where the next message starts, so the stream must end (RFC 6733 2.1).
    pub fn handle_lost_framing(
        &mut self,
        now: Time,
        link: LinkId,
        error: FramingError,
        links: &mut Links,
    ) {
        let (header, refusal) = match error {
            FramingError::Version(header) => (header, Refusal::BadVersion),
            FramingError::Length(header) => (header, Refusal::BadLength),
            FramingError::TooLong { header, .. } => (header, Refusal::TooLong),
        };
        let is_diameter =
            self.sender(link).is_some() || header.command == command::CAPABILITIES_EXCHANGE;
        if let Some(buffer) = links.buffer(link).filter(|_| is_diameter && header.is_request()) {
            let answer = Builder::new(buffer, header.answer());
            refusal.details(refusal.generic(&self.directory.local, answer), None).finish();
        }
        self.figures.counters.lost_framing.bump();
        self.expel(now, link, &error, links);
    }

    pub fn handle_timers(&mut self, now: Time, links: &mut Links) {
        while let Some(index) = self.connection_timers.poll_expired(now) {
            let Some(connection) = &self.connections[index as usize] else { continue };
            let (link, counters) = (connection.link, &self.figures.counters);
            let (counter, why) = match connection.peer {
                None => (&counters.no_cer, "it sent no CER"),
                Some(_) => (&counters.lost_framing, "a message that is too long did not end"),
            };
            counter.bump();
            self.expel(now, link, &why, links);
        }
        while let Some(slot) = self.peer_timers.poll_expired(now) {
            self.handle_peer_timer(now, slot, links);
        }
    }

    pub fn poll_deadline(&self) -> Time {
        self.peer_timers.poll_deadline().min(self.connection_timers.poll_deadline())
    }

    pub fn admit_no_clients(&mut self) {
        self.admits_clients = false;
    }

    /// Sends each open peer a DPR, and closes every other connection.
    pub fn stop(&mut self, now: Time, links: &mut Links) {
        self.is_stopped = true;
        for slot in self.peers.slots() {
            if self.peers.get(slot).is_some_and(|peer| peer.id != PeerId::OWN) {
                self.peer_timers.cancel(slot);
                self.drive(now, slot, Event::Stop, links);
            }
        }
        for index in 0..self.connections.len() {
            if let Some(Connection { link, peer: None, .. }) = self.connections[index] {
                self.close(link, links);
            }
        }
    }

    pub fn are_closed(&self) -> bool {
        self.connections.iter().flatten().all(|it| self.own.is_some_and(|own| own.link == it.link))
    }

    pub fn new_end_to_end(&mut self) -> u32 {
        let id = self.next_end_to_end;
        self.next_end_to_end = id.wrapping_add(self.workers as u32);
        id
    }

    fn handle_peering(
        &mut self,
        now: Time,
        slot: u32,
        link: LinkId,
        message: Message<'_>,
        links: &mut Links,
    ) {
        let (header, local) = (message.header(), &self.directory.local);
        if !header.is_request() {
            return match header.command {
                command::DEVICE_WATCHDOG => self.handle_dwa(slot, header),
                command::DISCONNECT_PEER => self.drive(now, slot, Event::Dpa, links),
                _ => self.figures.counters.unmatched_answer.bump(),
            };
        }
        if header.command == command::CAPABILITIES_EXCHANGE {
            return self.send_cea(link, header, links);
        }
        let Some(buffer) = links.buffer(link) else { return };
        if let Some(Err(bad)) = message.avps().last() {
            self.figures.counters.refused_malformed.bump();
            let refusal = Refusal::BadAvp(bad);
            let answer = refusal.generic(local, Builder::answer(buffer, message));
            refusal.details(answer, Some(message)).finish();
        } else if header.command == command::DEVICE_WATCHDOG {
            local.answer(buffer, header, result::SUCCESS).finish();
        } else {
            local.origin(Builder::new(buffer, header.answer()).result(result::SUCCESS)).finish();
            let cause = message.find(avp::DISCONNECT_CAUSE).and_then(|cause| cause.as_u32());
            self.handle_dpr(now, slot, cause.unwrap_or(disconnect::REBOOTING), links);
        }
    }

    fn new_request(&mut self, command: u32) -> Header {
        let id = self.new_end_to_end();
        Header::request(command, application::BASE, id | OWN_REQUEST, id)
    }

    #[inline]
    fn slot_of(&self, id: PeerId) -> Option<u32> {
        match id {
            PeerId::Instance(index) => self.instances[index],
            PeerId::OWN => self.own.map(|own| own.slot),
            PeerId::Client(id) => self.clients.get(&id).copied(),
        }
    }

    #[inline]
    fn connection(&self, link: LinkId) -> Option<&Connection> {
        self.connections.get(link.index())?.as_ref().filter(|it| it.link == link)
    }

    fn peer_on(&self, link: LinkId) -> Option<(u32, Side)> {
        self.connection(link)?.peer
    }

    fn remember(&mut self, link: LinkId, peer: Option<(u32, Side)>) {
        if self.connections.len() <= link.index() {
            self.connections.resize_with(link.index() + 1, || None);
        }
        self.connections[link.index()] = Some(Connection { link, peer, unwanted: 0 });
        self.connection_timers.cancel(link.index() as u32);
    }

    fn forget(&mut self, link: LinkId) {
        self.connections[link.index()] = None;
        self.connection_timers.cancel(link.index() as u32);
    }

    fn close(&mut self, link: LinkId, links: &mut Links) {
        self.forget(link);
        links.close(link);
    }
}
