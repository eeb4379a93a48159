//! Where a call goes, with no application server in its way.

use super::phone::*;
use super::rig::*;

fn with_gateway(keys: &str) -> Core {
    Core::separate(2).with("scscf", &format!("gateway = '{}'\n{keys}", GATEWAY.uri()))
}

#[test]
fn a_call_rings_is_answered_and_ends_from_either_side() {
    for core in WORKERS.into_iter().flat_map(|n| [Core::separate(n), Core::all_in_one(n)]) {
        let (mut world, [mut alice, bob, _]) = registered(core);
        for alice_hangs_up in [true, false] {
            alice.call(&mut world, "sip:bob@ims.test");
            let invite = world.expect(bob.peer, "INVITE");
            assert_eq!(invite.get("P-Called-Party-ID"), "<sip:bob@ims.test>");
            assert_eq!(invite.all("Route"), [""; 0]);
            [180, 200].into_iter().for_each(|code| world.respond(bob.peer, &invite, code));
            let [_, ok] = world.expect_all(alice.peer, ["180", "200"]);
            alice.send(&mut world, &ok.caller_sends("ACK", alice.peer));
            world.expect(bob.peer, "ACK");
            let (from, to, bye) = match alice_hangs_up {
                true => (&alice, &bob, ok.caller_sends("BYE", alice.peer)),
                false => (&bob, &alice, invite.callee_sends("BYE", bob.peer)),
            };
            from.send(&mut world, &bye);
            let bye = world.expect(to.peer, "BYE");
            world.respond(to.peer, &bye, 200);
            world.expect(from.peer, "200");
        }
        world.advance(secs(40));
        world.expect_silence();
    }
}

#[test]
fn on_a_bypass_port_a_nodes_cscfs_reach_each_other_without_the_wire() {
    let mut world = World::new();
    let config = "[dataplane]\nio = 'af-xdp'\ninterface = 'eth9'\n\
                  [diameter]\nhost = 'core.ims.test'\nrealm = 'ims.test'\n[hss]\n\
                  [pcscf]\nlisten = ['udp://10.0.0.2:5060']\n[icscf]\nlisten = ['udp://10.0.0.2:5070']\n\
                  [scscf]\nlisten = ['udp://10.0.0.2:5080']";
    world.add("core", PCSCF.at.ip(), config, 2);
    let [mut alice, mut bob, _] = users(&mut world);
    [&mut alice, &mut bob].into_iter().for_each(|phone| _ = phone.register(&mut world));
    alice.call(&mut world, "sip:bob@ims.test");
    world.expect(bob.peer, "INVITE");
    assert_eq!(world.record.kinds("core", "core"), [""; 0]);
}

#[test]
fn a_call_crosses_two_scscfs_and_the_icscf_leaves_the_dialog() {
    let (mut world, [mut alice, ..]) = registered(Core::separate(2));
    world.provision("add dave --password secret --mandatory-capability 2");
    let mut dave = Phone::new("dave", Peer::udp([198, 51, 100, 4], 5060));
    dave.register(&mut world);
    alice.call(&mut world, "sip:dave@ims.test");
    let invite = world.expect(dave.peer, "INVITE");
    world.respond(dave.peer, &invite, 200);
    dave.send(&mut world, &invite.callee_sends("BYE", dave.peer));
    let path = ["pcscf", "scscf1", "icscf", "scscf2", "pcscf", "198.51.100.4"];
    assert_eq!(world.record.path_of("INVITE"), path);
    assert_eq!(world.record.path_of("BYE"), ["pcscf", "scscf2", "scscf1", "pcscf", "198.51.100.1"]);
}

#[test]
fn a_number_is_one_user_however_it_is_spelt() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(1));
    for uri in [
        "tel:+1-555-(01).02",
        "sip:+15550102@ims.test;user=phone",
        "tel:15550102;phone-context=ims.test",
        "sip:15550102;phone-context=ims.test@IMS.test;user=phone",
    ] {
        let request = alice.request("MESSAGE", uri);
        alice.send(&mut world, &request);
        let received = world.expect(bob.peer, "MESSAGE");
        world.respond(bob.peer, &received, 200);
        assert_eq!(world.expect(alice.peer, "200").get("P-Asserted-Identity"), "<tel:+15550102>");
    }
}

