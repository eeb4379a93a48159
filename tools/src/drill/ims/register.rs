//! A registration from its start to each of its ends.

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::{assignment, avp, experimental, result, scheme};
use nix::sys::signal::Signal::SIGSTOP;

use super::scene::expect_uri;
use super::subscriber::sip;
use super::{Case, Core, Criterion, Subscriber};
use crate::drill::Drill;
use crate::drill::checks::expect_text;
use crate::drill::seen::{Party, Seen, Sip};
use crate::drill::stage::Stage;

pub const DRILL: Drill = Drill {
    name: "register",
    outcome: "a phone registers with AKA, refreshes, leaves and expires, and its servers are told",
    parties: &[
        "alice", "pcscf", "icscf", "scscf1", "scscf2", "dra", "hss1", "hss2", "as1", "as2", "as3",
    ],
    play,
};

/// Not the first, so that only its capability can explain the choice.
const SCSCF: Party = "scscf2";
const CRITERIA: &[Criterion] = &[
    Criterion::register(1, "as1"),
    Criterion::register(2, "as2"),
    Criterion::invite(3, Case::Originating, "as3"),
];

fn play(stage: &mut Stage) -> Result<()> {
    let core = &mut Core::start(stage, &[])?;
    core.add(Subscriber { name: "alice", scscf: SCSCF, criteria: CRITERIA })?;
    core.start_phone("alice", &["pcscf"], "")?;

    core.scene("alice registers")?;
    core.register("alice")?;
    let first = core.expect_hss("icscf", "UAR", experimental::FIRST_REGISTRATION)?;
    core.check_capabilities(&first.answer, SCSCF)?;
    let ok = check_challenged(core)?;
    let second = core.asked("icscf", "UAR").swap_remove(1);
    let second = core.expect_result(second, experimental::SUBSEQUENT_REGISTRATION)?;
    expect_text(&second.answer, avp::SERVER_NAME, &core.name(SCSCF))?;
    for (header, party) in [("Path", "pcscf"), ("Service-Route", SCSCF)] {
        let (uris, ip) = (ok.uris(header), core.ip(party).to_string());
        ensure!(uris.len() == 1 && uris[0].contains(&ip), "{header} is {uris:?}");
    }
    expect_uri(&ok, "P-Associated-URI", &sip("alice"))?;
    check_assignment(core, assignment::REGISTRATION)?;
    check_servers_told(core, true)?;

    core.scene("she refreshes, and the HSS names her S-CSCF")?;
    core.tell("alice", "register")?;
    core.await_event("alice", "Registered")?;
    let known = core.expect_hss("icscf", "UAR", experimental::SUBSEQUENT_REGISTRATION)?;
    expect_text(&known.answer, avp::SERVER_NAME, &core.name(SCSCF))?;
    check_challenged(core)?;
    check_servers_told(core, true)?;

    core.scene("she de-registers")?;
    core.tell("alice", "deregister")?;
    core.await_event("alice", "Unregistered(Asked)")?;
    let ok = check_challenged(core)?;
    let is_bound = ok.header("Contact").is_some_and(|it| !it.contains("expires=0"));
    ensure!(!is_bound, "the 200 still lists her contact");
    check_assignment(core, assignment::USER_DEREGISTRATION)?;
    check_servers_told(core, false)?;

    core.aside("she registers for two seconds")?;
    core.start_phone("alice", &["pcscf"], "--expires 2")?;
    core.tell("alice", "register")?;
    core.await_event("alice", "Registered { expires: 2 }")?;
    core.signal("alice", SIGSTOP)?;
    core.draw_from_here(true);
    check_assignment(core, assignment::TIMEOUT_DEREGISTRATION)?;
    check_servers_told(core, false)
}

/// Two REGISTERs reach the S-CSCF, with a challenge from the HSS between. Returns the 200.
fn check_challenged(core: &mut Core) -> Result<Seen<Sip>> {
    let first = core.request_to("pcscf", "REGISTER")?;
    let ok = core.expect_sip("the 200", |it| {
        it.place > first.place
            && (it.to, it.method(), it.code()) == ("alice", "REGISTER", Some(200))
    })?;
    let mut hops = core.requests("REGISTER");
    hops.retain(|it| it.call_id() == first.call_id());
    let found = Vec::from_iter(hops.iter().map(|it| it.to));
    ensure!(found == ["pcscf", "icscf", SCSCF].repeat(2), "the REGISTERs went by {found:?}");
    ensure!(core.asked("icscf", "UAR").len() == 2, "each REGISTER must cause one UAR");

    let vector = core.expect_hss(SCSCF, "MAR", result::SUCCESS)?.answer;
    ensure!(vector.mentions(scheme::AKA), "the MAA has no AKA vector");
    for (hop, has_keys) in [(&hops[0], false), (&hops[1], true)] {
        let response = core.expect_response(hop, 401)?;
        let challenge = response.header("WWW-Authenticate").unwrap_or_default();
        let keys = ["ck=\"", "ik=\""].map(|key| challenge.contains(key));
        let is_right = challenge.contains("AKAv1-MD5") && keys == [has_keys; 2];
        ensure!(is_right, "the challenge to {} is {challenge}", hop.from);
    }
    Ok(ok)
}

fn check_assignment(core: &mut Core, kind: u32) -> Result<()> {
    let scene = core.scene;
    let request = core.expect(&format!("a SAR of type {kind}"), |it| {
        it.place >= scene
            && it.from == SCSCF
            && it.number(avp::SERVER_ASSIGNMENT_TYPE) == Some(kind)
    })?;
    expect_text(&request, avp::SERVER_NAME, &core.name(SCSCF))?;
    core.expect_result(request, result::SUCCESS).map(drop)
}

fn check_servers_told(core: &mut Core, is_registered: bool) -> Result<()> {
    let scene = core.scene;
    for server in ["as1", "as2"] {
        let told = core.expect_sip(&format!("a REGISTER to {server}"), |it| {
            let is_news = (it.header("Expires") != Some("0")) == is_registered;
            it.place >= scene && it.to == server && it.is("REGISTER") && is_news
        })?;
        expect_uri(&told, "To", &sip("alice"))?;
        expect_uri(&told, "Contact", &core.name(SCSCF))?;
        core.expect_response(&told, 200)?;
    }
    ensure!(!core.path("REGISTER").contains(&"as3"), "as3 was told, and has no such criterion");
    Ok(())
}
