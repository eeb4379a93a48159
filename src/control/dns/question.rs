//! A query in the form under which it is kept: its transport, its port, then its name in lower case.

use std::borrow::Borrow;
use std::sync::Arc;

use super::Query;
use crate::control::config::Transport;

/// RFC 1035 2.3.4, less the length octets at each end.
const MAX_NAME: usize = 253;
const MAX_LABEL: usize = 63;
const PREFIX: usize = 3;
const TRANSPORTS: [Option<Transport>; 4] =
    [None, Some(Transport::Udp), Some(Transport::Tcp), Some(Transport::Tls)];

/// On the stack, so that a hit allocates nothing.
pub(super) struct Key {
    bytes: [u8; PREFIX + MAX_NAME],
    len: usize,
}

impl Key {
    /// None if no server could have an answer.
    pub fn of(query: Query<'_>) -> Option<Key> {
        let host = query.host.strip_suffix(b".").unwrap_or(query.host);
        let is_label = |label: &[u8]| {
            (1..=MAX_LABEL).contains(&label.len())
                && label.iter().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(it))
        };
        if !host.split(|&it| it == b'.').all(is_label) || query.port == Some(0) {
            return None;
        }
        let mut key = Key { bytes: [0; _], len: PREFIX + host.len() };
        key.bytes[0] = TRANSPORTS.iter().position(|&it| it == query.transport)? as u8;
        key.bytes[1..PREFIX].copy_from_slice(&query.port.unwrap_or(0).to_be_bytes());
        let name = key.bytes.get_mut(PREFIX..key.len)?;
        name.copy_from_slice(host);
        name.make_ascii_lowercase();
        Some(key)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question(Arc<[u8]>);

impl Question {
    /// Without a final dot.
    pub fn host(&self) -> &str {
        str::from_utf8(&self.0[PREFIX..]).expect("a key is ASCII")
    }

    pub fn port(&self) -> Option<u16> {
        Some(u16::from_be_bytes([self.0[1], self.0[2]])).filter(|&port| port != 0)
    }

    pub fn transport(&self) -> Option<Transport> {
        TRANSPORTS[usize::from(self.0[0])]
    }
}

impl From<Key> for Question {
    fn from(key: Key) -> Question {
        Question(key.bytes().into())
    }
}

impl Borrow<[u8]> for Question {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}
