//! The bare relay among many Diameter connections. Of a message it reads only the length.
//!
//! The far ends take turns, and each must answer every request in order.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, bail};
use imsplane::internal::wire::diameter::Messages;

use super::CHUNK;
use crate::load::Watcher;

const LISTENER: usize = usize::MAX;

struct Hub {
    /// The far ends, and then the clients.
    ends: Vec<End>,
    /// For each far end, the client of each request that it has not answered.
    askers: Vec<VecDeque<usize>>,
    next_far_end: usize,
    unflushed: Vec<usize>,
    watcher: Watcher,
}

struct End {
    stream: TcpStream,
    /// The start of a message whose end has not come.
    unread: Vec<u8>,
    output: Vec<u8>,
}

pub fn run(listener: TcpListener, far_ends: impl Iterator<Item = SocketAddr>) -> Result<()> {
    let (ends, askers, unflushed) = Default::default();
    let mut hub = Hub { ends, askers, next_far_end: 0, unflushed, watcher: Watcher::new()? };
    for address in far_ends {
        hub.add(TcpStream::connect(address)?)?;
        hub.askers.push(VecDeque::new());
    }
    listener.set_nonblocking(true)?;
    hub.watcher.watch(listener.as_raw_fd(), LISTENER)?;
    let (mut ready, mut buffer) = (Vec::new(), vec![0; 2 * CHUNK]);
    loop {
        hub.watcher.poll(&mut ready)?;
        for &key in &ready {
            if key != LISTENER {
                hub.read(key, &mut buffer)?;
                continue;
            }
            while let Ok((client, _)) = listener.accept() {
                hub.add(client)?;
            }
        }
        hub.flush();
    }
}

impl Hub {
    fn add(&mut self, stream: TcpStream) -> Result<()> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        self.watcher.watch(stream.as_raw_fd(), self.ends.len())?;
        self.ends.push(End { stream, unread: Vec::new(), output: Vec::new() });
        Ok(())
    }

    fn read(&mut self, from: usize, buffer: &mut [u8]) -> Result<()> {
        let End { stream, unread, .. } = &mut self.ends[from];
        let count = match stream.read(&mut buffer[unread.len()..][..CHUNK]) {
            Ok(0) => bail!("a connection was closed"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            count => count?,
        };
        if count == CHUNK {
            self.watcher.repeat(from);
        }
        buffer[..unread.len()].copy_from_slice(unread);
        let bytes = &buffer[..unread.len() + count];
        let mut messages = Messages::new(bytes);
        for message in &mut messages {
            let to = self.destination(from)?;
            self.unflushed.extend(self.ends[to].output.is_empty().then_some(to));
            self.ends[to].output.extend_from_slice(message?.bytes());
        }
        bytes[messages.used()..].clone_into(&mut self.ends[from].unread);
        Ok(())
    }

    #[inline]
    fn destination(&mut self, from: usize) -> Result<usize> {
        if let Some(askers) = self.askers.get_mut(from) {
            return askers.pop_front().context("a far end spoke unasked");
        }
        let to = self.next_far_end;
        self.next_far_end = if to + 1 < self.askers.len() { to + 1 } else { 0 };
        self.askers[to].push_back(from);
        Ok(to)
    }

    /// An error other than "would block" is followed by the end of the stream.
    fn flush(&mut self) {
        self.unflushed.retain(|&key| {
            let End { stream, output, .. } = &mut self.ends[key];
            output.drain(..stream.write(output).unwrap_or(0));
            !output.is_empty()
        });
    }
}
