//! What the bed's phones send their P-CSCF. `id` numbers the procedure.

use std::net::SocketAddr;

use super::server::summons;
use crate::ims::phones::{ACCESS, FEATURES, Phones};
use crate::ims::text::{NO_BODY, Text, put};
use crate::ims::users::{DOMAIN, User};

/// About as long as an SMS, with its envelope.
pub const NOTE: &str = "Running ten minutes late, as the bridge is up again. Start without me, and \
    keep me a seat by the window if there is one. I will call from the station.";
const EXPIRES: u32 = 600_000;

pub struct Handset {
    at: SocketAddr,
    pub phones: Phones,
}

/// What the requests within a dialog repeat.
#[derive(Clone, Default)]
pub struct Dialog {
    target: Box<str>,
    lines: Box<str>,
}

impl Dialog {
    /// That which this 200 sets up.
    pub fn of(answer: &Text<'_>) -> Option<Dialog> {
        let target = answer.value("Contact: ")?.strip_prefix('<')?.split_once('>')?.0;
        let hops = answer.all("Record-Route: ").flat_map(|it| it.split(',')).rev();
        let mut lines = String::from_iter(hops.flat_map(|hop| ["Route: ", hop.trim(), "\r\n"]));
        for name in ["From: ", "To: ", "Call-ID: "] {
            lines.extend([name, answer.value(name)?, "\r\n"]);
        }
        Some(Dialog { target: target.into(), lines: lines.into() })
    }
}

impl Handset {
    pub fn new(at: SocketAddr) -> Handset {
        Handset { at, phones: Phones::new(at, None) }
    }

