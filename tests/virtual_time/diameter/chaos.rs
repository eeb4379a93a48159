//! Routes, a table, redirects, sessions, limits and edits all at once, while everything fails
//! and the configuration keeps changing.

use std::collections::HashMap;
use std::fs;

use fastrand::Rng;

use super::message::*;
use super::world::*;
use crate::sim::{Conn, ms};

const INSTANCES: usize = 7;
const CLIENTS: usize = 4;
const TABLES: [&str; 3] = [
    "imsi,msisdn,pool,site\n00101000000000*,+1555*,a.ims.test,south\n00101000000001*,,b.ims.test,",
    "imsi,msisdn,pool\n00101000000000*,,b.ims.test\n00101000000002*,+1555*,a.ims.test",
    "imsi,pool\n00101*,nowhere",
];

fn config(table: &str) -> String {
    let [slf, a1, a2, b1, b2, agent1, agent2] = std::array::from_fn(|n| {
        format!("host = 'hss{n}.ims.test', connect = 'tcp://{}'", hss_address(n))
    });
    format!(
        "[diameter]
        host = 'dra.ims.test'
        realm = 'ims.test'
        listen = ['tcp://{PROXY}']
        clients = [{{ host = '*.ims.test', from = '10.1.0.0/16', site = 'north', max_in_flight = 12 }}]
        client_answer_timeout = '1s'
        max_sessions = 4
        max_redirects = 4
        {table}
        [[diameter.pool]]
        host = 'hss.ims.test'
        max_in_flight = 'auto'
        max_rate = 50
        instances = [{{ {slf} }}]
        [[diameter.pool]]
        host = 'a.ims.test'
        applications = ['Cx', 'Gx']
        max_in_flight = 3
        overload_control = true
        instances = [{{ {a1}, site = 'north' }}, {{ {a2}, site = 'south' }}]
        [[diameter.pool]]
        host = 'b.ims.test'
        select = 'least-outstanding'
        instances = [{{ {b1} }}, {{ {b2} }}]
        [[diameter.pool]]
        host = 'edge'
        kind = 'agents'
        realm = 'far.test'
        max_in_flight = 4
        instances = [{{ {agent1} }}, {{ {agent2} }}]
        [[diameter.route]]
        imsi = '001010000000007'
        action = 'refuse'
        [[diameter.route]]
        host = 'hss.ims.test'
        [[diameter.edit]]
        pool = 'a.ims.test'
        request = [{{ remove = 'DRMP' }}]
        answer = [{{ set = 'Error-Message', text = 'edited' }}]"
    )
}

/// The same with some of its instances, pools, limits and edits taken out or changed.
fn variation(rng: &mut Rng, table: &str) -> String {
    let instance = |n| format!("host = 'hss{n}.ims.test', connect = 'tcp://{}'", hss_address(n));
    let changes = [
        (format!("{{ {}, site = 'south' }}", instance(2)), String::new()),
        (format!("{{ {} }}, ", instance(3)), String::new()),
        ("max_in_flight = 3".into(), "connection_per_worker = false".into()),
        ("max_in_flight = 4".into(), "max_in_flight = 'auto'".into()),
        (", max_in_flight = 12".into(), String::new()),
        ("select = 'least-outstanding'".into(), "max_in_flight = 2".into()),
        ("overload_control = true".into(), "answer_timeout = '200ms'".into()),
        ("host = 'edge'".into(), "host = 'border'".into()),
        ("text = 'edited'".into(), "text = 'changed'".into()),
    ];
    let chosen = changes.iter().filter(|_| rng.u8(..3) == 0);
    chosen.fold(config(table), |config, (old, new)| config.replace(old, new))
}

fn client_name(client: usize) -> String {
    format!("cscf{client}.ims.test")
}

/// Instances first, and then clients.
fn peer(world: &mut World, at: usize) -> &mut Peer {
    if at < INSTANCES { &mut world.hss[at] } else { &mut world.clients[at - INSTANCES] }
}

fn any_request(rng: &mut Rng, from: usize) -> Msg {
    let user = unaddressed(rng.usize(..40));
    let request = match rng.u8(..7) {
        0 if from < INSTANCES => rtr(from, "mme.far.test").set(avp::DESTINATION_REALM, "far.test"),
        _ if from < 5 => rtr(from, &client_name(rng.usize(..=CLIENTS))),
        0 => lir(&format!("tel:+155{}", rng.u8(4..7))),
        1 => user.with_header(|it| it.command = command::SERVER_ASSIGNMENT),
        2 => user.set(avp::DESTINATION_REALM, "far.test"),
        3 => {
            let host = rng.choice(["hss", "a", "b", "hss3", "dra"]).unwrap();
            user.set(avp::DESTINATION_HOST, format!("{host}.ims.test"))
        }
        4 => Msg::request(command::CREDIT_CONTROL, application::GX, "pgw.ims.test")
            .set(avp::SESSION_ID, format!("pgw.ims.test;{}", rng.u8(..12)))
            .set(avp::DESTINATION_REALM, "ims.test")
            .set(avp::CC_REQUEST_TYPE, rng.u32(1..=3).to_be_bytes()),
        _ => user,
    };
    request.set(avp::DRMP, rng.u32(..16).to_be_bytes())
}

