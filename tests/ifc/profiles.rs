//! Reading a profile: what is kept, what is shared, and what is skipped or refused.

use std::sync::Arc;

use imsplane::internal::ims::ifc::{DefaultHandling, SessionCase};
use imsplane::internal::ims::profile::{Compiler, Problem, SharedSets, UriReading};

use crate::needs;
use crate::write::*;

#[test]
fn a_real_hss_profile_loads() {
    let Some(corpus) = needs::corpus() else { return };
    let xml = std::fs::read_to_string(corpus.join("profiles/from-saa.xml")).unwrap();
    let profile = compile(&compiler(), &xml);
    let barred: Vec<_> = profile.identities().map(|it| it.is_barred).collect();
    assert_eq!((barred, profile.identity(2).uri), (vec![true, false, false], "sip:0598765432100"));
    let criteria = profile.identity(1).criteria;
    let publish = Sample { method: "PUBLISH", ..Sample::with("o: presence") };
    assert_eq!(publish.visits(criteria), [0]);
    assert!(Sample { case: SessionCase::Terminating, ..publish }.visits(criteria).is_empty());
}

#[test]
fn every_field_of_a_criterion_is_read() {
    let full = "<InitialFilterCriteria><Priority> 7 </Priority><ApplicationServer>
        <ServerName>as.ims.test:5070;transport=tcp</ServerName><DefaultHandling>1</DefaultHandling>
        <ServiceInfo>a &lt; <!-- no --><![CDATA[<b>]]></ServiceInfo>
        <Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension></ApplicationServer>
        <Extension><ContinueOnRetarget>true</ContinueOnRetarget></Extension>
        <v:Own xmlns:v='urn:vendor'/></InitialFilterCriteria>";
    let profile = compile(&compiler(), &profile(&(criterion(8, "") + full)));
    let [full, bare] = &profile.identity(0).criteria[..] else { panic!() };
    assert_eq!((full.priority, &*full.server_name), (7, "sip:as.ims.test:5070;transport=tcp"));
    assert_eq!(
        (full.handling, full.service_info.as_deref()),
        (DefaultHandling::Terminate, Some("a < <b>"))
    );
    assert!(
        full.includes_register_request
            && full.includes_register_response
            && full.continues_on_retarget
    );
    assert_eq!((bare.handling, &bare.service_info), (DefaultHandling::Continue, &None));
    assert!(
        !bare.includes_register_request
            && !bare.includes_register_response
            && !bare.continues_on_retarget
    );
}

