//! Orders during which a phone, a node or the CFS itself fails.

use super::*;

#[test]
fn a_user_whose_move_fails_keeps_working_on_the_old_scscf_with_the_hss_put_back() {
    for hss in ["", "cfs = []"] {
        let mut town = town(core().with("hss", hss), vec![phone(); 2]);
        town.world.set_weather(|it| {
            match it.from == CFS.at && it.to.ip().to_string() == "198.51.100.1" {
                true => Fate::Lost,
                false => Fate::Arrives,
            }
        });
        let order = town.carry_out(terms("scscf1", &[]));
        assert_eq!((order.moved, town.account(&order)), (1, vec![(uri(0), Reason::NoAnswer)]));
        town.see_that_they_can_call_each_other(1, 0);
        town.with(0, Ue::register);
        town.run(ms(100), ms(20));
        assert_eq!(town.users_at(SCSCF1), [0], "{hss}");
    }
}

#[test]
fn a_target_that_dies_unnoticed_costs_nobody_their_service_or_their_call() {
    for (source, target) in [("pcscf", "pcscf3"), ("scscf1", "scscf2")] {
        let mut town = town(core(), vec![phone(); 2]);
        town.connect(&[(0, 1)]);
        let id = town
            .order(NewOrder { idle_first: Some(false), ..terms(source, &[(target, None)]) })
            .unwrap()
            .id;
        town.world.set_frozen(target, true);
        let order = town.see_out(id);
        assert_eq!((order.moved, order.stayed, order.fell_short()), (0, 2, true));
        town.hang_up_and_see_no_call_dropped(&[(0, 1)]);
        town.see_that_they_can_call_each_other(0, 1);
        assert_eq!(town.census(), counts([("pcscf", 2), ("scscf1", 2)]));
    }
}

#[test]
fn everyone_leaves_a_dead_node_and_their_calls_survive() {
    for node in ["pcscf", "scscf1"] {
        let mut town = town(core(), vec![phone(); 5]);
        town.connect(&[(0, 1), (4, 2)]);
        town.world.crash(node);
        let order =
            town.carry_out(NewOrder { cause: Cause::Failure, pace: Some(4), ..terms(node, &[]) });
        assert_eq!((order.moved, order.stayed), (5, 0), "{order:?}");
        town.run(secs(2), ms(50));
        town.hang_up_and_see_no_call_dropped(&[(0, 1), (4, 2)]);
    }
}

#[test]
fn another_cfs_resumes_the_order_of_one_that_dies_or_freezes_and_the_two_never_both_run_it() {
    for (source, is_killed) in
        [("pcscf", true), ("scscf1", true), ("pcscf", false), ("scscf1", false)]
    {
        let mut town = town(core(), vec![phone(); 10]);
        town.connect(&[(0, 9)]);
        // So that some moves are under way at any instant.
        town.world.set_weather(|_| Fate::Delayed(ms(20)));
        let id = town.order(NewOrder { pace: Some(4), ..drain(source) }).unwrap().id;
        town.run(ms(1200), ms(10));
        assert!(town.world.metric("cfs", "cfs_open_moves") > 0);
        let before = town.world.metric("cfs", "cfs_users_moved_total");
        if is_killed {
            town.world.crash("cfs")
        } else {
            town.world.set_frozen("cfs", true)
        }
        town.run(ms(4500), ms(10));
        town.world.record.clear();
        if is_killed {
            town.world.restart("cfs")
        } else {
            town.world.set_frozen("cfs", false)
        }

        let order = town.see_out(id);
        assert_eq!((order.moved, order.stayed, order.gone), (10, 0, 0));
        assert_eq!(town.world.metric("cfs2", "cfs_users_moved_total"), 10 - before);
        assert!(
            !town.world.desk("cfs").is_active() && town.world.record.kinds("cfs", "dra").is_empty()
        );
        town.world.set_weather(|_| Fate::Arrives);
        town.world.crash(source);
        town.hang_up_and_see_no_call_dropped(&[(0, 9)]);
    }
}

#[test]
fn a_call_that_is_on_its_way_while_either_party_moves_is_made() {
    for (source, head_start) in
        ["pcscf", "scscf1"].into_iter().flat_map(|it| (0..12).map(move |n| (it, n)))
    {
        let mut town = town(core(), vec![phone(); 2]);
        town.world.set_weather(|_| Fate::Delayed(ms(7)));
        let id = town.order(NewOrder { idle_first: Some(false), ..terms(source, &[]) }).unwrap().id;
        town.run_until(secs(1), ms(5), |it| it.world.metric("cfs", "cfs_open_moves") > 0);
        town.run(ms(9 * head_start), ms(1));
        let call = town.call(0, 1);
        town.run(secs(1), ms(1));
        let events = &town.agents[0].events;
        assert!(events.contains(&Event::Established(call)), "{source} {head_start}: {events:?}");
        town.agents.iter_mut().for_each(|agent| agent.events.clear());
        assert_eq!(town.see_out(id).moved, 2);
        town.run(secs(3), ms(10));
        town.world.set_weather(|_| Fate::Arrives);
        town.world.crash(source);
        town.hang_up_and_see_no_call_dropped(&[(0, 1)]);
    }
}

#[test]
fn with_no_hss_an_scscf_keeps_its_users_and_no_phone_is_disturbed() {
    let mut town = town(core(), vec![phone()]);
    town.world.crash("dra");
    let order = town.carry_out(terms("scscf1", &[]));
    assert_eq!(town.account(&order), [(uri(0), Reason::HssRefused)]);
    assert_eq!(town.world.record.kinds("cfs", "198.51.100.1"), [""; 0]);
}

#[test]
fn a_contact_outside_the_phones_networks_is_sent_nothing() {
    let mut town = town(core().with("cfs", "phones = ['198.51.100.2']"), vec![phone(); 2]);
    let order = town.carry_out(terms("pcscf", &[]));
    assert_eq!((order.moved, town.account(&order)), (1, vec![(uri(0), Reason::NoLcf)]));
    assert_eq!(town.world.record.kinds("cfs", "198.51.100.1"), [""; 0]);
}

#[test]
fn two_phones_that_stay_after_all_do_not_replace_each_others_dialogs_for_ever() {
    let mut town = town(core(), vec![phone(); 2]);
    let hurried = |from, to| NewOrder { idle_first: Some(false), ..terms(from, &[(to, None)]) };
    assert_eq!(town.carry_out(hurried("scscf1", "scscf2")).moved, 2);
    town.world.set_weather(|it| match it.to == PCSCF3.at && it.from != CFS.at {
        true => Fate::Lost,
        false => Fate::Arrives,
    });
    assert_eq!(town.carry_out(hurried("pcscf", "pcscf3")).stayed, 2);
    town.world.record.clear();
    town.see_that_they_can_call_each_other(1, 0);
    assert_eq!(
        town.world.record.path_of("INVITE").iter().filter(|it| it.starts_with("198")).count(),
        2
    );
}
