//! The requests of a Diameter load: those of the mixes (TS 29.229, 29.272 and 29.329), or a capture's.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Result, ensure};
use imsplane::internal::wire::diameter::application::{BASE, CX, S6A, SH};
use imsplane::internal::wire::diameter::command::*;
use imsplane::internal::wire::diameter::{
    Builder, Header, Key, Message, assignment, avp, flag, scheme,
};

use super::Identity;
use crate::traffic::arguments::{Diameter, Subscribers};
use crate::traffic::capture::{self, Start};
use crate::traffic::stencil::{SERIAL, USER};

pub const KINDS: [&str; 8] = ["uar", "mar", "sar", "lir", "air", "ulr", "pur", "udr"];
/// Cx has a registration and two calls, and S6a an attach.
pub const GROUPS: [(&str, &[&str]); 3] = [
    ("cx", &["uar", "uar", "mar", "sar", "lir", "lir"]),
    ("s6a", &["air", "ulr"]),
    ("sh", &["udr"]),
];
const COMMANDS: [(u32, u32); 8] = [
    (USER_AUTHORIZATION, CX),
    (MULTIMEDIA_AUTH, CX),
    (SERVER_ASSIGNMENT, CX),
    (LOCATION_INFO, CX),
    (AUTHENTICATION_INFORMATION, S6A),
    (UPDATE_LOCATION, S6A),
    (PURGE_UE, S6A),
    (USER_DATA, SH),
];
const RAT_TYPE: Key = avp::tgpp(1032);
const EUTRAN: u32 = 1004;
/// From an MME, for an initial attach.
const ULR_FLAGS: u32 = 0x22;
const IMS_USER_STATE: u32 = 11;

/// A request less its Session-Id, origin and destination.
pub struct Body {
    pub header: Header,
    avps: Vec<u8>,
}

impl Body {
    pub fn named(kind: &str, options: &Diameter, users: &Subscribers) -> Body {
        let (command, application) =
            COMMANDS[KINDS.iter().position(|it| *it == kind).expect("it is in a mix")];
        let (header, mut bytes) = (Header::request(command, application, 0, 0), Vec::new());
        let (imsi, number) =
            (format!("{}{USER}", users.plmn), format!("tel:+{}{USER}", users.country));
        let private = format!("{imsi}@{}", options.realm);
        let user = |it| {
            Builder::octets(it, avp::USER_NAME, &private)
                .octets(avp::PUBLIC_IDENTITY, format!("sip:{private}"))
        };
        let phone = |it| {
            Builder::octets(it, avp::USER_NAME, &imsi)
                .octets(avp::VISITED_PLMN_ID, plmn_id(&users.plmn))
        };
        let it = Builder::new(&mut bytes, header)
            .vendor_application(super::VENDOR_3GPP, application)
            .u32(avp::AUTH_SESSION_STATE, super::NO_STATE_MAINTAINED);
        let it = match command {
            USER_AUTHORIZATION => user(it).octets(avp::VISITED_NETWORK_IDENTIFIER, &options.realm),
            MULTIMEDIA_AUTH => (user(it).u32(avp::SIP_NUMBER_AUTH_ITEMS, 1))
                .group(avp::SIP_AUTH_DATA_ITEM, |it| {
                    it.octets(avp::SIP_AUTHENTICATION_SCHEME, scheme::AKA)
                })
                .octets(avp::SERVER_NAME, &options.server_name),
            SERVER_ASSIGNMENT => (user(it).octets(avp::SERVER_NAME, &options.server_name))
                .u32(avp::SERVER_ASSIGNMENT_TYPE, assignment::REGISTRATION)
                .u32(avp::USER_DATA_ALREADY_AVAILABLE, 0),
            LOCATION_INFO => it.octets(avp::PUBLIC_IDENTITY, &number),
            AUTHENTICATION_INFORMATION => phone(it)
                .group(avp::REQUESTED_EUTRAN_AUTHENTICATION_INFO, |it| {
                    it.u32(avp::NUMBER_OF_REQUESTED_VECTORS, 1)
                }),
            UPDATE_LOCATION => phone(it)
                .flagged(RAT_TYPE, 0, |it| it.raw(&EUTRAN.to_be_bytes()))
                .u32(avp::ULR_FLAGS, ULR_FLAGS),
            PURGE_UE => it.octets(avp::USER_NAME, &imsi),
            _ => (it.group(avp::USER_IDENTITY, |it| it.octets(avp::PUBLIC_IDENTITY, &number)))
                .u32(avp::DATA_REFERENCE, IMS_USER_STATE),
        };
        it.finish();
        Body::of(Message::built(&bytes))
    }

