//! The request that opens each exchange of a SIP load: a handset's, or one from a capture.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Result, ensure};
use imsplane::internal::config::Endpoint;
use imsplane::internal::wire::sip::{Fields, Message, Request};

use super::host_part;
use crate::traffic::arguments::{Offer, Sip, Subscribers};
use crate::traffic::capture;
use crate::traffic::mix::Cycle;
use crate::traffic::stencil::{OTHER, SERIAL, Stencil, USER};

const EXAMPLE: &str = include_str!("../../../../docs/examples/invite.sip");
pub const FEATURES: &str =
    "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel\";+g.3gpp.smsip;audio;video";
const ACCESS: &str =
    "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070002a01\r\n";
/// Those of a captured request that tie it to its time, or would lead it somewhere else.
const REPLACED: [&str; 10] = [
    "Via",
    "Route",
    "Record-Route",
    "Path",
    "Max-Forwards",
    "Call-ID",
    "CSeq",
    "Contact",
    "Content-Length",
    "Authorization",
];
const MAX_ROWS: usize = 32;

pub struct Mix {
    pub(super) drafts: Vec<Draft>,
    /// With none, the drafts come in their own order.
    pub(super) cycle: Option<Cycle>,
    rows: Vec<String>,
}

/// A request less its Via, Call-ID, CSeq and Contact.
pub(super) struct Draft {
    pub method: String,
    uri: String,
    contact_params: String,
    /// Headers, and then the body.
    rest: Vec<u8>,
}

impl Mix {
    pub fn new(options: &Sip, offer: &Offer) -> Result<Mix> {
        let (cycle, drafts) = match &offer.replay {
            Some(file) => (None, Draft::captured(file)?),
            None => {
                let (cycle, names) =
                    Cycle::parse(&options.mix, &["call", "register", "message"], &[])?;
                (
                    Some(cycle),
                    names
                        .iter()
                        .map(|it| Draft::named(it, &options.domain, &offer.users))
                        .collect(),
                )
            }
        };
        let mut rows = Vec::<String>::new();
        for draft in &drafts {
            let methods =
                [&*draft.method].into_iter().chain((draft.method == "INVITE").then_some("BYE"));
            rows.extend(Vec::from_iter(methods.map(String::from).filter(|it| !rows.contains(it))));
            ensure!(rows.len() <= MAX_ROWS, "the capture has over {MAX_ROWS} methods");
        }
        Ok(Mix { drafts, cycle, rows })
    }

    pub fn rows(&self) -> Vec<String> {
        self.rows.clone()
    }

    pub(super) fn row_of(&self, method: &str) -> usize {
        self.rows.iter().position(|it| it == method).unwrap_or_default()
    }
}

impl Draft {
    pub fn named(kind: &str, domain: &str, users: &Subscribers) -> Draft {
        let [caller, callee] =
            [USER, OTHER].map(|it| format!("sip:+{}{it}@{domain};user=phone", users.country));
        let (private, parties) = (
            format!("{}{USER}@{domain}", users.plmn),
            format!(
                "From: <{caller}>;tag={SERIAL}\r\nTo: <{callee}>\r\nP-Preferred-Identity: <{caller}>\r\n{ACCESS}"
            ),
        );
        let (method, uri, rest) = match kind {
            "call" => {
                let offer = &EXAMPLE[EXAMPLE.find("P-Early-Media").expect("the example has it")..];
                // It sends no PRACK and no UPDATE.
                let offer = offer.replace("100rel, ", "").replace("precondition, ", "");
                let service = FEATURES.split(';').next().unwrap_or_default();
                let wishes = "P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mmtel";
                (
                    "INVITE",
                    callee,
                    format!("{parties}Accept-Contact: *;{service}\r\n{wishes}\r\n{offer}"),
                )
            }
            "register" => {
                let rest = format!(
                    "From: <sip:{private}>;tag={SERIAL}\r\nTo: <sip:{private}>\r\nExpires: 600000\r\n\
                     Supported: path, gruu\r\n{ACCESS}Authorization: Digest username=\"{private}\",\
                     realm=\"{domain}\",uri=\"sip:{domain}\",nonce=\"\",response=\"\"\r\nContent-Length: 0\r\n\r\n"
                );
                ("REGISTER", format!("sip:{domain}"), rest)
            }
            _ => {
                let text = "All work and no play makes a dull load. ".repeat(4);
                let kind = "Content-Type: text/plain";
                (
                    "MESSAGE",
                    callee,
                    format!("{parties}{kind}\r\nContent-Length: {}\r\n\r\n{text}", text.len()),
                )
            }
        };
        let contact_params =
            format!(";+sip.instance=\"<urn:uuid:00000000-0000-4000-8000-00{USER}>\";{FEATURES}");
        Draft { method: method.into(), uri, contact_params, rest: rest.into() }
    }

