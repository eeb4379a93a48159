//! M3UA (RFC 4666).

pub const PORT: u16 = 2905;
/// SCTP's payload protocol identifier.
pub const PPID: u32 = 3;
/// Far above what any MTP carries.
pub const MAX_MESSAGE: usize = 16 << 10;
const HEADER_LEN: usize = 8;
const VERSION: u8 = 1;
/// The service indicator.
const SCCP: u8 = 3;

/// A message's class and type.
pub mod kind {
    pub const ERROR: u16 = 0x0000;
    pub const DATA: u16 = 0x0101;
    pub const UP: u16 = 0x0301;
    pub const BEAT: u16 = 0x0303;
    pub const UP_ACK: u16 = 0x0304;
    pub const DOWN_ACK: u16 = 0x0305;
    pub const BEAT_ACK: u16 = 0x0306;
    pub const ACTIVE: u16 = 0x0401;
    pub const ACTIVE_ACK: u16 = 0x0403;
    pub const INACTIVE_ACK: u16 = 0x0404;
}

pub mod tag {
    pub const ROUTING_CONTEXT: u16 = 0x0006;
    pub const HEARTBEAT_DATA: u16 = 0x0009;
    pub const ERROR_CODE: u16 = 0x000c;
    pub const PROTOCOL_DATA: u16 = 0x0210;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("what came is not M3UA")]
pub struct FramingError;

#[derive(Clone, Copy, Debug)]
pub struct Message<'a>(&'a [u8]);

/// MTP3's routing label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub origin: u32,
    pub destination: u32,
    pub network: u8,
    pub link_selection: u8,
}

impl<'a> Message<'a> {
    /// None until all of it has come.
    pub fn first(stream: &'a [u8]) -> Result<Option<Message<'a>>, FramingError> {
        let Some(&[version, _, _, _, len @ ..]) = stream.first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        match u32::from_be_bytes(len) as usize {
            len @ HEADER_LEN..=MAX_MESSAGE if version == VERSION => {
                Ok(stream.get(..len).map(Message))
            }
            _ => Err(FramingError),
        }
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub fn kind(self) -> u16 {
        u16::from_be_bytes([self.0[2], self.0[3]])
    }

    pub fn parameter(self, tag: u16) -> Option<&'a [u8]> {
        let mut rest = &self.0[HEADER_LEN..];
        loop {
            let &[a, b, c, d] = rest.first_chunk()?;
            let len = usize::from(u16::from_be_bytes([c, d]));
            let value = rest.get(4..len)?;
            if u16::from_be_bytes([a, b]) == tag {
                return Some(value);
            }
            rest = rest.get(len.next_multiple_of(4)..)?;
        }
    }

    /// What a DATA message carries for SCCP.
    pub fn sccp(self) -> Option<(Label, &'a [u8])> {
        let data = self.parameter(tag::PROTOCOL_DATA).filter(|_| self.kind() == kind::DATA)?;
        let (&[origin, destination, [SCCP, network, _, link_selection], ..], _) = data.as_chunks()
        else {
            return None;
        };
        let [origin, destination] = [origin, destination].map(u32::from_be_bytes);
        Some((Label { origin, destination, network, link_selection }, &data[12..]))
    }
}

impl Label {
    pub fn reversed(self) -> Label {
        Label { origin: self.destination, destination: self.origin, ..self }
    }
}

/// Leaves out the parameters that have no value.
pub fn write(out: &mut Vec<u8>, kind: u16, parameters: &[(u16, Option<&[u8]>)]) {
    let start = out.len();
    out.extend([[VERSION, 0], kind.to_be_bytes(), [0; 2], [0; 2]].as_flattened());
    for (tag, value) in parameters.iter().filter_map(|&(tag, value)| Some((tag, value?))) {
        out.extend([tag, 4 + value.len() as u16].map(u16::to_be_bytes).as_flattened());
        out.extend(value);
        out.extend(&[0; 3][..value.len().wrapping_neg() % 4]);
    }
    let len = (out.len() - start) as u32;
    out[start + 4..start + HEADER_LEN].copy_from_slice(&len.to_be_bytes());
}

pub fn write_data(out: &mut Vec<u8>, routing_context: Option<&[u8]>, label: Label, sccp: &[u8]) {
    let [origin, destination] = [label.origin, label.destination].map(u32::to_be_bytes);
    let data = [&origin, &destination, &[SCCP, label.network, 0, label.link_selection], sccp];
    let data = data.concat();
    let parameters = [(tag::ROUTING_CONTEXT, routing_context), (tag::PROTOCOL_DATA, Some(&data))];
    write(out, kind::DATA, &parameters);
}
