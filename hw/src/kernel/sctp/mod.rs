//! SCTP on the kernel's one-to-one sockets, with several addresses at each end.

mod abi;
mod association;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub(super) use association::Association;
use socket2::{Domain, Protocol, Socket, Type};

use super::bind::{BACKLOG, remedy, set_raw_option};
use crate::port::OpenError;

/// Timeouts in a row after which a path is down. Traffic leaves it at the first (RFC 7829).
const PATH_RETRANSMISSIONS: u16 = 2;
/// The same over all paths, after which the association has failed.
const ASSOCIATION_RETRANSMISSIONS: u16 = 10;
/// A message must fit whole. The kernel grants at most twice `wmem_max` and `rmem_max`.
const BUFFER: usize = 4 << 20;

/// What SCTP must know of the protocol above it.
pub struct Settings {
    pub rto_min: Duration,
    pub rto_max: Duration,
    pub heartbeat: Duration,
    /// The payload protocol identifier.
    pub ppid: u32,
    /// If not, only the opening messages are.
    pub is_ordered: bool,
    /// Describes the first of some whole messages.
    pub first_message: fn(&[u8]) -> Outgoing,
    /// Hears that the path to a peer's address is down, or up again.
    pub on_path: Box<dyn Fn(SocketAddr, bool) + Send>,
}

pub struct Outgoing {
    pub len: usize,
    pub stream: u16,
    /// It must not overtake any earlier message.
    pub is_barrier: bool,
}

/// Fails if the kernel has no SCTP.
pub fn ensure_available() -> Result<(), OpenError> {
    match Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::SCTP)) {
        Ok(_) => Ok(()),
        Err(error) => Err(OpenError::new(
            format!("this kernel offers no SCTP: {error}"),
            "run `modprobe sctp` on the host (the module may be blacklisted, or in a package of \
             extra modules), or use `tcp://` or `tls://`",
        )),
    }
}

/// The addresses share one port.
pub(super) fn listen(addresses: &[SocketAddr], settings: &Settings) -> Result<Socket, OpenError> {
    let explain = |at: SocketAddr| {
        move |error| {
            let problem = format!("cannot listen on sctp://{at}: {error}");
            OpenError::new(problem, remedy('S', at, &error))
        }
    };
    // Accepted associations inherit the listener's options.
    let socket = open(addresses[0], settings).map_err(explain(addresses[0]))?;
    socket.set_reuse_address(true).map_err(explain(addresses[0]))?;
    for &address in addresses {
        bind(&socket, [address].into_iter()).map_err(explain(address))?;
    }
    socket.listen(BACKLOG).map_err(explain(addresses[0]))?;
    Ok(socket)
}

/// The first of `to` is the primary path. If it does not answer, the others are tried.
pub(super) fn connect(
    from: &[IpAddr],
    to: &[SocketAddr],
    settings: &Settings,
) -> io::Result<Socket> {
    let socket = open(to[0], settings)?;
    bind(&socket, from.iter().map(|&ip| SocketAddr::new(ip, 0)))?;
    match set(&socket, abi::CONNECTX, &abi::pack(to.iter().copied())[..]) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

fn open(like: SocketAddr, settings: &Settings) -> io::Result<Socket> {
    let kind = Type::STREAM.nonblocking();
    let socket = Socket::new(Domain::for_address(like), kind, Some(Protocol::SCTP))?;
    if like.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_send_buffer_size(BUFFER)?;
    socket.set_recv_buffer_size(BUFFER)?;
    set(&socket, abi::NODELAY, &1)?;
    // No message starts before the last has ended, so they can be read as one stream of bytes.
    set(&socket, abi::FRAGMENT_INTERLEAVE, &0)?;
    set(&socket, abi::EVENTS, &abi::subscription(false))?;

    let [min, max, heartbeat] =
        [settings.rto_min, settings.rto_max, settings.heartbeat].map(|it| it.as_millis() as u32);
    set(&socket, abi::RTOINFO, &abi::RtoInfo { initial: min, max, min, association: 0 })?;
    let max_retransmissions = ASSOCIATION_RETRANSMISSIONS;
    set(&socket, abi::ASSOCINFO, &abi::AssocParams { max_retransmissions, ..Default::default() })?;
    let (max_retransmissions, flags) = (PATH_RETRANSMISSIONS, abi::SPP_HB_ENABLE);
    let paths = abi::PeerAddrParams { heartbeat, max_retransmissions, flags, ..Default::default() };
    set(&socket, abi::PEER_ADDR_PARAMS, &paths)?;
    let thresholds = abi::PeerAddrThresholds { max_retransmissions, ..Default::default() };
    set(&socket, abi::PEER_ADDR_THLDS, &thresholds)?;
    Ok(socket)
}

fn bind(socket: &Socket, addresses: impl Iterator<Item = SocketAddr>) -> io::Result<()> {
    set(socket, abi::BINDX_ADD, &abi::pack(addresses)[..])
}

fn set<T: ?Sized>(socket: &Socket, name: libc::c_int, value: &T) -> io::Result<()> {
    set_raw_option(socket, libc::IPPROTO_SCTP, name, value)
}
