//! An S-CSCF restarts, and gets each user back when a request needs them.

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::assignment::{NO_ASSIGNMENT, UNREGISTERED_USER};
use imsplane::internal::wire::diameter::experimental::IN_ASSIGNMENT_TYPE;
use imsplane::internal::wire::diameter::{assignment, avp, experimental, result};

use super::{
    add, check_author, check_redialled, check_restored, check_trigger, check_undisturbed,
    expect_outcome, expect_sar, restart_scscfs,
};
use crate::drill::Drill;
use crate::drill::ims::scene::{expect_number, expect_served, expect_uri};
use crate::drill::ims::subscriber::sip;
use crate::drill::ims::{Case, Core, Criterion};
use crate::drill::seen::Party;
use crate::drill::stage::Stage;

const PARTIES: &[Party] =
    &["alice", "pcscf", "scscf1", "as", "icscf", "dra", "hss1", "hss2", "scscf2", "bob"];

pub const TERMINATING: Drill = Drill {
    name: "scscf-restart-terminating",
    outcome: "a restarted S-CSCF gets the callee's contact from the HSS, and the phone rings",
    parties: PARTIES,
    play: terminating,
};

pub const ORIGINATING: Drill = Drill {
    name: "scscf-restart-originating",
    outcome: "a restarted S-CSCF gets the caller from the HSS, and the call has its services",
    parties: PARTIES,
    play: originating,
};

pub const FROM_AS: Drill = Drill {
    name: "scscf-restart-from-as",
    outcome: "a restarted S-CSCF gets the user for whom a server calls, by either route",
    parties: &[
        "alice", "carol", "as1", "as2", "scscf1", "icscf", "dra", "hss1", "scscf2", "pcscf", "bob",
    ],
    play: from_as,
};

pub const INDICATOR: Drill = Drill {
    name: "scscf-restart-indicator",
    outcome: "the HSS releases a user only after a restart, or if they have unregistered services",
    parties: &[
        "alice",
        "pcscf",
        "scscf1",
        "icscf",
        "dra",
        "hss1",
        "scscf2",
        "scscf3",
        "voicemail",
        "bob",
        "carol",
        "dave",
    ],
    play: indicator,
};

pub const CHALLENGE: Drill = Drill {
    name: "scscf-restart-challenge",
    outcome: "a restarted S-CSCF answers the INVITE 401, and the phone registers and calls again",
    parties: &["alice", "pcscf", "scscf1", "icscf", "dra", "hss1", "hss2", "scscf2", "bob"],
    play: challenge,
};

fn terminating(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    add(core, "alice", "scscf1", &[])?;
    add(core, "bob", "scscf2", &[Criterion::invite(1, Case::Terminating, "as")])?;
    restart_during_call(core, "scscf2")?;

    core.scene("alice calls bob, whom his S-CSCF has forgotten")?;
    core.call("alice", &sip("bob"), &["as", "bob"])?;
    let answer = expect_sar(core, "scscf2", "bob", UNREGISTERED_USER, IN_ASSIGNMENT_TYPE)?.answer;
    check_restored(core, &answer, "bob")?;
    expect_served(&core.request_to("as", "INVITE")?, &sip("bob"), "term", "reg")?;
    check_undisturbed(core, "bob")?;

    let notify = core.request_to("bob", "NOTIFY")?;
    ensure!(notify.mentions("shortened"), "the NOTIFY does not shorten bob's registration");
    core.expect_response(&notify, 200)?;
    core.note("bob has been told to register soon, and subscribes anew when he does");
    core.draw_from_here(false);
    core.await_event("bob", "Registered")?;
    let subscribe = core.request_to("scscf2", "SUBSCRIBE")?;
    core.expect_response(&subscribe, 200).map(drop)
}

fn originating(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    add(core, "alice", "scscf1", &[Criterion::invite(1, Case::Originating, "as")])?;
    add(core, "bob", "scscf2", &[])?;
    restart_during_call(core, "scscf1")?;

    core.scene("alice, whom her S-CSCF has forgotten, calls bob")?;
    core.call("alice", &sip("bob"), &["as", "bob"])?;
    let answer = expect_sar(core, "scscf1", "alice", NO_ASSIGNMENT, result::SUCCESS)?.answer;
    check_restored(core, &answer, "alice")?;
    expect_served(&core.request_to("as", "INVITE")?, &sip("alice"), "orig", "reg")?;
    expect_outcome(core, "alice", 200)?;
    check_undisturbed(core, "alice")
}

/// The BYE must still arrive, and needs nothing of the HSS.
fn restart_during_call(core: &mut Core, scscf: Party) -> Result<()> {
    core.aside("alice calls bob")?;
    core.connect("alice", &sip("bob"), "bob")?;
    core.scene(format!("{scscf} restarts, and she hangs up"))?;
    restart_scscfs(core, &[scscf])?;
    core.hang_up("alice", "bob")?;
    ensure!(core.asked(scscf, "SAR").is_empty(), "the BYE made {scscf} ask the HSS");
    core.check_path("BYE", &["alice", "pcscf", "scscf1", "scscf2", "pcscf", "bob"])
}

