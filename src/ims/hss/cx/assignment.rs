//! SAR (TS 29.228 6.1.2).

use super::{MISMATCH, find_private, find_public, reattach, supports, takeover};
use crate::ims::hss::provisioning::profile;
use crate::ims::hss::request::{Code, Context, Outcome, Refusal, Request, SUCCESS, invalid, text};
use crate::store::{Backup, Handle, Key, Registration, Scscf, State, Subscription};
use crate::wire::diameter::assignment::*;
use crate::wire::diameter::{avp, experimental, feature, result, sar_flag};

/// In User-Data-Already-Available.
const AVAILABLE: u32 = 1;

/// Of an answer.
#[derive(Default)]
struct Contents {
    /// A set.
    profile: Option<usize>,
    backups: Vec<Backup>,
}

pub fn assign<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let scscf = Scscf { name: request.text(avp::SERVER_NAME)?.to_owned(), host: request.origin()? };
    let kind = request.required(avp::SERVER_ASSIGNMENT_TYPE)?;
    let kind =
        kind.as_u32().filter(|&it| it <= DEREGISTRATION_TOO_MUCH_DATA).ok_or(invalid(kind))?;
    let has_data = request.number(avp::USER_DATA_ALREADY_AVAILABLE)? == Some(AVAILABLE);
    let user_name = request.optional_text(avp::USER_NAME)?;
    let (subscription, sets) = find_sets(request, context, kind)?;
    let private = user_name.map(|name| find_private(request, context, subscription, name));
    let (private, set, counters) = (private.transpose()?, sets[0], context.counters);
    let is_pcscf_lost = is_pcscf_lost(request, kind)?;

    let state = &context.store[subscription].state;
    let other = state.scscf.as_ref().filter(|it| !it.is_called(&scscf.name));
    let is_reserved = state.reserved_scscf(context.now).is_some_and(|it| scscf.is_called(it));
    let may_take_over = state.may_reassign && kind <= UNREGISTERED_USER && !is_pcscf_lost
        || is_reserved && matches!(kind, REGISTRATION | RE_REGISTRATION);
    if kind == NO_ASSIGNMENT && (state.scscf.is_none() || other.is_some()) {
        return Err(Code::Base(result::UNABLE_TO_COMPLY).into());
    } else if let Some(other) = other.filter(|_| !may_take_over) {
        // Otherwise only a MAR changes the name (8.1.2).
        let taken = Code::Experimental(experimental::IDENTITY_ALREADY_REGISTERED);
        return Ok(request.answer(taken, |it| it.octets(avp::SERVER_NAME, &other.name)));
    } else if is_pcscf_lost {
        let phones = reattach::by_assignment(request, context, (subscription, set), private)?;
        let state = &mut context.store[subscription].state;
        // The S-CSCF keeps the profile, for the calls that it holds.
        let keeping = TIMEOUT_DEREGISTRATION_STORE_SERVER_NAME;
        phones.iter().for_each(|phone| deregister(state, set, Some(phone), keeping));
        return Ok(answer(request, SUCCESS, &context.store[subscription], Contents::default()));
    }

    let is_fetch = matches!(kind, NO_ASSIGNMENT | UNREGISTERED_USER);
    let is_own = other.is_none();
    let backup = takeover::read_backup(request)?;
    if is_fetch && is_own && state.is_registered(set) {
        takeover::permit_release(request, context.store[subscription].provision(), counters)?;
    }
    let needs_name = match kind {
        NO_ASSIGNMENT | UNREGISTERED_USER => false,
        REGISTRATION | RE_REGISTRATION | AUTHENTICATION_FAILURE | AUTHENTICATION_TIMEOUT => true,
        _ => sets.iter().any(|&it| state.registrations_of(it).count() > 1),
    };
    if needs_name && private.is_none() {
        return Err(Refusal::Missing(avp::USER_NAME));
    }
    // The S-CSCF's copy is kept up to date only while the HSS knows of it.
    let has_data = has_data && is_own && state.is_served(set);
    let is_restoration = is_fetch && takeover::can_restore(request, state, set);
    counters.scscf_restorations.add(is_restoration.into());

    // An S-CSCF that only lets a user go is no reason to stop replacing it.
    if (REGISTRATION..=UNREGISTERED_USER).contains(&kind) {
        takeover::assign(&mut context.store[subscription], set, scscf, counters);
    }
    let (provision, state, _) = context.store[subscription].parts();
    let private = private.map(|at| &*provision.privates[at].name);
    match (kind, private.zip(user_name)) {
        _ if is_restoration || kind == NO_ASSIGNMENT => {}
        (REGISTRATION | RE_REGISTRATION, Some((private, user_name))) => {
            let fits = backup.as_ref().is_none_or(|it| takeover::has_room(state, set, private, it));
            counters.backup_too_large.add((!fits).into());
            let (private, user_name) = (private.to_owned(), user_name.to_owned());
            register(
                state,
                Registration {
                    set,
                    private,
                    user_name,
                    backup: backup.filter(|_| fits),
                    is_inherited: false,
                },
            );
        }
        (UNREGISTERED_USER, _) => serve_unregistered(state, set),
        (AUTHENTICATION_FAILURE | AUTHENTICATION_TIMEOUT, Some((private, _))) => {
            state.end_challenge(set, private);
        }
        _ => sets.iter().for_each(|&set| deregister(state, set, private, kind)),
    }
    state.release_idle_scscf();

    // One phone's registration brings back the others that share its identities.
    let has_others = kind == REGISTRATION && supports(request, feature::IMS_RESTORATION);
    let registrations = state.registrations_of(set);
    let backups =
        registrations.filter(|it| is_restoration || has_others && Some(&*it.private) != private);
    let contents = Contents {
        profile: (kind <= UNREGISTERED_USER && !has_data).then_some(set),
        backups: backups.filter_map(|it| it.backup.clone()).collect(),
    };
    let is_mistaken = is_restoration && kind == UNREGISTERED_USER;
    let code =
        if is_mistaken { Code::Experimental(experimental::IN_ASSIGNMENT_TYPE) } else { SUCCESS };
    Ok(answer(request, code, &context.store[subscription], contents))
}

