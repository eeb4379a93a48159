//! Measuring what each procedure costs each node.

use std::thread;

use anyhow::{Result, anyhow};

use super::bed::{Addresses, Bed, Cores};
use super::costs::{ByNode, Costs, Sample};
use super::procedure::{Party, Procedure, Samples};

/// How much is measured.
#[derive(Clone, Copy)]
pub struct Effort {
    pub users: u64,
    pub rounds: usize,
}

impl Effort {
    pub const DEFAULT_USERS: u64 = 20_000;
    pub const USERS: std::ops::RangeInclusive<u64> = 32..=1_000_000;

    /// The procedures of one measurement.
    pub(super) fn batch(self) -> usize {
        (self.users / 40).clamp(4, 1000) as usize
    }
}

/// With all the nodes on one core, and the phones and servers on the other. Prints the table.
pub fn measure_costs(nodes: usize, load: usize, effort: Effort) -> Result<Costs> {
    let costs = on_own_thread(|| {
        let (mut bed, bytes_a_user) = fill(Cores { nodes, load }, effort)?;
        let rounds = (0..effort.rounds).map(|_| round(&mut bed, effort, |_, _| Ok(())));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        let sample = |(at, procedure): (usize, Procedure)| {
            let time = |node| median(rounds.iter().map(|it| it[at].cpu_microseconds[&node]));
            let rounded = |node| (node, (100.0 * time(node)).round() / 100.0);
            Sample { procedure, cpu_microseconds: Party::NODES.map(rounded).into() }
        };
        let totals = rounds.iter().map(|round| {
            round.iter().flat_map(|sample| sample.cpu_microseconds.values()).sum::<f64>()
        });
        let range = quantile(totals.clone(), 1.0) - quantile(totals.clone(), 0.0);
        Ok(Costs {
            users: effort.users,
            rounds: effort.rounds,
            in_flight: bed.in_flight(),
            spread: (100.0 * range / median(totals)).round() / 100.0,
            bytes_a_user,
            procedures: Samples::OF_COSTS.all().enumerate().map(sample).collect(),
        })
    })?;
    println!("\n{costs}");
    Ok(costs)
}

/// For work that pins its thread.
pub fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("the load panicked"))?
}

/// Starts the nodes and registers the users. Returns the memory that each of those takes.
pub fn fill(cores: Cores, effort: Effort) -> Result<(Bed, ByNode)> {
    // Those who come and go: enough for the longest mix.
    let visitors = 2 * effort.batch() as u64 + 20;
    let mut bed = Bed::start(Addresses::free()?, Some(cores), effort.users + visitors)?;
    // The first users also fill the tables of transactions, which then grow no more.
    let (first, rest) = (effort.users / 2, effort.users - effort.users / 2);
    bed.settle_users(first)?;
    let before = bed.nodes.resident()?;
    bed.settle_users(rest)?;
    let mut each = bed.nodes.resident()?;
    each.retain(|node, _| node.holds_users());
    for (node, bytes) in &mut each {
        *bytes = ((*bytes - before[node]).max(0.0) / rest as f64).round();
    }
    Ok((bed, each))
}

/// Measures each sample once. After each, `between` is told how many are done.
///
/// Procedures of one kind march in step, so a node gets them in larger batches than real traffic
/// allows. Each node's times are therefore scaled to what it takes for all the samples in a jumble.
pub fn round(
    bed: &mut Bed,
    effort: Effort,
    mut between: impl FnMut(&mut Bed, usize) -> Result<()>,
) -> Result<Vec<Sample>> {
    let each = (2 * effort.batch()).div_ceil(Samples::OF_COSTS.all().count());
    let (mut samples, first_jumble) = (Vec::new(), jumble(bed, each)?);
    for procedure in Samples::OF_COSTS.all() {
        let mut cpu_microseconds = bed.measure(vec![procedure; effort.batch()])?.cpu_seconds;
        cpu_microseconds.values_mut().for_each(|time| *time *= 1e6 / effort.batch() as f64);
        samples.push(Sample { procedure, cpu_microseconds });
        between(bed, samples.len())?;
    }
    let last_jumble = jumble(bed, each)?;
    for node in Party::NODES {
        let jumbled = 1e6 * (first_jumble[&node] + last_jumble[&node]) / (2 * each) as f64;
        let apart: f64 = samples.iter().map(|it| it.cpu_microseconds[&node]).sum();
        for sample in &mut samples {
            sample.cpu_microseconds.entry(node).and_modify(|time| *time *= jumbled / apart);
        }
    }
    Ok(samples)
}

/// Each node's CPU seconds for so many of `each` sample, in random order.
fn jumble(bed: &mut Bed, each: usize) -> Result<ByNode> {
    let mut all = Vec::from_iter(Samples::OF_COSTS.all().flat_map(|it| vec![it; each]));
    fastrand::shuffle(&mut all);
    Ok(bed.measure(all)?.cpu_seconds)
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

/// Of at least one value.
pub fn quantile(values: impl Iterator<Item = f64>, share: f64) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}
