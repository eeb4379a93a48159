//! The outbox: what a command or a request makes the HSS say, and that it is said once.

use super::*;

on_both_stores!(
    each_kind_of_change_reaches_the_nodes_that_it_concerns,
    a_push_has_the_latest_profile_and_the_name_that_the_scscf_used,
    one_front_end_sends_it_and_another_does_if_that_one_dies,
    an_undelivered_one_is_tried_again_until_it_is_answered_or_wrong,
);

fn each_kind_of_change_reaches_the_nodes_that_it_concerns(store: Store) {
    let mut hss = Hss::new(store);
    let file = hss.store.file("a.xml", VOICEMAIL);
    hss.run(&format!("set {IMSI} --shared-ifc 1"));
    assert_eq!(hss.told(), [""; 0], "it is not registered");
    for (change, expected) in [
        (format!("set {IMSI} --profile {file}"), "PPR s1 X"),
        (format!("set {IMSI} --profile {file} --password new --optional-capability 1"), ""),
        (format!("set {IMSI} --password newer"), "RTR s1 X 0"),
        (format!("set {IMSI} --msisdn +15550109"), "IDR mme X, PPR s1 X"),
        (format!("set {IMSI} --mandatory-capability 3"), "RTR s1 X 2"),
        (format!("deregister {IMSI}"), "RTR s1 X 0"),
        ("deregister +15550109 --reselect --reattach".into(), "RTR s1 X 2, CLR mme X 2"),
        (format!("set {IMSI} --k {OP} --opc {OP}"), "CLR mme X 2, RTR s1 X 0"),
        (format!("set {IMSI} --barred tel:+15550109"), "RTR s1 X 0"),
        (format!("remove {IMSI}"), "CLR mme X 2, RTR s1 X 0"),
    ] {
        hss.register("s1", PHONE);
        hss.ask(&ulr("mme", IMSI, 2));
        hss.run(&change);
        assert_eq!(hss.told().join(", ").replace(IMSI, "X"), expected, "{change}");
        assert_eq!(
            hss.outcome(&sar("s1", PHONE, NO_ASSIGNMENT)) == SUCCESS,
            !expected.contains("RTR")
        );
    }
    hss.after(1);
    assert_eq!(hss.metric("hss_notices_waiting"), 0);
}

fn a_push_has_the_latest_profile_and_the_name_that_the_scscf_used(store: Store) {
    let mut hss = Hss::new(store);
    hss.register("s1", ("alice", ALICE.1));
    hss.run("set alice --shared-ifc 1");
    hss.run("set alice --shared-ifc 2");
    let [first] = <[Msg; 1]>::try_from(hss.after(1)).expect("one at a time");
    assert!(first.mentions("<SharedIFCSetID>2<") && first.text(avp::USER_NAME) == "alice");

    let refusal = first.answer("s1", 0).without(&[avp::RESULT_CODE]).with(|it| {
        it.group(avp::EXPERIMENTAL_RESULT, |it| {
            it.u32(avp::EXPERIMENTAL_RESULT_CODE, experimental::TOO_MUCH_DATA)
        })
    });
    hss.gate().handle_answer(first.header().hop_by_hop, &refusal.0);
    assert_eq!(hss.told(), ["RTR s1 alice 2"]);
}

fn one_front_end_sends_it_and_another_does_if_that_one_dies(store: Store) {
    let mut hss = Hss::new(store);
    hss.register("s1", ALICE);
    hss.run("deregister alice");
    assert_eq!(hss.after(1_000_000).len(), 1, "it keeps while no front end runs");
    hss.start("store_timeout = '60s'");
    for _ in 0..15 {
        for front_end in [0, 1] {
            hss.current = front_end;
            assert_eq!(hss.after(1), [], "the first is still waiting for the answer");
        }
    }
    assert_eq!(hss.metric("hss_notices_waiting"), 1);
    hss.after(4);
    hss.now += Duration::from_secs(6);
    assert_eq!(hss.told(), ["RTR s1 alice 0"]);
    assert_eq!(hss.after(1000), []);
}

fn an_undelivered_one_is_tried_again_until_it_is_answered_or_wrong(store: Store) {
    let mut hss = Hss::new(store);
    hss.register("s1", ALICE);
    hss.run("deregister alice");
    let fail = |hss: &mut Hss, code| {
        let requests = hss.after(31);
        requests.iter().for_each(|request| hss.reply(request, code));
        assert_eq!(hss.work(), [], "not at once");
        requests.len()
    };
    for _ in 0..10 {
        assert_eq!(fail(&mut hss, result::UNABLE_TO_DELIVER), 1);
    }
    hss.register("s1", ALICE);
    assert_eq!(hss.after(31), [], "it would end the new registration");

    hss.run("deregister alice");
    assert_eq!([(); 2].map(|()| fail(&mut hss, result::UNABLE_TO_COMPLY)), [1, 0]);
    hss.register("s1", ALICE);
    hss.register("s2", ALICE);
    assert_eq!((0..20).map(|_| fail(&mut hss, result::UNABLE_TO_DELIVER)).sum::<usize>(), 12);
    for reason in ["notice_refused", "notice_undeliverable"] {
        assert_eq!(hss.metric(&format!("drops_total{{stage=\"hss\",reason=\"{reason}\"}}")), 1);
    }
}
