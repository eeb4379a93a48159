//! S6a and S6d (TS 29.272 5.2): enough to let a phone attach, and to know where it is.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::aka::{self, Domain, Order};
use super::notices;
use super::request::{
    Code, Context, Outcome, Request, SUCCESS, Settings, USER_UNKNOWN, invalid, with_features,
};
use crate::control::config::hss::LostPcscf;
use crate::ims::auth::milenage::Vector;
use crate::store::{Handle, Private, ServingNode};
use crate::wire::diameter::avp::{self, tgpp};
use crate::wire::diameter::{Avp, Builder, Key, cancellation, result};

const DATA_UNAVAILABLE: Code = Code::Experimental(4181);

// Bits of ULR-Flags.
const SINGLE_REGISTRATION: u32 = 1;
const FROM_MME: u32 = 1 << 1;
const SKIP_DATA: u32 = 1 << 2;
const INITIAL_ATTACH: u32 = 1 << 5;
/// In ULA-Flags: the MME and the SGSN are stored apart.
const SEPARATION: u32 = 1;

/// A Feature-List-ID, and a bit of that list.
const FEATURE_LIST: u32 = 2;
const PCSCF_RESTORATION: u32 = 1 << 16;

// What only Subscription-Data has.
const MAX_BANDWIDTH_DL: Key = tgpp(515);
const MAX_BANDWIDTH_UL: Key = tgpp(516);
const SERVICE_SELECTION: Key = avp::ietf(493);
const QCI: Key = tgpp(1028);
const RETENTION_PRIORITY: Key = tgpp(1034);
const PRIORITY_LEVEL: Key = tgpp(1046);
const NETWORK_ACCESS_MODE: Key = tgpp(1417);
const CONTEXT_IDENTIFIER: Key = tgpp(1423);
const SUBSCRIBER_STATUS: Key = tgpp(1424);
const ALL_APNS_INCLUDED: Key = tgpp(1428);
const APN_PROFILE: Key = tgpp(1429);
const APN_CONFIGURATION: Key = tgpp(1430);
const QOS_PROFILE: Key = tgpp(1431);
const AMBR: Key = tgpp(1435);
const PDN_TYPE: Key = tgpp(1456);

pub fn authenticate<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let plmn = request.required(avp::VISITED_PLMN_ID)?;
    let plmn: [u8; 3] = plmn.data().try_into().map_err(|_| invalid(plmn))?;
    let (subscription, private) = identify(request, context)?;
    let keys = private.aka.ok_or(DATA_UNAVAILABLE)?;
    let orders = [
        (avp::REQUESTED_EUTRAN_AUTHENTICATION_INFO, Domain::Eps),
        (avp::REQUESTED_UTRAN_GERAN_AUTHENTICATION_INFO, Domain::Umts),
    ];
    let [eps, umts] = orders.map(|(key, domain)| {
        let member = |info: Avp<'a>, key| info.members().first(key);
        request.message.find(key).map(|info| Order {
            domain,
            count: member(info, avp::NUMBER_OF_REQUESTED_VECTORS).and_then(Avp::as_u32),
            resynchronisation: member(info, avp::RE_SYNCHRONIZATION_INFO).map(Avp::data),
        })
    });
    let all = || eps.iter().chain(&umts);
    if all().count() == 0 || all().filter(|it| it.resynchronisation.is_some()).count() > 1 {
        return Err(Code::Base(result::UNABLE_TO_COMPLY).into());
    }
    let mut sqn = context.store[subscription].state.sqn(&private.name);
    let mut fill = |order: Option<Order<'_>>| match order {
        Some(order) => aka::vectors(&keys, &mut sqn, order, context.dice, context.counters),
        None => Some(Vec::new()),
    };
    let (eps, umts) = fill(eps).zip(fill(umts)).ok_or(DATA_UNAVAILABLE)?;
    context.store[subscription].state.device(&private.name).sqn = sqn;
    Ok(request.answer(SUCCESS, |it| {
        it.group(avp::AUTHENTICATION_INFO, |it| {
            let it = eps.iter().zip(1..).fold(it, |it, (vector, number)| {
                it.group(avp::E_UTRAN_VECTOR, |it| {
                    challenge(it, vector, number).octets(avp::KASME, kasme(vector, plmn))
                })
            });
            umts.iter().zip(1..).fold(it, |it, (vector, number)| {
                it.group(avp::UTRAN_VECTOR, |it| {
                    challenge(it, vector, number)
                        .octets(avp::CONFIDENTIALITY_KEY, vector.ck)
                        .octets(avp::INTEGRITY_KEY, vector.ik)
                })
            })
        })
    }))
}

pub fn update_location<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let flags = request.required(avp::ULR_FLAGS)?;
    let (flags, host) = (flags.as_u32().ok_or(invalid(flags))?, request.origin()?);
    let (subscription, private) = identify(request, context)?;
    let (_, state, outbox) = context.store[subscription].parts();
    let (device, is_mme) = (state.device(&private.name), flags & FROM_MME != 0);

    let restores_pcscf = request.features(FEATURE_LIST) & PCSCF_RESTORATION != 0;
    let old = device.node_mut(is_mme).replace(ServingNode { host: host.clone(), restores_pcscf });
    let has_data = flags & SKIP_DATA != 0 && old.as_ref().is_some_and(|old| old.host.is(&host));
    let update = if is_mme { cancellation::MME_UPDATE } else { cancellation::SGSN_UPDATE };
    let mut cancelled = Vec::from_iter(old.map(|old| (old, is_mme, update)));
    if is_mme && flags & SINGLE_REGISTRATION != 0 {
        cancelled.extend(device.sgsn.take().map(|it| (it, false, cancellation::SGSN_UPDATE)));
    } else if flags & INITIAL_ATTACH != 0 {
        let other = device.node_mut(!is_mme).take();
        cancelled.extend(other.map(|it| (it, !is_mme, cancellation::INITIAL_ATTACH)));
    }
    for (node, is_mme, why) in cancelled.iter().filter(|it| !it.0.host.is(&host)) {
        outbox.extend(notices::cancellation(&private, (node, *is_mme), *why, false));
    }
    let restoration = &request.settings.restoration;
    let is_shared = restores_pcscf && restoration.enabled && restoration.pcscf == LostPcscf::Idr;
    Ok(request.answer(SUCCESS, |it| {
        let it = if is_shared { with_features(it, FEATURE_LIST, PCSCF_RESTORATION) } else { it };
        let it = it.u32(avp::ULA_FLAGS, SEPARATION);
        if has_data { it } else { subscription_data(it, &private, request.settings) }
    }))
}

