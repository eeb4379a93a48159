//! Applying an entry to a subscription.

use super::entry::{Entry, Part};
use super::profile::{self, Identity, Profile};
use super::{Error, consequences};
use crate::ims::auth::digest;
use crate::ims::auth::milenage::opc_from_op;
use crate::store::{Aka, Handle, Key, Password, Private, Provision, Set, Transaction};

/// With the separation bit, which an MME needs.
const DEFAULT_AMF: [u8; 2] = [0x80, 0];
const MOST_PRIVATES: usize = 32;
const MOST_SETS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Added,
    Changed,
    Unchanged,
}

/// Adds the private identity, or changes it if it `may_change`. After [`Error::Input`] nothing has.
pub fn apply(
    store: &mut Transaction<'_>,
    entry: &Entry,
    may_change: bool,
) -> Result<(Handle, Effect), Error> {
    let (name, own) = (&entry.name, store.find(&Key::private(&entry.name))?);
    let shared = entry.shares.as_deref().map(|other| -> Result<Handle, Error> {
        let found = store.find(&Key::private(other))?;
        Ok(found.ok_or_else(|| format!("there is no {other} to share a subscription with"))?)
    });
    let handle = match (own, shared.transpose()?) {
        (Some(own), Some(shared)) if own != shared => {
            return Err(format!("{name} has another subscription: remove it first").into());
        }
        (Some(handle), _) | (_, Some(handle)) => handle,
        (None, None) => store.create()?,
    };
    let new = revise(store[handle].provision(), entry)?;
    let is_same = new == *store[handle].provision();
    let raises_sqn = entry.sqn.is_some_and(|sqn| sqn > store[handle].state.sqn(name));
    if is_same && !raises_sqn {
        return Ok((handle, Effect::Unchanged));
    } else if own.is_some() && !may_change {
        return Err(format!("{name} exists, with other data: use --update to change it").into());
    }
    replace(store, handle, new)?;
    if let Some(sqn) = entry.sqn.filter(|&sqn| sqn > store[handle].state.sqn(name)) {
        store[handle].state.device(name).sqn = sqn;
    }
    Ok((handle, if own.is_some() { Effect::Changed } else { Effect::Added }))
}

/// Puts the set in the place of those that it overlaps, or else beside the others.
pub fn put_set(store: &mut Transaction<'_>, handle: Handle, set: &Set) -> Result<Effect, Error> {
    let mut new = store[handle].provision().clone();
    let at = new.sets.iter().position(|it| it.overlaps(set)).unwrap_or(new.sets.len());
    new.sets.retain(|it| !it.overlaps(set));
    new.sets.insert(at, set.clone());
    if new == *store[handle].provision() {
        return Ok(Effect::Unchanged);
    }
    replace(store, handle, new).map(|()| Effect::Changed)
}

/// With the last private identity goes the subscription.
pub fn remove(store: &mut Transaction<'_>, handle: Handle, name: &str) -> Result<(), Error> {
    let mut new = store[handle].provision().clone();
    let gone = new.privates.extract_if(.., |it| it.name == name).next().unwrap_or_default();
    if new.privates.is_empty() {
        return replace(store, handle, Provision::default());
    }
    // The others keep the identities that they are reached by.
    let own = Key::public(format!("sip:{}", gone.name));
    for set in &mut new.sets {
        let mut identities = profile::identities(set);
        identities.retain(|(uri, is_barred)| !is_barred || Key::public(uri) != own);
        if !identities.is_empty() {
            *set = profile::with_identities(set, &identities)?;
        }
    }
    replace(store, handle, new)
}

fn replace(store: &mut Transaction<'_>, handle: Handle, new: Provision) -> Result<(), Error> {
    check(&new)?;
    match store.reprovision(handle, new)? {
        Ok(old) => {
            consequences::follow(&old, &mut store[handle]);
            Ok(())
        }
        Err((key, owner)) => {
            let owner = &store[owner].provision().privates[0].name;
            Err(format!("{key} belongs to {owner} already").into())
        }
    }
}

