#[allow(unused, reason = "a part of it is used")]
#[path = "../../src/nexthop/liveness.rs"]
mod real;

use std::rc::Rc;

use imsplane::internal::Config;
use imsplane::internal::nexthop::*;
use real::{FULL_SHARE, Liveness};

use crate::spawn;

const FIRST: Member = Member::new(0);
const SECOND: Member = Member::new(1);

/// Two instances that are up.
fn pool() -> Rc<Liveness> {
    static SPEC: std::sync::LazyLock<PoolSpec> = std::sync::LazyLock::new(|| {
        let text = "sip.listen = ['udp://192.0.2.1:5060']
            sip.trust = ['192.0.2.0/24']
            [[sip.pool]]
            name = 'core'
            instances = [{ connect = 'udp://192.0.2.2:5060' }, { connect = 'udp://192.0.2.3:5060' }]";
        // A thread of the model has too small a stack for the parser, or for what it returns.
        let parse = move || Config::parse("loom.toml", text.as_bytes()).unwrap().0;
        std::thread::spawn(move || parse().sip.unwrap().pools[0].spec()).join().unwrap()
    });
    Rc::new(Liveness::new(SPEC.clone()))
}

pub fn one_of_two_workers_takes_an_instance_down() {
    let pool = pool();
    let other = spawn(&pool, |pool| pool.take_down(FIRST, true));
    let did = pool.take_down(FIRST, false);
    assert_ne!(did, other.join().unwrap());
    let health = pool.health(FIRST);
    assert_eq!((health.is_alive(), health.failures, health.penalised), (false, 1, !did));
}

pub fn a_step_of_the_ramp_cannot_undo_a_failure() {
    let pool = pool();
    assert!(pool.raise(FIRST, pool.health(FIRST), 1));
    let saw = pool.health(FIRST);
    let other = spawn(&pool, |pool| pool.take_down(FIRST, false));
    pool.raise(FIRST, saw, 2);
    pool.retire(FIRST);
    assert!(other.join().unwrap());
    assert!(!pool.health(FIRST).is_alive());
}

/// A worker reads the words only when the count has moved, so it would never catch up.
pub fn whoever_has_seen_the_count_of_changes_sees_the_changes() {
    let pool = pool();
    for member in [FIRST, SECOND] {
        spawn(&pool, move |pool| pool.take_down(member, false));
    }
    let changes = pool.changes();
    let down = pool.members().filter(|&member| !pool.health(member).is_up()).count();
    assert!(down as u64 >= changes);
}

pub fn a_short_outage_is_not_missed() {
    let pool = pool();
    spawn(&pool, |pool| {
        pool.take_down(FIRST, false);
        assert!(pool.raise(FIRST, pool.health(FIRST), FULL_SHARE));
    });
    let (changes, health) = (pool.changes(), pool.health(FIRST));
    assert!(changes == 0 || health.failures == 1);
    assert!(changes < 2 || health.is_up());
}
