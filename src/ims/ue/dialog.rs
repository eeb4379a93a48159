//! What the requests of a dialog share (RFC 3261 12).

use std::net::SocketAddr;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Content;
use super::received::{Received, text};
use crate::wire::sip::{Address, Message, StartLine, Uri, fields};

/// Also describes a request that has not made a dialog yet, or never will.
#[derive(Clone, Debug)]
pub(super) struct Dialog {
    call_id: Box<str>,
    /// The From and the To of our requests.
    local: Box<str>,
    remote: Box<str>,
    pub target: Box<str>,
    pub route: Box<str>,
    /// The P-CSCF that it began on, which gets all its requests.
    hop: Option<SocketAddr>,
    pub local_cseq: u32,
    remote_cseq: Option<u32>,
    /// We have made its Call-ID.
    pub is_ours: bool,
}

/// A hash of a dialog's Call-ID, our tag and theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Name(u64);

impl Name {
    /// That of the dialog which the request is in.
    pub fn of(request: &Received) -> Name {
        Name::new([request.fields.value("Call-ID"), request.tag("To"), request.tag("From")])
    }

    /// RFC 3891 6.1.
    pub fn in_replaces(value: &[u8]) -> Option<Name> {
        let call_id = value.split(|&byte| byte == b';').next()?.trim_ascii();
        let [ours, theirs] = ["to-tag", "from-tag"].map(|name| fields::param(value, name));
        ours.and(theirs).map(|_| Name::new([Some(call_id), ours, theirs]))
    }

    fn new(parts: [Option<&[u8]>; 3]) -> Name {
        Name(parts.iter().fold(0, |seed, part| xxh3_64_with_seed(part.unwrap_or_default(), seed)))
    }
}

impl Dialog {
    pub fn new(call_id: u64, from: &str, tag: u64, to: &str, hop: Option<SocketAddr>) -> Dialog {
        Dialog {
            call_id: format!("{call_id:016x}").into(),
            local: format!("<{from}>;tag={tag:x}").into(),
            remote: format!("<{to}>").into(),
            target: to.into(),
            route: "".into(),
            hop,
            local_cseq: 0,
            remote_cseq: None,
            is_ours: true,
        }
    }

    /// RFC 3261 12.1.2.
    pub fn from_response(response: &Received, hop: Option<SocketAddr>) -> Dialog {
        let mut route = Vec::from_iter(response.fields.values("Record-Route").map(text));
        route.reverse();
        Dialog {
            call_id: response.text("Call-ID").into(),
            local: response.text("From").into(),
            remote: response.text("To").into(),
            target: target(response, "To"),
            route: route.join(", ").into(),
            hop,
            local_cseq: response.number("CSeq").unwrap_or_default(),
            remote_cseq: None,
            is_ours: true,
        }
    }

    /// RFC 3261 12.1.1. `tag` is ours, unless the request has one for us.
    pub fn from_request(request: &Received, tag: u64, hop: Option<SocketAddr>) -> Dialog {
        let to = request.text("To");
        Dialog {
            call_id: request.text("Call-ID").into(),
            local: if request.tag("To").is_some() { to } else { format!("{to};tag={tag:x}") }
                .into(),
            remote: request.text("From").into(),
            target: target(request, "From"),
            route: request.joined("Record-Route").into(),
            hop,
            local_cseq: 0,
            remote_cseq: request.number("CSeq"),
            is_ours: false,
        }
    }

    pub fn hop(&self) -> Option<SocketAddr> {
        self.hop
    }

    pub fn name(&self) -> Name {
        Name::new([Some(self.call_id.as_bytes()), tag(&self.local), tag(&self.remote)])
    }

    /// The value of a Replaces that names it to the other end.
    pub fn replaces(&self) -> String {
        let [theirs, ours] = [&self.remote, &self.local].map(|it| text(tag(it).unwrap_or(b"0")));
        format!("{};to-tag={theirs};from-tag={ours}", self.call_id)
    }

    /// The other end's Contact, if it can be called from outside the dialog (RFC 5627).
    pub fn gruu(&self) -> Option<&str> {
        Uri::parse(self.target.as_bytes())?.param(b"gr").map(|_| &*self.target)
    }

    pub fn is_confirmed(&self) -> bool {
        tag(&self.remote).is_some()
    }

    /// Whether the request belongs to it, or could confirm it.
    pub fn has(&self, request: &Received) -> bool {
        request.fields.value("Call-ID") == Some(self.call_id.as_bytes())
            && request.tag("To") == tag(&self.local)
            && tag(&self.remote).is_none_or(|remote| request.tag("From") == Some(remote))
    }

    /// False if the request is out of order. Else notes its number and its Contact.
    pub fn admit(&mut self, cseq: u32, request: &Received) -> bool {
        if self.remote_cseq.is_some_and(|last| cseq <= last) {
            return false;
        }
        self.remote_cseq = Some(cseq);
        if let Some(contact) = request.uri("Contact") {
            self.target = contact.into();
        }
        true
    }

    pub fn request(&self, method: &str, via: &str, content: Content) -> Vec<u8> {
        let Dialog { call_id, local, remote, target, route, local_cseq, .. } = self;
        let route = if route.is_empty() { String::new() } else { format!("Route: {route}\r\n") };
        content.finish(format!(
            "{method} {target} SIP/2.0\r\nVia: {via}\r\nMax-Forwards: 70\r\n{route}\
             From: {local}\r\nTo: {remote}\r\nCall-ID: {call_id}\r\nCSeq: {local_cseq} {method}\r\n"
        ))
    }

    /// With no P-CSCF, the first Route or else the Request-URI, if that is an IP address.
    pub fn next_hop(&self, request: &[u8]) -> Option<SocketAddr> {
        self.hop.or_else(|| {
            let message = Message::from_datagram(request)?;
            let StartLine::Request { uri, .. } = message.start_line else { return None };
            let uri = Uri::parse(message.routes().flatten().next().map_or(uri, |it| it.uri))?;
            Some((uri.at.ip()?, uri.port_or_default()).into())
        })
    }
}

fn tag(address: &str) -> Option<&[u8]> {
    Address::parse(address.as_bytes())?.tag
}

fn target(message: &Received, fallback: &str) -> Box<str> {
    message.uri("Contact").or_else(|| message.uri(fallback)).unwrap_or_default().into()
}
