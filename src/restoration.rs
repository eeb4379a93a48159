//! What an application server needs to give a user their service back. It has no sockets, and fits
//! any SIP or Diameter stack.
//!
//! # The server has lost the caller's data
//!
//! It asks the phone to register again, which brings it a new third-party REGISTER. Either way
//! will do, and both messages carry [`TRIGGER_BODY`] as [`TRIGGER_CONTENT_TYPE`].
//!
//! - Answer the request with 504 (TS 24.229 5.1.2A.1.6). The S-CSCF adds the P-Asserted-Identity
//!   that the phone looks for.
//! - Answer an INVITE with `480 Register Again`, and send a NOTIFY with [`NOTIFY_HEADERS`] to its
//!   Contact, along its Record-Route. The NOTIFY has the INVITE's Call-ID, its From as To, and its
//!   To with a tag as From. No standard has this, so the phone must be made for it.
//!
//! # The server cannot reach the callee
//!
//! It sends the HSS a [`ReattachRequest`], and reads the [`Answer`]. The phone is made to attach
//! again, and registers through a P-CSCF that works.
//!
//! ```
//! use imsplane::restoration::ReattachRequest;
//!
//! let request = ReattachRequest {
//!     session_id: "as.ims.test;1;1",
//!     origin_host: "as.ims.test",
//!     origin_realm: "ims.test",
//!     destination_realm: "ims.test",
//!     destination_host: None,
//!     private_identity: None,
//!     public_identity: "sip:bob@ims.test",
//!     authorization_type: 1000,
//! };
//! let bytes = request.encode(1, 1)?;
//! assert_eq!(bytes[5..8], [0, 1, 44], "command 300");
//! # Ok::<(), imsplane::restoration::TooLong>(())
//! ```

use std::fmt;

use crate::ims::trigger;
use crate::wire::diameter::{
    Builder, Header, Message, VENDOR_3GPP, application, avp, command, experimental, result,
};

/// The Content-Type of [`TRIGGER_BODY`].
pub const TRIGGER_CONTENT_TYPE: &str = trigger::CONTENT_TYPE;
/// Asks for an initial registration (TS 24.229 7.6).
pub const TRIGGER_BODY: &str = trigger::BODY;
/// The names and values of the headers that mark a NOTIFY as a trigger.
pub const NOTIFY_HEADERS: &[(&str, &str)] =
    &[("Event", "restoration"), ("Subscription-State", "terminated")];

const MAX_FIELD: usize = 4096;
const NO_STATE_MAINTAINED: u32 = 1;

/// A Cx UAR that asks for P-CSCF restoration. No standard has it: the HSS needs `private_uar`, and
/// `origin_host` in `trust`, both in `[hss.restoration]`.
#[derive(Clone, Copy, Debug)]
pub struct ReattachRequest<'a> {
    /// New for each request (RFC 6733 8.8).
    pub session_id: &'a str,
    /// The server's Diameter identity.
    pub origin_host: &'a str,
    /// The server's realm.
    pub origin_realm: &'a str,
    /// The user's home realm.
    pub destination_realm: &'a str,
    /// With none, the realm chooses the HSS.
    pub destination_host: Option<&'a str>,
    /// One phone. With none, every phone that has registered `public_identity`.
    pub private_identity: Option<&'a str>,
    /// The callee, as a SIP or `tel:` URI.
    pub public_identity: &'a str,
    /// The HSS's `new_registration_needed` in `[private_codes]`, which is 1000 by default.
    pub authorization_type: u32,
}

/// A field of a [`ReattachRequest`] has more than 4096 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TooLong;

/// What the HSS has said to a [`ReattachRequest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// A new registration is on its way, or has been made. A call may wait for it.
    Accepted,
    /// The HSS lacks the request or has it switched off, or no node of the phone's can act on it.
    Unsupported,
    /// The HSS could not be reached, or could not do it now. A later request may succeed.
    Unavailable,
    /// The server is not trusted, or the user is unknown or not registered.
    Refused,
}

