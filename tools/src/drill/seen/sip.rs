//! Reading a SIP message that was seen.

use imsplane::internal::trace::caption;
use imsplane::internal::wire::sip::{Fields, Message, StartLine};

use super::{Seen, Sip};

impl Seen<Sip> {
    pub fn message(&self) -> Message<'_> {
        Message::from_datagram(&self.bytes).expect("the capture has read it")
    }

    /// That of the request, for a response.
    pub fn method(&self) -> &str {
        text(self.message().cseq().map(|cseq| cseq.method).unwrap_or_default())
    }

    /// Whether it is a request with this method.
    pub fn is(&self, method: &str) -> bool {
        self.code().is_none() && self.method() == method
    }

    pub fn code(&self) -> Option<u16> {
        match self.message().start_line {
            StartLine::Request { .. } => None,
            StartLine::Response { code } => Some(code),
        }
    }

    /// Empty for a response.
    pub fn uri(&self) -> &str {
        match self.message().start_line {
            StartLine::Request { uri, .. } => text(uri),
            StartLine::Response { .. } => "",
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        Fields::of(&self.message()).value(name).map(text)
    }

    /// The URI of each value of a header such as Route.
    pub fn uris(&self, name: &str) -> Vec<&str> {
        Fields::of(&self.message()).addresses(name).map(|address| text(address.uri)).collect()
    }

    pub fn call_id(&self) -> &str {
        self.header("Call-ID").unwrap_or_default()
    }

    /// Whether both are of one transaction, on one hop.
    pub fn shares_transaction(&self, other: &Seen<Sip>) -> bool {
        self.branch() == other.branch() && self.method() == other.method()
    }

    /// With a final response.
    pub fn answers(&self, request: &Seen<Sip>) -> bool {
        self.to == request.from && self.code() >= Some(200) && self.shares_transaction(request)
    }

    /// A probe, its answer, or a 100 Trying.
    pub fn is_sign_of_life(&self) -> bool {
        self.method() == "OPTIONS" || self.code() == Some(100)
    }

    /// What the ladder writes on the arrow.
    pub fn label(&self) -> String {
        caption::sip_label(&self.message())
    }

    /// What the ladder writes beside it.
    pub fn details(&self) -> String {
        caption::sip_details(&self.message())
    }

    fn branch(&self) -> &[u8] {
        self.message().top_via().map(|via| via.branch).unwrap_or_default()
    }
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap_or_default()
}
