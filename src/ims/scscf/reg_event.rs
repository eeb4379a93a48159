//! Subscriptions to a user's registration state (RFC 3680, RFC 6665, TS 24.229 5.4.2.1).

use std::time::Duration;

use super::change::{Audience, Change, Ending};
use super::user::{FlowId, User, Watcher, seconds_until};
use super::{Note, Scscf, reginfo};
use crate::ims::headers::{self, ASSERTED_IDENTITY, TOO_LONG};
use crate::ims::identity::Parts;
use crate::ims::registry::{Held, Key, Texts};
use crate::sip::{Arrival, Core, Next};
use crate::wire::diameter::{assignment, feature};
use crate::wire::sip::{Fields, Name, Request, Status, Uri, fields, write};

/// The user part of our Contact starts with this, and goes on with the user's key.
const NOTIFIER: &[u8] = b"reg-";
/// For one user. A further one takes the place of that which would end first, and a phone's before
/// a server's.
const MAX_WATCHERS: usize = 16;
const NOT_YOURS: Status = Status::new(403, "Not Your Registration");

pub fn is_subscribe(request: &Request<'_>, fields: &Fields<'_>) -> bool {
    let package = || fields.value("Event").and_then(|event| fields::split(event, b';').next());
    request.method_name == b"SUBSCRIBE" && package() == Some(b"reg")
}

impl Scscf {
    /// `flow` is that of the phone that asks, if it came by its Service-Route.
    pub(super) fn subscribe(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        flow: Option<FlowId>,
    ) -> Result<(), Status> {
        let request = arrival.request;
        let (user, _) = self.find(request.uri.text).ok_or(NOT_YOURS)?;
        let mut askers = fields.addresses(ASSERTED_IDENTITY).map(|address| address.uri);
        if !askers.any(|asker| self.may_watch(asker, &user)) {
            return Err(NOT_YOURS);
        } else if !user.is_registered() {
            return Err(headers::NOT_REGISTERED);
        }
        let value = |name| request.message.first_value(name).unwrap_or_default();
        let ours = [value(Name::To), b";tag=", core.tag(arrival.ticket).as_ref()].concat();
        let contact = target_of(fields).ok_or(Status::bad_request("Bad Contact"))?;
        let route = headers::joined(fields, "Record-Route")
            .ok_or(Status::bad_request("Bad Record-Route"))?;
        let event = fields.value("Event").unwrap_or_default();
        let texts = Texts::new([request.call_id, value(Name::From), &ours, contact, &route, event]);
        let (key, lifetime) = (user.key(self.keys()), self.lifetime(fields));
        let watcher = Watcher {
            texts: texts.ok_or(TOO_LONG)?,
            expires: self.now() + lifetime,
            flow,
            notified: 0,
        };
        let change = self.change(key, |draft| {
            let watchers = &mut draft.user.watchers;
            watchers.retain(|it| it.id() != watcher.id());
            watchers.sort_by_key(|it| (it.flow.is_none(), it.expires));
            watchers.drain(..watchers.len().saturating_sub(MAX_WATCHERS - 1));
            draft.audience = Audience::Watcher(watcher.id());
            watchers.push(watcher);
        });
        let change = change.ok_or(NOT_YOURS)?;
        self.grant(core, arrival, (lifetime, &route), &change);
        // So that whoever takes over from us can reach the phone with news.
        let is_saved =
            change.user.home.as_ref().is_some_and(|it| it.features & feature::IMS_RESTORATION != 0);
        if is_saved
            && self.restoration().enabled
            && let Some(own) = change.user.bindings.iter().find(|it| Some(it.flow) == flow)
        {
            self.tell_hss_about(core, &change.user, own.private(), assignment::RE_REGISTRATION);
        }
        Ok(())
    }

    /// The only request within a dialog that is for the S-CSCF itself.
    pub(super) fn refresh_subscription(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
    ) -> Result<(), Status> {
        let request = arrival.request;
        let key = request.uri.user().strip_prefix(NOTIFIER).and_then(Key::parse);
        let key = key.filter(|_| is_subscribe(request, fields)).ok_or(Status::NO_TRANSACTION)?;
        let (id, lifetime) =
            (Watcher::id_of(request.call_id, request.caller_tag()), self.lifetime(fields));
        let change = self.change(key, |draft| {
            if let Some(watcher) = draft.user.watchers.iter_mut().find(|it| it.id() == id) {
                let [call_id, theirs, ours, contact, route, event] = watcher.texts.all();
                let texts = Texts::new([
                    call_id,
                    theirs,
                    ours,
                    target_of(fields).unwrap_or(contact),
                    route,
                    event,
                ]);
                watcher.texts = texts.unwrap_or_else(|| watcher.texts.clone());
                (watcher.expires, draft.audience) = (self.now() + lifetime, Audience::Watcher(id));
            }
        });
        let change = change.ok_or(Status::NO_TRANSACTION)?;
        if !change.notices.iter().any(|(watcher, _)| watcher.id() == id) {
            self.notify(core, &change);
            return Err(Status::NO_TRANSACTION);
        }
        self.grant(core, arrival, (lifetime, b""), &change);
        Ok(())
    }

