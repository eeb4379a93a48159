//! MAR (TS 29.228 6.3), which is also how another S-CSCF takes a user over (8.1.1).

use super::{User, identify, takeover};
use crate::ims::auth::milenage::Vector;
use crate::ims::hss::aka::{self, Domain, Order};
use crate::ims::hss::request::{Code, Context, Outcome, Refusal, Request, SUCCESS};
use crate::store::{Aka, Private, Scscf, Subscription};
use crate::wire::diameter::{Builder, avp, experimental, result, scheme};

const UNABLE: Code = Code::Base(result::UNABLE_TO_COMPLY);
/// Leaves the choice to the HSS.
const UNKNOWN_SCHEME: &str = "Unknown";

enum Credentials<'a> {
    Aka(Aka),
    Digest { realm: &'a str, ha1: &'a str },
}

pub fn challenge<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let scscf = Scscf { name: request.text(avp::SERVER_NAME)?.to_owned(), host: request.origin()? };
    let item = request.required(avp::SIP_AUTH_DATA_ITEM)?.members();
    let scheme = item.clone().first(avp::SIP_AUTHENTICATION_SCHEME);
    let scheme = scheme.ok_or(Refusal::Missing(avp::SIP_AUTHENTICATION_SCHEME))?.data();
    let count = request.number(avp::SIP_NUMBER_AUTH_ITEMS)?;
    let public = request.required(avp::PUBLIC_IDENTITY)?.data();
    let user = identify(request, context)?;
    if request.settings.cfs.iter().any(|it| it.matches(scscf.host.name.as_bytes())) {
        let state = &mut context.store[user.subscription].state;
        // The old S-CSCF is not reserved for a user who has moved after all.
        match request.message.find(avp::ERROR_MESSAGE) {
            Some(_) => state.reservation = None,
            None => takeover::reserve(state, scscf.name, context.now, context.counters)?,
        }
        return Ok(request.answer(SUCCESS, |it| {
            (it.octets(avp::USER_NAME, user.user_name).octets(avp::PUBLIC_IDENTITY, public))
                .u32(avp::SIP_NUMBER_AUTH_ITEMS, 0)
        }));
    }

    let (provision, state, _) = context.store[user.subscription].parts();
    let private = &provision.privates[user.private];
    let is_reserved = state.reserved_scscf(context.now).is_some_and(|it| scscf.is_called(it));
    let credentials = credentials(private, user.user_name, scheme)
        .ok_or(Code::Experimental(experimental::AUTH_SCHEME_NOT_SUPPORTED))?;
    let answer = |count: usize, items: &dyn Fn(Builder<'_>) -> Builder<'_>| {
        request.answer(SUCCESS, |it| {
            let it = it.octets(avp::USER_NAME, user.user_name).octets(avp::PUBLIC_IDENTITY, public);
            items(it.u32(avp::SIP_NUMBER_AUTH_ITEMS, count as u32))
        })
    };
    let answer = match credentials {
        Credentials::Digest { realm, ha1 } => answer(1, &|it| digest_item(it, realm, ha1)),
        Credentials::Aka(keys) => {
            let proof = item.first(avp::SIP_AUTHORIZATION).map(|it| it.data());
            let resynchronisation = proof.filter(|proof| !proof.is_empty());
            let is_stranger = state.scscf.as_ref().is_some_and(|it| !it.is_called(&scscf.name));
            if resynchronisation.is_some() && is_stranger && !is_reserved {
                return Err(UNABLE.into());
            }
            let order = Order { domain: Domain::Ims, count, resynchronisation };
            let sqn = &mut state.device(&private.name).sqn;
            let vectors =
                aka::vectors(&keys, sqn, order, context.dice, context.counters).ok_or(UNABLE)?;
            answer(vectors.len(), &|it| vectors.iter().zip(1..).fold(it, aka_item))
        }
    };
    // That one takes over with its SAR, so a challenge that fails leaves the user where they are.
    if !is_reserved {
        let subscription = &mut context.store[user.subscription];
        // A CFS that is not in `cfs` speaks in the S-CSCF's name, and is not where its RTRs go.
        let is_put_back = request.message.find(avp::ERROR_MESSAGE).is_some();
        let present = subscription.state.scscf.as_ref().filter(|it| it.is_called(&scscf.name));
        let scscf = present.filter(|_| is_put_back).cloned().unwrap_or(scscf);
        takeover::assign(subscription, user.set, scscf, context.counters);
        note_challenge(subscription, &user);
    }
    Ok(answer)
}

fn credentials<'a>(private: &'a Private, user_name: &str, asked: &[u8]) -> Option<Credentials<'a>> {
    let password = &private.password;
    let ha1 = if user_name.contains('@') { &password.ha1 } else { &password.short_ha1 };
    let allows = |scheme: &str| {
        [scheme, UNKNOWN_SCHEME].iter().any(|it| asked.eq_ignore_ascii_case(it.as_bytes()))
    };
    let digest = ha1.as_deref().filter(|_| allows(scheme::DIGEST));
    let digest = digest.map(|ha1| Credentials::Digest { realm: private.parts().1, ha1 });
    digest.or(private.aka.filter(|_| allows(scheme::AKA)).map(Credentials::Aka))
}

fn note_challenge(subscription: &mut Subscription, user: &User<'_>) {
    let (provision, state, _) = subscription.parts();
    let pair = (user.set, provision.privates[user.private].name.clone());
    if !state.is_registered_by(pair.0, &pair.1) && !state.challenged.contains(&pair) {
        state.challenged.push(pair);
    }
}

fn aka_item<'b>(it: Builder<'b>, (vector, number): (&Vector, u32)) -> Builder<'b> {
    it.group(avp::SIP_AUTH_DATA_ITEM, |it| {
        it.u32(avp::SIP_ITEM_NUMBER, number)
            .octets(avp::SIP_AUTHENTICATION_SCHEME, scheme::AKA)
            .octets(avp::SIP_AUTHENTICATE, [vector.rand, vector.autn].as_flattened())
            .octets(avp::SIP_AUTHORIZATION, vector.xres)
            .octets(avp::CONFIDENTIALITY_KEY, vector.ck)
            .octets(avp::INTEGRITY_KEY, vector.ik)
    })
}

fn digest_item<'b>(it: Builder<'b>, realm: &str, ha1: &str) -> Builder<'b> {
    it.group(avp::SIP_AUTH_DATA_ITEM, |it| {
        let it = it.octets(avp::SIP_AUTHENTICATION_SCHEME, scheme::DIGEST);
        it.group(avp::SIP_DIGEST_AUTHENTICATE, |it| {
            it.octets(avp::DIGEST_REALM, realm)
                .octets(avp::DIGEST_ALGORITHM, "MD5")
                .octets(avp::DIGEST_QOP, "auth")
                .octets(avp::DIGEST_HA1, ha1)
        })
    })
}
