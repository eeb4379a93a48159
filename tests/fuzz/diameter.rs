//! A message's AVPs tile it, and one that is written again from them reads the same.

use crate::assert_within;
use crate::wire::diameter::{
    Avps, Builder, HEADER_LEN, Header, Key, Message, VENDOR_3GPP, application, avp, command, result,
};

const DEEPEST: usize = 32;

pub fn check(input: &[u8]) {
    _ = Message::first(input);
    // Few mutations keep the length true, so it is put right.
    let mut bytes = input[..input.len() / 4 * 4].to_vec();
    if bytes.len() < HEADER_LEN {
        return;
    }
    let start = (1 << 24 | bytes.len() as u32).to_be_bytes();
    bytes[..4].copy_from_slice(&start);
    let message = Message::first(&bytes).expect("its header is good").expect("it is whole");
    walk(message.avps(), &bytes, DEEPEST);
    _ = (message.result_code(), message.experimental_result_code());
    assert_within(message.skim([avp::USER_NAME.code]).unwrap_or_default(), &bytes);

    let mut answer = Vec::new();
    Builder::answer(&mut answer, message).result(result::SUCCESS).finish();
    let answer = Message::first(&answer).expect("we wrote it").expect("it is whole");
    assert!(answer.avps().all(|it| it.is_ok()) && !answer.header().is_request());

    if message.avps().all(|it| it.is_ok()) {
        let mut end = HEADER_LEN;
        for avp in message.avps().flatten() {
            assert_eq!(std::mem::replace(&mut end, avp.span().end), avp.span().start);
        }
        assert_eq!(end, bytes.len());
        let mut copy = Vec::new();
        let builder = Builder::new(&mut copy, message.header());
        let avps = message.avps().flatten();
        avps.fold(builder, |out, it| out.flagged(it.key, it.flags, |out| out.raw(it.data())))
            .finish();
        assert_eq!(contents(Message::built(&copy)), contents(message));
    }
}

fn contents(message: Message<'_>) -> Vec<(Key, &[u8])> {
    message.avps().map(|it| it.expect("each is good")).map(|it| (it.key, it.data())).collect()
}

fn walk(avps: Avps<'_>, whole: &[u8], depth: usize) {
    for avp in avps.flatten() {
        assert_within(avp.bytes(), whole);
        assert_within(avp.data(), avp.bytes());
        _ = (avp.as_u32(), avp.as_u64());
        if depth > 0 {
            walk(avp.members(), avp.data(), depth - 1);
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut uar = Vec::new();
    Builder::new(&mut uar, Header::request(command::USER_AUTHORIZATION, application::CX, 1, 2))
        .octets(avp::SESSION_ID, "icscf.ims.test;1;2")
        .vendor_application(VENDOR_3GPP, application::CX)
        .octets(avp::USER_NAME, "001010000000001@ims.test")
        .octets(avp::PUBLIC_IDENTITY, "tel:+15550100")
        .group(avp::PROXY_INFO, |it| it.octets(avp::PROXY_HOST, "edge.ims.test"))
        .group(avp::EXPERIMENTAL_RESULT, |it| it.u32(avp::EXPERIMENTAL_RESULT_CODE, 2001))
        .finish();
    vec![uar]
}
