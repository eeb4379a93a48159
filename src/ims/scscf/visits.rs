//! The requests that are at application servers, by their original-dialog identifier.
//!
//! The identifier is random, and means nothing without this table. A server may send its request
//! back under another Call-ID, and so to another worker.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::chain::Chain;
use crate::ims::registry::{Key, Map};
use crate::sip::{Core, Ticket};

/// An identifier is valid for this long, and on while its request has no final response. A server
/// may answer first, and send the request on after.
const LINGER: Duration = Duration::from_secs(32);
/// For each worker. Beyond this many, the oldest make way, and finished ones first.
const MAX_VISITS: usize = 1 << 19;
const TIDIED_AT_ONCE: usize = 1024;

const AWAY: u8 = 0;
const RETURNED: u8 = 1;
const GIVEN_UP: u8 = 2;

pub type Table = Map<Arc<Visit>>;

pub struct Visit {
    pub chain: Chain,
    /// The Request-URI that the server was sent.
    pub target: Box<[u8]>,
    state: AtomicU8,
}

impl Visit {
    pub fn new(chain: Chain, target: &[u8]) -> Visit {
        Visit { chain, target: target.into(), state: AtomicU8::new(AWAY) }
    }

    /// False if the chain has gone on without it. A server that forks returns several times.
    pub fn returns(&self) -> bool {
        self.state.compare_exchange(AWAY, RETURNED, Relaxed, Relaxed) != Err(GIVEN_UP)
    }

    /// False if it has returned.
    pub fn give_up(&self) -> bool {
        self.state.compare_exchange(AWAY, GIVEN_UP, Relaxed, Relaxed).is_ok()
    }
}

/// Those that one worker has opened, in the order in which to look at them again.
#[derive(Default)]
pub struct Visits(VecDeque<(Key, Ticket, Time)>);

impl Visits {
    pub fn open(
        &mut self,
        table: &Table,
        core: &Core<'_, '_>,
        (key, ticket, now): (Key, Ticket, Time),
        visit: Arc<Visit>,
    ) {
        for chances_left in (0..8).rev() {
            if self.0.len() >= MAX_VISITS {
                self.review_oldest(table, now, |ticket| chances_left > 0 && core.is_open(ticket));
            }
        }
        table.pin().insert(key, visit);
        self.0.push_back((key, ticket, now + LINGER));
    }

    /// True if more are due.
    pub fn tidy(&mut self, table: &Table, core: &Core<'_, '_>, now: Time) -> bool {
        for _ in 0..TIDIED_AT_ONCE {
            if self.0.front().is_none_or(|&(.., due)| due > now) {
                return false;
            }
            self.review_oldest(table, now, |ticket| core.is_open(ticket));
        }
        true
    }

    fn review_oldest(&mut self, table: &Table, now: Time, stays: impl FnOnce(Ticket) -> bool) {
        match self.0.pop_front() {
            Some((key, ticket, _)) if stays(ticket) => {
                self.0.push_back((key, ticket, now + LINGER))
            }
            Some((key, ..)) => _ = table.pin().remove(&key),
            None => {}
        }
    }
}
