//! Just enough reading of SIP for the stand-ins, which see only messages in their usual form.

use std::fmt::Arguments;
use std::io::Write;
use std::net::SocketAddr;

use imsplane_hw::outbox::Outbox;

pub struct Text<'a> {
    pub start_line: &'a str,
    /// Each with its CRLF.
    pub lines: Vec<&'a str>,
    pub body: &'a str,
}

impl<'a> Text<'a> {
    pub fn read(bytes: &'a [u8]) -> Option<Text<'a>> {
        let (text, mut start) = (str::from_utf8(bytes).ok()?, 0);
        let mut all = memchr::memchr_iter(b'\n', bytes)
            .map(|end| &text[std::mem::replace(&mut start, end + 1)..=end]);
        let (start_line, mut lines) = (all.next()?, Vec::with_capacity(40));
        lines.extend(all.take_while(|line| *line != "\r\n"));
        Some(Text { start_line, lines, body: &text[start..] })
    }

    /// A response's code, or a request's method.
    pub fn kind(&self) -> &'a str {
        let line = self.start_line.strip_prefix("SIP/2.0 ").unwrap_or(self.start_line);
        line.split(' ').next().unwrap_or_default()
    }

    pub fn uri(&self) -> &'a str {
        self.start_line.split(' ').nth(1).unwrap_or_default()
    }

    /// `name` has its colon and space.
    #[inline]
    pub fn all(&self, name: &str) -> impl DoubleEndedIterator<Item = &'a str> {
        self.lines.iter().filter_map(move |line| line.strip_prefix(name)?.strip_suffix("\r\n"))
    }

    #[inline]
    pub fn value(&self, name: &str) -> Option<&'a str> {
        self.all(name).next()
    }

    /// The number that follows the first letter of the Call-ID, in the stand-ins' own exchanges.
    pub fn serial(&self) -> Option<u64> {
        self.value("Call-ID: ")?.get(1..)?.split_once('@')?.0.parse().ok()
    }

    /// The start of a response to it (RFC 3261 8.2.6.2 and 12.1.1), with `first` as its first lines.
    pub fn write_response(&self, status: &str, first: &str, out: &mut Vec<u8>) {
        put(out, format_args!("SIP/2.0 {status}\r\n{first}"));
        let echoed = ["Via: ", "Record-Route: ", "From: ", "Call-ID: ", "CSeq: "];
        for line in
            self.lines.iter().filter(|line| echoed.iter().any(|name| line.starts_with(name)))
        {
            out.extend_from_slice(line.as_bytes());
        }
        let to = self.value("To: ").unwrap_or_default();
        let tag = if to.contains(";tag=") { "" } else { ";tag=callee" };
        put(out, format_args!("To: {to}{tag}\r\n"));
    }
}

pub const NO_BODY: &str = "Content-Length: 0\r\n\r\n";

pub fn put(out: &mut Vec<u8>, text: Arguments<'_>) {
    out.write_fmt(text).expect("a vector takes all that is written");
}

/// Datagrams for one node, kept apart by kind so that each run of like ones can leave in one piece.
pub struct Post {
    pub node: SocketAddr,
    pub outboxes: [Outbox; 8],
}

impl Post {
    /// Should the outbox refuse it, that shows as a loss.
    pub fn send(&mut self, kind: usize, socket: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let _ = self.outboxes[kind].push(socket, self.node, write);
    }
}
