//! The core, its users' phones, a gateway that calls them, and their MME.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use imsplane::internal::ims::ue::{Account, CallId, Event, Output, Secret, Settings, Ue};
use imsplane_hw::clock::Time;

use super::ledger::Ledger;
use super::*;

pub const USERS: usize = 3;
/// Its place among the agents, after the users.
pub const GATEWAY: usize = USERS;
/// So long that no refresh comes to the rescue.
pub const EXPIRES: u32 = 900;
const KEY: [u8; 16] = [7; 16];
const MME: SocketAddr = Peer::udp([10, 0, 1, 2], 3868).at;
const ATTACH_TIME: Duration = ms(300);

pub struct Town {
    pub world: World,
    pub agents: Vec<Agent>,
    pub random: fastrand::Rng,
    pub ledger: Rc<RefCell<Ledger>>,
    /// Whether an S-CSCF holds a call while its callee attaches again.
    pub holds_calls: bool,
    mme: usize,
    is_traced: bool,
}

pub struct Agent {
    pub ue: Ue,
    pub at: SocketAddr,
    pub out: Output,
    /// All that it has had.
    pub events: Vec<Event>,
    pub placed: Vec<CallId>,
    pub messages: usize,
    pub was_sought: bool,
    pub is_off: bool,
    attaches_at: Time,
}

pub fn uri(user: usize) -> String {
    format!("sip:user{user}@ims.test")
}

fn imsi(user: usize) -> String {
    format!("00101000000000{user}")
}

