//! What the HSS does for an S-CSCF that has lost a user, and for a user who has lost their P-CSCF.

use super::*;

on_both_stores!(
    an_scscf_gets_back_the_latest_contacts_of_every_phone,
    without_the_feature_on_both_sides_a_lost_user_is_unregistered,
    another_scscf_takes_over_only_after_an_icscf_has_asked_for_one,
    a_challenge_by_another_scscf_leaves_the_user_reachable,
    a_policy_decides_whether_a_registered_users_data_is_released,
    restoration_info_that_is_broken_or_huge_is_not_kept,
    a_flagged_sar_reaches_the_serving_nodes_that_can_act_on_it,
    many_requests_at_many_front_ends_detach_a_phone_once,
    only_the_users_scscf_and_trusted_hosts_may_ask,
    the_private_uar_waits_for_the_serving_nodes_at_any_front_end,
    restorations_beyond_the_rate_are_refused,
);

const RESTORED: Code = Experimental(experimental::IN_ASSIGNMENT_TYPE);
const TAKEN: Code = Experimental(experimental::IDENTITY_ALREADY_REGISTERED);
const NO_NODE: Code = Experimental(experimental::SERVING_NODE_FEATURE_UNSUPPORTED);
const NEW_REGISTRATION_NEEDED: u32 = 1000;
const FROM_MME: u32 = 2;

impl Hss {
    fn start_with(&mut self, keys: &str) {
        self.start(&format!("store_timeout = '60s'\n[hss.restoration]\n{keys}"));
    }

    /// Registers, with this as the contact.
    #[track_caller]
    fn save(&self, scscf: &str, user: User<'_>, kind: u32, contact: &str) -> Msg {
        let answer = self.ask(&modern(scscf, user, kind).with(|it| {
            it.group(avp::SCSCF_RESTORATION_INFO, |it| {
                let it = it.octets(avp::USER_NAME, user.0);
                it.group(avp::RESTORATION_INFO, |it| it.octets(avp::CONTACT, contact))
            })
        }));
        assert_eq!(answer.outcome(), SUCCESS);
        answer
    }

    /// The result of a SAR with no User-Name, and the contacts that come with it.
    #[track_caller]
    fn fetch(&self, scscf: &str, kind: u32) -> (Code, String) {
        let answer = self.ask(&modern(scscf, ALICE, kind).without(&[avp::USER_NAME]));
        let has_profile = answer.view().find(avp::USER_DATA).is_some();
        assert_eq!(has_profile, [SUCCESS, RESTORED].contains(&answer.outcome()));
        (answer.outcome(), contacts(&answer))
    }

    /// The phone is on `mme`, which knows the standard procedure, and is registered at `s1`.
    fn attach(&self) {
        let answer = self.ask(&ulr("mme", IMSI, FROM_MME).with(|it| features(it, 2, 1 << 16)));
        assert_eq!(answer.outcome(), SUCCESS);
        self.save("s1", PHONE, REGISTRATION, "phone");
    }

    /// The result, if it has come, and the requests that the HSS has sent at once.
    fn tell(&self, request: &Msg) -> (Option<Code>, Vec<Msg>) {
        assert!(self.gate().submit(0, &request.0));
        let (requests, answers): (_, Vec<_>) =
            self.work().into_iter().partition(|it| it.header().is_request());
        assert!(answers.len() <= 1);
        (answers.first().map(Msg::outcome), requests)
    }

    fn drops(&self, reason: &str) -> u64 {
        self.metric(&format!("drops_total{{stage=\"hss\",reason=\"{reason}\"}}"))
    }
}

