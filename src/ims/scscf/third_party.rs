//! Telling application servers of a user's registrations (TS 24.229 5.4.1.7).

use super::change::{Draft, Ending};
use super::reginfo::Escaped;
use super::user::User;
use super::{Note, Scscf};
use crate::ims::ifc::{Criterion, DefaultHandling, RegistrationType, SessionCase, Subject};
use crate::ims::profile::PublicIdentity;
use crate::ims::registry::Key;
use crate::sip::{Arrival, Core, Event, Next, Ticket};
use crate::wire::diameter::assignment;
use crate::wire::sip::{Fields, Message, Request, Status, write};

/// What a server learns of where the phone is.
const PASSED_ON: [&str; 3] = ["P-Access-Network-Info", "P-Visited-Network-ID", "P-Charging-Vector"];

/// A phone's REGISTER, and the 200 that it got.
pub struct Exchange<'a> {
    pub arrival: &'a Arrival<'a>,
    pub fields: &'a Fields<'a>,
    pub response_lines: &'a [u8],
}

impl Scscf {
    pub(super) fn tell_servers(
        &mut self,
        core: &mut Core<'_, '_>,
        user: &User,
        kind: RegistrationType,
        exchange: &Exchange<'_>,
    ) {
        self.tell_each(
            core,
            user,
            subject(exchange.arrival.request, exchange.fields, kind),
            Some(exchange),
        );
    }

    /// With no REGISTER from the phone, triggers are matched against one that it might have sent.
    pub(super) fn tell_servers_of_removal(&mut self, core: &mut Core<'_, '_>, user: &User) {
        let (domain, identity) = (&self.config.domains()[0], user.profile.identity(0).uri);
        let text = format!(
            "REGISTER sip:{domain} SIP/2.0\r\nVia: SIP/2.0/UDP {domain}\r\nFrom: <{identity}>\r\n\
             To: <{identity}>\r\nCall-ID: -\r\nCSeq: 1 REGISTER\r\nContact: *\r\nExpires: 0\r\n\r\n"
        );
        if let Some(message) = Message::from_datagram(text.as_bytes())
            && let Ok(request) = Request::check(&message)
        {
            self.tell_each(
                core,
                user,
                subject(&request, &Fields::of(&message), RegistrationType::Removal),
                None,
            );
        }
    }

    /// Each service profile's servers hear of its first identity that is not barred.
    fn tell_each(
        &mut self,
        core: &mut Core<'_, '_>,
        user: &User,
        subject: Subject<'_>,
        exchange: Option<&Exchange<'_>>,
    ) {
        let mut identities = Vec::from_iter(user.unbarred());
        identities.dedup_by_key(|identity| identity.service_profile);
        for identity in identities {
            let mut from = 0;
            while let Some(found) = identity.criteria.next_match(from, &subject) {
                self.tell(core, user, (&identity, &identity.criteria[found]), exchange);
                from = found + 1;
            }
        }
    }

