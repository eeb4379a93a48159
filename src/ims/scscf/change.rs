//! A change to a user, and who must hear of it.

use imsplane_hw::clock::Time;

use super::Scscf;
use super::user::{Binding, User, Watcher};
use crate::ims::registry::{Held, Key, Writer, unlisted};
use crate::sip::Core;
use crate::wire::diameter::assignment;

/// Why contacts have ended, in the words of RFC 3680 5.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Unregistered,
    Expired,
    /// The phone is to register again.
    Deactivated,
    /// It is not to.
    Rejected,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// But for those whose subscription ends, as always.
    Nobody,
    Watcher(u64),
    Everyone,
}

/// The user's next version. It is made and committed under one hold of the registry's lock.
pub struct Draft {
    old: Option<Held<User>>,
    pub user: User,
    pub audience: Audience,
    /// The NOTIFY is to say that the contacts are about to run out.
    pub asks_to_register: bool,
    ended: Vec<Binding>,
    ending: Ending,
}

pub struct Change {
    pub user: Held<User>,
    pub ended: Vec<Binding>,
    pub ending: Ending,
    pub asks_to_register: bool,
    /// Who is due a NOTIFY, and whether it is their last.
    pub notices: Vec<(Watcher, bool)>,
}

impl Draft {
    pub fn new(user: User) -> Draft {
        Draft {
            old: None,
            user,
            audience: Audience::Nobody,
            asks_to_register: false,
            ended: Vec::new(),
            ending: Ending::Expired,
        }
    }

    pub fn of(old: Held<User>) -> Draft {
        Draft { old: Some(old.clone()), ..Draft::new(User::clone(&old)) }
    }

    pub fn end(&mut self, ending: Ending, is_over: impl Fn(&Binding) -> bool) {
        self.ended.extend(self.user.bindings.extract_if(.., |binding| is_over(binding)));
        self.ending = ending;
        if !self.ended.is_empty() {
            self.audience = Audience::Everyone;
        }
    }

    pub fn commit(self, writer: &mut Writer<'_, User>, now: Time) -> Change {
        let Draft { old, mut user, audience, asks_to_register, ended, ending } = self;
        let (mut watchers, mut notices) = (std::mem::take(&mut user.watchers), Vec::new());
        watchers.retain_mut(|watcher| {
            let has_subject = watcher.flow.map_or(user.is_registered(), |flow| user.has_flow(flow));
            let is_over = watcher.expires <= now || !has_subject;
            if is_over
                || audience == Audience::Everyone
                || audience == Audience::Watcher(watcher.id())
            {
                watcher.notified += 1;
                notices.push((watcher.clone(), is_over));
            }
            !is_over
        });
        user.watchers = watchers;
        user.watchers.shrink_to_fit();
        user.bindings.shrink_to_fit();
        if user.is_registered() {
            user.unregistered = None;
        }
        let user = if user.is_registered() || user.unregistered.is_some() {
            writer.put(old.as_ref(), user)
        } else {
            old.iter().for_each(|old| _ = writer.remove(old));
            unlisted(user)
        };
        Change { user, ended, ending, asks_to_register, notices }
    }
}

impl Scscf {
    /// None if there is no such user.
    pub(super) fn change(&self, user: Key, edit: impl FnOnce(&mut Draft)) -> Option<Change> {
        let mut writer = self.shared.users.write();
        let mut draft = Draft::of(self.shared.users.get(user)?);
        edit(&mut draft);
        Some(draft.commit(&mut writer, self.now()))
    }

    /// For a change that no REGISTER asked for (TS 24.229 5.4.1.5).
    pub(super) fn announce(&mut self, core: &mut Core<'_, '_>, change: &Change) {
        self.notify(core, change);
        if !change.ended.is_empty() {
            self.tell_servers_of_removal(core, &change.user);
        }
    }

    /// Tells the HSS of each private identity whose last contact has ended.
    pub(super) fn release(&self, core: &mut Core<'_, '_>, change: &Change, kind: u32) {
        let mut privates = Vec::from_iter(change.ended.iter().map(Binding::private));
        privates.sort_unstable();
        privates.dedup();
        for private in privates.into_iter().filter(|private| !change.user.has_private(private)) {
            self.tell_hss_about(core, &change.user, private, kind);
        }
    }

    /// False if none is due.
    pub(super) fn expire_a_user(&mut self, core: &mut Core<'_, '_>) -> bool {
        let (now, users) = (self.now(), &self.shared.users);
        let Some(mut writer) = users.is_due(now).then(|| users.write()) else { return false };
        let Some(mut draft) = writer.first_due(now).map(Draft::of) else { return false };
        draft.end(Ending::Expired, |binding| binding.expires <= now);
        let unkept = draft.user.unregistered.take_if(|it| it.until <= now);
        let change = draft.commit(&mut writer, now);
        drop(writer);
        self.counters.contacts_expired.add(change.ended.len() as u64);
        if let Some(unkept) = unkept {
            self.tell_hss_about(
                core,
                &change.user,
                &unkept.private,
                assignment::TIMEOUT_DEREGISTRATION,
            );
        }
        self.release(core, &change, assignment::TIMEOUT_DEREGISTRATION);
        self.announce(core, &change);
        true
    }
}
