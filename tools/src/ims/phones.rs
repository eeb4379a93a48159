//! What phones send, as it is once it has passed a P-CSCF and an I-CSCF, or before it has.

use std::net::SocketAddr;

use imsplane::internal::ims::auth::decode_nonce;
use imsplane::internal::ims::auth::digest::{Digest, Protection, Signed, ha1};
use imsplane::internal::ims::auth::milenage::{Milenage, Verdict};

use super::text::{NO_BODY, Text, put};
use super::users::{DOMAIN, K, OPC, User};

pub const FEATURES: &str =
    "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel\";+g.3gpp.smsip;audio;video";
pub const ACCESS: &str =
    "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070002a01\r\n";
const EXAMPLE: &str = include_str!("../../../docs/examples/invite.sip");

pub struct Phones {
    pub pcscf: SocketAddr,
    /// None if the node has its own P-CSCF and I-CSCF, and the phones are at `pcscf`.
    icscf: Option<SocketAddr>,
    sim: Milenage,
    /// The example INVITE, from the first header that is the same for any call.
    pub offer: &'static str,
    pub sdp: &'static str,
}

impl Phones {
    pub fn new(pcscf: SocketAddr, icscf: Option<SocketAddr>) -> Phones {
        let offer = &EXAMPLE[EXAMPLE.find("P-Asserted-Service").expect("the example has it")..];
        let (_, sdp) = offer.split_once("\r\n\r\n").expect("the example has a body");
        Phones { pcscf, icscf, sim: Milenage::new(&K, &OPC), offer, sdp }
    }

    /// Nothing is sent there: the P-CSCF is on the way to it.
    pub fn contact(user: User) -> String {
        format!("sip:00101{user}@[2001:db8:4a1c:77e2:1:2:9d3b:50f6]:5060")
    }

    /// The Vias, the last of which is the phone's.
    fn vias(&self, branch: std::fmt::Arguments<'_>, is_registering: bool, out: &mut Vec<u8>) {
        if let Some(icscf) = self.icscf.filter(|_| is_registering) {
            put(out, format_args!("Via: SIP/2.0/UDP {icscf};branch=z9hG4bKi{branch}\r\n"));
        }
        put(out, format_args!("Via: SIP/2.0/UDP {};branch=z9hG4bKp{branch}\r\n", self.pcscf));
        if self.icscf.is_some() {
            put(
                out,
                format_args!(
                    "Via: SIP/2.0/UDP [2001:db8::1]:5060;rport=5060;branch=z9hG4bK{branch}\r\n"
                ),
            );
        }
    }

