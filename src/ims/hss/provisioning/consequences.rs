//! What a change to a subscription means for its state, and who must be told.

use crate::ims::hss::notices;
use crate::store::{Notice, Private, Provision, Purpose, State, Subscription};
use crate::wire::diameter::cancellation::SUBSCRIPTION_WITHDRAWAL;
use crate::wire::diameter::deregistration::{PERMANENT_TERMINATION, SERVER_CHANGE};

/// The subscription has its new provision, and the state that went with the `old` one.
pub fn follow(old: &Provision, subscription: &mut Subscription) {
    let (new, state, outbox) = subscription.parts();
    for private in &old.privates {
        follow_device(private, new.private(&private.name), state, outbox);
    }
    if state.scscf.is_none() {
        return;
    }
    let successors = successors(old, new);
    let is_revoked = |name: &str| old.private(name).is_some_and(|it| is_revoked(it, new));
    for (set, successor) in successors.iter().enumerate() {
        let is_gone = successor.is_none_or(|at| new.sets[at].is_barred());
        let ends = |name: &str| is_gone || is_revoked(name);
        outbox.extend(notices::terminate(old, state, set, PERMANENT_TERMINATION, ends));
        if new.capabilities.mandatory.iter().any(|it| !old.capabilities.mandatory.contains(it)) {
            outbox.extend(notices::terminate(old, state, set, SERVER_CHANGE, |_| true));
        }
        if let (Some(at), Some(scscf)) = (*successor, &state.scscf)
            && state.is_served(set)
            && new.sets[at] != old.sets[set]
        {
            let purpose = Purpose::PushProfile { public: new.sets[at].publics[0].uri.clone() };
            outbox.push(Notice { to: scscf.host.clone(), purpose });
        }
    }
    let renumber = |set: &mut usize| {
        successors.get(*set).copied().flatten().map(|successor| *set = successor).is_some()
    };
    state.registrations.retain_mut(|it| renumber(&mut it.set));
    state.challenged.retain_mut(|it| renumber(&mut it.0));
    state.unregistered.retain_mut(renumber);
}

/// For each old set, the new one that carries it on: the S-CSCF knows a set by its identities.
fn successors(old: &Provision, new: &Provision) -> Vec<Option<usize>> {
    let mut successors = Vec::new();
    for set in &old.sets {
        let mut free = (0..new.sets.len()).filter(|&at| !successors.contains(&Some(at)));
        let successor = free.find(|&at| new.sets[at].overlaps(set));
        successors.push(successor);
    }
    successors
}

/// Whether something that a phone may have registered with has stopped being valid.
fn is_revoked(old: &Private, provision: &Provision) -> bool {
    let differs = |old: &Option<String>, new: &Option<String>| old.is_some() && old != new;
    provision.private(&old.name).is_none_or(|new| {
        old.aka.is_some() && !has_same_keys(old, new)
            || differs(&old.password.ha1, &new.password.ha1)
            || differs(&old.password.short_ha1, &new.password.short_ha1)
    })
}

fn has_same_keys(old: &Private, new: &Private) -> bool {
    old.aka.map(|it| (it.k, it.opc)) == new.aka.map(|it| (it.k, it.opc))
}

fn follow_device(
    old: &Private,
    new: Option<&Private>,
    state: &mut State,
    outbox: &mut Vec<Notice>,
) {
    let Some(device) = state.devices.get_mut(&old.name) else { return };
    let same_sim = new.filter(|new| new.imsi == old.imsi && has_same_keys(old, new));
    match (same_sim, &old.imsi) {
        (Some(new), _) if new.msisdn == old.msisdn => {}
        (Some(new), Some(imsi)) if new.msisdn.is_some() => {
            outbox.extend(device.nodes().map(|(node, is_mme)| Notice {
                to: node.host.clone(),
                purpose: Purpose::InsertData { imsi: imsi.clone(), is_mme },
            }));
        }
        // An IDR cannot take a number away, so then the phone attaches afresh.
        _ => {
            let cancel = |node| {
                notices::cancellation(old, node, SUBSCRIPTION_WITHDRAWAL, same_sim.is_some())
            };
            outbox.extend(device.nodes().filter_map(cancel));
            (device.mme, device.sgsn) = (None, None);
        }
    }
    // Sequence numbers belong to a key.
    if new.is_none_or(|new| new.aka.map(|it| it.k) != old.aka.map(|it| it.k)) {
        state.devices.remove(&old.name);
    }
}
