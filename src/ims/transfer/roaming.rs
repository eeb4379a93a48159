//! Between operators. A home CFS subscribes at each partner whose P-CSCFs serve its users. That one
//! announces its orders about those P-CSCFs, and the home CFS moves its own users.
//!
//! Each request is a [`Letter`] to the other's network, so the signature says who sent it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Desk;
use super::api::{Amount, Cause, MAX_NODES, NewOrder, Node, Refusal, Role};
use super::mailbox::{Errand, Mailbox, Outgoing, Response};
use super::ordering::Draft;
use super::plan::LEAST_PERCENT;
use super::record::Record;
use super::runner::Figures;
use super::signed::{Flaw, Letter, Statement};
use crate::control::config::transfer::Partner;
use crate::control::node::Boot;
use crate::store::{Access, OrderRow};
use crate::wire::sip::{Fields, Message, Request, Status};

pub const EVENT: &str = "cscf-transfer";
const SUBSCRIBE_FOR: Duration = Duration::from_secs(180);
const RETRY_AFTER: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(8);
const LETTER_LIFETIME: Duration = Duration::from_secs(30);
/// An order is announced while it runs, and for this long after it was made.
const ANNOUNCED_FOR: Duration = Duration::from_secs(120);
const MAX_ANNOUNCED: usize = 32;
const ONLY_PCSCFS: Status = Status::new(403, "Only Your Own P-CSCFs");
const STORE_FAILED: Status = Status::new(500, "Store Unavailable");

/// The body of a SUBSCRIBE. Each starts a new dialog, in place of the last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interest {
    pub call_id: String,
}

/// The body of a NOTIFY: all that are current.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Announcements {
    pub orders: Vec<Announcement>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Announcement {
    /// One that has been seen before changes nothing, but for being cancelled.
    pub id: String,
    pub from: Node,
    pub cause: Cause,
    /// The alternatives, each with its percentage of the users.
    pub to: Vec<(Node, f64)>,
    pub drain: bool,
    pub cancelled: bool,
}

impl Statement for Interest {
    const KIND: &'static str = "interest";
}

impl Statement for Announcements {
    const KIND: &'static str = "announcements";
}

/// A partner's subscription, as it is stored.
#[derive(Serialize, Deserialize)]
struct Subscription {
    call_id: String,
    from: String,
    to: String,
    issued: u64,
}

pub(super) struct Roaming {
    desk: Arc<Desk>,
    mailbox: Arc<Mailbox>,
    figures: Arc<Figures>,
    /// One for each partner.
    links: Vec<Link>,
    random: fastrand::Rng,
}

#[derive(Default)]
struct Link {
    subscribe: Exchange,
    notify: Exchange,
    /// The dialog and the content of the last NOTIFY, unless it failed.
    told: Option<(String, Vec<Announcement>)>,
}

#[derive(Default)]
struct Exchange {
    is_open: bool,
    not_before: Duration,
    has_failed: bool,
}

impl Roaming {
    pub fn new(
        desk: Arc<Desk>,
        mailbox: Arc<Mailbox>,
        figures: Arc<Figures>,
        boot: &Boot,
    ) -> Roaming {
        let links = desk.config.partners.iter().map(|_| Link::default()).collect();
        Roaming { desk, mailbox, figures, links, random: fastrand::Rng::with_seed(boot.seed) }
    }

    pub fn turn(&mut self, now: Duration) -> Result<(), Refusal> {
        let desk = self.desk.clone();
        if desk.config.partners.is_empty() {
            return Ok(());
        }
        let (visited, orders, subscriptions) = desk.store().transact(Access::Read, |store| {
            let partners = desk.config.partners.iter();
            let subscriptions =
                partners.map(|it| store.fact::<Subscription>(&subscription_key(it)));
            let subscriptions = subscriptions.collect::<Result<Vec<_>, _>>()?;
            Ok::<_, Refusal>((
                store.networks_in_use(now)?,
                store.latest_orders(MAX_ANNOUNCED)?,
                subscriptions,
            ))
        })?;
        let news = Vec::from_iter(orders.into_iter().filter_map(|it| announcement(now, it)));
        for (at, (partner, subscription)) in
            desk.config.partners.iter().zip(subscriptions).enumerate()
        {
            if visited.iter().any(|it| **it == *partner.network.0)
                && self.links[at].subscribe.begin(now)
            {
                self.subscribe(now, at);
            }
            let is_live =
                |it: &Subscription| now < Duration::from_millis(it.issued) + SUBSCRIBE_FOR;
            if let Some(subscription) = subscription.filter(is_live) {
                let (link, state) =
                    (&mut self.links[at], (subscription.call_id.clone(), news.clone()));
                if link.told.as_ref() != Some(&state) && link.notify.begin(now) {
                    link.told = Some(state);
                    self.notify(now, at, &subscription, news.clone());
                }
            }
        }
        Ok(())
    }