fn is_pcscf_lost<'a>(request: &Request<'a>, kind: u32) -> Outcome<'a, bool> {
    let flags = request.number(avp::SAR_FLAGS)?.unwrap_or(0);
    let is_lost = request.settings.restoration.enabled && flags & sar_flag::PCSCF_RESTORATION != 0;
    if is_lost && !matches!(kind, UNREGISTERED_USER | ADMINISTRATIVE_DEREGISTRATION) {
        return Err(invalid(request.required(avp::SAR_FLAGS)?));
    }
    Ok(is_lost)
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

fn register(state: &mut State, new: Registration) {
    state.end_challenge(new.set, &new.private);
    state.unregistered.retain(|&it| it != new.set);
    if let Some(reattachment) = state.reattachment_mut(&new.private) {
        reattachment.is_over = true;
    }
    match state.registrations.iter_mut().find(|it| it.set == new.set && it.private == new.private) {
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
    code: Code,
    subscription: &Subscription,
    contents: Contents,
) -> Vec<u8> {
    let provision = subscription.provision();
    let registered = contents.profile.and_then(|it| subscription.state.registrations_of(it).next());
    let asked = request.message.find(avp::USER_NAME).and_then(text);
    let user_name = asked.or(registered.map(|it| &*it.user_name));
    let user_name = user_name.unwrap_or(&provision.privates[0].name);
    request.answer(code, |it| {
        let it = it.octets(avp::USER_NAME, user_name);
        let backups = contents.backups.iter();
        let it = backups.fold(it, |it, backup| it.octets(avp::SCSCF_RESTORATION_INFO, &backup.0));
        let Some(set) = contents.profile else { return it };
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
