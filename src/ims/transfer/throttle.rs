//! How many moves may start: the order's pace, unless the core cannot keep up with it.
//!
//! A move may take milliseconds or, if its phone must be paged, seconds. So no fixed window will do.
//! It grows while moves take about as long as they did at their quickest, and shrinks once they
//! start to queue.

use std::ops::RangeInclusive;
use std::time::Duration;

const WINDOW: RangeInclusive<usize> = 16..=4096;
/// Beyond twice the quickest time.
const SLACK: Duration = Duration::from_millis(100);
/// A move leaves the window at this age, or four times the usual: its phone is out of reach.
const LINGERING: Duration = Duration::from_secs(1);
/// Of the pace, what may be caught up at once.
const BURST: Duration = Duration::from_millis(100);

pub struct Throttle {
    pace: u32,
    /// When the moves that have started will have used up their time.
    busy_until: Duration,
    window: usize,
    /// Of the moves that have succeeded in this round, which ends with as many as the window.
    times: Vec<Duration>,
    was_full: bool,
    /// The median of the last round, and the least of any.
    usual: Duration,
    quickest: Duration,
}

impl Throttle {
    pub fn new(now: Duration, pace: u32) -> Throttle {
        Throttle {
            pace,
            busy_until: now,
            window: *WINDOW.start(),
            times: Vec::new(),
            was_full: false,
            usual: Duration::ZERO,
            quickest: Duration::MAX,
        }
    }

    /// `started` has the start of each move that waits for the core.
    pub fn allowance(&mut self, now: Duration, started: impl Iterator<Item = Duration>) -> usize {
        let longest = Duration::from_secs(1);
        self.busy_until = self.busy_until.clamp(now.saturating_sub(BURST), now + longest);
        let earned = |time: Duration| (time.as_secs_f64() * f64::from(self.pace)) as usize + 1;
        let by_pace = now.checked_sub(self.busy_until).map_or(0, earned);
        let lingering = LINGERING.max(4 * self.usual);
        let room = self.window.saturating_sub(started.filter(|it| now < *it + lingering).count());
        self.was_full |= room < by_pace;
        by_pace.min(room)
    }

    pub fn note_starts(&mut self, count: usize) {
        self.busy_until += Duration::from_secs(count as u64) / self.pace;
    }

    pub fn note_success(&mut self, took: Duration) {
        self.times.push(took);
        if self.times.len() < self.window {
            return;
        }
        self.usual = *self.times.select_nth_unstable(self.window / 2).1;
        // With the least window the queue is not ours, so this is what a move now takes.
        let is_least = self.window == *WINDOW.start();
        self.quickest = if is_least { self.usual } else { self.quickest.min(self.usual) };
        let window = match self.usual > 2 * self.quickest + SLACK {
            true => self.window * 3 / 4,
            false if self.was_full => self.window * 5 / 4,
            false => self.window,
        };
        self.window = window.clamp(*WINDOW.start(), *WINDOW.end());
        self.times.clear();
        self.was_full = false;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// Moves a second in the last of three minutes, and the longest that any took.
    fn simulate(pace: u32, capacity: u32, least: Duration) -> (usize, Duration) {
        let (mut throttle, mut moves) = (Throttle::new(Duration::ZERO, pace), VecDeque::new());
        let (mut free_at, mut done, mut longest) = (Duration::ZERO, 0, Duration::ZERO);
        for now in (0..9000).map(|turn| turn * Duration::from_millis(20)) {
            while let Some((started, _)) = moves.pop_front_if(|(_, ends)| *ends <= now) {
                throttle.note_success(now - started);
                (done, longest) =
                    (done + usize::from(now.as_secs() >= 120), longest.max(now - started));
            }
            let count = throttle.allowance(now, moves.iter().map(|it| it.0));
            throttle.note_starts(count);
            for _ in 0..count {
                free_at = free_at.max(now) + Duration::from_secs(1) / capacity;
                moves.push_back((now, free_at + least));
            }
        }
        (done / 60, longest)
    }

    #[test]
    fn a_slow_core_builds_no_queue_and_slow_phones_do_not_hold_the_pace_back() {
        let ms = Duration::from_millis;
        for (pace, capacity, least, longest) in [
            (5000, 20, ms(5), ms(3000)),
            (5000, 1500, ms(5), ms(250)),
            (200, 9000, ms(2000), ms(2100)),
        ] {
            let (rate, slowest) = simulate(pace, capacity, least);
            let wanted = pace.min(capacity) as usize;
            assert!(
                (wanted * 9 / 10..=wanted).contains(&rate) && slowest < longest,
                "{rate} {slowest:?}"
            );
        }
    }
}
