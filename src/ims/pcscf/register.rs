//! A REGISTER on its way in, and its response on the way out (TS 24.229 5.2.2).

use std::time::Duration;

use imsplane_hw::clock::Time;

use super::registration::{Origin, Registration};
use super::{Note, Pcscf, TERMINATING};
use crate::ims::headers::{self, BAD_IDENTITY, TOO_LONG};
use crate::ims::profile::MAX_IDENTITIES;
use crate::ims::registry::{Key, Record, Texts, Writer};
use crate::sip::{Arrival, Core, Edit, Flow, Next};
use crate::wire::sip::{Field, Fields, Name, Status, fields, write};

const UNKNOWN_DOMAIN: Status = Status::new(403, "Not A Domain Of This Network");
/// The phone then chooses another P-CSCF (TS 24.229 5.1.1.2.1).
const DRAINING: Status = Status::new(305, "Use Another P-CSCF");
const SEC_AGREE: &[u8] = b"Unsupported: sec-agree\r\n\
    Warning: 399 imsplane \"IPsec is not supported: turn sec-agree off in the phone\"\r\n";
/// So that a refresh which comes at the last moment finds the registration.
const GRACE: Duration = Duration::from_secs(2);
/// Of one user. An S-CSCF's limit on contacts does not bound them, since it never says that one has gone.
const MAX_FLOWS: usize = 32;

pub struct Registering {
    key: Key,
    is_outbound: bool,
    origin: Origin,
    flow: Flow,
    asked_at: Time,
    /// The identity, and the Contacts as a list.
    texts: Texts<2>,
}

impl Pcscf {
    pub(super) fn register(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
    ) -> Result<(), Status> {
        let (request, shared) = (arrival.request, self.shared.clone());
        if ["Require", "Proxy-Require"].iter().any(|header| fields.lists(header, "sec-agree")) {
            self.counters.sec_agree_required.bump();
            let from = arrival.caller.remote;
            self.log.complain(move |f| write!(f, "refused {from}: it requires sec-agree (IPsec)"));
            core.reply_with(arrival, Status::BAD_EXTENSION, SEC_AGREE, &[]);
            return Ok(());
        }
        let public = headers::uri_of(request, Name::To).filter(|uri| headers::is_identity(uri));
        let origin = Origin::of(&arrival.caller, &request.via);
        let (public, key) =
            public.zip(public.and_then(|it| origin.key_of(self.keys(), it))).ok_or(BAD_IDENTITY)?;
        self.check_welcome(request.uri.at.host, key)
            .inspect_err(|_| self.counters.register_refused.bump())?;
        if self.is_draining() && shared.registrations.get(key).is_none() {
            self.counters.draining.bump();
            return Err(DRAINING);
        }
        let contacts = headers::joined(fields, "Contact").unwrap_or_default();
        let texts = Texts::new([public, &contacts]).ok_or(TOO_LONG)?;

        let mut edit = core.edit();
        self.admit(fields, &mut edit);
        let is_outbound = fields.values("Contact").any(|it| fields::param(it, "reg-id").is_some());
        edit.add("Path", [b"<", &self.path_uri(key, is_outbound), b">"]);
        edit.add("Require", [b"path"]);
        let network = self.config.network.as_ref().unwrap_or(&self.config.domains()[0]);
        edit.add("P-Visited-Network-ID", [network.0.as_bytes()]);
        // An S-CSCF may take this as our word that the phone needs no challenge.
        for field in fields.named("Authorization") {
            remove_params(field, &["integrity-protected"], &mut edit);
        }
        let (flow, asked_at) = (arrival.caller, self.now());
        let registering = Registering { key, is_outbound, origin, flow, asked_at, texts };
        self.notes.set(arrival.ticket, Note::Registering(Box::new(registering)));
        // The port and the transport in the Request-URI are the phone's choice.
        let domain = [b"sip:", request.uri.at.host].concat();
        let hop = self.config.icscf.as_ref().map_or(&domain[..], |uri| uri.as_bytes());
        core.keep_vigil(arrival.ticket);
        core.forward(arrival, Next::Uri(hop), edit);
        Ok(())
    }

    pub(super) fn path_uri(&self, key: Key, is_outbound: bool) -> Vec<u8> {
        let mut uri = Vec::with_capacity(96);
        self.shared.name.write(&mut uri, [TERMINATING, &key.text()]);
        uri.extend_from_slice(if is_outbound { b";lr;ob" } else { b";lr" });
        uri
    }

    fn check_welcome(&self, domain: &[u8], key: Key) -> Result<(), Status> {
        let (config, registrations) = (&self.config, &self.shared.registrations);
        if !headers::is_among(config.domains(), domain) {
            return Err(UNKNOWN_DOMAIN);
        }
        let is_full = registrations.len() >= *config.max_registrations;
        if is_full && registrations.get(key).is_none() { Err(Status::UNAVAILABLE) } else { Ok(()) }
    }

