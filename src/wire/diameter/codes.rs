//! The numbers of RFC 6733, its extensions, and the applications that an agent looks into.

pub const VENDOR_3GPP: u32 = 10415;

pub mod application {
    pub const BASE: u32 = 0;
    pub const CREDIT_CONTROL: u32 = 4;
    pub const CX: u32 = 16_777_216;
    pub const SH: u32 = 16_777_217;
    pub const RX: u32 = 16_777_236;
    pub const GX: u32 = 16_777_238;
    pub const S6A: u32 = 16_777_251;
    pub const GXX: u32 = 16_777_266;
    pub const S9: u32 = 16_777_267;
    pub const SY: u32 = 16_777_302;
    pub const SD: u32 = 16_777_303;
    pub const RELAY: u32 = 0xffff_ffff;
}

pub mod command {
    pub const CAPABILITIES_EXCHANGE: u32 = 257;
    pub const AA: u32 = 265;
    pub const CREDIT_CONTROL: u32 = 272;
    pub const SESSION_TERMINATION: u32 = 275;
    pub const DEVICE_WATCHDOG: u32 = 280;
    pub const DISCONNECT_PEER: u32 = 282;

    pub const USER_AUTHORIZATION: u32 = 300;
    pub const SERVER_ASSIGNMENT: u32 = 301;
    pub const LOCATION_INFO: u32 = 302;
    pub const MULTIMEDIA_AUTH: u32 = 303;
    pub const REGISTRATION_TERMINATION: u32 = 304;
    pub const PUSH_PROFILE: u32 = 305;
    pub const USER_DATA: u32 = 306;
    pub const UPDATE_LOCATION: u32 = 316;
    pub const CANCEL_LOCATION: u32 = 317;
    pub const AUTHENTICATION_INFORMATION: u32 = 318;
    pub const INSERT_SUBSCRIBER_DATA: u32 = 319;
    pub const PURGE_UE: u32 = 321;
}

/// Values of Result-Code. The same numbers mean other things in Experimental-Result-Code.
pub mod result {
    pub const SUCCESS: u32 = 2001;
    pub const COMMAND_UNSUPPORTED: u32 = 3001;
    pub const UNABLE_TO_DELIVER: u32 = 3002;
    pub const REALM_NOT_SERVED: u32 = 3003;
    pub const TOO_BUSY: u32 = 3004;
    pub const LOOP_DETECTED: u32 = 3005;
    pub const REDIRECT_INDICATION: u32 = 3006;
    pub const APPLICATION_UNSUPPORTED: u32 = 3007;
    pub const INVALID_HDR_BITS: u32 = 3008;
    pub const UNKNOWN_PEER: u32 = 3010;
    pub const UNKNOWN_SESSION_ID: u32 = 5002;
    pub const AUTHORIZATION_REJECTED: u32 = 5003;
    pub const INVALID_AVP_VALUE: u32 = 5004;
    pub const MISSING_AVP: u32 = 5005;
    pub const AVP_OCCURS_TOO_MANY_TIMES: u32 = 5009;
    pub const NO_COMMON_APPLICATION: u32 = 5010;
    pub const UNSUPPORTED_VERSION: u32 = 5011;
    pub const UNABLE_TO_COMPLY: u32 = 5012;
    pub const INVALID_AVP_LENGTH: u32 = 5014;
    pub const INVALID_MESSAGE_LENGTH: u32 = 5015;
    pub const NO_COMMON_SECURITY: u32 = 5017;
}

/// Values of Experimental-Result-Code in Cx (TS 29.229 6.2).
pub mod experimental {
    pub const FIRST_REGISTRATION: u32 = 2001;
    pub const SUBSEQUENT_REGISTRATION: u32 = 2002;
    pub const UNREGISTERED_SERVICE: u32 = 2003;
    pub const SERVER_NAME_NOT_STORED: u32 = 2004;
    pub const USER_UNKNOWN: u32 = 5001;
    pub const IDENTITIES_DONT_MATCH: u32 = 5002;
    pub const IDENTITY_NOT_REGISTERED: u32 = 5003;
    pub const ROAMING_NOT_ALLOWED: u32 = 5004;
    pub const IDENTITY_ALREADY_REGISTERED: u32 = 5005;
    pub const AUTH_SCHEME_NOT_SUPPORTED: u32 = 5006;
    pub const IN_ASSIGNMENT_TYPE: u32 = 5007;
    pub const TOO_MUCH_DATA: u32 = 5008;
    pub const NOT_SUPPORTED_USER_DATA: u32 = 5009;
    pub const FEATURE_UNSUPPORTED: u32 = 5011;
    pub const SERVING_NODE_FEATURE_UNSUPPORTED: u32 = 5012;
}