    pub fn handle_response(&mut self, now: Duration, tag: u64, response: &Response) {
        let (at, is_notify) = (tag as usize / 2, tag % 2 == 1);
        let Link { subscribe, notify, told } = &mut self.links[at];
        let (exchange, method) =
            if is_notify { (notify, "NOTIFY") } else { (subscribe, "SUBSCRIBE") };
        let has_failed = !response.is_success();
        if has_failed && !exchange.has_failed {
            let network = &*self.desk.config.partners[at].network;
            self.desk.warn(format!("a {method} to the CFS of {network} got {response}"));
        }
        let pause = match (has_failed, is_notify) {
            (true, _) => RETRY_AFTER,
            (false, true) => Duration::ZERO,
            (false, false) => SUBSCRIBE_FOR / 3,
        };
        *exchange = Exchange { is_open: false, not_before: now + pause, has_failed };
        told.take_if(|_| has_failed && is_notify);
    }

    /// Returns the reply, with its own headers.
    pub fn handle_request(
        &mut self,
        now: Duration,
        bytes: &[u8],
        to_tag: &str,
    ) -> (Status, String) {
        let Some(message) = Message::from_datagram(bytes) else {
            return (Status::bad_request("Not SIP"), String::new());
        };
        let outcome = Request::check(&message).and_then(|request| match request.method_name {
            _ if Fields::of(&message).value("Event") != Some(EVENT.as_bytes()) => {
                Err(Status::new(489, "Bad Event"))
            }
            b"SUBSCRIBE" => self.take_subscription(now, &request, to_tag),
            b"NOTIFY" => self.take_announcements(now, &message).map(|()| String::new()),
            _ => Err(Status::new(405, "Method Not Allowed")),
        });
        outcome.map(|lines| (Status::OK, lines)).unwrap_or_else(|status| {
            self.figures.steward.partner_refused.bump();
            self.desk.log.complain(move |f| write!(f, "the CFS refused: {}", status.reason));
            (status, String::new())
        })
    }

    fn subscribe(&mut self, now: Duration, at: usize) {
        let (config, call_id) =
            (&self.desk.config, format!("{:x}.{:x}", now.as_millis(), self.random.u64(..)));
        let (Partner { network, uri, .. }, own) = (&config.partners[at], config.name());
        let letter =
            Letter::new(&network.0, now, LETTER_LIFETIME, Interest { call_id: call_id.clone() });
        let lines = format!(
            "Event: {EVENT}\r\nExpires: {}\r\nContact: <{own}>\r\n",
            SUBSCRIBE_FOR.as_secs()
        );
        let end = [lines.as_bytes(), &letter.seal(config.key())].concat();
        let request = Outgoing::new(("SUBSCRIBE", &uri.0), &own.0, &call_id, &end, TIMEOUT);
        self.mailbox.send(Errand::Sip { tag: at as u64 * 2, request });
    }

    /// To where the configuration says, whatever the SUBSCRIBE's Contact.
    fn notify(&self, now: Duration, at: usize, dialog: &Subscription, orders: Vec<Announcement>) {
        let (config, Subscription { call_id, from, to, issued }) = (&self.desk.config, dialog);
        let (Partner { network, uri, .. }, own) = (&config.partners[at], config.name());
        // It rises, whichever of our CFSs sends it.
        let age = now.saturating_sub(Duration::from_millis(*issued));
        let (cseq, left) = (age.as_millis() + 1, SUBSCRIBE_FOR.saturating_sub(age).as_secs());
        let head = format!(
            "From: {to}\r\nTo: {from}\r\nCall-ID: {call_id}\r\nCSeq: {cseq} NOTIFY\r\nEvent: {EVENT}\r\n\
             Subscription-State: active;expires={left}\r\nContact: <{own}>\r\n"
        );
        let letter = Letter::new(&network.0, now, LETTER_LIFETIME, Announcements { orders });
        let rest = [head.as_bytes(), &letter.seal(config.key())].concat();
        let request = Outgoing { method: "NOTIFY", uri: uri.to_string(), rest, timeout: TIMEOUT };
        self.mailbox.send(Errand::Sip { tag: at as u64 * 2 + 1, request });
    }

    fn take_subscription(
        &self,
        now: Duration,
        request: &Request<'_>,
        to_tag: &str,
    ) -> Result<String, Status> {
        let (partner, letter) = self.open::<Interest>(now, request.message)?;
        let fields = Fields::of(request.message);
        let text = |name| {
            let text = str::from_utf8(fields.value(name)?).ok()?;
            (text.len() <= 512 && !text.contains(char::is_control)).then(|| text.to_owned())
        };
        let (from, to) = text("From").zip(text("To")).ok_or(Status::bad_request("Bad Dialog"))?;
        let (key, Interest { call_id }) = (subscription_key(partner), letter.statement);
        let is_its_own = text("Call-ID").as_ref() == Some(&call_id);
        let new = Subscription { call_id, from, to: to + ";tag=" + to_tag, issued: letter.issued };
        let is_taken = self.desk.store().transact(Access::Provision, |store| {
            let is_newer =
                store.fact::<Subscription>(&key)?.is_none_or(|old| old.issued < new.issued);
            (is_its_own && is_newer).then(|| store.set_fact(&key, &new)).transpose()
        });
        is_taken.map_err(|_| STORE_FAILED)?.ok_or(Status::new(403, "Replayed"))?;
        let own = self.desk.config.name();
        Ok(format!("Expires: {}\r\nContact: <{own}>\r\n", SUBSCRIBE_FOR.as_secs()))
    }