fn check(provision: &Provision) -> Result<(), String> {
    let Provision { privates, sets, .. } = provision;
    if privates.len() > MOST_PRIVATES || sets.len() > MOST_SETS {
        return Err(format!(
            "a subscription has at most {MOST_PRIVATES} private identities and {MOST_SETS} sets"
        ));
    }
    for (at, private) in privates.iter().enumerate() {
        let twin = privates[..at].iter().find(|it| it.imsi.is_some() && it.imsi == private.imsi);
        if let Some(twin) = twin {
            return Err(format!("{} and {} have the same IMSI", twin.name, private.name));
        }
    }
    match (1..sets.len()).any(|at| sets[..at].iter().any(|it| it.overlaps(&sets[at]))) {
        true => Err("a public identity is in two implicit registration sets".into()),
        false => Ok(()),
    }
}

pub fn revise(old: &Provision, entry: &Entry) -> Result<Provision, String> {
    let (mut new, before) = (old.clone(), old.private(&entry.name));
    let private = revise_private(before, entry)?;
    match new.privates.iter_mut().find(|it| it.name == entry.name) {
        Some(place) => *place = private.clone(),
        None => new.privates.push(private.clone()),
    }
    if entry.unset.contains(&Part::Capabilities) {
        new.capabilities = Default::default();
    }
    let capabilities = &mut new.capabilities;
    entry.mandatory.iter().for_each(|list| capabilities.mandatory.clone_from(list));
    entry.optional.iter().for_each(|list| capabilities.optional.clone_from(list));

    let is_whole = matches!(entry.profile.as_deref(), Some(Profile::Sets(_)));
    if let Some(Profile::Sets(sets)) = entry.profile.as_deref() {
        new.sets = sets.iter().map(|(_, set)| set.clone()).collect();
    }
    let mut identities = new.sets.first().map(profile::identities).unwrap_or_default();
    if !is_whole {
        follow_private(&mut identities, &new, before, &private, entry);
    }
    apply_lists(&mut identities, entry);
    let first = revise_set(new.sets.first(), &identities, entry)?;
    new.sets.splice(..new.sets.len().min(1), [first]);
    Ok(new)
}

fn revise_private(old: Option<&Private>, entry: &Entry) -> Result<Private, String> {
    let fresh = || Private { name: entry.name.clone(), ..Private::default() };
    let mut new = old.cloned().unwrap_or_else(fresh);
    let keeps = |part| !entry.unset.contains(&part);
    new.imsi = entry.imsi.clone().or(new.imsi.filter(|_| keeps(Part::Imsi)));
    new.msisdn = entry.msisdn.clone().or(new.msisdn.filter(|_| keeps(Part::Msisdn)));
    new.aka = revise_keys(new.aka.filter(|_| keeps(Part::Keys)), entry)?;

    let hashes = Password { ha1: entry.ha1.clone(), short_ha1: entry.short_ha1.clone() };
    let has_hashes = hashes != Password::default();
    if let Some(password) = &entry.password {
        if has_hashes {
            return Err("give a password or its HA1, not both".into());
        }
        let (user, realm) = new.parts();
        let hash = |name: &str| {
            let ha1 = digest::ha1(name.as_bytes(), realm.as_bytes(), password.as_bytes());
            Some(String::from_utf8_lossy(&ha1).into_owned())
        };
        new.password = Password { ha1: hash(&new.name), short_ha1: hash(user) };
    } else if has_hashes || !keeps(Part::Password) {
        new.password = hashes;
    }
    Ok(new)
}

fn revise_keys(old: Option<Aka>, entry: &Entry) -> Result<Option<Aka>, String> {
    let Some(k) = entry.k.or(old.map(|old| old.k)) else {
        // A spreadsheet may have the operator's OP and AMF in every row.
        return if entry.opc.is_some() { Err("OPc needs K".into()) } else { Ok(None) };
    };
    let derived = entry.op.map(|op| opc_from_op(&k, &op));
    if derived.zip(entry.opc).is_some_and(|(derived, given)| derived != given) {
        return Err("this OPc is not the one that K and OP give".into());
    }
    let opc = entry.opc.or(derived).or(old.filter(|old| old.k == k).map(|old| old.opc));
    let amf = entry.amf.or(old.map(|old| old.amf)).unwrap_or(DEFAULT_AMF);
    Ok(Some(Aka { k, opc: opc.ok_or("K needs OPc or OP")?, amf }))
}

