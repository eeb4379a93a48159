//! Kernel sockets that send more cheaply than those of the program under test.
//!
//! On loopback the sender pays for the whole trip through the kernel. A generator that sent as a
//! relay does could be no faster than the relay, and would measure itself.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;

use anyhow::Result;
use imsplane_hw::clock::Time;
use imsplane_hw::kernel::{KernelPort, Sharing};
use imsplane_hw::outbox::Outbox;
use imsplane_hw::port::{Burst, Datagram, MAX_DATAGRAM, Port};
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};

/// The kernel's UDP_MAX_SEGMENTS, at its lowest.
const MAX_SEGMENTS: usize = 64;

/// Sends each run of like datagrams in one piece, which the kernel cuts up on delivery (UDP GSO).
pub struct SegmentingPort {
    port: Box<dyn Port>,
    sockets: Vec<RawFd>,
}

impl SegmentingPort {
    pub fn open(addresses: &[SocketAddr]) -> Result<SegmentingPort> {
        let port = KernelPort::open(addresses, Sharing::default(), Arc::default())?;
        Ok(SegmentingPort::over(Box::new(port)))
    }

    /// `port` must be the kernel's.
    pub fn over(port: Box<dyn Port>) -> SegmentingPort {
        SegmentingPort { sockets: port.wake_on(), port }
    }

    /// Returns how many datagrams went.
    fn send_run(&self, outbox: &Outbox) -> Option<usize> {
        let first = outbox.iter().next()?;
        let kind = |it: &Datagram<'_>| (it.socket, it.remote, it.payload.len());
        let size = first.payload.len();
        let run = outbox.iter().take_while(|next| kind(next) == kind(&first));
        let run = run.take(MAX_SEGMENTS.min(MAX_DATAGRAM.checked_div(size)?));
        let pieces: Vec<_> = run.map(|datagram| IoSlice::new(datagram.payload)).collect();
        let control = [ControlMessage::UdpGsoSegments(&(size as u16))];
        let remote = SockaddrStorage::from(first.remote);
        sendmsg(self.sockets[first.socket], &pieces, &control, MsgFlags::empty(), Some(&remote))
            .ok()
            .map(|_| pieces.len())
    }
}

impl Port for SegmentingPort {
    fn receive(&mut self, now: Time, handle: &mut dyn FnMut(Burst<'_>)) -> bool {
        self.port.receive(now, handle)
    }

    fn send(&mut self, now: Time, outbox: &mut Outbox) {
        while let Some(sent) = self.send_run(outbox) {
            outbox.consume(sent);
        }
        // Whatever the kernel refused goes the plain way, which knows what each error means.
        self.port.send(now, outbox);
    }

    fn wake_on(&self) -> Vec<RawFd> {
        self.port.wake_on()
    }
}
