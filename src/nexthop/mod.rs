//! Which next hops are alive, and which one gets a request. One mechanism serves both protocols.
//!
//! The workers share one [`Liveness`] for each pool. Each has its own [`Pool`], which caches that
//! liveness, chooses among the instances and watches them for silence.

mod liveness;
mod members;
mod pool;
mod select;
mod tally;
mod watch;

use std::sync::Arc;
use std::time::Duration;

pub use liveness::{FULL_SHARE, Health, Liveness};
pub use members::{MAX_MEMBERS, Member, Members};
pub use pool::{Action, Pool, Reason};
pub use select::{Group, KEY_BITS, Policy, stable_hash};
pub use tally::{Outage, Row, Tally};

#[derive(Clone, Debug)]
pub struct PoolSpec {
    pub name: Arc<str>,
    pub policy: Policy,
    pub detection: Detection,
    pub answer_timeout: Duration,
    pub probe_interval: Duration,
    pub probe_timeout: Duration,
    pub good_probes: u8,
    pub ramp: Duration,
    /// How many live instances may refuse or ignore one request. Dead ones do not count.
    pub max_attempts: u8,
    pub members: Vec<MemberSpec>,
}

#[derive(Clone, Debug)]
pub struct MemberSpec {
    /// Also seeds the consistent hash, so the order of instances in the file does not matter.
    pub name: Arc<str>,
    pub weight: u32,
    /// Lower is preferred.
    pub priority: u8,
    pub standing: Standing,
}

/// How far an instance has come into the configuration, or out of it. A number is that of the
/// edition in which it began to leave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// It is dialled and probed, and gets no requests yet.
    Joining,
    #[default]
    Serving,
    /// It finishes what it has.
    Leaving(u64),
    /// Only its position is left.
    Gone(u64),
}

impl Standing {
    pub fn gone_since(self) -> Option<u64> {
        if let Standing::Gone(edition) = self { Some(edition) } else { None }
    }

    pub fn is_gone(self) -> bool {
        self.gone_since().is_some()
    }

    pub fn is_leaving(self) -> bool {
        matches!(self, Standing::Leaving(_))
    }
}

/// What a request that waits says about its hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detection {
    /// Diameter: answers are prompt, so the caller reports each that is not. Instances start down,
    /// and a probe travels on a reliable link and is sent once.
    Answers,
    /// SIP: a healthy hop may be slow to answer, so only its silence counts. Instances start up,
    /// and a probe is repeated in case it was lost.
    Silence,
}
