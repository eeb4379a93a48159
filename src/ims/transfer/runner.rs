//! The part of a CFS that holds the lease, and so runs the orders and watches the nodes.
//!
//! Each turn is one transaction, which starts by renewing the lease. Nothing is sent for a move
//! until that has committed. After any failure it forgets what it had, and resumes from the store
//! as another CFS would.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::api::{Node, NodeStatus, Order, State};
use super::directive::{self, Directive};
use super::mailbox::{Errand, Mailbox, Outgoing};
use super::moves::Setting;
use super::record::Record;
use super::run::Run;
use super::watch::Watch;
use super::{Desk, Every, Task, steward};
use crate::control::config::PrivateCodes;
use crate::control::latency::Latency;
use crate::store::{Access, Connection, Error, Location, Patience, Site, Transaction};

const LEASE: Duration = Duration::from_secs(4);
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// If the clock goes back by more, the moves are resumed, so that none waits for it to catch up.
const SET_BACK: Duration = Duration::from_secs(1);
const BUSY_TURN: Duration = Duration::from_millis(20);
const IDLE_TURN: Duration = Duration::from_millis(250);

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Users who have moved
            users_moved,
            /// Users who could not be moved
            users_not_moved,
            /// Moves that failed, and were tried once more
            moves_repeated,
            /// Times that this CFS took over the running of orders
            leases_taken,
            /// Times that the store could not be used
            store_failures,
        }
        drops {}
    }
}

#[derive(Default)]
pub struct Figures {
    pub runner: Counters,
    pub steward: steward::Counters,
    pub orders: AtomicU64,
    pub moves: AtomicU64,
    pub move_times: Latency,
}

/// What all runs work with.
pub struct Bench {
    pub now: Duration,
    pub desk: Arc<Desk>,
    pub figures: Arc<Figures>,
    own_uri: String,
    errands: Vec<Errand>,
    reattach_code: u32,
    last_id: u64,
}

pub struct Runner {
    store: Connection,
    mailbox: Arc<Mailbox>,
    duty: Duty,
    turns: Every,
    has_failed: bool,
}

struct Duty {
    bench: Bench,
    /// Of the lease, while we may hold it.
    term: Option<i64>,
    /// For a standby: the end that the lease has, and since when it has had that.
    vigil: (Duration, Duration),
    renewals: Every,
    runs: BTreeMap<u64, Run>,
    watch: Watch,
}

impl Bench {
    /// Even, and never the same twice.
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 2;
        self.last_id
    }

    /// Returns the tag of its response, as does the next.
    pub fn probe(&mut self, node: &Node) -> u64 {
        self.send(("OPTIONS", &node.uri), b"Content-Length: 0\r\n\r\n")
    }

    pub fn direct(&mut self, node: &Node, directive: &Directive) -> u64 {
        self.send(("MESSAGE", &directive::uri(node)), &directive.written())
    }

    fn send(&mut self, line: (&'static str, &str), end: &[u8]) -> u64 {
        let (tag, timeout) = (self.next_id(), self.desk.config.probe_timeout());
        let call_id = format!("{:x}.{tag:x}", self.now.as_millis());
        let request = Outgoing::new(line, &self.own_uri, &call_id, end, timeout);
        self.errands.push(Errand::Sip { tag, request });
        tag
    }

    pub fn setting<'a>(&'a mut self, order: &'a Order, site: &'a Site) -> Setting<'a> {
        Setting {
            now: self.now,
            order,
            site,
            config: &self.desk.config,
            own_uri: &self.own_uri,
            reattach_code: self.reattach_code,
            errands: &mut self.errands,
        }
    }
}

impl Runner {
    pub fn new(
        desk: Arc<Desk>,
        mailbox: Arc<Mailbox>,
        figures: Arc<Figures>,
        codes: &PrivateCodes,
    ) -> Runner {
        let config = &desk.config;
        let store = Connection::new(&config.location, Patience::FrontEnd(config.store_timeout.0));
        let bench = Bench {
            now: Duration::ZERO,
            own_uri: config.name().to_string(),
            desk,
            figures,
            errands: Vec::new(),
            reattach_code: *codes.new_registration_needed,
            last_id: 0,
        };
        let (vigil, renewals, runs, watch) = Default::default();
        let duty = Duty { bench, term: None, vigil, renewals, runs, watch };
        Runner { store, mailbox, duty, turns: Every::default(), has_failed: false }
    }

    fn use_store(&mut self) {
        let (earlier_term, duty) = (self.duty.term, &mut self.duty);
        // A standby only reads, so that it takes no lock from those who work.
        let is_wanted = match duty.term {
            Some(_) => Ok(true),
            None => self.store.transact(Access::Read, |it| duty.has_lease_lapsed(it)),
        };
        let outcome = is_wanted.and_then(|is_wanted| match is_wanted {
            true => self.store.transact(Access::Write, |store| duty.turn(store)),
            false => Ok(Vec::new()),
        });
        let Bench { desk, figures, errands, .. } = &mut duty.bench;
        desk.is_active.store(duty.term.is_some() && outcome.is_ok(), Relaxed);
        let had_failed = std::mem::replace(&mut self.has_failed, outcome.is_err());
        match outcome {
            Ok(ended) => {
                had_failed.then(|| desk.tell("the CFS's store works again".into()));
                ended.iter().for_each(|order| desk.tell(epitaph(order)));
            }
            Err(why) => {
                (!had_failed).then(|| desk.warn(format!("the CFS's store failed: {why}")));
                figures.runner.store_failures.bump();
                errands.clear();
                // A term that was never committed could become another's.
                duty.term = duty.term.and(earlier_term);
                (duty.runs, duty.watch, duty.renewals) = Default::default();
            }
        }
        figures.orders.store(duty.runs.len() as u64, Relaxed);
        figures
            .moves
            .store(duty.runs.values().map(|it| it.under_way().len() as u64).sum(), Relaxed);
    }