/// Values of Server-Assignment-Type (TS 29.229 6.3.15).
pub mod assignment {
    pub const NO_ASSIGNMENT: u32 = 0;
    pub const REGISTRATION: u32 = 1;
    pub const RE_REGISTRATION: u32 = 2;
    pub const UNREGISTERED_USER: u32 = 3;
    pub const TIMEOUT_DEREGISTRATION: u32 = 4;
    pub const USER_DEREGISTRATION: u32 = 5;
    pub const TIMEOUT_DEREGISTRATION_STORE_SERVER_NAME: u32 = 6;
    pub const USER_DEREGISTRATION_STORE_SERVER_NAME: u32 = 7;
    pub const ADMINISTRATIVE_DEREGISTRATION: u32 = 8;
    pub const AUTHENTICATION_FAILURE: u32 = 9;
    pub const AUTHENTICATION_TIMEOUT: u32 = 10;
    pub const DEREGISTRATION_TOO_MUCH_DATA: u32 = 11;
}

/// Values of User-Authorization-Type (TS 29.229 6.3.24).
pub mod authorization {
    pub const REGISTRATION: u32 = 0;
    pub const DE_REGISTRATION: u32 = 1;
    pub const REGISTRATION_AND_CAPABILITIES: u32 = 2;
}

/// Values of Reason-Code (TS 29.229 6.3.17).
pub mod deregistration {
    pub const PERMANENT_TERMINATION: u32 = 0;
    pub const NEW_SERVER_ASSIGNED: u32 = 1;
    pub const SERVER_CHANGE: u32 = 2;
    pub const REMOVE_SCSCF: u32 = 3;
}

/// Values of SIP-Authentication-Scheme (TS 29.229 6.3.9).
pub mod scheme {
    pub const AKA: &str = "Digest-AKAv1-MD5";
    pub const DIGEST: &str = "SIP Digest";
}

/// Bits of Cx's Feature-List 1 (TS 29.229 7.1.1).
pub mod feature {
    pub const SHARED_IFC: u32 = 1;
    pub const IMS_RESTORATION: u32 = 4;
    pub const PCSCF_RESTORATION: u32 = 8;
}

/// Bits of SAR-Flags (TS 29.229 6.3.63).
pub mod sar_flag {
    pub const PCSCF_RESTORATION: u32 = 1;
}

/// Values of Cancellation-Type (TS 29.272 7.3.24).
pub mod cancellation {
    pub const MME_UPDATE: u32 = 0;
    pub const SGSN_UPDATE: u32 = 1;
    pub const SUBSCRIPTION_WITHDRAWAL: u32 = 2;
    pub const INITIAL_ATTACH: u32 = 4;
}

/// Bits of CLR-Flags (TS 29.272 7.3.152).
pub mod clr_flag {
    pub const TO_MME: u32 = 1;
    pub const REATTACH_REQUIRED: u32 = 2;
}

/// Bits of IDR-Flags (TS 29.272 7.3.103).
pub mod idr_flag {
    pub const PCSCF_RESTORATION: u32 = 1 << 8;
}

/// Values of Disconnect-Cause.
pub mod disconnect {
    pub const REBOOTING: u32 = 0;
    pub const BUSY: u32 = 1;
    pub const DO_NOT_WANT_TO_TALK_TO_YOU: u32 = 2;
}

/// Values of Redirect-Host-Usage.
pub mod usage {
    pub const ALL_SESSION: u32 = 1;
    pub const ALL_REALM: u32 = 2;
    pub const REALM_AND_APPLICATION: u32 = 3;
    pub const ALL_APPLICATION: u32 = 4;
    pub const ALL_HOST: u32 = 5;
    pub const ALL_USER: u32 = 6;
}

pub mod avp {
    use super::VENDOR_3GPP;
    use crate::wire::diameter::Key;

    pub const fn ietf(code: u32) -> Key {
        Key { code, vendor: 0 }
    }

    pub const fn tgpp(code: u32) -> Key {
        Key { code, vendor: VENDOR_3GPP }
    }

