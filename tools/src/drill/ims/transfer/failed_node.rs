//! Users leave a node that is dead.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal::SIGKILL;

use super::steps::expect_done;
use crate::drill::Drill;
use crate::drill::ims::Core;
use crate::drill::ims::subscriber::sip;
use crate::drill::seen::{Party, Seen, Sip};
use crate::drill::stage::Stage;

pub const DRILL: Drill = Drill {
    name: "transfer-failed-node",
    outcome: "everyone leaves a dead P-CSCF and a dead S-CSCF, and a call outlives both",
    parties: &[
        "cfs", "alice", "bob", "carol", "pcscf1", "pcscf2", "icscf", "scscf1", "scscf2", "cfd",
        "dra", "hss1",
    ],
    play,
};

const PHONES: [Party; 3] = ["alice", "bob", "carol"];

fn play(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    core.draw_only(|_| false);
    PHONES.iter().try_for_each(|phone| core.add_movable(phone, "pcscf1", "scscf1"))?;
    core.await_users("cfs", &[("pcscf1", 3), ("pcscf2", 0), ("scscf1", 3), ("scscf2", 0)])?;
    core.aside("alice calls bob; they and carol are on pcscf1 and scscf1")?;
    let first = core.connect("alice", &sip("bob"), "bob")?;

    let second = leave(core, "pcscf1", "pcscf2", ["pcscf2", "scscf1"], &first)?;
    leave(core, "scscf1", "scscf2", ["pcscf2", "scscf2"], &second)?;

    core.aside("alice hangs up")?;
    core.end_long_call("alice", "bob")?;
    core.aside("she calls carol")?;
    core.call("alice", &sip("carol"), &["carol"]).map(drop)
}

/// Returns the INVITE of the call's new dialog.
fn leave(
    core: &mut Core,
    dead: Party,
    target: Party,
    by: [Party; 2],
    old: &Seen<Sip>,
) -> Result<Seen<Sip>> {
    core.signal(dead, SIGKILL)?;
    core.end(dead);
    let ctl = core.command("cfs", &format!("transfer --from {dead} --cause failure"))?;
    core.draw_from_here(dead == "pcscf1");
    expect_done(ctl, &[(target, 3)])?;
    PHONES.iter().try_for_each(|phone| core.expect_moved(phone, dead, by))?;
    let new = core.expect_replaced(old, dead)?;
    core.sent("BYE", dead, |it| it.to == dead && it.call_id() == old.call_id())?;
    let has_arrived = |it: &Seen<Sip>| it.call_id() == old.call_id() && PHONES.contains(&it.to);
    ensure!(!core.requests("BYE").iter().any(has_arrived), "a BYE has passed {dead}");
    Ok(new)
}
