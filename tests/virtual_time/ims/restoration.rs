//! An S-CSCF or a P-CSCF dies or forgets, as the CSCFs and the HSS deal with it.

use super::phone::*;
use super::rig::*;

/// As a handset sends it: along its Service-Route.
fn routed(phone: &mut Phone, method: &str, to: &str, registered: &Sip) -> Sip {
    let route = format!("<{};lr>, {}", PCSCF.uri(), registered.get("Service-Route"));
    phone.request(method, to).with("Route", &route)
}

#[track_caller]
fn assert_asks_to_register(response: &Sip, as_whom: &str) {
    assert_eq!((response.kind(), response.get("P-Asserted-Identity")), ("504", as_whom));
    assert_eq!(response.get("Content-Type"), "application/3gpp-ims+xml");
    let body = roxmltree::Document::parse(&response.body).unwrap();
    let text = |name| body.descendants().find(|it| it.has_tag_name(name)).unwrap().text();
    assert_eq!([text("type"), text("action")], [Some("restoration"), Some("initial-registration")]);
}

fn restart(world: &mut World, node: &str) {
    world.crash(node);
    world.restart(node);
    world.advance(secs(4));
    world.record.clear();
}

#[test]
fn a_silent_scscf_is_given_up_at_the_timeout_and_the_phone_registers_at_another() {
    for (workers, method) in [(1, "INVITE"), (4, "MESSAGE")] {
        let (mut world, [mut alice, ..]) = registered(Core::separate(workers));
        let ok = alice.register(&mut world);
        world.set_frozen("scscf1", true);
        let request = alice.request(method, "sip:bob@ims.test");
        alice.send(&mut world, &request);
        world.advance(ms(490));
        assert!(world.receive(alice.peer).iter().all(|it| it.kind() == "100"));
        world.advance(ms(20));
        let refusal = world.expect(alice.peer, "504");
        assert_asks_to_register(&refusal, ok.get("Path"));
        alice.send(&mut world, &request.ack_of(&refusal));
        world.advance(ms(500));
        assert!(alice.register(&mut world).get("Service-Route").contains("@10.0.0.5:"));
        assert_eq!(world.metric("pcscf", "pcscf_restoration_seconds_count"), 1);
        assert_eq!(world.metric("icscf", "icscf_reselection_seconds_count"), 1);
    }
}

#[test]
fn a_slow_callee_or_a_busy_scscf_makes_nobody_register_or_attach() {
    let (mut world, [mut alice, ..]) =
        registered(Core::separate(2).with("scscf", "max_transactions = 16"));
    for _ in 0..12 {
        for request in [
            alice.request("MESSAGE", "sip:bob@ims.test"),
            alice.request("INVITE", "sip:carol@ims.test"),
        ] {
            alice.send(&mut world, &request);
        }
    }
    world.advance(secs(40));
    let outcomes = world.record.kinds("pcscf", "198.51.100.1");
    assert!(outcomes.contains(&"500".into()) && !outcomes.contains(&"504".into()), "{outcomes:?}");
    assert_eq!(world.metric("scscf1", "scscf_pcscf_restorations_total"), 0);
    assert_eq!(world.metric("icscf", "icscf_reselections_total"), 0);
}

