//! The SIP codec, and a whole worker on a port in memory.

use std::hint::black_box;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use imsplane::internal::trace::api::NewTrace;
use imsplane::internal::wire::sip::{Message, Name, Request};
use imsplane::internal::{Boot, Config, Log, Node, Worker, metrics};
use imsplane_hw::clock::Time;
use imsplane_hw::kernel::{KernelStreams, Sharing};
use imsplane_hw::outbox::Outbox;
use imsplane_hw::port::{BURST, Burst, Datagram, Port};

const CONFIG: &str = r#"
    sip.listen = ["udp://192.0.2.1:5060"]
    sip.trust = ["192.0.2.0/24"]
    sip.pool = [{ name = "core", instances = [{ connect = "udp://192.0.2.3:5060" }] }]
"#;
const BURSTS: usize = 16;

/// With `history` more headers that a proxy passes on unread.
fn request(method: &str, serial: usize, history: usize, body: usize) -> Vec<u8> {
    let (id, body) = (format!("{:010}", serial * 7919), "x".repeat(body));
    let history = format!("History-Info: <sip:+1{id}@as.ims.test>;index=1\r\n").repeat(history);
    format!(
        "{method} sip:+1{id}@ims.test SIP/2.0\r\n\
         Via: SIP/2.0/UDP 192.0.2.2:5060;branch=z9hG4bK{id}.1\r\n\
         Max-Forwards: 70\r\n\
         From: <sip:+2{id}@ims.test>;tag={id}\r\n\
         To: <sip:+1{id}@ims.test>\r\n\
         Call-ID: {id}@caller.ims.test\r\n\
         CSeq: 1 {method}\r\n\
         P-Asserted-Identity: <sip:+2{id}@ims.test>\r\n\
         P-Charging-Vector: icid-value={id}{id};orig-ioi=ims.test\r\n\
         {history}Content-Type: text/plain\r\n\
         Content-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .into_bytes()
}

fn response(request: &[u8]) -> Vec<u8> {
    let request = Message::from_datagram(request).unwrap();
    let echoed = [Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq];
    let headers = echoed.into_iter().flat_map(|name| request.all(name));
    let lines: Vec<_> = headers.map(|header| request.line(header)).collect();
    [&b"SIP/2.0 200 OK\r\n"[..], &lines.concat(), b"Content-Length: 0\r\n\r\n"].concat()
}

fn codec(criterion: &mut Criterion) {
    let (message, invite) = (request("MESSAGE", 1, 3, 70), request("INVITE", 1, 24, 600));
    let mut group = criterion.benchmark_group("sip");
    group.throughput(Throughput::Elements(1));
    for (name, bytes) in [("read a MESSAGE", &message), ("read an INVITE", &invite)] {
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let message = Message::from_datagram(black_box(bytes)).unwrap();
                black_box(&Request::check(&message).unwrap());
            });
        });
    }
    let response = response(&message);
    group.bench_function("read a response", |bencher| {
        bencher.iter(|| {
            let message = Message::from_datagram(black_box(&response)).unwrap();
            black_box(&(message.top_via().unwrap(), message.cseq().unwrap()));
        });
    });
    group.finish();
}

/// Delivers each burst of requests and then their responses, over and over.
struct Replay {
    /// The responses are written in the first round, and fit every later one.
    bursts: Vec<Vec<Vec<u8>>>,
    turn: usize,
}

impl Port for Replay {
    fn receive(&mut self, _: Time, handle: &mut dyn FnMut(Burst<'_>)) -> bool {
        let burst = &self.bursts[self.turn % self.bursts.len()];
        let remote = SocketAddr::from(([192, 0, 2, 2 + self.turn as u8 % 2], 5060));
        let datagrams: [_; BURST] =
            std::array::from_fn(|at| Datagram { socket: 0, remote, payload: &burst[at] });
        handle(Burst { datagrams: &datagrams, unreachable: &[] });
        self.turn += 1;
        true
    }

    fn send(&mut self, _: Time, outbox: &mut Outbox) {
        assert_eq!(outbox.iter().len(), BURST);
        if let Some(responses) = self.bursts.get_mut(self.turn).filter(|it| it.is_empty()) {
            responses.extend(outbox.iter().map(|request| response(request.payload)));
        }
        outbox.consume(BURST);
    }

    fn wake_on(&self) -> Vec<RawFd> {
        Vec::new()
    }
}

fn relay(criterion: &mut Criterion) {
    let requests =
        |burst| (0..BURST).map(|at| request("MESSAGE", burst * BURST + at, 3, 70)).collect();
    let bursts = (0..BURSTS).flat_map(|burst| [requests(burst), Vec::new()]).collect();
    let (config, _) = Config::parse("bench.toml", CONFIG.as_bytes()).unwrap();
    let boot = Boot { secret: [1; 16], seed: 1, started: Duration::ZERO };
    let node = Arc::new(Node::new(config, boot, Log::new().0));
    let (streams, _waker) = KernelStreams::open(&[], Sharing::default(), &[]).unwrap();
    let mut worker =
        Worker::new(node.clone(), 0, Box::new(Replay { bursts, turn: 0 }), Box::new(streams));

    let mut group = criterion.benchmark_group("sip");
    group.throughput(Throughput::Elements(2 * BURST as u64));
    group.bench_function("relay 32 MESSAGEs and their responses", |bencher| {
        bencher.iter(|| [worker.turn(Time::ZERO), worker.turn(Time::ZERO)]);
    });
    node.tracer.start(Time::ZERO, &NewTrace::of(vec!["alice".into()]), &[]).unwrap();
    group.bench_function("the same while another user is traced", |bencher| {
        bencher.iter(|| [worker.turn(Time::ZERO), worker.turn(Time::ZERO)]);
    });
    group.finish();
    assert!(metrics::render(&node).contains("imsplane_sip_responses_generated_total 0\n"));
}

criterion_group!(benches, codec, relay);
criterion_main!(benches);
