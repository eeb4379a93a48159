//! The bytes of everything that the proxy sends.

use std::net::SocketAddr;

use super::edit::{Editing, Editor, Edits, Untouched};
use super::flow::Flow;
use super::ids::{BranchId, Ids, Key};
use super::route::{Rewrite, TOKEN_PARAM};
use super::settings::{Settings, transport_param};
use super::transaction::Server;
use crate::wire::sip::write::{self, Splice};
use crate::wire::sip::{Address, Header, Message, Name, Request, StartLine, Status, Via};

const CRLF: &[u8] = b"\r\n";
const MAX_FORWARDS: &[u8] = b"Max-Forwards: 70\r\n";
const NO_BODY: &[u8] = b"Content-Length: 0\r\n\r\n";

/// One copy of a request on its way to one next hop (RFC 3261 16.6).
pub struct Forward<'a> {
    settings: &'a Settings,
    ids: &'a Ids,
    request: &'a Request<'a>,
    rewrite: Rewrite,
    caller: &'a Flow,
    to: &'a Flow,
    branch: BranchId,
}

impl<'a> Forward<'a> {
    #[inline]
    pub fn new(
        settings: &'a Settings,
        ids: &'a Ids,
        server: &'a Server,
        request: &'a Request<'a>,
        to: &'a Flow,
        number: u8,
    ) -> Forward<'a> {
        let branch = BranchId { key: server.key, owner: settings.worker, number };
        Forward {
            settings,
            ids,
            request,
            rewrite: server.rewrite,
            caller: &server.caller,
            to,
            branch,
        }
    }

    #[inline(always)]
    pub fn write(&self, out: &mut Vec<u8>, edits: Option<Edits<'_>>) {
        match edits {
            None => self.write_with(out, &[], Untouched),
            Some(edits) => {
                self.write_with(out, edits.uri, Editing::new(edits, self.request.message))
            }
        }
    }

    #[inline]
    fn write_with(&self, out: &mut Vec<u8>, uri: &[u8], mut editor: impl Editor) {
        let (Request { message, via, .. }, rewrite) = (self.request, self.rewrite);
        let is_strict = rewrite.from_strict_router || rewrite.to_strict_router;
        let mut splice = Splice::new(message.bytes(), out);
        if is_strict {
            self.write_strict_start(&mut splice);
        } else if !uri.is_empty() {
            splice.replace_part(self.request.uri.text).extend_from_slice(uri);
        }
        self.write_via(splice.insert(message.header_lines().start));

        let (mut is_top_via, mut unwritten_record_route) = (true, rewrite.record_route);
        let mut own_routes = rewrite.own_routes;
        for &header in message.headers() {
            match header.name {
                _ if !editor.spares(&mut splice, header.span()) => {}
                Name::Via if std::mem::take(&mut is_top_via) => {
                    stamp(&mut splice, via, self.caller.remote);
                }
                Name::MaxForwards => {
                    let left = self.request.max_forwards.unwrap_or(0).saturating_sub(1);
                    write::decimal(splice.replace_part(message.value(header)), left);
                }
                Name::Route if is_strict => _ = splice.replace(header.span()),
                Name::Route if own_routes > 0 => {
                    drop_routes(&mut splice, message, header, &mut own_routes);
                }
                Name::RecordRoute if std::mem::take(&mut unwritten_record_route) => {
                    self.write_record_route(splice.insert(header.span().start));
                }
                Name::Asserted if rewrite.is_untrusted => _ = splice.replace(header.span()),
                _ => {}
            }
        }

        let end = message.header_lines().end;
        editor.spares(&mut splice, end..end);
        if is_strict {
            self.write_strict_routes(splice.insert(end));
        }
        if unwritten_record_route {
            self.write_record_route(splice.insert(end));
        }
        if self.request.max_forwards.is_none() {
            splice.insert(end).extend_from_slice(MAX_FORWARDS);
        }
        finish(splice, message, self.to);
    }

    #[inline]
    fn write_via(&self, out: &mut Vec<u8>) {
        write::all(
            out,
            [self.settings.listener(self.to).via(self.to.transport), &self.branch.text()],
        );
        if self.rewrite.is_forked {
            write::all(out, [b";loop=", &self.ids.loop_mark(self.request)]);
        }
        out.extend_from_slice(CRLF);
    }

    /// Twice if the two sides know us by different addresses or transports (RFC 5658).
    fn write_record_route(&self, out: &mut Vec<u8>) {
        let ours = |side| self.settings.listener(side).record_route(self.rewrite.is_sips);
        write::all(out, [ours(self.to), b";", TOKEN_PARAM, b"="]);
        self.ids.write_token(out, self.request, [self.caller, self.to]);
        out.extend_from_slice(b">\r\n");
        if self.caller.listener != self.to.listener {
            write::all(out, [ours(self.caller), b">\r\n"]);
        }
    }

    /// The Route values that are not ours, and the URI that the request is really for.
    fn route_and_target(&self) -> (impl Iterator<Item = Address<'_>>, &[u8]) {
        let routes = || self.request.message.routes().flatten();
        let last = routes().enumerate().last().filter(|_| self.rewrite.from_strict_router);
        let (count, target) =
            last.map_or((usize::MAX, self.request.uri.text), |(at, it)| (at, it.uri));
        (routes().take(count).skip(self.rewrite.own_routes.into()), target)
    }

    fn write_strict_start(&self, splice: &mut Splice<'_>) {
        let (mut routes, target) = self.route_and_target();
        let next = routes.next().filter(|_| self.rewrite.to_strict_router);
        splice
            .replace_part(self.request.uri.text)
            .extend_from_slice(next.map_or(target, |it| it.uri));
    }

    fn write_strict_routes(&self, out: &mut Vec<u8>) {
        let (routes, target) = self.route_and_target();
        for route in routes.skip(self.rewrite.to_strict_router.into()) {
            write::all(out, [b"Route: ", route.text, CRLF]);
        }
        if self.rewrite.to_strict_router {
            write::all(out, [b"Route: <", target, b">\r\n"]);
        }
    }
}

