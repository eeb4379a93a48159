//! The packets on loopback, and the messages in them: Diameter and M3UA on TCP, and SIP on UDP.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use imsplane::internal::wire::diameter::Messages;
use imsplane::internal::wire::map::m3ua;
use imsplane::internal::wire::sip;
use nix::libc::ETH_P_IP;
use nix::sys::socket::{setsockopt, sockopt};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use socket2::{Domain, Protocol, Socket, Type};

use super::stage::{DIAMETER_PORT, SIP_PORT};
use crate::rig::unix_time;
use crate::segments::Stream;

const BUFFER: usize = 32 << 20;
const MAX_PACKET: usize = 65_535;

/// It sees the whole namespace, so start it in one of the drill's own.
pub struct Capture {
    arrivals: Receiver<Packet>,
    packets: Vec<Packet>,
    streams: HashMap<(SocketAddr, SocketAddr), Stream>,
}

struct Packet {
    at: Duration,
    bytes: Vec<u8>,
}

/// A whole message.
pub struct Captured {
    pub at: Duration,
    pub from: IpAddr,
    pub to: IpAddr,
    pub bytes: Vec<u8>,
    pub kind: Kind,
}

pub enum Kind {
    Diameter,
    Sip,
    Map,
}

impl Capture {
    pub fn start() -> Result<Capture> {
        // Asking for one protocol gives each packet once: as it arrives, and not as it leaves too.
        let ipv4 = Protocol::from(i32::from((ETH_P_IP as u16).to_be()));
        let mut socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(ipv4))
            .context("cannot capture packets")?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER))?;
        let (sender, arrivals) = mpsc::channel();
        thread::spawn(move || {
            let mut buffer = vec![0; MAX_PACKET];
            while let Ok(len) = socket.read(&mut buffer)
                && sender.send(Packet { at: unix_time(), bytes: buffer[..len].to_vec() }).is_ok()
            {
            }
        });
        Ok(Capture { arrivals, packets: Vec::new(), streams: HashMap::new() })
    }

    /// The messages completed since the last call.
    pub fn take(&mut self) -> Result<Vec<Captured>> {
        let mut messages = Vec::new();
        while let Ok(packet) = self.arrivals.try_recv() {
            let decoded = self.decode(&packet, &mut messages);
            self.packets.push(packet);
            decoded?;
        }
        Ok(messages)
    }

    /// Whether the capture itself has missed part of a stream.
    pub fn has_gaps(&self) -> bool {
        self.streams.values().any(Stream::has_gap)
    }

    pub fn write_pcap(&self, file: File) -> Result<()> {
        let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
        let mut writer = PcapWriter::with_header(BufWriter::new(file), header)?;
        for Packet { at, bytes } in &self.packets {
            writer.write_packet(&PcapPacket::new(*at, bytes.len() as u32, bytes))?;
        }
        Ok(writer.into_writer().flush()?)
    }

    fn decode(&mut self, packet: &Packet, messages: &mut Vec<Captured>) -> Result<()> {
        let layers = SlicedPacket::from_ip(&packet.bytes)?;
        let Some(NetSlice::Ipv4(ip)) = layers.net else { return Ok(()) };
        let [from, to] =
            [ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::V4);
        let mut add = |bytes: &[u8], kind| {
            messages.push(Captured { at: packet.at, from, to, bytes: bytes.to_vec(), kind });
        };
        let tcp = match layers.transport {
            Some(TransportSlice::Tcp(tcp)) => tcp,
            Some(TransportSlice::Udp(udp)) if udp.destination_port() == SIP_PORT => {
                sip::Message::from_datagram(udp.payload()).inspect(|it| add(it.bytes(), Kind::Sip));
                return Ok(());
            }
            _ => return Ok(()),
        };
        let from = SocketAddr::new(from, tcp.source_port());
        let to = SocketAddr::new(to, tcp.destination_port());
        let ports = [from.port(), to.port()];
        if !ports.contains(&DIAMETER_PORT) && !ports.contains(&m3ua::PORT) {
            return Ok(());
        }
        let stream = self.streams.entry((from, to)).or_default();
        if tcp.syn() {
            *stream = Stream::after_syn(tcp.sequence_number());
        }
        stream.add(tcp.sequence_number(), tcp.payload());
        if ports.contains(&m3ua::PORT) {
            while let Some(message) = m3ua::Message::first(&stream.unframed)? {
                add(message.bytes(), Kind::Map);
                stream.unframed.drain(..message.bytes().len());
            }
            return Ok(());
        }
        let mut whole = Messages::new(&stream.unframed);
        for message in &mut whole {
            add(message.with_context(|| format!("from {from} to {to}"))?.bytes(), Kind::Diameter);
        }
        stream.unframed.drain(..whole.used());
        Ok(())
    }
}
