//! SIP messages (RFC 3261 sections 7 and 25), as views into the received bytes.
//!
//! Parsing finds the lines and indexes the headers that a proxy acts on. Their values are read
//! when they are asked for, and everything else is passed on unread.

mod address;
mod cursor;
pub mod fields;
mod frame;
mod message;
mod name;
mod request;
mod status;
mod uri;
mod via;
pub mod write;

pub use address::Address;
pub use fields::{Field, Fields};
pub use frame::{Frame, Framer, MAX_MESSAGE};
pub use message::{CSeq, Flaw, Header, Message, StartLine};
pub use name::Name;
pub use request::{Method, Request};
pub use status::Status;
pub use uri::{HostPort, Scheme, Uri, default_port};
pub use via::{MAGIC_COOKIE, Via};
