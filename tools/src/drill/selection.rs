//! Each policy of a pool, by the shares that its instances get.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use super::Drill;
use super::checks::check_hidden;
use super::script::{self, Build, Script, expect_success, shares, state};
use super::seen::Party;
use super::stage::Stage;
use crate::diameter::HSS;
use crate::rig;

const CLIENT: Party = "icscf";
const INSTANCES: [Party; 3] = ["hss1", "hss2", "hss3"];
const ALIKE: [&str; 3] = [""; 3];
const UAR: Build = |it| it.uar();

pub const DRILL: Drill = Drill {
    name: "hss-selection",
    outcome: "the instances' shares follow each policy, and a standby serves only when it must",
    parties: &[CLIENT, "dra", "hss1", "hss2", "hss3"],
    play,
};

fn play(stage: &mut Stage) -> Result<()> {
    let mut script = Script::new(stage);
    let scenes = [rotation, least_outstanding, response_time, reported_load, subscriber, standby];
    scenes.iter().try_for_each(|scene| scene(stage, &mut script))?;
    check_hidden(stage, &INSTANCES)
}

fn rotation(stage: &mut Stage, script: &mut Script) -> Result<()> {
    stage.note("round-robin, with weights of 3, 2 and 1");
    set_up(stage, "round-robin", [", weight = 3", ", weight = 2", ""], ALIKE)?;
    script.draw_next(3);
    let served = script.ask(stage, CLIENT, 0..60, UAR)?;
    expect_shares(stage, &served, [30, 20, 10], 0)
}

fn least_outstanding(stage: &mut Stage, script: &mut Script) -> Result<()> {
    stage.note("least-outstanding: an instance that is stuck gets one request, and no more");
    set_up(stage, "least-outstanding", ALIKE, ALIKE)?;
    stage.signal("hss1", SIGSTOP)?;
    script.draw_next(3);
    let (mut served, mut waiting) = (Vec::new(), Vec::new());
    for user in 0..21 {
        let request = script.send(stage, CLIENT, [user], UAR)?;
        served.push(request[0].to);
        match request[0].to {
            "hss1" => waiting.extend(request),
            _ => expect_success(stage, CLIENT, &request)?,
        }
    }
    expect_shares(stage, &served, [1, 10, 10], 0)?;

    stage.note("with all of them stuck, the queues become level");
    INSTANCES[1..].iter().try_for_each(|instance| stage.signal(instance, SIGSTOP))?;
    waiting.extend(script.send(stage, CLIENT, 0..11, UAR)?);
    expect_shares(stage, &Vec::from_iter(waiting.iter().map(|it| it.to)), [4, 4, 4], 0)?;
    INSTANCES.iter().try_for_each(|instance| stage.signal(instance, SIGCONT))?;
    expect_success(stage, CLIENT, &waiting)
}

fn response_time(stage: &mut Stage, script: &mut Script) -> Result<()> {
    stage.note("response-time, with answers that take 200, 100 and 50 ms");
    set_up(stage, "response-time", ALIKE, ["--delay 200ms", "--delay 100ms", "--delay 50ms"])?;
    // A stall of the machine makes all look alike for a round or two.
    let (wanted, margin) = ([10, 20, 40], 4);
    let served = rig::wait_for("the shares to settle", || {
        let served = script.ask(stage, CLIENT, 0..70, UAR)?;
        Ok(are_near(&served, wanted, margin).then_some(served))
    })?;
    expect_shares(stage, &served, wanted, margin)
}

fn reported_load(stage: &mut Stage, script: &mut Script) -> Result<()> {
    stage.note("load, with reports of 15%, 75% and 60% to spare");
    set_up(stage, "load", ALIKE, ["--spare 9830", "--spare 49151", "--spare 39321"])?;
    let mut heard = Vec::new();
    rig::wait_for("a report from each instance", || {
        heard.extend(script.ask(stage, CLIENT, [0], UAR)?);
        Ok((!shares(INSTANCES, &heard).contains(&0)).then_some(()))
    })?;
    let served = script.ask(stage, CLIENT, 0..100, UAR)?;
    expect_shares(stage, &served, [10, 50, 40], 2)
}

