//! Every reader of a SIP message stays inside it, and the two indexes of its headers agree.

use crate::assert_within;
use crate::wire::sip::{Address, Fields, Message, Request, Uri, fields};

pub fn check(input: &[u8]) {
    let Some(message) = Message::from_datagram(input) else { return };
    let whole = message.bytes();
    assert_within(whole, input);
    _ = message.cseq();
    for &header in message.headers() {
        assert_within(message.value(header), message.line(header));
        assert_eq!(message.line(header), &whole[header.span()]);
    }
    for via in message.vias() {
        assert_within(via.text, whole);
        assert_within(via.branch, via.text);
        _ = via.sent_by.ip();
        for span in [via.rport, via.received].into_iter().flatten() {
            assert!(via.text.get(span).is_some());
        }
    }
    message.routes().flatten().for_each(|route| read_address(&route, whole));
    if let Ok(request) = Request::check(&message) {
        read_uri(&request.uri, whole);
        for part in [request.call_id, request.caller_tag(), request.to_tag.unwrap_or_default()] {
            assert_within(part, whole);
        }
    }
    if message.flaw.is_none() {
        assert_within(message.body(), whole);
        read_fields(&message);
    }
}

fn read_fields(message: &Message<'_>) {
    let (all, whole) = (Fields::of(message), message.bytes());
    // A line that one index has and the other lacks could be smuggled past a role.
    let mut end = message.header_lines().start;
    for field in all.iter() {
        assert_eq!(std::mem::replace(&mut end, field.span().end), field.span().start);
        let value = field.value();
        assert_within(value, &whole[field.span()]);
        fields::split(value, b',').for_each(|it| assert_within(it, value));
        for (name, text) in fields::params(value) {
            assert_within(name, value);
            assert_within(text, value);
        }
        Address::list(value).flatten().for_each(|it| read_address(&it, value));
    }
    assert_eq!(end, message.header_lines().end);
    assert!(message.headers().iter().all(|header| all.iter().any(|it| it.span() == header.span())));
    for name in ["Via", "Contact", "P-Asserted-Identity"] {
        assert_eq!(all.named(name).count(), all.iter().filter(|it| it.is(name)).count());
    }
    _ = all.lists("Supported", "path");
}

fn read_address(address: &Address<'_>, whole: &[u8]) {
    assert_within(address.text, whole);
    assert_within(address.uri, address.text);
    Uri::parse(address.uri).iter().for_each(|uri| read_uri(uri, whole));
}

fn read_uri(uri: &Uri<'_>, whole: &[u8]) {
    assert_within(uri.text, whole);
    for part in [uri.user(), uri.at.host, uri.param(b"transport").unwrap_or_default()] {
        assert_within(part, uri.text);
    }
    _ = (uri.at.ip(), uri.is_quotable(), uri.is_tls(), uri.port_or_default());
}

pub fn seeds() -> Vec<Vec<u8>> {
    let rest = "v: SIP/2.0/TCP [2001:db8::1]:5060;rport;branch=z9hG4bK1,\r\n SIP/2.0/UDP a.test;received=192.0.2.1\r\n\
        Route: \"A \\\"b\" <sip:u@192.0.2.2;lr;transport=tcp>, <sips:b.test?x=y>\r\n\
        f: <tel:+15550100>;tag=1\r\nt: sip:bob@ims.test\r\ni: call\r\nCSeq: 1 MESSAGE\r\n\
        Max-Forwards: 70\r\nP-Asserted-Identity: <sip:a@ims.test>\r\nl: 2\r\n\r\nhi";
    let first_lines = ["MESSAGE sip:bob@ims.test SIP/2.0", "SIP/2.0 200 OK"];
    first_lines.map(|line| format!("{line}\r\n{rest}").into_bytes()).into()
}
