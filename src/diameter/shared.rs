//! What the workers have in common: the directory, aliases, liveness and the figures for `/metrics`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam::utils::CachePadded;

use super::aliases::Aliases;
use super::directory::Directory;
use super::overload::{Debts, Occupancy, Priorities};
use super::subscribers::Live;
use crate::control::config::diameter::Diameter;
use crate::control::latency::Latency;
use crate::control::metrics::ProtocolMetrics;
use crate::control::node::Boot;
use crate::control::results::Results;
use crate::nexthop::Liveness;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Requests from peers and from the node's roles, whatever became of them
            requests,
            /// Of those, the ones that went to the node's own S-CSCF or HSS
            requests_for_roles,
            /// Answers relayed to the peer that asked
            answers,
            /// Requests that one peer failed, and that went to another
            failovers,
            /// Requests that went on to another instance because one lacked the registration or session
            searches,
            /// Requests that were not tried again because the retry budget was spent
            retries_denied,
            /// Requests answered 3006 by a route
            redirects_given,
            /// Answers of 3006 that were followed
            redirects_followed,
            /// Requests that went where an earlier redirect had said
            redirects_recalled,
            /// Requests answered 3004 for their sender's max_rate or max_in_flight
            limited_by_client,
            /// Times that an instance was passed over for its max_rate
            limited_by_rate,
            /// Times that an instance was passed over for its max_in_flight
            limited_in_flight,
            /// Times that a request was kept from a host or a realm that reported overload
            limited_by_report,
            /// New overload reports, as each worker took them in
            overload_reports,
            /// Requests that a peer did not answer in time
            timeouts,
            /// Requests answered with an error because they were malformed
            refused_malformed,
            /// Requests answered with an error because nothing here serves their destination
            refused_no_route,
            /// Requests answered 3005 because they had been here before
            refused_loop,
            /// Requests answered 3004 at a limit, or during a shutdown
            refused_busy,
            /// Requests answered 3002 because no peer was left to try
            refused_undeliverable,
        }
        drops {
            /// An answer came late, twice, or to no request
            unmatched_answer,
            /// An answer was malformed or too long
            malformed_answer,
            /// The peer that asked had gone when its answer was ready
            requester_gone,
            /// A message could not be passed to a worker that is far behind
            worker_behind,
            /// A connection was closed because its framing was lost
            lost_framing,
            /// A CER was refused
            peer_refused,
            /// A connection was closed because it did not start with a CER in time
            no_cer,
            /// A connection was closed by the watchdog
            watchdog_expired,
        }
    }
}

/// One worker writes these.
#[derive(Debug, Default)]
pub struct Figures {
    pub counters: Counters,
    pub results: Results,
    pub gauges: CachePadded<Gauges>,
}

#[derive(Debug, Default)]
pub struct Gauges {
    pub clients: AtomicUsize,
    pub pending: AtomicUsize,
    pub stashed: AtomicUsize,
}

pub struct Shared {
    pub(super) directory: Arc<Directory>,
    pub(super) aliases: Arc<Aliases>,
    /// Once they have their full size they stay, whether or not a later configuration uses them.
    has_aliases: bool,
    pub subscribers: Option<Arc<Live>>,
    pub(super) priorities: Priorities,
    pub(super) debts: Arc<Debts>,
    /// Of each instance.
    pub(super) occupancies: Vec<Arc<Occupancy>>,
    pub(super) pools: Vec<Arc<Liveness>>,
    pub(super) figures: Vec<Arc<Figures>>,
    pub(super) latency: Arc<Latency>,
}

impl Shared {
    pub fn new(config: &Diameter, workers: usize, boot: &Boot) -> Shared {
        let directory = Arc::new(Directory::new(config, workers, boot, None));
        let has_use = directory.learns_identities;
        Shared {
            aliases: Arc::new(Aliases::new(if has_use { *config.max_identities } else { 0 })),
            has_aliases: has_use,
            subscribers: config.table.get().cloned(),
            priorities: Priorities::new(&config.default_priority),
            debts: Arc::default(),
            occupancies: directory.instances.iter().map(|_| Arc::default()).collect(),
            directory,
            pools: config.pools.iter().map(|pool| Arc::new(Liveness::new(pool.spec()))).collect(),
            figures: (0..workers).map(|_| Arc::default()).collect(),
            latency: Arc::default(),
        }
    }

    /// The same agent with another configuration, whose pools are at the same positions.
    pub fn next(&self, config: &Diameter, boot: &Boot) -> Shared {
        let (workers, old) = (self.figures.len(), &*self.directory);
        let directory = Arc::new(Directory::new(config, workers, boot, Some(old)));
        let mut occupancies = self.occupancies.clone();
        occupancies.resize_with(directory.instances.len(), Arc::default);
        Shared {
            aliases: match directory.learns_identities && !self.has_aliases {
                true => Arc::new(Aliases::new(*config.max_identities)),
                false => self.aliases.clone(),
            },
            has_aliases: self.has_aliases || directory.learns_identities,
            subscribers: config.table.get().cloned(),
            priorities: self.priorities.with_default(&config.default_priority),
            debts: self.debts.clone(),
            occupancies,
            directory,
            pools: Liveness::succeed(&self.pools, config.pools.iter().map(|pool| pool.spec())),
            figures: self.figures.clone(),
            latency: self.latency.clone(),
        }
    }

    /// In the order of the file.
    pub fn pools(&self) -> Vec<Arc<Liveness>> {
        self.directory.serving_pools().map(|pool| self.pools[pool].clone()).collect()
    }

    pub fn all_pools(&self) -> &[Arc<Liveness>] {
        &self.pools
    }

    pub fn metrics(&self) -> ProtocolMetrics<'_> {
        let sum = |gauge: fn(&Gauges) -> &AtomicUsize| {
            self.figures.iter().map(|it| gauge(&it.gauges).load(Relaxed) as u64).sum()
        };
        let of_table =
            |read: fn(&Live) -> usize| self.subscribers.as_deref().map_or(0, read) as u64;
        ProtocolMetrics {
            counters: self.figures.iter().map(|it| it.counters.read()).collect(),
            gauges: vec![
                ("clients", "Clients that are connected", sum(|it| &it.clients)),
                ("pending_requests", "Requests that wait for an answer", sum(|it| &it.pending)),
                ("message_memory_bytes", "Memory that their copies take", sum(|it| &it.stashed)),
                ("subscriber_rows", "Rows in the subscriber table", of_table(|it| it.table().rows)),
                ("subscriber_bytes", "Memory that it takes", of_table(|it| it.table().bytes())),
                (
                    "subscribers_stale",
                    "Whether its file was refused",
                    of_table(|it| it.is_stale().into()),
                ),
            ],
            results: vec![("diameter", Results::sum(self.figures.iter().map(|it| &it.results)))],
            latency: &self.latency,
        }
    }
}