fn any_answer(rng: &mut Rng, request: &Msg, host: &str) -> Msg {
    let answer = |code| request.answer(host, code);
    match rng.u8(..16) {
        0 | 1 => answer(result::TOO_BUSY),
        2 => answer(result::UNABLE_TO_DELIVER),
        3 => answer(result::UNKNOWN_SESSION_ID),
        4 | 5 => answer(result::REDIRECT_INDICATION).with(|it| {
            let hosts = ["a.ims.test", "b.ims.test", "hss.ims.test", "edge", "elsewhere", host];
            it.octets(avp::REDIRECT_HOST, format!("aaa://{}", rng.choice(hosts).unwrap()))
                .u32(avp::REDIRECT_HOST_USAGE, rng.u32(..8))
                .u32(avp::REDIRECT_MAX_CACHE_TIME, rng.u32(..4))
        }),
        6 => answer(0).without(&[avp::RESULT_CODE]).with(|it| {
            it.group(avp::EXPERIMENTAL_RESULT, |it| {
                it.u32(avp::EXPERIMENTAL_RESULT_CODE, experimental::IDENTITY_NOT_REGISTERED)
            })
        }),
        7 => answer(result::SUCCESS).with(|it| {
            it.group(avp::OC_OLR, |it| {
                it.octets(avp::OC_SEQUENCE_NUMBER, rng.u64(..).to_be_bytes())
                    .u32(avp::OC_REPORT_TYPE, rng.u32(..2))
                    .u32(avp::OC_REDUCTION_PERCENTAGE, rng.u32(..=100))
                    .u32(avp::OC_VALIDITY_DURATION, rng.u32(..2))
                    .octets(avp::SOURCE_ID, host)
            })
        }),
        8 => answer(result::SUCCESS).with(|it| it.raw(&[0xff; 8])),
        _ => answer(result::SUCCESS),
    }
}

struct Chaos {
    world: World,
    rng: Rng,
    /// By End-to-End id: the requests with no answer yet, and who sent each on what connection.
    open: HashMap<u32, (usize, Conn, Msg)>,
    /// Answers that a peer has yet to send.
    owed: Vec<(usize, Msg)>,
}

impl Chaos {
    fn send(&mut self, from: usize, message: &Msg) -> Option<Conn> {
        let conn = peer(&mut self.world, from).conn?;
        self.world.sim.queue_write(conn, &message.0);
        Some(conn)
    }

    fn ask(&mut self) {
        let first = if self.rng.u8(..3) == 0 { 0 } else { INSTANCES };
        let from = self.rng.usize(first..INSTANCES + CLIENTS);
        let request = any_request(&mut self.rng, from);
        if let Some(conn) = self.send(from, &request) {
            self.open.insert(request.header().end_to_end, (from, conn, request));
        }
    }

    /// Peers read what has come. They answer now, later, twice or never.
    fn react(&mut self) {
        self.world.pump();
        for at in 0..INSTANCES + CLIENTS {
            let host = peer(&mut self.world, at).host.clone();
            for message in peer(&mut self.world, at).take() {
                let names_a_server = (0..5).any(|n| message.mentions(&format!("hss{n}.")));
                assert!(at < INSTANCES || !names_a_server, "{:?}", message.view());
                if message.has(flag::REQUEST) {
                    assert!(!message.mentions("001010000000007"), "a route refuses this user");
                    let answer = any_answer(&mut self.rng, &message, &host);
                    let copies = [0, 2].get(self.rng.usize(..20)).copied().unwrap_or(1);
                    self.owed.extend(vec![(at, answer); copies]);
                } else {
                    let asked = self.open.remove(&message.header().end_to_end);
                    let (from, _, request) = asked.expect("a second answer");
                    message.assert_answers(&request);
                    let session = request.text(avp::SESSION_ID);
                    assert_eq!((at, message.text(avp::SESSION_ID)), (from, session));
                }
            }
        }
        for (from, answer) in Vec::from_iter(self.owed.extract_if(.., |_| self.rng.u8(..4) > 0)) {
            self.send(from, &answer);
        }
    }

