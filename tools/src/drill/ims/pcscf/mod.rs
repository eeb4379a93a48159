//! The callee's P-CSCF fails, and the phone is made to attach again.

pub mod from_as;
pub mod private;
pub mod sgsn;
pub mod standard;
mod steps;

pub(super) use steps::Callee;

use crate::drill::seen::Party;

const PARTIES: &[Party] = &[
    "alice", "pcscf1", "scscf1", "icscf", "scscf2", "pcscf2", "dra", "hss1", "hss2", "mme", "bob",
    "carol", "dave", "erin",
];

/// Is on the failed P-CSCF, and is never called.
const IDLE: Callee = Callee::on("mme", "erin", "scscf2");

// Keys for a `Core`.
const NOTICES_SILENCE: (&str, &str) = ("scscf2", "answer_timeout = '2s'");
const ASKS_BY_UAR: (&str, &str) = ("scscf", "restoration.pcscf = 'uar'");
const TAKES_UAR: (&str, &str) = ("hss", "restoration.private_uar = true");
const HOLDS: (&str, &str) = ("scscf2", "restoration.hold = '30s'");
