//! A registrar and a callee that keep nothing. Each response goes back the way that its request came.

use imsplane::internal::config::Endpoint;
use imsplane::internal::wire::sip::{Address, Fields, Message, Name, StartLine, Uri, write};

use super::credentials::Secrets;
use super::requests::{FEATURES, sdp};
use super::{NO_BODY, host_part};
use crate::traffic::arguments::Keys;
use crate::traffic::wire::{Path, Post};

pub struct FarEnd {
    secrets: Secrets,
    /// The ends of a 180 and of a 200, at each of our addresses that has been called.
    endings: Vec<(Endpoint, [Vec<u8>; 2])>,
    pub answered: u64,
}

impl FarEnd {
    pub fn new(keys: &Keys) -> FarEnd {
        FarEnd { secrets: Secrets::new(keys, None), endings: Vec::new(), answered: 0 }
    }

    #[inline]
    pub fn answer(&mut self, post: &mut Post, path: Path, method: &[u8], request: &Message<'_>) {
        if method == b"ACK" || !request.has(Name::Via) {
            return;
        }
        self.answered += 1;
        match method {
            b"INVITE" => {
                let [ringing, accepted] = self.endings(post.local(path));
                post.send(path, |out| respond(out, "180 Ringing", request, ringing));
                post.send(path, |out| respond(out, "200 OK", request, accepted));
            }
            b"REGISTER" => {
                let (status, lines) = self.register(request);
                post.send(path, |out| respond(out, status, request, &[&lines, NO_BODY].concat()));
            }
            _ => post.send(path, |out| respond(out, "200 OK", request, NO_BODY)),
        }
    }

    fn endings(&mut self, at: Endpoint) -> &[Vec<u8>; 2] {
        let known = self.endings.iter().position(|it| it.0 == at).unwrap_or_else(|| {
            let contact = format!("Contact: <sip:callee@{}>;{FEATURES}\r\n", host_part(at));
            let body = format!(
                "Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{}",
                sdp().len(),
                sdp()
            );
            self.endings.push((
                at,
                [NO_BODY, body.as_bytes()].map(|end| [contact.as_bytes(), end].concat()),
            ));
            self.endings.len() - 1
        });
        &self.endings[known].1
    }

    fn register(&self, request: &Message<'_>) -> (&'static str, Vec<u8>) {
        let (fields, mut lines) = (Fields::of(request), Vec::new());
        match fields.value("Authorization").and_then(|it| self.secrets.is_right(it, request.body()))
        {
            Some(true) => {
                fields.values("Contact").for_each(|it| write::header(&mut lines, "Contact", [it]));
                write::header(&mut lines, "Expires", [b"3600"]);
                ("200 OK", lines)
            }
            Some(false) => ("403 Forbidden", lines),
            None => {
                let StartLine::Request { uri, .. } = request.start_line else {
                    return ("400 Bad Request", lines);
                };
                let domain = Uri::parse(uri)
                    .filter(Uri::is_quotable)
                    .map_or(&b"invalid"[..], |it| it.at.host);
                let challenge =
                    self.secrets.challenge(&String::from_utf8_lossy(domain), self.answered * 32);
                write::header(&mut lines, "WWW-Authenticate", [challenge.as_bytes()]);
                ("401 Unauthorized", lines)
            }
        }
    }
}

/// RFC 3261 8.2.6.2 and 12.1.1.
#[inline]
fn respond(out: &mut Vec<u8>, status: &str, request: &Message<'_>, ending: &[u8]) {
    write::all(out, [b"SIP/2.0 ", status.as_bytes(), b"\r\n"]);
    for name in [Name::Via, Name::RecordRoute] {
        request.all(name).for_each(|header| out.extend_from_slice(request.line(header)));
    }
    for header in
        [Name::From, Name::CallId, Name::CSeq].into_iter().filter_map(|it| request.first(it))
    {
        out.extend_from_slice(request.line(header));
    }
    let to = request.first_value(Name::To).unwrap_or_default();
    let has_tag = Address::parse(to).is_some_and(|it| it.tag.is_some());
    write::header(out, "To", [to, if has_tag { b"" } else { b";tag=callee" }]);
    out.extend_from_slice(ending);
}
