//! What an S-CSCF would know about a request, from the flags or else from the request itself.

use super::Explain;
use crate::ims::identity::{Canonical, Parts};
use crate::ims::ifc::{RegistrationType, SessionCase};
use crate::ims::profile::{Profile, PublicIdentity};
use crate::wire::sip::fields::param;
use crate::wire::sip::{Fields, Request};

pub struct Circumstances<'a> {
    pub case: Reasoned<SessionCase>,
    pub user: Reasoned<PublicIdentity<'a>>,
    pub is_registered: bool,
    /// None but for a REGISTER that has a Contact.
    pub registration: Option<Reasoned<RegistrationType>>,
}

pub struct Reasoned<T> {
    pub value: T,
    pub reason: String,
}

fn because<T>(value: T, reason: impl Into<String>) -> Reasoned<T> {
    Reasoned { value, reason: reason.into() }
}

impl<'a> Circumstances<'a> {
    pub fn guess(
        flags: &Explain,
        profile: &'a Profile,
        request: &Request<'_>,
        fields: &Fields<'_>,
    ) -> Result<Circumstances<'a>, String> {
        use SessionCase::*;

        let is_register = request.method_name == b"REGISTER";
        let named_in = |header: &str| {
            let user = fields.addresses(header).find_map(|address| find(profile, address.uri));
            user.map(|user| because(user, format!("named in {header}")))
        };
        let senders: &[&str] = match is_register {
            true => &["To"],
            false => &["P-Asserted-Identity", "P-Preferred-Identity", "From"],
        };
        let sender = senders.iter().find_map(|header| named_in(header));
        let target =
            find(profile, request.uri.text).map(|it| because(it, "named in the Request-URI"));

        let served = fields.value("P-Served-User");
        let is_unregistered =
            flags.unregistered || (flags.case.is_none() && says(served, "regstate", "unreg"));
        let mut case = match flags.case {
            Some(case) => because(case, "--case"),
            None => {
                let (case, why) = match stated_case(fields) {
                    _ if is_register => (Originating, "it is a REGISTER"),
                    Some(stated) => stated,
                    None if sender.is_some() => (Originating, "the sender is in the profile"),
                    None if target.is_some() => (Terminating, "the Request-URI is in the profile"),
                    None => (Originating, "neither end is in the profile"),
                };
                because(case, format!("a guess: {why}; see --case"))
            }
        };
        case.value = match case.value {
            Originating if is_unregistered => OriginatingUnregistered,
            Terminating if is_unregistered => TerminatingUnregistered,
            other => other,
        };

        let party = match case.value {
            Originating | OriginatingUnregistered => sender,
            Terminating | TerminatingUnregistered => target,
            Diverted => named_in("History-Info").or_else(|| named_in("To")),
        };
        let user = match &flags.user {
            Some(uri) => because(
                find(profile, uri.as_bytes()).ok_or_else(|| stranger(uri, profile))?,
                "--user",
            ),
            None => named_in("P-Served-User").or(party).unwrap_or_else(|| {
                let default = profile.identities().find(|it| !it.is_barred);
                because(
                    default.unwrap_or(profile.identity(0)),
                    "a guess: the profile's default; see --user",
                )
            }),
        };
        let is_registered =
            !is_unregistered && matches!(case.value, Originating | Terminating | Diverted);
        let registration = match flags.registration {
            Some(_) if !is_register => return Err("--registration is only for a REGISTER".into()),
            Some(given) => Some(because(given, "--registration")),
            None => registration(fields).filter(|_| is_register),
        };
        Ok(Circumstances { case, user, is_registered, registration })
    }
}

fn find<'a>(profile: &'a Profile, uri: &[u8]) -> Option<PublicIdentity<'a>> {
    let wanted = Some(Canonical::of(uri)?);
    let same = || profile.identities().filter(|it| Canonical::of(it.uri.as_bytes()) == wanted);
    let has_its_scheme = |it: &PublicIdentity| uri.starts_with(&it.uri.as_bytes()[..4]);
    same()
        .find(|it| it.uri.as_bytes() == uri)
        .or_else(|| same().find(has_its_scheme))
        .or_else(|| same().next())
}

fn stranger(uri: &str, profile: &Profile) -> String {
    let known: Vec<_> = profile.identities().map(|it| it.uri).collect();
    format!("{uri} is not in the profile, which has {}", known.join(", "))
}

fn says(header: Option<&[u8]>, name: &str, value: &str) -> bool {
    header
        .and_then(|it| param(it, name))
        .is_some_and(|it| it.eq_ignore_ascii_case(value.as_bytes()))
}

/// By RFC 5502 and RFC 8498, or by the top Route (TS 24.229 5.4.3.1).
fn stated_case(fields: &Fields<'_>) -> Option<(SessionCase, &'static str)> {
    let served = fields.value("P-Served-User");
    let stated = [
        ("orig-cdiv", "", SessionCase::Diverted),
        ("sescase", "orig", SessionCase::Originating),
        ("sescase", "term", SessionCase::Terminating),
    ];
    if let Some((.., case)) = stated.into_iter().find(|(name, value, _)| says(served, name, value))
    {
        return Some((case, "P-Served-User says so"));
    }
    let route = Parts::of(fields.addresses("Route").next()?.uri)?;
    (route.param(b"orig").is_some() || route.user.starts_with(b"orig"))
        .then_some((SessionCase::Originating, "the top Route has `orig`"))
}

fn registration(fields: &Fields<'_>) -> Option<Reasoned<RegistrationType>> {
    fields.value("Contact")?;
    let ends = |contact| {
        let expires = param(contact, "expires").or(fields.value("Expires"));
        expires.is_some_and(|it| !it.is_empty() && it.iter().all(|&digit| digit == b'0'))
    };
    Some(match fields.values("Contact").all(ends) {
        true => because(RegistrationType::Removal, "it expires at once"),
        false => because(RegistrationType::Initial, "a guess; see --registration"),
    })
}
