//! A CSCF is dead, and the hop before it finds another way.

use std::time::Duration;

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::{assignment, authorization, avp, experimental, result};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use super::{
    add, await_backup, await_state, check_redialled, check_restored, check_trigger,
    check_undisturbed, expect_outcome, expect_sar, granted, sent_by,
};
use crate::drill::Drill;
use crate::drill::ims::Core;
use crate::drill::ims::scene::expect_uri;
use crate::drill::ims::subscriber::sip;
use crate::drill::seen::{Party, Seen};
use crate::drill::stage::Stage;

/// For a hang, which unlike a crash brings no ICMP error. It outlasts a stall of the machine.
const SHORT_TIMEOUT: &str = "answer_timeout = '3s'";

pub const DOWN: Drill = Drill {
    name: "next-hop-down",
    outcome: "a P-CSCF that knows the S-CSCF to be down has the caller register at another",
    parties: &["alice", "pcscf", "scscf1", "icscf", "dra", "hss1", "hss2", "scscf2", "bob"],
    play: down,
};

pub const TIMEOUT: Drill = Drill {
    name: "next-hop-timeout",
    outcome: "with no heartbeats, a call finds its S-CSCF or P-CSCF silent, and goes by another",
    parties: &[
        "alice", "pcscf1", "pcscf2", "scscf1", "icscf", "dra", "hss1", "hss2", "scscf2", "bob",
    ],
    play: timeout,
};

pub const RESELECTION: Drill = Drill {
    name: "scscf-reselection",
    outcome: "a REGISTER or a call for a dead S-CSCF is given to another, and succeeds",
    parties: &[
        "alice", "bob", "pcscf", "icscf", "scscf1", "scscf2", "dra", "hss1", "hss2", "carol",
    ],
    play: reselection,
};

fn down(stage: &mut Stage) -> Result<()> {
    let instance = |it| format!("{{ connect = 'udp://{}' }}", stage.sip_address(it));
    let instances = ["scscf1", "scscf2"].map(instance).join(", ");
    let pool = format!(
        "pool = [{{ name = 'scscfs', instances = [{instances}], answer_timeout = '15s' }}]"
    );
    let keys = [("pcscf", &*pool)];
    let core = &mut Core::start(stage, &keys)?;
    add_movable(core, "alice", "")?;
    add(core, "bob", "scscf2", &[])?;
    let path = granted(core, "alice", "Path")?;

    core.scene("alice's S-CSCF dies, and misses its heartbeats")?;
    core.signal("scscf1", SIGKILL)?;
    await_state(core, "pcscf", "scscf1", "down")?;
    await_state(core, "icscf", "scscf1", "down")?;

    core.scene("she calls bob")?;
    core.call("alice", &sip("bob"), &["bob"])?;
    let hops = ["alice", "pcscf", "pcscf", "scscf2", "icscf", "scscf2", "pcscf", "bob"];
    core.check_path("INVITE", &hops)?;
    check_moved(core, &path)
}

fn timeout(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[("icscf.pool", SHORT_TIMEOUT), ("pcscf", SHORT_TIMEOUT)])?;
    add_movable(core, "alice", "--patience 4s")?;
    add(core, "bob", "scscf2", &[])?;
    let path = granted(core, "alice", "Path")?;

    core.scene("alice calls bob, and her S-CSCF has hung")?;
    core.signal("scscf1", SIGSTOP)?;
    core.call("alice", &sip("bob"), &["bob"])?;
    let hops =
        ["alice", "pcscf1", "scscf1", "pcscf2", "scscf2", "icscf", "scscf2", "pcscf1", "bob"];
    core.check_path("INVITE", &hops)?;
    let waited = expect_outcome(core, "alice", 504)?.at - core.request_to("scscf1", "INVITE")?.at;
    ensure!(waited > Duration::from_secs(1), "the P-CSCF gave up after only {waited:?}");
    check_moved(core, &path)?;

    core.aside("the HSS is slow, but her P-CSCF answers her probe, and she stays")?;
    core.signal("dra", SIGSTOP)?;
    core.tell("alice", "register")?;
    let probe = core.sent("OPTIONS", "alice", |it| it.from == "alice")?;
    core.expect_sip("the answer to alice's probe", |it| it.answers(&probe))?;
    core.signal("dra", SIGCONT)?;
    (0..2).try_for_each(|_| core.await_event("alice", "Registered"))?;
    core.watch()?;
    ensure!(sent_by(core, "alice", "REGISTER").iter().all(|it| it.to == "pcscf2"), "she moved");

    core.scene("she calls him again, and her P-CSCF has died")?;
    core.signal("pcscf2", SIGKILL)?;
    core.call("alice", &sip("bob"), &["bob"])?;
    let hops = ["alice", "pcscf2", "pcscf1", "scscf2", "icscf", "scscf2", "pcscf1", "bob"];
    core.check_path("INVITE", &hops)?;
    check_redialled(core, "alice", "scscf2")
}

