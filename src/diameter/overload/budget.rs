//! A bound on retries that fail too, so that failover cannot multiply a storm.
//!
//! A retry that is served has found spare capacity, and is refunded. For as long as all are served,
//! none is denied.

use std::time::Duration;

use imsplane_hw::clock::Time;

const PERIOD: Duration = Duration::from_secs(1);
/// Retries that are allowed in two periods however few the requests.
const ALWAYS: u64 = 100;

#[derive(Debug, Default)]
pub struct RetryBudget {
    pub percent: u64,
    /// The last period, and this one.
    periods: [Period; 2],
    period_ends: Time,
}

#[derive(Clone, Copy, Debug, Default)]
struct Period {
    requests: u64,
    spent: u64,
    saw_failure: bool,
}

impl RetryBudget {
    #[inline]
    pub fn note_request(&mut self, now: Time) {
        self.present(now).requests += 1;
    }

    pub fn note_failed_retry(&mut self, now: Time) {
        self.present(now).saw_failure = true;
    }

    pub fn spend(&mut self, now: Time) -> bool {
        self.present(now);
        let [last, this] = &mut self.periods;
        let earned = ALWAYS + (last.requests + this.requests) * self.percent / 100;
        let allows = last.spent + this.spent < earned || !(last.saw_failure || this.saw_failure);
        this.spent += u64::from(allows);
        allows
    }

    pub fn refund(&mut self) {
        if let Some(period) = self.periods.iter_mut().rfind(|period| period.spent > 0) {
            period.spent -= 1;
        }
    }

    #[inline]
    fn present(&mut self, now: Time) -> &mut Period {
        if now >= self.period_ends {
            let is_next = now < self.period_ends + PERIOD;
            self.periods =
                [if is_next { self.periods[1] } else { Period::default() }, Period::default()];
            self.period_ends = now + PERIOD;
        }
        &mut self.periods[1]
    }
}
