//! Orders for a node's failure and for its load.

use super::*;

fn causes(town: &Town) -> Vec<(String, Cause)> {
    let orders = town.world.desk("cfs2").orders().unwrap().into_iter().rev();
    orders.map(|it| (it.from.name, it.cause)).collect()
}

#[test]
fn a_node_that_stays_down_loses_its_users_and_one_that_only_restarts_does_not() {
    let mut town =
        town(core().with("cfs", "automatic = { failure_after = '3s' }"), vec![phone(); 4]);
    town.world.crash("pcscf");
    town.run(secs(2), ms(50));
    town.world.restart("pcscf");
    town.run(secs(10), ms(50));
    assert_eq!(causes(&town), []);

    town.world.crash("pcscf");
    town.run(secs(7), ms(50));
    assert_eq!(town.census(), counts([("pcscf2", 2), ("pcscf3", 2), ("scscf1", 4)]));
    town.run(secs(90), ms(500));
    assert_eq!(causes(&town), [("pcscf".into(), Cause::Failure)]);
}

#[test]
fn a_cfs_that_can_reach_no_node_orders_nothing() {
    let mut town = town(core().with("cfs", "automatic = { failure_after = '1s' }"), vec![phone()]);
    town.world.set_weather(|it| if it.from == CFS.at { Fate::Lost } else { Fate::Arrives });
    town.run(secs(20), ms(100));
    assert_eq!(causes(&town), []);
}

#[test]
fn load_is_spread_above_one_threshold_and_gathered_below_another_with_no_flapping() {
    let keys =
        "automatic = { above = 8, aim = 6, below = 3, hold = '2s', rest = '5s', min_nodes = 1 }";
    let phone = Settings { pcscfs: vec![PCSCF.at, PCSCF2.at, PCSCF3.at], ..phone() };
    let mut town = town(core().with("cfs", keys), vec![phone; 10]);
    let settle = |town: &mut Town| {
        town.run(secs(30), ms(100));
        let so_far = causes(town);
        town.run(secs(100), ms(500));
        assert_eq!(causes(town), so_far);
        let mut loads = Vec::from_iter(town.census().into_values());
        loads.sort_unstable();
        loads
    };
    assert_eq!(settle(&mut town), [4, 4, 6, 6]);

    // Between the thresholds nothing moves.
    let (orders, leaver) = (causes(&town), town.users_at(PCSCF)[0]);
    town.with(leaver, Ue::deregister);
    assert_eq!((settle(&mut town).len(), causes(&town)), (4, orders));

    (1..10).for_each(|user| town.with(user, Ue::deregister));
    town.with(0, Ue::register);
    assert_eq!(settle(&mut town), [1, 1]);
    let nodes = town.world.desk("cfs2").nodes(town.world.unix_time()).unwrap();
    assert_eq!(nodes.iter().filter(|it| it.draining).count(), 3);

    // What was drained for low use is brought back.
    (1..10).for_each(|user| town.with(user, Ue::register));
    assert_eq!(settle(&mut town), [4, 4, 6, 6]);
}

#[test]
fn a_node_that_was_drained_for_low_use_comes_back_when_that_order_is_long_forgotten() {
    let keys =
        "automatic = { above = 8, aim = 6, below = 3, hold = '1s', rest = '1s', min_nodes = 2 }";
    let store = Store::sqlite();
    let mut town = town_in(World::on(&store.location), core().with("cfs", keys), vec![]);
    let draining = |town: &Town| town.nodes().iter().filter(|it| it.draining).count();
    town.run(secs(4), ms(100));
    assert_eq!(draining(&town), 1);
    store.sql("DELETE FROM orders");
    invent_users(&store, 0..20, PCSCF2, false);
    town.run(secs(3), ms(100));
    assert_eq!(draining(&town), 0);
}
