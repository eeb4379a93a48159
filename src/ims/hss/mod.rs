//! The HSS: a front end of the store.
//!
//! The polling cores pass requests through the [`Gate`] to two lanes, each with a thread and a
//! connection: one for what only reads, and one for what writes. A lane serves all that is waiting
//! in one transaction, and answers once that is on disk.

mod aka;
pub mod command;
mod courier;
mod cx;
mod gate;
mod lane;
mod map;
mod notices;
mod provisioning;
mod request;
mod s6a;
mod sh;
mod threads;

pub use command::Subscribers;
pub use gate::Gate;
pub use threads::start_threads;