/// Takes up to `count` values off the front of one Route header.
fn drop_routes(splice: &mut Splice<'_>, message: &Message<'_>, header: Header, count: &mut u8) {
    let mut kept = &[][..];
    for route in Address::list(message.value(header)).flatten().take((*count).into()) {
        (kept, *count) = (route.following, *count - 1);
    }
    keep_only(splice, message, header, kept);
}

/// Cuts a header's list down to its tail `kept`, or takes the header out.
#[inline(always)]
fn keep_only(splice: &mut Splice<'_>, message: &Message<'_>, header: Header, kept: &[u8]) {
    if kept.is_empty() {
        splice.replace(header.span());
    } else {
        let values = message.value(header);
        splice.replace_part(&values[..values.len() - kept.len()]);
    }
}

/// Notes in a Via where the request really came from (RFC 3261 18.2.1, RFC 3581). What the sender
/// itself put in these parameters does not stay.
#[inline(always)]
fn stamp(splice: &mut Splice<'_>, via: &Via<'_>, source: SocketAddr) {
    if via.rport.is_none() && via.received.is_none() && via.sent_by.ip() == Some(source.ip()) {
        return;
    }
    let end = via.text.len();
    let received = via.received.clone().unwrap_or(end..end);
    let write_rport = |splice: &mut Splice<'_>, comes_first: bool| {
        if let Some(rport) =
            via.rport.clone().filter(|it| (it.start < received.start) == comes_first)
        {
            let out = splice.replace_part(&via.text[rport]);
            out.extend_from_slice(b";rport=");
            write::decimal(out, source.port());
        }
    };
    write_rport(splice, true);
    let out = splice.replace_part(&via.text[received.clone()]);
    out.extend_from_slice(b";received=");
    write::ip(out, source.ip());
    write_rport(splice, false);
}

/// Copies the rest. A stream needs the Content-Length that a datagram may lack.
#[inline(always)]
fn finish(mut splice: Splice<'_>, message: &Message<'_>, to: &Flow) {
    if !to.is_udp() && !message.has(Name::ContentLength) {
        let out = splice.insert(message.header_lines().end);
        out.extend_from_slice(b"Content-Length: ");
        write::decimal(out, message.body().len());
        out.extend_from_slice(CRLF);
    }
    splice.finish();
}

/// A response on its way back (RFC 3261 16.7).
#[derive(Clone, Copy)]
pub struct Response<'a> {
    pub message: &'a Message<'a>,
    pub code: u16,
    /// The values after ours in the first Via header.
    pub other_vias: &'a [u8],
    pub is_untrusted: bool,
    pub edits: Option<&'a Edits<'a>>,
}

impl Response<'_> {
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, to: &Flow) {
        match self.edits {
            None => self.write_with(out, to, Untouched),
            Some(edits) => self.write_edited(out, to, *edits),
        }
    }

    #[inline(never)]
    fn write_edited(&self, out: &mut Vec<u8>, to: &Flow, edits: Edits<'_>) {
        self.write_with(out, to, Editing::new(edits, self.message));
    }

    #[inline(always)]
    fn write_with(&self, out: &mut Vec<u8>, to: &Flow, mut editor: impl Editor) {
        let message = self.message;
        let (mut splice, mut is_ours) = (Splice::new(message.bytes(), out), true);
        for &header in message.headers() {
            match header.name {
                _ if !editor.spares(&mut splice, header.span()) => {}
                Name::Via if std::mem::take(&mut is_ours) => {
                    keep_only(&mut splice, message, header, self.other_vias);
                }
                Name::Asserted if self.is_untrusted => _ = splice.replace(header.span()),
                _ => {}
            }
        }
        editor.spares(&mut splice, message.header_lines().end..message.header_lines().end);
        finish(splice, message, to);
    }
}

