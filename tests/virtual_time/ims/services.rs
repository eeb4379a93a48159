//! The chain of application servers, and third-party registration.

use super::phone::*;
use super::rig::*;

const INVITE: &str = "<Method>INVITE</Method>";
const REGISTER: &str = "<Method>REGISTER</Method>";
const TERMINATES: &str = "<DefaultHandling>1</DefaultHandling>";

fn in_case(priority: u32, case: u8, server: Peer) -> String {
    criterion(priority, &[INVITE, &format!("<SessionCase>{case}</SessionCase>")], server, ["", ""])
}

/// The server takes the request, and sends it back as `change` leaves it.
#[track_caller]
fn relay(world: &mut World, server: Peer, change: impl FnOnce(Sip) -> Sip) -> Sip {
    let request = world.expect(server, "INVITE");
    world.send(server, SCSCF1, &change(returned(&request, server)));
    world.expect(server, "100");
    request
}

/// Bob's calls visit the first two servers; once diverted, the third.
fn bob_with_servers(ways: &str, first: [&str; 2]) -> (World, [Phone; 3]) {
    let (mut world, phones) =
        registered(Core::separate(2).with("scscf", &format!("continue_on_retarget = [{ways}]")));
    let first = criterion(1, &[INVITE, "<SessionCase>1</SessionCase>"], SERVERS[0], first);
    set_criteria(&mut world, "bob", &[first, in_case(2, 1, SERVERS[1]), in_case(3, 4, SERVERS[2])]);
    (world, phones)
}

#[test]
fn servers_are_visited_by_priority_and_know_whom_they_serve() {
    for workers in WORKERS {
        let (mut world, [mut alice, bob, _]) = registered(Core::separate(workers));
        set_criteria(
            &mut world,
            "alice",
            &[in_case(20, 0, SERVERS[1]), in_case(5, 1, SERVERS[2]), in_case(10, 0, SERVERS[0])],
        );
        set_criteria(&mut world, "bob", &[in_case(1, 1, SERVERS[2])]);
        alice.call(&mut world, "tel:+15550102");
        let first = relay(&mut world, SERVERS[0], |it| it);
        assert_eq!(first.all("P-Served-User"), ["<sip:alice@ims.test>;sescase=orig;regstate=reg"]);
        // As a back-to-back user agent would.
        relay(&mut world, SERVERS[1], |it| it.with("Call-ID", "another"));
        let last = relay(&mut world, SERVERS[2], |it| it);
        assert_eq!(last.all("P-Served-User"), ["<tel:+15550102>;sescase=term;regstate=reg"]);
        assert_eq!(world.expect(bob.peer, "INVITE").all("P-Served-User"), [""; 0]);
    }
}

#[test]
fn an_identifier_that_is_forged_or_has_had_its_time_is_refused() {
    let (mut world, [mut alice, bob, _]) = bob_with_servers("", ["", ""]);
    let invite = alice.call(&mut world, "sip:bob@ims.test");
    let visiting = world.expect(SERVERS[0], "INVITE");
    let back = returned(&visiting, SERVERS[0]);
    let forged = format!("<sip:odi-{}@10.0.0.4:5060;lr>", "0".repeat(32));
    let forged = back.clone().with("Route", &forged);
    world.send(SERVERS[0], SCSCF1, &forged);
    let refusal = world.expect(SERVERS[0], "403");
    world.send(SERVERS[0], SCSCF1, &forged.ack_of(&refusal));
    world.respond(SERVERS[0], &visiting, 486);
    let busy = world.expect(alice.peer, "486");
    alice.send(&mut world, &invite.ack_of(&busy));
    world.advance(secs(35));
    assert_eq!(world.metric("scscf1", "scscf_open_visits"), 0);
    world.send(SERVERS[0], SCSCF1, &back);
    world.expect_all(SERVERS[0], ["ACK", "403"]);
    assert_eq!(world.receive(bob.peer), []);
}

