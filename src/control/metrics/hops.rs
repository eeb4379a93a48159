//! The series of each instance of each pool.

use std::fmt;

use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use crate::control::inside::pools::{Instance, InstanceState, Pools};

type Count = fn(&Instance) -> u64;

const COUNTERS: [(&str, &str, Count); 5] = [
    ("instance_requests", "Requests sent to an instance", |it| it.requests),
    ("instance_answers", "Final answers that it gave in time", |it| it.answers),
    ("instance_timeouts", "Requests that it did not answer in time", |it| it.timeouts),
    (
        "instance_failures",
        "Requests that it refused as too busy, or that waited on it when it was lost",
        |it| it.failures,
    ),
    ("instance_outages", "Times that it went down", |it| it.outages),
];

pub fn encode(out: &mut DescriptorEncoder, Pools { pools }: &Pools) -> fmt::Result {
    // The configuration admits only names that need no escaping in a label.
    let instances = Vec::from_iter(pools.iter().flat_map(|pool| {
        pool.instances.iter().map(move |it| {
            let (protocol, name) = (&*pool.protocol, &*it.name);
            ([("protocol", protocol), ("pool", &*pool.name), ("instance_name", name)], it)
        })
    }));

    let help = "Whether an instance of a pool is in service";
    let mut up = out.encode_descriptor("instance_up", help, None, MetricType::Gauge)?;
    for (labels, it) in &instances {
        up.encode_family(labels)?.encode_gauge(&i64::from(it.state.is_in_service()))?;
    }

    let help = "1 for the state that an instance is in";
    let mut states = out.encode_descriptor("instance_state", help, None, MetricType::Gauge)?;
    for &([protocol, pool, name], it) in &instances {
        for &(state, word) in InstanceState::ALL {
            let labels = [protocol, pool, name, ("state", word)];
            states.encode_family(&labels)?.encode_gauge(&i64::from(it.state == state))?;
        }
    }

    for (name, help, count) in COUNTERS {
        let mut counter = out.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (labels, it) in &instances {
            counter
                .encode_family(labels)?
                .encode_counter::<NoLabelSet, _, u64>(&count(it), None)?;
        }
    }

    let (name, help) = ("instance_answer_seconds", "Time that its answers took, in all");
    let mut time = out.encode_descriptor(name, help, None, MetricType::Counter)?;
    for (labels, it) in &instances {
        time.encode_family(labels)?
            .encode_counter::<NoLabelSet, _, u64>(&it.answer_seconds, None)?;
    }
    Ok(())
}
