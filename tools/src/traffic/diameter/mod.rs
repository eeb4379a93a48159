//! A Diameter peer: the base protocol, a client and a far end.

mod client;
mod far_end;
mod requests;

use std::rc::Rc;

use anyhow::{Result, ensure};
pub use client::Client;
pub use far_end::FarEnd;
use imsplane::internal::wire::diameter::{
    Builder, HEADER_LEN, Header, Message, Messages, VENDOR_3GPP, application, avp, command,
    disconnect, result,
};
use imsplane_hw::clock::Time;

use super::engine::{Protocol, Turn};
use super::wire::{Path, Post};
use crate::diameter::messages::capabilities;

const NO_STATE_MAINTAINED: u32 = 1;

pub struct Peer {
    client: Option<Client>,
    far_end: FarEnd,
}

struct Identity {
    host: String,
    realm: String,
    /// Auth-Session-State and the origin, as each answer has them.
    avps: Vec<u8>,
}

impl Peer {
    pub fn new(client: Option<Client>, far_end: FarEnd) -> Peer {
        Peer { client, far_end }
    }

    fn identity(&self, connection: usize, post: &Post) -> &Rc<Identity> {
        match self.client.as_ref().filter(|_| post.is_dialled(connection)) {
            Some(client) => client.identity(connection),
            None => self.far_end.identity(post.local(Path::Tcp(connection)).address),
        }
    }

    fn send_base(&self, connection: usize, command: u32, post: &mut Post) {
        let (identity, path) = (self.identity(connection, post), Path::Tcp(connection));
        let (ip, id) = (post.local(path).address.ip(), fastrand::u32(..));
        post.send(path, |out| {
            let request = identity
                .origin(Builder::new(out, Header::request(command, application::BASE, id, id)));
            match command {
                command::CAPABILITIES_EXCHANGE => self.capabilities(request, ip).finish(),
                _ => request
                    .u32(avp::DISCONNECT_CAUSE, disconnect::DO_NOT_WANT_TO_TALK_TO_YOU)
                    .finish(),
            }
        });
    }

    fn handle_base(
        &mut self,
        connection: usize,
        message: Message<'_>,
        post: &mut Post,
    ) -> Result<()> {
        let (path, header) = (Path::Tcp(connection), message.header());
        let (local, is_capabilities) =
            (post.local(path).address, header.command == command::CAPABILITIES_EXCHANGE);
        if header.is_request() {
            let identity = self.identity(connection, post);
            post.send(path, |out| {
                let answer = identity.origin(Builder::answer(out, message).result(result::SUCCESS));
                if is_capabilities { self.capabilities(answer, local.ip()) } else { answer }
                    .finish();
            });
            self.far_end.note_visit(local);
        } else if is_capabilities {
            let (code, host) =
                (message.result_code().unwrap_or(0), &self.identity(connection, post).host);
            ensure!(
                code == result::SUCCESS,
                "it refused {host} with Result-Code {code}; see --host and --from"
            );
            post.set_ready(connection);
        }
        Ok(())
    }

    fn capabilities<'a>(&self, message: Builder<'a>, ip: std::net::IpAddr) -> Builder<'a> {
        capabilities(message, ip, self.client.iter().flat_map(Client::applications))
    }
}

impl Protocol for Peer {
    fn connected(&mut self, connection: usize, post: &mut Post) {
        self.send_base(connection, command::CAPABILITIES_EXCHANGE, post);
    }

    fn read(&mut self, turn: &mut Turn<'_>, path: Path, bytes: &[u8]) -> Result<usize> {
        let Path::Tcp(connection) = path else { return Ok(0) };
        let (mut messages, identity) =
            (Messages::new(bytes), self.identity(connection, turn.post).clone());
        for message in &mut messages {
            let message = message?;
            match (message.header(), &self.client) {
                (Header { application: application::BASE, .. }, _) => {
                    self.handle_base(connection, message, turn.post)?
                }
                (header, _) if header.is_request() => {
                    turn.post.send(path, |out| self.far_end.answer(&identity, message, out));
                }
                (_, Some(client)) => client.judge(turn, message),
                (_, None) => {}
            }
        }
        Ok(messages.used())
    }

    #[inline]
    fn start(&mut self, turn: &mut Turn<'_>, due: Time) {
        self.client.iter().for_each(|client| client.start(turn, due));
    }

    fn has_been_found(&self, listeners: usize) -> bool {
        self.far_end.visited() >= listeners
    }

    fn answered(&self) -> u64 {
        self.far_end.answered
    }

    /// Else the target would take us for failed, and be wary of the next run (RFC 3539 3.4).
    fn take_leave(&mut self, post: &mut Post) {
        post.connections()
            .into_iter()
            .for_each(|it| self.send_base(it, command::DISCONNECT_PEER, post));
    }
}

impl Identity {
    fn new(host: &str, realm: &str) -> Rc<Identity> {
        let (mut it, mut bytes) =
            (Identity { host: host.into(), realm: realm.into(), avps: Vec::new() }, Vec::new());
        let message = Builder::new(&mut bytes, Header::request(0, 0, 0, 0));
        it.origin(message.u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)).finish();
        it.avps = bytes.split_off(HEADER_LEN);
        Rc::new(it)
    }

    fn origin<'a>(&self, message: Builder<'a>) -> Builder<'a> {
        message.octets(avp::ORIGIN_HOST, &self.host).octets(avp::ORIGIN_REALM, &self.realm)
    }
}
