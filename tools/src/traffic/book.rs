//! The exchanges under way, and how each request ended. A request is counted once: as answered
//! well, an error, wrong or lost. Any answer beyond that is late, a duplicate or a stray.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use hdrhistogram::Histogram;
use imsplane_hw::clock::Time;

/// From the oldest exchange under way to the newest. It bounds our memory, at about 1 GB.
const MAX_SPAN: usize = 1 << 24;
const MAX_REMEMBERED: usize = 1 << 20;
const MAX_CODES: usize = 64;
const LONGEST_LATENCY: Duration = Duration::from_secs(3600);

pub type Serial = u64;

pub struct Exchange {
    /// When its present request should have been sent. None between two requests.
    due: Option<Time>,
    row: u8,
    /// Counts the messages that it has waited on, so that the timer of an earlier one is void.
    pub step: u8,
    /// Once it has been repeated: how many further final answers may yet come.
    spare_answers: Option<u8>,
    /// The protocol's own: a provisional response has come.
    pub has_progressed: bool,
    /// The present or the next request, unless it can be written again from the serial.
    pub request: Option<Box<[u8]>>,
}

#[derive(Clone)]
pub struct Tally {
    pub sent: u64,
    pub ok: u64,
    /// By their code. Those beyond so many kinds are under 0.
    pub errors: BTreeMap<u32, u64>,
    pub wrong: u64,
    pub lost: u64,
    /// Nanoseconds, of those that were answered well.
    pub latency: Histogram<u64>,
}

#[derive(Clone, Copy, Default, serde::Serialize)]
pub struct Extras {
    /// Answers to a request that had been counted as lost.
    pub late: u64,
    pub duplicates: u64,
    /// Answers to nothing that we sent, and what cannot be read.
    pub strays: u64,
    pub retransmissions: u64,
}

/// Further final answers that `load` leaves out, and that a soak accounts for.
#[derive(Clone, Copy, Default)]
pub struct Repeats {
    /// To requests that we repeated, up to one for each copy.
    pub asked_for: u64,
    pub unasked: u64,
    /// 2xx to an INVITE that had its answer, if they [are expected](Book::expects_forks).
    pub acceptances: u64,
}

/// How one request ended.
#[derive(Clone, Copy)]
pub struct Fate {
    pub due: Time,
    /// None unless it was answered well.
    pub latency: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
enum Excuse {
    Lost,
    /// With its spare answers.
    Repeated(u8),
}

pub struct Book {
    /// One for each kind of request, since it was last taken.
    pub tallies: Vec<Tally>,
    pub extras: Extras,
    pub repeats: Repeats,
    /// The target is a proxy that moves calls. It must pass on each callee's 2xx, and repeat a
    /// rejection until our ACK comes.
    pub expects_forks: bool,
    /// Exchanges whose every request was answered well.
    pub completed: u64,
    /// Why the first wrong answer was, and its start.
    pub evidence: Option<String>,
    /// Every request, if they are kept, in the order in which they ended.
    pub journal: Option<Vec<Fate>>,
    timeout: Duration,
    first: Serial,
    oldest: Serial,
    in_flight: usize,
    exchanges: VecDeque<Option<Exchange>>,
    deadlines: VecDeque<(Time, Serial, u8)>,
    excuses: HashMap<Serial, Excuse>,
}

impl Exchange {
    pub fn excuse_answers(&mut self, count: u8) {
        self.spare_answers = Some(self.spare_answers.unwrap_or(0).saturating_add(count));
    }
}

impl Default for Tally {
    fn default() -> Tally {
        let latency = Histogram::new_with_max(LONGEST_LATENCY.as_nanos() as u64, 3);
        let latency = latency.expect("the bounds are valid");
        Tally { sent: 0, ok: 0, errors: BTreeMap::new(), wrong: 0, lost: 0, latency }
    }
}

impl Tally {
    pub fn error_count(&self) -> u64 {
        self.errors.values().sum()
    }

