//! Each kind of trigger: matching and not, plain and negated, under CNF and DNF.

use imsplane::internal::ims::ifc::{RegistrationType, SessionCase};
use imsplane::internal::ims::profile::{Compiler, SharedSets, UriReading};

use crate::write::*;

const SDP: &str = "v=0\r\nm=audio 4 RTP/AVP 96\r\na=rtpmap:96 AMR/8000\r\nm=video 6 RTP/AVP 97\r\n";

/// Alone, and beside triggers that leave the decision to it.
#[track_caller]
fn check_reading(reading: UriReading, kind: &str, sample: &Sample, is_found: bool) {
    let compiler = Compiler::new(reading, SharedSets::default());
    for (is_cnf, is_negated) in [(false, false), (false, true), (true, false), (true, true)] {
        let it = trigger(kind, is_negated, &[1]);
        let constant = |holds: bool, group| trigger(&header("Call-ID", None), !holds, &[group]);
        let beside = [constant(is_cnf, 0), it.clone(), constant(!is_cnf, 1)];
        let criteria = criterion(1, &point(is_cnf, &[it])) + &criterion(2, &point(is_cnf, &beside));
        let profile = compile(&compiler, &profile(&criteria));
        assert_eq!(
            sample.visits(profile.identity(0).criteria),
            if is_found != is_negated { vec![1, 2] } else { vec![] },
            "{kind}, CNF {is_cnf}, negated {is_negated}, on {sample:?}"
        );
    }
}

#[track_caller]
fn check(kind: &str, sample: &Sample, is_found: bool) {
    check_reading(UriReading::Host, kind, sample, is_found);
}

#[test]
fn a_method_is_matched_whole() {
    let names = ["INVITE", "INVITES", "MESSAGE", "REGISTER", "INFO", "PING"];
    for wanted in names {
        names
            .into_iter()
            .for_each(|sent| check(&method(wanted), &Sample::of(sent), wanted == sent));
    }
    check(&method(" Invite "), &Sample::of("INVITE"), true);
    check(&method("INVITE"), &Sample::of("invite"), false);
}

#[test]
fn registration_types_narrow_a_register_and_nothing_else() {
    for types in [&[][..], &[0], &[1], &[2], &[0, 1], &[0, 2], &[1, 2]] {
        for (number, sent) in (0..).zip(RegistrationType::ALL) {
            let sample = Sample { registration: Some(sent), ..Sample::of("REGISTER") };
            check(&register(types), &sample, types.is_empty() || types.contains(&number));
        }
        check(&register(types), &Sample::of("INVITE"), false);
        check(&register(types).replace("REGISTER", "INVITE"), &Sample::of("INVITE"), true);
    }
}

#[test]
fn each_session_case_has_its_number() {
    use SessionCase::*;
    let cases =
        [Originating, Terminating, TerminatingUnregistered, OriginatingUnregistered, Diverted];
    for wanted in 0..cases.len() {
        for (number, sent) in cases.into_iter().enumerate() {
            for name in ["INVITE", "PING"] {
                check(&case(wanted), &Sample { case: sent, ..Sample::of(name) }, wanted == number);
            }
        }
    }
}

#[test]
fn a_request_uri_is_read_as_its_host_or_number_or_else_whole() {
    for (pattern, sent, by_host, by_whole) in [
        (r"^ims\.test$", "sip:bob@IMS.test;user=phone", true, false),
        (r"^ims\.test:5070$", "sips:bob@ims.test:5070;lr", true, false),
        (r"^\[::1\]:5$", "sip:[::1]:5", true, false),
        ("ims", "sip:ims.test", true, true),
        ("bob", "sip:bob@ims.test", false, true),
        ("^sip:bob@", "sip:bob@ims.test", false, true),
        ("phone", "sip:1;phone-context=a@b;user=phone", false, true),
        (r"^\+1555[0-9]+$", "tel:+15550100;ext=1", true, false),
        ("^service:sos", "urn:service:sos.fire", true, false),
        ("other", "sip:bob@ims.test", false, false),
    ] {
        check_reading(UriReading::Host, &uri(pattern), &Sample::to(sent), by_host);
        check_reading(UriReading::Whole, &uri(pattern), &Sample::to(sent), by_whole);
    }
}

#[test]
fn a_header_is_present_or_absent() {
    for (name, sent, is_found) in [
        ("Priority", "Priority: urgent", true),
        ("Priority", "PRIORITY\t:", true),
        ("Priority", "Subject: Priority", false),
        ("Priority", "Resource-Priority: ets.0", true),
        ("^Priority$", "Resource-Priority: ets.0", false),
        ("Priority", "X-A-Name-Of-More-Than-32-Bytes-With-priority: 1", true),
        ("Accept-Contact", "a: *", true),
        ("a", "Accept-Contact: *", true),
        ("a", "Allow: BYE", false),
        ("^P-.*-Service$", "p-preferred-service: x", true),
        ("Diversion|History-Info", "History-Info: <sip:a>", true),
    ] {
        check(&header(name, None), &Sample::with(sent), is_found);
        check(&header(name, Some("")), &Sample::with(sent), is_found);
    }
}

