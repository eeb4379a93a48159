//! The node's behaviour on a simulated network, where a 32-second timer costs nothing.

#[path = "../support/authority.rs"]
mod authority;
mod diameter;
mod hss;
mod ims;
#[path = "../support/needs.rs"]
mod needs;
mod sim;
mod sip;
mod tls;
mod trace;
