//! What we use of `linux/sctp.h` (RFC 6458). An association id of zero means the socket's own.

use std::net::{IpAddr, SocketAddr};

use libc::c_int;

pub const RTOINFO: c_int = 0;
pub const ASSOCINFO: c_int = 1;
pub const NODELAY: c_int = 3;
pub const PEER_ADDR_PARAMS: c_int = 9;
pub const EVENTS: c_int = 11;
pub const STATUS: c_int = 14;
pub const FRAGMENT_INTERLEAVE: c_int = 18;
pub const PEER_ADDR_THLDS: c_int = 31;
pub const BINDX_ADD: c_int = 100;
pub const CONNECTX: c_int = 110;

pub const MSG_NOTIFICATION: c_int = 0x8000;
pub const SPP_HB_ENABLE: u32 = 1;
const SNDINFO: c_int = 2;
const UNORDERED: u16 = 1;

/// A `sockaddr_storage` of zeros stands for every address of the peer.
type Storage = [u64; 16];

#[repr(C)]
#[derive(Default)]
pub struct RtoInfo {
    pub association: i32,
    pub initial: u32,
    pub max: u32,
    pub min: u32,
}

/// A zero leaves that value as it is.
#[repr(C)]
#[derive(Default)]
pub struct AssocParams {
    pub association: i32,
    pub max_retransmissions: u16,
    pub destinations: u16,
    pub windows_and_cookie_life: [u32; 3],
}

#[repr(C, packed)]
#[derive(Default)]
pub struct PeerAddrParams {
    pub association: i32,
    pub address: Storage,
    pub heartbeat: u32,
    pub max_retransmissions: u16,
    pub mtu_and_sack_delay: [u32; 2],
    pub flags: u32,
    pub flow_label_and_dscp: [u8; 6],
}

#[repr(C)]
#[derive(Default)]
pub struct PeerAddrThresholds {
    pub association: i32,
    pub address: Storage,
    pub max_retransmissions: u16,
    pub potentially_failed: u16,
}

#[repr(C)]
#[derive(Default)]
pub struct Status {
    association_state_and_window: [u32; 3],
    pub unacknowledged: u16,
    counts: [u16; 3],
    fragmentation_point: u32,
    primary: ([u32; 32], [u32; 6]),
}

const _: () = assert!(size_of::<PeerAddrParams>() == 156 && size_of::<Status>() == 176);

/// Changes to the association and to its paths, and perhaps the moment when all is acknowledged.
pub fn subscription(sender_dry: bool) -> [u8; 10] {
    [0, 1, 1, 0, 0, 0, 0, 0, 0, sender_dry.into()]
}

/// A whole control message that says how to send.
#[repr(C)]
pub struct SendInfo {
    header: libc::cmsghdr,
    stream: u16,
    flags: u16,
    ppid: u32,
    context_and_association: [u32; 2],
}

impl SendInfo {
    pub fn new(ppid: u32, stream: u16, is_ordered: bool) -> SendInfo {
        // SAFETY: the header is plain integers.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        (header.cmsg_level, header.cmsg_type) = (libc::IPPROTO_SCTP, SNDINFO);
        header.cmsg_len = size_of::<SendInfo>() as _;
        let flags = if is_ordered { 0 } else { UNORDERED };
        // The kernel copies the PPID to the wire as it is.
        SendInfo { header, stream, flags, ppid: ppid.to_be(), context_and_association: [0; 2] }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Notification {
    /// The association has failed, or the peer has restarted and forgotten it.
    Lost,
    Path {
        to: SocketAddr,
        is_up: bool,
    },
}

/// The start of a notification that did not fit in what was left of a read's buffer.
#[derive(Default)]
pub struct NotificationParts(Vec<u8>);

impl NotificationParts {
    pub fn add(&mut self, part: &[u8], is_last: bool) -> Option<Notification> {
        self.0.extend_from_slice(part);
        is_last.then(|| Notification::parse(&std::mem::take(&mut self.0)))?
    }
}

impl Notification {
    /// None for those that we do not act on.
    fn parse(bytes: &[u8]) -> Option<Notification> {
        const ASSOC_CHANGE: u16 = 0x8001;
        const PEER_ADDR_CHANGE: u16 = 0x8002;
        let (comm_lost, restart, available, unreachable) = (1, 2, 0, 1);
        let (kind, body) = (u16::from_ne_bytes(*bytes.first_chunk()?), bytes.get(8..)?);
        match kind {
            ASSOC_CHANGE => [comm_lost, restart]
                .contains(&u16::from_ne_bytes(*body.first_chunk()?))
                .then_some(Notification::Lost),
            PEER_ADDR_CHANGE => {
                let (address, rest) = body.split_first_chunk::<128>()?;
                let state = i32::from_ne_bytes(*rest.first_chunk()?);
                let to = socket_address(address)?;
                (state == available || state == unreachable)
                    .then_some(Notification::Path { to, is_up: state == available })
            }
            _ => None,
        }
    }
}

fn socket_address(bytes: &[u8]) -> Option<SocketAddr> {
    let (&[a, b, high, low], rest) = bytes.split_first_chunk()?;
    let ip = match c_int::from(u16::from_ne_bytes([a, b])) {
        libc::AF_INET => IpAddr::from(*rest.first_chunk::<4>()?),
        _ => IpAddr::from(*rest.get(4..)?.first_chunk::<16>()?),
    };
    Some(SocketAddr::new(ip, u16::from_be_bytes([high, low])))
}

/// Addresses one after another, each as long as its family needs.
pub fn pack(addresses: impl Iterator<Item = SocketAddr>) -> Vec<u8> {
    let bytes = |address| {
        let address = socket2::SockAddr::from(address);
        // SAFETY: the pointer is to that many initialised bytes, which are copied at once.
        unsafe { std::slice::from_raw_parts(address.as_ptr().cast::<u8>(), address.len() as _) }
            .to_vec()
    };
    addresses.flat_map(bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_is_noticed_wherever_a_read_cuts_its_notification() {
        let restart = [0x8001, 0, 0, 0, 2, 0, 0, 0, 0, 0].map(u16::to_ne_bytes).concat();
        let mut parts = NotificationParts::default();
        for (first, last) in (1..restart.len()).map(|cut| restart.split_at(cut)) {
            assert_eq!(parts.add(first, false), None);
            assert_eq!(parts.add(last, true), Some(Notification::Lost));
        }
    }
}
