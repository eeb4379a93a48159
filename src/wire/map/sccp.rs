//! Connectionless SCCP, in ITU's variant (Q.713).

/// Subsystem numbers (TS 23.003 8.2).
pub const HLR: u8 = 6;
pub const SGSN: u8 = 149;
pub const MAX_POINT_CODE: u16 = (1 << 14) - 1;

const UNITDATA: u8 = 0x09;
const UNITDATA_SERVICE: u8 = 0x0a;
const EXTENDED_UNITDATA: u8 = 0x11;
const EXTENDED_UNITDATA_SERVICE: u8 = 0x12;
const CLASS_0_RETURN_ON_ERROR: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unitdata<'a> {
    pub called: &'a [u8],
    pub calling: &'a [u8],
    pub data: &'a [u8],
    /// It is one of the receiver's own, which the network could not deliver.
    pub is_returned: bool,
}

/// Routes on the global title if there is an E.164 number, and else on the point code.
pub fn address(subsystem: u8, point_code: u16, number: Option<&str>) -> Vec<u8> {
    const BY_SUBSYSTEM: u8 = 0x43;
    const BY_GLOBAL_TITLE: u8 = 0x12;
    const INTERNATIONAL: u8 = 4;
    let Some(digits) = number else {
        let [low, high] = point_code.to_le_bytes();
        return vec![BY_SUBSYSTEM, low, high, subsystem];
    };
    let plan_and_parity = if digits.len() % 2 == 1 { 0x11 } else { 0x12 };
    let head = [BY_GLOBAL_TITLE, subsystem, 0, plan_and_parity, INTERNATIONAL];
    head.into_iter().chain(super::pack_digits(digits, 0)).collect()
}

/// None if the parts are too long for one.
pub fn unitdata(called: &[u8], calling: &[u8], data: &[u8]) -> Option<Vec<u8>> {
    let byte = |len: usize| u8::try_from(len).ok();
    let pointers = [3, byte(3 + called.len())?, byte(3 + called.len() + calling.len())?];
    let mut out = [&[UNITDATA, CLASS_0_RETURN_ON_ERROR][..], &pointers].concat();
    for part in [called, calling, data] {
        out.push(byte(part.len())?);
        out.extend(part);
    }
    Some(out)
}

impl<'a> Unitdata<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Unitdata<'a>> {
        let (pointers, is_returned) = match *bytes.first()? {
            UNITDATA => (2, false),
            UNITDATA_SERVICE => (2, true),
            EXTENDED_UNITDATA => (3, false),
            EXTENDED_UNITDATA_SERVICE => (3, true),
            _ => return None,
        };
        // A pointer counts from itself.
        let part = |at: usize| {
            let (&len, rest) = bytes.get(at + usize::from(*bytes.get(at)?)..)?.split_first()?;
            rest.get(..len.into())
        };
        let [called, calling, data] = [pointers, pointers + 1, pointers + 2].map(part);
        Some(Unitdata { called: called?, calling: calling?, data: data?, is_returned })
    }
}
