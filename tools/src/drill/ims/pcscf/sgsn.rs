//! Restoration at an SGSN: `sgsn1` takes it over S6d, and `sgsn2` over MAP.

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::{avp, clr_flag};
use imsplane::internal::wire::map::{Outcome, Reply, cancellation, m3ua};

use super::{ASKS_BY_UAR, Callee, HOLDS, IDLE, TAKES_UAR};
use crate::drill::Drill;
use crate::drill::ims::Core;
use crate::drill::seen::Party;
use crate::drill::stage::{Stage, host};
use crate::rig;

pub const DRILL: Drill = Drill {
    name: "pcscf-restore-sgsn",
    outcome: "an SGSN is told over S6d or MAP, and a phone known to an MME too attaches where it is",
    parties: &[
        "alice", "pcscf1", "scscf1", "icscf", "scscf2", "pcscf2", "dra", "hss1", "hss2", "mme",
        "sgsn1", "sgsn2", "bob", "carol", "dave", "erin", "frank",
    ],
    play,
};

fn play(stage: &mut Stage) -> Result<()> {
    let [map1, map2] = [("hss1", 1), ("hss2", 2)].map(|(hss, point_code)| {
        format!(
            "map = {{ connect = 'tcp://{}:{}', source = ['{}'], point_code = {point_code}, \
             answer_timeout = '15s', sgsns = [{{ host = '{}', point_code = 9 }}] }}",
            stage.ip("sgsn2"),
            m3ua::PORT,
            stage.ip(hss),
            host("sgsn2")
        )
    });
    let keys = [ASKS_BY_UAR, TAKES_UAR, HOLDS, ("hss1", &map1), ("hss2", &map2)];
    let core = &mut Core::start(stage, &keys)?;
    for (node, flags) in [("sgsn2", "--sgsn --map"), ("sgsn1", "--sgsn"), ("mme", "")] {
        core.start_serving_node(node, flags)?;
    }
    let [bob, carol, dave, frank] =
        [("sgsn1", "bob"), ("sgsn2", "carol"), ("mme", "dave"), ("sgsn2", "frank")]
            .map(|(node, name)| Callee::on(node, name, "scscf2"));
    core.add_users(&[bob, carol, dave, frank, IDLE])?;
    let (dave, frank) = (core.roam(dave, "sgsn1")?, core.roam(frank, "mme")?);
    let link_is_up = format!("{}:{} is up", core.ip("sgsn2"), m3ua::PORT);
    ["hss1", "hss2"].iter().try_for_each(|hss| core.await_log(hss, &link_is_up))?;
    core.wipe_pcscf()?;

    core.aside("alice calls bob, who is on an SGSN with S6d")?;
    restore(core, bob, &["sgsn1"])?;
    core.scene("she calls carol, who is on an SGSN with MAP")?;
    restore(core, carol, &["sgsn2"])?;
    core.aside("she calls dave, who has gone from the MME to an SGSN")?;
    restore(core, dave, &["mme", "sgsn1"])?;
    core.aside("she calls frank, who has gone from an SGSN to the MME")?;
    restore(core, frank, &["sgsn2", "mme"])?;
    core.check_undisturbed(IDLE)
}

fn restore(core: &mut Core, callee: Callee, told: &[Party]) -> Result<()> {
    let invite = core.dial(callee)?;
    core.expect_uar("scscf2", callee)?;
    for &node in told {
        if node == "sgsn2" {
            expect_cancel_location(core, callee)?;
        } else {
            let clr = core.expect_private_clr(node, callee)?.request;
            let interface = clr.number(avp::CLR_FLAGS).map(|flags| flags & clr_flag::TO_MME);
            ensure!(interface == Some((node == "mme").into()), "{node} has the other interface");
        }
    }
    core.expect_attach(callee)?;
    core.come_back(callee)?;
    core.expect_delivery(&invite, callee)?;
    let has_attached = |node: &&Party| !core.asked(node, "ULR").is_empty();
    let attached = Vec::from_iter(told.iter().filter(has_attached));
    ensure!(attached == [&callee.node], "{} has attached at {attached:?}", callee.name);
    ensure!(!core.wire.iter().any(|it| it.is_request() && it.to == "sgsn2"), "sgsn2 got a CLR");
    Ok(())
}

fn expect_cancel_location(core: &mut Core, callee: Callee) -> Result<()> {
    let (request, reply) = rig::wait_for("a cancelLocation and its answer", || {
        core.watch()?;
        let mut requests = core.map.iter().filter_map(|it| it.cancellation());
        let Some(request) = requests.find(|it| it.imsi == callee.imsi()) else { return Ok(None) };
        let is_its = |it: &Reply| it.transaction == request.transaction;
        Ok(core.map.iter().filter_map(|it| it.reply()).find(is_its).map(|it| (request, it)))
    })?;
    let is_right = request.reattach && request.cancellation == cancellation::SUBSCRIPTION_WITHDRAW;
    ensure!(is_right && reply.outcome == Outcome::Done, "{request:?} got {reply:?}");
    Ok(())
}