pub fn purge<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let (host, asked) = (request.origin()?, request.number(avp::PUR_FLAGS)?);
    let (subscription, private) = identify(request, context)?;
    let device = context.store[subscription].state.device(&private.name);
    let mut frozen = 0;
    // PUR-Flags and PUA-Flags both have the MME's bit first, then the SGSN's.
    for (bit, node) in [(1, &mut device.mme), (2, &mut device.sgsn)] {
        let is_meant = asked.is_none_or(|flags| flags == 0 || flags & bit != 0);
        if node.take_if(|node| is_meant && node.host.is(&host)).is_some() {
            frozen |= bit;
        }
    }
    Ok(request.answer(SUCCESS, |it| it.u32(avp::PUA_FLAGS, frozen)))
}

/// Every user gets the same service: packet access, and a default bearer on each APN.
pub fn subscription_data<'b>(it: Builder<'b>, user: &Private, settings: &Settings) -> Builder<'b> {
    const SERVICE_GRANTED: u32 = 0;
    const ONLY_PACKET: u32 = 2;
    const IPV4_AND_IPV6: u32 = 2;
    const BITS_A_SECOND: u32 = 1_000_000_000;
    fn ambr(it: Builder<'_>) -> Builder<'_> {
        it.u32(MAX_BANDWIDTH_UL, BITS_A_SECOND).u32(MAX_BANDWIDTH_DL, BITS_A_SECOND)
    }
    fn apn<'b>(it: Builder<'b>, (name, id): (&String, u32)) -> Builder<'b> {
        it.group(APN_CONFIGURATION, |it| {
            it.u32(CONTEXT_IDENTIFIER, id)
                .u32(PDN_TYPE, IPV4_AND_IPV6)
                .octets(SERVICE_SELECTION, name)
                .group(QOS_PROFILE, |it| {
                    // IMS signalling, or else best effort (TS 23.203 6.1.7).
                    let it = it.u32(QCI, if name == "ims" { 5 } else { 9 });
                    it.group(RETENTION_PRIORITY, |it| it.u32(PRIORITY_LEVEL, 8))
                })
                .group(AMBR, ambr)
        })
    }
    it.group(avp::SUBSCRIPTION_DATA, |it| {
        let it = it.u32(SUBSCRIBER_STATUS, SERVICE_GRANTED);
        let it =
            user.msisdn.iter().fold(it, |it, number| it.octets(avp::MSISDN, tbcd::encode(number)));
        it.u32(NETWORK_ACCESS_MODE, ONLY_PACKET).group(AMBR, ambr).group(APN_PROFILE, |it| {
            let it = it.u32(CONTEXT_IDENTIFIER, 1).u32(ALL_APNS_INCLUDED, 0);
            settings.apns.iter().zip(1..).fold(it, apn)
        })
    })
}

fn identify<'a>(
    request: &Request<'a>,
    context: &mut Context<'_>,
) -> Outcome<'a, (Handle, Private)> {
    let imsi = request.text(avp::USER_NAME)?;
    let subscription = request.subscription(context)?;
    let private = context.store[subscription].provision().with_imsi(imsi).ok_or(USER_UNKNOWN)?;
    Ok((subscription, private.clone()))
}

fn challenge<'b>(it: Builder<'b>, vector: &Vector, number: u32) -> Builder<'b> {
    it.u32(avp::ITEM_NUMBER, number)
        .octets(avp::RAND, vector.rand)
        .octets(avp::XRES, vector.xres)
        .octets(avp::AUTN, vector.autn)
}

/// TS 33.401 A.2.
fn kasme(vector: &Vector, plmn: [u8; 3]) -> impl AsRef<[u8]> {
    let key = [vector.ck, vector.ik];
    let mut mac = Hmac::<Sha256>::new_from_slice(key.as_flattened()).expect("any length will do");
    for part in [&[0x10][..], &plmn, &[0, 3], &vector.autn[..6], &[0, 6]] {
        mac.update(part);
    }
    mac.finalize().into_bytes()
}

/// Two digits a byte, the first in the low half (TS 29.329 6.3.2).
pub mod tbcd {
    const FILLER: u8 = 0xf;

    pub fn encode(digits: &str) -> Vec<u8> {
        let byte = |pair: &[u8]| pair.get(1).unwrap_or(&FILLER) << 4 | pair[0] & 0xf;
        digits.as_bytes().chunks(2).map(byte).collect()
    }

    pub fn decode(bytes: &[u8]) -> Option<String> {
        let halves =
            Some(bytes).filter(|it| it.len() <= 8)?.iter().flat_map(|it| [it & 0xf, it >> 4]);
        halves.take_while(|&it| it != FILLER).map(|it| char::from_digit(it.into(), 10)).collect()
    }
}
