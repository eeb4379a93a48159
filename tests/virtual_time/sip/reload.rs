//! A new configuration for a proxy that is running, and instances that are drained.

use super::message::Sip;
use super::world::{ALICE, HOPS, Peer, STRANGER, World, pool, scenario};
use crate::sim::ms;

fn message(call: &str) -> Sip {
    Sip::request("MESSAGE", ALICE, call)
}

#[test]
fn a_call_that_rings_at_a_removed_instance_is_answered_and_ended_there() {
    for [old, new, _] in [HOPS, HOPS.map(Peer::tcp)] {
        scenario(&pool("old", &[old]), |world| {
            let (_, invite) = world.forward(ALICE, &Sip::request("INVITE", ALICE, "call"));
            world.respond(old, &invite, 180);
            world.expect(ALICE, "180");
            world.reload(&pool("new", &[new]));
            assert_eq!(world.transact(ALICE, &message("next")).0, new);

            world.advance(ms(5000));
            world.respond(old, &invite, 200);
            let accepted = world.expect(ALICE, "200");
            assert_eq!(world.forward(ALICE, &accepted.caller_sends("ACK", ALICE)).0, old);
            assert_eq!(world.transact(ALICE, &accepted.caller_sends("BYE", ALICE)).0, old);
            let probes = world.probes_to(old);
            world.advance(ms(5000));
            assert_eq!((world.probes_to(old), world.count("failovers")), (probes, 0));
        });
    }
}

#[test]
fn only_the_connection_to_a_removed_instance_is_closed() {
    let [first, second, _] = HOPS.map(Peer::tcp);
    let world = &mut World::new(&pool("core", &[first, second]), 1);
    world.advance(ms(1000));
    let connections = [first, second, ALICE.tcp()].map(|it| world.connection(it));
    world.reload(&pool("core", &[second]));
    world.advance(ms(3000));
    assert_eq!(connections.map(|it| world.sim.is_closed(it)), [true, false, false]);
    assert!(!world.sim.logged("is down"));
}

#[test]
fn a_request_at_a_removed_instance_that_dies_moves_to_a_new_one() {
    scenario(&pool("core", &HOPS[..1]), |world| {
        world.forward(ALICE, &message("call"));
        world.reload(&pool("core", &HOPS[1..2]));
        world.answer_probes(HOPS[0], None);
        let (_, moved) = world.arrivals(HOPS[1], ms(600)).remove(0);
        world.respond(HOPS[1], &moved, 200);
        world.expect(ALICE, "200");
    });
}

#[test]
fn routes_the_default_pool_and_trust_follow_the_file_and_health_stays() {
    let pools =
        |first: usize| [first, 1 - first].map(|n| pool(&format!("p{n}"), &HOPS[n..=n])).concat();
    scenario(&(pools(0) + &pool("dead", &HOPS[2..])), |world| {
        world.kill(HOPS[2]);
        world.advance(ms(1000));
        let route = "[[sip.route]]\nmethods = ['INFO']\npool = 'p0'\n";
        world.reload_with(
            ("10.0.0.0/16", "198.51.100.0/24"),
            &(pools(1) + &pool("dead", &HOPS[2..]) + route),
        );
        assert!(!world.is_up("dead", HOPS[2]));
        assert_eq!(world.transact(ALICE, &message("default")).0, HOPS[1]);
        assert_eq!(world.transact(ALICE, &Sip::request("INFO", ALICE, "routed")).0, HOPS[0]);
        for (from, is_believed) in [(ALICE, false), (STRANGER, true)] {
            let claim =
                Sip::request("MESSAGE", from, &from.tag()).with("P-Asserted-Identity", "<tel:+1>");
            assert_eq!(
                world.transact(from, &claim).1.all("P-Asserted-Identity").len(),
                usize::from(is_believed)
            );
        }
    });
}

#[test]
fn a_drained_instance_keeps_its_dialogs_and_gets_no_new_ones() {
    scenario(&pool("core", &HOPS[..2]), |world| {
        let (drained, _, accepted) = world.transact(ALICE, &Sip::request("INVITE", ALICE, "call"));
        world.sim.set_drained(&drained.endpoint(), true);
        let reaches = |world: &mut World, round| {
            (0..20).any(|n| world.transact(ALICE, &message(&format!("{round}{n}"))).0 == drained)
        };
        assert!(!reaches(world, "a"));
        assert_eq!(world.transact(ALICE, &accepted.caller_sends("BYE", ALICE)).0, drained);
        world.sim.set_drained(&drained.endpoint(), false);
        assert!(reaches(world, "b"));
    });
}
