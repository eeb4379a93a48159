//! MAP cancelLocation (TS 29.002 8.1.3), and as much of the SS7 stack as carries it.

mod ber;
pub mod m3ua;
pub mod sccp;
mod tcap;

pub use tcap::{CancelLocation, Outcome, Reply, cancellation};

/// Two digits a byte, the first in the low half.
fn pack_digits(digits: &str, filler: u8) -> impl Iterator<Item = u8> {
    digits.as_bytes().chunks(2).map(move |it| it.get(1).unwrap_or(&filler) << 4 | it[0] & 0xf)
}

#[cfg(test)]
mod tests;
