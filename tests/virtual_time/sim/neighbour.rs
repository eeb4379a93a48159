//! What a network of several nodes needs of each. Nothing here runs the node.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use imsplane::internal::config::Endpoint;
use imsplane_hw::clock::Time;
use imsplane_hw::stream::Ends;

use super::ports::WINDOW;
use super::{Conn, Sim};

impl Sim {
    pub fn now(&self) -> Time {
        self.now
    }

    pub fn until_deadline(&mut self) -> Duration {
        let deadlines = self.running().map(|(worker, lag)| worker.poll_deadline() + lag);
        deadlines.fold(Time::NEVER, Time::min) - self.now
    }

    pub fn listeners(&self) -> impl Iterator<Item = Endpoint> {
        self.listeners.iter().copied()
    }

    pub fn dial_from(&mut self, source: IpAddr) {
        self.network().source = Some(source);
    }

    /// Where the node's connections succeed, and where its datagrams bounce.
    pub fn set_network(&mut self, listening: &[SocketAddr], unreachable: &[SocketAddr]) {
        let mut network = self.network();
        (network.listening, network.unreachable) = (listening.to_vec(), unreachable.to_vec());
    }

    /// The connections that the node has made since the last call.
    pub fn take_dialled(&mut self) -> Vec<(Conn, Ends)> {
        let mut network = self.network();
        let ids = std::mem::take(&mut network.unaccepted);
        ids.into_iter().map(|id| (Conn(id), network.connections[id].ends)).collect()
    }

    pub fn take_written(&mut self, conn: Conn) -> Vec<u8> {
        let mut network = self.network();
        let bytes = std::mem::take(&mut network.connections[conn.0].to_peer);
        if bytes.len() == WINDOW {
            network.signal(conn.0);
        }
        bytes
    }

    /// Whether a connection has news for a worker.
    pub fn has_input(&self) -> bool {
        self.network().queues.iter().any(|queue| !queue.ready.is_empty())
    }
}
