//! Two proxies serve one name. Every client and instance has a connection to each, and uses both.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::avp;
use nix::sys::signal::Signal::{SIGKILL, SIGSTOP};

use super::Drill;
use super::checks::{check_hidden, expect_text, pending};
use super::script::{self, Script};
use super::seen::{Party, Seen};
use super::stage::{Stage, host};
use crate::diameter::HSS;
use crate::rig;

const CLIENT: Party = "scscf";
const PROXIES: [Party; 2] = ["dra1", "dra2"];
const INSTANCES: [Party; 2] = ["hss1", "hss2"];
const SENDERS: [Party; 3] = [CLIENT, "hss1", "hss2"];
/// So that the proxy dies with requests beyond it too, whose answers have no way back.
const MANNER: &str = "--delay 50ms";

pub const DRILL: Drill = Drill {
    name: "proxy-redundancy",
    outcome: "one of two proxies dies under load, and nothing is lost in either direction",
    parties: &[CLIENT, "dra1", "dra2", "hss1", "hss2"],
    play,
};

fn play(stage: &mut Stage) -> Result<()> {
    set_up(stage)?;
    let mut load = Load { script: Script::new(stage), sent: 0 };
    load.script.draw_next(2);
    load.until(stage, "both proxies to serve", |new| PROXIES.iter().all(|it| serves(it, new)))?;

    // Frozen for a moment first, so that it is sure to die with requests of each sender unread.
    stage.signal("dra1", SIGSTOP)?;
    load.until(stage, "requests to be pending", |new| {
        let is_unread =
            |it: &Seen| !new.iter().any(|out| out.from == "dra1" && out.id() == it.id());
        let unread = |from| {
            new.iter().filter(move |it| {
                (it.from, it.to) == (from, "dra1") && it.is_request() && is_unread(it)
            })
        };
        SENDERS.iter().all(|&sender| unread(sender).count() >= 3)
    })?;
    stage.signal("dra1", SIGKILL)?;
    load.until(stage, "the other proxy to serve", |new| serves("dra2", new))?;
    rig::wait_for("an answer to every request", || {
        let requests = by_request(stage.watch()?);
        let answered = requests.values().filter(|story| answers_to_sender(story).next().is_some());
        Ok((answered.count() == load.sent as usize).then_some(()))
    })?;

    let (stranded, requests) = (pending(&stage.wire, "dra1"), by_request(&stage.wire));
    let mut repeated = Vec::new();
    for (id, story) in &requests {
        if check_story(story, stranded.contains(id))? > 1 {
            repeated.push(*id);
        }
    }
    for sender in SENDERS {
        let mut own = repeated.iter().chain(&stranded).filter(|id| requests[id][0].from == sender);
        own.next().into_iter().for_each(|&id| load.script.draw(id));
    }
    stage.note(format!(
        "{} requests succeeded, each once; {} failed over, and {} of those arrived twice",
        load.sent,
        stranded.len(),
        repeated.len()
    ));
    check_hidden(stage, &INSTANCES)
}

fn set_up(stage: &mut Stage) -> Result<()> {
    INSTANCES.iter().try_for_each(|instance| stage.start_server(instance, MANNER))?;
    let mut instances = INSTANCES.map(|instance| (instance, ""));
    for proxy in PROXIES {
        let node = script::node(stage, proxy, &[(CLIENT, "")], "");
        let config = node + &script::pool(stage, HSS, "", &instances);
        script::start_proxy(stage, proxy, &config, &INSTANCES)?;
        // The order in a file must not change where a user goes.
        instances.reverse();
    }
    stage.start_client(CLIENT, &PROXIES, MANNER)
}

/// Every few milliseconds, a UAR from the client and an RTR from each instance.
struct Load {
    script: Script,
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
            for sender in SENDERS {
                self.sent += 1;
                let request = match sender {
                    CLIENT => self.script.request(sender, Some(HSS), self.sent, |it| it.uar()),
                    _ => self.script.request(sender, Some(&host(CLIENT)), self.sent, |it| it.rtr()),
                };
                stage.order(sender, &request)?;
            }
            Ok(())
        })
    }
}

/// Whether `proxy` has brought every sender some answers.
fn serves(proxy: Party, wire: &[Seen]) -> bool {
    let answers =
        |to| wire.iter().filter(move |it| (it.from, it.to) == (proxy, to) && it.is_answer());
    SENDERS.iter().all(|&sender| answers(sender).count() >= 20)
}

/// Each request's story: all messages with its id, the first being from its sender.
fn by_request(wire: &[Seen]) -> BTreeMap<u32, Vec<&Seen>> {
    let mut stories = BTreeMap::<_, Vec<_>>::new();
    wire.iter()
        .filter(|it| !it.is_base())
        .for_each(|it| stories.entry(it.id()).or_default().push(it));
    stories
}

fn answers_to_sender<'a>(story: &[&'a Seen]) -> impl Iterator<Item = &'a Seen> {
    story.iter().copied().filter(|it| it.to == story[0].from && it.is_answer())
}

/// Returns how often the request arrived at its destination.
fn check_story(story: &[&Seen], was_stranded: bool) -> Result<usize> {
    let (request, id) = (story[0], story[0].id());
    let answers = Vec::from_iter(answers_to_sender(story));
    let labels = Vec::from_iter(answers.iter().map(|answer| answer.label()));
    ensure!(matches!(answers[..], [only] if only.is_success()), "request #{id} got {labels:?}");
    expect_text(answers[0], avp::SESSION_ID, request.text(avp::SESSION_ID).unwrap_or_default())?;

    let is_delivery = |it: &&&Seen| PROXIES.contains(&it.from) && it.is_request();
    let deliveries = Vec::from_iter(story.iter().filter(is_delivery));
    let as_hss = if request.from == CLIENT { answers[0] } else { deliveries[0] };
    expect_text(as_hss, avp::ORIGIN_HOST, HSS)?;
    let has_t = deliveries.iter().any(|it| it.from == "dra2" && it.is_moved());
    ensure!(has_t || !was_stranded, "request #{id} did not pass dra2 with the T flag");
    // Only the peer that has seen the first copy can tell that the second is one.
    let marks = |it: &Seen| (it.to, it.text(avp::SESSION_ID).map(str::to_owned));
    let are_alike = deliveries.iter().all(|it| marks(it) == marks(deliveries[0]));
    ensure!(are_alike, "the proxies passed #{id} on to different peers, or in different sessions");
    Ok(deliveries.len())
}
