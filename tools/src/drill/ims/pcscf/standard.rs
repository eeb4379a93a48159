//! Restoration as TS 23.380 5.4.2 has it.

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::{
    assignment, avp, cancellation, clr_flag, idr_flag, result, sar_flag,
};
use nix::sys::signal::Signal::SIGKILL;

use super::{Callee, HOLDS, IDLE, NOTICES_SILENCE, PARTIES};
use crate::drill::Drill;
use crate::drill::ims::Core;
use crate::drill::ims::scene::expect_number;
use crate::drill::script::state;
use crate::drill::stage::Stage;

pub const DRILL: Drill = Drill {
    name: "pcscf-restore-standard",
    outcome: "a SAR with the restoration flag leads to an IDR, or to a CLR, and a held call rings",
    parties: PARTIES,
    play,
};

const BOB: Callee = Callee::on("mme", "bob", "scscf2");
const CAROL: Callee = Callee::on("mme", "carol", "scscf1");
const DAVE: Callee = Callee::on("mme", "dave", "scscf2");

fn play(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[NOTICES_SILENCE, HOLDS])?;
    core.start_serving_node("mme", "")?;
    core.add_users(&[BOB, CAROL, DAVE, IDLE])?;

    core.scene("bob's P-CSCF dies, and alice calls him; his S-CSCF holds calls")?;
    core.signal("pcscf2", SIGKILL)?;
    let invite = core.dial(BOB)?;
    expect_sar(core, BOB)?;
    reconnect(core, BOB)?;
    core.expect_delivery(&invite, BOB)?;

    core.aside("pcscf2 restarts; she calls carol, whose S-CSCF has every default")?;
    core.start_party("pcscf2")?;
    let invite = core.dial(CAROL)?;
    expect_sar(core, CAROL)?;
    core.expect_response(&invite, 480)?;
    reconnect(core, CAROL)?;
    core.expect_next_call_rings(CAROL)?;

    core.aside("the HSS is set to send CLR, and she calls dave")?;
    for hss in core.named("hss") {
        let config = core.config(hss) + "restoration.pcscf = 'clr'\n";
        core.start_node(hss, &config)?;
        core.await_log("dra", &state(hss, "up"))?;
    }
    let invite = core.dial(DAVE)?;
    expect_sar(core, DAVE)?;
    let clr = core.expect_told("mme", "CLR", DAVE)?.request;
    expect_number(&clr, avp::CANCELLATION_TYPE, cancellation::SUBSCRIPTION_WITHDRAWAL)?;
    expect_number(&clr, avp::CLR_FLAGS, clr_flag::TO_MME | clr_flag::REATTACH_REQUIRED)?;
    core.expect_attach(DAVE)?;
    core.come_back(DAVE)?;
    core.expect_delivery(&invite, DAVE)?;
    core.check_undisturbed(IDLE)
}

fn expect_sar(core: &mut Core, callee: Callee) -> Result<()> {
    // Another SAR follows each phone's SUBSCRIBE, and may still be on its way.
    let sar = core.expect("a SAR with flags", |it| {
        it.from == callee.scscf && it.mentions(callee.name) && it.number(avp::SAR_FLAGS) > Some(0)
    })?;
    let sar = core.expect_result(sar, result::SUCCESS)?.request;
    expect_number(&sar, avp::SERVER_ASSIGNMENT_TYPE, assignment::UNREGISTERED_USER)?;
    expect_number(&sar, avp::SAR_FLAGS, sar_flag::PCSCF_RESTORATION)
}

/// The phone stays attached, and only its connection to the IMS is new.
fn reconnect(core: &mut Core, callee: Callee) -> Result<()> {
    let idr = core.expect_told("mme", "IDR", callee)?.request;
    expect_number(&idr, avp::IDR_FLAGS, idr_flag::PCSCF_RESTORATION)?;
    core.come_back(callee)?;
    ensure!(core.asked("mme", "ULR").is_empty(), "{} has attached again", callee.name);
    Ok(())
}
