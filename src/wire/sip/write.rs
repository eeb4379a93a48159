//! Appending the pieces of a message, without `fmt`.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;

#[inline(always)]
pub fn all<const N: usize>(out: &mut Vec<u8>, pieces: [&[u8]; N]) {
    for piece in pieces {
        out.extend_from_slice(piece);
    }
}

/// A whole header.
pub fn header<const N: usize>(out: &mut Vec<u8>, name: &str, value: [&[u8]; N]) {
    all(out, [name.as_bytes(), b": "]);
    all(out, value);
    out.extend_from_slice(b"\r\n");
}

/// Content-Length, the empty line and the body.
pub fn body(out: &mut Vec<u8>, body: &[u8]) {
    header(out, "Content-Length", [itoa::Buffer::new().format(body.len()).as_bytes()]);
    all(out, [b"\r\n", body]);
}

#[inline]
pub fn decimal(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// With no brackets, as `received` has it.
pub fn ip(out: &mut Vec<u8>, ip: IpAddr) {
    match ip {
        IpAddr::V4(ip) => {
            for octet in ip.octets() {
                decimal(out, octet);
                out.push(b'.');
            }
            out.pop();
        }
        IpAddr::V6(ip) => ipv6(out, ip),
    }
}

/// RFC 5952 4.2: the first of the longest runs of zero groups is left out, unless it is only one.
fn ipv6(out: &mut Vec<u8>, ip: Ipv6Addr) {
    let groups = ip.segments();
    let zeros_from = |at: usize| at..at + groups[at..].iter().take_while(|&&it| it == 0).count();
    let longest = (0..groups.len()).rev().map(zeros_from).max_by_key(Range::len);
    let Some(zeros) = longest.filter(|zeros| zeros.len() > 1) else {
        return hex_groups(out, &groups);
    };
    hex_groups(out, &groups[..zeros.start]);
    out.extend_from_slice(b"::");
    hex_groups(out, &groups[zeros.end..]);
}

fn hex_groups(out: &mut Vec<u8>, groups: &[u16]) {
    for (position, &group) in groups.iter().enumerate() {
        out.extend((position > 0).then_some(b':'));
        let places = (0..=(group | 1).ilog2() / 4).rev();
        out.extend(places.map(|at| b"0123456789abcdef"[usize::from(group >> (4 * at) & 15)]));
    }
}

/// As a URI has it.
pub fn address(out: &mut Vec<u8>, address: SocketAddr) {
    out.extend(address.is_ipv6().then_some(b'['));
    ip(out, address.ip());
    out.extend(address.is_ipv6().then_some(b']'));
    out.push(b':');
    decimal(out, address.port());
}

/// Copies a message from front to back, except for the spans that the caller replaces.
pub struct Splice<'a> {
    source: &'a [u8],
    copied: usize,
    out: &'a mut Vec<u8>,
}

impl<'a> Splice<'a> {
    #[inline(always)]
    pub fn new(source: &'a [u8], out: &'a mut Vec<u8>) -> Splice<'a> {
        Splice { source, copied: 0, out }
    }

    /// Leaves out `span`. What is appended to the result stands in its place.
    #[inline(always)]
    pub fn replace(&mut self, span: Range<usize>) -> &mut Vec<u8> {
        if span.start != self.copied {
            self.out.extend_from_slice(&self.source[self.copied..span.start]);
        }
        self.copied = span.end;
        self.out
    }

    #[inline(always)]
    pub fn insert(&mut self, at: usize) -> &mut Vec<u8> {
        self.replace(at..at)
    }

    /// Replaces `part`, which is a slice of the source itself.
    #[inline(always)]
    pub fn replace_part(&mut self, part: &[u8]) -> &mut Vec<u8> {
        let start = part.as_ptr().addr() - self.source.as_ptr().addr();
        self.replace(start..start + part.len())
    }

    #[inline(always)]
    pub fn finish(self) {
        self.out.extend_from_slice(&self.source[self.copied..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv6_reads_as_the_standard_library_writes_it_wherever_its_zeros_are() {
        let values = [0x2001, 0xdb8, 0xa0, 0x1, 0xffff, 0x10, 0x100, 0xf];
        for kept in 0..=u8::MAX {
            let groups: [u16; 8] = std::array::from_fn(|at| values[at] * u16::from(kept >> at & 1));
            let mut text = Vec::new();
            ip(&mut text, groups.into());
            assert_eq!(str::from_utf8(&text).unwrap(), Ipv6Addr::from(groups).to_string());
        }
    }
}
