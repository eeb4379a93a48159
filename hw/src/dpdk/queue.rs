//! One receive queue and one transmit queue of a device, as a [`Port`].

use std::ops::RangeInclusive;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, ptr, slice, thread};

use super::device::{Device, FRAME_ROOM};
use super::ffi;
use crate::cache;
use crate::clock::{CommonClock, Time};
use crate::ip::{ForTcp, Frame, Host, Link, MAX_FRAGMENTS};
use crate::outbox::Outbox;
use crate::port::{BURST, Burst, Port, PortCounters};
use crate::tcp::Tcp;

/// Room for the largest datagram behind a burst that the device has yet to take.
const STAGE: usize = MAX_FRAGMENTS + 2 * BURST;
/// A blank buffer was last with the device, so it is fetched this many frames before its turn.
const WRITE_AHEAD: usize = 2;
/// A device that takes nothing for this long has lost its link. What waits is then dropped, since
/// it would arrive after its sender had been told of the failure.
const STUCK: Duration = Duration::from_millis(500);
/// How long a closing queue goes on: for the others to begin closing too, and at most.
const LINGER: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(1);

pub struct DpdkPort {
    host: Host,
    tcp: Option<Tcp>,
    queue: Box<Queue>,
    clock: CommonClock,
    counters: Arc<PortCounters>,
}

/// Of the buffers, those before `written` wait for the device, and the rest up to `owned` are blank.
struct Queue {
    device: Arc<Device>,
    index: u16,
    mbufs: [ffi::Mbuf; STAGE],
    frames: [ffi::Frame; STAGE],
    written: usize,
    owned: usize,
    /// Since when the device has refused every frame, or `NEVER`.
    refusing_since: Time,
}

// SAFETY: the buffers are this queue's alone, and DPDK lets any one thread at a time use a queue.
unsafe impl Send for Queue {}

impl DpdkPort {
    pub(super) fn new(
        device: Arc<Device>,
        index: usize,
        host: Host,
        clock: CommonClock,
        counters: Arc<PortCounters>,
    ) -> DpdkPort {
        let (mbufs, frames) = ([ptr::null_mut(); STAGE], [ffi::Frame::NONE; STAGE]);
        let queue = Queue {
            device,
            index: index as u16,
            mbufs,
            frames,
            written: 0,
            owned: 0,
            refusing_since: Time::NEVER,
        };
        DpdkPort { host, tcp: None, queue: Box::new(queue), clock, counters }
    }

    /// Has this queue carry the connections of `tcp`. Without that, it ignores TCP.
    pub fn carry(&mut self, tcp: Tcp) {
        self.tcp = Some(tcp);
    }

    /// The driver and who makes the checksums, for the log.
    pub fn mode(&self) -> String {
        let Device { driver, offloads_checksum, .. } = &*self.queue.device;
        format!(
            "{driver}, checksums in {}",
            if *offloads_checksum { "the device" } else { "software" }
        )
    }
}

impl Port for DpdkPort {
    fn receive(&mut self, now: Time, handle: &mut dyn FnMut(Burst<'_>)) -> bool {
        let (mut mbufs, mut frames) = ([ptr::null_mut(); BURST], [ffi::Frame::NONE; BURST]);
        let (port, index) = (self.queue.device.port, self.queue.index);
        // SAFETY: the queue is started and ours alone, and both arrays have `BURST` places.
        let count = unsafe {
            ffi::shim_receive(port, index, mbufs.as_mut_ptr(), frames.as_mut_ptr(), BURST as u16)
        };
        let mut tcp = self.tcp.as_ref().map(Tcp::lock);
        let from_others = tcp.as_mut().is_some_and(|tcp| tcp.begin(self.clock.at(now)));
        if count > 0 {
            let frames = frames[..count.into()].iter().map(|frame| Frame {
                // SAFETY: the shim gave the data and length of a buffer that is freed only below.
                bytes: unsafe { slice::from_raw_parts(frame.data, frame.len.into()) },
                verified: frame.offload,
            });
            // The device has written them, so none is in this core's cache.
            frames.clone().for_each(|frame| cache::will_read(frame.bytes));
            let mut segment = |segment: ForTcp<'_>| match &mut tcp {
                Some(tcp) => tcp.receive(segment),
                None => self.counters.not_for_us.bump(),
            };
            self.host.receive(self.clock.at(now), frames, &mut *self.queue, &mut segment, handle);
            // SAFETY: the first `count` buffers are ours, and nothing borrows them any more.
            unsafe { ffi::rte_pktmbuf_free_bulk(mbufs.as_mut_ptr(), count.into()) };
        }
        self.host.report(handle) || count > 0 || from_others
    }

