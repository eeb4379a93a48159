//! The registrar, and the way to it.

use imsplane::internal::ims::auth::{self, milenage::Milenage};

use super::phone::*;
use super::rig::*;

const IMSI: &str = "001010000000001";

fn handset(world: &mut World) -> (Phone, Sip) {
    let (k, opc) = (hex::encode(K), hex::encode(OPC));
    world.provision(&format!("add --imsi {IMSI} --msisdn +15550109 --k {k} --opc {opc}"));
    let mut phone = Phone::new(IMSI, Peer::udp([198, 51, 100, 9], 5060));
    let credentials = format!(r#"Digest username="{}", nonce="", response="""#, phone.username);
    let request = phone.registration().with("Authorization", &credentials);
    (phone, request)
}

#[test]
fn a_phone_registers_through_every_role_apart_or_in_one_node() {
    for core in WORKERS.into_iter().flat_map(|n| [Core::separate(n), Core::all_in_one(n)]) {
        let mut world = core.start();
        let [mut alice, ..] = users(&mut world);
        let ok = alice.register_with(&mut world, |it| it.with("Expires", "600000"));
        assert_eq!(ok.get("Contact"), "<sip:198.51.100.1:5060>;expires=3600");
        assert_eq!(ok.get("P-Associated-URI"), "<sip:alice@ims.test>, <tel:+15550101>");
        assert!(ok.get("Path").ends_with("@10.0.0.2:5060;lr>"));
        assert!(ok.get("Service-Route").ends_with("@10.0.0.4:5060;lr>"));
        world.expect_silence();
    }
}

#[test]
fn aka_takes_a_res_with_a_zero_byte_and_auth_int_and_the_phone_never_sees_the_keys() {
    let mut world = Core::separate(2).start();
    let (mut phone, request) = handset(&mut world);
    let (challenge, res) = std::iter::repeat_with(|| {
        let request = phone.again(&request);
        phone.send(&mut world, &request);
        let challenge = world.expect(phone.peer, "401");
        (challenge.clone(), sim(&challenge).1)
    })
    .take(2000)
    .find(|(_, res)| res[..7].contains(&0))
    .unwrap();
    let inside = world.record.sip("icscf", "pcscf").pop().unwrap();
    for key in ["ck", "ik"] {
        assert_eq!(param(inside.get("WWW-Authenticate"), key).map(str::len), Some(32));
        assert_eq!(param(challenge.get("WWW-Authenticate"), key), None);
    }
    let answer = phone
        .again(&request)
        .with("Authorization", &sign(&challenge, &phone.username, &res, "auth-int"));
    phone.send(&mut world, &answer);
    assert_eq!(world.expect(phone.peer, "200").get("P-Associated-URI"), "<tel:+15550109>");
}

#[test]
fn a_sim_that_is_ahead_resynchronises() {
    let mut world = Core::separate(1).start();
    let (mut phone, request) = handset(&mut world);
    let (card, ahead) = (Milenage::new(&K, &OPC), 1 << 40);
    phone.send(&mut world, &request);
    let first = world.expect(phone.peer, "401");
    let auts = auth::encode_auts(&card.auts(&sim(&first).0, ahead));
    let credentials = format!("{}, auts=\"{auts}\"", sign(&first, &phone.username, b"", "auth"));
    let objection = phone.again(&request).with("Authorization", &credentials);
    phone.send(&mut world, &objection);

    let second = world.expect(phone.peer, "401");
    let nonce = param(second.get("WWW-Authenticate"), "nonce").unwrap();
    let (rand, autn) = auth::decode_nonce(nonce.as_bytes()).unwrap();
    let mask = card.vector(&rand, 0, [0; 2]).ak;
    let sqn = autn.iter().zip(mask).fold(0, |sqn, (byte, mask)| sqn << 8 | u64::from(byte ^ mask));
    assert!(sqn > ahead);
    let credentials = sign(&second, &phone.username, &sim(&second).1, "auth");
    let answer = phone.again(&request).with("Authorization", &credentials);
    assert_eq!(phone.outcome(&mut world, &answer), "200");
}

#[test]
fn a_sim_that_does_not_name_itself_is_still_challenged_with_aka() {
    let mut world = Core::separate(1).start();
    let (phone, request) = handset(&mut world);
    phone.send(&mut world, &request.without("Authorization"));
    let challenge = world.expect(phone.peer, "401");
    assert_eq!(param(challenge.get("WWW-Authenticate"), "algorithm"), Some("AKAv1-MD5"));
}

#[test]
fn a_softphone_may_leave_the_realm_out_of_its_username() {
    let mut world = Core::separate(1).start();
    let [alice, mut bob, _] = users(&mut world);
    let mut alice = Phone { username: "alice".into(), ..alice };
    alice.register(&mut world);
    bob.register(&mut world);
    world.provision("deregister alice");
    assert_eq!(world.metric("scscf1", "scscf_users"), 1);
}

#[test]
fn a_wrong_password_another_users_name_and_a_replay_register_nobody() {
    let (mut world, [mut alice, ..]) = registered(Core::separate(2));
    let elsewhere = alice.at(Peer::udp([203, 0, 113, 1], 5060));
    for mut thief in [
        Phone { password: "guess".into(), ..elsewhere.clone() },
        Phone { username: "bob@ims.test".into(), sent: 5000, ..elsewhere.clone() },
    ] {
        let request = thief.registration();
        thief.authenticate(&mut world, &request);
        world.expect(thief.peer, "403");
    }
    let refresh = alice.registration();
    let overheard = alice.authenticate(&mut world, &refresh);
    world.expect(alice.peer, "200");
    let mut thief = Phone { sent: 9000, ..elsewhere };
    let replay = thief.registration().with("Authorization", overheard.get("Authorization"));
    assert_eq!(thief.outcome(&mut world, &replay), "401");

    world.advance(secs(70));
    assert_eq!(assignments(&world, "scscf1"), [2], "only the refresh");
    assert_eq!(alice.register(&mut world).all("Contact").len(), 1);
}

#[test]
fn a_challenge_that_is_never_answered_is_forgotten_by_both_sides() {
    let mut world = Core::separate(2).start();
    let [mut alice, ..] = users(&mut world);
    let request = alice.registration();
    assert_eq!(alice.outcome(&mut world, &request), "401");
    assert_eq!(world.metric("scscf1", "scscf_open_challenges"), 1);
    world.advance(secs(62));
    assert_eq!(world.metric("scscf1", "scscf_open_challenges"), 0);
    assert_eq!(assignments(&world, "scscf1"), [10]);
}

#[test]
fn what_cannot_be_registered_is_told_why() {
    let mut world = Core::separate(1).start();
    let [mut alice, ..] = users(&mut world);
    for (header, value, expected) in [
        ("Expires", "10", "423"),
        ("To", "<sip:nobody@ims.test>", "403"),
        ("To", "<mailto:alice@ims.test>", "400"),
        ("Contact", "*", "400"),
        ("Contact", "<tel:+15550101>", "400"),
        ("Contact", &["<sip:a@b>"; 9].join(", "), "403"),
        ("Contact", &format!("<sip:a@b>;x={}", "y".repeat(5000)), "513"),
        ("Authorization", "Basic YQ==", "400"),
    ] {
        let request = alice.registration().with(header, value);
        assert_eq!(alice.outcome(&mut world, &request), expected, "{header}: {value}");
    }
    let abroad = alice.registration().with_uri("sip:other.test");
    assert_eq!(alice.outcome(&mut world, &abroad), "403");
}

#[test]
fn a_registration_is_refreshed_and_runs_out_at_every_node() {
    let (mut world, [mut alice, mut bob, _]) =
        registered(Core::separate(2).with("scscf", "max_expires = '20s'"));
    world.advance(secs(15));
    alice.register(&mut world);
    world.advance(secs(9));
    assert_eq!(assignments(&world, "scscf1"), [2, 4, 4]);
    assert_eq!(world.metric("scscf1", "scscf_users"), 1);
    assert_eq!(world.metric("pcscf", "pcscf_registrations"), 1);
    let (to_bob, to_alice) = (
        alice.request("MESSAGE", "sip:bob@ims.test"),
        bob.request("MESSAGE", "sip:alice@ims.test"),
    );
    assert_eq!(alice.outcome(&mut world, &to_bob), "480");
    assert_eq!(bob.outcome(&mut world, &to_alice), "403");
}

#[test]
fn a_deregistration_gets_its_200_again_when_it_is_repeated() {
    for workers in WORKERS {
        let (mut world, [mut alice, ..]) = registered(Core::separate(workers));
        let request = alice.registration().with("Contact", "*").with("Expires", "0");
        let answer = alice.authenticate(&mut world, &request);
        assert_eq!(world.expect(alice.peer, "200").all("Contact"), [""; 0]);
        world.advance(secs(20));
        assert_eq!(alice.outcome(&mut world, &answer), "200");
        assert_eq!(assignments(&world, "scscf1"), [5]);
        assert_eq!(world.metric("pcscf", "pcscf_registrations"), 2);
    }
}

#[test]
fn contacts_come_and_go_one_by_one_and_the_ninth_displaces_the_oldest() {
    let (mut world, [mut alice, ..]) = registered(Core::separate(2));
    let mut others = Vec::from_iter((1..=8).map(|n| alice.at(Peer::udp([203, 0, 113, n], 5060))));
    for (phone, expected) in others.iter_mut().zip([2, 3, 4, 5, 6, 7, 8, 8]) {
        world.advance(secs(1));
        assert_eq!(phone.register(&mut world).all("Contact").len(), expected);
    }
    let displaced = alice.request("MESSAGE", "sip:bob@ims.test");
    assert_eq!(alice.outcome(&mut world, &displaced), "504");
    let ok = others[0].register_with(&mut world, |it| it.with("Expires", "0"));
    assert_eq!(ok.all("Contact").len(), 7);
    assert!(!assignments(&world, "scscf1").contains(&5), "the user is still registered");
}

#[test]
fn without_an_hss_a_phone_is_told_to_try_later_and_never_refused() {
    for is_frozen in [false, true] {
        let (mut world, [mut alice, ..]) = registered(Core::separate(1));
        for hss in ["hss1", "hss2"] {
            if is_frozen { world.set_frozen(hss, true) } else { world.crash(hss) }
        }
        for request in [alice.registration(), alice.request("MESSAGE", "sip:bob@ims.test")] {
            alice.send(&mut world, &request);
            world.advance(secs(3));
            world.expect(alice.peer, "480");
        }
    }
}

#[test]
fn an_scscf_is_chosen_by_capabilities_and_then_by_who_is_up_and_has_room() {
    let mut world = Core::separate(1).with("scscf1/scscf", "max_users = 1").start();
    let scscf_of = |world: &mut World, name: &str, flags: &str| {
        world.provision(&format!("add {name} --password secret {flags}"));
        let ok = Phone::new(name, Peer::udp([198, 51, 100, 1], 5060)).register(world);
        ok.get("Service-Route").split(['@', ';']).nth(1).unwrap().to_owned()
    };
    assert_eq!(scscf_of(&mut world, "needs", "--mandatory-capability 2"), "10.0.0.5:5060");
    assert_eq!(scscf_of(&mut world, "likes", "--optional-capability 2"), "10.0.0.5:5060");
    assert_eq!(scscf_of(&mut world, "plain", ""), "10.0.0.4:5060");
    assert_eq!(scscf_of(&mut world, "overflow", ""), "10.0.0.5:5060");
    world.set_frozen("scscf1", true);
    assert_eq!(world.metric("scscf1", "scscf_users"), 1);
    world.advance(secs(1));
    assert_eq!(scscf_of(&mut world, "late", ""), "10.0.0.5:5060");

    world.provision("add fussy --password secret --mandatory-capability 7");
    let mut fussy = Phone::new("fussy", Peer::udp([198, 51, 100, 1], 5060));
    let request = fussy.registration();
    assert_eq!(fussy.outcome(&mut world, &request), "600");
}

#[test]
fn a_register_that_one_icscf_turns_away_and_the_next_takes_registers_the_flow() {
    let busy = SERVERS[0];
    let instances = format!(
        "{{ connect = '{}' }}, {{ connect = '{}', priority = 1 }}",
        busy.endpoint(),
        ICSCF.endpoint()
    );
    let keys =
        format!("icscf = 'sip:icscfs'\n[[pcscf.pool]]\nname = 'icscfs'\ninstances = [{instances}]");
    let mut world = Core::separate(1).with("pcscf", &keys).start();
    let [mut alice, ..] = users(&mut world);
    let turned_away = |world: &mut World, phone: &Phone, request: &Sip, outcome: &str| {
        phone.send(world, request);
        let request = world.expect(busy, "REGISTER");
        world.respond(busy, &request, 503);
        world.expect(phone.peer, outcome)
    };
    let request = alice.registration();
    let challenge = turned_away(&mut world, &alice, &request, "401");
    let answer = alice.answer(&request, &challenge);
    turned_away(&mut world, &alice, &answer, "200");
    assert_eq!(world.metric("pcscf", "pcscf_registrations"), 1);
}

#[test]
fn the_hss_hears_of_a_device_whose_only_contact_is_displaced() {
    let (mut world, [alice, ..]) = registered(Core::separate(1));
    world.provision("add tablet --password secret --shares alice");
    let tablet = alice.at(Peer::udp([203, 0, 113, 1], 5060));
    let contacts = Vec::from_iter((1..=8).map(|n| format!("<sip:{n}@203.0.113.1>"))).join(", ");
    world.advance(secs(1));
    Phone { username: "tablet@ims.test".into(), ..tablet }
        .register_with(&mut world, |it| it.with("Contact", &contacts));
    assert_eq!(assignments(&world, "scscf1"), [1, 8]);
}
