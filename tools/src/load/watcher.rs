//! Finding which of many connections have input, without sleeping.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

/// Few enough that the other side gets work while the rest are being read.
const AT_ONCE: usize = 128;

pub struct Watcher {
    poll: Poll,
    events: Events,
    repeated: Vec<usize>,
}

impl Watcher {
    pub fn new() -> io::Result<Watcher> {
        let events = Events::with_capacity(AT_ONCE);
        Ok(Watcher { poll: Poll::new()?, events, repeated: Vec::new() })
    }

    pub fn watch(&self, descriptor: RawFd, key: usize) -> io::Result<()> {
        self.poll.registry().register(&mut SourceFd(&descriptor), Token(key), Interest::READABLE)
    }

    /// Readiness is edge-triggered, so this is for a connection that was not read to its end.
    pub fn repeat(&mut self, key: usize) {
        self.repeated.push(key);
    }

    /// Replaces `ready` with the keys that have input.
    pub fn poll(&mut self, ready: &mut Vec<usize>) -> io::Result<()> {
        ready.clear();
        ready.append(&mut self.repeated);
        match self.poll.poll(&mut self.events, Some(Duration::ZERO)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            outcome => outcome.map(|()| ready.extend(self.events.iter().map(|it| it.token().0))),
        }
    }
}
