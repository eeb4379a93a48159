//! Gx and Rx, whose sessions live at one instance.

use super::message::*;
use super::world::*;
use crate::sim::ms;

pub const INITIAL: u32 = 1;
pub const UPDATE: u32 = 2;
const TERMINATION: u32 = 3;
const ROTATING: Setup = Setup { pool: "select = 'round-robin'", ..THREE };

fn in_session(command: u32, application: u32, session: usize) -> Msg {
    Msg::request(command, application, "pgw.ims.test")
        .set(avp::SESSION_ID, format!("pgw.ims.test;{application};{session}"))
        .set(avp::DESTINATION_REALM, "ims.test")
}

pub fn ccr(session: usize, kind: u32) -> Msg {
    in_session(command::CREDIT_CONTROL, application::GX, session)
        .set(avp::CC_REQUEST_TYPE, kind.to_be_bytes())
}

fn naming(request: Msg, kind: u32, id: String) -> Msg {
    request.with(|it| {
        it.group(avp::SUBSCRIPTION_ID, |it| {
            it.u32(avp::SUBSCRIPTION_ID_TYPE, kind).octets(avp::SUBSCRIPTION_ID_DATA, id)
        })
    })
}

#[test]
fn a_session_stays_where_it_began_whatever_the_policy_and_is_then_forgotten() {
    with_each_worker_count(|workers| {
        let mut world = ROTATING.start(workers);
        let aar = |session| in_session(command::AA, application::RX, session);
        let homes = Vec::from_iter(
            (0..8).map(|it| [ccr(it, INITIAL), aar(it)].map(|it| world.server_of(&it))),
        );
        for (session, [gx, rx]) in homes.into_iter().enumerate().rev() {
            let str = aar(session).with_header(|it| it.command = command::SESSION_TERMINATION);
            let rest = [ccr(session, UPDATE), ccr(session, TERMINATION), aar(session), str];
            assert_eq!(rest.map(|request| world.server_of(&request)), [gx, gx, rx, rx]);
        }
        assert_eq!(world.spread(&[0, 0, 0].map(|it| ccr(it, TERMINATION))), [1, 1, 1]);
    });
}

#[test]
fn a_session_leaves_only_a_dead_instance_and_does_not_return() {
    let mut world = STANDBY.start(1);
    assert_eq!(world.server_of(&ccr(1, INITIAL)), 0);
    world.hss[0].mood = Mood::Answering(result::TOO_BUSY);
    assert_eq!(world.ask(&ccr(1, UPDATE)).code(), result::TOO_BUSY);
    world.kill(0);
    assert_eq!(world.server_of(&ccr(1, UPDATE)), 1);
    world.revive(0);
    world.advance(ms(5000));
    assert_eq!([ccr(1, UPDATE), ccr(2, INITIAL)].map(|it| world.server_of(&it)), [1, 0]);
}

#[test]
fn a_session_that_the_node_never_saw_begin_is_looked_for_once() {
    with_each_worker_count(|workers| {
        let mut world = ROTATING.start(workers);
        let held_by = |holder| {
            move |hss, request: &Msg| {
                request.answer(
                    "pcrf",
                    if hss == holder { result::SUCCESS } else { result::UNKNOWN_SESSION_ID },
                )
            }
        };
        let mut ask = |holder| {
            let (asked, answer) = world.exchange(&ccr(1, UPDATE), held_by(holder));
            (asked.len(), answer.code())
        };
        assert_eq!([ask(2), ask(2)], [(3, result::SUCCESS), (1, result::SUCCESS)]);
        assert_eq!([ask(9), ask(9)], [1, 3].map(|asked| (asked, result::UNKNOWN_SESSION_ID)));
    });
}

#[test]
fn the_rx_session_of_a_call_finds_the_pcrf_of_its_users_gx_session() {
    with_each_worker_count(|workers| {
        let mut world = THREE.start(workers);
        for user in 10..30_u8 {
            let (number, session) = (format!("155501{user}"), usize::from(user) * 3);
            let prefix = |host| [0, 128, 0xfd, 0, 0, 0, 0, 0, 0, user, 0, 0, 0, 0, 0, 0, 0, host];
            let gx = naming(
                naming(ccr(session, INITIAL), 0, number.clone()),
                1,
                format!("0010100000000{user}"),
            )
            .set(avp::FRAMED_IP_ADDRESS, [10, 45, 0, user])
            .set(avp::FRAMED_IPV6_PREFIX, prefix(1));
            let home = world.server_of(&gx);
            assert_eq!(world.server_of(&Msg::uar(user.into())), home);
            let aar = |n| in_session(command::AA, application::RX, session + n);
            for rx in [
                naming(aar(0), 2, format!("sip:+{number}@ims.test")),
                aar(1).set(avp::FRAMED_IP_ADDRESS, [10, 45, 0, user]),
                aar(2).set(avp::FRAMED_IPV6_PREFIX, prefix(2)),
            ] {
                assert_eq!(world.server_of(&rx), home);
            }
        }
    });
}

/// A client ends its session on a 5002.
#[test]
fn a_session_is_not_called_unknown_while_an_instance_is_too_busy_to_say() {
    with_each_worker_count(|workers| {
        let unknown = Mood::Answering(result::UNKNOWN_SESSION_ID);
        let mut world = Setup { pool: "max_in_flight = 1", ..STANDBY }.start(workers);
        (world.hss[0].mood, world.hss[1].mood) = (Mood::Answering(result::TOO_BUSY), unknown);
        assert_eq!(world.ask(&ccr(1, UPDATE)).code(), result::TOO_BUSY);
        world.hss[0].mood = Mood::Holding;
        world.client_sends(0, &Msg::uar(1));
        assert_eq!(world.ask(&ccr(1, UPDATE)).code(), result::TOO_BUSY);
    });
}

#[test]
fn a_session_does_not_lead_back_to_the_agent_that_a_request_came_from() {
    let mut world = Setup { pool: "kind = 'agents'\nstateful = ['Gx']", ..STANDBY }.start(1);
    assert_eq!(world.server_of(&ccr(1, INITIAL)), 0);
    let passed = ccr(1, UPDATE).set(avp::ROUTE_RECORD, "hss0.ims.test");
    assert_eq!(world.server_of(&passed), 1);
}
