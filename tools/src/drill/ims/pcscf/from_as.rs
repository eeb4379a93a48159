//! Restoration that an application server asks for, with `imsplane::restoration`.

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::avp;
use imsplane::restoration::{Answer, ReattachRequest};
use nix::sys::signal::Signal::SIGKILL;

use super::steps::NEW_REGISTRATION_NEEDED;
use super::{Callee, IDLE, NOTICES_SILENCE, TAKES_UAR};
use crate::diameter::{HSS, REALM};
use crate::drill::Drill;
use crate::drill::ims::subscriber::sip;
use crate::drill::ims::{Case, Core, Criterion};
use crate::drill::seen::Party;
use crate::drill::stage::{Stage, host};

pub const DRILL: Drill = Drill {
    name: "pcscf-restore-from-as",
    outcome: "a trusted server that sees a call fail has the phone attach again, and no other can",
    parties: &[
        "alice", "pcscf1", "scscf1", "icscf", "scscf2", "as1", "as2", "pcscf2", "dra", "hss1",
        "hss2", "mme", "bob", "erin",
    ],
    play,
};

const BOB: Callee = Callee {
    criteria: &[Criterion::invite(1, Case::Terminating, "as1")],
    ..Callee::on("mme", "bob", "scscf2")
};

fn play(stage: &mut Stage) -> Result<()> {
    let trust = format!("restoration.trust = ['{}']", host("as1"));
    let keys =
        [NOTICES_SILENCE, TAKES_UAR, ("scscf", "restoration.pcscf = 'off'"), ("hss", &trust)];
    let core = &mut Core::start(stage, &keys)?;
    core.start_serving_node("mme", "")?;
    ["as1", "as2"].iter().try_for_each(|server| core.start_client(server, &["dra"], ""))?;
    core.add_users(&[BOB, IDLE])?;

    core.aside("as2, which the HSS does not trust, asks to have erin detached")?;
    ask(core, "as2", IDLE, Answer::Refused)?;

    core.scene("bob's P-CSCF dies, and his server sees alice's call fail")?;
    core.signal("pcscf2", SIGKILL)?;
    let invite = core.dial(BOB)?;
    let failure = core.expect_sip("as1 to see the call fail", |it| {
        it.to == "as1" && it.call_id() == invite.call_id() && it.code() >= Some(200)
    })?;
    ensure!(failure.code() == Some(480), "as1 got {}", failure.label());
    core.expect_response(&invite, 480)?;
    ask(core, "as1", BOB, Answer::Accepted)?;
    core.expect_uar("as1", BOB)?;
    core.expect_private_clr("mme", BOB)?;
    let has_asked = !core.asked("scscf2", "UAR").is_empty()
        || core.asked("scscf2", "SAR").iter().any(|it| it.number(avp::SAR_FLAGS) > Some(0));
    ensure!(!has_asked, "the S-CSCF has asked the HSS too");
    core.expect_attach(BOB)?;
    core.come_back(BOB)?;
    core.expect_next_call_rings(BOB)?;
    core.check_undisturbed(IDLE)
}

fn ask(core: &mut Core, server: Party, callee: Callee, wanted: Answer) -> Result<()> {
    let request = ReattachRequest {
        session_id: &format!("{};1;1", host(server)),
        origin_host: &host(server),
        origin_realm: REALM,
        destination_realm: REALM,
        destination_host: Some(HSS),
        private_identity: None,
        public_identity: &sip(callee.name),
        authorization_type: NEW_REGISTRATION_NEEDED,
    };
    let request = core.send(server, "dra", &request.encode(1, 1)?)?;
    let answer = Answer::decode(&core.expect_answer(&request)?.bytes);
    ensure!(answer == Some(wanted), "{server} got {answer:?}");
    Ok(())
}
