//! The IMS roles, each a thin layer over the SIP proxy and the Diameter agent.

pub mod auth;
pub mod hss;
pub mod identity;
pub mod ifc;
pub mod profile;
pub mod ue;
