//! One service point trigger.

use super::header::HeaderTest;
use super::sdp::SdpTest;
use super::{Case, Pattern, RegistrationType, SessionCase, Subject, UriReading};
use crate::wire::sip::{Scheme, Uri};

#[derive(Debug)]
pub struct Trigger {
    pub test: Test,
    pub is_negated: bool,
    pub groups: Box<[u32]>,
}

#[derive(Debug)]
pub enum Test {
    /// In capitals. A REGISTER must also be of one of the types, if any is given.
    Method(Box<str>, Box<[RegistrationType]>),
    Case(SessionCase),
    RequestUri(Pattern),
    Header(HeaderTest),
    Sdp(SdpTest),
}

impl Trigger {
    #[inline]
    pub fn holds(&self, subject: &Subject<'_>, reading: UriReading) -> bool {
        self.test.find(subject, reading).is_some() != self.is_negated
    }

    /// Whether it holds, if a method or a session case is enough to tell.
    pub fn foresee(&self, method: Option<&str>, case: Option<SessionCase>) -> Option<bool> {
        let is_found = match &self.test {
            Test::Method(name, _) if **name != *method? => false,
            Test::Method(_, types) if types.is_empty() => true,
            Test::Case(wanted) => *wanted == case?,
            _ => return None,
        };
        Some(is_found != self.is_negated)
    }
}

impl Test {
    pub fn method(name: &str, types: Vec<RegistrationType>) -> Test {
        let name = name.to_ascii_uppercase();
        // TS 29.228 B.2.3: the types mean nothing to any other method.
        let types = if name == "REGISTER" { types.into() } else { Box::default() };
        Test::Method(name.into(), types)
    }

    pub fn request_uri(pattern: &str) -> Result<Test, String> {
        Pattern::new(pattern, Case::Ignored).map(Test::RequestUri)
    }

    pub fn header(name: &str, content: Option<&str>) -> Result<Test, String> {
        HeaderTest::new(name, content).map(Test::Header)
    }

    pub fn sdp(line: &str, content: Option<&str>) -> Result<Test, String> {
        SdpTest::new(line, content).map(Test::Sdp)
    }

    /// A rank.
    pub fn cost(&self) -> u8 {
        match self {
            Test::Method(..) => 0,
            Test::Case(_) => 1,
            Test::RequestUri(_) => 2,
            Test::Header(_) => 3,
            Test::Sdp(_) => 4,
        }
    }

    /// The part of the request that passes the test.
    #[inline]
    pub fn find<'a>(&self, subject: &Subject<'a>, reading: UriReading) -> Option<&'a [u8]> {
        let Subject { request, fields, .. } = subject;
        match self {
            Test::Method(name, types) => {
                let is_of_type =
                    types.is_empty() || subject.registration.is_some_and(|it| types.contains(&it));
                Some(request.method_name).filter(|it| *it == name.as_bytes() && is_of_type)
            }
            Test::Case(case) => (*case == subject.case).then_some(&[]),
            Test::RequestUri(pattern) => {
                Some(reading.read(&request.uri)).filter(|text| pattern.is_in(text))
            }
            Test::Header(test) => test.find(fields),
            Test::Sdp(test) => test.find(fields, request.message.body()),
        }
    }
}

impl UriReading {
    pub(super) fn read<'a>(self, uri: &Uri<'a>) -> &'a [u8] {
        let up_to_params =
            |text: &'a [u8]| &text[..memchr::memchr(b';', text).unwrap_or(text.len())];
        match (self, uri.scheme) {
            (UriReading::Whole, _) => uri.text,
            (UriReading::Host, Scheme::Sip | Scheme::Sips) => match uri.at.port {
                None => uri.at.host,
                // The host is a part of the text, and the port follows it there.
                Some(_) => up_to_params(
                    &uri.text[uri.at.host.as_ptr().addr() - uri.text.as_ptr().addr()..],
                ),
            },
            (UriReading::Host, _) => up_to_params(
                &uri.text[memchr::memchr(b':', uri.text).map_or(0, |colon| colon + 1)..],
            ),
        }
    }
}
