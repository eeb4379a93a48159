//! The CSCFs of one node.

use std::sync::Arc;

use imsplane_hw::clock::Time;
use imsplane_hw::counter::Reading;

use super::registry::Keys;
use super::whereabouts::{AtPcscf, AtScscf};
use super::{icscf, pcscf, scscf};
use crate::control::config::Config;
use crate::control::config::sip::Service;
use crate::control::latency::Latency;
use crate::control::node::Boot;
use crate::sip::Role;
use crate::worker::Seat;

/// What their workers have in common.
pub struct Cscfs {
    pcscf: Option<Arc<pcscf::Shared>>,
    icscf: Option<Arc<icscf::Shared>>,
    scscf: Option<Arc<scscf::Shared>>,
}

pub struct RoleMetrics<'a> {
    pub role: &'static str,
    /// Each worker's.
    pub counters: Vec<Vec<Reading>>,
    /// Name, help and value.
    pub gauges: Vec<(&'static str, &'static str, u64)>,
    pub histograms: Vec<(&'static str, &'static str, &'a Latency)>,
}

impl Cscfs {
    pub fn new(config: &Config, boot: &Boot) -> Cscfs {
        let (keys, workers) = (Keys::new(&boot.secret), config.dataplane.workers());
        Cscfs {
            pcscf: config.pcscf.as_ref().map(|it| pcscf::Shared::new(it, &keys, workers).into()),
            icscf: config.icscf.as_ref().map(|_| icscf::Shared::new(workers).into()),
            scscf: config
                .scscf
                .as_ref()
                .map(|it| scscf::Shared::new(it, config, &keys, boot).into()),
        }
    }

    /// One worker's part of one of them.
    pub fn role(&self, service: Service, config: &Config, seat: &Seat) -> Option<Box<dyn Role>> {
        Some(match service {
            Service::Proxy | Service::Cfd | Service::Cfs => return None,
            Service::Pcscf => {
                Box::new(pcscf::Pcscf::new(self.pcscf.clone()?, config.pcscf.as_ref()?, seat))
            }
            Service::Icscf => {
                Box::new(icscf::Icscf::new(self.icscf.clone()?, config.icscf.as_ref()?, seat))
            }
            Service::Scscf => {
                Box::new(scscf::Scscf::new(self.scscf.clone()?, config.scscf.as_ref()?, seat))
            }
        })
    }

    /// Of whoever has one of these public identities. None if the node lacks the role.
    pub fn at_pcscf(&self, uris: &[String], now: Time) -> Option<Vec<AtPcscf>> {
        self.pcscf.as_ref().map(|it| it.look_up(uris, now))
    }

    pub fn at_scscf(&self, uris: &[String], now: Time) -> Option<Vec<AtScscf>> {
        self.scscf.as_ref().map(|it| it.look_up(uris, now))
    }

    pub fn metrics(&self) -> impl Iterator<Item = RoleMetrics<'_>> {
        let pcscf = self.pcscf.as_ref().map(|it| it.metrics());
        let icscf = self.icscf.as_ref().map(|it| it.metrics());
        [pcscf, icscf, self.scscf.as_ref().map(|it| it.metrics())].into_iter().flatten()
    }
}
