//! What a subscriber to the `reg` event is told.

use super::phone::*;
use super::rig::*;

/// The 200, and the first NOTIFY.
fn subscribe(world: &mut World, phone: &mut Phone) -> (Sip, Sip) {
    let request = phone
        .request("SUBSCRIBE", &phone.identity())
        .with("Event", "reg")
        .with("Expires", "600000");
    phone.send(world, &request);
    let [ok, notify] = granted(world, phone.peer);
    (ok, notify)
}

fn notified(world: &mut World, phone: &Phone) -> Sip {
    let notify = world.expect(phone.peer, "NOTIFY");
    world.respond(phone.peer, &notify, 200);
    notify
}

/// Of the first identity, each contact's URI, state and event.
fn contacts(notify: &Sip) -> Vec<String> {
    let document = roxmltree::Document::parse(&notify.body).unwrap();
    let registration = document.descendants().find(|it| it.has_tag_name("registration")).unwrap();
    let describe = |contact: roxmltree::Node<'_, '_>| {
        let [state, event] = ["state", "event"].map(|name| contact.attribute(name).unwrap());
        format!("{} {state} {event}", contact.first_element_child().unwrap().text().unwrap())
    };
    registration.children().filter(|it| it.has_tag_name("contact")).map(describe).collect()
}

#[test]
fn a_phone_hears_of_its_other_devices_and_may_refresh_and_end_its_subscription() {
    for workers in WORKERS {
        let (mut world, [mut alice, ..]) = registered(Core::separate(workers));
        let (ok, first) = subscribe(&mut world, &mut alice);
        assert_eq!(
            (ok.get("Expires"), first.get("Subscription-State")),
            ("3660", "active;expires=3660")
        );
        assert_eq!(contacts(&first), ["sip:198.51.100.1:5060 active registered"]);
        assert!(
            first.body.contains(r#"aor="tel:+15550101""#) && first.body.contains(r#"version="0""#)
        );

        let params = r#";note="<&\"]]>""#.into();
        let mut other = Phone { params, ..alice.at(Peer::udp([203, 0, 113, 1], 5060)) };
        other.register(&mut world);
        assert_eq!(
            contacts(&notified(&mut world, &alice))[1],
            "sip:203.0.113.1:5060 active registered"
        );
        other.register_with(&mut world, |it| it.with("Expires", "0"));
        let third = notified(&mut world, &alice);
        assert_eq!(contacts(&third)[1], "sip:203.0.113.1:5060 terminated unregistered");
        assert!(third.get("CSeq") == "3 NOTIFY" && third.body.contains(r#"version="2""#));

        for (expires, state) in [("100", "active;expires=100"), ("0", "terminated;reason=timeout")]
        {
            let request =
                ok.caller_sends("SUBSCRIBE", alice.peer).with("Via", &alice.peer.via(expires));
            alice.send(&mut world, &request.with("Event", "reg").with("Expires", expires));
            let [_, notify] = granted(&mut world, alice.peer);
            assert_eq!(notify.get("Subscription-State"), state);
        }
        let request = ok.caller_sends("SUBSCRIBE", alice.peer).with("Event", "reg");
        assert_eq!(alice.outcome(&mut world, &request), "481");
    }
}

#[test]
fn a_device_on_a_new_port_is_still_one_contact() {
    let (mut world, [_, mut bob, _]) = registered(Core::separate(2));
    bob.params = r#";+sip.instance="<urn:gsma:imei:35209900-176148-1>""#.into();
    bob.register(&mut world);
    let mut moved = bob.at(bob.peer.port(6000));
    assert_eq!(moved.register(&mut world).all("Contact").len(), 1);
    assert_eq!(
        contacts(&subscribe(&mut world, &mut moved).1),
        ["sip:198.51.100.2:6000 active refreshed"]
    );
    let from_before = bob.request("MESSAGE", "sip:alice@ims.test");
    assert_eq!(bob.outcome(&mut world, &from_before), "504");
}

#[test]
fn the_end_of_a_registration_ends_the_subscription_and_says_why() {
    for (command, event, reason) in [
        ("deregister alice", "rejected", "rejected"),
        ("remove alice", "rejected", "rejected"),
        ("deregister alice --reselect", "deactivated", "deactivated"),
        ("", "expired", "noresource"),
    ] {
        let (mut world, [mut alice, ..]) =
            registered(Core::separate(2).with("scscf", "max_expires = '10s'"));
        subscribe(&mut world, &mut alice);
        if command.is_empty() {
            world.advance(secs(11))
        } else {
            _ = world.provision(command)
        }
        let last = &world.receive(alice.peer)[0];
        assert_eq!(last.get("Subscription-State"), format!("terminated;reason={reason}"));
        assert_eq!(contacts(last), [format!("sip:198.51.100.1:5060 terminated {event}")]);
        let request = alice.request("MESSAGE", "sip:bob@ims.test");
        assert_eq!(alice.outcome(&mut world, &request), "504");
    }
}

#[test]
fn a_pushed_profile_is_in_force_at_once_and_the_phone_hears_of_its_identities() {
    let (mut world, [mut alice, mut bob, _]) = registered(Core::separate(2));
    subscribe(&mut world, &mut alice);
    world.provision("set alice --public sip:alice@ims.test --public sip:help@ims.test");
    assert!(notified(&mut world, &alice).body.contains(r#"aor="sip:help@ims.test""#));
    bob.call(&mut world, "sip:help@ims.test");
    world.expect(alice.peer, "INVITE");
}

#[test]
fn only_the_user_and_their_servers_may_watch_and_one_that_fails_is_dropped() {
    let (mut world, [mut alice, mut bob, _]) = registered(Core::separate(1));
    let nosy = bob.request("SUBSCRIBE", "sip:alice@ims.test").with("Event", "reg");
    assert_eq!(bob.outcome(&mut world, &nosy), "403");
    set_criteria(
        &mut world,
        "alice",
        &[criterion(1, &["<Method>INVITE</Method>"], SERVERS[0], ["", ""])],
    );
    for server in &SERVERS[..2] {
        let request =
            alice.at(*server).request("SUBSCRIBE", "sip:alice@ims.test").with("Event", "reg");
        world.send(
            *server,
            ICSCF,
            &request.with("P-Asserted-Identity", &format!("<{}>", server.uri())),
        );
    }
    world.expect(SERVERS[1], "403");
    let notify = world.receive(SERVERS[0]).into_iter().find(|it| it.kind() == "NOTIFY").unwrap();
    world.respond(SERVERS[0], &notify, 481);
    alice.register(&mut world);
    world.expect_silence();
}

#[test]
fn a_phone_cannot_crowd_out_a_servers_subscription() {
    let (mut world, [mut alice, ..]) = registered(Core::separate(1));
    let server = SERVERS[0];
    set_criteria(&mut world, "alice", &[criterion(1, &["<Method>X</Method>"], server, ["", ""])]);
    let request = (alice.at(server).request("SUBSCRIBE", "sip:alice@ims.test"))
        .with("Event", "reg")
        .with("Expires", "600")
        .with("P-Asserted-Identity", &format!("<{}>", server.uri()));
    world.send(server, ICSCF, &request);
    granted(&mut world, server);
    (0..16).for_each(|_| _ = subscribe(&mut world, &mut alice));
    alice.at(Peer::udp([203, 0, 113, 1], 5060)).register(&mut world);
    world.expect(server, "NOTIFY");
}
