//! Messages that are built once, with blanks of ten digits that each copy fills in.

use memchr::memmem;

use crate::load::template::{DIGITS, Digits};

/// None can be in a real message's text, nor is likely in its binary data.
pub const SERIAL: &str = "\u{1}serial\u{1}\u{2}\u{3}";
pub const USER: &str = "\u{1}user--\u{1}\u{2}\u{3}";
pub const OTHER: &str = "\u{1}other-\u{1}\u{2}\u{3}";
pub const SERIALS: u64 = 10_u64.pow(DIGITS as u32);

pub struct Stencil {
    bytes: Vec<u8>,
    /// Where each is, and which of the three.
    blanks: Vec<(usize, usize)>,
}

impl Stencil {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Stencil {
        let (bytes, mut blanks) = (bytes.into(), Vec::new());
        for (which, mark) in [SERIAL, USER, OTHER].into_iter().enumerate() {
            blanks.extend(memmem::find_iter(&bytes, mark).map(|at| (at, which)));
        }
        Stencil { bytes, blanks }
    }

    /// Appends a copy, with the serial, the user and the other user. Returns that copy.
    #[inline]
    pub fn write<'a>(&self, values: &[Digits; 3], out: &'a mut Vec<u8>) -> &'a mut [u8] {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        let copy = &mut out[start..];
        for &(at, which) in &self.blanks {
            copy[at..at + DIGITS].copy_from_slice(&values[which]);
        }
        copy
    }
}
