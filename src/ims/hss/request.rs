//! What all of the HSS's requests and answers have in common.

use std::time::Duration;

use super::aka::Dice;
use super::gate::{Counters, Job};
use super::{cx, s6a, sh};
use crate::control::config::PrivateCodes;
use crate::control::config::diameter::HostPattern;
use crate::control::config::hss::Restoration;
use crate::store::{self, Handle, Host, Transaction};
use crate::wire::diameter::application::{CX, S6A, SH};
use crate::wire::diameter::command::*;
use crate::wire::diameter::{
    Avp, Builder, Key, Message, VENDOR_3GPP, authorization, avp, experimental, result,
};

const NO_STATE_MAINTAINED: u32 = 1;
/// Of any text that is taken from a request.
const LONGEST_TEXT: usize = 512;

pub struct Settings {
    pub host: Host,
    pub apns: Vec<String>,
    pub map: Option<super::map::Link>,
    pub restoration: Restoration,
    pub codes: PrivateCodes,
    pub cfs: Vec<HostPattern>,
}

pub struct Context<'a> {
    pub store: Transaction<'a>,
    pub dice: &'a mut Dice,
    pub counters: &'a Counters,
    pub pace: &'a mut cx::Pace,
    pub now: Duration,
    /// Whether the lane can keep one more request for later.
    pub may_wait: bool,
    /// A caller waits for a notice of this transaction's.
    pub is_urgent: bool,
}

pub struct Request<'a> {
    pub message: Message<'a>,
    pub settings: &'a Settings,
    /// Leads to the subscription that it is about.
    pub key: Option<store::Key>,
    pub has_waited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Base(u32),
    Experimental(u32),
}

pub const SUCCESS: Code = Code::Base(result::SUCCESS);
pub const USER_UNKNOWN: Code = Code::Experimental(experimental::USER_UNKNOWN);

/// Why a request is not served. A procedure changes nothing before it refuses.
pub enum Refusal<'a> {
    Code(Code),
    Missing(Key),
    /// With a Result-Code.
    Failed(u32, Avp<'a>),
    Store(store::Error),
    /// Its changes stand, and it is to be served again until it has an answer.
    Later,
}

pub type Outcome<'a, T = Vec<u8>> = Result<T, Refusal<'a>>;

impl From<Code> for Refusal<'_> {
    fn from(code: Code) -> Self {
        Refusal::Code(code)
    }
}

impl From<store::Error> for Refusal<'_> {
    fn from(error: store::Error) -> Self {
        Refusal::Store(error)
    }
}

pub fn writes(request: Message<'_>, settings: &Settings) -> bool {
    let header = request.header();
    match (header.application, header.command) {
        (CX, SERVER_ASSIGNMENT | MULTIMEDIA_AUTH) | (S6A, _) => true,
        (CX, USER_AUTHORIZATION | LOCATION_INFO) if settings.restoration.enabled => {
            let kind = request.find(avp::USER_AUTHORIZATION_TYPE).and_then(Avp::as_u32);
            kind.is_some_and(|kind| kind >= authorization::REGISTRATION_AND_CAPABILITIES)
        }
        _ => false,
    }
}

/// The answer, if there is one yet, to be sent if the transaction commits.
pub fn serve(
    request: &Request<'_>,
    context: &mut Context<'_>,
) -> Result<Option<Vec<u8>>, store::Error> {
    Ok(Some(match dispatch(request, context) {
        Ok(answer) => answer,
        Err(Refusal::Later) => return Ok(None),
        Err(Refusal::Store(error)) => return Err(error),
        Err(Refusal::Code(code)) => {
            context.counters.unknown_users.add(u64::from(code == USER_UNKNOWN));
            request.answer(code, |it| it)
        }
        Err(Refusal::Missing(key)) => request.answer(Code::Base(result::MISSING_AVP), |it| {
            it.group(avp::FAILED_AVP, |it| it.octets(key, example_of(key)))
        }),
        Err(Refusal::Failed(code, avp)) => request.answer(Code::Base(code), |it| {
            let data = &avp.data()[..avp.data().len().min(LONGEST_TEXT)];
            it.group(avp::FAILED_AVP, |it| it.octets(avp.key, data))
        }),
    }))
}

fn dispatch<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    if request.message.avps().any(|avp| avp.is_err()) {
        return Err(Code::Base(result::INVALID_AVP_LENGTH).into());
    }
    if request.key.as_ref().is_some_and(|key| context.store.is_damaged(key)) {
        context.counters.damaged_row.bump();
        return Err(Code::Base(result::UNABLE_TO_COMPLY).into());
    }
    let header = request.message.header();
    match (header.application, header.command) {
        (CX, _) => cx::serve(request, context),
        (SH, USER_DATA) => sh::read(request, context),
        (S6A, AUTHENTICATION_INFORMATION) => s6a::authenticate(request, context),
        (S6A, UPDATE_LOCATION) => s6a::update_location(request, context),
        (S6A, PURGE_UE) => s6a::purge(request, context),
        (SH | S6A, _) => Err(Code::Base(result::COMMAND_UNSUPPORTED).into()),
        _ => Err(Code::Base(result::APPLICATION_UNSUPPORTED).into()),
    }
}

