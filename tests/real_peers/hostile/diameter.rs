//! Diameter messages that are too long or too deep.

use super::{Proxies, SPARE};
use crate::diameter::message::*;
use crate::diameter::socket::Socket;

/// Failed-AVP within Failed-AVP, as deep as a message has room for, around an instance's name.
pub fn nested_groups() -> Vec<u8> {
    let headers = (1..=30_000_u32).rev().flat_map(|depth| [279, depth * 8 + 16]);
    headers.flat_map(u32::to_be_bytes).chain(*b" hss1.ims.test  ").collect()
}

#[test]
fn the_longest_messages_are_refused_at_their_header_and_never_kept() {
    const LONGEST: u32 = 0xff_fffc;
    let Some(proxies) = Proxies::start(SPARE) else { return };
    let mut rogues = Vec::from_iter((0..8).map(|n| Socket::client(&format!("rogue{n}.ims.test"))));
    let (request, rest) = (Msg::uar(0), Msg(vec![0; LONGEST as usize - HEADER_LEN - 4]));
    let mut header = request.0[..HEADER_LEN].to_vec();
    header[1..4].copy_from_slice(&LONGEST.to_be_bytes()[1..]);
    for rogue in &mut rogues {
        rogue.send(&Msg(header.clone()));
        rogue.receive().assert_refuses(&request, result::INVALID_MESSAGE_LENGTH);
        rogue.send(&rest);
        rogue.send(&Msg(vec![0; 4]));
        assert_eq!(rogue.ask(&request).code(), result::SUCCESS);
    }

    let mut stranger = Socket::connect(crate::diameter::socket::PROXY, "stranger.test");
    stranger.send(&Msg(header));
    stranger.assert_closed();
    assert_eq!(proxies.node.drops("diameter", "lost_framing"), 1);
    proxies.assert_unharmed();
}

#[test]
fn groups_thirty_thousand_deep_pass_an_edit_the_hiding_of_names_and_a_trace() {
    let Some(proxies) = Proxies::start(SPARE) else { return };
    let _trace = proxies.operator.trace("--user 001010000000007 --output out.pcapng");
    let (mut rogue, groups) = (Socket::client("rogue.ims.test"), nested_groups());
    let lir = Msg::uar(7).with_header(|it| it.command = command::LOCATION_INFO);
    assert_eq!(rogue.ask(&lir.with(|it| it.raw(&groups))).code(), result::SUCCESS);

    // This one comes back in the answer.
    let answer = rogue.ask(&lir.set(avp::PROXY_INFO, &groups));
    assert_eq!(answer.code(), result::SUCCESS);
    assert_eq!(answer.view().find(avp::PROXY_INFO).unwrap().data(), groups);
    proxies.assert_unharmed();
}
