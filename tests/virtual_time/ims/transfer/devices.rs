//! Users with several devices, and records that are late or stale.

use super::*;
use crate::ims::phone::Phone;

on_both_stores!(a_device_that_the_scscf_no_longer_lists_is_forgotten);

/// It is at the first P-CSCF, and answers nothing.
fn add_device(town: &mut Town, user: &str) {
    let mut device = Phone::new(user, Peer::udp([198, 51, 100, 77], 5060));
    device.params = ";+imsplane.lcf".into();
    device.register(&mut town.world);
    town.run(ms(50), ms(10));
}

fn last_named_to_hss(town: &Town) -> String {
    let requests = town.world.record.diameter("cfs", "dra").into_iter();
    let last = requests.rev().find(|it| it.view().find(avp::SERVER_NAME).is_some());
    last.unwrap().text(avp::SERVER_NAME).to_string()
}

fn a_device_that_the_scscf_no_longer_lists_is_forgotten(store: Store) {
    let at_second = Settings { pcscfs: vec![PCSCF2.at], ..phone() };
    let mut town = town_on(&store, vec![at_second; 2]);
    add_device(&mut town, "user1");
    invent_users(&store, 0..1, PCSCF3, true);
    store.sql(&format!("UPDATE locations SET identity = '{}' WHERE device = '?'", uri(1)));
    town.run(secs(33), secs(1));
    town.with(1, Ue::register);
    town.run(ms(100), ms(20));
    assert_eq!(town.census(), counts([("pcscf", 1), ("pcscf2", 2), ("scscf1", 2)]));
}

#[test]
fn a_user_with_a_silent_device_leaves_a_dead_scscf_once() {
    let mut town = town(core(), vec![phone(); 2]);
    add_device(&mut town, "user1");
    town.world.crash("scscf1");
    let order = town.carry_out(drain("scscf1"));
    assert_eq!((order.moved, town.account(&order)), (2, vec![]));
    assert_eq!(town.census(), counts([("pcscf", 2), ("scscf2", 2)]));
    assert_eq!(last_named_to_hss(&town), SCSCF2.uri());
}

#[test]
fn the_hss_hears_nothing_of_a_user_whose_other_device_has_found_a_new_scscf() {
    let mut town = town(core(), vec![phone(); 2]);
    add_device(&mut town, "user1");
    town.world.crash("scscf1");
    (0..2).for_each(|user| town.with(user, Ue::register));
    town.run(secs(2), ms(20));
    assert_eq!(town.users_at(SCSCF2), [0, 1]);
    assert!(!town.carry_out(drain("scscf1")).fell_short());
    assert!(!town.world.record.kinds("cfs", "dra").contains(&"MAR".into()));
    assert_eq!(town.census(), counts([("pcscf", 2), ("scscf2", 2)]));
}

#[test]
fn a_move_counts_for_its_own_target_wherever_the_users_other_devices_are() {
    let mut town = town(core(), vec![Settings { pcscfs: vec![PCSCF2.at], ..phone() }; 2]);
    add_device(&mut town, "user1");
    let half = Some(Amount::Percent(50.0));
    let order = town.carry_out(terms("pcscf2", &[("pcscf", half), ("pcscf3", half)]));
    assert_eq!([order.to[0].moved, order.to[1].moved], [1, 1]);
}

#[test]
fn a_phone_that_attaches_again_in_vain_costs_no_other_user_their_calls() {
    let restoration = "restoration = { private_uar = true, trust = ['cfs*.ims.test'] }";
    let phone = Settings { pcscfs: vec![PCSCF.at], ..stock_phone() };
    let mut town = town(core().with("hss", restoration), vec![phone; 2]);
    // The town fails if any other is detached.
    town.agents[0].was_sought = true;
    let terms = terms("pcscf", &[("pcscf2", Some(Amount::Users(1)))]);
    let order = town.carry_out(NewOrder { reattach: Some(true), ..terms });
    assert_eq!((order.gone, town.account(&order)), (0, vec![(uri(0), Reason::NotRegistered)]));
    assert_eq!(town.world.metric("cfs", "cfs_moves_repeated_total"), 0);
}

#[test]
fn putting_the_hss_back_does_not_recall_a_user_who_has_moved_unseen() {
    let mut town = town(core(), vec![phone()]);
    town.world.set_weather(|it| {
        let is_from_phone = it.from.ip().to_string() == "198.51.100.1";
        if it.to == CFD.at || it.to == CFS.at && is_from_phone { Fate::Lost } else { Fate::Arrives }
    });
    assert_eq!(town.carry_out(drain("scscf1")).stayed, 1);
    town.with(0, Ue::register);
    town.run(ms(100), ms(20));
    assert_eq!(town.users_at(SCSCF2), [0]);
}

#[test]
fn the_hss_is_put_back_for_a_phone_that_has_landed_on_its_old_scscf() {
    let mut town = town(core(), vec![phone()]);
    let id = town.order(terms("scscf1", &[])).unwrap().id;
    town.world.crash("scscf2");
    assert_eq!((town.see_out(id).stayed, town.users_at(SCSCF1)), (1, vec![0]));
    assert_eq!(last_named_to_hss(&town), SCSCF1.uri());
}
