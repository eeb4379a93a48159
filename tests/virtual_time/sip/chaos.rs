//! The promise, under random faults and reloads: every request gets its final response, and gets it once.

use std::time::Duration;

use fastrand::Rng;

use super::message::Sip;
use super::world::{ALICE, CAROL, HOPS, Peer, World, pool};
use crate::sim::ms;

/// On TCP, so that it hears each response exactly as often as the proxy decides to send it.
const CALLER: Peer = ALICE.tcp();
const INSTANCES: [Peer; 3] = [HOPS[0], HOPS[1], HOPS[2].tcp()];

fn config(rng: &mut Rng, max_transactions: usize) -> String {
    let select = rng.choice(["call-id", "round-robin", "least-outstanding"]).unwrap();
    let slow_probes = "probe_interval = '2s'\nanswer_timeout = '2s'\n";
    format!(
        "max_transactions = {max_transactions}\n{}select = '{select}'\n{slow_probes}{}{slow_probes}\
         [[sip.route]]\nuri = 'everyone'\nfork = ['core', 'side']",
        pool("core", &INSTANCES[..rng.usize(1..=3)]),
        pool("side", &INSTANCES[rng.usize(..3)..]),
    )
}

fn run(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let max_transactions = rng.choice([16, 1000]).unwrap();
    let world = &mut World::new(&config(rng, max_transactions), rng.usize(1..=4));
    let (mut sent, mut heard) = (Vec::<(Peer, Sip)>::new(), Vec::new());
    for step in 0..400 {
        let instance = rng.choice(INSTANCES).unwrap();
        match rng.u8(..100) {
            ..25 => {
                let (from, method) = (
                    rng.choice([CALLER, CAROL]).unwrap(),
                    rng.choice(["INVITE", "MESSAGE"]).unwrap(),
                );
                let uri = rng.choice(["sip:bob@ims.test", "sip:everyone@ims.test"]).unwrap();
                sent.push((from, Sip::request(method, from, &format!("call{step}")).with_uri(uri)));
                world.send(from, &sent[sent.len() - 1].1);
            }
            25..35 => match rng.choice(&sent) {
                Some((from, invite)) if invite.kind() == "INVITE" && rng.bool() => {
                    world.send(*from, &invite.cancel())
                }
                Some((CAROL, request)) => world.send(CAROL, request),
                _ => {}
            },
            35..80 => {
                // An instance answers anything that it has seen lately, with any code, and again.
                let requests = heard.iter().rev().filter(|(by, _)| INSTANCES.contains(by));
                if let Some((by, request)) = requests.take(20).nth(rng.usize(..20)) {
                    world.respond(
                        *by,
                        request,
                        rng.choice([100, 180, 200, 401, 486, 503, 603]).unwrap(),
                    );
                }
            }
            80..82 => world.kill(instance),
            82..84 => world.answer_probes(instance, None),
            84..92 => world.revive(instance),
            92..94 => world.reload(&config(rng, max_transactions)),
            _ => world.advance(ms(rng.u64(..3000))),
        }
        heard.extend(world.receive_all().into_iter().filter(|(_, it)| it.kind() != "ACK"));
    }
    world.advance(Duration::from_secs(220));
    heard.extend(world.receive_all());

    for (from, request) in &sent {
        let answers = |(to, it): &&(Peer, Sip)| {
            to == from && it.branch() == request.branch() && it.get("CSeq") == request.get("CSeq")
        };
        let codes = heard.iter().filter(answers).map(|(_, it)| it.kind().parse::<u16>().unwrap());
        let finals: Vec<_> = codes.filter(|&code| code >= 200).collect();
        // Every 2xx to an INVITE must reach the caller, even after another response (RFC 3261 16.7).
        let may_follow = |&code| *from == CAROL || (request.kind() == "INVITE" && code == 200);
        assert!(
            !finals.is_empty() && finals[1..].iter().all(may_follow),
            "{finals:?} for {request:?}"
        );
    }
    world.assert_nothing_leaked();
}

#[test]
fn every_request_gets_exactly_one_final_response() {
    let seeds = std::env::var("IMSPLANE_SEEDS").map_or(24, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        run(seed);
    }
}
