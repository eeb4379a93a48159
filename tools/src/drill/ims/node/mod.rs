//! A node fails, or restarts without its data (TS 23.380 4).

pub mod lost;
pub mod next_hop;
pub mod restart;

use anyhow::{Context, Result, ensure};
use imsplane::internal::wire::diameter::{assignment, avp, result};
use imsplane::restoration::{TRIGGER_BODY, TRIGGER_CONTENT_TYPE};
use nix::sys::signal::Signal::SIGKILL;

use super::scene::Exchange;
use super::subscriber::sip;
use super::{Core, Criterion, Subscriber};
use crate::drill::seen::{Party, Seen, Sip};

/// Adds a user who has a phone at the first P-CSCF.
fn add(core: &mut Core, name: Party, scscf: Party, criteria: &[Criterion]) -> Result<()> {
    core.add_registered(Subscriber { name, scscf, criteria })?;
    await_backup(core, name, scscf)
}

/// The SAR that follows the phone's SUBSCRIBE is the last of its registration.
fn await_backup(core: &mut Core, user: Party, scscf: Party) -> Result<()> {
    expect_sar(core, scscf, user, assignment::RE_REGISTRATION, result::SUCCESS).map(drop)
}

/// The scene's first SAR of this type about the user.
fn expect_sar(core: &mut Core, from: Party, user: Party, kind: u32, code: u32) -> Result<Exchange> {
    let (scene, identity) = (core.scene, sip(user));
    let request = core.expect(&format!("{from} to send SAR {kind} for {user}"), |it| {
        (it.place >= scene && it.from == from)
            && it.number(avp::SERVER_ASSIGNMENT_TYPE) == Some(kind)
            && it.text(avp::PUBLIC_IDENTITY) == Some(&identity)
    })?;
    core.expect_result(request, code)
}

/// The answer has the user's profile, and the contact of their phone.
fn check_restored(core: &Core, answer: &Seen, user: Party) -> Result<()> {
    ensure!(answer.message().find(avp::USER_DATA).is_some(), "the SAA has no profile");
    let contact = answer
        .message()
        .find(avp::SCSCF_RESTORATION_INFO)
        .and_then(|it| it.members().first(avp::RESTORATION_INFO)?.members().first(avp::CONTACT));
    let contact = String::from_utf8_lossy(contact.context("the SAA has no contact")?.data());
    let address = core.sip_address(user).to_string();
    ensure!(contact.contains(&address), "the SAA has the contact {contact}, not {address}");
    Ok(())
}

/// Kills them, starts them anew, and waits until the I-CSCF would use them.
fn restart_scscfs(core: &mut Core, scscfs: &[Party]) -> Result<()> {
    scscfs.iter().try_for_each(|scscf| core.signal(scscf, SIGKILL))?;
    scscfs.iter().try_for_each(|scscf| await_state(core, "icscf", scscf, "down"))?;
    scscfs.iter().try_for_each(|scscf| core.start_party(scscf))?;
    scscfs.iter().try_for_each(|scscf| await_state(core, "icscf", scscf, "up"))
}

fn await_state(core: &mut Core, watcher: Party, scscf: Party, state: &str) -> Result<()> {
    let line = format!("{} of pool {watcher}/scscfs is {state}", core.sip_address(scscf));
    core.await_log(watcher, &line)?;
    core.note(format!("{watcher} finds {scscf} {state}"));
    Ok(())
}

/// The URI in this header of the last 200 that the phone got to a REGISTER.
fn granted(core: &Core, phone: Party, header: &str) -> Result<String> {
    let is_it = |it: &&Seen<Sip>| it.to == phone && it.code() == Some(200);
    let ok = core.sip.iter().filter(is_it).rfind(|it| it.method() == "REGISTER");
    let uri = ok.and_then(|ok| Some(ok.uris(header).first()?.to_string()));
    uri.with_context(|| format!("{phone} was given no {header}"))
}

/// Those of the scene so far.
fn sent_by(core: &Core, party: Party, method: &str) -> Vec<Seen<Sip>> {
    Vec::from_iter(core.requests(method).into_iter().filter(|it| it.from == party))
}

/// The response to the phone's first INVITE of the scene.
fn expect_outcome(core: &mut Core, phone: Party, code: u16) -> Result<Seen<Sip>> {
    let invite = core.sent("INVITE", phone, |it| it.from == phone)?;
    core.expect_response(&invite, code)
}

fn check_trigger(message: &Seen<Sip>) -> Result<()> {
    ensure!(
        message.header("Content-Type") == Some(TRIGGER_CONTENT_TYPE)
            && message.message().body() == TRIGGER_BODY.as_bytes(),
        "the {} to {} does not ask for a registration",
        message.label(),
        message.to
    );
    Ok(())
}

/// The phone has made one registration, which `scscf` challenged, and then one more INVITE.
fn check_redialled(core: &mut Core, phone: Party, scscf: Party) -> Result<()> {
    let [registers, invites] = ["REGISTER", "INVITE"].map(|it| sent_by(core, phone, it));
    let ([first, second], [_, again]) = (&registers[..], &invites[..]) else {
        anyhow::bail!("{phone} sent {} REGISTERs and {} INVITEs", registers.len(), invites.len());
    };
    core.expect_response(first, 401)?;
    let ok = core.expect_response(second, 200)?;
    ensure!(ok.place < again.place, "{phone} called again before it was registered");
    core.expect_hss(scscf, "MAR", result::SUCCESS).map(drop)
}

fn check_undisturbed(core: &Core, phone: Party) -> Result<()> {
    let (registers, invite) = (sent_by(core, phone, "REGISTER"), core.requests("INVITE").pop());
    let is_later = |it: &Seen<Sip>| invite.as_ref().is_some_and(|last| last.place < it.place);
    ensure!(registers.iter().all(is_later), "{phone} had to register first");
    Ok(())
}

/// Who sent the scene's first such message.
fn check_author(core: &Core, wanted: Party, is_it: impl Fn(&Seen<Sip>) -> bool) -> Result<()> {
    let first = core.sip.iter().find(|it| it.place >= core.scene && is_it(it));
    let found = first.map(|it| it.from);
    ensure!(found == Some(wanted), "it came from {found:?}, not from {wanted}");
    Ok(())
}
