//! A user leaves an S-CSCF that works.

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::{avp, experimental, result};
use nix::sys::signal::Signal::SIGKILL;

use super::steps::expect_done;
use crate::drill::Drill;
use crate::drill::checks::expect_text;
use crate::drill::ims::Core;
use crate::drill::ims::subscriber::sip;
use crate::drill::stage::Stage;

pub const DRILL: Drill = Drill {
    name: "transfer-scscf",
    outcome: "the HSS is told the new S-CSCF first, the phone registers there, and its call follows",
    parties: &["cfs", "alice", "pcscf", "icscf", "scscf1", "scscf2", "dra", "hss1", "cfd", "bob"],
    play,
};

fn play(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    core.add_movable("alice", "pcscf", "scscf1")?;
    core.add_movable("bob", "pcscf", "scscf2")?;
    core.await_users("cfs", &[("scscf1", 1), ("scscf2", 1)])?;
    core.aside("bob, at scscf2, calls alice, at scscf1")?;
    let invite = core.connect("bob", &sip("alice"), "alice")?;

    let ctl = core.command("cfs", "drain scscf1")?;
    expect_done(ctl, &[("scscf2", 1)])?;
    let maa = core.expect_reservation("alice", "scscf2")?;
    let (message, order) = core.expect_move("alice", "scscf1")?;
    ensure!(maa.place < message.place, "the phone was told before the HSS");
    ensure!(order.pcscf.is_none(), "the phone was given another P-CSCF");
    let uaa = core.expect_hss("icscf", "UAR", experimental::SUBSEQUENT_REGISTRATION)?.answer;
    expect_text(&uaa, avp::SERVER_NAME, &core.name("scscf2"))?;
    core.expect_hss("scscf2", "MAR", result::SUCCESS)?;
    let sar = core.expect_hss("scscf2", "SAR", result::SUCCESS)?.request;
    let rtr = core.expect("the RTR", |it| it.to == "scscf1" && it.label() == "RTR")?;
    ensure!(sar.place < rtr.place, "scscf1 lost the user before scscf2 had her");
    core.expect_moved("alice", "scscf1", ["pcscf", "scscf2"])?;
    core.expect_replaced(&invite, "scscf1")?;
    core.await_users("cfs", &[("scscf1", 0), ("scscf2", 2)])?;

    core.scene("with scscf1 gone, bob hangs up")?;
    core.signal("scscf1", SIGKILL)?;
    core.end_long_call("bob", "alice")?;

    core.aside("he calls her again")?;
    core.call("bob", &sip("alice"), &["alice"])?;
    ensure!(!core.path("INVITE").contains(&"scscf1"), "the call tried scscf1");
    Ok(())
}
