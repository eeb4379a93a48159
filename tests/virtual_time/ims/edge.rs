//! What a phone, or a stranger, can and cannot make the core do.

use super::phone::*;
use super::rig::*;

const STRANGER: Peer = Peer::udp([203, 0, 113, 66], 5060);

#[test]
fn the_preferred_identity_is_asserted_only_if_the_flow_registered_it() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(2));
    for (preferred, asserted) in [
        ("<sip:+1-555-0101@ims.test;user=phone>", "<tel:+15550101>"),
        ("<sip:carol@ims.test>", "<sip:alice@ims.test>"),
        ("nonsense <", "<sip:alice@ims.test>"),
    ] {
        let request = (alice.request("MESSAGE", "sip:bob@ims.test"))
            .with("From", "<sip:carol@ims.test>;tag=1")
            .with("P-Preferred-Identity", preferred)
            .with("P-Asserted-Identity", "<sip:carol@ims.test>");
        alice.send(&mut world, &request);
        let received = world.expect(bob.peer, "MESSAGE");
        assert_eq!(received.all("P-Asserted-Identity"), [asserted]);
        world.reply(
            bob.peer,
            &received.response(200, bob.peer).with("P-Asserted-Identity", "<tel:+1>"),
        );
        assert_eq!(
            world.expect(alice.peer, "200").all("P-Asserted-Identity"),
            ["<sip:bob@ims.test>"]
        );
    }
}

#[test]
fn what_only_the_network_may_say_or_see_passes_neither_way() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(1));
    let claims =
        ["P-Served-User", "P-Charging-Vector", "P-Visited-Network-ID", "Retarget-To", "Path"];
    let request = alice.request("INVITE", "sip:bob@ims.test").with("Privacy", "id");
    let request = claims.iter().fold(request, |it, name| it.with(name, "<sip:forged@ims.test>"));
    let request = (request.with("Route", &format!("<{};lr>, <{};lr>", PCSCF.uri(), GATEWAY.uri())))
        .adding("P-Access-Network-Info", "3GPP-E-UTRAN-FDD; forged; network-provided")
        .adding("P-Access-Network-Info", "3GPP-E-UTRAN-FDD; utran-cell-id-3gpp=1");
    alice.send(&mut world, &request);
    let inside = &world.record.sip("pcscf", "scscf1")[0];
    assert!(!inside.to_string().contains("forged") && !inside.to_string().contains("10.0.1.20"));
    assert_eq!(inside.all("P-Access-Network-Info").len(), 1);
    assert_eq!(inside.get("P-Asserted-Identity"), "<sip:alice@ims.test>");
    let outside = world.expect(bob.peer, "INVITE");
    for name in ["P-Asserted-Identity", "P-Charging-Vector", "P-Access-Network-Info"] {
        assert_eq!(outside.all(name), [""; 0]);
    }
}

#[test]
fn a_registration_is_of_no_use_from_another_address_or_port() {
    let (mut world, [alice, ..]) = registered(Core::separate(2));
    for peer in [STRANGER, alice.peer.port(6000), STRANGER.tcp()] {
        let mut impostor = Phone { peer, ..alice.at(alice.peer) };
        let invite = impostor.request("INVITE", "sip:bob@ims.test");
        impostor.send(&mut world, &invite);
        world.advance(secs(5));
        world.expect(peer, "403");
    }
    assert_eq!(world.record.kinds("pcscf", "scscf1"), [""; 0]);
}

#[test]
fn a_stranger_gets_nowhere_by_going_round_the_pcscf() {
    let mut world =
        Core::separate(1).with("scscf", &format!("gateway = '{}'", GATEWAY.uri())).start();
    let [mut alice, mut bob, _] = users(&mut world);
    let ok = alice.register(&mut world);
    bob.register(&mut world);
    let mut stranger = alice.at(STRANGER);
    let mut message = |to: &str, route: &str| {
        let request =
            stranger.request("MESSAGE", to).with("P-Asserted-Identity", "<sip:alice@ims.test>");
        if route.is_empty() { request } else { request.with("Route", route) }
    };
    let own = message("sip:bob@ims.test", "");
    let to_gateway = format!("<{};lr>", GATEWAY.uri());
    for (node, request, expected) in [
        (SCSCF1, message("sip:bob@ims.test", ok.get("Service-Route")), "403"),
        (PCSCF, message("sip:alice@ims.test", ok.get("Path")), "403"),
        (ICSCF, message("sip:bob@ims.test", &format!("<{};lr;orig>", ICSCF.uri())), "403"),
        (ICSCF, message("sip:bob@ims.test", &to_gateway), "403"),
        (ICSCF, message("tel:+447700900000", ""), "404"),
        (ICSCF, message("sip:tgruu.00@10.0.1.20", ""), "404"),
        (PCSCF, message("sip:x@10.0.1.20", &to_gateway).with("To", "<sip:x@y>;tag=1"), "481"),
        (SCSCF1, message("sip:x@10.0.1.20", "").with("To", "<sip:x@y>;tag=1"), "481"),
        (ICSCF, alice.at(STRANGER).registration(), "403"),
    ] {
        world.send(STRANGER, node, &request);
        world.expect(STRANGER, expected);
        world.expect_silence();
    }
    world.send(STRANGER, ICSCF, &own);
    assert_eq!(world.expect(bob.peer, "MESSAGE").all("P-Asserted-Identity"), [""; 0]);
}