    fn send_errands(&mut self) {
        self.duty.bench.errands.drain(..).for_each(|errand| self.mailbox.send(errand));
    }

    fn pause(&self) -> Duration {
        if self.duty.runs.is_empty() { IDLE_TURN } else { BUSY_TURN }
    }
}

impl Task for Runner {
    fn turn(&mut self, now: Duration) -> Duration {
        if now + SET_BACK < std::mem::replace(&mut self.duty.bench.now, now) {
            self.duty.runs.clear();
        }
        // After a pause of ours the lease may be another's, so the store comes before the mail.
        if self.turns.is_due(now, self.pause()) {
            self.use_store();
        }
        let Duty { bench, runs, watch, .. } = &mut self.duty;
        for mail in self.mailbox.take_mail() {
            if !runs.values_mut().any(|run| run.handle(&mail, bench)) {
                watch.handle(&mail);
            }
        }
        self.send_errands();
        self.turns.next(self.pause())
    }

    fn move_to(&mut self, location: &Location) {
        self.store.move_to(location);
    }

    /// Another need not wait for the lease to run out. If this fails, it does.
    fn retire(&mut self) {
        if let Some(term) = self.duty.term.filter(|_| !self.has_failed) {
            let _ = self.store.transact(Access::Write, |it| it.renew_lease(term, Duration::ZERO));
        }
    }
}

impl Duty {
    /// Returns the orders that have ended.
    fn turn(&mut self, store: &mut Transaction<'_>) -> Result<Vec<Order>, Error> {
        let has_orders = store.has_open_orders()? || !self.runs.is_empty();
        let must_renew = has_orders || self.watch.has_news();
        if !self.hold_lease(store, must_renew)? {
            return Ok(Vec::new());
        }
        let mut nodes = self.bench.desk.inventory(store)?;
        self.watch.turn(store, &mut nodes, &mut self.bench)?;
        if has_orders { self.run_orders(store, &nodes) } else { Ok(Vec::new()) }
    }

    /// With the lease in hand, they are as the last holder left them.
    fn run_orders(
        &mut self,
        store: &mut Transaction<'_>,
        nodes: &[NodeStatus],
    ) -> Result<Vec<Order>, Error> {
        let (rows, damaged) = store.runnable_orders::<Record>()?;
        for id in damaged {
            self.bench.desk.warn(format!("order {id} cannot be read, and is given up"));
        }
        let turns = Vec::from_iter(rows.iter().map(|it| (it.id, it.is_cancelled)));
        let (mut earlier, mut ended) = (std::mem::take(&mut self.runs), Vec::new());
        for row in rows {
            let id = row.id;
            let resume = || Run::resume(store, row, &mut self.bench);
            self.runs.insert(id, earlier.remove(&id).map_or_else(resume, Ok)?);
        }
        for (id, is_cancelled) in turns {
            let mut run = self.runs.remove(&id).expect("it has just been put there");
            let is_taken = |user: &str| self.runs.values().any(|it| it.under_way().contains(user));
            run.turn(store, nodes, &is_taken, is_cancelled, &mut self.bench)?;
            match run.order().state.is_open() {
                true => _ = self.runs.insert(id, run),
                false => ended.push(run.order().clone()),
            }
        }
        Ok(ended)
    }

    /// One that is not renewed has lapsed, however far ahead its holder's clock was.
    fn has_lease_lapsed(&mut self, store: &mut Transaction<'_>) -> Result<bool, Error> {
        let (now, end) = (self.bench.now, store.lease_end()?);
        if end != self.vigil.0 {
            self.vigil = (end, now);
        }
        Ok(end <= now || now.abs_diff(self.vigil.1) >= LEASE)
    }

    fn hold_lease(&mut self, store: &mut Transaction<'_>, must_renew: bool) -> Result<bool, Error> {
        let Bench { now, desk, figures, own_uri, .. } = &self.bench;
        let is_due = self.renewals.is_due(*now, RENEW_EVERY) || must_renew;
        match self.term {
            Some(term) if is_due && !store.renew_lease(term, *now + LEASE)? => {
                desk.warn("another CFS has taken over the orders".into());
                (self.term, self.runs, self.watch) = Default::default();
            }
            Some(_) => {}
            None => {
                self.term = store.take_lease(own_uri, self.vigil.0, *now + LEASE)?;
                if self.term.is_some() {
                    figures.runner.leases_taken.bump();
                    desk.tell("this CFS now runs the orders".into());
                }
            }
        }
        Ok(self.term.is_some())
    }
}

fn epitaph(Order { id, state, moved, stayed, .. }: &Order) -> String {
    let end = if *state == State::Cancelled { "is cancelled" } else { "has ended" };
    format!("order {id} {end}: {moved} users moved, and {stayed} could not")
}
