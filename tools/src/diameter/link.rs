//! One Diameter connection, which answers the base protocol by itself.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::fd::{AsRawFd, RawFd};

use anyhow::{Context, Result, bail, ensure};
use imsplane::internal::wire::diameter::{
    Builder, Header, MAX_MESSAGE, Message, Messages, application, command, result,
};
use socket2::{Domain, Socket, Type};

use super::messages::{capabilities, origin};
use crate::load::Backlog;

/// Small enough that both ends of the load get their turn while the other is being served.
const READ: usize = 64 << 10;

pub struct Link {
    /// What is waiting for [`Link::flush`].
    pub output: Vec<u8>,
    stream: TcpStream,
    input: Box<[u8]>,
    filled: usize,
    base: Base,
}

/// A peer's side of the base protocol.
pub struct Base {
    host: String,
    address: IpAddr,
    pub is_open: bool,
}

impl Link {
    pub fn new(stream: TcpStream, host: &str) -> Result<Link> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let base = Base::new(host, stream.local_addr()?.ip());
        let input = vec![0; MAX_MESSAGE + READ].into();
        Ok(Link { output: Vec::new(), stream, input, filled: 0, base })
    }

    /// Connects, and queues the CER.
    pub fn dial(host: &str, from: Option<IpAddr>, to: SocketAddr) -> Result<Link> {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
        if let Some(from) = from {
            socket.bind(&SocketAddr::new(from, 0).into())?;
        }
        socket.connect(&to.into()).with_context(|| format!("cannot connect to {to}"))?;
        let mut link = Link::new(socket.into(), host)?;
        link.base.write_cer(&mut link.output);
        Ok(link)
    }

    /// Whether capabilities have been exchanged.
    pub fn is_open(&self) -> bool {
        self.base.is_open
    }

    pub fn descriptor(&self) -> RawFd {
        self.stream.as_raw_fd()
    }

    /// Reads once, and hands each application message to `handle` with the output.
    #[inline]
    pub fn receive(
        &mut self,
        mut handle: impl FnMut(Message<'_>, &mut Vec<u8>),
    ) -> Result<Backlog> {
        let count = match self.stream.read(&mut self.input[self.filled..][..READ]) {
            Ok(0) => bail!("the connection to {} was closed", self.base.host),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Backlog::Idle),
            count => count?,
        };
        self.filled += count;
        let mut messages = Messages::new(&self.input[..self.filled]);
        for message in &mut messages {
            let message = message?;
            match message.header().application {
                application::BASE => self.base.handle(message, &mut self.output)?,
                _ => handle(message, &mut self.output),
            }
        }
        let used = messages.used();
        self.input.copy_within(used..self.filled, 0);
        self.filled -= used;
        Ok(if count == READ { Backlog::More } else { Backlog::CaughtUp })
    }

    /// Writes as much as the socket takes.
    pub fn flush(&mut self) -> io::Result<()> {
        if !self.output.is_empty() {
            match self.stream.write(&self.output) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                count => drop(self.output.drain(..count?)),
            }
        }
        Ok(())
    }
}

impl Base {
    pub fn new(host: &str, address: IpAddr) -> Base {
        Base { host: host.into(), address, is_open: false }
    }

    pub fn write_cer(&self, out: &mut Vec<u8>) {
        let header =
            Header::request(command::CAPABILITIES_EXCHANGE, application::BASE, 0, u32::MAX);
        self.capabilities(Builder::new(out, header)).finish();
    }

    pub fn handle(&mut self, message: Message<'_>, out: &mut Vec<u8>) -> Result<()> {
        let header = message.header();
        let is_capabilities = header.command == command::CAPABILITIES_EXCHANGE;
        if header.is_request() {
            let answer = Builder::answer(out, message).result(result::SUCCESS);
            match is_capabilities {
                true => self.capabilities(answer).finish(),
                false => origin(answer, &self.host).finish(),
            }
        } else {
            let code = message.result_code().unwrap_or_default();
            ensure!(code == result::SUCCESS, "{} was refused with Result-Code {code}", self.host);
        }
        self.is_open |= is_capabilities;
        Ok(())
    }

    fn capabilities<'a>(&self, message: Builder<'a>) -> Builder<'a> {
        capabilities(origin(message, &self.host), self.address, [])
    }
}
