//! The Diameter and SIP messages in a pcap or pcapng file, on UDP, TCP or SCTP and on any port.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TcpSlice, UdpSlice};
use imsplane::internal::wire::{diameter, sip};
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, PcapError};

use crate::segments::Stream;

const PCAPNG: &[u8] = b"\n\r\r\n";
const GZIP: &[u8] = b"\x1f\x8b";
/// Enough variety for any load. What follows in the file is not read.
const MAX_BYTES: usize = 256 << 20;

/// What the start of a stream is, for the protocol that is sought.
pub enum Start {
    Message(usize),
    Incomplete,
    Foreign,
}

type Framing = fn(&[u8]) -> Start;
type Flow = ([IpAddr; 2], [u16; 2]);

struct Reader {
    framing: Framing,
    fragments: IpDefragPool,
    streams: BTreeMap<Flow, Stream>,
    /// The pieces so far of a user message, on each SCTP association.
    pieces: BTreeMap<Flow, Vec<u8>>,
    messages: Vec<Vec<u8>>,
    bytes: usize,
}

pub fn diameter(bytes: &[u8]) -> Start {
    match diameter::Message::first(bytes) {
        Ok(Some(it)) if it.avps().all(|avp| avp.is_ok()) => Start::Message(it.bytes().len()),
        Ok(None) if bytes.first().is_none_or(|&version| version == 1) => Start::Incomplete,
        _ => Start::Foreign,
    }
}

pub fn sip(bytes: &[u8]) -> Start {
    match sip::Message::from_stream(bytes) {
        _ if bytes.starts_with(b"\r\n") => Start::Message(2),
        sip::Frame::Message(it) => Start::Message(it.bytes().len()),
        sip::Frame::Incomplete(_) if bytes.first().is_none_or(u8::is_ascii_uppercase) => {
            Start::Incomplete
        }
        _ => Start::Foreign,
    }
}

/// `framing` says which protocol the streams are read as. A datagram may be of either.
pub fn read(path: &Path, framing: Framing) -> Result<Vec<Vec<u8>>> {
    let (fragments, streams, pieces, messages) = Default::default();
    let mut reader = Reader { framing, fragments, streams, pieces, messages, bytes: 0 };
    let outcome = File::open(path)
        .map_err(Into::into)
        .and_then(|file| reader.read_file(BufReader::new(file)));
    match outcome {
        // A capture that was stopped ends in the middle of a packet.
        Err(why) if !reader.messages.is_empty() && why.is::<PcapError>() => {
            eprintln!(
                "warning: {} is cut short or damaged; what comes before is used",
                path.display()
            );
        }
        outcome => {
            outcome.with_context(|| format!("cannot read {} as pcap or pcapng", path.display()))?
        }
    }
    for (_, mut stream) in std::mem::take(&mut reader.streams) {
        while stream.has_gap() {
            stream.skip_gap();
            reader.take_messages(&mut stream.unframed);
        }
    }
    Ok(reader.messages)
}

impl Reader {
    fn read_file(&mut self, mut file: BufReader<File>) -> Result<()> {
        if file.fill_buf()?.starts_with(GZIP) {
            bail!("it is compressed: run gunzip on it");
        } else if !file.fill_buf()?.starts_with(PCAPNG) {
            let mut packets = PcapReader::new(file)?;
            let link = packets.header().datalink;
            while let Some(packet) = packets.next_raw_packet().filter(|_| self.bytes < MAX_BYTES) {
                self.read_frame(link, &packet?.data)?;
            }
            return Ok(());
        }
        let (mut blocks, mut links) = (PcapNgReader::new(file)?, Vec::new());
        while let Some(block) = blocks.next_block().filter(|_| self.bytes < MAX_BYTES) {
            let (interface, data) = match block? {
                Block::EnhancedPacket(it) => (it.interface_id as usize, it.data),
                Block::SimplePacket(it) => (0, it.data),
                Block::InterfaceDescription(it) => {
                    links.push(it.linktype);
                    continue;
                }
                Block::SectionHeader(_) => {
                    links.clear();
                    continue;
                }
                _ => continue,
            };
            self.read_frame(
                *links.get(interface).context("a packet is from no interface")?,
                &data,
            )?;
        }
        Ok(())
    }

