//! Diameter on the kernel's SCTP (RFC 6733 2.1.1).

use std::net::SocketAddr;

use imsplane_hw::kernel::KernelStreams;
use imsplane_hw::kernel::sctp::{self, Outgoing, Settings};
use imsplane_hw::port::OpenError;

use crate::control::node::Node;
use crate::wire::diameter::command;

const DIAMETER_PPID: u32 = 46;

/// Only the first worker listens. The steps of one handshake may come by different paths, and a
/// shared port would deal them to different workers. A CER then takes each peer to its own.
pub fn add_to(streams: &mut KernelStreams, node: &Node, worker: usize) -> Result<(), OpenError> {
    let Some(diameter) = node.config.diameter.as_ref().filter(|it| it.uses_sctp()) else {
        return Ok(());
    };
    sctp::ensure_available()?;
    let listeners = diameter.sctp_listeners().filter(|_| worker == 0);
    let listeners: Vec<Vec<_>> = listeners.map(|at| at.addresses().collect()).collect();
    let (log, counters) = (node.log.clone(), node.workers[worker].counters.clone());
    let on_path = move |to: SocketAddr, is_up: bool| {
        counters.sctp_paths_lost.add((!is_up).into());
        let state = if is_up { "up" } else { "down" };
        log.complain(move |f| write!(f, "the SCTP path to {to} is {state}"));
    };
    let timers = &node.config.sctp;
    let settings = Settings {
        rto_min: timers.rto_min.0,
        rto_max: timers.rto_max.0,
        heartbeat: timers.heartbeat.0,
        ppid: DIAMETER_PPID,
        is_ordered: false,
        first_message,
        on_path: Box::new(on_path),
    };
    streams.add_sctp(&listeners, settings)
}

/// A DPR or a DPA that overtook an answer would close the connection before that came.
fn first_message(bytes: &[u8]) -> Outgoing {
    let start = bytes.first_chunk::<8>().expect("a link holds only whole messages");
    let [len, code] =
        [&start[..4], &start[4..]].map(|it| u32::from_be_bytes([0, it[1], it[2], it[3]]));
    Outgoing { len: len as usize, stream: 0, is_barrier: code == command::DISCONNECT_PEER }
}
