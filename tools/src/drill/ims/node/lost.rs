//! A user's data is lost, and the HSS keeps no restoration info to give back.

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::{assignment, avp, result};
use nix::sys::signal::Signal::SIGKILL;

use super::{
    check_author, check_redialled, check_trigger, expect_outcome, expect_sar, granted,
    restart_scscfs,
};
use crate::drill::Drill;
use crate::drill::ims::scene::{expect_served, expect_target, expect_uri};
use crate::drill::ims::subscriber::{sip, tel};
use crate::drill::ims::{Case, Core, Criterion, Subscriber};
use crate::drill::seen::{Party, Seen, Sip};
use crate::drill::stage::Stage;

const NO_BACKUPS: (&str, &str) = ("hss", "restoration.enabled = false");
const BY_NOTIFY: &str = "restoration.trigger = 'notify'";
/// No subscriber has it, so the gateway answers.
const FOREIGN: &str = "tel:+15550199";

pub const CALLER: Drill = Drill {
    name: "data-lost-caller",
    outcome: "a P-CSCF, S-CSCF or server that has lost the caller has them register, in either way",
    parties: &[
        "alice", "bob", "pcscf1", "pcscf2", "scscf1", "scscf2", "as", "icscf", "dra", "hss1",
        "gateway",
    ],
    play: caller,
};

pub const CALLEE: Drill = Drill {
    name: "data-lost-callee",
    outcome: "a call to a user whose data is lost goes to voicemail or the gateway, or is refused",
    parties: &[
        "alice",
        "pcscf",
        "scscf1",
        "icscf",
        "dra",
        "hss1",
        "scscf2",
        "voicemail",
        "gateway",
        "bob",
        "carol",
        "dave",
    ],
    play: callee,
};

fn caller(stage: &mut Stage) -> Result<()> {
    let keys = [NO_BACKUPS, ("pcscf2", BY_NOTIFY), ("scscf2", BY_NOTIFY)];
    let core = &mut Core::start(stage, &keys)?;
    let criteria = &[Criterion::register(1, "as"), Criterion::invite(2, Case::Originating, "as")];
    for (name, pcscf, scscf) in [("alice", "pcscf1", "scscf1"), ("bob", "pcscf2", "scscf2")] {
        core.add(Subscriber { name, scscf, criteria })?;
        core.start_phone(name, &[pcscf], "")?;
        core.register(name)?;
    }

    // The BYE comes from the phone's side of one P-CSCF, and from the core's side of the other.
    for (phone, pcscf, first, second) in
        [("alice", "pcscf1", "alice", "gateway"), ("bob", "pcscf2", "gateway", "bob")]
    {
        core.aside(format!("{phone} makes a call"))?;
        core.connect(phone, FOREIGN, "gateway")?;
        core.scene(format!("{pcscf} restarts, and {first} hangs up"))?;
        core.signal(pcscf, SIGKILL)?;
        core.start_party(pcscf)?;
        core.hang_up(first, second)?;
    }
    by_response(core, "pcscf1", &["as", "gateway"])?;
    by_notify(core, "pcscf2", &["as", "gateway"])?;

    core.scene("both S-CSCFs restart")?;
    restart_scscfs(core, &["scscf1", "scscf2"])?;
    by_response(core, "scscf1", &["as", "gateway"])?;
    expect_sar(core, "scscf1", "alice", assignment::NO_ASSIGNMENT, result::SUCCESS)?;
    by_notify(core, "scscf2", &["as", "gateway"])?;

    core.tell("as", "forget")?;
    by_response(core, "as", &["as", "as", "gateway"])?;
    core.tell("as", "forget notify")?;
    by_notify(core, "as", &["as", "as", "gateway"])
}

fn by_response(core: &mut Core, author: Party, visits: &[Party]) -> Result<()> {
    let route = granted(core, "alice", "Service-Route")?;
    core.scene(format!("alice calls, and {author} has lost her: it says so in a 504"))?;
    core.call("alice", FOREIGN, visits)?;
    let refusal = expect_outcome(core, "alice", 504)?;
    check_trigger(&refusal)?;
    expect_uri(&refusal, "P-Asserted-Identity", &route)?;
    check_author(core, author, |it| it.code() == Some(504))?;
    check_redialled(core, "alice", "scscf1")
}

fn by_notify(core: &mut Core, author: Party, visits: &[Party]) -> Result<()> {
    core.scene(format!("bob calls, and {author} has lost him: it says so in a NOTIFY"))?;
    core.call("bob", FOREIGN, visits)?;
    let refusal = expect_outcome(core, "bob", 480)?;
    let is_it = |it: &Seen<Sip>| it.is("NOTIFY") && it.call_id() == refusal.call_id();
    let notify = core.sent("NOTIFY", "bob", |it| it.to == "bob" && is_it(it))?;
    check_trigger(&notify)?;
    core.expect_response(&notify, 200)?;
    check_author(core, author, is_it)?;
    check_redialled(core, "bob", "scscf2")
}

fn callee(stage: &mut Stage) -> Result<()> {
    let keys = [NO_BACKUPS, ("scscf", "restoration.gateway_fallback = true")];
    let core = &mut Core::start(stage, &keys)?;
    let criteria = &[Criterion::invite(1, Case::TerminatingUnregistered, "voicemail")];
    core.add_registered(Subscriber { name: "alice", scscf: "scscf1", criteria: &[] })?;
    core.add_registered(Subscriber { name: "bob", scscf: "scscf2", criteria })?;
    core.add_registered(Subscriber { name: "carol", scscf: "scscf2", criteria: &[] })?;
    let capability = core.capability("scscf2");
    core.add_sim("dave", &format!("--mandatory-capability {capability}"))?;
    core.start_phone("dave", &["pcscf"], "")?;
    core.register("dave")?;
    core.scene("the S-CSCF of bob, carol and dave restarts")?;
    restart_scscfs(core, &["scscf2"])?;

    core.scene("alice calls bob, who has voicemail")?;
    let invite = core.call("alice", &sip("bob"), &["voicemail"])?;
    expect_served(&invite, &sip("bob"), "term", "unreg")?;
    check_not_restored(core, "bob")?;

    core.scene("she calls carol, who has a telephone number")?;
    let invite = core.call("alice", &sip("carol"), &["gateway"])?;
    expect_target(&invite, &tel("carol"))?;
    check_not_restored(core, "carol")?;

    core.scene("she calls dave, who has neither")?;
    core.tell("alice", &format!("call {}", sip("dave")))?;
    expect_outcome(core, "alice", 480)?;
    check_not_restored(core, "dave")?;

    core.aside("carol's own call has her register, and then she can be called")?;
    core.call("carol", &sip("alice"), &["alice"])?;
    check_redialled(core, "carol", "scscf2")?;
    core.aside("alice calls her again")?;
    core.call("alice", &sip("carol"), &["carol"]).map(drop)
}

fn check_not_restored(core: &mut Core, user: Party) -> Result<()> {
    let fetch = expect_sar(core, "scscf2", user, assignment::UNREGISTERED_USER, result::SUCCESS)?;
    let backup = fetch.answer.message().find(avp::SCSCF_RESTORATION_INFO);
    ensure!(backup.is_none(), "the HSS has kept restoration info for {user}");
    Ok(())
}
