//! Each target on its seeds, and on the same damaged copies of them in every run.

use fastrand::Rng;
use imsplane_fuzz::TARGETS;

fn damaged(rng: &mut Rng, seed: &[u8]) -> Vec<u8> {
    let mut input = seed.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..=input.len());
        let end = (at + rng.usize(..3)).min(input.len());
        input.splice(at..end, (0..rng.usize(..3)).map(|_| rng.u8(..)).collect::<Vec<_>>());
    }
    input
}

#[test]
fn no_target_finds_a_fault() {
    let rng = &mut Rng::with_seed(4475);
    for target in TARGETS {
        for seed in (target.seeds)() {
            (target.check)(&seed);
            (0..100).for_each(|_| (target.check)(&damaged(rng, &seed)));
        }
    }
}
