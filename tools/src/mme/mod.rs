//! A stand-in for an MME or an SGSN. Its S6a, S6d and MAP are real, and its radio is a list of
//! [`Event`]s, which the owner passes on to the phones.

mod map;
mod messages;
pub mod process;

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;

use anyhow::Result;
use imsplane::internal::wire::diameter::{Message, command, result};
pub use messages::RE_ATTACH_PROCEDURE;
use messages::{Order, Sender};

use crate::diameter::link::Link;
use crate::load::Backlog;

/// Attaches that may be under way at once. The others wait their turn.
const WINDOW: usize = 512;

/// Fifteen digits, with any leading zeros left out.
pub type Imsi = u64;

#[derive(Clone, Copy, Default, clap::Args)]
pub struct Manner {
    /// Speak S6d, not S6a
    #[arg(long)]
    pub sgsn: bool,
    /// Answer a CLR that asks for a re-attach only once that is done
    #[arg(long)]
    pub answers_late: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Attached(Imsi),
    /// The phone has a new connection to the IMS, and must find a P-CSCF and register.
    Reattached(Imsi),
    Detached(Imsi),
    /// By the HSS, with this result.
    Refused(Imsi, u32),
}

pub struct Mme {
    link: Link,
    phones: Phones,
}

struct Phones {
    sender: Sender,
    answers_late: bool,
    known: HashMap<Imsi, Presence>,
    waiting: VecDeque<Attach>,
    /// By Hop-by-Hop id.
    under_way: HashMap<u32, Attach>,
    /// Answers to CLRs, until the phone is back.
    owed: HashMap<Imsi, Vec<u8>>,
    events: Vec<Event>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    Here,
    Returning,
    /// It is on the other radio, and paging does not find it.
    Away,
}

#[derive(Clone, Copy)]
struct Attach {
    imsi: Imsi,
    is_initial: bool,
}

impl Mme {
    /// Connects to the HSS or its proxy.
    pub fn dial(host: &str, from: Option<IpAddr>, to: SocketAddr, manner: Manner) -> Result<Mme> {
        let phones = Phones {
            sender: Sender::new(host, manner.sgsn),
            answers_late: manner.answers_late,
            known: HashMap::new(),
            waiting: VecDeque::new(),
            under_way: HashMap::new(),
            owed: HashMap::new(),
            events: Vec::new(),
        };
        Ok(Mme { link: Link::dial(host, from, to)?, phones })
    }

    pub fn is_open(&self) -> bool {
        self.link.is_open()
    }

    pub fn descriptor(&self) -> RawFd {
        self.link.descriptor()
    }

    /// AIR and ULR, which end in [`Event::Attached`] or [`Event::Refused`].
    pub fn attach(&mut self, imsi: Imsi) {
        self.phones.waiting.push_back(Attach { imsi, is_initial: true });
    }

    /// The same for a phone that comes from the other radio, and stays known there.
    pub fn arrive(&mut self, imsi: Imsi) {
        self.phones.waiting.push_back(Attach { imsi, is_initial: false });
    }

    /// The phone goes to the other radio, and stays known here.
    pub fn leave(&mut self, imsi: Imsi) {
        self.phones.known.entry(imsi).and_modify(|it| *it = Presence::Away);
    }

    /// Reads and writes once, without blocking. Fails if the connection has.
    pub fn turn(&mut self, mut on_event: impl FnMut(Event)) -> Result<Backlog> {
        let Mme { link, phones } = self;
        let backlog = link.receive(|message, out| match message.header().is_request() {
            true => phones.handle_request(message, out),
            false => phones.handle_answer(message, out),
        })?;
        while link.is_open()
            && phones.under_way.len() < WINDOW
            && let Some(attach) = phones.waiting.pop_front()
        {
            phones.under_way.insert(phones.sender.air(attach.imsi, &mut link.output), attach);
        }
        link.flush()?;
        phones.events.drain(..).for_each(&mut on_event);
        Ok(backlog)
    }
}

impl Phones {
    fn handle_answer(&mut self, answer: Message<'_>, out: &mut Vec<u8>) {
        let header = answer.header();
        let Some(attach) = self.under_way.remove(&header.hop_by_hop) else { return };
        let imsi = attach.imsi;
        let event = match messages::result_of(answer) {
            result::SUCCESS if header.command == command::AUTHENTICATION_INFORMATION => {
                self.under_way.insert(self.sender.ulr(imsi, attach.is_initial, out), attach);
                return;
            }
            result::SUCCESS => match self.known.insert(imsi, Presence::Here) {
                Some(Presence::Returning) => Event::Reattached(imsi),
                _ => Event::Attached(imsi),
            },
            code => {
                self.known.remove(&imsi);
                Event::Refused(imsi, code)
            }
        };
        self.events.push(event);
        out.extend(self.owed.remove(&imsi).unwrap_or_default());
    }

    fn handle_request(&mut self, request: Message<'_>, out: &mut Vec<u8>) {
        let (imsi, order) = match Order::of(request) {
            Ok(order) => order,
            Err(code) => return self.sender.answer(request, code, out),
        };
        let mut out = out;
        match order {
            Order::Cancel { reattach } => {
                if self.cancel(imsi, reattach) && self.answers_late {
                    out = self.owed.entry(imsi).or_default();
                }
            }
            Order::InsertData { .. } if !self.known.contains_key(&imsi) => {
                return self.sender.answer_unknown_user(request, out);
            }
            // Only the IMS's PDN connection is made anew (TS 23.380 5.4.2.1).
            Order::InsertData { reconnect } => {
                let is_found = reconnect && self.known[&imsi] == Presence::Here;
                self.events.extend(is_found.then_some(Event::Reattached(imsi)));
            }
        }
        self.sender.answer(request, result::SUCCESS, out);
    }

    /// Returns whether the phone is on its way back.
    fn cancel(&mut self, imsi: Imsi, reattach: bool) -> bool {
        let Some(presence) = self.known.remove(&imsi) else { return false };
        let is_returning = reattach && presence != Presence::Away;
        if presence != Presence::Returning {
            self.events.push(Event::Detached(imsi));
            self.waiting.extend(is_returning.then_some(Attach { imsi, is_initial: true }));
        }
        self.known.extend(is_returning.then_some((imsi, Presence::Returning)));
        is_returning
    }
}
