//! Sending on a flow, and the connections that this takes (RFC 3261 section 18).

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use imsplane_hw::outbox::Refused;

use super::counters::Status;
use super::flow::Flow;
use super::ids::BranchId;
use super::settings::Settings;
use crate::control::config::{self, Endpoint};
use crate::control::roster::{self, Link, Listing, Roster};
use crate::tls::Role;
use crate::wire::sip::Framer;
use crate::worker::{Carrier, LinkId, MAX_DIALLED, Output, Protocol};

/// Connections that we make to hosts outside the pools. The rest is kept for instances.
const MAX_OCCASIONAL: usize = MAX_DIALLED / 2;

/// What one worker asks of another. A record is this, a flow, and bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    /// The bytes came on the flow, and their transaction is yours.
    Receive,
    /// Write them on your connection.
    Send,
    /// They are the branch of a request of yours that could not be delivered.
    Bounce,
}

pub struct Transport {
    /// By listener, its position among the port's sockets.
    sockets: Vec<usize>,
    /// The reverse. Those of earlier proxies are filled with 0.
    udp_listeners: Vec<u8>,
    /// By the link's index.
    connections: Vec<Option<Connection>>,
    /// Plain ones, then those with TLS.
    by_remote: [HashMap<SocketAddr, LinkId>; 2],
    /// Oldest first.
    occasional: VecDeque<LinkId>,
    status: Arc<Status>,
    role: &'static str,
    roster: Roster,
}

pub struct Connection {
    pub flow: Flow,
    pub framer: Framer,
    /// The first half of a keep-alive has come.
    pub half_pinged: bool,
    /// Requests of ours that wait for a response on it.
    pub waiting: u32,
    /// Until it has connected, the requests of other workers that it holds.
    pub entrusted: Option<Vec<BranchId>>,
    link: LinkId,
    recently_used: bool,
    is_dialled: bool,
    listing: Option<Listing>,
}

impl Errand {
    /// To one worker's part of the proxy at `place`. False if that worker is too far behind.
    pub fn post(
        self,
        out: &mut Output,
        (to, place): (u8, u8),
        flow: &Flow,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> bool {
        out.handoffs.push(to.into(), Protocol::Sip, |record| {
            record.push(place << 4 | self as u8);
            flow.write(|bytes| record.extend_from_slice(bytes));
            write(record);
        })
    }

    #[inline]
    pub fn place_of(record: &[u8]) -> usize {
        usize::from(record[0] >> 4)
    }

    pub fn read(record: &[u8]) -> Option<(Errand, Flow, &[u8])> {
        let (&kind, rest) = record.split_first()?;
        let errand =
            *[Errand::Receive, Errand::Send, Errand::Bounce].get(usize::from(kind & 15))?;
        Flow::unpack(rest).map(|(flow, bytes)| (errand, flow, bytes))
    }
}

impl Transport {
    pub fn new(settings: &Settings, status: Arc<Status>, roster: Roster) -> Transport {
        let (mut sockets, mut udp_listeners) = (Vec::new(), vec![0; settings.first_socket]);
        for (listener, index) in settings.listeners.iter().zip(0..) {
            sockets.push(udp_listeners.len());
            udp_listeners
                .extend((listener.at.transport == config::Transport::Udp).then_some(index));
        }
        let (connections, by_remote, occasional) = Default::default();
        let role = settings.service.table();
        Transport {
            sockets,
            udp_listeners,
            connections,
            by_remote,
            occasional,
            status,
            role,
            roster,
        }
    }

    #[inline]
    pub fn udp_flow(&self, socket: usize, remote: SocketAddr, worker: u8) -> Flow {
        Flow::new(config::Transport::Udp, self.udp_listeners[socket], worker, remote)
    }

