//! What the workers have in common: the registries, and the figures for `/metrics`.

use std::sync::Arc;
use std::time::Duration;

use super::challenge::Challenge;
use super::user::User;
use super::{fetch, reattach, visits};
use crate::control::config::{Config, PrivateCodes, cscf};
use crate::control::latency::Latency;
use crate::control::node::Boot;
use crate::ims::cscfs::RoleMetrics;
use crate::ims::headers::OwnName;
use crate::ims::profile::Compiler;
use crate::ims::registry::{Keys, Registry};
use crate::ims::stopwatch::Stopwatch;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Challenges sent
            challenges,
            /// Resynchronisations that a SIM asked for
            resynchronisations,
            /// REGISTERs that were authenticated and got 200
            registers_accepted,
            /// Contacts that ran out
            contacts_expired,
            /// RTRs received
            terminations,
            /// Profiles replaced by a PPR
            profiles_pushed,
            /// Profiles fetched for a user who is not registered
            profiles_fetched,
            /// Criteria and shared sets that a profile has and that cannot be used
            criteria_skipped,
            /// Requests served for their sender
            originating_requests,
            /// Requests served for their target
            terminating_requests,
            /// Requests sent to an application server
            server_visits,
            /// Visits and third-party REGISTERs that ended in default handling
            server_failures,
            /// Terminating chains that a change of target stopped
            diversions,
            /// Requests sent to the gateway
            gateway_requests,
            /// Third-party REGISTERs sent
            third_party_registers,
            /// NOTIFYs sent
            notifications,
            /// Registered users got back from the HSS
            users_restored,
            /// Phones told to register again, by us or by an application server
            registrations_asked_for,
            /// Times that the HSS was asked to have a phone attach again
            pcscf_restorations,
            /// Times that this had to wait for `max_rate`
            pcscf_restorations_put_off,
            /// Requests held for a callee's new registration
            requests_held,
        }
        drops {
            /// A request outside a dialog came from outside `trust`
            untrusted,
            /// A REGISTER answered its challenge wrongly
            authentication_failed,
            /// The HSS gave no usable answer
            hss_failed,
            /// A phone's request came by a Service-Route that is no longer registered
            not_registered,
            /// A request came back with an identifier that is unknown, or after its time
            unknown_visit,
            /// A new user came at `max_users`
            full,
            /// The HSS did not agree to have a phone attach again
            pcscf_restoration_refused,
            /// A request could not be held, for `max_held`
            hold_full,
        }
    }
}

pub struct Shared {
    pub(super) name: OwnName,
    pub(super) users: Registry<User>,
    pub(super) challenges: Registry<Challenge>,
    pub(super) visits: visits::Table,
    pub(super) compiler: Compiler,
    pub(super) fetches: Registry<fetch::Fetch>,
    pub(super) reattaches: Registry<reattach::Reattach>,
    pub(super) codes: PrivateCodes,
    /// Since the Unix epoch.
    pub(super) started: Duration,
    pub(super) user_restoration_times: Latency,
    pub(super) reattach_times: Stopwatch,
    pub(super) trigger_times: Stopwatch,
    pub(super) counters: Vec<Arc<Counters>>,
}

impl Shared {
    pub fn new(config: &cscf::Scscf, node: &Config, keys: &Keys, boot: &Boot) -> Shared {
        let shared_sets = config.shared_sets.get().cloned().unwrap_or_default();
        Shared {
            name: OwnName(config.name()),
            users: Registry::new(keys.clone()),
            challenges: Registry::new(keys.clone()),
            visits: visits::Table::default(),
            compiler: Compiler::new(config.request_uri_trigger, shared_sets),
            fetches: Registry::new(keys.clone()),
            reattaches: Registry::new(keys.clone()),
            codes: node.private_codes.clone(),
            started: boot.started,
            user_restoration_times: Latency::default(),
            reattach_times: Stopwatch::new(keys),
            trigger_times: Stopwatch::new(keys),
            counters: (0..node.dataplane.workers()).map(|_| Arc::default()).collect(),
        }
    }

    pub fn metrics(&self) -> RoleMetrics<'_> {
        RoleMetrics {
            role: "scscf",
            counters: self.counters.iter().map(|it| it.read()).collect(),
            gauges: vec![
                ("users", "Users held, registered or not", self.users.len() as u64),
                ("open_challenges", "Challenges not yet answered", self.challenges.len() as u64),
                (
                    "open_visits",
                    "Original-dialog identifiers that are valid",
                    self.visits.len() as u64,
                ),
                (
                    "open_restorations",
                    "Users that the HSS has been asked about, lately",
                    (self.fetches.len() + self.reattaches.len()) as u64,
                ),
            ],
            histograms: vec![
                (
                    "user_restoration",
                    "Time to get a registered user back from the HSS",
                    &self.user_restoration_times,
                ),
                (
                    "pcscf_restoration",
                    "Time from a request whose P-CSCF had failed to the phone's new registration",
                    &self.reattach_times.times,
                ),
                (
                    "reregistration",
                    "Time from the request of a phone that was told to register again, to its doing so here",
                    &self.trigger_times.times,
                ),
            ],
        }
    }
}
