//! What must hold once the faults have stopped.

use imsplane::internal::ims::ue::{End, Event, Ue};
use imsplane::internal::metrics;

use super::faults::NODES;
use super::ledger::Ledger;
use super::setting::{GATEWAY, USERS};
use super::*;
use crate::ims::town::EXPIRES;

/// The ends of the names of the gauges that count what a node holds.
const TABLES: [&str; 10] = [
    "_registrations",
    "_users",
    "_open_challenges",
    "_open_visits",
    "_open_restorations",
    "_transactions",
    "_pending_requests",
    "_message_memory_bytes",
    "_pending",
    "_notices_waiting",
];

/// A user's own call would mend what a call to them trips over, and the other way round, so the seed
/// chooses which comes first.
pub fn everyone_can_call_and_be_called(town: &mut Town, holds_calls: bool) {
    let mut calls = Vec::from_iter((0..USERS).map(|user| (user, (user + 1) % USERS)));
    town.random.shuffle(&mut calls);
    calls.insert(0, (GATEWAY, town.random.usize(..USERS)));
    for (caller, callee) in calls {
        // One that is not held is refused, while its callee attaches again.
        let is_made = talk(town, caller, callee) || !holds_calls && talk(town, caller, callee);
        assert!(is_made, "{caller} cannot call {callee}");
    }
}

/// False if the call is refused.
fn talk(town: &mut Town, caller: usize, callee: usize) -> bool {
    let known = [caller, callee].map(|who| town.agents[who].events.len());
    let call = town.call(caller, callee);
    let has = |town: &Town, event: Event| town.agents[caller].events[known[0]..].contains(&event);
    let is_over = |town: &Town| town.agents[caller].ue.calls().all(|it| it != call);
    town.run_until(secs(6), ms(100), |it| has(it, Event::Established(call)) || is_over(it));
    if is_over(town) {
        town.run(secs(1), ms(250));
        return false;
    }
    assert!(has(town, Event::Established(call)), "{caller}'s call to {callee} hangs");
    town.with(caller, |ue, now, out| ue.hang_up(now, call, out));
    town.run_until(secs(2), ms(100), is_over);
    let mut heard = town.agents[callee].events[known[1]..].iter();
    assert!(
        has(town, Event::Ended { call, end: End::HungUp(200) })
            && heard.any(|it| matches!(it, Event::Ended { end: End::RemoteHungUp, .. })),
        "{caller}'s BYE does not reach {callee}"
    );
    true
}

pub fn the_hss_and_the_scscfs_agree(town: &mut Town) {
    // A phone that has been restored is given ten seconds to register.
    town.run(secs(12), secs(6));
    let list = town.world.subscribers.command("list --registered").unwrap();
    assert_eq!(list.lines().skip(1).count(), USERS, "the HSS has\n{list}");
    for (node, at) in [("scscf1", SCSCF1.at), ("scscf2", SCSCF2.at)] {
        let address = at.ip().to_string();
        let held = town.world.metric(node, "scscf_users") as usize;
        assert_eq!(held, list.matches(&address).count(), "users at {node}, and in\n{list}");
        for (user, row) in list.lines().skip(1).enumerate() {
            let route = &town.agents[user].ue.binding().expect("it is registered").service_route;
            assert_eq!(route.contains(&address), row.contains(&address), "{route}, but {row}");
        }
    }
}

/// Some users de-register, and the others' batteries run out.
pub fn nothing_is_left(town: &mut Town) {
    town.hang_up();
    for user in 0..USERS {
        if town.random.u8(..3) == 0 {
            town.with(user, Ue::deregister);
        }
    }
    town.run(secs(40), secs(20));
    town.say("the phones are switched off");
    town.agents.iter_mut().for_each(|agent| agent.is_off = true);
    town.run(secs(EXPIRES.into()), secs(450));
    town.run(secs(120), secs(40));
    for node in NODES {
        let text = metrics::render(&town.world.node(node).node);
        let gauges = text.lines().filter_map(|line| line.split_once(' '));
        let tables =
            Vec::from_iter(gauges.filter(|it| TABLES.iter().any(|end| it.0.ends_with(end))));
        assert!(tables.len() >= 2 && tables.iter().all(|it| it.1 == "0"), "{node} has {tables:?}");
    }
    for user in 0..USERS {
        let state = town.world.subscribers.command(&format!("show user{user}")).unwrap();
        assert!(!state.contains("s-cscf"), "the HSS has\n{state}");
    }
}

pub fn each_request_had_one_answer(town: &Town, ledger: &Ledger) {
    for ((node, sender, request), codes) in &ledger.answers {
        // A proxy passes on a 2xx to an INVITE whatever it has sent before (RFC 3261 16.7).
        let is_late_success = request.contains("INVITE") && codes.contains(&200);
        // A P-CSCF keeps nothing for a phone that it does not know (26.3.2.4), and may come to know it.
        let is_phone = town.agents[..USERS].iter().any(|it| it.at.ip() == *sender);
        let was_stranger = is_phone && matches!(codes[..], [403 | 480 | 504, ..]);
        let most = 1 + usize::from(is_late_success) + usize::from(was_stranger);
        assert!((1..=most).contains(&codes.len()), "{node} answered {request} with {codes:?}");
    }
    for (who, agent) in town.agents.iter().enumerate() {
        let count =
            |is_it: &dyn Fn(&Event) -> bool| agent.events.iter().filter(|it| is_it(it)).count();
        for placed in &agent.placed {
            let ends = count(&|it| matches!(it, Event::Ended { call, .. } if call == placed));
            assert_eq!(ends, 1, "the ends of {who}'s {placed:?}");
        }
        assert_eq!(
            count(&|it| matches!(it, Event::MessageAnswered(_))),
            agent.messages,
            "at {who}"
        );
    }
}
