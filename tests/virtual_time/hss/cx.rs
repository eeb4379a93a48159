//! TS 29.228's procedures.

use imsplane::internal::ims::auth::digest;

use super::*;

const FIRST: Code = Experimental(experimental::FIRST_REGISTRATION);
const SUBSEQUENT: Code = Experimental(experimental::SUBSEQUENT_REGISTRATION);

fn resynchronise(scscf: &str, proof: &[u8]) -> Msg {
    mar(scscf, PHONE, "").without(&[avp::SIP_AUTH_DATA_ITEM]).with(|it| {
        it.group(avp::SIP_AUTH_DATA_ITEM, |it| {
            it.octets(avp::SIP_AUTHENTICATION_SCHEME, scheme::AKA)
                .octets(avp::SIP_AUTHORIZATION, proof)
        })
    })
}

on_both_stores!(
    a_registration_runs_its_course,
    identities_must_exist_and_belong_together,
    a_scheme_is_offered_only_to_those_who_have_it,
    sequence_numbers_follow_the_sim_forward_and_never_go_back,
    a_failed_authentication_frees_the_name_but_ends_no_registration,
    an_unregistered_user_is_served_if_there_is_a_service,
    only_a_mar_moves_a_user_and_the_old_scscf_is_told,
    two_phones_share_a_number,
);

fn a_registration_runs_its_course(store: Store) {
    let hss = Hss::new(store);
    let leaving = typed(uar(PHONE), authorization::DE_REGISTRATION);
    assert_eq!(hss.server(&uar(PHONE)), (FIRST, "".into()));
    assert_eq!(hss.outcome(&leaving), NOT_REGISTERED);

    assert_eq!(hss.ask(&mar("s1", PHONE, scheme::AKA)).sqns().len(), 1);
    assert_eq!(hss.server(&uar(PHONE)), (SUBSEQUENT, "s1".into()));
    assert_eq!(hss.outcome(&lir("tel:+15550101")), NOT_REGISTERED);

    let profile = hss.ask(&sar("s1", PHONE, REGISTRATION));
    assert!(profile.mentions("<BarringIndication>1</BarringIndication><Identity>sip:00101"));
    for number in
        ["tel:+1-555-0101", "sip:+15550101@ims.test;user=phone", "tel:15550101;phone-context=x"]
    {
        assert_eq!(hss.server(&lir(number)), (SUCCESS, "s1".into()));
    }
    let refresh =
        sar("s1", PHONE, RE_REGISTRATION).set(avp::USER_DATA_ALREADY_AVAILABLE, [0, 0, 0, 1]);
    assert!(hss.ask(&refresh).texts(avp::USER_DATA).is_empty());
    assert_eq!(hss.server(&leaving), (SUCCESS, "s1".into()));

    assert_eq!(hss.outcome(&sar("s1", PHONE, USER_DEREGISTRATION)), SUCCESS);
    assert_eq!(hss.outcome(&lir("tel:+15550101")), NOT_REGISTERED);
    assert_eq!(hss.outcome(&uar(PHONE)), FIRST);
    assert_eq!(hss.ask(&refresh).texts(avp::USER_DATA).len(), 1, "its copy may be stale");
}

fn identities_must_exist_and_belong_together(store: Store) {
    let hss = Hss::new(store);
    let mismatch = Experimental(experimental::IDENTITIES_DONT_MATCH);
    for request in
        [uar, |it: User<'_>| mar("s1", it, "Unknown"), |it: User<'_>| sar("s1", it, REGISTRATION)]
    {
        assert_eq!(hss.outcome(&request((ALICE.0, "sip:nobody@ims.test"))), UNKNOWN);
        assert_eq!(hss.outcome(&request(("nobody@ims.test", ALICE.1))), UNKNOWN);
        assert_eq!(hss.outcome(&request((PHONE.0, ALICE.1))), mismatch);
    }
    assert_eq!(hss.outcome(&uar(ALICE)), FIRST);
    hss.run("set alice --barred sip:alice@ims.test --barred tel:+15550100");
    assert_eq!(hss.outcome(&uar(ALICE)), Base(result::AUTHORIZATION_REJECTED));
}

