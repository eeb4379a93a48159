//! Orders over more users than a town has.

use super::*;

on_both_stores!(a_drain_walks_past_an_account_of_many_pages);

fn a_drain_walks_past_an_account_of_many_pages(store: Store) {
    let mut town = town_on(&store, vec![phone()]);
    let big = Node { name: "big".into(), capacity: 9999, ..town.node("pcscf2") };
    let big = Node { uri: "sip:big.ims.test".into(), address: Some(PCSCF2.at), ..big };
    // It answers no probe, so the order ends for want of a target.
    town.world.desk("cfs2").add_node(town.world.unix_time(), big).unwrap();
    invent_users(&store, 0..2500, PCSCF, false);
    town.with(0, Ue::deregister);
    town.run(ms(50), ms(10));
    let terms = NewOrder { drain: true, pace: Some(MAX_PACE), ..terms("pcscf", &[("big", None)]) };
    let id = town.order(terms).unwrap().id;
    while town.world.metric("cfs", "cfs_users_not_moved_total") == 0 {
        town.run(ms(10), ms(10));
    }
    // Behind the first pass.
    store
        .sql("UPDATE locations SET identity = 'sip:0@ims.test' WHERE identity LIKE 'sip:102400@%'");
    let order = town.see_out(id);
    assert_eq!((order.stayed, &town.account(&order)[0].0[..]), (2500, "sip:0@ims.test"));
}

#[test]
fn a_drain_that_users_keep_coming_to_has_them_all_in_its_account() {
    let store = Store::sqlite();
    let mut town = town_on(&store, vec![phone()]);
    let (id, desk) = (town.order(drain("pcscf")).unwrap().id, town.world.desk("cfs2"));
    for number in (0..500).rev().take_while(|_| desk.find(id).unwrap().state.is_open()) {
        invent_users(&store, number..number + 1, PCSCF, false);
        town.run(ms(20), ms(5));
    }
    let order = desk.find(id).unwrap();
    assert_eq!((order.state, order.stayed), (State::Done, town.census()["pcscf"]));
}

#[test]
fn phones_that_will_not_move_are_not_the_fault_of_their_target() {
    let store = Store::sqlite();
    let mut town = town_on(&store, vec![phone()]);
    town.world.listen(INVENTED);
    let terms = NewOrder { drain: true, ..terms("pcscf", &[("pcscf2", None)]) };
    let (id, desk) = (town.order(terms).unwrap().id, town.world.desk("cfs2"));
    invent_users(&store, 0..230, PCSCF, true);
    for _ in 0..200 {
        town.run(ms(10), ms(10));
        for message in town.world.receive(INVENTED) {
            town.world.respond(INVENTED, &message, 403);
        }
    }
    let order = desk.find(id).unwrap();
    assert_eq!((order.moved, order.stayed), (1, 230));
}

#[test]
fn two_orders_cannot_both_have_a_targets_room() {
    let store = Store::sqlite();
    let mut town = town_on(&store, vec![]);
    invent_users(&store, 0..60, PCSCF, false);
    invent_users(&store, 60..120, PCSCF2, false);
    town.order(terms("pcscf", &[("pcscf3", None)])).unwrap();
    let refusal = town.order(terms("pcscf2", &[("pcscf3", None)])).unwrap_err();
    assert_eq!(refusal.to_string(), "pcscf3 has room for 40 more users, and would get 60");
}

#[test]
fn old_orders_go_faster_than_new_ones_can_come() {
    let store = Store::sqlite();
    let mut town = town_on(&store, vec![]);
    town.carry_out(terms("pcscf", &[]));
    store.sql(
        "WITH RECURSIVE ids (n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM ids WHERE n < 1100)
        INSERT INTO orders SELECT n, '', 0, 0, body FROM ids, orders",
    );
    town.run(secs(11), ms(250));
    assert_eq!([100, 101].map(|id| town.world.desk("cfs2").find(id).is_ok()), [false, true]);
}
