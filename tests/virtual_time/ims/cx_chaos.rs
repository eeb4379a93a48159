//! Registrations go on while the proxy and the HSSs crash, freeze and return.

use super::rig::*;

const VICTIMS: [&str; 3] = ["dra", "hss1", "hss2"];

fn register(world: &mut World, call_id: &str) {
    let request = Sip::request("REGISTER", PCSCF, call_id).with_uri("sip:ims.test");
    let request =
        request.with("To", "<sip:alice@ims.test>").with("P-Visited-Network-ID", "ims.test");
    world.send(PCSCF, ICSCF, &request);
}

/// Returns each REGISTER's Call-ID and final code, in the order in which they came.
fn run(seed: u64) -> Vec<(String, String)> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut world = Core::separate(rng.usize(1..=3)).without("pcscf").start();
    world.provision("add alice --password secret");
    for step in 0..60 {
        register(&mut world, &step.to_string());
        let victim = VICTIMS[rng.usize(..3)];
        match rng.u8(..16) {
            0 => world.crash(victim),
            1 | 2 => world.set_frozen(victim, true),
            3 | 4 => world.restart(victim),
            5..=8 => world.set_frozen(victim, false),
            _ => {}
        }
        world.advance(ms(rng.u64(..400)));
    }
    VICTIMS.iter().for_each(|victim| world.restart(victim));
    world.advance(secs(10));
    register(&mut world, "last");
    for node in ["icscf", "scscf1", "scscf2", "dra", "hss1", "hss2"] {
        assert_eq!(world.metric(node, "diameter_pending_requests"), 0, "{node}, seed {seed}");
    }
    world.receive(PCSCF).iter().map(|it| (it.get("Call-ID").into(), it.kind().into())).collect()
}

#[test]
fn each_register_gets_one_response_that_lets_the_phone_go_on() {
    let seeds = std::env::var("IMSPLANE_SEEDS").map_or(3, |it| it.parse().unwrap());
    for seed in 0..seeds {
        let mut responses = run(seed);
        assert_eq!(responses.pop().unwrap(), ("last".into(), "401".into()), "seed {seed}");
        let is_fine = |code: &str| ["401", "480"].contains(&code) || code.starts_with('5');
        assert!(responses.iter().all(|it| is_fine(&it.1)), "seed {seed}: {responses:?}");
        let mut steps = Vec::from_iter(responses.iter().map(|it| it.0.parse::<u32>().unwrap()));
        steps.sort_unstable();
        assert_eq!(steps, Vec::from_iter(0..60), "seed {seed}");
    }
}

#[test]
fn a_seed_gives_the_same_run() {
    assert_eq!(run(7), run(7));
}