    pub fn add(&mut self, other: &Tally) {
        (self.sent, self.ok) = (self.sent + other.sent, self.ok + other.ok);
        (self.wrong, self.lost) = (self.wrong + other.wrong, self.lost + other.lost);
        other.errors.iter().for_each(|(code, count)| self.add_errors(*code, *count));
        self.latency.add(&other.latency).expect("they have the same bounds");
    }

    fn add_errors(&mut self, code: u32, count: u64) {
        let has_room = self.errors.len() < MAX_CODES || self.errors.contains_key(&code);
        *self.errors.entry(if has_room { code } else { 0 }).or_default() += count;
    }
}

impl Book {
    /// `first` follows the serials of any earlier run on the same connections.
    pub fn new(rows: usize, timeout: Duration, first: Serial) -> Book {
        Book {
            tallies: vec![Tally::default(); rows],
            extras: Extras::default(),
            repeats: Repeats::default(),
            expects_forks: false,
            completed: 0,
            evidence: None,
            journal: None,
            timeout,
            first,
            oldest: first,
            in_flight: 0,
            exchanges: VecDeque::new(),
            deadlines: VecDeque::new(),
            excuses: HashMap::new(),
        }
    }

    #[inline]
    pub fn next_serial(&self) -> Serial {
        self.oldest + self.exchanges.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.exchanges.is_empty()
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub fn is_full(&self) -> bool {
        self.exchanges.len() >= MAX_SPAN
    }

    /// Starts the exchange of [`Book::next_serial`], with its first request.
    #[inline]
    pub fn open(&mut self, now: Time, due: Time, row: usize) {
        let serial = self.next_serial();
        let exchange = Exchange {
            due: None,
            row: 0,
            step: 0,
            spare_answers: None,
            has_progressed: false,
            request: None,
        };
        self.exchanges.push_back(Some(exchange));
        self.in_flight += 1;
        self.ask(now, serial, due, row);
    }

    /// The exchange's next request has been sent.
    #[inline]
    pub fn ask(&mut self, now: Time, serial: Serial, due: Time, row: usize) {
        if let Some(it) = self.get(serial) {
            (it.due, it.row) = (Some(due), row as u8);
            self.tallies[row].sent += 1;
            self.keep_waiting(now, serial);
        }
    }

    /// For the same request in another form, as after a challenge. Its latency runs on.
    #[inline]
    pub fn keep_waiting(&mut self, now: Time, serial: Serial) {
        if let Some(it) = self.get(serial) {
            (it.step, it.has_progressed) = (it.step + 1, false);
            let step = it.step;
            self.deadlines.push_back((now + self.timeout, serial, step));
        }
    }

    #[inline]
    pub fn get(&mut self, serial: Serial) -> Option<&mut Exchange> {
        self.exchanges.get_mut(serial.checked_sub(self.oldest)? as usize)?.as_mut()
    }

    /// If it waits for an answer.
    #[inline]
    pub fn waiting(&mut self, serial: Serial) -> Option<&mut Exchange> {
        self.get(serial).filter(|it| it.due.is_some())
    }

    /// Its request was answered well. The exchange is complete, unless another request follows.
    #[inline]
    pub fn succeed(&mut self, now: Time, serial: Serial, is_last: bool) {
        let Some((due, row)) = self.get(serial).and_then(|it| Some((it.due.take()?, it.row)))
        else {
            return;
        };
        let tally = &mut self.tallies[usize::from(row)];
        tally.ok += 1;
        tally.latency.saturating_record((now - due).as_nanos() as u64);
        if let Some(journal) = &mut self.journal {
            journal.push(Fate { due, latency: Some(now - due) });
        }
        if is_last {
            self.completed += 1;
            self.close(serial);
        }
    }

    pub fn refuse(&mut self, serial: Serial, code: u32) {
        self.close(serial).into_iter().for_each(|tally| tally.add_errors(code, 1));
    }

    #[cold]
    pub fn condemn(&mut self, serial: Serial, why: &str, answer: &[u8]) {
        self.evidence
            .get_or_insert_with(|| format!("{why}: {:.300}", answer.escape_ascii().to_string()));
        self.close(serial).into_iter().for_each(|tally| tally.wrong += 1);
    }

    /// A final answer that nothing waits for. One to a request that we repeated is the target's duty.
    #[cold]
    pub fn note_extra(&mut self, serial: Option<Serial>) {
        let Some(serial) = serial.filter(|it| *it < self.next_serial()) else {
            return self.extras.strays += 1;
        };
        let open =
            serial.checked_sub(self.oldest).and_then(|it| self.exchanges.get_mut(it as usize));
        let spare = match (self.excuses.get_mut(&serial), open) {
            (Some(excuse @ Excuse::Lost), _) => {
                *excuse = Excuse::Repeated(0);
                return self.extras.late += 1;
            }
            (Some(Excuse::Repeated(spare)), _)
            | (_, Some(Some(Exchange { spare_answers: Some(spare), .. }))) => spare,
            _ => return self.extras.duplicates += u64::from(serial >= self.first),
        };
        match spare.checked_sub(1) {
            Some(left) => (*spare, self.repeats.asked_for) = (left, self.repeats.asked_for + 1),
            None => self.repeats.unasked += 1,
        }
    }

    #[inline]
    pub fn expire(&mut self, now: Time) {
        while let Some(&(deadline, serial, step)) = self.deadlines.front() {
            let is_waiting = self.waiting(serial).is_some_and(|it| it.step == step);
            if is_waiting && now < deadline {
                return;
            }
            self.deadlines.pop_front();
            if is_waiting {
                self.close(serial).into_iter().for_each(|tally| tally.lost += 1);
                self.excuse(serial, Excuse::Lost);
            }
        }
    }

    #[inline]
    fn close(&mut self, serial: Serial) -> Option<&mut Tally> {
        let closed = self.exchanges.get_mut(serial.checked_sub(self.oldest)? as usize)?.take()?;
        if let Some((due, journal)) = closed.due.zip(self.journal.as_mut()) {
            journal.push(Fate { due, latency: None });
        }
        self.in_flight -= 1;
        if let Some(spare) = closed.spare_answers {
            self.excuse(serial, Excuse::Repeated(spare));
        }
        while self.exchanges.pop_front_if(|it| it.is_none()).is_some() {
            self.oldest += 1;
        }
        Some(&mut self.tallies[usize::from(closed.row)])
    }

    fn excuse(&mut self, serial: Serial, excuse: Excuse) {
        if self.excuses.len() >= MAX_REMEMBERED {
            let middle = self.excuses.keys().sum::<u64>() / MAX_REMEMBERED as u64;
            self.excuses.retain(|&it, _| it > middle);
        }
        self.excuses.insert(serial, excuse);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_request_and_each_extra_answer_is_counted_once_and_latency_runs_from_the_due_time() {
        let (mut book, at) =
            (Book::new(1, Duration::from_secs(1), 0), |ms| Time::ZERO + Duration::from_millis(ms));
        (0..5).for_each(|_| book.open(at(40), at(10), 0));
        book.get(4).unwrap().excuse_answers(1);
        [0, 4].into_iter().for_each(|serial| book.succeed(at(50), serial, true));
        book.refuse(1, 3004);
        book.condemn(2, "why", b"what");
        book.expire(at(1039));
        assert!(!book.is_empty());
        book.expire(at(1040));
        [Some(0), Some(3), Some(4), Some(5), None].into_iter().for_each(|it| book.note_extra(it));

        let (tally, extras) = (&book.tallies[0], book.extras);
        assert_eq!(
            [tally.sent, tally.ok, tally.errors[&3004], tally.wrong, tally.lost],
            [5, 2, 1, 1, 1]
        );
        assert_eq!([extras.duplicates, extras.late, extras.strays], [1, 1, 2]);
        assert_eq!((tally.latency.max() / 1_000_000, book.is_empty()), (40, true));

        book.note_extra(Some(4));
        assert_eq!([book.repeats.asked_for, book.repeats.unasked], [1, 1], "it was sent twice");
    }
}
