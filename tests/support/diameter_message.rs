//! Diameter messages as the tests write and read them.

#![allow(dead_code, reason = "each test binary uses its own part of this")]

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub use imsplane::internal::wire::diameter::*;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Msg(pub Vec<u8>);

impl Msg {
    pub fn build(header: Header, avps: impl FnOnce(Builder<'_>) -> Builder<'_>) -> Msg {
        let mut bytes = Vec::new();
        avps(Builder::new(&mut bytes, header)).finish();
        Msg(bytes)
    }

    /// With identifiers of its own, and an origin.
    pub fn request(command: u32, application: u32, host: &str) -> Msg {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let id = NEXT.fetch_add(1, Relaxed);
        Msg::build(Header::request(command, application, id, !id), |mut it| {
            if application != application::BASE {
                it = it.octets(avp::SESSION_ID, format!("{host};1;{id}"));
            }
            it.octets(avp::ORIGIN_HOST, host).octets(avp::ORIGIN_REALM, "ims.test")
        })
    }

    pub fn cer(host: &str) -> Msg {
        Msg::request(command::CAPABILITIES_EXCHANGE, application::BASE, host)
            .with(|it| it.vendor_application(VENDOR_3GPP, application::CX))
    }

    pub fn dwr(host: &str) -> Msg {
        Msg::request(command::DEVICE_WATCHDOG, application::BASE, host)
    }

    pub fn dpr(host: &str, cause: u32) -> Msg {
        Msg::request(command::DISCONNECT_PEER, application::BASE, host)
            .with(|it| it.u32(avp::DISCONNECT_CAUSE, cause))
    }

    /// A Cx request that names only the realm.
    pub fn cx(command: u32, host: &str) -> Msg {
        Msg::request(command, application::CX, host).set(avp::DESTINATION_REALM, "ims.test")
    }

    pub fn uar(user: usize) -> Msg {
        Msg::cx(command::USER_AUTHORIZATION, "icscf.ims.test")
            .set(avp::DESTINATION_HOST, "hss.ims.test")
            .set(avp::USER_NAME, format!("00101{user:010}@ims.test"))
            .set(avp::PUBLIC_IDENTITY, format!("sip:00101{user:010}@ims.test"))
    }

    pub fn answer(&self, host: &str, code: u32) -> Msg {
        let mut bytes = Vec::new();
        let answer = Builder::answer(&mut bytes, self.view()).result(code);
        answer.octets(avp::ORIGIN_HOST, host).octets(avp::ORIGIN_REALM, "ims.test").finish();
        Msg(bytes)
    }

    pub fn with(&self, more: impl FnOnce(Builder<'_>) -> Builder<'_>) -> Msg {
        Msg::build(self.header(), |it| more(it.raw(&self.0[HEADER_LEN..])))
    }

    pub fn without(&self, keys: &[Key]) -> Msg {
        let kept = self.view().avps().map(Result::unwrap).filter(|avp| !keys.contains(&avp.key));
        Msg::build(self.header(), |it| kept.fold(it, |it, avp| it.raw(avp.bytes())))
    }

    pub fn set(&self, key: Key, data: impl AsRef<[u8]>) -> Msg {
        self.without(&[key]).with(|it| it.octets(key, data))
    }

    pub fn with_header(&self, change: impl FnOnce(&mut Header)) -> Msg {
        let mut header = self.header();
        change(&mut header);
        Msg::build(header, |it| it.raw(&self.0[HEADER_LEN..]))
    }

    pub fn view(&self) -> Message<'_> {
        Message::first(&self.0).unwrap().unwrap()
    }

    pub fn header(&self) -> Header {
        Header::decode(self.0.first_chunk().unwrap())
    }

    pub fn has(&self, flag: u8) -> bool {
        self.header().has(flag)
    }

    pub fn code(&self) -> u32 {
        self.view().result_code().unwrap()
    }

    pub fn text(&self, key: Key) -> &str {
        self.texts(key)[0]
    }

    pub fn texts(&self, key: Key) -> Vec<&str> {
        self.view().avps().every(key).map(|avp| str::from_utf8(avp.data()).unwrap()).collect()
    }

    pub fn number(&self, key: Key) -> u32 {
        self.view().find(key).unwrap().as_u32().unwrap()
    }

    pub fn mentions(&self, text: &str) -> bool {
        self.0.windows(text.len()).any(|bytes| bytes.eq_ignore_ascii_case(text.as_bytes()))
    }

    #[track_caller]
    pub fn assert_answers(&self, request: &Msg) {
        let ids = |header: Header| (header.command, header.hop_by_hop, header.end_to_end);
        assert_eq!(ids(self.header()), ids(request.header()));
        assert!(!self.has(flag::REQUEST | flag::RETRANSMITTED));
        assert_eq!(self.has(flag::PROXIABLE), request.has(flag::PROXIABLE));
    }

    /// It is the agent's own error answer to `request`.
    #[track_caller]
    pub fn assert_refuses(&self, request: &Msg, code: u32) {
        self.assert_answers(request);
        assert_eq!((self.code(), self.text(avp::ORIGIN_HOST)), (code, "dra.ims.test"));
        assert!(self.has(flag::ERROR));
        assert!(self.view().find(avp::DESTINATION_REALM).is_none());
    }
}

pub fn lir(public: &str) -> Msg {
    Msg::cx(command::LOCATION_INFO, "icscf.ims.test").set(avp::PUBLIC_IDENTITY, public)
}

pub fn messages(bytes: &[u8]) -> Vec<Msg> {
    Messages::new(bytes).map(|message| Msg(message.unwrap().bytes().to_vec())).collect()
}