    /// The credentials that answer a 401, if the SIM accepts its challenge.
    pub fn credentials(&self, user: User, challenge: &Text<'_>) -> Option<String> {
        let nonce =
            Digest::parse(challenge.value("WWW-Authenticate: ")?.as_bytes())?.get("nonce")?;
        let (rand, autn) = decode_nonce(nonce)?;
        let Verdict::Accepted { res, .. } = self.sim.answer(&rand, &autn, 0) else { return None };
        let protection = Some(Protection { qop: b"auth", nc: b"00000001", cnonce: b"lab" });
        let uri = format!("sip:{DOMAIN}");
        let signed =
            Signed { method: b"REGISTER", uri: uri.as_bytes(), body: b"", nonce, protection };
        let response = signed.response(&ha1(
            format!("00101{user}@{DOMAIN}").as_bytes(),
            DOMAIN.as_bytes(),
            &res,
        ));
        let [nonce, response] = [nonce, &response].map(String::from_utf8_lossy);
        Some(format!(r#"nonce="{nonce}",response="{response}",qop=auth,nc=00000001,cnonce="lab""#))
    }

    /// `id` is the same for both REGISTERs of a registration.
    pub fn register(&self, id: u64, user: User, credentials: Option<&str>, out: &mut Vec<u8>) {
        let (cseq, credentials) = credentials.map_or((1, r#"nonce="",response="""#), |it| (2, it));
        put(out, format_args!("REGISTER sip:{DOMAIN} SIP/2.0\r\n"));
        self.vias(format_args!("r{id:010}.{cseq}"), true, out);
        if self.icscf.is_some() {
            let (pcscf, token) = (self.pcscf, user.0.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            put(
                out,
                format_args!(
                    "Path: <sip:{token:016x}{token:016x}@{pcscf};lr;ob>\r\nP-Visited-Network-ID: {DOMAIN}\r\n"
                ),
            );
        }
        let (contact, serial) = (Phones::contact(user), user.0);
        put(
            out,
            format_args!(
                "Max-Forwards: 68\r\n\
             From: <sip:00101{user}@{DOMAIN}>;tag={id:010}\r\n\
             To: <sip:00101{user}@{DOMAIN}>\r\n\
             Call-ID: r{id:010}@2001:db8:4a1c:77e2:1:2:9d3b:50f6\r\n\
             CSeq: {cseq} REGISTER\r\n\
             Contact: <{contact}>;+sip.instance=\"<urn:gsma:imei:350000{:02}-{:06}-0>\";{FEATURES}\r\n\
             Expires: 600000\r\n\
             Supported: path, gruu\r\n\
             Authorization: Digest username=\"00101{user}@{DOMAIN}\",realm=\"{DOMAIN}\",\
             uri=\"sip:{DOMAIN}\",algorithm=AKAv1-MD5,{credentials}\r\n\
             {ACCESS}{NO_BODY}",
                serial / 1_000_000,
                serial % 1_000_000,
            ),
        );
    }

    /// All that an initial request has, after its first line.
    fn opening(&self, method: &str, id: u64, from: User, to: User, route: &str, out: &mut Vec<u8>) {
        self.vias(format_args!("{id:010}"), false, out);
        let (pcscf, contact) = (self.pcscf, Phones::contact(from));
        put(
            out,
            format_args!(
                "Route: {route}\r\n\
             Record-Route: <sip:{pcscf};lr>\r\n\
             Max-Forwards: 69\r\n\
             From: <sip:+1{from}@{DOMAIN}>;tag={id:010}\r\n\
             To: <sip:+1{to}@{DOMAIN}>\r\n\
             Call-ID: c{id:010}@2001:db8:4a1c:77e2:1:2:9d3b:50f6\r\n\
             CSeq: 1 {method}\r\n\
             Contact: <{contact}>;{FEATURES}\r\n\
             P-Asserted-Identity: <sip:+1{from}@{DOMAIN}>\r\n"
            ),
        );
    }

    pub fn subscribe(&self, id: u64, user: User, route: &str, out: &mut Vec<u8>) {
        put(out, format_args!("SUBSCRIBE sip:+1{user}@{DOMAIN} SIP/2.0\r\n"));
        self.opening("SUBSCRIBE", id, user, user, route, out);
        put(
            out,
            format_args!(
                "Event: reg\r\nAccept: application/reginfo+xml\r\nExpires: 600000\r\n{ACCESS}{NO_BODY}"
            ),
        );
    }

    pub fn invite(&self, id: u64, [from, to]: [User; 2], route: &str, out: &mut Vec<u8>) {
        put(out, format_args!("INVITE sip:+1{to}@{DOMAIN};user=phone SIP/2.0\r\n"));
        self.opening("INVITE", id, from, to, route, out);
        put(
            out,
            format_args!(
                "Accept-Contact: *;{}\r\n{}",
                FEATURES.split(';').next().unwrap_or_default(),
                self.offer
            ),
        );
    }

    /// A 180, or a 200 with the answer.
    pub fn accept(&self, invite: &Text<'_>, callee: User, is_final: bool, out: &mut Vec<u8>) {
        let own_route = format!("Record-Route: <sip:{};lr>\r\n", self.pcscf);
        invite.write_response(if is_final { "200 OK" } else { "180 Ringing" }, &own_route, out);
        let (contact, sdp) = (Phones::contact(callee), self.sdp);
        put(
            out,
            format_args!(
                "Contact: <{contact}>;{FEATURES}\r\nP-Asserted-Identity: <sip:+1{callee}@{DOMAIN}>\r\n{ACCESS}"
            ),
        );
        match is_final {
            true => put(
                out,
                format_args!(
                    "Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{sdp}",
                    sdp.len()
                ),
            ),
            false => out.extend_from_slice(NO_BODY.as_bytes()),
        }
    }

    /// An ACK or a BYE, by the route that the 200 recorded beyond the caller's P-CSCF.
    pub fn follow(
        &self,
        method: &str,
        id: u64,
        callee: User,
        answer: &Text<'_>,
        out: &mut Vec<u8>,
    ) {
        put(out, format_args!("{method} {} SIP/2.0\r\n", Phones::contact(callee)));
        self.vias(format_args!("{id:010}{method}"), false, out);
        for hop in answer.all("Record-Route: ").flat_map(|it| it.split(',')).rev().skip(1) {
            put(out, format_args!("Route: {}\r\n", hop.trim()));
        }
        let [from, to, call] =
            ["From: ", "To: ", "Call-ID: "].map(|it| answer.value(it).unwrap_or_default());
        let cseq = if method == "BYE" { 2 } else { 1 };
        put(
            out,
            format_args!(
                "Max-Forwards: 69\r\nFrom: {from}\r\nTo: {to}\r\nCall-ID: {call}\r\nCSeq: {cseq} {method}\r\n{NO_BODY}"
            ),
        );
    }
}
