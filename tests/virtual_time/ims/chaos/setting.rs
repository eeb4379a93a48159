//! The core and the phones of one seed.

use imsplane::internal::ims::ue::Settings;

use super::*;
use crate::ims::town::EXPIRES;

pub const USERS: usize = 3;
/// Its place among the agents, after the users.
pub const GATEWAY: usize = USERS;

/// Everyone is attached and registered. With it comes whether an S-CSCF holds a call while its
/// callee attaches again.
pub fn town(seed: u64, moves_users: bool, is_traced: bool) -> (Town, bool) {
    let (mut random, mut world) = (fastrand::Rng::with_seed(seed), World::new());
    world.record.is_off = !is_traced;
    let (core, keys, holds_calls) = core(&mut random, moves_users);
    let phones = Vec::from_iter((0..USERS).map(|_| phone(&mut random, moves_users)));
    let mut town = Town::new(core.start_in(world), phones, random);
    town.is_traced = is_traced;
    town.say(&keys.join("; "));
    if moves_users {
        (0..USERS).for_each(|user| report_to_cfd(&town.world, user));
        // An INVITE with Replaces seeks whoever is in a call.
        town.agents.iter_mut().for_each(|agent| agent.was_sought = true);
    }
    town.register_everyone();
    (town, holds_calls)
}

fn phone(random: &mut fastrand::Rng, moves_users: bool) -> Settings {
    let mut pcscfs = vec![PCSCF.at, PCSCF2.at];
    random.shuffle(&mut pcscfs);
    Settings {
        pcscfs,
        expires: EXPIRES,
        subscribes: random.bool(),
        retry: secs(2),
        patience: Some(secs(2)),
        seed: random.u64(..),
        lcf: (moves_users && random.u8(..5) > 0).then(lcf),
        ..Settings::default()
    }
}

/// Each seed has its own choice of procedures. With it come their keys, and whether calls are held.
fn core(random: &mut fastrand::Rng, moves_users: bool) -> (Core, [String; 2], bool) {
    let mut pick = |choices: &[&'static str]| choices[random.usize(..choices.len())];
    let (hold, trigger) = (pick(&["0s", "5s"]), pick(&["response", "response", "notify"]));
    let lost_caller = pick(&["restore", "restore", "register", "challenge"]);
    let pcscf = pick(&["standard", "uar"]);
    let scscf = format!(
        "hold = '{hold}', trigger = '{trigger}', lost_caller = '{lost_caller}', pcscf = '{pcscf}'"
    );
    let hss = format!(
        "private_uar = true, pcscf = '{}', wait = '{}'",
        pick(&["idr", "clr"]),
        pick(&["0s", "400ms"])
    );
    let small = "message_memory = '1MiB'\nmax_transactions = 256";
    let core = Core::separate([1, 1, 1, 2][random.usize(..4)])
        .with_second_pcscf()
        .with("diameter", "message_memory = '1MiB'\nmax_pending = 256")
        .with("pcscf", &format!("{small}\nrestoration = {{ trigger = '{trigger}' }}"))
        .with("icscf", small)
        .with("scscf", &format!("{small}\nrestoration = {{ {scscf} }}"))
        .with("hss", &format!("restoration = {{ {hss} }}"));
    let core = if moves_users { core.with_transfer() } else { core };
    (core, [scscf, hss], hold != "0s")
}
