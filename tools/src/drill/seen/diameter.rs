//! Reading a Diameter message that was seen.

use imsplane::internal::wire::diameter::{Header, Key, Message, application, avp, command, flag};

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
        let header = self.header();
        let stem = match header.command {
            command::CAPABILITIES_EXCHANGE => "CE",
            command::DEVICE_WATCHDOG => "DW",
            command::DISCONNECT_PEER => "DP",
            command::USER_AUTHORIZATION => "UA",
            command::SERVER_ASSIGNMENT => "SA",
            command::LOCATION_INFO => "LI",
            command::MULTIMEDIA_AUTH => "MA",
            command::USER_DATA => "UD",
            command::REGISTRATION_TERMINATION => "RT",
            command::PUSH_PROFILE => "PP",
            command::CANCEL_LOCATION => "CL",
            command::UPDATE_LOCATION => "UL",
            command::AUTHENTICATION_INFORMATION => "AI",
            command::INSERT_SUBSCRIBER_DATA => "ID",
            other => &other.to_string(),
        };
        match self.result() {
            _ if header.has(flag::RETRANSMITTED) => format!("{stem}R (T)"),
            _ if header.is_request() => format!("{stem}R"),
            Some(code) => format!("{stem}A {code}"),
            None => format!("{stem}A"),
        }
    }

    /// What the ladder writes beside it.
    pub fn details(&self) -> String {
        let header = self.header();
        if self.is_base() {
            return String::new();
        }
        let host = |key| self.text(key).and_then(|name| name.split('.').next());
        let origin = host(avp::ORIGIN_HOST).unwrap_or("nobody");
        let destination = host(avp::DESTINATION_HOST).unwrap_or("the realm");
        let end = match host(avp::REDIRECT_HOST) {
            _ if header.is_request() => format!(" for {destination}"),
            Some(uri) => format!(": ask {}", uri.trim_start_matches("aaa://")),
            None => String::new(),
        };
        format!("#{} from {origin}{end}", header.end_to_end)
    }
}
