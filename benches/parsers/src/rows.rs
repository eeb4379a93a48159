//! The rest of the work for a parser that only cuts a message into names and values.
//!
//! It is lent imsplane's readers of values, so that it loses nothing to a slow helper of ours.

use crate::parsers::{Fields, Start};
use crate::sip::{Address, Via};

/// The first value of each header that is wanted.
#[derive(Default)]
pub struct Wanted<'a> {
    pub via: Option<&'a [u8]>,
    pub call_id: Option<&'a [u8]>,
    pub cseq: Option<&'a [u8]>,
    pub from: Option<&'a [u8]>,
    pub to: Option<&'a [u8]>,
    pub max_forwards: Option<&'a [u8]>,
    pub length: Option<&'a [u8]>,
}

impl<'a> Wanted<'a> {
    #[inline(always)]
    pub fn among(rows: impl Iterator<Item = (&'a str, &'a [u8])>) -> Wanted<'a> {
        let mut wanted = Wanted::default();
        for (name, value) in rows {
            let is = |full: &str| name == full || name.eq_ignore_ascii_case(full);
            let slot = match (name.len(), name.as_bytes().first().map(|it| it | 0x20)) {
                (1, Some(b'v')) => &mut wanted.via,
                (1, Some(b'i')) => &mut wanted.call_id,
                (1, Some(b'f')) => &mut wanted.from,
                (1, Some(b't')) => &mut wanted.to,
                (1, Some(b'l')) => &mut wanted.length,
                (2, Some(b't')) if is("To") => &mut wanted.to,
                (3, Some(b'v')) if is("Via") => &mut wanted.via,
                (4, Some(b'c')) if is("CSeq") => &mut wanted.cseq,
                (4, Some(b'f')) if is("From") => &mut wanted.from,
                (7, Some(b'c')) if is("Call-ID") => &mut wanted.call_id,
                (12, Some(b'm')) if is("Max-Forwards") => &mut wanted.max_forwards,
                (14, Some(b'c')) if is("Content-Length") => &mut wanted.length,
                _ => continue,
            };
            slot.get_or_insert(value.trim_ascii());
        }
        wanted
    }

    /// `rest` follows the empty line.
    #[inline(always)]
    pub fn read(&self, start: Start<'a>, rest: &'a [u8]) -> Option<Fields<'a>> {
        let cseq = self.cseq?;
        let (cseq, method) = cseq.split_at(cseq.iter().position(|it| !it.is_ascii_digit())?);
        Some(Fields {
            start,
            branch: Via::parse(self.via?)?.branch,
            call_id: self.call_id?,
            cseq: (number(cseq)?, method.trim_ascii_start()),
            from_tag: Address::parse(self.from?)?.tag,
            to_tag: Address::parse(self.to?)?.tag,
            max_forwards: self.max_forwards.map_or(Some(None), |it| number(it).map(Some))?,
            body: self.body(rest)?,
        })
    }

    #[inline(always)]
    pub fn body(&self, rest: &'a [u8]) -> Option<&'a [u8]> {
        self.length.map_or(Some(rest), |it| rest.get(..number(it)? as usize))
    }
}

#[inline(always)]
pub fn number(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0_u32, |sum, &digit| {
        sum.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?)
    })
}
