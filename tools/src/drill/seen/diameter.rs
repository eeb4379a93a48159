//! Reading a Diameter message that was seen.

use imsplane::internal::trace::caption;
use imsplane::internal::wire::diameter::{Header, Key, Message, application, command, flag};

use super::Seen;

impl Seen {
    pub fn message(&self) -> Message<'_> {
        Message::first(&self.bytes).ok().flatten().expect("the capture has framed it")
    }

    pub fn header(&self) -> Header {
        self.message().header()
    }

    /// The End-to-End id, which is the same on every hop.
    pub fn id(&self) -> u32 {
        self.header().end_to_end
    }

    /// Whether it has the T flag.
    pub fn is_moved(&self) -> bool {
        self.header().has(flag::RETRANSMITTED)
    }

    /// A request of an application, and not of the base protocol.
    pub fn is_request(&self) -> bool {
        self.header().is_request() && !self.is_base()
    }

    /// An answer of an application.
    pub fn is_answer(&self) -> bool {
        !self.header().is_request() && !self.is_base()
    }

    pub fn is_base(&self) -> bool {
        self.header().application == application::BASE
    }

    pub fn is_watchdog(&self) -> bool {
        self.header().command == command::DEVICE_WATCHDOG
    }

    pub fn answers(&self, request: &Seen) -> bool {
        let ids = |it: Header| (it.command, it.hop_by_hop, it.end_to_end);
        (self.from, self.to) == (request.to, request.from)
            && !self.header().is_request()
            && ids(self.header()) == ids(request.header())
    }

    pub fn text(&self, key: Key) -> Option<&str> {
        str::from_utf8(self.message().find(key)?.data()).ok()
    }

    pub fn number(&self, key: Key) -> Option<u32> {
        self.message().find(key)?.as_u32()
    }

    /// The Result-Code, or else the Experimental-Result-Code.
    pub fn result(&self) -> Option<u32> {
        self.message().result_code().or_else(|| self.message().experimental_result_code())
    }

    pub fn is_success(&self) -> bool {
        self.result().is_some_and(|code| code / 1000 == 2)
    }

    /// What the ladder writes on the arrow.
    pub fn label(&self) -> String {
        caption::diameter_label(self.message())
    }

    /// What the ladder writes beside it.
    pub fn details(&self) -> String {
        caption::diameter_details(self.message())
    }
}
