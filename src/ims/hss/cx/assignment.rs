//! SAR (TS 29.228 6.1.2).

use super::{MISMATCH, find_private, find_public};
use crate::ims::hss::provisioning::profile;
use crate::ims::hss::request::{Code, Context, Outcome, Refusal, Request, SUCCESS, invalid};
use crate::store::{Handle, Key, Provision, Registration, Scscf, State};
use crate::wire::diameter::assignment::*;
use crate::wire::diameter::{avp, experimental, result};

/// In User-Data-Already-Available.
const AVAILABLE: u32 = 1;

pub fn assign<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let scscf = Scscf { name: request.text(avp::SERVER_NAME)?.to_owned(), host: request.origin()? };
    let kind = request.required(avp::SERVER_ASSIGNMENT_TYPE)?;
    let kind =
        kind.as_u32().filter(|&it| it <= DEREGISTRATION_TOO_MUCH_DATA).ok_or(invalid(kind))?;
    let has_data = request.number(avp::USER_DATA_ALREADY_AVAILABLE)? == Some(AVAILABLE);
    let user_name = request.message.find(avp::USER_NAME).map(|_| request.text(avp::USER_NAME));
    let user_name = user_name.transpose()?;
    let (subscription, sets) = find_sets(request, context, kind)?;
    let private = user_name.map(|name| find_private(request, context, subscription, name));
    let private = private.transpose()?;

    let (provision, state, _) = context.store[subscription].parts();
    let private = private.map(|at| &*provision.privates[at].name);
    let other = state.scscf.as_ref().filter(|it| !it.is_called(&scscf.name));
    if kind == NO_ASSIGNMENT && (state.scscf.is_none() || other.is_some()) {
        return Err(Code::Base(result::UNABLE_TO_COMPLY).into());
    } else if let Some(other) = other {
        // Only a MAR changes the name (8.1.2).
        let taken = Code::Experimental(experimental::IDENTITY_ALREADY_REGISTERED);
        return Ok(request.answer(taken, |it| it.octets(avp::SERVER_NAME, &other.name)));
    }

    // The S-CSCF's copy is kept up to date only while the HSS knows of it.
    let sends_profile = kind <= UNREGISTERED_USER && !(has_data && state.is_served(sets[0]));
    let both = private.zip(user_name).ok_or(Refusal::Missing(avp::USER_NAME));
    match kind {
        NO_ASSIGNMENT => {}
        REGISTRATION | RE_REGISTRATION => register(state, sets[0], both?),
        UNREGISTERED_USER => serve_unregistered(state, sets[0]),
        AUTHENTICATION_FAILURE | AUTHENTICATION_TIMEOUT => state.end_challenge(sets[0], both?.0),
        _ if private.is_none() && sets.iter().any(|&it| state.registrations_of(it).count() > 1) => {
            return Err(Refusal::Missing(avp::USER_NAME));
        }
        _ => sets.iter().for_each(|&set| deregister(state, set, private, kind)),
    }
    state.scscf = Some(scscf);
    state.release_idle_scscf();

    let user_name = user_name.unwrap_or(&provision.privates[0].name);
    Ok(answer(request, provision, user_name, sends_profile.then(|| sets[0])))
}

/// Only a de-registration may name several public identities, or none to mean all.
fn find_sets<'a>(
    request: &Request<'a>,
    context: &mut Context<'_>,
    kind: u32,
) -> Outcome<'a, (Handle, Vec<usize>)> {
    let is_single = kind <= UNREGISTERED_USER
        || matches!(kind, AUTHENTICATION_FAILURE | AUTHENTICATION_TIMEOUT);
    let mut publics = request.message.avps().every(avp::PUBLIC_IDENTITY);
    if publics.next().is_none() && !is_single {
        request.required(avp::USER_NAME)?;
        let subscription = request.subscription(context)?;
        let count = context.store[subscription].provision().sets.len();
        return Ok((subscription, (0..count).collect()));
    }
    let (subscription, first) = find_public(request, context)?;
    let (provision, mut sets) = (context.store[subscription].provision(), vec![first]);
    for public in publics {
        if is_single {
            return Err(Refusal::Failed(result::AVP_OCCURS_TOO_MANY_TIMES, public));
        }
        let found = Key::public(public.data()).and_then(|key| provision.public(&key));
        sets.push(found.ok_or(MISMATCH)?.0);
    }
    Ok((subscription, sets))
}

fn register(state: &mut State, set: usize, (private, user_name): (&str, &str)) {
    state.end_challenge(set, private);
    state.unregistered.retain(|&it| it != set);
    let new = Registration { set, private: private.to_owned(), user_name: user_name.to_owned() };
    match state.registrations.iter_mut().find(|it| it.set == set && it.private == private) {
        Some(old) => *old = new,
        None => state.registrations.push(new),
    }
}

/// If the set was registered, the S-CSCF has lost its contacts.
fn serve_unregistered(state: &mut State, set: usize) {
    state.registrations.retain(|it| it.set != set);
    if !state.unregistered.contains(&set) {
        state.unregistered.push(set);
    }
}

fn deregister(state: &mut State, set: usize, private: Option<&str>, kind: u32) {
    let was_served = state.is_served(set);
    state
        .registrations
        .retain(|it| it.set != set || private.is_some_and(|name| name != it.private));
    state.unregistered.retain(|&it| it != set);
    let keeps_profile = matches!(
        kind,
        TIMEOUT_DEREGISTRATION_STORE_SERVER_NAME | USER_DEREGISTRATION_STORE_SERVER_NAME
    );
    if keeps_profile && was_served && !state.is_registered(set) {
        state.unregistered.push(set);
    }
    // A timer, unlike the user, may go off while a new registration is being challenged.
    let is_by_user = matches!(kind, USER_DEREGISTRATION | USER_DEREGISTRATION_STORE_SERVER_NAME);
    if let Some(private) = private.filter(|_| is_by_user) {
        state.end_challenge(set, private);
    }
}

fn answer(
    request: &Request<'_>,
    provision: &Provision,
    user_name: &str,
    set: Option<usize>,
) -> Vec<u8> {
    request.answer(SUCCESS, |it| {
        let it = it.octets(avp::USER_NAME, user_name);
        let Some(set) = set else { return it };
        let it = it.octets(avp::USER_DATA, profile::document(&provision.sets[set], user_name));
        if provision.privates.len() == 1 {
            return it;
        }
        it.group(avp::ASSOCIATED_IDENTITIES, |it| {
            provision
                .privates
                .iter()
                .fold(it, |it, private| it.octets(avp::USER_NAME, &private.name))
        })
    })
}