fn from_as(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    let criteria = &[Criterion::invite(1, Case::Originating, "as2")];
    add(core, "alice", "scscf1", criteria)?;
    add(core, "carol", "scscf1", criteria)?;
    add(core, "bob", "scscf2", &[])?;
    core.scene("the S-CSCF of alice and carol restarts")?;
    restart_scscfs(core, &["scscf1"])?;

    for (user, entry) in [("alice", "scscf1"), ("carol", "icscf")] {
        core.scene(format!("as1 calls for {user}, at {entry}"))?;
        let (identity, route) = (sip(user), core.name(entry));
        let order = format!(
            "{} | Route: <{route};lr;orig> | P-Asserted-Identity: <{identity}>",
            sip("bob")
        );
        let invite = core.call("as1", &order, &["as2", "bob"])?;
        expect_uri(&invite, "P-Asserted-Identity", &identity)?;
        expect_served(&core.request_to("as2", "INVITE")?, &identity, "orig", "reg")?;
        let answer =
            expect_sar(core, "scscf1", user, UNREGISTERED_USER, IN_ASSIGNMENT_TYPE)?.answer;
        check_restored(core, &answer, user)?;
    }
    expect_number(
        &core.expect_hss("icscf", "LIR", result::SUCCESS)?.request,
        avp::ORIGINATING_REQUEST,
        0,
    )
}

fn indicator(stage: &mut Stage) -> Result<()> {
    const RESTARTED: u32 = 1 << 31;
    let keys = [
        ("hss", "restoration.release_only_if = ['restarted', 'unregistered-services']"),
        ("scscf2", "restoration.restart_indicator = true"),
    ];
    let core = &mut Core::start(stage, &keys)?;
    let voicemail = Criterion::invite(1, Case::TerminatingUnregistered, "voicemail");
    add(core, "alice", "scscf1", &[])?;
    add(core, "bob", "scscf2", &[])?;
    add(core, "carol", "scscf3", &[voicemail])?;
    add(core, "dave", "scscf3", &[])?;
    core.scene("two S-CSCFs restart, and only scscf2 will say so")?;
    restart_scscfs(core, &["scscf2", "scscf3"])?;

    for (title, user, scscf, flags) in [
        ("alice calls bob, at scscf2", "bob", "scscf2", Some(RESTARTED)),
        ("she calls carol, at scscf3, who has voicemail", "carol", "scscf3", None),
    ] {
        core.scene(title)?;
        core.call("alice", &sip(user), &[user])?;
        let fetch = expect_sar(core, scscf, user, UNREGISTERED_USER, IN_ASSIGNMENT_TYPE)?;
        let found = fetch.request.number(avp::SAR_FLAGS);
        ensure!(found == flags, "{scscf}'s SAR-Flags are {found:?}, not {flags:?}");
        check_restored(core, &fetch.answer, user)?;
    }

    core.scene("she calls dave, at scscf3, who has none")?;
    core.tell("alice", &format!("call {}", sip("dave")))?;
    expect_outcome(core, "alice", 480)?;
    let refused = expect_sar(core, "scscf3", "dave", UNREGISTERED_USER, result::UNABLE_TO_COMPLY)?;
    ensure!(!refused.answer.mentions("sip:"), "the HSS has released some of dave's data");

    core.aside("dave calls her, is refused likewise, and gets his service back by registering")?;
    core.call("dave", &sip("alice"), &["alice"])?;
    expect_sar(core, "scscf3", "dave", NO_ASSIGNMENT, result::UNABLE_TO_COMPLY)?;
    check_trigger(&expect_outcome(core, "dave", 504)?)
}

fn challenge(stage: &mut Stage) -> Result<()> {
    let keys = [("scscf", "restoration.lost_caller = 'challenge'")];
    let core = &mut Core::start(stage, &keys)?;
    add(core, "alice", "scscf1", &[])?;
    add(core, "bob", "scscf2", &[])?;

    core.scene("alice's S-CSCF restarts, and she calls bob")?;
    restart_scscfs(core, &["scscf1"])?;
    core.call("alice", &sip("bob"), &["bob"])?;
    let refusal = expect_outcome(core, "alice", 401)?;
    check_author(core, "scscf1", |it| it.code() == Some(401))?;
    let asked = core.expect_hss("scscf1", "SAR", result::SUCCESS)?.request;
    ensure!(asked.place > refusal.place, "the S-CSCF asked the HSS before it challenged");
    expect_number(&asked, avp::SERVER_ASSIGNMENT_TYPE, assignment::REGISTRATION)?;
    core.expect_hss("icscf", "UAR", experimental::SUBSEQUENT_REGISTRATION)?;
    check_redialled(core, "alice", "scscf1")
}
