//! What a message says of whom it is about, and of what it belongs to.

use std::hash::{Hash, Hasher};
use std::net::SocketAddr;

use memchr::memmem;
use siphasher::sip::SipHasher13;
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::user::User;
use crate::diameter::identity::Number;
use crate::ims::auth::digest::Digest;
use crate::wire::diameter::{self, Avps, Key, application, avp, command};
use crate::wire::sip::{self, Address, Fields, StartLine};

/// More in one message are not read.
const MAX_USERS: usize = 80;
const PARTIES: [&str; 6] = [
    "From",
    "To",
    "P-Asserted-Identity",
    "P-Preferred-Identity",
    "P-Served-User",
    "P-Called-Party-ID",
];
/// Of Rf and Ro (TS 32.299), and of S6c and SGd (TS 29.336).
const SERVICE_INFORMATION: Key = avp::tgpp(873);
const USER_IDENTIFIER: Key = avp::tgpp(3102);
const MAX_DEPTH: usize = 2;

#[derive(Debug, Default)]
pub struct Clues {
    pub users: SmallVec<[User; MAX_USERS]>,
    /// The network says that they are all one subscriber. In a call they are not, and what a phone
    /// claims before it is authenticated does not count.
    pub are_one: bool,
    /// A Call-ID or a Session-Id.
    pub dialog: Option<u64>,
    /// Whoever the dialog is about, so is this message.
    pub goes_with_dialog: bool,
    /// What a request has in common with its answers, where the dialog does not say.
    pub exchange: Option<u64>,
    pub is_request: bool,
}

impl Clues {
    pub fn clear(&mut self) {
        self.users.clear();
        (self.are_one, self.goes_with_dialog, self.is_request) = (false, false, false);
        (self.dialog, self.exchange) = (None, None);
    }

    pub fn read_sip(&mut self, bytes: &[u8]) {
        let message = sip::Message::from_datagram(bytes);
        let Some(message) = message.as_ref().filter(|it| it.flaw.is_none()) else {
            return self.read_damaged_sip(bytes);
        };
        let fields = Fields::of(message);
        let call = fields.value("Call-ID").map(xxh3_64);
        self.is_request = matches!(message.start_line, StartLine::Request { .. });
        if message.cseq().is_some_and(|cseq| cseq.method == b"REGISTER") {
            return self.read_registration(message, &fields, call);
        }
        (self.dialog, self.goes_with_dialog) = (call, true);
        if let StartLine::Request { uri, .. } = message.start_line {
            self.add(uri);
        }
        for field in fields.iter().filter(|field| PARTIES.iter().any(|name| field.is(name))) {
            Address::list(field.value()).flatten().for_each(|address| self.add(address.uri));
        }
    }

    /// A PBX registers all its users under one Call-ID (RFC 3261 10.2), so that is not followed.
    fn read_registration(
        &mut self,
        message: &sip::Message<'_>,
        fields: &Fields<'_>,
        call: Option<u64>,
    ) {
        let public = fields.addresses("To").next().map_or(&[][..], |to| to.uri);
        let sequence = fields.value("CSeq").unwrap_or_default();
        self.exchange = call.map(|it| xxh3_64_with_seed(sequence, xxh3_64_with_seed(public, it)));
        self.add(public);
        match message.start_line {
            StartLine::Request { .. } => {
                let credentials = fields.value("Authorization").and_then(Digest::parse);
                credentials.and_then(|it| it.get("username")).inspect(|private| self.add(private));
            }
            StartLine::Response { code: 200..300 } => {
                self.are_one = true;
                fields.addresses("P-Associated-URI").for_each(|address| self.add(address.uri));
            }
            StartLine::Response { .. } => {}
        }
    }

    /// What the node refuses is what an operator most wants to see, so any URI in it counts.
    #[cold]
    fn read_damaged_sip(&mut self, bytes: &[u8]) {
        let words = bytes.split(|it| it.is_ascii_whitespace() || b"<>\",".contains(it));
        words.filter(|word| word.contains(&b':')).for_each(|word| self.add(word));
    }

    /// `peer` is the other end of its connection.
    pub fn read_diameter(&mut self, message: diameter::Message<'_>, peer: Option<SocketAddr>) {
        let header = message.header();
        let mut exchange = SipHasher13::new();
        (header.hop_by_hop, header.end_to_end, peer).hash(&mut exchange);
        (self.exchange, self.is_request) = (Some(exchange.finish()), header.is_request());
        self.read_avps(message.avps(), 0);
        // Some clients use one Session-Id for all their users.
        self.goes_with_dialog = self.is_request && self.users.is_empty();
        self.are_one = self.users.len() > usize::from(self.is_request)
            && match (self.is_request, header.application, header.command) {
                (false, ..) => {
                    let result =
                        message.result_code().or_else(|| message.experimental_result_code());
                    result.is_some_and(|code| code / 1000 == 2)
                }
                (_, _, command::CREDIT_CONTROL)
                | (_, application::CX, command::PUSH_PROFILE)
                | (_, application::S6A, command::INSERT_SUBSCRIBER_DATA) => true,
                _ => false,
            };
    }

    fn read_avps(&mut self, avps: Avps<'_>, depth: usize) {
        for avp in avps.flatten() {
            match avp.key {
                avp::SESSION_ID => self.dialog = Some(xxh3_64(avp.data())),
                avp::USER_NAME | avp::PUBLIC_IDENTITY | avp::SUBSCRIPTION_ID_DATA => {
                    self.add(avp.data());
                }
                avp::MSISDN => {
                    let number = Number::from_tbcd(avp.data());
                    self.push(number.and_then(|it| User::of_digits(it.digits())));
                }
                avp::USER_DATA => self.add_elements(avp.data(), [b"<PrivateID>", b"<Identity>"]),
                // The rest may be a service's own data, with the numbers that calls are sent on to.
                avp::SH_USER_DATA => {
                    let own = memmem::find(avp.data(), b"</PublicIdentifiers>").unwrap_or(0);
                    self.add_elements(&avp.data()[..own], [b"<IMSPublicIdentity>", b"<MSISDN>"]);
                }
                avp::SUBSCRIPTION_ID
                | avp::USER_IDENTITY
                | avp::ASSOCIATED_IDENTITIES
                | avp::SUBSCRIPTION_DATA
                | SERVICE_INFORMATION
                | USER_IDENTIFIER
                    if depth < MAX_DEPTH =>
                {
                    self.read_avps(avp.members(), depth + 1);
                }
                _ => {}
            }
        }
    }

    fn add_elements(&mut self, xml: &[u8], tags: [&[u8]; 2]) {
        for tag in tags {
            for at in memmem::find_iter(xml, tag) {
                let rest = &xml[at + tag.len()..];
                self.add(&rest[..memchr::memchr(b'<', rest).unwrap_or(0)]);
            }
        }
    }

    fn add(&mut self, text: &[u8]) {
        self.push(User::of(text));
    }

    fn push(&mut self, user: Option<User>) {
        if self.users.len() < MAX_USERS {
            self.users.extend(user);
        }
    }
}
