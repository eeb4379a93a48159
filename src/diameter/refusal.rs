//! Why we answer a request ourselves, and what that answer says (RFC 6733 section 7).

use std::fmt;

use imsplane_hw::counter::Counter;

use super::base::Local;
use super::shared::Counters;
use crate::wire::diameter::{
    BadAvp, Builder, Key, Message, VENDOR_3GPP, avp, experimental, result,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    BadVersion,
    BadLength,
    TooLong,
    ErrorFlag,
    BadAvp(BadAvp),
    MissingAvp(Key),
    RepeatedAvp(Key),
    InvalidAvp(Key),

    UnknownApplication,
    UnknownCommand,
    NotProxiable,
    UnknownHost,
    UnknownRealm,
    HostWithoutRealm,
    Loop,
    /// By a route, with this Result-Code.
    Forbidden(u32),
    /// Only the subscriber table could have said where, and it lacks the user.
    UnknownUser,
    /// By this route, to its own `pool` or else to that target of the subscriber table.
    Redirect {
        route: u16,
        target: Option<u16>,
    },

    Full,
    OverLimit,
    Congested,
    ShuttingDown,
    Undeliverable,

    UnknownPeer,
    AlreadyConnected,
    NeedsTls,
    NoCommonApplication,
}

impl From<BadAvp> for Refusal {
    fn from(avp: BadAvp) -> Refusal {
        Refusal::BadAvp(avp)
    }
}

impl Refusal {
    /// Result-Code and Error-Message.
    fn explain(self) -> (u32, &'static str) {
        use Refusal::*;
        match self {
            BadVersion => (result::UNSUPPORTED_VERSION, "the version is not 1"),
            BadLength => (result::INVALID_MESSAGE_LENGTH, "the message's length is impossible"),
            TooLong => (result::INVALID_MESSAGE_LENGTH, "the message is longer than 256 KiB"),
            ErrorFlag => (result::INVALID_HDR_BITS, "a request has the E flag"),
            BadAvp(_) => (result::INVALID_AVP_LENGTH, "an AVP's length is impossible"),
            MissingAvp(_) => (result::MISSING_AVP, "a required AVP is missing"),
            RepeatedAvp(_) => (result::AVP_OCCURS_TOO_MANY_TIMES, "an AVP occurs twice"),
            InvalidAvp(_) => (result::INVALID_AVP_VALUE, "an identity is not a host name"),
            UnknownApplication => {
                (result::APPLICATION_UNSUPPORTED, "this node lacks that application")
            }
            UnknownCommand => {
                (result::COMMAND_UNSUPPORTED, "no role of this node takes that command")
            }
            NotProxiable => (result::COMMAND_UNSUPPORTED, "this is an agent, and P is clear"),
            UnknownHost => (result::UNABLE_TO_DELIVER, "no route to that Destination-Host"),
            UnknownRealm => (result::REALM_NOT_SERVED, "no route to that Destination-Realm"),
            HostWithoutRealm => (result::UNABLE_TO_DELIVER, "Destination-Realm is missing"),
            Loop => (result::LOOP_DETECTED, "the request has been here before"),
            Forbidden(code) => (code, "this agent does not pass such requests on"),
            UnknownUser => (experimental::USER_UNKNOWN, "no HSS is known to have that user"),
            Redirect { .. } => (result::REDIRECT_INDICATION, "ask the Redirect-Host"),
            OverLimit => (result::TOO_BUSY, "the sender is over its limit at this agent"),
            Full => (result::TOO_BUSY, "this agent is at its limit"),
            Congested => (result::TOO_BUSY, "the destination is not keeping up"),
            ShuttingDown => (result::TOO_BUSY, "this agent is shutting down"),
            Undeliverable => (result::UNABLE_TO_DELIVER, "no peer for the application answers"),
            UnknownPeer => (result::UNKNOWN_PEER, "that name may not connect from that address"),
            AlreadyConnected => (result::UNABLE_TO_COMPLY, "that name has a connection already"),
            NoCommonApplication => {
                (result::NO_COMMON_APPLICATION, "there is no application in common")
            }
            NeedsTls => (result::NO_COMMON_SECURITY, "TLS is needed, and only on a TLS port"),
        }
    }

    pub fn code(self) -> u32 {
        self.explain().0
    }

    pub fn counter(self, counters: &Counters) -> &Counter {
        use Refusal::*;
        match self {
            BadVersion | BadLength | TooLong | ErrorFlag | BadAvp(_) | MissingAvp(_)
            | RepeatedAvp(_) | InvalidAvp(_) => &counters.refused_malformed,
            NotProxiable | UnknownHost | UnknownRealm | HostWithoutRealm | Forbidden(_)
            | UnknownUser | UnknownApplication | UnknownCommand => &counters.refused_no_route,
            Loop => &counters.refused_loop,
            Redirect { .. } => &counters.redirects_given,
            Full | OverLimit | Congested | ShuttingDown => &counters.refused_busy,
            Undeliverable => &counters.refused_undeliverable,
            UnknownPeer | AlreadyConnected | NeedsTls | NoCommonApplication => {
                &counters.peer_refused
            }
        }
    }

    /// Makes the start of an answer into the generic one of RFC 6733 7.2. An agent knows no
    /// command's own form, so a permanent failure has the E flag too (7.1.5).
    pub fn generic<'a>(self, local: &Local, answer: Builder<'a>) -> Builder<'a> {
        local.origin(answer).result(self.code()).error()
    }

    /// The answer of the application itself, as an SLF gives it (TS 29.229 6.1).
    pub fn of_application<'a>(self, local: &Local, answer: Builder<'a>, id: u32) -> Builder<'a> {
        const NO_STATE_MAINTAINED: u32 = 1;
        let answer =
            answer.vendor_application(VENDOR_3GPP, id).group(avp::EXPERIMENTAL_RESULT, |it| {
                it.u32(avp::VENDOR_ID, VENDOR_3GPP).u32(avp::EXPERIMENTAL_RESULT_CODE, self.code())
            });
        local.origin(answer.u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED))
    }

    /// Error-Message, and the Failed-AVP that RFC 6733 7.1.5 asks for.
    pub fn details<'a>(self, answer: Builder<'a>, request: Option<Message<'_>>) -> Builder<'a> {
        let answer = answer.octets(avp::ERROR_MESSAGE, self.explain().1);
        let copy = |key, nth| {
            request.and_then(|it| it.avps().every(key).nth(nth)).map_or(&[][..], |it| it.bytes())
        };
        match self {
            Refusal::BadAvp(BadAvp { key, flags }) => {
                answer.group(avp::FAILED_AVP, |it| it.flagged(key, flags, |empty| empty))
            }
            Refusal::MissingAvp(key) => answer.group(avp::FAILED_AVP, |it| it.octets(key, [])),
            Refusal::RepeatedAvp(key) => answer.group(avp::FAILED_AVP, |it| it.raw(copy(key, 1))),
            Refusal::InvalidAvp(key) => answer.group(avp::FAILED_AVP, |it| it.raw(copy(key, 0))),
            _ => answer,
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.explain().1)
    }
}