fn a_scheme_is_offered_only_to_those_who_have_it(store: Store) {
    let hss = Hss::new(store);
    for (user, scheme) in [(ALICE, scheme::AKA), (PHONE, scheme::DIGEST), (ALICE, "NASS-Bundled")] {
        let unsupported = Experimental(experimental::AUTH_SCHEME_NOT_SUPPORTED);
        assert_eq!(hss.outcome(&mar("s1", user, scheme)), unsupported);
        assert_eq!(hss.outcome(&uar(user)), FIRST);
    }
    for name in ["alice@ims.test", "alice"] {
        let answer = hss.ask(&mar("s1", (name, ALICE.1), scheme::DIGEST));
        let part = |key| answer.all(&[avp::SIP_AUTH_DATA_ITEM, avp::SIP_DIGEST_AUTHENTICATE, key]);
        assert_eq!(part(avp::DIGEST_REALM), [b"ims.test"]);
        assert_eq!(part(avp::DIGEST_HA1), [digest::ha1(name.as_bytes(), b"ims.test", b"secret")]);
    }
}

fn sequence_numbers_follow_the_sim_forward_and_never_go_back(store: Store) {
    let mut hss = Hss::new(store);
    let many = mar("s1", PHONE, scheme::AKA).set(avp::SIP_NUMBER_AUTH_ITEMS, [255; 4]);
    let mut sqns = hss.ask(&many).sqns();
    assert_eq!(sqns.len(), 5);
    let proof = |sqn| [&[7; 16][..], &sim().auts(&[7; 16], sqn)].concat();
    assert_eq!(hss.outcome(&resynchronise("s1", &[7; 30])), UNABLE);
    assert_eq!(hss.outcome(&resynchronise("s2", &proof(1 << 40))), UNABLE);
    sqns.push(1 << 30);
    for _replay in 0..2 {
        sqns.extend(hss.ask(&resynchronise("s1", &proof(1 << 30))).sqns());
    }
    hss.start("store_timeout = '60s'");
    sqns.extend(hss.ask(&many).sqns());
    hss.run(&format!("set {IMSI} --sqn 5"));
    sqns.extend(hss.ask(&many).sqns());
    hss.run(&format!("remove {IMSI}"));
    hss.run(&format!("add --imsi {IMSI} --k {K} --opc {OPC}"));
    sqns.extend(hss.ask(&many).sqns());
    assert!(sqns.is_sorted_by(|a, b| a >> 5 < b >> 5) && sqns.len() == 23, "{sqns:?}");
    assert!(sqns[22] < 1 << 31);

    hss.run(&format!("set {IMSI} --sqn 0xffffffffffff"));
    assert_eq!(hss.outcome(&many), UNABLE, "they do not wrap");
}

fn a_failed_authentication_frees_the_name_but_ends_no_registration(store: Store) {
    let hss = Hss::new(store);
    for kind in [AUTHENTICATION_FAILURE, AUTHENTICATION_TIMEOUT] {
        hss.ask(&mar("s1", ALICE, scheme::DIGEST));
        assert_eq!(hss.outcome(&sar("s1", ALICE, kind)), SUCCESS);
        assert_eq!(hss.outcome(&uar(ALICE)), FIRST);
    }
    hss.register("s1", ALICE);
    hss.ask(&mar("s1", ALICE, scheme::DIGEST));
    hss.ask(&sar("s1", ALICE, AUTHENTICATION_FAILURE));
    assert_eq!(hss.server(&lir(ALICE.1)), (SUCCESS, "s1".into()));
}

