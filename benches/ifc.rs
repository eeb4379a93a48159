//! Ten filter criteria against the parsing of the INVITE that they are tried on.
//!
//! The steps take turns, so that a slow spell of the machine spoils few ratios.

use std::hint::black_box;
use std::time::Instant;

use imsplane::internal::ims::ifc::{Criteria, SessionCase, Subject};
use imsplane::internal::ims::profile::{Compiler, SharedSets, UriReading};
use imsplane::internal::wire::sip::{Fields, Message, Request};

const PROFILE: &[u8] = include_bytes!("../docs/examples/profile.xml");
const INVITE: &[u8] = include_bytes!("../docs/examples/invite.sip");
const ROUNDS: usize = 101;

/// Tries every criterion, as the whole of a chain would.
fn count_matches(criteria: &Criteria, request: &Request<'_>, fields: &Fields<'_>) -> usize {
    let case = black_box(SessionCase::Originating);
    let subject = Subject { request, fields, case, is_registered: true, registration: None };
    let next = |from| criteria.next_match(from, &subject);
    std::iter::successors(next(0), |at| next(at + 1)).count()
}

/// Nanoseconds for one.
fn time(repeats: u32, mut step: impl FnMut()) -> f64 {
    let start = Instant::now();
    (0..repeats).for_each(|_| step());
    start.elapsed().as_nanos() as f64 / f64::from(repeats)
}

fn main() {
    let new_compiler = || Compiler::new(UriReading::Host, SharedSets::default());
    let compiler = new_compiler();
    let (profile, problems) = compiler.compile(PROFILE).unwrap();
    let criteria = profile.identity(0).criteria;
    assert_eq!((criteria.len(), problems), (10, Vec::new()));
    let message = Message::from_datagram(INVITE).unwrap();
    let (request, fields) = (Request::check(&message).unwrap(), Fields::of(&message));

    let round = || {
        [
            time(5000, || {
                let message = Message::from_datagram(black_box(INVITE)).unwrap();
                black_box(&Request::check(&message).unwrap());
            }),
            time(5000, || assert_eq!(count_matches(criteria, &request, black_box(&fields)), 1)),
            time(5000, || {
                assert_eq!(count_matches(criteria, &request, &Fields::of(black_box(&message))), 1);
            }),
            time(200, || drop(black_box(compiler.compile(black_box(PROFILE)).unwrap()))),
            time(5, || drop(black_box(new_compiler().compile(black_box(PROFILE)).unwrap()))),
        ]
    };
    // `cargo test` does not pass this flag, and only wants to see that it runs.
    let count = if std::env::args().any(|it| it == "--bench") { ROUNDS } else { 1 };
    let rounds: Vec<_> = std::iter::repeat_with(round).take(count).collect();
    let median = |figure: &dyn Fn(&[f64; 5]) -> f64| {
        let mut values: Vec<_> = rounds.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        values[count / 2]
    };
    let names = [
        &format!("parse an INVITE of {} bytes", INVITE.len()),
        "try ten criteria on it",
        "index its headers, and try them",
        "read a profile, its criteria known",
        "read a profile, and compile them",
    ];
    println!("{:36}{:>10}{:>15}", "", "ns", "times parsing");
    for (step, name) in names.into_iter().enumerate() {
        let (nanos, ratio) = (median(&|it| it[step]), median(&|it| it[step] / it[0]));
        println!("{name:36}{nanos:>10.0}{ratio:>15.2}");
    }
}
