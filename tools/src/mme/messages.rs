//! A serving node's side of S6a and S6d (TS 29.272 7.2).

use imsplane::internal::wire::diameter::{
    Builder, Header, Key, Message, VENDOR_3GPP, application, avp, clr_flag, command, experimental,
    idr_flag, result,
};

use super::Imsi;
use crate::diameter::messages::common;
use crate::diameter::{HSS, REALM};

/// The Cancellation-Type that `[private_codes]` has by default.
pub const RE_ATTACH_PROCEDURE: u32 = 1000;

const RAT_TYPE: Key = avp::tgpp(1032);
const UTRAN: u32 = 1000;
const EUTRAN: u32 = 1004;
// Bits of ULR-Flags.
const FROM_MME: u32 = 1 << 1;
const INITIAL_ATTACH: u32 = 1 << 5;
/// In Feature-List 2.
const RESTORES_PCSCF: u32 = 1 << 16;
/// The test network, 001/01.
const PLMN: [u8; 3] = [0x00, 0xf1, 0x10];

pub enum Order {
    Cancel { reattach: bool },
    InsertData { reconnect: bool },
}

pub struct Sender {
    host: String,
    is_sgsn: bool,
    last_id: u32,
}

impl Order {
    /// Or the Result-Code that refuses the request.
    pub fn of(request: Message<'_>) -> Result<(Imsi, Order), u32> {
        let number = |key| request.find(key).and_then(|it| it.as_u32()).unwrap_or_default();
        let order = match request.header().command {
            command::CANCEL_LOCATION => Order::Cancel {
                reattach: number(avp::CANCELLATION_TYPE) == RE_ATTACH_PROCEDURE
                    || number(avp::CLR_FLAGS) & clr_flag::REATTACH_REQUIRED != 0,
            },
            command::INSERT_SUBSCRIBER_DATA => Order::InsertData {
                reconnect: number(avp::IDR_FLAGS) & idr_flag::PCSCF_RESTORATION != 0,
            },
            _ => return Err(result::COMMAND_UNSUPPORTED),
        };
        let name = request.find(avp::USER_NAME).and_then(|it| str::from_utf8(it.data()).ok());
        Ok((name.and_then(|it| it.parse().ok()).ok_or(result::MISSING_AVP)?, order))
    }
}

pub fn result_of(answer: Message<'_>) -> u32 {
    answer.result_code().or_else(|| answer.experimental_result_code()).unwrap_or_default()
}

impl Sender {
    pub fn new(host: &str, is_sgsn: bool) -> Sender {
        Sender { host: host.into(), is_sgsn, last_id: 0 }
    }

    /// Returns its id, as does [`Sender::ulr`].
    pub fn air(&mut self, imsi: Imsi, out: &mut Vec<u8>) -> u32 {
        let wanted = match self.is_sgsn {
            true => avp::REQUESTED_UTRAN_GERAN_AUTHENTICATION_INFO,
            false => avp::REQUESTED_EUTRAN_AUTHENTICATION_INFO,
        };
        self.request(command::AUTHENTICATION_INFORMATION, imsi, out)
            .group(wanted, |it| it.u32(avp::NUMBER_OF_REQUESTED_VECTORS, 1))
            .finish();
        self.last_id
    }

    pub fn ulr(&mut self, imsi: Imsi, is_initial: bool, out: &mut Vec<u8>) -> u32 {
        let (radio, flags) = if self.is_sgsn { (UTRAN, 0) } else { (EUTRAN, FROM_MME) };
        self.request(command::UPDATE_LOCATION, imsi, out)
            .flagged(RAT_TYPE, 0, |it| it.raw(&radio.to_be_bytes()))
            .u32(avp::ULR_FLAGS, flags | if is_initial { INITIAL_ATTACH } else { 0 })
            .group(avp::SUPPORTED_FEATURES, |it| {
                it.u32(avp::VENDOR_ID, VENDOR_3GPP)
                    .u32(avp::FEATURE_LIST_ID, 2)
                    .u32(avp::FEATURE_LIST, RESTORES_PCSCF)
            })
            .finish();
        self.last_id
    }

    pub fn answer(&self, request: Message<'_>, code: u32, out: &mut Vec<u8>) {
        common(Builder::answer(out, request), application::S6A, &self.host).result(code).finish();
    }

    pub fn answer_unknown_user(&self, request: Message<'_>, out: &mut Vec<u8>) {
        common(Builder::answer(out, request), application::S6A, &self.host)
            .group(avp::EXPERIMENTAL_RESULT, |it| {
                it.u32(avp::VENDOR_ID, VENDOR_3GPP)
                    .u32(avp::EXPERIMENTAL_RESULT_CODE, experimental::USER_UNKNOWN)
            })
            .finish();
    }

    fn request<'a>(&mut self, command: u32, imsi: Imsi, out: &'a mut Vec<u8>) -> Builder<'a> {
        self.last_id += 1;
        let (host, id) = (&self.host, self.last_id);
        let request = Builder::new(out, Header::request(command, application::S6A, id, id));
        common(request.octets(avp::SESSION_ID, format!("{host};1;{id}")), application::S6A, host)
            .octets(avp::DESTINATION_HOST, HSS)
            .octets(avp::DESTINATION_REALM, REALM)
            .octets(avp::USER_NAME, format!("{imsi:015}"))
            .octets(avp::VISITED_PLMN_ID, PLMN)
    }
}