#[test]
fn udp_and_tcp_mix_in_a_dialog_that_is_idle_for_over_an_hour() {
    let (mut world, [mut alice, bob, _]) = registered(Core::all_in_one(2));
    let registration = alice.register(&mut world);
    let mut alice = alice.at(alice.peer.tcp());
    let invite = alice.request("INVITE", "sip:bob@ims.test");
    alice.send(&mut world, &invite.with("Route", registration.get("Service-Route")));
    world.expect(alice.peer, "100");
    let invite = world.expect(bob.peer, "INVITE");
    world.respond(bob.peer, &invite, 200);
    world.expect(alice.peer, "200");
    world.hang_up(alice.peer);
    world.listen(alice.peer);
    world.advance(secs(4000));
    bob.send(&mut world, &invite.callee_sends("BYE", bob.peer));
    world.expect(alice.peer, "BYE");
}

#[test]
fn every_device_rings_and_the_first_to_answer_stops_the_others() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(2));
    world.provision("add tablet --password secret --shares bob");
    let mut tablet =
        Phone { username: "tablet@ims.test".into(), ..bob.at(Peer::udp([203, 0, 113, 1], 5060)) };
    assert_eq!(tablet.register(&mut world).all("Contact").len(), 2);
    alice.call(&mut world, "sip:bob@ims.test");
    let [first, second] = [&bob, &tablet].map(|it| world.expect(it.peer, "INVITE"));
    world.respond(bob.peer, &first, 180);
    world.respond(tablet.peer, &second, 200);
    world.expect(bob.peer, "CANCEL");
    world.expect_all(alice.peer, ["180", "200"]);

    world.advance(secs(40));
    world.receive_all();
    tablet.register_with(&mut world, |it| it.with("Contact", "*").with("Expires", "0"));
    alice.call(&mut world, "sip:bob@ims.test");
    world.expect(bob.peer, "INVITE");
    world.expect_silence();
}

#[test]
fn a_gruu_rings_its_device_alone_and_hides_the_imei() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(2));
    let params = r#";+sip.instance="<urn:gsma:imei:35209900-176148-1>""#.into();
    let mut handset = Phone { params, ..bob.at(Peer::udp([203, 0, 113, 1], 5060)) };
    let gruus = |ok: Sip| {
        let contact = ok.all("Contact")[1].replace(';', "; ").replace("; gr", ";gr");
        ["pub-gruu", "temp-gruu"].map(|name| param(&contact, name).unwrap().to_owned())
    };
    let ([public, first], [same, second]) =
        (gruus(handset.register(&mut world)), gruus(handset.register(&mut world)));
    assert!(public == same && first != second);
    assert!(public.starts_with("sip:bob@ims.test;gr=urn:uuid:") && !public.contains("176148"));
    let mut outcome = |world: &mut World, uri: &str| {
        let request = alice.request("MESSAGE", uri);
        alice.send(world, &request);
        world.receive(handset.peer).iter().for_each(|it| world.respond(handset.peer, it, 202));
        assert_eq!(world.receive(bob.peer), []);
        world.receive(alice.peer)[0].kind().to_owned()
    };
    for uri in [&public, &first, &second] {
        assert_eq!(outcome(&mut world, uri), "202");
    }
    assert_eq!(outcome(&mut world, "sip:bob@ims.test;gr=urn:uuid:0"), "480");
    assert_eq!(outcome(&mut world, &first.replace("tgruu.", "tgruu.00")), "404");
}

#[test]
fn a_call_can_be_cancelled_while_it_rings_and_while_the_hss_is_asked() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(2));
    let invite = alice.call(&mut world, "sip:bob@ims.test");
    let ringing = world.expect(bob.peer, "INVITE");
    world.respond(bob.peer, &ringing, 180);
    alice.send(&mut world, &invite.cancel());
    let cancel = world.expect(bob.peer, "CANCEL");
    world.respond(bob.peer, &cancel, 200);
    world.respond(bob.peer, &ringing, 487);
    world.expect(bob.peer, "ACK");
    let [.., ended] = world.expect_all(alice.peer, ["180", "200", "487"]);
    alice.send(&mut world, &invite.ack_of(&ended));

    world.set_frozen("dra", true);
    let invite = alice.call(&mut world, "sip:bob@ims.test");
    alice.send(&mut world, &invite.cancel());
    let [_, ended] = world.expect_all(alice.peer, ["200", "487"]);
    alice.send(&mut world, &invite.ack_of(&ended));
    world.set_frozen("dra", false);
    world.advance(secs(40));
    world.expect_silence();
    assert_eq!(world.metric("icscf", "sip_transactions"), 0);
}