fn an_unregistered_user_is_served_if_there_is_a_service(store: Store) {
    let hss = Hss::new(store);
    let choose = Experimental(experimental::UNREGISTERED_SERVICE);
    let originating = lir(ALICE.1).with(|it| it.u32(avp::ORIGINATING_REQUEST, 0));
    assert_eq!(hss.outcome(&originating), choose);
    let only_registered = VOICEMAIL
        .replace("<Extension>", "<ProfilePartIndicator>0</ProfilePartIndicator><Extension>");
    hss.run(&format!("set alice --profile {}", hss.store.file("a.xml", only_registered)));
    assert_eq!(hss.outcome(&lir(ALICE.1)), NOT_REGISTERED);

    let file = hss.store.file("b.xml", VOICEMAIL);
    hss.run(&format!(
        "set alice --profile {file} --mandatory-capability 7 --optional-capability 8,9"
    ));
    let answer = hss.ask(&lir(ALICE.1));
    assert_eq!(answer.outcome(), choose);
    assert_eq!(answer.all(&[avp::SERVER_CAPABILITIES, avp::MANDATORY_CAPABILITY]), [[0, 0, 0, 7]]);
    assert_eq!(answer.all(&[avp::SERVER_CAPABILITIES, avp::OPTIONAL_CAPABILITY]).len(), 2);

    let answer = hss.ask(&sar("s2", ALICE, UNREGISTERED_USER).without(&[avp::USER_NAME]));
    assert!(answer.mentions(VOICEMAIL) && answer.text(avp::USER_NAME) == ALICE.0);
    assert_eq!(hss.server(&uar(ALICE)), (SUBSEQUENT, "s2".into()));
    hss.register("s2", ALICE);
    hss.ask(&sar("s2", ALICE, TIMEOUT_DEREGISTRATION_STORE_SERVER_NAME));
    assert_eq!(hss.server(&lir(ALICE.1)), (SUCCESS, "s2".into()));
    hss.ask(&sar("s2", ALICE, TIMEOUT_DEREGISTRATION).without(&[avp::PUBLIC_IDENTITY]));
    assert_eq!(hss.outcome(&lir(ALICE.1)), choose);
}

fn only_a_mar_moves_a_user_and_the_old_scscf_is_told(store: Store) {
    let mut hss = Hss::new(store);
    let work = (ALICE.0, "sip:work@ims.test");
    let second_set = hss.store.file("work.xml", subscription("alice", &[(&[work.1], "")]));
    hss.run(&format!("import {second_set}"));
    hss.register("s1", ALICE);
    assert_eq!(hss.outcome(&lir(work.1)), NOT_REGISTERED, "it is in another set");
    assert!(!hss.register("s1", work).mentions(ALICE.1));

    for kind in [REGISTRATION, UNREGISTERED_USER, USER_DEREGISTRATION, AUTHENTICATION_FAILURE] {
        let taken = Experimental(experimental::IDENTITY_ALREADY_REGISTERED);
        assert_eq!(hss.server(&sar("s2", ALICE, kind)), (taken, "s1".into()));
    }
    assert_eq!(hss.outcome(&sar("s2", ALICE, NO_ASSIGNMENT)), UNABLE);
    assert!(hss.ask(&sar("s1", ALICE, NO_ASSIGNMENT)).mentions(ALICE.1));
    let reselection = typed(uar(ALICE), authorization::REGISTRATION_AND_CAPABILITIES);
    assert_eq!(hss.server(&reselection), (SUCCESS, "".into()));

    hss.register("s2", ALICE);
    assert_eq!(hss.told(), ["RTR s1 alice 1", "RTR s1 alice 2"]);
    assert_eq!(hss.server(&lir(ALICE.1)), (SUCCESS, "s2".into()));
    assert_eq!(hss.outcome(&lir(work.1)), NOT_REGISTERED);
}

fn two_phones_share_a_number(store: Store) {
    let mut hss = Hss::new(store);
    hss.run("add tablet --password other --shares alice");
    hss.register("s1", ALICE);
    assert_eq!(hss.server(&uar(TABLET)), (SUBSEQUENT, "s1".into()));
    let answer = hss.register("s1", TABLET);
    assert!(answer.mentions("<PrivateID>tablet@ims.test<"));
    assert_eq!(answer.all(&[avp::ASSOCIATED_IDENTITIES, avp::USER_NAME]).len(), 2);

    let whose = sar("s1", TABLET, TIMEOUT_DEREGISTRATION).without(&[avp::USER_NAME]);
    assert_eq!(hss.outcome(&whose), Base(result::MISSING_AVP));
    hss.ask(&sar("s1", ALICE, USER_DEREGISTRATION));
    assert_eq!(hss.outcome(&lir(TABLET.1)), SUCCESS);
    hss.register("s1", ALICE);
    assert!(hss.refusal("remove +15550100").contains("name one of"));
    hss.run("remove alice");
    assert_eq!(hss.told(), ["RTR s1 alice 0"]);
    assert_eq!(hss.outcome(&lir(TABLET.1)), SUCCESS);
}
