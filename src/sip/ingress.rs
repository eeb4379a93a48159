//! From datagrams and streams to messages, each on the worker that owns its transaction.

use imsplane_hw::port::Burst;

use super::compose::{self, Response};
use super::flow::Flow;
use super::ids::BranchId;
use super::steering::owner_of;
use super::transport::{Connection, Errand};
use super::{Proxy, Turn, stun, vigil};
use crate::nexthop::stable_hash;
use crate::wire::sip::{
    Flaw, Frame, Framer, Message, Method, Name, Request, StartLine, Status, Via,
};
use crate::worker::{LinkId, Output, Protocol};

/// RFC 5626 4.4.1.
const PING: &[u8] = b"\r\n\r\n";
const PONG: &[u8] = b"\r\n";

impl Proxy {
    pub(super) fn admit(&mut self, link: LinkId, out: &mut Output) {
        match self.refuses_certificate(link, out) {
            true => out.links.close(link),
            false => self.transport.accepted(link, &self.settings, out),
        }
    }

    /// Counts and logs it, if so.
    pub(super) fn refuses_certificate(&self, link: LinkId, out: &Output) -> bool {
        let shown = out.links.ends(link).zip(out.links.certificate(link));
        let Some((ends, certificate)) =
            shown.filter(|(ends, it)| !self.settings.admits(ends.remote, it))
        else {
            return false;
        };
        let (from, names) = (ends.remote, certificate.subject(Protocol::Sip).to_string());
        self.status.counters.certificate_refused.bump();
        let line = self.log.event("peer-refused").address(from);
        line.complain(move |f| write!(f, "refused SIP from {from}: it is {names}"));
        true
    }

    pub(super) fn read_burst(&mut self, turn: &mut Turn<'_>, burst: Burst<'_>) {
        for datagram in burst.datagrams {
            let source = self.transport.udp_flow(datagram.socket, datagram.remote, self.worker);
            if !self.passes_on_unread(turn, &source, datagram.payload) {
                self.read_datagram(turn, &source, datagram.payload);
            }
        }
        for bounced in burst.unreachable {
            let to = self.transport.udp_flow(bounced.socket, bounced.remote, self.worker);
            self.unreachable(turn, &to, bounced.payload);
        }
    }

    /// True if it has gone to the worker that it seems to belong to.
    #[inline]
    fn passes_on_unread(&self, turn: &mut Turn<'_>, source: &Flow, payload: &[u8]) -> bool {
        let Some(steering) = &self.steering else { return false };
        let owner =
            steering.guess_owner(payload, self.settings.listener(source).via(source.transport));
        owner.is_some_and(|owner| {
            owner != self.worker
                && !turn.out.handoffs.is_congested(owner.into())
                && self.hand_over(turn, owner, source, payload)
        })
    }

    #[inline]
    fn read_datagram(&mut self, turn: &mut Turn<'_>, source: &Flow, payload: &[u8]) {
        let bytes = payload.trim_ascii_start();
        let mut message = Message::blank(bytes);
        match message.read_datagram() {
            Some(()) => self.dispatch(turn, source, &message),
            None if payload == PING => self.pong(turn, source),
            None if bytes.is_empty() => {}
            None if self.settings.faces_phones
                && let Some(id) = stun::binding_request(payload) =>
            {
                self.status.counters.keep_alives.bump();
                self.send(turn, source, |out| stun::write_answer(out, id, source.remote));
            }
            None => self.malformed(source, "it is not SIP"),
        }
    }

    /// Returns how many bytes it used.
    pub(super) fn read_stream(&mut self, turn: &mut Turn<'_>, link: LinkId, bytes: &[u8]) -> usize {
        let mut rest = bytes;
        while let Some(connection) = self.transport.connection(link) {
            let source = connection.flow;
            if let Some(after) = rest.strip_prefix(PONG) {
                connection.half_pinged ^= true;
                if !connection.half_pinged {
                    self.pong(turn, &source);
                }
                rest = after;
                continue;
            }
            if PONG.starts_with(rest) {
                break;
            }
            connection.half_pinged = false;
            if !connection.framer.is_due(rest) {
                break;
            }
            connection.framer = Framer::default();
            match &Message::from_stream(rest) {
                Frame::Message(message) => {
                    self.dispatch(turn, &source, message);
                    rest = &rest[message.bytes().len()..];
                    continue;
                }
                Frame::Incomplete(len) => {
                    connection.framer = Framer::wait(rest, *len);
                    break;
                }
                Frame::Lost(message) => self.dispatch(turn, &source, message),
                Frame::NotSip => self.malformed(&source, "it is not SIP"),
            }
            self.status.counters.framing_lost.bump();
            turn.out.links.close(link);
            // An instance is not down for this: it may only have passed on what it was given.
            self.forget_connection(link);
            return bytes.len();
        }
        bytes.len() - rest.len()
    }

    pub(super) fn read_handoff(&mut self, turn: &mut Turn<'_>, record: &[u8]) {
        match Errand::read(record).expect("another worker wrote it") {
            (Errand::Receive, source, bytes) => self.read_datagram(turn, &source, bytes),
            (Errand::Send, to, bytes) => self.send_for_another(turn, &to, bytes),
            (Errand::Bounce, to, branch) => {
                self.undelivered(turn, &to, BranchId::parse(branch).expect("likewise"));
            }
        }
    }