#[test]
fn a_number_that_the_hss_does_not_know_goes_to_the_gateway_with_the_callers_own() {
    let (mut world, [mut alice, bob, _]) = registered(with_gateway(""));
    alice.call(&mut world, "tel:+447700900000");
    let invite = world.expect(GATEWAY, "INVITE");
    assert_eq!(invite.uri(), "tel:+447700900000");
    assert_eq!(invite.all("P-Asserted-Identity"), ["<tel:+15550101>", "<sip:alice@ims.test>"]);
    world.respond(GATEWAY, &invite, 200);
    let ok = world.expect(alice.peer, "200");
    alice.send(&mut world, &ok.caller_sends("BYE", alice.peer));
    world.expect(GATEWAY, "BYE");

    let request = alice.request("MESSAGE", "tel:+15550102");
    alice.send(&mut world, &request);
    let received = world.expect(bob.peer, "MESSAGE");
    world.respond(bob.peer, &received, 404);
    world.expect(alice.peer, "404");
    let request = alice.request("MESSAGE", "sip:nobody@ims.test");
    assert_eq!(alice.outcome(&mut world, &request), "404");
    world.expect_silence();
}

#[test]
fn a_number_outside_our_ranges_spares_the_hss() {
    let (mut world, [mut alice, bob, _]) = registered(with_gateway("numbers = ['+1555']"));
    alice.call(&mut world, "sip:+447700900000@ims.test");
    world.expect(GATEWAY, "INVITE");
    assert_eq!(world.record.kinds("*", "dra"), [""; 0]);
    alice.call(&mut world, "tel:+15550102");
    world.expect(bob.peer, "INVITE");
}

#[test]
fn a_pool_of_gateways_fails_over_with_the_request_as_it_was_edited() {
    let spare = GATEWAY.port(5062);
    let instances = format!(
        "{{ connect = '{}' }}, {{ connect = '{}', priority = 1 }}",
        GATEWAY.endpoint(),
        spare.endpoint()
    );
    let keys = format!(
        "gateway = 'sip:gateways'\n[[scscf.pool]]\nname = 'gateways'\ninstances = [{instances}]"
    );
    let (mut world, [mut alice, ..]) = registered(Core::separate(2).with("scscf", &keys));
    alice.call(&mut world, "tel:+447700900000");
    let first = world.expect(GATEWAY, "INVITE");
    world.respond(GATEWAY, &first, 503);
    let second = world.expect(spare, "INVITE");
    assert_eq!(second.all("P-Asserted-Identity"), first.all("P-Asserted-Identity"));
    world.advance(ms(600));
    assert_eq!(world.expect(spare, "INVITE"), second);
}

#[test]
fn another_domain_is_refused_or_found_in_dns_and_then_told_no_secrets() {
    let (mut world, [mut alice, ..]) = registered(Core::separate(1));
    let request = alice.request("INVITE", "sip:zoe@other.test");
    assert_eq!(alice.outcome(&mut world, &request), "404");

    let (mut world, [mut alice, ..]) =
        registered(Core::separate(2).with("scscf", "other_domains = 'dns'"));
    let [dead, silent, alive] = [1, 2, 3].map(|n| Peer::udp([203, 0, 113, n], 5060));
    world.set_dns("other.test", &[&dead.endpoint(), &silent.endpoint(), &alive.endpoint()]);
    world.kill(dead);
    let request = alice.request("INVITE", "sip:zoe@other.test").with("Privacy", "id");
    alice.send(&mut world, &request);
    world.advance(ms(3100));
    let invite = world.expect(alive, "INVITE");
    assert!(!invite.headers.iter().any(|it| it.0.starts_with("P-")), "{invite:?}");
    world.respond(alive, &invite, 200);
    let [_, ok] = world.expect_all(alice.peer, ["100", "200"]);
    alice.send(&mut world, &ok.caller_sends("BYE", alice.peer));
    world.expect(alive, "BYE");
    for (uri, expected) in [("sip:zoe@10.0.1.20", "404"), ("sip:zoe@nowhere.test", "500")] {
        let request = alice.request("MESSAGE", uri);
        alice.send(&mut world, &request);
        world.advance(ms(10));
        world.expect(alice.peer, expected);
    }
}

