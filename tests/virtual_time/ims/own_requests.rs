//! How a CSCF's Cx requests find an HSS, with the test as the HSS, the SLF or the agent.

use std::net::SocketAddr;

use imsplane::internal::Phase;
use imsplane::internal::ims::ue::{Account, Event, Output, Secret, Settings, Ue};
use imsplane_hw::clock::Time;

use super::rig::*;

const SLF: SocketAddr = DRA;

/// Only this CSCF, with these pools. The stand-ins are `hss1`, `hss2` and `front`, in that order.
fn lone(node: &str, pools: &[String], workers: usize) -> World {
    let mut world = World::new();
    for (host, at) in [("hss1", HSS1), ("hss2", HSS2), ("front", SLF)] {
        world.add_stand_in(&format!("{host}.ims.test"), at);
    }
    let keys = pools.join("\n[[diameter.pool]]\n");
    let keys = if pools[0].contains("kind") { keys } else { format!("kind = 'servers'\n{keys}") };
    Core::separate(workers).only(node).with("diameter.pool", &keys).start_in(world)
}

fn two_instances() -> [String; 1] {
    [pool("hss", &[("hss1", HSS1), ("hss2", HSS2)])]
}

fn agent() -> String {
    format!("kind = 'agents'\n{}", pool("dra", &[("front", SLF)]))
}

fn register(user: usize, attempt: usize) -> Sip {
    let user = format!("<sip:user{user}@ims.test>");
    Sip::request("REGISTER", PCSCF, &format!("{}-{attempt}", &user[5..user.len() - 10]))
        .with_uri("sip:ims.test")
        .with("From", &format!("{user};tag=1"))
        .with("To", &user)
        .with("P-Visited-Network-ID", "ims.test")
}

fn experimental(request: &Msg, host: &str, code: u32) -> Msg {
    request.answer(host, 0).without(&[avp::RESULT_CODE]).with(|it| {
        it.group(avp::EXPERIMENTAL_RESULT, |it| {
            it.u32(avp::VENDOR_ID, VENDOR_3GPP).u32(avp::EXPERIMENTAL_RESULT_CODE, code)
        })
    })
}

/// Has the stand-in say that every user is at the second S-CSCF, which the I-CSCF would not choose.
fn serve(world: &mut World, stand_in: usize) {
    let host = world.stand_ins[stand_in].host.clone();
    world.stand_ins[stand_in].answer_with(move |uar| Some(assignment(uar, &host)));
}

fn assignment(uar: &Msg, host: &str) -> Msg {
    experimental(uar, host, experimental::SUBSEQUENT_REGISTRATION)
        .set(avp::SERVER_NAME, SCSCF2.uri())
}

fn redirect(request: &Msg, to: &str) -> Msg {
    let answer = request.answer("front.ims.test", result::REDIRECT_INDICATION);
    answer.set(avp::REDIRECT_HOST, format!("aaa://{to}:3868;transport=tcp"))
}

#[track_caller]
fn assert_reaches(world: &mut World, register: &Sip, scscf: Peer) {
    world.send(PCSCF, ICSCF, register);
    assert_arrives(world, scscf);
}

#[track_caller]
fn assert_arrives(world: &mut World, scscf: Peer) {
    let forwarded = world.expect(scscf, "REGISTER");
    world.respond(scscf, &forwarded, 200);
    world.expect(PCSCF, "200");
}

/// A 403 would stop the phone from trying again.
#[track_caller]
fn assert_may_retry(world: &mut World) {
    let kinds = Vec::from_iter(world.receive(PCSCF).iter().map(|it| it.kind().to_owned()));
    assert!(matches!(&kinds[..], [code] if code == "480" || code.starts_with('5')), "{kinds:?}");
}

fn taken(world: &mut World) -> Vec<usize> {
    world.stand_ins.iter_mut().map(|it| it.take().len()).collect()
}

