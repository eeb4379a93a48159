//! `imsplane ifc explain`, as a user runs it.

use std::fs;
use std::process::Command;

use crate::needs;
use crate::write::*;

const PROFILE: &str = include_str!("../../docs/examples/profile.xml");
const INVITE: &str = include_str!("../../docs/examples/invite.sip");

type Saving<'a> = &'a dyn Fn(&str) -> Vec<u8>;

/// What it printed if it succeeded, or else its complaint.
fn explain(
    profile: impl AsRef<[u8]>,
    message: impl AsRef<[u8]>,
    flags: &str,
) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("p.xml"), profile).unwrap();
    fs::write(folder.path().join("m.sip"), message).unwrap();
    fs::write(folder.path().join("set.xml"), criterion(5, &only(&uri("^sip:bob@")))).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_imsplane"));
    command.args(["ifc", "explain", "p.xml", "m.sip"]).args(flags.split_whitespace());
    let output = command.current_dir(&folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[track_caller]
fn assert_says(report: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(report.contains(part), "no {part:?} in:\n{report}"));
}

#[test]
fn it_prints_what_the_manual_shows() {
    let report = explain(PROFILE, INVITE, "").unwrap();
    let manual = include_str!("../../docs/ifc.md");
    let shown = manual.split("invite.sip\n").nth(1).unwrap().split("```").next().unwrap();
    assert_says(&report, &shown.split("...\n").collect::<Vec<_>>());
    assert!(report.ends_with("unchanged:\n  1. sip:telephony.ims.test\n"));
}

#[test]
fn the_case_and_the_user_are_guessed_or_given() {
    let to_user = Sample::to("tel:+1-555-0100");
    let served = |params| Sample::with(&format!("P-Served-User: <tel:+15550100>;{params}")).text();
    for (message, flags, parts) in [
        (
            to_user.text(),
            "",
            &["terminating (a guess: the Request-URI", "no application server"][..],
        ),
        (to_user.text(), "--case 2", &["terminating-unregistered (--case)", "1. sip:voicemail"]),
        (to_user.text(), "--unregistered", &["tel:+15550100, unregistered", "1. sip:voicemail"]),
        (
            served("sescase=term;regstate=unreg"),
            "",
            &["named in P-Served-User", "1. sip:voicemail"],
        ),
        (served("orig-cdiv"), "", &["diverted (a guess: P-Served-User"]),
        (
            Sample::of("INVITE").text(),
            "",
            &["neither end is in the profile", "the profile's default"],
        ),
        (INVITE.into(), "--user sip:001010000000001@ims.test", &["not applied", "barred"]),
        (INVITE.replace("phone>", "phone>;tag=2"), "", &["not applied", "in a dialog"]),
    ] {
        assert_says(&explain(PROFILE, message, flags).unwrap(), parts);
    }
}

#[test]
fn a_register_is_explained_by_its_type() {
    let xml =
        profile(&(criterion(1, &only(&register(&[0]))) + &criterion(2, &only(&register(&[1, 2])))));
    for (header, flags, ending) in [
        ("Contact: <sip:a>", "", "goes to:\n  1. sip:as1\n"),
        ("Contact: <sip:a>", "--registration refresh", "goes to:\n  1. sip:as2\n"),
        ("Contact: <sip:a>;expires=0", "", "goes to:\n  1. sip:as2\n"),
        ("Contact: *\r\nExpires: 0", "", "goes to:\n  1. sip:as2\n"),
        ("Expires: 0", "", "no Contact changes nothing.\n"),
    ] {
        let message = Sample { method: "REGISTER", ..Sample::with(header) }.text();
        let report = explain(&xml, message, flags).unwrap();
        assert!(report.ends_with(ending), "{report}");
    }
}

