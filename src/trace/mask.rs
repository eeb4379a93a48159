//! Overwriting the secrets in a copy of a message, with every length left as it was.
//!
//! Nothing here needs the message to be well formed, and what is in doubt is masked.

use std::ops::Range;
use std::sync::LazyLock;

use regex::bytes::{Regex, RegexSet};

use super::api::Protocol;
use crate::wire::diameter::avp::{self, ietf, tgpp};
use crate::wire::diameter::{Avp, Avps, HEADER_LEN, Key, MANDATORY, Message, VENDOR_3GPP};

/// It is valid in a token, in Base64 and in UTF-8.
const MASK: u8 = b'x';
pub(super) const MAX_DEPTH: usize = 16;
const AVP_HEADER: usize = 8;
/// Far above every enterprise number.
const MAX_VENDOR: u32 = 1 << 20;

const SECRET_AVPS: [Key; 20] = [
    // XRES, or an HA1 or a password.
    avp::SIP_AUTHORIZATION,
    avp::CONFIDENTIALITY_KEY,
    avp::INTEGRITY_KEY,
    avp::XRES,
    avp::KASME,
    avp::DIGEST_HA1,
    tgpp(405),  // ME-Key-Material
    tgpp(406),  // UICC-Key-Material
    tgpp(1453), // Kc
    tgpp(1454), // SRES
    tgpp(1535), // WLCP-Key
    ietf(2),    // User-Password
    ietf(3),    // CHAP-Password
    ietf(69),   // Tunnel-Password
    ietf(103),  // Digest-Response
    ietf(106),  // Digest-Response-Auth
    ietf(343),  // MIP-Session-Key
    ietf(405),  // CHAP-Response
    ietf(464),  // EAP-Master-Session-Key
    ietf(583),  // Keying-Material
];

/// The group of each is the secret. `~` is white space, which may be folded.
const SECRET_TEXTS: [&str; 8] = [
    r#"\b(?:ck|ik|response|rspauth|d-ver)~=~((?:"(?:[^"\r\n]|\r?\n[ \t])*)?[^,\s]*)"#,
    // The same, with the punctuation around it damaged.
    r#"[ci]k[ \t=:"']{1,8}([0-9a-f]{32})"#,
    r"authorization~:~(?:basic|bearer)((?:[^\r\n]|\r?\n[ \t])*)",
    // RFC 3261 25.1 allows `;` in a user and `,` in a password, but a list of URIs has those too.
    r#"sips?:[^\s:@<>,"]+:([^\s@<>;,"]*|[^\s:@<>;"]*)@"#,
    // An S-CSCF's original-dialog identifier.
    r"sips?:odi-([0-9a-z]+)",
    // SDP: RFC 4568, RFC 4566 5.12, RFC 4567 and RFC 8839.
    r"inline:[ \t]*([^|;\s]*)",
    r"(?m)^k=(?:(?:clear|base64|uri):|prompt)?([^\r\n]*)",
    r"a=(?:key-mgmt:(?:mikey)?|ice-pwd:)([^\r\n]*)",
];

/// Most messages have no secret, which one pass shows.
static PATTERNS: LazyLock<(RegexSet, [Regex; SECRET_TEXTS.len()])> = LazyLock::new(|| {
    let whole = |it: &str| format!("(?i-u){}", it.replace('~', r"(?:[ \t]|\r?\n[ \t])*"));
    let patterns = SECRET_TEXTS.map(whole);
    let any = RegexSet::new(&patterns).expect("they are valid");
    (any, patterns.map(|it| Regex::new(&it).expect("they are valid")))
});

pub fn message(protocol: Protocol, bytes: &mut [u8]) {
    let mut secrets = Secrets { whole: bytes, binary: Vec::new(), text: Vec::new() };
    match protocol {
        Protocol::Sip => secrets.find_in_text(bytes),
        Protocol::Diameter => secrets.find_in_diameter(),
    }
    let Secrets { binary, text, .. } = secrets;
    for range in text {
        let is_layout = |byte: u8| byte == b'"' || byte.is_ascii_whitespace();
        bytes[range].iter_mut().filter(|it| !is_layout(**it)).for_each(|it| *it = MASK);
    }
    binary.into_iter().for_each(|range| bytes[range].fill(MASK));
}

/// No dictionary is needed: data that is just a run of sound AVPs is taken for a group.
pub(super) fn members(avp: Avp<'_>) -> Option<Avps<'_>> {
    Some(avp.members()).filter(|it| !avp.data().is_empty() && it.clone().all(|it| it.is_ok()))
}

struct Secrets<'a> {
    whole: &'a [u8],
    binary: Vec<Range<usize>>,
    text: Vec<Range<usize>>,
}

