//! Where a CFS answers questions and keeps its nodes. All that it knows is in the store, so any CFS
//! can. Each method waits for the store, and times are since the Unix epoch.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::api::Refusal::{Conflict, Invalid, Unknown};
use super::api::*;
use super::record::{Record, Trial, site_of};
use crate::control::config::transfer::Cfs;
use crate::control::log::Log;
use crate::store::{Access, Admission, Connection, Error, OrderRow, Patience, Stage, Transaction};

const DNS_ERROR: &str = "dns-error";
const LISTED_ORDERS: usize = 100;
const LONGEST_PAGE: usize = 10_000;
/// A count that takes this long is kept for so many times as long as it took.
const SLOW_COUNT: (Duration, u32) = (Duration::from_millis(50), 10);

pub struct Desk {
    pub(super) config: Cfs,
    store: Mutex<Connection>,
    /// For counting users, which may take seconds.
    census: Mutex<Connection>,
    /// By place, each with the time until which it will do.
    counts: Mutex<HashMap<String, (u64, Instant)>>,
    pub(super) is_active: AtomicBool,
    pub(super) log: Log,
}

impl Desk {
    pub(super) fn new(config: &Cfs, log: Log) -> Desk {
        let connect = || Mutex::new(Connection::new(&config.location, Patience::Command));
        Desk {
            store: connect(),
            census: connect(),
            config: config.clone(),
            counts: Mutex::default(),
            is_active: AtomicBool::new(false),
            log,
        }
    }

    /// Whether this CFS holds the lease.
    pub fn is_active(&self) -> bool {
        self.is_active.load(Relaxed)
    }

    pub fn status(&self, now: Duration) -> Result<Status, Refusal> {
        self.store().transact(Access::Read, |store| {
            Ok(Status {
                active: store.lease_holder(now)?,
                public_key: self.config.key().public().to_string(),
                dns_error: store.fact(DNS_ERROR)?.flatten().filter(|_| self.config.dns.is_some()),
            })
        })
    }

    pub fn note_dns(&self, error: Option<String>) -> Result<(), Refusal> {
        self.store().transact(Access::Write, |store| Ok(store.set_fact(DNS_ERROR, &error)?))
    }

    pub fn nodes(&self, _now: Duration) -> Result<Vec<NodeStatus>, Refusal> {
        self.census().transact(Access::Read, |store| {
            let mut nodes = self.inventory(store)?;
            for it in nodes.iter_mut().filter(|it| it.node.role.has_users()) {
                it.users = self.count(store, &it.node)?;
            }
            Ok(nodes)
        })
    }

    pub fn add_node(&self, now: Duration, node: Node) -> Result<NodeStatus, Refusal> {
        self.config.check_node(&node).map_err(Invalid)?;
        self.store().transact(Access::Provision, |store| {
            let nodes = self.inventory(store)?;
            node.check_against(nodes.iter().map(|it| &it.node)).map_err(Conflict)?;
            if nodes.len() >= MAX_NODES {
                return Err(Conflict(format!("a CFS has at most {MAX_NODES} nodes")));
            }
            Ok(store.add_node(&node.name, &node)?)
        })?;
        self.tell(format!("{} is added, at {}", node.name, node.uri));
        named(&self.nodes(now)?, &node.name).cloned()
    }

    /// One that is down may go with its users.
    pub fn remove_node(&self, now: Duration, name: &str) -> Result<(), Refusal> {
        self.census().transact(Access::Read, |store| {
            let it = named(&self.inventory(store)?, name)?.clone();
            let is_in_use = it.node.role.has_users() && it.health != Health::Down;
            let [users, _] =
                if is_in_use { store.survey(now, &site_of(&it.node, ""))? } else { [0; 2] };
            if it.configured {
                return Err(Conflict(format!("{name} is in the configuration file")));
            } else if users > 0 {
                return Err(Conflict(format!("{name} has {users} users: drain it first")));
            }
            Ok(())
        })?;
        self.store().transact(Access::Provision, |store| {
            refuse_if_in_order(store, name, |order| {
                order.from.name == name || order.to.iter().any(|it| it.node.name == name)
            })?;
            Ok::<_, Refusal>(store.remove_node(name)?)
        })?;
        self.tell(format!("{name} is removed"));
        Ok(())
    }

    pub fn enable_node(&self, now: Duration, name: &str) -> Result<NodeStatus, Refusal> {
        self.store().transact(Access::Provision, |store| {
            named(&self.inventory(store)?, name)?;
            refuse_if_in_order(store, name, |order| order.drain && order.from.name == name)?;
            Ok::<_, Refusal>(store.set_admission(name, Admission::Open)?)
        })?;
        self.tell(format!("{name} is enabled"));
        named(&self.nodes(now)?, name).cloned()
    }

