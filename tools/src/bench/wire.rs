//! What joins the load to the program under test, for each kind of port.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Result;
use clap::ValueEnum;
use imsplane_hw::kernel::{KernelPort, Sharing};
use imsplane_hw::port::Port;

use crate::load::SegmentingPort;
use crate::rig::network::{self, Namespace};

/// The bypass ports' link. It exists only inside the bench's namespaces.
const LINK: &str = "192.0.2.0/24";
/// memif can do without copies only if the memory is in one file.
#[cfg(feature = "dpdk")]
const EAL: [&str; 5] = ["--no-huge", "-m", "512", "--no-pci", "--single-file-segments"];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Io {
    Kernel,
    AfXdp,
    Dpdk,
}

#[derive(Clone, Copy)]
pub enum End {
    Node,
    Load,
}

pub struct Wire {
    pub io: Io,
    pub node: SocketAddr,
    pub caller: SocketAddr,
    /// Only on kernel sockets is there more than one.
    pub callees: Vec<SocketAddr>,
    /// The namespace of the load's end, where that is not the node's.
    load_side: Option<Namespace>,
}

impl Wire {
    /// Leaves the calling thread at the node's end.
    pub fn lay(io: Io, callees: usize) -> Result<Wire> {
        let (node, caller, callees) = match io {
            Io::Kernel => {
                let callees = (0..callees).map(|_| network::free_address());
                (
                    network::free_address()?,
                    network::free_address()?,
                    callees.collect::<Result<_>>()?,
                )
            }
            Io::AfXdp | Io::Dpdk => {
                let (node, load) = (End::Node.ip(), End::Load.ip());
                ((node, 5060).into(), (load, 5080).into(), vec![(load, 5070).into()])
            }
        };
        // DPDK never frees the name of a memif server's socket, so each needs a new namespace.
        if io == Io::Dpdk {
            Namespace::new()?.enter()?;
        }
        let load_side = (io == Io::AfXdp).then(lay_veth).transpose()?;
        Ok(Wire { io, node, caller, callees, load_side })
    }

    /// Moves the calling thread to the load's end, and opens the caller's and the callees' sockets.
    pub fn open_load_end(&self, core: usize) -> Result<Box<dyn Port>> {
        self.load_side.iter().try_for_each(Namespace::enter)?;
        self.io.open(End::Load, &[&[self.caller], &self.callees[..]].concat(), core)
    }

    pub fn trusted_network(&self) -> &'static str {
        if self.io == Io::Kernel { "127.0.0.0/8" } else { LINK }
    }
}

impl Io {
    pub fn name(self) -> &'static str {
        match self {
            Io::Kernel => "kernel",
            Io::AfXdp => "af-xdp",
            Io::Dpdk => "dpdk",
        }
    }

    /// The node's `[dataplane]` table.
    pub fn config(self, core: usize) -> String {
        let keys = match self {
            Io::AfXdp => format!("interface = {:?}", End::Node.interface()),
            #[cfg(feature = "dpdk")]
            Io::Dpdk => {
                let (device, ip) = (End::Node.memif(), End::Node.ip());
                format!("device = {device:?}\naddress = \"{ip}/24\"\neal = {EAL:?}")
            }
            _ => String::new(),
        };
        format!("[dataplane]\ncores = [{core}]\nio = {:?}\n{keys}\n", self.name())
    }

    /// Call it before pinning the thread.
    #[cfg_attr(not(feature = "dpdk"), expect(unused_variables, reason = "only DPDK asks the core"))]
    pub fn open(self, end: End, addresses: &[SocketAddr], core: usize) -> Result<Box<dyn Port>> {
        Ok(match (self, end) {
            (Io::Kernel, End::Node) => {
                Box::new(KernelPort::open(addresses, Sharing::default(), Arc::default())?)
            }
            (Io::Kernel, End::Load) => Box::new(SegmentingPort::open(addresses)?),
            (Io::AfXdp, _) => Box::new(
                imsplane_hw::xdp::open(end.interface(), None, addresses, &[Arc::default()])?
                    .remove(0),
            ),
            #[cfg(feature = "dpdk")]
            (Io::Dpdk, _) => {
                use imsplane_hw::dpdk::{self, IpNet, Settings};
                let address = IpNet::new(end.ip().into(), 24)?;
                let settings = Settings {
                    device: end.memif(),
                    subnets: imsplane_hw::ip::Subnets::new(&[address], &[]),
                    vlan: None,
                    eal: EAL.map(String::from).into(),
                    cores: vec![core],
                };
                Box::new(dpdk::open(&settings, addresses, &[Arc::default()])?.remove(0))
            }
            #[cfg(not(feature = "dpdk"))]
            (Io::Dpdk, _) => anyhow::bail!("this build has no DPDK"),
        })
    }
}

impl End {
    fn ip(self) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, self as u8 + 1)
    }

    fn interface(self) -> &'static str {
        ["node0", "load0"][self as usize]
    }

    /// Only a client can do without copies. The load then reads and writes its buffers, as a NIC
    /// would. The socket's name is abstract, and so belongs to the namespace.
    #[cfg(feature = "dpdk")]
    fn memif(self) -> String {
        let role = ["client,zero-copy=yes", "server"][self as usize];
        format!("net_memif0,role={role},socket=imsplane-bench")
    }
}

fn lay_veth() -> Result<Namespace> {
    let sides = [(End::Load, Namespace::new()?), (End::Node, Namespace::new()?)];
    let (node, load, there) = (End::Node.interface(), End::Load.interface(), sides[0].1.path());
    network::ip(&format!("link add {node} type veth peer name {load} netns {there}"))?;
    for (end, namespace) in &sides {
        namespace.enter()?;
        network::ip(&format!("address add {}/24 dev {}", end.ip(), end.interface()))?;
        network::ip(&format!("link set {} up", end.interface()))?;
    }
    let [(_, load_side), _] = sides;
    Ok(load_side)
}