    pub const USER_NAME: Key = ietf(1);
    pub const FRAMED_IP_ADDRESS: Key = ietf(8);
    pub const PROXY_STATE: Key = ietf(33);
    pub const FRAMED_IPV6_PREFIX: Key = ietf(97);
    pub const DIGEST_REALM: Key = ietf(104);
    pub const DIGEST_QOP: Key = ietf(110);
    pub const DIGEST_ALGORITHM: Key = ietf(111);
    pub const DIGEST_HA1: Key = ietf(121);
    pub const HOST_IP_ADDRESS: Key = ietf(257);
    pub const AUTH_APPLICATION_ID: Key = ietf(258);
    pub const ACCT_APPLICATION_ID: Key = ietf(259);
    pub const VENDOR_SPECIFIC_APPLICATION_ID: Key = ietf(260);
    pub const REDIRECT_HOST_USAGE: Key = ietf(261);
    pub const REDIRECT_MAX_CACHE_TIME: Key = ietf(262);
    pub const SESSION_ID: Key = ietf(263);
    pub const ORIGIN_HOST: Key = ietf(264);
    pub const SUPPORTED_VENDOR_ID: Key = ietf(265);
    pub const VENDOR_ID: Key = ietf(266);
    pub const RESULT_CODE: Key = ietf(268);
    pub const PRODUCT_NAME: Key = ietf(269);
    pub const DISCONNECT_CAUSE: Key = ietf(273);
    pub const AUTH_SESSION_STATE: Key = ietf(277);
    pub const ORIGIN_STATE_ID: Key = ietf(278);
    pub const FAILED_AVP: Key = ietf(279);
    pub const PROXY_HOST: Key = ietf(280);
    pub const ERROR_MESSAGE: Key = ietf(281);
    pub const ROUTE_RECORD: Key = ietf(282);
    pub const DESTINATION_REALM: Key = ietf(283);
    pub const PROXY_INFO: Key = ietf(284);
    pub const REDIRECT_HOST: Key = ietf(292);
    pub const DESTINATION_HOST: Key = ietf(293);
    pub const ERROR_REPORTING_HOST: Key = ietf(294);
    pub const ORIGIN_REALM: Key = ietf(296);
    pub const EXPERIMENTAL_RESULT: Key = ietf(297);
    pub const EXPERIMENTAL_RESULT_CODE: Key = ietf(298);
    pub const INBAND_SECURITY_ID: Key = ietf(299);
    pub const DRMP: Key = ietf(301);
    pub const CC_REQUEST_TYPE: Key = ietf(416);
    pub const SUBSCRIPTION_ID: Key = ietf(443);
    pub const SUBSCRIPTION_ID_DATA: Key = ietf(444);
    pub const SUBSCRIPTION_ID_TYPE: Key = ietf(450);
    pub const OC_SUPPORTED_FEATURES: Key = ietf(621);
    pub const OC_FEATURE_VECTOR: Key = ietf(622);
    pub const OC_OLR: Key = ietf(623);
    pub const OC_SEQUENCE_NUMBER: Key = ietf(624);
    pub const OC_VALIDITY_DURATION: Key = ietf(625);
    pub const OC_REPORT_TYPE: Key = ietf(626);
    pub const OC_REDUCTION_PERCENTAGE: Key = ietf(627);
    pub const SOURCE_ID: Key = ietf(649);
    pub const LOAD: Key = ietf(650);
    pub const LOAD_TYPE: Key = ietf(651);
    pub const LOAD_VALUE: Key = ietf(652);

