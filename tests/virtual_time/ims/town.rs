//! The core, its users' phones, a gateway that calls them, and their MME.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use imsplane::internal::ims::ue::{Account, CallId, Event, Output, Secret, Settings, Ue};
use imsplane_hw::clock::Time;

use super::rig::*;

/// So long that no refresh comes to the rescue.
pub const EXPIRES: u32 = 900;
const KEY: [u8; 16] = [7; 16];
const MME: SocketAddr = Peer::udp([10, 0, 1, 2], 3868).at;
const ATTACH_TIME: Duration = ms(300);

pub struct Town {
    pub world: World,
    /// The users, and then the gateway.
    pub agents: Vec<Agent>,
    pub random: fastrand::Rng,
    mme: usize,
    pub is_traced: bool,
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
    format!("00101{user:010}")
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
    fn phone(world: &World, user: usize, settings: Settings) -> Agent {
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
        let at = Peer::udp([198, 51, 100, 1 + user as u8], 5060).at;
        Agent::new(Account::new(&format!("user{user}@ims.test"), secret), at, settings)
    }
}

impl Town {
    /// Its users are in the HSS, and have not attached yet.
    pub fn new(mut world: World, phones: Vec<Settings>, random: fastrand::Rng) -> Town {
        let phones = phones.into_iter().enumerate();
        let mut agents = Vec::from_iter(phones.map(|(user, it)| Agent::phone(&world, user, it)));
        let gateway = Account::new("gateway@pstn.test", Secret::Password("".into()));
        agents.push(Agent::new(gateway, Peer::udp([10, 0, 1, 1], 5060).at, Settings::default()));
        agents.iter().for_each(|agent| world.bind_raw(agent.at));

        let mme = world.add_stand_in("mme.ims.test", None);
        world.stand_ins[mme].application = application::S6A;
        world.stand_ins[mme].answer_with(|it| Some(it.answer("mme.ims.test", result::SUCCESS)));
        Town { world, agents, random, mme, is_traced: false }
    }

    pub fn register_everyone(&mut self) {
        self.connect_mme();
        for user in 0..self.users() {
            self.attach(user);
            self.with(user, Ue::register);
        }
        self.run(ms(100), ms(100));
        assert!((0..self.users()).all(|user| self.agents[user].ue.binding().is_some()));
    }

    pub fn users(&self) -> usize {
        self.agents.len() - 1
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
        let route = self.route(caller);
        let call = self.with(caller, |ue, now, out| ue.call(now, &uri(callee), &route, out));
        self.agents[caller].placed.push(call);
        self.agents[callee].was_sought = true;
        call
    }

    /// Somebody does something.
    pub fn act(&mut self) {
        let (user, any) = (self.random.usize(..self.users()), self.random.usize(1..=self.users()));
        let other = (user + any) % self.agents.len();
        match self.random.u8(..8) {
            0..3 => _ = self.call(other, user),
            3 | 4 => {
                self.say(&format!("{other} writes to {user}"));
                let route = self.route(other);
                self.with(other, |ue, now, out| ue.message(now, &uri(user), &route, "hi", out));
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
            assert!((0..1000).any(|_| !self.exchange()), "a phone and the core never go quiet");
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
            let user =
                (0..self.users()).find(|&user| imsi(user) == order.text(avp::USER_NAME)).unwrap();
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

    /// A phone has a route of its own.
    fn route(&self, sender: usize) -> String {
        let is_gateway = sender == self.users();
        if is_gateway { format!("Route: <{};lr>\r\n", ICSCF.uri()) } else { String::new() }
    }
}
