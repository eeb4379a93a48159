//! A trace as a file for Wireshark.
//!
//! Each packet is a whole message as an "exported PDU", which names its protocol. So it is decoded
//! whatever its ports are, also if it was under TLS, and no TCP segments need be made up.

use std::io::Write;
use std::net::IpAddr;

use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::{DataLink, PcapError};

use super::api::{Carrier, Direction, Protocol, Traced};

/// Wireshark gives up on a file at a longer packet.
const MAX_PACKET: usize = 256 << 10;
const NANOSECONDS: u8 = 9;

/// Of Wireshark's `exported_pdu_tlvs.h`.
mod tag {
    pub const END: u16 = 0;
    pub const DISSECTOR: u16 = 12;
    pub const IPV4_ENDS: [u16; 2] = [20, 21];
    pub const IPV6_ENDS: [u16; 2] = [22, 23];
    pub const PORT_TYPE: u16 = 24;
    pub const PORTS: [u16; 2] = [25, 26];
}

pub struct Writer<W: Write>(PcapNgWriter<W>);

impl<W: Write> Writer<W> {
    /// Each node is an interface.
    pub fn new<'a>(out: W, nodes: impl Iterator<Item = &'a str>) -> Result<Writer<W>, PcapError> {
        let mut writer = PcapNgWriter::new(out)?;
        for node in nodes {
            writer.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::WIRESHARK_UPPER_PDU,
                snaplen: MAX_PACKET as u32,
                options: vec![
                    InterfaceDescriptionOption::IfName(node.into()),
                    InterfaceDescriptionOption::IfTsResol(NANOSECONDS),
                ],
            })?;
        }
        Ok(Writer(writer))
    }

    pub fn write(&mut self, node: usize, message: &Traced) -> Result<(), PcapError> {
        let packet = [&tags(message), &message.data[..]].concat();
        let mut options = vec![match message.direction {
            Direction::In => EnhancedPacketOption::Flags(1),
            Direction::Out => EnhancedPacketOption::Flags(2),
            Direction::Inside => EnhancedPacketOption::Comment("inside the node".into()),
        }];
        if message.transport == Carrier::Tls {
            options.push(EnhancedPacketOption::Comment("under TLS".into()));
        }
        let block = EnhancedPacketBlock {
            interface_id: node as u32,
            timestamp: message.at(),
            original_len: packet.len() as u32,
            data: packet[..packet.len().min(MAX_PACKET)].into(),
            options,
        };
        self.0.write_pcapng_block(block).map(drop)
    }

    pub fn flush(&mut self) -> Result<(), PcapError> {
        self.0.get_mut().flush().map_err(PcapError::IoError)
    }
}

fn tags(message: &Traced) -> Vec<u8> {
    let mut tags = Vec::new();
    let mut add = |tag: u16, value: &[u8]| {
        tags.extend([tag, value.len() as u16].into_iter().flat_map(u16::to_be_bytes));
        tags.extend_from_slice(value);
    };
    // A value is padded to four bytes.
    add(tag::DISSECTOR, if message.protocol == Protocol::Sip { b"sip\0" } else { b"diameter" });
    let port_type: u32 = match message.transport {
        Carrier::Sctp => 1,
        Carrier::Tcp | Carrier::Tls => 2,
        Carrier::Udp => 3,
    };
    add(tag::PORT_TYPE, &port_type.to_be_bytes());
    for (end, at) in [message.from, message.to].into_iter().enumerate() {
        match at.ip() {
            IpAddr::V4(ip) => add(tag::IPV4_ENDS[end], &ip.octets()),
            IpAddr::V6(ip) => add(tag::IPV6_ENDS[end], &ip.octets()),
        }
        add(tag::PORTS[end], &u32::from(at.port()).to_be_bytes());
    }
    add(tag::END, &[]);
    tags
}
