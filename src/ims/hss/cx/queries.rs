//! The I-CSCF's questions: UAR (TS 29.228 6.1.1) and LIR (6.1.4).

use super::{find_public, identify};
use crate::ims::hss::request::{Code, Context, Outcome, Request, SUCCESS, invalid};
use crate::store::{Capabilities, State};
use crate::wire::diameter::authorization::*;
use crate::wire::diameter::{avp, experimental, result};

const NOT_REGISTERED: Code = Code::Experimental(experimental::IDENTITY_NOT_REGISTERED);
/// In UAR-Flags.
const EMERGENCY: u32 = 1;

pub fn authorize<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let kind = authorization_type(request)?;
    let user = identify(request, context)?;
    let (provision, state, _) = context.store[user.subscription].parts();
    let is_emergency = request.number(avp::UAR_FLAGS)?.is_some_and(|it| it & EMERGENCY != 0);
    if provision.sets[user.set].is_barred() && !is_emergency {
        return Err(Code::Base(result::AUTHORIZATION_REJECTED).into());
    }
    note_reselection(request, kind, state);
    Ok(match (kind, &state.scscf) {
        (REGISTRATION_AND_CAPABILITIES, _) => choose(request, SUCCESS, &provision.capabilities),
        (REGISTRATION, Some(scscf)) => {
            let next = state.reserved_scscf(context.now).unwrap_or(&scscf.name);
            name(request, Code::Experimental(experimental::SUBSEQUENT_REGISTRATION), next)
        }
        (REGISTRATION, None) => {
            let first = Code::Experimental(experimental::FIRST_REGISTRATION);
            choose(request, first, &provision.capabilities)
        }
        (_, Some(scscf)) if state.is_served(user.set) || state.is_challenged(user.set) => {
            name(request, SUCCESS, &scscf.name)
        }
        _ => return Err(NOT_REGISTERED.into()),
    })
}

pub fn locate<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let kind = authorization_type(request)?;
    let (subscription, set) = find_public(request, context)?;
    let (provision, state, _) = context.store[subscription].parts();
    let public = request.key.as_ref().and_then(|key| provision.public(key));
    let has_service = state.is_served(set)
        || public.is_some_and(|(_, public)| public.has_unregistered_services)
        || request.message.find(avp::ORIGINATING_REQUEST).is_some();
    if !has_service {
        return Err(NOT_REGISTERED.into());
    }
    note_reselection(request, kind, state);
    Ok(match &state.scscf {
        Some(_) if kind == REGISTRATION_AND_CAPABILITIES => {
            choose(request, SUCCESS, &provision.capabilities)
        }
        Some(scscf) => name(request, SUCCESS, &scscf.name),
        None => {
            let unregistered = Code::Experimental(experimental::UNREGISTERED_SERVICE);
            choose(request, unregistered, &provision.capabilities)
        }
    })
}

/// An I-CSCF asks for capabilities when the assigned S-CSCF does not answer (TS 23.380 4.3.3).
fn note_reselection(request: &Request<'_>, kind: u32, state: &mut State) {
    let is_enabled = request.settings.restoration.enabled;
    state.may_reassign |=
        is_enabled && kind == REGISTRATION_AND_CAPABILITIES && state.scscf.is_some();
}

fn authorization_type<'a>(request: &Request<'a>) -> Outcome<'a, u32> {
    let Some(avp) = request.message.find(avp::USER_AUTHORIZATION_TYPE) else {
        return Ok(REGISTRATION);
    };
    avp.as_u32().filter(|&kind| kind <= REGISTRATION_AND_CAPABILITIES).ok_or(invalid(avp))
}

fn name(request: &Request<'_>, code: Code, scscf: &str) -> Vec<u8> {
    request.answer(code, |it| it.octets(avp::SERVER_NAME, scscf))
}

/// Has the I-CSCF choose. With no capabilities, any S-CSCF will do.
fn choose(request: &Request<'_>, code: Code, capabilities: &Capabilities) -> Vec<u8> {
    let mandatory = capabilities.mandatory.iter().map(|&it| (avp::MANDATORY_CAPABILITY, it));
    let all =
        mandatory.chain(capabilities.optional.iter().map(|&it| (avp::OPTIONAL_CAPABILITY, it)));
    request.answer(code, |it| match *capabilities == Capabilities::default() {
        true => it,
        false => {
            it.group(avp::SERVER_CAPABILITIES, |it| all.fold(it, |it, (key, n)| it.u32(key, n)))
        }
    })
}
