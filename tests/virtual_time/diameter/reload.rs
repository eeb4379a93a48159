//! A new configuration for a node that is running.

use super::message::*;
use super::sessions::{INITIAL, UPDATE, ccr};
use super::world::*;
use crate::sim::ms;

/// A pool for each name and list of instances. `before` has more keys for `[diameter]`.
fn config(before: &str, list: &[(&str, &[usize])]) -> String {
    let instance = |&n: &usize| {
        format!("{{ host = 'hss{n}.ims.test', connect = 'tcp://{}' }},", hss_address(n))
    };
    let pool = |(host, instances): &(&str, &[usize])| {
        let instances = String::from_iter(instances.iter().map(instance));
        format!("[[diameter.pool]]\nhost = '{host}.ims.test'\ninstances = [{instances}]\n")
    };
    pools(before, &[], &String::from_iter(list.iter().map(pool)))
}

fn of(instances: &[usize]) -> String {
    config("", &[("hss", instances)])
}

/// Four instances listen, whether or not the file has them.
fn start(config: &str, workers: usize) -> World {
    let mut world = World::new(config, workers, 4);
    world.pump();
    world.join("icscf.ims.test");
    world
}

fn has_had_a_dpr(peer: &Peer) -> bool {
    peer.base.iter().any(|it| it.header().command == command::DISCONNECT_PEER)
}

fn answer_all(world: &mut World, hss: usize) {
    for request in world.hss[hss].take() {
        world.hss_sends(hss, &request.answer(&format!("hss{hss}.ims.test"), result::SUCCESS));
    }
}

#[test]
fn a_removed_instance_answers_what_it_has_before_it_is_let_go_and_no_other_is_touched() {
    with_each_worker_count(|workers| {
        let mut world = start(&of(&[0, 1]), workers);
        world.hss[0].mood = Mood::Holding;
        let requests = uars(20);
        world.send_all(&requests);
        assert!(!world.hss[0].inbox.is_empty());

        let report = world.reload(&of(&[2, 1]));
        assert_eq!(report.changed, ["diameter.pool"]);
        assert_eq!(report.added, ["hss2.ims.test of pool hss.ims.test"]);
        assert_eq!(report.removed, ["hss0.ims.test of pool hss.ims.test"]);
        world.advance(ms(300));
        answer_all(&mut world, 0);
        assert_eq!(world.codes_for(&requests), [result::SUCCESS; 20]);
        assert_near(&world.spread(&uars(100)), &[0, 50, 50, 0], 15);
        assert!(world.hss[0].inbox.is_empty() && !has_had_a_dpr(&world.hss[0]));

        world.advance(ms(10_000));
        assert!(has_had_a_dpr(&world.hss[0]) && world.sim.is_closed(world.hss[0].conn.unwrap()));
        assert_eq!([0, 1, 2].map(|it| world.sim.dials(hss_address(it))), [1; 3]);
        assert!(
            !world.is_closed(0)
                && !world.sim.logged("is down")
                && !world.sim.logged("no connection")
        );
        assert_eq!((world.count("failovers"), world.count("timeouts")), (0, 0));
    });
}

#[test]
fn the_old_file_decides_until_the_new_instances_have_connected() {
    with_each_worker_count(|workers| {
        for wanted in [of(&[1]), config("", &[("other", &[1])])] {
            let mut world = start(&of(&[0]), workers);
            world.hss[1].mood = Mood::Frozen;
            world.sim.begin_reload(&wanted).unwrap();
            world.advance(ms(1000));
            assert_eq!(world.server_of(&unaddressed(1)), 0);
            world.hss[1].mood = SERVING;
            world.pump();
            assert_eq!(world.sim.reloaded.as_ref().unwrap().unreachable, [""; 0]);
            assert_eq!(world.server_of(&unaddressed(1)), 1);
        }
    });
}

#[test]
fn an_instance_that_cannot_be_reached_is_named_and_joins_later() {
    let mut world = start(&of(&[0]), 2);
    world.sim.set_listening(hss_address(1), false);
    assert_eq!(world.reload(&of(&[0, 1])).unreachable, ["hss1.ims.test of pool hss.ims.test"]);
    assert_eq!(world.spread(&uars(10))[0], 10);
    world.revive(1);
    world.advance(ms(4000));
    assert!(world.is_up(1));
}

#[test]
fn users_and_sessions_stay_where_they_are_however_the_file_is_ordered() {
    with_each_worker_count(|workers| {
        let rotating = |it: String| it + "stateful = ['Gx']";
        let mut world = start(&rotating(of(&[0, 1, 2])), workers);
        let places = |world: &mut World, kind| {
            Vec::from_iter(
                (0..12).map(|n| [Msg::uar(n), ccr(n, kind)].map(|it| world.server_of(&it))),
            )
        };
        let before = places(&mut world, INITIAL);
        world.reload(
            &rotating(config("", &[("other", &[3]), ("hss", &[2, 0, 1])])).replace(
                "host = 'other.ims.test'",
                "host = 'other.ims.test'\nrealm = 'other.test'",
            ),
        );
        assert_eq!(places(&mut world, UPDATE), before);
    });
}

