//! A caller, and perhaps its callee, on one port.

use std::os::fd::RawFd;

use anyhow::Result;
use imsplane_hw::clock::Time;
use imsplane_hw::outbox::Outbox;
use imsplane_hw::port::{BURST, Port};

use super::{Callee, Caller};
use crate::load::{Backlog, Flow, Ledger, Window};

pub struct SipLoad {
    port: Box<dyn Port>,
    outbox: Outbox,
    caller: Caller,
    /// Gets what arrives on any socket but the caller's.
    far_end: Option<Callee>,
    /// The far end's sockets that have had only probes, if that is watched.
    unreached: Vec<usize>,
}

impl SipLoad {
    pub fn new(port: Box<dyn Port>, caller: Caller, far_end: Option<Callee>) -> SipLoad {
        SipLoad { port, outbox: Outbox::default(), caller, far_end, unreached: Vec::new() }
    }

    /// The far end has this many sockets, and each should get requests.
    pub fn with_hops(self, hops: usize) -> SipLoad {
        SipLoad { unreached: (1..=hops).collect(), ..self }
    }
}

impl Flow for SipLoad {
    fn turn(&mut self, now: Time, window: &mut Window) -> Result<Backlog> {
        let mut received = 0;
        self.port.receive(now, &mut |burst| {
            received += burst.datagrams.len();
            for &datagram in burst.datagrams {
                match &mut self.far_end {
                    Some(callee) if datagram.socket != Caller::SOCKET => {
                        if !self.unreached.is_empty() && !datagram.payload.starts_with(b"OPTIONS") {
                            self.unreached.retain(|&socket| socket != datagram.socket);
                        }
                        callee.handle(datagram, &mut self.outbox);
                    }
                    _ => self.caller.handle(now, datagram.payload, window, &mut self.outbox),
                }
            }
        });
        while let Some(serial) = window.open(now) {
            self.caller.start(serial, &mut self.outbox);
        }
        self.port.send(now, &mut self.outbox);
        Ok(match received {
            0 => Backlog::Idle,
            // A full burst of frames holds more, even if each datagram is in three fragments.
            _ if received < BURST / 3 => Backlog::CaughtUp,
            _ => Backlog::More,
        })
    }

    fn wake_on(&self) -> Vec<RawFd> {
        self.port.wake_on()
    }

    fn unreached(&self) -> usize {
        self.unreached.len()
    }

    fn undelivered(&self) -> u64 {
        self.far_end.as_ref().map_or(0, |callee| self.caller.acks.abs_diff(callee.acks))
    }
}
