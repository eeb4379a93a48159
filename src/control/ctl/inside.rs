//! What a node says of itself, in words.

use std::time::Duration;

use super::print::table;
use super::report::word;
use crate::control::clock::unix_time;
use crate::control::inside::health::{NodeHealth, WorkerLoad};
use crate::control::inside::peers::{Peer, Peers};
use crate::control::inside::pools::{Instance, InstanceState, Pool, Pools};
use crate::control::inside::users::User;
use crate::ims::whereabouts::{AtHss, AtPcscf, AtScscf};

pub fn health(health: &NodeHealth) -> Vec<String> {
    let state = match health.ready {
        true => "ready".to_owned(),
        false => format!("not ready: {}", health.problems.join("; ")),
    };
    let mut facts = Vec::from_iter(health.name.iter().map(|name| ("node", name.clone())));
    facts.extend([
        ("state", state),
        ("version", health.version.clone()),
        ("up for", span(health.uptime_seconds)),
        ("roles", Vec::from_iter(health.roles.iter().map(|it| &*it.role)).join(", ")),
    ]);
    let row = |it: &WorkerLoad| {
        let load = format!("{:.0}%", it.load * 100.0);
        [it.worker.to_string(), or_dash(it.core), load, it.stalls.to_string()]
    };
    let workers = table(["WORKER", "CORE", "LOAD", "STALLS"], health.workers.iter().map(row));
    let facts = facts.iter().map(|(name, value)| format!("{name:12}{value}"));
    facts.chain([String::new()]).chain(workers).collect()
}

pub fn peers(Peers { peers, total }: &Peers) -> Vec<String> {
    let row = |it: &Peer| {
        [
            or_dash(it.name.as_ref()),
            it.role.clone(),
            or_dash(it.pool.as_ref()),
            it.address.clone(),
            if it.dialled { "out" } else { "in" }.to_owned(),
            it.worker.to_string(),
            word(&it.state),
            or_dash(it.since.map(age)),
            it.trouble.clone().unwrap_or_default(),
        ]
    };
    let heading = ["PEER", "ROLE", "POOL", "ADDRESS", "WAY", "WORKER", "STATE", "FOR", "WHY"];
    let mut lines = table(heading, peers.iter().map(row));
    if *total > peers.len() {
        lines.push(format!("These are the first {} of {total}: see --limit", peers.len()));
    }
    lines
}

pub fn pools(Pools { pools }: &Pools) -> Vec<String> {
    let row = |pool: &Pool, it: &Instance| {
        let is_also_drained = it.drained && it.state != InstanceState::Drained;
        let mean = (it.answers > 0).then(|| it.answer_seconds * 1e3 / it.answers as f64);
        [
            pool.name.clone(),
            it.name.clone(),
            word(&it.state) + if is_also_drained { ", drained" } else { "" },
            it.requests.to_string(),
            it.timeouts.to_string(),
            it.failures.to_string(),
            or_dash(mean.map(|millis| format!("{millis:.2} ms"))),
            why(it),
        ]
    };
    let rows = pools.iter().flat_map(|pool| pool.instances.iter().map(|it| row(pool, it)));
    table(["POOL", "INSTANCE", "STATE", "REQUESTS", "TIMEOUTS", "FAILURES", "MEAN", "WHY"], rows)
}

fn why(instance: &Instance) -> String {
    let outage = instance.last_outage.as_ref().map(|it| match instance.state {
        InstanceState::Down => format!("for {}: {}", age(it.at), it.message),
        _ => format!("went down {} ago: {}", age(it.at), it.message),
    });
    let trouble = instance.trouble.as_ref().map(|why| format!("no connection: {why}"));
    Vec::from_iter(outage.into_iter().chain(trouble)).join("; ")
}

pub fn user(User { pcscf, scscf, hss, hss_error }: &User) -> Vec<String> {
    let hss = match hss_error {
        Some(why) => vec![format!("HSS: the store cannot be used: {why}")],
        None => part("HSS", hss, at_hss),
    };
    [part("P-CSCF", pcscf, at_pcscf), part("S-CSCF", scscf, at_scscf), hss].concat()
}

type Facts = Vec<(&'static str, String)>;

/// `describe` gives a record's state, and the facts beneath that.
fn part<T>(role: &str, found: &Option<Vec<T>>, describe: fn(&T) -> (bool, Facts)) -> Vec<String> {
    if found.as_ref().is_some_and(Vec::is_empty) {
        return vec![format!("{role}: unknown")];
    }
    let lines = found.iter().flatten().map(describe).flat_map(|(is_registered, facts)| {
        let title = format!("{role}: {}registered", if is_registered { "" } else { "not " });
        let facts = facts.into_iter().filter(|(_, value)| !value.is_empty());
        [title].into_iter().chain(facts.map(|(name, value)| format!("  {name:14}{value}")))
    });
    lines.collect()
}

fn at_pcscf(it: &AtPcscf) -> (bool, Facts) {
    let facts = vec![
        ("identities", it.identities.join(" ")),
        ("contact", it.contact.clone()),
        ("source", it.source.clone()),
        ("S-CSCF", it.scscf.clone().unwrap_or_default()),
        ("expires in", span(it.expires_in)),
    ];
    (true, facts)
}

fn at_scscf(it: &AtScscf) -> (bool, Facts) {
    let mut facts = vec![
        ("identities", it.identities.join(" ")),
        ("HSS", it.hss.clone().unwrap_or_default()),
        ("watchers", it.watchers.to_string()),
    ];
    facts.extend(it.contacts.iter().flat_map(|contact| {
        [
            ("contact", contact.uri.clone()),
            ("  private", contact.private_identity.clone()),
            ("  P-CSCF", contact.pcscf.clone().unwrap_or_default()),
            ("  expires in", span(contact.expires_in)),
        ]
    }));
    (!it.contacts.is_empty(), facts)
}

fn at_hss(it: &AtHss) -> (bool, Facts) {
    let facts = vec![
        ("identities", it.identities.join(" ")),
        ("private", it.registered_by.join(" ")),
        ("S-CSCF", it.scscf.clone().unwrap_or_default()),
    ];
    (!it.registered_by.is_empty(), facts)
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |it| it.to_string())
}

/// Of a time in milliseconds since the Unix epoch.
fn age(millis: u64) -> String {
    let now = unix_time();
    span(now.saturating_sub(Duration::from_millis(millis)).as_secs())
}

/// Its two largest units.
fn span(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    Vec::from_iter(whole.split(' ').take(2)).join(" ")
}
