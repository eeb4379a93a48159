//! In-memory ports with the manners of real ones: edge-triggered, and with a limited window.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use imsplane::internal::Config;
use imsplane_hw::clock::Time;
use imsplane_hw::outbox::Outbox;
use imsplane_hw::port::{BURST, Burst, Datagram, Port};
use imsplane_hw::stream::{Detached, Ends, Ready, StreamPort};

/// What the kernel would buffer for a peer that does not read.
pub const WINDOW: usize = 256 << 10;
/// What Linux quotes of a datagram in an ICMP error.
const QUOTE: usize = 520;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: Vec<u8>,
}

#[derive(Default)]
pub struct Network {
    udp_listeners: Vec<SocketAddr>,
    pub tcp_listeners: Vec<SocketAddr>,
    pub queues: Vec<Queue>,
    pub sent: Vec<Packet>,
    pub unreachable: Vec<SocketAddr>,
    pub listening: Vec<SocketAddr>,
    pub connections: Vec<Connection>,
    pub unaccepted: Vec<usize>,
    pub dials: Vec<SocketAddr>,
    /// Where the kernel would dial from.
    pub source: Option<IpAddr>,
}

#[derive(Default)]
pub struct Queue {
    pub arrivals: VecDeque<Packet>,
    bounced: Vec<Packet>,
    pub ready: Vec<Ready>,
    /// Listener and connection.
    pub incoming: Vec<(usize, usize)>,
}

pub struct Connection {
    /// As the node sees them.
    pub ends: Ends,
    pub to_node: VecDeque<u8>,
    pub to_peer: Vec<u8>,
    pub peer_closed: bool,
    pub node_closed: bool,
    refused: bool,
    /// Queue and key.
    holder: Option<(usize, usize)>,
}

impl Connection {
    pub fn new(ends: Ends) -> Connection {
        Connection {
            ends,
            to_node: VecDeque::new(),
            to_peer: Vec::new(),
            peer_closed: false,
            node_closed: false,
            refused: false,
            holder: None,
        }
    }
}

impl Network {
    pub fn new(config: &Config, workers: usize) -> Network {
        Network {
            udp_listeners: config.udp_listeners().collect(),
            tcp_listeners: config.tcp_listeners().map(|(_, address)| address).collect(),
            queues: (0..workers).map(|_| Queue::default()).collect(),
            ..Network::default()
        }
    }

    /// Tells the worker that holds a connection how it stands.
    pub fn signal(&mut self, id: usize) {
        let connection = &self.connections[id];
        let Some((queue, key)) = connection.holder else { return };
        let (readable, hung_up) = (!connection.to_node.is_empty(), connection.peer_closed);
        let writable = connection.to_peer.len() < WINDOW;
        self.queues[queue].forget(key);
        self.queues[queue].ready.push(Ready::Connection { key, readable, writable, hung_up });
    }

    fn socket(&self, local: SocketAddr) -> usize {
        self.udp_listeners.iter().position(|&at| at == local).expect("the node listens there")
    }
}

impl Queue {
    fn forget(&mut self, gone: usize) {
        self.ready.retain(|ready| !matches!(ready, Ready::Connection { key, .. } if *key == gone));
    }
}

/// Runs the network's side of a call, whose allocations are not the node's.
fn outside<T>(network: &Mutex<Network>, action: impl FnOnce(&mut Network) -> T) -> T {
    let mut result = None;
    allocation_counter::opt_out(|| result = Some(action(&mut network.lock().unwrap())));
    result.unwrap()
}

pub struct SimPort {
    pub network: Arc<Mutex<Network>>,
    pub queue: usize,
}