impl ReattachRequest<'_> {
    /// The whole Diameter message, with these two identifiers in its header.
    ///
    /// # Errors
    ///
    /// If a field is too long.
    pub fn encode(&self, hop_by_hop: u32, end_to_end: u32) -> Result<Vec<u8>, TooLong> {
        let fields = [
            (avp::ORIGIN_HOST, Some(self.origin_host)),
            (avp::ORIGIN_REALM, Some(self.origin_realm)),
            (avp::DESTINATION_HOST, self.destination_host),
            (avp::DESTINATION_REALM, Some(self.destination_realm)),
            (avp::USER_NAME, self.private_identity),
            (avp::PUBLIC_IDENTITY, Some(self.public_identity)),
            (avp::VISITED_NETWORK_IDENTIFIER, Some(self.origin_realm)),
        ];
        let fields = fields.iter().filter_map(|&(key, text)| Some((key, text?)));
        if fields.clone().map(|it| it.1).chain([self.session_id]).any(|it| it.len() > MAX_FIELD) {
            return Err(TooLong);
        }
        let mut bytes = Vec::new();
        let header =
            Header::request(command::USER_AUTHORIZATION, application::CX, hop_by_hop, end_to_end);
        let request = Builder::new(&mut bytes, header)
            .octets(avp::SESSION_ID, self.session_id)
            .vendor_application(VENDOR_3GPP, application::CX)
            .u32(avp::AUTH_SESSION_STATE, NO_STATE_MAINTAINED);
        fields
            .fold(request, |it, (key, text)| it.octets(key, text))
            .u32(avp::USER_AUTHORIZATION_TYPE, self.authorization_type)
            .finish();
        Ok(bytes)
    }
}

impl Answer {
    /// None unless `bytes` start with a whole UAA that has a result. Matching it to its request is
    /// the caller's work.
    pub fn decode(bytes: &[u8]) -> Option<Answer> {
        let answer = Message::first(bytes).ok()??;
        let header = answer.header();
        if header.is_request() || header.command != command::USER_AUTHORIZATION {
            return None;
        }
        Some(match answer.experimental_result_code() {
            // An HSS that ignores the type answers as it would an I-CSCF, and detaches nobody.
            Some(
                2000..3000
                | experimental::FEATURE_UNSUPPORTED
                | experimental::SERVING_NODE_FEATURE_UNSUPPORTED,
            ) => Answer::Unsupported,
            Some(_) => Answer::Refused,
            None => match answer.result_code()? {
                result::SUCCESS => Answer::Accepted,
                result::COMMAND_UNSUPPORTED
                | result::APPLICATION_UNSUPPORTED
                | result::INVALID_AVP_VALUE => Answer::Unsupported,
                3000..5000 | result::UNABLE_TO_COMPLY => Answer::Unavailable,
                _ => Answer::Refused,
            },
        })
    }
}

impl fmt::Display for TooLong {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a field of the request has more than {MAX_FIELD} bytes")
    }
}

impl std::error::Error for TooLong {}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: ReattachRequest = ReattachRequest {
        session_id: "as;1;1",
        origin_host: "as",
        origin_realm: "here",
        destination_realm: "there",
        destination_host: None,
        private_identity: Some("bob@there"),
        public_identity: "sip:bob@there",
        authorization_type: 77,
    };

    #[test]
    fn a_request_has_the_fields_that_were_given_unless_one_is_too_long() {
        let bytes = REQUEST.encode(1, 2).unwrap();
        let request = Message::first(&bytes).unwrap().unwrap();
        assert_eq!(request.find(avp::USER_NAME).unwrap().data(), b"bob@there");
        assert_eq!(request.find(avp::USER_AUTHORIZATION_TYPE).unwrap().as_u32(), Some(77));
        assert!(request.find(avp::DESTINATION_HOST).is_none());
        assert_eq!(Answer::decode(&bytes), None);
        let public_identity = &"x".repeat(MAX_FIELD + 1);
        assert_eq!(ReattachRequest { public_identity, ..REQUEST }.encode(1, 2), Err(TooLong));
    }

    #[test]
    fn a_code_means_one_thing_as_a_base_result_and_another_as_an_experimental_one() {
        let bytes = REQUEST.encode(1, 2).unwrap();
        let request = Message::first(&bytes).unwrap().unwrap();
        for (code, as_base, as_experimental) in [
            (2001, Answer::Accepted, Answer::Unsupported),
            (5003, Answer::Refused, Answer::Refused),
            (5004, Answer::Unsupported, Answer::Refused),
            (5012, Answer::Unavailable, Answer::Unsupported),
        ] {
            let (mut base, mut other) = (Vec::new(), Vec::new());
            Builder::answer(&mut base, request).result(code).finish();
            Builder::answer(&mut other, request)
                .group(avp::EXPERIMENTAL_RESULT, |it| {
                    it.u32(avp::VENDOR_ID, VENDOR_3GPP).u32(avp::EXPERIMENTAL_RESULT_CODE, code)
                })
                .finish();
            assert_eq!(Answer::decode(&base), Some(as_base));
            assert_eq!(Answer::decode(&other), Some(as_experimental));
            assert_eq!(Answer::decode(&base[..base.len() - 4]), None);
        }
    }
}