    /// Those that start something, each once however many hops it was seen on.
    fn captured(file: &Path) -> Result<Vec<Draft>> {
        let (mut drafts, mut seen) = (Vec::new(), HashSet::new());
        for bytes in capture::read(file, capture::sip)? {
            let Some(message) = Message::from_datagram(&bytes) else { continue };
            let Ok(request) = Request::check(&message) else { continue };
            let is_opening =
                request.to_tag.is_none() && !matches!(request.method_name, b"ACK" | b"CANCEL");
            if is_opening && seen.insert((request.call_id.to_vec(), request.cseq)) {
                drafts.push(Draft::of(&request));
            }
        }
        ensure!(!drafts.is_empty(), "{} has no SIP request outside a dialog", file.display());
        Ok(drafts)
    }

    fn of(request: &Request<'_>) -> Draft {
        let (fields, body) = (Fields::of(request.message), request.message.body());
        let kept = fields.iter().filter(|it| !REPLACED.iter().any(|name| it.is(name)));
        let mut rest = Vec::from_iter(kept.flat_map(|it| it.line).copied());
        rest.extend(
            format!("Content-Length: {}\r\n\r\n", body.len()).bytes().chain(body.iter().copied()),
        );
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let contact = text(fields.values("Contact").next().unwrap_or_default());
        let contact_params = contact.split_once('>').map_or("", |it| it.1).into();
        Draft {
            method: text(request.method_name),
            uri: text(request.uri.text),
            contact_params,
            rest,
        }
    }

    /// `run` is eight characters. Both its Call-ID and its branch have the serial after that.
    pub fn stencil(&self, own: Endpoint, run: &str) -> Stencil {
        let Draft { method, uri, contact_params, rest } = self;
        let contact = match &**method {
            "MESSAGE" => String::new(),
            _ => format!("Contact: <sip:{USER}@{}>{contact_params}\r\n", host_part(own)),
        };
        let head = format!(
            "{method} {uri} SIP/2.0\r\n{}{SERIAL}.1\r\nMax-Forwards: 70\r\n\
             Call-ID: {run}{SERIAL}@load.invalid\r\nCSeq: 1 {method}\r\n{contact}",
            via_start(own, run)
        );
        Stencil::new([head.as_bytes(), rest].concat())
    }
}

/// Up to the serial.
pub fn via_start(own: Endpoint, run: &str) -> String {
    let transport = own.transport.scheme().to_ascii_uppercase();
    format!("Via: SIP/2.0/{transport} {};rport;branch=z9hG4bK{run}", own.address)
}

/// The same call, for SIPp.
pub fn sipp_scenario(own: Endpoint) -> String {
    let users = Subscribers { users: 1, first_user: 0, plmn: "00101".into(), country: "1".into() };
    let mut invite = Vec::new();
    let draft = Draft::named("call", "ims.test", &users);
    draft.stencil(own, "").write(&[*b"[!serial!]", *b"5550000000", *b"5550000001"], &mut invite);
    let invite = String::from_utf8_lossy(&invite).replace("[!serial!]@load.invalid", "[call_id]");
    let invite = invite
        .replace("[!serial!]", "[call_number]")
        .replace(&format!("Length: {}", sdp().len()), "Length: [len]");
    let send = |text: &str| format!("<send><![CDATA[\n{}\n]]></send>\n", text.replace('\r', ""));
    let within = |method: &str, cseq: u8| {
        send(&format!(
            "{method} [next_url] SIP/2.0\n{}[call_number].{method}\nMax-Forwards: 70\n[last_From:]\n\
             [last_To:]\nCall-ID: [call_id]\nCSeq: {cseq} {method}\nContent-Length: 0\n",
            via_start(own, "")
        ))
    };
    format!(
        "<?xml version=\"1.0\"?>\n<scenario name=\"call\">\n{}<recv response=\"180\"/>\n\
         <recv response=\"200\" rrs=\"true\"/>\n{}{}<recv response=\"200\"/>\n</scenario>\n",
        send(&invite),
        within("ACK", 1),
        within("BYE", 2)
    )
}

pub fn sdp() -> &'static str {
    EXAMPLE.split_once("\r\n\r\n").expect("the example has a body").1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_captured_request_gets_fresh_ids_and_keeps_nothing_that_leads_elsewhere() {
        let message = Message::from_datagram(EXAMPLE.as_bytes()).unwrap();
        let (draft, mut copy) = (Draft::of(&Request::check(&message).unwrap()), Vec::new());
        draft
            .stencil("udp://127.0.0.1:9".parse().unwrap(), "run")
            .write(&[*b"0000000042"; 3], &mut copy);
        let copy = Message::from_datagram(&copy).unwrap();
        let (request, fields) = (Request::check(&copy).unwrap(), Fields::of(&copy));
        assert_eq!(request.call_id, b"run0000000042@load.invalid");
        assert_eq!(request.via.branch, b"z9hG4bKrun0000000042.1");
        assert_eq!(["Via", "Route", "Record-Route"].map(|it| fields.values(it).count()), [1, 0, 0]);
        assert_eq!(fields.addresses("Contact").next().unwrap().uri, b"sip:0000000042@127.0.0.1:9");
        assert_eq!((fields.value("User-Agent").is_some(), copy.body()), (true, message.body()));
    }
}