    /// The other worker cannot see our connections, so it is told if none can be made.
    fn send_for_another(&mut self, turn: &mut Turn<'_>, to: &Flow, bytes: &[u8]) {
        let sent =
            self.transport.send(&self.settings, turn.out, to, |out| out.extend_from_slice(bytes));
        let request = || BranchId::find_in(bytes).filter(|_| !bytes.starts_with(b"SIP/"));
        match sent.ok().flatten().and_then(|link| self.transport.connection(link)) {
            Some(Connection { entrusted: Some(requests), .. }) => requests.extend(request()),
            Some(_) => {}
            None => request().into_iter().for_each(|id| self.undelivered(turn, to, id)),
        }
    }

    #[inline]
    fn dispatch(&mut self, turn: &mut Turn<'_>, source: &Flow, message: &Message<'_>) {
        match message.start_line {
            StartLine::Request { .. } => match &Request::check(message) {
                Ok(request) => self.dispatch_request(turn, source, request),
                Err(status) => self.reject_malformed(turn, source, message, *status),
            },
            StartLine::Response { code } => {
                if self.dispatch_response(turn, source, message, code).is_none() {
                    let flaw = message.flaw.map(Flaw::status);
                    self.malformed(source, flaw.map_or("Bad Via Or CSeq", |status| status.reason));
                }
            }
        }
    }

    #[inline]
    fn dispatch_request(&mut self, turn: &mut Turn<'_>, source: &Flow, request: &Request<'_>) {
        let call = stable_hash(request.call_id);
        let owner = owner_of(call, self.workers);
        let caller = self.settings.way_back(source, &request.via);
        if owner == self.worker {
            return self.handle_request(turn, &caller, request, call);
        }
        let is_new_work = !matches!(request.method, Method::Ack | Method::Cancel);
        let is_refused = is_new_work && turn.out.handoffs.is_congested(owner.into());
        if is_refused || !self.hand_over(turn, owner, source, request.message.bytes()) {
            self.status.counters.overloaded.bump();
            self.reply(turn, &caller, request, self.ids.key(request, call), Status::UNAVAILABLE);
        }
    }

    /// None if it is malformed.
    #[inline]
    fn dispatch_response(
        &mut self,
        turn: &mut Turn<'_>,
        source: &Flow,
        message: &Message<'_>,
        code: u16,
    ) -> Option<()> {
        let vias = message.first_value(Name::Via).filter(|_| message.flaw.is_none())?;
        // Ours nearly always comes back as we wrote it, and then needs no parsing.
        let ours = self.settings.listener(source).via_start(source.transport);
        let (id, other_vias) = match vias.strip_prefix(ours).and_then(BranchId::parse) {
            Some(id) => (Some(id), &[][..]),
            None => Via::parse(vias)
                .and_then(|via| Some((BranchId::parse(via.branch), via.following?)))?,
        };
        let method = Method::named(message.cseq()?.method);
        match id.filter(|id| usize::from(id.owner) < self.workers) {
            None => self.status.counters.stray_response.bump(),
            Some(id) if id.owner != self.worker => {
                if !self.hand_over(turn, id.owner, source, message.bytes()) {
                    self.status.counters.overloaded.bump();
                }
            }
            Some(id) => {
                let is_untrusted = message.has(Name::Asserted) && !self.settings.trusts(source);
                let response = Response { message, code, other_vias, is_untrusted, edits: None };
                match self.ids.probed(id) {
                    Some(vigil::UNPOOLED) => self.vigil.heard(turn.now, source.remote),
                    Some(instance) => self.probe_answered(turn.now, instance, code),
                    None if self.role.is_some() && self.is_forged(id, source) => {
                        self.status.counters.stray_response.bump()
                    }
                    None => self.handle_response(turn, id, method, &response),
                }
            }
        }
        Some(())
    }

    #[cold]
    fn reject_malformed(
        &mut self,
        turn: &mut Turn<'_>,
        source: &Flow,
        message: &Message<'_>,
        status: Status,
    ) {
        self.malformed(source, status.reason);
        let is_ack = matches!(message.start_line, StartLine::Request { method: b"ACK", .. });
        if let Some(via) = message.top_via().filter(|_| !is_ack) {
            let (caller, key) =
                (self.settings.way_back(source, &via), self.ids.key_of_malformed(message));
            self.status.counters.responses_generated.bump();
            self.send(turn, &caller, |out| compose::reply(out, message, status, key, &caller));
        }
    }

    #[cold]
    pub(super) fn malformed(&self, source: &Flow, reason: &'static str) {
        self.status.counters.malformed.bump();
        let from = source.remote;
        let line = self.log.event("malformed").address(from).reason(reason);
        line.complain(move |f| write!(f, "a SIP message from {from} is malformed: {reason}"));
    }

    /// Handsets send these over UDP too.
    fn pong(&mut self, turn: &mut Turn<'_>, source: &Flow) {
        self.status.counters.keep_alives.bump();
        self.send(turn, source, |out| out.extend_from_slice(PONG));
    }

    /// For a message whose loss the protocol makes good, or that nothing could be done about.
    #[inline]
    pub(super) fn send(
        &mut self,
        turn: &mut Turn<'_>,
        to: &Flow,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        // The transport counts a failure.
        let _ = self.transport.send(&self.settings, turn.out, to, write);
    }

    fn hand_over(&self, turn: &mut Turn<'_>, owner: u8, source: &Flow, message: &[u8]) -> bool {
        let write = |record: &mut Vec<u8>| record.extend_from_slice(message);
        Errand::Receive.post(turn.out, (owner, self.settings.place), source, write)
    }
}
