//! Traces and HEP on a relay: their limits, and that they leave the traffic alone.

use std::time::Duration;

use imsplane::internal::Config;
use imsplane::internal::trace::api::{Batch, Carrier, Direction, End, NewTrace, Traced};
use imsplane::internal::trace::{LEASE, MAX_TRACES, Refusal};
use serde_json::{Value, json};

use crate::diameter::message::*;
use crate::diameter::world::{ONE, World, hss_address, uars};
use crate::sim::Sim;
use crate::sip::world::{self as sip, ALICE, HOP, pool};

pub fn start(sim: &Sim, user: &str) -> u64 {
    sim.node.tracer.start(sim.now(), &NewTrace::of(vec![user.into()]), &[]).unwrap()
}

pub fn take(sim: &Sim, id: u64) -> Vec<Traced> {
    sim.node.tracer.take(sim.now(), id).unwrap().messages
}

fn user_of(request: &Msg) -> &str {
    request.text(avp::USER_NAME)
}

fn message(from: &str, via: &str, more: &str) -> String {
    format!(
        "MESSAGE sip:b@ims.test SIP/2.0\r\nVia: {via}\r\nFrom: <sip:{from}@ims.test>;tag=a\r\n\
         To: <sip:b@ims.test>\r\nCall-ID: {from}\r\nCSeq: 1 MESSAGE\r\n{more}Content-Length: 0\r\n\r\n"
    )
}

#[test]
fn one_user_among_more_than_the_queue_holds_is_traced_whole_and_the_others_cost_no_memory() {
    let (mut world, requests) = (ONE.start(4), uars(1200));
    world.send_all(&requests);
    world.clients[0].take();
    let id = start(&world.sim, user_of(&requests[7]));
    let before = world.sim.allocations;
    requests[8..].chunks(200).for_each(|some| world.send_all(some));
    assert_eq!(world.sim.allocations, before);
    world.send_all(&requests[..100]);
    assert_eq!(world.clients[0].take().len(), 1292);

    let traced = take(&world.sim, id);
    let ways = traced.iter().map(|it| (it.direction, Msg(it.data.clone()).header().is_request()));
    let (inward, outward) = (Direction::In, Direction::Out);
    assert!(ways.eq([(inward, true), (outward, true), (inward, false), (outward, false)]));
    assert_eq!((&traced[0].data, traced[1].to), (&requests[7].0, hss_address(0)));
    assert_eq!((traced[0].to, traced[1].from), (traced[3].from, traced[2].to));
}

#[test]
fn a_client_that_is_behind_loses_copies_and_is_told_while_every_request_is_answered() {
    let (mut world, request) = (ONE.start(1), Msg::uar(1));
    let id = start(&world.sim, user_of(&request));
    let again =
        (0..1100).map(|id| request.with_header(|it| (it.hop_by_hop, it.end_to_end) = (id, id)));
    world.send_all(&Vec::from_iter(again));
    assert_eq!(world.clients[0].take().iter().filter(|it| it.code() == 2001).count(), 1100);
    let Batch { messages, dropped, .. } = world.sim.node.tracer.take(world.sim.now(), id).unwrap();
    assert_eq!((messages.len(), dropped), (4096, 304));
    assert_eq!(world.sim.drops("trace", "client_behind"), 304);
    world.ask(&request);
    assert_eq!(take(&world.sim, id).len(), 4);
}

#[test]
fn a_trace_ends_at_its_limits_or_when_its_client_goes_and_then_nothing_is_copied() {
    let (mut world, request) = (ONE.start(2), Msg::uar(1));
    let (tracer, new) =
        (world.sim.node.tracer.clone(), NewTrace::of(vec![user_of(&request).into()]));
    let begin = |new| tracer.start(world.sim.now(), &new, &[]);
    let brief = begin(NewTrace { seconds: 2, ..new.clone() }).unwrap();
    let short = begin(NewTrace { max_messages: 3, ..new.clone() }).unwrap();
    let [forgotten, stopped] = [0; MAX_TRACES - 2].map(|_| begin(new.clone()).unwrap());
    assert_eq!(begin(new.clone()), Err(Refusal::TooMany));
    assert!(matches!(begin(NewTrace::of(vec!["sip:ims.test".into()])), Err(Refusal::Invalid(_))));
    tracer.stop(world.sim.now(), stopped).unwrap();
    world.ask(&request);
    world.advance(Duration::from_secs(2));

    let last = |id| tracer.take(world.sim.now(), id).map(|it| (it.messages.len(), it.end));
    assert_eq!(last(brief), Ok((4, Some(End::Time))));
    assert_eq!(last(short), Ok((3, Some(End::MaxMessages))));
    assert_eq!([brief, short, stopped].map(|id| last(id).is_err()), [true; 3]);
    assert!(tracer.tend(world.sim.now(), forgotten));
    world.advance(LEASE);
    assert!(!tracer.tend(world.sim.now(), forgotten));
    world.ask(&request);
    assert_eq!(world.sim.metric("trace_messages_total"), 12);
}

