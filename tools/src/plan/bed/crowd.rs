//! All the phones and application servers, on one thread: who does what next, and whose a message is.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::os::fd::RawFd;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use imsplane_hw::clock::Time;
use imsplane_hw::kernel::{KernelPort, Sharing};
use imsplane_hw::port::{BURST, Datagram, Port};

use super::exchange::{Account, Exchange, Link, PHONES, SERVERS};
use super::handset::{self, respond};
use super::nodes::Addresses;
use super::server;
use crate::ims::text::Text;
use crate::ims::users::User;
use crate::load::{Backlog, Flow, Ledger, Window};
use crate::plan::procedure::{Kind, Party, Procedure};

pub struct Crowd {
    port: KernelPort,
    people: People,
}

struct People {
    addresses: Addresses,
    link: Link,
    accounts: Vec<Account>,
    /// A user is in one of these three, unless they are in the midst of a REGISTER's procedure.
    absent: VecDeque<User>,
    visiting: VecDeque<User>,
    settled: VecDeque<User>,
    /// The settled users again, by their S-CSCF.
    sides: [Vec<User>; 2],
    waiting: std::vec::IntoIter<Procedure>,
    open: HashMap<u64, Exchange>,
    /// The ids of this shift's procedures are their serials plus `first_id`.
    first_id: u64,
    next_id: u64,
}

/// One list of procedures' turn with the crowd.
pub struct Shift(Rc<RefCell<Crowd>>);

impl Crowd {
    pub fn new(addresses: &Addresses, users: u64) -> Result<Crowd> {
        let [phones, servers, pcscf] =
            [Party::Phone, Party::Server, Party::Pcscf].map(|it| addresses.of(it));
        let mut absent = Vec::from_iter((0..users).map(User));
        // Neighbours in the store would be cheaper to serve than real users are.
        fastrand::Rng::with_seed(users).shuffle(&mut absent);
        let people = People {
            addresses: *addresses,
            link: Link::new(phones, pcscf),
            accounts: vec![Account::default(); users as usize],
            absent: absent.into(),
            visiting: VecDeque::new(),
            settled: VecDeque::new(),
            sides: Default::default(),
            waiting: Default::default(),
            open: HashMap::new(),
            first_id: 0,
            next_id: 0,
        };
        let port = KernelPort::open(&[phones, servers], Sharing::default(), Default::default())?;
        Ok(Crowd { port, people })
    }

    pub fn begin(crowd: &Rc<RefCell<Crowd>>, procedures: Vec<Procedure>) -> Shift {
        let people = &mut crowd.borrow_mut().people;
        (people.waiting, people.first_id) = (procedures.into_iter(), people.next_id);
        Shift(crowd.clone())
    }

    pub fn absent_and_visiting(&self) -> (usize, usize) {
        (self.people.absent.len(), self.people.visiting.len())
    }

    /// Those who have registered stay for good.
    pub fn settle_visitors(&mut self) -> Result<()> {
        let People { addresses, accounts, visiting, settled, sides, .. } = &mut self.people;
        let first = addresses.of(Party::Scscf).to_string();
        for user in visiting.drain(..) {
            sides[usize::from(accounts[user.0 as usize].route.contains(&first))].push(user);
            settled.push_back(user);
        }
        ensure!(sides.iter().all(|it| !it.is_empty()), "one S-CSCF has all the users");
        Ok(())
    }
}

impl Flow for Shift {
    fn turn(&mut self, now: Time, window: &mut Window) -> Result<Backlog> {
        let Crowd { port, people } = &mut *self.0.borrow_mut();
        let mut received = 0;
        port.receive(now, &mut |burst| {
            received += burst.datagrams.len();
            for &datagram in burst.datagrams {
                if people.handle(now, datagram, window).is_none() {
                    window.fail(None, datagram.payload);
                }
            }
        });
        while people.waiting.len() > 0 && window.open(now).is_some() {
            people.start_next().context("no user is left for the next procedure")?;
        }
        port.send(now, &mut people.link.outbox);
        Ok(match received {
            0 => Backlog::Idle,
            _ if received < BURST / 3 => Backlog::CaughtUp,
            _ => Backlog::More,
        })
    }

    fn wake_on(&self) -> Vec<RawFd> {
        self.0.borrow().port.wake_on()
    }
}

impl People {
    fn start_next(&mut self) -> Option<()> {
        let (procedure, id) = (self.waiting.next()?, self.next_id);
        self.next_id += 1;
        let ends = match procedure.kind {
            Kind::Registration => [self.absent.pop_front()?; 2],
            Kind::Reregistration => [self.settled.pop_front()?; 2],
            Kind::Deregistration => [self.visiting.pop_front()?; 2],
            Kind::Call | Kind::Message => {
                let draw = |side: u64| fastrand::choice(&self.sides[side as usize % 2]).copied();
                [draw(id)?, draw(id + 1)?]
            }
        };
        let account = &mut self.accounts[ends[0].0 as usize];
        self.open.insert(id, Exchange::start(id, procedure, ends, account, &mut self.link));
        Some(())
    }

    /// None if the message is wrong.
    fn handle(&mut self, now: Time, datagram: Datagram<'_>, window: &mut Window) -> Option<()> {
        let (text, Datagram { socket, remote, .. }) = (Text::read(datagram.payload)?, datagram);
        let link = &mut self.link;
        match (socket, text.kind()) {
            (_, "100") => return Some(()),
            (_, "OPTIONS") => {
                return link.send(socket, remote, |out| respond(&text, "200 OK", out));
            }
            (PHONES, "NOTIFY" | "MESSAGE" | "BYE") | (SERVERS, "REGISTER") => {
                link.send(socket, remote, |out| respond(&text, "200 OK", out))?;
            }
            (_, "INVITE") => link.send(socket, remote, |out| handset::trying(&text, out))?,
            _ => {}
        }
        if socket == SERVERS && text.kind() != "REGISTER" {
            let at = self.addresses.of(Party::Server);
            return link.send(socket, remote, |out| server::relay(at, &text, out));
        }
        let id = match text.value("CSeq: ")?.split_once(' ')?.1 {
            "REGISTER" if socket == PHONES => text.serial()?,
            // These have Call-IDs that are older than the procedure, or not ours.
            "REGISTER" | "SUBSCRIBE" | "NOTIFY" => {
                let user = User::named_in(text.value("To: ")?)?;
                self.accounts.get(user.0 as usize)?.last_procedure
            }
            _ => text.serial()?,
        };
        // After a stall, a node may repeat what belongs to a procedure that is over.
        let Some(exchange) = self.open.get_mut(&id) else { return Some(()) };
        let (user, kind) = (exchange.ends[0], exchange.kind);
        exchange.follow(&text, &mut self.accounts[user.0 as usize], link)?;
        if exchange.is_over() {
            self.open.remove(&id);
            window.advance(now, id - self.first_id, 1, 1);
            match kind {
                Kind::Registration => self.visiting.push_back(user),
                Kind::Reregistration => self.settled.push_back(user),
                Kind::Deregistration => self.absent.push_back(user),
                Kind::Call | Kind::Message => {}
            }
        }
        Some(())
    }
}
