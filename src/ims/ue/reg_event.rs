//! The subscription by which the network tells of changes to the registration (RFC 3680,
//! TS 24.229 5.1.1.3 and 5.1.1.7).

use std::time::Duration;

use imsplane_hw::clock::Time;
use roxmltree::{Document, Node};

use super::dialog::Dialog;
use super::received::Received;
use super::registration::refresh_time;
use super::transaction::Purpose;
use super::{Content, Event, Loss, Output, Ue};
use crate::ims::identity::Canonical;
use crate::ims::profile::xml::children;
use crate::wire::sip::Status;

const EXPIRES: u32 = 600_000;

#[derive(Debug)]
pub(super) struct Subscription {
    dialog: Dialog,
    pub refresh_at: Time,
    has_been_granted: bool,
}

impl Ue {
    /// In place of any earlier subscription.
    pub(super) fn subscribe(&mut self, now: Time, out: &mut Output) {
        self.subscription = None;
        self.transactions.abandon(Purpose::Subscribe);
        if let Some(identity) = self.binding().map(|binding| binding.identities[0].clone()) {
            let dialog = self.open_dialog(now, &identity);
            let subscription = Subscription { dialog, refresh_at: now, has_been_granted: false };
            self.subscription = Some(Box::new(subscription));
            self.handle_subscription_timeout(now, out);
        }
    }

    pub(super) fn handle_subscription_timeout(&mut self, now: Time, out: &mut Output) {
        let due = self.subscription.take_if(|it| it.refresh_at <= now);
        let Some(mut subscription) = due.filter(|_| self.binding().is_some()) else { return };
        let headers = &format!(
            "{}Event: reg\r\nAccept: application/reginfo+xml\r\nExpires: {EXPIRES}\r\n",
            self.contact_header()
        );
        let content = Content { headers, body: None };
        self.send(now, &mut subscription.dialog, "SUBSCRIBE", content, Purpose::Subscribe, out);
        subscription.refresh_at = Time::NEVER;
        self.subscription = Some(subscription);
    }

    /// A refresh that fails starts a new subscription. A new one that fails waits for the next
    /// registration.
    pub(super) fn handle_subscribe_response(
        &mut self,
        now: Time,
        code: u16,
        response: Option<&Received>,
        out: &mut Output,
    ) {
        let Some(subscription) = &mut self.subscription else { return };
        let expires = response.map(|it| (it, it.number("Expires").unwrap_or(EXPIRES)));
        match expires.filter(|&(_, expires)| code < 300 && expires > 0) {
            Some((response, expires)) => {
                if !subscription.dialog.is_confirmed() {
                    subscription.dialog =
                        Dialog::from_response(response, subscription.dialog.hop());
                }
                subscription.refresh_at = refresh_time(now, expires);
                subscription.has_been_granted = true;
            }
            None if subscription.has_been_granted => self.subscribe(now, out),
            None => self.subscription = None,
        }
    }

    pub(super) fn handle_notify(&mut self, now: Time, cseq: u32, it: &Received, out: &mut Output) {
        let Some(Subscription { dialog, .. }) =
            self.subscription.as_deref_mut().filter(|subscription| subscription.dialog.has(it))
        else {
            return self.reply(now, it, Status::NO_TRANSACTION, out);
        };
        if !dialog.is_confirmed() {
            // It has overtaken the 200 (RFC 6665 4.1.2.4).
            let local_cseq = dialog.local_cseq;
            *dialog = Dialog::from_request(it, 0, dialog.hop());
            dialog.local_cseq = local_cseq;
        } else if !dialog.admit(cseq, it) {
            return self.reply(now, it, super::call::OUT_OF_ORDER, out);
        }
        if it.text("Subscription-State").to_ascii_lowercase().starts_with("terminated") {
            self.subscription = None;
        }
        let body = it.message.body();
        match str::from_utf8(body).ok().and_then(|xml| Document::parse(xml).ok()) {
            None if !body.is_empty() => self.reply(now, it, Status::bad_request("Bad XML"), out),
            reginfo => {
                self.reply(now, it, Status::OK, out);
                out.events.push(Event::Notified);
                reginfo.inspect(|reginfo| self.read_reginfo(now, reginfo.root_element(), out));
            }
        }
    }

    /// The registration ends when this contact is left with no identity.
    fn read_reginfo(&mut self, now: Time, reginfo: Node, out: &mut Output) {
        let Some(mut identities) = self.binding().map(|it| it.identities.clone()) else { return };
        let (ours, mut ended) = (self.contact(), None);
        let is_ours =
            |it: &Node| children(*it, "uri").any(|uri| uri.text().map(str::trim) == Some(&ours));
        let is_active = |it: &Node| it.attribute("state") != Some("terminated");
        let seconds = |it: Node, name| it.attribute(name).and_then(|it| it.parse::<u32>().ok());
        for registration in children(reginfo, "registration") {
            let aor = registration.attribute("aor").unwrap_or_default();
            let is_aor = |it: &str| Canonical::of(it.as_bytes()) == Canonical::of(aor.as_bytes());
            // An earlier life of this contact may be listed beside the present one.
            let contact = children(registration, "contact").filter(is_ours).max_by_key(is_active);
            match contact {
                Some(contact) if is_active(&contact) => {
                    if !identities.iter().any(|it| is_aor(it)) && is_safe_in_header(aor) {
                        identities.push(aor.into());
                    }
                    if contact.attribute("event") == Some("shortened") {
                        self.registration.shorten(now, seconds(contact, "expires").unwrap_or(0));
                    }
                }
                None if is_active(&registration) => {}
                _ => {
                    identities.retain(|it| !is_aor(it));
                    ended = contact.or(ended);
                }
            }
        }
        if let Some(binding) = self.registration.binding.as_mut().filter(|_| !identities.is_empty())
        {
            binding.identities = identities;
            return;
        }
        let wait = ended.and_then(|contact| seconds(contact, "retry-after")).unwrap_or(0);
        let (loss, again) = match ended.and_then(|contact| contact.attribute("event")) {
            Some("rejected" | "unregistered") => (Loss::Rejected, Time::NEVER),
            Some("expired") => (Loss::Expired, now),
            _ => (Loss::Deactivated, now + Duration::from_secs(wait.into())),
        };
        self.lose_registration(loss, again, out);
        if again > now {
            self.release_calls(now, false, out);
        }
        self.handle_registration_timeout(now, out);
    }
}

fn is_safe_in_header(uri: &str) -> bool {
    !uri.is_empty() && uri.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>".contains(&byte))
}
