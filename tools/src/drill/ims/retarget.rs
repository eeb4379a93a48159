//! What becomes of a terminating chain when a server changes the target.
//!
//! Calls to bob and to dave visit as1, as2 and as3. Bob's S-CSCF has only the option that the drill
//! is about, and dave's has all but that one.

use anyhow::{Context, Result, bail, ensure};
use imsplane::internal::wire::sip::Fields;
use imsplane::internal::wire::sip::fields::param;

use super::scene::{expect_served, expect_target};
use super::subscriber::{sip, tel};
use super::{Case, Core, Criterion, Subscriber};
use crate::drill::Drill;
use crate::drill::seen::Party;
use crate::drill::stage::Stage;

const PARTIES: &[Party] = &[
    "alice", "gateway", "pcscf", "icscf", "scscf1", "scscf2", "as1", "as2", "as3", "bob", "tablet",
    "carol", "dave", "dra", "hss1", "hss2",
];
const OPTIONS: [&str; 4] = ["same-user", "profile", "header", "deferred"];
const CHAIN: [Criterion; 3] = [
    Criterion::invite(1, Case::Terminating, "as1"),
    Criterion::invite(2, Case::Terminating, "as2"),
    Criterion::invite(3, Case::Terminating, "as3"),
];
const CONTINUE: &str = "Retarget-Continue: yes";

pub const STOP: Drill = Drill {
    name: "ifc-retarget-stop",
    outcome: "a server changes the target to another user, and the terminating chain stops",
    parties: PARTIES,
    play: |stage| play(stage, "same-user", &CHAIN, stop),
};

pub const PROFILE: Drill = Drill {
    name: "ifc-retarget-profile",
    outcome: "the chain resumes after a new target, if the criterion has ContinueOnRetarget",
    parties: PARTIES,
    play: |stage| {
        let marked = Criterion { continues_on_retarget: true, ..CHAIN[0] };
        play(stage, "profile", &[marked, CHAIN[1], CHAIN[2]], profile)
    },
};

pub const HEADER: Drill = Drill {
    name: "ifc-retarget-header",
    outcome: "the chain resumes after a new target, if that server adds Retarget-Continue",
    parties: PARTIES,
    play: |stage| play(stage, "header", &CHAIN, header),
};

pub const DEFERRED: Drill = Drill {
    name: "ifc-retarget-deferred",
    outcome: "a server's Retarget-To becomes the target once the rest of the chain has run",
    parties: PARTIES,
    play: |stage| play(stage, "deferred", &CHAIN, deferred),
};

pub const SAME_USER: Drill = Drill {
    name: "ifc-retarget-same-user",
    outcome: "the chain resumes after a new target that is the same user, or one of their devices",
    parties: PARTIES,
    play: |stage| play(stage, "same-user", &CHAIN, same_user),
};

fn play(
    stage: &mut Stage,
    option: &str,
    criteria: &[Criterion],
    scenes: fn(&mut Core) -> Result<()>,
) -> Result<()> {
    let others = Vec::from_iter(OPTIONS.into_iter().filter(|&it| it != option));
    let [on, off] = [vec![option], others].map(|it| format!("continue_on_retarget = {it:?}"));
    let keys = [("scscf1", &*on), ("scscf2", &*off)];
    let core = &mut Core::start(stage, &keys)?;
    core.add_registered(Subscriber { name: "alice", scscf: "scscf1", criteria: &[] })?;
    core.add_registered(Subscriber { name: "bob", scscf: "scscf1", criteria })?;
    core.add_registered(Subscriber { name: "carol", scscf: "scscf1", criteria: &[] })?;
    core.add_registered(Subscriber { name: "dave", scscf: "scscf2", criteria })?;
    scenes(core)
}

/// No S-CSCF has passed the header on in this scene, except to these parties.
fn check_removed(core: &Core, header: &str, except: &[Party]) -> Result<()> {
    let name = header.split(':').next().unwrap_or_default();
    let mut sent = core.requests("INVITE").into_iter().filter(|it| it.from.starts_with("scscf"));
    let leak = sent.find(|it| it.header(name).is_some() && !except.contains(&it.to));
    leak.map_or(Ok(()), |it| bail!("{name} reached {}", it.to))
}

fn stop(core: &mut Core) -> Result<()> {
    core.scene("as1 sends bob's call to carol")?;
    core.tell("as1", &format!("relay {}", sip("carol")))?;
    core.call("alice", &sip("bob"), &["as1", "carol"])?;

    core.scene("as2 sends it to a number of another network")?;
    core.tell("as1", "relay")?;
    core.tell("as2", "relay tel:+15550199")?;
    let invite = core.call("alice", &sip("bob"), &["as1", "as2", "gateway"])?;
    ensure!(invite.uri().contains("+15550199"), "the gateway was asked for {}", invite.uri());

    core.aside("with the other options on, and no server using them, it stops all the same")?;
    core.call("alice", &sip("dave"), &["as1", "as2", "gateway"]).map(drop)
}

fn profile(core: &mut Core) -> Result<()> {
    let is_downloaded =
        core.wire.iter().any(|it| it.to == "scscf1" && it.mentions("ContinueOnRetarget"));
    ensure!(is_downloaded, "no SAA had ContinueOnRetarget");
    core.scene("as1, whose criterion is marked, sends bob's call to carol")?;
    core.tell("as1", &format!("relay {}", sip("carol")))?;
    check_resumes(core, &sip("bob"), &sip("carol"), "carol")?;
    check_off(core, &["as1", "carol"])?;

    core.aside("as2, whose criterion is not marked, does so: the chain stops")?;
    core.tell("as1", "relay")?;
    core.tell("as2", &format!("relay {}", sip("carol")))?;
    core.call("alice", &sip("bob"), &["as1", "as2", "carol"]).map(drop)
}

