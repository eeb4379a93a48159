//! Relays that parse nothing and keep no state: the most that a port allows. They never sleep.

mod hub;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use anyhow::{Result, ensure};
use clap::Args;
use imsplane_hw::clock::Clock;
use imsplane_hw::cores;
use imsplane_hw::outbox::Outbox;

use super::wire::{End, Io};
use crate::rig;

const CHUNK: usize = 256 << 10;

#[derive(Args)]
pub struct Relay {
    core: usize,
    listen: SocketAddr,
    far_end: SocketAddr,
    /// For UDP: the port, and the caller's address
    #[arg(requires = "caller")]
    io: Option<Io>,
    caller: Option<SocketAddr>,
    /// More far ends, which take turns with the first
    #[arg(long)]
    also: Vec<SocketAddr>,
    /// For Diameter: serve any number of clients and far ends
    #[arg(long)]
    hub: bool,
}

impl Relay {
    pub fn run(self) -> Result<()> {
        match self.io.zip(self.caller) {
            Some((io, caller)) => self.relay_datagrams(io, caller),
            None if self.hub => hub::run(self.listen()?, self.far_ends()),
            None => self.relay_stream(),
        }
    }

    fn far_ends(&self) -> impl Iterator<Item = SocketAddr> + Clone {
        [self.far_end].into_iter().chain(self.also.iter().copied())
    }

    fn listen(&self) -> Result<TcpListener> {
        cores::pin(self.core)?;
        let listener = TcpListener::bind(self.listen)?;
        rig::say_ready();
        Ok(listener)
    }

    /// Through the same port as the node's.
    fn relay_datagrams(&self, io: Io, caller: SocketAddr) -> Result<()> {
        let mut port = io.open(End::Node, &[self.listen], self.core)?;
        cores::pin(self.core)?;
        rig::say_ready();
        let (clock, mut outbox) = (Clock::start(), Outbox::default());
        let mut far_ends = self.far_ends().cycle();
        loop {
            let now = clock.now();
            port.receive(now, &mut |burst| {
                for datagram in burst.datagrams {
                    let onward = (datagram.remote == caller).then(|| far_ends.next()).flatten();
                    let to = onward.unwrap_or(caller);
                    let _ = outbox.push(0, to, |out| out.extend_from_slice(datagram.payload));
                }
            });
            port.send(now, &mut outbox);
        }
    }

    fn relay_stream(&self) -> Result<()> {
        let listener = self.listen()?;
        let (client, server) = (listener.accept()?.0, TcpStream::connect(self.far_end)?);
        let mut ways = [Way::new(&client, &server)?, Way::new(&server, &client)?];
        loop {
            ways.iter_mut().try_for_each(Way::copy)?;
        }
    }
}

struct Way<'a> {
    from: &'a TcpStream,
    to: &'a TcpStream,
    buffer: Vec<u8>,
    unsent: std::ops::Range<usize>,
}

impl<'a> Way<'a> {
    fn new(from: &'a TcpStream, to: &'a TcpStream) -> Result<Way<'a>> {
        from.set_nonblocking(true)?;
        to.set_nodelay(true)?;
        Ok(Way { from, to, buffer: vec![0; CHUNK], unsent: 0..0 })
    }

    /// An error other than "would block" is followed by the end of the stream.
    fn copy(&mut self) -> Result<()> {
        if self.unsent.is_empty() {
            let Ok(count) = self.from.read(&mut self.buffer) else { return Ok(()) };
            ensure!(count > 0, "the connection was closed");
            self.unsent = 0..count;
        }
        self.unsent.start += self.to.write(&self.buffer[self.unsent.clone()]).unwrap_or(0);
        Ok(())
    }
}
