//! Orders that go as planned.

use std::time::Duration;

use Amount::{Percent, Users};

use super::*;

on_both_stores!(
    users_are_split_as_ordered_and_their_calls_follow_them,
    a_cancelled_order_accounts_for_everyone
);

fn users_are_split_as_ordered_and_their_calls_follow_them(store: Store) {
    let mut town = town_on(&store, vec![phone(); 10]);
    let calls = [(0, 1), (2, 3)];
    town.connect(&calls);
    let split = terms("pcscf", &[("pcscf2", Some(Percent(60.0))), ("pcscf3", Some(Percent(40.0)))]);
    let order = town.carry_out(split);
    assert_eq!((order.moved, order.stayed, order.calls_left), (10, 0, 0));
    assert_eq!([PCSCF2, PCSCF3].map(|it| town.users_at(it).len()), [6, 4]);

    let order = town.carry_out(drain("scscf1"));
    assert_eq!((order.moved, order.fell_short(), town.account(&order)), (10, false, vec![]));
    assert_eq!(town.census(), counts([("pcscf2", 6), ("pcscf3", 4), ("scscf2", 10)]));
    assert_eq!(town.world.metric("scscf1", "scscf_users"), 0);
    ["pcscf", "scscf1"].iter().for_each(|it| town.world.crash(it));
    town.hang_up_and_see_no_call_dropped(&calls);
}

fn a_cancelled_order_accounts_for_everyone(store: Store) {
    let mut town = town_on(&store, vec![phone(); 12]);
    let id = town.order(NewOrder { pace: Some(2), ..drain("pcscf") }).unwrap().id;
    town.run(ms(2100), ms(20));
    assert_eq!(town.world.desk("cfs").cancel(id).unwrap().state, State::Cancelling);
    let order = town.see_out(id);
    assert!(order.state == State::Cancelled && (4..=5).contains(&order.moved), "{order:?}");
    let mut left =
        Vec::from_iter(town.users_at(PCSCF).into_iter().map(|it| (uri(it), Reason::Cancelled)));
    left.sort_by(|a, b| a.0.cmp(&b.0));
    assert_eq!((order.moved + order.stayed, town.account(&order)), (12, left));
}

#[test]
fn the_hss_is_told_before_the_phone_and_the_old_scscf_only_once_the_new_one_has_the_user() {
    let mut town = town(core(), vec![phone()]);
    town.carry_out(terms("scscf1", &[]));
    town.run(secs(1), ms(50));
    let passages = town.world.record.passages.iter();
    let steps = passages.map(|it| format!("{} {} {}", it.from, it.kind(), it.to));
    let wanted = [
        "cfs MAR dra",
        "cfs MESSAGE 198.51.100.1",
        "scscf2 MAR dra",
        "scscf2 401 icscf",
        "scscf2 SAR dra",
        "dra RTR scscf1",
    ];
    let mut seen = Vec::from_iter(steps.filter(|it| wanted.contains(&&**it)));
    seen.dedup();
    assert_eq!(seen, wanted);
    assert!(
        town.world.record.diameter("dra", "cfs")[0].view().find(avp::SIP_AUTH_DATA_ITEM).is_none()
    );
}

#[test]
fn an_hss_that_knows_nothing_of_a_cfs_will_do() {
    let mut town = town(core().with("hss", "cfs = []"), vec![phone(); 4]);
    town.connect(&[(0, 1)]);
    assert_eq!(town.carry_out(drain("scscf1")).moved, 4);
    town.world.crash("scscf1");
    town.hang_up_and_see_no_call_dropped(&[(0, 1)]);
    town.see_that_they_can_call_each_other(2, 3);
}

#[test]
fn idle_users_move_first_and_those_in_calls_only_if_they_must() {
    let mut town = town(core(), vec![phone(); 6]);
    town.connect(&[(0, 1), (2, 3)]);
    let order = town.carry_out(terms("pcscf", &[("pcscf2", Some(Users(2)))]));
    assert_eq!((town.users_at(PCSCF2), town.account(&order)), (vec![4, 5], vec![]));
    town.carry_out(terms("pcscf", &[("pcscf3", Some(Users(1)))]));
    assert_eq!(town.users_at(PCSCF3), [0]);
    town.carry_out(NewOrder {
        idle_first: Some(false),
        ..terms("scscf1", &[("scscf2", Some(Users(2)))])
    });
    assert_eq!(town.users_at(SCSCF2), [0, 1]);
    town.hang_up_and_see_no_call_dropped(&[(0, 1), (2, 3)]);
}

#[test]
fn the_pace_is_kept_and_a_dry_run_moves_nobody() {
    let mut town = town(core(), vec![phone(); 20]);
    let plan = town.order(NewOrder { dry_run: true, ..drain("pcscf") }).unwrap();
    assert_eq!((plan.state, plan.to[0].planned, plan.to[1].planned), (State::DryRun, 10, 10));
    town.run(secs(1), ms(50));
    assert_eq!(town.world.record.kinds("cfs", "198.51.100.1"), [""; 0]);
    let nodes = town.world.desk("cfs").nodes(town.world.unix_time()).unwrap();
    assert!(nodes.iter().all(|it| !it.draining && it.health == Health::Up));

    let order = town.carry_out(NewOrder { pace: Some(5), ..terms("pcscf", &[]) });
    let took = Duration::from_millis(order.ended.unwrap() - order.created);
    assert!(order.moved == 20 && (ms(3700)..ms(4400)).contains(&took), "{took:?}");
}

