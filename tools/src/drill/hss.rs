//! One logical HSS: clients know one name, and the proxy hides the instances behind it.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, ensure};
use imsplane::internal::wire::diameter::{avp, flag, result};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use super::Drill;
use super::checks::{check_hidden, check_unchanged, expect_text, pending};
use super::script::{self, Build, build, state};
use super::seen::{Party, Seen};
use super::stage::{Stage, host};
use crate::diameter::{self, HSS};
use crate::rig;

const INSTANCES: [Party; 2] = ["hss1", "hss2"];
/// Twice the default, since a stand-in on a busy machine may be slow.
const ANSWER_TIMEOUT: &str = "1s";

pub const PROXY: Drill = Drill {
    name: "hss-proxy",
    outcome: "a client reaches every instance under one name, which it can learn from an answer",
    parties: &["icscf", "dra", "hss1", "hss2"],
    play: proxy,
};

pub const FAILOVER: Drill = Drill {
    name: "hss-failover",
    outcome: "each request gets one answer while instances die, hang and come back",
    parties: &["icscf", "dra", "hss1", "hss2"],
    play: failover,
};

pub const INITIATED: Drill = Drill {
    name: "hss-initiated",
    outcome: "an instance's own request reaches its client, and the answer returns to it",
    parties: &["scscf1", "scscf2", "mme", "dra", "hss1", "hss2"],
    play: initiated,
};

fn proxy(stage: &mut Stage) -> Result<()> {
    set_up(stage, &["icscf"])?;

    stage.note("the client names only the realm");
    let (_, answer) = ask(stage, 1, None)?;
    let learned = answer.text(avp::ORIGIN_HOST).context("the answer has no Origin-Host")?;

    stage.note(format!("it has learned {learned}, and asks about more users"));
    let mut unused = HashSet::from(INSTANCES);
    for id in 2..64 {
        let (forwarded, _) = ask(stage, id, Some(learned))?;
        expect_text(&forwarded, avp::DESTINATION_HOST, &host(forwarded.to))?;
        if unused.remove(forwarded.to) && unused.is_empty() {
            return check_hidden(stage, &INSTANCES);
        }
    }
    anyhow::bail!("no request reached {unused:?}")
}

/// Plays one UAR. Returns it as an instance got it, and the answer as the client did.
fn ask(stage: &mut Stage, id: u32, to: Option<&str>) -> Result<(Seen, Seen)> {
    let request = stage.send("icscf", "dra", &build("icscf", to, id, |it| it.uar()))?;
    let forwarded = stage.expect("the request to be forwarded", |it| {
        it.from == "dra" && it.is_request() && it.id() == id
    })?;
    expect_text(&forwarded, avp::ROUTE_RECORD, &host("icscf"))?;
    check_unchanged(&request, &forwarded, &[avp::DESTINATION_HOST, avp::ROUTE_RECORD])?;

    let (given, answer) = (stage.expect_answer(&forwarded)?, stage.expect_answer(&request)?);
    ensure!(answer.is_success(), "the client got {}", answer.label());
    expect_text(&answer, avp::ORIGIN_HOST, HSS)?;
    check_unchanged(&given, &answer, &[avp::ORIGIN_HOST])?;
    Ok((forwarded, answer))
}

fn failover(stage: &mut Stage) -> Result<()> {
    set_up(stage, &["icscf"])?;
    for instance in INSTANCES {
        let watchdog = stage.expect("a watchdog", |it| it.to == instance && it.is_watchdog())?;
        stage.expect_answer(&watchdog)?;
    }
    let mut load = Load::default();
    load.until_served_by(stage, "hss1", 20)?;
    load.until_served_by(stage, "hss2", 20)?;

    // Frozen for a moment first, so that it is sure to die with requests pending.
    stage.signal("hss1", SIGSTOP)?;
    load.until(stage, "requests to be pending", |new| pending(new, "hss1").len() >= 5)?;
    stage.signal("hss1", SIGKILL)?;
    load.until_served_by(stage, "hss2", 40)?;
    stage.expect_log("dra", &state("hss1", "down"))?;
    stage.note("hss1 starts again");
    stage.start_server("hss1", "")?;
    load.until_served_by(stage, "hss1", 20)?;
    stage.expect_log("dra", &state("hss1", "up"))?;

    stage.signal("hss2", SIGSTOP)?;
    load.until(stage, "requests to move", |new| {
        new.iter().filter(|it| it.is_moved()).count() >= 5
    })?;
    stage.expect_log("dra", &state("hss2", "down"))?;
    load.until_answered(stage)?;
    let stranded = [pending(&stage.wire, "hss1"), pending(&stage.wire, "hss2")];
    stage.signal("hss2", SIGCONT)?;
    stage.expect_log("dra", &state("hss2", "up"))?;
    load.until_served_by(stage, "hss2", 20)?;
    load.until_answered(stage)?;

    // With no request to time out, only the watchdog can tell.
    stage.signal("hss1", SIGSTOP)?;
    stage.expect_log("dra", &state("hss1", "down"))?;
    stage.signal("hss2", SIGKILL)?;
    stage.expect_log("dra", &state("hss2", "down"))?;
    let last = load.sent + 1;
    let request = stage.send("icscf", "dra", &build("icscf", Some(HSS), last, |it| it.uar()))?;
    let refusal = stage.expect_answer(&request)?;

    let drawn = [Some(1), stranded[0].first().copied(), stranded[1].first().copied(), Some(last)];
    stage.draw_only(move |it| it.is_base() || drawn.contains(&Some(it.id())));
    ensure!(
        refusal.result() == Some(result::UNABLE_TO_DELIVER) && refusal.header().has(flag::ERROR),
        "with no instance left the client got {}",
        refusal.label()
    );
    check_moved(stage, &stranded[0], "hss2")?;
    check_moved(stage, &stranded[1], "hss1")?;
    load.check_one_answer_each(stage)?;
    let moved = stage.wire.iter().filter(|it| it.is_moved()).count();
    stage.note(format!("{} requests succeeded, each once; {moved} of them were moved", load.sent));
    check_hidden(stage, &INSTANCES)
}

