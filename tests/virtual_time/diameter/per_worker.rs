//! `connection_per_worker`: every worker dials each instance of the pool.

use super::message::*;
use super::world::{ONE, PROXY, Setup, hss_address, with_each_worker_count};
use crate::sim::{Conn, Sim, addr, ms};

struct Network {
    sim: Sim,
    /// Each connection that the instance has, with the requests that it has answered there.
    hss: Vec<(Conn, usize)>,
    clients: Vec<Conn>,
}

fn serve(sim: &mut Sim, hss: &mut Vec<(Conn, usize)>) {
    hss.extend(std::iter::from_fn(|| sim.accept(hss_address(0))).map(|conn| (conn, 0)));
    for (conn, served) in hss {
        for request in messages(&sim.read(*conn)) {
            *served += usize::from(request.header().application == application::CX);
            let answer = request.answer("hss0.ims.test", result::SUCCESS);
            sim.write(*conn, &answer.set(avp::AUTH_APPLICATION_ID, [0xff; 4]).0);
        }
    }
}

impl Network {
    /// With enough clients for every worker to have some.
    fn start(workers: usize) -> Network {
        let config = Setup { pool: "connection_per_worker = true", ..ONE }.config();
        let (mut sim, mut hss) = (Sim::new(&config, workers), Vec::new());
        sim.set_listening(hss_address(0), true);
        serve(&mut sim, &mut hss);
        let join = |n| {
            let conn = sim.connect(addr(&format!("10.1.0.1:{}", 40_000 + n)), addr(PROXY));
            sim.write(conn, &Msg::cer(&format!("cscf{n}.ims.test")).0);
            assert_eq!(Msg(sim.read(conn)).code(), result::SUCCESS);
            conn
        };
        let clients = (0..8 * workers).map(join).collect();
        Network { sim, hss, clients }
    }

    fn everyone_asks(&mut self) {
        self.clients.iter().for_each(|&client| self.sim.write(client, &Msg::uar(0).0));
    }

    #[track_caller]
    fn assert_everyone_is_answered(&mut self) {
        serve(&mut self.sim, &mut self.hss);
        for &client in &self.clients {
            let codes: Vec<_> = messages(&self.sim.read(client)).iter().map(Msg::code).collect();
            assert_eq!(codes, [result::SUCCESS]);
        }
    }

    /// How many messages cross between workers for one request from each client.
    #[track_caller]
    fn crossings(&mut self) -> u64 {
        let before = self.sim.metric("worker_handoffs_total");
        self.everyone_asks();
        self.assert_everyone_is_answered();
        self.sim.metric("worker_handoffs_total") - before
    }

    fn wait(&mut self, millis: u64) {
        self.sim.advance_with(ms(millis), |sim| serve(sim, &mut self.hss));
    }
}

#[test]
fn no_request_crosses_between_workers() {
    with_each_worker_count(|workers| {
        let mut network = Network::start(workers);
        assert_eq!((network.crossings(), network.hss.len()), (0, workers));
        assert!(network.hss.iter().all(|&(_, served)| served > 0));
    });
}

#[test]
fn a_worker_that_loses_its_connection_borrows_the_first_until_it_has_redialled() {
    let mut network = Network::start(4);
    let (lost, _) = network.hss.remove(2);
    network.sim.close(lost);
    assert!(network.crossings() > 0);
    network.wait(150);
    assert_eq!((network.crossings(), network.hss.len()), (0, 4));
    assert!(!network.sim.logged("is down"));
}

#[test]
fn every_connection_returns_after_a_restart_of_the_instance() {
    let mut network = Network::start(4);
    std::mem::take(&mut network.hss).into_iter().for_each(|(conn, _)| network.sim.close(conn));
    assert!(network.sim.logged("is down"));
    network.wait(3000);
    assert_eq!((network.crossings(), network.hss.len()), (0, 4));
}

#[test]
fn connections_that_a_reload_makes_needless_bring_their_answers_before_they_are_closed() {
    let mut network = Network::start(4);
    network.everyone_asks();
    network.sim.begin_reload(&ONE.config()).unwrap();
    let Network { sim, hss, .. } = &mut network;
    for &(conn, _) in &*hss {
        // A server answers a DPR at once, and its other work takes time.
        for request in messages(&sim.read(conn)).iter().rev() {
            sim.write(conn, &request.answer("hss0.ims.test", result::SUCCESS).0);
        }
    }
    network.assert_everyone_is_answered();
    for _ in 0..30 {
        network.wait(100);
        network.crossings();
    }
    let open = network.hss.iter().filter(|(conn, _)| !network.sim.is_closed(*conn));
    assert_eq!((open.count(), network.sim.metric("diameter_failovers_total")), (1, 0));
}
