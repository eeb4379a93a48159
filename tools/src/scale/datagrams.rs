//! A UDP queue in memory, with a SIP caller and a next hop behind it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex};

use imsplane_hw::clock::Time;
use imsplane_hw::outbox::Outbox;
use imsplane_hw::port::{BURST, Burst, Datagram, Port};

use super::book::Book;
use crate::load::Ledger;
use crate::sip::{Between, Callee, Caller, Ends, Scenario};

const HOST: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
pub const NODE: SocketAddr = SocketAddr::new(HOST, 5060);
pub const HOP: SocketAddr = SocketAddr::new(HOST, 5070);
const CALLER: SocketAddr = SocketAddr::new(HOST, 5080);

/// Responses on their way from one queue to the other.
#[derive(Default)]
#[repr(align(128))]
pub struct Crossover(Mutex<Outbox>);

/// Requests arrive on any queue, whoever owns their Call-ID. So do responses: with two queues,
/// every second one is taken to the other, as RSS would.
pub struct MemoryPort {
    /// `remote` is the sender here.
    arriving: Outbox,
    delivered: usize,
    leaving: Outbox,
    /// Ours, and the other queue's.
    crossovers: Option<[Arc<Crossover>; 2]>,
    crosses: bool,
    caller: Caller,
    callee: Callee,
    book: Book,
}

impl MemoryPort {
    pub fn new(
        book: Book,
        scenario: Scenario,
        crossovers: Option<[Arc<Crossover>; 2]>,
    ) -> MemoryPort {
        let ends = Ends { caller: CALLER, callee: HOP };
        MemoryPort {
            arriving: Outbox::default(),
            delivered: 0,
            leaving: Outbox::default(),
            crossovers,
            crosses: false,
            caller: Caller::new(ends, CALLER, Between::Proxy, scenario),
            callee: Callee::new(ends, Between::Proxy),
            book,
        }
    }
}

impl Port for MemoryPort {
    fn receive(&mut self, _: Time, handle: &mut dyn FnMut(Burst<'_>)) -> bool {
        let mut datagrams = [Datagram { socket: 0, remote: NODE, payload: &[] }; BURST];
        let count = datagrams.iter_mut().zip(self.arriving.iter()).map(|(to, it)| *to = it).count();
        handle(Burst { datagrams: &datagrams[..count], unreachable: &[] });
        self.delivered = count;
        count > 0
    }

    fn send(&mut self, now: Time, outbox: &mut Outbox) {
        let is_idle = self.delivered == 0 && outbox.is_empty();
        let mut work = |book: &mut Book| {
            self.arriving.consume(self.delivered);
            for datagram in outbox.iter() {
                if datagram.remote == HOP {
                    self.crosses = !self.crosses && self.crossovers.is_some();
                    let to = if self.crosses { &mut self.leaving } else { &mut self.arriving };
                    self.callee.handle(datagram, to);
                } else {
                    self.caller.handle(now, datagram.payload, book, &mut self.arriving);
                }
            }
            while let Some(serial) = book.open(now) {
                self.caller.start(serial, &mut self.arriving);
            }
            let Some([ours, theirs]) = &self.crossovers else { return };
            if self.leaving.iter().len() >= BURST || self.arriving.is_empty() {
                if let Ok(mut theirs) = theirs.0.try_lock() {
                    carry(&mut self.leaving, &mut theirs);
                }
                if let Ok(mut ours) = ours.0.try_lock() {
                    carry(&mut ours, &mut self.arriving);
                }
            }
        };
        // Looking for responses with nothing else to do is waiting, which is the worker's loss.
        if is_idle {
            work(&mut self.book)
        } else {
            self.book.timed(work)
        }
        let sent = outbox.iter().len();
        outbox.consume(sent);
    }

    fn wake_on(&self) -> Vec<RawFd> {
        Vec::new()
    }
}

/// What `to` refuses shows as a loss.
fn carry(from: &mut Outbox, to: &mut Outbox) {
    let copy = |it: Datagram<'_>| to.push(0, it.remote, |out| out.extend_from_slice(it.payload));
    let count = from.iter().map(copy).count();
    from.consume(count);
}

/// The port of a node that has no SIP.
pub struct NoPort;

impl Port for NoPort {
    fn receive(&mut self, _: Time, _: &mut dyn FnMut(Burst<'_>)) -> bool {
        false
    }

    fn send(&mut self, _: Time, _: &mut Outbox) {}

    fn wake_on(&self) -> Vec<RawFd> {
        Vec::new()
    }
}
