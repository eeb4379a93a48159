//! A SIP user agent: a caller and a far end, on the same sockets.

mod caller;
mod credentials;
mod far_end;
mod requests;

use std::net::SocketAddr;

use anyhow::{Result, bail};
use caller::Caller;
use far_end::FarEnd;
use imsplane::internal::config::{Endpoint, Transport};
use imsplane::internal::wire::sip::{Frame, Message, StartLine};
use imsplane_hw::clock::Time;
pub use requests::{Mix, sipp_scenario};

use super::arguments::{Keys, Offer, Sip};
use super::engine::{Protocol, Turn};
use super::wire::{Path, Post};

const NO_BODY: &[u8] = b"Content-Length: 0\r\n\r\n";

pub struct Agent {
    caller: Option<Caller>,
    far_end: FarEnd,
}

impl Agent {
    pub fn calling(mix: Mix, options: &Sip, offer: &Offer, local: SocketAddr) -> Agent {
        let own = Endpoint { transport: offer.target.transport, address: local };
        Agent {
            caller: Some(Caller::new(mix, options, offer, own)),
            far_end: FarEnd::new(&options.keys),
        }
    }

    pub fn answering(keys: &Keys) -> Agent {
        Agent { caller: None, far_end: FarEnd::new(keys) }
    }

    #[inline]
    fn handle(&mut self, turn: &mut Turn<'_>, path: Path, message: &Message<'_>) {
        match (&message.start_line, &mut self.caller) {
            (StartLine::Request { method, .. }, _) => {
                self.far_end.answer(turn.post, path, method, message)
            }
            (StartLine::Response { code }, Some(caller)) => caller.judge(turn, *code, message),
            (StartLine::Response { .. }, None) => {}
        }
    }
}

impl Protocol for Agent {
    fn connected(&mut self, connection: usize, post: &mut Post) {
        post.set_ready(connection);
    }

    fn read(&mut self, turn: &mut Turn<'_>, path: Path, bytes: &[u8]) -> Result<usize> {
        let mut rest = bytes.trim_ascii_start();
        if let Path::Udp { .. } = path {
            match Message::from_datagram(rest) {
                Some(message) => self.handle(turn, path, &message),
                None if rest.is_empty() => {}
                None => turn.book.note_extra(None),
            }
            return Ok(bytes.len());
        }
        while !rest.is_empty() {
            match &Message::from_stream(rest) {
                Frame::Message(message) => {
                    self.handle(turn, path, message);
                    rest = rest[message.bytes().len()..].trim_ascii_start();
                }
                Frame::Incomplete(_) => break,
                Frame::Lost(_) | Frame::NotSip => bail!("it sent what is not SIP"),
            }
        }
        Ok(bytes.len() - rest.len())
    }

    #[inline]
    fn start(&mut self, turn: &mut Turn<'_>, due: Time) {
        self.caller.iter_mut().for_each(|it| it.start(turn, due));
    }

    #[inline]
    fn fire_timers(&mut self, turn: &mut Turn<'_>, is_in_a_hurry: bool) -> Time {
        self.caller.as_mut().map_or(Time::NEVER, |it| it.fire_timers(turn, is_in_a_hurry))
    }

    /// A SIP proxy need say nothing before its first request.
    fn has_been_found(&self, _: usize) -> bool {
        true
    }

    fn set_enrolling(&mut self, is_enrolling: bool) {
        self.caller.iter_mut().for_each(|it| it.is_enrolling = is_enrolling);
    }

    fn answered(&self) -> u64 {
        self.far_end.answered
    }
}

/// What follows the user in a URI that leads there.
fn host_part(at: Endpoint) -> String {
    format!("{}{}", at.address, if at.transport == Transport::Tcp { ";transport=tcp" } else { "" })
}
