//! The series of the node as a whole, and of each core.

use std::fmt;

use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use crate::control::inside::health;
use crate::control::node::Node;

pub fn encode(out: &mut DescriptorEncoder, node: &Node) -> fmt::Result {
    out.encode_descriptor("build_info", "The version of imsplane", None, MetricType::Gauge)?
        .encode_family(&[("version", env!("CARGO_PKG_VERSION"))])?
        .encode_gauge(&1_i64)?;
    out.encode_descriptor("uptime_seconds", "Time since the start", None, MetricType::Gauge)?
        .encode_gauge(&health::uptime(node).as_secs_f64())?;
    out.encode_descriptor("ready", "Whether /readyz says yes", None, MetricType::Gauge)?
        .encode_gauge(&i64::from(health::problems(node).is_empty()))?;

    let workers = Vec::from_iter(node.workers.iter().enumerate().map(|(index, worker)| {
        let core = node.config.dataplane.core(index).map_or("none".into(), |it| it.to_string());
        ([("worker", index.to_string()), ("core", core)], worker.load.busy().as_secs_f64())
    }));
    let help = "Time in turns that had work. Its rate is the core's load";
    let mut busy = out.encode_descriptor("worker_busy_seconds", help, None, MetricType::Counter)?;
    for (labels, seconds) in &workers {
        busy.encode_family(labels)?.encode_counter::<NoLabelSet, _, u64>(seconds, None)?;
    }
    Ok(())
}
