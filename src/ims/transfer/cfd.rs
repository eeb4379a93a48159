//! The CFD: an application server that writes down where each user has registered.

use std::collections::{HashMap, VecDeque};
use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use super::mailbox::{Caller, Mail, Mailbox};
use super::report::{self, Change};
use super::{Every, Task};
use crate::control::config::transfer;
use crate::control::log::Log;
use crate::store::{Access, Connection, Error, Location, Patience, Transaction};
use crate::wire::sip::{Message, Status};

const AT_ONCE: usize = 2048;
/// Between transactions, so that a busy CFD makes few and leaves a CFS room for its own.
const GATHER_FOR: Duration = Duration::from_millis(10);
const RETRY_AFTER: Duration = Duration::from_millis(200);
const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// A network's row is written this far ahead, so that CFDs seldom wait for each other's lock on it.
const NETWORK_MARGIN: Duration = Duration::from_secs(600);
const MAX_NETWORKS: usize = 4096;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Third-party REGISTERs that are in the store
            registers_recorded,
            /// Locations that ran out
            locations_expired,
            /// Times that the store could not be used
            store_failures,
        }
        drops {
            /// A request was no third-party REGISTER with the phone's own in it
            unreadable,
        }
    }
}

pub struct Cfd {
    store: Connection,
    mailbox: Arc<Mailbox>,
    /// Each is answered once it is on disk. They outwait a store that is down.
    waiting: VecDeque<(Caller, Vec<Change>)>,
    /// Until when the store has each as in use.
    networks: HashMap<String, Duration>,
    writes: Every,
    sweeps: Every,
    has_failed: bool,
    counters: Arc<Counters>,
    log: Log,
}

impl Cfd {
    pub fn new(
        config: &transfer::Cfd,
        mailbox: Arc<Mailbox>,
        counters: Arc<Counters>,
        log: Log,
    ) -> Cfd {
        Cfd {
            store: Connection::new(&config.location, Patience::FrontEnd(config.store_timeout.0)),
            mailbox,
            waiting: VecDeque::new(),
            networks: HashMap::new(),
            writes: Every::default(),
            sweeps: Every::default(),
            has_failed: false,
            counters,
            log,
        }
    }

    fn read_mail(&mut self, now: Duration) {
        for mail in self.mailbox.take_mail() {
            let Mail::Request { caller, bytes, .. } = mail else { continue };
            // A CFS's probe.
            if bytes.starts_with(b"OPTIONS ") {
                self.mailbox.reply(caller, Status::OK, String::new());
                continue;
            }
            let message = Message::from_datagram(&bytes).ok_or(Status::bad_request("Not SIP"));
            match message.and_then(|message| report::read(now, &message)) {
                Ok(changes) => self.waiting.push_back((caller, changes)),
                Err(status) => {
                    self.counters.unreadable.bump();
                    self.log.complain(move |f| write!(f, "the CFD refused: {}", status.reason));
                    self.mailbox.reply(caller, status, String::new());
                }
            }
        }
    }

    fn write(&mut self, now: Duration) -> Result<(), Error> {
        let (count, sweeps) =
            (self.waiting.len().min(AT_ONCE), self.sweeps.is_due(now, SWEEP_EVERY));
        let changes = Vec::from_iter(self.waiting.range(..count).flat_map(|it| &it.1));
        let mut networks = std::collections::BTreeMap::new();
        for change in &changes {
            if let Change::Placed(it) = change
                && self.networks.get(&it.network).is_none_or(|until| *until < it.expires)
            {
                networks.insert(it.network.clone(), it.expires + NETWORK_MARGIN);
            }
        }
        let expired = self.store.transact(Access::Write, |store| {
            apply(store, &changes)?;
            networks.iter().try_for_each(|(name, until)| store.note_network(name, *until))?;
            if sweeps { store.expire_placements(now, AT_ONCE) } else { Ok(0) }
        })?;
        if self.networks.len() > MAX_NETWORKS {
            self.networks.clear();
        }
        self.networks.extend(networks);
        if expired == AT_ONCE {
            self.sweeps = Every::default();
        }
        self.counters.locations_expired.add(expired as u64);
        self.counters.registers_recorded.add(count as u64);
        for (caller, _) in self.waiting.drain(..count) {
            self.mailbox.reply(caller, Status::OK, String::new());
        }
        Ok(())
    }

    fn pause(&self) -> Duration {
        if self.has_failed { RETRY_AFTER } else { GATHER_FOR }
    }

    fn next_work(&self) -> Duration {
        if self.waiting.is_empty() { self.sweeps.next(SWEEP_EVERY) } else { Duration::ZERO }
    }
}

impl Task for Cfd {
    fn turn(&mut self, now: Duration) -> Duration {
        self.read_mail(now);
        if self.next_work() <= now && self.writes.is_due(now, self.pause()) {
            let outcome = self.write(now);
            self.counters.store_failures.add(outcome.is_err().into());
            match (std::mem::replace(&mut self.has_failed, outcome.is_err()), outcome) {
                (false, Err(why)) => {
                    self.log.warn(move |f| write!(f, "the CFD's store failed: {why}"))
                }
                (true, Ok(())) => self.log.info(|f| f.write_str("the CFD's store works again")),
                _ => {}
            }
        }
        self.next_work().max(self.writes.next(self.pause()))
    }

    fn move_to(&mut self, location: &Location) {
        self.store.move_to(location);
    }
}

/// In their order, with one statement for each run of a kind. Listings spare what is recent, and
/// so can all come last.
fn apply(store: &mut Transaction<'_>, changes: &[&Change]) -> Result<(), Error> {
    let (mut placed, mut departed, mut listed) = (Vec::new(), Vec::new(), Vec::new());
    for change in changes {
        match change {
            Change::Placed(it) => {
                store.depart(&take(&mut departed))?;
                placed.push(it);
            }
            Change::Departed(it) => {
                store.place(take(&mut placed))?;
                departed.push(it);
            }
            Change::Listed(it) => listed.push(it),
        }
    }
    store.place(placed)?;
    store.depart(&departed)?;
    store.keep_only(&listed)
}
