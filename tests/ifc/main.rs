//! Profiles, their filter criteria, and `imsplane ifc explain`.

mod command;
#[path = "../support/needs.rs"]
mod needs;
mod profiles;
mod properties;
mod triggers;
mod write;
