//! What the CFD records.

use super::*;
use crate::ims::phone::Phone;

on_both_stores!(
    each_device_is_recorded_until_it_leaves_or_runs_out,
    an_overtaken_report_changes_nothing_and_a_bad_one_holds_up_no_other,
    a_store_of_the_first_version_gains_the_tables_and_keeps_its_subscribers,
);

fn each_device_is_recorded_until_it_leaves_or_runs_out(store: Store) {
    let mut town = town_in(World::on(&store.location), core(), vec![phone()]);
    town.world.subscribers.command("add user1 --password secret").unwrap();
    report_to_cfd(&town.world, 1);
    let mut devices = [1, 2].map(|it| Phone::new("user1", Peer::udp([203, 0, 113, it], 5060)));
    let mut register = |town: &mut Town, device: usize, expires: &str| {
        devices[device].register_with(&mut town.world, |it| it.with("Expires", expires));
        town.run(ms(50), ms(10));
        town.census()["pcscf"]
    };
    let steps = [(0, "600"), (1, "60"), (0, "0")];
    assert_eq!(steps.map(|(device, expires)| register(&mut town, device, expires)), [2; 3]);
    // No S-CSCF is left to say that it has run out.
    town.world.crash("scscf1");
    town.run(secs(62), secs(1));
    assert_eq!(town.census(), counts([("pcscf", 1), ("scscf1", 1)]));
}

fn an_overtaken_report_changes_nothing_and_a_bad_one_holds_up_no_other(store: Store) {
    let mut town = town_in(World::on(&store.location), core(), vec![phone()]);
    town.with(0, Ue::register);
    town.run(ms(50), ms(10));
    let early = town.world.record.sip("scscf1", "cfd").remove(0);
    town.carry_out(terms("scscf1", &[]));
    let body = &early.body;
    let with_body = |body: String| early.clone().with_body(&body);
    let sender = Peer::udp([10, 0, 1, 9], 5060);
    let cases = [
        (early.clone(), "200"),
        (early.clone().with("Expires", "0"), "200"),
        (with_body(String::new()), "400"),
        (with_body(body.replace("urn:uuid:", "urn:\0")), "400"),
        (with_body(body.replace("urn:uuid:", &"x".repeat(3000))), "400"),
    ];
    for (number, (report, code)) in cases.into_iter().enumerate() {
        town.world.send(sender, CFD, &report.with("Via", &sender.via(&number.to_string())));
        town.run(ms(50), ms(10));
        town.world.expect(sender, code);
    }
    assert_eq!(town.census(), counts([("pcscf", 1), ("scscf2", 1)]));
    let stranger = Peer::udp([203, 0, 113, 1], 5060);
    town.world.send(stranger, CFD, &early.with("Via", &stranger.via("s")));
    town.world.expect(stranger, "403");
}

fn a_store_of_the_first_version_gains_the_tables_and_keeps_its_subscribers(store: Store) {
    World::on(&store.location).subscribers.command("add early --password secret").unwrap();
    for table in ["locations", "networks", "nodes", "orders", "moves", "facts", "lease"] {
        store.sql(&format!("DROP TABLE {table}"));
    }
    store.sql("UPDATE imsplane_schema SET version = 1");
    let town = town_in(World::on(&store.location), core(), vec![phone()]);
    assert_eq!(town.census(), counts([("pcscf", 1), ("scscf1", 1)]));
    assert!(town.world.subscribers.command("list").unwrap().contains("early@ims.test"));
}

#[test]
fn a_probe_of_the_cfd_is_no_drop() {
    let mut town = town(core(), vec![]);
    let cfd = Node { name: "cfd".into(), role: Role::Cfd, uri: CFD.uri(), ..town.node("icscf") };
    town.world.desk("cfs2").add_node(town.world.unix_time(), cfd).unwrap();
    town.run(secs(1), ms(50));
    assert_eq!(town.nodes().pop().unwrap().health, Health::Up);
    assert_eq!(town.world.node("cfd").drops("cfd", "unreadable"), 0);
}