fn subscriber(stage: &mut Stage, script: &mut Script) -> Result<()> {
    const USERS: std::ops::Range<u32> = 0..60;
    stage.note("subscriber: each user's UAR, SAR and LIR, which has only a number, go one way");
    set_up(stage, "subscriber", ALIKE, ALIKE)?;
    let kinds: [Build; 3] = [UAR, |it| it.sar(), |it| it.lir()];
    let mut homes = Vec::new();
    for kind in kinds {
        script.draw_next(1);
        let served = script.ask(stage, CLIENT, USERS, kind)?;
        ensure!(homes.is_empty() || served == homes, "users went to {homes:?}, then {served:?}");
        homes = served;
    }
    expect_shares(stage, &homes, [20, 20, 20], 10)?;

    stage.signal("hss3", SIGKILL)?;
    stage.expect_log("dra", &state("hss3", "down"))?;
    let served = script.ask(stage, CLIENT, USERS, UAR)?;
    let moved = Vec::from_iter(homes.iter().zip(&served).filter(|(home, now)| home != now));
    ensure!(moved.iter().all(|(home, _)| **home == "hss3"), "users moved needlessly: {moved:?}");
    stage.note(format!("its {} users have moved, and no others", moved.len()));
    Ok(())
}

fn standby(stage: &mut Stage, script: &mut Script) -> Result<()> {
    stage.note("priorities of 0, 1 and 2");
    set_up(stage, "round-robin", ["", ", priority = 1", ", priority = 2"], ALIKE)?;
    let mut expect = |stage: &mut Stage, wanted| {
        script.draw_next(1);
        let served = script.ask(stage, CLIENT, 0..10, UAR)?;
        expect_shares(stage, &served, wanted, 0)
    };
    expect(stage, [10, 0, 0])?;
    for (active, wanted) in [("hss1", [0, 10, 0]), ("hss2", [0, 0, 10])] {
        stage.signal(active, SIGKILL)?;
        stage.expect_log("dra", &state(active, "down"))?;
        expect(stage, wanted)?;
    }
    stage.start_server("hss1", "")?;
    stage.expect_log("dra", &state("hss1", "up"))?;
    expect(stage, [10, 0, 0])
}

/// Starts every party afresh. Each instance has its keys at the proxy, and its own manner.
fn set_up(stage: &mut Stage, select: &str, keys: [&str; 3], manners: [&str; 3]) -> Result<()> {
    stage.end("dra");
    INSTANCES.iter().zip(manners).try_for_each(|(it, manner)| stage.start_server(it, manner))?;
    let instances = Vec::from_iter(INSTANCES.into_iter().zip(keys));
    let pool = script::pool(stage, HSS, &format!("select = '{select}'"), &instances);
    let config = script::node(stage, "dra", &[(CLIENT, "")], "") + &pool;
    script::start_proxy(stage, "dra", &config, &INSTANCES)?;
    stage.start_client(CLIENT, &["dra"], "")
}

fn are_near(served: &[Party], wanted: [usize; 3], margin: usize) -> bool {
    shares(INSTANCES, served).iter().zip(wanted).all(|(got, wanted)| got.abs_diff(wanted) <= margin)
}

fn expect_shares(
    stage: &mut Stage,
    served: &[Party],
    wanted: [usize; 3],
    margin: usize,
) -> Result<()> {
    let got @ [first, second, third] = shares(INSTANCES, served);
    stage.note(format!("the instances got {first}, {second} and {third}"));
    ensure!(are_near(served, wanted, margin), "the shares are {got:?}, not {wanted:?} ± {margin}");
    Ok(())
}
