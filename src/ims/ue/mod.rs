//! A small IMS phone over UDP (TS 24.229 5.1), with signalling and no media.
//!
//! It has no socket and no clock. Each method is given the time and an [`Output`], and the owner
//! calls [`Ue::handle_timeout`] at [`Ue::poll_deadline`]. Many can share an address, since
//! [`Ue::number_of`] says whom a datagram is for.

mod account;
mod call;
mod dialog;
mod event;
mod lcf;
mod parties;
mod received;
mod redial;
mod reg_event;
mod registration;
mod relocation;
mod replaced;
mod replacing;
mod restoration;
mod sdp;
mod transaction;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use account::{Account, Secret};
use call::Call;
pub use call::CallId;
use dialog::Dialog;
pub use event::{Cause, End, Event, Failure, Loss};
use imsplane_hw::clock::Time;
pub use lcf::Lcf;
use lcf::Moves;
use received::Received;
use reg_event::Subscription;
pub use registration::Binding;
use registration::Registration;
use replaced::Past;
use restoration::Restoration;
use transaction::{Purpose, Transactions};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::ims::transfer::signed;
use crate::wire::sip::{MAGIC_COOKIE, Message, Request, StartLine, Status};

const CAPABILITIES: &str =
    "Allow: INVITE, ACK, CANCEL, BYE, UPDATE, MESSAGE, NOTIFY, OPTIONS\r\nSupported: replaces\r\n";
/// Starts the user part of a contact, and is followed by the phone's number.
const CONTACT_PREFIX: &str = "ue-";

/// What many phones have in common.
#[derive(Clone, Debug)]
pub struct Settings {
    /// In order of preference. Requests from other addresses are dropped. With none it is a plain
    /// user agent, such as a gateway: it hears anyone, and sends where Route says.
    pub pcscfs: Vec<SocketAddr>,
    /// The registration to ask for, in seconds.
    pub expires: u32,
    /// Whether it subscribes to the state of its registration.
    pub subscribes: bool,
    /// Whether it answers at once, and not when told to.
    pub answers: bool,
    /// Whether dialogs have its public GRUU as their Contact.
    pub uses_gruu: bool,
    /// The longest wait after a first failure to register. It doubles with each further one.
    pub retry: Duration,
    /// How long a P-CSCF may be silent after a request, before it turns to the next. It is probed
    /// at half of this. With none, it has the 32 s of the transaction.
    pub patience: Option<Duration>,
    /// With one, a CFS can move it to another P-CSCF or S-CSCF.
    pub lcf: Option<Lcf>,
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            pcscfs: Vec::new(),
            expires: 600_000,
            subscribes: true,
            answers: true,
            uses_gruu: false,
            retry: Duration::from_secs(60),
            patience: None,
            lcf: None,
            seed: 0,
        }
    }
}

/// The owner empties it.
#[derive(Debug, Default)]
pub struct Output {
    pub datagrams: Vec<(SocketAddr, Vec<u8>)>,
    pub events: Vec<Event>,
}

#[derive(Debug)]
pub struct Ue {
    account: Account,
    address: SocketAddr,
    number: u32,
    settings: Arc<Settings>,
    random: fastrand::Rng,
    transactions: Transactions,
    registration: Registration,
    restoration: Restoration,
    subscription: Option<Box<Subscription>>,
    calls: Vec<Call>,
    last_call: CallId,
    past: Past,
    moves: Option<Box<Moves>>,
}

/// A request's own part, which follows the headers of its dialog.
#[derive(Clone, Copy, Default)]
struct Content<'a> {
    /// Whole lines.
    headers: &'a str,
    /// With its type.
    body: Option<(&'a str, &'a str)>,
}

impl Ue {
    /// `number` tells it from others at `address`. With the account, it also names the device: a
    /// new one with the same two has the same `+sip.instance`.
    pub fn new(account: Account, address: SocketAddr, number: u32, settings: Arc<Settings>) -> Ue {
        let name = format!("{} {address} {number}", account.private);
        let random = fastrand::Rng::with_seed(xxh3_64_with_seed(name.as_bytes(), settings.seed));
        Ue {
            registration: Registration::new(settings.expires),
            account,
            address,
            number,
            settings,
            random,
            transactions: Transactions::default(),
            restoration: Restoration::NONE,
            subscription: None,
            calls: Vec::new(),
            last_call: CallId(0),
            past: Past::default(),
            moves: None,
        }
    }

