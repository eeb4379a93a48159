//! What a role is told by the proxy beneath it.
//!
//! The proxy keeps the transactions, and relays what belongs to a dialog. A role decides about each
//! other request, through its [`Core`]: it answers, forwards, or asks the HSS and is resumed.

use super::core::Core;
use super::edit::Edit;
use super::flow::Flow;
use crate::control::config::Config;
use crate::wire::diameter::{self, result};
use crate::wire::sip::{Message, Request, Uri};

/// One worker's part of a role. No method is called from within another.
pub trait Role {
    /// A request outside a dialog, or for the role itself. It is no ACK, CANCEL or retransmission.
    fn handle_request(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>);

    /// If the role does nothing, and no branch waits, the best response so far is sent.
    fn resume(&mut self, core: &mut Core<'_, '_>, arrival: &Arrival<'_>, event: Event<'_>);

    /// A response, other than 100, to a request that the role forwarded or made.
    fn handle_response(&mut self, _: &Passing<'_>, _: &mut Edit) {}

    /// A request or a response that the proxy relays within a dialog. It is inbound unless it comes
    /// from a trusted hop, or answers an untrusted one.
    fn screen(&self, _: &Message<'_>, _is_inbound: bool, _: &mut Edit) {}

    /// Also called for such a request, and for any response, if it is about to leave `trust`.
    fn seal(&self, _: &Message<'_>, _: &mut Edit) {}

    /// The answer to a request that had a tag. It comes first, even if no transaction waits by now.
    fn handle_cx_answer(&mut self, _: &mut Core<'_, '_>, _tag: [u8; 16], _: diameter::Message<'_>) {
    }

    fn handle_cx_request(&mut self, core: &mut Core<'_, '_>, request: diameter::Message<'_>) {
        core.cx().answer(request).result(result::COMMAND_UNSUPPORTED).finish();
    }

    /// The node has a new configuration, in which only keys that need no restart differ.
    fn reload(&mut self, _: &Config) {}

    /// A connection has ended.
    fn handle_flow_closed(&mut self, _: &Flow) {}

    /// One of the role's other threads has work for it.
    fn run_errands(&mut self, _: &mut Core<'_, '_>) {}

    /// Called each second, to end what has expired. True if more is due than it has done.
    fn tidy(&mut self, _: &mut Core<'_, '_>) -> bool {
        false
    }
}

/// Names a transaction, and never a later one in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub(super) slot: u32,
    pub(super) generation: u32,
}

/// Who is to hear the answer to a Cx request.
#[derive(Clone, Copy, Debug)]
pub struct Asker {
    /// It waits, and is resumed.
    pub ticket: Option<Ticket>,
    pub tag: Option<[u8; 16]>,
}

/// A request as it came, whatever has been done with it since.
pub struct Arrival<'a> {
    pub ticket: Ticket,
    pub request: &'a Request<'a>,
    pub caller: Flow,
    pub is_trusted: bool,
    /// The last of the leading Route values that name us. The proxy takes those off.
    pub own_route: Option<Uri<'a>>,
    pub next_route: Option<Uri<'a>>,
}

#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// To the role's Cx request.
    Answer(diameter::Message<'a>),
    /// Every branch has ended without success. It comes only if the role has asked for it.
    Failed(Failure),
    Alarm,
}

#[derive(Clone, Copy, Debug)]
pub struct Failure {
    /// Of the best response.
    pub code: u16,
    /// That is our own: the next hop gave none, or 503.
    pub is_own: bool,
    /// The latest branch's next hop is dead, and not merely busy or slow.
    pub is_unreachable: bool,
}

impl Failure {
    /// Whether it says that the next hop itself is in trouble.
    pub fn is_servers(self) -> bool {
        self.is_own || matches!(self.code, 408 | 500..600)
    }
}

pub struct Passing<'a> {
    pub ticket: Ticket,
    pub message: &'a Message<'a>,
    pub code: u16,
    /// No final response has gone before it, and it is no refusal on a branch that was given up.
    pub is_news: bool,
    /// A provisional one has, on its branch.
    pub has_progressed: bool,
}

/// What a role remembers of each transaction. A note stays until its slot is used again.
pub struct Notes<T>(Vec<Option<(u32, T)>>);

impl<T> Default for Notes<T> {
    fn default() -> Notes<T> {
        Notes(Vec::new())
    }
}

impl<T> Notes<T> {
    pub fn set(&mut self, ticket: Ticket, note: T) {
        let slot = ticket.slot as usize;
        if self.0.len() <= slot {
            self.0.resize_with(slot + 1, || None);
        }
        self.0[slot] = Some((ticket.generation, note));
    }

    pub fn get_mut(&mut self, ticket: Ticket) -> Option<&mut T> {
        let (generation, note) = self.0.get_mut(ticket.slot as usize)?.as_mut()?;
        (*generation == ticket.generation).then_some(note)
    }

    pub fn take(&mut self, ticket: Ticket) -> Option<T> {
        let place = self.0.get_mut(ticket.slot as usize)?;
        place.take_if(|(generation, _)| *generation == ticket.generation).map(|(_, note)| note)
    }
}
