//! The target that `FUZZ_TARGET` names, under libFuzzer. Its seeds are first written to `FUZZ_SEEDS`.

#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use imsplane_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").expect("run.sh sets it");
    TARGETS.iter().find(|it| it.name == name).expect("there is a target of that name")
});

fn write_seeds() {
    let folder = env::var("FUZZ_SEEDS").expect("run.sh sets it");
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(format!("{folder}/seed-{number}"), seed).expect("run.sh has made the folder");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| (TARGET.check)(input));