#[test]
fn a_server_may_ring_for_minutes_before_it_sends_the_call_on() {
    let (mut world, [mut alice, ..]) = bob_with_servers("", ["", ""]);
    alice.call(&mut world, "sip:bob@ims.test");
    let visiting = world.expect(SERVERS[0], "INVITE");
    world.respond(SERVERS[0], &visiting, 183);
    world.advance(secs(150));
    world.send(SERVERS[0], SCSCF1, &returned(&visiting, SERVERS[0]));
    world.expect(SERVERS[1], "INVITE");
}

#[test]
fn a_silent_server_is_passed_over_at_its_timer_and_cannot_send_the_call_twice() {
    let (mut world, [mut alice, ..]) = bob_with_servers("", ["", ""]);
    alice.call(&mut world, "sip:bob@ims.test");
    let late = world.expect(SERVERS[0], "INVITE");
    world.advance(ms(1990));
    assert_eq!(world.receive(SERVERS[1]), []);
    world.advance(ms(20));
    world.expect(SERVERS[1], "INVITE");
    world.receive(SERVERS[0]);
    world.send(SERVERS[0], SCSCF1, &returned(&late, SERVERS[0]));
    world.expect(SERVERS[0], "403");
    world.expect_silence();
}

#[test]
fn default_handling_follows_a_servers_own_failure_and_no_other() {
    // What the first server sends; whether the call ends with it; what the caller then gets.
    for (responses, handling, caller_gets) in [
        (&[500][..], "", None),
        (&[503], "", None),
        (&[408], "", None),
        (&[500], TERMINATES, Some("500")),
        (&[], TERMINATES, Some("408")),
        (&[100, 500], "", Some("500")),
        (&[403], "", Some("403")),
    ] {
        let (mut world, [mut alice, ..]) = bob_with_servers("", [handling, ""]);
        alice.call(&mut world, "sip:bob@ims.test");
        let visiting = world.expect(SERVERS[0], "INVITE");
        responses.iter().for_each(|&code| world.respond(SERVERS[0], &visiting, code));
        world.advance(ms(if responses.is_empty() { 2010 } else { 0 }));
        assert_eq!(world.receive(alice.peer).first().map(Sip::kind), caller_gets, "{responses:?}");
        assert_eq!(world.receive(SERVERS[1]).len(), usize::from(caller_gets.is_none()));
    }
}

#[test]
fn a_live_server_that_relays_the_callees_5xx_skips_nothing() {
    let (mut world, [mut alice, ..]) = bob_with_servers("", ["", ""]);
    alice.call(&mut world, "sip:bob@ims.test");
    let visiting = relay(&mut world, SERVERS[0], |it| it);
    let second = world.expect(SERVERS[1], "INVITE");
    world.respond(SERVERS[1], &second, 100);
    world.advance(secs(3));
    world.respond(SERVERS[0], &visiting, 500);
    world.expect(alice.peer, "500");
    assert_eq!(world.receive(SERVERS[1]), []);
}

#[test]
fn a_fetched_profile_starts_at_its_first_criterion_and_survives_that_server() {
    let (mut world, [mut alice, ..]) = registered(Core::separate(2));
    world.provision("add dave --password secret");
    set_criteria(
        &mut world,
        "dave",
        &[in_case(1, 2, SERVERS[0]), in_case(2, 2, SERVERS[1]), in_case(3, 3, SERVERS[2])],
    );
    world.kill(SERVERS[0]);
    alice.call(&mut world, "sip:dave@ims.test");
    assert_eq!(world.metric("scscf1", "scscf_server_failures_total"), 1);
    let voicemail = world.expect(SERVERS[1], "INVITE");
    world.send(SERVERS[1], SCSCF1, &returned(&voicemail, SERVERS[1]));
    world.expect(SERVERS[1], "480");
    assert_eq!(voicemail.get("P-Served-User"), "<sip:dave@ims.test>;sescase=term;regstate=unreg");

    let on_behalf = (alice.at(GATEWAY).request("INVITE", "sip:alice@ims.test"))
        .with("Route", &format!("<{};lr;orig>", ICSCF.uri()))
        .with("P-Asserted-Identity", "<sip:dave@ims.test>");
    world.send(GATEWAY, ICSCF, &on_behalf);
    let served = world.expect(SERVERS[2], "INVITE");
    assert_eq!(served.get("P-Served-User"), "<sip:dave@ims.test>;sescase=orig;regstate=unreg");
    assert_eq!(assignments(&world, "scscf1"), [3], "the profile is kept");
}

