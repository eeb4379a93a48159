//! The users of the benchmark: their identities, their one key, and their profile.

use std::fmt::{self, Display, Formatter};
use std::net::SocketAddr;

use crate::load::template::BLANK;

pub const DOMAIN: &str = crate::diameter::REALM;
pub const K: [u8; 16] = *b"a key of the lab";
pub const OPC: [u8; 16] = *b"its operator key";
/// All of them have numbers that start with +1555.
pub const MAX_USERS: u64 = 10_000_000;
const FIRST_NUMBER: u64 = 5_550_000_000;

/// Shown as the ten digits that end both its IMSI and its telephone number.
#[derive(Clone, Copy)]
pub struct User(pub u64);

impl User {
    pub fn imsi(self) -> u64 {
        1_010_000_000_000 + FIRST_NUMBER + self.0
    }

    /// By their telephone number.
    pub fn named_in(address: &str) -> Option<User> {
        let digits = address.split_once("+1")?.1.get(..10)?;
        digits.parse::<u64>().ok()?.checked_sub(FIRST_NUMBER).map(User)
    }

    /// Nowhere near the one that the last serial gave.
    pub fn drawn(serial: u64, users: u64) -> User {
        User(((serial.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) * users) >> 32)
    }
}

impl Display for User {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        (FIRST_NUMBER + self.0).fmt(out)
    }
}

/// The manual's example, with blanks for the user. Its first criterion sends each registration to
/// `server`. None takes a plain call, so all ten are tried on both of its legs.
pub fn profile(server: SocketAddr) -> String {
    include_str!("../../../docs/examples/profile.xml")
        .replace("001010000000001", &format!("00101{BLANK}"))
        .replace("+15550100", &format!("+1{BLANK}"))
        .replace("sms.ims.test", &server.to_string())
        .replace("mmtel", "mcptt")
}
