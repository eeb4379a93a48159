//! The requests that the stand-ins send (TS 29.229 6.1, TS 29.329 6.1 and TS 29.272 7.2).

use std::collections::BTreeSet;
use std::net::IpAddr;

use imsplane::internal::wire::diameter::{Builder, Header, VENDOR_3GPP, application, avp, command};

use super::REALM;
use super::peer::SERVER_NAME;

const NO_STATE_MAINTAINED: u32 = 1;
const REGISTRATION: u32 = 1;
const PERMANENT_TERMINATION: u32 = 0;
const SUBSCRIPTION_WITHDRAWAL: u32 = 2;
const SCSCF_NAME: u32 = 12;
/// The test network, 001/01.
const PLMN: &str = "00101";
const HOME: &str = "ims.mnc001.mcc001.3gppnetwork.org";

/// What every request has.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub from: &'a str,
    /// Without it, the request names only the realm.
    pub to: Option<&'a str>,
    /// Both identifiers of the header.
    pub id: u32,
    /// Ends the Session-Id.
    pub session: &'a str,
    /// The last ten digits of the IMSI, and of the telephone number.
    pub user: &'a str,
}

impl Request<'_> {
    pub fn uar(self) -> Vec<u8> {
        self.build(command::USER_AUTHORIZATION, application::CX, |it| {
            it.octets(avp::USER_NAME, self.private_identity())
                .octets(avp::PUBLIC_IDENTITY, format!("sip:{}", self.private_identity()))
                .octets(avp::VISITED_NETWORK_IDENTIFIER, HOME)
        })
    }

    /// Registers the user's telephone number.
    pub fn sar(self) -> Vec<u8> {
        self.build(command::SERVER_ASSIGNMENT, application::CX, |it| {
            it.octets(avp::USER_NAME, self.private_identity())
                .octets(avp::PUBLIC_IDENTITY, self.number())
                .octets(avp::SERVER_NAME, SERVER_NAME)
                .u32(avp::SERVER_ASSIGNMENT_TYPE, REGISTRATION)
        })
    }

    /// It has the telephone number, and nothing else of the user.
    pub fn lir(self) -> Vec<u8> {
        self.build(command::LOCATION_INFO, application::CX, |it| {
            it.octets(avp::PUBLIC_IDENTITY, self.number())
        })
    }

    pub fn rtr(self) -> Vec<u8> {
        self.build(command::REGISTRATION_TERMINATION, application::CX, |it| {
            it.octets(avp::USER_NAME, self.private_identity())
                .group(avp::DEREGISTRATION_REASON, |it| {
                    it.u32(avp::REASON_CODE, PERMANENT_TERMINATION)
                })
        })
    }

    pub fn ppr(self) -> Vec<u8> {
        let user = self.private_identity();
        let profile = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?><IMSSubscription><PrivateID>{user}</PrivateID>\
             <ServiceProfile><PublicIdentity><Identity>sip:{user}</Identity></PublicIdentity>\
             </ServiceProfile></IMSSubscription>"
        );
        self.build(command::PUSH_PROFILE, application::CX, |it| {
            it.octets(avp::USER_NAME, &user).octets(avp::USER_DATA, profile)
        })
    }

    /// Asks over Sh which S-CSCF serves `identity`.
    pub fn udr(self, identity: &str) -> Vec<u8> {
        self.build(command::USER_DATA, application::SH, |it| {
            it.group(avp::USER_IDENTITY, |it| it.octets(avp::PUBLIC_IDENTITY, identity))
                .u32(avp::DATA_REFERENCE, SCSCF_NAME)
        })
    }

    pub fn clr(self) -> Vec<u8> {
        self.build(command::CANCEL_LOCATION, application::S6A, |it| {
            it.octets(avp::USER_NAME, format!("{PLMN}{}", self.user))
                .u32(avp::CANCELLATION_TYPE, SUBSCRIPTION_WITHDRAWAL)
        })
    }

    fn number(self) -> String {
        format!("tel:+1{}", self.user)
    }

    fn private_identity(self) -> String {
        format!("{PLMN}{}@{HOME}", self.user)
    }

    fn build(
        self,
        command: u32,
        application: u32,
        rest: impl FnOnce(Builder<'_>) -> Builder<'_>,
    ) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut request =
            Builder::new(&mut bytes, Header::request(command, application, self.id, self.id))
                .octets(avp::SESSION_ID, format!("{};1;{}", self.from, self.session));
        request = common(request, application, self.from).octets(avp::DESTINATION_REALM, REALM);
        if let Some(host) = self.to {
            request = request.octets(avp::DESTINATION_HOST, host);
        }
        rest(request).finish();
        bytes
    }
}

/// What follows Session-Id in both a request and an answer.
pub fn common<'a>(message: Builder<'a>, application: u32, host: &str) -> Builder<'a> {
    let message = message.vendor_application(VENDOR_3GPP, application);
    origin(message.u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED), host)
}

pub fn origin<'a>(message: Builder<'a>, host: &str) -> Builder<'a> {
    message.octets(avp::ORIGIN_HOST, host).octets(avp::ORIGIN_REALM, REALM)
}

/// What follows the origin in a CER or a CEA: Cx, Sh, S6a and any `others`.
pub fn capabilities(
    message: Builder<'_>,
    ip: IpAddr,
    others: impl IntoIterator<Item = u32>,
) -> Builder<'_> {
    let message = (message.address(avp::HOST_IP_ADDRESS, ip).u32(avp::VENDOR_ID, 0))
        .flagged(avp::PRODUCT_NAME, 0, |it| it.raw(b"imsplane-lab"))
        .u32(avp::SUPPORTED_VENDOR_ID, VENDOR_3GPP);
    let all = [application::CX, application::SH, application::S6A].into_iter().chain(others);
    BTreeSet::from_iter(all).into_iter().fold(message, |it, id| match id {
        // Those of the IETF (RFC 6733 11.3).
        ..0x0100_0000 => it.u32(avp::AUTH_APPLICATION_ID, id),
        _ => it.vendor_application(VENDOR_3GPP, id),
    })
}
