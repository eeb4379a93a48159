//! A message that has come, and the response to it.

use std::net::SocketAddr;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Content;
use crate::wire::sip::{Address, Fields, Message, Status};

pub(super) struct Received<'a> {
    pub message: &'a Message<'a>,
    pub fields: Fields<'a>,
    pub from: SocketAddr,
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub(super) fn leading_number(bytes: &[u8]) -> Option<u32> {
    str::from_utf8(bytes.split(|byte| !byte.is_ascii_digit()).next()?).ok()?.parse().ok()
}

impl<'a> Received<'a> {
    pub fn new(message: &'a Message<'a>, from: SocketAddr) -> Received<'a> {
        Received { message, fields: Fields::of(message), from }
    }

    /// Empty if there is no such header.
    pub fn text(&self, name: &str) -> String {
        text(self.fields.value(name).unwrap_or_default())
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        leading_number(self.fields.value(name)?)
    }

    /// Every value, with commas between.
    pub fn joined(&self, name: &str) -> String {
        Vec::from_iter(self.fields.values(name).map(text)).join(", ")
    }

    pub fn uri(&self, name: &str) -> Option<String> {
        self.fields.addresses(name).next().map(|address| text(address.uri))
    }

    pub fn tag(&self, name: &str) -> Option<&'a [u8]> {
        Address::parse(self.fields.value(name)?)?.tag
    }

    pub fn has_type(&self, wanted: &str) -> bool {
        let kind = self.text("Content-Type");
        kind.split(';').next().unwrap_or_default().trim().eq_ignore_ascii_case(wanted)
    }

    /// Whether it is a response with this code and this very phrase.
    pub fn has_status(&self, Status { code, reason }: Status) -> bool {
        self.message.bytes().starts_with(format!("SIP/2.0 {code} {reason}\r\n").as_bytes())
    }

    pub fn sender(&self) -> String {
        self.uri("P-Asserted-Identity").or_else(|| self.uri("From")).unwrap_or_default()
    }

    /// With the method, it names a transaction (RFC 3261 17.2.3).
    pub fn branch(&self) -> u64 {
        branch_of(self.message)
    }

    /// What an INVITE has in common with any ACK for it.
    pub fn exchange(&self) -> u64 {
        let number = self.message.cseq().map_or(0, |cseq| cseq.number);
        xxh3_64_with_seed(self.fields.value("Call-ID").unwrap_or_default(), number.into())
    }

    /// RFC 3261 18.2.2 and RFC 3581.
    pub fn reply_address(&self) -> SocketAddr {
        let via = self.message.top_via().filter(|via| via.rport.is_none());
        via.map_or(self.from, |via| (self.from.ip(), via.sent_by.port_or_default()).into())
    }

    pub fn response(&self, status: Status, tag: u64, content: Content) -> Vec<u8> {
        let mut head = format!("SIP/2.0 {} {}\r\n", status.code, status.reason);
        for field in self.fields.iter() {
            if field.is("To") && self.tag("To").is_none() {
                head += &format!("To: {};tag={tag:x}\r\n", text(field.value()));
            } else if ["Via", "From", "To", "Call-ID", "CSeq"].iter().any(|name| field.is(name))
                || field.is("Record-Route") && status.code < 300
            {
                head += &String::from_utf8_lossy(field.line);
            }
        }
        content.finish(head)
    }
}

pub(super) fn branch_of(message: &Message) -> u64 {
    message.top_via().map_or(0, |via| xxh3_64_with_seed(via.branch, xxh3_64(via.sent_by.host)))
}
