//! An operator who moves users at random while the faults last, and what must hold of that.

use imsplane::internal::ims::transfer::api::{Amount, NewOrder, Reason, Refusal, Share};
use imsplane::internal::ims::ue::Ue;

use super::setting::USERS;
use super::*;

const SOURCES: [&str; 5] = ["pcscf", "pcscf2", "pcscf3", "scscf1", "scscf2"];

pub fn give_one(town: &mut Town, cfs: Option<&str>) {
    let Some(desk) = cfs.map(|name| town.world.desk(name)) else { return };
    let (now, random) = (town.world.unix_time(), &mut town.random);
    let [from, other] = [(); 2].map(|()| SOURCES[random.usize(..SOURCES.len())].to_owned());
    let terms = NewOrder { from, idle_first: Some(random.bool()), ..NewOrder::default() };
    let outcome = match random.u8(..8) {
        0..3 => desk.order(now, terms),
        3 | 4 => desk.order(now, NewOrder { drain: true, ..terms }),
        5 => {
            let to = vec![Share { node: other, amount: Some(Amount::Users(1)) }];
            desk.order(now, NewOrder { to, ..terms })
        }
        6 => desk.cancel(random.u64(1..4)),
        _ => return drop(desk.enable_node(now, &other)),
    };
    assert!(!matches!(outcome, Err(Refusal::Store(_))), "{outcome:?}");
    if let Ok(order) = outcome {
        town.say(&format!("{order:?}"));
    }
}

pub fn each_ends_with_a_true_account(town: &mut Town) {
    let desk = town.world.desk("cfs");
    let have_ended = |_: &Town| desk.orders().unwrap().iter().all(|it| !it.state.is_open());
    for _ in 0..60 {
        town.run(if have_ended(town) { ms(0) } else { secs(3) }, ms(250));
    }
    for order in desk.orders().unwrap() {
        let account = desk.account(order.id, "", 100).unwrap();
        let stayed = account.iter().filter(|it| it.reason != Reason::CallsLeft).count() as u64;
        let moved = order.to.iter().map(|it| it.moved).sum();
        assert!(!order.state.is_open(), "{order:?}");
        assert_eq!((order.moved, order.stayed), (moved, stayed), "{order:?} {account:?}");
    }
    SOURCES.iter().for_each(|it| _ = desk.enable_node(town.world.unix_time(), it).unwrap());
    // What the HSS has reserved is forgotten.
    town.run(secs(20), secs(1));
}

/// A third-party REGISTER may have been lost, so it is judged after a refresh.
pub fn the_cfd_comes_to_agree(town: &mut Town) {
    (0..USERS).for_each(|user| town.with(user, Ue::register));
    town.run(secs(1), ms(250));
    for it in town.world.desk("cfs").nodes(town.world.unix_time()).unwrap() {
        let (place, phones) = (it.node.place(), town.agents[..USERS].iter());
        let there = phones.filter_map(|it| it.ue.binding());
        let there =
            there.filter(|it| it.path.contains(&place) || it.service_route.contains(&place));
        assert_eq!(it.users, there.count() as u64, "{it:?}");
    }
}

pub fn nothing_is_left(town: &Town) {
    let nodes = town.world.desk("cfs").nodes(town.world.unix_time()).unwrap();
    assert!(nodes.iter().all(|it| it.users == 0), "{nodes:?}");
    let tables =
        [("cfd", "sip_transactions"), ("cfs", "cfs_open_moves"), ("cfs2", "cfs_open_moves")];
    assert_eq!(tables.map(|(node, table)| town.world.metric(node, table)), [0; 3]);
}
