//! Each layer under MAP stays inside its input, and what is read of a cancelLocation can be written again.

use crate::assert_within;
use crate::wire::map::m3ua::{self, Label, Message};
use crate::wire::map::sccp::{self, Unitdata};
use crate::wire::map::{CancelLocation, Reply, cancellation};

/// The input is tried as each layer, so that a length in an outer one cannot shield an inner one.
pub fn check(input: &[u8]) {
    if let Ok(Some(message)) = Message::first(input) {
        _ = message.kind();
        if let Some((_, unitdata)) = message.sccp() {
            assert_within(unitdata, message.bytes());
            read_sccp(unitdata);
        }
    }
    read_sccp(input);
    read_tcap(input);
}

fn read_sccp(bytes: &[u8]) {
    if let Some(Unitdata { called, calling, data, .. }) = Unitdata::parse(bytes) {
        [called, calling, data].into_iter().for_each(|part| assert_within(part, bytes));
        read_tcap(data);
    }
}

fn read_tcap(bytes: &[u8]) {
    _ = (Reply::parse(bytes), Reply::to_returned(bytes));
    if let Some(request) = CancelLocation::parse(bytes) {
        assert_eq!(CancelLocation::parse(&request.begin()).as_ref(), Some(&request));
        assert_eq!(
            Reply::parse(&request.end()).map(|it| it.transaction),
            Some(request.transaction)
        );
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (imsi, cancellation) = ("001010123456789".into(), cancellation::SUBSCRIPTION_WITHDRAW);
    let request = CancelLocation { transaction: 1, imsi, cancellation, reattach: true };
    let whole = |tcap: &Vec<u8>| {
        let (to, from) =
            (sccp::address(sccp::SGSN, 2, None), sccp::address(sccp::HLR, 1, Some("1555")));
        let label = Label { origin: 1, destination: 2, network: 0, link_selection: 0 };
        let mut out = Vec::new();
        m3ua::write_data(
            &mut out,
            None,
            label,
            &sccp::unitdata(&to, &from, tcap).expect("it is short"),
        );
        out
    };
    let tcap = [request.begin(), request.end()];
    [tcap.each_ref().map(whole), tcap].concat()
}
