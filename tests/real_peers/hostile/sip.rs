//! SIP requests that are too large, have too many headers, or share their identifiers.

use std::io::{Read, Write};
use std::net::TcpStream;

use xxhash_rust::xxh3::xxh3_64;

use super::user_agent::UserAgent;
use super::{Proxies, SIP, SPARE};
use crate::rig::PATIENCE;

/// All that comes before the node closes the connection. It may do that while `filler` still goes.
fn last_words(start: &str, filler: &[u8]) -> String {
    let (mut stream, mut said) = (TcpStream::connect(SIP).unwrap(), Vec::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(start.as_bytes()).unwrap();
    stream.read_to_end(&mut said).unwrap();
    let _ = (0..((2 * SPARE) << 20) / filler.len()).try_for_each(|_| stream.write_all(filler));
    String::from_utf8(said).unwrap()
}

#[test]
fn a_body_or_headers_without_end_are_refused_before_the_rest_has_come() {
    let Some(proxies) = Proxies::start(SPARE) else { return };
    let (request, headers) =
        (UserAgent::udp().request("MESSAGE", "bob", ""), "X: y\r\n".repeat(11_000));
    let long_body = request.replace("Content-Length: 0", "Content-Length: 1000000000");
    let long_head = request.replace("Content-Length: 0\r\n\r\n", &headers);
    for start in [long_body, long_head] {
        let said = last_words(&start, headers.as_bytes());
        assert!(said.starts_with("SIP/2.0 513 "), "{said}");
    }
    assert_eq!(proxies.node.drops("sip", "framing_lost"), 2);
    proxies.assert_unharmed();
}

#[test]
fn thousands_of_headers_pass_if_they_fit_and_the_proxy_need_not_edit_them() {
    let Some(proxies) = Proxies::start(SPARE) else { return };
    let mut rogue = UserAgent::udp();
    for (line, count, code) in [
        ("X: y\r\n", 10_000, 200),
        ("X: y\r\n", 10_500, 513),
        ("v: SIP/2.0/UDP a\r\n", 3000, 513),
        ("Route: <sip:a;lr>\r\n", 3000, 513),
        ("Record-Route: <sip:a>\r\n", 2000, 513),
        ("P-Asserted-Identity: a\r\n", 2000, 513),
    ] {
        let request = rogue.request("MESSAGE", "bob", &line.repeat(count));
        assert_eq!(rogue.ask(request).code, code, "{count} of {line}");
    }
    assert!(proxies.node.drops("sip", "malformed") >= 5);
    proxies.assert_unharmed();
}

/// XXH3 multiplies the second eight bytes by how far the first eight are from these.
fn colliding_call_id(number: usize) -> Vec<u8> {
    let start = [0xb8, 0xfe, 0x6c, 0x39, 0x23, 0xa4, 0x4b, 0xbe];
    [&start, format!("{number:08}@colliding.test.").as_bytes()].concat()
}

#[test]
fn calls_that_share_a_call_id_a_branch_or_a_hash_are_told_apart_in_a_table_that_stays_bounded() {
    const EACH: usize = 1200;
    let Some(proxies) = Proxies::start(SPARE) else { return };
    assert_eq!(xxh3_64(&colliding_call_id(1)), xxh3_64(&colliding_call_id(2)));
    let mut rogue = UserAgent::udp();
    for n in 0..3 * EACH {
        let (branch, call_id) = match n / EACH {
            0 => (n, b"one".to_vec()),
            1 => (0, b"one".to_vec()),
            _ => (n, colliding_call_id(n)),
        };
        let draft = rogue.draft("INVITE", "bob", "").replace("BRANCH", &branch.to_string());
        let (before, after) = draft.split_once("CALL").unwrap();
        assert_eq!(rogue.ask([before.as_bytes(), &call_id, after.as_bytes()].concat()).code, 200);
    }
    assert!(proxies.node.metric("sip_transactions") <= 1024);
    assert!(proxies.node.metric("sip_transactions_evicted_total") >= 3 * EACH as u64 - 1024);
    proxies.assert_unharmed();
}
