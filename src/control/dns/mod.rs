//! Finding SIP servers by name (RFC 3263), off the polling cores.
//!
//! A worker looks in the `cache`, and leaves a `question` there if it must. The `asker`'s thread makes
//! the `search`, and the worker finds its `targets` when it looks again.

mod asker;
mod cache;
mod question;
mod search;
mod targets;
#[cfg(test)]
mod tests;
pub mod update;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub use asker::Asker;
pub use cache::{Outcome, Resolver};
pub use question::Question;
pub use targets::Targets;

use super::config::Transport;

/// What a URI says of its server.
#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub host: &'a [u8],
    pub port: Option<u16>,
    /// TLS for `sips`.
    pub transport: Option<Transport>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// Ask again soon.
    Pending,
    Failed,
    Found(Arc<Targets>),
}

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Names that were resolved or refreshed, whatever came of it
            questions,
            /// Of those, the ones that have no server
            absent,
            /// Of those, the ones that no DNS server answered
            unanswered,
            /// Times that an old answer was kept because no DNS server answered
            stale_answers,
        }
        drops {}
    }
}

#[derive(Default)]
struct Figures {
    /// The resolver's thread writes these.
    counters: Counters,
    /// Any worker writes this.
    refused: AtomicU64,
}
