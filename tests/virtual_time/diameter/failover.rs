//! Instances that die, freeze, dawdle or say that they are busy.

use std::time::Duration;

use proptest::prelude::*;

use super::message::*;
use super::world::*;
use crate::sim::ms;

fn end_to_end_ids(messages: &[Msg]) -> Vec<u32> {
    let mut ids: Vec<_> = messages.iter().map(|it| it.header().end_to_end).collect();
    ids.sort_unstable();
    ids
}

#[test]
fn a_lost_link_moves_its_requests_at_once_with_the_t_flag() {
    with_each_worker_count(|workers| {
        let mut world = STANDBY.start(workers);
        world.hss[0].mood = Mood::Holding;
        let requests = uars(50);
        world.send_all(&requests);
        assert!(world.hss[0].take().iter().all(|it| !it.has(flag::RETRANSMITTED)));
        world.kill(0);
        let moved = world.hss[1].take();
        assert_eq!(end_to_end_ids(&moved), end_to_end_ids(&requests));
        for request in moved {
            assert!(request.has(flag::RETRANSMITTED));
            assert_eq!(request.texts(avp::DESTINATION_HOST), ["hss1.ims.test"]);
            assert_eq!(request.texts(avp::ROUTE_RECORD), ["icscf.ims.test"]);
        }
        assert_eq!(world.codes_for(&requests), [result::SUCCESS; 50]);
        assert_eq!((world.count("failovers"), world.sim.elapsed()), (50, Duration::ZERO));
    });
}

#[test]
fn a_frozen_instance_loses_its_traffic_in_the_answer_timeout_and_its_link_by_the_watchdog() {
    with_each_worker_count(|workers| {
        let mut world = Setup { diameter: "watchdog = '6s'", ..STANDBY }.start(workers);
        let link = world.hss[0].conn.unwrap();
        world.hss[0].mood = Mood::Frozen;
        let requests = uars(10);
        world.send_all(&requests);
        world.advance(ms(499));
        assert_eq!(world.clients[0].take(), []);
        world.advance(ms(1));
        assert_eq!(world.codes_for(&requests), [result::SUCCESS; 10]);
        assert_eq!(world.server_of(&Msg::uar(0)), 1);

        world.advance(ms(11_000));
        assert!(!world.sim.is_closed(link));
        world.advance(ms(13_000));
        assert!(world.sim.is_closed(link) && world.drops("watchdog_expired") == 1);
        world.revive(0);
        world.advance(ms(8000));
        assert_eq!(world.server_of(&Msg::uar(0)), 0);
    });
}

#[test]
fn an_instance_that_freezes_while_idle_is_found_by_probes_and_returns_when_it_thaws() {
    with_each_worker_count(|workers| {
        let mut world = STANDBY.start(workers);
        world.hss[0].mood = Mood::Frozen;
        world.advance(ms(900));
        assert_eq!(world.server_of(&Msg::uar(0)), 1);
        world.advance(ms(3000));
        // The answers to its backlog of probes prove nothing.
        world.hss[0].mood = SERVING;
        world.pump();
        assert!(!world.is_up(0));
        world.advance(ms(1000));
        assert!(world.is_up(0) && world.sim.dials(hss_address(0)) == 1);
    });
}

#[test]
fn an_instance_that_answers_only_watchdogs_is_taken_out_and_its_late_answers_dropped() {
    with_each_worker_count(|workers| {
        let mut world = STANDBY.start(workers);
        world.hss[0].mood = Mood::Holding;
        let requests = uars(12);
        for request in &requests {
            world.client_sends(0, request);
            world.advance(ms(100));
        }
        assert!(!world.is_up(0) && world.sim.logged("several requests in a row"));
        assert_eq!(world.codes_for(&requests), [result::SUCCESS; 12]);
        assert_eq!(world.count("timeouts"), 3);

        // The slots of those requests are now in use again.
        world.hss[1].mood = Mood::Holding;
        world.send_all(&uars(12));
        let late = world.hss[0].take();
        late.iter().for_each(|it| world.hss_sends(0, &it.answer("hss0.ims.test", result::SUCCESS)));
        assert_eq!(world.clients[0].take(), []);
        assert_eq!((late.len(), world.drops("unmatched_answer")), (7, 7));
    });
}

#[test]
fn an_answer_counts_only_once_and_only_from_the_instance_that_was_asked() {
    with_each_worker_count(|workers| {
        let mut world = STANDBY.start(workers);
        world.hss[0].mood = Mood::Holding;
        let request = [Msg::uar(0)];
        world.send_all(&request);
        let answer = world.hss[0].take_one().answer("hss0.ims.test", result::SUCCESS);
        world.hss_sends(1, &answer);
        world.client_sends(0, &answer);
        world.hss_sends(0, &answer.with_header(|it| it.end_to_end ^= 1));
        world.hss_sends(0, &answer.with_header(|it| it.hop_by_hop ^= 1 << 30));
        world.hss_sends(0, &answer.with_header(|it| it.command += 1));
        assert_eq!(world.clients[0].take(), []);
        (0..2).for_each(|_| world.hss_sends(0, &answer));
        assert_eq!(world.codes_for(&request), [result::SUCCESS]);
        assert_eq!(world.drops("unmatched_answer"), 6);
    });
}

