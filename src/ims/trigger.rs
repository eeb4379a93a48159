//! Telling a phone to register afresh (TS 24.229 5.2.6.3.2A, 5.4.3.2).

use super::headers::{self, ASSERTED_IDENTITY};
use crate::control::config::cscf::restoration::Trigger;
use crate::sip::{Arrival, Core, Next};
use crate::wire::sip::{Fields, Method, Name, Status, write};

pub const CONTENT_TYPE: &str = "application/3gpp-ims+xml";
pub const BODY: &str = concat!(
    r#"<?xml version="1.0" encoding="UTF-8"?><ims-3gpp version="1"><alternative-service>"#,
    "<type>restoration</type><reason></reason><action>initial-registration</action>",
    "</alternative-service></ims-3gpp>"
);
const REGISTER_AGAIN: Status = Status::new(504, "Server Time-out");
const SEE_NOTIFY: Status = Status::new(480, "Register Again");

/// A phone obeys only if `asserted` is a URI of its Path or its Service-Route. `back` is the way to
/// it if we are its first hop; else that is the request's Record-Route.
pub fn send(
    core: &mut Core<'_, '_>,
    arrival: &Arrival<'_>,
    fields: &Fields<'_>,
    (how, asserted): (Trigger, &[u8]),
    back: Option<Next<'_>>,
) {
    let mut lines = Vec::with_capacity(1024);
    write::header(&mut lines, ASSERTED_IDENTITY, [b"<", asserted, b">"]);
    write::header(&mut lines, "Content-Type", [CONTENT_TYPE.as_bytes()]);
    // Only an INVITE leaves a trail by which a request of ours can reach its sender.
    let is_notified = how == Trigger::Notify
        && arrival.request.method == Method::Invite
        && notify(core, arrival, fields, lines.clone(), back).is_some();
    match is_notified {
        true => core.reply(arrival, SEE_NOTIFY),
        false => core.reply_with(arrival, REGISTER_AGAIN, &lines, BODY.as_bytes()),
    }
}

fn notify(
    core: &mut Core<'_, '_>,
    arrival: &Arrival<'_>,
    fields: &Fields<'_>,
    mut rest: Vec<u8>,
    back: Option<Next<'_>>,
) -> Option<()> {
    let value = |name| arrival.request.message.first_value(name);
    let (contact, route) =
        (fields.addresses("Contact").next()?.uri, headers::joined(fields, "Record-Route")?);
    let next = back.or_else(|| headers::first_uri(&route).map(Next::Uri))?;
    if back.is_none() {
        write::header(&mut rest, "Route", [&route]);
    }
    write::header(
        &mut rest,
        "From",
        [value(Name::To)?, b";tag=", core.tag(arrival.ticket).as_ref()],
    );
    write::header(&mut rest, "To", [value(Name::From)?]);
    write::header(&mut rest, "Call-ID", [arrival.request.call_id]);
    rest.extend_from_slice(
        b"CSeq: 1 NOTIFY\r\nEvent: restoration\r\nSubscription-State: terminated\r\n",
    );
    write::body(&mut rest, BODY.as_bytes());
    core.originate("NOTIFY", contact, next, &rest).map(drop)
}