#[test]
fn a_dialog_is_no_way_to_a_third_party() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(1));
    alice.call(&mut world, "sip:bob@ims.test");
    let invite = world.expect(bob.peer, "INVITE");
    world.respond(bob.peer, &invite, 200);
    let ok = world.expect(alice.peer, "200");
    for kept in 1..=ok.all("Record-Route").len() {
        let mut request = ok.caller_sends("INFO", alice.peer).with_uri(&STRANGER.uri());
        request = request.with("Via", &alice.peer.via(&format!("kept{kept}")));
        let mut routes = 0;
        request.headers.retain(|it| {
            it.0 != "Route" || {
                routes += 1;
                routes <= kept
            }
        });
        alice.send(&mut world, &request);
        assert_eq!(world.receive(STRANGER), []);
    }
}

#[test]
fn a_phone_that_requires_ipsec_is_refused_clearly_and_one_that_offers_it_registers() {
    let mut world = Core::separate(1).start();
    let [mut alice, ..] = users(&mut world);
    for header in ["Require", "Proxy-Require"] {
        let request = alice.registration().with(header, "sec-agree");
        alice.send(&mut world, &request);
        let refusal = world.expect(alice.peer, "420");
        assert_eq!(refusal.get("Unsupported"), "sec-agree");
        assert!(refusal.get("Warning").contains("IPsec is not supported"));
    }
    let vouched = r#"Digest username="alice@ims.test", integrity-protected="yes", nonce="""#;
    alice.register_with(&mut world, |it| {
        it.with("Security-Client", "ipsec-3gpp").with("Authorization", vouched)
    });
    let inside = world.record.sip("pcscf", "icscf")[0].to_string();
    assert!(!inside.contains("integrity-protected") && !inside.contains("Security-Client"));
}

#[test]
fn a_phone_behind_nat_is_reached_on_its_flow_which_is_kept_open() {
    for workers in WORKERS {
        let (mut world, [mut alice, bob, _]) = registered(Core::separate(workers));
        let outside = Peer::udp([203, 0, 113, 7], 41_234);
        let mut bob = Phone { peer: outside, ..bob.at(Peer::udp([192, 168, 1, 2], 5060)) };
        bob.register_with(&mut world, |it| it.with("Contact", "*").with("Expires", "0"));
        bob.register(&mut world);
        world.advance(secs(55));
        assert_eq!(world.receive_other_bytes(outside), b"\r\n\r\n");
        assert_eq!(world.receive_other_bytes(alice.peer), b"");

        let invite = alice.request("INVITE", "sip:bob@ims.test").with_body(&"a=x\r\n".repeat(600));
        alice.send(&mut world, &invite);
        let received = world.expect(outside, "INVITE");
        assert_eq!((received.uri(), received.body.len()), ("sip:192.168.1.2:5060", 3000));
        world.reply(outside, &received.response(200, bob.inside));
        let [_, ok] = world.expect_all(alice.peer, ["100", "200"]);
        alice.send(&mut world, &ok.caller_sends("BYE", alice.peer));
        world.expect(outside, "BYE");
    }
}

#[test]
fn a_phone_that_keeps_changing_its_port_fills_no_pcscf_and_displaces_no_other_device() {
    let (mut world, [mut alice, mut bob, _]) = registered(Core::separate(2));
    let mut roving = alice.at(Peer::udp([192, 168, 1, 2], 5060));
    for port in 40_000..40_040 {
        roving.peer = Peer::udp([203, 0, 113, 7], port);
        world.advance(std::time::Duration::from_millis(10));
        roving.register(&mut world);
    }
    assert_eq!(world.metric("pcscf", "pcscf_registrations"), 32 + 2);
    for phone in [&mut alice, &mut roving] {
        let message = phone.request("MESSAGE", "sip:bob@ims.test");
        phone.send(&mut world, &message);
        let received = world.expect(bob.peer, "MESSAGE");
        world.respond(bob.peer, &received, 200);
        world.expect(phone.peer, "200");
    }
    bob.register(&mut world);
}

