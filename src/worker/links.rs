//! Connections as the logic sees them: buffers to append to.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::{fmt, io};

use imsplane_hw::stream::Ends;

use super::Protocol;
use crate::control::config::Transport;
use crate::table::Slab;
use crate::tls::{self, Certificate};

/// A link with this many bytes unsent is congested.
pub const CONGESTED: usize = 1 << 20;
/// A link with this many is closed.
pub const OVERFLOWING: usize = 64 << 20;
/// Room kept for the links that we dial, which accepted ones cannot take.
pub const MAX_DIALLED: usize = 4096;

/// Names one connection on one worker. Once that has ended, the id matches nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId {
    pub(super) slot: u32,
    generation: u32,
}

impl LinkId {
    /// Small, and unique among a worker's present links: an index for state kept by link.
    #[inline]
    pub fn index(self) -> usize {
        self.slot as usize
    }
}

/// Why a link ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Closed {
    ByPeer,
    Failed(io::ErrorKind),
    NotReading,
    HalfSent,
    Tls(tls::Failure),
}

impl From<io::Error> for Closed {
    fn from(error: io::Error) -> Closed {
        Closed::Failed(error.kind())
    }
}

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Closed::ByPeer => f.write_str("closed by the peer"),
            Closed::Failed(kind) => kind.fmt(f),
            Closed::NotReading => f.write_str("the peer does not read"),
            Closed::HalfSent => f.write_str("the peer left a message unfinished"),
            Closed::Tls(failure) => failure.fmt(f),
        }
    }
}

/// What a link's bytes travel in.
#[derive(Clone, Debug)]
pub enum Carrier {
    Tcp,
    /// TLS that is still to be set up. Until then the link is neither accepted nor connected.
    Handshake(tls::Role),
    /// With the peer's certificate, which one of our authorities has signed.
    Tls(Arc<Certificate>),
    Sctp(Arc<Homes>),
}

/// The addresses of an SCTP association.
#[derive(Debug)]
pub struct Homes {
    pub local: Vec<IpAddr>,
    /// Those to dial, the primary first. An accepted peer tells the kernel its own.
    pub remote: Vec<SocketAddr>,
}

#[derive(Debug)]
pub struct Links {
    pub(super) table: Slab<Link>,
    /// Links with bytes to send or a wish to carry out.
    pub(super) dirty: Vec<u32>,
    pub(super) dialled: usize,
}

#[derive(Debug)]
pub(super) struct Link {
    pub protocol: Protocol,
    pub ends: Ends,
    pub carrier: Carrier,
    pub is_dialled: bool,
    pub throttled: bool,
    pub wish: Wish,
    pub unsent: Vec<u8>,
    /// How much of the front of `unsent` has in fact gone.
    pub sent: usize,
    /// How much of it the tap has seen, or would have if it were on.
    pub tapped: usize,
    pub is_dirty: bool,
}

/// What the engine wants of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wish {
    Keep,
    Close,
    Abort,
    MoveTo(usize),
}

impl Link {
    #[inline]
    pub fn backlog(&self) -> usize {
        self.unsent.len() - self.sent
    }
}

impl Links {
    pub fn new(max_accepted: usize) -> Links {
        let capacity = max_accepted + MAX_DIALLED;
        Links { table: Slab::new(capacity), dirty: Vec::with_capacity(capacity), dialled: 0 }
    }

