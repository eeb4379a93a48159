//! Moving users between CSCFs: the library's phones, a whole core, a CFD and two CFSs.

mod automatic;
mod crowds;
mod damage;
mod devices;
mod failures;
mod locations;
mod orders;
mod roaming;

use std::collections::BTreeMap;
use std::ops::Range;

use imsplane::internal::ims::transfer::api::*;
use imsplane::internal::ims::ue::{End, Event, Settings, Ue};

use super::rig::*;
use super::town::{Town, uri};
use crate::hss::store::{Store, on_both_stores};

fn core() -> Core {
    Core::separate(1).with_second_pcscf().with_transfer()
}

/// It has an LCF, and starts at the first P-CSCF.
fn phone() -> Settings {
    Settings {
        pcscfs: vec![PCSCF.at, PCSCF2.at],
        patience: Some(secs(2)),
        lcf: Some(lcf()),
        ..Settings::default()
    }
}

fn stock_phone() -> Settings {
    Settings { lcf: None, ..phone() }
}

/// Everyone is registered at `scscf1`, and `cfs` has the lease.
fn town(core: Core, phones: Vec<Settings>) -> Town {
    town_in(World::new(), core, phones)
}

fn town_in(world: World, core: Core, phones: Vec<Settings>) -> Town {
    let mut town = Town::new(core.start_in(world), phones, fastrand::Rng::with_seed(0));
    (0..town.users()).for_each(|user| report_to_cfd(&town.world, user));
    town.register_everyone();
    town.run(secs(1), ms(50));
    town.world.record.clear();
    town
}

fn town_on(store: &Store, phones: Vec<Settings>) -> Town {
    town_in(World::on(&store.location), core(), phones)
}

/// Where the users of [`invent_users`] have their phones.
const INVENTED: Peer = Peer::udp([198, 51, 100, 200], 5060);

/// They are in the locations only, and come before the town's own.
fn invent_users(store: &Store, numbers: Range<u32>, pcscf: Peer, has_lcf: bool) {
    let (Range { start, end }, has_lcf) = (numbers, u8::from(has_lcf));
    store.sql(&format!(
        r#"WITH RECURSIVE numbers (n) AS
            (SELECT {start} UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < {end})
        INSERT INTO locations
            (identity, device, pcscf, scscf, network, expires, has_lcf, call_id, cseq, phone)
        SELECT 'sip:' || (100000 + n) || '@ims.test', '?', '{}', 'elsewhere', 'ims.test',
            9000000000000, {has_lcf}, '', 1, '{{"contact":"{}"}}' FROM numbers"#,
        pcscf.at,
        INVENTED.uri()
    ));
}

fn terms(from: &str, to: &[(&str, Option<Amount>)]) -> NewOrder {
    let to = to.iter().map(|&(node, amount)| Share { node: node.into(), amount }).collect();
    NewOrder { from: from.into(), to, ..NewOrder::default() }
}

fn drain(from: &str) -> NewOrder {
    NewOrder { drain: true, ..terms(from, &[]) }
}

impl Town {
    /// Through the standby, which tests leave running.
    fn order(&mut self, terms: NewOrder) -> Result<Order, Refusal> {
        self.world.desk("cfs2").order(self.world.unix_time(), terms)
    }

    #[track_caller]
    fn carry_out(&mut self, terms: NewOrder) -> Order {
        let id = self.order(terms).unwrap().id;
        self.see_out(id)
    }

    #[track_caller]
    fn see_out(&mut self, id: u64) -> Order {
        let desk = self.world.desk("cfs2");
        for _ in 0..600 {
            match desk.find(id) {
                Ok(order) if !order.state.is_open() => return order,
                _ => self.run(ms(200), ms(20)),
            }
        }
        panic!("it does not end: {:?}", desk.find(id));
    }

    fn node(&self, name: &str) -> Node {
        self.nodes().into_iter().find(|it| it.node.name == name).unwrap().node
    }

    fn nodes(&self) -> Vec<NodeStatus> {
        self.world.desk("cfs2").nodes(self.world.unix_time()).unwrap()
    }

    fn account(&self, order: &Order) -> Vec<(String, Reason)> {
        let entries = self.world.desk("cfs2").account(order.id, "", 1000).unwrap();
        entries.into_iter().map(|it| (it.user, it.reason)).collect()
    }

    /// By the phones' own bindings.
    fn users_at(&self, node: Peer) -> Vec<usize> {
        let place = node.at.to_string();
        let is_there = |user: &usize| {
            let binding = self.agents[*user].ue.binding();
            binding.is_some_and(|it| it.path.contains(&place) || it.service_route.contains(&place))
        };
        (0..self.users()).filter(is_there).collect()
    }

    /// By the CFD's records, for the nodes that have any.
    fn census(&self) -> BTreeMap<String, u64> {
        let nodes = self.nodes().into_iter();
        nodes.filter(|it| it.users > 0).map(|it| (it.node.name, it.users)).collect()
    }

    #[track_caller]
    fn connect(&mut self, pairs: &[(usize, usize)]) {
        let calls = Vec::from_iter(pairs.iter().map(|&(from, to)| (from, self.call(from, to))));
        self.run(ms(100), ms(20));
        for (caller, call) in calls {
            assert!(self.agents[caller].events.contains(&Event::Established(call)), "{caller}");
        }
        self.agents.iter_mut().for_each(|agent| agent.events.clear());
    }

    /// No application has heard of its call since it was made, and each BYE arrives.
    #[track_caller]
    fn hang_up_and_see_no_call_dropped(&mut self, pairs: &[(usize, usize)]) {
        pairs.iter().for_each(|&(caller, _)| self.hang_up_at(caller));
        self.run(ms(100), ms(20));
        let heard = |who: usize| {
            Vec::from_iter(self.agents[who].events.iter().filter_map(|event| match event {
                Event::Ended { end, .. } => Some(Some(*end)),
                Event::Incoming { .. } | Event::Established(_) => Some(None),
                _ => None,
            }))
        };
        for &(caller, callee) in pairs {
            let expected = [[Some(End::HungUp(200))], [Some(End::RemoteHungUp)]];
            assert_eq!([heard(caller), heard(callee)], expected, "{caller} and {callee}");
        }
    }

    #[track_caller]
    fn see_that_they_can_call_each_other(&mut self, a: usize, b: usize) {
        for pair in [(a, b), (b, a)] {
            self.connect(&[pair]);
            self.hang_up_and_see_no_call_dropped(&[pair]);
        }
    }
}

fn counts<const N: usize>(nodes: [(&str, u64); N]) -> BTreeMap<String, u64> {
    nodes.into_iter().map(|(name, users)| (name.into(), users)).collect()
}
