//! What the CSCFs read and write alike in SIP messages.

use std::time::Duration;

use super::auth::digest::Digest;
use super::identity::{Parts, derive_private_identity};
use crate::control::config::Name as Domain;
use crate::control::config::cscf::SipUri;
use crate::sip::Edit;
use crate::wire::sip::{
    Address, Fields, Message, Name, Request, StartLine, Status, Uri, fields, write,
};

pub const ASSERTED_IDENTITY: &str = "P-Asserted-Identity";
pub const SERVED_USER: &str = "P-Served-User";
/// An application server's word that the chain is to go on, although it changed the target.
pub const RETARGET_CONTINUE: &str = "Retarget-Continue";
/// The target that an application server wants once the chain has run.
pub const RETARGET_TO: &str = "Retarget-To";

/// These never enter or leave the trust domain (TS 24.229 4.4).
pub const INTERNAL: [&str; 7] = [
    "P-Charging-Vector",
    "P-Charging-Function-Addresses",
    "P-Visited-Network-ID",
    "P-Profile-Key",
    SERVED_USER,
    RETARGET_CONTINUE,
    RETARGET_TO,
];

pub const UNTRUSTED: Status = Status::new(403, "Not From A Trusted Hop");
/// An S-CSCF knows it by its phrase from a phone's own 404.
pub const USER_UNKNOWN: Status = Status::new(404, "User Unknown");
/// Never 403, after which a phone would not try again.
pub const HSS_UNAVAILABLE: Status = Status::new(480, "HSS Unavailable");
pub const NOT_REGISTERED: Status = Status::new(480, "Not Registered");
/// An I-CSCF knows it by its phrase, and asks the HSS once more.
pub const SERVED_ELSEWHERE: Status = Status::new(480, "Served By Another S-CSCF");
pub const BAD_IDENTITY: Status = Status::bad_request("Bad Identity");
pub const TOO_LONG: Status = Status::new(513, "Too Much To Remember");

/// The longest identity that is looked up (RFC 7542 2.3), with room for a scheme and parameters.
const MAX_IDENTITY: usize = 512;

/// A CSCF's own name, in which the user part says what a URI is for.
#[derive(Clone, Debug)]
pub struct OwnName(pub SipUri);

impl OwnName {
    /// A URI with these pieces as its user part.
    pub fn write<const N: usize>(&self, out: &mut Vec<u8>, user: [&[u8]; N]) {
        let (scheme, rest) = self.0.0.split_once(':').expect("it is a URI");
        write::all(out, [scheme.as_bytes(), b":"]);
        write::all(out, user);
        write::all(out, [b"@", rest.as_bytes()]);
    }

    /// A whole header with that URI, as a loose route.
    pub fn write_route<const N: usize>(
        &self,
        out: &mut Vec<u8>,
        header: &str,
        user: [&[u8]; N],
        params: &str,
    ) {
        write::all(out, [header.as_bytes(), b": <"]);
        self.write(out, user);
        write::all(out, [b";lr", params.as_bytes(), b">\r\n"]);
    }
}

/// Puts `uri` at the front of the route, as a loose one.
pub fn push_route(edit: &mut Edit, uri: &[u8], params: &str) {
    let is_loose = Uri::parse(uri).is_some_and(|uri| uri.param(b"lr").is_some());
    edit.add("Route", [b"<", uri, if is_loose { b"" } else { b";lr" }, params.as_bytes(), b">"]);
}

/// From anything on its way to a phone, or to another network.
pub fn remove_secrets(fields: &Fields<'_>, edit: &mut Edit) {
    edit.remove_all(fields, &INTERNAL);
    // It says where the other party is.
    edit.remove_all(fields, &["P-Access-Network-Info"]);
    // RFC 3325 7.

    let mut wishes = fields.values("Privacy").flat_map(|value| fields::split(value, b';'));
    if wishes.any(|wish| wish.eq_ignore_ascii_case(b"id") || wish.eq_ignore_ascii_case(b"header")) {
        edit.remove_all(fields, &[ASSERTED_IDENTITY]);
    }
}