/// The identities that come with a name and a number.
fn follow_private(
    identities: &mut Vec<Identity>,
    provision: &Provision,
    before: Option<&Private>,
    private: &Private,
    entry: &Entry,
) {
    let is_new = |uri: &str| Key::public(uri).is_some_and(|key| provision.public(&key).is_none());
    let own = format!("sip:{}", private.name);
    if before.is_none() && is_new(&own) {
        // One that is made from an IMSI serves to register, and is not shown (TS 23.003 13.4B).
        let has_others =
            private.msisdn.is_some() || entry.publics.is_some() || !identities.is_empty();
        let is_temporary = private.imsi.as_deref() == Some(private.parts().0);
        identities.push((own, is_temporary && has_others));
    }
    let old_number = before.and_then(|it| it.msisdn.as_ref());
    if old_number == private.msisdn.as_ref() {
        return;
    }
    let is_free =
        |number: &&String| provision.privates.iter().all(|it| it.msisdn.as_ref() != Some(number));
    let old = old_number.filter(is_free).map(|number| Key::msisdn(number));
    let is_old = |it: &Identity| old.is_some() && Key::public(&it.0) == old;
    let at = identities.iter().position(is_old).unwrap_or(identities.len());
    let was_barred = identities.get(at).is_some_and(|it| it.1);
    identities.retain(|it| !is_old(it));
    let tel = private.msisdn.as_ref().map(|number| format!("tel:+{number}"));
    let is_listed = |uri: &str| identities.iter().any(|it| Key::public(&it.0) == Key::public(uri));
    if let Some(tel) = tel.filter(|tel| is_new(tel) && !is_listed(tel)) {
        identities.insert(at, (tel, was_barred));
    }
}

fn apply_lists(identities: &mut Vec<Identity>, entry: &Entry) {
    let is_same = |one: &str, other: &str| Key::public(one) == Key::public(other);
    if entry.unset.contains(&Part::Barred) {
        identities.retain(|it| !it.1);
    }
    if let Some(publics) = &entry.publics {
        // A phone that joins a subscription adds to what is there.
        let is_joining = entry.shares.is_some();
        let is_named = |uri: &str| publics.iter().any(|it| is_same(it, uri));
        identities.retain(|(uri, is_barred)| (*is_barred || is_joining) && !is_named(uri));
        identities.extend(publics.iter().map(|uri| (uri.clone(), false)));
    }
    for uri in &entry.barred {
        let mut found = identities.iter_mut().filter(|it| is_same(&it.0, uri)).peekable();
        if found.peek().is_some() {
            found.for_each(|it| it.1 = true);
        } else {
            let at = identities.iter().take_while(|it| it.1).count();
            identities.insert(at, (uri.clone(), true));
        }
    }
}

fn revise_set(old: Option<&Set>, identities: &[Identity], entry: &Entry) -> Result<Set, String> {
    let old = old.filter(|_| !entry.unset.contains(&Part::Services));
    let mut shared =
        entry.shared_ifc.clone().or(entry.unset.contains(&Part::SharedIfc).then(Vec::new));
    let set = match (entry.profile.as_deref(), old) {
        (Some(Profile::Services(services)), _) => {
            let inherited = old.map(profile::shared_sets).filter(|ids| !ids.is_empty());
            shared = shared.or(inherited.filter(|_| profile::shared_sets(services).is_empty()));
            profile::with_identities(services, identities)?
        }
        (_, Some(old)) => profile::with_identities(old, identities)?,
        (_, None) => profile::plain(identities)?,
    };
    shared.map_or(Ok(set.clone()), |ids| profile::with_shared_sets(&set, &ids))
}
