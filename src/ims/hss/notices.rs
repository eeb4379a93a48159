//! The HSS's own requests: RTR and PPR (TS 29.228 6.1.3, 6.2.2), CLR and IDR (TS 29.272 5.2).

use super::provisioning::profile;
use super::request::Settings;
use super::s6a;
use crate::store::{
    Key, Means, Notice, Private, Provision, Purpose, Registration, ServingNode, State, Subscription,
};
use crate::wire::diameter::{
    Builder, Header, application, avp, cancellation, clr_flag, command, deregistration, idr_flag,
};

/// An RTR for each of the set's registrations whose private identity is `chosen`, or one for the
/// set if the S-CSCF holds it unregistered.
pub fn terminations(
    provision: &Provision,
    state: &State,
    set: usize,
    reason: u32,
    chosen: impl Fn(&str) -> bool,
) -> Vec<Notice> {
    let Some(scscf) = &state.scscf else { return Vec::new() };
    let notice = |private: &String, user_name: &String, reason| Notice {
        to: scscf.host.clone(),
        purpose: Purpose::Terminate {
            private: private.clone(),
            user_name: user_name.clone(),
            publics: provision.sets[set].publics.iter().map(|it| it.uri.clone()).collect(),
            reason,
        },
    };
    if state.unregistered.contains(&set) {
        let any = provision.privates.iter().map(|it| &it.name).find(|name| chosen(name));
        // There is no phone to ask to register again.
        let is_change = reason == deregistration::SERVER_CHANGE;
        let reason = if is_change { deregistration::REMOVE_SCSCF } else { reason };
        return any.map(|name| notice(name, name, reason)).into_iter().collect();
    }
    let registrations = state.registrations_of(set).filter(|it| chosen(&it.private));
    registrations.map(|it| notice(&it.private, &it.user_name, reason)).collect()
}

/// Ends what [`terminations`] tells of.
pub fn terminate(
    provision: &Provision,
    state: &mut State,
    set: usize,
    reason: u32,
    chosen: impl Fn(&str) -> bool,
) -> Vec<Notice> {
    let notices = terminations(provision, state, set, reason, &chosen);
    state.registrations.retain(|it| it.set != set || !chosen(&it.private));
    state.challenged.retain(|it| it.0 != set || !chosen(&it.1));
    state.unregistered.retain(|&it| it != set || notices.is_empty());
    state.release_idle_scscf();
    notices
}

pub fn cancellation(
    private: &Private,
    (node, is_mme): (&ServingNode, bool),
    cancellation: u32,
    reattach: bool,
) -> Option<Notice> {
    let purpose = Purpose::Cancel { imsi: private.imsi.clone()?, is_mme, cancellation, reattach };
    Some(Notice { to: node.host.clone(), purpose })
}

/// What tells one request from another.
pub struct Envelope<'a> {
    pub settings: &'a Settings,
    pub session: String,
    pub cookie: u32,
    pub end_to_end: u32,
}

