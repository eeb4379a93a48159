//! The Cx load among many clients or many instances, of which it reads only those with input.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::RawFd;

use anyhow::Result;
use imsplane_hw::clock::Time;

use super::Crowd;
use crate::diameter::link::Link;
use crate::diameter::{Answers, REALM, Uars};
use crate::load::{Backlog, Flow, Ledger, Serial, Watcher, Window};
use crate::rig;

pub struct CrowdedCx {
    /// The instances', and then the clients'.
    links: Vec<Link>,
    instances: Vec<Instance>,
    /// The requests of the clients that send, which are the first.
    senders: Vec<Uars>,
    watcher: Watcher,
    ready: Vec<usize>,
    unflushed: Vec<usize>,
}

struct Instance {
    answers: Answers,
    is_reached: bool,
}

/// The exchanges that fall to one client. An answer that comes to another is wrong.
struct Share<'a> {
    window: &'a mut Window,
    client: u64,
    senders: u64,
}

impl CrowdedCx {
    /// Returns once every client has exchanged capabilities.
    pub fn connect(
        node: SocketAddr,
        far_end: Vec<(&str, TcpListener)>,
        crowd: Crowd,
    ) -> Result<CrowdedCx> {
        let (clients, senders) = match crowd {
            Crowd::BusyPeers(peers) => (peers, peers),
            Crowd::QuietPeers(peers) => (peers, 1),
            Crowd::Instances(_) | Crowd::Idle(_) => (1, 1),
        };
        // As long as the usual client's, so the messages are too.
        let host = |client: usize| format!("c{client:04}.{REALM}");
        let mut load = CrowdedCx {
            links: Vec::new(),
            instances: Vec::new(),
            senders: (0..senders).map(|client| Uars::from(&host(client))).collect(),
            watcher: Watcher::new()?,
            ready: Vec::new(),
            unflushed: Vec::new(),
        };
        for (name, listener) in far_end {
            listener.set_nonblocking(true)?;
            let (stream, _) = rig::wait_for("the node to dial", || Ok(listener.accept().ok()))?;
            load.add(Link::new(stream, name)?)?;
            load.instances.push(Instance { answers: Answers::new(name), is_reached: false });
        }
        let mut nothing = Window::new(0);
        for client in 0..clients {
            load.add(Link::dial(&host(client), None, node)?)?;
            load.turn(Time::ZERO, &mut nothing)?;
        }
        rig::wait_for("the capabilities exchanges", || {
            load.turn(Time::ZERO, &mut nothing)?;
            Ok(load.links[load.instances.len()..].iter().all(Link::is_open).then_some(()))
        })?;
        Ok(load)
    }

    fn add(&mut self, link: Link) -> Result<()> {
        self.watcher.watch(link.descriptor(), self.links.len())?;
        self.unflushed.push(self.links.len());
        self.links.push(link);
        Ok(())
    }

    fn receive(&mut self, now: Time, key: usize, window: &mut Window) -> Result<Backlog> {
        let (link, senders) = (&mut self.links[key], self.senders.len() as u64);
        let backlog = match key.checked_sub(self.instances.len()) {
            Some(client) => {
                let mut share = Share { window, client: client as u64, senders };
                link.receive(|answer, _| Uars::check(now, answer, &mut share))?
            }
            None => link.receive(|request, out| {
                self.instances[key].is_reached = true;
                self.instances[key].answers.write(request, out);
            })?,
        };
        self.unflushed.extend((!link.output.is_empty()).then_some(key));
        if backlog == Backlog::More {
            self.watcher.repeat(key);
        }
        Ok(backlog)
    }

    fn fill(&mut self, now: Time, window: &mut Window) {
        let senders = self.senders.len() as u64;
        loop {
            let (next, client) = (window.next(), window.next() % senders);
            let key = self.instances.len() + client as usize;
            let mut share = Share { window, client, senders };
            self.senders[client as usize].fill(now, &mut share, &mut self.links[key].output);
            if window.next() == next {
                return;
            }
            self.unflushed.push(key);
        }
    }
}

impl Flow for CrowdedCx {
    fn turn(&mut self, now: Time, window: &mut Window) -> Result<Backlog> {
        let mut backlog = Backlog::Idle;
        self.watcher.poll(&mut self.ready)?;
        for at in 0..self.ready.len() {
            backlog = backlog.max(self.receive(now, self.ready[at], window)?);
        }
        self.fill(now, window);
        self.unflushed.iter().try_for_each(|&key| self.links[key].flush())?;
        self.unflushed.retain(|&key| !self.links[key].output.is_empty());
        Ok(backlog)
    }

    fn wake_on(&self) -> Vec<RawFd> {
        self.links.iter().map(Link::descriptor).collect()
    }

    fn unreached(&self) -> usize {
        self.instances.iter().filter(|it| !it.is_reached).count()
    }
}

impl Share<'_> {
    #[inline]
    fn has(&self, serial: Serial) -> bool {
        serial % self.senders == self.client
    }
}

impl Ledger for Share<'_> {
    #[inline]
    fn open(&mut self, now: Time) -> Option<Serial> {
        self.has(self.window.next()).then(|| self.window.open(now))?
    }

    #[inline]
    fn advance(&mut self, now: Time, serial: Serial, step: u8, steps: u8) -> bool {
        self.has(serial) && self.window.advance(now, serial, step, steps)
    }

    fn fail(&mut self, serial: Option<Serial>, message: &[u8]) {
        self.window.fail(serial, message);
    }
}
