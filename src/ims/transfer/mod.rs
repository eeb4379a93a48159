//! Moving live users between CSCFs.
//!
//! The CFD records where each user is registered, the CFS carries out orders to move them, and the
//! LCF in a [phone](super::ue) obeys the CFS. The first two wait on a store, so each is a set of
//! [`Task`]s off the polling cores. A [`Liaison`] on each worker speaks SIP and Cx for them.

pub mod api;
mod automatic;
mod cfd;
pub mod command;
mod desk;
pub(super) mod directive;
mod liaison;
mod mailbox;
mod moves;
mod ordering;
mod plan;
mod record;
mod report;
pub mod roaming;
mod run;
mod runner;
pub mod signed;
mod split;
mod steward;
mod threads;
mod throttle;
mod walk;
mod watch;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use desk::Desk;
use liaison::Liaison;
use mailbox::Mailbox;
pub use threads::start_threads;

use super::cscfs::RoleMetrics;
use super::hss::Subscribers;
use crate::control::config::Config;
use crate::control::config::sip::Service;
use crate::control::log::Log;
use crate::control::node::Boot;
use crate::sip::Role;
use crate::store::Location;
use crate::wire::sip::Uri;
use crate::worker::{Mesh, Seat};

/// It has no socket and no clock. Times are since the Unix epoch.
trait Task: Send {
    /// Reads its mail, and does what is due. Returns when it needs its next turn.
    fn turn(&mut self, now: Duration) -> Duration;

    fn move_to(&mut self, _: &Location) {}

    /// The node is stopping.
    fn retire(&mut self) {}
}

struct Post {
    name: &'static str,
    service: Service,
    mailbox: Arc<Mailbox>,
    /// With the time of its next turn. Only its own thread takes the lock.
    task: Mutex<(Box<dyn Task>, Duration)>,
}

/// A node's CFD and CFS, if it has either.
#[derive(Default)]
pub struct Transfer {
    /// The first of a service gets its requests.
    posts: Vec<Post>,
    cfd: Option<Arc<cfd::Counters>>,
    cfs: Option<(Arc<Desk>, Arc<runner::Figures>)>,
}

impl Transfer {
    /// Opens nothing yet.
    pub fn new(config: &Config, boot: &Boot, mesh: &Arc<Mesh>, log: &Log) -> Transfer {
        let mut transfer = Transfer::default();
        let mut add = |name, service, make: &dyn Fn(Arc<Mailbox>) -> Box<dyn Task>| {
            let mailbox = Arc::new(Mailbox::new(mesh.clone(), config.dataplane.workers()));
            let task = Mutex::new((make(mailbox.clone()), Duration::ZERO));
            transfer.posts.push(Post { name, service, mailbox, task });
        };
        if let Some(table) = &config.cfd {
            let counters = transfer.cfd.insert(Arc::default());
            add("cfd", Service::Cfd, &|mailbox| {
                Box::new(cfd::Cfd::new(table, mailbox, counters.clone(), log.clone()))
            });
        }
        if let Some(table) = &config.cfs {
            let desk = Arc::new(Desk::new(table, log.clone()));
            let (desk, figures) = transfer.cfs.insert((desk, Arc::default()));
            add("cfs-steward", Service::Cfs, &|mailbox| {
                Box::new(steward::Steward::new(desk.clone(), mailbox, figures.clone(), boot))
            });
            add("cfs-runner", Service::Cfs, &|mailbox| {
                let codes = &config.private_codes;
                Box::new(runner::Runner::new(desk.clone(), mailbox, figures.clone(), codes))
            });
        }
        transfer
    }

    pub fn desk(&self) -> Option<&Arc<Desk>> {
        self.cfs.as_ref().map(|(desk, _)| desk)
    }

    /// For virtual time: gives a turn to each task that needs one. False if none did.
    pub fn do_one(&self, now: Duration) -> bool {
        self.posts.iter().filter(|post| post.turn_if_due(now)).count() > 0
    }

    /// For virtual time: when `do_one` next has work, if no mail comes.
    pub fn poll_deadline(&self) -> Option<Duration> {
        self.posts.iter().map(|post| post.lock().1).min()
    }

    /// For tests: uses this store in place of the configured one.
    pub fn attach(&self, store: &Subscribers) {
        self.posts.iter().for_each(|post| post.lock().0.move_to(store.location()));
        let connections = self.desk().into_iter().flat_map(|desk| [desk.store(), desk.census()]);
        connections.for_each(|mut it| it.move_to(store.location()));
    }

    #[inline]
    pub(crate) fn has_errands(&self, worker: usize) -> bool {
        self.posts.iter().any(|post| post.mailbox.has_errands(worker))
    }

    /// One worker's part of the CFD or the CFS.
    pub(crate) fn role(&self, service: Service, seat: &Seat) -> Option<Box<dyn Role>> {
        let posts = self.posts.iter().filter(|post| post.service == service);
        let mailboxes = Vec::from_iter(posts.map(|post| post.mailbox.clone()));
        (!mailboxes.is_empty()).then(|| Box::new(Liaison::new(mailboxes, seat)) as _)
    }

    pub(crate) fn metrics(&self) -> impl Iterator<Item = RoleMetrics<'_>> {
        let refusals = |service| {
            let post = self.posts.iter().find(|post| post.service == service);
            post.into_iter().flat_map(|post| post.mailbox.readings())
        };
        let cfd = self.cfd.iter().map(move |counters| RoleMetrics {
            role: "cfd",
            counters: vec![counters.read().into_iter().chain(refusals(Service::Cfd)).collect()],
            gauges: Vec::new(),
            histograms: Vec::new(),
        });
        cfd.chain(self.cfs.iter().map(move |(desk, figures)| {
            let counters = [figures.runner.read(), figures.steward.read()].concat();
            RoleMetrics {
                role: "cfs",
                counters: vec![counters.into_iter().chain(refusals(Service::Cfs)).collect()],
                gauges: vec![
                    ("active", "Whether this CFS runs the orders", desk.is_active().into()),
                    ("open_orders", "Orders that it runs", figures.orders.load(Relaxed)),
                    ("open_moves", "Users being moved", figures.moves.load(Relaxed)),
                ],
                histograms: vec![("move", "Time to move one user", &figures.move_times)],
            }
        }))
    }
}

impl Post {
    fn lock(&self) -> MutexGuard<'_, (Box<dyn Task>, Duration)> {
        self.task.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn turn_if_due(&self, now: Duration) -> bool {
        let (task, due) = &mut *self.lock();
        let is_due = *due <= now || self.mailbox.has_mail();
        if is_due {
            *due = task.turn(now);
        }
        is_due
    }
}

/// A CSCF's host and port, however its URI is dressed.
pub(super) fn place_of(uri: &Uri<'_>) -> String {
    match uri.at.ip() {
        Some(ip) => std::net::SocketAddr::new(ip, uri.port_or_default()).to_string(),
        None => {
            let host = String::from_utf8_lossy(uri.at.host).to_ascii_lowercase();
            format!("{host}:{}", uri.port_or_default())
        }
    }
}

/// Says when a period has passed, even if the clock is set back.
#[derive(Default)]
struct Every {
    last: Option<Duration>,
}

impl Every {
    fn is_due(&mut self, now: Duration, period: Duration) -> bool {
        let is_due = self.last.is_none_or(|last| now < last || last + period <= now);
        if is_due {
            self.last = Some(now);
        }
        is_due
    }

    fn next(&self, period: Duration) -> Duration {
        self.last.map_or(Duration::ZERO, |last| last + period)
    }
}
