//! Many phones on a few sockets, and the MME that they are attached at.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use imsplane::internal::ims::ue::{Account, Event, Output, Secret, Settings, Ue};
use imsplane_hw::clock::{Clock, Time};
use socket2::SockRef;

use super::calls::Traffic;
use crate::ims::stand::addresses;
use crate::ims::users::{DOMAIN, K, OPC, User};
use crate::load::{Backlog, Sleeper};
use crate::mme::{self, Manner, Mme};
use crate::rig::PATIENCE;

const SOCKETS: usize = 8;
const RECEIVE_BUFFER: usize = 4 << 20;
/// Datagrams read from one socket before the others have their turn.
const BATCH: usize = 64;
/// Phones that are attaching or registering at once.
const WINDOW: usize = 128;

pub struct Crowd {
    phones: Vec<Phone>,
    /// The first so many subscribe to their registrations.
    active: usize,
    sockets: Vec<UdpSocket>,
    mme: Mme,
    timers: BinaryHeap<Reverse<(Time, usize)>>,
    /// With the number of the phone. The owner empties it.
    pub events: VecDeque<(usize, Event)>,
    /// The phones that the MME has made attach again. The owner empties it.
    pub reattached: Vec<usize>,
    output: Output,
    buffer: Vec<u8>,
    sleeper: Sleeper,
    clock: Clock,
}

struct Phone {
    ue: Ue,
    /// Its earliest entry in `timers`.
    wakes_at: Time,
}

impl Crowd {
    /// `settings` is given a phone's number, and whether it is to subscribe.
    pub fn new(
        traffic: &Traffic,
        hss_proxy: SocketAddr,
        settings: impl Fn(usize, bool) -> Arc<Settings>,
    ) -> Result<Crowd> {
        let at = addresses::<SOCKETS>()?;
        let bind = |address| {
            let socket = UdpSocket::bind(address)?;
            socket.set_nonblocking(true)?;
            SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
            Ok(socket)
        };
        let sockets = at.iter().map(bind).collect::<Result<Vec<_>>>()?;
        let mme = Mme::dial(&format!("mme.{DOMAIN}"), None, hss_proxy, Manner::default())?;
        let sleeper = Sleeper::new(&[mme.descriptor()])?;
        sockets.iter().try_for_each(|socket| sleeper.watch(socket.as_raw_fd()))?;

        let phone = |number: u32| {
            let private = format!("{:015}@{DOMAIN}", User(number.into()).imsi());
            let account = Account::new(&private, Secret::Sim { k: K, opc: OPC, sqn: 0 });
            let place = number as usize;
            let settings = settings(place, number < traffic.active);
            let ue = Ue::new(account, at[place % SOCKETS], number, settings);
            Phone { ue, wakes_at: Time::NEVER }
        };
        Ok(Crowd {
            phones: (0..traffic.users).map(phone).collect(),
            active: traffic.active as usize,
            sockets,
            mme,
            timers: BinaryHeap::new(),
            events: VecDeque::new(),
            reattached: Vec::new(),
            output: Output::default(),
            buffer: vec![0; 1 << 16],
            sleeper,
            clock: Clock::start(),
        })
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn phone(&self, number: usize) -> &Ue {
        &self.phones[number].ue
    }

    /// Whether this is the phone's P-CSCF or its S-CSCF.
    pub fn is_at(&self, number: usize, node: SocketAddr) -> bool {
        let binding = self.phone(number).binding();
        binding.is_some_and(|it| it.pcscf == node || it.service_route.contains(&node.to_string()))
    }

    /// Returns once every phone has attached and registered, and has any subscription's NOTIFY.
    pub fn register(&mut self) -> Result<()> {
        let mut is_ready = vec![false; self.phones.len()];
        let (mut started, mut ready, mut progress) = (0, 0, self.now());
        while ready < is_ready.len() {
            while started < is_ready.len().min(ready + WINDOW) {
                self.mme.attach(User(started as u64).imsi());
                started += 1;
            }
            self.turn()?;
            while let Some((number, event)) = self.events.pop_front() {
                let is_last_step = match event {
                    Event::Registered { .. } => number >= self.active,
                    Event::RegistrationFailed { failure, will_retry: false } => {
                        bail!("phone {number} cannot register: {failure:?}")
                    }
                    event => event == Event::Notified,
                };
                if is_last_step && !std::mem::replace(&mut is_ready[number], true) {
                    (ready, progress) = (ready + 1, self.now());
                }
            }
            ensure!(self.now() - progress < PATIENCE, "only {ready} phones have registered");
        }
        Ok(())
    }

    /// Has a phone do something, and sends what comes of it.
    pub fn act<T>(
        &mut self,
        number: usize,
        action: impl FnOnce(&mut Ue, Time, &mut Output) -> T,
    ) -> Result<T> {
        let phone = &mut self.phones[number];
        let outcome = action(&mut phone.ue, self.clock.now(), &mut self.output);
        for (to, bytes) in self.output.datagrams.drain(..) {
            match self.sockets[number % SOCKETS].send_to(&bytes, to) {
                // The phone will repeat it.
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                sent => _ = sent.with_context(|| format!("cannot send to {to}"))?,
            }
        }
        self.events.extend(self.output.events.drain(..).map(|event| (number, event)));
        let deadline = phone.ue.poll_deadline();
        if deadline < phone.wakes_at {
            phone.wakes_at = deadline;
            self.timers.push(Reverse((deadline, number)));
        }
        Ok(outcome)
    }

    /// Serves the MME, the sockets and the timers once. Sleeps a moment if nothing has happened.
    pub fn turn(&mut self) -> Result<()> {
        let mut has_more = self.serve_mme()?;
        let mut buffer = std::mem::take(&mut self.buffer);
        for socket in 0..SOCKETS {
            has_more |= self.receive(socket, &mut buffer)?;
        }
        self.buffer = buffer;
        let now = self.now();
        while let Some(&Reverse((due, number))) = self.timers.peek().filter(|it| it.0.0 <= now) {
            self.timers.pop();
            if self.phones[number].wakes_at == due {
                self.phones[number].wakes_at = Time::NEVER;
                self.act(number, Ue::handle_timeout)?;
            }
        }
        if !has_more && self.events.is_empty() {
            self.sleeper.sleep()?;
        }
        Ok(())
    }

    /// Returns whether there may be more to read.
    fn serve_mme(&mut self) -> Result<bool> {
        let mut events = Vec::new();
        let backlog = self.mme.turn(|event| events.push(event))?;
        let number = |imsi| (imsi - User(0).imsi()) as usize;
        for event in events {
            match event {
                mme::Event::Attached(imsi) => self.act(number(imsi), Ue::register)?,
                mme::Event::Reattached(imsi) => {
                    self.reattached.push(number(imsi));
                    self.act(number(imsi), Ue::reattach)?;
                }
                mme::Event::Detached(_) => {}
                mme::Event::Refused(imsi, code) => bail!("{imsi:015} cannot attach: {code}"),
            }
        }
        Ok(backlog == Backlog::More)
    }

    /// Returns whether there may be more to read.
    fn receive(&mut self, socket: usize, buffer: &mut [u8]) -> Result<bool> {
        for _ in 0..BATCH {
            let (length, from) = match self.sockets[socket].recv_from(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                received => received?,
            };
            let bytes = &buffer[..length];
            let number = Ue::number_of(bytes).map(|it| it as usize);
            if let Some(number) = number.filter(|&it| it < self.phones.len()) {
                self.act(number, |ue, now, out| ue.handle_datagram(now, from, bytes, out))?;
            }
        }
        Ok(true)
    }
}
