//! Several nodes, wired to each other in one clock. The test plays everyone else.
//!
//! The network takes no time, and each method runs the nodes until all is quiet. A test that fails
//! prints the messages that passed.

#![allow(dead_code, reason = "a rig is of more use whole")]

mod core;
mod peers;
mod record;
mod stand_in;
mod transfer;
mod wires;
mod world;

pub use self::core::*;
pub use record::*;
pub use stand_in::*;
pub use transfer::*;
pub use wires::*;
pub use world::*;

pub use crate::diameter::message::*;
pub use crate::sim::{Packet, addr, ms};
pub use crate::sip::message::Sip;
pub use crate::sip::world::{Path, Peer};
