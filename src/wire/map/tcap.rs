//! The one dialogue: a TCAP Begin (Q.773) that invokes cancelLocation, and what answers it.

use super::ber::{element, elements, find};

const BEGIN: u8 = 0x62;
const END: u8 = 0x64;
const CONTINUE: u8 = 0x65;
const ABORT: u8 = 0x67;
const ORIGINATING_ID: u8 = 0x48;
const DESTINATION_ID: u8 = 0x49;
const PROVIDER_ABORT_CAUSE: u8 = 0x4a;
const DIALOGUE: u8 = 0x6b;
const DIALOGUE_REQUEST: u8 = 0x60;
const DIALOGUE_RESPONSE: u8 = 0x61;
const COMPONENTS: u8 = 0x6c;
const INVOKE: u8 = 0xa1;
const RESULT: u8 = 0xa2;
const ERROR: u8 = 0xa3;
const REJECT: u8 = 0xa4;

const INTEGER: u8 = 0x02;
const OCTETS: u8 = 0x04;
const ENUMERATED: u8 = 0x0a;
const ARGUMENT: u8 = 0xa3;
const REATTACH_REQUIRED: u8 = 0x86;
const FILLER: u8 = 0xf;

const INVOKE_ID: [u8; 3] = [INTEGER, 1, 1];
const CANCEL_LOCATION: u8 = 3;
/// The object identifier of the structured dialogue, 0.0.17.773.1.1.1.
const STRUCTURED: [u8; 9] = [0x06, 7, 0x00, 0x11, 0x86, 0x05, 1, 1, 1];
const VERSION_1: [u8; 4] = [0x80, 2, 7, 0x80];
/// The application context locationCancellationContext-v3, 0.4.0.0.1.0.2.3.
const CONTEXT: [u8; 11] = [0xa1, 9, 0x06, 7, 4, 0, 0, 1, 0, 2, 3];
/// The result "accepted", and the diagnostic "null" from the user.
const ACCEPTED: [u8; 12] = [0xa2, 3, INTEGER, 1, 0, 0xa3, 5, 0xa1, 3, INTEGER, 1, 0];

/// Values of CancellationType, which S6a numbers differently.
pub mod cancellation {
    pub const UPDATE: u8 = 0;
    pub const SUBSCRIPTION_WITHDRAW: u8 = 1;
    pub const INITIAL_ATTACH: u8 = 2;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CancelLocation {
    pub transaction: u32,
    /// At most 15 digits.
    pub imsi: String,
    pub cancellation: u8,
    pub reattach: bool,
}

/// What has come of a [`CancelLocation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    pub transaction: u32,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// With an error, a reject, the user's abort, or an end with no result.
    Refused,
    /// By TCAP itself, as when it lacks resources.
    Aborted,
}

impl CancelLocation {
    pub fn begin(&self) -> Vec<u8> {
        let imsi = element(OCTETS, &[&Vec::from_iter(super::pack_digits(&self.imsi, FILLER))]);
        let reattach: &[u8] = if self.reattach { &[REATTACH_REQUIRED, 0] } else { &[] };
        let argument = element(ARGUMENT, &[&imsi, &[ENUMERATED, 1, self.cancellation], reattach]);
        let invoke = element(INVOKE, &[&INVOKE_ID, &[INTEGER, 1, CANCEL_LOCATION], &argument]);
        let id = element(ORIGINATING_ID, &[&self.transaction.to_be_bytes()]);
        element(BEGIN, &[&id, &dialogue(DIALOGUE_REQUEST, &[]), &element(COMPONENTS, &[&invoke])])
    }

    /// The End with which a serving node accepts it.
    pub fn end(&self) -> Vec<u8> {
        let id = element(DESTINATION_ID, &[&self.transaction.to_be_bytes()]);
        let result = element(COMPONENTS, &[&element(RESULT, &[&INVOKE_ID])]);
        element(END, &[&id, &dialogue(DIALOGUE_RESPONSE, &ACCEPTED), &result])
    }

    /// Reads what [`CancelLocation::begin`] writes.
    pub fn parse(bytes: &[u8]) -> Option<CancelLocation> {
        let begin = find(bytes, BEGIN)?;
        let invoke = find(find(begin, COMPONENTS)?, INVOKE)?;
        (elements(invoke).nth(1)? == (INTEGER, &[CANCEL_LOCATION])).then_some(())?;
        let argument = find(invoke, ARGUMENT)?;
        let halves = find(argument, OCTETS)?.iter().flat_map(|it| [it & 0xf, it >> 4]);
        let digits =
            halves.take_while(|&it| it != FILLER).map(|it| char::from_digit(it.into(), 10));
        Some(CancelLocation {
            transaction: transaction(begin, ORIGINATING_ID)?,
            imsi: digits.collect::<Option<_>>()?,
            cancellation: *find(argument, ENUMERATED)?.first()?,
            reattach: find(argument, REATTACH_REQUIRED).is_some(),
        })
    }
}

impl Reply {
    /// None also for a Continue that does not have the outcome yet.
    pub fn parse(bytes: &[u8]) -> Option<Reply> {
        let (kind @ (END | CONTINUE | ABORT), message) = elements(bytes).next()? else {
            return None;
        };
        let mut components = elements(find(message, COMPONENTS).unwrap_or_default());
        let outcome = match components.find(|it| it.0 != INVOKE).map(|it| it.0) {
            Some(RESULT) => Outcome::Done,
            Some(ERROR | REJECT) => Outcome::Refused,
            _ if kind == CONTINUE => return None,
            _ if find(message, PROVIDER_ABORT_CAUSE).is_some() => Outcome::Aborted,
            _ => Outcome::Refused,
        };
        Some(Reply { transaction: transaction(message, DESTINATION_ID)?, outcome })
    }

    /// For a Begin that SCCP has returned, perhaps cut short.
    pub fn to_returned(begin: &[u8]) -> Option<Reply> {
        let [BEGIN, ..0x80, message @ ..] = begin else { return None };
        Some(Reply {
            transaction: transaction(message, ORIGINATING_ID)?,
            outcome: Outcome::Aborted,
        })
    }
}

fn transaction(message: &[u8], tag: u8) -> Option<u32> {
    Some(u32::from_be_bytes(find(message, tag)?.try_into().ok()?))
}

fn dialogue(kind: u8, rest: &[u8]) -> Vec<u8> {
    const EXTERNAL: u8 = 0x28;
    const SINGLE_TYPE: u8 = 0xa0;
    let unit = element(SINGLE_TYPE, &[&element(kind, &[&VERSION_1, &CONTEXT, rest])]);
    element(DIALOGUE, &[&element(EXTERNAL, &[&STRUCTURED, &unit])])
}