    fn tell(
        &mut self,
        core: &mut Core<'_, '_>,
        user: &User,
        (identity, criterion): (&PublicIdentity<'_>, &Criterion),
        exchange: Option<&Exchange<'_>>,
    ) {
        let (id, mut rest) = (self.fresh_key().text(), Vec::with_capacity(1024));
        let name = self.shared.name.0.as_bytes();
        let expires = user.bindings.iter().map(|it| it.seconds_left(self.now())).max().unwrap_or(0);
        write::header(&mut rest, "From", [b"<", name, b">;tag=", &id[..8]]);
        write::header(&mut rest, "To", [b"<", identity.uri.as_bytes(), b">"]);
        write::header(&mut rest, "Call-ID", [&id]);
        write::header(&mut rest, "CSeq", [b"1 REGISTER"]);
        write::header(&mut rest, "Contact", [b"<", name, b">"]);
        write::header(&mut rest, "Expires", [expires.to_string().as_bytes()]);
        let fields = exchange.iter().flat_map(|it| it.fields.iter());
        fields
            .filter(|it| PASSED_ON.iter().any(|name| it.is(name)))
            .for_each(|it| rest.extend(it.line));
        let boundary = self.fresh_key().text();
        write_parts(&mut rest, &parts(core, criterion, exchange), &boundary);

        let server = criterion.server_name.as_bytes();
        let Some(ticket) = core.originate("REGISTER", server, Next::Uri(server), &rest) else {
            return;
        };
        self.counters.third_party_registers.bump();
        let is_vital = criterion.handling == DefaultHandling::Terminate && user.is_registered();
        if is_vital {
            core.set_alarm(ticket, self.config.as_timeout.0);
        }
        self.notes.set(ticket, Note::Told { user: user.key(self.keys()), is_vital });
    }

    /// A user may not stay registered without a server that `is_vital`.
    pub(super) fn review_third_party(
        &mut self,
        core: &mut Core<'_, '_>,
        ticket: Ticket,
        (user, is_vital): (Key, bool),
        event: Event<'_>,
    ) {
        match event {
            Event::Alarm if core.has_progressed(ticket) => {
                return self.notes.set(ticket, Note::Told { user, is_vital });
            }
            Event::Alarm => core.abandon(ticket),
            Event::Failed(failure) if failure.is_servers() => {}
            _ => return,
        }
        self.counters.server_failures.bump();
        // The phone may try again, when the server may be back.
        let end_all = |draft: &mut Draft| draft.end(Ending::Expired, |_| true);
        if let Some(change) = is_vital.then(|| self.change(user, end_all)).flatten() {
            self.release(core, &change, assignment::ADMINISTRATIVE_DEREGISTRATION);
            self.announce(core, &change);
        }
    }
}

fn subject<'a>(
    request: &'a Request<'a>,
    fields: &'a Fields<'a>,
    kind: RegistrationType,
) -> Subject<'a> {
    Subject {
        request,
        fields,
        case: SessionCase::Originating,
        is_registered: true,
        registration: Some(kind),
    }
}

/// Each with its type (TS 24.229 5.4.1.7A).
fn parts(
    core: &Core<'_, '_>,
    criterion: &Criterion,
    exchange: Option<&Exchange<'_>>,
) -> Vec<(&'static str, Vec<u8>)> {
    let mut parts = Vec::new();
    if let Some(info) = &criterion.service_info {
        let info = Escaped(info.as_bytes());
        let xml = format!(
            r#"<?xml version="1.0" encoding="UTF-8"?><ims-3gpp version="1"><service-info>{info}</service-info></ims-3gpp>"#
        );
        parts.push(("application/3gpp-ims+xml", xml.into()));
    }
    if let Some(exchange) = exchange.filter(|_| criterion.includes_register_request) {
        parts.push(("message/sip", exchange.arrival.request.message.bytes().to_vec()));
    }
    if let Some(exchange) = exchange.filter(|_| criterion.includes_register_response) {
        let mut response = Vec::new();
        core.write_reply(&mut response, exchange.arrival, Status::OK, exchange.response_lines);
        write::body(&mut response, &[]);
        parts.push(("message/sip", response));
    }
    parts
}

fn write_parts(out: &mut Vec<u8>, parts: &[(&str, Vec<u8>)], boundary: &[u8]) {
    match parts {
        [] => write::body(out, &[]),
        [(kind, only)] => {
            write::header(out, "Content-Type", [kind.as_bytes()]);
            write::body(out, only);
        }
        _ => {
            let mut body = Vec::new();
            for (kind, part) in parts {
                write::all(&mut body, [b"--", boundary, b"\r\nContent-Type: ", kind.as_bytes()]);
                write::all(&mut body, [b"\r\n\r\n", part, b"\r\n"]);
            }
            write::all(&mut body, [b"--", boundary, b"--\r\n"]);
            write::header(out, "Content-Type", [b"multipart/mixed;boundary=", boundary]);
            write::body(out, &body);
        }
    }
}
