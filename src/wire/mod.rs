//! Bytes in, bytes out. Nothing here keeps state.

pub mod diameter;
pub mod map;
pub mod sip;