#[test]
fn a_cscf_is_a_plain_cx_client_to_its_hss() {
    for workers in [1, 4] {
        let mut world = lone("icscf", &two_instances(), workers);
        (0..2).for_each(|hss| serve(&mut world, hss));
        (0..24).for_each(|user| assert_reaches(&mut world, &register(user, 0), SCSCF2));
        let (mut sessions, mut ids) = (Vec::new(), Vec::new());
        for hss in &world.stand_ins[..2] {
            assert_eq!(hss.base[0].number(avp::AUTH_APPLICATION_ID), application::CX);
            assert_eq!(hss.base[0].view().avps().every(avp::AUTH_APPLICATION_ID).count(), 1);
            assert!(!hss.inbox.is_empty());
            ids.extend(hss.base.iter().chain(&hss.inbox).map(|it| it.header().end_to_end));
            for uar in &hss.inbox {
                assert_eq!(uar.view().avps().next().unwrap().unwrap().key, avp::SESSION_ID);
                assert_eq!(uar.text(avp::ORIGIN_HOST), "icscf.ims.test");
                assert_eq!(uar.texts(avp::DESTINATION_HOST), [&hss.host]);
                assert!(uar.has(flag::PROXIABLE) && uar.view().find(avp::ROUTE_RECORD).is_none());
                sessions.push(uar.text(avp::SESSION_ID));
            }
        }
        assert!((1..sessions.len()).all(|at| !sessions[..at].contains(&sessions[at])));
        assert!((1..ids.len()).all(|at| !ids[..at].contains(&ids[at])));
    }
}

#[test]
fn a_request_moves_from_an_hss_that_is_silent_busy_or_gone() {
    for workers in [1, 4] {
        let standby =
            pool("hss", &[("hss1", HSS1), ("hss2", HSS2)]).replace("' },]", "', priority = 1 },]");
        let mut world = lone("icscf", &[standby], workers);
        serve(&mut world, 1);

        world.send(PCSCF, ICSCF, &register(1, 0));
        let ignored = world.stand_ins[0].take_one();
        world.advance(ms(510));
        assert!(world.stand_ins[1].take_one().has(flag::RETRANSMITTED));
        assert_arrives(&mut world, SCSCF2);
        world.send_diameter(0, &assignment(&ignored, "hss1.ims.test"));
        world.expect_silence();

        world.send(PCSCF, ICSCF, &register(2, 0));
        let busy = world.stand_ins[0].take_one().answer("hss1.ims.test", result::TOO_BUSY);
        world.send_diameter(0, &busy);
        assert_arrives(&mut world, SCSCF2);

        world.send(PCSCF, ICSCF, &register(3, 0));
        world.kill_stand_in(0);
        assert_arrives(&mut world, SCSCF2);
        assert_eq!(world.metric("icscf", "diameter_failovers_total"), 3);
        assert_eq!(world.metric("icscf", "diameter_pending_requests"), 0);
    }
}

#[test]
fn with_its_hss_busy_silent_or_gone_a_cscf_lets_the_phone_try_again() {
    for (node, at) in [("icscf", ICSCF), ("scscf1", SCSCF1)] {
        let mut world = lone(node, &[pool("hss", &[("hss1", HSS1)])], 2);
        world.send(PCSCF, at, &register(1, 0));
        world.advance(secs(1));
        assert_may_retry(&mut world);
        world.stand_ins[0].answer_with(|it| Some(it.answer("hss1.ims.test", result::TOO_BUSY)));
        world.send(PCSCF, at, &register(1, 1));
        assert_may_retry(&mut world);
        world.kill_stand_in(0);
        world.send(PCSCF, at, &register(1, 2));
        assert_may_retry(&mut world);
    }
}

#[test]
fn a_cscf_outwaits_the_failover_of_its_proxy() {
    let core = Core::separate(2).without("pcscf").without("scscf1").without("hss1").without("hss2");
    let mut world = World::new();
    world.add_stand_in("hss1.ims.test", HSS1);
    world.add_stand_in("hss2.ims.test", HSS2);
    let mut world = core.without("scscf2").start_in(world);
    world.send(PCSCF, ICSCF, &register(1, 0));
    let other = world.stand_ins.iter().position(|it| it.inbox.is_empty()).unwrap();
    world.advance(ms(900));
    let uaa = assignment(&world.stand_ins[other].take_one(), "hss.ims.test");
    world.send_diameter(other, &uaa);
    assert_arrives(&mut world, SCSCF2);
}

