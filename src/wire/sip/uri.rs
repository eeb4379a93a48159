//! URIs, as far as routing reads them (RFC 3261 19.1).

use std::net::{IpAddr, Ipv4Addr};

use super::cursor::{Cursor, HOST};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Sip,
    /// Every hop must be TLS.
    Sips,
    /// `tel`, `urn`, `im` or `pres`: names a user or a service, and no host to send to.
    Abstract,
    Unsupported,
}

/// Only a `sip` or `sips` URI has more than its text and scheme filled in.
#[derive(Clone, Copy, Debug)]
pub struct Uri<'a> {
    pub text: &'a [u8],
    pub scheme: Scheme,
    pub has_user: bool,
    pub has_headers: bool,
    pub at: HostPort<'a>,
    params: &'a [u8],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HostPort<'a> {
    /// An IPv6 address keeps its brackets.
    pub host: &'a [u8],
    pub port: Option<u16>,
}

impl<'a> Uri<'a> {
    #[inline(always)]
    pub fn parse(text: &'a [u8]) -> Option<Uri<'a>> {
        let mut cursor = Cursor::new(text);
        if cursor.take_until(|lanes| lanes.at_most(b' ')).len() < text.len() {
            return None;
        }
        let (scheme, rest) = split_scheme(text)?;
        let at = HostPort::default();
        let uri = Uri { text, scheme, has_user: false, has_headers: false, at, params: &[] };
        if !matches!(scheme, Scheme::Sip | Scheme::Sips) {
            return Some(uri);
        }
        cursor.at = text.len() - rest.len();
        cursor.take_until(|lanes| lanes.any_of(*b"@"));
        let has_user = cursor.eat(b"@");
        if !has_user {
            cursor.at = text.len() - rest.len();
        }
        let at = HostPort::take(&mut cursor)?;
        let params = match cursor.peek() {
            Some(_) => cursor.take_until(|lanes| lanes.any_of(*b"?")),
            None => &[],
        };
        let has_headers = cursor.peek().is_some();
        matches!(params, [] | [b';', ..]).then_some(Uri {
            has_user,
            has_headers,
            at,
            params,
            ..uri
        })
    }

    /// Whether it can stand between angle brackets in a header.
    #[inline]
    pub fn is_quotable(&self) -> bool {
        memchr::memchr3(b'<', b'>', b'"', self.text).is_none()
    }

    /// Empty if it has none.
    #[inline]
    pub fn user(&self) -> &'a [u8] {
        let start = memchr::memchr(b':', self.text).map_or(0, |colon| colon + 1);
        let end = memchr::memchr(b'@', self.text).filter(|_| self.has_user);
        end.map_or(&[], |end| &self.text[start..end])
    }

    /// Whether it is reached by TLS.
    #[inline]
    pub fn is_tls(&self) -> bool {
        self.scheme == Scheme::Sips
            || self.param(b"transport").is_some_and(|name| name.eq_ignore_ascii_case(b"tls"))
    }

    #[inline]
    pub fn port_or_default(&self) -> u16 {
        self.at.port.unwrap_or_else(|| default_port(self.is_tls()))
    }

    /// Empty for a parameter with no value.
    #[inline]
    pub fn param(&self, name: &[u8]) -> Option<&'a [u8]> {
        let mut cursor = Cursor::new(self.params);
        while cursor.eat(b";") {
            let param = cursor.take_until(|lanes| lanes.any_of(*b";"));
            match param.split_at_checked(name.len()) {
                Some((found, value @ [] | [b'=', value @ ..]))
                    if found.eq_ignore_ascii_case(name) =>
                {
                    return Some(value);
                }
                _ => {}
            }
        }
        None
    }
}

/// RFC 3261 19.1.2.
#[inline]
pub fn default_port(is_tls: bool) -> u16 {
    if is_tls { 5061 } else { 5060 }
}