#[test]
fn a_stream_gives_whole_messages_however_it_is_cut_and_a_refused_one_is_masked_too() {
    let mut world = sip::World::new(&pool("core", &[HOP.tcp().v6()]), 2);
    let (id, caller) = (start(&world.sim, "alice"), ALICE.tcp());
    let [hers, other] = ["alice", "alice2"].map(|user| message(user, &caller.via(user), ""));
    let stream = format!("\r\n\r\n{other}{hers}\r\n{other}");
    stream.as_bytes().chunks(50).for_each(|piece| world.send_bytes(caller, piece));
    let traced = take(&world.sim, id);
    assert_eq!((traced.len(), &traced[0].data[..]), (2, hers.as_bytes()));
    assert_eq!((traced[1].transport, traced[1].to), (Carrier::Tcp, HOP.v6().at));

    let broken = |key| message("alice", &caller.via("2"), &format!("no colon ck=\"{key}\"\r\n"));
    world.send_bytes(ALICE, broken("secret").as_bytes());
    assert_eq!(take(&world.sim, id)[0].data, broken("xxxxxx").as_bytes());
}

/// Each datagram's chunks, by their type.
fn hep_packets(sim: &Sim) -> Vec<[Vec<u8>; 18]> {
    let mut packets = Vec::new();
    let number = |bytes: &[u8], at: usize| usize::from(bytes[at]) << 8 | usize::from(bytes[at + 1]);
    let mut read = |packet: &[u8]| {
        assert_eq!((&packet[..4], number(packet, 4)), (&b"HEP3"[..], packet.len()));
        let (mut chunks, mut rest) = (<[Vec<u8>; 18]>::default(), &packet[6..]);
        while !rest.is_empty() {
            let chunk = rest.split_off(..number(rest, 4)).unwrap();
            chunks[number(chunk, 2)] = chunk[6..].to_vec();
        }
        packets.push(chunks);
        Ok(())
    };
    while sim.node.tracer.send_hep(&mut read) {}
    packets
}

#[test]
fn hep_has_diameter_as_json_without_keys_and_loses_only_copies_when_its_thread_is_behind() {
    let config = ONE.config() + "[hep]\ncollector = 'udp://10.9.0.1:9060'\nid = 258";
    let mut world = World::start(&config, 1);
    hep_packets(&world.sim);
    world.sim.settle();
    hep_packets(&world.sim);
    let request = Msg::uar(1).with(|it| {
        it.group(avp::SIP_AUTH_DATA_ITEM, |it| it.octets(avp::CONFIDENTIALITY_KEY, "secret"))
    });
    world.ask(&request);
    let packets = hep_packets(&world.sim);
    let sent = &packets[1];
    assert_eq!((packets.len(), &sent[17][..]), (4, request.text(avp::SESSION_ID).as_bytes()));
    let expected: [&[u8]; 6] = [&[2], &[6], &[10, 2, 0, 1], &[15, 28], &[0x38], &[0, 0, 1, 2]];
    assert_eq!([1, 2, 4, 8, 11, 12].map(|chunk| &sent[chunk][..]), expected);
    let message: Value = serde_json::from_slice(&sent[15]).unwrap();
    let key = json!({ "code": 625, "vendor": 10415, "text": "xxxxxx" });
    let item = json!({ "code": 612, "vendor": 10415, "avps": [key] });
    assert!(message["name"] == "UAR" && message["avps"].as_array().unwrap().contains(&item));

    uars(1200).chunks(20).for_each(|some| world.send_all(some));
    assert_eq!(world.clients[0].take().len(), 1200);
    assert!((1..4800 - 4096).contains(&world.sim.drops("trace", "hep_behind")));
}

#[test]
fn a_collector_that_cannot_be_is_refused() {
    for (keys, words) in [
        ("collector = 'tcp://10.9.0.1:9060'", "over UDP"),
        ("collector = 'udp://10.0.0.1:5060'", "no collector can be"),
        ("collector = 'udp://10.9.0.1:9060'\npassword_file = 'absent'", "cannot read"),
    ] {
        let config = format!("[sip]\nlisten = ['udp://10.0.0.1:5060']\n[hep]\n{keys}");
        let findings = Config::parse("test.toml", config.as_bytes()).unwrap_err().to_string();
        assert!(findings.contains(words), "{findings}");
    }
}
