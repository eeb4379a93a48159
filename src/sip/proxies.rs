//! A node's proxies: the plain one, and one beneath each role. They share the workers and the ports.

use std::net::IpAddr;
use std::sync::Arc;

use imsplane_hw::clock::Time;
use imsplane_hw::port::{Burst, Datagram};

use super::role::Role;
use super::transport::Errand;
use super::{Common, Proxy, Turn, counters};
use crate::control::config::sip::Service;
use crate::control::config::{Config, Endpoint};
use crate::control::dns::Resolver;
use crate::control::latency::Latency;
use crate::control::metrics::ProtocolMetrics;
use crate::control::node::Boot;
use crate::control::results::Results;
use crate::diameter::Party;
use crate::nexthop::Liveness;
use crate::wire::diameter::Message;
use crate::worker::{Closed, Engine, LinkId, Output, Phase, Seat};

/// What the workers have in common.
pub struct Shared {
    proxies: Vec<Common>,
    latency: Arc<Latency>,
}

impl Shared {
    /// None for a node with no SIP.
    pub fn new(config: &Config, boot: &Boot) -> Option<Shared> {
        let latency = Arc::<Latency>::default();
        let places = 0..config.proxies().count() as u8;
        let proxies =
            Vec::from_iter(places.map(|place| Common::new(config, place, boot, &latency)));
        (!proxies.is_empty()).then_some(Shared { proxies, latency })
    }

    pub fn next(&self, config: &Config) -> Shared {
        let proxies = self.proxies.iter().map(|it| it.next(config)).collect();
        Shared { proxies, latency: self.latency.clone() }
    }

    pub fn all_pools(&self) -> impl Iterator<Item = &Arc<Liveness>> {
        self.proxies.iter().flat_map(|it| &it.pools)
    }

    /// Each after its role, in the order of the file.
    pub fn pools(&self) -> Vec<(&'static str, Arc<Liveness>)> {
        let pools = self.proxies.iter().flat_map(|Common { settings, pools, .. }| {
            let serving = settings.serving_pools().map(|at| pools[usize::from(at)].clone());
            serving.map(|pool| (settings.service.table(), pool))
        });
        pools.collect()
    }

    pub fn metrics(&self) -> ProtocolMetrics<'_> {
        let workers = Vec::from_iter(self.proxies.iter().flat_map(|it| it.workers.iter().cloned()));
        let results = |it: &Common| {
            (it.settings.service.table(), Results::sum(it.workers.iter().map(|it| &it.results)))
        };
        ProtocolMetrics {
            counters: workers.iter().map(|worker| worker.counters.read()).collect(),
            gauges: counters::gauges(&workers),
            results: self.proxies.iter().map(results).collect(),
            latency: &self.latency,
        }
    }

    /// Each instance, after the address of ours that it is sent to from.
    pub fn origins(&self) -> impl Iterator<Item = (IpAddr, Endpoint)> {
        self.proxies.iter().flat_map(|Common { settings, .. }| {
            let flows = settings.instances.iter().flatten();
            flows.map(|flow| (settings.listener(flow).at.address.ip(), flow.listening_at()))
        })
    }
}

/// One worker's part of each.
pub struct Proxies(Vec<Proxy>);

impl Proxies {
    pub fn new(
        shared: &Shared,
        seat: &Seat,
        dns: &Arc<Resolver>,
        role: impl Fn(Service) -> Option<Box<dyn Role>>,
    ) -> Proxies {
        let proxy = |it: &Common| Proxy::new(it, seat, dns.clone(), role(it.settings.service));
        Proxies(shared.proxies.iter().map(proxy).collect())
    }

    pub fn reload(
        &mut self,
        now: Time,
        shared: &Shared,
        node: &Config,
        seat: &Seat,
        out: &mut Output,
    ) {
        for (proxy, common) in self.0.iter_mut().zip(&shared.proxies) {
            proxy.reload(&mut Turn { now, out }, common, node, seat);
        }
    }

