//! Commands, imports and exports.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::*;
use crate::needs;

/// With one of each kind of subscriber.
fn varied(store: Store) -> Hss {
    let hss = Hss::new(store);
    let criteria = hss.store.file("criteria.xml", VOICEMAIL);
    let home = subscription("x", &[(&["sip:a@ims.test"], VOICEMAIL), (&["sip:b@ims.test"], "")]);
    let home = hss.store.file("home.xml", home.replace("><", ">\r\n  <"));
    let work = hss.store.file("work.xml", subscription("x", &[(&["sip:c@ims.test"], "")]));
    hss.run("add tablet --imsi 001010000000002 --shares alice");
    hss.run(&format!("add carol --password c --profile {criteria} --shared-ifc 4 --shared-ifc 5"));
    hss.run(&format!("add dave --password d --profile {home} --profile {work} --shared-ifc 6"));
    hss.run("add =a&b --password e --barred tel:+15550102 --mandatory-capability 1");
    hss.run("add --password f -- -1+1");
    hss.register("s1", PHONE);
    hss
}

on_both_stores!(
    an_export_imports_as_the_same_subscribers,
    an_import_is_all_or_nothing_and_names_each_bad_line,
);

fn an_export_imports_as_the_same_subscribers(store: Store) {
    let (copy, hss) = (Hss::empty(store.another()), varied(store));
    let path = hss.store.directory.path().join("all.csv");
    hss.run(&format!("export --output {}", path.display()));
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(hss.refusal(&format!("export --output {}", path.display())).contains("exists"));
    let import = format!("import {}", path.display());
    assert_eq!(copy.run(&import), "7 added, 0 changed, 0 unchanged\n");
    assert_eq!(copy.run(&import), "0 added, 0 changed, 7 unchanged\n");
    assert_eq!(copy.run("export"), hss.run("export"));
    for name in ["alice", IMSI, "carol", "dave", "=a&b"] {
        assert_eq!(copy.run(&format!("show {name} --xml")), hss.run(&format!("show {name} --xml")));
    }
    let next = |hss: &Hss| hss.ask(&mar("s1", PHONE, scheme::AKA)).sqns();
    assert_eq!(next(&copy), next(&hss));

    for record in csv::Reader::from_path(&path).unwrap().records() {
        let record = record.unwrap();
        assert!(
            record.iter().all(|cell| !cell.starts_with(['=', '+', '-', '@']) && cell != "secret")
        );
    }
    let profiles = hss.store.directory.path().join("profiles").display().to_string();
    hss.run(&format!("export --xml {profiles}"));
    assert_eq!(copy.run(&format!("import {profiles}")), "0 added, 0 changed, 7 unchanged\n");
}

fn an_import_is_all_or_nothing_and_names_each_bad_line(store: Store) {
    let hss = Hss::new(store);
    let before = hss.run("export");
    let good = String::from_iter((100..1200).map(|n| format!(",00101{n:010},,{K},{OPC},,\n")));
    let bad = [
        (",1.01E+12,,,,,", "taken for a quantity"),
        (",1010000000003,,,,,", "leading zeros"),
        ("a,,1.555E+10,,,,", "taken for a quantity"),
        ("b,,-654,,,,", "taken for a quantity"),
        ("c,,07700900123,,,,", "country code"),
        ("d,,+15550101,,,,", "the number 15550101 belongs to 001010000000001@ims.test"),
        (",001010000000100,,,,,", "is on line 2 of"),
        ("alice,,+15550109,,,,", "--update"),
        ("e,,,465b5ce8b199b49faa5f0a2ee238a6b,,,", "K must be 32 hexadecimal digits"),
        ("f,,,465b5ce8b199b49faa5f0a2ee238a6bc,,,", "K needs OPc or OP"),
        ("g,,,,,000000000020,", "after 0x"),
        ("h,,,,,,absent.xml", "cannot read"),
        (",,+15550108,,,,", "needs a private identity or an IMSI"),
    ];
    let table =
        format!("private,imsi,msisdn,k,opc,sqn,profile\n{good}{}", bad.map(|it| it.0).join("\n"));
    let refusal = hss.refusal(&format!("import {}", hss.store.file("bad.csv", table)));
    assert_eq!(refusal.lines().count(), 1 + bad.len(), "{refusal}");
    for ((said, (_, why)), line) in refusal.lines().skip(1).zip(bad).zip(1102..) {
        assert!(said.contains(&format!("bad.csv:{line}: ")) && said.contains(why), "{said}");
    }
    assert!(!refusal.contains("465b5"));

    let file = hss
        .store
        .file("good.csv", format!("private,imsi,msisdn,k,opc,sqn,x\n{good}alice,,15550109"));
    assert!(
        hss.run(&format!("import {file} --update --dry-run")).starts_with("1100 added, 1 changed")
    );
    assert_eq!(hss.run("export"), before);
    hss.run(&format!("import {file} --update"));
    assert_eq!(hss.run("list").lines().count(), 1103);
    assert_eq!(
        [lir("tel:+15550100"), lir("tel:+15550109")].map(|it| hss.outcome(&it)),
        [UNKNOWN, NOT_REGISTERED]
    );
}

