//! The node's own end of Diameter: what reaches its roles, and where their requests go.

use imsplane::internal::Phase;

use super::rig::*;

const CLIENT: &str = "10.0.9.1:40000";
const UNKNOWN: u32 = experimental::USER_UNKNOWN;

fn outcome(answer: &Msg) -> u32 {
    answer.view().experimental_result_code().unwrap_or_else(|| answer.code())
}

fn uar(user: usize) -> Msg {
    Msg::uar(user).set(avp::VISITED_NETWORK_IDENTIFIER, "ims.test")
}

/// The node `hss1`, with more keys and tables, and a client that has joined it.
fn lone_hss(more: &str, workers: usize) -> (World, usize) {
    let clients = "clients = [{ host = '*.ims.test', from = '10.0.0.0/16' }]";
    let core = Core::hss_behind_a_proxy(workers).without("dra").without("hss2");
    let mut world = World::new();
    world.add_stand_in("hss2.ims.test", HSS2);
    let mut world = core.with("diameter", &format!("{clients}\n{more}")).start_in(world);
    let client = world.add_stand_in("icscf.ims.test", None);
    assert_eq!(world.join(client, addr(CLIENT), HSS1).code(), result::SUCCESS);
    (world, client)
}

fn advertised(message: &Msg) -> Vec<u32> {
    let ids = message.view().avps().every(avp::AUTH_APPLICATION_ID);
    ids.map(|it| it.as_u32().unwrap()).collect()
}

#[test]
fn front_ends_answer_through_a_proxy_and_one_takes_over_from_the_other() {
    for workers in [1, 3] {
        let mut world = Core::hss_behind_a_proxy(workers).start();
        let client = world.add_stand_in("icscf.ims.test", None);
        world.join(client, addr(CLIENT), DRA);
        let ask_all = |world: &mut World| {
            world.record.clear();
            (0..20).for_each(|user| assert_eq!(outcome(&world.ask(client, &uar(user))), UNKNOWN));
            ["hss1", "hss2"].map(|hss| world.record.diameter("dra", hss).len())
        };
        assert!(ask_all(&mut world).iter().all(|&count| count > 0));
        world.crash("hss1");
        assert_eq!(ask_all(&mut world), [0, 20]);
        world.restart("hss1");
        world.advance(secs(60));
        world.crash("hss2");
        assert_eq!(ask_all(&mut world), [20, 0]);
    }
}

#[test]
fn an_hss_advertises_its_applications_and_refuses_a_peer_with_none_of_them() {
    let (mut world, _) = lone_hss("", 2);
    let mme = world.add_stand_in("mme.ims.test", None);
    world.stand_ins[mme].application = application::GX;
    let cea = world.join(mme, addr(CLIENT), HSS1);
    assert_eq!(cea.code(), result::NO_COMMON_APPLICATION);
    assert_eq!(advertised(&cea), [application::CX, application::SH, application::S6A]);
    world.stand_ins[mme].application = application::RELAY;
    assert_eq!(world.join(mme, addr(CLIENT), HSS1).code(), result::SUCCESS);
}

#[test]
fn an_hss_takes_what_is_for_it_and_says_why_not_the_rest() {
    for workers in [1, 4] {
        let (mut world, client) = lone_hss("", workers);
        let by_realm = uar(1).without(&[avp::DESTINATION_HOST]);
        let named = by_realm.set(avp::DESTINATION_HOST, "HSS1.ims.test");
        for (request, code) in [
            (named.clone(), UNKNOWN),
            (by_realm.clone(), UNKNOWN),
            (by_realm.with_header(|it| it.flags &= !flag::PROXIABLE), UNKNOWN),
            (named.set(avp::ROUTE_RECORD, "hss1.ims.test"), UNKNOWN),
            (uar(1), result::UNABLE_TO_DELIVER),
            (by_realm.set(avp::DESTINATION_REALM, "other.test"), result::REALM_NOT_SERVED),
            (named.with_header(|it| it.application = application::GX), 3007),
            (named.with_header(|it| it.command = command::PUSH_PROFILE), 3001),
            (named.with_header(|it| it.command = 999), 3001),
        ] {
            let answer = world.ask(client, &request);
            assert_eq!((outcome(&answer), answer.text(avp::ORIGIN_HOST)), (code, "hss1.ims.test"));
        }
        assert_eq!(world.metric("hss1", "diameter_requests_for_roles_total"), 5);
        assert_eq!(world.metric("hss1", "diameter_pending_requests"), 0);
    }
}

#[test]
fn a_node_with_a_role_relays_for_its_peers_only_if_told_to() {
    let pool = format!("[[diameter.pool]]\n{}", pool("hss", &[("hss2", HSS2)]));
    for relays in [false, true] {
        let keys = if relays { format!("relay = true\n{pool}") } else { pool.clone() };
        let (mut world, client) = lone_hss(&keys, 2);
        world.stand_ins[0].answer_with(|it| Some(it.answer("hss2.ims.test", result::SUCCESS)));
        assert_eq!(advertised(&world.stand_ins[0].base[0]).contains(&application::RELAY), relays);
        let mut ask = |request: Msg| outcome(&world.ask(client, &request));
        assert_eq!(ask(uar(1)), if relays { 2001 } else { 3002 });
        assert_eq!(
            ask(uar(1).without(&[avp::DESTINATION_HOST])),
            if relays { 2001 } else { UNKNOWN }
        );
        assert_eq!(ask(uar(1).set(avp::DESTINATION_HOST, "hss1.ims.test")), UNKNOWN);
    }
}

