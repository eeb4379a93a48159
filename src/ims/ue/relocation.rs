//! The registration that a move asks for, and which calls it leaves on the old path.

use std::net::SocketAddr;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::call::State;
use super::dialog::Dialog;
use super::transaction::{Purpose, TIMEOUT};
use super::{Failure, Output, Ue};
use crate::wire::sip::{Address, Uri, fields};

/// How many of the P-CSCFs that moves have named are still heard.
const MAX_NAMED: usize = 4;
/// For the P-CSCF that we have left to show that it is alive, by answering an INVITE.
const LAST_WORD: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Relocation {
    trial: Option<Trial>,
    /// The phone's P-CSCF, if a move has given it one that is not in its list.
    assigned: Option<SocketAddr>,
    named: Vec<SocketAddr>,
    /// Until then an INVITE that took the old path may still come.
    stragglers_until: Option<Time>,
    /// The P-CSCF that we have left, and when its unanswered INVITEs are sent again by the new one.
    deserted: Option<(SocketAddr, Time)>,
}

/// A move's REGISTERs are under way.
#[derive(Clone, Copy, Debug)]
struct Trial {
    pcscf: SocketAddr,
    /// When the old registration was to be refreshed.
    refresh_at: Time,
}

impl Relocation {
    pub fn is_registering(&self) -> bool {
        self.trial.is_some()
    }

    /// The one that REGISTERs go to, in place of those of the list.
    pub fn pcscf(&self) -> Option<SocketAddr> {
        self.trial.map(|it| it.pcscf).or(self.assigned)
    }

    pub fn deadline(&self) -> Time {
        self.deserted.map_or(Time::NEVER, |(_, at)| at)
    }
}

impl Ue {
    pub(super) fn relocation(&self) -> Option<&Relocation> {
        self.moves.as_ref().map(|it| &it.relocation)
    }

    pub(super) fn is_registering_for_move(&self) -> bool {
        self.relocation().is_some_and(Relocation::is_registering)
    }

    /// Those that it takes requests from.
    pub(super) fn known_pcscfs(&self) -> impl Iterator<Item = SocketAddr> {
        let named = self.relocation().into_iter().flat_map(|it| it.named.iter().copied());
        let in_use = self.calls.iter().filter_map(|call| call.dialog.hop());
        let listed = self.settings.pcscfs.iter().copied();
        listed.chain(named).chain(in_use).chain(self.binding().map(|it| it.pcscf))
    }

    /// It falls back on its list. False if it was there already.
    pub(super) fn leave_assigned_pcscf(&mut self) -> bool {
        self.moves.as_mut().and_then(|it| it.relocation.assigned.take()).is_some()
    }

    pub(super) fn start_move(&mut self, now: Time, pcscf: Option<SocketAddr>, out: &mut Output) {
        let pcscf = pcscf.or(self.binding().map(|it| it.pcscf)).or(self.pcscf());
        let Some((pcscf, moves)) = pcscf.zip(self.moves.as_mut()) else {
            return self.report_failed_move(now, out);
        };
        let is_refreshing = self.transactions.has(Purpose::Register);
        let refresh_at = if is_refreshing { now } else { self.registration.next_attempt };
        let Relocation { trial, named, .. } = &mut moves.relocation;
        *trial = Some(Trial { pcscf, refresh_at });
        named.retain(|&it| it != pcscf);
        named.insert(0, pcscf);
        named.truncate(MAX_NAMED);
        self.attempt(now, out);
    }

