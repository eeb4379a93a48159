//! Requests to an HSS, and what the tests read of its answers.

#![allow(dead_code, reason = "each test binary uses its own part of this")]

use imsplane::internal::ims::auth::milenage::{Block, Milenage, Verdict};

use crate::diameter::message::*;

/// Test set 1 of TS 35.208.
pub const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";
pub const OP: &str = "cdc202d5123e20f62b6d676ac72cb318";
pub const OPC: &str = "cd63cb71954a9f4e48a5994e37a02baf";

/// A private identity and a public one.
pub type User<'a> = (&'a str, &'a str);

#[derive(Debug, PartialEq, Eq)]
pub enum Code {
    Base(u32),
    Experimental(u32),
}

pub const SUCCESS: Code = Code::Base(result::SUCCESS);

pub fn sim() -> Milenage {
    let block = |text| Block::try_from(hex::decode(text).unwrap()).unwrap();
    Milenage::new(&block(K), &block(OPC))
}

pub fn uar((private, public): User<'_>) -> Msg {
    Msg::cx(command::USER_AUTHORIZATION, "icscf.ims.test")
        .set(avp::USER_NAME, private)
        .set(avp::PUBLIC_IDENTITY, public)
}

/// `scscf` is the first label of its host and of its name.
pub fn mar(scscf: &str, user: User<'_>, scheme: &str) -> Msg {
    from_scscf(command::MULTIMEDIA_AUTH, scscf, user).with(|it| {
        let it = it.u32(avp::SIP_NUMBER_AUTH_ITEMS, 1);
        it.group(avp::SIP_AUTH_DATA_ITEM, |it| it.octets(avp::SIP_AUTHENTICATION_SCHEME, scheme))
    })
}

pub fn sar(scscf: &str, user: User<'_>, kind: u32) -> Msg {
    from_scscf(command::SERVER_ASSIGNMENT, scscf, user).with(|it| {
        it.u32(avp::SERVER_ASSIGNMENT_TYPE, kind).u32(avp::USER_DATA_ALREADY_AVAILABLE, 0)
    })
}

fn from_scscf(command: u32, scscf: &str, (private, public): User<'_>) -> Msg {
    Msg::cx(command, &format!("{scscf}.ims.test")).with(|it| {
        let it = it.octets(avp::USER_NAME, private).octets(avp::PUBLIC_IDENTITY, public);
        it.octets(avp::SERVER_NAME, format!("sip:{scscf}.ims.test"))
    })
}

pub fn s6a(command: u32, node: &str, imsi: &str) -> Msg {
    Msg::request(command, application::S6A, &format!("{node}.ims.test"))
        .set(avp::DESTINATION_REALM, "ims.test")
        .set(avp::USER_NAME, imsi)
        .set(avp::VISITED_PLMN_ID, [0x00, 0xf1, 0x10])
}

pub fn ulr(node: &str, imsi: &str, flags: u32) -> Msg {
    s6a(command::UPDATE_LOCATION, node, imsi).with(|it| it.u32(avp::ULR_FLAGS, flags))
}

impl Msg {
    pub fn outcome(&self) -> Code {
        match (self.view().result_code(), self.view().experimental_result_code()) {
            (Some(code), None) => Code::Base(code),
            (None, Some(code)) => Code::Experimental(code),
            both => panic!("an answer has one result, not {both:?}"),
        }
    }

    /// The data of each AVP at this path through the groups.
    pub fn all(&self, path: &[Key]) -> Vec<&[u8]> {
        let top = Vec::from_iter(self.view().avps().every(path[0]));
        let inside = |all: Vec<_>, key: &Key| {
            all.into_iter().flat_map(|it: Avp<'_>| it.members().every(*key)).collect()
        };
        path[1..].iter().fold(top, inside).into_iter().map(Avp::data).collect()
    }

    /// Of an MAA's vectors, each of which a SIM accepts, and answers as the HSS expects.
    pub fn sqns(&self) -> Vec<u64> {
        let item = |key| self.all(&[avp::SIP_AUTH_DATA_ITEM, key]);
        let check = |(at, challenge): (usize, &[u8])| {
            let [rand, autn] = challenge.as_chunks().0 else { panic!("not RAND and AUTN") };
            let Verdict::Accepted { sqn, res, ck, ik } = sim().answer(rand, autn, 0) else {
                panic!("the SIM refuses the vector");
            };
            let keys = [avp::SIP_AUTHORIZATION, avp::CONFIDENTIALITY_KEY, avp::INTEGRITY_KEY];
            assert_eq!(keys.map(|key| item(key)[at]), [&res[..], &ck, &ik]);
            sqn
        };
        item(avp::SIP_AUTHENTICATE).into_iter().enumerate().map(check).collect()
    }
}

/// With a User-Authorization-Type.
pub fn typed(request: Msg, kind: u32) -> Msg {
    request.with(|it| it.u32(avp::USER_AUTHORIZATION_TYPE, kind))
}