#[test]
fn a_bad_criterion_is_skipped_and_reported_and_the_rest_apply() {
    let with = |more: &str| criterion(2, more);
    let server = |more: &str| with("").replace("</ServerName>", &format!("</ServerName>{more}"));
    let invite = with(&only(&method("INVITE")));
    let mut cases = vec![
        (with("").replace(">2<", ">-1<"), "Priority is `-1`"),
        (with("").replace("<Priority>2</Priority>", ""), "has no Priority"),
        (with("").replace("sip:as2", "sip:a&#13;&#10;To: b"), "must be a SIP URI"),
        (with("").replace("sip:as2", "sip:a;x=&gt;"), "must be a SIP URI"),
        (with("").replace("sip:as2", "tel:1"), "must be a SIP URI"),
        (with("").replace("sip:as2", "http://as"), "must be a SIP URI"),
        (with("").replace("sip:as2", ""), "must be a SIP URI"),
        (server(&element("DefaultHandling", 2)), "DefaultHandling is `2`, and must be from 0 to 1"),
        (server(&element("ServiceInfo", "x".repeat(5000))), "ServiceInfo is longer"),
        (with(&element("ProfilePartIndicator", 2)), "ProfilePartIndicator is `2`"),
        (with(&only(&case(5))), "SessionCase is `5`, and must be from 0 to 4"),
        (with(&only(&register(&[3]))), "RegistrationType is `3`"),
        (with(&only(&method("INVITE|BYE"))), "the name of one method"),
        (with(&only("")), "exactly one of"),
        (with(&only(&(case(0) + &method("BYE")))), "exactly one of"),
        (with(&only(&header("", None))), "Header is empty"),
        (with(&point(true, &[])), "has no SPT"),
        (with(&point(true, &[trigger(&case(0), false, &[])])), "has no Group"),
        (with(&point(true, &vec![trigger(&case(0), false, &[0]); 65])), "more than 64 SPTs"),
        (invite.replace("CNF>1", "CNF>2"), "ConditionTypeCNF is `2`"),
        (invite.replace("Negated>0", "Negated>no"), "ConditionNegated is `no`"),
        (invite.replace("Group>0", "Group>-1"), "Group is `-1`"),
        (invite.replace("TriggerPoint", "Triggerpoint"), "unknown element, Triggerpoint"),
        (with(&only(&uri(&"a".repeat(2000)))), "longer than 1024"),
        (with(&only(&uri("((a{100}){100}){100}"))), "too complex"),
    ];
    for bad in ["(a", "a)", "[a", "*a", "+g.3gpp", "a{2,1}", "[z-a]", "[[:word:]]", r"a\", r"(a)\1"]
    {
        for kind in [
            uri(bad),
            header(bad, None),
            header("To", Some(bad)),
            sdp(bad, None),
            sdp("m", Some(bad)),
        ] {
            // Negated, it must not turn into a match either.
            cases.push((
                with(&point(false, &[trigger(&kind, true, &[0])])),
                "bad regular expression",
            ));
        }
    }
    let compiler = compiler();
    for (bad, cause) in cases {
        let xml = profile(&(criterion(1, "") + &bad + &criterion(3, "")));
        for _compiled_and_then_cached in 0..2 {
            let (profile, problems) = compiler.compile(xml.as_bytes()).unwrap();
            assert_eq!(Sample::of("INVITE").visits(profile.identity(0).criteria), [1, 3], "{bad}");
            let [problem] = &problems[..] else { panic!("{bad}: {problems:?}") };
            let report = problem.to_string();
            assert!(report.starts_with("criterion 2 ") && report.contains(cause), "{report}");
            assert!(!report.contains(['\r', '\n']), "{report}");
        }
    }
}

#[test]
fn shared_sets_are_merged_by_priority_and_an_unknown_one_is_reported() {
    let mut sets = SharedSets::default();
    sets.insert(1, element("Set", criterion(5, "") + &criterion(1, "")).as_bytes()).unwrap();
    sets.insert(2, criterion(4, "").as_bytes()).unwrap();
    let refusal = sets.insert(3, criterion(4, &only(&case(9))).as_bytes()).unwrap_err();
    assert!(refusal.to_string().starts_with("criterion 1: SessionCase is `9`"));
    assert!(sets.insert(3, b"<Set/>").is_err());

    let ids = [1, 3, 2, 1].map(|id| element("SharedIFCSetID", id)).concat();
    let xml = profile(&(criterion(3, "") + &element("Extension", ids)));
    let (profile, problems) =
        Compiler::new(UriReading::Host, sets).compile(xml.as_bytes()).unwrap();
    assert_eq!(Sample::of("INVITE").visits(profile.identity(0).criteria), [1, 3, 4, 5]);
    assert_eq!(problems, [Problem::UnknownSet("3".into())]);
}

#[test]
fn users_with_the_same_services_share_them_and_keep_one_small_allocation() {
    let (compiler, example) = (compiler(), include_str!("../../docs/examples/profile.xml"));
    let first = compile(&compiler, example);
    let second = compile(&compiler, &example.replace("5550100", "5550199"));
    assert_eq!(second.identity(1).uri, "tel:+15550199");
    assert!(Arc::ptr_eq(first.identity(0).criteria, second.identity(2).criteria));
    let heap = allocation_counter::measure(|| drop(second.clone()));
    assert!(heap.count_total == 1 && heap.bytes_total < 100, "{heap:?}");

    let other = compile(&compiler, &example.replace("sip:video", "sip:vision"));
    assert_eq!(&*other.identity(0).criteria[6].server_name, "sip:vision.ims.test");
}

#[test]
fn text_that_only_looks_like_known_services_is_not_taken_for_them() {
    let (compiler, alice) = (compiler(), identity("sip:alice@ims.test"));
    let (one, two) = (criterion(1, ""), criterion(2, ""));
    let long = identity(&format!("sip:{}@ims.test", "b".repeat(300)));
    let decoy = format!("<!--</PublicIdentity>{one}</ServiceProfile>-->");
    let cases = [
        (vec![format!("{alice}{one}")], vec![vec![1]]),
        (vec![alice.clone()], vec![vec![]]),
        (
            vec![format!("{alice}{two}"), format!("{long}{alice}{one}")],
            vec![vec![2], vec![1], vec![1]],
        ),
        (vec![format!("{two}{alice}{one}")], vec![vec![1, 2]]),
        (vec![format!("{two}{alice}")], vec![vec![2]]),
        (vec![format!("{alice}{decoy}{alice}")], vec![vec![], vec![]]),
        (vec![format!("{alice}<!--</PublicIdentity>-->{two}")], vec![vec![2]]),
    ];
    for (service_profiles, expected) in cases.iter().chain(&cases) {
        let profile = compile(&compiler, &subscription(service_profiles));
        let visits = profile.identities().map(|it| Sample::of("INVITE").visits(it.criteria));
        assert_eq!(&visits.collect::<Vec<_>>(), expected, "{service_profiles:?}");
        assert!(profile.identities().all(|it| it.uri.ends_with("@ims.test")));
    }
}

#[test]
fn a_document_that_is_unsound_or_too_large_is_refused_with_its_cause() {
    let good = profile("");
    let attributes: String = (0..5000).map(|n| format!(" a{n}=''")).collect();
    let many_triggers = criterion(1, &point(true, &vec![trigger(&case(0), false, &[0]); 64]));
    for (xml, cause) in [
        (String::new(), "bad XML"),
        (good.replace("</IMSSubscription>", ""), "bad XML"),
        (good.replace("alice", "&name;"), "bad XML"),
        (format!("<!DOCTYPE a [<!ENTITY e 'x'>]>{good}"), "DOCTYPE"),
        (criterion(1, ""), "this is InitialFilterCriteria"),
        (subscription(&[]), "no ServiceProfile"),
        (subscription(&[criterion(1, "")]), "line 1: ServiceProfile has no PublicIdentity"),
        (good.replace("sip:alice", "alice"), "must be a sip, sips or tel URI"),
        (good.replace("sip:alice", "sip:a&gt;,&lt;sip:b"), "must be a sip, sips or tel URI"),
        (good.replace("sip:alice", "sip:a&#10;b"), "must be a sip, sips or tel URI"),
        (
            good.replace("<Identity>", "<BarringIndication>2</BarringIndication><Identity>"),
            "must be 0 or 1",
        ),
        (profile(&identity("tel:1").repeat(64)), "more than 64 public identities"),
        (profile(&criterion(1, "").repeat(257)), "more than 256 InitialFilterCriteria"),
        (profile(&many_triggers.repeat(17)), "more than 1024 SPT"),
        (profile(&("<a>".repeat(30_000) + &"</a>".repeat(30_000))), "deep"),
        (profile(&"<a/>".repeat(40_000)), "nodes"),
        (profile(&format!("<a{attributes}/>")), "attributes"),
        (profile(&" ".repeat(1 << 20)), "larger than 512 KiB"),
    ] {
        let error = compiler().compile(xml.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}, and not {cause}");
    }
    let most = subscription(&(0..64).map(|n| identity(&format!("tel:{n}"))).collect::<Vec<_>>());
    let most = compile(&compiler(), &most);
    assert_eq!((most.identity(63).uri, most.identity(63).service_profile), ("tel:63", 63));
    compile(&compiler(), &(good + "\0"));
}
