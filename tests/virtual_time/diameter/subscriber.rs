//! One user's requests, under all of their identities, and instances that each keep their own state.

use super::message::*;
use super::world::*;

fn experimental_answer(request: &Msg, code: u32) -> Msg {
    request.answer("hss0.ims.test", 0).without(&[avp::RESULT_CODE]).with(|it| {
        it.group(avp::EXPERIMENTAL_RESULT, |it| {
            it.u32(avp::VENDOR_ID, VENDOR_3GPP).u32(avp::EXPERIMENTAL_RESULT_CODE, code)
        })
    })
}

#[test]
fn a_user_who_registers_by_imsi_and_is_called_by_number_has_one_instance() {
    with_each_worker_count(|workers| {
        let mut world = THREE.start(workers);
        // With several workers, some of these are not on that of client 0.
        let callers: Vec<_> = (0..5).map(|n| world.join(&format!("as{n}.ims.test"))).collect();
        for user in 10..30_u8 {
            let (imsi, number) = (format!("0010100000000{user}"), format!("155512300{user}"));
            let cx = |command| Msg::uar(user.into()).with_header(|it| it.command = command);
            let profile = format!(
                "<PublicIdentity><Identity>sip:user{user}@ims.test</Identity></PublicIdentity>
                <PublicIdentity><Identity>\n tel:+{number}\n</Identity></PublicIdentity>"
            );
            let (home, _) = world.exchange(&cx(command::SERVER_ASSIGNMENT), |_, sar| {
                sar.answer("hss0.ims.test", result::SUCCESS).set(avp::USER_DATA, &profile)
            });
            let msisdn = [0x51, 0x55, 0x21, 0x03, (user / 10) << 4, 0xf0 | (user % 10)];
            let udr = Msg::cx(command::USER_DATA, "as.ims.test");
            world.clients.swap(0, callers[usize::from(user) % 5]);
            for request in [
                cx(command::USER_AUTHORIZATION),
                cx(command::MULTIMEDIA_AUTH).set(avp::PUBLIC_IDENTITY, "sip:other@ims.test"),
                cx(command::SERVER_ASSIGNMENT).without(&[avp::PUBLIC_IDENTITY]),
                lir(&format!("sip:{imsi}@ims.test")),
                lir(&format!("sip:User{user}@ims.test")),
                lir(&format!("tel:+1-555-123-00{user}")),
                lir(&format!("tel:{number};phone-context=ims.test")),
                lir(&format!("sip:+{number}@ims.test;user=phone")),
                udr.with(|it| it.group(avp::USER_IDENTITY, |it| it.octets(avp::MSISDN, msisdn))),
                Msg::cx(command::UPDATE_LOCATION, "mme.ims.test").set(avp::USER_NAME, &imsi),
            ] {
                assert_eq!([world.server_of(&request)], *home);
            }
        }
    });
}

#[test]
fn only_a_registration_that_succeeds_moves_a_number() {
    let mut world = THREE.start(1);
    let call = lir("tel:+15551230001");
    let before = world.server_of(&call);
    let user = (0..).find(|&user| world.server_of(&Msg::uar(user)) != before).unwrap();
    let uar = Msg::uar(user).set(avp::PUBLIC_IDENTITY, "tel:+15551230001");
    let sar = uar.with_header(|it| it.command = command::SERVER_ASSIGNMENT);
    let home = world.server_of(&uar);
    world.exchange(&sar, |_, sar| experimental_answer(sar, experimental::USER_UNKNOWN));
    assert_eq!(world.server_of(&call), before);
    assert_eq!([world.server_of(&sar), world.server_of(&call)], [home; 2]);
}

#[test]
fn one_table_of_identities_lasts_through_reloads_that_turn_learning_off_and_on() {
    let mut world = THREE.start(1);
    let call = lir("tel:+15551230001");
    let unlearnt = world.server_of(&call);
    let user = (0..).find(|&user| world.server_of(&Msg::uar(user)) != unlearnt).unwrap();
    let sar = Msg::uar(user).set(avp::PUBLIC_IDENTITY, "tel:+15551230001");
    let home = world.server_of(&sar.with_header(|it| it.command = command::SERVER_ASSIGNMENT));
    world.reload(&Setup { pool: "select = 'round-robin'", ..THREE }.config());
    world.reload(&THREE.config());
    assert_eq!(world.server_of(&call), home);
}

/// As after a restart of the proxy, or behind a second one.
#[test]
fn a_lir_finds_a_registration_that_the_proxy_has_not_seen() {
    use experimental::*;
    with_each_worker_count(|workers| {
        let mut world = Setup { instances: &[""; 5], ..TWO }.start(workers);
        for code in [UNREGISTERED_SERVICE, SERVER_NAME_NOT_STORED, IDENTITY_NOT_REGISTERED] {
            for holder in 0..=5 {
                let (asked, answer) = world.exchange(&lir("tel:+15551230001"), |hss, lir| {
                    assert!(!lir.has(flag::RETRANSMITTED));
                    let lia = experimental_answer(lir, code);
                    if hss == holder { lia.set(avp::SERVER_NAME, "sip:scscf") } else { lia }
                });
                assert_eq!(answer.view().experimental_result_code(), Some(code));
                assert_eq!(answer.mentions("sip:scscf"), holder < 5);
                assert!(if holder < 5 { asked.ends_with(&[holder]) } else { asked.len() == 5 });
            }
        }
        assert_eq!((world.count("searches"), world.count("failovers")), (3 * (10 + 4), 0));
    });
}

#[test]
fn there_is_no_search_for_an_unknown_user_or_where_instances_share_their_state() {
    for (pool, code) in [
        ("", experimental::USER_UNKNOWN),
        ("shared_registrations = true", experimental::IDENTITY_NOT_REGISTERED),
        ("select = 'round-robin'", experimental::IDENTITY_NOT_REGISTERED),
    ] {
        let mut world = Setup { pool, ..TWO }.start(1);
        let (asked, _) = world.exchange(&lir("tel:+1"), |_, lir| experimental_answer(lir, code));
        assert_eq!(asked.len(), 1);
    }
}

#[test]
fn a_search_that_had_to_pass_over_a_full_instance_does_not_say_unregistered() {
    let mut world = Setup { instances: &["", ", priority = 1, max_in_flight = 1"], ..TWO }.start(1);
    world.hss.iter_mut().for_each(|hss| hss.mood = Mood::Holding);
    world.client_sends(0, &Msg::uar(1).set(avp::DESTINATION_HOST, "hss1.ims.test"));
    let unregistered =
        |_, lir: &Msg| experimental_answer(lir, experimental::IDENTITY_NOT_REGISTERED);
    let (asked, answer) = world.exchange(&lir("tel:+15550100"), unregistered);
    assert_eq!((asked, answer.code()), (vec![0], result::TOO_BUSY));
}