    /// The 200 lists every contact of the user. The flow is registered for as long as its own is.
    pub(super) fn bind(&self, registering: &Registering, fields: &Fields<'_>) {
        let (Registering { key, is_outbound, origin, flow, asked_at, texts }, now) =
            (registering, self.now());
        let ([public, asked_for], registrations) = (texts.all(), &self.shared.registrations);
        let mut writer = registrations.write();
        let old = registrations.get(*key);
        // A 200 that has been overtaken may name an S-CSCF that the phone has since left.
        if old.as_ref().is_some_and(|old| *asked_at < old.asked_at) {
            return;
        }
        let own = fields::split(asked_for, b',').filter_map(headers::first_uri);
        let granted = own.chain(old.iter().map(|it| it.contact())).find_map(|uri| {
            let listed = fields.addresses("Contact").filter(|it| it.uri.eq_ignore_ascii_case(uri));
            let lifetime = listed.filter_map(|it| headers::expiry_of(it.text, fields)).max()?;
            (!lifetime.is_zero()).then_some((uri, lifetime))
        });
        let associated = fields.addresses("P-Associated-URI").map(|address| address.uri);
        let associated = associated.filter(|uri| headers::is_identity(uri)).take(MAX_IDENTITIES);
        let mut identities = Vec::from_iter(associated).join(&b' ');
        if identities.is_empty() {
            identities.extend_from_slice(public);
        }
        let route = headers::joined(fields, "Service-Route").unwrap_or_default();
        let keep_alive = self.config.keep_alive.0;
        let is_kept_alive = origin.needs_keep_alives() && !keep_alive.is_zero();
        let new = granted.and_then(|(contact, lifetime)| {
            Some(Registration {
                key: *key,
                is_outbound: *is_outbound,
                origin: *origin,
                flow: *flow,
                asked_at: *asked_at,
                expires: now + lifetime + GRACE,
                keep_alive_at: if is_kept_alive { now + keep_alive } else { Time::NEVER },
                texts: Texts::unbounded([public, &identities, &route, contact])?,
            })
        });
        match new {
            Some(new) => {
                self.counters.registrations_accepted.bump();
                let new = writer.put(old.as_ref(), new);
                self.shared.restorations.stop(now, || new.keys(self.keys()));
                if old.is_none() {
                    self.limit_flows(&mut writer, &new, fields);
                }
            }
            None => old.iter().for_each(|old| _ = writer.remove(old)),
        }
    }

    /// The oldest makes way, and first one whose contact the 200 lacks or a later flow has taken.
    fn limit_flows(
        &self,
        writer: &mut Writer<'_, Registration>,
        new: &Registration,
        fields: &Fields<'_>,
    ) {
        let flows = new.user(self.keys()).map(|user| writer.group(user)).unwrap_or_default();
        if flows.len() <= MAX_FLOWS {
            return;
        }
        let listed = Vec::from_iter(fields.addresses("Contact").map(|it| it.uri));
        let is_in_use = |flow: &Registration| {
            listed.iter().any(|uri| uri.eq_ignore_ascii_case(flow.contact()))
                && !flows
                    .iter()
                    .any(|it| it.contact() == flow.contact() && it.asked_at > flow.asked_at)
        };
        let others = flows.iter().filter(|it| it.key != new.key);
        if let Some(oldest) = others.min_by_key(|it| (is_in_use(it), it.asked_at)) {
            self.counters.registrations_displaced.bump();
            writer.remove(oldest);
        }
    }
}

/// They are for IPsec between us and the phone, which derives its own (TS 33.203 6.1.1).
pub fn remove_keys(fields: &Fields<'_>, edit: &mut Edit) {
    let challenges =
        fields.iter().filter(|it| it.is("WWW-Authenticate") || it.is("Proxy-Authenticate"));
    challenges.for_each(|field| remove_params(field, &["ck", "ik"], edit));
}

/// From a header with a scheme and then a list. It need not be one that we can read.
fn remove_params(field: Field<'_>, names: &[&str], edit: &mut Edit) {
    let value = field.value();
    let (scheme, list) =
        value.split_at(value.iter().position(u8::is_ascii_whitespace).unwrap_or(0));
    let is_kept = |param: &&[u8]| {
        let name = param.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
        !names.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
    };
    if !fields::split(list, b',').all(|param| is_kept(&param)) {
        let kept = Vec::from_iter(fields::split(list, b',').filter(is_kept)).join(&b", "[..]);
        edit.remove(field);
        write::all(&mut edit.lines, [field.name, b": ", scheme, b" ", &kept, b"\r\n"]);
    }
}
