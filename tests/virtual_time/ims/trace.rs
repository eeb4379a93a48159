//! One user's trace through a core, held against what crossed the network.

use imsplane::internal::ims::ue::Settings;
use imsplane::internal::trace::api::{Direction, Protocol, Traced};
use imsplane::internal::trace::{caption, mask};

use super::rig::*;
use super::town::Town;
use crate::trace::{start, take};

/// The first user has a SIM.
fn town(core: Core) -> Town {
    let phone = Settings { pcscfs: vec![PCSCF.at], ..Settings::default() };
    Town::new(core.start(), vec![phone; 3], fastrand::Rng::with_seed(0))
}

/// Each calls the next.
fn call_round(town: &mut Town) {
    for caller in 0..3 {
        town.call(caller, (caller + 1) % 3);
        town.run(ms(500), ms(100));
        town.hang_up();
        town.run(ms(500), ms(100));
    }
}

fn has(bytes: &[u8], text: &str) -> bool {
    memchr::memmem::find(bytes, text.as_bytes()).is_some()
}

#[test]
fn each_node_traces_all_that_it_exchanged_about_the_user_and_nothing_else() {
    let mut town = town(Core::separate(2));
    let nodes = ["pcscf", "icscf", "scscf1", "dra"];
    let ids = nodes.map(|node| start(town.world.node(node), "sip:user0@ims.test"));
    town.register_everyone();
    call_round(&mut town);

    let all = &town.world.record.passages;
    let session = |it: &Passage| Some(it.diameter()?.text(avp::SESSION_ID).to_owned());
    let sessions =
        Vec::from_iter(all.iter().filter(|it| has(&it.bytes, "user0@")).flat_map(session));
    for (node, id) in nodes.into_iter().zip(ids) {
        let its_own = all.iter().filter(|it| it.from == node || it.to == node);
        let mut expected = Vec::from_iter(its_own.filter_map(|it| {
            let (protocol, is_hers) = match session(it) {
                Some(session) => (Protocol::Diameter, sessions.contains(&session)),
                None => (Protocol::Sip, has(&it.bytes, "user0@")),
            };
            let mut bytes = it.bytes.clone();
            mask::message(protocol, &mut bytes);
            is_hers.then(|| (it.ends.map(|at| at.port()), bytes.escape_ascii().to_string()))
        }));
        let traced = take(town.world.node(node), id);
        let seen =
            |it: &Traced| ([it.from.port(), it.to.port()], it.data.escape_ascii().to_string());
        let mut found = Vec::from_iter(traced.iter().map(seen));
        found.sort();
        expected.sort();
        assert!(found.len() > 10);
        assert_eq!(found, expected, "{node}");
    }
}

#[test]
fn a_core_in_one_node_shows_its_own_cx_without_keys() {
    let mut town = town(Core::all_in_one(2));
    let id = start(town.world.node("core"), "user0@ims.test");
    for user in 0..3 {
        town.with(user, |ue, now, out| ue.register(now, out));
    }
    town.run(ms(100), ms(100));
    let traced = take(town.world.node("core"), id);
    let inside = Vec::from_iter(traced.iter().filter(|it| it.direction == Direction::Inside));
    let told = inside.iter().map(|it| {
        let [from, to] = [&it.from_role, &it.to_role].map(|it| it.as_deref().unwrap());
        format!("{from} {} {to}", &caption::diameter_label(Msg(it.data.clone()).view())[..3])
    });
    // The second SAR backs up the phone's subscription to its registration.
    assert_eq!(
        Vec::from_iter(told).join(", "),
        "icscf UAR hss, hss UAA icscf, scscf MAR hss, hss MAA scscf, \
         icscf UAR hss, hss UAA icscf, scscf SAR hss, hss SAA scscf, \
         scscf SAR hss, hss SAA scscf"
    );
    let maa = Msg(inside[3].data.clone());
    let vector = maa.view().find(avp::SIP_AUTH_DATA_ITEM).unwrap().members();
    let keys = [avp::SIP_AUTHORIZATION, avp::CONFIDENTIALITY_KEY, avp::INTEGRITY_KEY];
    let keys = keys.map(|key| vector.clone().first(key).unwrap().data());
    assert_eq!(keys.concat(), [b'x'; 40]);
    let with_keys = traced.iter().filter(|it| has(&it.data, &format!("ck=\"{}\"", "x".repeat(32))));
    let hops = with_keys.map(|it| [it.from, it.to]);
    assert!(hops.eq([[SCSCF1.at, ICSCF.at], [ICSCF.at, PCSCF.at]]));
}