pub fn is_among(domains: &[Domain], host: &[u8]) -> bool {
    domains.iter().any(|domain| domain.0.as_bytes().eq_ignore_ascii_case(host))
}

/// Whether a URI can be a public identity, and be written into a header or an AVP.
pub fn is_identity(uri: &[u8]) -> bool {
    uri.len() <= MAX_IDENTITY
        && str::from_utf8(uri).is_ok()
        && Uri::parse(uri).is_some_and(|uri| uri.is_quotable())
        && Parts::of(uri).is_some()
}

pub fn uri_of<'a>(request: &Request<'a>, header: Name) -> Option<&'a [u8]> {
    Some(Address::parse(request.message.first_value(header)?)?.uri)
}

/// For whom an originating request is made: P-Served-User says, or else P-Asserted-Identity.
pub fn originators<'a>(fields: &Fields<'a>) -> impl Iterator<Item = &'a [u8]> {
    let header = if fields.value(SERVED_USER).is_some() { SERVED_USER } else { ASSERTED_IDENTITY };
    fields.addresses(header).map(|address| address.uri).filter(|uri| is_identity(uri))
}

/// Who a REGISTER is for.
pub struct Registrant<'a> {
    pub public: &'a [u8],
    pub private: Vec<u8>,
    pub credentials: Option<Digest<'a>>,
}

impl<'a> Registrant<'a> {
    pub fn of(request: &Request<'a>, fields: &Fields<'a>) -> Result<Registrant<'a>, Status> {
        let public =
            uri_of(request, Name::To).filter(|uri| is_identity(uri)).ok_or(BAD_IDENTITY)?;
        let read = |value| Digest::parse(value).ok_or(Status::bad_request("Bad Authorization"));
        let credentials = fields.value("Authorization").map(read).transpose()?;
        let named =
            credentials.as_ref().and_then(|it| it.get("username")).filter(|it| !it.is_empty());
        let is_usable = |it: &Vec<u8>| it.len() <= MAX_IDENTITY && str::from_utf8(it).is_ok();
        let private = named.map(Vec::from).or_else(|| derive_private_identity(public));
        Ok(Registrant {
            public,
            private: private.filter(is_usable).ok_or(BAD_IDENTITY)?,
            credentials,
        })
    }
}

/// A Contact's own `expires`, or else the message's Expires.
pub fn expiry_of(contact: &[u8], fields: &Fields<'_>) -> Option<Duration> {
    fields::param(contact, "expires").or_else(|| fields.value("Expires")).and_then(seconds)
}

/// None unless it is all digits. Too many count as the most (RFC 3261 10.2.1.1).
pub fn seconds(digits: &[u8]) -> Option<Duration> {
    let is_number = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    let seconds: u32 =
        str::from_utf8(digits).ok().filter(|_| is_number)?.parse().unwrap_or(u32::MAX);
    Some(Duration::from_secs(seconds.into()))
}

/// The values of a header such as Path, as one list. None if one is malformed.
pub fn joined(fields: &Fields<'_>, name: &str) -> Option<Vec<u8>> {
    let mut list = Vec::new();
    for address in fields.named(name).flat_map(|field| Address::list(field.value())) {
        let text = address.filter(|it| Uri::parse(it.uri).is_some())?.text;
        let comma: &[u8] = if list.is_empty() { b"" } else { b", " };
        write::all(&mut list, [comma, text]);
    }
    Some(list)
}

pub fn first_uri(list: &[u8]) -> Option<&[u8]> {
    Address::parse(list).map(|address| address.uri)
}

/// Whether a response has both this code and this phrase.
pub fn is_status(response: &Message<'_>, status: Status) -> bool {
    response.start_line == StartLine::Response { code: status.code }
        && phrase(response) == status.reason.as_bytes()
}

pub fn phrase<'a>(response: &Message<'a>) -> &'a [u8] {
    let line = &response.bytes()[..response.header_lines().start];
    line.get("SIP/2.0 200 ".len()..).unwrap_or_default().trim_ascii()
}
