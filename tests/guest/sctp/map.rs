//! MAP over SCTP, as tshark reads it.

use std::io::{Read, Write};

use imsplane::internal::wire::map::m3ua::{self, kind};
use imsplane::internal::wire::map::{CancelLocation, sccp};

use super::PATIENT;
use super::message::*;
use super::peer::Peer;
use crate::needs;
use crate::rig::{self, Capture, Node, run, wait_until};

const IMSI: &str = "001010123456789";
const CONFIG: &str = "
    [admin]
    [diameter]
    host = 'hss.ims.test'
    realm = 'ims.test'
    listen = ['tcp://127.0.0.1:3868']
    clients = [{ host = '*.ims.test', from = '127.0.0.1' }]
    [hss.map]
    connect = 'sctp://127.0.0.2:2905'
    source = ['127.0.0.1']
    point_code = 1
    number = '+15550100'
    routing_context = 7
    answer_timeout = '60s'
    sgsns = [{ host = 'sgsn.ims.test', point_code = 2, number = '+155501999' }]";

#[track_caller]
fn expect(peer: &mut Peer, kind: u16) -> Vec<u8> {
    let mut bytes = vec![0; 8];
    peer.0.read_exact(&mut bytes).unwrap();
    bytes.resize(u16::from_be_bytes([bytes[6], bytes[7]]).into(), 0);
    peer.0.read_exact(&mut bytes[8..]).unwrap();
    match u16::from_be_bytes([bytes[2], bytes[3]]) {
        kind::BEAT => {
            send(peer, kind::BEAT_ACK);
            return expect(peer, kind);
        }
        found => assert_eq!(found, kind),
    }
    bytes
}

fn send(peer: &mut Peer, kind: u16) {
    let mut out = Vec::new();
    m3ua::write(&mut out, kind, &[]);
    peer.0.write_all(&out).unwrap();
}

fn accept_link() -> Peer {
    let mut peer = Peer::accept("127.0.0.2:2905");
    for (request, answer) in [(kind::UP, kind::UP_ACK), (kind::ACTIVE, kind::ACTIVE_ACK)] {
        expect(&mut peer, request);
        send(&mut peer, answer);
    }
    peer
}

fn accept_cancellation(peer: &mut Peer) {
    let (data, mut out) = (expect(peer, kind::DATA), Vec::new());
    let (label, unitdata) = m3ua::Message::first(&data).unwrap().unwrap().sccp().unwrap();
    let sccp::Unitdata { called, calling, data, .. } = sccp::Unitdata::parse(unitdata).unwrap();
    let end = sccp::unitdata(calling, called, &CancelLocation::parse(data).unwrap().end());
    m3ua::write_data(&mut out, None, label.reversed(), &end.unwrap());
    peer.0.write_all(&out).unwrap();
}

#[test]
fn a_cancel_location_outlasts_its_association_and_tshark_reads_every_layer() {
    if !needs::guest() || !rig::isolate() {
        return;
    }
    run("modprobe sctp");
    let folder = tempfile::tempdir().unwrap();
    let [store, file] = ["db", "toml"].map(|it| format!("{}/hss.{it}", folder.path().display()));
    let config = format!("{CONFIG}{PATIENT}\n[hss]\nstore = '{store}'\nstore_timeout = '60s'");
    std::fs::write(&file, &config).unwrap();
    let (command, key) = (env!("CARGO_BIN_EXE_imsplane"), "ab".repeat(16));
    run(&format!("{command} subscriber add {file} bob --imsi {IMSI} --k {key} --opc {key}"));
    let (mut capture, mut node) = (Capture::start("lo"), Node::start(&config));

    let mut sgsn = Peer::tcp("127.0.0.1:3868");
    assert_eq!(sgsn.ask(&Msg::cer("sgsn.ims.test")).code(), result::SUCCESS);
    let ulr = Msg::request(command::UPDATE_LOCATION, application::S6A, "sgsn.ims.test")
        .set(avp::DESTINATION_REALM, "ims.test")
        .set(avp::USER_NAME, IMSI)
        .with(|it| it.u32(avp::ULR_FLAGS, 0));
    assert_eq!(sgsn.ask(&ulr).code(), result::SUCCESS);

    let mut link = accept_link();
    run(&format!("{command} subscriber deregister {file} bob --reattach"));
    expect(&mut link, kind::DATA);
    link.abort();
    let mut link = accept_link();
    accept_cancellation(&mut link);
    wait_until("the HSS has its answer", || node.metric("hss_notices_accepted_total") == 1);
    assert_eq!(node.metric("map_cancellations_total"), 2);
    assert_eq!(node.metric("map_link_up"), 1);
    node.stop();
    capture.stop();

    let (names, values): (Vec<_>, Vec<_>) = [
        ("sctp.data_payload_proto_id", "3"),
        ("sctp.data_sid", "0x0001"),
        ("sctp.data_u_bit", "0"),
        ("m3ua.routing_context", "7"),
        ("m3ua.protocol_data_opc", "1"),
        ("m3ua.protocol_data_dpc", "2"),
        ("sccp.called.ssn", "149"),
        ("sccp.called.digits", "155501999"),
        ("sccp.calling.ssn", "6"),
        ("sccp.calling.digits", "15550100"),
        ("tcap.application_context_name", "0.4.0.0.1.0.2.3"),
        ("gsm_old.localValue", "3"),
        ("e212.imsi", IMSI),
        ("gsm_map.ms.cancellationType", "1"),
        ("gsm_map.ms.reattach_Required_element", "1"),
        ("_ws.expert.message", ""),
    ]
    .into_iter()
    .unzip();
    let sent = capture.fields("tcap.begin_element && !sctp.retransmission", &names);
    assert_eq!(sent, [values.join("\t"), values.join("\t")]);
}
