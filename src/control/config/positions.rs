//! Arranging a new file's pools and instances so that each keeps the position that it has.
//!
//! Requests in flight, sessions, probes and hand-offs all name an instance by its position. So one
//! that leaves the file keeps its place, which goes to another only when a list has no room left.

use super::{Located, Name};
use crate::nexthop::{MAX_MEMBERS, Standing};

pub trait Instance: Clone {
    fn standing(&self) -> Standing;
    fn with_standing(&self, standing: Standing) -> Self;
    /// Whether a connection to the one would do for the other.
    fn is_same(&self, other: &Self) -> bool;
}

pub trait Pool: Clone {
    type Instance: Instance;
    const MOST: usize;

    fn name(&self) -> &Located<Name>;
    fn instances(&self) -> &[Self::Instance];
    fn set_instances(&mut self, instances: Vec<Self::Instance>);
    /// Its place in the file, once that may differ from its position.
    fn rank(&self) -> usize;
    fn set_rank(&mut self, rank: usize);

    fn is_serving(&self) -> bool {
        self.instances().iter().any(|it| it.standing() == Standing::Serving)
    }

    fn is_gone(&self) -> bool {
        self.instances().iter().all(|it| it.standing().is_gone())
    }
}

/// The positions of the pools that serve, in the order of the file.
pub fn serving(pools: &[impl Pool]) -> Vec<usize> {
    let mut order = Vec::from_iter((0..pools.len()).filter(|&at| pools[at].is_serving()));
    order.sort_by_key(|&at| pools[at].rank());
    order
}

/// The first with this name, but one that has left only if no other has it.
pub fn named(pools: &[impl Pool], name: &Name) -> Option<usize> {
    let all = (0..pools.len()).filter(|&at| **pools[at].name() == *name);
    all.min_by_key(|&at| !pools[at].is_serving())
}

/// Adds the newcomers of `wanted` to `running`, as joining, and adds those that it lacks to `wanted`,
/// as leaving in this `edition`. Both then have the same positions. Fails with the pool that has no room.
pub fn align<P: Pool>(
    running: &mut Vec<P>,
    wanted: &mut Vec<P>,
    edition: u64,
) -> Result<(), Located<Name>> {
    let has_name = |a: &P, b: &P| **a.name() == **b.name();
    let serves_by_name = |a: &P, b: &P| a.is_serving() && has_name(a, b);
    // A pool that is renamed keeps its connections, even if its new name has been another's.
    let shares_an_instance = |a: &P, b: &P| {
        a.is_serving() && a.instances().iter().any(|a| b.instances().iter().any(|b| a.is_same(b)))
    };
    let gone_since = |pool: &P| {
        let all = pool.instances().iter().map(|it| it.standing().gone_since());
        all.collect::<Option<Vec<_>>>()?.into_iter().max()
    };
    let likenesses: [Likeness<'_, P>; 3] = [&serves_by_name, &shares_an_instance, &has_name];
    let ranks = place(running, wanted, P::MOST, &likenesses, gone_since)
        .map_err(|rank| wanted[rank].name().clone())?;

    let mut arranged = Vec::new();
    for (at, rank) in ranks.into_iter().enumerate() {
        let mut before = running.get(at).map_or(Vec::new(), |pool| pool.instances().to_vec());
        let mut after = rank.map_or(Vec::new(), |rank| wanted[rank].instances().to_vec());
        let mut pool = rank.map_or_else(|| running[at].clone(), |rank| wanted[rank].clone());
        align_instances(&mut before, &mut after, edition).ok_or_else(|| pool.name().clone())?;
        pool.set_rank(rank.unwrap_or(usize::MAX));
        match running.get_mut(at) {
            Some(old) if old.is_gone() => *old = pool.clone(),
            Some(_) => {}
            None => running.push(pool.clone()),
        }
        running[at].set_instances(before);
        pool.set_instances(after);
        arranged.push(pool);
    }
    *wanted = arranged;
    Ok(())
}

/// Lets go of the instances that began to leave in this `edition`.
pub fn dismiss<P: Pool>(pools: &mut [P], edition: u64) {
    let step = |it: &P::Instance| match it.standing() {
        Standing::Leaving(since) if since == edition => it.with_standing(Standing::Gone(since)),
        _ => it.clone(),
    };
    for pool in pools {
        pool.set_instances(pool.instances().iter().map(step).collect());
    }
}

fn align_instances<I: Instance>(
    running: &mut Vec<I>,
    wanted: &mut Vec<I>,
    edition: u64,
) -> Option<()> {
    let gone_since = |it: &I| it.standing().gone_since();
    let ranks = place(running, wanted, MAX_MEMBERS, &[&I::is_same], gone_since).ok()?;
    let mut arranged = Vec::new();
    for (at, rank) in ranks.into_iter().enumerate() {
        let Some(instance) = rank.map(|rank| &wanted[rank]) else {
            arranged.push(match running[at].standing() {
                Standing::Serving => running[at].with_standing(Standing::Leaving(edition)),
                _ => running[at].clone(),
            });
            continue;
        };
        let joining = instance.with_standing(Standing::Joining);
        match running.get_mut(at) {
            Some(old) if old.standing().is_gone() => *old = joining,
            Some(_) => {}
            None => running.push(joining),
        }
        arranged.push(instance.clone());
    }
    *wanted = arranged;
    Some(())
}

type Likeness<'a, T> = &'a dyn Fn(&T, &T) -> bool;

/// For each position, which of `wanted` gets it: the first that is alike, or else a newcomer. Fails
/// with the one for which there is none.
fn place<T>(
    running: &[T],
    wanted: &[T],
    most: usize,
    likenesses: &[Likeness<'_, T>],
    gone_since: impl Fn(&T) -> Option<u64>,
) -> Result<Vec<Option<usize>>, usize> {
    let mut ranks = vec![None; running.len()];
    let mut homeless = Vec::from_iter(0..wanted.len());
    for is_like in likenesses {
        homeless.retain(|&rank| {
            let fits = |&at: &usize| ranks[at].is_none() && is_like(&running[at], &wanted[rank]);
            (0..running.len()).find(fits).map(|at| ranks[at] = Some(rank)).is_none()
        });
    }
    for rank in homeless {
        if ranks.len() < most {
            ranks.push(Some(rank));
        } else {
            let free = (0..running.len()).filter(|&at| ranks[at].is_none());
            let oldest = free.filter_map(|at| Some((gone_since(&running[at])?, at))).min();
            ranks[oldest.ok_or(rank)?.1] = Some(rank);
        }
    }
    Ok(ranks)
}
