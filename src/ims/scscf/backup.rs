//! A user's contacts as the HSS keeps them for us: SCSCF-Restoration-Info (TS 29.229 6.3.46).

use std::time::Duration;

use imsplane_hw::clock::Time;

use super::Scscf;
use super::contacts::{self, MAX_CONTACTS};
use super::user::{Binding, FlowId, Watcher};
use crate::ims::headers;
use crate::ims::registry::Texts;
use crate::wire::diameter::{Avp, Builder, Key, Message, avp};
use crate::wire::sip::fields;

/// Seconds from 1900, where Diameter's Time starts, to 1970.
const UNIX_EPOCH: u64 = 2_208_988_800;
/// The CSeq of a NOTIFY is not saved, so a restored subscription's must be beyond any earlier one.
const NOTIFIED_BEFORE: u32 = (1 << 30) - 1;
/// Of Subscription-Info, in the order of a watcher's texts.
const DIALOG: [Key; 5] = [
    avp::CALL_ID_SIP_HEADER,
    avp::FROM_SIP_HEADER,
    avp::TO_SIP_HEADER,
    avp::CONTACT,
    avp::RECORD_ROUTE,
];

/// Those of one private identity.
pub struct Backup<'a> {
    pub private: &'a [u8],
    pub bindings: &'a [Binding],
    pub watchers: &'a [Watcher],
}

impl Scscf {
    pub(super) fn write_backup<'a>(
        &self,
        request: Builder<'a>,
        backup: &Backup<'_>,
    ) -> Builder<'a> {
        let own = || backup.bindings.iter().filter(|binding| binding.is_of(backup.private));
        let Some(expires) = own().map(|it| it.expires).max().filter(|_| self.restoration().enabled)
        else {
            return request;
        };
        let write = |group: Builder<'a>, binding: &Binding| {
            let watcher = backup.watchers.iter().rfind(|it| it.flow == Some(binding.flow));
            let group = (group.octets(avp::PATH, binding.path()))
                .octets(avp::CONTACT, binding.contact())
                .u32(avp::INITIAL_CSEQ_SEQUENCE_NUMBER, binding.cseq)
                .octets(avp::CALL_ID_SIP_HEADER, binding.call_id());
            watcher.iter().fold(group, |group, watcher| {
                let parts = DIALOG.into_iter().zip(watcher.texts.all());
                group.group(avp::SUBSCRIPTION_INFO, |it| {
                    parts.fold(it, |it, (key, text)| it.octets(key, text))
                })
            })
        };
        request.group(avp::SCSCF_RESTORATION_INFO, |info| {
            let info = info.octets(avp::USER_NAME, backup.private);
            let info = own().fold(info, |info, binding| {
                info.group(avp::RESTORATION_INFO, |it| write(it, binding))
            });
            info.u32(avp::REGISTRATION_TIME_OUT, self.diameter_time(expires))
        })
    }

    /// Each contact that has not run out, with its subscription. That is over, but for its last NOTIFY.
    pub(super) fn read_backups(&self, answer: Message<'_>) -> Vec<(Binding, Option<Watcher>)> {
        let (now, longest) = (self.now(), self.config.max_expires.0);
        let infos =
            answer.avps().every(avp::SCSCF_RESTORATION_INFO).filter(|_| self.restoration().enabled);
        let contacts = infos.flat_map(|info| {
            let ends = info.members().first(avp::REGISTRATION_TIME_OUT).and_then(Avp::as_u32);
            // The difference is right across the wrap in 2036.
            let left = ends.map(|ends| ends.wrapping_sub(self.diameter_time(now)) as i32);
            let left =
                left.map_or(longest, |left| Duration::from_secs(left.max(0) as u64).min(longest));
            let contacts =
                info.members().every(avp::RESTORATION_INFO).filter(move |_| !left.is_zero());
            contacts.filter_map(move |it| read_contact(it, text(info, avp::USER_NAME), now + left))
        });
        contacts.take(MAX_CONTACTS).collect()
    }

    fn diameter_time(&self, at: Time) -> u32 {
        (UNIX_EPOCH + (self.shared.started + (at - Time::ZERO)).as_secs()) as u32
    }
}

/// Another S-CSCF may have written it, and it goes into headers of ours.
fn text<'a>(group: Avp<'a>, key: Key) -> &'a [u8] {
    let text = group.members().first(key).map_or(&[][..], Avp::data);
    let is_fold = |at: usize| matches!(text[at..], [b'\r', b'\n', b' ' | b'\t', ..]);
    let is_in_fold = |at: usize| is_fold(at) || at > 0 && is_fold(at - 1);
    if memchr::memchr2_iter(b'\r', b'\n', text).all(is_in_fold) { text } else { &[] }
}

fn read_contact(
    info: Avp<'_>,
    private: &[u8],
    expires: Time,
) -> Option<(Binding, Option<Watcher>)> {
    let (contact, path) = (contacts::normalised(text(info, avp::CONTACT))?, text(info, avp::PATH));
    let flow = FlowId::new(private, path);
    let binding = Binding {
        texts: Texts::new([&contact, path, text(info, avp::CALL_ID_SIP_HEADER), private])?,
        since: Time::ZERO,
        expires,
        flow,
        cseq: info
            .members()
            .first(avp::INITIAL_CSEQ_SEQUENCE_NUMBER)
            .and_then(Avp::as_u32)
            .unwrap_or(0),
        is_refreshed: false,
        has_gruus: fields::param(&contact, "+sip.instance").is_some(),
    };
    let watcher = info.members().first(avp::SUBSCRIPTION_INFO).and_then(|subscription| {
        let [call_id, theirs, ours, contact, route] = DIALOG.map(|key| text(subscription, key));
        let contact =
            if contact.starts_with(b"<") { headers::first_uri(contact)? } else { contact };
        let texts = Texts::new([call_id, theirs, ours, contact, route, b"reg"])?;
        Some(Watcher { texts, expires: Time::ZERO, flow: Some(flow), notified: NOTIFIED_BEFORE })
    });
    Some((binding, watcher))
}
