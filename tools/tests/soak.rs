//! A short soak. The long one is in docs/lab.md.

#[path = "support/place.rs"]
mod place;

use place::Place;

#[test]
fn every_request_gets_one_final_answer_through_kills_freezes_and_reloads() {
    let words = "soak --duration 8s --every 1500ms --in-flight 32 --max-transactions 1024";
    let output = Place::new().lab(words).output().unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    println!("{printed}{errors}");
    // On a busy machine every instance can be silent at once, and the node then refuses.
    let faults = errors.lines().filter_map(|it| it.strip_prefix("error: "));
    assert!(faults.flat_map(|it| it.split("; ")).all(|it| it.contains("not served often enough")));

    let row = |name: &str| {
        let figures = printed.lines().find_map(|it| it.strip_prefix(name)).unwrap();
        Vec::from_iter(figures.split_whitespace().map(|it| it.replace(',', "").parse().unwrap()))
    };
    let [requests, served, refused]: [Vec<u64>; 3] = ["requests", "served", "refused"].map(row);
    for protocol in 0..2 {
        assert_eq!(requests[protocol], served[protocol] + refused[protocol]);
        assert!(served[protocol] > 100 && row("moved to another instance")[protocol] > 0);
    }
    assert_eq!([row("lost"), row("answered twice")], [[0, 0]; 2]);
}
