//! One state of what a reload can change.

use std::sync::Arc;

use super::config::Config;
use super::node::Boot;
use crate::nexthop::Liveness;
use crate::{diameter, sip};

/// It never changes. A worker takes up the latest between two messages, and may skip some.
pub struct Edition {
    pub number: u64,
    pub config: Config,
    pub diameter: Option<diameter::Shared>,
    pub sip: Option<sip::Shared>,
}

impl Edition {
    pub fn first(config: Config, boot: &Boot) -> Edition {
        let workers = config.dataplane.workers();
        Edition {
            number: 0,
            diameter: config.diameter.as_ref().map(|it| diameter::Shared::new(it, workers, boot)),
            sip: sip::Shared::new(&config, boot),
            config,
        }
    }

    /// With this one's counters, health and memory. `config` has its pools at the same positions.
    pub fn next(&self, config: Config, boot: &Boot) -> Edition {
        let diameter = self.diameter.as_ref().zip(config.diameter.as_ref());
        Edition {
            number: self.number + 1,
            diameter: diameter.map(|(shared, config)| shared.next(config, boot)),
            sip: self.sip.as_ref().map(|shared| shared.next(&config)),
            config,
        }
    }

    /// Those that have left the file too.
    pub fn all_pools(&self) -> impl Iterator<Item = &Arc<Liveness>> {
        let diameter = self.diameter.iter().flat_map(|it| it.all_pools());
        diameter.chain(self.sip.iter().flat_map(|it| it.all_pools()))
    }
}