    /// The number of the phone that a datagram is for.
    pub fn number_of(datagram: &[u8]) -> Option<u32> {
        let message = Message::from_datagram(datagram)?;
        let text = match message.start_line {
            StartLine::Request { uri, .. } => {
                uri.strip_prefix(b"sip:")?.strip_prefix(CONTACT_PREFIX.as_bytes())?
            }
            StartLine::Response { .. } => message.top_via()?.branch.strip_prefix(MAGIC_COOKIE)?,
        };
        received::leading_number(text)
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    /// The URI that it registers.
    pub fn contact(&self) -> String {
        format!("sip:{CONTACT_PREFIX}{}@{}", self.number, self.address)
    }

    /// Sends a MESSAGE, which leads to one [`Event::MessageAnswered`]. `headers` are whole lines.
    pub fn message(&mut self, now: Time, to: &str, headers: &str, text: &str, out: &mut Output) {
        let content = Content { headers, body: Some(("text/plain", text)) };
        let mut dialog = self.open_dialog(now, to);
        self.send(now, &mut dialog, "MESSAGE", content, Purpose::Message, out);
    }

    pub fn handle_datagram(&mut self, now: Time, from: SocketAddr, bytes: &[u8], out: &mut Output) {
        let Some(message) = Message::from_datagram(bytes) else { return };
        let received = Received::new(&message, from);
        self.restoration.note_sign_of_life(from);
        match message.start_line {
            StartLine::Response { .. } if message.flaw.is_some() => {}
            StartLine::Response { code } => self.handle_response(now, code, &received, out),
            StartLine::Request { method: b"MESSAGE", .. }
                if received.has_type(signed::CONTENT_TYPE) =>
            {
                let is_heard = self.settings.lcf.is_some() || self.hears(from);
                if is_heard && Request::check(&message).is_ok() {
                    self.handle_move(now, &received, out);
                }
            }
            StartLine::Request { .. } if !self.hears(from) => {}
            StartLine::Request { method, .. } => match Request::check(&message) {
                Ok(request) => self.handle_request(now, &request, &received, out),
                Err(_) if method == b"ACK" || message.top_via().is_none() => {}
                Err(status) => self.reply(now, &received, status, out),
            },
        }
        self.handle_replacement_timeouts(now, out);
        self.report_move(now, out);
    }

    pub fn handle_timeout(&mut self, now: Time, out: &mut Output) {
        for purpose in self.transactions.handle_timeout(now, out) {
            self.conclude(now, purpose, Status::TIMEOUT.code, None, out);
        }
        self.handle_vigil_timeout(now, out);
        self.handle_registration_timeout(now, out);
        self.handle_subscription_timeout(now, out);
        self.handle_call_timeouts(now, out);
        self.handle_relocation_timeout(now, out);
        self.handle_replacement_timeouts(now, out);
        self.report_move(now, out);
    }

    pub fn poll_deadline(&self) -> Time {
        let timers = self.calls.iter().map(|call| call.deadline().min(call.replacement_deadline()));
        let timers = timers.chain(self.moves.as_deref().map(Moves::deadline));
        let timers = timers.chain(self.subscription.as_ref().map(|it| it.refresh_at));
        let timers = timers.chain([self.restoration.deadline()]);
        timers.fold(self.transactions.deadline().min(self.registration.deadline()), Time::min)
    }

    fn hears(&self, from: SocketAddr) -> bool {
        self.settings.pcscfs.is_empty() || self.known_pcscfs().any(|pcscf| pcscf.ip() == from.ip())
    }

    fn handle_response(&mut self, now: Time, code: u16, response: &Received, out: &mut Output) {
        if let Some(purpose) = self.transactions.handle_response(now, code, response, out) {
            self.conclude(now, purpose, code, Some(response), out);
        }
    }

    /// A request that timed out has the code 408 and no response.
    fn conclude(
        &mut self,
        now: Time,
        purpose: Purpose,
        code: u16,
        response: Option<&Received>,
        out: &mut Output,
    ) {
        let may_trigger =
            matches!(purpose, Purpose::Subscribe | Purpose::Message | Purpose::Replace(..));
        let trigger = response.filter(|_| may_trigger);
        if let Some(cause) = trigger.and_then(|it| self.binding()?.read_trigger(code, it)) {
            self.restore(now, cause, out);
        }
        match purpose {
            Purpose::Invite(call) => self.handle_invite_response(now, call, code, response, out),
            Purpose::Replace(call, attempt) => {
                self.handle_replacement_response(now, (call, attempt), code, response, out);
            }
            _ if code < 200 => {}
            Purpose::Retract(call) => self.handle_retraction(now, call, code, out),
            Purpose::Register => self.handle_register_response(now, code, response, out),
            Purpose::Subscribe => self.handle_subscribe_response(now, code, response, out),
            Purpose::Bye(call) => out.events.push(Event::Ended { call, end: End::HungUp(code) }),
            Purpose::Message => out.events.push(Event::MessageAnswered(code)),
            Purpose::Unheeded => {}
        }
    }

    fn handle_request(&mut self, now: Time, request: &Request, it: &Received, out: &mut Output) {
        if request.method_name == b"ACK" {
            self.transactions.handle_ack(it);
            return self.handle_ack(now, it, out);
        }
        if self.transactions.absorbs(it, out) {
            return;
        }
        let unknown =
            it.fields.values("Require").filter(|it| !it.eq_ignore_ascii_case(b"replaces"));
        let required = Vec::from_iter(unknown.map(received::text)).join(", ");
        match request.method_name {
            b"CANCEL" => self.handle_cancel(now, it, out),
            _ if !required.is_empty() => {
                let headers = &format!("Unsupported: {required}\r\n");
                self.reply_with(
                    now,
                    it,
                    Status::BAD_EXTENSION,
                    Content { headers, body: None },
                    out,
                );
            }
            b"INVITE" if request.to_tag.is_none() => self.handle_invite(now, it, out),
            b"INVITE" | b"UPDATE" | b"BYE" => self.handle_in_call(now, request, it, out),
            b"NOTIFY" if it.text("Event") == "restoration" => {
                self.handle_restoration_notify(now, it, out);
            }
            b"NOTIFY" => self.handle_notify(now, request.cseq, it, out),
            b"MESSAGE" => {
                self.reply(now, it, Status::OK, out);
                let text = received::text(it.message.body());
                out.events.push(Event::Message { from: it.sender(), text });
            }
            method => {
                let refusal = Status::new(405, "Method Not Allowed");
                let status = if method == b"OPTIONS" { Status::OK } else { refusal };
                self.reply_with(
                    now,
                    it,
                    status,
                    Content { headers: CAPABILITIES, body: None },
                    out,
                );
            }
        }
    }

    /// Differs from those of an earlier life with the same seed.
    fn token(&mut self, now: Time) -> u64 {
        self.random.u64(..) ^ now.as_nanos()
    }

    /// Between half of `longest` and all of it, so that phones do not act in step.
    fn jitter(&mut self, longest: Duration) -> Duration {
        longest.mul_f64(0.5 + self.random.f64() / 2.0)
    }

    /// From the default identity, by the P-CSCF and the Service-Route (TS 24.229 5.1.2A.1.1).
    fn open_dialog(&mut self, now: Time, to: &str) -> Dialog {
        let (call_id, tag, binding) = (self.token(now), self.token(now), self.binding());
        let from = binding.map_or(&*self.account.public, |it| &it.identities[0]);
        let hop = binding.map(|it| it.pcscf).or_else(|| self.pcscf());
        let mut dialog = Dialog::new(call_id, from, tag, to, hop);
        if let Some(Binding { pcscf, service_route, .. }) = binding {
            let comma = if service_route.is_empty() { "" } else { ", " };
            dialog.route = format!("<sip:{pcscf};lr>{comma}{service_route}").into();
        }
        dialog
    }

    fn contact_header(&self) -> String {
        let gruu = self.binding().and_then(|it| it.public_gruu.as_deref());
        match gruu.filter(|_| self.settings.uses_gruu) {
            Some(gruu) => format!("Contact: <{gruu}>\r\n"),
            None => format!("Contact: <{}>\r\n", self.contact()),
        }
    }

    fn via(&mut self, now: Time) -> String {
        let (token, Ue { address, number, .. }) = (self.token(now), &self);
        format!("SIP/2.0/UDP {address};branch=z9hG4bK{number}.{token:x};rport")
    }

    fn send(
        &mut self,
        now: Time,
        dialog: &mut Dialog,
        method: &str,
        content: Content,
        purpose: Purpose,
        out: &mut Output,
    ) {
        dialog.local_cseq += 1;
        let request = dialog.request(method, &self.via(now), content);
        let to = dialog.next_hop(&request);
        self.transactions.start(now, purpose, to, request, out);
        // A call that is up stays with its P-CSCF, come what may.
        if let Some(pcscf) = to.filter(|_| method != "BYE") {
            self.keep_vigil(now, pcscf);
        }
    }

    fn reply(&mut self, now: Time, request: &Received, status: Status, out: &mut Output) {
        self.reply_with(now, request, status, Content::default(), out);
    }

    fn reply_with(
        &mut self,
        now: Time,
        request: &Received,
        status: Status,
        content: Content,
        out: &mut Output,
    ) {
        let response = request.response(status, self.tag_for(request), content);
        self.transactions.respond(now, request, status.code, response, out);
    }

    /// The same for every response to a request, and for its CANCEL.
    fn tag_for(&self, request: &Received) -> u64 {
        xxh3_64_with_seed(self.contact().as_bytes(), request.branch())
    }
}

impl Content<'_> {
    fn finish(self, mut head: String) -> Vec<u8> {
        head += self.headers;
        let (kind, body) = self.body.unwrap_or_default();
        if !kind.is_empty() {
            head += &format!("Content-Type: {kind}\r\n");
        }
        head += &format!("Content-Length: {}\r\n\r\n{body}", body.len());
        head.into_bytes()
    }
}

#[cfg(test)]
mod tests;
