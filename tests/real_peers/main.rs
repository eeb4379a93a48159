//! The real binary on real sockets, with programs that others wrote.

mod admin;
mod api;
#[path = "../support/authority.rs"]
mod authority;
mod bypass;
mod cscf_peers;
mod diameter;
mod dns;
mod doctor;
mod hostile;
mod hss;
#[path = "../support/needs.rs"]
mod needs;
mod phones;
mod rig;
mod sip;
mod trace;
