//! Users leave a P-CSCF that works.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use super::steps::expect_done;
use crate::drill::Drill;
use crate::drill::ims::subscriber::sip;
use crate::drill::ims::{Core, Subscriber};
use crate::drill::script::shares;
use crate::drill::seen::{Party, Seen, Sip};
use crate::drill::stage::Stage;

pub const DRILL: Drill = Drill {
    name: "transfer-pcscf",
    outcome: "phones and their calls move to other P-CSCFs as ordered, although the CFS is killed",
    parties: &[
        "cfs", "alice", "pcscf1", "pcscf3", "icscf", "scscf", "cfd", "pcscf2", "bob", "dra",
        "hss1", "carol", "dave", "erin", "frank", "grace",
    ],
    play,
};

const ON_PCSCF2: [Party; 5] = ["bob", "carol", "dave", "erin", "frank"];

fn play(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    core.draw_only(|_| false);
    core.add_movable("alice", "pcscf1", "scscf")?;
    ON_PCSCF2.iter().try_for_each(|phone| core.add_movable(phone, "pcscf2", "scscf"))?;
    core.await_users("cfs", &[("pcscf1", 1), ("pcscf2", 5), ("pcscf3", 0)])?;
    core.aside("alice, on pcscf1, calls bob, on pcscf2")?;
    let first = core.connect("alice", &sip("bob"), "bob")?;

    let ctl = core.command("cfs", "transfer --from pcscf1 --to pcscf3")?;
    expect_done(ctl, &[("pcscf3", 1)])?;
    core.expect_moved("alice", "pcscf1", ["pcscf3", "scscf"])?;
    let second = core.expect_replaced(&first, "pcscf1")?;
    let bye = core.request_to("alice", "BYE")?;
    ensure!(bye.from == "pcscf1", "the old dialog's BYE came by {}", bye.from);
    core.expect_response(&bye, 200)?;
    core.await_users("cfs", &[("pcscf1", 0), ("pcscf2", 5), ("pcscf3", 1)])?;

    drain_across_a_kill(core)?;
    core.expect_replaced(&second, "pcscf2")?;

    core.aside("a new phone tries pcscf2, and is sent on")?;
    core.await_log("pcscf2", "takes no new phones")?;
    core.add(Subscriber { name: "grace", scscf: "scscf", criteria: &[] })?;
    core.start_phone("grace", &["pcscf2", "pcscf1"], "")?;
    core.register("grace")?;
    let register = core.request_to("pcscf2", "REGISTER")?;
    core.expect_response(&register, 305)?;

    core.scene("with pcscf2 gone, alice hangs up")?;
    core.signal("pcscf2", SIGKILL)?;
    core.end_long_call("alice", "bob")
}

fn drain_across_a_kill(core: &mut Core) -> Result<()> {
    let words = "drain pcscf2 --to pcscf1=60% --to pcscf3=40% --pace 2";
    core.aside(format!("imsplane ctl {words}; frank's phone is held, so that it cannot end yet"))?;
    core.signal("frank", SIGSTOP)?;
    let (ctl, scene) = (core.ctl("cfs", words)?, core.scene);
    core.expect_sip("the first phone to move", |it| {
        it.place >= scene
            && ON_PCSCF2.contains(&it.from)
            && (it.to, it.code()) == ("cfs", Some(200))
    })?;
    core.signal("cfs", SIGKILL)?;
    core.start_party("cfs")?;
    core.note("cfs is back, and resumes the order");
    core.signal("frank", SIGCONT)?;
    expect_done(ctl, &[("pcscf1", 3), ("pcscf3", 2)])?;

    let mut found = Vec::new();
    for phone in ON_PCSCF2 {
        let pcscf = core.sent("REGISTER", phone, |it| it.from == phone)?.to;
        core.expect_moved(phone, "pcscf2", [pcscf, "scscf"])?;
        let strays = |it: &Seen<Sip>| it.from == phone && it.to != pcscf;
        ensure!(!core.requests("REGISTER").iter().any(strays), "{phone} was moved twice");
        found.push(pcscf);
    }
    let split = shares(["pcscf1", "pcscf3"], &found);
    ensure!(split == [3, 2], "the phones went to {found:?}");
    core.await_users("cfs", &[("pcscf1", 3), ("pcscf2", 0), ("pcscf3", 3)])
}