impl Secrets<'_> {
    fn find_in_text(&mut self, text: &[u8]) {
        let (any, patterns) = &*PATTERNS;
        for pattern in any.matches(text) {
            for secret in patterns[pattern].captures_iter(text).filter_map(|it| it.get(1)) {
                self.text.push(self.place(secret.as_bytes()));
            }
        }
    }

    fn find_in_diameter(&mut self) {
        let (whole, mut sound) = (self.whole, HEADER_LEN);
        if whole.len() < HEADER_LEN {
            return;
        }
        for avp in Message::built(whole).avps().flatten() {
            self.find_in_avp(avp, 0);
            sound = avp.span().end;
        }
        // After an impossible length there is no telling what is what.
        self.binary.push(sound..whole.len());
    }

    fn find_in_avp(&mut self, avp: Avp<'_>, depth: usize) {
        let (data, Range { start, end }) = (self.place(avp.data()), self.place(avp.bytes()));
        let has_wrong_flag = !(1..=MAX_VENDOR).contains(&avp.key.vendor);
        if SECRET_AVPS.contains(&avp.key) {
            // A length that is a little short leaves the end of the key in the padding.
            let is_padded = self.whole[data.end..end].iter().all(|&byte| byte == 0);
            self.binary.push(if is_padded { data } else { data.start..end });
        } else if has_wrong_flag && starts_secret(avp.bytes()) {
            self.binary.push(start + AVP_HEADER..end);
        } else if avp.key.code == VENDOR_3GPP {
            // An earlier length has led into the middle of a header.
            self.binary.push(start..self.whole.len());
        } else if let Some(members) = members(avp).filter(|_| depth < MAX_DEPTH) {
            members.flatten().for_each(|member| self.find_in_avp(member, depth + 1));
        } else {
            // It may be a damaged group, or have swallowed its neighbours. Rx and Rf carry SDP.
            let starts = |&at: &usize| starts_secret(&self.whole[at..end]);
            self.binary
                .extend(data.clone().find(starts).map(|at| at + AVP_HEADER..self.whole.len()));
            self.find_in_text(avp.data());
        }
    }

    fn place(&self, part: &[u8]) -> Range<usize> {
        let start = part.as_ptr().addr() - self.whole.as_ptr().addr();
        start..start + part.len()
    }
}

/// Whatever its length. The smallest codes need their M flag, since addresses have such bytes too.
fn starts_secret(bytes: &[u8]) -> bool {
    let Some(&[0, 0, high, low, flags, _, _, _, a, b, c, d]) = bytes.first_chunk() else {
        return false;
    };
    let (code, vendor) = (u32::from_be_bytes([0, 0, high, low]), u32::from_be_bytes([a, b, c, d]));
    SECRET_AVPS.iter().any(|it| it.code == code && [0, vendor].contains(&it.vendor))
        && (code > 3 || flags & MANDATORY != 0)
}

#[cfg(test)]
mod tests {
    use memchr::memmem;
    use proptest::prelude::*;

    use super::*;
    use crate::wire::diameter::{Builder, Header, application, command};

    const KEY: &str = "5ec2e7c0de5ec2e7c0de5ec2e7c0de99";

    fn masked(protocol: Protocol, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        message(protocol, &mut bytes);
        bytes
    }

    #[test]
    fn a_secret_in_text_is_masked_and_nothing_beside_it() {
        for text in [
            "WWW-Authenticate: Digest nonce=\"a\",ck=\"$\", IK = \"$\",qop=auth\r\n",
            "WWW-Authenticate: Digest ck=$, ik\r\n =\r\n\t\"$\"\r\nTo: a\r\n",
            "WWW-Authenticate: Digest algorithm=MD5ck=\"$\", ik \"$\"\n",
            "Authorization: Digest nc=1, response=\"$\r\nTo: <sip:a@b:5060>\r\n",
            "Authorization: Digest response=\"$\r\n $\", response=\"\", nc=1\r\n",
            "Authentication-Info: rspauth=\"$\", nc=1\r\n",
            "Proxy-Authorization: Basic $\r\nAuthorization:bearer\r\n $\r\nTo: a",
            "INVITE sip:alice:$@ims.test SIP/2.0\r\nRoute: <sip:odi-$@10.0.0.1;lr>\r\n",
            "To: <sip:+15550100;npdi:$@ims.test>\r\nContact: sip:a:5060,sip:b@c;lr,sip:d@e\r\n",
            "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:$|2^20|1:4;inline:$\r\na=sendrecv\r\n",
            "k=clear:$\r\nk=prompt\r\nk=$\r\na=key-mgmt:mikey $\r\na=ice-pwd:$\r\n",
            "RAck: 1 1 INVITE\r\nContact: <sip:a@[::1]:5060;black=1>\r\nk: path\r\n",
        ] {
            let found = masked(Protocol::Sip, text.replace('$', KEY).as_bytes());
            assert_eq!(String::from_utf8(found).unwrap(), text.replace('$', &"x".repeat(32)));
        }
    }