/// Each seed has its own choice of procedures. With it come their keys, and whether calls are held.
fn core(random: &mut fastrand::Rng) -> (Core, [String; 2], bool) {
    let mut pick = |choices: &[&'static str]| choices[random.usize(..choices.len())];
    let (hold, trigger) = (pick(&["0s", "5s"]), pick(&["response", "response", "notify"]));
    let lost_caller = pick(&["restore", "restore", "register", "challenge"]);
    let pcscf = pick(&["standard", "uar"]);
    let scscf = format!(
        "hold = '{hold}', trigger = '{trigger}', lost_caller = '{lost_caller}', pcscf = '{pcscf}'"
    );
    let hss = format!(
        "private_uar = true, pcscf = '{}', wait = '{}'",
        pick(&["idr", "clr"]),
        pick(&["0s", "400ms"])
    );
    let small = "message_memory = '1MiB'\nmax_transactions = 256";
    let core = Core::separate([1, 1, 1, 2][random.usize(..4)])
        .with_second_pcscf()
        .with("diameter", "message_memory = '1MiB'\nmax_pending = 256")
        .with("pcscf", &format!("{small}\nrestoration = {{ trigger = '{trigger}' }}"))
        .with("icscf", small)
        .with("scscf", &format!("{small}\nrestoration = {{ {scscf} }}"))
        .with("hss", &format!("restoration = {{ {hss} }}"));
    (core, [scscf, hss], hold != "0s")
}

impl Agent {
    fn new(account: Account, at: SocketAddr, settings: Settings) -> Agent {
        Agent {
            ue: Ue::new(account, at, 0, Arc::new(settings)),
            at,
            out: Output::default(),
            events: Vec::new(),
            placed: Vec::new(),
            messages: 0,
            was_sought: false,
            is_off: false,
            attaches_at: Time::NEVER,
        }
    }

    /// One user has a SIM, and the others passwords.
    fn phone(world: &World, user: usize, random: &mut fastrand::Rng) -> Agent {
        let (secret, flags) = match (user, hex::encode(KEY)) {
            (0, key) => {
                (Secret::Sim { k: KEY, opc: KEY, sqn: 0 }, format!("--k {key} --opc {key}"))
            }
            _ => (Secret::Password("secret".into()), "--password secret".into()),
        };
        world
            .subscribers
            .command(&format!("add user{user} --imsi {} {flags}", imsi(user)))
            .unwrap();
        let mut pcscfs = vec![PCSCF.at, PCSCF2.at];
        random.shuffle(&mut pcscfs);
        let settings = Settings {
            pcscfs,
            expires: EXPIRES,
            subscribes: random.bool(),
            retry: secs(2),
            patience: Some(secs(2)),
            seed: random.u64(..),
            ..Settings::default()
        };
        let at = Peer::udp([198, 51, 100, 1 + user as u8], 5060).at;
        Agent::new(Account::new(&format!("user{user}@ims.test"), secret), at, settings)
    }
}

impl Town {
    /// Everyone is attached and registered.
    pub fn new(seed: u64, is_traced: bool) -> Town {
        let (mut random, mut world) = (fastrand::Rng::with_seed(seed), World::new());
        world.record.is_off = !is_traced;
        let (core, keys, holds_calls) = core(&mut random);
        let mut world = core.start_in(world);
        let mut agents = Vec::from_iter((0..USERS).map(|it| Agent::phone(&world, it, &mut random)));
        let gateway = Account::new("gateway@pstn.test", Secret::Password("".into()));
        agents.push(Agent::new(gateway, Peer::udp([10, 0, 1, 1], 5060).at, Settings::default()));
        agents.iter().for_each(|agent| world.bind_raw(agent.at));

        let mme = world.add_stand_in("mme.ims.test", None);
        world.stand_ins[mme].application = application::S6A;
        world.stand_ins[mme].answer_with(|it| Some(it.answer("mme.ims.test", result::SUCCESS)));
        let ledger = Rc::default();
        let mut town = Town { world, agents, random, ledger, holds_calls, mme, is_traced };
        town.say(&keys.join("; "));
        town.connect_mme();
        for user in 0..USERS {
            town.attach(user);
            town.with(user, Ue::register);
        }
        town.run(ms(100), ms(100));
        assert!(town.agents[..USERS].iter().all(|it| it.ue.binding().is_some()));
        town
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.world.elapsed()
    }

    /// For whoever replays the seed.
    pub fn say(&mut self, what: &str) {
        if self.is_traced {
            self.world.record.passages.drain(..).for_each(|it| eprintln!("{it}"));
            eprintln!("{:9.3} * {what}", self.world.elapsed().as_secs_f64());
        }
    }

    pub fn connect_mme(&mut self) {
        self.world.join(self.mme, MME, DRA);
    }

    pub fn with<T>(&mut self, who: usize, act: impl FnOnce(&mut Ue, Time, &mut Output) -> T) -> T {
        let (now, agent) = (self.now(), &mut self.agents[who]);
        act(&mut agent.ue, now, &mut agent.out)
    }

    pub fn call(&mut self, caller: usize, callee: usize) -> CallId {
        self.say(&format!("{caller} calls {callee}"));
        let call =
            self.with(caller, |ue, now, out| ue.call(now, &uri(callee), &route(caller), out));
        self.agents[caller].placed.push(call);
        self.agents[callee].was_sought = true;
        call
    }

    /// Somebody does something.
    pub fn act(&mut self) {
        let (user, any) = (self.random.usize(..USERS), self.random.usize(1..=GATEWAY));
        let other = (user + any) % (GATEWAY + 1);
        match self.random.u8(..8) {
            0..3 => _ = self.call(other, user),
            3 | 4 => {
                self.say(&format!("{other} writes to {user}"));
                self.with(other, |ue, now, out| {
                    ue.message(now, &uri(user), &route(other), "hi", out)
                });
                self.agents[other].messages += 1;
                self.agents[user].was_sought = true;
            }
            5 | 6 => {
                self.say(&format!("{user} refreshes"));
                self.with(user, Ue::register);
            }
            _ => self.hang_up(),
        }
    }

    pub fn hang_up(&mut self) {
        self.say("everyone hangs up");
        (0..self.agents.len()).for_each(|who| self.hang_up_at(who));
    }

    pub fn hang_up_at(&mut self, who: usize) {
        self.with(who, |ue, now, out| {
            Vec::from_iter(ue.calls()).into_iter().for_each(|call| ue.hang_up(now, call, out));
        });
    }

    pub fn run(&mut self, span: Duration, grain: Duration) {
        self.run_until(span, grain, |_| false);
    }

    /// No timer goes off more than `grain` late.
    pub fn run_until(
        &mut self,
        span: Duration,
        grain: Duration,
        is_done: impl Fn(&Town) -> bool,
    ) -> bool {
        let (end, mme) = (self.now() + span, self.mme);
        self.world.grain = grain;
        loop {
            while self.exchange() {}
            if is_done(self) || self.now() >= end {
                return is_done(self);
            }
            let awake = self.agents.iter().filter(|it| !it.is_off);
            let next =
                awake.map(|it| it.ue.poll_deadline().min(it.attaches_at)).fold(end, Time::min);
            let span = next.max(self.now() + grain).min(end) - self.now();
            self.world.advance_until(span, |it| {
                it.has_datagrams() || !it.stand_ins[mme].inbox.is_empty()
            });
        }
    }

    /// False once the agents have nothing to send at this instant.
    fn exchange(&mut self) -> bool {
        let now = self.now();
        for order in self.world.stand_ins[self.mme].take() {
            let user = (0..USERS).find(|&user| imsi(user) == order.text(avp::USER_NAME)).unwrap();
            let agent = &mut self.agents[user];
            assert!(agent.was_sought, "user{user} is detached, though nobody has sought them");
            agent.attaches_at = agent.attaches_at.min(now + ATTACH_TIME);
        }
        let (arrived, mut has_sent) = (self.world.take_datagrams(), false);
        for who in 0..self.agents.len() {
            let Agent { ue, at, out, attaches_at, is_off: false, .. } = &mut self.agents[who]
            else {
                continue;
            };
            for packet in arrived.iter().filter(|it| it.to == *at) {
                ue.handle_datagram(now, packet.from, &packet.payload, out);
            }
            if *attaches_at <= now {
                *attaches_at = Time::NEVER;
                ue.reattach(now, out);
            }
            ue.handle_timeout(now, out);
            for (to, bytes) in out.datagrams.drain(..) {
                let [from, to] = [*at, to].map(|at| Peer { at, is_tcp: false });
                self.world.queue_bytes(from, to, &bytes);
                has_sent = true;
            }
            for event in std::mem::take(&mut out.events) {
                self.say(&format!("{who}: {event:?}"));
                self.agents[who].events.push(event);
            }
        }
        if has_sent {
            self.world.settle();
        }
        has_sent
    }

    fn attach(&mut self, user: usize) {
        const FROM_MME: u32 = 2;
        let request = Msg::request(command::UPDATE_LOCATION, application::S6A, "mme.ims.test");
        let request =
            request.set(avp::DESTINATION_REALM, "ims.test").set(avp::USER_NAME, imsi(user));
        let request = request.with(|it| {
            it.u32(avp::ULR_FLAGS, FROM_MME).group(avp::SUPPORTED_FEATURES, |it| {
                it.u32(avp::FEATURE_LIST_ID, 2).u32(avp::FEATURE_LIST, 1 << 16)
            })
        });
        assert_eq!(self.world.ask(self.mme, &request).view().result_code(), Some(result::SUCCESS));
    }
}

/// A phone has a route of its own.
fn route(sender: usize) -> String {
    if sender == GATEWAY { format!("Route: <{};lr>\r\n", ICSCF.uri()) } else { String::new() }
}