/// The request for a notice, unless what has happened since has made it wrong or needless.
pub fn compose(
    notice: &Notice,
    subscription: Option<&Subscription>,
    envelope: &Envelope<'_>,
) -> Option<Vec<u8>> {
    // The subscription, if the node that the notice is for now serves it.
    let at_scscf = subscription
        .filter(|it| it.state.scscf.as_ref().is_some_and(|scscf| scscf.host.is(&notice.to)));
    let at_node = |imsi: &str, is_mme: bool| {
        let private = subscription?.provision().with_imsi(imsi)?;
        let mut nodes = subscription?.state.devices.get(&private.name)?.nodes();
        nodes.any(|it| it.1 == is_mme && it.0.host.is(&notice.to)).then_some(private)
    };
    let set_of = |subscription: &Subscription, public: &String| {
        Some(subscription.provision().public(&Key::public(public)?)?.0)
    };
    let mut request = Vec::new();
    let out = &mut request;
    match &notice.purpose {
        Purpose::Terminate { private, user_name, publics, reason } => {
            // An S-CSCF that has only taken the user back must still drop its old copy.
            let is_takeover = *reason == deregistration::NEW_SERVER_ASSIGNED;
            let is_newer =
                |it: &Registration| it.private == *private && !(is_takeover && it.is_inherited);
            let is_back = at_scscf.is_some_and(|it| {
                let mut sets = publics.iter().filter_map(|public| set_of(it, public));
                sets.any(|set| it.state.registrations_of(set).any(is_newer))
            });
            if is_back {
                return None;
            }
            let it = envelope.start(out, notice, command::REGISTRATION_TERMINATION, user_name);
            let it = publics.iter().fold(it, |it, public| it.octets(avp::PUBLIC_IDENTITY, public));
            it.group(avp::DEREGISTRATION_REASON, |it| it.u32(avp::REASON_CODE, *reason)).finish();
        }
        Purpose::PushProfile { public } => {
            let (provision, state) = (at_scscf?.provision(), &at_scscf?.state);
            let set = set_of(at_scscf?, public).filter(|&set| state.is_served(set))?;
            let registered = state.registrations_of(set).next().map(|it| &it.user_name);
            let user_name = registered.unwrap_or(&provision.privates[0].name);
            let document = profile::document(&provision.sets[set], user_name);
            envelope
                .start(out, notice, command::PUSH_PROFILE, user_name)
                .octets(avp::USER_DATA, document)
                .finish();
        }
        &Purpose::Cancel { ref imsi, is_mme, cancellation, reattach } => {
            if at_node(imsi, is_mme).is_some() {
                return None;
            }
            let it = envelope.start(out, notice, command::CANCEL_LOCATION, imsi);
            cancel(it, cancellation, is_mme, reattach);
        }
        &Purpose::Reattach { ref imsi, is_mme, means, asked_at } => {
            let private = at_node(imsi, is_mme)?;
            let reattachment = subscription?.state.reattachment(&private.name);
            reattachment.filter(|it| it.asked_at == asked_at && !it.is_over)?;
            let kind = match means {
                Means::InsertData => None,
                Means::Cancel => Some(cancellation::SUBSCRIPTION_WITHDRAWAL),
                Means::PrivateCancel => Some(*envelope.settings.codes.re_attach_procedure),
            };
            if let Some(kind) = kind {
                let it = envelope.start(out, notice, command::CANCEL_LOCATION, imsi);
                cancel(it, kind, is_mme, true);
            } else {
                let it = envelope.start(out, notice, command::INSERT_SUBSCRIBER_DATA, imsi);
                let it = s6a::subscription_data(it, private, envelope.settings);
                it.u32(avp::IDR_FLAGS, idr_flag::PCSCF_RESTORATION).finish();
            }
        }
        Purpose::InsertData { imsi, is_mme } => {
            let private = at_node(imsi, *is_mme)?;
            let it = envelope.start(out, notice, command::INSERT_SUBSCRIBER_DATA, imsi);
            s6a::subscription_data(it, private, envelope.settings).finish();
        }
    }
    Some(request)
}

fn cancel(request: Builder<'_>, kind: u32, is_mme: bool, reattach: bool) {
    let flags =
        u32::from(is_mme) * clr_flag::TO_MME + u32::from(reattach) * clr_flag::REATTACH_REQUIRED;
    request.u32(avp::CANCELLATION_TYPE, kind).u32(avp::CLR_FLAGS, flags).finish();
}

impl Envelope<'_> {
    fn start<'b>(
        &self,
        out: &'b mut Vec<u8>,
        notice: &Notice,
        command: u32,
        user_name: &str,
    ) -> Builder<'b> {
        let is_cx = matches!(command, command::REGISTRATION_TERMINATION | command::PUSH_PROFILE);
        let application = if is_cx { application::CX } else { application::S6A };
        let header = Header::request(command, application, self.cookie, self.end_to_end);
        let it = Builder::new(out, header).octets(avp::SESSION_ID, &self.session);
        (self.settings.stamp(it, application))
            .octets(avp::DESTINATION_HOST, &notice.to.name)
            .octets(avp::DESTINATION_REALM, &notice.to.realm)
            .octets(avp::USER_NAME, user_name)
    }
}
