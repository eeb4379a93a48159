//! What all of the HSS's requests and answers have in common.

use super::aka::Dice;
use super::gate::Counters;
use super::{cx, s6a, sh};
use crate::store::{self, Handle, Host, Transaction};
use crate::wire::diameter::application::{CX, S6A, SH};
use crate::wire::diameter::command::*;
use crate::wire::diameter::{
    Avp, Builder, Header, Key, Message, VENDOR_3GPP, avp, experimental, result,
};

const NO_STATE_MAINTAINED: u32 = 1;
/// Of any text that is taken from a request.
const LONGEST_TEXT: usize = 512;

pub struct Settings {
    pub host: Host,
    pub apns: Vec<String>,
}

pub struct Context<'a> {
    pub store: Transaction<'a>,
    pub dice: &'a mut Dice,
    pub counters: &'a Counters,
}

pub struct Request<'a> {
    pub message: Message<'a>,
    pub settings: &'a Settings,
    /// Leads to the subscription that it is about.
    pub key: Option<store::Key>,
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

pub fn writes(header: Header) -> bool {
    matches!(
        (header.application, header.command),
        (CX, SERVER_ASSIGNMENT | MULTIMEDIA_AUTH) | (S6A, _)
    )
}

/// The answer, to be sent if the transaction commits.
pub fn serve(request: &Request<'_>, context: &mut Context<'_>) -> Result<Vec<u8>, store::Error> {
    Ok(match dispatch(request, context) {
        Ok(answer) => answer,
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
    })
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
    pub fn new(message: Message<'a>, settings: &'a Settings) -> Request<'a> {
        let key = match message.header().application {
            CX => cx::key(message, settings),
            SH => sh::key(message),
            S6A => message.find(avp::USER_NAME).and_then(text).map(store::Key::imsi),
            _ => None,
        };
        Request { message, settings, key }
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
        more(if application == CX { cx::list_features(it, self.message) } else { it }).finish();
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

/// Fit to be stored, and shown on a terminal.
pub fn text(avp: Avp<'_>) -> Option<&str> {
    let text = str::from_utf8(avp.data()).ok()?;
    ((1..=LONGEST_TEXT).contains(&text.len()) && !text.contains(char::is_control)).then_some(text)
}

pub fn invalid(avp: Avp<'_>) -> Refusal<'_> {
    Refusal::Failed(result::INVALID_AVP_VALUE, avp)
}