    fn read_frame(&mut self, link: DataLink, frame: &[u8]) -> Result<()> {
        let after = |len: usize| frame.get(len..).unwrap_or_default();
        let typed = |at, len| {
            let kind = after(at).first_chunk().copied().map_or(0, u16::from_be_bytes);
            SlicedPacket::from_ether_type(EtherType(kind), after(len))
        };
        let packet = match link {
            DataLink::ETHERNET => typed(12, 14),
            DataLink::LINUX_SLL => typed(14, 16),
            DataLink::LINUX_SLL2 => typed(0, 20),
            DataLink::NULL | DataLink::LOOP => SlicedPacket::from_ip(after(4)),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => SlicedPacket::from_ip(frame),
            other => bail!("its link type is {other:?}, and not Ethernet, Linux cooked or raw IP"),
        };
        packet.iter().for_each(|packet| _ = self.read_packet(packet));
        Ok(())
    }

    fn read_packet(&mut self, packet: &SlicedPacket<'_>) -> Option<()> {
        let hosts: [IpAddr; 2] = match packet.net.as_ref()? {
            NetSlice::Ipv4(it) => {
                [it.header().source_addr(), it.header().destination_addr()].map(Into::into)
            }
            NetSlice::Ipv6(it) => {
                [it.header().source_addr(), it.header().destination_addr()].map(Into::into)
            }
            NetSlice::Arp(_) => return None,
        };
        let (ip, whole) =
            (packet.ip_payload()?, self.fragments.process_sliced_packet(packet, (), ()).ok()?);
        let payload = if ip.fragmented { &whole.as_ref()?.payload } else { ip.payload };
        let &[a, b, c, d] = payload.first_chunk()?;
        let flow = (hosts, [[a, b], [c, d]].map(u16::from_be_bytes));
        match ip.ip_number {
            IpNumber::UDP => self.keep(UdpSlice::from_slice(payload).ok()?.payload()),
            IpNumber::TCP => self.read_segment(flow, &TcpSlice::from_slice(payload).ok()?),
            IpNumber::SCTP => self.read_chunks(flow, payload.get(12..)?)?,
            _ => {}
        }
        Some(())
    }

    /// A capture may start in the middle of a connection, and of a message.
    fn read_segment(&mut self, flow: Flow, tcp: &TcpSlice<'_>) {
        let (sequence, known) =
            (tcp.sequence_number(), self.streams.remove(&flow).filter(|_| !tcp.syn()));
        let mut stream =
            known.unwrap_or_else(|| Stream::after_syn(sequence.wrapping_sub((!tcp.syn()).into())));
        stream.add(sequence, tcp.payload());
        self.take_messages(&mut stream.unframed);
        self.streams.insert(flow, stream);
    }

    /// RFC 9260 3.3.1.
    fn read_chunks(&mut self, flow: Flow, mut chunks: &[u8]) -> Option<()> {
        const DATA: u8 = 0;
        const FIRST: u8 = 2;
        while let Some(&[kind, flags, high, low]) = chunks.first_chunk() {
            let len = usize::from(u16::from_be_bytes([high, low])).max(4);
            if kind == DATA {
                let mut message =
                    self.pieces.remove(&flow).filter(|_| flags & FIRST == 0).unwrap_or_default();
                message.extend_from_slice(chunks.get(16..len)?);
                self.take_messages(&mut message);
                self.pieces.insert(flow, message);
            }
            chunks = chunks.get(len.next_multiple_of(4)..)?;
        }
        Some(())
    }

    /// What is not a message is dropped, in the hope that the next segment starts one.
    fn take_messages(&mut self, stream: &mut Vec<u8>) {
        let mut used = 0;
        while used < stream.len() {
            match (self.framing)(&stream[used..]) {
                Start::Message(len) => {
                    self.keep(&stream[used..][..len]);
                    used += len;
                }
                Start::Incomplete => break,
                Start::Foreign => used = stream.len(),
            }
        }
        stream.drain(..used);
    }

    fn keep(&mut self, message: &[u8]) {
        let is_sip = || sip::Message::from_datagram(message).is_some();
        if matches!(diameter(message), Start::Message(_)) || is_sip() {
            self.bytes += message.len();
            self.messages.push(message.to_vec());
        }
    }
}