    /// Returns the connection that it used, if that is on this worker.
    #[inline(always)]
    pub fn send(
        &mut self,
        settings: &Settings,
        out: &mut Output,
        flow: &Flow,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<Option<LinkId>, Refused> {
        let sent = if let Some((place, source)) = settings.hairpin(flow) {
            let posted = Errand::Receive.post(out, (settings.worker, place), &source, write);
            posted.then_some(None).ok_or(Refused::Full)
        } else if flow.is_udp() {
            let socket = self.sockets[usize::from(flow.listener)];
            out.datagrams.push(socket, flow.remote, write).map(|()| None)
        } else if flow.worker != settings.worker {
            let posted = Errand::Send.post(out, (flow.worker, settings.place), flow, write);
            posted.then_some(None).ok_or(Refused::Full)
        } else {
            let link = self.find(flow).or_else(|| self.dial(settings, out, flow));
            let buffer = link.and_then(|link| out.links.buffer(link));
            buffer.map(write).map(|()| link).ok_or(Refused::Full)
        };
        sent.inspect_err(|_| self.status.counters.send_failed.bump())
    }

    /// Whether the neighbour is behind with reading, and should get no new request.
    #[inline]
    pub fn is_congested(&mut self, settings: &Settings, out: &Output, flow: &Flow) -> bool {
        match flow.is_udp() {
            true => false,
            false if flow.worker != settings.worker => {
                out.handoffs.is_congested(flow.worker.into())
            }
            false => self.find(flow).is_some_and(|link| out.links.is_congested(link)),
        }
    }

    pub fn accepted(&mut self, link: LinkId, settings: &Settings, out: &mut Output) {
        let ends = out.links.ends(link).expect("it has just been accepted");
        let is_tls = out.links.certificate(link).is_some();
        let transport = if is_tls { config::Transport::Tls } else { config::Transport::Tcp };
        let at = Endpoint { transport, address: ends.local };
        match settings.listeners.iter().position(|listener| listener.at == at) {
            Some(index) => {
                self.add(link, Flow::new(at.transport, index as u8, settings.worker, ends.remote));
                self.list(link, Link::Accepted);
            }
            None => out.links.abort(link),
        }
    }

    pub fn connected(&mut self, link: LinkId) {
        if let Some(connection) = self.connection(link) {
            connection.entrusted = None;
            self.list(link, Link::Dialled);
        }
    }

    fn list(&mut self, id: LinkId, link: Link) {
        let Some(connection) = &mut self.connections[id.index()] else { return };
        let Flow { transport, remote: address, worker, .. } = connection.flow;
        let (role, worker) = (self.role, worker.into());
        let peer = roster::Peer { role, name: None, pool: None, transport, address, worker, link };
        connection.listing = Some(self.roster.list(peer));
    }

    #[inline]
    pub fn connection(&mut self, link: LinkId) -> Option<&mut Connection> {
        self.connections.get_mut(link.index())?.as_mut().filter(|it| it.link == link)
    }

    pub fn remove(&mut self, link: LinkId) -> Option<Connection> {
        let connection = self.connections.get_mut(link.index())?.take_if(|it| it.link == link)?;
        let by_remote = &mut self.by_remote[usize::from(connection.flow.is_tls())];
        if by_remote.get(&connection.flow.remote) == Some(&link) {
            by_remote.remove(&connection.flow.remote);
        }
        Some(connection)
    }

    /// For an instance that is one no more. Returns the connection that we made to it, if that is idle.
    /// One that is not is closed when its room is needed.
    pub fn release(&mut self, instance: &Flow) -> Option<LinkId> {
        let link = self.find(instance).filter(|_| !instance.is_udp())?;
        let is_idle = self.connection(link).filter(|it| it.is_dialled)?.waiting == 0;
        self.occasional.extend((!is_idle).then_some(link));
        is_idle.then_some(link)
    }

    pub fn accepted_with_tls(&self) -> Vec<LinkId> {
        let all = self.connections.iter().flatten();
        all.filter(|it| it.flow.is_tls() && !it.is_dialled).map(|it| it.link).collect()
    }

    fn find(&mut self, flow: &Flow) -> Option<LinkId> {
        let by_remote = |remote| self.by_remote[usize::from(flow.is_tls())].get(&remote).copied();
        let link = by_remote(flow.remote).or_else(|| by_remote(flow.listening_at().address))?;
        self.connection(link)?.recently_used = true;
        Some(link)
    }

    #[cold]
    fn dial(&mut self, settings: &Settings, out: &mut Output, flow: &Flow) -> Option<LinkId> {
        let (from, to) = (settings.listener(flow).at.address.ip(), flow.listening_at());
        let is_occasional = settings.hops_at(to).is_empty();
        if is_occasional && !self.make_room_for_occasional(out) {
            return None;
        }
        let carrier = match flow.is_tls() {
            true => {
                let name = settings.name_at(to.address);
                Carrier::Handshake(Role::Dialling { protocol: Protocol::Sip, name })
            }
            false => Carrier::Tcp,
        };
        let link = out.links.dial(Protocol::Sip, Some(from), to.address, carrier)?;
        self.occasional.extend(is_occasional.then_some(link));
        let connection = self.add(link, Flow { remote: to.address, ..*flow });
        (connection.is_dialled, connection.entrusted) = (true, Some(Vec::new()));
        Some(link)
    }

    /// Closes the oldest that is not in use, giving each that was used lately a second chance.
    fn make_room_for_occasional(&mut self, out: &mut Output) -> bool {
        if self.occasional.len() >= MAX_OCCASIONAL {
            self.occasional.retain(|&link| out.links.ends(link).is_some());
        }
        for _ in 0..2 * MAX_OCCASIONAL {
            if self.occasional.len() < MAX_OCCASIONAL {
                return true;
            }
            let link = self.occasional.pop_front().expect("it is full");
            let in_use =
                |it: &mut Connection| std::mem::take(&mut it.recently_used) || it.waiting > 0;
            if self.connection(link).is_some_and(in_use) {
                self.occasional.push_back(link);
            } else {
                self.remove(link);
                out.links.close(link);
            }
        }
        false
    }

    fn add(&mut self, link: LinkId, flow: Flow) -> &mut Connection {
        if self.connections.len() <= link.index() {
            self.connections.resize_with(link.index() + 1, || None);
        }
        self.by_remote[usize::from(flow.is_tls())].insert(flow.remote, link);
        self.connections[link.index()].insert(Connection {
            flow,
            framer: Framer::default(),
            half_pinged: false,
            waiting: 0,
            entrusted: None,
            link,
            recently_used: true,
            is_dialled: false,
            listing: None,
        })
    }
}
