//! An application server as a stateless proxy (TS 24.229 5.7.4), which stays out of the dialog.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;

use imsplane::internal::wire::sip::{Fields, Message, StartLine, Uri};

/// Tells the Via of a relayed request from that of the server's own.
const BRANCH: &str = "z9hG4bKrelayed";

pub struct Relay {
    pub address: SocketAddr,
    /// The new Request-URI.
    pub target: Option<String>,
    /// Whole lines to add.
    pub headers: String,
}

impl Relay {
    /// None if the message is for the server itself.
    pub fn pass_on(&self, bytes: &[u8]) -> Option<(SocketAddr, Vec<u8>)> {
        let message = Message::from_datagram(bytes)?;
        let branch = message.top_via()?.branch;
        let (to, start, popped) = match message.start_line {
            StartLine::Request { method, uri } => {
                let next = Uri::parse(message.routes().nth(1)??.uri)?.at;
                let mut hash = DefaultHasher::new();
                branch.hash(&mut hash);
                let start = format!(
                    "{} {} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch={BRANCH}{:x}\r\n{}",
                    text(method),
                    self.target.clone().unwrap_or_else(|| text(uri)),
                    self.address,
                    hash.finish(),
                    self.headers
                );
                (next, start, "Route")
            }
            StartLine::Response { .. } => {
                branch.starts_with(BRANCH.as_bytes()).then_some(())?;
                (
                    message.vias().nth(1)?.sent_by,
                    text(&bytes[..message.header_lines().start]),
                    "Via",
                )
            }
        };
        let (fields, mut head) = (Fields::of(&message), start);
        head.extend(fields.values(popped).skip(1).map(|it| format!("{popped}: {}\r\n", text(it))));
        for field in fields.iter().filter(|field| !field.is(popped)) {
            head += &match text(field.value()).parse::<u8>() {
                Ok(hops) if field.is("Max-Forwards") => {
                    format!("Max-Forwards: {}\r\n", hops.checked_sub(1)?)
                }
                _ => text(field.line),
            };
        }
        let to = SocketAddr::new(to.ip()?, to.port_or_default());
        Some((to, [head.as_bytes(), b"\r\n", message.body()].concat()))
    }
}

/// The 200 to a third-party REGISTER, if that is what this is.
pub fn accept_register(bytes: &[u8]) -> Option<Vec<u8>> {
    let message = Message::from_datagram(bytes).filter(|_| bytes.starts_with(b"REGISTER "))?;
    let fields = Fields::of(&message);
    let copied = ["Via", "From", "Call-ID", "CSeq", "Contact", "Expires"];
    let lines = copied.iter().flat_map(|name| fields.named(name)).map(|field| text(field.line));
    let (lines, to) = (String::from_iter(lines), text(fields.value("To")?));
    Some(format!("SIP/2.0 200 OK\r\n{lines}To: {to};tag=as\r\nContent-Length: 0\r\n\r\n").into())
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
