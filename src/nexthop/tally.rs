//! What has been sent to one instance, and why it last went down. No logic reads any of it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use arc_swap::ArcSwapOption;
use imsplane_hw::counter::Counter;

use super::Reason;

#[derive(Debug, Default)]
pub struct Tally {
    rows: Mutex<Vec<Arc<Row>>>,
    last_outage: ArcSwapOption<Outage>,
}

/// One worker's counts, on cache lines of their own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Row {
    pub requests: Counter,
    pub answers: Counter,
    /// What those took, in all.
    pub answer_nanos: Counter,
    pub timeouts: Counter,
    /// Requests that it refused as too busy, or that waited on it when it was lost.
    pub failures: Counter,
}

#[derive(Clone, Copy, Debug)]
pub struct Outage {
    /// Counts from 1.
    pub number: u64,
    pub reason: Reason,
    pub at: SystemTime,
}

impl Tally {
    /// A row that nobody else writes. One that a worker has let go is taken up again.
    pub(super) fn claim_row(&self) -> Arc<Row> {
        let mut rows = self.rows();
        let free = rows.iter_mut().position(|row| Arc::get_mut(row).is_some());
        let index = free.unwrap_or_else(|| {
            rows.push(Arc::default());
            rows.len() - 1
        });
        rows[index].clone()
    }

    /// One count, over all workers.
    pub fn sum(&self, count: fn(&Row) -> &Counter) -> u64 {
        self.rows().iter().fold(0, |sum, row| sum.wrapping_add(count(row).get()))
    }

    pub fn last_outage(&self) -> Option<Outage> {
        self.last_outage.load().as_deref().copied()
    }

    pub(super) fn note_outage(&self, reason: Reason) {
        let at = SystemTime::now();
        self.last_outage.rcu(|last| {
            let number = last.as_ref().map_or(0, |it| it.number) + 1;
            Some(Arc::new(Outage { number, reason, at }))
        });
    }

    fn rows(&self) -> MutexGuard<'_, Vec<Arc<Row>>> {
        self.rows.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_has_one_writer_and_keeps_its_counts_for_the_next() {
        let tally = Tally::default();
        let (first, second) = (tally.claim_row(), tally.claim_row());
        assert!(!Arc::ptr_eq(&first, &second));
        first.requests.add(2);
        second.requests.add(3);
        drop(first);
        tally.claim_row().requests.bump();
        assert_eq!((tally.sum(|it| &it.requests), tally.rows().len()), (6, 2));
    }
}