    fn take_announcements(&self, now: Duration, message: &Message<'_>) -> Result<(), Status> {
        let (partner, letter) = self.open::<Announcements>(now, message)?;
        let orders = letter.statement.orders;
        let ours = self.desk.store().transact(Access::Read, |store| self.desk.inventory(store));
        let ours = Vec::from_iter(ours.map_err(|_| STORE_FAILED)?.iter().map(|it| it.node.place()));
        let is_allowed = |it: &Announcement| {
            let mut nodes = it.to.iter().map(|it| &it.0).chain([&it.from]);
            (1..=MAX_NODES).contains(&it.to.len())
                && it.to.iter().all(|(node, _)| node.place() != it.from.place())
                && it.id.len() <= 64
                && it.id.bytes().all(|byte| byte.is_ascii_graphic())
                && nodes.all(|it| {
                    it.role == Role::Pcscf && it.check().is_ok() && !ours.contains(&it.place())
                })
        };
        if orders.len() > MAX_ANNOUNCED || !orders.iter().all(is_allowed) {
            return Err(ONLY_PCSCFS);
        }
        // The oldest first. One that must wait for an earlier order comes again with the next NOTIFY.
        let outcomes = Vec::from_iter(orders.iter().rev().map(|it| self.follow(now, partner, it)));
        outcomes.into_iter().collect::<Result<(), _>>().map_err(|why| match why {
            Refusal::Store(_) => STORE_FAILED,
            Refusal::Conflict(_) => Status::new(491, "An Earlier Order Is Running"),
            Refusal::Invalid(_) | Refusal::Unknown(_) => Status::bad_request("Bad Shares"),
        })
    }

    fn follow(&self, now: Duration, partner: &Partner, it: &Announcement) -> Result<(), Refusal> {
        let (desk, network) = (&self.desk, &*partner.network.0);
        let origin = &format!("{network} {}", it.id);
        match desk
            .store()
            .transact(Access::Read, |store| store.order_by_origin::<Record>(origin))?
        {
            Some(known) if it.cancelled && known.body.order.state.is_open() => {
                return desk
                    .store()
                    .transact(Access::Write, |store| Ok(store.cancel_order(known.id)?));
            }
            None if !it.cancelled => {}
            _ => return Ok(()),
        }
        let room = u64::from(u32::MAX);
        let to = it
            .to
            .iter()
            .map(|(node, percent)| (node.clone(), Some(Amount::Percent(*percent)), room));
        // A partner may not have our users detached.
        let terms = &NewOrder {
            cause: it.cause,
            drain: it.drain,
            reattach: Some(false),
            ..NewOrder::default()
        };
        let (from, to) = (it.from.clone(), to.collect());
        desk.place(now, Draft { terms, from, to, ordered_by: network, origin: Some(origin) })?;
        self.figures.steward.partner_orders.bump();
        Ok(())
    }

    fn open<T: Statement>(
        &self,
        now: Duration,
        message: &Message<'_>,
    ) -> Result<(&Partner, Letter<T>), Status> {
        let config = &self.desk.config;
        let mut letters = (config.partners.iter()).map(|it| {
            Letter::open(message, &[*it.key], config.network(), now).map(|letter| (it, letter))
        });
        let found = letters.find(|it| !matches!(it, Err(Flaw::Forged)));
        found.unwrap_or(Err(Flaw::Forged)).map_err(|flaw| Status::new(403, flaw.phrase()))
    }
}

impl Exchange {
    fn begin(&mut self, now: Duration) -> bool {
        let may =
            !self.is_open && (self.not_before <= now || self.not_before > now + SUBSCRIBE_FOR);
        self.is_open |= may;
        may
    }
}

fn subscription_key(partner: &Partner) -> String {
    format!("subscription {}", *partner.network)
}

/// An order in numbers of users says nothing about another operator's.
fn announcement(now: Duration, row: OrderRow<Record>) -> Option<Announcement> {
    let Record { order, network, fractions, is_in_users, .. } = row.body;
    let is_current =
        order.state.is_open() || now < Duration::from_millis(order.created) + ANNOUNCED_FOR;
    let to = order.to.into_iter().zip(fractions).filter(|it| it.1 * 100.0 >= LEAST_PERCENT);
    (is_current && order.from.role == Role::Pcscf && network.is_empty() && !is_in_users).then(
        || Announcement {
            id: format!("{}.{}", order.created, row.id),
            from: order.from,
            cause: order.cause,
            to: to.map(|(it, fraction)| (it.node, (fraction * 100.0).min(100.0))).collect(),
            drain: order.drain,
            cancelled: row.is_cancelled,
        },
    )
}
