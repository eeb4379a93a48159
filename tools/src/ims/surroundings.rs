//! All that is around the node under test, on one thread: the phones behind their P-CSCF, an
//! I-CSCF, an application server and an HSS. It never retransmits.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;

use anyhow::Result;
use imsplane_hw::clock::Time;
use imsplane_hw::port::{BURST, Datagram, Port};

use super::hss::Hss;
use super::phones::Phones;
use super::text::{NO_BODY, Post, Text, put};
use super::users::{DOMAIN, User};
use crate::load::{Backlog, Flow, Ledger, SegmentingPort, Window};

/// The sockets, in the order of [`Surroundings::new`]'s addresses.
const PCSCF: usize = 0;
const ICSCF: usize = 1;

/// What the node is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Proxy,
    Scscf,
    /// All the CSCFs, which hear from the phones themselves.
    Core,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    /// Each user once.
    Register,
    Subscribe,
    /// Between any two, without end.
    Call,
}

/// The kinds of datagram, in the order in which they leave.
enum Kind {
    Opening,
    Credentials,
    Relayed,
    Ringing,
    Answer,
    Ack,
    Bye,
    Ok,
}

pub struct Surroundings {
    port: SegmentingPort,
    hss: Option<Hss>,
    turns: u64,
    parties: Parties,
}

struct Parties {
    subject: Subject,
    users: u64,
    phones: Phones,
    icscf: SocketAddr,
    post: Post,
    /// By user: the Service-Route.
    routes: Vec<Box<str>>,
    task: Task,
    /// The identifiers of this task's exchanges are their serials plus `first_id`.
    first_id: u64,
    next_id: u64,
    acks_in_flight: i64,
}

/// One task's turn with the surroundings.
pub struct Shift(Rc<RefCell<Surroundings>>);

impl Surroundings {
    /// The addresses are the P-CSCF's, the I-CSCF's and the application server's.
    pub fn new(
        subject: Subject,
        node: SocketAddr,
        users: u64,
        addresses: [SocketAddr; 3],
        hss: Option<Hss>,
    ) -> Result<Surroundings> {
        let [pcscf, icscf, _] = addresses;
        let parties = Parties {
            subject,
            users,
            phones: Phones::new(pcscf, (subject != Subject::Core).then_some(icscf)),
            icscf,
            post: Post { node, outboxes: Default::default() },
            routes: vec![format!("<sip:{node};lr>").into(); users as usize],
            task: Task::Register,
            first_id: 0,
            next_id: 0,
            acks_in_flight: 0,
        };
        Ok(Surroundings { port: SegmentingPort::open(&addresses)?, hss, turns: 0, parties })
    }

    pub fn serve_hss(&mut self) {
        self.hss.iter_mut().for_each(Hss::serve);
    }
}

impl Shift {
    pub fn begin(surroundings: &Rc<RefCell<Surroundings>>, task: Task) -> Shift {
        let parties = &mut surroundings.borrow_mut().parties;
        (parties.task, parties.first_id, parties.acks_in_flight) = (task, parties.next_id, 0);
        Shift(surroundings.clone())
    }
}

impl Flow for Shift {
    fn turn(&mut self, now: Time, window: &mut Window) -> Result<Backlog> {
        let this = &mut *self.0.borrow_mut();
        let (parties, mut received) = (&mut this.parties, 0);
        this.port.receive(now, &mut |burst| {
            received += burst.datagrams.len();
            burst.datagrams.iter().for_each(|&datagram| parties.handle(now, datagram, window));
        });
        while (parties.task == Task::Call || window.next() < parties.users)
            && let Some(serial) = window.open(now)
        {
            parties.start(serial);
        }
        parties.post.outboxes.iter_mut().for_each(|outbox| this.port.send(now, outbox));
        this.turns += 1;
        // Otherwise it has only watchdogs to answer.
        if parties.task == Task::Register || this.turns.is_multiple_of(1024) {
            this.serve_hss();
        }
        Ok(match received {
            0 => Backlog::Idle,
            _ if received < BURST / 3 => Backlog::CaughtUp,
            _ => Backlog::More,
        })
    }

    fn wake_on(&self) -> Vec<RawFd> {
        self.0.borrow().port.wake_on()
    }

    fn undelivered(&self) -> u64 {
        self.0.borrow().parties.acks_in_flight.max(0).unsigned_abs()
    }
}

impl Parties {
    /// The caller and the callee.
    fn ends(&self, id: u64) -> [User; 2] {
        let caller = User::drawn(id, self.users);
        let distance = 1 + User::drawn(id.wrapping_mul(id), self.users - 1).0;
        [caller, User((caller.0 + distance) % self.users)]
    }

    fn registering_socket(&self) -> usize {
        if self.subject == Subject::Core { PCSCF } else { ICSCF }
    }

    fn start(&mut self, serial: u64) {
        let (id, user) = (self.first_id + serial, User(serial));
        self.next_id = id + 1;
        let socket = if self.task == Task::Register { self.registering_socket() } else { PCSCF };
        let (ends, route) = (self.ends(id), |user: User| &*self.routes[user.0 as usize]);
        self.post.send(Kind::Opening as usize, socket, |out| match self.task {
            Task::Register => self.phones.register(id, user, None, out),
            Task::Subscribe => self.phones.subscribe(id, user, route(user), out),
            Task::Call => self.phones.invite(id, ends, route(ends[0]), out),
        });
    }