    fn send(&mut self, now: Time, outbox: &mut Outbox) {
        let common = self.clock.at(now);
        // First, so that a neighbour that it needs is asked for in this turn.
        if let Some(tcp) = &self.tcp {
            tcp.lock().transmit(&mut self.host.egress(common, &mut *self.queue));
        }
        self.host.send(common, outbox, &mut *self.queue);
        self.queue.flush();
        if self.queue.written > 0 {
            self.queue.refusing_since = self.queue.refusing_since.min(now);
            if now - self.queue.refusing_since >= STUCK {
                // The buffers stay ours, and are blank again.
                self.counters.link_down.add(mem::take(&mut self.queue.written) as u64);
            }
        }
    }

    fn wake_on(&self) -> Vec<RawFd> {
        Vec::new()
    }
}

/// Closes the connections that are left, since no kernel will.
impl Drop for DpdkPort {
    fn drop(&mut self) {
        let Some(tcp) = self.tcp.clone().filter(|_| !thread::panicking()) else { return };
        tcp.lock().close_all();
        let (mut lingered, mut outbox) = (Duration::ZERO, Outbox::default());
        while lingered < *LINGER.end() {
            let start = Instant::now();
            // The worker's time is no longer known, and this one has the clock read anew.
            let is_busy = self.receive(Time::NEVER, &mut |_| {});
            self.send(Time::NEVER, &mut outbox);
            if !is_busy {
                if !tcp.lock().is_needed() && lingered >= *LINGER.start() {
                    break;
                }
                thread::sleep(Duration::from_millis(1));
            }
            // Time in which we were kept from running was no chance to deliver.
            lingered += start.elapsed().min(*LINGER.start());
        }
    }
}

impl Queue {
    /// Gives the device as many of the written frames as it takes.
    fn flush(&mut self) {
        if self.written == 0 {
            return;
        }
        let (mbufs, frames) = (self.mbufs.as_mut_ptr(), self.frames.as_ptr());
        // SAFETY: the queue is started and ours alone, and so are the first `written` buffers.
        let sent = usize::from(unsafe {
            ffi::shim_send(self.device.port, self.index, mbufs, frames, self.written as u16)
        });
        if sent > 0 {
            self.refusing_since = Time::NEVER;
        }
        self.mbufs.copy_within(sent..self.owned, 0);
        self.frames.copy_within(sent..self.owned, 0);
        self.written -= sent;
        self.owned -= sent;
    }

    fn restock(&mut self, frames: usize) -> bool {
        self.flush();
        let wanted = self.written + frames.max(BURST);
        if wanted > STAGE {
            return false;
        }
        if wanted > self.owned {
            let pool = self.device.pools[usize::from(self.index)];
            let mbufs = self.mbufs[self.owned..wanted].as_mut_ptr();
            let frames = self.frames[self.owned..wanted].as_mut_ptr();
            // SAFETY: the pool is the device's, and both ranges have as many places as are asked for.
            if !unsafe { ffi::shim_allocate(pool, mbufs, frames, (wanted - self.owned) as u16) } {
                return false;
            }
            self.owned = wanted;
        }
        true
    }
}

impl Link for Queue {
    #[inline]
    fn reserve(&mut self, frames: usize) -> bool {
        self.written + frames <= self.owned || self.restock(frames)
    }

    #[inline]
    fn push(&mut self, len: usize, offload: bool) -> &mut [u8] {
        assert!(self.written < self.owned && len <= FRAME_ROOM, "a frame needs reserved room");
        if self.written + WRITE_AHEAD < self.owned {
            let later = self.frames[self.written + WRITE_AHEAD].data;
            // SAFETY: that buffer is ours too, and as large.
            cache::will_write(unsafe { slice::from_raw_parts(later.cast(), len) });
        }
        let frame = &mut self.frames[self.written];
        (frame.len, frame.offload) = (len as u16, offload);
        self.written += 1;
        // SAFETY: the buffer is ours until the next flush, and has `FRAME_ROOM` bytes of mapped memory.
        unsafe { slice::from_raw_parts_mut(frame.data, len) }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: the first `owned` buffers are ours, and their pool lives as long as `device`.
        unsafe { ffi::rte_pktmbuf_free_bulk(self.mbufs.as_mut_ptr(), self.owned as _) };
    }
}