#[test]
fn a_refusal_guards_the_nodes_own_hss_however_it_is_addressed() {
    let route = "[[diameter.route]]\npeer = 'icscf.ims.test'\naction = 'refuse'\nresult = 5003";
    let (mut world, client) = lone_hss(route, 1);
    let named = uar(1).set(avp::DESTINATION_HOST, "hss1.ims.test");
    for request in [
        named.without(&[avp::DESTINATION_HOST]),
        named.without(&[avp::DESTINATION_REALM]),
        named.without(&[avp::DESTINATION_HOST, avp::DESTINATION_REALM]),
        named.with_header(|it| it.flags &= !flag::PROXIABLE),
        named,
    ] {
        assert_eq!(world.ask(client, &request).code(), 5003);
    }
}

#[test]
fn a_front_end_that_shuts_down_loses_no_request() {
    let mut world = Core::hss_behind_a_proxy(2).start();
    let client = world.add_stand_in("icscf.ims.test", None);
    world.join(client, addr(CLIENT), DRA);
    for phase in [Phase::Draining, Phase::Abandoning, Phase::Disconnecting] {
        world.shut_down("hss1", phase);
        (0..6).for_each(|user| assert_eq!(outcome(&world.ask(client, &uar(user))), UNKNOWN));
        assert!(world.node("hss1").node.is_settled(), "{phase:?}");
    }
}

/// Has the stand-in register Alice, and accept whatever the HSS then asks of it.
fn assign_alice(world: &mut World, scscf: usize) {
    let host = world.stand_ins[scscf].host.clone();
    world.provision("add alice --password secret");
    let sar = Msg::cx(command::SERVER_ASSIGNMENT, "scscf.ims.test")
        .set(avp::USER_NAME, "alice@ims.test")
        .set(avp::PUBLIC_IDENTITY, "sip:alice@ims.test")
        .set(avp::SERVER_NAME, "sip:scscf.ims.test")
        .set(avp::SERVER_ASSIGNMENT_TYPE, assignment::REGISTRATION.to_be_bytes())
        .set(avp::USER_DATA_ALREADY_AVAILABLE, 0_u32.to_be_bytes());
    assert_eq!(outcome(&world.ask(scscf, &sar)), result::SUCCESS);
    world.stand_ins[scscf].answer_with(move |it| Some(it.answer(&host, result::SUCCESS)));
}

#[test]
fn an_rtr_reaches_its_scscf_directly_through_a_proxy_or_through_a_pool_of_agents() {
    for workers in [1, 2, 5] {
        let (mut world, _) = lone_hss("", workers);
        let scscf = world.add_stand_in("scscf.ims.test", None);
        world.join(scscf, addr(CLIENT), HSS1);
        let direct = (world, scscf, "hss1.ims.test", None);

        let mut world = Core::hss_behind_a_proxy(workers).without("hss2").start();
        let scscf = world.add_stand_in("scscf.ims.test", None);
        world.join(scscf, addr(CLIENT), DRA);
        let proxied = (world, scscf, "hss.ims.test", Some("hss.ims.test"));

        let agents = pool("agents", &[("hss2", HSS2)]);
        let keys = format!("clients = []\n[[diameter.pool]]\nkind = 'agents'\n{agents}");
        let mut world = World::new();
        let agent = world.add_stand_in("hss2.ims.test", HSS2);
        let core = Core::hss_behind_a_proxy(workers).only("hss1").with("diameter", &keys);
        let dialling = (core.start_in(world), agent, "hss1.ims.test", None);

        for (mut world, scscf, origin, via) in [direct, proxied, dialling] {
            assign_alice(&mut world, scscf);
            world.provision("deregister alice");
            world.advance(secs(30));
            let rtr = world.stand_ins[scscf].take_one();
            assert_eq!(rtr.header().command, command::REGISTRATION_TERMINATION);
            assert_eq!(rtr.text(avp::DESTINATION_HOST), "scscf.ims.test");
            assert_eq!(rtr.text(avp::ORIGIN_HOST), origin);
            assert_eq!(rtr.texts(avp::ROUTE_RECORD), via.as_slice());
            assert_eq!(world.metric("hss1", "hss_notices_accepted_total"), 1);
        }
    }
}

#[test]
fn a_flood_beyond_the_hsss_queue_gets_one_answer_for_each_request() {
    let mut world =
        Core::hss_behind_a_proxy(2).only("hss1").with("hss", "max_pending = 16").start();
    let client = world.add_stand_in("dra.ims.test", None);
    world.join(client, addr(CLIENT), HSS1);
    let requests = Vec::from_iter((0..200).map(|it| uar(it).without(&[avp::DESTINATION_HOST])));
    world.send_diameter(client, &Msg(requests.iter().flat_map(|it| it.0.clone()).collect()));
    let mut answers = world.stand_ins[client].take();
    answers.sort_by_key(|it| it.header().hop_by_hop);
    assert_eq!(answers.len(), requests.len());
    answers.iter().zip(&requests).for_each(|(answer, request)| answer.assert_answers(request));
    let count = |code| answers.iter().filter(|it| outcome(it) == code).count();
    assert_eq!((count(UNKNOWN), count(result::TOO_BUSY)), (16, 184));
}
