//! The kinds of value that keys take, each with the message that a wrong one gets.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::ops::{Deref, Range};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::{self, Deserialize, Deserializer};

/// A value, and where the file has it.
#[derive(Clone, Debug, Default)]
pub struct Located<T> {
    value: T,
    span: Range<usize>,
}

impl<T> Located<T> {
    pub fn span(&self) -> Range<usize> {
        self.span.clone()
    }

    /// Another value at the same place.
    pub fn with<U>(&self, value: U) -> Located<U> {
        Located { value, span: self.span() }
    }

    /// False for a default.
    pub fn is_written(&self) -> bool {
        !self.span.is_empty()
    }
}

impl<T> From<T> for Located<T> {
    fn from(value: T) -> Located<T> {
        Located { value, span: 0..0 }
    }
}

impl<T> Deref for Located<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Located<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Located<T>, D::Error> {
        let spanned = toml::Spanned::<T>::deserialize(from)?;
        Ok(Located { span: spanned.span(), value: spanned.into_inner() })
    }
}

/// Reads a string with `FromStr`. A value of another type is told what is `expected`.
pub fn parse_string<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    from: D,
    expected: &'static str,
) -> Result<T, D::Error> {
    struct Visitor<T>(&'static str, PhantomData<T>);

    impl<T: FromStr<Err: Display>> de::Visitor<'_> for Visitor<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(self.0)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(|why| E::custom(format!("{why}: expected {}", self.0)))
        }
    }

    from.deserialize_str(Visitor(expected, PhantomData))
}

macro_rules! deserialize_by_parsing {
    ($type:ty, $expected:literal) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<$type, D::Error> {
                $crate::control::config::values::parse_string(from, $expected)
            }
        }
    };
}
pub(super) use deserialize_by_parsing;

pub fn socket_address<'de, D: Deserializer<'de>>(from: D) -> Result<SocketAddr, D::Error> {
    parse_string(from, "an IP address and a port, such as \"127.0.0.1:9090\"")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
    /// Over TCP.
    Tls,
    Sctp,
}

impl Transport {
    const ALL: [Transport; 4] = [Transport::Udp, Transport::Tcp, Transport::Tls, Transport::Sctp];

    pub fn scheme(self) -> &'static str {
        match self {
            Transport::Udp => "udp",
            Transport::Tcp => "tcp",
            Transport::Tls => "tls",
            Transport::Sctp => "sctp",
        }
    }

    pub fn runs_on_tcp(self) -> bool {
        matches!(self, Transport::Tcp | Transport::Tls)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub transport: Transport,
    pub address: SocketAddr,
}

deserialize_by_parsing!(
    Endpoint,
    "an address such as \"tcp://192.0.2.1:3868\" or \"udp://[2001:db8::1]:5060\""
);

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Endpoint, &'static str> {
        let (scheme, address) = text.split_once("://").ok_or("no transport")?;
        let is_named = |transport: &Transport| scheme.eq_ignore_ascii_case(transport.scheme());
        let transport = Transport::ALL
            .into_iter()
            .find(is_named)
            .ok_or("the transport is not udp, tcp, tls or sctp")?;
        let address: SocketAddr = address
            .parse()
            .map_err(|_| "not an IP address with a port (names are not resolved)")?;
        if address.port() == 0 { Err("port 0") } else { Ok(Endpoint { transport, address }) }
    }
}

impl Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport.scheme(), self.address)
    }
}

/// An endpoint that may have further addresses, as SCTP allows. It dereferences to its first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Multihomed {
    first: Endpoint,
    others: Vec<IpAddr>,
}

deserialize_by_parsing!(
    Multihomed,
    "an address such as \"tcp://192.0.2.1:3868\" or \"sctp://192.0.2.1,198.51.100.1:3868\""
);

impl Multihomed {
    pub fn ips(&self) -> impl Iterator<Item = IpAddr> {
        std::iter::once(self.address.ip()).chain(self.others.iter().copied())
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.ips().map(|ip| SocketAddr::new(ip, self.address.port()))
    }
}

