//! The IMS roles, each a thin layer over the SIP proxy and the Diameter agent.

pub mod hss;
pub mod identity;