#[inline]
fn split_scheme(text: &[u8]) -> Option<(Scheme, &[u8])> {
    if let Some(rest) = text.strip_prefix(b"sip:") {
        return Some((Scheme::Sip, rest));
    }
    let in_scheme = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    let (name, rest) = text.split_at(text.iter().position(|byte| !in_scheme(byte))?);
    let is = |scheme: &str| name.eq_ignore_ascii_case(scheme.as_bytes());
    let scheme = match name.first()? {
        _ if is("sip") => Scheme::Sip,
        _ if is("sips") => Scheme::Sips,
        _ if ["tel", "urn", "im", "pres"].into_iter().any(is) => Scheme::Abstract,
        first if first.is_ascii_alphabetic() => Scheme::Unsupported,
        _ => return None,
    };
    Some((scheme, rest.strip_prefix(b":").filter(|rest| !rest.is_empty())?))
}

impl<'a> HostPort<'a> {
    #[inline(always)]
    pub(super) fn take(cursor: &mut Cursor<'a>) -> Option<HostPort<'a>> {
        let host = if cursor.peek()? == b'[' {
            let host = &cursor.rest()[..=memchr::memchr(b']', cursor.rest())?];
            cursor.at += host.len();
            host
        } else {
            cursor.require(HOST)?
        };
        let port = if cursor.separator(b':') { Some(cursor.number()?) } else { None };
        (port != Some(0)).then_some(HostPort { host, port })
    }

    #[inline]
    pub fn port_or_default(&self) -> u16 {
        self.port.unwrap_or(default_port(false))
    }

    /// None for a host name.
    #[inline(always)]
    pub fn ip(&self) -> Option<IpAddr> {
        match self.host {
            [b'[', address @ .., b']'] => {
                Some(IpAddr::V6(str::from_utf8(address).ok()?.parse().ok()?).to_canonical())
            }
            [.., b'0'..=b'9'] => ipv4(self.host).map(IpAddr::V4),
            _ => None,
        }
    }
}

#[inline(always)]
fn ipv4(text: &[u8]) -> Option<Ipv4Addr> {
    let (a, rest) = octet(text)?;
    let (b, rest) = octet(rest.strip_prefix(b".")?)?;
    let (c, rest) = octet(rest.strip_prefix(b".")?)?;
    let (d, rest) = octet(rest.strip_prefix(b".")?)?;
    rest.is_empty().then_some(Ipv4Addr::new(a, b, c, d))
}

#[inline(always)]
fn octet(text: &[u8]) -> Option<(u8, &[u8])> {
    let (mut value, mut len) = (0, 0);
    while let (0..3, Some(digit @ b'0'..=b'9')) = (len, text.get(len)) {
        (value, len) = (value * 10 + u32::from(digit - b'0'), len + 1);
    }
    Some((value.try_into().ok().filter(|_| len > 0)?, &text[len..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uri(text: &str) -> Uri<'_> {
        Uri::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn the_user_part_may_hold_what_looks_like_parameters_and_headers() {
        let uri = uri("SIP:user;lr?x=y:secret@[2001:db8::1]:5070;Transport=tcp;lrx");
        assert!(uri.has_user && !uri.has_headers);
        assert_eq!((uri.at.ip(), uri.at.port), ("2001:db8::1".parse().ok(), Some(5070)));
        assert_eq!(uri.param(b"transport"), Some(&b"tcp"[..]));
        assert_eq!(uri.param(b"lr"), None);
    }

    #[test]
    fn only_four_octets_are_an_address() {
        assert_eq!(uri("sip:10.0.255.1").at.ip(), "10.0.255.1".parse().ok());
        for name in ["sip:10.0.1", "sip:1.2.3.4.5", "sip:1.2.3.256", "sip:1..2.3", "sip:host1"] {
            assert_eq!(uri(name).at.ip(), None, "{name}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "sip:", "<sip:a@b>", "sip:a@", "sip:b:0", "sip:b:70000", "sip:b c", "x"] {
            assert!(Uri::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
