//! The evaluator, with its short cuts, against one that takes none.

use imsplane::internal::ims::ifc::{RegistrationType, SessionCase};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use regex::RegexBuilder;

use crate::write::*;

const METHODS: &[&str] = &["INVITE", "REGISTER", "MESSAGE", "PING", "PONG"];
const NAMES: &[&str] =
    &["A-b", "ab", "B-A", "abababab-abababab-a", "b-b-b-b-b-b-b-b-b-b-b-b-b-b-b-b-b-aa"];

#[derive(Clone, Debug)]
enum Kind {
    Method(&'static str),
    Register(Vec<u8>),
    Case(usize),
    Uri(String),
    Header(String, Option<String>),
    Sdp(&'static str, Option<String>),
}

#[derive(Clone, Debug)]
struct Request {
    sample: Sample,
    host: &'static str,
    headers: Vec<(&'static str, Vec<String>)>,
    lines: Vec<(&'static str, String)>,
}

/// In the syntax that POSIX and the regex crate share.
fn expression() -> impl Strategy<Value = String> {
    let atoms = &[
        "a", "a", "b", "b", "ab", "A", "-", r"\.", ".", ".*", "a*", "b+", "a?", "b{2}", "[ab]",
        "(a|b-)",
    ];
    let alternative =
        (select(&["", "^"][..]), vec(select(&atoms[..]), 1..4), select(&["", "$"][..]));
    vec(alternative.prop_map(|(start, atoms, end)| [start, &atoms.concat(), end].concat()), 1..3)
        .prop_map(|it| it.join("|"))
}

fn kind() -> impl Strategy<Value = Kind> {
    // A name of one letter is a compact form.
    let name = expression().prop_filter("compact", |it| it.len() > 1);
    prop_oneof![
        select(METHODS).prop_map(Kind::Method),
        vec(0..3_u8, 0..3).prop_map(Kind::Register),
        (0..5_usize).prop_map(Kind::Case),
        expression().prop_map(Kind::Uri),
        (name, proptest::option::of(expression())).prop_map(|(name, it)| Kind::Header(name, it)),
        (select(&["m", "a", "[ab]", "."][..]), proptest::option::of(expression()))
            .prop_map(|(line, it)| Kind::Sdp(line, it)),
    ]
}

fn request() -> impl Strategy<Value = Request> {
    let text = || vec(select(&["a", "b", "A", "-", "."][..]), 1..6).prop_map(|it| it.concat());
    let target = select(&[("sip:b@a-b.a", "a-b.a"), ("sip:a@BB;a", "BB"), ("tel:ab;b", "ab")][..]);
    let headers = vec((select(NAMES), vec(text(), 1..3)), 0..4);
    let lines = vec((select(&["m", "a", "b"][..]), text()), 0..4);
    (select(METHODS), target, headers, lines, 0..5_usize, 0..3_usize).prop_map(
        |(method, (uri, host), headers, lines, case, registration)| {
            let written =
                headers.iter().map(|(name, values)| format!("{name}: {}\r\n", values.join(" , ")));
            let sample = Sample {
                method,
                uri,
                headers: written.collect::<String>() + "c: application/sdp\r\n",
                body: lines.iter().map(|(kind, value)| format!("{kind}={value}\r\n")).collect(),
                case: SessionCase::ALL[case],
                is_registered: true,
                registration: (method == "REGISTER").then_some(RegistrationType::ALL[registration]),
            };
            Request { sample, host, headers, lines }
        },
    )
}

impl Kind {
    fn xml(&self) -> String {
        match self {
            Kind::Method(name) => method(name),
            Kind::Register(types) => register(types),
            Kind::Case(number) => case(*number),
            Kind::Uri(pattern) => uri(pattern),
            Kind::Header(name, content) => header(name, content.as_deref()),
            Kind::Sdp(line, content) => sdp(line, content.as_deref()),
        }
    }

    fn is_in(&self, Request { sample, host, headers, lines }: &Request) -> bool {
        let regex =
            |it: &str, any_case| RegexBuilder::new(it).case_insensitive(any_case).build().unwrap();
        let content = |it: &Option<String>| regex(it.as_deref().unwrap_or(""), false);
        match self {
            Kind::Method(name) => sample.method == *name,
            Kind::Register(types) => sample
                .registration
                .is_some_and(|it| types.is_empty() || types.contains(&(it as u8))),
            Kind::Case(number) => sample.case as usize == *number,
            Kind::Uri(pattern) => regex(pattern, true).is_match(host),
            Kind::Header(name, wanted) => {
                let (name, wanted, text) = (regex(name, true), content(wanted), sample.text());
                let usual = text.lines().skip(1).take(5).map(|line| line.split_once(": ").unwrap());
                let more = headers
                    .iter()
                    .flat_map(|(name, values)| values.iter().map(|it| (*name, it.as_str())));
                let mut all = usual.chain(more).chain([("Content-Type", "application/sdp")]);
                all.any(|header| name.is_match(header.0) && wanted.is_match(header.1))
            }
            Kind::Sdp(line, wanted) => {
                let (line, wanted) = (regex(line, false), content(wanted));
                lines.iter().any(|(kind, value)| line.is_match(kind) && wanted.is_match(value))
            }
        }
    }
}

proptest! {
    #[test]
    fn it_agrees_with_a_naive_evaluator(
        is_cnf: bool,
        triggers in vec((kind(), any::<bool>(), vec(0..3_u32, 1..3)), 1..6),
        requests in vec(request(), 4),
    ) {
        let written: Vec<_> = triggers.iter().map(|(kind, not, groups)| trigger(&kind.xml(), *not, groups)).collect();
        // Each alone too, since one wrong trigger seldom changes the whole.
        let alone = triggers.iter().enumerate().map(|(at, it)| criterion(at + 1, &only(&it.0.xml())));
        let criteria = criterion(0, &point(is_cnf, &written)) + &alone.collect::<String>();
        let profile = compile(&compiler(), &profile(&criteria));
        for request in requests {
            let found: Vec<_> = triggers.iter().map(|it| it.0.is_in(&request)).collect();
            let group = |group| -> Vec<bool> {
                let members = triggers.iter().zip(&found).filter(|(it, _)| it.2.contains(&group));
                members.map(|(it, found)| *found != it.1).collect()
            };
            let mut groups = (0..3).map(group).filter(|it| !it.is_empty());
            let whole = match is_cnf {
                true => groups.all(|it| it.contains(&true)),
                false => groups.any(|it| !it.contains(&false)),
            };
            let expected = (0..).zip([&whole].into_iter().chain(&found)).filter(|it| *it.1);
            let expected: Vec<u32> = expected.map(|it| it.0).collect();
            prop_assert_eq!(request.sample.visits(profile.identity(0).criteria), expected, "{:?}", request);
        }
    }

    #[test]
    fn any_expression_is_either_used_or_reported(text in r"[]\[\\^$.*+?(){}|:=,x1aé-]{1,10}") {
        let xml = profile(&criterion(1, &only(&header("To", Some(&text)))));
        let (profile, problems) = compiler().compile(xml.as_bytes()).unwrap();
        let criteria = profile.identity(0).criteria;
        prop_assert_eq!(criteria.len() + problems.len(), 1);
        prop_assert!(Sample::of("INVITE").visits(criteria).len() <= criteria.len());
    }

    #[test]
    fn a_body_of_scraps_matches_only_if_it_has_the_line(
        boundary in select(&["b", "-", "--", "\"\"", "\""][..]),
        scraps in vec(select(&["--", "b", "\r\n", "\n", " ", ":", "Content-Type: application/sdp\n", "m=x"][..]), 0..16),
    ) {
        let profile = compile(&compiler(), &profile(&criterion(1, &only(&sdp("m", None)))));
        let sample = Sample::carrying(&format!("multipart/mixed;boundary={boundary}"), &scraps.concat());
        prop_assert!(sample.visits(profile.identity(0).criteria).is_empty() || sample.body.contains("\nm=x"));
    }
}
