//! Who is next in an order.
//!
//! It walks the source's users in the order of their identities, a page at a time, so neither its
//! memory nor the length of a transaction depends on their number.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::api::Reason;
use crate::store::{Error, Site, Transaction};

/// In one turn, of the users who need nothing.
const PASSED_AT_ONCE: usize = 1024;
/// A drain looks again for users who came while it ran, and for this long after it began.
const MAX_PASSES: u8 = 5;
const SETTLING: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pass: Pass,
    /// Those that began late, and still found somebody.
    passes: u8,
    /// Users who were made to attach again, and did not come to a target.
    pub detached: u64,
    /// Why those who are left will not be tried.
    pub closing: Option<Reason>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Pass {
    /// The last user that it has taken or passed.
    cursor: String,
    is_over: bool,
    has_found: bool,
    /// It began when the CSCFs had had time to hear of the drain.
    is_late: bool,
}

impl Progress {
    pub fn is_at_end(&self) -> bool {
        self.pass.is_over
    }

    /// From the first user, since some may have come behind the cursor.
    pub fn close(&mut self, reason: Reason) {
        if self.closing.is_none() {
            (self.closing, self.pass) = (Some(reason), Pass::default());
        }
    }

    /// Users of whom the order has no move. There may be none, and more the next time.
    pub fn untried(
        &mut self,
        store: &mut Transaction<'_>,
        now: Duration,
        scope: (u64, &Site),
        most: usize,
    ) -> Result<Vec<String>, Error> {
        let (pass, mut users) = (&mut self.pass, Vec::new());
        let (mut page, mut seen) = (most + 1, 0);
        while !pass.is_over && seen < most + PASSED_AT_ONCE {
            let rows = store.users_after(now, scope, &pass.cursor, page)?;
            let is_last = rows.len() < page;
            for (user, is_untried) in rows {
                if is_untried && users.len() == most {
                    return Ok(users);
                } else if is_untried {
                    pass.has_found = true;
                    users.push(user.clone());
                }
                pass.cursor = user;
            }
            (pass.is_over, seen, page) = (is_last, seen + page, PASSED_AT_ONCE / 4);
        }
        Ok(users)
    }

    /// For a drain of this age, at the end of a pass. False once one has found nobody.
    pub fn look_again(&mut self, age: Duration) -> bool {
        let (Pass { has_found, is_late, .. }, has_settled) = (&self.pass, age >= SETTLING);
        if !has_found && *is_late {
            return false;
        } else if *has_found || has_settled {
            self.passes = self.passes.saturating_add((*is_late).into());
            self.pass = Pass { is_late: has_settled, ..Pass::default() };
            self.closing = (self.passes >= MAX_PASSES).then_some(Reason::CameLate);
        }
        true
    }
}
