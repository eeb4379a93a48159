//! The messages that have crossed the network, but for probes and Diameter's base protocol.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Msg, Sip, application, command};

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
        if !self.is_off && !is_base() && !passage.sip().is_some_and(|it| it.is_probe()) {
            self.passages.push(passage);
        }
    }
}

/// With `IMSPLANE_TRACE` set, SIP messages are printed whole.
impl Drop for Record {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        for it in &self.passages[self.passages.len().saturating_sub(PRINTED)..] {
            let text = match it.sip() {
                Some(sip) if std::env::var_os("IMSPLANE_TRACE").is_some() => format!("{sip:?}"),
                Some(sip) => sip.start,
                None => it.kind(),
            };
            eprintln!("{:9.3} {:>12} > {:<12} {text}", it.at.as_secs_f64(), it.from, it.to);
        }
    }
}
