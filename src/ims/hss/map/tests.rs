use std::time::Duration;

use imsplane_hw::clock::Time;

use super::asp::{Asp, Fault};
use super::*;
use crate::ims::hss::courier::Verdict;
use crate::wire::diameter::{Builder, Header, Key, application};
use crate::wire::map::m3ua::{self, Label, kind, tag};
use crate::wire::map::{CancelLocation, sccp};

const CONFIG: &str = "connect = 'tcp://127.0.0.1:2905'
    point_code = 1
    sgsns = [{ host = 'sgsn.test', point_code = 2 }]";

fn link() -> Link {
    Link::new(&toml::from_str(CONFIG).unwrap())
}

fn at(seconds: u64) -> Time {
    Time::default() + Duration::from_secs(seconds)
}

fn order(link: &Link, cookie: u32, host: &str, code: u32, avps: &[(Key, u32)]) -> Option<Order> {
    let mut bytes = Vec::new();
    let request = Builder::new(&mut bytes, Header::request(code, application::S6A, cookie, 0))
        .octets(avp::DESTINATION_HOST, host)
        .octets(avp::USER_NAME, "001010000000001");
    avps.iter().fold(request, |it, &(key, value)| it.u32(key, value)).finish();
    link.translate(Message::built(&bytes))
}

fn plain(kind: u16) -> Vec<u8> {
    let mut out = Vec::new();
    m3ua::write(&mut out, kind, &[]);
    out
}

fn active(link: &Link) -> Asp<'_> {
    let mut asp = Asp::new(at(0), link, u32::MAX - 1);
    for (sent, answer) in [(kind::UP, kind::UP_ACK), (kind::ACTIVE, kind::ACTIVE_ACK)] {
        assert_eq!((asp.is_active(), std::mem::take(&mut asp.output)), (false, plain(sent)));
        plain(answer).chunks(1).for_each(|byte| asp.handle_bytes(at(0), byte).unwrap());
    }
    asp
}

/// Returns the unitdata that went, and the End that would accept it.
fn cancel(asp: &mut Asp<'_>, link: &Link, now: Time, cookie: u32) -> [Vec<u8>; 2] {
    asp.send(now, order(link, cookie, "sgsn.test", command::CANCEL_LOCATION, &[]).unwrap());
    let output = std::mem::take(&mut asp.output);
    let sent = m3ua::Message::first(&output).unwrap().unwrap().sccp().unwrap().1;
    let sccp::Unitdata { called, calling, data, .. } = sccp::Unitdata::parse(sent).unwrap();
    let end = CancelLocation::parse(data).unwrap().end();
    [sent.to_vec(), sccp::unitdata(calling, called, &end).unwrap()]
}

fn deliver(asp: &mut Asp<'_>, now: Time, unitdata: &[u8]) {
    let (mut out, label) =
        (Vec::new(), Label { origin: 2, destination: 1, network: 0, link_selection: 0 });
    m3ua::write_data(&mut out, None, label, unitdata);
    asp.handle_bytes(now, &out).unwrap();
}

#[test]
fn only_what_cancels_a_listed_sgsn_is_translated() {
    let (link, kind) = (link(), avp::CANCELLATION_TYPE);
    let (clr, idr) = (command::CANCEL_LOCATION, command::INSERT_SUBSCRIBER_DATA);
    for (host, code, avps, wanted) in [
        ("SGSN.test", clr, &[(kind, 1)][..], Some((0, false))),
        ("sgsn.test", clr, &[(kind, 2)], Some((1, false))),
        ("sgsn.test", clr, &[(kind, 2), (avp::CLR_FLAGS, 2)], Some((1, true))),
        ("sgsn.test", clr, &[(kind, 4)], Some((2, false))),
        ("sgsn.test", clr, &[(kind, 1000)], Some((1, true))),
        ("sgsn.test", idr, &[(avp::IDR_FLAGS, 0x100)], Some((1, true))),
        ("sgsn.test", idr, &[], None),
        ("other.test", clr, &[(kind, 2)], None),
    ] {
        let found = order(&link, 1, host, code, avps).map(|it| (it.cancellation, it.reattach));
        assert_eq!(found, wanted, "{host} {code} {avps:?}");
    }
}

#[test]
fn each_order_has_exactly_one_verdict() {
    let link = link();
    let mut asp = active(&link);
    let [[_, end], [mut returned, _], [_, late]] =
        [1, 2, 3].map(|cookie| cancel(&mut asp, &link, at(0), cookie));
    returned[0] = 0x0a;
    [&end, &end, &returned].iter().for_each(|it| deliver(&mut asp, at(1), it));
    cancel(&mut asp, &link, at(1), 4);
    asp.handle_timeout(at(5)).unwrap();
    deliver(&mut asp, at(5), &late);
    let again = Verdict::TryAgain;
    let wanted = [(1, Verdict::Accepted), (2, again), (3, again), (4, again)];
    assert_eq!(Vec::from_iter(asp.close()), wanted);
    assert_eq!((link.counters.stray.get(), link.counters.cancellations_unanswered.get()), (2, 3));
}

#[test]
fn a_peer_that_is_silent_or_never_activates_is_left() {
    let link = link();
    let mut asp = active(&link);
    for now in [at(5), at(10)] {
        asp.handle_timeout(now).unwrap();
        assert_eq!(std::mem::take(&mut asp.output), plain(kind::BEAT));
        asp.handle_bytes(at(5), &plain(kind::BEAT_ACK)[..if now == at(5) { 8 } else { 7 }])
            .unwrap();
    }
    assert_eq!(asp.handle_timeout(at(15)), Err(Fault::Silent));

    let mut asp = Asp::new(at(0), &link, 0);
    asp.handle_bytes(at(4), &plain(kind::BEAT)).unwrap();
    asp.send(at(4), order(&link, 9, "sgsn.test", command::CANCEL_LOCATION, &[]).unwrap());
    assert_eq!(asp.verdicts, [(9, Verdict::TryAgain)]);
    assert_eq!(asp.handle_timeout(at(5)), Err(Fault::Silent));
}

#[test]
fn a_peer_that_refuses_babbles_or_does_not_read_is_left() {
    let (link, mut error, mut beat) = (link(), Vec::new(), Vec::new());
    m3ua::write(&mut error, kind::ERROR, &[(tag::ERROR_CODE, Some(&[0, 0, 0, 25]))]);
    m3ua::write(&mut beat, kind::BEAT, &[(tag::HEARTBEAT_DATA, Some(&[7; 16_000]))]);
    for (bytes, fault) in [
        (error, Fault::Refused(25)),
        (plain(kind::INACTIVE_ACK), Fault::Dismissed),
        (b"SIP/2.0 200 OK".to_vec(), m3ua::FramingError.into()),
        (beat.repeat(70), Fault::Stuck),
    ] {
        assert_eq!(active(&link).handle_bytes(at(0), &bytes), Err(fault));
    }
}
