//! Many of the library's phones at one address, on a link that loses datagrams, against the core.

use std::sync::Arc;
use std::time::Duration;

use imsplane::internal::ims::ue::{
    Account, CallId, End, Event, Loss, Output, Secret, Settings, Ue,
};
use imsplane_hw::clock::Time;

use super::rig::*;

const SOCKET: Peer = Peer::udp([198, 51, 100, 1], 5060);
const PHONES: usize = 24;
const KEY: [u8; 16] = [7; 16];

struct Crowd {
    world: World,
    phones: Vec<(Ue, Output)>,
    random: fastrand::Rng,
}

impl Crowd {
    /// A third have passwords, a third SIMs, and a third SIMs that are ahead of the HSS. All ask
    /// for less time than the S-CSCF grants.
    fn registered(seed: u64) -> Crowd {
        let mut world = Core::separate(2).start();
        let pcscfs = vec![PCSCF.at];
        let settings = Arc::new(Settings { pcscfs, expires: 10, seed, ..Settings::default() });
        let phone = |number: usize| {
            let key = hex::encode(KEY);
            let (secret, flags) = match number % 3 {
                0 => (Secret::Password("secret".into()), "--password secret".into()),
                kind => {
                    let sqn = (kind as u64 - 1) << 20;
                    (Secret::Sim { k: KEY, opc: KEY, sqn }, format!("--k {key} --opc {key}"))
                }
            };
            world.provision(&format!("add user{number} {flags}"));
            let account = Account::new(&format!("user{number}@ims.test"), secret);
            (Ue::new(account, SOCKET.at, number as u32, settings.clone()), Output::default())
        };
        let phones = (0..PHONES).map(phone).collect();
        let mut crowd = Crowd { world, phones, random: fastrand::Rng::with_seed(seed) };
        let now = crowd.now();
        crowd.phones.iter_mut().for_each(|(ue, out)| ue.register(now, out));
        crowd.run(secs(20));
        crowd.expect_each(|_| vec![Event::Registered { expires: 60 }, Event::Notified]);
        crowd
    }

    fn now(&self) -> Time {
        Time::ZERO + self.world.elapsed()
    }

    fn run(&mut self, span: Duration) {
        let end = self.now() + span;
        while self.now() < end {
            let now = self.now();
            for (ue, out) in &mut self.phones {
                ue.handle_timeout(now, out);
                for (to, bytes) in out.datagrams.drain(..).filter(|_| self.random.u8(..20) != 0) {
                    self.world.queue_bytes(SOCKET, Peer { at: to, is_tcp: false }, &bytes);
                }
            }
            let arrived = self.world.receive(SOCKET);
            for message in arrived.iter().filter(|_| self.random.u8(..20) != 0) {
                let bytes = message.to_string().into_bytes();
                let (ue, out) = &mut self.phones[Ue::number_of(&bytes).unwrap() as usize];
                ue.handle_datagram(now, PCSCF.at, &bytes, out);
            }
            if arrived.is_empty() {
                self.world.advance(ms(250));
            }
        }
    }

    /// Each phone has had these events since the last time, and no failure or loss but these.
    #[track_caller]
    fn expect_each(&mut self, wanted: impl Fn(usize) -> Vec<Event>) {
        let is_bad =
            |it: &Event| matches!(it, Event::RegistrationFailed { .. } | Event::Unregistered(_));
        for (number, (_, out)) in self.phones.iter_mut().enumerate() {
            let (events, wanted) = (std::mem::take(&mut out.events), wanted(number));
            let holds = wanted.iter().all(|it| events.contains(it))
                && events.iter().all(|it| !is_bad(it) || wanted.contains(it));
            assert!(holds, "user{number} had {events:?}, not {wanted:?}");
        }
    }
}

#[test]
fn phones_that_share_a_socket_stay_registered_and_call_each_other_under_their_own_names() {
    let mut crowd = Crowd::registered(1);
    crowd.run(secs(100));
    crowd.expect_each(|_| vec![Event::Registered { expires: 60 }]);

    let (now, call) = (crowd.now(), CallId(1));
    let name = |number| format!("sip:user{number}@ims.test");
    for (number, (ue, out)) in crowd.phones.iter_mut().enumerate().step_by(2) {
        ue.call(now, &name(number + 1), "", out);
    }
    crowd.run(secs(20));
    let now = crowd.now();
    crowd.phones.iter_mut().step_by(2).for_each(|(ue, out)| ue.hang_up(now, call, out));
    crowd.run(secs(20));
    crowd.expect_each(|number| match number % 2 {
        0 => vec![Event::Established(call), Event::Ended { call, end: End::HungUp(200) }],
        _ => vec![
            Event::Incoming { call, from: name(number - 1), to: name(number) },
            Event::Established(call),
            Event::Ended { call, end: End::RemoteHungUp },
        ],
    });
}

#[test]
fn a_phone_that_the_hss_moves_registers_again_and_one_that_it_removes_does_not() {
    let mut crowd = Crowd::registered(0);
    crowd.world.provision("deregister user1 --reselect");
    crowd.world.provision("deregister user2");
    crowd.run(secs(90));
    crowd.expect_each(|number| match number {
        1 => vec![Event::Unregistered(Loss::Deactivated), Event::Registered { expires: 60 }],
        2 => vec![Event::Unregistered(Loss::Rejected)],
        _ => vec![Event::Registered { expires: 60 }],
    });
    assert!(crowd.phones[2].0.binding().is_none());
}
