//! The whole core, with phones that call each other while nodes crash, freeze and are cut off, and
//! datagrams are lost, doubled and delayed. Then the faults stop, and all must be well again.
//!
//! `IMSPLANE_SEEDS=10000` or `5000..10000` runs other seeds. `IMSPLANE_SEED=17` replays one, and
//! prints its faults and messages.

mod checks;
mod faults;
mod ledger;
mod orders;
mod setting;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::Mutex;
use std::thread;

use faults::Faults;

use super::rig::*;
use super::town::Town;

const SEEDS: u64 = 200;
const SEEDS_WITH_ORDERS: u64 = 20;
/// Longer than a SIP transaction, and than the HSS's pause between two attempts.
const CALM: u64 = 45;

/// Returns a digest of every datagram.
fn run(seed: u64, moves_users: bool, is_traced: bool) -> u64 {
    let (mut town, holds_calls) = setting::town(seed, moves_users, is_traced);
    let mut faults = Faults::start(&mut town, moves_users);
    let ledger = faults.ledger.clone();
    for _ in 0..town.random.u8(4..16) {
        if town.random.bool() {
            faults.strike(&mut town);
        }
        town.act();
        if moves_users {
            orders::give_one(&mut town, faults.running_cfs());
        }
        let longest = [20, 700, 3000][town.random.usize(..3)];
        let pause = ms(town.random.u64(..longest));
        town.run(pause, ms(50));
    }
    faults.end(&mut town);
    if moves_users {
        orders::each_ends_with_a_true_account(&mut town);
    }
    town.hang_up();
    town.run(secs(CALM), secs(3));

    checks::everyone_can_call_and_be_called(&mut town, holds_calls);
    checks::the_hss_and_the_scscfs_agree(&mut town);
    if moves_users {
        orders::the_cfd_comes_to_agree(&mut town);
    }
    checks::nothing_is_left(&mut town);
    if moves_users {
        orders::nothing_is_left(&town);
    }
    checks::each_request_had_one_answer(&town, &ledger.borrow());
    ledger.borrow().digest
}

fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("IMSPLANE_SEEDS") else { return 0..usual };
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    let number = |text: &str| text.parse().expect("IMSPLANE_SEEDS is a count, or FIRST..END");
    number(first)..number(end)
}

#[test]
fn service_comes_back_once_the_faults_stop() {
    run_all(seeds(SEEDS), false);
}

#[test]
fn users_are_moved_among_the_faults_and_keep_their_service() {
    run_all(seeds(SEEDS_WITH_ORDERS), true);
}

fn run_all(seeds: Range<u64>, moves_users: bool) {
    if let Ok(seed) = std::env::var("IMSPLANE_SEED") {
        run(seed.parse().expect("IMSPLANE_SEED is a number"), moves_users, true);
        return;
    }
    let (waiting, failed) = (Mutex::new(seeds.clone()), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().next();
    let work = || {
        for seed in std::iter::from_fn(next) {
            if catch_unwind(|| run(seed, moves_users, false)).is_err() {
                eprintln!("replay that with IMSPLANE_SEED={seed}");
                failed.lock().unwrap().push(seed);
            }
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    let failed = failed.into_inner().unwrap();
    assert!(failed.is_empty(), "of seeds {seeds:?}, these failed: {failed:?}");
    println!("seeds {seeds:?} passed");
}

#[test]
fn the_seeds_that_have_found_rare_faults_pass() {
    // Forgotten answers, 200s that outlived their registrations, and a thawed S-CSCF's stale MAR.
    for seed in [1415, 1755, 1126, 1482, 3538, 4285] {
        eprintln!("IMSPLANE_SEED={seed}");
        run(seed, false, false);
    }
}

#[test]
fn a_seed_sends_the_same_bytes_each_time() {
    let digest = |seed| run(seed, false, false);
    let first = digest(1);
    assert_eq!(first, digest(1));
    assert_ne!(first, digest(2));
}
