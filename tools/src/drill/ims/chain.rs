//! Filter criteria, taken one at a time.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use super::scene::{expect_served, expect_target};
use super::subscriber::sip;
use super::{Case, Core, Criterion, Subscriber};
use crate::drill::Drill;
use crate::drill::stage::Stage;

pub const DRILL: Drill = Drill {
    name: "ifc-chain",
    outcome: "a call visits each matching server in order of priority, and waits for its return",
    parties: &[
        "alice", "bob", "pcscf", "scscf", "as1", "as2", "as3", "as4", "icscf", "dra", "hss1",
        "hss2",
    ],
    play,
};

/// Listed in neither the order of their priorities nor its reverse.
const ALICE: &[Criterion] = &[
    Criterion::invite(20, Case::Originating, "as2"),
    Criterion::invite(100, Case::Originating, "as3"),
    Criterion { method: "MESSAGE", ..Criterion::invite(10, Case::Originating, "as4") },
    Criterion::invite(3, Case::Originating, "as1"),
    Criterion::invite(30, Case::Terminating, "as4"),
];
const BOB: &[Criterion] = &[
    Criterion::invite(2, Case::Terminating, "as1"),
    Criterion::invite(1, Case::Terminating, "as3"),
];

fn play(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    core.add_registered(Subscriber { name: "alice", scscf: "scscf", criteria: ALICE })?;
    core.add_registered(Subscriber { name: "bob", scscf: "scscf", criteria: BOB })?;

    core.scene("alice calls bob: three of her criteria match, and then two of his")?;
    core.call("alice", &sip("bob"), &["as1", "as2", "as3", "as3", "as1", "bob"])?;
    let visits = core.requests("INVITE").into_iter().filter(|it| it.to.starts_with("as"));
    let served = [("alice", "orig"); 3].into_iter().chain([("bob", "term"); 2]);
    for (visit, (user, case)) in visits.zip(served) {
        expect_target(&visit, &sip("bob"))?;
        expect_served(&visit, &sip(user), case, "reg")?;
    }

    core.aside("she calls again, and the chain stands still for as long as as2 does")?;
    core.signal("as2", SIGSTOP)?;
    core.tell("alice", &format!("call {}", sip("bob")))?;
    let held = core.request_to("as2", "INVITE")?;
    core.expect_sip("the INVITE to be repeated", |it| {
        it.place > held.place && it.shares_transaction(&held)
    })?;
    core.check_path("INVITE", &["alice", "pcscf", "scscf", "as1", "scscf", "as2"])?;
    core.signal("as2", SIGCONT)?;
    core.await_event("bob", "Established")?;
    core.hang_up("bob", "alice")?;
    let mut visits = core.path("INVITE");
    visits.retain(|party| party.starts_with("as"));
    ensure!(visits == ["as1", "as2", "as3", "as3", "as1"], "the INVITE visited {visits:?}");
    Ok(())
}
