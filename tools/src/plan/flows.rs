//! The messages of each procedure, as `plan flows` has seen them between real nodes.

use std::fmt::{self, Display};

use anyhow::{Context, Result};
use serde::de::{DeserializeOwned, IntoDeserializer, value};

use super::procedure::{Party, Procedure, Samples};

/// What `plan flows` prints. A test holds it equal to that.
const RECORDED: &str = include_str!("flows.txt");

/// What one party sends another in one procedure. Bytes are those above the transport.
#[derive(Clone, Copy)]
pub struct Hop {
    pub procedure: Procedure,
    pub from: Party,
    pub to: Party,
    pub messages: u32,
    pub bytes: u32,
}

pub struct Flows(pub Vec<Hop>);

#[derive(Clone, Copy, Default)]
pub struct Volume {
    pub messages: f64,
    pub bytes: f64,
}

impl Volume {
    /// With Ethernet's 38 bytes, IPv4's 20 and TCP's 20 for each message, and the first two again
    /// for each further 1,480 bytes.
    pub fn bits_on_the_wire(self) -> f64 {
        8.0 * (78.0 * self.messages + self.bytes * (1.0 + 58.0 / 1480.0))
    }
}

impl Flows {
    pub fn recorded() -> Result<Flows> {
        let read = |line| Hop::read(line).with_context(|| format!("flows.txt has {line:?}"));
        RECORDED.lines().skip(1).map(read).collect::<Result<_>>().map(Flows)
    }

    /// What that many of each procedure send, between the parties that `is_wanted`.
    pub fn volume(
        &self,
        traffic: &[(Procedure, f64)],
        is_wanted: impl Fn(Party, Party) -> bool,
    ) -> Volume {
        let total = |figure: fn(&Hop) -> u32| {
            let of_sample = |sample| {
                let hops = self.0.iter().filter(|it| it.procedure == sample);
                hops.filter(|it| is_wanted(it.from, it.to)).map(figure).sum::<u32>().into()
            };
            Samples::OF_FLOWS.total(traffic, of_sample)
        };
        Volume { messages: total(|it| it.messages), bytes: total(|it| it.bytes) }
    }
}

impl Hop {
    fn read(line: &str) -> Option<Hop> {
        fn named<T: DeserializeOwned>(word: &str) -> Option<T> {
            T::deserialize(IntoDeserializer::<value::Error>::into_deserializer(word)).ok()
        }
        let words = Vec::from_iter(line.split_whitespace());
        let [kind, servers, requests, from, to, messages, bytes] = words[..] else { return None };
        let procedure = Procedure {
            kind: named(kind)?,
            servers: servers.parse().ok()?,
            mid_call_requests: requests.parse().ok()?,
        };
        let (messages, bytes) = (messages.parse().ok()?, bytes.parse().ok()?);
        Some(Hop { procedure, from: named(from)?, to: named(to)?, messages, bytes })
    }
}

impl Display for Flows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "procedure       servers  mid-call  from       to         messages   bytes")?;
        for Hop { procedure, from, to, messages, bytes } in &self.0 {
            let Procedure { kind, servers, mid_call_requests } = procedure;
            let names = serde_json::json!([kind, from, to]);
            let [kind, from, to] = [0, 1, 2].map(|at| names[at].as_str().unwrap_or_default());
            writeln!(
                f,
                "{kind:16}{servers:7}{mid_call_requests:10}  {from:11}{to:11}{messages:8}{bytes:8}"
            )?;
        }
        Ok(())
    }
}
