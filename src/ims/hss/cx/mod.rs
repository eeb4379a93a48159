//! Cx, as TS 29.228 clause 6 has it.

mod assignment;
mod authentication;
mod queries;
mod reattach;
mod takeover;

pub use reattach::Pace;

use super::provisioning::values::qualified;
use super::request::{
    Code, Context, Outcome, Request, Settings, USER_UNKNOWN, feature_list, text, with_features,
};
use crate::control::config::hss::LostPcscf;
use crate::store::{Handle, Key, Private, Provision};
use crate::wire::diameter::{
    Avp, Builder, MANDATORY, Message, avp, command, experimental, feature, result,
};

const MISMATCH: Code = Code::Experimental(experimental::IDENTITIES_DONT_MATCH);

pub fn serve<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let mut lists = request.message.avps().every(avp::SUPPORTED_FEATURES);
    if lists.any(|it| demands_too_much(it, request.settings)) {
        return Err(Code::Experimental(experimental::FEATURE_UNSUPPORTED).into());
    }
    match request.message.header().command {
        command::USER_AUTHORIZATION if is_private(request) => {
            reattach::by_authorization(request, context)
        }
        command::USER_AUTHORIZATION => queries::authorize(request, context),
        command::LOCATION_INFO => queries::locate(request, context),
        command::MULTIMEDIA_AUTH => authentication::challenge(request, context),
        command::SERVER_ASSIGNMENT => assignment::assign(request, context),
        _ => Err(Code::Base(result::COMMAND_UNSUPPORTED).into()),
    }
}

pub fn key(message: Message<'_>, settings: &Settings) -> Option<Key> {
    match message.find(avp::PUBLIC_IDENTITY) {
        Some(public) => Key::public(public.data()),
        None => Some(private_key(text(message.find(avp::USER_NAME)?)?, settings)),
    }
}

/// For a peer that has listed its own (TS 29.229 7.2.1).
pub fn list_features<'b>(answer: Builder<'b>, request: &Request<'_>) -> Builder<'b> {
    match request.message.find(avp::SUPPORTED_FEATURES) {
        Some(_) => with_features(answer, 1, features(request.settings)),
        None => answer,
    }
}

fn features(Settings { restoration, .. }: &Settings) -> u32 {
    match (restoration.enabled, restoration.pcscf) {
        (false, _) => feature::SHARED_IFC,
        (true, LostPcscf::Off) => feature::SHARED_IFC | feature::IMS_RESTORATION,
        (true, _) => feature::SHARED_IFC | feature::IMS_RESTORATION | feature::PCSCF_RESTORATION,
    }
}

/// Whether both sides have a feature.
fn supports(request: &Request<'_>, feature: u32) -> bool {
    features(request.settings) & request.features(1) & feature != 0
}

fn demands_too_much(list: Avp<'_>, settings: &Settings) -> bool {
    let (id, theirs) = feature_list(list);
    let ours = if id == 1 { features(settings) } else { 0 };
    list.flags & MANDATORY != 0 && theirs & !ours != 0
}

fn is_private(uar: &Request<'_>) -> bool {
    let Settings { restoration, codes, .. } = uar.settings;
    let kind = || uar.message.find(avp::USER_AUTHORIZATION_TYPE).and_then(Avp::as_u32);
    restoration.enabled && restoration.private_uar && kind() == Some(*codes.new_registration_needed)
}

fn private_key(user_name: &str, settings: &Settings) -> Key {
    Key::private(&qualified(user_name, &settings.host.realm))
}

/// Whom a request is about.
struct User<'a> {
    subscription: Handle,
    set: usize,
    private: usize,
    user_name: &'a str,
}

/// The first two steps of most procedures: both identities exist, and belong together.
fn identify<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a, User<'a>> {
    let user_name = request.text(avp::USER_NAME)?;
    let (subscription, set) = find_public(request, context)?;
    let private = find_private(request, context, subscription, user_name)?;
    Ok(User { subscription, set, private, user_name })
}

/// With the index of its set.
fn find_public<'a>(
    request: &Request<'a>,
    context: &mut Context<'_>,
) -> Outcome<'a, (Handle, usize)> {
    request.required(avp::PUBLIC_IDENTITY)?;
    let subscription = request.subscription(context)?;
    let found =
        request.key.as_ref().and_then(|it| context.store[subscription].provision().public(it));
    Ok((subscription, found.ok_or(USER_UNKNOWN)?.0))
}

fn find_private<'a>(
    request: &Request<'a>,
    context: &mut Context<'_>,
    subscription: Handle,
    user_name: &str,
) -> Outcome<'a, usize> {
    match position(context.store[subscription].provision(), user_name) {
        Some(private) => Ok(private),
        None if context.store.exists(&private_key(user_name, request.settings))? => {
            Err(MISMATCH.into())
        }
        None => Err(USER_UNKNOWN.into()),
    }
}

/// Softphones leave the realm out.
fn position(provision: &Provision, user_name: &str) -> Option<usize> {
    let is_meant = |private: &Private| match (private.parts(), user_name.rsplit_once('@')) {
        (ours, Some((user, realm))) => ours.0 == user && ours.1.eq_ignore_ascii_case(realm),
        (ours, None) => ours.0 == user_name,
    };
    provision.privates.iter().position(is_meant)
}
