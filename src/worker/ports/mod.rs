//! Opening the port that the configuration names.

#[cfg(feature = "dpdk")]
mod dpdk;
mod kernel;
mod sctp;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use imsplane_hw::port::{OpenError, Port, PortCounters};
use imsplane_hw::stream::StreamPort;
use imsplane_hw::{tcp, xdp};

use crate::control::config::{Dataplane, Endpoint, Io, Located, Transport};
use crate::control::node::Node;

/// What one worker polls.
pub struct Queue {
    pub datagrams: Box<dyn Port>,
    pub streams: Box<dyn StreamPort>,
}

type Opened = Result<Vec<Box<dyn Port>>, OpenError>;

/// One queue for each worker, or the reason why there can be none.
pub fn open(node: &Node) -> Result<Vec<Queue>, OpenError> {
    let udp: Vec<_> = node.config.udp_listeners().collect();
    kernel::ensure_listeners_are_free(node)?;
    let dataplane = &node.config.dataplane;
    let ports = match *dataplane.io {
        Io::Kernel => kernel::datagrams(node, &udp)?,
        Io::AfXdp => open_xdp(dataplane, &udp, &counters(node))?,
        #[cfg(feature = "dpdk")]
        Io::Dpdk => return dpdk::open(node),
        #[cfg(not(feature = "dpdk"))]
        Io::Dpdk => {
            return Err(OpenError::new(
                "this imsplane was built without DPDK",
                "install libdpdk-dev and run `cargo build --release --features dpdk`, or choose \
                 another `io`",
            ));
        }
    };
    let with_streams = |(worker, datagrams): (usize, Box<dyn Port>)| {
        let streams = Box::new(kernel::streams(node, worker, &datagrams.wake_on())?);
        Ok(Queue { datagrams, streams })
    };
    ports.into_iter().enumerate().map(with_streams).collect()
}

/// The listeners, each with the port that carries it. Beside a DPDK port, the instances that are
/// dialled over TCP follow.
pub fn describe(node: &Node) -> String {
    let (config, subnets) = (&node.config, node.config.dataplane.subnets());
    let label = |at: Endpoint, is_on_port| {
        format!("{at} ({})", if is_on_port { *config.dataplane.io } else { Io::Kernel })
    };
    let listener =
        |at: Endpoint| label(at, at.transport == Transport::Udp || subnets.is_own(at.address.ip()));
    let listeners: Vec<_> = config.listeners().map(|(_, at)| listener(*at)).collect();
    let instance = |(from, to): (Option<IpAddr>, Endpoint)| {
        label(to, tcp::source_on_port(&subnets, from, to.address.ip()).is_some())
    };
    let over_tcp = origins(node).into_iter().filter(|(_, to)| to.transport.runs_on_tcp());
    let instances: Vec<_> = over_tcp.map(instance).collect();
    if *config.dataplane.io != Io::Dpdk || instances.is_empty() {
        return listeners.join(", ");
    }
    format!("{}; dials {}", listeners.join(", "), instances.join(", "))
}

/// Each instance, after the address that it is dialled from.
fn origins(node: &Node) -> Vec<(Option<IpAddr>, Endpoint)> {
    let mut origins = Vec::new();
    if let Some(diameter) = &node.config.diameter {
        for pool in &diameter.pools {
            let instances = pool.instances.iter().map(|instance| **instance.connect);
            origins
                .extend(instances.map(|to| (diameter.source_towards(pool, to.address.ip()), to)));
        }
    }
    let edition = node.edition();
    origins.extend(
        edition.sip.iter().flat_map(|sip| sip.origins()).map(|(from, to)| (Some(from), to)),
    );
    origins
}

fn counters(node: &Node) -> Vec<Arc<PortCounters>> {
    node.workers.iter().map(|worker| worker.port.clone()).collect()
}

fn open_xdp(dataplane: &Dataplane, udp: &[SocketAddr], counters: &[Arc<PortCounters>]) -> Opened {
    let interface = required(&dataplane.interface);
    let ports = xdp::open(interface, dataplane.vlan(), udp, counters)?;
    tracing::info!("AF_XDP on {interface}: {}", ports[0].mode());
    if let Some(warning) = ports[0].warning() {
        tracing::warn!("{warning}");
    }
    Ok(ports.into_iter().map(boxed).collect())
}

fn required<T>(key: &Option<Located<T>>) -> &T {
    key.as_ref().expect("a checked configuration has the keys of its port")
}

fn boxed(port: impl Port + 'static) -> Box<dyn Port> {
    Box::new(port)
}
