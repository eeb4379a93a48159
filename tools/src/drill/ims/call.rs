//! Calls: between two phones, to a user who is not registered, and by an application server.

use anyhow::{Context, Result, ensure};
use imsplane::internal::wire::diameter::{assignment, avp, experimental, result};

use super::scene::{expect_number, expect_served, expect_uri};
use super::subscriber::{sip, tel};
use super::{Case, Core, Criterion, Subscriber};
use crate::diameter::HSS;
use crate::drill::Drill;
use crate::drill::checks::expect_text;
use crate::drill::script::build;
use crate::drill::seen::Party;
use crate::drill::stage::Stage;

pub const CALL: Drill = Drill {
    name: "call",
    outcome: "a call crosses both users' CSCFs, under an identity that the caller has registered",
    parties: &[
        "alice", "pcscf1", "scscf1", "icscf", "dra", "hss1", "hss2", "scscf2", "pcscf2", "bob",
    ],
    play: call,
};

pub const UNREGISTERED: Drill = Drill {
    name: "call-unregistered",
    outcome: "a call to a user who is not registered is given an S-CSCF, and reaches voicemail",
    parties: &[
        "alice",
        "pcscf",
        "scscf1",
        "icscf",
        "dra",
        "hss1",
        "hss2",
        "scscf2",
        "as",
        "voicemail",
    ],
    play: unregistered,
};

pub const FROM_AS: Drill = Drill {
    name: "call-from-as",
    outcome: "a server calls for a user, with their services, at their S-CSCF or through the I-CSCF",
    parties: &[
        "alice", "as1", "as2", "scscf1", "icscf", "dra", "hss1", "hss2", "scscf2", "pcscf", "bob",
    ],
    play: from_as,
};

fn call(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    core.add_registered(Subscriber { name: "alice", scscf: "scscf1", criteria: &[] })?;
    core.add(Subscriber { name: "bob", scscf: "scscf2", criteria: &[] })?;
    core.start_phone("bob", &["pcscf2"], "--rings")?;
    core.register("bob")?;

    core.scene("alice calls bob, and prefers her number")?;
    let preferring = |uri| format!("{} | P-Preferred-Identity: <{uri}>", sip("bob"));
    core.connect("alice", &preferring(tel("alice")), "bob")?;
    core.await_event("alice", "Ringing")?;
    core.hang_up("bob", "alice")?;
    check_asserted(core, &tel("alice"))?;
    let location = core.expect_hss("icscf", "LIR", result::SUCCESS)?;
    expect_text(&location.request, avp::PUBLIC_IDENTITY, &sip("bob"))?;
    expect_text(&location.answer, avp::SERVER_NAME, &core.name("scscf2"))?;
    core.check_path("INVITE", &["alice", "pcscf1", "scscf1", "icscf", "scscf2", "pcscf2", "bob"])?;
    core.check_path("ACK", &["alice", "pcscf1", "scscf1", "scscf2", "pcscf2", "bob"])?;
    core.check_path("BYE", &["bob", "pcscf2", "scscf2", "scscf1", "pcscf1", "alice"])?;

    for (title, order) in [
        ("she prefers bob's number, and is given her default identity", preferring(tel("bob"))),
        ("she prefers none, and is given her default identity", tel("bob")),
    ] {
        core.aside(title)?;
        core.call("alice", &order, &["bob"])?;
        check_asserted(core, &sip("alice"))?;
    }
    Ok(())
}

/// By the P-CSCF, and so that bob sees it.
fn check_asserted(core: &mut Core, identity: &str) -> Result<()> {
    for party in ["scscf1", "bob"] {
        let invite = core.request_to(party, "INVITE")?;
        expect_uri(&invite, "P-Asserted-Identity", identity)?;
        ensure!(!invite.mentions("P-Preferred-Identity"), "{party} saw her preference");
    }
    Ok(())
}