    /// Bytes may be written at once, and wait for the connection. Fails at [`MAX_DIALLED`].
    pub fn dial(
        &mut self,
        protocol: Protocol,
        from: Option<IpAddr>,
        to: SocketAddr,
        carrier: Carrier,
    ) -> Option<LinkId> {
        if self.dialled == MAX_DIALLED {
            return None;
        }
        let local = SocketAddr::new(from.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), 0);
        let id = self.insert(protocol, Ends { local, remote: to }, carrier, true)?;
        self.mark_dirty(id.slot);
        Some(id)
    }

    /// A link to no socket, which never ends. Whoever opens it takes the bytes from its buffer.
    pub fn open_in_process(&mut self, protocol: Protocol) -> LinkId {
        let nowhere = SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), 0);
        let id =
            self.insert(protocol, Ends { local: nowhere, remote: nowhere }, Carrier::Tcp, true);
        let id = id.expect("it is opened before any other");
        // A link that looks listed as dirty never is, so the streams leave it alone.
        self.table[id.slot].is_dirty = true;
        id
    }

    #[inline]
    pub fn has_backlog(&self, id: LinkId) -> bool {
        self.get(id).is_some_and(|link| link.backlog() > 0)
    }

    /// The local end of a dialled link is known once it has connected.
    #[inline]
    pub fn ends(&self, id: LinkId) -> Option<Ends> {
        self.get(id).map(|link| link.ends)
    }

    /// Every address that we have on it. Empty if it has ended.
    pub fn local_addresses(&self, id: LinkId) -> Vec<IpAddr> {
        match self.get(id) {
            Some(Link { carrier: Carrier::Sctp(homes), .. }) => homes.local.clone(),
            link => link.iter().map(|link| link.ends.local.ip()).collect(),
        }
    }

    pub fn transport(&self, id: LinkId) -> Option<Transport> {
        Some(match self.get(id)?.carrier {
            Carrier::Tcp => Transport::Tcp,
            Carrier::Handshake(_) | Carrier::Tls(_) => Transport::Tls,
            Carrier::Sctp(_) => Transport::Sctp,
        })
    }

    /// What the peer has proved about itself. None unless the link is TLS.
    pub fn certificate(&self, id: LinkId) -> Option<&Certificate> {
        match &self.get(id)?.carrier {
            Carrier::Tls(certificate) => Some(certificate),
            _ => None,
        }
    }

    /// Where to append whole messages. What is there already must be left alone.
    #[inline]
    pub fn buffer(&mut self, id: LinkId) -> Option<&mut Vec<u8>> {
        self.get(id)?;
        self.mark_dirty(id.slot);
        Some(&mut self.table[id.slot].unsent)
    }

    /// The peer is not keeping up, or is gone: give it no new requests.
    #[inline]
    pub fn is_congested(&self, id: LinkId) -> bool {
        self.get(id).is_none_or(|link| link.backlog() >= CONGESTED)
    }

    /// A throttled link is not read while it is congested, so a peer that does not take its
    /// answers cannot ask for more. Accepted links start throttled. A link to a server must not
    /// be, since the server may be waiting for us to read before it does.
    pub fn set_throttled(&mut self, id: LinkId, throttled: bool) {
        if self.get(id).is_some() {
            self.table[id.slot].throttled = throttled;
            self.mark_dirty(id.slot);
        }
    }

    /// Sends what is buffered, then closes. The engine hears no more of the link.
    pub fn close(&mut self, id: LinkId) {
        self.wish(id, Wish::Close);
    }

    /// Closes without sending what is buffered. The engine hears no more of the link.
    pub fn abort(&mut self, id: LinkId) {
        self.wish(id, Wish::Abort);
    }

    /// Gives an accepted link, with the bytes not yet used, to another worker's engine.
    pub fn move_to(&mut self, id: LinkId, worker: usize) {
        self.wish(id, Wish::MoveTo(worker));
    }

    pub(super) fn insert(
        &mut self,
        protocol: Protocol,
        ends: Ends,
        carrier: Carrier,
        is_dialled: bool,
    ) -> Option<LinkId> {
        let slot = self.table.insert(Link {
            protocol,
            ends,
            carrier,
            is_dialled,
            throttled: !is_dialled,
            wish: Wish::Keep,
            unsent: Vec::new(),
            sent: 0,
            tapped: 0,
            is_dirty: false,
        })?;
        self.dialled += usize::from(is_dialled);
        Some(self.id(slot))
    }

    pub(super) fn remove(&mut self, slot: u32) -> Link {
        let link = self.table.remove(slot);
        self.dialled -= usize::from(link.is_dialled);
        link
    }

    pub(super) fn id(&self, slot: u32) -> LinkId {
        LinkId { slot, generation: self.table.generation(slot) }
    }

    #[inline]
    pub(super) fn mark_dirty(&mut self, slot: u32) {
        if !std::mem::replace(&mut self.table[slot].is_dirty, true) {
            self.dirty.push(slot);
        }
    }

    #[inline]
    fn get(&self, id: LinkId) -> Option<&Link> {
        let link = self.table.get(id.slot)?;
        (self.table.generation(id.slot) == id.generation && link.wish == Wish::Keep).then_some(link)
    }

    fn wish(&mut self, id: LinkId, wish: Wish) {
        if self.get(id).is_some() {
            self.table[id.slot].wish = wish;
            self.mark_dirty(id.slot);
        }
    }
}
