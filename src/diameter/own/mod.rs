//! The node's own end of Diameter: its CSCFs and its HSS, as one more client of the relay.

mod endpoint;

pub use endpoint::Endpoint;

const COOKIE_BITS: u32 = 28;

/// A role that speaks Diameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    Icscf,
    Scscf,
    Hss,
}

impl Party {
    /// The relay gives a Hop-by-Hop id back with the answer, so that says who asked, and why.
    fn hop_by_hop(self, cookie: u32) -> u32 {
        debug_assert!(cookie >> COOKIE_BITS == 0);
        (self as u32) << COOKIE_BITS | cookie & ((1 << COOKIE_BITS) - 1)
    }
}
