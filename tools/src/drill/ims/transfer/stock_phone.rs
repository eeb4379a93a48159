//! A phone with no LCF is moved by standard means.

use anyhow::{Result, ensure};
use imsplane::internal::ims::transfer::api::Reason;

use super::TELLS_CFD;
use super::steps::expect_done;
use crate::drill::Drill;
use crate::drill::ims::Core;
use crate::drill::ims::pcscf::Callee;
use crate::drill::ims::subscriber::sip;
use crate::drill::stage::Stage;

pub const DRILL: Drill = Drill {
    name: "transfer-stock-phone",
    outcome: "a phone with no LCF changes S-CSCF on a NOTIFY, and P-CSCF only by attaching again",
    parties: &[
        "cfs", "dra", "hss1", "mme", "bob", "pcscf2", "pcscf1", "icscf", "scscf2", "scscf1", "cfd",
        "alice",
    ],
    play,
};

const BOB: Callee = Callee { criteria: TELLS_CFD, ..Callee::on("mme", "bob", "scscf2") };
const TAKES_UAR: &str = "restoration.private_uar = true\nrestoration.trust = ['cfs.ims.test']";

fn play(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[("hss", TAKES_UAR)])?;
    core.start_serving_node("mme", "")?;
    core.add_users(&[BOB])?;
    core.await_users("cfs", &[("pcscf1", 0), ("pcscf2", 1), ("scscf1", 0), ("scscf2", 1)])?;

    let ctl = core.command("cfs", "transfer --from scscf2 --to scscf1")?;
    let order = expect_done(ctl, &[("scscf1", 1)])?;
    ensure!(order.without_lcf == 1, "the CFS takes bob's phone to have an LCF");
    let maa = core.expect_reservation("bob", "scscf1")?;
    let notify = core.request_to("bob", "NOTIFY")?;
    ensure!(notify.mentions("event=\"shortened\""), "the NOTIFY does not shorten the registration");
    ensure!(maa.place < notify.place, "the phone was told before the HSS");
    core.expect_registration("bob", ["pcscf2", "scscf1"])?;
    core.await_event("bob", "Registered")?;

    let ctl = core.command("cfs", "transfer --from pcscf2 --to pcscf1")?;
    let (order, account) = ctl.finish()?.order()?;
    let found = Vec::from_iter(account.iter().map(|it| (it.user.clone(), it.reason)));
    ensure!(order.moved == 0 && found == [(sip("bob"), Reason::NoLcf)], "the account is {found:?}");
    core.check_undisturbed(BOB)?;

    let ctl = core.command("cfs", "transfer --from pcscf2 --to pcscf1 --reattach")?;
    core.expect_uar("cfs", BOB)?;
    core.expect_private_clr("mme", BOB)?;
    core.expect_attach(BOB)?;
    core.come_back(BOB)?;
    core.expect_registration("bob", ["pcscf1", "scscf1"])?;
    expect_done(ctl, &[("pcscf1", 1)])?;
    ensure!(!core.sip.iter().any(|it| (it.from, it.to) == ("cfs", "bob")), "bob was sent a Move");
    core.expect_next_call_rings(BOB)
}
