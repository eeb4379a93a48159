//! An HSS that knows everyone and keeps nothing. Its answers have a real one's size and shape, and
//! no valid keys.

use std::net::SocketAddr;
use std::rc::Rc;

use imsplane::internal::wire::diameter::application::{CX, S6A, SH};
use imsplane::internal::wire::diameter::command::*;
use imsplane::internal::wire::diameter::{
    Builder, HEADER_LEN, Header, Message, VENDOR_3GPP, avp, experimental, result, scheme,
};

use super::Identity;
use crate::traffic::arguments::Listener;

const PROFILE: &str = include_str!("../../../../docs/examples/profile.xml");
const USER_STATE: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
    <Sh-Data><Sh-IMS-Data><IMSUserState>1</IMSUserState></Sh-IMS-Data></Sh-Data>";

pub struct FarEnd {
    /// Each with whether a peer has come there.
    listeners: Vec<(SocketAddr, Rc<Identity>, bool)>,
    /// For a peer that dials the client's own address.
    fallback: Rc<Identity>,
    /// The AVPs of each answer, by application and command.
    bodies: Vec<((u32, u32), Vec<u8>)>,
    pub answered: u64,
}

impl FarEnd {
    pub fn new(own_host: &str, realm: &str, listeners: &[Listener]) -> FarEnd {
        let identity = |host: &str| Identity::new(host, realm);
        let named = |it: &Listener| identity(it.host.as_ref().unwrap_or(&format!("hss.{realm}")));
        let cx = [USER_AUTHORIZATION, MULTIMEDIA_AUTH, SERVER_ASSIGNMENT, LOCATION_INFO]
            .map(|it| (CX, it));
        let others = [(S6A, AUTHENTICATION_INFORMATION), (S6A, UPDATE_LOCATION), (SH, USER_DATA)];
        FarEnd {
            listeners: listeners.iter().map(|it| (it.at.address, named(it), false)).collect(),
            fallback: identity(own_host),
            bodies: cx.into_iter().chain(others).map(|it| (it, body(it, realm))).collect(),
            answered: 0,
        }
    }

    pub(super) fn identity(&self, at: SocketAddr) -> &Rc<Identity> {
        self.listeners.iter().find(|it| it.0 == at).map_or(&self.fallback, |it| &it.1)
    }

    pub(super) fn note_visit(&mut self, at: SocketAddr) {
        self.listeners.iter_mut().for_each(|it| it.2 |= it.0 == at);
    }

    pub(super) fn visited(&self) -> usize {
        self.listeners.iter().filter(|it| it.2).count()
    }

    /// Any other request gets a bare success.
    #[inline]
    pub(super) fn answer(&mut self, by: &Identity, request: Message<'_>, out: &mut Vec<u8>) {
        let header @ Header { application, command, .. } = request.header();
        // One walk does `Builder::answer`'s copying, to keep ahead of the target.
        let mut answer = Builder::new(out, header.answer());
        for avp in request.avps().flatten() {
            if matches!(avp.key, avp::SESSION_ID | avp::PROXY_INFO) {
                answer = answer.raw(avp.bytes());
            }
        }
        let answer = answer.raw(&by.avps);
        match self.bodies.iter().find(|it| it.0 == (application, command)) {
            Some((_, body)) => answer.raw(body),
            None => answer.vendor_application(VENDOR_3GPP, application).result(result::SUCCESS),
        }
        .finish();
        self.answered += 1;
    }
}

fn body((application, command): (u32, u32), realm: &str) -> Vec<u8> {
    let (mut bytes, scscf) = (Vec::new(), format!("sip:scscf.{realm}"));
    let it = Builder::new(&mut bytes, Header::request(0, 0, 0, 0))
        .vendor_application(VENDOR_3GPP, application);
    let it = match command {
        USER_AUTHORIZATION => it.group(avp::EXPERIMENTAL_RESULT, |it| {
            it.u32(avp::VENDOR_ID, VENDOR_3GPP)
                .u32(avp::EXPERIMENTAL_RESULT_CODE, experimental::SUBSEQUENT_REGISTRATION)
        }),
        _ => it.result(result::SUCCESS),
    };
    let it = match command {
        USER_AUTHORIZATION | LOCATION_INFO => it.octets(avp::SERVER_NAME, scscf),
        MULTIMEDIA_AUTH => {
            it.u32(avp::SIP_NUMBER_AUTH_ITEMS, 1).group(avp::SIP_AUTH_DATA_ITEM, |it| {
                (it.octets(avp::SIP_AUTHENTICATION_SCHEME, scheme::AKA))
                    .octets(avp::SIP_AUTHENTICATE, [1; 32])
                    .octets(avp::SIP_AUTHORIZATION, [2; 8])
                    .octets(avp::CONFIDENTIALITY_KEY, [3; 16])
                    .octets(avp::INTEGRITY_KEY, [4; 16])
            })
        }
        SERVER_ASSIGNMENT => it.octets(avp::USER_DATA, PROFILE),
        AUTHENTICATION_INFORMATION => it.group(avp::AUTHENTICATION_INFO, |it| {
            it.group(avp::E_UTRAN_VECTOR, |it| {
                (it.octets(avp::RAND, [1; 16]).octets(avp::XRES, [2; 8]))
                    .octets(avp::AUTN, [3; 16])
                    .octets(avp::KASME, [4; 32])
            })
        }),
        UPDATE_LOCATION => (it.u32(avp::ULA_FLAGS, 1))
            .group(avp::SUBSCRIPTION_DATA, |it| it.octets(avp::MSISDN, [0x51, 0x55, 0x10, 0x00])),
        USER_DATA => it.octets(avp::SH_USER_DATA, USER_STATE),
        _ => it,
    };
    it.finish();
    bytes.split_off(HEADER_LEN)
}
