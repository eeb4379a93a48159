//! Two phones in a call while they are moved, over a core that loses, repeats and delays.

use std::collections::HashMap;

use super::moves::{CFS, lcf, letter, sealed};
use super::*;

const NAMES: [&str; 2] = ["alice@ims.test", "bob@ims.test"];
const NODES: [&str; 3] = ["127.0.0.2:5060", "127.0.0.3:5060", "127.0.0.4:5060"];

struct Pair {
    phones: [Ue; 2],
    events: [Vec<Event>; 2],
    now: Time,
    random: fastrand::Rng,
    /// Of a hundred datagrams.
    loss: u8,
    slowest: u64,
    dead: Option<SocketAddr>,
    registered_at: [Option<SocketAddr>; 2],
    /// Each phone's P-CSCF, by Call-ID.
    paths: HashMap<String, [SocketAddr; 2]>,
    /// When it arrives, at which phone, and from where.
    in_flight: Vec<(Time, usize, SocketAddr, String)>,
}

impl Pair {
    fn new(seed: u64) -> Pair {
        let pcscfs = vec![NODES[0].parse().unwrap()];
        let settings =
            Settings { pcscfs, subscribes: false, lcf: lcf(), seed, ..Settings::default() };
        let (settings, address) = (Arc::new(settings), "127.0.0.1:5060".parse().unwrap());
        let mut pair = Pair {
            phones: NAMES
                .map(|name| Ue::new(Account::new(name, SIM), address, 5, settings.clone())),
            events: Default::default(),
            now: Time::ZERO,
            random: fastrand::Rng::with_seed(seed),
            loss: 0,
            slowest: 0,
            dead: None,
            registered_at: [None; 2],
            paths: HashMap::new(),
            in_flight: Vec::new(),
        };
        (0..2).for_each(|at| pair.act(at, |ue, now, out| ue.register(now, out)));
        pair.run(1);
        pair.act(0, |ue, now, out| _ = ue.call(now, "sip:bob@ims.test", "", out));
        pair.loss = *pair.random.choice(&[0, 10, 20]).unwrap();
        pair.slowest = *pair.random.choice(&[10, 300, 2500]).unwrap();
        pair
    }

    fn act(&mut self, at: usize, action: impl FnOnce(&mut Ue, Time, &mut Output)) {
        let mut out = Output::default();
        action(&mut self.phones[at], self.now, &mut out);
        self.events[at].extend(out.events.into_iter().filter(|it| {
            !matches!(it, Event::Registered { .. } | Event::Ringing(_) | Event::Restoring(_))
        }));
        for (to, bytes) in out.datagrams {
            if to.to_string() != CFS && Some(to) != self.dead {
                self.relay(at, to, String::from_utf8(bytes).unwrap());
            }
        }
    }

    fn relay(&mut self, sender: usize, pcscf: SocketAddr, message: String) {
        if message.starts_with("REGISTER") {
            self.registered_at[sender] = Some(pcscf);
            let via = header(&message, "Via");
            let ok = format!("SIP/2.0 200 OK\r\nv: {via}\r\nCSeq: 1 REGISTER\r\n{GRANT}\r\n");
            return self.in_flight.push((self.now, sender, pcscf, ok));
        }
        let mut path = self.registered_at.map(Option::unwrap);
        path[sender] = pcscf;
        let from = self.paths.entry(header(&message, "Call-ID")).or_insert(path)[1 - sender];
        let asserted = format!("\r\nP-Asserted-Identity: <sip:{}>\r\n", NAMES[sender]);
        let is_lost = Some(from) == self.dead || self.random.u8(..100) < self.loss;
        for _ in 0..if is_lost { 0 } else { 1 + usize::from(self.random.u8(..5) == 0) } {
            let at = self.now + Duration::from_millis(self.random.u64(..=self.slowest));
            self.in_flight.push((at, 1 - sender, from, message.replacen("\r\n", &asserted, 1)));
        }
    }

