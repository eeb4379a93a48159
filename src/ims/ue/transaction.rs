//! Retransmission, and recognising it (RFC 3261 17, RFC 6026). A phone has few, so they are lists.

use std::net::SocketAddr;
use std::time::Duration;

use imsplane_hw::clock::Time;
use xxhash_rust::xxh3::xxh3_64;

use super::received::{Received, branch_of, text};
use super::{CallId, Content, Output};
use crate::wire::sip::{Fields, Message, StartLine};

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
pub(super) const TIMEOUT: Duration = Duration::from_secs(32);
/// How long an INVITE may go with no news once it has had some. It outlasts a proxy's timer C.
const PROCEEDING: Duration = Duration::from_secs(240);
/// Beyond this many, the oldest response is forgotten.
const MAX_RESPONSES: usize = 256;
/// The most dialogs that one INVITE is taken to make.
const MAX_FORKS: usize = 16;

/// Who is told of the responses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Register,
    Subscribe,
    Invite(CallId),
    /// An INVITE with Replaces, and its number among those of the call.
    Replace(CallId, u32),
    /// The BYE of a replacement that has had no ACK.
    Retract(CallId),
    Bye(CallId),
    Message,
    Unheeded,
}

impl Purpose {
    fn is_invite(self) -> bool {
        matches!(self, Purpose::Invite(_) | Purpose::Replace(..))
    }
}

#[derive(Debug, Default)]
pub(super) struct Transactions {
    clients: Vec<Client>,
    servers: Vec<Server>,
}

#[derive(Debug)]
struct Client {
    purpose: Purpose,
    state: State,
    request: Sent,
    /// The To tags of an INVITE's 2xx responses, hashed.
    dialogs: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Trying,
    /// To be cancelled at the first provisional response (RFC 3261 9.1).
    Unwanted,
    Proceeding,
    Cancelled,
    /// An INVITE that is kept for repeats of its final response.
    Finished,
}

#[derive(Debug)]
struct Server {
    exchange: u64,
    code: u16,
    response: Sent,
}

#[derive(Debug)]
struct Sent {
    branch: u64,
    is_cancel: bool,
    to: Option<SocketAddr>,
    bytes: Vec<u8>,
    repeat_at: Time,
    interval: Duration,
    ends_at: Time,
}

impl Transactions {
    /// With nowhere to go, it times out at once.
    pub fn start(
        &mut self,
        now: Time,
        purpose: Purpose,
        to: Option<SocketAddr>,
        bytes: Vec<u8>,
        out: &mut Output,
    ) {
        let branch = Message::from_datagram(&bytes).map_or(0, |it| branch_of(&it));
        let request = Sent::new(now, branch, bytes.starts_with(b"CANCEL "), to, bytes, out);
        self.clients.push(Client { purpose, state: State::Trying, request, dialogs: Vec::new() });
    }

    /// Stops sending these, and ignores their responses.
    pub fn abandon(&mut self, purpose: Purpose) {
        self.clients.retain(|client| client.purpose != purpose);
    }

    pub fn has(&self, purpose: Purpose) -> bool {
        self.clients.iter().any(|client| client.purpose == purpose)
    }

    /// The call gives up its INVITE, which is not sent again, and is cancelled if it gets anywhere.
    pub fn disown(&mut self, now: Time, call: CallId) {
        for invite in self.clients.iter_mut().filter(|it| it.purpose == Purpose::Invite(call)) {
            (invite.purpose, invite.request.repeat_at) =
                (Purpose::Invite(CallId::DISOWNED), Time::NEVER);
            if matches!(invite.state, State::Trying | State::Proceeding) {
                (invite.state, invite.request.ends_at) = (State::Unwanted, now + TIMEOUT);
            }
        }
    }

    /// The calls whose INVITE to this hop has had no response at all.
    pub fn unheard_invites(&self, hop: SocketAddr) -> Vec<CallId> {
        let is_unheard = |it: &&Client| matches!(it.state, State::Trying | State::Unwanted);
        let unheard = self.clients.iter().filter(is_unheard);
        unheard.filter(|it| it.request.to == Some(hop)).filter_map(Client::call).collect()
    }

