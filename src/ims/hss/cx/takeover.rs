//! S-CSCF restoration (TS 23.380 4): what is kept for an S-CSCF that loses a user, and who gets it.

use std::time::Duration;

use super::supports;
use crate::control::config::hss::Release;
use crate::ims::hss::gate::Counters;
use crate::ims::hss::notices;
use crate::ims::hss::request::{Code, Outcome, Request, invalid};
use crate::store::{Backup, Provision, Reservation, Scscf, State, Subscription};
use crate::wire::diameter::deregistration::{NEW_SERVER_ASSIGNED, SERVER_CHANGE};
use crate::wire::diameter::{avp, experimental, feature, result};

/// Of all the backups of a set, which one answer has to carry.
const MOST_BYTES: usize = 64 << 10;
/// Longer than any one move. It undoes the reservation of a CFS that has died.
const RESERVED_FOR: Duration = Duration::from_secs(60);

pub fn read_backup<'a>(request: &Request<'a>) -> Outcome<'a, Option<Backup>> {
    match request.message.find(avp::SCSCF_RESTORATION_INFO) {
        Some(_) if !request.settings.restoration.enabled => Ok(None),
        Some(info) if info.members().any(|it| it.is_err()) => Err(invalid(info)),
        info => Ok(info.map(|it| Backup(it.data().to_vec()))),
    }
}

/// In place of the one that the private identity has.
pub fn has_room(state: &State, set: usize, private: &str, backup: &Backup) -> bool {
    let others = state.registrations_of(set).filter(|it| it.private != private);
    let taken: usize = others.flat_map(|it| &it.backup).map(|it| it.0.len()).sum();
    taken + backup.0.len() <= MOST_BYTES
}

/// Whether the sender can be given the set's contacts back.
pub fn can_restore(request: &Request<'_>, state: &State, set: usize) -> bool {
    supports(request, feature::IMS_RESTORATION)
        && state.registrations_of(set).any(|it| it.backup.is_some())
}

/// The operator's policy on an S-CSCF that asks for a user whom it should have.
pub fn permit_release<'a>(
    request: &Request<'a>,
    provision: &Provision,
    counters: &Counters,
) -> Outcome<'a, ()> {
    let (settings, flags) = (request.settings, request.number(avp::SAR_FLAGS)?.unwrap_or(0));
    let public = request.key.as_ref().and_then(|key| provision.public(key));
    let holds = |condition: &Release| match condition {
        Release::Restarted => flags >> *settings.codes.restart_indicator & 1 != 0,
        Release::UnregisteredServices => public.is_some_and(|it| it.1.has_unregistered_services),
    };
    let conditions = &settings.restoration.release_only_if;
    if settings.restoration.enabled && !conditions.is_empty() && !conditions.iter().any(holds) {
        counters.release_refused.bump();
        return Err(Code::Base(result::UNABLE_TO_COMPLY).into());
    }
    Ok(())
}

/// Makes `new` the subscription's S-CSCF, because of a request about one set (TS 29.228 8.1.1).
pub fn assign(subscription: &mut Subscription, set: usize, new: Scscf, counters: &Counters) {
    let (provision, state, outbox) = subscription.parts();
    if let Some(old) = state.scscf.as_ref().filter(|old| !old.is_called(&new.name)) {
        if !old.host.is(&new.host) {
            let others = (0..provision.sets.len()).filter(|&it| it != set);
            let moved = [(set, NEW_SERVER_ASSIGNED)].into_iter();
            for (set, reason) in moved.chain(others.map(|set| (set, SERVER_CHANGE))) {
                outbox.extend(notices::terminations(provision, state, set, reason, |_| true));
            }
        }
        // The new S-CSCF can ask for what has a backup. The old one is about to lose the rest.
        state.registrations.retain(|it| it.backup.is_some());
        state.registrations.iter_mut().for_each(|it| it.is_inherited = true);
        state.challenged.clear();
        state.unregistered.clear();
        state.reservation = None;
        counters.takeovers.bump();
    }
    (state.scscf, state.may_reassign) = (Some(new), false);
}

/// For a CFS's MAR. One that names the present S-CSCF ends any reservation.
pub fn reserve(
    state: &mut State,
    name: String,
    now: Duration,
    counters: &Counters,
) -> Result<(), Code> {
    let unregistered = Code::Experimental(experimental::IDENTITY_NOT_REGISTERED);
    let is_new = !state.scscf.as_ref().ok_or(unregistered)?.is_called(&name);
    let until = (now + RESERVED_FOR).as_millis() as u64;
    state.reservation = is_new.then_some(Reservation { name, until });
    counters.reservations.add(is_new.into());
    Ok(())
}
