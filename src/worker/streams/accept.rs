//! Connections that come to a worker: from a listener, or from another worker.

use std::io::ErrorKind;
use std::net::IpAddr;

use imsplane_hw::clock::Time;

use super::{Stage, Streams};
use crate::control::config::{Config, Network, Transport};
use crate::tls::Role;
use crate::worker::handoff::MovingLink;
use crate::worker::{Carrier, Engines, Homes, Output, Protocol};

const ACCEPTS_A_TURN: usize = 64;

pub struct Listener {
    protocol: Protocol,
    carrier: Carrier,
    /// Where all peers are, if that is known.
    sources: Option<Vec<Network>>,
    pub has_arrivals: bool,
}

impl Listener {
    /// In the order in which the port numbers them.
    pub fn all(config: &Config) -> Vec<Listener> {
        let tcp = config.listeners().filter(|(_, at)| at.transport.runs_on_tcp());
        let listeners = tcp.map(|(protocol, at)| {
            let diameter = config.diameter.as_ref().filter(|_| protocol == Protocol::Diameter);
            let (carrier, sources) = match at.transport {
                Transport::Tls => {
                    (Carrier::Handshake(Role::Accepting), diameter.map(|it| it.sources()))
                }
                _ => (Carrier::Tcp, None),
            };
            Listener { protocol, carrier, sources, has_arrivals: false }
        });
        let sctp = config.diameter.iter().flat_map(|it| it.sctp_listeners()).map(|at| {
            let carrier = Carrier::Sctp(Homes { local: at.ips().collect(), remote: vec![] }.into());
            Listener { protocol: Protocol::Diameter, carrier, sources: None, has_arrivals: false }
        });
        listeners.chain(sctp).collect()
    }

    fn expects(&self, source: IpAddr) -> bool {
        self.sources.as_ref().is_none_or(|all| all.iter().any(|it| it.contains(source)))
    }
}

impl Streams {
    /// The listeners are the same, but their peers may be elsewhere.
    pub fn reload(&mut self, config: &Config) {
        for (listener, new) in self.listeners.iter_mut().zip(Listener::all(config)) {
            listener.sources = new.sources;
        }
    }

    /// Returns false if nothing more is waiting.
    pub(super) fn accept(
        &mut self,
        now: Time,
        index: usize,
        engines: &mut Engines,
        out: &mut Output,
    ) -> bool {
        let has_arrivals = self.listeners[index].has_arrivals;
        for _ in 0..if has_arrivals { ACCEPTS_A_TURN } else { 0 } {
            let listener = &mut self.listeners[index];
            let (connection, ends) = match self.port.accept(index).map_err(|error| error.kind()) {
                Ok(accepted) => accepted,
                Err(ErrorKind::ConnectionAborted | ErrorKind::NotConnected) => continue,
                Err(kind) => {
                    // Out of descriptors, most likely. The sweep tries again.
                    self.counters.accept_failed.add(u64::from(kind != ErrorKind::WouldBlock));
                    listener.has_arrivals = false;
                    return false;
                }
            };
            self.counters.connections_accepted.bump();
            let (protocol, carrier) = (listener.protocol, listener.carrier.clone());
            if let (Carrier::Handshake(_), Some(handshakes)) = (&carrier, &self.handshakes)
                && !handshakes.admits(ends.remote, listener.expects(ends.remote.ip()))
            {
                continue;
            }
            let (session, unread) = Default::default();
            let link = MovingLink { connection, protocol, ends, carrier, session, unread };
            self.adopt(now, link, engines, out);
        }
        has_arrivals
    }

    pub(super) fn adopt(
        &mut self,
        now: Time,
        link: MovingLink,
        engines: &mut Engines,
        out: &mut Output,
    ) {
        let MovingLink { connection, protocol, ends, carrier, session, unread } = link;
        let has_room = out.links.table.len() - out.links.dialled < self.max_accepted;
        let Some(id) = has_room.then(|| out.links.insert(protocol, ends, carrier, false)).flatten()
        else {
            return self.counters.too_many_connections.bump();
        };
        if self.port.attach(id.index(), connection).is_err() {
            out.links.remove(id.slot);
            return self.counters.accept_failed.bump();
        }
        self.reset(now, id.slot, Stage::Open);
        self.sockets[id.index()].session = session;
        self.begin_with(now, id.slot, &unread, engines, out);
    }
}
