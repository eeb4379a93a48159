//! The cache, with the test as its thread and its clock.

use std::time::Duration;

use imsplane_hw::clock::Time;

use super::*;

fn at(secs: u64) -> Time {
    Time::ZERO + Duration::from_secs(secs)
}

fn look_up(cache: &Resolver, host: &str) -> Lookup {
    cache.lookup(Query { host: host.as_bytes(), port: None, transport: None })
}

fn server(port: u16) -> Targets {
    Targets::from_iter([format!("udp://192.0.2.1:{port}").parse().unwrap()])
}

fn found(port: u16, ttl: u64) -> Outcome {
    Outcome::Found { targets: server(port), ttl: Duration::from_secs(ttl) }
}

/// Exactly one question waits.
#[track_caller]
fn answer(cache: &Resolver, now: u64, outcome: Outcome) {
    cache.learn(at(now), cache.next_question().unwrap(), outcome);
    assert!(!cache.has_questions());
}

fn knowing_a_name_for(ttl: u64) -> Resolver {
    let cache = Resolver::default();
    for spelling in ["a.test", "A.Test", "a.test."] {
        assert_eq!(look_up(&cache, spelling), Lookup::Pending);
    }
    answer(&cache, 0, found(1, ttl));
    cache
}

#[test]
fn a_name_in_use_is_refreshed_before_it_expires_and_outlasts_its_servers_by_a_day() {
    let cache = knowing_a_name_for(100);
    let tend_in_use = |now, port| {
        assert_eq!(look_up(&cache, "a.test"), Lookup::Found(server(port).into()));
        cache.tend(at(now));
        assert_eq!(look_up(&cache, "a.test"), Lookup::Found(server(port).into()));
        cache.has_questions()
    };
    assert!(!tend_in_use(74, 1) && tend_in_use(75, 1) && tend_in_use(76, 1));
    answer(&cache, 76, found(2, 1_000_000));
    for now in [76 + 2700, 4000, 80_000] {
        assert!(tend_in_use(now, 2));
        answer(&cache, now, Outcome::Unanswered);
        assert!(!tend_in_use(now + 4, 2));
    }
    assert!(tend_in_use(91_000, 2));
    answer(&cache, 91_000, Outcome::Unanswered);
    assert_eq!(look_up(&cache, "a.test"), Lookup::Failed);
}

#[test]
fn an_unused_name_costs_no_query_and_is_served_stale_only_if_the_server_is_slow() {
    let cache = knowing_a_name_for(100);
    cache.tend(at(100));
    assert!(!cache.has_questions());
    assert_eq!(look_up(&cache, "a.test"), Lookup::Pending);
    cache.tend(at(200));
    assert_eq!(look_up(&cache, "a.test"), Lookup::Pending);
    cache.tend(at(201));
    assert_eq!(look_up(&cache, "a.test"), Lookup::Found(server(1).into()));
    answer(&cache, 202, Outcome::Absent { ttl: Duration::MAX });
    cache.tend(at(261));
    assert_eq!(look_up(&cache, "a.test"), Lookup::Failed);
    cache.tend(at(262));
    assert_eq!(look_up(&cache, "a.test"), Lookup::Pending);
}

#[test]
fn what_cannot_be_a_name_is_not_asked() {
    let cache = Resolver::default();
    for host in ["", ".", "a..test", "a b", "é.test", "[::1]", &"a".repeat(64), &"a.".repeat(200)]
    {
        assert_eq!(look_up(&cache, host), Lookup::Failed, "{host}");
    }
    assert!(!cache.has_questions());
}

#[test]
fn a_flood_of_names_is_bounded_and_displaces_none_that_is_in_use() {
    let cache = knowing_a_name_for(3600);
    let mut names = (0..).map(|n| format!("n{n}.test"));
    for _ in 0..20 {
        let asked = names.by_ref().take_while(|it| look_up(&cache, it) == Lookup::Pending);
        let asked = Vec::from_iter(asked);
        assert!(asked.len() <= 1024);
        std::iter::from_fn(|| cache.next_question())
            .for_each(|it| cache.learn(at(1), it, found(9, 3600)));
        asked.iter().for_each(|it| assert_ne!(look_up(&cache, it), Lookup::Pending));
    }
    assert_eq!((cache.len(), look_up(&cache, "b.test")), (16_384, Lookup::Failed));
    for now in [2, 3] {
        assert_eq!(look_up(&cache, "a.test"), Lookup::Found(server(1).into()));
        cache.tend(at(now));
    }
    assert_eq!(look_up(&cache, "a.test"), Lookup::Found(server(1).into()));
    assert_eq!(look_up(&cache, "b.test"), Lookup::Pending);
}
