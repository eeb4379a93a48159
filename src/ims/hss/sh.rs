//! Sh's UDR (TS 29.328 6.1.1), for a user's identities and where they are served.

use super::provisioning::profile::element;
use super::request::{Code, Context, Outcome, Request, SUCCESS, USER_UNKNOWN, invalid};
use super::s6a::tbcd;
use crate::store::{Key, Provision, State};
use crate::wire::diameter::{Avp, Message, avp};

// Values of Data-Reference.
const PUBLIC_IDENTITY: u32 = 10;
const USER_STATE: u32 = 11;
const SCSCF_NAME: u32 = 12;
const MSISDN: u32 = 17;
const IMSI: u32 = 32;
const PRIVATE_IDENTITY: u32 = 33;

// Values of Identity-Set.
const ALL_IDENTITIES: u32 = 0;
const REGISTERED_IDENTITIES: u32 = 1;
const IMPLICIT_IDENTITIES: u32 = 2;

const OPERATION_NOT_ALLOWED: Code = Code::Experimental(5101);
const CANNOT_BE_READ: Code = Code::Experimental(5102);

pub fn key(message: Message<'_>) -> Option<Key> {
    let identity = message.find(avp::USER_IDENTITY)?.members();
    match identity.clone().first(avp::PUBLIC_IDENTITY) {
        Some(public) => Key::public(public.data()),
        None => Some(Key::msisdn(&tbcd::decode(identity.first(avp::MSISDN)?.data())?)),
    }
}

pub fn read<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    request.required(avp::USER_IDENTITY)?;
    request.required(avp::DATA_REFERENCE)?;
    let numbers = |key| -> Outcome<'a, Vec<u32>> {
        request.message.avps().every(key).map(|it| it.as_u32().ok_or(invalid(it))).collect()
    };
    let (references, identity_sets) = (numbers(avp::DATA_REFERENCE)?, numbers(avp::IDENTITY_SET)?);
    let known = [PUBLIC_IDENTITY, USER_STATE, SCSCF_NAME, MSISDN, IMSI, PRIVATE_IDENTITY];
    if references.iter().any(|reference| !known.contains(reference)) {
        return Err(CANNOT_BE_READ.into());
    } else if identity_sets.iter().any(|&it| it > IMPLICIT_IDENTITIES) {
        return Err(OPERATION_NOT_ALLOWED.into());
    }
    let subscription = request.subscription(context)?;
    let subscription = &context.store[subscription];
    let (provision, state) = (subscription.provision(), &subscription.state);
    let key = request.key.as_ref().ok_or(USER_UNKNOWN)?;
    let query = Query {
        references,
        identity_sets,
        // An MSISDN need not be a public identity.
        set: provision.public(key).map_or(0, |(set, _)| set),
        private: request.message.find(avp::USER_NAME).map(Avp::data),
        provision,
        state,
    };
    let data = [query.identifiers(), query.ims_data(), query.extension()].concat();
    Ok(request.answer(SUCCESS, |it| match data.is_empty() {
        true => it,
        false => it.octets(
            avp::SH_USER_DATA,
            format!(r#"<?xml version="1.0" encoding="UTF-8"?><Sh-Data>{data}</Sh-Data>"#),
        ),
    }))
}

struct Query<'a> {
    references: Vec<u32>,
    identity_sets: Vec<u32>,
    set: usize,
    /// Says which of several phones is meant.
    private: Option<&'a [u8]>,
    provision: &'a Provision,
    state: &'a State,
}

impl Query<'_> {
    fn identifiers(&self) -> String {
        let asks = |kind| self.identity_sets.contains(&kind);
        let sets = self.provision.sets.iter().enumerate().filter(|&(set, _)| {
            self.identity_sets.is_empty()
                || asks(ALL_IDENTITIES)
                || asks(REGISTERED_IDENTITIES) && self.state.is_registered(set)
                || asks(IMPLICIT_IDENTITIES) && set == self.set
        });
        let publics = sets.flat_map(|(_, set)| &set.publics).filter(|public| !public.is_barred);
        let publics = self.list(PUBLIC_IDENTITY, "IMSPublicIdentity", publics.map(|it| &*it.uri));
        let mut numbers = Vec::from_iter(self.phones().filter_map(|it| it.msisdn.as_deref()));
        numbers.sort_unstable();
        numbers.dedup();
        wrap("PublicIdentifiers", publics + &self.list(MSISDN, "MSISDN", numbers))
    }

    fn ims_data(&self) -> String {
        let (state, set) = (self.state, self.set);
        let user_state = match () {
            () if state.is_registered(set) => "1",
            () if state.is_served(set) => "2",
            () if state.is_challenged(set) => "3",
            () => "0",
        };
        let name = self.list(SCSCF_NAME, "SCSCFName", state.scscf.iter().map(|it| &*it.name));
        wrap("Sh-IMS-Data", name + &self.list(USER_STATE, "IMSUserState", [user_state]))
    }

    /// Each release has nested its own in the last one's, and these came with the fifth.
    fn extension(&self) -> String {
        let imsi = self.list(IMSI, "IMSI", self.phones().find_map(|it| it.imsi.as_deref()));
        let names = self.provision.privates.iter().map(|private| &*private.name);
        let both = imsi + &self.list(PRIVATE_IDENTITY, "IMSPrivateUserIdentity", names);
        (0..5).fold(both, |inner, _| wrap("Extension", inner))
    }

    fn phones(&self) -> impl Iterator<Item = &crate::store::Private> {
        let all = self.provision.privates.iter();
        all.filter(|it| self.private.is_none_or(|name| name == it.name.as_bytes()))
    }

    fn list<'t>(
        &self,
        reference: u32,
        tag: &str,
        texts: impl IntoIterator<Item = &'t str>,
    ) -> String {
        let texts = texts.into_iter().filter(|_| self.references.contains(&reference));
        texts.map(|text| element(tag, text)).collect()
    }
}

fn wrap(tag: &str, xml: String) -> String {
    if xml.is_empty() { xml } else { format!("<{tag}>{xml}</{tag}>") }
}
