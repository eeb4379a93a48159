//! `[[sip.pool]]`: next hops that can do the same work.

use serde::Deserialize;

use super::{MAX_POOLS, NO_SCTP, Sip, can_send};
use crate::control::config::pool::{check_instances, default_weight, pool_table};
use crate::control::config::{Endpoint, Findings, Interval, Located, Name, Transport};
use crate::nexthop::{Detection, MemberSpec, Policy, PoolSpec, Standing};

pool_table! {
    pub struct Pool {
        pub name: Located<Name>,
        #[serde(default)]
        pub select: Select,
        pub instances: Located<Vec<Instance>>,
    }
    named by name, at most MAX_POOLS
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Select {
    #[default]
    CallId,
    RoundRobin,
    LeastOutstanding,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Instance {
    pub connect: Located<Endpoint>,
    /// The name that its certificate must have.
    pub host: Option<Located<Name>>,
    #[serde(default = "default_weight")]
    pub weight: Located<u32>,
    #[serde(default)]
    pub priority: u8,
    #[serde(skip)]
    pub standing: Standing,
}

impl Instance {
    fn is_same_peer(&self, other: &Instance) -> bool {
        *self.connect == *other.connect
    }
}

impl Sip {
    pub(super) fn check_pool(&self, pool: &Pool, findings: &mut Findings) {
        pool.timing().check(pool.instances.len(), findings);
        check_instances(
            pool.instances.span(),
            pool.instances.iter().map(|it| &it.weight),
            findings,
        );
        findings.repeats(pool.instances.iter().map(|instance| &instance.connect), "instance");
        for Instance { connect, host, .. } in pool.instances.iter() {
            self.check_host(connect, host.as_ref(), findings);
            let ip = connect.address.ip();
            let can_send = |listener: &Located<Endpoint>| {
                listener.address.is_ipv4() == ip.is_ipv4()
                    && can_send(listener.transport, connect.transport)
            };
            if connect.transport == Transport::Sctp {
                findings.error(connect.span(), NO_SCTP);
            } else if self.listen.iter().any(|listener| **listener == **connect) {
                findings.error(connect.span(), "this is the proxy's own address");
            } else if ip.is_unspecified() || ip.is_multicast() {
                findings.error(connect.span(), format!("{ip} is not one host"));
            } else if !self.listen.iter().any(can_send) {
                let needed = format!(
                    "IPv{} {}",
                    if ip.is_ipv4() { 4 } else { 6 },
                    match connect.transport {
                        Transport::Udp => "UDP",
                        Transport::Tcp => "TCP or UDP",
                        _ => "TLS",
                    }
                );
                findings.error(
                    connect.span(),
                    format!("reaching this needs an {needed} address in `listen`"),
                );
            }
        }
    }

    fn check_host(
        &self,
        connect: &Located<Endpoint>,
        host: Option<&Located<Name>>,
        findings: &mut Findings,
    ) {
        let mut instances = self.pools.iter().flat_map(|pool| pool.instances.iter());
        let first = instances.find(|it| *it.connect == **connect).and_then(|it| it.host.as_deref());
        match (host, connect.transport) {
            (None, Transport::Tls) => findings
                .error(connect.span(), "a TLS instance needs `host`")
                .help("give the name that its certificate must have"),
            (Some(host), Transport::Tls) if first.is_some_and(|first| *first != **host) => {
                findings.error(host.span(), "another pool has another `host` at this address");
            }
            (Some(_), Transport::Tls) | (None, _) => {}
            (Some(host), _) => _ = findings.error(host.span(), "`host` is only for `tls://`"),
        }
    }
}

impl Pool {
    /// One that only watches these hops.
    pub(in crate::control::config) fn watching(
        name: &str,
        hops: impl Iterator<Item = Located<Endpoint>>,
        answer_timeout: &Interval,
    ) -> Pool {
        let instance = |connect| Instance {
            connect,
            host: None,
            weight: default_weight(),
            priority: 0,
            standing: Standing::Serving,
        };
        Pool {
            name: Name(name.into()).into(),
            select: Select::default(),
            instances: Vec::from_iter(hops.map(instance)).into(),
            answer_timeout: Some((*answer_timeout).into()),
            probe_interval: None,
            probe_timeout: None,
            good_probes: None,
            ramp: None,
            max_attempts: None,
            rank: 0,
        }
    }

    pub fn spec(&self) -> PoolSpec {
        let policy = match self.select {
            Select::CallId => Policy::Hash,
            Select::RoundRobin => Policy::RoundRobin,
            Select::LeastOutstanding => Policy::LeastOutstanding,
        };
        let member = |instance: &Instance| MemberSpec {
            name: instance.connect.to_string().into(),
            weight: *instance.weight,
            priority: instance.priority,
            standing: instance.standing,
        };
        self.timing().spec(
            &self.name,
            policy,
            Detection::Silence,
            self.instances.iter().map(member).collect(),
        )
    }
}