#[test]
fn a_table_is_read_however_it_was_saved() {
    let import = |bytes: &[u8]| {
        let hss = Hss::empty(Store::sqlite());
        hss.run(&format!("import {}", hss.store.file("a.csv", bytes)));
        hss.run("export")
    };
    let expected =
        import(format!("imsi,msisdn,k,opc,password\n{IMSI},+15550101,{K},{OPC},#pä").as_bytes());
    let saved = format!(
        "\u{FEFF}SIM batch 7\r\n\r\nPassword;IMSI ; MSISDN;Ki;OP;Notes\r\n;;;;;\r\n\
        #pä;=\"{IMSI}\";'+1 555-0101;{};0x{OP};x\r\n",
        K.to_uppercase()
    );
    assert_eq!(import(saved.as_bytes()), expected);
    let utf16 = Vec::from_iter(saved.replace(';', "\t").encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(import(&utf16), expected);
}

#[test]
fn a_row_that_is_not_what_it_looks_like_is_refused() {
    let hss = Hss::empty(Store::sqlite());
    for (rows, why) in [
        ("ann,pa\u{308}ss,", ":2: the password has an accent"),
        ("ann,a,\nTotal,,1", ":3: this looks like a row of sums"),
        (
            "ann,a,\"new\nben,b,\ncy,c,19\"",
            ":2: a quotation mark in this row is closed only on line 4",
        ),
    ] {
        let file = hss.store.file("a.csv", format!("private,password,note\n{rows}"));
        let refusal = hss.refusal(&format!("import {file}"));
        assert!(refusal.contains(why), "{refusal}");
    }
}

#[test]
fn a_profile_that_an_scscf_would_not_run_whole_is_refused() {
    let hss = Hss::new(Store::sqlite());
    let trigger = "<TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF><SPT><Group>0</Group>\
        <RequestURI>(</RequestURI></SPT></TriggerPoint><ApplicationServer>";
    let bad_regex = VOICEMAIL.replace("<ApplicationServer>", trigger);
    for (xml, why) in [
        (subscription("alice", &[(&[ALICE.1], &bad_regex)]), "criterion 1"),
        (subscription("alice", &[(&[PHONE.1], "")]), "belongs to 001010000000001@ims.test"),
        ("<IMSSubscription>\n\n<a></b>".into(), "3:"),
        ("<html/>".into(), "expected an IMSSubscription"),
    ] {
        let refusal = hss.refusal(&format!("import {}", hss.store.file("a.xml", xml)));
        assert!(refusal.contains("a.xml: ") && refusal.contains(why), "{refusal}");
    }
}

#[test]
fn keys_that_add_makes_are_shown_once_and_work() {
    let hss = Hss::empty(Store::sqlite());
    let printed = hss.run(&format!("add --imsi {IMSI} --msisdn +15550101"));
    let keys = Vec::from_iter(printed.lines().skip(1).map(|line| &line[5..]));
    assert!(hss.run("export").contains(&keys.join(",")) && keys.len() == 2);
    hss.register("s1", PHONE);
    for shown in [hss.run("list --registered"), hss.run("show +15550101")] {
        assert!(shown.contains("sip:s1.ims.test") && !keys.iter().any(|key| shown.contains(key)));
    }
}

#[test]
fn a_real_profile_passes_through_whole_and_all_that_is_sent_fits_the_schema() {
    let Some(corpus) = needs::corpus().filter(|_| needs::programs(&["xmllint"])) else { return };
    let (hss, real) = (varied(Store::sqlite()), corpus.join("profiles/from-saa.xml"));
    let private = "001011234567895@ims.mnc001.mcc001.3gppnetwork.org";
    let handset = (private, "tel:0598765432100");
    hss.run(&format!("import {}", real.display()));
    let sent = |user| hss.ask(&sar("s1", user, REGISTRATION)).text(avp::USER_DATA).to_owned();
    assert_eq!(sent(handset), std::fs::read_to_string(real).unwrap().trim());

    hss.run(&format!("set {private} --msisdn +15550105 --barred sip:0598765432100 --shared-ifc 1"));
    assert_eq!(sent(handset).matches("<IdentityType>").count(), 3);
    let others = [
        ("carol", "sip:carol@ims.test"),
        ("dave", "sip:b@ims.test"),
        ("=a&b", "sip:=a&b@ims.test"),
    ];
    for user in [handset, ALICE, TABLET, PHONE].into_iter().chain(others) {
        let mut xmllint = Command::new("xmllint");
        xmllint.args(["--noout", "--schema"]).arg(corpus.join("profiles/CxDataType_Rel8.xsd"));
        let output = xmllint.arg(hss.store.file("sent.xml", sent(user))).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}