#[test]
fn the_first_pool_of_the_new_file_gets_what_names_only_the_realm() {
    let mut world = start(&config("", &[("a", &[0]), ("b", &[1])]), 1);
    assert_eq!(world.server_of(&unaddressed(1)), 0);
    world.reload(&config("", &[("b", &[1]), ("a", &[0])]));
    assert_eq!(world.server_of(&unaddressed(1)), 1);
}

#[test]
fn a_renamed_pool_keeps_its_connections() {
    let mut world = start(&of(&[0, 1]), 2);
    let report = world.reload(&config("", &[("new", &[0, 1])]));
    assert_eq!((report.added.len(), report.removed.len()), (0, 0));
    assert_eq!(world.ask(&unaddressed(1)).text(avp::ORIGIN_HOST), "new.ims.test");
    assert_eq!([0, 1].map(|it| world.sim.dials(hss_address(it))), [1, 1]);
}

#[test]
fn an_instance_that_changes_its_address_serves_throughout() {
    let mut world = start(&of(&[0]), 4);
    world.hss[1].host = "hss0.ims.test".into();
    world.reload(&of(&[0]).replace("10.2.0.1", "10.2.0.2"));
    assert_eq!(world.server_of(&Msg::uar(1)), 1);
    world.advance(ms(3000));
    assert!(has_had_a_dpr(&world.hss[0]) && world.is_up(0));
    assert_eq!(world.server_of(&Msg::uar(1).set(avp::DESTINATION_HOST, "hss0.ims.test")), 1);
}

#[test]
fn a_dead_instance_stays_down_and_a_probe_in_flight_gets_the_new_timeout() {
    let patient = |timeout| format!("{}probe_timeout = '{timeout}'", of(&[0, 1]));
    let mut world = start(&patient("60s"), 2);
    world.kill(0);
    world.hss[1].mood = Mood::Mute;
    world.advance(ms(1000));
    assert!(world.is_up(1));
    world.reload(&patient("1s"));
    assert!(!world.is_up(0) && world.is_up(1));
    world.advance(ms(500));
    assert!(!world.is_up(1));
}

#[test]
fn a_client_that_is_struck_off_is_disconnected_and_a_new_one_is_let_in() {
    with_each_worker_count(|workers| {
        let mut world = start(&of(&[0]), workers);
        let (edge, other) = (world.join("edge.ims.test"), world.join("other.ims.test"));
        let wanted = of(&[0]).replace(
            "{ host = '*.ims.test', from = '10.1.0.0/16' }",
            "{ host = 'icscf.ims.test', from = '10.1.0.0/16' }, { host = 'mme.epc.test', from = '10.1.0.1' }",
        );
        assert_eq!(world.reload(&wanted).changed, ["diameter.clients"]);
        assert_eq!([0, edge, other].map(|it| world.is_closed(it)), [false, false, true]);
        assert!(has_had_a_dpr(&world.clients[other]) && world.sim.logged("no longer lets it in"));
        world.join("mme.epc.test");
        assert_eq!(world.sim.metric("diameter_clients"), 3);
    });
}

#[test]
fn a_new_limit_counts_the_requests_that_wait_already_and_lifting_it_leaks_no_place() {
    with_each_worker_count(|workers| {
        let limited = of(&[0]) + "max_in_flight = 5";
        let mut world = start(&of(&[0]), workers);
        world.hss[0].mood = Mood::Holding;
        let offer = |world: &mut World, count, config: &str| {
            world.send_all(&uars(count));
            world.reload(config);
            world.send_all(&uars(8));
            let held = world.hss[0].inbox.len();
            answer_all(world, 0);
            held
        };
        assert_eq!(offer(&mut world, 3, &limited), 5);
        assert_eq!(offer(&mut world, 8, &of(&[0])), 13);
        assert_eq!(offer(&mut world, 0, &limited), 5);
    });
}

#[test]
fn an_answer_is_edited_by_the_file_that_edited_its_request() {
    let editing = |text| {
        of(&[0])
            + &format!("[[diameter.edit]]\nanswer = [{{ add = 'Error-Message', text = '{text}' }}]")
    };
    let mut world = start(&editing("first"), 1);
    world.hss[0].mood = Mood::Holding;
    for config in [editing("second"), of(&[0]), editing("third")] {
        world.client_sends(0, &Msg::uar(1));
        world.reload(&config);
    }
    answer_all(&mut world, 0);
    let answers = world.clients[0].take();
    let texts = Vec::from_iter(answers.iter().map(|it| it.texts(avp::ERROR_MESSAGE).concat()));
    assert_eq!(texts, ["first", "second", ""]);
}

