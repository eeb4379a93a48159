//! Getting a request, as its peer must see it, onto that peer's connection here or on another worker.

use std::sync::Arc;

use imsplane_hw::clock::Time;

use super::Failure;
use super::router::Attempt;
use crate::diameter::crossing::{self, Kind};
use crate::diameter::directory::{Directory, PeerId};
use crate::diameter::hiding;
use crate::diameter::mediation::Chosen;
use crate::diameter::overload::Rate;
use crate::diameter::peers::Peers;
use crate::diameter::rewrite::{self, Passage};
use crate::diameter::shared::Figures;
use crate::wire::diameter::{Header, MAX_MESSAGE, flag};
use crate::worker::{Output, Seat};

pub struct Exits {
    doors: Doors,
    directory: Arc<Directory>,
    /// Holds a request that is taken back to be edited.
    draft: Vec<u8>,
}

struct Doors {
    directory: Arc<Directory>,
    worker: usize,
    /// By instance. Every request to it passes its connection, so a rate needs no other core.
    rates: Vec<Option<Rate>>,
    figures: Arc<Figures>,
}

/// What is known of a request besides its bytes.
#[derive(Clone, Copy)]
pub struct Label {
    pub to: PeerId,
    pub application: u32,
    pub rank: u8,
}

impl Exits {
    pub fn new(directory: Arc<Directory>, seat: &Seat, figures: Arc<Figures>) -> Exits {
        let rates = rates(&directory, seat, &[]);
        let doors = Doors { directory: directory.clone(), worker: seat.index, rates, figures };
        Exits { doors, directory, draft: Vec::with_capacity(MAX_MESSAGE) }
    }

    pub fn reload(&mut self, directory: Arc<Directory>, seat: &Seat) {
        self.doors.rates = rates(&directory, seat, &self.doors.rates);
        (self.doors.directory, self.directory) = (directory.clone(), directory);
    }

    /// A client's request, to a server of a plain pool. If it goes, it waits on that instance.
    #[inline(always)]
    pub fn send_plain(
        &mut self,
        it: &mut Attempt<'_, '_>,
        to: usize,
        destination_host: &[u8],
    ) -> bool {
        let (request, route_record) = (it.request, it.peers.route_record(it.entry.sender));
        let header = Header { hop_by_hop: it.hop_by_hop, ..it.entry.header };
        // An attempt before a reload may have had some.
        it.entry.edits = Chosen::default();
        self.doors.attempt(it, PeerId::Instance(to), |buffer| {
            rewrite::splice(buffer, header, request, destination_host).raw(route_record).finish();
        })
    }

    /// Any request, to any peer.
    #[inline(never)]
    pub fn send_adapted(
        &mut self,
        it: &mut Attempt<'_, '_>,
        to: PeerId,
        is_redirected_to_pool: bool,
    ) -> bool {
        let (directory, request, sender) = (&*self.directory, it.request, it.entry.sender);
        let mut passage = Passage {
            header: Header { hop_by_hop: it.hop_by_hop, ..it.entry.header },
            destination_host: None,
            route_record: it.peers.route_record(sender),
            overload_features: None,
            hidden: None,
            session_owner: None,
        };
        if let PeerId::Instance(from) = sender.id
            && let Some(pool) = directory.pool_of(sender.id).filter(|pool| pool.is_hidden)
        {
            passage.hidden = Some(&directory.instances[from]);
            passage.route_record = &pool.route_record;
        }
        let mut to_pool = None;
        if let PeerId::Instance(index) = to {
            let instance = &directory.instances[index];
            let pool = &directory.pools[*to_pool.insert(instance.pool)];
            passage.destination_host = match request.destination_host {
                _ if !pool.is_agents => Some(&instance.destination_host),
                _ if is_redirected_to_pool => Some(&pool.destination_host),
                // The next agent would send a request that names us straight back.
                Some(host) if directory.is_own_name(host, instance.pool) => Some(&[]),
                _ => None,
            };
            if !pool.takes_t_flag {
                passage.header.flags &= !flag::RETRANSMITTED;
            }
            passage.overload_features =
                pool.reacts_to_overload.then_some(&directory.overload_features);
            let owner =
                request.session_id.and_then(|id| hiding::owner_of(id, directory, instance.pool));
            passage.session_owner = owner.filter(|owner| owner.member == instance.member);
        }
        let edits = directory.edits.choose(request, it.peers.host(sender), to_pool);
        it.entry.edits = edits;
        it.entry.restores_echoes |= passage.hidden.or(passage.session_owner).is_some();
        self.doors.attempt(it, to, |buffer| {
            let start = buffer.len();
            rewrite::request(buffer, request, &passage, directory);
            directory.edits.apply(edits, buffer, start, &mut self.draft);
        })
    }

    /// One that another worker has made ready.
    #[inline]
    pub fn pass_on(
        &mut self,
        now: Time,
        label: Label,
        request: &[u8],
        peers: &Peers,
        out: &mut Output,
    ) -> Result<(), Failure> {
        self.doors.send(now, label, peers, out, |buffer| buffer.extend_from_slice(request))
    }
}

impl Doors {
    #[inline(always)]
    fn attempt(
        &mut self,
        it: &mut Attempt<'_, '_>,
        to: PeerId,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> bool {
        let label =
            Label { to, application: it.entry.header.application, rank: it.entry.priority.rank };
        let outcome = self.send(it.now, label, it.peers, it.out, write);
        match outcome {
            Ok(()) => (it.entry.waits_on, it.entry.sent) = (Some(to), it.now),
            Err(why) => it.entry.met_congestion |= why == Failure::Congested,
        }
        outcome.is_ok()
    }

    /// Has `write` append a request to the peer's connection, or to the batch for its worker.
    #[inline(always)]
    fn send(
        &mut self,
        now: Time,
        Label { to, application, rank }: Label,
        peers: &Peers,
        out: &mut Output,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(), Failure> {
        let worker = self.directory.worker_of(to);
        let is_here_too = || match to {
            PeerId::Instance(index) if self.directory.instances[index].is_on_every_worker => {
                peers.link_for(to, application).is_some()
            }
            _ => to == PeerId::OWN,
        };
        if worker != self.worker && !is_here_too() {
            let sent = !out.handoffs.is_congested(worker)
                && crossing::send(&mut out.handoffs, worker, (Kind::Request(rank), to), write);
            return if sent { Ok(()) } else { Err(Failure::Congested) };
        }
        let link = peers.link_for(to, application).ok_or(Failure::Unavailable)?;
        if out.links.is_congested(link) {
            return Err(Failure::Congested);
        }
        if let PeerId::Instance(index) = to
            && self.rates[index].as_mut().is_some_and(|rate| !rate.admits(now, rank))
        {
            self.figures.counters.limited_by_rate.bump();
            return Err(Failure::Congested);
        }
        out.links.buffer(link).map(write).ok_or(Failure::Unavailable)
    }
}

fn rates(directory: &Directory, seat: &Seat, old: &[Option<Rate>]) -> Vec<Option<Rate>> {
    let rate = |index| {
        let (pool, instance) = directory.configured(index);
        let connections = if pool.connection_per_worker { seat.workers } else { 1 };
        let rate = Rate::new(pool.max_rate(instance)?, connections, pool.timing().answer_timeout.0);
        Some(rate.after(old.get(index).and_then(Option::as_ref)))
    };
    (0..directory.instances.len()).map(rate).collect()
}