/// Our own response, from as much of the request as is there (RFC 3261 8.2.6).
pub fn reply(out: &mut Vec<u8>, request: &Message<'_>, status: Status, key: Key, caller: &Flow) {
    start_reply(out, request, status, key, caller);
    out.extend_from_slice(NO_BODY);
}

/// All but its Content-Length, and what follows that.
pub fn start_reply(
    out: &mut Vec<u8>,
    request: &Message<'_>,
    status: Status,
    key: Key,
    caller: &Flow,
) {
    out.extend_from_slice(b"SIP/2.0 ");
    write::decimal(out, status.code);
    write::all(out, [b" ", status.reason.as_bytes(), CRLF]);
    for (position, header) in request.all(Name::Via).enumerate() {
        let mut splice = Splice::new(request.line(header), out);
        if position == 0
            && let Some(via) = Via::parse(request.value(header)).filter(|it| it.following.is_some())
        {
            stamp(&mut splice, &via, caller.remote);
        }
        splice.finish();
    }
    for name in [Name::From, Name::To, Name::CallId, Name::CSeq, Name::Timestamp] {
        let Some(header) = request.first(name) else { continue };
        let lacks_tag = |to| Address::parse(to).is_some_and(|to| to.tag.is_none());
        if name == Name::To && status.code > 100 && lacks_tag(request.value(header)) {
            write::all(out, [b"To: ", request.value(header), b";tag=", &key.tag(), CRLF]);
        } else {
            out.extend_from_slice(request.line(header));
        }
    }
    for header in request.all(Name::ProxyRequire).filter(|_| status == Status::BAD_EXTENSION) {
        write::all(out, [b"Unsupported: ", request.value(header), CRLF]);
    }
    if status == Status::SIPS_NOT_ALLOWED {
        out.extend_from_slice(b"Warning: 380 imsplane \"SIPS Not Allowed\"\r\n");
    }
}

/// The CANCEL of an INVITE as we `sent` it, or the ACK of its `rejection` (RFC 3261 9.1, 17.1.1.3).
pub fn follow_up(out: &mut Vec<u8>, sent: &Message<'_>, rejection: Option<&Message<'_>>) {
    let (StartLine::Request { uri, .. }, Some(cseq)) = (sent.start_line, sent.cseq()) else {
        return;
    };
    let method: &[u8] = if rejection.is_some() { b"ACK" } else { b"CANCEL" };
    let line = |message: &'_ Message<'_>, name| message.first(name).map(|it| it.span());
    write::all(out, [method, b" ", uri, b" SIP/2.0\r\n"]);
    let answered = rejection.filter(|it| it.has(Name::To)).unwrap_or(sent);
    for (message, name) in
        [(sent, Name::Via), (sent, Name::From), (answered, Name::To), (sent, Name::CallId)]
    {
        out.extend_from_slice(&message.bytes()[line(message, name).unwrap_or_default()]);
    }
    sent.all(Name::Route).for_each(|route| out.extend_from_slice(sent.line(route)));
    out.extend_from_slice(b"CSeq: ");
    write::decimal(out, cseq.number);
    write::all(out, [b" ", method, CRLF, MAX_FORWARDS, NO_BODY]);
}

/// An OPTIONS to an instance itself.
pub fn probe(out: &mut Vec<u8>, settings: &Settings, to: &Flow, id: BranchId) {
    let (listener, branch) = (settings.listener(to), id.text());
    out.extend_from_slice(b"OPTIONS sip:");
    write::address(out, to.remote);
    out.extend_from_slice(transport_param(to.transport).as_bytes());
    write::all(out, [b" SIP/2.0\r\n", listener.via(to.transport), &branch, CRLF, MAX_FORWARDS]);
    out.extend_from_slice(b"From: <sip:imsplane@");
    write::address(out, listener.at.address);
    write::all(out, [b">;tag=", &id.key.tag(), b"\r\nTo: <sip:"]);
    write::address(out, to.remote);
    write::all(out, [b">\r\nCall-ID: ", &branch, b"\r\nCSeq: 1 OPTIONS\r\n", NO_BODY]);
}
