//! Reading where a user is from a third-party REGISTER (TS 24.229 5.4.1.7, 5.4.1.7A).

use std::time::Duration;

use memchr::memmem;

use super::command::FEATURE_TAG;
use super::place_of;
use crate::ims::auth::AKA_ALGORITHM;
use crate::ims::cx;
use crate::ims::headers::{self, BAD_IDENTITY, Registrant};
use crate::store::{Departure, Listing, Phone, Placement};
use crate::wire::sip::{Address, Fields, Message, Name, Request, StartLine, Status, Uri, fields};

pub const NOT_INCLUDED: Status = Status::bad_request("IncludeRegisterRequest Is Not Set");
/// For so long a report may be sent again, and so come after a later one (RFC 3261 17.1.2.2).
const OVERTAKING: Duration = Duration::from_secs(32);
const MAX_CONTACTS: usize = 8;
/// Of each text that a phone chooses. A key of an index must stay below PostgreSQL's 2.7 kB.
const LONGEST_TEXT: usize = 600;

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Placed(Placement),
    Departed(Departure),
    Listed(Listing),
}

pub fn read(now: Duration, message: &Message<'_>) -> Result<Vec<Change>, Status> {
    let (request, outer) = (Request::check(message)?, &Fields::of(message));
    if request.method_name != b"REGISTER" {
        return Err(Status::new(405, "Only REGISTER Is Served"));
    }
    let user = headers::uri_of(&request, Name::To).filter(|it| headers::is_identity(it));
    let user = text(&cx::public_identity(user.ok_or(BAD_IDENTITY)?))?;
    let contact = outer.addresses("Contact").next().ok_or(Status::bad_request("Bad Contact"))?;
    let scscf = place(contact.uri).ok_or(Status::bad_request("Bad Contact"))?;
    let longest =
        headers::expiry_of(contact.text, outer).ok_or(Status::bad_request("No Expires"))?;
    let departure =
        |device| Change::Departed(Departure { user: user.clone(), scscf: scscf.clone(), device });
    if longest.is_zero() {
        return Ok(vec![departure(String::new())]);
    }

    let (requests, responses): (Vec<_>, Vec<_>) =
        included(message, outer).partition(|it| matches!(it.start_line, StartLine::Request { .. }));
    let original = Request::check(requests.first().ok_or(NOT_INCLUDED)?)?;
    let (inner, granted) = (&Fields::of(original.message), responses.first().map(Fields::of));
    let registrant = Registrant::of(&original, inner)?;
    let private = text(&registrant.private)?;
    let algorithm = registrant.credentials.as_ref().and_then(|it| it.get("algorithm"));
    // The P-CSCF is the first to add a Path, and so has the last.
    let pcscf = inner.addresses("Path").last().and_then(|it| place(it.uri)).unwrap_or_default();
    let network = inner.values("P-Visited-Network-ID").next().unwrap_or_default();
    let network = text(network)?.trim_matches('"').to_ascii_lowercase();

    let change = |value: &[u8]| {
        let Some(contact) = Address::parse(value).filter(|_| value != b"*") else {
            return Ok(departure(format!("{private}\n")));
        };
        let device = private.clone() + &instance(value, contact.uri)?;
        let asked = headers::expiry_of(value, inner).unwrap_or(longest);
        let lifetime = granted.as_ref().and_then(|ok| {
            let listed = ok.addresses("Contact").find(|it| it.uri == contact.uri)?;
            headers::expiry_of(listed.text, ok)
        });
        Ok(match asked.is_zero() {
            true => departure(device),
            false => Change::Placed(Placement {
                user: user.clone(),
                device,
                pcscf: pcscf.clone(),
                scscf: scscf.clone(),
                network: network.clone(),
                recorded: now,
                expires: now + lifetime.unwrap_or(asked).min(longest),
                has_lcf: fields::param(value, FEATURE_TAG).is_some(),
                call_id: text(original.call_id)?,
                cseq: original.cseq,
                phone: Phone {
                    private: private.clone(),
                    contact: text(contact.uri)?,
                    has_sim: algorithm
                        .is_some_and(|it| it.eq_ignore_ascii_case(AKA_ALGORITHM.as_bytes())),
                },
            }),
        })
    };
    let changes = inner.values("Contact").take(MAX_CONTACTS).map(change);
    let mut changes = changes.collect::<Result<Vec<_>, Status>>()?;

    // An S-CSCF does not report a contact that it has replaced, or has dropped for lack of room.
    let listed = granted.iter().flat_map(|ok| ok.addresses("Contact"));
    let devices = String::from_iter(listed.filter_map(|it| instance(it.text, it.uri).ok()));
    let is_listed = |it: &Change| matches!(it, Change::Placed(it) if devices.contains(&it.device[private.len()..]));
    // Else it has no 200, or one that names devices in another way.
    if changes.iter().any(is_listed) {
        let before = now.saturating_sub(OVERTAKING);
        changes.push(Change::Listed(Listing { user, devices, before }));
    }
    Ok(changes)
}

/// How a [`Placement::device`] ends.
fn instance(contact: &[u8], uri: &[u8]) -> Result<String, Status> {
    Ok(format!("\n{}\n", text(fields::param(contact, "+sip.instance").unwrap_or(uri))?))
}

/// The SIP messages in its body, which is one of them or a multipart.
fn included<'a>(message: &Message<'a>, outer: &Fields<'a>) -> impl Iterator<Item = Message<'a>> {
    let (body, kind) = (message.body(), outer.value("Content-Type").unwrap_or_default());
    let mut parts = vec![body];
    if let Some(boundary) = fields::param(kind, "boundary") {
        let unquoted = boundary.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\""));
        let delimiter = [b"--", unquoted.unwrap_or(boundary)].concat();
        let starts = Vec::from_iter(memmem::find_iter(body, &delimiter).take(MAX_CONTACTS));
        let whole = starts.windows(2).map(|span| &body[span[0]..span[1]]);
        parts = whole.filter_map(|it| Some(&it[memmem::find(it, b"\r\n\r\n")? + 4..])).collect();
    }
    parts.into_iter().filter_map(Message::from_datagram).filter(|it| it.has(Name::Via))
}

fn place(uri: &[u8]) -> Option<String> {
    Some(place_of(&Uri::parse(uri).filter(Uri::is_quotable)?)).filter(|it| it.len() <= LONGEST_TEXT)
}

/// PostgreSQL refuses a NUL, which would hold up every other user's record.
fn text(bytes: &[u8]) -> Result<String, Status> {
    let is_plain = |it: &&str| it.len() <= LONGEST_TEXT && !it.contains(char::is_control);
    let text = str::from_utf8(bytes).ok().filter(is_plain);
    text.map(str::to_owned).ok_or(Status::bad_request("Cannot Be Recorded"))
}