    /// Each once, however many hops it was seen on.
    pub fn captured(file: &Path) -> Result<Vec<Body>> {
        let (messages, mut seen) = (capture::read(file, capture::diameter)?, HashSet::new());
        let messages =
            messages.iter().filter(|it| matches!(capture::diameter(it), Start::Message(_)));
        let requests = messages.map(|it| Message::built(it)).filter(|it| {
            let (header, session) = (it.header(), it.find(avp::SESSION_ID).map(|it| it.data()));
            header.is_request()
                && header.application != BASE
                && seen.insert((header.end_to_end, session))
        });
        let bodies = Vec::from_iter(requests.map(Body::of));
        ensure!(
            !bodies.is_empty(),
            "{} has no Diameter request of any application",
            file.display()
        );
        Ok(bodies)
    }

    /// Nothing is left that could lead it anywhere but where the target sends it.
    fn of(request: Message<'_>) -> Body {
        const ROUTING: [Key; 7] = [
            avp::SESSION_ID,
            avp::ORIGIN_HOST,
            avp::ORIGIN_REALM,
            avp::DESTINATION_HOST,
            avp::DESTINATION_REALM,
            avp::ROUTE_RECORD,
            avp::PROXY_INFO,
        ];
        let kept = request.avps().flatten().filter(|it| !ROUTING.contains(&it.key));
        let flags = request.header().flags & (flag::REQUEST | flag::PROXIABLE);
        Body {
            header: Header { flags, ..request.header() },
            avps: kept.flat_map(|it| it.bytes()).copied().collect(),
        }
    }

    /// Such as `UAR`, or else the command's code.
    pub fn name(&self) -> String {
        let known =
            COMMANDS.iter().position(|it| *it == (self.header.command, self.header.application));
        known.map_or_else(|| self.header.command.to_string(), |at| KINDS[at].to_ascii_uppercase())
    }

    /// Its Session-Id ends with the serial.
    pub fn whole(&self, from: &Identity, run: u32, host: Option<&str>) -> Vec<u8> {
        let mut bytes = Vec::new();
        let it = Builder::new(&mut bytes, self.header)
            .octets(avp::SESSION_ID, format!("{};{run};{SERIAL}", from.host));
        let it = host
            .into_iter()
            .fold(from.origin(it), |it, host| it.octets(avp::DESTINATION_HOST, host));
        it.octets(avp::DESTINATION_REALM, &from.realm).raw(&self.avps).finish();
        bytes
    }
}

/// Of a two-digit MNC (TS 29.272 7.3.9).
fn plmn_id(digits: &str) -> [u8; 3] {
    let digit = |at: usize| digits.as_bytes()[at] & 0x0f;
    [digit(1) << 4 | digit(0), 0xf0 | digit(2), digit(4) << 4 | digit(3)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_captured_request_comes_from_us_and_names_no_host_of_its_own() {
        let (header, mut captured) = (Header::request(LOCATION_INFO, CX, 1, 1), Vec::new());
        let old = [
            avp::SESSION_ID,
            avp::ORIGIN_HOST,
            avp::DESTINATION_HOST,
            avp::DESTINATION_REALM,
            avp::ROUTE_RECORD,
        ];
        let request = old
            .iter()
            .fold(Builder::new(&mut captured, header), |it, key| it.octets(*key, "elsewhere"));
        request.octets(avp::PUBLIC_IDENTITY, "sip:a@b").finish();
        let own = Identity::new("load", "home");
        let copy = Body::of(Message::built(&captured)).whole(&own, 7, None);
        let values =
            Message::built(&copy).avps().map(|it| String::from_utf8_lossy(it.unwrap().data()));
        assert_eq!(
            Vec::from_iter(values),
            [&format!("load;7;{SERIAL}"), "load", "home", "home", "sip:a@b"]
        );
    }
}