    /// The newest first.
    pub fn orders(&self) -> Result<Vec<Order>, Refusal> {
        let rows = self.store().transact(Access::Read, |it| it.latest_orders(LISTED_ORDERS))?;
        Ok(rows.into_iter().map(shown).collect())
    }

    pub fn find(&self, id: u64) -> Result<Order, Refusal> {
        self.store().transact(Access::Read, |store| find(store, id))
    }

    /// A drained node stays so until it is enabled.
    pub fn cancel(&self, id: u64) -> Result<Order, Refusal> {
        self.store().transact(Access::Write, |store| {
            if find(store, id)?.state == State::Done {
                return Err(Conflict(format!("order {id} has ended")));
            }
            store.cancel_order(id)?;
            find(store, id)
        })
    }

    pub fn account(&self, id: u64, after: &str, limit: usize) -> Result<Vec<Entry>, Refusal> {
        if after.contains('\0') {
            return Err(Invalid("no user has a NUL in their identity".into()));
        }
        self.store().transact(Access::Read, |store| {
            find(store, id)?;
            let moves =
                store.moves::<Trial>((id, Stage::InAccount), after, limit.min(LONGEST_PAGE))?;
            let entries = moves.into_iter().filter_map(|(user, trial)| {
                trial.setback.map(|(reason, detail)| Entry { user, reason, detail })
            });
            Ok(entries.collect())
        })
    }

    /// The configured nodes and the added ones, with their users not counted.
    pub(super) fn inventory(&self, store: &mut Transaction<'_>) -> Result<Vec<NodeStatus>, Error> {
        let rows = store.nodes::<Node>()?;
        let configured = self.config.nodes.iter().map(|node| (&**node, true));
        let added = rows.iter().filter_map(|row| row.node.as_ref());
        let added = added.filter(|node| self.config.nodes.iter().all(|it| it.name != node.name));
        let nodes = configured.chain(added.map(|node| (node, false))).map(|(node, configured)| {
            let row = rows.iter().find(|row| row.name == node.name);
            let health = |is_up| if is_up { Health::Up } else { Health::Down };
            NodeStatus {
                node: node.clone(),
                health: row.and_then(|it| it.is_up).map_or(Health::Unknown, health),
                draining: row.is_some_and(|it| it.admission != Admission::Open),
                users: 0,
                configured,
            }
        });
        Ok(nodes.collect())
    }

    fn count(&self, store: &mut Transaction<'_>, node: &Node) -> Result<u64, Error> {
        let (site, started) = (site_of(node, ""), Instant::now());
        let mut counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        counts.retain(|_, (_, until)| started < *until);
        if let Some(&(count, _)) = counts.get(&site.place) {
            return Ok(count);
        }
        let (count, took) = (store.count_users(&site)?, started.elapsed());
        if took >= SLOW_COUNT.0 && count > 10_000 {
            counts.insert(site.place, (count, started + took * SLOW_COUNT.1));
        }
        Ok(count)
    }

    pub(super) fn store(&self) -> MutexGuard<'_, Connection> {
        self.store.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn census(&self) -> MutexGuard<'_, Connection> {
        self.census.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn tell(&self, news: String) {
        self.log.info(move |f| f.write_str(&news));
    }

    pub(super) fn warn(&self, news: String) {
        self.log.warn(move |f| f.write_str(&news));
    }
}

pub(super) fn named<'a>(nodes: &'a [NodeStatus], name: &str) -> Result<&'a NodeStatus, Refusal> {
    nodes.iter().find(|it| it.node.name == name).ok_or_else(|| {
        let names = Vec::from_iter(nodes.iter().map(|it| &*it.node.name)).join(", ");
        Unknown(format!("no node is called {name:?}: there are [{names}]"))
    })
}

fn find(store: &mut Transaction<'_>, id: u64) -> Result<Order, Refusal> {
    store.order(id)?.map(shown).ok_or_else(|| Unknown(format!("there is no order {id}")))
}

fn shown(OrderRow { id, is_cancelled, body: Record { order, .. } }: OrderRow<Record>) -> Order {
    let is_cancelling = is_cancelled && order.state.is_open();
    Order { id, state: if is_cancelling { State::Cancelling } else { order.state }, ..order }
}

fn refuse_if_in_order(
    store: &mut Transaction<'_>,
    name: &str,
    concerns: impl Fn(&Order) -> bool,
) -> Result<(), Refusal> {
    let open = store.open_orders::<Record>()?;
    match open.iter().find(|it| it.body.is_ours() && concerns(&it.body.order)) {
        Some(it) => Err(Conflict(format!("{name} is in order {}: cancel it, or wait", it.id))),
        None => Ok(()),
    }
}
