//! The keep-alive of a flow over UDP: a STUN Binding request (RFC 5626 8, RFC 8489).

use std::net::{IpAddr, SocketAddr};

const BINDING_REQUEST: [u8; 2] = [0, 1];
const BINDING_SUCCESS: [u8; 2] = [1, 1];
const XOR_MAPPED_ADDRESS: [u8; 2] = [0, 0x20];
const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];

/// The cookie and the transaction id, if the datagram is one.
pub fn binding_request(datagram: &[u8]) -> Option<&[u8; 16]> {
    let id = datagram.strip_prefix(&BINDING_REQUEST)?.get(2..)?.first_chunk()?;
    id.starts_with(&MAGIC_COOKIE).then_some(id)
}

/// Tells the phone where its request came from, by which it notices a NAT's change of mind.
pub fn write_answer(out: &mut Vec<u8>, id: &[u8; 16], source: SocketAddr) {
    let mut write = |family: u8, ip: &[u8]| {
        let len = 4 + ip.len() as u8;
        out.extend([BINDING_SUCCESS, [0, 4 + len]].as_flattened());
        out.extend(id);
        out.extend([XOR_MAPPED_ADDRESS, [0, len], [0, family]].as_flattened());
        for field in [&source.port().to_be_bytes()[..], ip] {
            out.extend(field.iter().zip(id).map(|(byte, mask)| byte ^ mask));
        }
    };
    match source.ip() {
        IpAddr::V4(ip) => write(1, &ip.octets()),
        IpAddr::V6(ip) => write(2, &ip.octets()),
    }
}