#[test]
fn a_call_to_a_user_of_a_dead_scscf_rings_and_their_phone_is_asked_to_register() {
    let (mut world, [alice, mut bob, _]) = registered(Core::separate(2));
    let subscription = bob.request("SUBSCRIBE", "sip:bob@ims.test").with("Event", "reg");
    bob.send(&mut world, &subscription);
    granted(&mut world, bob.peer);
    world.crash("scscf1");
    world.send(GATEWAY, ICSCF, &alice.at(GATEWAY).request("INVITE", "tel:+15550102"));
    world.advance(ms(10));
    let mut received = world.receive(bob.peer);
    received.sort_by_key(|it| it.kind().to_owned());
    let [invite, notify] = &received[..] else { panic!("{received:?}") };
    assert_eq!(invite.get("P-Called-Party-ID"), "<tel:+15550102>");
    assert_eq!(notify.get("Call-ID"), subscription.get("Call-ID"));
    assert_eq!(notify.get("CSeq"), "1073741824 NOTIFY");
    assert!(notify.body.contains(r#"state="active" event="shortened" expires="10""#));
    assert_eq!(world.metric("scscf2", "scscf_user_restoration_seconds_count"), 1);
}

#[test]
fn a_restarted_scscf_gets_each_user_back_once_however_many_call() {
    for workers in WORKERS {
        let (mut world, [mut alice, bob, _]) = registered(Core::separate(workers));
        restart(&mut world, "scscf1");
        for _ in 0..20 {
            let request = alice.request("MESSAGE", "sip:bob@ims.test");
            world.queue_bytes(alice.peer, PCSCF, request.to_string().as_bytes());
        }
        world.advance(ms(50));
        assert_eq!(world.receive(bob.peer).len(), 20);
        assert_eq!(assignments(&world, "scscf1"), [0, 3]);
        assert_eq!(world.metric("scscf1", "scscf_users"), 2, "Carol is left alone");
    }
}

#[test]
fn the_first_phone_to_register_after_a_restart_brings_back_its_users_others() {
    let (mut world, [_, bob, _]) = registered(Core::separate(1));
    world.provision("add tablet --password secret --shares bob");
    let mut tablet =
        Phone { username: "tablet@ims.test".into(), ..bob.at(Peer::udp([203, 0, 113, 1], 5060)) };
    tablet.register(&mut world);
    restart(&mut world, "scscf1");
    assert_eq!(tablet.register(&mut world).all("Contact").len(), 2);
}

#[test]
fn a_restored_registration_ends_when_it_would_have() {
    let (mut world, [mut alice, ..]) =
        registered(Core::separate(1).with("scscf", "max_expires = '20s'"));
    restart(&mut world, "scscf1");
    let request = alice.request("MESSAGE", "sip:nobody@ims.test");
    assert_eq!(alice.outcome(&mut world, &request), "404");
    world.advance(secs(14));
    assert_eq!(world.metric("scscf1", "scscf_users"), 1);
    world.advance(secs(4));
    assert_eq!(assignments(&world, "scscf1"), [0, 4]);
}

#[test]
fn a_caller_who_cannot_be_restored_is_asked_to_register_in_the_configured_way() {
    for (table, keys, node) in [
        ("scscf", "[scscf.restoration]\nlost_caller = 'register'", "scscf1"),
        ("hss", "[hss.restoration]\nenabled = false", "scscf1"),
        ("pcscf", "", "pcscf"),
    ] {
        let (mut world, [mut alice, ..]) = registered(Core::separate(2).with(table, keys));
        let ok = alice.register(&mut world);
        restart(&mut world, node);
        let request = routed(&mut alice, "MESSAGE", "sip:bob@ims.test", &ok);
        alice.send(&mut world, &request);
        assert_asks_to_register(&world.expect(alice.peer, "504"), ok.get("Service-Route"));
    }
    for (table, node) in [("scscf", "scscf1"), ("pcscf", "pcscf")] {
        let lost = if table == "scscf" { "lost_caller = 'register'" } else { "" };
        let keys = format!("[{table}.restoration]\ntrigger = 'notify'\n{lost}");
        let (mut world, [mut alice, ..]) = registered(Core::separate(2).with(table, &keys));
        let ok = alice.register(&mut world);
        restart(&mut world, node);
        let invite = routed(&mut alice, "INVITE", "sip:bob@ims.test", &ok);
        alice.send(&mut world, &invite);
        let received = world.receive(alice.peer);
        let notify = received.iter().find(|it| it.kind() == "NOTIFY").unwrap();
        assert_eq!(
            [notify.get("Call-ID"), notify.get("To")],
            [invite.get("Call-ID"), invite.get("From")]
        );
        assert!(
            received.iter().any(|it| it.kind() == "480") && notify.body.contains("restoration")
        );
    }
}

#[test]
fn only_the_callers_own_server_can_ask_it_to_register() {
    let (mut world, [mut alice, bob, _]) = registered(Core::separate(2));
    let ok = alice.register(&mut world);
    let triggers = ["<Method>MESSAGE</Method>"];
    set_criteria(&mut world, "alice", &[criterion(1, &triggers, SERVERS[0], ["", ""])]);
    let trigger = |request: &Sip, by| {
        let body = "<ims-3gpp version='1'><alternative-service><type>restoration</type>\
                    <action>initial-registration</action></alternative-service></ims-3gpp>";
        let response = request.response(504, by).with("Content-Type", "application/3gpp-ims+xml");
        response.with("P-Asserted-Identity", ok.get("Service-Route")).with_body(body)
    };
    let request = alice.request("MESSAGE", "sip:bob@ims.test");
    alice.send(&mut world, &request);
    let visiting = world.expect(SERVERS[0], "MESSAGE");
    world.reply(SERVERS[0], &trigger(&visiting, SERVERS[0]).without("P-Asserted-Identity"));
    assert_asks_to_register(&world.expect(alice.peer, "504"), ok.get("Service-Route"));

    alice.call(&mut world, "sip:bob@ims.test");
    let invite = world.expect(bob.peer, "INVITE");
    world.reply(bob.peer, &trigger(&invite, bob.peer));
    assert_eq!(world.expect(alice.peer, "504").all("P-Asserted-Identity"), ["<sip:bob@ims.test>"]);
}

#[test]
fn an_established_call_is_ended_through_cscfs_that_have_restarted() {
    for (workers, alice_hangs_up) in [(1, true), (4, false)] {
        let (mut world, [mut alice, bob, _]) = registered(Core::separate(workers));
        alice.call(&mut world, "sip:bob@ims.test");
        let invite = world.expect(bob.peer, "INVITE");
        world.respond(bob.peer, &invite, 200);
        let ok = world.expect(alice.peer, "200");
        ["pcscf", "scscf1"].iter().for_each(|node| restart(&mut world, node));
        let (from, to, bye) = match alice_hangs_up {
            true => (&alice, &bob, ok.caller_sends("BYE", alice.peer)),
            false => (&bob, &alice, invite.callee_sends("BYE", bob.peer)),
        };
        from.send(&mut world, &bye);
        world.expect(to.peer, "BYE");
    }
}

#[test]
fn a_callee_whose_data_is_lost_is_sought_by_their_number_if_that_is_configured() {
    for (falls_back, caller_gets) in [(true, None), (false, Some("480"))] {
        let keys = format!(
            "gateway = '{}'\n[scscf.restoration]\ngateway_fallback = {falls_back}",
            GATEWAY.uri()
        );
        let core = Core::separate(2)
            .with("scscf", &keys)
            .with("hss", "[hss.restoration]\nenabled = false");
        let (mut world, [mut alice, ..]) = registered(core);
        restart(&mut world, "scscf1");
        alice.register(&mut world);
        let invite = alice.request("INVITE", "tel:+15550102");
        alice.send(&mut world, &invite);
        assert_eq!(
            world.receive(alice.peer).iter().map(Sip::kind).find(|&it| it != "100"),
            caller_gets
        );
        assert_eq!(
            world.receive(GATEWAY).first().map(Sip::uri),
            falls_back.then_some("tel:+15550102")
        );
    }
}

#[test]
fn a_phone_that_comes_back_does_not_have_its_users_others_made_to_attach_again() {
    let keys = "[scscf.restoration]\npcscf = 'uar'";
    let (mut world, [alice, mut bob, _]) = registered(Core::separate(1).with("scscf", keys));
    world.provision("add tablet --password secret --shares bob");
    let tablet = bob.at(Peer::udp([203, 0, 113, 1], 5060));
    Phone { username: "tablet@ims.test".into(), ..tablet }.register(&mut world);

    let mut caller = alice.at(GATEWAY);
    for expected in [&["bob@ims.test", "tablet@ims.test"][..], &["bob@ims.test"]] {
        world.advance(secs(1));
        world.restart("pcscf");
        world.record.clear();
        world.send(GATEWAY, ICSCF, &caller.request("MESSAGE", "sip:bob@ims.test"));
        let requests = world.record.diameter("scscf1", "dra");
        let name = |it: &Msg| it.view().find(avp::USER_NAME).unwrap().data().to_vec();
        let names = requests.iter().map(|it| String::from_utf8(name(it)).unwrap());
        assert_eq!(Vec::from_iter(names), expected);
        bob.register(&mut world);
    }
}