/// Zeros, as few as its type allows (RFC 6733 7.5).
fn example_of(key: Key) -> &'static [u8] {
    match key {
        avp::SERVER_ASSIGNMENT_TYPE | avp::DATA_REFERENCE | avp::ULR_FLAGS => &[0; 4],
        avp::VISITED_PLMN_ID => &[0; 3],
        _ => &[],
    }
}

impl<'a> Request<'a> {
    pub fn new(job: &'a Job, settings: &'a Settings) -> Request<'a> {
        let message = Message::built(&job.request);
        let key = match message.header().application {
            CX => cx::key(message, settings),
            SH => sh::key(message),
            S6A => message.find(avp::USER_NAME).and_then(text).map(store::Key::imsi),
            _ => None,
        };
        Request { message, settings, key, has_waited: job.has_waited }
    }

    pub fn subscription(&self, context: &mut Context<'_>) -> Outcome<'a, Handle> {
        let key = self.key.as_ref().ok_or(USER_UNKNOWN)?;
        Ok(context.store.find(key)?.ok_or(USER_UNKNOWN)?)
    }

    pub fn required(&self, key: Key) -> Outcome<'a, Avp<'a>> {
        self.message.find(key).ok_or(Refusal::Missing(key))
    }

    pub fn text(&self, key: Key) -> Outcome<'a, &'a str> {
        let avp = self.required(key)?;
        text(avp).ok_or(invalid(avp))
    }

    pub fn optional_text(&self, key: Key) -> Outcome<'a, Option<&'a str>> {
        self.message.find(key).map(|avp| text(avp).ok_or(invalid(avp))).transpose()
    }

    /// The bits that the sender lists under this Feature-List-ID.
    pub fn features(&self, id: u32) -> u32 {
        let mut lists = self.message.avps().every(avp::SUPPORTED_FEATURES).map(feature_list);
        lists.find(|it| it.0 == id).map_or(0, |it| it.1)
    }

    pub fn number(&self, key: Key) -> Outcome<'a, Option<u32>> {
        self.message.find(key).map(|avp| avp.as_u32().ok_or(invalid(avp))).transpose()
    }

    pub fn origin(&self) -> Outcome<'a, Host> {
        let (name, realm) = (self.text(avp::ORIGIN_HOST)?, self.text(avp::ORIGIN_REALM)?);
        Ok(Host { name: name.to_owned(), realm: realm.to_owned() })
    }

    pub fn refuse(&self, code: u32) -> Vec<u8> {
        self.answer(Code::Base(code), |it| it)
    }

    pub fn answer(&self, code: Code, more: impl FnOnce(Builder<'_>) -> Builder<'_>) -> Vec<u8> {
        let (mut answer, application) =
            (Vec::with_capacity(512), self.message.header().application);
        let it = self.settings.stamp(Builder::answer(&mut answer, self.message), application);
        let it = match code {
            Code::Base(code) => it.result(code),
            Code::Experimental(code) => it.group(avp::EXPERIMENTAL_RESULT, |it| {
                it.u32(avp::VENDOR_ID, VENDOR_3GPP).u32(avp::EXPERIMENTAL_RESULT_CODE, code)
            }),
        };
        more(if application == CX { cx::list_features(it, self) } else { it }).finish();
        answer
    }
}

impl Settings {
    /// What follows Session-Id in every message.
    pub fn stamp<'b>(&self, it: Builder<'b>, application: u32) -> Builder<'b> {
        it.vendor_application(VENDOR_3GPP, application)
            .u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
            .octets(avp::ORIGIN_HOST, &self.host.name)
            .octets(avp::ORIGIN_REALM, &self.host.realm)
    }
}

/// The id and the bits of a Supported-Features.
pub fn feature_list(features: Avp<'_>) -> (u32, u32) {
    let member = |key| features.members().first(key).and_then(Avp::as_u32).unwrap_or(0);
    (member(avp::FEATURE_LIST_ID), member(avp::FEATURE_LIST))
}

pub fn with_features(it: Builder<'_>, id: u32, bits: u32) -> Builder<'_> {
    it.group(avp::SUPPORTED_FEATURES, |it| {
        let it = it.u32(avp::VENDOR_ID, VENDOR_3GPP);
        it.u32(avp::FEATURE_LIST_ID, id).u32(avp::FEATURE_LIST, bits)
    })
}

/// Fit to be stored, and shown on a terminal.
pub fn text(avp: Avp<'_>) -> Option<&str> {
    let text = str::from_utf8(avp.data()).ok()?;
    ((1..=LONGEST_TEXT).contains(&text.len()) && !text.contains(char::is_control)).then_some(text)
}

pub fn invalid(avp: Avp<'_>) -> Refusal<'_> {
    Refusal::Failed(result::INVALID_AVP_VALUE, avp)
}
