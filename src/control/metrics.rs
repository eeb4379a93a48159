//! The workers' counters, summed and written as OpenMetrics text.

use std::fmt;
use std::sync::Arc;

use imsplane_hw::counter::Reading;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::latency::Latency;
use super::node::Node;
use super::results::CLASSES;

const LATENCY_BOUNDS_MICROS: [u64; 12] =
    [100, 250, 500, 1000, 2500, 10_000, 25_000, 100_000, 250_000, 1_000_000, 5_000_000, 32_000_000];

/// What a protocol tells the metrics about itself.
pub struct ProtocolMetrics<'a> {
    /// Each worker's counters.
    pub counters: Vec<Vec<Reading>>,
    /// Values that go down as well as up, each summed over the workers: name, help and value.
    pub gauges: Vec<(&'static str, &'static str, u64)>,
    /// By role.
    pub results: Vec<(&'static str, [u64; CLASSES])>,
    pub latency: &'a Latency,
}

pub fn render(node: &Arc<Node>) -> String {
    let mut registry = Registry::with_prefix("imsplane");
    registry.register_collector(Box::new(Metrics(node.clone())));
    let mut text = String::new();
    text::encode(&mut text, &registry).expect("writing to a string cannot fail");
    text
}

struct Metrics(Arc<Node>);

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metrics")
    }
}

impl Collector for Metrics {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let node = &self.0;
        let edition = node.edition();
        let diameter = edition.diameter.iter().map(|shared| ("diameter", shared.metrics()));
        let protocols: Vec<_> =
            diameter.chain(edition.sip.iter().map(|shared| ("sip", shared.metrics()))).collect();

        let help = "Log lines beyond the rate limit";
        let mut stages = vec![
            ("port", sum(node.workers.iter().map(|worker| worker.port.read()))),
            ("worker", sum(node.workers.iter().map(|worker| worker.counters.read()))),
            (
                "log",
                vec![Reading {
                    name: "lines_suppressed",
                    help,
                    is_drop: false,
                    value: node.log.dropped(),
                }],
            ),
        ];
        stages.extend(protocols.iter().map(|(name, it)| (*name, sum(it.counters.iter().cloned()))));
        let tls = node.tls.iter().map(|tls| sum(tls.counters.iter().map(|it| it.read())));
        stages.extend(tls.map(|readings| ("tls", readings)));
        stages.push(("dns", [node.dns.readings(), node.dns_updates.counters.read()].concat()));
        stages.extend(node.hss.iter().map(|hss| ("hss", sum(hss.counters()))));
        let map = node.hss.as_ref().and_then(|hss| hss.map());
        stages.extend(map.map(|it| ("map", it.counters.read())));
        let roles = Vec::from_iter(node.cscfs.metrics().chain(node.transfer.metrics()));
        stages.extend(roles.iter().map(|it| (it.role, sum(it.counters.iter().cloned()))));
        encode_counters(&mut out, &stages)?;
        roles.iter().try_for_each(|it| encode_gauges(&mut out, it.role, &it.gauges))?;
        for (name, help, value) in
            node.hss.iter().flat_map(|hss| hss.gauges()).chain(map.map(|it| it.gauge()))
        {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&(value as i64))?;
        }
        if let Some(tls) = &node.tls {
            let name = "tls_certificate_expiry_timestamp_seconds";
            let help = "When the node's own certificate expires";
            out.encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&(tls.credentials().certificate.not_after.as_secs() as i64))?;
        }

        for (protocol, metrics) in &protocols {
            encode_gauges(&mut out, protocol, &metrics.gauges)?;
            let help = "Time from a request's arrival to its final answer";
            encode_latency(&mut out, &format!("{protocol}_answer"), help, metrics.latency)?;
        }
        for role in &roles {
            for &(name, help, times) in &role.histograms {
                encode_latency(&mut out, &format!("{}_{name}", role.role), help, times)?;
            }
        }
        encode_hops(&mut out, node)
    }
}

pub(crate) fn sum(workers: impl Iterator<Item = Vec<Reading>>) -> Vec<Reading> {
    let add = |mut total: Vec<Reading>, next: Vec<Reading>| {
        total.iter_mut().zip(next).for_each(|(total, next)| total.value += next.value);
        total
    };
    workers.reduce(add).unwrap_or_default()
}

fn encode_counters(out: &mut DescriptorEncoder, stages: &[(&str, Vec<Reading>)]) -> fmt::Result {
    let all =
        || stages.iter().flat_map(|(stage, readings)| readings.iter().map(move |it| (*stage, it)));
    for (stage, event) in all().filter(|(_, reading)| !reading.is_drop) {
        let name = format!("{stage}_{}", event.name);
        let mut counter = out.encode_descriptor(&name, event.help, None, MetricType::Counter)?;
        counter.encode_counter::<NoLabelSet, _, u64>(&event.value, None)?;
    }
    let help = "Messages and connections dropped";
    let mut drops = out.encode_descriptor("drops", help, None, MetricType::Counter)?;
    for (stage, drop) in all().filter(|(_, reading)| reading.is_drop) {
        let labels = [("stage", stage), ("reason", drop.name)];
        drops.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&drop.value, None)?;
    }
    Ok(())
}

fn encode_gauges(
    out: &mut DescriptorEncoder,
    prefix: &str,
    gauges: &[(&str, &str, u64)],
) -> fmt::Result {
    gauges.iter().try_for_each(|&(name, help, value)| {
        out.encode_descriptor(&format!("{prefix}_{name}"), help, None, MetricType::Gauge)?
            .encode_gauge(&(value as i64))
    })
}

fn encode_latency(
    out: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    latency: &Latency,
) -> fmt::Result {
    let samples = latency.read();
    let mut below = 0;
    let mut bucket = |bound: f64, count: u64| (bound, count - std::mem::replace(&mut below, count));
    let mut buckets: Vec<_> = LATENCY_BOUNDS_MICROS
        .iter()
        .map(|&micros| bucket(micros as f64 / 1e6, samples.count_between(0, micros)))
        .collect();
    buckets.push(bucket(f64::MAX, samples.len()));
    let seconds = samples.mean() * samples.len() as f64 / 1e6;
    let name = format!("{name}_seconds");
    let mut histogram = out.encode_descriptor(&name, help, None, MetricType::Histogram)?;
    histogram.encode_histogram::<NoLabelSet>(seconds, samples.len(), &buckets, None)
}

fn encode_hops(out: &mut DescriptorEncoder, node: &Node) -> fmt::Result {
    let help = "Whether an instance of a pool is in service";
    let mut up = out.encode_descriptor("instance_up", help, None, MetricType::Gauge)?;
    for (_, protocol, pool) in node.pools() {
        for (member, spec) in pool.members().zip(&pool.spec.members) {
            // The configuration admits only names that need no escaping in a label.
            let labels = [
                ("protocol", protocol.name()),
                ("pool", &pool.spec.name),
                ("instance_name", &spec.name),
            ];
            up.encode_family(&labels)?.encode_gauge(&i64::from(pool.health(member).is_up()))?;
        }
    }
    Ok(())
}