#[test]
fn keep_alives_are_answered() {
    let mut world = Core::separate(2).start();
    let phone = Peer::udp([192, 0, 2, 1], 32_853);
    world.send_bytes(phone, PCSCF, b"\r\n\r\n");
    assert_eq!(world.receive_other_bytes(phone), b"\r\n");
    // The addresses and the id are those of RFC 5769 2.2.
    let id = "2112a442b7e7a701bc34d686fa87dfae";
    world.send_bytes(phone, PCSCF, &hex::decode(format!("00010000{id}")).unwrap());
    let answer = hex::encode(world.receive_other_bytes(phone));
    assert_eq!(answer, format!("0101000c{id}002000080001a147e112a643"));
}

#[test]
fn a_connection_from_behind_nat_takes_its_registration_with_it() {
    for workers in WORKERS {
        let (mut world, [mut alice, ..]) = registered(Core::separate(workers));
        world.provision("add dave --password secret");
        let inside = Peer::udp([192, 168, 1, 2], 5060).tcp();
        let mut dave = Phone { inside, ..Phone::new("dave", STRANGER.tcp()) };
        dave.register(&mut world);
        let message = alice.request("MESSAGE", "sip:dave@ims.test");
        alice.send(&mut world, &message);
        let received = world.expect(dave.peer, "MESSAGE");
        world.respond(dave.peer, &received, 200);
        world.expect(alice.peer, "200");
        world.hang_up(dave.peer);
        assert_eq!(world.metric("pcscf", "pcscf_registrations"), 3);
    }
}

#[test]
fn a_phone_cannot_answer_in_the_place_of_a_node() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(1));
    alice.call(&mut world, "sip:bob@ims.test");
    let mut forged = world.expect(bob.peer, "INVITE").response(200, bob.peer);
    while forged.all("Via").len() > 2 {
        forged.headers.remove(forged.headers.iter().position(|it| it.0 == "Via").unwrap());
    }
    bob.send(&mut world, &forged);
    world.expect_silence();
}

#[test]
fn a_neighbour_behind_the_same_nat_cannot_borrow_a_registration_by_naming_its_port() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(1));
    let ok = alice.register(&mut world);
    let mut connected = alice.at(alice.peer.tcp());
    let request = connected.request("MESSAGE", "sip:bob@ims.test");
    assert_eq!(connected.outcome(&mut world, &request), "403");

    let request = connected.request("MESSAGE", "sip:bob@ims.test");
    connected.send(&mut world, &request.with("Route", ok.get("Service-Route")));
    world.expect(bob.peer, "MESSAGE");
}

#[test]
fn an_empty_to_tag_does_not_get_a_new_call_past_the_users_services() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(1));
    alice.call(&mut world, "sip:bob@ims.test");
    let invite = world.expect(bob.peer, "INVITE");
    world.respond(bob.peer, &invite, 200);
    let mut ok = world.expect(alice.peer, "200");
    ok.headers.remove(ok.headers.iter().position(|it| it.0 == "Record-Route").unwrap());
    let call = ok.caller_sends("INVITE", alice.peer).with_uri("sip:+447700900000@10.0.1.20");
    for to in ["<tel:+447700900000>;tag=", "<tel:+447700900000>;tag;tag=1"] {
        alice.send(&mut world, &call.clone().with("To", to));
        assert_eq!(world.receive(GATEWAY), []);
        world.expect(alice.peer, "400");
    }
}

#[test]
fn only_an_icscf_can_tell_an_scscf_to_take_a_user_over() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(1));
    let uri = "sip:bob@ims.test;scscf-reselection;scscf-reselection";
    world.send(STRANGER, ICSCF, &alice.at(STRANGER).request("INVITE", uri));
    alice.call(&mut world, uri);
    assert_eq!(assignments(&world, "scscf1"), [0; 0]);
    world.expect_all(bob.peer, ["INVITE", "INVITE"]);
}

#[test]
fn a_caller_from_outside_is_told_no_secrets_and_hears_the_callee_hang_up() {
    let (mut world, [alice, bob, _]) = registered(Core::separate(2));
    let is_discreet = |message: &Sip| !message.headers.iter().any(|it| it.0.starts_with("P-"));
    let revealing = |message: Sip| {
        message.with("Privacy", "id").with("P-Access-Network-Info", "3GPP-E-UTRAN-FDD; cell=1")
    };
    world.send(STRANGER, ICSCF, &alice.at(STRANGER).request("INVITE", "sip:bob@ims.test"));
    let invite = world.expect(bob.peer, "INVITE");
    world.reply(bob.peer, &revealing(invite.response(200, bob.peer)));
    let [_, ok] = world.expect_all(STRANGER, ["100", "200"]);

    bob.send(&mut world, &revealing(invite.callee_sends("BYE", bob.peer)));
    let bye = world.expect(STRANGER, "BYE");
    assert!(is_discreet(&ok) && is_discreet(&bye), "{ok:?} {bye:?}");
    world.send(STRANGER, ICSCF, &ok.caller_sends("ACK", STRANGER));
    world.expect(bob.peer, "ACK");
}
