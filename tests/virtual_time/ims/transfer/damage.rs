//! Rows that the CFS would not have written.

use super::*;

#[test]
fn a_damaged_order_holds_up_no_other() {
    let store = Store::sqlite();
    let mut town = town_on(&store, vec![phone()]);
    let mut places = [("pcscf", "pcscf2"), ("pcscf2", "pcscf")].into_iter().cycle();
    for body in
        ["'{'", "json_set(body, '$.order.pace', 0)", "json_set(body, '$.fractions', json('[]'))"]
    {
        let (from, to) = places.next().unwrap();
        let id = town.order(terms(from, &[(to, None)])).unwrap().id;
        store.sql(&format!("UPDATE orders SET body = {body} WHERE id = {id}"));
        town.run(ms(300), ms(50));
        assert_eq!(town.carry_out(terms(from, &[(to, None)])).moved, 1, "{body}");
        assert_eq!(town.world.desk("cfs2").orders().unwrap()[0].id, id + 1);
    }
}

#[test]
fn a_damaged_move_is_made_afresh_and_a_damaged_node_is_passed_over() {
    let store = Store::sqlite();
    let mut town = town_on(&store, vec![phone(); 2]);
    let id = town.order(drain("pcscf")).unwrap().id;
    store.sql(&format!(
        "INSERT INTO moves VALUES ({id}, '{}', 0, '{{'), ({id}, '{}', 1, '{{\"tries\":255}}');
        INSERT INTO nodes (name, node) VALUES ('odd', '{{')",
        uri(0),
        uri(1)
    ));
    town.agents[1].is_off = true;
    let order = town.see_out(id);
    assert_eq!((order.moved, town.account(&order)), (1, vec![(uri(1), Reason::NoAnswer)]));
}

#[test]
fn a_share_too_small_to_reckon_with_is_refused() {
    let mut town = town(core(), vec![phone()]);
    let terms = terms("pcscf", &[("pcscf2", Some(Amount::Percent(5e-324)))]);
    assert!(matches!(town.order(terms), Err(Refusal::Invalid(_))));
}

#[test]
fn the_lease_of_a_dead_cfs_whose_clock_was_ahead_is_not_waited_out() {
    let store = Store::sqlite();
    let mut town = town_on(&store, vec![]);
    town.world.crash("cfs");
    store.sql("UPDATE lease SET until = until + 3600000");
    town.run(secs(5), ms(50));
    assert!(town.world.desk("cfs2").is_active());
}