#[test]
fn a_redirect_is_followed_and_kept_only_if_the_slf_allows() {
    for is_kept in [false, true] {
        let pools = [("slf", "front", SLF), ("a", "hss1", HSS1), ("b", "hss2", HSS2)];
        let mut world = lone("icscf", &pools.map(|it| pool(it.0, &[(it.1, it.2)])), 1);
        serve(&mut world, 1);
        world.stand_ins[2].answer_with(move |uar| {
            let usage = if is_kept { usage::ALL_USER } else { 0 };
            let answer =
                redirect(uar, "hss2.ims.test").with(|it| it.u32(avp::REDIRECT_HOST_USAGE, usage));
            Some(answer.with(|it| it.u32(avp::REDIRECT_MAX_CACHE_TIME, 60)))
        });
        (0..3).for_each(|attempt| assert_reaches(&mut world, &register(1, attempt), SCSCF2));
        assert_eq!(taken(&mut world), [0, 3, if is_kept { 1 } else { 3 }]);
    }
}

#[test]
fn a_redirect_to_a_host_that_is_no_peer_goes_through_the_agent_and_cannot_loop() {
    let mut world = lone("icscf", &[agent()], 3);
    world.stand_ins[2].answer_with(|uar| match uar.texts(avp::DESTINATION_HOST)[..] {
        ["far.ims.test"] => Some(assignment(uar, "far.ims.test")),
        _ => Some(redirect(uar, "far.ims.test")),
    });
    assert_reaches(&mut world, &register(1, 0), SCSCF2);
    assert_eq!(taken(&mut world), [0, 0, 2]);
    for (user, target, asked) in
        [(2, "far.ims.test", 4), (3, "no name", 1), (4, "icscf.ims.test", 4)]
    {
        world.stand_ins[2].answer_with(move |uar| Some(redirect(uar, target)));
        world.send(PCSCF, ICSCF, &register(user, 0));
        assert_may_retry(&mut world);
        assert_eq!(taken(&mut world), [0, 0, asked], "{target}");
    }
}

#[test]
fn routes_and_limits_hold_for_a_cscfs_own_requests() {
    let route = "[[diameter.route]]\ncommand = 'UAR'\npool = 'b.ims.test'";
    let limited = format!("{}\nmax_in_flight = 4\n{route}", pool("b", &[("hss2", HSS2)]));
    let mut world = lone("icscf", &[pool("a", &[("hss1", HSS1)]), limited], 2);
    (0..10).for_each(|user| world.send(PCSCF, ICSCF, &register(user, 0)));
    let (refused, sent) = (world.receive(PCSCF).len(), taken(&mut world));
    assert!((1..=4).contains(&sent[1]) && sent[0] == 0 && refused + sent[1] == 10, "{sent:?}");
}

#[test]
fn sloppy_answers_of_an_hss_are_understood() {
    let mut world = lone("icscf", &[pool("hss", &[("hss1", HSS1)])], 2);
    let mut expect = |user, scscf, spoil: fn(Msg) -> Msg| {
        world.stand_ins[0].answer_with(move |uar| Some(spoil(assignment(uar, "hss1.ims.test"))));
        assert_reaches(&mut world, &register(user, 0), scscf);
    };
    expect(1, SCSCF2, |uaa| uaa.with_header(|it| it.application = application::SH));
    expect(2, SCSCF2, |uaa| uaa.set(avp::SERVER_NAME, SCSCF2.at.to_string()));
    expect(3, SCSCF1, |uaa| uaa.without(&[avp::SERVER_NAME]));
    expect(4, SCSCF1, |uaa| {
        let bare = uaa.without(&[avp::SERVER_NAME, avp::EXPERIMENTAL_RESULT, avp::SESSION_ID]);
        bare.with(|it| it.result(result::SUCCESS))
    });
}

#[test]
fn an_scscf_takes_an_rtr_from_a_server_or_an_agent_and_nothing_else() {
    for workers in [1, 4] {
        let mut world = lone("scscf1", &[pool("hss", &[("hss1", HSS1)]), agent()], workers);
        for from in [0, 2] {
            let rtr = Msg::cx(command::REGISTRATION_TERMINATION, &world.stand_ins[from].host)
                .set(avp::DESTINATION_HOST, "scscf1.ims.test")
                .set(avp::USER_NAME, "user1@ims.test")
                .with(|it| it.group(avp::DEREGISTRATION_REASON, |it| it.u32(avp::REASON_CODE, 0)));
            let rta = world.ask(from, &rtr);
            assert!(!rta.has(flag::ERROR));
            assert_eq!(rta.text(avp::SESSION_ID), rtr.text(avp::SESSION_ID));
            assert_eq!(rta.text(avp::ORIGIN_HOST), "scscf1.ims.test");
            for (request, code) in [
                (rtr.with_header(|it| it.command = command::LOCATION_INFO), 3001),
                (rtr.with_header(|it| it.application = application::SH), 3007),
                (rtr.set(avp::DESTINATION_HOST, "hss.ims.test"), 3002),
            ] {
                assert_eq!(world.ask(from, &request).code(), code);
            }
        }
        assert_eq!(taken(&mut world), [0, 0, 0]);
    }
}

