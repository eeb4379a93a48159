//! SIP parsers on the same messages, each finding the same fields.

mod parsers;
mod rows;
/// The product's own files, which spares a build of the whole product.
#[path = "../../../src/wire/sip/mod.rs"]
#[allow(dead_code, unused_imports, reason = "only the reading is measured")]
mod sip;

use std::hint::black_box;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{array, env, fs};

use bytes::Bytes;
use parsers::{Fields, OTHERS, Parser, imsplane};

const EXAMPLE: &[u8] = include_bytes!("../../../docs/examples/invite.sip");
/// A parser and a message on which it is known to give another value. Any other difference is fatal.
const DIFFERENCES: [(&str, &str); 1] = [
    // It decodes the `%66` in the branch.
    ("ezk-sip-types", "intmeth.dat"),
];
const ROUNDS: usize = 101;
const SPAN: Duration = Duration::from_millis(10);

fn main() {
    let Some(corpus) = env::var_os("IMSPLANE_CORPUS").map(PathBuf::from) else {
        println!("IMSPLANE_CORPUS is not set, so this is one message.");
        return compare("docs/examples/invite.sip", &[(String::new(), EXAMPLE.into())]);
    };
    for (title, folder) in [("VoLTE", "volte/sip"), ("RFC 4475", "rfc4475/valid")] {
        let folder = corpus.join(folder);
        let files = fs::read_dir(&folder).unwrap_or_else(|it| panic!("{}: {it}", folder.display()));
        let mut files =
            Vec::from_iter(files.map(|it| it.unwrap()).map(|it| {
                (it.file_name().display().to_string(), fs::read(it.path()).unwrap().into())
            }));
        files.sort();
        compare(title, &files);
    }
    println!(
        "Medians of {ROUNDS} rounds. In each row, both gave the same values for every message."
    );
}

/// Each parser meets imsplane on all that it accepts, since those that every one accepts are few.
fn compare(title: &str, files: &[(String, Bytes)]) {
    let row = |[name, messages, size, theirs, ours, ratio]: [&str; 6]| {
        println!("{name:<24}{messages:>10}{size:>11}{theirs:>11}{ours:>11}{ratio:>13}");
    };
    row([title, "messages", "mean size", "its time", "imsplane", "imsplane is"]);
    for (name, parse) in OTHERS {
        let accepted = files.iter().filter(|(file, bytes)| accepts((name, parse), file, bytes));
        let messages = Vec::from_iter(accepted.map(|it| it.1.clone()));
        assert!(!messages.is_empty(), "{name} accepts nothing of {title}");
        // They take turns, so that a slow spell of the machine falls on both alike.
        let rounds = array::from_fn(|_| [parse, imsplane].map(|it| time(it, &messages)));
        row([
            &format!("  {name}"),
            &format!("{} of {}", messages.len(), files.len()),
            &format!("{} B", messages.iter().map(Bytes::len).sum::<usize>() / messages.len()),
            &format!("{:.0} ns", median(rounds.map(|it| it[0]))),
            &format!("{:.0} ns", median(rounds.map(|it| it[1]))),
            &format!("{:.1}x", median(rounds.map(|it| it[0] / it[1]))),
        ]);
    }
    println!();
}

fn accepts((name, parse): (&str, Parser), file: &str, message: &Bytes) -> bool {
    let check = &mut |theirs: &Fields<'_>| {
        imsplane(message, &mut |ours| assert_eq!(theirs, ours, "{name} differs on {file}"))
            .unwrap_or_else(|| panic!("imsplane refuses {file}"));
    };
    !DIFFERENCES.iter().any(|it| name.starts_with(it.0) && file == it.1)
        && parse(message, check).is_some()
}

/// Nanoseconds a message.
fn time(parse: Parser, messages: &[Bytes]) -> f64 {
    // Enough between two looks at the clock that those cost nothing.
    let batch = 100_usize.next_multiple_of(messages.len());
    let (start, mut parsed) = (Instant::now(), 0);
    while start.elapsed() < SPAN {
        for message in messages.iter().cycle().take(batch) {
            black_box(parse)(black_box(message), &mut |it| _ = black_box(it));
        }
        parsed += batch;
    }
    start.elapsed().as_nanos() as f64 / parsed as f64
}

fn median(mut values: [f64; ROUNDS]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[ROUNDS / 2]
}
