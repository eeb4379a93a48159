//! The IMS roles, each a thin layer over the SIP proxy and the Diameter agent.

pub mod auth;
mod cscfs;
mod cx;
mod headers;
pub mod hss;
mod icscf;
pub mod identity;
pub mod ifc;
mod pcscf;
pub mod profile;
mod registry;
mod scscf;
mod stopwatch;
pub mod transfer;
pub(crate) mod trigger;
pub mod ue;
pub(crate) mod whereabouts;

pub(crate) use cscfs::Cscfs;