impl FromStr for Multihomed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Multihomed, &'static str> {
        let (scheme, rest) = text.split_once("://").ok_or("no transport")?;
        let (hosts, port) = rest.rsplit_once(':').unwrap_or((rest, ""));
        let endpoint =
            |host: &str| format!("{scheme}://{}:{port}", host.trim()).parse::<Endpoint>();
        let all = hosts.split(',').map(endpoint).collect::<Result<Vec<_>, _>>()?;
        let (&first, others) = all.split_first().expect("a split has a part");
        if first.transport != Transport::Sctp && !others.is_empty() {
            Err("only sctp takes several addresses")
        } else if all.len() > 8 {
            Err("more than 8 addresses")
        } else if others.iter().any(|it| it.address.is_ipv4() != first.address.is_ipv4()) {
            Err("IPv4 and IPv6 together")
        } else if (1..all.len()).any(|at| all[..at].contains(&all[at])) {
            Err("an address is listed twice")
        } else {
            Ok(Multihomed { first, others: others.iter().map(|it| it.address.ip()).collect() })
        }
    }
}

impl Deref for Multihomed {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.first
    }
}

/// An address with a prefix length. Without one it stands for itself alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

deserialize_by_parsing!(Network, "an address or a network, such as \"192.0.2.0/24\"");

impl Network {
    #[inline]
    pub fn contains(&self, address: IpAddr) -> bool {
        // The crate's own test compares octet by octet.
        let shared_bits = match (self.0.addr(), address) {
            (IpAddr::V4(own), IpAddr::V4(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            (IpAddr::V6(own), IpAddr::V6(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            _ => return false,
        };
        shared_bits >= self.0.prefix_len().into()
    }
}

impl FromStr for Network {
    type Err = ipnet::AddrParseError;

    fn from_str(text: &str) -> Result<Network, Self::Err> {
        text.parse::<IpAddr>().map(IpNet::from).or_else(|_| text.parse()).map(Network)
    }
}

/// A host name or a pool's name, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name(pub Arc<str>);

deserialize_by_parsing!(Name, "a name of letters, digits, `.`, `-` and `_`");

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Name, String> {
        match text.chars().find(|&c| !c.is_ascii_alphanumeric() && !".-_".contains(c)) {
            Some(c) => Err(format!("it holds {c:?}")),
            None if !(1..=255).contains(&text.len()) => {
                Err("it must have 1 to 255 characters".into())
            }
            None => Ok(Name(text.to_ascii_lowercase().into())),
        }
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval(pub Duration);

deserialize_by_parsing!(Interval, "a time with its unit, such as \"500ms\" or \"2s\"");

impl Interval {
    pub const fn millis(millis: u64) -> Interval {
        Interval(Duration::from_millis(millis))
    }

    pub const fn secs(secs: u64) -> Interval {
        Interval(Duration::from_secs(secs))
    }
}

impl FromStr for Interval {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Interval, &'static str> {
        humantime::parse_duration(text).map(Interval).map_err(|_| "not a time")
    }
}

impl Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub usize);

deserialize_by_parsing!(ByteSize, "a size in KiB, MiB or GiB, such as \"256MiB\"");

impl ByteSize {
    pub const fn mebibytes(count: usize) -> ByteSize {
        ByteSize(count << 20)
    }
}

const UNITS: [(&str, u32); 3] = [("GiB", 30), ("MiB", 20), ("KiB", 10)];

impl FromStr for ByteSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<ByteSize, &'static str> {
        let in_unit = |(unit, shift): &(&str, u32)| {
            text.strip_suffix(unit)?.trim_end().parse::<usize>().ok()?.checked_mul(1 << shift)
        };
        UNITS.iter().find_map(in_unit).map(ByteSize).ok_or("not a size")
    }
}

impl Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whole = UNITS.iter().find(|(_, shift)| self.0.trailing_zeros() >= *shift);
        let (unit, shift) = whole.unwrap_or(&("B", 0));
        write!(f, "{}{unit}", self.0 >> shift)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_holds_the_addresses_that_share_its_prefix() {
        let addresses = [
            "10.1.2.3",
            "10.1.2.2",
            "10.1.3.3",
            "138.1.2.3",
            "::ffff:10.1.2.3",
            "::",
            "2001:db8::1",
            "2001:db8::",
        ];
        for network in [
            "10.1.2.3",
            "10.1.2.3/31",
            "10.1.2.0/24",
            "0.0.0.0/1",
            "0.0.0.0/0",
            "::/0",
            "2001:db8::1",
            "2001:db8::/64",
        ] {
            let network: Network = network.parse().unwrap();
            for address in addresses.map(|it| it.parse::<IpAddr>().unwrap()) {
                assert_eq!(
                    network.contains(address),
                    network.0.contains(&address),
                    "{address} in {network:?}"
                );
            }
        }
    }
}
