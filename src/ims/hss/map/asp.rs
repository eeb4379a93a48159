//! One connection's life as an application server process (RFC 4666 4.3), and its dialogues.
//! It has no socket and no clock.

use std::collections::BTreeMap;
use std::time::Duration;

use imsplane_hw::clock::Time;

use super::{Link, Order};
use crate::control::config::Located;
use crate::ims::hss::courier::Verdict;
use crate::wire::map::m3ua::{self, FramingError, Label, Message, kind, tag};
use crate::wire::map::sccp::{self, Unitdata};
use crate::wire::map::{CancelLocation, Outcome, Reply};

/// The silence after which the peer gets a heartbeat.
const QUIET: Duration = Duration::from_secs(5);
const MAX_UNSENT: usize = 1 << 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Framing(#[from] FramingError),
    #[error("the peer refuses it with error code {0}")]
    Refused(u32),
    #[error("the peer has taken it out of service")]
    Dismissed,
    #[error("the peer does not answer")]
    Silent,
    #[error("the peer does not read")]
    Stuck,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Down,
    Inactive,
    Active,
}

pub struct Asp<'a> {
    /// Whole messages, less what the owner has sent.
    pub output: Vec<u8>,
    /// By cookie. The owner empties it.
    pub verdicts: Vec<(u32, Verdict)>,
    link: &'a Link,
    state: State,
    input: Vec<u8>,
    /// The cookie and the deadline of each open dialogue, by transaction id.
    dialogues: BTreeMap<u32, (u32, Time)>,
    last_transaction: u32,
    /// When the peer last showed that the link is sound, and when we have asked it to since.
    heard: Time,
    asked: Option<Time>,
}

impl<'a> Asp<'a> {
    /// Transaction ids start at `seed`, so that a late answer to an earlier link matches none.
    pub fn new(now: Time, link: &'a Link, seed: u32) -> Asp<'a> {
        let mut output = Vec::new();
        m3ua::write(&mut output, kind::UP, &[]);
        Asp {
            output,
            verdicts: Vec::new(),
            link,
            state: State::Down,
            input: Vec::new(),
            dialogues: BTreeMap::new(),
            last_transaction: seed,
            heard: now,
            asked: Some(now),
        }
    }

    pub fn is_active(&self) -> bool {
        self.state == State::Active
    }

    pub fn send(&mut self, now: Time, Order { cookie, sgsn, imsi, cancellation, reattach }: Order) {
        if !self.is_active() {
            return self.verdicts.push((cookie, Verdict::TryAgain));
        }
        self.last_transaction = self.last_transaction.wrapping_add(1);
        let (config, transaction) = (&self.link.config, self.last_transaction);
        let begin = CancelLocation { transaction, imsi, cancellation, reattach }.begin();
        let address = |subsystem, point_code, number: &Option<Located<String>>| {
            sccp::address(subsystem, point_code, number.as_ref().map(|it| &it[1..]))
        };
        let called = address(sccp::SGSN, *sgsn.point_code, &sgsn.number);
        let calling = address(sccp::HLR, *config.point_code, &config.number);
        let Some(unitdata) = sccp::unitdata(&called, &calling, &begin) else {
            return self.verdicts.push((cookie, Verdict::Refused));
        };
        let label = Label {
            origin: (*config.point_code).into(),
            destination: (*sgsn.point_code).into(),
            network: *config.network_indicator,
            link_selection: transaction as u8 & 0xf,
        };
        let context = config.routing_context.map(u32::to_be_bytes);
        m3ua::write_data(&mut self.output, context.as_ref().map(|it| &it[..]), label, &unitdata);
        self.dialogues.insert(transaction, (cookie, now + config.answer_timeout.0));
        self.link.counters.cancellations.bump();
    }

    pub fn handle_bytes(&mut self, now: Time, bytes: &[u8]) -> Result<(), Fault> {
        let (mut input, mut used) = (std::mem::take(&mut self.input), 0);
        input.extend(bytes);
        while let Some(message) = Message::first(&input[used..])? {
            used += message.bytes().len();
            self.handle(message)?;
            if self.is_active() {
                (self.heard, self.asked) = (now, None);
            }
        }
        input.drain(..used);
        self.input = input;
        if self.output.len() > MAX_UNSENT { Err(Fault::Stuck) } else { Ok(()) }
    }

    pub fn handle_timeout(&mut self, now: Time) -> Result<(), Fault> {
        for (_, (cookie, _)) in self.dialogues.extract_if(.., |_, it| it.1 <= now) {
            self.link.counters.cancellations_unanswered.bump();
            self.verdicts.push((cookie, Verdict::TryAgain));
        }
        if self.asked.is_none() && now >= self.heard + QUIET {
            self.asked = Some(now);
            m3ua::write(&mut self.output, kind::BEAT, &[]);
        }
        let is_late = |asked| now >= asked + self.link.config.answer_timeout.0;
        if self.asked.is_some_and(is_late) { Err(Fault::Silent) } else { Ok(()) }
    }

    /// The verdicts that are still owed.
    pub fn close(self) -> impl Iterator<Item = (u32, Verdict)> {
        self.link.counters.cancellations_unanswered.add(self.dialogues.len() as u64);
        let open = self.dialogues.into_values().map(|(cookie, _)| (cookie, Verdict::TryAgain));
        self.verdicts.into_iter().chain(open)
    }

    fn handle(&mut self, message: Message<'_>) -> Result<(), Fault> {
        match (message.kind(), self.state) {
            (kind::UP_ACK, State::Down) => {
                self.state = State::Inactive;
                let context = self.link.config.routing_context.map(u32::to_be_bytes);
                let context = (tag::ROUTING_CONTEXT, context.as_ref().map(|it| &it[..]));
                m3ua::write(&mut self.output, kind::ACTIVE, &[context]);
            }
            (kind::ACTIVE_ACK, State::Inactive) => self.state = State::Active,
            (kind::DOWN_ACK | kind::INACTIVE_ACK, _) => return Err(Fault::Dismissed),
            (kind::ERROR, _) => {
                let code = message.parameter(tag::ERROR_CODE).and_then(|it| it.try_into().ok());
                return Err(Fault::Refused(code.map_or(0, u32::from_be_bytes)));
            }
            (kind::BEAT, _) => {
                let data = (tag::HEARTBEAT_DATA, message.parameter(tag::HEARTBEAT_DATA));
                m3ua::write(&mut self.output, kind::BEAT_ACK, &[data]);
            }
            (kind::DATA, _) => {
                self.link.counters.stray.add(self.conclude(message).is_none().into())
            }
            // A destination that is unavailable shows as a dialogue that is returned or times out.
            _ => {}
        }
        Ok(())
    }

    fn conclude(&mut self, data: Message<'_>) -> Option<()> {
        let Unitdata { data, is_returned, .. } = Unitdata::parse(data.sccp()?.1)?;
        let reply = if is_returned { Reply::to_returned(data) } else { Reply::parse(data) }?;
        let (cookie, _) = self.dialogues.remove(&reply.transaction)?;
        let verdict = match reply.outcome {
            Outcome::Done => Verdict::Accepted,
            Outcome::Refused => Verdict::Refused,
            Outcome::Aborted => Verdict::TryAgain,
        };
        self.link.counters.cancellations_unanswered.add((verdict == Verdict::TryAgain).into());
        self.verdicts.push((cookie, verdict));
        Some(())
    }
}
