//! Which kind of request each exchange is.

use anyhow::{Context, Result, bail, ensure};

const MAX_WEIGHT: usize = 1000;

/// A shuffled cycle, so that the proportions are exact and no kind comes in a clump.
pub struct Cycle(Vec<u8>);

impl Cycle {
    /// From such as `cx=3,udr`. Each group stands for some of `kinds`, perhaps repeated. Returns
    /// the kinds that occur, which the cycle then counts by.
    pub fn parse<'a>(
        text: &str,
        kinds: &[&'a str],
        groups: &[(&str, &[&'a str])],
    ) -> Result<(Cycle, Vec<&'a str>)> {
        let (mut cycle, mut used) = (Vec::new(), Vec::new());
        for item in text.to_ascii_lowercase().split(',') {
            let (name, weight) = item.split_once('=').unwrap_or((item, "1"));
            let weight = weight.trim().parse().ok().filter(|it| *it <= MAX_WEIGHT);
            let weight: usize = weight.with_context(|| {
                format!("in --mix, {item:?} needs a weight from 0 to {MAX_WEIGHT}")
            })?;
            let singles = kinds.iter().map(|kind| (*kind, std::slice::from_ref(kind)));
            let known = Vec::from_iter(groups.iter().copied().chain(singles));
            let Some((_, members)) = known.iter().find(|it| it.0 == name.trim()) else {
                let names = Vec::from_iter(known.iter().map(|it| it.0)).join(", ");
                bail!("in --mix, {name:?} is not one of {names}");
            };
            for member in members.iter().filter(|_| weight > 0) {
                if !used.contains(member) {
                    used.push(*member);
                }
                let position = used.iter().position(|it| it == member).unwrap_or_default();
                cycle.extend(std::iter::repeat_n(position as u8, weight));
            }
        }
        ensure!(!cycle.is_empty(), "--mix has nothing in it");
        fastrand::Rng::with_seed(0).shuffle(&mut cycle);
        Ok((Cycle(cycle), used))
    }

    #[inline]
    pub fn kind_of(&self, serial: u64) -> usize {
        self.0[(serial % self.0.len() as u64) as usize].into()
    }
}
