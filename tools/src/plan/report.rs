//! A plan as tables.

use std::fmt::{self, Display, Formatter};

use super::model::{Bottleneck, Node, Plan, Total};
use super::procedure::Party;
use super::sizing::Resource;
use crate::units::count;

impl Display for Plan {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write_origin(f)?;
        let [subscribers, registered] = [self.subscribers, self.registered].map(whole);
        writeln!(f, "\n{subscribers} subscribers, {registered} of them registered.\n")?;
        self.write_busy_hour(f)?;
        self.write_sites(f)?;
        self.write_limits(f)?;
        writeln!(
            f,
            "\nMessages, their sizes and CPU times come from measurements. ~ is projected:"
        )?;
        self.projected.iter().try_for_each(|it| writeln!(f, "  {it}"))?;
        self.warnings.iter().try_for_each(|it| writeln!(f, "Warning: {it}"))
    }
}

impl Plan {
    fn write_origin(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let day = self.costs.date.split('T').next().unwrap_or_default();
        let measured =
            format!("{}, {}", self.costs.machine.processor.escape_debug(), day.escape_debug());
        match &self.costs.file {
            Some(file) => writeln!(f, "Costs are from {file} ({measured})."),
            None => writeln!(
                f,
                "Costs are the shipped ones ({measured}). For your machine's, run \
                 `imsplane-lab bench --costs --json FILE` and add `--bench FILE`."
            ),
        }
    }

    fn write_busy_hour(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let heading =
            ["Busy hour", "a second", "messages", "µs: P-CSCF", "I-CSCF", "S-CSCF", "proxy", "HSS"];
        let rows = self.procedures.iter().map(|it| {
            let own =
                [it.procedure.to_string(), rate(it.per_second), format!("{:.0}", it.messages)];
            own.into_iter()
                .chain(Party::NODES.map(|node| count(it.cpu_microseconds[&node])))
                .collect()
        });
        table(f, &heading, rows)?;

        let rows = self.interfaces.iter().map(|it| {
            vec![it.name.into(), rate(it.messages_per_second), format!("{:.3}", it.gbit_per_second)]
        });
        table(f, &["Interface, both ways", "messages/s", "Gbit/s"], rows)?;

        let rows = self.nodes.iter().map(|it| {
            let [received, sent] = [it.received_per_second, it.sent_per_second].map(rate);
            let (bits, cores) = (it.gbit_per_second, it.busy_cores);
            let cores = it.each_site.cores.map_or("-".into(), |_| format!("{cores:.2}"));
            vec![it.role.name().into(), received, sent, format!("{bits:.3}"), cores]
        });
        table(f, &["Role, at all sites", "received/s", "sent/s", "Gbit/s", "busy cores"], rows)
    }

    fn write_sites(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let row = |Node { role, each_site: site, .. }: &Node| {
            let sizes =
                [Some(site.nodes), site.cores, site.nic_queues, site.memory_gib, site.users];
            let sizes = sizes.map(|it| it.map_or("-".into(), whole));
            let load = [format!("{:.3}", site.gbit_per_second), percent(site.used[&Resource::Cpu])];
            [role.name().into()].into_iter().chain(sizes).chain(load).collect()
        };
        let heading = [
            "~ At each site",
            "nodes",
            "each: cores",
            "NIC queues",
            "GiB",
            "users",
            "Gbit/s",
            "CPU",
        ];
        table(f, &heading, self.nodes.iter().map(row))?;
        let Total { nodes, hss_instances, cores, nic_queues, memory_gib } = self.total;
        writeln!(
            f,
            "~ In all, at {}: {}, {} cores, {} NIC queues and {} GiB; {}.",
            several(self.sites, "site"),
            several(nodes, "node"),
            whole(cores),
            whole(nic_queues),
            whole(memory_gib),
            several(hss_instances, "HSS instance"),
        )?;
        writeln!(
            f,
            "  A node's load, and what follows, is with {} lost, and {} of each role at each other.",
            several(self.spare_sites, "site"),
            several(self.spare_nodes, "node")
        )
    }

    fn write_limits(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (Bottleneck { role, resource, used, full_at_subscribers }, storm) =
            (&self.bottleneck, &self.storm);
        writeln!(
            f,
            "~ First bottleneck: {}, at {}. It is full at {} subscribers.",
            limit(*role, *resource),
            percent(*used),
            whole(*full_at_subscribers)
        )?;
        writeln!(
            f,
            "~ A storm of {} registrations in the busy hour {}, limited by {}.",
            whole(storm.phones),
            storm.seconds.map_or("never ends".into(), |it| format!("takes {}", duration(it))),
            limit(storm.role, storm.resource)
        )?;
        writeln!(
            f,
            "~ The HSS's store must take {} writes a second, and {} in that storm.",
            rate(self.store_writes_per_second),
            rate(storm.store_writes_per_second)
        )
    }
}

/// The first column is on the left, and the others are as wide as they need to be.
fn table(
    f: &mut Formatter<'_>,
    heading: &[&str],
    rows: impl Iterator<Item = Vec<String>>,
) -> fmt::Result {
    let mut rows = Vec::from_iter(rows);
    rows.iter_mut().for_each(|row| row[0].insert_str(0, "  "));
    rows.insert(0, heading.iter().map(|&it| it.into()).collect());
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    for row in &rows {
        write!(f, "{:1$}", row[0], width(0).max(24))?;
        (1..row.len()).try_for_each(|at| write!(f, "{:>1$}", row[at], width(at) + 3))?;
        writeln!(f)?;
    }
    writeln!(f)
}

fn limit(role: Party, resource: Resource) -> String {
    let resource = match resource {
        Resource::Cpu => "CPU",
        Resource::Link => "link",
        Resource::Users => "room for users",
    };
    format!("the {}'s {resource}", role.name())
}

fn whole(number: u64) -> String {
    count(number as f64)
}

fn several(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", whole(number), if number == 1 { "" } else { "s" })
}

fn rate(value: f64) -> String {
    if 0.0 < value && value < 10.0 { format!("{value:.2}") } else { count(value) }
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn duration(seconds: f64) -> String {
    match seconds.round() as u64 {
        0 => "under 1 s".into(),
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        seconds => format!("{} h {} min", whole(seconds / 3600), seconds / 60 % 60),
    }
}