#[test]
fn too_busy_moves_a_request_without_the_t_flag_and_is_relayed_when_all_say_so() {
    with_each_worker_count(|workers| {
        let mut world = STANDBY.start(workers);
        world.hss[0].mood = Mood::Answering(result::TOO_BUSY);
        assert_eq!(world.ask(&Msg::uar(0)).code(), result::SUCCESS);
        assert!(!world.hss[1].take_one().has(flag::RETRANSMITTED));

        let repeated = Msg::uar(0).with_header(|it| it.flags |= flag::RETRANSMITTED);
        assert_eq!(world.ask(&repeated).code(), result::SUCCESS);
        assert!(world.hss[1].take_one().has(flag::RETRANSMITTED));

        world.hss[1].mood = Mood::Answering(result::TOO_BUSY);
        let request = Msg::uar(0);
        assert_eq!(world.ask(&request), request.answer("hss.ims.test", result::TOO_BUSY));
        assert!(world.is_up(0) && world.is_up(1));
    });
}

#[test]
fn any_other_failure_code_is_the_answer() {
    let mut world = STANDBY.start(1);
    for code in [result::UNABLE_TO_DELIVER, result::UNABLE_TO_COMPLY] {
        world.hss[0].mood = Mood::Answering(code);
        assert_eq!(world.ask(&Msg::uar(0)).code(), code);
    }
    assert_eq!(world.hss[1].take(), []);
}

#[test]
fn with_no_instance_left_the_answer_is_3002() {
    with_each_worker_count(|workers| {
        let mut world = TWO.start(workers);
        world.hss.iter_mut().for_each(|hss| hss.mood = Mood::Holding);
        let requests = uars(10);
        world.send_all(&requests);
        (0..2).for_each(|hss| world.kill(hss));
        assert_eq!(world.codes_for(&requests), [result::UNABLE_TO_DELIVER; 10]);
        world.ask(&requests[0]).assert_refuses(&requests[0], result::UNABLE_TO_DELIVER);
    });
}

#[test]
fn max_attempts_counts_live_instances_only() {
    with_each_worker_count(|workers| {
        let instances = &["", ", priority = 1", ", priority = 2", ", priority = 3"];
        let mut world = Setup { pool: "max_attempts = 2", instances, ..TWO }.start(workers);
        world.hss.iter_mut().for_each(|hss| hss.mood = Mood::Holding);
        let request = [Msg::uar(0)];
        world.send_all(&request);
        world.kill(0);
        world.advance(ms(1000));
        assert_eq!(world.codes_for(&request), [result::UNABLE_TO_DELIVER]);
        assert_eq!(world.hss.iter().map(|it| it.inbox.len()).collect::<Vec<_>>(), [1, 1, 1, 0]);
    });
}

#[test]
fn answers_that_arrived_during_our_own_stall_are_not_taken_for_missing() {
    let mut world = STANDBY.start(1);
    world.hss[0].mood = Mood::Holding;
    let requests = uars(5);
    world.send_all(&requests);
    for seen in world.hss[0].take() {
        let answer = seen.answer("hss0.ims.test", result::SUCCESS);
        world.sim.queue_write(world.hss[0].conn.unwrap(), &answer.0);
    }
    world.sim.stall(ms(3000));
    world.pump();
    assert_eq!(world.codes_for(&requests), [result::SUCCESS; 5]);
    assert!(world.count("failovers") == 0 && world.is_up(0) && world.is_up(1));
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn whatever_the_instances_do_each_request_gets_one_answer(
        workers in 1..=4_usize,
        steps in prop::collection::vec((0..3_usize, 0..6, 0..6_usize, 0..700_u64), 1..25),
    ) {
        let (mut world, mut requests) = (THREE.start(workers), Vec::new());
        for (hss, fate, count, pause) in steps {
            let more: Vec<_> = (0..count).map(|n| Msg::uar(requests.len() + n)).collect();
            world.send_all(&more);
            requests.extend(more);
            match fate {
                0 if world.hss[hss].conn.is_some() => world.kill(hss),
                1 => world.hss[hss].mood = Mood::Frozen,
                2 => world.hss[hss].mood = Mood::Holding,
                3 => world.hss[hss].mood = Mood::Answering(result::TOO_BUSY),
                _ => world.revive(hss),
            }
            world.advance(ms(pause));
        }
        (0..3).for_each(|hss| world.revive(hss));
        world.advance(ms(20_000));
        world.codes_for(&requests);
        prop_assert!((0..3).all(|hss| world.is_up(hss)));
    }
}

#[test]
fn a_pool_can_be_spared_the_t_flag() {
    let mut world = Setup { pool: "t_flag = false", ..STANDBY }.start(1);
    world.hss[0].mood = Mood::Holding;
    world.client_sends(0, &Msg::uar(1));
    world.kill(0);
    assert!(!world.hss[1].take_one().has(flag::RETRANSMITTED));
    assert_eq!(world.clients[0].take_one().code(), result::SUCCESS);
}