#[test]
fn a_draining_node_gets_no_new_users_even_after_a_restart_until_it_is_enabled() {
    let mut town = town(core(), vec![phone(); 3]);
    (1..3).for_each(|user| town.with(user, Ue::deregister));
    town.run(ms(100), ms(20));
    for node in ["pcscf", "scscf1"] {
        assert_eq!(town.carry_out(drain(node)).moved, 1);
    }
    assert_eq!(town.world.metric("pcscf", "pcscf_registrations"), 0);
    ["pcscf", "icscf"].iter().for_each(|it| town.world.restart(it));
    town.run(secs(2), ms(50));
    town.with(1, Ue::register);
    town.run(ms(100), ms(20));
    assert_eq!([PCSCF, SCSCF1].map(|it| town.users_at(it)), [[0; 0]; 2]);
    assert!(town.agents[1].ue.binding().is_some());

    for node in ["pcscf", "scscf1"] {
        town.world.desk("cfs2").enable_node(town.world.unix_time(), node).unwrap();
    }
    town.run(secs(1), ms(50));
    town.with(2, Ue::register);
    town.run(ms(100), ms(20));
    assert_eq!([PCSCF, SCSCF1].map(|it| town.users_at(it)), [[2]; 2]);
}

#[test]
fn only_a_cfs_itself_can_drain_a_pcscf() {
    let mut town = town(core().without("cfs"), vec![phone()]);
    let forge = |from: Peer| {
        let message =
            Sip::request("MESSAGE", from, &from.tag()).with_uri("sip:cfs-directive@10.0.0.2");
        message.with_body(&format!(r#"{{"draining":["{}"]}}"#, PCSCF.at))
    };
    let (stranger, mut relayed) = (Peer::udp([10, 0, 1, 9], 5060), forge(CFS));
    relayed.headers.insert(0, ("Via".into(), CFS.via("relay")));
    for (from, message, code) in
        [(stranger, forge(stranger), "403"), (CFS, relayed, "403"), (CFS, forge(CFS), "200")]
    {
        town.world.send(from, PCSCF, &message);
        town.world.expect(from, code);
    }
}

#[test]
fn a_phone_with_no_lcf_is_moved_by_a_notify_or_by_attaching_again_if_that_is_allowed() {
    let restoration = "restoration = { private_uar = true, trust = ['cfs*.ims.test'] }";
    let deaf = Settings { subscribes: false, ..stock_phone() };
    let mut town = town(core().with("hss", restoration), vec![stock_phone(), deaf]);
    let order = town.carry_out(drain("scscf1"));
    assert_eq!(
        (town.users_at(SCSCF2), town.account(&order)),
        (vec![0], vec![(uri(1), Reason::NoLcf)])
    );
    let order = town.carry_out(drain("pcscf"));
    assert_eq!((order.without_lcf, order.stayed, order.fell_short()), (2, 2, true));

    town.agents.iter_mut().for_each(|agent| agent.was_sought = true);
    for node in ["pcscf", "scscf1"] {
        assert!(!town.carry_out(NewOrder { reattach: Some(true), ..drain(node) }).fell_short());
    }
    assert_eq!([PCSCF, SCSCF1].map(|it| town.users_at(it)), [[0; 0]; 2]);
    town.see_that_they_can_call_each_other(0, 1);
}

#[test]
fn an_order_that_cannot_be_carried_out_says_why() {
    let mut town = town(core(), vec![phone(); 2]);
    town.world.crash("pcscf3");
    town.run(secs(3), ms(50));
    town.order(NewOrder { pace: Some(1), ..drain("scscf1") }).unwrap();
    for (terms, why) in [
        (terms("pcscf9", &[]), "no node is called \"pcscf9\""),
        (terms("pcscf", &[("scscf2", None)]), "scscf2 is not a further P-CSCF"),
        (terms("pcscf", &[("pcscf", None)]), "pcscf is not a further P-CSCF"),
        (terms("pcscf", &[("pcscf3", None)]), "pcscf3 is down"),
        (terms("scscf2", &[("scscf1", None)]), "scscf1 is draining"),
        (drain("scscf2"), "no other S-CSCF is up"),
        (drain("scscf1"), "order 1 is moving the users of scscf1"),
        (NewOrder { pace: Some(0), ..drain("pcscf") }, "the pace must be"),
        (NewOrder { amount: Some(Users(1)), ..drain("pcscf") }, "a drain moves everyone"),
    ] {
        let said = town.order(terms).unwrap_err().to_string();
        assert!(said.contains(why), "{said}");
    }
}
