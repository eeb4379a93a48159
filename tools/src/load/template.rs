//! Messages that are built once, and stamped with a serial each time they are sent.

use memchr::memmem;

use super::Serial;

/// Stands for the serial in a template. An IMSI has ten digits for the subscriber.
pub const BLANK: &str = "##########";
pub const DIGITS: usize = BLANK.len();

pub type Digits = [u8; DIGITS];

/// "00" to "99".
static PAIRS: [[u8; 2]; 100] = {
    let (mut pairs, mut value) = ([[0; 2]; 100], 0);
    while value < 100 {
        pairs[value as usize] = [b'0' + value / 10, b'0' + value % 10];
        value += 1;
    }
    pairs
};

pub struct Template {
    bytes: Vec<u8>,
    blanks: Vec<usize>,
}

impl Template {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Template {
        let bytes = bytes.into();
        Template { blanks: memmem::find_iter(&bytes, BLANK).collect(), bytes }
    }

    /// The message with this serial in every blank.
    #[inline]
    pub fn stamp(&mut self, digits: &Digits) -> &[u8] {
        for &blank in &self.blanks {
            self.bytes[blank..blank + DIGITS].copy_from_slice(digits);
        }
        &self.bytes
    }

    /// The message with `first` in its first blank, and `others` in the rest.
    #[inline]
    pub fn stamp_apart(&mut self, first: &Digits, others: &Digits) -> &[u8] {
        self.stamp(others);
        self.bytes[self.blanks[0]..][..DIGITS].copy_from_slice(first);
        &self.bytes
    }
}

#[inline]
pub fn digits(mut serial: Serial) -> Digits {
    let mut digits = [0; DIGITS];
    for pair in digits.rchunks_exact_mut(2) {
        pair.copy_from_slice(&PAIRS[(serial % 100) as usize]);
        serial /= 100;
    }
    digits
}

#[inline]
pub fn serial(digits: &Digits) -> Option<Serial> {
    let add = |serial, digit: &u8| serial * 10 + Serial::from(digit & 0x0f);
    digits.iter().all(u8::is_ascii_digit).then(|| digits.iter().fold(0, add))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_blank_gets_the_serial() {
        let mut template = Template::new(format!("a{BLANK}b{BLANK}"));
        assert_eq!(template.stamp(&digits(90_210)), b"a0000090210b0000090210");
        assert_eq!(serial(&digits(9_876_543_210)), Some(9_876_543_210));
        assert_eq!(serial(b"00000x0000"), None);
    }
}
