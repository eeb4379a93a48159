//! A CSCF whose next hop is a name in DNS.

use super::rig::*;

const PHONE: Peer = Peer::udp([198, 51, 100, 1], 5060);
const FIRST: Peer = Peer::udp([10, 0, 1, 1], 5060);
const SECOND: Peer = Peer::udp([10, 0, 1, 2], 5060);

fn start(workers: usize) -> World {
    let core = Core::separate(workers).only("pcscf");
    let mut world = core.with("pcscf", "icscf = 'sip:icscf.ims.test'").start();
    world.set_dns("icscf.ims.test", &[&FIRST.endpoint(), &SECOND.endpoint()]);
    world
}

fn register(world: &mut World) {
    let request = Sip::request("REGISTER", PHONE, &format!("{}", world.elapsed().as_millis()));
    world.send(PHONE, PCSCF, &request.with_uri("sip:ims.test").with("To", "<sip:alice@ims.test>"));
    world.advance(ms(10));
}

#[track_caller]
fn assert_reaches(world: &mut World, icscf: Peer) {
    register(world);
    let request = world.expect(icscf, "REGISTER");
    world.respond(icscf, &request, 403);
    world.expect(PHONE, "403");
}

#[test]
fn a_request_goes_on_to_a_names_next_server_if_one_is_dead_or_unavailable() {
    for workers in [1, 3] {
        let mut world = start(workers);
        assert_reaches(&mut world, FIRST);
        register(&mut world);
        let request = world.expect(FIRST, "REGISTER");
        world.respond(FIRST, &request, 503);
        let request = world.expect(SECOND, "REGISTER");
        world.respond(SECOND, &request, 403);
        world.expect(PHONE, "403");
        world.kill(FIRST);
        assert_reaches(&mut world, SECOND);
        assert_eq!(world.metric("pcscf", "dns_questions_total"), 1);
    }
}

#[test]
fn a_silent_server_costs_a_request_less_than_its_transaction_has() {
    let mut world = start(1);
    register(&mut world);
    assert!(world.advance_until(secs(16), |world| !world.receive(SECOND).is_empty()));
}

#[test]
fn a_name_outlasts_its_dns_servers_and_then_follows_them() {
    let mut world = start(2);
    assert_reaches(&mut world, FIRST);
    world.dns = None;
    world.advance(DNS_TTL * 2);
    assert_reaches(&mut world, FIRST);
    world.set_dns("icscf.ims.test", &[&SECOND.endpoint()]);
    world.advance(secs(7));
    assert_reaches(&mut world, SECOND);

    world.set_dns("icscf.ims.test", &[]);
    world.advance(DNS_TTL);
    register(&mut world);
    assert!(world.receive(PHONE)[0].kind().starts_with('5'));
}
