//! The keys that Diameter and SIP pools have in common.

use std::ops::Range;
use std::time::Duration;

use super::{Findings, Interval, Located};
use crate::nexthop::{Detection, MAX_MEMBERS, MemberSpec, Policy, PoolSpec};

/// Timers B and F of RFC 3261. A Cx request is made inside such a transaction too.
const SIP_TRANSACTION: Duration = Duration::from_secs(32);

/// Declares a pool's table: the protocol's own keys, then the common ones. Serde's `flatten`
/// would lose both the check for unknown keys and the line numbers.
///
/// The module must have an `Instance`, with a `standing` and an `is_same_peer`.
macro_rules! pool_table {
    (pub struct $pool:ident { $($own:tt)* } named by $name:ident, at most $most:expr) => {
        #[derive(Clone, Debug, serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct $pool {
            $($own)*
            answer_timeout: Option<Located<Interval>>,
            probe_interval: Option<Located<Interval>>,
            probe_timeout: Option<Located<Interval>>,
            good_probes: Option<Located<u8>>,
            ramp: Option<Located<Interval>>,
            max_attempts: Option<Located<u8>>,
            #[serde(skip)]
            rank: usize,
        }

        impl $crate::control::config::positions::Instance for Instance {
            fn standing(&self) -> Standing {
                self.standing
            }

            fn with_standing(&self, standing: Standing) -> Instance {
                Instance { standing, ..self.clone() }
            }

            fn is_same(&self, other: &Instance) -> bool {
                self.is_same_peer(other)
            }
        }

        impl $crate::control::config::positions::Pool for $pool {
            type Instance = Instance;
            const MOST: usize = $most;

            fn name(&self) -> &Located<Name> {
                &self.$name
            }

            fn instances(&self) -> &[Instance] {
                &self.instances
            }

            fn set_instances(&mut self, instances: Vec<Instance>) {
                self.instances = self.instances.with(instances);
            }

            fn rank(&self) -> usize {
                self.rank
            }

            fn set_rank(&mut self, rank: usize) {
                self.rank = rank;
            }
        }

        impl $pool {
            pub fn timing(&self) -> $crate::control::config::pool::Timing {
                let or = |key: &Option<Located<Interval>>, default| key.clone().unwrap_or(Located::from(default));
                let answer_timeout = or(&self.answer_timeout, Interval::millis(500));
                $crate::control::config::pool::Timing {
                    probe_interval: or(&self.probe_interval, Interval::millis(400)),
                    probe_timeout: or(&self.probe_timeout, *answer_timeout),
                    good_probes: self.good_probes.clone().unwrap_or(3.into()),
                    ramp: or(&self.ramp, Interval::secs(2)),
                    max_attempts: self.max_attempts.clone().unwrap_or(3.into()),
                    answer_timeout,
                }
            }
        }
    };
}
pub(super) use pool_table;

pub struct Timing {
    pub answer_timeout: Located<Interval>,
    pub probe_interval: Located<Interval>,
    pub probe_timeout: Located<Interval>,
    pub good_probes: Located<u8>,
    pub ramp: Located<Interval>,
    pub max_attempts: Located<u8>,
}

impl Timing {
    pub fn spec(
        &self,
        name: &super::Name,
        policy: Policy,
        detection: Detection,
        members: Vec<MemberSpec>,
    ) -> PoolSpec {
        PoolSpec {
            name: name.0.clone(),
            policy,
            detection,
            answer_timeout: self.answer_timeout.0,
            probe_interval: self.probe_interval.0,
            probe_timeout: self.probe_timeout.0,
            good_probes: *self.good_probes,
            ramp: self.ramp.0,
            max_attempts: *self.max_attempts,
            members,
        }
    }

    pub(super) fn check(&self, instances: usize, findings: &mut Findings) {
        for interval in [&self.answer_timeout, &self.probe_interval, &self.probe_timeout] {
            if interval.is_written() {
                findings.within(interval, Interval::millis(10)..=Interval::secs(3600));
            }
        }
        findings.within(&self.ramp, Interval::secs(0)..=Interval::secs(3600));
        findings.within(&self.good_probes, 1..=100);
        findings.within(&self.max_attempts, 1..=MAX_MEMBERS as u8);

        let attempts = instances.min((*self.max_attempts).into()) as u32;
        let total = Interval(self.answer_timeout.0.saturating_mul(attempts));
        if total.0 >= SIP_TRANSACTION {
            let at = if self.answer_timeout.is_written() {
                self.answer_timeout.span()
            } else {
                self.max_attempts.span()
            };
            let message = format!(
                "a request may wait {attempts} × {} = {total}, but a SIP transaction gives up after 32s",
                *self.answer_timeout
            );
            findings.warning(at, message).help("lower `answer_timeout` or `max_attempts`");
        }
    }
}

pub fn default_weight() -> Located<u32> {
    1.into()
}

/// Checks a list of instances, given where it stands and each one's weight.
pub(super) fn check_instances<'a>(
    list: Range<usize>,
    weights: impl ExactSizeIterator<Item = &'a Located<u32>>,
    findings: &mut Findings,
) {
    if !(1..=MAX_MEMBERS).contains(&weights.len()) {
        findings.error(list, format!("a pool has 1 to {MAX_MEMBERS} instances"));
    }
    weights.for_each(|weight| findings.within(weight, 1..=65_535));
}