    #[test]
    fn a_password_may_have_a_comma() {
        assert_eq!(masked(Protocol::Sip, b"t: <sip:a:pass,word@b>"), b"t: <sip:a:xxxxxxxxx@b>");
    }

    /// With numbers that look like the codes of secrets, and codes that other vendors use too.
    fn answer(key: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        let header = Header::request(command::MULTIMEDIA_AUTH, application::CX, 1, 2).answer();
        Builder::new(&mut bytes, header)
            .octets(avp::SESSION_ID, "hss.ims.test;1;2")
            .u32(avp::SERVER_ASSIGNMENT_TYPE, 2)
            .u32(avp::OC_VALIDITY_DURATION, 121)
            .u32(tgpp(2), 625)
            .octets(
                avp::FRAMED_IPV6_PREFIX,
                [0, 64, 32, 1, 13, 184, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 1],
            )
            .group(avp::SIP_AUTH_DATA_ITEM, |it| {
                (it.octets(avp::SIP_AUTHENTICATE, "challenge").octets(avp::SIP_AUTHORIZATION, key))
                    .octets(avp::CONFIDENTIALITY_KEY, key)
                    .octets(avp::INTEGRITY_KEY, key)
                    .group(avp::SIP_DIGEST_AUTHENTICATE, |it| it.octets(avp::DIGEST_HA1, key))
            })
            .group(avp::AUTHENTICATION_INFO, |it| {
                it.group(avp::E_UTRAN_VECTOR, |it| {
                    it.octets(avp::XRES, key).octets(avp::KASME, key)
                })
            })
            .octets(ietf(2), key)
            .octets(avp::ORIGIN_HOST, "hss.ims.test")
            .finish();
        bytes
    }

    #[test]
    fn a_secret_avp_is_masked_and_nothing_beside_it() {
        assert_eq!(masked(Protocol::Diameter, &answer(KEY)), answer(&"x".repeat(32)));
        let offer = |key: &str| {
            let mut bytes = Vec::new();
            Builder::new(&mut bytes, Header::request(command::AA, application::RX, 1, 2))
                .group(tgpp(517), |it| it.octets(tgpp(524), format!("uplink\ninline:{key}")))
                .finish();
            bytes
        };
        assert_eq!(masked(Protocol::Diameter, &offer(KEY)), offer(&"x".repeat(32)));
    }

    #[test]
    fn no_wrong_flag_or_length_of_any_avp_lets_a_key_out() {
        fn starts(avps: Avps<'_>, whole: &[u8], all: &mut Vec<usize>) {
            for avp in avps.flatten() {
                all.push(avp.bytes().as_ptr().addr() - whole.as_ptr().addr());
                members(avp).into_iter().for_each(|members| starts(members, whole, all));
            }
        }
        let (sound, mut avps) = (answer(KEY), Vec::new());
        starts(Message::built(&sound).avps(), &sound, &mut avps);
        let damages = avps.iter().flat_map(|at| (0..=255).map(move |len| (at + 7, len)));
        let flags = avps.iter().flat_map(|at| [0, 0xff].map(|flags| (at + 4, flags)));
        for (at, byte) in damages.chain(flags).chain(avps.iter().map(|at| (at + 6, 1))) {
            let mut damaged = sound.clone();
            damaged[at] = byte;
            let found = masked(Protocol::Diameter, &damaged);
            let shows = |part: &str| memmem::find(&found, part.as_bytes()).is_some();
            assert!(!shows("c0de") && !shows("99"), "{byte} at {at}: {}", found.escape_ascii());
        }
    }

    proptest! {
        #[test]
        fn any_bytes_can_be_masked(bytes in prop::collection::vec(prop_oneof![0..3_u8, 8..24_u8, any::<u8>()], 0..200)) {
            for protocol in [Protocol::Sip, Protocol::Diameter] {
                let found = masked(protocol, &bytes);
                prop_assert!(found.iter().zip(&bytes).all(|(new, old)| new == old || *new == MASK));
            }
        }
    }
}