impl Port for SimPort {
    fn receive(&mut self, _: Time, handle: &mut dyn FnMut(Burst<'_>)) -> bool {
        let (arrivals, bounced) = outside(&self.network, |network| {
            let queue = &mut network.queues[self.queue];
            let arrivals: Vec<_> =
                queue.arrivals.drain(..queue.arrivals.len().min(BURST)).collect();
            (arrivals, std::mem::take(&mut queue.bounced))
        });
        let (datagrams, unreachable): (Vec<_>, Vec<_>) = outside(&self.network, |network| {
            let view = |local, remote, payload| Datagram {
                socket: network.socket(local),
                remote,
                payload,
            };
            (
                arrivals
                    .iter()
                    .map(|packet| view(packet.to, packet.from, &packet.payload[..]))
                    .collect(),
                bounced
                    .iter()
                    .map(|packet| view(packet.from, packet.to, &packet.payload[..]))
                    .collect(),
            )
        });
        handle(Burst { datagrams: &datagrams, unreachable: &unreachable });
        !datagrams.is_empty() || !unreachable.is_empty()
    }

    fn send(&mut self, _: Time, outbox: &mut Outbox) {
        outside(&self.network, |network| {
            for Datagram { socket, remote, payload } in outbox.iter() {
                let mut packet = Packet {
                    from: network.udp_listeners[socket],
                    to: remote,
                    payload: payload.to_vec(),
                };
                if network.unreachable.contains(&remote) {
                    packet.payload.truncate(QUOTE);
                    network.queues[self.queue].bounced.push(packet);
                } else {
                    network.sent.push(packet);
                }
            }
        });
        let count = outbox.iter().len();
        outbox.consume(count);
    }

    fn wake_on(&self) -> Vec<RawFd> {
        Vec::new()
    }
}

pub struct SimStreams {
    pub network: Arc<Mutex<Network>>,
    pub queue: usize,
    pub keys: HashMap<usize, usize>,
}

/// A connection that no worker holds. Dropping it closes it, as with a real socket.
struct Loose(Option<usize>, Arc<Mutex<Network>>);

impl Drop for Loose {
    fn drop(&mut self) {
        if let Some(id) = self.0 {
            self.1.lock().unwrap().connections[id].node_closed = true;
        }
    }
}

impl SimStreams {
    fn with<T>(&self, key: usize, action: impl FnOnce(&mut Connection) -> T) -> T {
        outside(&self.network, |network| action(&mut network.connections[self.keys[&key]]))
    }

    fn hold(&mut self, key: usize, id: usize) {
        outside(&self.network, |network| {
            assert!(self.keys.insert(key, id).is_none(), "key {key} is in use");
            network.connections[id].holder = Some((self.queue, key));
            network.signal(id);
        });
    }
}

impl StreamPort for SimStreams {
    fn poll(&mut self, _: Duration, ready: &mut Vec<Ready>) {
        outside(&self.network, |network| ready.append(&mut network.queues[self.queue].ready));
    }

    fn accept(&mut self, listener: usize) -> io::Result<(Detached, Ends)> {
        outside(&self.network, |network| {
            let incoming = &mut network.queues[self.queue].incoming;
            let at =
                incoming.iter().position(|&(at, _)| at == listener).ok_or(ErrorKind::WouldBlock)?;
            let (_, id) = incoming.remove(at);
            Ok((
                Box::new(Loose(Some(id), self.network.clone())) as Detached,
                network.connections[id].ends,
            ))
        })
    }

    fn connect(&mut self, key: usize, from: Option<IpAddr>, to: SocketAddr) -> io::Result<()> {
        let id = outside(&self.network, |network| {
            let id = network.connections.len();
            let local = SocketAddr::new(
                from.or(network.source).unwrap_or(to.ip()),
                32_768 + id as u16 % 28_000,
            );
            let refused = !network.listening.contains(&to);
            let connection = Connection::new(Ends { local, remote: to });
            network.connections.push(Connection { refused, peer_closed: refused, ..connection });
            network.unaccepted.extend((!refused).then_some(id));
            network.dials.push(to);
            id
        });
        self.hold(key, id);
        Ok(())
    }

    fn connected(&mut self, key: usize) -> io::Result<SocketAddr> {
        self.with(key, |it| {
            if it.refused { Err(ErrorKind::ConnectionRefused.into()) } else { Ok(it.ends.local) }
        })
    }

    fn read(&mut self, key: usize, buffer: &mut [u8]) -> io::Result<usize> {
        self.with(key, |connection| {
            connection.to_node.make_contiguous();
            match connection.to_node.read(buffer)? {
                0 if !connection.peer_closed => Err(ErrorKind::WouldBlock.into()),
                count => Ok(count),
            }
        })
    }

    fn write(&mut self, key: usize, bytes: &[u8]) -> io::Result<usize> {
        self.with(key, |connection| match bytes.len().min(WINDOW - connection.to_peer.len()) {
            _ if connection.peer_closed => Err(ErrorKind::BrokenPipe.into()),
            0 => Err(ErrorKind::WouldBlock.into()),
            count => {
                connection.to_peer.extend(&bytes[..count]);
                Ok(count)
            }
        })
    }

    fn finish(&mut self, key: usize) {
        self.with(key, |connection| connection.node_closed = true);
    }

    fn detach(&mut self, key: usize) -> Option<Detached> {
        let id = self.keys.remove(&key)?;
        outside(&self.network, |network| {
            network.connections[id].holder = None;
            network.queues[self.queue].forget(key);
            Some(Box::new(Loose(Some(id), self.network.clone())) as Detached)
        })
    }

    fn attach(&mut self, key: usize, connection: Detached) -> io::Result<()> {
        let id = connection.downcast::<Loose>().unwrap().0.take().unwrap();
        self.hold(key, id);
        Ok(())
    }
}