#[test]
fn shared_sets_the_uri_reading_and_skipped_criteria_are_shown() {
    let sets = element("Extension", element("SharedIFCSetID", 7));
    let xml = profile(&(criterion(1, &only(&uri("("))) + &sets));
    let report = |flags| explain(&xml, Sample::of("INVITE").text(), flags).unwrap();
    assert_says(
        &report(""),
        &["criterion 1 (priority 1) is skipped: bad regular", "shared set 7 is skipped"],
    );
    assert_says(
        &report("--shared-ifc 7=set.xml"),
        &["5 of shared set 7, sip:as5: no match", "[ims.test]"],
    );
    assert_says(&report("--shared-ifc 7=set.xml --request-uri-trigger whole"), &["1. sip:as5"]);
}

#[test]
fn files_are_taken_as_people_save_them() {
    let invite = INVITE.replace("m=audio", "m=video");
    let expected = explain(PROFILE, &invite, "").unwrap();
    assert_says(&expected, &["1. sip:video"]);
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let savings: [Saving; 8] = [
        &|text| format!("\u{FEFF}{text}").into(),
        &|text| utf16(&format!("\u{FEFF}{text}"), u16::to_le_bytes),
        &|text| utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes),
        &|text| utf16(text, u16::to_le_bytes),
        &|text| text.replace('\r', "").into(),
        &|text| text.replace('\r', "").replace('\n', "\r").into(),
        &|text| format!("\n\n{}", text.trim_end()).into(),
        &|text| text.lines().map(|line| format!("    {line} \n")).collect::<String>().into(),
    ];
    for save in savings {
        assert_eq!(explain(save(PROFILE), save(&invite), "").as_ref(), Ok(&expected));
    }
    let latin = PROFILE.replace("UTF-8", "windows-1252").replace("</PrivateID>", "~</PrivateID>");
    let latin: Vec<_> = latin.bytes().map(|it| if it == b'~' { 0xE9 } else { it }).collect();
    let coloured = invite.replace("CSeq", "\x1b[01;31mCSeq\x1b[m");
    assert_eq!(explain(latin, coloured, "").as_ref(), Ok(&expected));
    for (pasted, note) in [
        (invite.replace("Length: ", "Length: 9"), "Content-Length is 9"),
        (invite.replace("v=0", "v=0\r\ni=edited"), "the body in the file"),
        (format!("12:00:01 a -> b\n\n{invite}"), "starts at line 3"),
        (format!("{invite}\nSIP/2.0 100 Trying\n"), "the message at line 54 is left out"),
    ] {
        assert_says(&explain(PROFILE, pasted, "").unwrap(), &[note, "1. sip:video"]);
    }
}

#[test]
fn what_cannot_be_explained_is_refused_with_its_cause() {
    for (profile, message, flags, cause) in [
        (INVITE, PROFILE, "", "p.xml: bad XML"),
        (PROFILE, "", "", "m.sip: there is no request line"),
        (PROFILE, &INVITE.replace("\r\n\r\n", "\r\n"), "", "line 26 is not a header"),
        (PROFILE, "SIP/2.0 200 OK\n", "", "this is a response"),
        (PROFILE, &INVITE.replace("Call-ID", "X"), "", "would answer 400 Bad Or Missing Call-ID"),
        (PROFILE, INVITE, "--user tel:1", "tel:1 is not in the profile, which has sip:+15550100"),
        (PROFILE, INVITE, "--shared-ifc 1=none.xml", "cannot read none.xml"),
        (PROFILE, INVITE, "--registration initial", "only for a REGISTER"),
    ] {
        assert_says(&explain(profile, message, flags).unwrap_err(), &[cause]);
    }
}

#[test]
fn a_real_handsets_requests_are_explained() {
    let Some(corpus) = needs::corpus() else { return };
    let read = |name: &str| fs::read(corpus.join(name)).unwrap();
    let report = |name| explain(read("profiles/from-saa.xml"), read(name), "").unwrap();
    let call = report("volte/sip/call-03-INVITE.sip");
    assert_says(
        &call,
        &["the top Route has `orig`", "tel:0598765432100, registered", "no application server"],
    );
    assert!(!call.contains("Note"), "{call}");
    assert_says(
        &report("volte/sip/register-19-REGISTER.sip"),
        &["Registration  initial", "named in To"],
    );
}