fn header(core: &mut Core) -> Result<()> {
    let to_carol = format!("relay {}", sip("carol"));
    core.scene(format!("as1 sends bob's call to carol, with {CONTINUE}"))?;
    core.tell("as1", &format!("{to_carol} | {CONTINUE}"))?;
    check_resumes(core, &sip("bob"), &sip("carol"), "carol")?;
    check_removed(core, CONTINUE, &[])?;
    check_off(core, &["as1", "carol"])?;
    check_removed(core, CONTINUE, &[])?;

    core.tell("as1", &to_carol)?;
    check_unread(core, CONTINUE, &["as1", "carol"])?;

    core.aside("as1 adds it, but it is as2 that changes the target: the chain stops")?;
    core.tell("as1", &format!("relay | {CONTINUE}"))?;
    core.tell("as2", &to_carol)?;
    core.call("alice", &sip("bob"), &["as1", "as2", "carol"]).map(drop)
}

fn deferred(core: &mut Core) -> Result<()> {
    let header = format!("Retarget-To: <{}>", sip("carol"));
    core.scene(format!("as1 leaves the target, and adds {header}"))?;
    core.tell("as1", &format!("relay | {header}"))?;
    check_resumes(core, &sip("bob"), &sip("bob"), "carol")?;
    let last_visit = core.request_to("as3", "INVITE")?;
    let returned = core.requests("INVITE").into_iter().filter(|it| it.place > last_visit.place);
    let onward = returned.into_iter().find(|it| it.from == "scscf1" && it.to == "icscf");
    expect_target(&onward.context("the call was not routed on")?, &sip("carol"))?;
    check_removed(core, &header, &["as2", "as3"])?;
    check_off(core, &["as1", "as2", "as3", "dave"])?;
    check_removed(core, &header, &[])?;

    core.tell("as1", "relay")?;
    check_unread(core, &header, &["as1", "as2", "as3", "bob"])
}

fn same_user(core: &mut Core) -> Result<()> {
    for (called, target) in [(sip("bob"), tel("bob")), (tel("bob"), sip("bob"))] {
        core.aside(format!("as1 changes {called} to {target}"))?;
        core.tell("as1", &format!("relay {target}"))?;
        check_resumes(core, &called, &target, "bob")?;
    }

    core.aside("bob registers a tablet too, and a call rings both")?;
    core.add_sim("tablet", "--shares bob")?;
    core.start_phone("tablet", &["pcscf"], &format!("--public {} --rings", sip("bob")))?;
    core.register("tablet")?;
    core.connect("alice", &tel("bob"), "bob")?;
    core.await_event("tablet", "Incoming")?;
    core.await_event("tablet", "Failed(487)")?;
    core.hang_up("alice", "bob")?;

    let [public, temporary] = ["pub-gruu", "temp-gruu"];
    for (device, kind) in [("tablet", public), ("bob", temporary), ("tablet", "contact")] {
        let title = format!("as1 changes the target to the {kind} of {device}");
        if kind == public { core.scene(title) } else { core.aside(title) }?;
        let target = address_of(core, device, kind)?;
        core.tell("as1", &format!("relay {target}"))?;
        check_resumes(core, &sip("bob"), &target, device)?;
    }
    Ok(())
}

/// A parameter of the device's Contact in the 200 to its REGISTER, or that Contact itself.
fn address_of(core: &Core, device: Party, kind: &str) -> Result<String> {
    let ok = core
        .sip
        .iter()
        .find(|it| (it.to, it.method(), it.code()) == (device, "REGISTER", Some(200)));
    let message = ok.context("it has not registered")?.message();
    let (fields, host) = (Fields::of(&message), core.sip_address(device).to_string());
    let contact = fields.addresses("Contact").find(|it| it.uri.ends_with(host.as_bytes()));
    let value =
        contact.and_then(|it| if kind == "contact" { Some(it.uri) } else { param(it.text, kind) });
    let value = value.with_context(|| format!("{device} has no {kind}"))?;
    Ok(String::from_utf8_lossy(value).trim_matches('"').to_owned())
}

/// The later servers see `target`, and still serve the user who was called.
fn check_resumes(core: &mut Core, called: &str, target: &str, callee: Party) -> Result<()> {
    core.call("alice", called, &["as1", "as2", "as3", callee])?;
    for server in ["as2", "as3"] {
        let visit = core.request_to(server, "INVITE")?;
        expect_target(&visit, target)?;
        expect_served(&visit, called, "term", "reg")?;
    }
    Ok(())
}

fn check_off(core: &mut Core, visits: &[Party]) -> Result<()> {
    core.aside(format!("dave's S-CSCF has the option off: his call visits {}", visits.join(", ")))?;
    core.call("alice", &sip("dave"), visits).map(drop)
}

/// Neither a phone nor a trusted node outside the chain is heeded.
fn check_unread(core: &mut Core, header: &str, visits: &[Party]) -> Result<()> {
    let by_icscf = format!("| Route: <{};lr>", core.name("icscf"));
    for (caller, route) in [("alice", ""), ("gateway", &by_icscf)] {
        core.aside(format!(
            "{caller} sends the header instead: the call visits {}",
            visits.join(", ")
        ))?;
        core.call(caller, &format!("{} | {header} {route}", sip("bob")), visits)?;
        check_removed(core, header, &[])?;
    }
    Ok(())
}
