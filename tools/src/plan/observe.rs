//! `plan flows`: the messages of each procedure, from a capture between real nodes.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use imsplane::internal::wire::diameter::application;

use super::bed::{Addresses, Bed};
use super::flows::{Flows, Hop};
use super::procedure::{Kind, Procedure, Samples};
use crate::drill::capture::{self, Capture, Captured};
use crate::rig::network;

/// Enough for both S-CSCFs to get some.
const USERS: u64 = 16;
/// After this long with no message, a procedure that has had all that were expected is over.
const QUIET: Duration = Duration::from_millis(20);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// Identifiers vary in length. Between samples, it also matters whose a server is.
const SIZE_ERROR_AT_SAMPLES: f64 = 0.02;
const SIZE_ERROR_BETWEEN: f64 = 0.1;
const BETWEEN_SAMPLES: [Procedure; 6] = [
    Kind::Registration.with(1),
    Kind::Reregistration.with(3),
    Kind::Deregistration.with(3),
    Procedure::call(1, 3),
    Procedure::call(3, 1),
    Kind::Message.with(1),
];

#[derive(Args)]
pub struct Observe {
    /// Play procedures between the samples too, and fail unless all are as a plan takes them
    #[arg(long)]
    check: bool,
}

struct Observer {
    bed: Bed,
    capture: Capture,
    addresses: Addresses,
    recorded: Flows,
    /// A message that is repeated, as on a machine that stalls, counts once.
    seen: HashSet<(IpAddr, IpAddr, Vec<u8>)>,
}

impl Observe {
    pub fn run(self) -> Result<()> {
        network::isolate()?;
        let (capture, addresses) = (Capture::start()?, Addresses::standard());
        let (bed, recorded) = (Bed::start(addresses, None, USERS + 4)?, Flows::recorded()?);
        let mut observer = Observer { bed, capture, addresses, recorded, seen: HashSet::new() };
        observer.bed.settle_users(USERS)?;
        observer.take(Kind::Registration.with(0), USERS as f64)?;

        let mut all = Flows(Vec::new());
        let samples = Samples::OF_FLOWS.all().map(|it| (it, SIZE_ERROR_AT_SAMPLES));
        let others = BETWEEN_SAMPLES.map(|it| (it, SIZE_ERROR_BETWEEN));
        for (procedure, size_error) in samples.chain(others.into_iter().filter(|_| self.check)) {
            observer.bed.play(vec![procedure])?;
            let hops = observer.take(procedure, 1.0)?;
            if self.check {
                compare(procedure, &hops, &observer.recorded, size_error).with_context(|| {
                    format!(
                        "\"{procedure}\" is not as `tools/refresh-figures.sh flows` last saw it"
                    )
                })?;
            }
            all.0.extend(hops);
        }
        print!("{all}");
        Ok(())
    }
}

impl Observer {
    /// The last Cx exchange of a registration goes on after the phone has finished.
    fn take(&mut self, procedure: Procedure, times: f64) -> Result<Vec<Hop>> {
        let expected = self.recorded.volume(&[(procedure, times)], |_, _| true).messages;
        let (mut hops, mut found, mut last) = (BTreeMap::new(), 0.0, Instant::now());
        while last.elapsed() < if found < expected { LONGEST_WAIT } else { QUIET } {
            std::thread::sleep(Duration::from_millis(2));
            for Captured { from, to, bytes, kind, .. } in self.capture.take()? {
                let size = bytes.len() as u32;
                if is_upkeep(&kind, &bytes) || !self.seen.insert((from, to, bytes)) {
                    continue;
                }
                let [from, to] = [self.addresses.party(from)?, self.addresses.party(to)?];
                let new = Hop { procedure, from, to, messages: 0, bytes: 0 };
                let hop = hops.entry((from, to)).or_insert(new);
                (hop.messages, hop.bytes) = (hop.messages + 1, hop.bytes + size);
                (found, last) = (found + 1.0, Instant::now());
            }
        }
        Ok(hops.into_values().collect())
    }
}

/// A probe or a watchdog, a capabilities exchange, or an answer to one.
fn is_upkeep(kind: &capture::Kind, bytes: &[u8]) -> bool {
    match kind {
        capture::Kind::Sip => memchr::memmem::find(bytes, b" OPTIONS\r\n").is_some(),
        _ => bytes.get(8..12) != Some(&application::CX.to_be_bytes()[..]),
    }
}

fn compare(procedure: Procedure, hops: &[Hop], recorded: &Flows, size_error: f64) -> Result<()> {
    let one = [(procedure, 1.0)];
    for hop in hops {
        let planned = recorded.volume(&one, |from, to| (from, to) == (hop.from, hop.to));
        ensure!(
            planned.messages == f64::from(hop.messages)
                && (planned.bytes / f64::from(hop.bytes) - 1.0).abs() <= size_error,
            "the {} sent the {} {} messages of {} bytes, and not {} of {:.0}",
            hop.from.name(),
            hop.to.name(),
            hop.messages,
            hop.bytes,
            planned.messages,
            planned.bytes
        );
    }
    let planned = recorded.volume(&one, |_, _| true).messages;
    let sent: u32 = hops.iter().map(|it| it.messages).sum();
    ensure!(planned == f64::from(sent), "it had {sent} messages, and not {planned}");
    Ok(())
}