#[test]
fn a_draining_cscf_finishes_the_registration_that_it_has_in_hand() {
    let pools = [pool("slf", &[("front", SLF)]), pool("hss", &[("hss1", HSS1)])];
    let mut world = lone("icscf", &pools, 3);
    serve(&mut world, 0);
    (1..=2).for_each(|user| world.send(PCSCF, ICSCF, &register(user, 0)));
    world.shut_down("icscf", Phase::Draining);
    let first = world.stand_ins[2].take().remove(0);
    world.send_diameter(2, &redirect(&first, "hss1.ims.test"));
    assert_arrives(&mut world, SCSCF2);
    assert!(!world.node("icscf").node.is_settled());
    world.shut_down("icscf", Phase::Abandoning);
    assert_may_retry(&mut world);
    world.shut_down("icscf", Phase::Disconnecting);
    assert!(world.node("icscf").node.is_settled());
    assert_eq!(world.stand_ins[0].base.last().unwrap().header().command, command::DISCONNECT_PEER);
}

#[test]
fn a_draining_scscf_may_still_ask_its_hss() {
    let mut world = lone("scscf1", &[pool("hss", &[("hss1", HSS1)])], 2);
    world.send(PCSCF, SCSCF1, &register(1, 0));
    world.shut_down("scscf1", Phase::Draining);
    let first = world.stand_ins[0].take_one();
    let other_scheme = experimental::AUTH_SCHEME_NOT_SUPPORTED;
    world.send_diameter(0, &experimental(&first, "hss1.ims.test", other_scheme));
    assert_eq!(world.stand_ins[0].take_one().header().command, command::MULTIMEDIA_AUTH);
}

#[test]
fn the_roles_of_one_node_talk_both_ways_in_no_time_on_any_number_of_workers() {
    let phone = Peer::udp([198, 51, 100, 1], 5060);
    let converse = |world: &mut World, ue: &mut Ue, out: &mut Output| {
        loop {
            out.datagrams.drain(..).for_each(|(_, it)| world.send_bytes(phone, PCSCF, &it));
            for message in world.receive(phone) {
                ue.handle_datagram(Time::ZERO, PCSCF.at, message.to_string().as_bytes(), out);
            }
            if out.datagrams.is_empty() {
                return std::mem::take(&mut out.events);
            }
        }
    };
    for workers in [1, 2, 5] {
        let mut world = Core::all_in_one(workers).start();
        for user in 0..4 {
            world.provision(&format!("add user{user} --password secret"));
            let secret = Secret::Password("secret".into());
            let account = Account::new(&format!("user{user}@ims.test"), secret);
            let settings = Settings { pcscfs: vec![PCSCF.at], ..Settings::default() };
            let (ue, out) =
                (&mut Ue::new(account, phone.at, user, settings.into()), &mut Output::default());
            ue.register(Time::ZERO, out);
            assert!(matches!(converse(&mut world, ue, out)[0], Event::Registered { .. }));
            world.provision(&format!("deregister user{user}"));
            let events = converse(&mut world, ue, out);
            assert!(events.iter().any(|it| matches!(it, Event::Unregistered(_))), "{events:?}");
        }
        assert_eq!(world.metric("core", "hss_notices_accepted_total"), 4);
        assert_eq!(world.metric("core", "diameter_pending_requests"), 0);
        assert!(world.record.diameter("*", "*").is_empty());
    }
}

#[test]
fn the_first_request_after_a_long_silence_is_served() {
    let slow = format!("{}\nprobe_interval = '1h'", pool("hss", &[("hss1", HSS1)]));
    let mut world = lone("icscf", &[slow], 1);
    serve(&mut world, 0);
    world.advance(secs(600));
    assert!(world.stand_ins[0].base.len() > 15);
    assert_reaches(&mut world, &register(1, 0), SCSCF2);
}
