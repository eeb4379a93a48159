use proptest::prelude::*;

use super::m3ua::{self, FramingError, Label, Message};
use super::sccp::{self, Unitdata};
use super::*;

const LABEL: Label = Label { origin: 1, destination: 2, network: 0, link_selection: 0 };

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn request() -> CancelLocation {
    let (imsi, cancellation) = ("001010123456789".into(), cancellation::SUBSCRIPTION_WITHDRAW);
    CancelLocation { transaction: 1, imsi, cancellation, reattach: true }
}

fn whole(tcap: &[u8]) -> Vec<u8> {
    let (called, calling) = (sccp::address(sccp::SGSN, 2, None), sccp::address(sccp::HLR, 1, None));
    let mut out = Vec::new();
    m3ua::write_data(&mut out, None, LABEL, &sccp::unitdata(&called, &calling, tcap).unwrap());
    out
}

#[test]
fn each_layer_reads_what_it_has_written() {
    let stream = whole(&request().begin());
    assert_eq!(stream.len(), 108);
    assert!(Message::first(&stream[..107]).unwrap().is_none());
    let (label, unitdata) = Message::first(&stream).unwrap().unwrap().sccp().unwrap();
    let unitdata = Unitdata::parse(unitdata).unwrap();
    assert_eq!((label, unitdata.called), (LABEL, &[0x43, 2, 0, 149][..]));
    assert_eq!(CancelLocation::parse(unitdata.data), Some(request()));
    assert!(unitdata.data.ends_with(&bytes("0408 00010121436587f9 0a0101 8600")));
}

#[test]
fn a_global_title_says_whether_its_digits_are_odd() {
    assert_eq!(sccp::address(6, 1, Some("15550")), bytes("12 06 00 11 04 515500"));
    assert_eq!(sccp::address(6, 1, Some("155501")), bytes("12 06 00 12 04 515510"));
}

#[test]
fn replies_are_told_apart() {
    let outcome = |text| Reply::parse(&bytes(text)).map(|it| (it.transaction, it.outcome));
    assert_eq!(Reply::parse(&request().end()).unwrap().outcome, Outcome::Done);
    for (reply, wanted) in [
        ("6480 490400000007 6c80 a280 020101 0000 0000 0000", Some(Outcome::Done)),
        ("64810d 490400000007 6c05 a203020101", Some(Outcome::Done)),
        ("6510 480109 490400000007 6c05 a203020101", Some(Outcome::Done)),
        ("6509 480109 490400000007", None),
        ("6410 490400000007 6c08 a306020101020124", Some(Outcome::Refused)),
        ("6406 490400000007", Some(Outcome::Refused)),
        ("6706 490400000007", Some(Outcome::Refused)),
        ("6709 490400000007 4a0104", Some(Outcome::Aborted)),
        ("6403 490107", None),
    ] {
        assert_eq!(outcome(reply), wanted.map(|it| (7, it)), "{reply}");
    }
    assert_eq!(Reply::parse(&[0x64, 0x80].repeat(100_000)), None);
    assert_eq!(Reply::to_returned(&request().begin()[..10]).unwrap().transaction, 1);
}

#[test]
fn a_stream_of_something_else_is_refused_at_its_header() {
    for header in ["02000101 00000008", "01000101 00000007", "01000101 ffffffff"] {
        assert_eq!(Message::first(&bytes(header)).err(), Some(FramingError));
    }
}

proptest! {
    #[test]
    fn no_damage_panics(is_reply: bool, damage in prop::collection::vec(any::<(usize, u8)>(), 1..6)) {
        let mut stream = whole(&if is_reply { request().end() } else { request().begin() });
        let len = stream.len();
        damage.into_iter().for_each(|(at, byte)| stream[at % len] = byte);
        let _ = Message::first(&stream).map(|it| it.map(Message::sccp));
        for part in (0..len).flat_map(|at| [&stream[at..], &stream[24.min(at)..at]]) {
            let _ = (Unitdata::parse(part), CancelLocation::parse(part));
            let _ = (Reply::parse(part), Reply::to_returned(part));
        }
    }
}
