//! Restoration by the private UAR and CLR, at an MME.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use super::{ASKS_BY_UAR, Callee, HOLDS, IDLE, NOTICES_SILENCE, PARTIES, TAKES_UAR};
use crate::drill::Drill;
use crate::drill::ims::Core;
use crate::drill::ims::subscriber::sip;
use crate::drill::stage::Stage;

pub const DOWN: Drill = Drill {
    name: "pcscf-down",
    outcome: "a phone that is called through a silent P-CSCF attaches again, and the next call rings",
    parties: PARTIES,
    play: down,
};

pub const HELD: Drill = Drill {
    name: "pcscf-down-held",
    outcome: "the call waits for the phone to attach again, until it is cancelled or time is up",
    parties: PARTIES,
    play: held,
};

pub const LOST_CONTEXT: Drill = Drill {
    name: "pcscf-lost-context",
    outcome: "a P-CSCF's own 404 has the phone attach again, and a phone's 404 does not",
    parties: PARTIES,
    play: lost_context,
};

const BOB: Callee = Callee::on("mme", "bob", "scscf2");
const CAROL: Callee = Callee::on("mme", "carol", "scscf2");
const DAVE: Callee = Callee::on("mme", "dave", "scscf1");

fn down(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[NOTICES_SILENCE, ASKS_BY_UAR, TAKES_UAR])?;
    core.start_serving_node("mme", "")?;
    core.add_users(&[BOB, IDLE])?;

    core.scene(
        "bob's P-CSCF hangs and alice calls him; the MME is held, to show who waits for it",
    )?;
    core.signal("pcscf2", SIGSTOP)?;
    core.signal("mme", SIGSTOP)?;
    let invite = core.dial(BOB)?;
    core.expect_uar("scscf2", BOB)?;
    core.expect_response(&invite, 480)?;
    ensure!(core.word_of_pcscf().is_none(), "pcscf2 has answered");

    core.signal("mme", SIGCONT)?;
    core.expect_private_clr("mme", BOB)?;
    core.expect_attach(BOB)?;
    core.come_back(BOB)?;
    core.expect_next_call_rings(BOB)?;
    core.check_undisturbed(IDLE)
}

fn held(stage: &mut Stage) -> Result<()> {
    const SHORT_HOLD: Duration = Duration::from_millis(500);
    let short_hold = format!("restoration.hold = '{SHORT_HOLD:?}'");
    let waits = ("hss", "restoration.wait = '8s'");
    let keys = [NOTICES_SILENCE, ASKS_BY_UAR, TAKES_UAR, HOLDS, waits, ("scscf1", &short_hold)];
    let core = &mut Core::start(stage, &keys)?;
    core.start_serving_node("mme", "--answers-late")?;
    core.add_users(&[BOB, CAROL, DAVE, IDLE])?;

    core.scene("bob's P-CSCF dies, and alice calls him")?;
    core.signal("pcscf2", SIGKILL)?;
    let invite = core.dial(BOB)?;
    let uaa = core.expect_uar("scscf2", BOB)?.answer;
    let cla = core.expect_private_clr("mme", BOB)?.answer;
    let ula = core.expect_attach(BOB)?;
    ensure!(ula.place < cla.place, "the MME answered before the phone had attached");
    ensure!(cla.place < uaa.place, "the HSS answered before the MME");
    core.come_back(BOB)?;
    core.expect_delivery(&invite, BOB)?;

    core.aside("pcscf2 restarts; alice calls carol, and gives up while the call is held")?;
    core.start_party("pcscf2")?;
    let invite = core.dial(CAROL)?;
    core.expect_uar("scscf2", CAROL)?;
    core.tell("alice", "hang-up")?;
    core.expect_response(&invite, 487)?;
    core.come_back(CAROL)?;
    core.expect_next_call_rings(CAROL)?;
    let has_rung = core.sip.iter().any(|it| it.to == "carol" && it.call_id() == invite.call_id());
    ensure!(!has_rung, "the cancelled call has rung");

    core.aside("she calls dave, who does not register in time")?;
    let start = Instant::now();
    let invite = core.dial(DAVE)?;
    core.expect_response(&invite, 480)?;
    ensure!(start.elapsed() >= SHORT_HOLD, "the call was not held");
    core.expect_uar("scscf1", DAVE)?;
    core.check_undisturbed(IDLE)
}

fn lost_context(stage: &mut Stage) -> Result<()> {
    let other_codes = ("scscf1", "restoration.pcscf_codes = [410, 500]");
    let keys = [ASKS_BY_UAR, TAKES_UAR, other_codes];
    let core = &mut Core::start(stage, &keys)?;
    core.start_serving_node("mme", "")?;
    core.add_users(&[BOB, CAROL, DAVE, IDLE])?;

    core.aside("alice calls carol, whose phone itself answers 404")?;
    core.tell("alice", &format!("call {}", sip("carol")))?;
    core.await_event("carol", "Incoming")?;
    core.tell("carol", "reject 404")?;
    let invite = core.request_to("pcscf1", "INVITE")?;
    core.expect_response(&invite, 404)?;

    core.aside("she calls dave, at whose S-CSCF a P-CSCF's 404 does not count")?;
    core.wipe_pcscf()?;
    let invite = core.dial(DAVE)?;
    core.expect_response(&invite, 404)?;

    core.scene("she calls bob, whom pcscf2 has forgotten too")?;
    let invite = core.dial(BOB)?;
    let forwarded = core.request_to("pcscf2", "INVITE")?;
    core.expect_response(&forwarded, 404)?;
    core.expect_uar("scscf2", BOB)?;
    core.expect_response(&invite, 480)?;
    core.expect_private_clr("mme", BOB)?;
    core.expect_attach(BOB)?;
    core.come_back(BOB)?;
    core.expect_next_call_rings(BOB)?;
    [CAROL, DAVE, IDLE].into_iter().try_for_each(|it| core.check_undisturbed(it))
}