    /// The user, a P-CSCF of theirs, or an application server of theirs.
    fn may_watch(&self, asker: &[u8], user: &Held<User>) -> bool {
        if let Some((known, _)) = self.find(asker) {
            return known.key(self.keys()) == user.key(self.keys());
        }
        let Some(host) = Parts::of(asker).map(|parts| parts.host).filter(|it| !it.is_empty())
        else {
            return false;
        };
        let is_there =
            |uri: &[u8]| Parts::of(uri).is_some_and(|it| it.host.eq_ignore_ascii_case(host));
        let pcscfs = user.bindings.iter().filter_map(|binding| headers::first_uri(binding.path()));
        let criteria = user.profile.identities().flat_map(|identity| identity.criteria.iter());
        // A host that is also a domain of ours would let in every user.
        !headers::is_among(self.config.domains(), host)
            && pcscfs.chain(criteria.map(|it| it.server_name.as_bytes())).any(is_there)
    }

    /// A little beyond the longest registration, so that its end is still reported.
    fn lifetime(&self, fields: &Fields<'_>) -> Duration {
        let most = self.config.max_expires.0 + Duration::from_secs(60);
        fields.value("Expires").and_then(headers::seconds).unwrap_or(most).min(most)
    }

    fn grant(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        (lifetime, route): (Duration, &[u8]),
        change: &Change,
    ) {
        let mut lines = format!("Expires: {}\r\n", lifetime.as_secs()).into_bytes();
        self.write_notifier(&mut lines, change.user.key(self.keys()));
        if !route.is_empty() {
            write::header(&mut lines, "Record-Route", [route]);
        }
        core.reply_with(arrival, Status::OK, &lines, &[]);
        self.notify(core, change);
    }

    pub(super) fn notify(&mut self, core: &mut Core<'_, '_>, change: &Change) {
        for (watcher, is_last) in &change.notices {
            let [call_id, theirs, ours, contact, route, event] = watcher.texts.all();
            let (now, user) = (self.now(), change.user.key(self.keys()));
            let state = match change.ending {
                _ if !is_last => format!("active;expires={}", seconds_until(watcher.expires, now)),
                _ if change.asks_to_register => "terminated;reason=deactivated".into(),
                _ if watcher.expires <= now => "terminated;reason=timeout".into(),
                Ending::Deactivated => "terminated;reason=deactivated".into(),
                Ending::Rejected => "terminated;reason=rejected".into(),
                Ending::Unregistered | Ending::Expired => "terminated;reason=noresource".into(),
            };
            let mut rest = Vec::with_capacity(2048);
            let headers = [
                ("Route", route),
                ("From", ours),
                ("To", theirs),
                ("Call-ID", call_id),
                ("Event", event),
            ];
            for (name, value) in headers.into_iter().filter(|(_, value)| !value.is_empty()) {
                write::header(&mut rest, name, [value]);
            }
            write::header(&mut rest, "CSeq", [watcher.notified.to_string().as_bytes(), b" NOTIFY"]);
            write::header(&mut rest, "Subscription-State", [state.as_bytes()]);
            self.write_notifier(&mut rest, user);
            write::header(&mut rest, "Content-Type", [b"application/reginfo+xml"]);
            write::body(&mut rest, reginfo::document(change, watcher.notified - 1, now).as_bytes());
            let hop = headers::first_uri(route).unwrap_or(contact);
            if let Some(ticket) = core.originate("NOTIFY", contact, Next::Uri(hop), &rest) {
                self.counters.notifications.bump();
                self.notes.set(ticket, Note::Notified { user, watcher: watcher.id() });
            }
        }
    }

    /// Its NOTIFY has failed (RFC 6665 4.2.2).
    pub(super) fn drop_watcher(&mut self, core: &mut Core<'_, '_>, user: Key, id: u64) {
        if let Some(change) =
            self.change(user, |draft| draft.user.watchers.retain(|it| it.id() != id))
        {
            self.notify(core, &change);
        }
    }

    fn write_notifier(&self, out: &mut Vec<u8>, user: Key) {
        out.extend_from_slice(b"Contact: <");
        self.shared.name.write(out, [NOTIFIER, &user.text()]);
        out.extend_from_slice(b">\r\n");
    }
}

fn target_of<'a>(fields: &Fields<'a>) -> Option<&'a [u8]> {
    let contact = fields.addresses("Contact").next()?.uri;
    Uri::parse(contact).is_some_and(|uri| !uri.has_headers).then_some(contact)
}
