//! Diameter messages (RFC 6733 sections 3 and 4): framing, a view that copies nothing, a builder.
//!
//! ```
//! use imsplane::internal::wire::diameter::{Builder, Header, Message, avp, command};
//!
//! let mut stream = Vec::new();
//! Builder::new(&mut stream, Header::request(command::DEVICE_WATCHDOG, 0, 7, 7))
//!     .octets(avp::ORIGIN_HOST, "hss.ims.test")
//!     .finish();
//! let message = Message::first(&stream).unwrap().unwrap();
//! assert_eq!(message.find(avp::ORIGIN_HOST).unwrap().data(), b"hss.ims.test");
//! ```

mod attribute;
mod builder;
mod catalogue;
mod codes;
mod message;

pub use attribute::{Avp, Avps, BadAvp, Key, MANDATORY};
pub use builder::Builder;
pub use catalogue::Catalogue;
pub use codes::*;
pub use message::{FramingError, HEADER_LEN, Header, MAX_MESSAGE, Message, Messages, flag};

#[cfg(test)]
mod tests;
