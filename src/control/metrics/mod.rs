//! The workers' counters, summed and written for Prometheus.

mod hops;
mod process;

use std::fmt;
use std::sync::Arc;

use imsplane_hw::counter::Reading;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::inside::pools::Pools;
use super::latency::Latency;
use super::node::Node;
use super::results::CLASSES;
use crate::worker::Protocol;

const LATENCY_BOUNDS_MICROS: [u64; 17] = [
    50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000, 32_000_000,
];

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

/// They have the same samples, and name a counter differently in its comments.
#[derive(Clone, Copy)]
pub enum Format {
    OpenMetrics,
    Prometheus,
}

impl Format {
    pub fn content_type(self) -> &'static str {
        match self {
            Format::OpenMetrics => "application/openmetrics-text; version=1.0.0; charset=utf-8",
            Format::Prometheus => prometheus_text::CONTENT_TYPE,
        }
    }
}

pub fn render(node: &Arc<Node>) -> String {
    render_as(node, Format::OpenMetrics)
}

pub fn render_as(node: &Arc<Node>, format: Format) -> String {
    let mut registry = Registry::with_prefix("imsplane");
    registry.register_collector(Box::new(Metrics(node.clone())));
    let mut text = String::new();
    let written = match format {
        Format::OpenMetrics => text::encode(&mut text, &registry),
        Format::Prometheus => prometheus_text::encode(&mut text, &registry),
    };
    written.expect("writing to a string cannot fail");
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
        let diameter = edition.diameter.iter().map(|it| (Protocol::Diameter, it.metrics()));
        let sip = edition.sip.iter().map(|it| (Protocol::Sip, it.metrics()));
        let protocols = Vec::from_iter(diameter.chain(sip));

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
        stages.extend(
            protocols
                .iter()
                .map(|(protocol, it)| (protocol.name(), sum(it.counters.iter().cloned()))),
        );
        let tls = node.tls.iter().map(|tls| sum(tls.counters.iter().map(|it| it.read())));
        stages.extend(tls.map(|readings| ("tls", readings)));
        stages.push(("config", node.reloads.counters.read()));
        stages.push(("dns", [node.dns.readings(), node.dns_updates.counters.read()].concat()));
        stages.push(("trace", node.tracer.readings()));
        stages.extend(node.hss.iter().map(|hss| ("hss", sum(hss.counters()))));
        let map = node.hss.as_ref().and_then(|hss| hss.map());
        stages.extend(map.map(|it| ("map", it.counters.read())));
        let roles = Vec::from_iter(node.cscfs.metrics().chain(node.transfer.metrics()));
        stages.extend(roles.iter().map(|it| (it.role, sum(it.counters.iter().cloned()))));
        encode_counters(&mut out, &stages)?;
        let help =
            "Whether the last reload was refused, so that the file is not what the node runs";
        encode_gauges(&mut out, "config", &[("stale", help, node.reloads.is_stale().into())])?;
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
            encode_results(&mut out, *protocol, &metrics.results)?;
            let protocol = protocol.name();
            encode_gauges(&mut out, protocol, &metrics.gauges)?;
            let help = "Time from a request's arrival to its final answer";
            encode_latency(&mut out, &format!("{protocol}_answer"), help, metrics.latency)?;
        }
        for role in &roles {
            for &(name, help, times) in &role.histograms {
                encode_latency(&mut out, &format!("{}_{name}", role.role), help, times)?;
            }
        }
        process::encode(&mut out, node)?;
        hops::encode(&mut out, &Pools::of(node))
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

fn encode_results(
    out: &mut DescriptorEncoder,
    protocol: Protocol,
    results: &[(&str, [u64; CLASSES])],
) -> fmt::Result {
    let (classes, digits) = match protocol {
        Protocol::Diameter => (1..=5, "xxx"),
        Protocol::Sip => (2..=6, "xx"),
    };
    let name = format!("{}_results", protocol.name());
    let help = "Final answers that were relayed or made, by the class of their code";
    let mut counter = out.encode_descriptor(&name, help, None, MetricType::Counter)?;
    for (role, counts) in results {
        let named = classes.clone().map(|class| (format!("{class}{digits}"), counts[class]));
        for (class, count) in named.chain([("other".to_owned(), counts[0])]) {
            let labels = [("role", *role), ("class", &class)];
            counter.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&count, None)?;
        }
    }
    Ok(())
}
