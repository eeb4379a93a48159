//! The messages that have crossed the network, but for probes and Diameter's base protocol.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Msg, Sip, application, avp, command};

/// A test that fails prints this many of the last.
const PRINTED: usize = 200;

#[derive(Default)]
pub struct Record {
    pub passages: Vec<Passage>,
    /// Set it to save time and memory in a long run.
    pub is_off: bool,
}

pub struct Passage {
    pub at: Duration,
    /// A node's name, or else an IP address.
    pub from: String,
    pub to: String,
    pub ends: [SocketAddr; 2],
    pub bytes: Vec<u8>,
}

impl Passage {
    pub fn diameter(&self) -> Option<Msg> {
        (self.bytes.len() >= 20 && self.bytes[..2] == [1, 0]).then(|| Msg(self.bytes.clone()))
    }

    pub fn sip(&self) -> Option<Sip> {
        self.bytes.first().filter(|it| it.is_ascii_uppercase())?;
        Sip::take(&mut self.bytes.clone())
    }

    /// A method, a status code, a request such as `UAR`, or an answer such as `UAA 2001`.
    pub fn kind(&self) -> String {
        let Some(message) = self.diameter() else {
            return self.sip().map_or("bytes".into(), |it| it.kind().into());
        };
        let name = match message.header().command {
            command::USER_AUTHORIZATION => "UA",
            command::SERVER_ASSIGNMENT => "SA",
            command::LOCATION_INFO => "LI",
            command::MULTIMEDIA_AUTH => "MA",
            command::REGISTRATION_TERMINATION => "RT",
            command::PUSH_PROFILE => "PP",
            command::USER_DATA => "UD",
            command::UPDATE_LOCATION => "UL",
            command::CANCEL_LOCATION => "CL",
            command::INSERT_SUBSCRIBER_DATA => "ID",
            other => &other.to_string(),
        };
        match message.view().result_code().or(message.view().experimental_result_code()) {
            _ if message.header().is_request() => format!("{name}R"),
            code => format!("{name}A {}", code.unwrap_or(0)),
        }
    }
}

impl Record {
    pub fn clear(&mut self) {
        self.passages.clear();
    }

    /// Either name may be `*`.
    pub fn between(&self, from: &str, to: &str) -> impl Iterator<Item = &Passage> {
        let fits = |wanted: &str, name: &str| wanted == "*" || wanted == name;
        self.passages.iter().filter(move |it| fits(from, &it.from) && fits(to, &it.to))
    }

    pub fn sip(&self, from: &str, to: &str) -> Vec<Sip> {
        self.between(from, to).filter_map(Passage::sip).collect()
    }

    pub fn diameter(&self, from: &str, to: &str) -> Vec<Msg> {
        self.between(from, to).filter_map(Passage::diameter).collect()
    }

    pub fn kinds(&self, from: &str, to: &str) -> Vec<String> {
        self.between(from, to).map(Passage::kind).collect()
    }

    /// Who got each message of this kind.
    pub fn path_of(&self, kind: &str) -> Vec<&str> {
        self.passages.iter().filter(|it| it.kind() == kind).map(|it| it.to.as_str()).collect()
    }

    pub(super) fn push(&mut self, passage: Passage) {
        let is_base =
            || passage.diameter().is_some_and(|it| it.header().application == application::BASE);
        if !is_base() && !passage.sip().is_some_and(|it| it.is_probe()) {
            self.passages.push(passage);
        }
    }
}

/// With `IMSPLANE_TRACE` set, a SIP message is given whole.
impl fmt::Display for Passage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:9.3} {:>12} > {:<12} ", self.at.as_secs_f64(), self.from, self.to)?;
        if let Some(message) = self.diameter() {
            let number = |key| message.view().find(key)?.as_u32();
            let kind = number(avp::SERVER_ASSIGNMENT_TYPE).or(number(avp::USER_AUTHORIZATION_TYPE));
            let kind = kind.map(|it| format!(" type {it}")).unwrap_or_default();
            return write!(
                f,
                "{}{kind} {}",
                self.kind(),
                message.texts(avp::PUBLIC_IDENTITY).join(" ")
            );
        }
        match self.sip() {
            Some(sip) if std::env::var_os("IMSPLANE_TRACE").is_some() => write!(f, "{sip:?}"),
            Some(sip) => write!(
                f,
                "{} ({})",
                sip.start,
                [sip.all("CSeq"), sip.all("Call-ID")].concat().join(", ")
            ),
            None => f.write_str(&self.kind()),
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let last = &self.passages[self.passages.len().saturating_sub(PRINTED)..];
            last.iter().for_each(|passage| eprintln!("{passage}"));
        }
    }
}
