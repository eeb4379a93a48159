//! Moving live users between CSCFs.
//!
//! The CFD records where each user is registered, the CFS carries out orders to move them, and the
//! LCF in a [phone](super::ue) obeys the CFS.

pub mod api;
pub mod command;
pub mod signed;