    #[inline]
    pub fn handle_burst(&mut self, now: Time, burst: Burst<'_>, out: &mut Output) {
        let turn = &mut Turn { now, out };
        if let [only] = &mut self.0[..] {
            return only.read_burst(turn, burst);
        }
        let same_socket = |a: &Datagram<'_>, b: &Datagram<'_>| a.socket == b.socket;
        for datagrams in burst.datagrams.chunk_by(same_socket) {
            self.on_socket(&datagrams[0]).read_burst(turn, Burst { datagrams, unreachable: &[] });
        }
        for unreachable in burst.unreachable.chunk_by(same_socket) {
            self.on_socket(&unreachable[0]).read_burst(turn, Burst { datagrams: &[], unreachable });
        }
    }

    /// The one answer to a request that `party` made with this cookie.
    pub fn handle_cx_answer(
        &mut self,
        now: Time,
        party: Party,
        cookie: u32,
        answer: Message<'_>,
        out: &mut Output,
    ) {
        self.of(party).cx_answered(&mut Turn { now, out }, cookie, answer);
    }

    /// An RTR or a PPR, for the S-CSCF.
    pub fn handle_cx_request(&mut self, now: Time, request: Message<'_>, out: &mut Output) {
        let turn = &mut Turn { now, out };
        self.of(Party::Scscf).call_role(turn, |role, core| role.handle_cx_request(core, request));
    }

    pub fn run_errands(&mut self, now: Time, out: &mut Output) {
        for proxy in self.0.iter_mut().filter(|it| it.role.is_some()) {
            proxy.call_role(&mut Turn { now, out }, |role, core| role.run_errands(core));
        }
    }

    fn of(&mut self, party: Party) -> &mut Proxy {
        let proxy = self.0.iter_mut().find(|it| it.settings.service.party() == Some(party));
        proxy.expect("only a configured role has Cx messages")
    }

    fn on_socket(&mut self, datagram: &Datagram<'_>) -> &mut Proxy {
        let proxy = self.0.iter_mut().rfind(|it| it.settings.first_socket <= datagram.socket);
        proxy.expect("the first has socket 0")
    }

    /// A link that none of them knows is the first's to ignore.
    #[inline]
    fn on_link(&mut self, link: LinkId) -> &mut Proxy {
        let place = (1..self.0.len()).find(|&at| self.0[at].transport.connection(link).is_some());
        &mut self.0[place.unwrap_or(0)]
    }
}

impl Engine for Proxies {
    fn handle_accepted(&mut self, _: Time, link: LinkId, out: &mut Output) {
        let local = out.links.ends(link).expect("it has just been accepted").local;
        let place = self.0.iter().position(|it| it.settings.accepts_at(local));
        self.0[place.unwrap_or(0)].admit(link, out);
    }

    fn handle_connected(&mut self, _: Time, link: LinkId, _: &mut Output) {
        self.on_link(link).transport.connected(link);
    }

    fn handle_bytes(&mut self, now: Time, link: LinkId, bytes: &[u8], out: &mut Output) -> usize {
        self.on_link(link).read_stream(&mut Turn { now, out }, link, bytes)
    }

    fn handle_closed(&mut self, now: Time, link: LinkId, why: Closed, out: &mut Output) {
        self.on_link(link).connection_ended(&mut Turn { now, out }, link, why);
    }

    fn handle_handoff(&mut self, now: Time, _: usize, record: &[u8], out: &mut Output) {
        self.0[Errand::place_of(record)].read_handoff(&mut Turn { now, out }, record);
    }

    fn handle_timers(&mut self, now: Time, out: &mut Output) {
        self.0.iter_mut().for_each(|proxy| proxy.fire_timers(&mut Turn { now, out }));
    }

    fn handle_shutdown(&mut self, now: Time, phase: Phase, out: &mut Output) {
        for proxy in &mut self.0 {
            proxy.phase = phase;
            if phase == Phase::Abandoning {
                proxy.abandon_all(&mut Turn { now, out });
            }
        }
    }

    fn poll_deadline(&self) -> Time {
        self.0.iter().map(Proxy::poll_deadline).fold(Time::NEVER, Time::min)
    }

    fn is_settled(&self) -> bool {
        self.0.iter().all(|proxy| proxy.transactions.unanswered == 0)
    }
}
