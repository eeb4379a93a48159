//! Instances that an operator has drained.

use super::message::*;
use super::sessions::{INITIAL, UPDATE, ccr};
use super::world::*;
use crate::sim::ms;

#[test]
fn a_drained_instance_gets_only_what_is_bound_to_it_until_it_is_enabled() {
    with_each_worker_count(|workers| {
        let mut world = STANDBY.start(workers);
        assert_eq!(world.server_of(&ccr(1, INITIAL)), 0);
        world.sim.set_drained("hss0.ims.test", true);
        assert_eq!(world.spread(&uars(10)), [0, 10]);
        let named = Msg::uar(1).set(avp::DESTINATION_HOST, "hss0.ims.test");
        let requests = [ccr(1, UPDATE), named, ccr(2, INITIAL)];
        assert_eq!(requests.map(|it| world.server_of(&it)), [0, 0, 1]);

        world.sim.set_drained("hss0.ims.test", false);
        assert_eq!(world.spread(&uars(10)), [10, 0]);
        assert_eq!(world.sim.dials(hss_address(0)), 1);
    });
}

#[test]
fn a_registration_is_still_found_at_a_drained_instance() {
    let mut world = STANDBY.start(1);
    world.sim.set_drained("hss0.ims.test", true);
    let (asked, answer) = world.exchange(&lir("tel:+1"), |hss, request| match hss {
        0 => request.answer("hss0.ims.test", result::SUCCESS),
        _ => request.answer("hss1.ims.test", 0).without(&[avp::RESULT_CODE]).with(|it| {
            it.group(avp::EXPERIMENTAL_RESULT, |it| {
                it.u32(avp::EXPERIMENTAL_RESULT_CODE, experimental::IDENTITY_NOT_REGISTERED)
            })
        }),
    });
    assert_eq!((asked, answer.code()), (vec![1, 0], result::SUCCESS));
}

#[test]
fn a_drain_outlasts_a_restart_of_the_instance_and_a_reload_and_is_no_standby() {
    let mut world = STANDBY.start(2);
    world.sim.set_drained("hss0.ims.test", true);
    world.kill(0);
    world.revive(0);
    world.advance(ms(5000));
    world.reload(&Setup { pool: "ramp = '1s'", ..STANDBY }.config());
    assert_eq!(world.spread(&uars(10)), [0, 10]);
    world.kill(1);
    assert_eq!(world.ask(&Msg::uar(1)).code(), result::UNABLE_TO_DELIVER);
}