fn initiated(stage: &mut Stage) -> Result<()> {
    set_up(stage, &["scscf1", "scscf2", "mme"])?;
    let requests: [(Party, Party, Build); 3] = [
        ("hss1", "scscf1", |it| it.rtr()),
        ("hss2", "scscf2", |it| it.ppr()),
        ("hss2", "mme", |it| it.clr()),
    ];
    for (id, (instance, client, kind)) in (1..).zip(requests) {
        let request =
            stage.send(instance, "dra", &build(instance, Some(&host(client)), id, kind))?;
        let delivered = stage.expect("the request to be forwarded", |it| {
            it.from == "dra" && it.is_request() && it.header().command == request.header().command
        })?;
        ensure!(delivered.to == client, "{} went to {}", request.label(), delivered.to);
        expect_text(&delivered, avp::ORIGIN_HOST, HSS)?;
        check_unchanged(
            &request,
            &delivered,
            &[avp::ORIGIN_HOST, avp::SESSION_ID, avp::ROUTE_RECORD],
        )?;

        let (given, answer) = (stage.expect_answer(&delivered)?, stage.expect_answer(&request)?);
        ensure!(answer.is_success(), "{instance} got {}", answer.label());
        expect_text(&answer, avp::SESSION_ID, request.text(avp::SESSION_ID).unwrap_or_default())?;
        check_unchanged(&given, &answer, &[avp::SESSION_ID])?;
    }
    check_hidden(stage, &INSTANCES)
}

/// A UAR from the I-CSCF every few milliseconds, each about another user.
#[derive(Default)]
struct Load {
    sent: u32,
}

impl Load {
    fn until(
        &mut self,
        stage: &mut Stage,
        what: &str,
        done: impl Fn(&[Seen]) -> bool,
    ) -> Result<()> {
        script::send_until(stage, what, done, |stage| {
            self.sent += 1;
            stage.order("icscf", &build("icscf", Some(HSS), self.sent, |it| it.uar()))
        })
    }

    /// Runs until `instance` has answered so many requests that are yet to be sent.
    fn until_served_by(&mut self, stage: &mut Stage, instance: Party, count: usize) -> Result<()> {
        let earlier = self.sent;
        let is_served = |it: &&Seen| it.from == instance && it.is_answer() && it.id() > earlier;
        let what = format!("{instance} to serve");
        self.until(stage, &what, |new| new.iter().filter(is_served).count() >= count)
    }

    /// Sends nothing meanwhile.
    fn until_answered(&self, stage: &mut Stage) -> Result<()> {
        rig::wait_for("an answer to every request", || {
            Ok((answers_to_client(stage.watch()?).len() == self.sent as usize).then_some(()))
        })
    }

    fn check_one_answer_each(&self, stage: &Stage) -> Result<()> {
        let answers = answers_to_client(&stage.wire);
        for id in 1..=self.sent {
            let answers = answers.get(&id).map_or(&[][..], Vec::as_slice);
            let is_right = |it: &Seen| it.is_success() && it.header().hop_by_hop == id;
            let labels: Vec<_> = answers.iter().map(|answer| answer.label()).collect();
            ensure!(matches!(answers, [only] if is_right(only)), "request #{id} got {labels:?}");
        }
        Ok(())
    }
}

fn set_up(stage: &mut Stage, clients: &[Party]) -> Result<()> {
    INSTANCES.iter().try_for_each(|instance| stage.start_server(instance, ""))?;
    let hosts = INSTANCES.map(host);
    let instances = [0, 1].map(|index| (&*hosts[index], stage.diameter_address(INSTANCES[index])));
    let config = diameter::proxy_config(stage.diameter_address("dra"), &instances, ANSWER_TIMEOUT);
    stage.start_node("dra", &config)?;
    INSTANCES.iter().try_for_each(|instance| stage.expect_log("dra", &state(instance, "up")))?;
    clients.iter().try_for_each(|client| stage.start_client(client, &["dra"], ""))
}

/// By End-to-End id.
fn answers_to_client(wire: &[Seen]) -> HashMap<u32, Vec<&Seen>> {
    let mut answers = HashMap::<_, Vec<_>>::new();
    for answer in wire.iter().filter(|it| it.to == "icscf" && it.is_answer()) {
        answers.entry(answer.id()).or_default().push(answer);
    }
    answers
}

fn check_moved(stage: &Stage, stranded: &[u32], to: Party) -> Result<()> {
    ensure!(!stranded.is_empty(), "no request had to move to {to}");
    for &id in stranded {
        let is_it = |it: &&Seen| it.to == to && it.is_request() && it.id() == id;
        let again = stage.wire.iter().rfind(is_it);
        ensure!(
            again.is_some_and(Seen::is_moved),
            "request #{id} did not reach {to} with the T flag"
        );
    }
    Ok(())
}
