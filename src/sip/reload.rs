//! Bringing a proxy in line with the configuration. Its transactions and dialogs are not touched.

use std::sync::Arc;

use super::settings::Settings;
use super::{Common, Proxy, Turn};
use crate::control::config::Config;
use crate::nexthop::{Liveness, Member, Pool};
use crate::worker::{LinkId, Seat};

impl Common {
    /// The same proxy with another configuration, whose pools are at the same positions.
    pub(super) fn next(&self, node: &Config) -> Common {
        let place = self.settings.place;
        let config = node.proxies().nth(place.into()).expect("the node has it");
        Common {
            settings: Settings::new(node, config, place),
            ids: self.ids.clone(),
            pools: Liveness::succeed(&self.pools, config.pool_specs()),
            workers: self.workers.clone(),
            latency: self.latency.clone(),
        }
    }
}

/// Each instance has one worker that probes it.
fn keeps(seat: &Seat) -> impl Fn(Member) -> bool {
    |member| member.index() % seat.workers == seat.index
}

pub(super) fn new_pool(liveness: &Arc<Liveness>, seat: &Seat) -> Pool {
    Pool::new(liveness.clone(), keeps(seat), seat.log.clone()).minding(&seat.pulse)
}

impl Proxy {
    pub(super) fn reload(
        &mut self,
        turn: &mut Turn<'_>,
        shared: &Common,
        node: &Config,
        seat: &Seat,
    ) {
        let old = std::mem::replace(&mut self.settings, shared.settings.for_worker(self.worker));
        for (at, liveness) in shared.pools.iter().enumerate() {
            match self.pools.get_mut(at) {
                Some(pool) => pool.reload(liveness.clone(), keeps(seat), turn.now),
                None => self.pools.push(new_pool(liveness, seat)),
            }
        }
        self.role.iter_mut().for_each(|role| role.reload(node));
        self.tls_troubles.retain(|&at, _| self.settings.is_certified(at));

        for flow in old.instances.iter().flatten() {
            if old.is_instance(flow) && !self.settings.is_instance(flow) {
                let idle = self.transport.release(flow);
                idle.into_iter().for_each(|link| self.hang_up(turn, link));
            }
        }
        if !self.settings.admits_as(&old) {
            for link in self.transport.accepted_with_tls() {
                if self.refuses_certificate(link, turn.out) {
                    self.hang_up(turn, link);
                }
            }
        }
    }

    fn hang_up(&mut self, turn: &mut Turn<'_>, link: LinkId) {
        self.forget_connection(link);
        turn.out.links.close(link);
    }
}
