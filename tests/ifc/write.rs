//! Profiles and requests in few words.

use imsplane::internal::ims::ifc::{Criteria, RegistrationType, SessionCase, Subject};
use imsplane::internal::ims::profile::{Compiler, Profile, SharedSets, UriReading};
use imsplane::internal::wire::sip::{Fields, Message, Request};

pub fn element(name: &str, content: impl std::fmt::Display) -> String {
    format!("<{name}>{content}</{name}>")
}

pub fn pattern(name: &str, text: &str) -> String {
    element(name, text.replace('&', "&amp;").replace('<', "&lt;"))
}

pub fn method(name: &str) -> String {
    element("Method", name)
}

pub fn register(types: &[u8]) -> String {
    let types: String = types.iter().map(|it| element("RegistrationType", it)).collect();
    method("REGISTER") + &element("Extension", types)
}

pub fn case(number: usize) -> String {
    element("SessionCase", number)
}

pub fn uri(text: &str) -> String {
    pattern("RequestURI", text)
}

pub fn header(name: &str, content: Option<&str>) -> String {
    let content = content.map(|it| pattern("Content", it)).unwrap_or_default();
    element("SIPHeader", pattern("Header", name) + &content)
}

pub fn sdp(line: &str, content: Option<&str>) -> String {
    let content = content.map(|it| pattern("Content", it)).unwrap_or_default();
    element("SessionDescription", pattern("Line", line) + &content)
}

pub fn trigger(kind: &str, is_negated: bool, groups: &[u32]) -> String {
    let groups: String = groups.iter().map(|it| element("Group", it)).collect();
    element("SPT", element("ConditionNegated", u8::from(is_negated)) + &groups + kind)
}

pub fn point(is_cnf: bool, triggers: &[String]) -> String {
    element("TriggerPoint", element("ConditionTypeCNF", u8::from(is_cnf)) + &triggers.concat())
}

pub fn only(kind: &str) -> String {
    point(true, &[trigger(kind, false, &[0])])
}

/// Its server is `sip:asPRIORITY`.
pub fn criterion(priority: usize, more: &str) -> String {
    let server = element("ApplicationServer", element("ServerName", format!("sip:as{priority}")));
    element("InitialFilterCriteria", element("Priority", priority) + more + &server)
}

pub fn identity(uri: &str) -> String {
    element("PublicIdentity", element("Identity", uri))
}

pub fn subscription(service_profiles: &[String]) -> String {
    let all: String = service_profiles.iter().map(|it| element("ServiceProfile", it)).collect();
    element("IMSSubscription", element("PrivateID", "alice@ims.test") + &all)
}

pub fn profile(services: &str) -> String {
    subscription(&[identity("sip:alice@ims.test") + services])
}

pub fn compiler() -> Compiler {
    Compiler::new(UriReading::Host, SharedSets::default())
}

/// With nothing skipped.
pub fn compile(compiler: &Compiler, xml: &str) -> Profile {
    let (profile, problems) = compiler.compile(xml.as_bytes()).unwrap();
    assert_eq!(problems, [], "{xml}");
    profile
}

#[derive(Clone, Debug)]
pub struct Sample {
    pub method: &'static str,
    pub uri: &'static str,
    /// Each ends with CRLF.
    pub headers: String,
    pub body: String,
    pub case: SessionCase,
    pub is_registered: bool,
    pub registration: Option<RegistrationType>,
}

impl Sample {
    pub fn of(method: &'static str) -> Sample {
        Sample {
            method,
            uri: "sip:bob@ims.test",
            headers: String::new(),
            body: String::new(),
            case: SessionCase::Originating,
            is_registered: true,
            registration: None,
        }
    }

    pub fn with(header: &str) -> Sample {
        Sample { headers: format!("{header}\r\n"), ..Sample::of("INVITE") }
    }

    pub fn to(uri: &'static str) -> Sample {
        Sample { uri, ..Sample::of("INVITE") }
    }

    pub fn carrying(kind: &str, body: &str) -> Sample {
        Sample { body: body.into(), ..Sample::with(&format!("Content-Type: {kind}")) }
    }

    pub fn text(&self) -> String {
        let Sample { method, uri, headers, body, .. } = self;
        format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK1\r\n\
             From: <sip:alice@ims.test>;tag=1\r\nTo: <sip:bob@ims.test>\r\nCall-ID: 1\r\n\
             CSeq: 1 {method}\r\n{headers}\r\n{body}"
        )
    }

    /// The priorities of those that match.
    pub fn visits(&self, criteria: &Criteria) -> Vec<u32> {
        let text = self.text();
        let message = Message::from_datagram(text.as_bytes()).unwrap();
        let (request, fields) = (&Request::check(&message).unwrap(), &Fields::of(&message));
        let Sample { case, is_registered, registration, .. } = *self;
        let subject = Subject { request, fields, case, is_registered, registration };
        let next = |from| criteria.next_match(from, &subject);
        std::iter::successors(next(0), |at| next(at + 1)).map(|at| criteria[at].priority).collect()
    }
}
