//! Where the next user goes. A target is chosen as each move starts, which keeps the split whoever
//! fails or leaves.

use super::api::{NodeStatus, Target};
use super::record::Record;

/// A target that fails so many users in a row gets no more.
const MAX_FAILURES: u32 = 200;

/// It lasts for one turn.
pub struct Split {
    slots: Vec<Slot>,
    /// How many more the order needs.
    wanted: u64,
}

struct Slot {
    fraction: f64,
    /// Those who have moved there, or are on their way.
    given: u64,
    most: u64,
    is_usable: bool,
}

impl Split {
    /// `under_way` has the target of each move.
    pub fn new(
        record: &Record,
        under_way: impl Iterator<Item = usize>,
        nodes: &[NodeStatus],
        failures: &[u32],
    ) -> Split {
        let Record { order, fractions, progress, .. } = record;
        // In a drain everyone must go, so the plan gives only the proportions.
        let limit = |planned| if order.drain { u64::MAX } else { planned };
        let slot = |(at, it): (usize, &Target)| {
            let known = nodes.iter().find(|known| known.node.uri == it.node.uri);
            let is_up = known.map_or(!record.is_ours(), NodeStatus::is_available);
            let is_usable = is_up && failures[at] < MAX_FAILURES;
            Slot { fraction: fractions[at], given: it.moved, most: limit(it.planned), is_usable }
        };
        let mut slots = Vec::from_iter(order.to.iter().enumerate().map(slot));
        under_way.for_each(|target| slots[target].given += 1);
        // Nobody is detached in place of one who was detached in vain.
        let spent = slots.iter().fold(progress.detached, |sum, it| sum.saturating_add(it.given));
        Split { slots, wanted: limit(order.planned).saturating_sub(spent) }
    }

    pub fn is_complete(&self) -> bool {
        self.wanted == 0
    }

    /// How many users can be given a target now.
    pub fn room(&self) -> usize {
        let room = self.slots.iter().fold(0, |sum: u64, it| sum.saturating_add(it.room()));
        room.min(self.wanted).try_into().unwrap_or(usize::MAX)
    }

    /// The target that is furthest behind its share.
    pub fn next(&self) -> Option<usize> {
        let open = self.slots.iter().enumerate().filter(|(_, it)| it.room() > 0);
        let lag = |it: &Slot| (it.given as f64 + 0.5) / it.fraction;
        open.min_by(|a, b| lag(a.1).total_cmp(&lag(b.1))).map(|(at, _)| at)
    }

    pub fn give(&mut self, target: usize) {
        self.slots[target].given += 1;
    }
}

impl Slot {
    fn room(&self) -> u64 {
        if self.is_usable { self.most.saturating_sub(self.given) } else { 0 }
    }
}
