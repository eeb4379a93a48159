//! The servers that a name stands for, and the order in which to try them (RFC 2782).

use smallvec::SmallVec;

use crate::control::config::Endpoint;

/// A request tries no more than these.
const MAX_TRIED: usize = 16;
/// What a name has beyond these, of the worst ranks, is dropped.
const MAX_KEPT: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Targets(Vec<Target>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// The place of its NAPTR record, or of its transport.
    pub service: u16,
    /// That of its SRV record.
    pub priority: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub endpoint: Endpoint,
    pub rank: Rank,
    /// Its share among those of its rank.
    pub weight: u32,
}

impl Targets {
    pub fn new(mut all: Vec<Target>) -> Targets {
        // Servers shuffle their records. The order for a seed must outlast a refresh.
        all.sort_by_key(|it| (it.rank, it.endpoint.address));
        let mut kept: Vec<Target> = Vec::new();
        for target in all {
            if kept.len() < MAX_KEPT && kept.iter().all(|it| it.endpoint != target.endpoint) {
                kept.push(target);
            }
        }
        Targets(kept)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// By rank, and within one by a weighted draw. The same seed gives the same order.
    pub fn in_order(&self, seed: u64) -> impl Iterator<Item = Endpoint> {
        let mut left: SmallVec<[&Target; MAX_KEPT]> = self.0.iter().collect();
        let mut rng = fastrand::Rng::with_seed(seed);
        let draw = move || {
            let best = left.first()?.rank;
            let equals = &left[..left.partition_point(|it| it.rank == best)];
            let at = match equals.iter().map(|it| u64::from(it.weight)).sum() {
                0 => rng.usize(..equals.len()),
                total => {
                    let (drawn, mut sum) = (rng.u64(..total), 0);
                    equals.iter().position(|it| {
                        sum += u64::from(it.weight);
                        sum > drawn
                    })?
                }
            };
            Some(left.remove(at).endpoint)
        };
        std::iter::from_fn(draw).take(MAX_TRIED)
    }
}

/// Each one only after those before it.
impl FromIterator<Endpoint> for Targets {
    fn from_iter<I: IntoIterator<Item = Endpoint>>(endpoints: I) -> Targets {
        let ranks = (0..).map(|priority| Rank { service: 0, priority });
        let target = |(endpoint, rank)| Target { endpoint, rank, weight: 0 };
        Targets::new(endpoints.into_iter().zip(ranks).map(target).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(port: u16, (service, priority): (u16, u16), weight: u32) -> Target {
        let endpoint = format!("udp://192.0.2.1:{port}").parse().unwrap();
        Target { endpoint, rank: Rank { service, priority }, weight }
    }

    fn ports(targets: &Targets, seed: u64) -> Vec<u16> {
        targets.in_order(seed).map(|it| it.address.port()).collect()
    }

    #[test]
    fn ranks_come_in_order_and_weights_share_the_first_place() {
        let all = vec![
            target(5, (1, 0), 9),
            target(4, (0, 20), 9),
            target(3, (0, 10), 0),
            target(2, (0, 10), 1),
            target(1, (0, 10), 3),
        ];
        let targets = Targets::new(all.clone());
        let shuffled = Targets::new(all.into_iter().rev().collect());
        let mut firsts = 0;
        for seed in 0..4000 {
            let order = ports(&targets, seed);
            assert_eq!(order[2..], [3, 4, 5]);
            assert_eq!(order, ports(&shuffled, seed));
            firsts += usize::from(order[0] == 1);
        }
        assert!((2850..3150).contains(&firsts), "{firsts}");
    }

    #[test]
    fn a_long_list_is_cut_and_holds_no_server_twice() {
        let all = (1..1000).flat_map(|port| [target(port, (0, port), 0); 2]);
        assert_eq!(ports(&Targets::new(all.collect()), 7), Vec::from_iter(1..=16));
    }
}
