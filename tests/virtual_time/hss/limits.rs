//! Bad requests, full queues, and stores that cannot be used.

use std::collections::HashSet;

use super::*;

on_both_stores!(
    waiting_requests_share_a_transaction_and_there_is_a_limit_to_them,
    a_locked_store_refuses_writes_serves_reads_and_recovers,
    a_newer_schema_is_refused,
    a_damaged_row_harms_no_other,
    a_bad_request_is_told_why,
    every_mangled_request_is_answered_and_the_store_stays_up,
);

fn waiting_requests_share_a_transaction_and_there_is_a_limit_to_them(store: Store) {
    let mut hss = Hss::new(store);
    hss.start("max_pending = 100\nstore_timeout = '60s'");
    let request = mar("s1", PHONE, scheme::AKA);
    assert_eq!((0..150).filter(|_| hss.gate().submit(0, &request.0)).count(), 100);
    assert!(!hss.gate().has_output(0));
    let sqns: HashSet<u64> = hss.work().iter().flat_map(Msg::sqns).collect();
    assert_eq!((sqns.len(), hss.metric("hss_transactions_total")), (100, 1));
    assert_eq!(hss.outcome(&request), SUCCESS);
}

fn a_locked_store_refuses_writes_serves_reads_and_recovers(store: Store) {
    let mut hss = Hss::new(store);
    hss.register("s1", ALICE);
    hss.start("store_timeout = '300ms'");
    let (lock, leave) = (hss.store.lock(), sar("s1", ALICE, USER_DEREGISTRATION));
    assert_eq!(hss.outcome(&leave), Base(result::TOO_BUSY));
    assert!(hss.metric("hss_store_failures_total") > 0);
    hss.current = 0;
    assert_eq!(hss.outcome(&lir(ALICE.1)), SUCCESS);

    drop(lock);
    hss.current = 1;
    // A loaded machine can outlast so short a timeout.
    assert!((0..100).any(|_| {
        hss.after(1);
        hss.gate().submit(0, &leave.0) && hss.work()[0].outcome() == SUCCESS
    }));
    hss.current = 0;
    assert_eq!(hss.outcome(&lir(ALICE.1)), NOT_REGISTERED);
}

fn a_newer_schema_is_refused(store: Store) {
    let mut hss = Hss::new(store);
    hss.store.sql("UPDATE imsplane_schema SET version = 99");
    let refusal = Subscribers::open(&hss.store.location).err().unwrap();
    assert!(refusal.contains("version 99") && refusal.contains("newer imsplane"), "{refusal}");
    hss.start("");
    assert_eq!(hss.outcome(&uar(ALICE)), Base(result::TOO_BUSY));
    assert!(!hss.gate().submit(0, &uar(ALICE).0) && hss.metric("hss_store_up") == 0);
}

fn a_damaged_row_harms_no_other(store: Store) {
    let hss = Hss::new(store);
    hss.store.sql("UPDATE subscriptions SET state = '{' WHERE id = 1");
    assert!([ALICE, PHONE].iter().all(|&it| hss.gate().submit(0, &mar("s1", it, "Unknown").0)));
    assert_eq!(Vec::from_iter(hss.work().iter().map(Msg::outcome)), [UNABLE, SUCCESS]);
    assert!(hss.refusal("export").contains("id 1 is damaged"));
}

fn a_bad_request_is_told_why(store: Store) {
    let hss = Hss::new(store);
    let good = sar("s1", ALICE, REGISTRATION);
    let demanding = good.with(|it| {
        it.flagged(avp::SUPPORTED_FEATURES, MANDATORY, |it| {
            it.u32(avp::FEATURE_LIST_ID, 1).u32(avp::FEATURE_LIST, 1 << 20)
        })
    });
    for (request, code) in [
        (good.without(&[avp::SERVER_NAME]), Base(result::MISSING_AVP)),
        (good.without(&[avp::USER_NAME]), Base(result::MISSING_AVP)),
        (good.set(avp::SERVER_NAME, "sip:\x1b[2J"), Base(result::INVALID_AVP_VALUE)),
        (good.set(avp::USER_NAME, "a\0"), Base(result::INVALID_AVP_VALUE)),
        (good.set(avp::PUBLIC_IDENTITY, "sip:%00@ims.test"), UNKNOWN),
        (good.set(avp::PUBLIC_IDENTITY, b"sip:\xff'--@ims.test"), UNKNOWN),
        (sar("s1", ALICE, 14), Base(result::INVALID_AVP_VALUE)),
        (
            good.with(|it| it.octets(avp::PUBLIC_IDENTITY, ALICE.1)),
            Base(result::AVP_OCCURS_TOO_MANY_TIMES),
        ),
        (demanding, Experimental(experimental::FEATURE_UNSUPPORTED)),
        (good.with_header(|it| it.command = 999), Base(result::COMMAND_UNSUPPORTED)),
        (good.with_header(|it| it.application = 4), Base(result::APPLICATION_UNSUPPORTED)),
    ] {
        assert_eq!(hss.outcome(&request), code);
    }
    assert_eq!(hss.outcome(&lir(ALICE.1)), NOT_REGISTERED);
}

fn every_mangled_request_is_answered_and_the_store_stays_up(store: Store) {
    let (hss, mut random) = (Hss::new(store), fastrand::Rng::with_seed(1));
    let samples = [
        uar(ALICE),
        lir(TABLET.1),
        mar("s1", PHONE, scheme::AKA),
        sar("s1", ALICE, 1),
        ulr("mme", IMSI, 2),
    ];
    for sample in samples.iter().cycle().take(3000) {
        let mut bytes = sample.0.clone();
        for _ in 0..random.usize(1..4) {
            bytes[random.usize(HEADER_LEN..sample.0.len())] = random.u8(..) >> random.u8(..8);
        }
        assert!(hss.gate().submit(0, &bytes));
    }
    assert_eq!(hss.work().iter().filter(|it| !it.has(flag::REQUEST)).count(), 3000);
    assert_eq!(hss.metric("hss_store_failures_total"), 0);
}
