//! What a CFS and a phone's LCF say to each other.
//!
//! The CFS sends a MESSAGE straight to the phone's contact, with a [`Move`] in a
//! [`Letter`](super::signed::Letter) to its private identity. The final response is the outcome.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::signed::Statement;
use crate::wire::sip::Status;

/// The parameter of its registered Contact by which a phone says that it has an LCF.
pub const FEATURE_TAG: &str = "+imsplane.lcf";
/// In the 200: how many calls could not be taken off the old path in time. It is absent for none.
pub const CALLS_LEFT: &str = "Calls-Left";

/// To a move that is `only_if_idle`.
pub const IN_A_CALL: Status = Status::new(486, "In A Call");
pub const ALREADY_MOVING: Status = Status::new(491, "Already Moving");
/// The phone has kept the registration that it had.
pub const NOT_MOVED: Status = Status::new(500, "Could Not Register There");

/// Register again, and replace each call's dialog by one on the new path.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Move {
    /// The Call-ID of the phone's REGISTERs, so that it is void for another phone or a later life.
    pub registration: String,
    /// The host and port of the CSCF that it is to leave.
    pub from: String,
    /// With none it keeps its P-CSCF, and the HSS has been told of its new S-CSCF.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pcscf: Option<SocketAddr>,
    #[serde(default)]
    pub only_if_idle: bool,
    /// Milliseconds in which it must answer. It starts no registration for this move after that.
    pub within: u32,
}

impl Statement for Move {
    const KIND: &'static str = "move";
}
