//! Several nodes' messages in the order of their times, and each once though both its ends saw it.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};

use crate::trace::api::Traced;

const MAX_UNPAIRED: usize = 4096;

pub struct Merger {
    has_several: bool,
    /// Each with its node, and whether it has waited a round for earlier ones of other nodes.
    waiting: Vec<(usize, Traced, bool)>,
    /// The latest that only one node has reported: that node, and a hash.
    unpaired: VecDeque<(usize, u64)>,
    hasher: RandomState,
}

impl Merger {
    pub fn new(nodes: usize) -> Merger {
        let (waiting, unpaired, hasher) = Default::default();
        Merger { has_several: nodes > 1, waiting, unpaired, hasher }
    }

    pub fn add(&mut self, node: usize, messages: Vec<Traced>) {
        self.waiting.extend(messages.into_iter().map(|message| (node, message, false)));
    }

    /// Ends a round, in which each node has been asked.
    pub fn release(&mut self, is_last: bool) -> Vec<(usize, Traced)> {
        if !self.has_several {
            return self.waiting.drain(..).map(|(node, message, _)| (node, message)).collect();
        }
        self.waiting.sort_by_key(|(_, message, _)| message.micros);
        let due = self.waiting.iter().rposition(|it| it.2 || is_last).map_or(0, |at| at + 1);
        let mut due = Vec::from_iter(self.waiting.drain(..due).map(|it| (it.0, it.1)));
        self.waiting.iter_mut().for_each(|it| it.2 = true);
        due.retain(|(node, message)| self.is_new(*node, message));
        due
    }

    fn is_new(&mut self, node: usize, message: &Traced) -> bool {
        let hash = self.hasher.hash_one((message.from, message.to, &message.data));
        if let Some(twin) = self.unpaired.iter().rposition(|it| it.1 == hash && it.0 != node) {
            self.unpaired.remove(twin);
            return false;
        }
        if self.unpaired.len() == MAX_UNPAIRED {
            self.unpaired.pop_front();
        }
        self.unpaired.push_back((node, hash));
        true
    }
}
