//! Setting, adding and removing AVPs in a message that is otherwise ready to go.

use super::conditions;
use super::fields::Request;
use crate::control::config::Located;
use crate::control::config::diameter::{self as config, Conditions, Diameter, Verb};
use crate::wire::diameter::{Avp, Avps, Builder, Key, MANDATORY, Message, avp};

pub struct Edits {
    list: Vec<Edit>,
    /// Each edition of the configuration has the next.
    serial: u32,
}

struct Edit {
    conditions: Conditions,
    pool: Option<usize>,
    request: Vec<Change>,
    answer: Vec<Change>,
}

struct Change {
    verb: Verb,
    path: Vec<Key>,
    value: Vec<u8>,
    /// Of an AVP that was not there.
    flags: u8,
}

/// The edits that apply to a request and its answer, a bit each.
#[derive(Clone, Copy, Debug, Default)]
pub struct Chosen {
    bits: u64,
    serial: u32,
}

impl Chosen {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.bits == 0
    }
}

impl Edits {
    pub fn new(config: &Diameter, old: Option<&Edits>) -> Edits {
        let change = |change: &Located<config::Change>| {
            let (verb, path, value) = change.read().expect("the configuration has been checked");
            let usual = path.0.last().is_some_and(|&key| avp::is_mandatory(key));
            let flags = if change.mandatory.unwrap_or(usual) { MANDATORY } else { 0 };
            Change { verb, path: path.0.clone(), value, flags }
        };
        let edit = |edit: &Located<config::Edit>| Edit {
            conditions: edit.conditions(),
            pool: edit.pool.as_ref().and_then(|name| config.find_pool(name)),
            request: edit.request.iter().map(change).collect(),
            answer: edit.answer.iter().map(change).collect(),
        };
        let serial = old.map_or(0, |old| old.serial.wrapping_add(1));
        Edits { list: config.edits.iter().map(edit).collect(), serial }
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Whether some of these are what was chosen.
    pub fn gave(&self, chosen: Chosen) -> bool {
        !chosen.is_empty() && chosen.serial == self.serial
    }

    #[inline]
    pub fn choose(&self, request: &Request<'_>, peer: &str, pool: Option<usize>) -> Chosen {
        let applies = |edit: &Edit| {
            (edit.pool.is_none() || edit.pool == pool)
                && conditions::hold(&edit.conditions, request, peer)
        };
        let bits =
            self.list.iter().rev().fold(0, |bits, edit| bits << 1 | u64::from(applies(edit)));
        Chosen { bits, serial: self.serial }
    }

    /// Edits the message that lies in `buffer` from `start`.
    #[inline]
    pub fn apply(&self, chosen: Chosen, buffer: &mut Vec<u8>, start: usize, scratch: &mut Vec<u8>) {
        if !chosen.is_empty() {
            self.apply_some(chosen, buffer, start, scratch);
        }
    }

    fn apply_some(
        &self,
        chosen: Chosen,
        buffer: &mut Vec<u8>,
        start: usize,
        scratch: &mut Vec<u8>,
    ) {
        let is_request = Message::built(&buffer[start..]).header().is_request();
        let edits = self.list.iter().zip(0..).filter(|(_, bit)| chosen.bits >> bit & 1 == 1);
        for change in edits.flat_map(|(it, _)| if is_request { &it.request } else { &it.answer }) {
            let message = take_back(buffer, start, scratch);
            change
                .copy(Builder::new(buffer, message.header()), message.avps(), &change.path)
                .finish();
        }
    }
}

/// Moves the last message of `buffer` out, to be written again.
pub fn take_back<'a>(buffer: &mut Vec<u8>, start: usize, scratch: &'a mut Vec<u8>) -> Message<'a> {
    scratch.clear();
    scratch.extend_from_slice(&buffer[start..]);
    buffer.truncate(start);
    Message::built(scratch)
}

impl Change {
    /// A group on the way is never made: without it, nothing changes.
    fn copy<'a>(&self, mut out: Builder<'a>, avps: Avps<'_>, path: &[Key]) -> Builder<'a> {
        let (&key, deeper) = path.split_first().expect("a path has a step");
        let is_group = |avp: Avp<'_>| avp.members().all(|member| member.is_ok());
        let mut was_set = false;
        for avp in avps.flatten() {
            let with = |out: Builder<'a>, data| out.flagged(avp.key, avp.flags, |it| it.raw(data));
            out = match self.verb {
                _ if avp.key != key => with(out, avp.data()),
                _ if !deeper.is_empty() && is_group(avp) => {
                    out.flagged(key, avp.flags, |out| self.copy(out, avp.members(), deeper))
                }
                Verb::Remove if deeper.is_empty() => out,
                // Repeats become one.
                Verb::Set if deeper.is_empty() && std::mem::replace(&mut was_set, true) => out,
                Verb::Set if deeper.is_empty() && out.has_room(self.value.len()) => {
                    with(out, &self.value)
                }
                _ => with(out, avp.data()),
            };
        }
        if deeper.is_empty()
            && self.verb != Verb::Remove
            && !was_set
            && out.has_room(self.value.len())
        {
            out = out.flagged(key, self.flags, |it| it.raw(&self.value));
        }
        out
    }
}
