//! Alice and Bob, on the library's phone.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use imsplane::internal::ims::ue::{Account, End, Event, Output, Secret, Settings, Ue};
use imsplane_hw::clock::Clock;

use super::PCSCF;
use crate::rig::wait_until;

pub struct Phones {
    phones: [(Ue, UdpSocket, Output); 2],
    clock: Clock,
}

impl Phones {
    /// A registration that fails is tried again, so the core need not be quite ready.
    pub fn register() -> Phones {
        let (pcscfs, retry) = (vec![PCSCF.parse().unwrap()], Duration::from_millis(500));
        let settings = Arc::new(Settings { pcscfs, retry, ..Settings::default() });
        let phone = |user: &str| {
            let socket = UdpSocket::bind("127.0.0.100:0").unwrap();
            socket.set_nonblocking(true).unwrap();
            let account = Account::new(user, Secret::Password("secret".into()));
            let ue = Ue::new(account, socket.local_addr().unwrap(), 0, settings.clone());
            (ue, socket, Output::default())
        };
        let phones = ["alice@ims.test", "bob@ims.test"].map(phone);
        let mut phones = Phones { phones, clock: Clock::start() };
        for index in 0..2 {
            let (ue, _, out) = &mut phones.phones[index];
            ue.register(phones.clock.now(), out);
            phones.wait_for(index, |event| matches!(event, Event::Registered { .. }));
            phones.wait_for(index, |event| *event == Event::Notified);
        }
        phones
    }

    /// Alice calls Bob at this address, and hangs up.
    pub fn call(&mut self, bob: &str) {
        let (alice, _, out) = &mut self.phones[0];
        let call = alice.call(self.clock.now(), bob, "", out);
        self.wait_for(0, |event| {
            assert!(!matches!(event, Event::Ended { .. }), "{event:?}");
            *event == Event::Established(call)
        });
        self.wait_for(1, |event| matches!(event, Event::Established(_)));
        let (alice, _, out) = &mut self.phones[0];
        alice.hang_up(self.clock.now(), call, out);
        self.wait_for(0, |event| *event == Event::Ended { call, end: End::HungUp(200) });
        self.wait_for(1, |event| matches!(event, Event::Ended { end: End::RemoteHungUp, .. }));
    }

    /// Runs both, and takes that phone's events up to the first that fits.
    #[track_caller]
    pub fn wait_for(&mut self, phone: usize, fits: impl Fn(&Event) -> bool) {
        wait_until("a phone has its news", || {
            self.run();
            let events = &mut self.phones[phone].2.events;
            let count = events.iter().position(&fits).map(|at| at + 1);
            events
                .drain(..count.unwrap_or(events.len()))
                .for_each(|it| println!("{phone}: {it:?}"));
            count.is_some()
        });
    }

    fn run(&mut self) {
        let mut buffer = [0; 65_536];
        for (ue, socket, out) in &mut self.phones {
            while let Ok((len, from)) = socket.recv_from(&mut buffer) {
                ue.handle_datagram(self.clock.now(), from, &buffer[..len], out);
            }
            ue.handle_timeout(self.clock.now(), out);
            for (to, datagram) in out.datagrams.drain(..) {
                socket.send_to(&datagram, to).unwrap();
            }
        }
    }
}