fn features(it: Builder<'_>, id: u32, bits: u32) -> Builder<'_> {
    it.group(avp::SUPPORTED_FEATURES, |it| {
        it.u32(avp::FEATURE_LIST_ID, id).u32(avp::FEATURE_LIST, bits)
    })
}

/// A SAR from an S-CSCF that has both features.
fn modern(scscf: &str, user: User<'_>, kind: u32) -> Msg {
    sar(scscf, user, kind).with(|it| features(it, 1, 0xc))
}

fn flagged(request: Msg, flags: u32) -> Msg {
    request.with(|it| it.u32(avp::SAR_FLAGS, flags))
}

/// Each `session` is a request of its own.
fn lost_by_sar(session: &str) -> Msg {
    flagged(modern("s1", PHONE, UNREGISTERED_USER), 1).set(avp::SESSION_ID, session)
}

fn lost_by_uar(host: &str, session: &str) -> Msg {
    (typed(uar(PHONE), NEW_REGISTRATION_NEEDED).without(&[avp::USER_NAME]))
        .set(avp::ORIGIN_HOST, format!("{host}.ims.test"))
        .set(avp::SESSION_ID, session)
}

fn contacts(answer: &Msg) -> String {
    let all = answer.all(&[avp::SCSCF_RESTORATION_INFO, avp::RESTORATION_INFO, avp::CONTACT]);
    String::from_utf8(all.join(&b' ')).unwrap()
}

fn number(message: &Msg, path: &[Key]) -> u32 {
    u32::from_be_bytes(message.all(path).concat().try_into().unwrap())
}

fn an_scscf_gets_back_the_latest_contacts_of_every_phone(store: Store) {
    let hss = Hss::new(store);
    hss.run("add tablet --password other --shares alice");
    let answer = hss.save("s1", ALICE, REGISTRATION, "old");
    assert_eq!(number(&answer, &[avp::SUPPORTED_FEATURES, avp::FEATURE_LIST]), 0xd);
    assert_eq!(contacts(&answer), "");
    assert_eq!(contacts(&hss.save("s1", TABLET, REGISTRATION, "tablet")), "old");
    hss.save("s1", ALICE, RE_REGISTRATION, "new");
    for _ in 0..2 {
        assert_eq!(hss.fetch("s1", UNREGISTERED_USER), (RESTORED, "new tablet".into()));
        assert_eq!(hss.fetch("s1", NO_ASSIGNMENT), (SUCCESS, "new tablet".into()));
    }
    assert_eq!(hss.metric("hss_scscf_restorations_total"), 4);
    hss.ask(&sar("s1", ALICE, USER_DEREGISTRATION));
    assert_eq!(hss.fetch("s1", UNREGISTERED_USER), (RESTORED, "tablet".into()));
    hss.ask(&sar("s1", TABLET, USER_DEREGISTRATION));
    assert_eq!(hss.fetch("s1", NO_ASSIGNMENT), (UNABLE, "".into()));
    assert_eq!(hss.fetch("s1", UNREGISTERED_USER), (SUCCESS, "".into()));
}

fn without_the_feature_on_both_sides_a_lost_user_is_unregistered(store: Store) {
    let mut hss = Hss::new(store);
    hss.save("s1", ALICE, REGISTRATION, "phone");
    let answer = hss.ask(&sar("s1", ALICE, UNREGISTERED_USER));
    assert_eq!((answer.outcome(), contacts(&answer)), (SUCCESS, "".into()));
    assert_eq!(hss.fetch("s1", UNREGISTERED_USER), (SUCCESS, "".into()));

    hss.start_with("enabled = false\nprivate_uar = true");
    let answer = hss.save("s1", ALICE, REGISTRATION, "phone");
    assert_eq!(number(&answer, &[avp::SUPPORTED_FEATURES, avp::FEATURE_LIST]), 1);
    hss.ask(&typed(lir(ALICE.1), authorization::REGISTRATION_AND_CAPABILITIES));
    assert_eq!(hss.fetch("s2", UNREGISTERED_USER).0, TAKEN);
    assert_eq!(hss.fetch("s1", UNREGISTERED_USER), (SUCCESS, "".into()));
    hss.attach();
    assert_eq!(hss.outcome(&lost_by_uar("s1", "a")), Base(result::INVALID_AVP_VALUE));
    assert_eq!(hss.outcome(&lost_by_sar("b")), SUCCESS);
    assert_eq!(hss.told(), [""; 0]);
}

fn another_scscf_takes_over_only_after_an_icscf_has_asked_for_one(store: Store) {
    let mut hss = Hss::new(store);
    let reselect = |query| typed(query, authorization::REGISTRATION_AND_CAPABILITIES);
    hss.save("s1", ALICE, REGISTRATION, "phone");
    for (query, old, new) in [(lir(ALICE.1), "s1", "s2"), (uar(ALICE), "s2", "s3")] {
        assert_eq!(hss.fetch(new, UNREGISTERED_USER).0, TAKEN);
        assert_eq!(hss.server(&reselect(query)), (SUCCESS, "".into()));
        hss.start("store_timeout = '60s'");
        hss.work();
        assert_eq!(hss.fetch(new, NO_ASSIGNMENT).0, UNABLE);
        assert_eq!(hss.outcome(&sar(new, ALICE, USER_DEREGISTRATION)), TAKEN);
        assert_eq!(hss.fetch(new, UNREGISTERED_USER), (RESTORED, "phone".into()));
        assert_eq!(hss.server(&lir(ALICE.1)), (SUCCESS, new.into()));
        assert_eq!(hss.told(), [format!("RTR {old} alice 1")]);
        assert_eq!(hss.fetch(old, UNREGISTERED_USER).0, TAKEN);
        assert_eq!(hss.metric("hss_takeovers_total"), 1);
    }
    hss.ask(&reselect(lir(ALICE.1)));
    hss.save("s3", ALICE, RE_REGISTRATION, "phone");
    assert_eq!(hss.fetch("s1", UNREGISTERED_USER).0, TAKEN, "s3 has shown that it lives");
}

fn a_challenge_by_another_scscf_leaves_the_user_reachable(store: Store) {
    let mut hss = Hss::new(store);
    hss.save("s1", ALICE, REGISTRATION, "phone");
    assert_eq!(hss.outcome(&mar("s2", ALICE, "Unknown")), SUCCESS);
    assert_eq!(hss.outcome(&sar("s2", ALICE, AUTHENTICATION_TIMEOUT)), SUCCESS);
    assert_eq!(hss.told(), ["RTR s1 alice 1"]);
    assert_eq!(hss.server(&lir(ALICE.1)), (SUCCESS, "s2".into()));
    assert_eq!(hss.fetch("s2", UNREGISTERED_USER), (RESTORED, "phone".into()));
}

fn a_policy_decides_whether_a_registered_users_data_is_released(store: Store) {
    let mut hss = Hss::new(store);
    let file = hss.store.file("a.xml", VOICEMAIL);
    hss.run(&format!("set {IMSI} --profile {file}"));
    hss.save("s1", ALICE, REGISTRATION, "phone");
    hss.attach();
    for (conditions, released) in [
        ("", [true, true, true]),
        ("'restarted'", [false, true, false]),
        ("'unregistered-services'", [false, false, true]),
        ("'restarted', 'unregistered-services'", [false, true, true]),
    ] {
        hss.start_with(&format!("release_only_if = [{conditions}]"));
        for (kind, code) in [(NO_ASSIGNMENT, SUCCESS), (UNREGISTERED_USER, RESTORED)] {
            let requests = [(ALICE, 0), (ALICE, 1 << 31), (PHONE, 0)];
            for ((user, flags), is_released) in requests.into_iter().zip(released) {
                let answer = hss.ask(&flagged(modern("s1", user, kind), flags));
                assert_eq!(&answer.outcome(), if is_released { &code } else { &UNABLE });
                assert_eq!(contacts(&answer), if is_released { "phone" } else { "" });
            }
        }
        let refusals = released.iter().filter(|it| !**it).count() as u64;
        assert_eq!(hss.drops("release_refused"), 2 * refusals);
    }
}

fn restoration_info_that_is_broken_or_huge_is_not_kept(store: Store) {
    let hss = Hss::new(store);
    hss.run("add tablet --password other --shares alice");
    let broken = modern("s1", ALICE, REGISTRATION).set(avp::SCSCF_RESTORATION_INFO, [0xff; 12]);
    assert_eq!(hss.outcome(&broken), Base(result::INVALID_AVP_VALUE));
    assert_eq!(hss.outcome(&lir(ALICE.1)), NOT_REGISTERED);

    let long = "x".repeat(40_000);
    for user in [ALICE, TABLET, ALICE] {
        hss.save("s1", user, REGISTRATION, &long);
    }
    assert_eq!(hss.fetch("s1", NO_ASSIGNMENT), (SUCCESS, long));
    assert_eq!(hss.drops("backup_too_large"), 1);
}

fn a_flagged_sar_reaches_the_serving_nodes_that_can_act_on_it(store: Store) {
    let mut hss = Hss::new(store);
    let is_registered =
        |hss: &Hss| !contacts(&hss.ask(&modern("s1", PHONE, NO_ASSIGNMENT))).is_empty();
    hss.save("s1", PHONE, REGISTRATION, "phone");
    assert_eq!(hss.outcome(&lost_by_sar("a")), NO_NODE);
    hss.ask(&ulr("sgsn", IMSI, 0));
    assert_eq!(hss.outcome(&lost_by_sar("b")), NO_NODE);
    let misplaced = flagged(modern("s1", PHONE, USER_DEREGISTRATION), 1);
    assert_eq!(hss.outcome(&misplaced), Base(result::INVALID_AVP_VALUE));
    assert!(is_registered(&hss));

    hss.attach();
    let (code, requests) = hss.tell(&lost_by_sar("c"));
    let [idr] = &requests[..] else { panic!("{requests:?}") };
    assert_eq!((code, idr.text(avp::DESTINATION_HOST)), (Some(SUCCESS), "mme.ims.test"));
    assert_eq!(idr.header().command, command::INSERT_SUBSCRIBER_DATA);
    assert_eq!(number(idr, &[avp::IDR_FLAGS]), 0x100);
    assert!(!is_registered(&hss));
    assert_eq!(hss.server(&lir(PHONE.1)), (SUCCESS, "s1".into()));
    hss.reply(idr, result::UNABLE_TO_DELIVER);
    hss.work();
    assert_eq!(hss.told(), [format!("IDR mme {IMSI}")], "it is tried again");

    hss.start_with("pcscf = 'clr'");
    hss.attach();
    let (code, requests) = hss.tell(&lost_by_sar("d"));
    let summary = |it: &Msg| [avp::CANCELLATION_TYPE, avp::CLR_FLAGS].map(|key| number(it, &[key]));
    let mut summaries = Vec::from_iter(requests.iter().map(summary));
    summaries.sort_unstable();
    assert_eq!((code, summaries), (Some(SUCCESS), vec![[2, 2], [2, 3]]));
    requests.iter().for_each(|it| hss.reply(it, result::UNABLE_TO_DELIVER));
    hss.attach();
    assert_eq!(hss.told(), [""; 0], "the phone is back");

    hss.start_with("pcscf = 'off'");
    assert_eq!(hss.outcome(&lost_by_sar("e")), NO_NODE);
}

fn many_requests_at_many_front_ends_detach_a_phone_once(store: Store) {
    let mut hss = Hss::new(store);
    hss.attach();
    let first = lost_by_sar("first");
    let mut sent = hss.tell(&first).1.len();
    hss.start_with("private_uar = true");
    for session in ["a", "b", "c"] {
        let (code, requests) = hss.tell(&lost_by_sar(session));
        assert_eq!(code, Some(SUCCESS));
        sent += requests.len();
    }
    assert_eq!((sent, hss.metric("hss_pcscf_restorations_joined_total")), (1, 3));

    hss.attach();
    assert_eq!(hss.tell(&first), (Some(SUCCESS), vec![]), "a late repeat");
    assert_eq!(contacts(&hss.ask(&modern("s1", PHONE, NO_ASSIGNMENT))), "phone");
    // The first front end has died with its claim.
    assert_eq!(hss.after(11), []);
    for (session, count) in [("d", 1), ("e", 0)] {
        let (code, requests) = hss.tell(&lost_by_uar("s1", session));
        assert_eq!((code, requests.len()), (Some(SUCCESS), count));
        requests.iter().for_each(|it| hss.reply(it, result::SUCCESS));
    }
    hss.after(30);
    assert_eq!(hss.tell(&lost_by_uar("s1", "f")).1.len(), 1, "the phone has not come back");
}

fn only_the_users_scscf_and_trusted_hosts_may_ask(store: Store) {
    let mut hss = Hss::new(store);
    let rejected = Base(result::AUTHORIZATION_REJECTED);
    hss.attach();
    assert_eq!(hss.outcome(&lost_by_uar("s1", "a")), Base(result::INVALID_AVP_VALUE));
    hss.start_with("private_uar = true\ntrust = ['as*.ims.test']");
    assert_eq!(hss.outcome(&lost_by_uar("s2", "b")), rejected);
    assert_eq!(hss.outcome(&lost_by_sar("c").set(avp::ORIGIN_HOST, "s2.ims.test")), rejected);
    assert_eq!(hss.outcome(&flagged(modern("s2", PHONE, UNREGISTERED_USER), 1)), TAKEN);
    assert_eq!(
        hss.outcome(&lost_by_uar("as1", "d").set(avp::PUBLIC_IDENTITY, ALICE.1)),
        NOT_REGISTERED
    );
    assert_eq!((hss.told().len(), hss.drops("restoration_untrusted")), (0, 2));

    let (code, requests) = hss.tell(&lost_by_uar("as1", "e"));
    let [clr] = &requests[..] else { panic!("{requests:?}") };
    assert_eq!((code, number(clr, &[avp::CANCELLATION_TYPE])), (Some(SUCCESS), 1000));
    assert_eq!(clr.text(avp::USER_NAME), IMSI);
}

fn the_private_uar_waits_for_the_serving_nodes_at_any_front_end(store: Store) {
    let mut hss = Hss::new(store);
    let keys = "private_uar = true\nwait = '5s'";
    let outcomes = |answers: Vec<Msg>| Vec::from_iter(answers.iter().map(Msg::outcome));
    hss.ask(&ulr("sgsn", IMSI, 0));
    hss.attach();
    hss.start_with(keys);
    let request = lost_by_uar("s1", "a");
    let (code, clrs) = hss.tell(&request);
    assert_eq!((code, clrs.len()), (None, 2));
    hss.save("s1", ALICE, REGISTRATION, "others are served meanwhile");
    hss.start_with(keys);
    assert_eq!(hss.tell(&request), (None, vec![]), "the proxy has failed over");

    hss.current = 1;
    hss.reply(&clrs[0], result::UNABLE_TO_COMPLY);
    assert_eq!(hss.after(1), []);
    hss.reply(&clrs[1], result::SUCCESS);
    hss.work();
    for front_end in [1, 2] {
        hss.current = front_end;
        assert_eq!(outcomes(hss.after(1)), [SUCCESS]);
    }

    hss.attach();
    let (_, clrs) = hss.tell(&lost_by_uar("s1", "b"));
    clrs.iter().for_each(|it| hss.reply(it, result::UNABLE_TO_COMPLY));
    hss.work();
    assert_eq!(outcomes(hss.after(1)), [UNABLE]);

    assert_eq!(hss.tell(&lost_by_uar("s1", "c")).1.len(), 2);
    assert_eq!(hss.after(4), []);
    assert_eq!(outcomes(hss.after(1)), [SUCCESS], "nobody has answered");
    assert_eq!(hss.metric("hss_pending"), 0);
}

fn restorations_beyond_the_rate_are_refused(store: Store) {
    let mut hss = Hss::new(store);
    hss.start_with("max_rate = 2");
    let attempt = |hss: &Hss, session| {
        hss.attach();
        let (code, requests) = hss.tell(&lost_by_sar(session));
        requests.iter().for_each(|it| hss.reply(it, result::SUCCESS));
        code.unwrap()
    };
    assert_eq!(["a", "b", "c"].map(|it| attempt(&hss, it)), [SUCCESS, SUCCESS, UNABLE]);
    assert_eq!(contacts(&hss.ask(&modern("s1", PHONE, NO_ASSIGNMENT))), "phone");
    hss.after(1);
    assert_eq!((attempt(&hss, "d"), hss.drops("restoration_over_rate")), (SUCCESS, 1));
}