    /// The call whose INVITE has this request's Call-ID, and its To tag in From.
    pub fn unaccepted_invite(&self, request: &Received) -> Option<CallId> {
        let is_named = |client: &&Client| {
            Message::from_datagram(&client.request.bytes).is_some_and(|invite| {
                let invite = Received::new(&invite, request.from);
                invite.fields.value("Call-ID") == request.fields.value("Call-ID")
                    && invite.tag("From") == request.tag("To")
            })
        };
        self.clients.iter().filter(|it| it.dialogs.is_empty()).find(is_named)?.call()
    }

    pub fn cancel(&mut self, now: Time, invite: Purpose, out: &mut Output) {
        if let Some(at) = self.clients.iter().position(|it| it.purpose == invite) {
            self.cancel_at(now, at, out);
        }
    }

    fn cancel_at(&mut self, now: Time, at: usize, out: &mut Output) {
        let invite = &mut self.clients[at];
        match invite.state {
            State::Trying => invite.state = State::Unwanted,
            State::Proceeding => {
                (invite.state, invite.request.ends_at) = (State::Cancelled, now + TIMEOUT);
                let (to, cancel) =
                    (invite.request.to, sibling(&invite.request.bytes, "CANCEL", None));
                self.start(now, Purpose::Unheeded, to, cancel, out);
            }
            State::Unwanted | State::Cancelled | State::Finished => {}
        }
    }

    /// Who is to be told, if anyone. Every 2xx to an INVITE is passed on, since each needs an ACK.
    pub fn handle_response(
        &mut self,
        now: Time,
        code: u16,
        response: &Received,
        out: &mut Output,
    ) -> Option<Purpose> {
        let at = self.clients.iter().position(|client| client.request.matches(response))?;
        let Client { purpose, state, request, .. } = &mut self.clients[at];
        let (purpose, was) = (*purpose, *state);
        if !purpose.is_invite() {
            request.interval = T2;
            if code >= 200 {
                self.clients.remove(at);
                self.clients.shrink_to_fit();
            }
            return Some(purpose);
        }
        request.repeat_at = Time::NEVER;
        match was {
            State::Finished => {}
            _ if code >= 200 => (*state, request.ends_at) = (State::Finished, now + TIMEOUT),
            State::Cancelled => {}
            _ => (*state, request.ends_at) = (State::Proceeding, now + PROCEEDING),
        }
        if code >= 300 {
            let ack = sibling(&request.bytes, "ACK", response.fields.value("To"));
            out.datagrams.extend(request.to.map(|to| (to, ack)));
        } else if was == State::Unwanted {
            self.cancel_at(now, at, out);
        }
        (was != State::Finished || code / 100 == 2).then_some(purpose)
    }

    /// Whether this 2xx to an INVITE is news, and not a repeat.
    pub fn is_first_of_its_dialog(&mut self, ok: &Received) -> bool {
        let tag = xxh3_64(ok.tag("To").unwrap_or_default());
        let invite = self.clients.iter_mut().find(|client| client.request.matches(ok));
        let invite = invite.filter(|it| it.dialogs.len() < MAX_FORKS && !it.dialogs.contains(&tag));
        invite.map(|invite| invite.dialogs.push(tag)).is_some()
    }

    /// A final response to an INVITE is repeated until its ACK.
    pub fn respond(
        &mut self,
        now: Time,
        to: &Received,
        code: u16,
        bytes: Vec<u8>,
        out: &mut Output,
    ) {
        let method = to.message.cseq().map(|cseq| cseq.method).unwrap_or_default();
        let address = Some(to.reply_address());
        let mut response = Sent::new(now, to.branch(), method == b"CANCEL", address, bytes, out);
        if method != b"INVITE" || code < 200 {
            response.repeat_at = Time::NEVER;
        }
        if code < 200 {
            response.ends_at = now + PROCEEDING;
        }
        self.servers.retain(|server| !server.response.matches(to));
        if self.servers.len() == MAX_RESPONSES {
            self.servers.remove(0);
        }
        self.servers.push(Server { exchange: to.exchange(), code, response });
    }

    /// Whether the request has come before, in which case its response goes again.
    pub fn absorbs(&self, request: &Received, out: &mut Output) -> bool {
        let server = self.servers.iter().find(|server| server.response.matches(request));
        server.inspect(|server| server.response.send(out)).is_some()
    }

