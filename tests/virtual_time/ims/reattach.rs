//! The callee's P-CSCF fails, and the S-CSCF has the phone made to attach again.

use super::phone::*;
use super::rig::*;

const MME: &str = "mme.ims.test";

/// Users who are attached at an MME and registered, and that MME. The P-CSCF has then restarted.
fn forgotten(keys: &str, workers: usize, count: u8) -> (World, Vec<Phone>, usize) {
    let core = Core::separate(workers).with("scscf", &format!("[scscf.restoration]\n{keys}"));
    let mut world = core.with("hss", "[hss.restoration]\nprivate_uar = true").start();
    let mme = world.add_stand_in(MME, None);
    world.stand_ins[mme].application = application::S6A;
    world.join(mme, addr("10.0.1.30:40000"), DRA);
    let phones = Vec::from_iter((0..count).map(|n| {
        let imsi = format!("0010100000000{n:02}");
        world.provision(&format!("add user{n} --password secret --imsi {imsi}"));
        let update = Msg::request(command::UPDATE_LOCATION, application::S6A, MME).with(|it| {
            (it.octets(avp::DESTINATION_HOST, "hss.ims.test").octets(avp::USER_NAME, &imsi))
                .u32(avp::ULR_FLAGS, 2)
                .octets(avp::VISITED_PLMN_ID, [0, 0xf1, 0x10])
                .group(avp::SUPPORTED_FEATURES, |it| {
                    it.u32(avp::VENDOR_ID, 10415)
                        .u32(avp::FEATURE_LIST_ID, 2)
                        .u32(avp::FEATURE_LIST, 1 << 16)
                })
        });
        assert_eq!(world.ask(mme, &update.set(avp::DESTINATION_REALM, "ims.test")).code(), 2001);
        let mut phone = Phone::new(&format!("user{n}"), Peer::udp([198, 51, 100, n + 1], 5060));
        phone.register(&mut world);
        phone
    }));
    world.stand_ins[mme].answer_with(|request| Some(request.answer(MME, 2001)));
    world.advance(secs(1));
    world.crash("pcscf");
    world.restart("pcscf");
    world.record.clear();
    (world, phones, mme)
}

/// From the gateway, which needs no P-CSCF.
fn call(world: &mut World, gateway: &mut Phone, callee: &Phone) -> Sip {
    let invite = gateway.request("INVITE", &callee.identity());
    world.send(GATEWAY, ICSCF, &invite);
    invite
}

/// Each is acknowledged.
fn finals(world: &mut World) -> Vec<String> {
    let responses = world.receive(GATEWAY).into_iter().filter(|it| it.kind() != "100");
    let responses = Vec::from_iter(responses.filter(|it| it.get("CSeq").ends_with("INVITE")));
    for response in &responses {
        let ack =
            Sip::request("ACK", GATEWAY, response.get("Call-ID")).with("To", response.get("To"));
        world.send(GATEWAY, ICSCF, &ack);
    }
    responses.iter().map(|it| it.kind().to_owned()).collect()
}

#[test]
fn many_calls_cause_one_restoration_and_all_ring_on_the_new_registration() {
    for (way, workers) in [("standard", 1), ("standard", 4), ("uar", 4)] {
        let (mut world, mut phones, mme) =
            forgotten(&format!("pcscf = '{way}'\nhold = '5s'"), workers, 2);
        let mut gateway = Phone::new("gateway", GATEWAY);
        for _ in 0..10 {
            call(&mut world, &mut gateway, &phones[0]);
            world.advance(ms(100));
        }
        assert_eq!(world.stand_ins[mme].take_one().text(avp::USER_NAME), "001010000000000");
        let request = phones[0].registration();
        phones[0].authenticate(&mut world, &request);
        world.advance(ms(30));
        let rung = world.receive(phones[0].peer).into_iter().filter(|it| it.kind() == "INVITE");
        assert_eq!((rung.count(), finals(&mut world)), (10, vec![]));
        assert_eq!(world.metric("scscf1", "scscf_pcscf_restoration_seconds_count"), 1);
    }
}

#[test]
fn a_hold_ends_by_cancel_by_its_time_or_for_want_of_room() {
    let (mut world, phones, _) = forgotten("hold = '2s'\nmax_held = 2", 1, 1);
    let mut gateway = Phone::new("gateway", GATEWAY);
    let [first, ..] = [(); 3].map(|()| call(&mut world, &mut gateway, &phones[0]));
    assert_eq!(finals(&mut world), ["480"]);
    world.send(GATEWAY, ICSCF, &first.cancel());
    assert_eq!(finals(&mut world), ["487"]);
    world.advance(ms(1990));
    assert_eq!(finals(&mut world), [""; 0]);
    world.advance(ms(20));
    assert_eq!(finals(&mut world), ["480"]);
    world.advance(secs(35));
    assert_eq!(
        ["sip_transactions", "scscf_open_restorations"].map(|it| world.metric("scscf1", it)),
        [0, 0]
    );
}

#[test]
fn restorations_are_paced_and_a_held_call_gets_its_turn() {
    let (mut world, phones, mme) = forgotten("hold = '10s'\nmax_rate = 2", 1, 6);
    let mut gateway = Phone::new("gateway", GATEWAY);
    phones.iter().for_each(|phone| _ = call(&mut world, &mut gateway, phone));
    for expected in [1, 3, 5, 6] {
        world.advance(ms(if expected == 1 { 200 } else { 1000 }));
        assert_eq!(world.stand_ins[mme].inbox.len(), expected);
    }
}

#[test]
fn the_phones_own_404_detaches_nobody() {
    let (mut world, mut phones, mme) = forgotten("", 2, 1);
    phones[0].register(&mut world);
    let mut gateway = Phone::new("gateway", GATEWAY);
    for method in ["INVITE", "MESSAGE"] {
        world.send(GATEWAY, ICSCF, &gateway.request(method, &phones[0].identity()));
        let request = world.receive(phones[0].peer).pop().unwrap();
        let like_ours = format!("{};tag=proxy.0123456789abcdef", request.get("To"));
        world.reply(phones[0].peer, &request.response(404, phones[0].peer).with("To", &like_ours));
        assert_eq!(world.receive(GATEWAY).pop().unwrap().kind(), "404");
    }
    world.advance(ms(300));
    assert!(world.stand_ins[mme].inbox.is_empty());
}

#[test]
fn with_no_mme_to_ask_the_caller_is_told_at_once_and_the_registration_stays() {
    let (mut world, [_, bob, _]) =
        registered(Core::separate(2).with("scscf", "[scscf.restoration]\nhold = '10s'"));
    world.set_frozen("pcscf", true);
    call(&mut world, &mut Phone::new("gateway", GATEWAY), &bob);
    world.advance(ms(550));
    assert_eq!(finals(&mut world), ["480"]);
    assert_eq!(world.metric("scscf1", "scscf_users"), 3);
}
