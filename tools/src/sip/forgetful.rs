//! An application server that has lost its users' data, and asks each caller to register again.

use std::net::SocketAddr;

use imsplane::internal::wire::sip::{Fields, Message, Uri};
use imsplane::restoration::{NOTIFY_HEADERS, TRIGGER_BODY, TRIGGER_CONTENT_TYPE};

use super::relay::text;

const TAG: &str = ";tag=forgetful";

#[derive(Clone, Copy)]
pub enum Trigger {
    Response,
    Notify,
}

impl Trigger {
    /// What the server at `address` sends, if this is an INVITE.
    pub fn refuse(
        self,
        address: SocketAddr,
        from: SocketAddr,
        bytes: &[u8],
    ) -> Option<Vec<(SocketAddr, Vec<u8>)>> {
        let invite = Message::from_datagram(bytes).filter(|_| bytes.starts_with(b"INVITE "))?;
        let fields = Fields::of(&invite);
        let copied = ["Via", "From", "Call-ID", "CSeq"].iter().flat_map(|name| fields.named(name));
        let lines = String::from_iter(copied.map(|field| text(field.line)));
        let head = format!("{lines}To: {}{TAG}\r\n", text(fields.value("To")?));
        Some(match self {
            Trigger::Response => {
                vec![(from, with_trigger(format!("SIP/2.0 504 Server Time-out\r\n{head}")))]
            }
            Trigger::Notify => {
                let refusal =
                    format!("SIP/2.0 480 Register Again\r\n{head}Content-Length: 0\r\n\r\n");
                vec![notify(address, &fields)?, (from, refusal.into())]
            }
        })
    }
}

/// Whether this is the ACK of a refusal, which goes no further.
pub fn is_acknowledgement(bytes: &[u8]) -> bool {
    bytes.starts_with(b"ACK ") && memchr::memmem::find(bytes, TAG.as_bytes()).is_some()
}

fn notify(address: SocketAddr, invite: &Fields) -> Option<(SocketAddr, Vec<u8>)> {
    let hop = Uri::parse(invite.addresses("Record-Route").next()?.uri)?.at;
    let route = Vec::from_iter(invite.values("Record-Route").map(text)).join(", ");
    let [from, to, call_id] = ["From", "To", "Call-ID"].map(|name| invite.value(name).map(text));
    let mut head = format!(
        "NOTIFY {} SIP/2.0\r\nVia: SIP/2.0/UDP {address};branch=z9hG4bK{:x}\r\nMax-Forwards: 70\r\n\
         Route: {route}\r\nFrom: {}{TAG}\r\nTo: {}\r\nCall-ID: {}\r\nCSeq: 1 NOTIFY\r\n",
        text(invite.addresses("Contact").next()?.uri),
        fastrand::u64(..),
        to?,
        from?,
        call_id?
    );
    head.extend(NOTIFY_HEADERS.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
    Some((SocketAddr::new(hop.ip()?, hop.port_or_default()), with_trigger(head)))
}

fn with_trigger(head: String) -> Vec<u8> {
    let length = TRIGGER_BODY.len();
    format!("{head}Content-Type: {TRIGGER_CONTENT_TYPE}\r\nContent-Length: {length}\r\n\r\n{TRIGGER_BODY}")
        .into()
}