#[test]
fn each_way_of_going_on_after_a_retarget_works_only_where_it_is_configured() {
    let to_carol = |it: Sip| it.with_uri("sip:carol@ims.test");
    let flagged = ["", "<Extension><ContinueOnRetarget/></Extension>"];
    let all = "'profile', 'header', 'deferred', 'same-user'";
    let insisting = |it: Sip| to_carol(it).with("Retarget-Continue", "yes");
    let deferring = |it: Sip| it.with("Retarget-To", "<sip:carol@ims.test>");
    let by_number = |it: Sip| it.with_uri("tel:+15550102");
    let by_contact = |it: Sip| it.with_uri("sip:198.51.100.2:5060");
    // The ways; the first criterion; what its server does; the next server; who rings.
    type Case<'a> = (&'a str, [&'a str; 2], &'a dyn Fn(Sip) -> Sip, usize, usize);
    let cases: [Case<'_>; 10] = [
        (all, ["", ""], &to_carol, 2, 2),
        ("'profile'", flagged, &to_carol, 1, 2),
        ("'header'", flagged, &to_carol, 2, 2),
        ("'header'", ["", ""], &insisting, 1, 2),
        ("'profile'", ["", ""], &insisting, 2, 2),
        ("'deferred'", ["", ""], &deferring, 1, 2),
        ("'header'", ["", ""], &deferring, 1, 1),
        ("'same-user'", ["", ""], &by_number, 1, 1),
        ("'same-user'", ["", ""], &by_contact, 1, 1),
        ("", ["", ""], &|it| it.with_uri("sip:bob@IMS.test;x=y"), 1, 1),
    ];
    for (ways, first, change, next, rings) in cases {
        let (mut world, mut phones) = bob_with_servers(ways, first);
        phones[0].call(&mut world, "sip:bob@ims.test");
        relay(&mut world, SERVERS[0], change);
        let second = relay(&mut world, SERVERS[next], |it| it);
        assert_eq!(second.get("P-Served-User").contains("orig-cdiv"), next == 2);
        assert_eq!(second.all("Retarget-Continue"), [""; 0]);
        world.expect(phones[rings].peer, "INVITE");
        world.expect_silence();
        let leaving = world
            .record
            .sip("scscf1", "icscf")
            .into_iter()
            .chain(world.record.sip("scscf1", "pcscf"));
        assert!(leaving.into_iter().all(|it| !it.to_string().contains("Retarget-")));
    }
}

#[test]
fn a_retarget_header_from_a_trusted_hop_outside_the_chain_is_removed_unread() {
    let (mut world, [alice, bob, _]) = bob_with_servers("'deferred'", ["", ""]);
    let request = alice
        .at(GATEWAY)
        .request("INVITE", "sip:bob@ims.test")
        .with("Retarget-To", "<sip:carol@ims.test>");
    world.send(GATEWAY, ICSCF, &request);
    assert_eq!(relay(&mut world, SERVERS[0], |it| it).all("Retarget-To"), [""; 0]);
    relay(&mut world, SERVERS[1], |it| it);
    world.expect(bob.peer, "INVITE");
}

#[test]
fn a_shared_set_is_merged_with_the_users_own_criteria() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, in_case(1, 0, SERVERS[0])).unwrap();
    let mut world = Core::separate(1)
        .with("scscf", &format!("shared_ifc = {{ 7 = {:?} }}", file.path()))
        .start();
    let [mut alice, ..] = users(&mut world);
    world.provision("add dave --password secret --shared-ifc 7 --shared-ifc 8");
    let mut dave = Phone::new("dave", Peer::udp([198, 51, 100, 4], 5060));
    [&mut alice, &mut dave].into_iter().for_each(|phone| _ = phone.register(&mut world));
    assert_eq!(world.metric("scscf1", "scscf_criteria_skipped_total"), 1);
    dave.call(&mut world, "sip:alice@ims.test");
    relay(&mut world, SERVERS[0], |it| it);
    world.expect(alice.peer, "INVITE");
}

