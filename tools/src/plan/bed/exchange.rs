//! One procedure under way: what must still arrive, and what the phones send upon it.

use std::net::SocketAddr;

use imsplane_hw::outbox::Outbox;

use super::handset::{Dialog, Handset, NOTE};
use super::server;
use crate::ims::phones::Phones;
use crate::ims::text::Text;
use crate::ims::users::User;
use crate::plan::procedure::{Kind, Procedure};

/// The stand-ins' sockets.
pub const PHONES: usize = 0;
pub const SERVERS: usize = 1;

pub struct Link {
    pub outbox: Outbox,
    handset: Handset,
    pcscf: SocketAddr,
}

/// What a phone remembers between procedures.
#[derive(Clone, Default)]
pub struct Account {
    /// The last that began with a REGISTER.
    pub last_procedure: u64,
    /// The Service-Route.
    pub route: Box<str>,
    subscription: Dialog,
    /// The procedure that began it, and the CSeqs of its last SUBSCRIBE and NOTIFY.
    subscribed_in: u64,
    subscribes: u32,
    notifies: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Event {
    Challenged,
    Registered,
    Subscribed,
    /// By its CSeq.
    Notified(u32),
    /// By the server.
    Told(u8),
    /// At the callee.
    Delivered,
    Ringing,
    Acknowledged,
    /// The 200 of a call's or a message's request, by its CSeq.
    Answered(u32),
}

pub struct Exchange {
    pub kind: Kind,
    /// The caller and the callee, or one user twice.
    pub ends: [User; 2],
    id: u64,
    servers: u8,
    bye: u32,
    dialog: Dialog,
    awaited: Vec<Event>,
}

impl Link {
    pub fn new(phones: SocketAddr, pcscf: SocketAddr) -> Link {
        Link { outbox: Outbox::default(), handset: Handset::new(phones), pcscf }
    }

    pub fn send(
        &mut self,
        socket: usize,
        to: SocketAddr,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Option<()> {
        self.outbox.push(socket, to, write).ok()
    }

    /// Should the outbox refuse it, that shows as a loss.
    fn speak(&mut self, write: impl FnOnce(&Handset, &mut Vec<u8>)) {
        let _ = self.outbox.push(PHONES, self.pcscf, |out| write(&self.handset, out));
    }
}

impl Exchange {
    /// `account` is that of the first of `ends`.
    pub fn start(
        id: u64,
        procedure: Procedure,
        ends: [User; 2],
        account: &mut Account,
        link: &mut Link,
    ) -> Exchange {
        let (kind, servers) = (procedure.kind, procedure.servers as u8);
        let bye = 2 + procedure.mid_call_requests as u32;
        let mut awaited = match kind {
            Kind::Message => vec![Event::Delivered, Event::Answered(1)],
            Kind::Call => [Event::Delivered, Event::Ringing, Event::Acknowledged]
                .into_iter()
                .chain((1..=bye).map(Event::Answered))
                .collect(),
            Kind::Deregistration => vec![Event::Challenged, Event::Registered],
            _ => vec![Event::Challenged, Event::Registered, Event::Subscribed],
        };
        if kind == Kind::Registration {
            *account = Account { subscribed_in: id, ..Account::default() };
        }
        if kind.sends_register() {
            // A refresh is reported, and so is the refresh of the subscription.
            let first = account.notifies + 1;
            account.notifies += if kind == Kind::Reregistration { 2 } else { 1 };
            awaited.extend((first..=account.notifies).map(Event::Notified));
            awaited.extend((0..servers).map(Event::Told));
            (account.last_procedure, account.subscribes) = (id, account.subscribes + 1);
        }
        let exchange =
            Exchange { kind, ends, id, servers, bye, dialog: Dialog::default(), awaited };
        link.speak(|phone, out| match kind {
            Kind::Call => phone.invite(id, ends, &account.route, servers, out),
            Kind::Message => phone.message(id, ends, &account.route, servers, out),
            _ => exchange.register(phone, None, out),
        });
        exchange
    }

    pub fn is_over(&self) -> bool {
        self.awaited.is_empty()
    }

    /// None if the message is wrong. One that is right but repeated changes nothing.
    pub fn follow(
        &mut self,
        text: &Text<'_>,
        account: &mut Account,
        link: &mut Link,
    ) -> Option<()> {
        let (cseq, method) = text.value("CSeq: ")?.split_once(' ')?;
        match self.kind.sends_register() {
            true => self.follow_registration(text, (method, cseq.parse().ok()?), account, link),
            false => self.follow_session(text, (method, cseq.parse().ok()?), link),
        }
    }