    fn handle(&mut self, now: Time, datagram: Datagram<'_>, window: &mut Window) {
        let Some(text) = Text::read(datagram.payload) else {
            return window.fail(None, datagram.payload);
        };
        match text.kind() {
            "100" => return,
            // A probe, and a third-party registration.
            "OPTIONS" | "REGISTER" => return self.accept(&text, datagram.socket),
            "NOTIFY" | "BYE" => self.accept(&text, datagram.socket),
            _ => {}
        }
        let Some(id) = text.serial() else { return window.fail(None, datagram.payload) };
        // After a stall, the node may repeat what belongs to an earlier task.
        let Some(serial) = id.checked_sub(self.first_id) else { return };
        // For the same reason, an answer that is right but out of turn is let pass.
        let mut advance = |step, steps| window.advance(now, serial, step, steps);
        let checked = match self.task {
            Task::Register => self.follow_registration(&text, id, User(serial), &mut advance),
            Task::Subscribe => follow_subscription(&text, User(serial), &mut advance),
            Task::Call if datagram.socket == ICSCF => self.relay(&text, id),
            Task::Call => self.follow_call(&text, id, &mut advance),
        };
        if checked.is_none() {
            window.fail(Some(serial), datagram.payload);
        }
    }

    fn accept(&mut self, request: &Text<'_>, socket: usize) {
        self.post.send(Kind::Ok as usize, socket, |out| {
            request.write_response("200 OK", "", out);
            out.extend_from_slice(NO_BODY.as_bytes());
        });
    }

    fn follow_registration(
        &mut self,
        text: &Text<'_>,
        id: u64,
        user: User,
        advance: &mut impl FnMut(u8, u8) -> bool,
    ) -> Option<()> {
        if text.kind() == "401" {
            let credentials = self.phones.credentials(user, text)?;
            if advance(1, 2) {
                let socket = self.registering_socket();
                let write = |out: &mut _| self.phones.register(id, user, Some(&credentials), out);
                self.post.send(Kind::Credentials as usize, socket, write);
            }
            return Some(());
        }
        let has = |name, wanted: &str| text.all(name).any(|it| it.contains(wanted));
        require(text.kind() == "200" && has("Contact: ", &Phones::contact(user)))?;
        require(has("P-Associated-URI: ", &format!("<tel:+1{user}>")))?;
        *self.routes.get_mut(user.0 as usize)? = text.value("Service-Route: ")?.into();
        advance(2, 2);
        Some(())
    }

    /// As an I-CSCF that has found the callee at the same S-CSCF.
    fn relay(&mut self, text: &Text<'_>, id: u64) -> Option<()> {
        let (icscf, node) = (self.icscf, self.post.node);
        let (kind, added, dropped) = match text.kind() {
            "INVITE" => {
                let via = format!("Via: SIP/2.0/UDP {icscf};branch=z9hG4bKi{id:010}\r\n");
                (Kind::Relayed, format!("{via}Route: <sip:{node};lr>\r\n"), "Route: ".to_owned())
            }
            "180" => (Kind::Ringing, String::new(), format!("Via: SIP/2.0/UDP {icscf};")),
            "200" => (Kind::Answer, String::new(), format!("Via: SIP/2.0/UDP {icscf};")),
            _ => return None,
        };
        self.post.send(kind as usize, ICSCF, |out| {
            put(out, format_args!("{}{added}", text.start_line));
            let kept = text.lines.iter().filter(|line| !line.starts_with(&dropped));
            kept.chain(&["\r\n", text.body]).for_each(|it| out.extend_from_slice(it.as_bytes()));
        });
        Some(())
    }

    fn follow_call(
        &mut self,
        text: &Text<'_>,
        id: u64,
        advance: &mut impl FnMut(u8, u8) -> bool,
    ) -> Option<()> {
        let [caller, callee] = self.ends(id);
        let Parties { phones, post, .. } = self;
        match (text.kind(), text.value("CSeq: ")?) {
            ("INVITE", _) => {
                let target = match self.subject {
                    Subject::Proxy => format!("sip:+1{callee}@{DOMAIN};user=phone"),
                    _ => Phones::contact(callee),
                };
                let number = format!("+1{caller}");
                require(text.all("P-Asserted-Identity: ").any(|it| it.contains(&number)))?;
                require(text.uri() == target && text.body == phones.sdp)?;
                if advance(1, 4) {
                    post.send(Kind::Ringing as usize, PCSCF, |out| {
                        phones.accept(text, callee, false, out)
                    });
                    post.send(Kind::Answer as usize, PCSCF, |out| {
                        phones.accept(text, callee, true, out)
                    });
                }
            }
            ("180", _) => drop(advance(2, 4)),
            ("200", "1 INVITE") => {
                require(text.body == phones.sdp && text.all("Record-Route: ").count() > 2)?;
                if advance(3, 4) {
                    self.acks_in_flight += 1;
                    post.send(Kind::Ack as usize, PCSCF, |out| {
                        phones.follow("ACK", id, callee, text, out)
                    });
                    post.send(Kind::Bye as usize, PCSCF, |out| {
                        phones.follow("BYE", id, callee, text, out)
                    });
                }
            }
            (method @ ("ACK" | "BYE"), _) => {
                require(text.uri() == Phones::contact(callee))?;
                self.acks_in_flight -= i64::from(method == "ACK");
            }
            ("200", "2 BYE") => drop(advance(4, 4)),
            _ => return None,
        }
        Some(())
    }
}

/// The 200 and the NOTIFY may come in either order.
fn follow_subscription(
    text: &Text<'_>,
    user: User,
    advance: &mut impl FnMut(u8, u8) -> bool,
) -> Option<()> {
    let is_active =
        || text.value("Subscription-State: ").is_some_and(|it| it.starts_with("active"));
    match text.kind() {
        "200" => {}
        "NOTIFY" => require(is_active() && text.body.contains(&Phones::contact(user)))?,
        _ => return None,
    }
    let _ = advance(1, 2) || advance(2, 2);
    Some(())
}

fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}