#[test]
fn a_headers_values_are_matched_one_by_one_without_optional_space() {
    for (name, content, sent, is_found) in [
        ("Event", "presence", "Event: presence.winfo", true),
        ("Event", "presence", "Event: Presence", false),
        ("Event", "presence", "Event: reg", false),
        ("Event", ".*", "Subject: presence", false),
        ("Event", "^$", "Event:", true),
        ("Supported", "^timer$", "Supported: 100rel ,\r\n\ttimer, path", true),
        ("Supported", "^timer$", "Supported: 100rel\r\nk: timer", true),
        ("Supported", "100rel.*timer", "Supported: 100rel,timer", false),
        ("Contact", r#"^"a, b" <sip:c,d>$"#, "Contact: \"a, b\"  <sip:c,d>, <sip:e>", true),
        ("Contact", r#""a \\" ; b";x=1$"#, "Contact: <sip:c>;n=\"a \\\" ; b\" ; x = 1", true),
        ("Reason", "^SIP;cause=200$", "Reason: SIP ;\r\n cause = 200", true),
        ("Subject", "^a, b = c$", "Subject: a,  b =\r\n c", true),
    ] {
        check(&header(name, Some(content)), &Sample::with(sent), is_found);
    }
}

#[test]
fn a_session_description_is_matched_line_by_line() {
    for (line, content, is_found) in [
        ("m", None, true),
        ("b", None, false),
        ("v", Some("^0$"), true),
        ("m", Some("^video [1-9]"), true),
        ("m", Some("97$"), true),
        ("m", Some("AMR"), false),
        ("m", Some("audio.*video"), false),
        ("[am]", Some("AMR"), true),
        (".", Some("text"), false),
    ] {
        for body in [SDP, &SDP.replace('\r', ""), SDP.trim_end()] {
            check(&sdp(line, content), &Sample::carrying("Application/SDP ;x=y", body), is_found);
        }
        check(&sdp(line, content), &Sample::carrying("text/plain", SDP), false);
        check(&sdp(line, content), &Sample::of("INVITE"), false);
    }
}

#[test]
fn a_session_description_is_found_inside_a_multipart_body() {
    let multipart = |boundary: &str, parts: &[(&str, &str)]| {
        let part = |(kind, body): &(_, _)| {
            format!("--{boundary}\r\ncontent-type:\r\n {kind}\r\n\r\n{body}\r\n")
        };
        format!("preamble\r\n{}--{boundary}--\r\n", parts.iter().map(part).collect::<String>())
    };
    let video = sdp("m", Some("^video"));
    let mixed = |body: &str| Sample::carrying("multipart/mixed; boundary=\"b 1\"", body);
    let (audio, text) = (("application/sdp", "m=audio 4"), ("text/plain", SDP));
    check(&video, &mixed(&multipart("b 1", &[text, ("application/sdp", SDP)])), true);
    check(&video, &mixed(&multipart("b 1", &[audio, text])), false);
    let inner = multipart("b", &[audio, ("application/sdp", SDP)]);
    check(&video, &mixed(&multipart("b 1", &[("multipart/alternative;boundary=b", &inner)])), true);
    check(&video, &mixed(&inner), false);
    check(&video, &Sample::carrying("multipart/mixed", &inner), false);
}

#[test]
fn expressions_are_posix() {
    for (content, sent, is_found) in [
        (r"^[\]$", r"\", true),
        (r"^[\d]$", "1", false),
        ("^[]a]+$", "a]", true),
        ("^[^]a]$", "]", false),
        ("^[a[]+$", "[a", true),
        ("^[a&&b]+$", "a&b", true),
        ("^[+--]+$", "+,-", true),
        ("^[a-]+$", "-a", true),
        ("^[[:digit:][:upper:]]{2,3}$", "1A", true),
        ("^[[.-.][=a=]]+$", "a-", true),
        (r"\<sip\:", "<sip:a>", true),
        (r"\<sip\:", "sip:a", false),
        (r"^\d+$", "12", true),
        ("^(a|b)c|^d$", "d", true),
        ("(?i)x|urgent", "URGENT", true),
        ("é+", "café", true),
    ] {
        check(
            &header("Subject", Some(content)),
            &Sample::with(&format!("Subject: {sent}")),
            is_found,
        );
    }
}

#[test]
fn the_profile_part_follows_the_registration_and_criteria_go_by_priority() {
    let part = |number| element("ProfilePartIndicator", number);
    let criteria = criterion(30, "") + &criterion(2, &part(1)) + &criterion(10, &part(0));
    let profile = compile(&compiler(), &profile(&criteria));
    let criteria = profile.identity(0).criteria;
    assert_eq!(Sample::of("INVITE").visits(criteria), [10, 30]);
    assert_eq!(Sample { is_registered: false, ..Sample::of("INVITE") }.visits(criteria), [2, 30]);
}
