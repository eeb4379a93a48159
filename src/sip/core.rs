//! What a role can do: the proxy and the agent, as it sees them.

use std::time::Duration;

use super::best::Best;
use super::edit::Edit;
use super::flow::Flow;
use super::launch::Target;
use super::role::{Arrival, Asker, Ticket};
use super::route::Rewrite;
use super::transaction::{Attempt, Freedom, Scope, Server};
use super::{Proxy, Turn, compose};
use crate::control::config::Transport;
use crate::diameter::Endpoint;
use crate::nexthop::stable_hash;
use crate::wire::diameter::{Builder, application};
use crate::wire::sip::{Message, Method, Name, Request, Status, write};

/// The cookie of a Cx request whose answer nothing waits for.
const UNAWAITED: u32 = (1 << 28) - 1;
/// A request of the role's own is kept with this, which the proxy's Via replaces.
const OWN_VIA: &[u8] = b"Via: SIP/2.0/UDP own;branch=z9hG4bK";

pub struct Core<'a, 't> {
    pub(super) proxy: &'a mut Proxy,
    pub(super) turn: &'a mut Turn<'t>,
}

#[derive(Clone, Copy, Debug)]
pub enum Next<'a> {
    /// An IP address, the name of a pool, or a name in DNS.
    Uri(&'a [u8]),
    /// A name in DNS that a phone chose. It never leads to a pool or into `trust`.
    Outside(&'a [u8]),
    Flow(Flow),
}

impl Core<'_, '_> {
    /// An empty one, which has usually no need to allocate.
    pub fn edit(&mut self) -> Edit {
        self.proxy.take_edit()
    }

    /// Starts a branch. If the others have all ended, their responses are forgotten.
    pub fn forward(&mut self, arrival: &Arrival<'_>, next: Next<'_>, edit: Edit) {
        let Arrival { ticket: Ticket { slot, .. }, request, .. } = *arrival;
        if request.message.has(Name::ProxyRequire) {
            return self.proxy.offer_own(slot, Status::BAD_EXTENSION);
        }
        self.forget_ended_branches(slot);
        self.start(slot, request, next, edit);
    }

    fn forget_ended_branches(&mut self, slot: u32) {
        let server = &mut self.proxy.transactions.servers[slot];
        let earlier = if server.waiting == 0 { server.best.take() } else { None };
        self.proxy.transactions.release(earlier.and_then(Best::into_stashed));
    }

    fn start(&mut self, slot: u32, request: &Request<'_>, next: Next<'_>, edit: Edit) {
        let (proxy, attempt) = (&mut *self.proxy, Attempt::new(Freedom::Nowhere));
        let started = match next {
            Next::Uri(hop) => proxy.seek(self.turn, slot, request, edit.towards(hop), attempt),
            Next::Outside(hop) => {
                let attempt = Attempt { scope: Scope::Outside, ..attempt };
                proxy.seek(self.turn, slot, request, edit.towards(hop), attempt)
            }
            Next::Flow(flow) => {
                let (target, edits) = (Target::Named(flow, None), edit.towards(&[]));
                proxy.start_edited_branch(self.turn, slot, request, target, attempt, edits)
            }
        };
        started.unwrap_or_else(|status| proxy.offer_own(slot, status));
        proxy.spare_edit = edit;
    }

    /// Has the role resumed if every branch fails, before the caller hears of it.
    pub fn watch_for_failure(&mut self, ticket: Ticket) {
        self.server(ticket).oversight.wants_failure = true;
    }

    /// Has the role resumed after this long, unless a final response has gone by then.
    pub fn set_alarm(&mut self, ticket: Ticket, after: Duration) {
        self.server(ticket).oversight.has_alarm = true;
        self.proxy.transactions.server_timers.set(ticket.slot, self.turn.now + after);
    }

    /// Keeps a transaction that has no branch waiting, until its alarm. Its responses are forgotten.
    pub fn sleep(&mut self, ticket: Ticket, span: Duration) {
        self.forget_ended_branches(ticket.slot);
        self.server(ticket).oversight.is_held = true;
        self.set_alarm(ticket, span);
    }

    /// Since its request came.
    pub fn age(&self, ticket: Ticket) -> Duration {
        self.turn.now - self.proxy.transactions.servers[ticket.slot].arrived
    }

    /// For branches to a CSCF, which answers probes: its death is then noticed in `answer_timeout`.
    pub fn keep_vigil(&mut self, ticket: Ticket) {
        self.server(ticket).oversight.keeps_vigil = true;
    }

    /// Whether the latest branch has had a provisional response.
    pub fn has_progressed(&self, ticket: Ticket) -> bool {
        self.proxy.has_progressed(ticket.slot)
    }

    /// Waits no longer for any branch. They count as timed out.
    pub fn abandon(&mut self, ticket: Ticket) {
        self.proxy.abandon_branches(self.turn, ticket.slot, Status::TIMEOUT);
    }

    /// Whether it has had no final response.
    pub fn is_open(&self, ticket: Ticket) -> bool {
        self.proxy.is_open(ticket)
    }

    /// False if `hop` is a pool or an instance, and its probes say that it is down.
    pub fn may_be_up(&mut self, hop: &[u8]) -> bool {
        self.proxy.may_be_up(self.turn.now, hop)
    }

    /// Whether `hop` is an instance that an operator has drained.
    pub fn is_drained(&mut self, hop: &[u8]) -> bool {
        self.proxy.is_drained(self.turn.now, hop)
    }

    pub fn reply(&mut self, arrival: &Arrival<'_>, status: Status) {
        self.reply_with(arrival, status, &[], &[]);
    }

    /// `lines` are whole headers.
    pub fn reply_with(&mut self, arrival: &Arrival<'_>, status: Status, lines: &[u8], body: &[u8]) {
        let mut bytes = self.proxy.take_buffer();
        self.write_reply(&mut bytes, arrival, status, lines);
        write::body(&mut bytes, body);
        let (slot, server) = (arrival.ticket.slot, self.server(arrival.ticket));
        // A stranger's flood that is refused on sight leaves nothing behind, and is not repeated to.
        // Another's retransmission must not be judged anew, since it might then be served.
        server.oversight.is_stateless =
            status.code >= 300 && !server.oversight.has_waited && !arrival.is_trusted;
        let caller = server.caller;
        self.proxy.status.counters.responses_generated.bump();
        self.proxy.send(self.turn, &caller, |out| out.extend_from_slice(&bytes));
        self.proxy.responded(self.turn, slot, status.code, &|out| out.extend_from_slice(&bytes));
        self.proxy.spare_buffers.push(bytes);
    }

    /// A reply up to its Content-Length.
    pub fn write_reply(&self, out: &mut Vec<u8>, to: &Arrival<'_>, status: Status, lines: &[u8]) {
        let key = self.proxy.transactions.servers[to.ticket.slot].key;
        compose::start_reply(out, to.request.message, status, key, &to.caller);
        out.extend_from_slice(lines);
    }

    /// The To tag of the role's replies.
    pub fn tag(&self, ticket: Ticket) -> impl AsRef<[u8]> + use<> {
        self.proxy.transactions.servers[ticket.slot].key.tag()
    }

    /// Sends a request of the role's own, whose `rest` is all that follows its Via. The role is
    /// resumed only on failure. None if it is malformed, or there is no room.
    pub fn originate(
        &mut self,
        method: &str,
        uri: &[u8],
        next: Next<'_>,
        rest: &[u8],
    ) -> Option<Ticket> {
        let mut bytes = self.proxy.take_buffer();
        write::all(&mut bytes, [method.as_bytes(), b" ", uri, b" SIP/2.0\r\n", OWN_VIA]);
        self.proxy.originated += 1;
        write::decimal(&mut bytes, self.proxy.originated << 8 | u64::from(self.proxy.worker));
        write::all(&mut bytes, [b"\r\n", rest]);
        let ticket = self.start_own(&bytes, next);
        self.proxy.spare_buffers.push(bytes);
        ticket
    }

    fn start_own(&mut self, bytes: &[u8], next: Next<'_>) -> Option<Ticket> {
        let message = Message::from_datagram(bytes)?;
        let request = Request::check(&message).ok().filter(|it| it.method != Method::Invite)?;
        let call = stable_hash(request.call_id);
        // A reliable caller needs nothing repeated.
        let nobody = Flow::new(Transport::Tcp, 0, self.proxy.worker, ([0, 0, 0, 0], 0).into());
        let key = self.proxy.ids.key(&request, call);
        let mut server =
            Server::new(key, &nobody, &request, call, self.turn.now, Rewrite::default());
        (server.oversight.is_own, server.oversight.wants_failure) = (true, true);
        let slot = self.proxy.transactions.insert(server, bytes)?;
        let mut edit = self.edit();
        edit.cut(message.first(Name::Via)?.span());
        self.start(slot, &request, next, edit);
        let ticket = self.proxy.ticket(slot);
        self.proxy.unsettled.push(ticket);
        Some(ticket)
    }

    /// Bytes that are not a message, such as a keep-alive.
    pub fn send_raw(&mut self, to: &Flow, bytes: &[u8]) {
        self.proxy.send(self.turn, to, |out| out.extend_from_slice(bytes));
    }

    /// Starts a Cx request. The transaction waits, and the role is resumed with the answer.
    pub fn ask(&mut self, ticket: Ticket, command: u32, hss: Option<&str>) -> Builder<'_> {
        self.ask_for(Asker { ticket: Some(ticket), tag: None }, command, hss)
    }

    pub fn ask_for(&mut self, asker: Asker, command: u32, hss: Option<&str>) -> Builder<'_> {
        let cookie = self.proxy.waiting_for_cx.insert(asker);
        match (asker.ticket, cookie) {
            (Some(ticket), Some(_)) => self.server(ticket).oversight.is_held = true,
            (Some(ticket), None) => self.proxy.offer_own(ticket.slot, Status::UNAVAILABLE),
            (None, _) => {}
        }
        self.request(cookie.unwrap_or(UNAWAITED), command, hss)
    }

    /// Starts a Cx request whose answer is of no interest.
    pub fn tell(&mut self, command: u32, hss: Option<&str>) -> Builder<'_> {
        self.request(UNAWAITED, command, hss)
    }

    fn request(&mut self, cookie: u32, command: u32, hss: Option<&str>) -> Builder<'_> {
        let party = self.proxy.settings.service.party().expect("only these roles speak Cx");
        self.cx().request(party, cookie, application::CX, command, hss.map(str::as_bytes))
    }

    pub fn cx(&mut self) -> &mut Endpoint {
        &mut self.turn.out.diameter
    }

    fn server(&mut self, ticket: Ticket) -> &mut Server {
        &mut self.proxy.transactions.servers[ticket.slot]
    }
}