    /// After any new binding. `old_pcscf` is that of the one before.
    pub(super) fn complete_move(&mut self, now: Time, old_pcscf: Option<SocketAddr>, is_new: bool) {
        let Some(relocation) = self.moves.as_mut().map(|it| &mut it.relocation) else { return };
        let Some(Trial { pcscf, .. }) = relocation.trial.take() else { return };
        let place = self.settings.pcscfs.iter().position(|&it| it == pcscf);
        self.registration.pcscf = place.unwrap_or(self.registration.pcscf);
        relocation.assigned = place.is_none().then_some(pcscf);
        relocation.stragglers_until = Some(now + TIMEOUT);
        let deserted = old_pcscf.filter(|&old| old != pcscf && !self.calls.is_empty());
        relocation.deserted = deserted.map(|old| (old, now + LAST_WORD)).or(relocation.deserted);
        for at in 0..self.calls.len() {
            match self.calls[at].state {
                State::Held { .. } => {}
                _ if is_new => self.calls[at].replacement.note_new_path(now),
                _ => self.review_path(now, at, true),
            }
        }
    }

    /// It stays as it was. With no `failure`, it has had no answer in time.
    pub(super) fn abandon_move(&mut self, now: Time, failure: Option<Failure>, out: &mut Output) {
        let Some(trial) = self.moves.as_mut().and_then(|it| it.relocation.trial.take()) else {
            return;
        };
        self.report_failed_move(now, out);
        // Else the network has ended the registration meanwhile, and said when to come back.
        if failure.is_some() || self.transactions.has(Purpose::Register) {
            self.transactions.abandon(Purpose::Register);
            // Only a REGISTER that answers a challenge can have displaced the old binding.
            let is_in_doubt = self.registration.rounds > 1 && !failure.is_some_and(is_conclusive);
            let is_urgent = is_in_doubt || self.restoration.is_under_way;
            self.registration.resume(now, if is_urgent { now } else { trial.refresh_at });
            self.handle_registration_timeout(now, out);
        }
    }

    pub(super) fn handle_relocation_timeout(&mut self, now: Time, out: &mut Output) {
        let moves = self.moves.as_mut();
        let due = moves.and_then(|it| it.relocation.deserted.take_if(|(_, at)| *at <= now));
        if let Some((pcscf, _)) = due.filter(|(pcscf, _)| self.pcscf() != Some(*pcscf)) {
            self.hold_unheard_calls(now, pcscf, out);
        }
    }

    /// Has the call's dialog replaced if it has come by the path that the last move left.
    pub(super) fn review_path(&mut self, now: Time, at: usize, is_suspect: bool) {
        let until = self.relocation().and_then(|it| it.stragglers_until);
        let is_recent = until.is_some_and(|until| now < until);
        if (is_suspect || is_recent) && self.is_on_old_path(&self.calls[at].dialog) {
            self.calls[at].replacement.want(now);
        }
    }

    fn is_on_old_path(&self, dialog: &Dialog) -> bool {
        let latest = self.moves.as_ref().and_then(|it| it.latest.as_ref());
        let Some((order, binding)) = latest.zip(self.binding()) else { return false };
        let source = format!("sip:{}", order.from);
        let (source, scscf) = (Uri::parse(source.as_bytes()), uris(&binding.service_route).next());
        // If we are still there, or back, two phones could replace each other's dialogs for ever.
        let source =
            source.filter(|it| !uris(&binding.path).any(|own| is_same_node(&own, Some(it))));
        // Beyond our own S-CSCF the route is the other party's, who may still be on the source.
        let mut ours = uris(&dialog.route).take_while(|hop| !is_same_node(hop, scscf.as_ref()));
        dialog.hop() != Some(binding.pcscf) || ours.any(|hop| is_same_node(&hop, source.as_ref()))
    }
}

/// Whether the registrar cannot have taken the REGISTER.
fn is_conclusive(failure: Failure) -> bool {
    !matches!(failure, Failure::NotBound | Failure::Refused(408 | 480 | 500..600))
}

fn uris(route: &str) -> impl Iterator<Item = Uri<'_>> {
    fields::split(route.as_bytes(), b',').filter_map(|it| Uri::parse(Address::parse(it)?.uri))
}

fn is_same_node(hop: &Uri, node: Option<&Uri>) -> bool {
    node.is_some_and(|node| {
        node.at.host.eq_ignore_ascii_case(hop.at.host)
            && node.port_or_default() == hop.port_or_default()
    })
}
