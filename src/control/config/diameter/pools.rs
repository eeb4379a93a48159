//! `[[diameter.pool]]`: peers that can do the same work.

use std::net::IpAddr;
use std::num::NonZeroU32;

use serde::Deserialize;

use super::{Application, Diameter, InFlight, Incoming};
use crate::control::config::pool::{check_instances, default_weight, pool_table};
use crate::control::config::{Findings, Interval, Located, Multihomed, Name};
use crate::diameter::subscribers::MAX_TARGETS;
use crate::nexthop::{Detection, MemberSpec, Policy, PoolSpec, Standing};
use crate::wire::diameter::application;
use crate::worker::MAX_DIALLED;

const MAX_INSTANCES: usize = MAX_DIALLED / 2;

pool_table! {
    pub struct Pool {
        pub host: Located<Name>,
        pub realm: Option<Name>,
        #[serde(default = "Pool::default_applications")]
        pub applications: Vec<Located<Application>>,
        #[serde(default)]
        pub kind: Kind,
        hide_names: Option<Located<bool>>,
        /// The applications whose sessions stay with one instance.
        stateful: Option<Vec<Application>>,
        #[serde(default = "Pool::yes")]
        pub follow_redirects: bool,
        /// Whether a request that may be a duplicate has the T flag. Some servers drop it then.
        #[serde(default = "Pool::yes")]
        pub t_flag: bool,
        /// Whether this node reacts to the instances' overload reports (RFC 7683).
        #[serde(default)]
        pub overload_control: bool,
        /// How many retries may fail, for each hundred requests.
        #[serde(default = "Pool::default_retry_budget")]
        pub retry_budget: Located<u32>,
        #[serde(default)]
        pub incoming: Incoming,
        /// For each instance that has none of its own.
        max_rate: Option<NonZeroU32>,
        max_in_flight: Option<InFlight>,
        #[serde(default)]
        pub select: Select,
        /// Each instance knows of the registrations made at the others.
        #[serde(default)]
        pub shared_registrations: bool,
        /// The address that its instances are dialled from.
        pub source: Option<Located<IpAddr>>,
        /// Its instances accept several connections from one name.
        #[serde(default)]
        pub connection_per_worker: bool,
        pub instances: Located<Vec<Instance>>,
    }
    named by host, at most MAX_TARGETS
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Select {
    #[default]
    Subscriber,
    RoundRobin,
    LeastOutstanding,
    ResponseTime,
    Load,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[default]
    Servers,
    /// They pass requests on, and bring requests from elsewhere.
    Agents,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Instance {
    pub host: Located<Name>,
    pub connect: Located<Multihomed>,
    #[serde(default = "default_weight")]
    pub weight: Located<u32>,
    #[serde(default)]
    pub priority: u8,
    pub site: Option<Located<Name>>,
    max_rate: Option<NonZeroU32>,
    max_in_flight: Option<InFlight>,
    #[serde(skip)]
    pub standing: Standing,
}

impl Instance {
    fn is_same_peer(&self, other: &Instance) -> bool {
        *self.host == *other.host && *self.connect == *other.connect
    }
}

impl Diameter {
    pub(super) fn check_pools(&self, findings: &mut Findings) {
        if self.pools.is_empty() && self.routes.is_empty() && self.parties.is_empty() {
            findings
                .error(self.listen.span(), "requests have nowhere to go")
                .help("add a [[diameter.pool]]");
        }
        if let Some(extra) = self.pools.get(MAX_TARGETS) {
            findings.error(extra.host.span(), format!("a node has at most {MAX_TARGETS} pools"));
        }
        let pools = self.pools.iter().map(|pool| &pool.host);
        findings.repeats(pools.chain(self.instances().map(|it| &it.host)), "host");
        for instance in self.instances().filter(|it| *it.host == *self.host) {
            findings.error(instance.host.span(), "this is the node's own name");
        }
        if let Some(extra) = self.instances().nth(MAX_INSTANCES) {
            let message = format!("all pools together have at most {MAX_INSTANCES} instances");
            findings.error(extra.host.span(), message);
        }
        for pool in &self.pools {
            pool.timing().check(pool.instances.len(), findings);
            let weights = pool.instances.iter().map(|it| &it.weight);
            check_instances(pool.instances.span(), weights, findings);
            for id in &pool.applications {
                findings.within(&id.with(id.0), application::BASE + 1..=application::RELAY - 1);
            }
            findings.within(&pool.retry_budget, 0..=1000);
            if let Some(hide) = pool.hide_names.as_ref().filter(|it| ***it && !pool.is_hidden()) {
                findings.error(hide.span(), "only a pool of servers can hide their names");
            }
        }
    }
}

impl Pool {
    fn default_applications() -> Vec<Located<Application>> {
        [application::CX, application::SH, application::S6A].map(|id| Application(id).into()).into()
    }

    fn default_retry_budget() -> Located<u32> {
        10.into()
    }

    fn yes() -> bool {
        true
    }

    /// Agents fail over themselves, and a CSCF must outwait that: by default they make three
    /// attempts of 500 ms. A dead agent is found as quickly as before.
    pub(super) fn outwait_agents(&mut self) {
        if self.kind == Kind::Agents {
            self.probe_timeout = Some(self.timing().probe_timeout);
            self.answer_timeout.get_or_insert(Interval::secs(2).into());
        }
    }

    /// Whether others see the pool's name in place of its instances'.
    pub fn is_hidden(&self) -> bool {
        self.kind == Kind::Servers && self.hide_names.as_deref().is_none_or(|&hide| hide)
    }

    /// An agent keeps no sessions, so any will do.
    pub fn stateful_applications(&self) -> Vec<u32> {
        use application::*;
        match (&self.stateful, self.kind) {
            (Some(listed), _) => listed.iter().map(|id| id.0).collect(),
            (None, Kind::Servers) => vec![CREDIT_CONTROL, RX, GX, GXX, S9, SY, SD],
            (None, Kind::Agents) => Vec::new(),
        }
    }

    pub fn max_rate(&self, instance: &Instance) -> Option<NonZeroU32> {
        instance.max_rate.or(self.max_rate)
    }

    pub fn max_in_flight(&self, instance: &Instance) -> Option<InFlight> {
        instance.max_in_flight.or(self.max_in_flight)
    }

    /// Whether a request must find the instance at which its user registered.
    pub fn follows_registrations(&self) -> bool {
        matches!((self.select, self.kind), (Select::Subscriber, Kind::Servers))
            && !self.shared_registrations
    }

    pub fn spec(&self) -> PoolSpec {
        let policy = match self.select {
            Select::Subscriber => Policy::Hash,
            Select::RoundRobin => Policy::RoundRobin,
            Select::LeastOutstanding => Policy::LeastOutstanding,
            Select::ResponseTime => Policy::ResponseTime,
            Select::Load => Policy::ReportedLoad,
        };
        let member = |instance: &Instance| MemberSpec {
            name: instance.host.0.clone(),
            weight: *instance.weight,
            priority: instance.priority,
            standing: instance.standing,
        };
        self.timing().spec(
            &self.host,
            policy,
            Detection::Answers,
            self.instances.iter().map(member).collect(),
        )
    }
}