/// The P-CSCF has spoken as alice's Path, and she has been given the other S-CSCF.
fn check_moved(core: &mut Core, path: &str) -> Result<()> {
    let refusal = expect_outcome(core, "alice", 504)?;
    check_trigger(&refusal)?;
    expect_uri(&refusal, "P-Asserted-Identity", path)?;
    check_reselected(core, "UAR", "REGISTER")?;
    check_redialled(core, "alice", "scscf2")
}

fn reselection(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    add(core, "alice", "scscf2", &[])?;
    add_movable(core, "bob", "")?;
    add_movable(core, "carol", "")?;

    core.scene("bob refreshes his registration, just after his S-CSCF has died")?;
    core.signal("scscf1", SIGKILL)?;
    core.register("bob")?;
    check_reselected(core, "UAR", "REGISTER")?;
    let registers = sent_by(core, "bob", "REGISTER");
    ensure!(registers.len() == 2, "bob sent {} REGISTERs", registers.len());
    expect_sar(core, "scscf2", "bob", assignment::REGISTRATION, result::SUCCESS)?;

    core.scene("alice calls carol, who was there too")?;
    core.call("alice", &sip("carol"), &["carol"])?;
    core.check_path("INVITE", &["alice", "pcscf", "scscf2", "icscf", "scscf2", "pcscf", "carol"])?;
    check_reselected(core, "LIR", "INVITE")?;
    let (kind, code) = (assignment::UNREGISTERED_USER, experimental::IN_ASSIGNMENT_TYPE);
    let answer = expect_sar(core, "scscf2", "carol", kind, code)?.answer;
    check_restored(core, &answer, "carol")?;
    check_undisturbed(core, "carol")
}

/// The HSS has named the dead S-CSCF, the I-CSCF has asked for capabilities, and the other S-CSCF
/// has been told that it takes over.
fn check_reselected(core: &mut Core, query: &str, method: &str) -> Result<()> {
    let queries = core.asked("icscf", query);
    let [first, second, ..] = &queries[..] else { anyhow::bail!("there was no second {query}") };
    let named = core.expect_answer(first)?;
    ensure!(named.text(avp::SERVER_NAME) == Some(&core.name("scscf1")), "scscf1 was not named");
    let kind = |it: &Seen| it.number(avp::USER_AUTHORIZATION_TYPE);
    ensure!(
        kind(second) == Some(authorization::REGISTRATION_AND_CAPABILITIES),
        "the second {query} has the type {:?}",
        kind(second)
    );
    let answer = core.expect_result(second.clone(), result::SUCCESS)?.answer;
    ensure!(answer.message().find(avp::SERVER_CAPABILITIES).is_some(), "it got no capabilities");
    let request = core.sent(method, "scscf2", |it| (it.from, it.to) == ("icscf", "scscf2"))?;
    ensure!(request.uri().ends_with(";scscf-reselection"), "scscf2 got {}", request.uri());
    Ok(())
}

/// A user who would rather have the first S-CSCF, and whose phone knows every P-CSCF.
fn add_movable(core: &mut Core, name: Party, flags: &str) -> Result<()> {
    let (wish, pcscfs) = (core.capability("scscf1"), core.named("pcscf"));
    core.add_sim(name, &format!("--optional-capability {wish}"))?;
    core.start_phone(name, &pcscfs, flags)?;
    core.register(name)?;
    await_backup(core, name, "scscf1")
}