#[test]
fn the_table_and_the_pools_change_together() {
    let (file, key) = table_file("imsi,pool\n00101*,b.ims.test");
    let mut world = start(&config(&key, &[("a", &[0]), ("b", &[1])]), 2);
    assert_eq!(world.server_of(&unaddressed(1)), 1);
    let wanted = config(&key, &[("a", &[0]), ("c", &[2])]);
    let errors = world.sim.begin_reload(&wanted).unwrap_err();
    assert!(errors[0].contains("b.ims.test"), "{errors:?}");

    std::fs::write(&file, "imsi,pool\n00101*,c.ims.test").unwrap();
    world.reload(&wanted);
    assert_eq!(world.server_of(&unaddressed(1)), 2);
}

#[test]
fn a_bad_file_changes_nothing_and_keys_that_need_a_restart_are_named_with_their_lines() {
    let mut world = start(&of(&[0]), 1);
    let mut refusal = |config: &str| world.sim.begin_reload(config).unwrap_err();
    assert!(refusal(&(of(&[1]) + "answer_timeout = 5"))[0].contains("error"));
    let wanted = config("max_pending = 100", &[("hss", &[1])]).replace("dra.", "new.") + "[admin]";
    assert_eq!(
        refusal(&wanted),
        [
            "test.toml:15: error: a change of [admin] needs a restart",
            "test.toml:2: error: a change of diameter.host needs a restart",
            "test.toml:11: error: a change of diameter.max_pending needs a restart",
        ]
    );
    let sctp = of(&[1]).replace("tcp://10.2", "sctp://10.2") + "source = '10.0.0.1'";
    assert!(refusal(&sctp)[0].ends_with("first use of SCTP needs a restart"));
    world.advance(ms(3000));
    assert_eq!((world.server_of(&Msg::uar(1)), world.sim.dials(hss_address(1))), (0, 0));
}

#[test]
fn positions_are_used_again_however_many_instances_come_and_go() {
    let named = |n| of(&[n % 2]).replace(&format!("'hss{}.", n % 2), &format!("'pod{n}."));
    let mut world = World::new(&named(0), 2, 2);
    for n in 0..140 {
        world.hss[n % 2].host = format!("pod{n}.ims.test");
        world.reload(&named(n));
        if n == 0 {
            world.join("icscf.ims.test");
        }
        assert_eq!(world.server_of(&Msg::uar(n)), n % 2);
        world.advance(ms(1500));
    }
    assert_eq!(world.sim.node.pools()[0].2.positions().count(), 128);
}

#[test]
fn a_pool_keeps_its_connections_when_it_takes_the_name_of_one_that_has_gone() {
    let mut world = start(&config("", &[("a", &[0]), ("b", &[1])]), 2);
    world.reload(&config("", &[("b", &[1])]));
    world.advance(ms(3000));
    let report =
        world.reload(&(config("", &[("a", &[1])]) + "[[diameter.route]]\npool = 'a.ims.test'"));
    assert_eq!((report.added.len(), report.removed.len()), (0, 0));
    assert_eq!((world.server_of(&unaddressed(1)), world.sim.dials(hss_address(1))), (1, 1));
}

#[test]
fn a_shorter_timeout_does_not_cut_off_what_waits_at_a_removed_instance() {
    let mut world = start(&(of(&[0]) + "answer_timeout = '5s'"), 2);
    world.hss[0].mood = Mood::Holding;
    let requests = uars(4);
    world.send_all(&requests);
    world.reload(&(of(&[1]) + "answer_timeout = '100ms'"));
    world.advance(ms(1000));
    assert!(!has_had_a_dpr(&world.hss[0]));
    answer_all(&mut world, 0);
    assert_eq!(world.codes_for(&requests), [result::SUCCESS; 4]);
}

#[test]
fn a_clients_first_limit_counts_the_requests_that_wait_already() {
    let mut world = start(&of(&[0]), 2);
    world.hss[0].mood = Mood::Holding;
    world.send_all(&uars(3));
    let from = "from = '10.1.0.0/16'";
    world.reload(&of(&[0]).replace(from, &format!("{from}, max_in_flight = 5")));
    for _ in 0..2 {
        world.send_all(&uars(8));
        assert_eq!(world.hss[0].inbox.len(), 5);
        answer_all(&mut world, 0);
    }
}

#[test]
fn an_instance_that_returns_is_not_blamed_for_the_end_of_its_old_connection() {
    let mut world = start(&of(&[0]), 2);
    world.reload(&of(&[1]));
    world.hss[0].mood = Mood::Mute;
    world.advance(ms(1500));
    assert!(has_had_a_dpr(&world.hss[0]));
    let old = world.hss[0].conn.take().unwrap();
    world.hss[0].mood = SERVING;
    world.reload(&of(&[0]));
    world.advance(ms(1500));
    world.sim.close(old);
    assert_eq!(world.server_of(&Msg::uar(1)), 0);
}