    pub fn has_answered(&self, branch: u64) -> bool {
        self.servers.iter().any(|server| server.response.branch == branch)
    }

    /// Whether the same request has come by another way, and has not been refused.
    pub fn has_accepted_or_rings(&self, invite: &Received) -> bool {
        self.servers.iter().any(|server| server.exchange == invite.exchange() && server.code < 300)
    }

    pub fn handle_ack(&mut self, ack: &Received) {
        // Two forks of one INVITE can both reach us, and the ACK of a failure says which it is for.
        let is_for_failure = self.has_answered(ack.branch());
        for Server { exchange, code, response } in &mut self.servers {
            let is_accepted = *exchange == ack.exchange() && *code < 300;
            if response.branch == ack.branch() || is_accepted && !is_for_failure {
                response.repeat_at = Time::NEVER;
            }
        }
    }

    /// Returns those that have had no final response.
    pub fn handle_timeout(&mut self, now: Time, out: &mut Output) -> Vec<Purpose> {
        let ended = self.clients.extract_if(.., |client| client.request.ends_at <= now);
        let failed = ended.filter(|it| it.state != State::Finished).map(|it| it.purpose).collect();
        self.servers.retain(|server| now < server.response.ends_at);
        self.clients.shrink_to_fit();
        self.servers.shrink_to_fit();
        for Client { purpose, request, .. } in &mut self.clients {
            request.repeat(now, if purpose.is_invite() { TIMEOUT } else { T2 }, out);
        }
        self.servers.iter_mut().for_each(|server| server.response.repeat(now, T2, out));
        failed
    }

    pub fn deadline(&self) -> Time {
        let requests = self.clients.iter().map(|client| &client.request);
        let all = requests.chain(self.servers.iter().map(|server| &server.response));
        all.map(|sent| sent.repeat_at.min(sent.ends_at)).min().unwrap_or(Time::NEVER)
    }
}

impl Client {
    fn call(&self) -> Option<CallId> {
        let Purpose::Invite(call) = self.purpose else { return None };
        Some(call)
    }
}

impl Sent {
    fn new(
        now: Time,
        branch: u64,
        is_cancel: bool,
        to: Option<SocketAddr>,
        bytes: Vec<u8>,
        out: &mut Output,
    ) -> Sent {
        let ends_at = if to.is_some() { now + TIMEOUT } else { now };
        let sent =
            Sent { branch, is_cancel, to, bytes, repeat_at: now + T1, interval: T1, ends_at };
        sent.send(out);
        sent
    }

    /// Only a CANCEL, and an ACK, share a branch with another request.
    fn matches(&self, other: &Received) -> bool {
        let is_cancel = other.message.cseq().is_some_and(|cseq| cseq.method == b"CANCEL");
        self.is_cancel == is_cancel && self.branch == other.branch()
    }

    fn send(&self, out: &mut Output) {
        out.datagrams.extend(self.to.map(|to| (to, self.bytes.clone())));
    }

    fn repeat(&mut self, now: Time, longest: Duration, out: &mut Output) {
        if self.repeat_at <= now {
            self.interval = longest.min(2 * self.interval);
            self.repeat_at = now + self.interval;
            self.send(out);
        }
    }
}

/// The CANCEL of our INVITE, or the ACK of its failure (RFC 3261 9.1 and 17.1.1.3).
fn sibling(invite: &[u8], method: &str, to: Option<&[u8]>) -> Vec<u8> {
    let Some(invite) = Message::from_datagram(invite) else { return Vec::new() };
    let StartLine::Request { uri, .. } = invite.start_line else { return Vec::new() };
    let fields = Fields::of(&invite);
    let mut head = format!("{method} {} SIP/2.0\r\n", text(uri));
    for name in ["Via", "Max-Forwards", "Route", "From", "Call-ID"] {
        head.extend(fields.named(name).map(|field| text(field.line)));
    }
    let to = text(to.or(fields.value("To")).unwrap_or_default());
    let number = invite.cseq().map_or(0, |cseq| cseq.number);
    Content { headers: &format!("To: {to}\r\nCSeq: {number} {method}\r\n"), body: None }
        .finish(head)
}