#[test]
fn servers_hear_of_the_registrations_that_they_ask_for_and_not_of_a_query() {
    let mut world = Core::separate(2).with("scscf", "max_expires = '20s'").start();
    let [mut alice, ..] = users(&mut world);
    let everything = "<ServiceInfo>a &lt; b</ServiceInfo>\
                      <Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension>";
    let only_removals =
        format!("{REGISTER}<Extension><RegistrationType>2</RegistrationType></Extension>");
    let criteria = [
        criterion(1, &[REGISTER], SERVERS[0], [everything, ""]),
        criterion(2, &[&only_removals], SERVERS[1], ["", ""]),
    ];
    set_criteria(&mut world, "alice", &criteria);
    alice.register(&mut world);
    let told = world.expect(SERVERS[0], "REGISTER");
    let expected = ["<sip:alice@ims.test>", "<sip:10.0.0.4:5060>", "20"];
    assert_eq!(["To", "Contact", "Expires"].map(|name| told.get(name)), expected);
    assert!(told.get("Content-Type").starts_with("multipart/mixed;boundary="));
    for part in
        ["<service-info>a &lt; b</service-info>", "\r\n\r\nREGISTER sip:", "\r\n\r\nSIP/2.0 200 OK"]
    {
        assert!(told.body.contains(part), "{part} in {told:?}");
    }
    world.respond(SERVERS[0], &told, 200);

    let listed = alice.register_with(&mut world, |it| it.without("Contact").with("Expires", "0"));
    assert_eq!(listed.all("Contact").len(), 1);
    world.advance(secs(19));
    world.expect_silence();
    world.advance(secs(2));
    for server in &SERVERS[..2] {
        assert_eq!(world.receive(*server)[0].get("Expires"), "0");
    }
}

#[test]
fn a_registration_ends_if_a_server_that_it_needs_is_silent() {
    for (handling, users_left) in [("", 3), (TERMINATES, 2)] {
        let (mut world, [mut alice, ..]) = registered(Core::separate(1));
        set_criteria(&mut world, "alice", &[criterion(1, &[REGISTER], SERVERS[0], [handling, ""])]);
        alice.register(&mut world);
        world.advance(secs(40));
        assert_eq!(world.metric("scscf1", "scscf_users"), users_left);
        assert_eq!(assignments(&world, "scscf1").contains(&8), users_left == 2);
    }
}

#[test]
fn a_request_that_is_too_large_for_a_server_does_not_pass_it_by() {
    let (mut world, [mut alice, ..]) = bob_with_servers("", ["", ""]);
    alice.call(&mut world, "sip:bob@ims.test");
    let visiting = world.expect(SERVERS[0], "INVITE");
    world.respond(SERVERS[0], &visiting, 513);
    assert_eq!(world.receive(SERVERS[1]), []);
    world.expect(alice.peer, "513");
}

#[test]
fn a_late_refusal_from_a_server_that_was_passed_over_is_not_taken_for_the_pcscfs() {
    let keys = "as_timeout = '100ms'\n[scscf.restoration]\npcscf = 'uar'";
    let (mut world, [alice, ..]) = registered(Core::separate(1).with("scscf", keys));
    set_criteria(&mut world, "bob", &[in_case(1, 1, SERVERS[0])]);
    world.set_frozen("pcscf", true);
    world.send(GATEWAY, ICSCF, &alice.at(GATEWAY).request("INVITE", "sip:bob@ims.test"));
    let late = world.expect(SERVERS[0], "INVITE");
    world.advance(ms(150));
    world.respond(SERVERS[0], &late, 403);
    world.advance(secs(1));
    assert_eq!(world.metric("scscf1", "scscf_pcscf_restorations_total"), 1);
}
