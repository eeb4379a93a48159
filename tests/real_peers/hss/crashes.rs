//! Front ends and databases that die or hang, and what must be true afterwards.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nix::sys::signal::Signal;

use super::store::{Cluster, PASSWORD};
use super::*;

on_both_stores!(
    sigkill_under_load_loses_nothing_acknowledged_and_repeats_no_sqn,
    a_change_made_while_no_front_end_runs_is_pushed_by_the_next,
);

const PHONE: User<'_> = ("phone@ims.test", "sip:phone@ims.test");
const ROUNDS: usize = 3;
/// For one front end in one round, at most.
const USERS: usize = 600;
const WINDOW: usize = 16;

/// What one front end answered before it died.
#[derive(Default)]
struct Acknowledged {
    sqns: Vec<u64>,
    registered: Vec<String>,
}

/// Registers the users and fetches vectors for one phone, and then only the latter.
fn load(front_end: usize, users: std::ops::Range<usize>, answers: &AtomicUsize) -> Acknowledged {
    let (mut stream, mut seen) =
        (connect(front_end, "s1.ims.test").stream, Acknowledged::default());
    let registrations = users.map(|n| {
        sar(
            "s1",
            (&format!("u{n}@ims.test"), &format!("sip:u{n}@ims.test")),
            assignment::REGISTRATION,
        )
    });
    let challenge = || mar("s1", PHONE, scheme::AKA);
    let requests = registrations.flat_map(|it| [it, challenge()]);
    let mut requests = requests.chain(std::iter::repeat_with(challenge).take(100_000));
    let mut send = |stream: &mut std::net::TcpStream| {
        // Once it has died, what it answered can still be read.
        let _ = stream.write_all(&requests.next().expect("it is killed in time").0);
    };
    (0..WINDOW).for_each(|_| send(&mut stream));
    loop {
        let mut bytes = vec![0; HEADER_LEN];
        let whole = stream.read_exact(&mut bytes).and_then(|()| {
            bytes.resize(u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize, 0);
            stream.read_exact(&mut bytes[HEADER_LEN..])
        });
        let answer = Msg(bytes);
        if whole.is_err() {
            return seen;
        } else if answer.has(flag::REQUEST) {
            let _ = stream.write_all(&answer.answer("s1.ims.test", result::SUCCESS).0);
            continue;
        }
        assert_eq!(answer.outcome(), SUCCESS);
        match answer.header().command {
            command::MULTIMEDIA_AUTH => seen.sqns.extend(answer.sqns()),
            _ => seen.registered.push(answer.text(avp::USER_NAME).to_owned()),
        }
        answers.fetch_add(1, Relaxed);
        send(&mut stream);
    }
}

fn sigkill_under_load_loses_nothing_acknowledged_and_repeats_no_sqn(store: Store) {
    if !isolate() {
        return;
    }
    let rows = String::from_iter((0..ROUNDS * 2 * USERS).map(|n| format!("u{n},secret\n")));
    subscriber(
        &store,
        &format!("import {}", store.file("a.csv", format!("private,password\n{rows}"))),
    );
    subscriber(&store, &format!("add phone --k {K} --opc {OPC}"));

    let mut sqns = HashSet::new();
    for round in 0..ROUNDS {
        let nodes = [1, 2].map(|n| Node::spawn(&config(&store, n, "60s")));
        let answers = [0, 0].map(AtomicUsize::new);
        let seen = std::thread::scope(|scope| {
            let mut nodes = nodes;
            nodes.iter_mut().for_each(|node| node.wait_for("INFO ready"));
            let loads = [0, 1].map(|n| {
                let (first, answers) = ((2 * round + n) * USERS, &answers[n]);
                scope.spawn(move || load(n + 1, first..first + USERS, answers))
            });
            wait_until("both have answered", || answers.iter().all(|it| it.load(Relaxed) > 100));
            nodes[0].signal(Signal::SIGKILL);
            let so_far = answers[1].load(Relaxed);
            wait_until("the other carries on", || answers[1].load(Relaxed) > so_far + 100);
            nodes[1].signal(Signal::SIGKILL);
            loads.map(|load| load.join().unwrap())
        });
        let listed = subscriber(&store, "list --registered");
        let listed: HashSet<_> = listed.lines().filter_map(|it| it.split('\t').next()).collect();
        for seen in seen {
            assert!(seen.registered.len() >= 50 && seen.sqns.len() >= 50);
            assert!(seen.registered.iter().all(|user| listed.contains(&**user)));
            assert!(seen.sqns.into_iter().all(|sqn| sqns.insert(sqn)), "an SQN was used twice");
        }
    }
}

fn a_change_made_while_no_front_end_runs_is_pushed_by_the_next(store: Store) {
    if !isolate() {
        return;
    }
    subscriber(&store, "add phone --password secret");
    let mut first = Node::start(&config(&store, 1, "60s"));
    let registration = sar("s1", PHONE, assignment::REGISTRATION);
    assert_eq!(connect(1, "s1.ims.test").ask(&registration).outcome(), SUCCESS);
    first.signal(Signal::SIGKILL);
    first.wait();

    assert!(subscriber(&store, "set phone --shared-ifc 7").contains("will tell s1.ims.test"));
    let _second = Node::start(&config(&store, 2, "60s"));
    let mut scscf = connect(2, "s1.ims.test");
    let push = scscf.next().unwrap();
    assert!(push.header().command == command::PUSH_PROFILE && push.mentions("SetID>7<"));
    scscf.reply(&push, result::SUCCESS);
    subscriber(&store, "remove phone");
    assert_eq!(scscf.next().unwrap().header().command, command::REGISTRATION_TERMINATION);
}

#[test]
fn a_database_that_is_down_or_hangs_gives_3004_until_it_is_back() {
    let Some(cluster) = Cluster::new().filter(|_| isolate()) else { return };
    let store = cluster.store();
    subscriber(&store, &format!("add phone --k {K} --opc {OPC}"));
    cluster.crash();
    let node = Node::start(&config(&store, 1, "1s"));
    let (mut scscf, mut sqns) = (connect(1, "s1.ims.test"), Vec::new());
    let mut expect = |code| {
        wait_until("both lanes give that answer", || {
            let answers = [uar(PHONE), mar("s1", PHONE, scheme::AKA)].map(|request| {
                scscf.send(&request);
                scscf.next().unwrap()
            });
            sqns.extend(answers[1].sqns());
            let is_busy = |it: &Msg| it.outcome() == Code::Base(result::TOO_BUSY);
            answers.iter().all(|it| is_busy(it) == (code == result::TOO_BUSY))
        });
    };
    expect(result::TOO_BUSY);
    cluster.start();
    expect(result::SUCCESS);

    cluster.hang(|| expect(result::TOO_BUSY));
    expect(result::SUCCESS);
    cluster.crash();
    expect(result::TOO_BUSY);
    cluster.start();
    expect(result::SUCCESS);

    assert!(sqns.len() >= 3 && sqns.is_sorted_by(|a, b| a < b), "{sqns:?}");
    let log = node.output();
    assert!(log.contains("cannot be written") && log.contains("can be written again"), "{log}");
    assert!(!log.contains(PASSWORD) && !log.contains(K));
}
