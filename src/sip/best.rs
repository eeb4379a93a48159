//! Choosing among the rejections of a request's branches (RFC 3261 16.7, steps 6 and 7).

use super::Proxy;
use super::compose::Response;
use crate::table::Stashed;
use crate::wire::sip::{Message, Name, Status};

#[derive(Debug)]
pub enum Best {
    Own(Status),
    /// Ready to be sent to the caller.
    Received {
        code: u16,
        response: Stashed,
    },
}

impl Best {
    pub fn into_stashed(self) -> Option<Stashed> {
        match self {
            Best::Own(_) => None,
            Best::Received { response, .. } => Some(response),
        }
    }

    fn rank(&self) -> Rank {
        match *self {
            Best::Own(status) => rank(status.code, true),
            Best::Received { code, .. } => rank(code, false),
        }
    }
}

/// Lower is better.
type Rank = (u16, u8);

fn is_challenge(code: u16) -> bool {
    matches!(code, 401 | 407)
}

fn rank(code: u16, is_own: bool) -> Rank {
    let within_class = match code {
        _ if is_challenge(code) => 0,
        // These tell the caller how to try again.
        415 | 420 | 484 => 1,
        // This only echoes our own CANCEL.
        487 => 4,
        _ => 2 + u8::from(is_own),
    };
    (if code >= 600 { 0 } else { code / 100 }, within_class)
}

impl Proxy {
    /// Puts forward a response of our own, for a branch that got none.
    pub(super) fn offer_own(&mut self, slot: u32, status: Status) {
        self.transactions.servers[slot].is_repeatable = false;
        if self.is_better(slot, rank(status.code, true)) {
            self.replace_best(slot, Best::Own(status));
        }
    }

    pub(super) fn offer(&mut self, slot: u32, response: &Response<'_>) {
        self.with_buffer(|proxy, bytes| {
            let server = &proxy.transactions.servers[slot];
            let code = match &server.best {
                Some(Best::Received { code, response: best })
                    if is_challenge(*code) && is_challenge(response.code) =>
                {
                    proxy.transactions.stash.read(best, bytes);
                    add_challenges(bytes, response.message);
                    *code
                }
                _ if proxy.is_better(slot, rank(response.code, false)) => {
                    response.write(bytes, &server.caller);
                    response.code
                }
                _ => return,
            };
            match proxy.transactions.keep(bytes) {
                Some(response) => proxy.replace_best(slot, Best::Received { code, response }),
                None => proxy.offer_own(slot, Status::UNAVAILABLE),
            }
        });
    }

    fn is_better(&self, slot: u32, rank: Rank) -> bool {
        self.transactions.servers[slot].best.as_ref().is_none_or(|best| rank < best.rank())
    }

    pub(super) fn replace_best(&mut self, slot: u32, best: Best) {
        let old = self.transactions.servers[slot].best.replace(best);
        self.transactions.release(old.and_then(Best::into_stashed));
    }
}

/// The caller must be able to answer every branch's challenge.
fn add_challenges(response: &mut Vec<u8>, other: &Message<'_>) {
    let Some(end) = Message::from_datagram(response).map(|it| it.header_lines().end) else {
        return;
    };
    let len = response.len();
    other.all(Name::Challenge).for_each(|header| response.extend_from_slice(other.line(header)));
    let added = response.len() - len;
    response[end..].rotate_right(added);
}
