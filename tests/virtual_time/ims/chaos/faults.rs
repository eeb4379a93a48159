//! What goes wrong.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;

use super::ledger::Ledger;
use super::*;

pub const NODES: [&str; 8] =
    ["pcscf", "pcscf2", "icscf", "scscf1", "scscf2", "dra", "hss1", "hss2"];
/// Those that hold the users' state are struck most.
const VICTIMS: [&str; 12] = [
    "pcscf", "pcscf", "pcscf2", "pcscf2", "scscf1", "scscf1", "scscf1", "scscf2", "icscf", "dra",
    "hss1", "hss2",
];

const MOVERS: [&str; 5] = ["cfs", "cfs", "cfs2", "cfd", "pcscf3"];

pub struct Faults {
    pub ledger: Rc<RefCell<Ledger>>,
    victims: Vec<&'static str>,
    weather: Rc<RefCell<Weather>>,
    dead: Vec<&'static str>,
    frozen: Vec<&'static str>,
}

struct Weather {
    random: fastrand::Rng,
    /// Of a hundred datagrams, how many are lost. As many are doubled, and as many delayed.
    harshness: u8,
    partitions: Vec<[IpAddr; 2]>,
}

impl Weather {
    fn fate(&mut self, Packet { from, to, .. }: &Packet) -> Fate {
        if self.partitions.iter().any(|it| it.contains(&from.ip()) && it.contains(&to.ip())) {
            return Fate::Lost;
        }
        match self.random.u8(..100).checked_div(self.harshness) {
            Some(0) => Fate::Lost,
            Some(1) => Fate::Doubled,
            Some(2) => {
                let longest = if self.random.bool() { 50 } else { 3000 };
                Fate::Delayed(ms(self.random.u64(1..longest)))
            }
            _ => Fate::Arrives,
        }
    }
}

impl Faults {
    pub fn start(town: &mut Town, moves_users: bool) -> Faults {
        let (random, harshness) = (town.random.fork(), [0, 2, 8][town.random.usize(..3)]);
        let weather = Rc::new(RefCell::new(Weather { random, harshness, partitions: Vec::new() }));
        let ledger = Rc::<RefCell<Ledger>>::default();
        let (sky, book) = (weather.clone(), ledger.clone());
        town.world.set_weather(move |packet| {
            let fate = sky.borrow_mut().fate(packet);
            book.borrow_mut().note(packet, fate);
            fate
        });
        town.say(&format!("{harshness}% each of loss, duplication and delay"));
        let victims = [&VICTIMS[..], if moves_users { &MOVERS } else { &[] }].concat();
        Faults { ledger, victims, weather, dead: Vec::new(), frozen: Vec::new() }
    }

    pub fn running_cfs(&self) -> Option<&'static str> {
        ["cfs", "cfs2"].into_iter().find(|it| !self.dead.contains(it) && !self.frozen.contains(it))
    }

    pub fn strike(&mut self, town: &mut Town) {
        let victim = self.victims[town.random.usize(..self.victims.len())];
        match town.random.u8(..12) {
            0..3 => {
                town.say(&format!("{victim} crashes"));
                town.world.crash(victim);
                self.dead.push(victim);
            }
            3..6 => self.restart(town, victim),
            6 => {
                town.say(&format!("{victim} freezes"));
                town.world.set_frozen(victim, true);
                self.frozen.push(victim);
            }
            7..10 => {
                let others = NODES.iter().filter(|&&it| it != victim && town.random.bool());
                let others = Vec::from_iter(others);
                town.say(&format!("{victim} is cut off from {others:?}"));
                let pairs = others.iter().map(|it| [victim, it].map(|it| town.world.ip_of(it)));
                let partitions = &mut self.weather.borrow_mut().partitions;
                partitions.extend(pairs);
                town.world.stall_streams(partitions);
            }
            _ => self.mend(town),
        }
    }

    pub fn end(mut self, town: &mut Town) {
        self.weather.borrow_mut().harshness = 0;
        self.mend(town);
        town.say("the faults have stopped");
    }

    fn mend(&mut self, town: &mut Town) {
        town.say("partitions and freezes end");
        self.weather.borrow_mut().partitions.clear();
        town.world.stall_streams(&[]);
        self.frozen.drain(..).for_each(|node| town.world.set_frozen(node, false));
        while let Some(&node) = self.dead.first() {
            self.restart(town, node);
        }
    }

    fn restart(&mut self, town: &mut Town, node: &str) {
        town.say(&format!("{node} restarts"));
        self.dead.retain(|&it| it != node);
        town.world.crash(node);
        self.ledger.borrow_mut().forget(town.world.ip_of(node));
        town.world.restart(node);
        if node == "dra" {
            town.connect_mme();
        }
    }
}