    pub const VISITED_NETWORK_IDENTIFIER: Key = tgpp(600);
    pub const PUBLIC_IDENTITY: Key = tgpp(601);
    pub const SERVER_NAME: Key = tgpp(602);
    pub const SERVER_CAPABILITIES: Key = tgpp(603);
    pub const MANDATORY_CAPABILITY: Key = tgpp(604);
    pub const OPTIONAL_CAPABILITY: Key = tgpp(605);
    pub const USER_DATA: Key = tgpp(606);
    pub const SIP_NUMBER_AUTH_ITEMS: Key = tgpp(607);
    pub const SIP_AUTHENTICATION_SCHEME: Key = tgpp(608);
    pub const SIP_AUTHENTICATE: Key = tgpp(609);
    pub const SIP_AUTHORIZATION: Key = tgpp(610);
    pub const SIP_AUTH_DATA_ITEM: Key = tgpp(612);
    pub const SIP_ITEM_NUMBER: Key = tgpp(613);
    pub const SERVER_ASSIGNMENT_TYPE: Key = tgpp(614);
    pub const DEREGISTRATION_REASON: Key = tgpp(615);
    pub const REASON_CODE: Key = tgpp(616);
    pub const USER_AUTHORIZATION_TYPE: Key = tgpp(623);
    pub const USER_DATA_ALREADY_AVAILABLE: Key = tgpp(624);
    pub const CONFIDENTIALITY_KEY: Key = tgpp(625);
    pub const INTEGRITY_KEY: Key = tgpp(626);
    pub const SUPPORTED_FEATURES: Key = tgpp(628);
    pub const FEATURE_LIST_ID: Key = tgpp(629);
    pub const FEATURE_LIST: Key = tgpp(630);
    pub const ASSOCIATED_IDENTITIES: Key = tgpp(632);
    pub const ORIGINATING_REQUEST: Key = tgpp(633);
    pub const SIP_DIGEST_AUTHENTICATE: Key = tgpp(635);
    pub const UAR_FLAGS: Key = tgpp(637);
    pub const SCSCF_RESTORATION_INFO: Key = tgpp(639);
    pub const PATH: Key = tgpp(640);
    pub const CONTACT: Key = tgpp(641);
    pub const SUBSCRIPTION_INFO: Key = tgpp(642);
    pub const CALL_ID_SIP_HEADER: Key = tgpp(643);
    pub const FROM_SIP_HEADER: Key = tgpp(644);
    pub const TO_SIP_HEADER: Key = tgpp(645);
    pub const RECORD_ROUTE: Key = tgpp(646);
    pub const RESTORATION_INFO: Key = tgpp(649);
    pub const INITIAL_CSEQ_SEQUENCE_NUMBER: Key = tgpp(654);
    pub const SAR_FLAGS: Key = tgpp(655);
    pub const REGISTRATION_TIME_OUT: Key = tgpp(661);
    pub const FAILED_PCSCF: Key = tgpp(664);
    pub const PCSCF_FQDN: Key = tgpp(665);
    pub const PCSCF_IP_ADDRESS: Key = tgpp(666);
    pub const USER_IDENTITY: Key = tgpp(700);
    pub const MSISDN: Key = tgpp(701);
    pub const SH_USER_DATA: Key = tgpp(702);
    pub const DATA_REFERENCE: Key = tgpp(703);
    pub const IDENTITY_SET: Key = tgpp(708);
    pub const SUBSCRIPTION_DATA: Key = tgpp(1400);
    pub const ULR_FLAGS: Key = tgpp(1405);
    pub const ULA_FLAGS: Key = tgpp(1406);
    pub const VISITED_PLMN_ID: Key = tgpp(1407);
    pub const REQUESTED_EUTRAN_AUTHENTICATION_INFO: Key = tgpp(1408);
    pub const REQUESTED_UTRAN_GERAN_AUTHENTICATION_INFO: Key = tgpp(1409);
    pub const NUMBER_OF_REQUESTED_VECTORS: Key = tgpp(1410);
    pub const RE_SYNCHRONIZATION_INFO: Key = tgpp(1411);
    pub const AUTHENTICATION_INFO: Key = tgpp(1413);
    pub const E_UTRAN_VECTOR: Key = tgpp(1414);
    pub const UTRAN_VECTOR: Key = tgpp(1415);
    pub const ITEM_NUMBER: Key = tgpp(1419);
    pub const CANCELLATION_TYPE: Key = tgpp(1420);
    pub const PUA_FLAGS: Key = tgpp(1442);
    pub const RAND: Key = tgpp(1447);
    pub const XRES: Key = tgpp(1448);
    pub const AUTN: Key = tgpp(1449);
    pub const KASME: Key = tgpp(1450);
    pub const IDR_FLAGS: Key = tgpp(1490);
    pub const PUR_FLAGS: Key = tgpp(1635);
    pub const CLR_FLAGS: Key = tgpp(1638);

    /// Whether a sender sets the M flag on one of the AVPs above.
    #[inline]
    pub fn is_mandatory(key: Key) -> bool {
        !matches!(
            key,
            PRODUCT_NAME
                | ERROR_MESSAGE
                | ERROR_REPORTING_HOST
                | DRMP
                | IDENTITY_SET
                | PUR_FLAGS
                | CLR_FLAGS
                // Overload and load reports
                | Key { code: 621..=627 | 649..=652, vendor: 0 }
                // What Cx gained after its first release
                | Key { code: 628..=632 | 634..=666, vendor: VENDOR_3GPP }
        )
    }
}
