//! An HSS with no store, quick enough to fill an S-CSCF. Its AKA vectors are real.

use std::net::{SocketAddr, TcpListener};

use anyhow::Result;
use imsplane::internal::ims::auth::milenage::Milenage;
use imsplane::internal::wire::diameter::{
    Builder, Message, application, avp, command, result, scheme,
};

use super::users::{self, K, OPC};
use crate::diameter::link::Link;
use crate::diameter::{HSS, messages};
use crate::load::template::Template;

pub struct Hss {
    listener: TcpListener,
    link: Option<Link>,
    answers: Answers,
}

struct Answers {
    milenage: Milenage,
    profile: Template,
    sqn: u64,
}

impl Hss {
    /// `server` is the users' application server.
    pub fn listening(address: SocketAddr, server: SocketAddr) -> Result<Hss> {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let profile = Template::new(users::profile(server));
        Ok(Hss {
            listener,
            link: None,
            answers: Answers { milenage: Milenage::new(&K, &OPC), profile, sqn: 0 },
        })
    }

    pub fn serve(&mut self) {
        let Some(link) = &mut self.link else {
            self.link =
                self.listener.accept().ok().and_then(|(stream, _)| Link::new(stream, HSS).ok());
            return;
        };
        let received = link.receive(|request, out| self.answers.write(request, out));
        if received.is_err() || link.flush().is_err() {
            self.link = None;
        }
    }
}

impl Answers {
    fn write(&mut self, request: Message<'_>, out: &mut Vec<u8>) {
        let answer = messages::common(Builder::answer(out, request), application::CX, HSS);
        let name = request.find(avp::USER_NAME).map(|it| it.data()).unwrap_or_default();
        let Some(digits) = name.strip_prefix(b"00101").and_then(<[u8]>::first_chunk) else {
            return answer.result(result::UNABLE_TO_COMPLY).finish();
        };
        let answer = answer.result(result::SUCCESS).octets(avp::USER_NAME, name);
        if request.header().command == command::SERVER_ASSIGNMENT {
            return answer.octets(avp::USER_DATA, self.profile.stamp(digits)).finish();
        }
        self.sqn += 32;
        let vector = self.milenage.vector(&fastrand::u128(..).to_le_bytes(), self.sqn, [0x80, 0]);
        let answer =
            answer.u32(avp::SIP_NUMBER_AUTH_ITEMS, 1).group(avp::SIP_AUTH_DATA_ITEM, |item| {
                item.octets(avp::SIP_AUTHENTICATION_SCHEME, scheme::AKA)
                    .octets(avp::SIP_AUTHENTICATE, [vector.rand, vector.autn].as_flattened())
                    .octets(avp::SIP_AUTHORIZATION, vector.xres)
                    .octets(avp::CONFIDENTIALITY_KEY, vector.ck)
                    .octets(avp::INTEGRITY_KEY, vector.ik)
            });
        answer.finish();
    }
}