    /// False if it was not awaited.
    fn take(&mut self, event: Event) -> bool {
        let at = self.awaited.iter().position(|&it| it == event);
        at.map(|at| self.awaited.swap_remove(at)).is_some()
    }

    fn register(&self, phone: &Handset, credentials: Option<&str>, out: &mut Vec<u8>) {
        let is_leaving = self.kind == Kind::Deregistration;
        phone.register((self.id, self.ends[0]), (self.servers, is_leaving), credentials, out);
    }

    fn follow_registration(
        &mut self,
        text: &Text<'_>,
        (method, cseq): (&str, u32),
        account: &mut Account,
        link: &mut Link,
    ) -> Option<()> {
        let (id, user, stays) = (self.id, self.ends[0], self.kind != Kind::Deregistration);
        let contact = Phones::contact(user);
        let is_of_subscription = text.serial() == Some(account.subscribed_in);
        match (text.kind(), method) {
            ("401", "REGISTER") if cseq == 1 => {
                let credentials = link.handset.phones.credentials(user, text)?;
                if self.take(Event::Challenged) {
                    link.speak(|phone, out| self.register(phone, Some(&credentials), out));
                }
            }
            ("200", "REGISTER") => {
                require(text.all("Contact: ").any(|it| it.contains(&contact)) == stays)?;
                if self.take(Event::Registered) && stays {
                    account.route = text.value("Service-Route: ")?.into();
                    let Account { route, subscribes, subscription, .. } = &*account;
                    link.speak(|phone, out| match self.kind {
                        Kind::Registration => phone.subscribe((id, user), route, out),
                        _ => phone.resubscribe((id, user), *subscribes, subscription, out),
                    });
                }
            }
            ("200", "SUBSCRIBE") => {
                let is_new = is_of_subscription && cseq == account.subscribes;
                if is_new && self.take(Event::Subscribed) && self.kind == Kind::Registration {
                    account.subscription = Dialog::of(text)?;
                }
            }
            ("NOTIFY", _) => {
                if is_of_subscription && self.take(Event::Notified(cseq)) {
                    let is_active = text.value("Subscription-State: ")?.starts_with("active");
                    require(is_active == stays && text.body.contains(&contact))?;
                }
            }
            ("REGISTER", _) => {
                if (text.value("Expires: ")? != "0") == stays {
                    self.take(Event::Told(server::addressee(text)?));
                }
            }
            _ => return None,
        }
        Some(())
    }

    fn follow_session(
        &mut self,
        text: &Text<'_>,
        (method, cseq): (&str, u32),
        link: &mut Link,
    ) -> Option<()> {
        let ([caller, callee], sdp) = (self.ends, link.handset.phones.sdp);
        let has_sdp = matches!(method, "INVITE" | "UPDATE");
        if text.kind() == method {
            let body = if method == "MESSAGE" {
                NOTE
            } else if has_sdp {
                sdp
            } else {
                ""
            };
            require(text.uri() == Phones::contact(callee) && text.body == body)?;
            require(server::visits(text) == usize::from(self.servers))?;
        }
        match text.kind() {
            "INVITE" | "MESSAGE" => {
                let number = format!("+1{caller}");
                require(text.all("P-Asserted-Identity: ").any(|it| it.contains(&number)))?;
                if self.take(Event::Delivered) && self.kind == Kind::Call {
                    for status in ["180 Ringing", "200 OK"] {
                        link.speak(|phone, out| phone.answer(text, callee, status, out));
                    }
                }
            }
            "UPDATE" => link.speak(|phone, out| phone.answer(text, callee, "200 OK", out)),
            "BYE" => {}
            "ACK" => drop(self.take(Event::Acknowledged)),
            "180" => drop(self.take(Event::Ringing)),
            "200" => {
                require(!has_sdp || text.body == sdp)?;
                if self.take(Event::Answered(cseq)) && has_sdp {
                    if method == "INVITE" {
                        self.dialog = Dialog::of(text)?;
                        link.speak(|phone, out| {
                            phone.follow(self.id, ("ACK", 1), &self.dialog, out)
                        });
                    }
                    let next = (if cseq + 1 == self.bye { "BYE" } else { "UPDATE" }, cseq + 1);
                    link.speak(|phone, out| phone.follow(self.id, next, &self.dialog, out));
                }
            }
            _ => return None,
        }
        Some(())
    }
}

fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}
