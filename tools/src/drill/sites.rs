//! A database that is spread over sites, with front ends at each.

use std::ops::Range;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use super::Drill;
use super::checks::check_hidden;
use super::script::{self, Script, expect_success, shares, state};
use super::seen::Party;
use super::stage::Stage;
use crate::diameter::HSS;

const INSTANCES: [Party; 4] = ["north1", "north2", "south1", "east1"];
/// The first is in the south. The other is in the west, which has no front end.
const CLIENTS: [Party; 2] = ["icscf-s", "icscf-w"];
const MAX_IN_FLIGHT: usize = 8;

const TABLE: &str = "imsi,site\n0010100000001*,north\n0010100000002*,east\n";
const NORTHERN: Range<u32> = 100..106;
const EASTERN: Range<u32> = 200..206;
const UNLISTED: Range<u32> = 300..306;

pub const DRILL: Drill = Drill {
    name: "hss-sites",
    outcome: "a request goes to its user's site, or the nearest, and leaves it only if it must",
    parties: &["icscf-s", "icscf-w", "dra", "north1", "north2", "south1", "east1"],
    play,
};

fn play(stage: &mut Stage) -> Result<()> {
    set_up(stage)?;
    let (script, [south, west]) = (&mut Script::new(stage), CLIENTS);

    stage.note("a user's data is in the north or in the east, whoever asks");
    for client in CLIENTS {
        expect(stage, script, client, NORTHERN, [3, 3, 0, 0])?;
        expect(stage, script, client, EASTERN, [0, 0, 0, 6])?;
    }
    stage.note("of other users nothing is known: each client is served at the site nearest to it");
    expect(stage, script, south, UNLISTED, [0, 0, 6, 0])?;
    expect(stage, script, west, UNLISTED, [0, 0, 0, 6])?;

    stage.note(format!("the north fills up: each front end may have {MAX_IN_FLIGHT} requests"));
    INSTANCES[..2].iter().try_for_each(|instance| stage.signal(instance, SIGSTOP))?;
    let held =
        script.send(stage, south, NORTHERN.cycle().take(2 * MAX_IN_FLIGHT), |it| it.uar())?;
    ensure!(held.iter().all(|it| it.to.starts_with("north")), "a request left before it was full");
    expect(stage, script, south, NORTHERN, [0, 0, 6, 0])?;
    INSTANCES[..2].iter().try_for_each(|instance| stage.signal(instance, SIGCONT))?;
    expect_success(stage, south, &held)?;
    expect(stage, script, south, NORTHERN, [3, 3, 0, 0])?;

    kill(stage, "north1")?;
    expect(stage, script, south, NORTHERN, [0, 6, 0, 0])?;
    kill(stage, "north2")?;
    expect(stage, script, south, NORTHERN, [0, 0, 6, 0])?;
    expect(stage, script, west, NORTHERN, [0, 0, 0, 6])?;

    stage.start_server("north1", "")?;
    stage.expect_log("dra", &state("north1", "up"))?;
    expect(stage, script, south, NORTHERN, [6, 0, 0, 0])?;
    kill(stage, "east1")?;
    stage.note("the north is the next nearest to the west");
    expect(stage, script, west, UNLISTED, [6, 0, 0, 0])?;
    check_hidden(stage, &INSTANCES)
}

fn set_up(stage: &mut Stage) -> Result<()> {
    INSTANCES.iter().try_for_each(|instance| stage.start_server(instance, ""))?;
    let keys = format!("subscribers = '{}'\nsites.west = ['east', 'north']", stage.file(TABLE)?);
    let clients = [(CLIENTS[0], ", site = 'south'"), (CLIENTS[1], ", site = 'west'")];
    let node = script::node(stage, "dra", &clients, &keys);

    let sites = INSTANCES.map(|it| format!(", site = '{}'", it.trim_end_matches(char::is_numeric)));
    let instances = Vec::from_iter(INSTANCES.into_iter().zip(sites.iter().map(String::as_str)));
    let keys = format!("select = 'round-robin'\nmax_in_flight = {MAX_IN_FLIGHT}");
    let config = node + &script::pool(stage, HSS, &keys, &instances);
    script::start_proxy(stage, "dra", &config, &INSTANCES)?;
    CLIENTS.iter().try_for_each(|client| stage.start_client(client, &["dra"], ""))
}

fn kill(stage: &mut Stage, instance: Party) -> Result<()> {
    stage.signal(instance, SIGKILL)?;
    stage.expect_log("dra", &state(instance, "down"))
}

fn expect(
    stage: &mut Stage,
    script: &mut Script,
    client: Party,
    users: Range<u32>,
    wanted: [usize; 4],
) -> Result<()> {
    script.draw_next(1);
    let served = script.ask(stage, client, users.clone(), |it| it.uar())?;
    let is_right = shares(INSTANCES, &served) == wanted;
    ensure!(is_right, "{client}'s requests about the users {users:?} went to {served:?}");
    Ok(())
}