    fn run(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        loop {
            let timers = self.phones.iter().map(Ue::poll_deadline);
            let next = timers.chain(self.in_flight.iter().map(|it| it.0)).fold(end, Time::min);
            self.now = self.now.max(next);
            if next == end {
                return;
            }
            match self.in_flight.iter().position(|it| it.0 == next) {
                Some(place) => {
                    let (_, at, from, text) = self.in_flight.remove(place);
                    self.act(at, |ue, now, out| {
                        ue.handle_datagram(now, from, text.as_bytes(), out)
                    });
                }
                None => {
                    (0..2).for_each(|at| self.act(at, |ue, now, out| ue.handle_timeout(now, out)))
                }
            }
        }
    }

    fn pause(&mut self) {
        let longest = *self.random.choice(&[1, self.slowest, 3 * self.slowest, 6000]).unwrap();
        let millis = self.random.u64(1..=longest);
        self.run(millis);
    }

    fn order(&mut self, at: usize, pcscf: &str) {
        let letter = letter(&self.phones[at], self.now, NODES[0], Some(pcscf));
        let (order, cfs) = (sealed(&letter, 1, letter.issued), CFS.parse().unwrap());
        self.act(at, |ue, now, out| ue.handle_datagram(now, cfs, order.as_bytes(), out));
    }

    fn hang_up(&mut self, at: usize) {
        self.act(at, |ue, now, out| ue.hang_up(now, CallId(1), out));
    }

    /// How each end's one call has ended.
    fn ends(&self, seed: u64) -> [End; 2] {
        assert_eq!(self.phones.iter().flat_map(Ue::calls).count(), 0, "seed {seed}");
        match self.events.each_ref().map(Vec::as_slice) {
            [
                [Event::Established(_), Event::Ended { end: alice, .. }],
                [Event::Incoming { .. }, Event::Established(_), Event::Ended { end: bob, .. }],
            ] => [*alice, *bob],
            events => panic!("seed {seed}: {events:?}"),
        }
    }
}

#[test]
fn when_both_move_the_call_ends_up_on_one_dialog_by_the_new_pcscfs_and_neither_notices() {
    for seed in 0..300 {
        let mut pair = Pair::new(seed);
        pair.pause();
        if pair.random.bool() {
            pair.run(30_000);
            pair.dead = NODES[0].parse().ok();
        }
        let first = pair.random.usize(..2);
        for at in [first, 1 - first] {
            pair.order(at, NODES[1 + at]);
            pair.pause();
        }
        pair.run(100_000);
        (pair.dead, pair.loss) = (NODES[0].parse().ok(), 0);
        pair.hang_up(first);
        pair.run(100_000);
        let ends = pair.ends(seed);
        assert_eq!([ends[first], ends[1 - first]], [End::HungUp(200), End::RemoteHungUp], "{seed}");
    }
}

#[test]
fn whoever_hangs_up_in_the_middle_of_moves_the_call_ends_once_at_each_end() {
    for seed in 0..500 {
        let mut pair = Pair::new(seed);
        pair.run(30_000);
        for step in 0..5 {
            let (at, pcscf) = (pair.random.usize(..2), NODES[pair.random.usize(..3)]);
            match step == 2 || step == 3 && pair.random.u8(..4) == 0 {
                true => pair.hang_up(at),
                false => pair.order(at, pcscf),
            }
            pair.pause();
        }
        pair.run(100_000);
        assert!(pair.ends(seed).iter().any(|it| matches!(it, End::HungUp(_))), "seed {seed}");
    }
}

#[test]
fn a_hang_up_that_is_lost_with_the_old_pcscf_is_learnt_from_the_replacement() {
    let mut pair = Pair::new(1);
    pair.run(30_000);
    pair.dead = NODES[0].parse().ok();
    pair.hang_up(1);
    (0..2).for_each(|at| pair.order(at, NODES[1]));
    pair.run(100_000);
    assert_eq!(pair.ends(1), [End::RemoteHungUp, End::HungUp(408)]);
}
