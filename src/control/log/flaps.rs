//! Keeping a hop that comes and goes from filling the log, while its last state is still written.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A subject may have this many lines at once, and then one in each gap.
const BURST: u32 = 12;
const GAP: Duration = Duration::from_secs(5);
/// Any more share one allowance.
const MAX_SUBJECTS: usize = 4096;

/// A pool and its instance, or a peer.
pub type Subject = (Option<Arc<str>>, Arc<str>);

pub struct Flaps<L> {
    subjects: HashMap<Option<Subject>, Allowance<L>>,
}

struct Allowance<L> {
    /// When it will have its whole burst again.
    whole_at: Instant,
    /// The newest line that could not be written, and how many others it has replaced.
    held: Option<(L, u64)>,
}

impl<L> Default for Flaps<L> {
    fn default() -> Self {
        Flaps { subjects: HashMap::new() }
    }
}

impl<L> Flaps<L> {
    /// Gives the line back if it may be written now.
    pub fn admit(&mut self, now: Instant, subject: Subject, line: L) -> Option<L> {
        let mut key = Some(subject);
        if self.subjects.len() >= MAX_SUBJECTS && !self.subjects.contains_key(&key) {
            key = None;
        }
        let allowance = self.subjects.entry(key).or_insert(Allowance { whole_at: now, held: None });
        if allowance.held.is_none() && allowance.spend(now) {
            return Some(line);
        }
        let replaced = allowance.held.take().map_or(0, |(_, replaced)| replaced + 1);
        allowance.held = Some((line, replaced));
        None
    }

    /// The held lines whose turn has come, each with the number that were left out before it.
    pub fn release(&mut self, now: Instant) -> Vec<(L, u64)> {
        let mut released = Vec::new();
        self.subjects.retain(|_, allowance| {
            if allowance.held.is_some() && allowance.spend(now) {
                released.extend(allowance.held.take());
            }
            allowance.whole_at > now
        });
        released
    }
}

impl<L> Allowance<L> {
    fn spend(&mut self, now: Instant) -> bool {
        let whole_at = self.whole_at.max(now) + GAP;
        let has_room = whole_at <= now + GAP * BURST;
        if has_room {
            self.whole_at = whole_at;
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(name: impl ToString) -> Subject {
        (None, name.to_string().into())
    }

    #[test]
    fn a_flapping_hop_is_cut_short_and_its_last_state_is_written() {
        let (mut flaps, start) = (Flaps::default(), Instant::now());
        let written = (0..100).filter_map(|line| flaps.admit(start, peer("a"), line));
        assert_eq!(Vec::from_iter(written), Vec::from_iter(0..12));
        assert_eq!(flaps.admit(start, peer("b"), 7), Some(7));
        assert_eq!(flaps.release(start + GAP / 2), []);
        assert_eq!(flaps.release(start + GAP), [(99, 87)]);
        assert_eq!(flaps.release(start + GAP * (BURST + 1)), []);
        assert!(flaps.subjects.is_empty());
    }

    #[test]
    fn ever_new_names_share_one_allowance() {
        let (mut flaps, now) = (Flaps::default(), Instant::now());
        let written = (0..2 * MAX_SUBJECTS).filter_map(|name| flaps.admit(now, peer(name), ()));
        assert_eq!(written.count(), MAX_SUBJECTS + BURST as usize);
        assert_eq!(flaps.subjects.len(), MAX_SUBJECTS + 1);
    }
}
