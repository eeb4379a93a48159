//! Calls that are up from before a drain until after the drained node has been killed.

use std::collections::HashSet;
use std::ops::Range;

use anyhow::{Result, ensure};
use imsplane::internal::ims::ue::{CallId, End, Event};

use crate::ims::storm::crowd::Crowd;
use crate::ims::users::{DOMAIN, User};
use crate::rig::PATIENCE;

/// Calls that are being set up or ended at once.
const WINDOW: usize = 32;

/// The phones are paired off, and the first of each pair is the caller.
pub struct LongCalls {
    phones: Range<usize>,
    /// Each phone's one call.
    ids: Vec<Vec<CallId>>,
}

impl LongCalls {
    pub fn place(phones: Range<usize>, crowd: &mut Crowd) -> Result<LongCalls> {
        let mut calls = LongCalls { phones, ids: Vec::new() };
        let dial = |crowd: &mut Crowd, caller: usize| {
            let to = format!("sip:+1{}@{DOMAIN}", User(caller as u64 + 1));
            crowd.act(caller, |ue, now, out| _ = ue.call(now, &to, "", out))
        };
        let up = calls.for_each(crowd, dial, |it| matches!(it, Event::Established(_)))?;
        ensure!(up == calls.count(), "only {up} of the long calls could be set up");
        calls.ids = calls.phones.clone().map(|it| crowd.phone(it).calls().collect()).collect();
        Ok(calls)
    }

    pub fn count(&self) -> usize {
        self.phones.len() / 2
    }

    /// Those of which either end no longer has just the call that it had.
    pub fn dropped(&self, crowd: &Crowd) -> usize {
        let has_changed = |it: &usize| {
            !crowd.phone(*it).calls().eq(self.ids[it - self.phones.start].iter().copied())
        };
        let changed = self.phones.clone().filter(has_changed);
        HashSet::<usize>::from_iter(changed.map(|it| self.pair(it))).len()
    }

    /// Callers and callees do so in turn. Returns how many of the BYEs have arrived.
    pub fn hang_up(&self, crowd: &mut Crowd) -> Result<usize> {
        let hang_up = |crowd: &mut Crowd, caller: usize| {
            let phone = caller + self.pair(caller) % 2;
            let id = self.ids[phone - self.phones.start][0];
            crowd.act(phone, |ue, now, out| ue.hang_up(now, id, out))
        };
        let is_orderly = |it: &Event| {
            matches!(it, Event::Ended { end: End::HungUp(200) | End::RemoteHungUp, .. })
        };
        self.for_each(crowd, hang_up, is_orderly)
    }

    fn pair(&self, phone: usize) -> usize {
        (phone - self.phones.start) / 2
    }

    /// Starts something for each caller, and counts the calls that have the event at both ends.
    fn for_each(
        &self,
        crowd: &mut Crowd,
        start: impl Fn(&mut Crowd, usize) -> Result<()>,
        is_it: impl Fn(&Event) -> bool,
    ) -> Result<usize> {
        let mut ends = vec![0; self.count()];
        let (mut started, mut done, mut progress) = (0, 0, crowd.now());
        while done < ends.len() && crowd.now() - progress < PATIENCE {
            while started < ends.len().min(done + WINDOW) {
                start(crowd, self.phones.start + 2 * started)?;
                started += 1;
            }
            crowd.turn()?;
            while let Some((phone, event)) = crowd.events.pop_front() {
                if self.phones.contains(&phone) && is_it(&event) {
                    ends[self.pair(phone)] += 1;
                    (done, progress) =
                        (done + usize::from(ends[self.pair(phone)] == 2), crowd.now());
                }
            }
        }
        Ok(done)
    }
}
