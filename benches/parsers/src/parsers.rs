//! Each parser, used in the cheapest way that gives the fields.

use std::mem::MaybeUninit;
use std::str;

use bytes::Bytes;
use memchr::memchr;

use crate::rows::{Wanted, number};
use crate::sip;

/// More than any message of the corpus has.
const MAX_HEADERS: usize = 64;

pub const OTHERS: [(&str, Parser); 4] = [
    ("siparse 0.1.0", siparse),
    ("parsip 0.1.0", parsip),
    ("ezk-sip-types 0.6.5", ezk),
    ("rsip 0.4.0", rsip),
];

/// If it accepts the message, it lends the fields, so that none has to be copied.
pub type Parser = fn(&Bytes, Take<'_>) -> Option<()>;
type Take<'a> = &'a mut dyn FnMut(&Fields<'_>);

#[derive(Debug, PartialEq)]
pub struct Fields<'a> {
    pub start: Start<'a>,
    /// Of the top Via. Empty if it has none.
    pub branch: &'a [u8],
    pub call_id: &'a [u8],
    pub cseq: (u32, &'a [u8]),
    pub from_tag: Option<&'a [u8]>,
    pub to_tag: Option<&'a [u8]>,
    pub max_forwards: Option<u32>,
    pub body: &'a [u8],
}

#[derive(Debug, PartialEq)]
pub enum Start<'a> {
    Request { method: &'a [u8], uri: &'a [u8] },
    Response(u16),
}

pub fn imsplane(bytes: &Bytes, take: Take<'_>) -> Option<()> {
    use sip::{Address, Message, Name, StartLine};
    let message = Message::from_datagram(bytes)?;
    message.flaw.is_none().then_some(())?;
    let (cseq, max_forwards) = (message.cseq()?, message.first_value(Name::MaxForwards));
    take(&Fields {
        start: match message.start_line {
            StartLine::Request { method, uri } => Start::Request { method, uri },
            StartLine::Response { code } => Start::Response(code),
        },
        branch: message.top_via()?.branch,
        call_id: message.only_value(Name::CallId)?,
        cseq: (cseq.number, cseq.method),
        from_tag: Address::parse(message.only_value(Name::From)?)?.tag,
        to_tag: Address::parse(message.only_value(Name::To)?)?.tag,
        max_forwards: max_forwards.map_or(Some(None), |it| number(it).map(Some))?,
        body: message.body(),
    });
    Some(())
}

fn siparse(bytes: &Bytes, take: Take<'_>) -> Option<()> {
    use siparse::{RequestHead, ResponseHead, Status};
    let mut room = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let (start, headers, end) = if bytes.starts_with(b"SIP/") {
        let parsed = ResponseHead::parse_uninit(bytes, &mut room);
        let Ok(Status::Complete((head, end))) = parsed else { return None };
        (Start::Response(number(head.start_line.status_code.as_bytes())? as u16), head.headers, end)
    } else {
        let parsed = RequestHead::parse_uninit(bytes, &mut room);
        let Ok(Status::Complete((head, end))) = parsed else { return None };
        let (method, uri) = (head.start_line.method.as_bytes(), head.start_line.uri.as_bytes());
        (Start::Request { method, uri }, head.headers, end)
    };
    let wanted = Wanted::among(headers.iter().map(|it| (it.name, it.value.as_bytes())));
    take(&wanted.read(start, &bytes[end..])?);
    Some(())
}

fn parsip(bytes: &Bytes, take: Take<'_>) -> Option<()> {
    use parsip::{EMPTY_HEADER, IResult, Request, Response};
    let mut room = [EMPTY_HEADER; MAX_HEADERS];
    let (start, headers, rest) = if bytes.starts_with(b"SIP/") {
        let mut response = Response::new(&mut room);
        let IResult::Done(rest, _) = response.parse(bytes) else { return None };
        (Start::Response(response.code?), response.headers, rest)
    } else {
        let mut request = Request::new(&mut room);
        let IResult::Done(rest, _) = request.parse(bytes) else { return None };
        let (method, uri) = (request.method?.as_bytes(), request.path?.as_bytes());
        (Start::Request { method, uri }, request.headers, rest)
    };
    take(&Wanted::among(headers.iter().map(|it| (it.name, it.value))).read(start, rest)?);
    Some(())
}

/// It is spared its map of all the headers, and a typed Request-URI.
fn ezk(bytes: &Bytes, take: Take<'_>) -> Option<()> {
    use ezk_sip_types::header::HeaderParse;
    use ezk_sip_types::header::typed::{CSeq, CallID, FromTo, MaxForwards, Via};
    use ezk_sip_types::msg::PullParser;
    fn typed<H: HeaderParse>(source: &Bytes, value: Option<&[u8]>) -> Option<H> {
        Some(H::parse(source, str::from_utf8(value?).ok()?).ok()?.1)
    }
    let mut lines = PullParser::new(bytes, 0);
    let start = start_of(lines.next()?.ok()?)?;
    let wanted = Wanted::among(lines.by_ref().map_while(|line| {
        let (name, value) = line.ok().and_then(|it| it.split_at_checked(memchr(b':', it)?))?;
        Some((str::from_utf8(name.trim_ascii_end()).ok()?, &value[1..]))
    }));
    let via = typed::<Via>(bytes, wanted.via)?;
    let (from, to) = (typed::<FromTo>(bytes, wanted.from)?, typed::<FromTo>(bytes, wanted.to)?);
    take(&Fields {
        start,
        branch: via.params.get_val("branch").map_or(&[], |it| it.as_bytes()),
        call_id: typed::<CallID>(bytes, wanted.call_id)?.0.as_bytes(),
        cseq: (typed::<CSeq>(bytes, wanted.cseq)?.cseq, last_word(wanted.cseq?)),
        from_tag: from.tag.as_ref().map(|it| it.as_bytes()),
        to_tag: to.tag.as_ref().map(|it| it.as_bytes()),
        max_forwards: typed::<MaxForwards>(bytes, wanted.max_forwards).map(|it| it.0.into()),
        body: wanted.body(&bytes[lines.head_end()..])?,
    });
    Some(())
}

fn rsip(bytes: &Bytes, take: Take<'_>) -> Option<()> {
    use rsip::prelude::{HasHeaders, HeadersExt, ToTypedHeader, UntypedHeader};
    let message = rsip::SipMessage::try_from(&bytes[..]).ok()?;
    let (via, cseq) = (message.via_header().ok()?.typed().ok()?, message.cseq_header().ok()?);
    let (from, to) =
        (message.from_header().ok()?.tag().ok()?, message.to_header().ok()?.tag().ok()?);
    let length = message.headers().iter().find_map(|header| match header {
        rsip::Header::ContentLength(length) => Some(length.value().as_bytes()),
        _ => None,
    });
    take(&Fields {
        start: start_of(bytes)?,
        branch: via.branch().map_or(&[], |it| it.value().as_bytes()),
        call_id: message.call_id_header().ok()?.value().as_bytes(),
        cseq: (cseq.seq().ok()?, last_word(cseq.value().as_bytes())),
        from_tag: from.as_ref().map(|it| it.value().as_bytes()),
        to_tag: to.as_ref().map(|it| it.value().as_bytes()),
        max_forwards: message.max_forwards_header().and_then(|it| it.num()).ok(),
        body: Wanted { length, ..Wanted::default() }.body(message.body())?,
    });
    Some(())
}

/// For a parser that keeps no text of the start line, and would have to print it again.
fn start_of(line: &[u8]) -> Option<Start<'_>> {
    let (method, rest) = line.split_at(memchr(b' ', line)?);
    let second = &rest[1..][..memchr(b' ', &rest[1..])?];
    Some(match method {
        b"SIP/2.0" => Start::Response(number(second)? as u16),
        _ => Start::Request { method, uri: second },
    })
}

fn last_word(text: &[u8]) -> &[u8] {
    text.rsplit(u8::is_ascii_whitespace).next().unwrap_or(text)
}