#[test]
fn a_barred_identity_neither_calls_nor_is_called() {
    let (mut world, [mut alice, ..]) = registered(Core::separate(1));
    world.provision(
        "add dave --password secret --public sip:dave@ims.test --barred sip:hidden@ims.test",
    );
    let mut dave = Phone::new("dave", Peer::udp([198, 51, 100, 4], 5060));
    assert_eq!(dave.register(&mut world).get("P-Associated-URI"), "<sip:dave@ims.test>");
    let request = alice.request("MESSAGE", "sip:hidden@ims.test");
    assert_eq!(alice.outcome(&mut world, &request), "404");
    let request = (dave.at(SERVERS[0]).request("MESSAGE", "sip:alice@ims.test"))
        .with("Route", &format!("<{};lr;orig>", SCSCF1.uri()))
        .with("P-Asserted-Identity", "<sip:hidden@ims.test>");
    world.send(SERVERS[0], SCSCF1, &request);
    world.expect(SERVERS[0], "403");
}

#[test]
fn a_callee_cannot_send_the_call_to_the_gateway_at_the_callers_cost() {
    let (mut world, [mut alice, bob, _]) = registered(with_gateway(""));
    for (code, reason) in [(604, "Does Not Exist Anywhere"), (404, "User Unknown")] {
        let request = alice.request("MESSAGE", "tel:+15550102");
        alice.send(&mut world, &request);
        let refusal = world.expect(bob.peer, "MESSAGE").response(code, bob.peer);
        world.reply(bob.peer, &Sip { start: format!("SIP/2.0 {code} {reason}"), ..refusal });
        assert_eq!(world.receive(GATEWAY), []);
        world.expect(alice.peer, &code.to_string());
    }
}

#[test]
fn another_domains_name_is_no_way_to_a_host_inside() {
    let pool = format!("name = 'gateways'\ninstances = [{{ connect = '{}' }}]", GATEWAY.endpoint());
    let keys = format!("other_domains = 'dns'\n[[scscf.pool]]\n{pool}");
    let (mut world, [mut alice, ..]) = registered(Core::separate(1).with("scscf", &keys));
    world.set_dns("other.test", &[&SERVERS[0].endpoint()]);
    for uri in ["sip:+447700900000@gateways", "sip:+447700900000@other.test"] {
        let request = alice.request("MESSAGE", uri);
        alice.send(&mut world, &request);
        world.advance(ms(10));
        world.expect(alice.peer, "500");
        world.expect_silence();
    }
}

#[test]
fn a_call_that_is_cancelled_while_it_is_held_ends_with_487() {
    let keys = "[scscf.restoration]\npcscf = 'uar'\nhold = '10s'";
    let (mut world, [alice, ..]) = registered(Core::separate(1).with("scscf", keys));
    world.restart("pcscf");
    world.set_frozen("dra", true);
    let route = format!("<{};lr>", SCSCF1.uri());
    let invite = alice.at(GATEWAY).request("INVITE", "sip:bob@ims.test").with("Route", &route);
    world.send(GATEWAY, SCSCF1, &invite);
    world.send(GATEWAY, SCSCF1, &invite.cancel());
    world.expect_all(GATEWAY, ["100", "200", "487"]);
}

#[test]
fn a_device_that_cannot_be_reached_by_its_gruu_costs_the_users_others_nothing() {
    let keys = "[scscf.restoration]\npcscf = 'uar'";
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(1).with("scscf", keys));
    let mut laptop = Phone {
        peer: Peer::udp([203, 0, 113, 1], 5060).tcp(),
        params: r#";+sip.instance="<urn:uuid:1>""#.into(),
        ..bob.at(Peer::udp([192, 168, 1, 2], 5060).tcp())
    };
    laptop.register(&mut world);
    world.advance(secs(1));
    world.hang_up(laptop.peer);
    let request = alice.request("MESSAGE", "sip:bob@ims.test;gr=urn:uuid:1");
    assert_eq!(alice.outcome(&mut world, &request), "480");
    assert_eq!(world.metric("scscf1", "scscf_pcscf_restorations_total"), 0);
}
