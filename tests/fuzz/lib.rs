//! What must hold of each parser that we wrote, for any input. `run.sh` has libFuzzer look for input
//! that breaks it, and `seeded.rs` tries a fixed sample.
//!
//! The codecs are compiled from the product's own files, so that only they are instrumented.

// The included files bring their unit tests, which are run where they belong.
#![cfg(not(test))]

mod diameter;
mod ip;
mod map;
mod sip;
mod streams;
#[allow(unused, reason = "a part of it is used")]
#[path = "../../src/wire/mod.rs"]
mod wire;

pub struct Target {
    pub name: &'static str,
    /// Panics at a fault.
    pub check: fn(&[u8]),
    /// Good input to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 5] = [
    Target { name: "diameter", check: diameter::check, seeds: diameter::seeds },
    Target { name: "sip", check: sip::check, seeds: sip::seeds },
    Target { name: "streams", check: streams::check, seeds: streams::seeds },
    Target { name: "ip", check: ip::check, seeds: ip::seeds },
    Target { name: "map", check: map::check, seeds: map::seeds },
];

/// Forwarding splices by a part's address, so it must lie in the message itself.
#[track_caller]
fn assert_within(part: &[u8], whole: &[u8]) {
    let (inner, outer) = (part.as_ptr_range(), whole.as_ptr_range());
    assert!(part.is_empty() || outer.start <= inner.start && inner.end <= outer.end);
}