fn unregistered(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    let criteria = &[
        Criterion::invite(1, Case::Terminating, "as"),
        Criterion::invite(2, Case::TerminatingUnregistered, "voicemail"),
    ];
    core.add_registered(Subscriber { name: "alice", scscf: "scscf1", criteria: &[] })?;
    core.add(Subscriber { name: "bob", scscf: "scscf2", criteria })?;
    core.add(Subscriber { name: "carol", scscf: "scscf2", criteria: &[] })?;

    core.scene("alice calls bob, who has never registered")?;
    let invite = core.call("alice", &sip("bob"), &["voicemail"])?;
    expect_served(&invite, &sip("bob"), "term", "unreg")?;
    core.check_path("INVITE", &["alice", "pcscf", "scscf1", "icscf", "scscf2", "voicemail"])?;
    let location = core.expect_hss("icscf", "LIR", experimental::UNREGISTERED_SERVICE)?;
    core.check_capabilities(&location.answer, "scscf2")?;
    check_fetched(core, "scscf2")?;

    core.scene("she calls carol, who has no services")?;
    core.tell("alice", &format!("call {}", sip("carol")))?;
    let invite = core.request_to("pcscf", "INVITE")?;
    core.expect_response(&invite, 480)?;
    core.expect_hss("icscf", "LIR", experimental::IDENTITY_NOT_REGISTERED).map(drop)
}

fn check_fetched(core: &mut Core, scscf: Party) -> Result<()> {
    let fetch = core.expect_hss(scscf, "SAR", result::SUCCESS)?;
    ensure!(fetch.answer.mentions("<InitialFilterCriteria>"), "the SAA has no criteria");
    expect_number(&fetch.request, avp::SERVER_ASSIGNMENT_TYPE, assignment::UNREGISTERED_USER)
}

fn from_as(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    let criteria = &[
        Criterion::register(1, "as1"),
        Criterion::invite(2, Case::Originating, "as2"),
        Criterion::invite(3, Case::OriginatingUnregistered, "as2"),
    ];
    core.add_registered(Subscriber { name: "alice", scscf: "scscf1", criteria })?;
    core.add_registered(Subscriber { name: "bob", scscf: "scscf2", criteria: &[] })?;
    core.add(Subscriber { name: "carol", scscf: "scscf1", criteria })?;
    core.start_client("as1", &["dra"], "")?;
    let told = core.request_to("as1", "REGISTER")?;

    core.scene("as1 calls for alice, at the S-CSCF that sent it her REGISTER")?;
    let scscf = *told.uris("Contact").first().context("the REGISTER has no Contact")?;
    call_for(core, "alice", "reg", scscf, &["scscf1"])?;

    core.scene("it asks over Sh instead")?;
    let udr = core.send("as1", "dra", &build("as1", Some(HSS), 1, |it| it.udr(&sip("alice"))))?;
    let answer = core.expect_result(udr, result::SUCCESS)?.answer;
    let data = answer.text(avp::SH_USER_DATA).unwrap_or_default();
    let name = data.split_once("<SCSCFName>").and_then(|(_, rest)| rest.split('<').next());
    core.aside("and calls at the S-CSCF that the HSS has named")?;
    call_for(core, "alice", "reg", name.context("the UDA names no S-CSCF")?, &["scscf1"])?;

    let icscf = core.name("icscf");
    core.scene("it leaves the search to the I-CSCF")?;
    call_for(core, "alice", "reg", &icscf, &["icscf", "scscf1"])?;
    check_originating_query(core, "alice", result::SUCCESS)?;

    core.aside("and the same for carol, who is not registered")?;
    call_for(core, "carol", "unreg", &icscf, &["icscf", "scscf1"])?;
    check_originating_query(core, "carol", experimental::UNREGISTERED_SERVICE)?;
    check_fetched(core, "scscf1")
}

/// The call enters by `first_hops`, and meets the user's originating server.
fn call_for(
    core: &mut Core,
    user: Party,
    state: &str,
    entry: &str,
    first_hops: &[Party],
) -> Result<()> {
    let user = &sip(user);
    let order =
        format!("{} | Route: <{entry};lr;orig> | P-Asserted-Identity: <{user}>", sip("bob"));
    let invite = core.call("as1", &order, &["as2", "bob"])?;
    expect_uri(&invite, "P-Asserted-Identity", user)?;
    expect_served(&core.request_to("as2", "INVITE")?, user, "orig", state)?;
    let rest = ["as2", "scscf1", "icscf", "scscf2", "pcscf", "bob"];
    core.check_path("INVITE", &[&["as1"], first_hops, &rest].concat())
}

fn check_originating_query(core: &mut Core, user: Party, result: u32) -> Result<()> {
    let query = core.expect_hss("icscf", "LIR", result)?.request;
    expect_text(&query, avp::PUBLIC_IDENTITY, &sip(user))?;
    expect_number(&query, avp::ORIGINATING_REQUEST, 0)
}