    fn upset(&mut self) {
        let (world, hss) = (&mut self.world, self.rng.usize(..INSTANCES));
        match self.rng.u8(..6) {
            0 if world.hss[hss].conn.is_some() => world.kill(hss),
            1 => {
                let client = self.rng.usize(..CLIENTS);
                world.sim.close(world.clients[client].conn.take().unwrap());
                world.join(&client_name(client));
                world.clients.swap_remove(client);
            }
            2 | 3 => self.revive_all(),
            _ => {}
        }
    }

    fn revive_all(&mut self) {
        (0..INSTANCES).for_each(|hss| self.world.sim.set_listening(hss_address(hss), true));
    }

    /// How many requests for `host` reach each instance while none is answered.
    fn room(&mut self, client: usize, host: &str) -> Vec<usize> {
        for request in uars(20) {
            let request = request.set(avp::DESTINATION_HOST, host).set(avp::DRMP, [0; 4]);
            let request = request.set(avp::USER_NAME, "nobody").without(&[avp::PUBLIC_IDENTITY]);
            self.send(INSTANCES + client, &request);
        }
        self.world.pump();
        let held = Vec::from_iter(self.world.hss.iter_mut().map(Peer::take));
        for (hss, requests) in held.iter().enumerate() {
            requests.iter().for_each(|it| _ = self.send(hss, &it.answer("hss", result::SUCCESS)));
        }
        self.world.pump();
        assert_eq!(self.world.clients[client].take().len(), 20);
        held.iter().map(Vec::len).collect()
    }
}

fn run(seed: u64, workers: usize) -> World {
    println!("seed {seed}, {workers} workers");
    let (file, key) = table_file(TABLES[0]);
    let mut world = World::new(&config(&key), workers, INSTANCES);
    world.hss.iter_mut().for_each(|hss| hss.mood = Mood::Holding);
    world.pump();
    (0..CLIENTS).for_each(|client| _ = world.join(&client_name(client)));
    let mut is_reloading = false;
    let mut it = Chaos { world, rng: Rng::with_seed(seed), open: HashMap::new(), owed: Vec::new() };

    for _ in 0..40 {
        (0..it.rng.u8(..50)).for_each(|_| it.ask());
        it.react();
        it.upset();
        fs::write(&file, it.rng.choice(TABLES).unwrap()).unwrap();
        let edition = it.world.sim.node.edition();
        _ = edition.diameter.as_ref().unwrap().subscribers.as_ref().unwrap().reload();
        it.world.sim.pause(it.rng.usize(..workers));
        if !is_reloading || it.world.sim.reloaded.is_some() {
            is_reloading = it.world.sim.begin_reload(&variation(&mut it.rng, &key)).is_ok();
        }
        it.react();
        it.world.advance(ms(it.rng.u64(..100)));
        it.world.sim.resume();
        (0..3).for_each(|_| it.react());
        it.world.advance(ms(it.rng.u64(..200)));
    }
    it.revive_all();
    fs::write(&file, TABLES[0]).unwrap();
    for round in 0..36 {
        if round == 6 {
            it.world.sim.begin_reload(&config(&key)).unwrap();
        }
        it.react();
        it.world.advance(ms(500));
    }
    for (from, conn, request) in std::mem::take(&mut it.open).into_values() {
        let has_gone = peer(&mut it.world, from).conn != Some(conn) || it.world.sim.is_closed(conn);
        assert!(has_gone, "no answer to {:?}", request.view());
    }
    assert_eq!(it.world.sim.metric("diameter_pending_requests"), 0);
    assert_eq!(it.world.sim.metric("diameter_message_memory_bytes"), 0);

    // A count that leaked would leave less room than a limit allows, or tilt the shares.
    for client in 0..CLIENTS {
        assert_eq!(it.room(client, "a.ims.test"), [0, 3, 3, 0, 0, 0, 0]);
        assert_eq!(it.room(client, "b.ims.test"), [0, 0, 0, 6, 6, 0, 0]);
        assert_eq!(it.room(client, "edge"), [0, 0, 0, 0, 0, 4, 4]);
    }
    it.world
}

#[test]
fn each_request_gets_one_answer_and_every_limit_is_whole_afterwards() {
    let seeds = std::env::var("IMSPLANE_SEEDS").map_or(6, |count| count.parse().unwrap());
    let workers = [1, 2, 4, 1, 2, 16].into_iter().cycle().take(seeds);
    let worlds = Vec::from_iter((0..).zip(workers).map(|(seed, it)| run(seed, it)));
    assert!(worlds.iter().all(|world| world.sim.node.edition().number > 5));
    for event in [
        "answers",
        "failovers",
        "timeouts",
        "searches",
        "redirects_followed",
        "redirects_recalled",
        "limited_by_rate",
        "limited_by_report",
    ] {
        assert!(worlds.iter().any(|world| world.count(event) > 0), "no run had {event}");
    }
}