    /// The second REGISTER has `credentials`.
    pub fn register(
        &self,
        (id, user): (u64, User),
        (servers, is_leaving): (u8, bool),
        credentials: Option<&str>,
        out: &mut Vec<u8>,
    ) {
        let (cseq, credentials) = credentials.map_or((1, r#"nonce="",response="""#), |it| (2, it));
        self.start(("REGISTER", cseq), &format!("sip:{DOMAIN}"), id, out);
        put(
            out,
            format_args!(
                "From: <sip:00101{user}@{DOMAIN}>;tag={id:010}\r\n\
                 To: <sip:00101{user}@{DOMAIN}>\r\n\
                 Call-ID: r{id:010}@2001:db8:4a1c:77e2:1:2:9d3b:50f6\r\n\
                 Contact: <{}>;+sip.instance=\"<urn:gsma:imei:350000{:02}-{:06}-0>\";{FEATURES}\r\n\
                 Expires: {}\r\n\
                 Supported: path, gruu\r\n\
                 Authorization: Digest username=\"00101{user}@{DOMAIN}\",realm=\"{DOMAIN}\",\
                 uri=\"sip:{DOMAIN}\",algorithm=AKAv1-MD5,{credentials}\r\n\
                 {}{ACCESS}{NO_BODY}",
                Phones::contact(user),
                user.0 / 1_000_000,
                user.0 % 1_000_000,
                if is_leaving { 0 } else { EXPIRES },
                summons(servers),
            ),
        );
    }

    pub fn subscribe(&self, (id, user): (u64, User), route: &str, out: &mut Vec<u8>) {
        self.open("SUBSCRIBE", id, [user; 2], route, out);
        Handset::end_subscribe(out);
    }

    pub fn resubscribe(
        &self,
        (id, user): (u64, User),
        cseq: u32,
        dialog: &Dialog,
        out: &mut Vec<u8>,
    ) {
        self.start(("SUBSCRIBE", cseq), &dialog.target, id, out);
        put(
            out,
            format_args!("{}Contact: <{}>;{FEATURES}\r\n", dialog.lines, Phones::contact(user)),
        );
        Handset::end_subscribe(out);
    }

    pub fn invite(&self, id: u64, ends: [User; 2], route: &str, servers: u8, out: &mut Vec<u8>) {
        self.open("INVITE", id, ends, route, out);
        let service = FEATURES.split(';').next().unwrap_or_default();
        put(out, format_args!("Accept-Contact: *;{service}\r\n{}", summons(servers)));
        // The example is as a P-CSCF passes it on.
        let is_networks = |it: &&str| it.starts_with("P-Charging") || it.starts_with("P-Visited");
        for line in self.phones.offer.split_inclusive('\n').filter(|it| !is_networks(it)) {
            out.extend_from_slice(line.as_bytes());
        }
    }

    pub fn message(&self, id: u64, ends: [User; 2], route: &str, servers: u8, out: &mut Vec<u8>) {
        self.open("MESSAGE", id, ends, route, out);
        put(out, format_args!("{}{ACCESS}", summons(servers)));
        body("text/plain", NOTE, out);
    }

    /// An ACK, an UPDATE with a new offer, or a BYE.
    pub fn follow(&self, id: u64, (method, cseq): (&str, u32), dialog: &Dialog, out: &mut Vec<u8>) {
        self.start((method, cseq), &dialog.target, id, out);
        put(out, format_args!("{}{ACCESS}", dialog.lines));
        self.end(method == "UPDATE", out);
    }

    /// The callee's response to an INVITE or an UPDATE.
    pub fn answer(&self, request: &Text<'_>, callee: User, status: &str, out: &mut Vec<u8>) {
        request.write_response(status, "", out);
        put(out, format_args!("Contact: <{}>;{FEATURES}\r\n{ACCESS}", Phones::contact(callee)));
        self.end(status.starts_with('2'), out);
    }

    fn start(&self, (method, cseq): (&str, u32), uri: &str, id: u64, out: &mut Vec<u8>) {
        put(
            out,
            format_args!(
                "{method} {uri} SIP/2.0\r\n\
                 Via: SIP/2.0/UDP {};branch=z9hG4bK{id:010}.{}{cseq}\r\n\
                 Max-Forwards: 70\r\nCSeq: {cseq} {method}\r\n",
                self.at,
                &method[..1]
            ),
        );
    }

    fn open(&self, method: &str, id: u64, [from, to]: [User; 2], route: &str, out: &mut Vec<u8>) {
        self.start((method, 1), &format!("sip:+1{to}@{DOMAIN}"), id, out);
        put(
            out,
            format_args!(
                "Route: {route}\r\n\
                 From: <sip:+1{from}@{DOMAIN}>;tag={id:010}\r\n\
                 To: <sip:+1{to}@{DOMAIN}>\r\n\
                 Call-ID: c{id:010}@2001:db8:4a1c:77e2:1:2:9d3b:50f6\r\n\
                 Contact: <{}>;{FEATURES}\r\n\
                 P-Preferred-Identity: <sip:+1{from}@{DOMAIN}>\r\n",
                Phones::contact(from)
            ),
        );
    }

    fn end(&self, has_sdp: bool, out: &mut Vec<u8>) {
        match has_sdp {
            true => body("application/sdp", self.phones.sdp, out),
            false => out.extend_from_slice(NO_BODY.as_bytes()),
        }
    }

    fn end_subscribe(out: &mut Vec<u8>) {
        let event = "Event: reg\r\nAccept: application/reginfo+xml\r\n";
        put(out, format_args!("{event}Expires: {EXPIRES}\r\n{ACCESS}{NO_BODY}"));
    }
}

fn body(kind: &str, text: &str, out: &mut Vec<u8>) {
    put(out, format_args!("Content-Type: {kind}\r\nContent-Length: {}\r\n\r\n{text}", text.len()));
}

/// A response with nothing of its own.
pub fn respond(request: &Text<'_>, status: &str, out: &mut Vec<u8>) {
    request.write_response(status, "", out);
    out.extend_from_slice(NO_BODY.as_bytes());
}

/// RFC 3261 8.2.6.1: it sets up no dialog.
pub fn trying(request: &Text<'_>, out: &mut Vec<u8>) {
    out.extend_from_slice(b"SIP/2.0 100 Trying\r\n");
    let echoed = ["Via: ", "From: ", "To: ", "Call-ID: ", "CSeq: "];
    let lines = request.lines.iter().filter(|line| echoed.iter().any(|it| line.starts_with(it)));
    lines.chain(&[NO_BODY]).for_each(|line| out.extend_from_slice(line.as_bytes()));
}
