//! The phone against a network that the test writes by hand, and against itself under loss.

mod moves;
mod pair;
mod restoration;

use super::*;
use crate::ims::auth::digest::{Digest, ha1};
use crate::ims::auth::milenage::Milenage;
use crate::ims::auth::{decode_auts, encode_nonce};

const KEY: [u8; 16] = [7; 16];
const SIM: Secret = Secret::Sim { k: KEY, opc: KEY, sqn: 100 };
const PCSCFS: [&str; 2] = ["127.0.0.2:5060", "127.0.0.3:5060"];
const GRANT: &str = "Contact: <sip:other@h>;expires=9, <sip:ue-5@127.0.0.1:5060>;expires=3600;\
    pub-gruu=\"sip:alice@ims.test;gr=a\"\r\nService-Route: <sip:orig@s;lr>\r\nPath: <sip:flow@p;lr>\r\n\
    P-Associated-URI: <sip:alice@ims.test>, <tel:+15550100>\r\n";

struct Bench {
    ue: Ue,
    now: Time,
    out: Output,
}

fn header(message: &str, name: &str) -> String {
    let line = message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    line.unwrap_or_else(|| panic!("no {name} in {message}")).to_owned()
}

impl Bench {
    fn new(secret: Secret) -> Bench {
        let pcscfs = PCSCFS.map(|it| it.parse().unwrap()).into();
        let settings = Arc::new(Settings { pcscfs, expires: 30, ..Settings::default() });
        let account = Account::new("alice@ims.test", secret);
        let ue = Ue::new(account, "127.0.0.1:5060".parse().unwrap(), 5, settings);
        let mut bench = Bench { ue, now: Time::ZERO, out: Output::default() };
        bench.ue.register(bench.now, &mut bench.out);
        bench
    }

    /// Also returns its SUBSCRIBE.
    fn registered() -> (Bench, String) {
        let mut bench = Bench::new(SIM);
        let register = bench.sent();
        bench.respond(&register, 200, GRANT);
        let subscribe = bench.sent();
        bench.respond(&subscribe, 200, "Expires: 600000\r\nContact: <sip:s>\r\n");
        assert_eq!(bench.events(), [Event::Registered { expires: 3600 }]);
        (bench, subscribe)
    }

    fn sent(&mut self) -> String {
        String::from_utf8(self.out.datagrams.remove(0).1).unwrap()
    }

    fn events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.out.events)
    }

    fn hear(&mut self, message: &str) {
        self.hear_from(&self.ue.pcscf().unwrap().to_string(), message);
    }

    fn hear_from(&mut self, from: &str, message: &str) {
        assert_eq!(Ue::number_of(message.as_bytes()), Some(5));
        self.ue.handle_datagram(self.now, from.parse().unwrap(), message.as_bytes(), &mut self.out);
    }

    fn respond(&mut self, request: &str, code: u16, headers: &str) {
        self.respond_as("net", request, code, headers);
    }

    fn respond_as(&mut self, tag: &str, request: &str, code: u16, headers: &str) {
        self.respond_from(&self.ue.pcscf().unwrap().to_string(), tag, request, code, headers);
    }

    fn respond_from(&mut self, pcscf: &str, tag: &str, request: &str, code: u16, headers: &str) {
        let [via, from, to, id, cseq] =
            ["Via", "From", "To", "Call-ID", "CSeq"].map(|it| header(request, it));
        self.hear_from(
            pcscf,
            &format!(
                "SIP/2.0 {code} X\r\nv: {via}\r\nf: {from}\r\nt: {to};tag={tag}\r\ni: {id}\r\n\
             CSeq: {cseq}\r\n{headers}\r\n"
            ),
        );
    }

    /// Returns the answer to it, and the RES that the network expects.
    fn challenge(&mut self, request: &str, key: [u8; 16], sqn: u64) -> (String, [u8; 8]) {
        let vector = Milenage::new(&key, &key).vector(&[1; 16], sqn, [0; 2]);
        let nonce = encode_nonce(&vector.rand, &vector.autn);
        let challenge = format!(
            "WWW-Authenticate: Digest realm=\"r\",nonce=\"{nonce}\",algorithm=AKAv1-MD5,qop=\"auth-int\"\r\n"
        );
        self.respond(request, 401, &challenge);
        (self.sent(), vector.xres)
    }

    fn notify(&mut self, subscribe: &str, contact: &str) {
        let registration = |aor| {
            format!(
                "<registration aor='{aor}' state='active'><contact {contact}>\
                 <uri>sip:ue-5@127.0.0.1:5060</uri></contact></registration>"
            )
        };
        self.hear(&format!(
            "NOTIFY sip:ue-5@127.0.0.1:5060 SIP/2.0\r\nVia: SIP/2.0/UDP p;branch=z9hG4bKn\r\n\
             From: <sip:a>;tag=net\r\nTo: {}\r\nCall-ID: {}\r\nCSeq: 1 NOTIFY\r\n\r\n\
             <reginfo xmlns='urn:ietf:params:xml:ns:reginfo'>{}</reginfo>",
            header(subscribe, "From"),
            header(subscribe, "Call-ID"),
            ["sip:alice@ims.test", "tel:+1-555-0100"].map(registration).concat()
        ));
        assert!(self.sent().starts_with("SIP/2.0 200"));
    }

    /// Returns the time of its next datagram, in milliseconds.
    fn wait(&mut self) -> u128 {
        while self.out.datagrams.is_empty() {
            self.now = self.ue.poll_deadline();
            assert_ne!(self.now, Time::NEVER);
            self.ue.handle_timeout(self.now, &mut self.out);
        }
        (self.now - Time::ZERO).as_millis()
    }
}

#[test]
fn it_registers_past_a_423_and_a_resynchronisation_and_refreshes_in_time() {
    let mut bench = Bench::new(SIM);
    let first = bench.sent();
    bench.respond(&first, 423, "Min-Expires: 3600\r\n");
    let second = bench.sent();
    assert_eq!(header(&second, "Expires"), "3600");

    let (third, _) = bench.challenge(&second, KEY, 100);
    let credentials = header(&third, "Authorization");
    let auts = decode_auts(Digest::parse(credentials.as_bytes()).unwrap().get("auts").unwrap());
    assert_eq!(Milenage::new(&KEY, &KEY).check_auts(&[1; 16], &auts.unwrap()), Some(100));

    let (fourth, res) = bench.challenge(&third, KEY, 101);
    let (credentials, ha1) = (header(&fourth, "Authorization"), ha1(b"alice@ims.test", b"r", &res));
    assert!(Digest::parse(credentials.as_bytes()).unwrap().is_signed_with(&ha1, b"REGISTER", b""));
    bench.respond(&fourth, 200, GRANT);
    let binding = bench.ue.binding().unwrap();
    assert_eq!(binding.public_gruu.as_deref(), Some("sip:alice@ims.test;gr=a"));

    let subscribe = bench.sent();
    assert_eq!(header(&subscribe, "Route"), "<sip:127.0.0.2:5060;lr>, <sip:orig@s;lr>");
    bench.respond(&subscribe, 200, "");
    assert_eq!(bench.wait(), 3_000_000);
    assert_eq!(header(&bench.sent(), "CSeq"), "5 REGISTER");
    assert!(!format!("{:?}", bench.ue).contains("7, 7"));
}

#[test]
fn a_network_without_the_key_gets_no_response_and_no_trust() {
    let mut bench = Bench::new(SIM);
    let first = bench.sent();
    let (second, _) = bench.challenge(&first, [8; 16], 101);
    assert!(second.contains("response=\"\"") && !second.contains("auts"));
    bench.respond(&second, 200, GRANT);
    let failure = Failure::ForgedChallenge;
    assert_eq!(bench.events(), [Event::RegistrationFailed { failure, will_retry: true }]);
    assert!(bench.ue.binding().is_none());
}

#[test]
fn silence_moves_it_to_the_next_pcscf_and_then_makes_it_wait_and_403_stops_it() {
    let mut bench = Bench::new(Secret::Password("secret".into()));
    let sends = [(); 23].map(|()| (bench.wait(), bench.out.datagrams.remove(0).0.to_string()));
    assert_eq!([1, 2, 3, 4, 5].map(|at| sends[at].0), [500, 1500, 3500, 7500, 11_500]);
    assert_eq!(sends[11], (32_000, PCSCFS[1].into()));
    assert!((94_000..=124_000).contains(&sends[22].0) && sends[22].1 == PCSCFS[0]);

    bench.wait();
    let register = bench.sent();
    bench.respond(&register, 403, "");
    assert_eq!(bench.ue.poll_deadline(), Time::NEVER);
}

#[test]
fn it_does_as_a_notify_says() {
    for (contact, loss, next_register) in [
        ("state='terminated' event='deactivated'", Some(Loss::Deactivated), Some(0)),
        (
            "state='terminated' event='probation' retry-after='7'",
            Some(Loss::Deactivated),
            Some(7000),
        ),
        ("state='terminated' event='rejected'", Some(Loss::Rejected), None),
        ("state='active' event='shortened' expires='60'", None, Some(30_000)),
        ("state='active' event='registered' expires='60'", None, Some(3_000_000)),
    ] {
        let (mut bench, subscribe) = Bench::registered();
        bench.notify(&subscribe, contact);
        assert_eq!(bench.events().get(1), loss.map(Event::Unregistered).as_ref());
        match next_register {
            Some(at) => assert_eq!((bench.wait(), &bench.sent()[..8]), (at, "REGISTER")),
            None => assert_eq!(bench.ue.registration.deadline(), Time::NEVER),
        }
    }
}

#[test]
fn each_200_is_acknowledged_along_its_route_and_a_second_fork_is_hung_up_once() {
    let (mut bench, _) = Bench::registered();
    let call = bench.ue.call(bench.now, "tel:+15550101", "", &mut bench.out);
    let invite = bench.sent();
    let dialog =
        "Record-Route: <sip:c;lr>, <sip:b;lr>\r\nRecord-Route: <sip:a;lr>\r\nm: <sip:bob@h>\r\n";
    for tag in ["one", "two", "one", "two"] {
        bench.respond_as(tag, &invite, 200, dialog);
    }
    let sent = [(); 5].map(|()| bench.sent());
    assert_eq!(sent.each_ref().map(|it| &it[..3]), ["ACK", "ACK", "BYE", "ACK", "ACK"]);
    assert!(sent[2].starts_with("BYE sip:bob@h ") && header(&sent[2], "To").ends_with("two"));
    assert_eq!(header(&sent[0], "Route"), "<sip:a;lr>, <sip:b;lr>, <sip:c;lr>");
    assert_eq!(bench.events(), [Event::Established(call)]);
}

#[test]
fn an_answer_has_a_line_for_each_stream() {
    let offer = b"v=0\r\nm=video 2 RTP/AVP 9\r\nm=audio 4 RTP/AVP 9 8\r\na=rtpmap:9 AMR/8000\r\n";
    let answer = sdp::describe([127, 0, 0, 1].into(), 1, 1, offer);
    let streams =
        "m=video 0 RTP/AVP 9\r\nm=audio 9 RTP/AVP 9\r\na=rtpmap:9 AMR/8000\r\na=inactive\r\n";
    assert!(answer.ends_with(streams), "{answer}");
}

#[test]
fn under_loss_and_duplication_a_call_ends_once_at_each_end_and_leaves_nothing() {
    let mut ends = Vec::new();
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let settings = Arc::new(Settings { answers: false, seed, ..Settings::default() });
        let address = |at: usize| SocketAddr::from(([127, 0, 0, 1], 1 + at as u16));
        let account = Account::new("a@b", SIM);
        let mut ues = [0, 1].map(|at| Ue::new(account.clone(), address(at), 0, settings.clone()));
        let (mut now, mut out) = (Time::ZERO, Output::default());
        let call = ues[0].call(now, "sip:127.0.0.1:2", "", &mut out);
        for step in 0.. {
            match (step, random.u8(..12)) {
                (..20, 0 | 1) => ues[1].answer(now, call, &mut out),
                (..20, 2) => ues[1].reject(now, call, 486, &mut out),
                (..20, 3) => ues[0].hang_up(now, call, &mut out),
                (20, _) => ues.iter_mut().for_each(|ue| ue.hang_up(now, call, &mut out)),
                _ if !out.datagrams.is_empty() => {
                    let (to, bytes) = out.datagrams.remove(random.usize(..out.datagrams.len()));
                    let at = usize::from(to.port()) - 1;
                    for _ in 0..[0, 1, 1, 1, 1, 2][random.usize(..6)] {
                        ues[at].handle_datagram(now, address(1 - at), &bytes, &mut out);
                    }
                }
                (..20, _) => {}
                _ => match ues[0].poll_deadline().min(ues[1].poll_deadline()) {
                    Time::NEVER => break,
                    deadline => {
                        now = deadline;
                        ues.iter_mut().for_each(|ue| ue.handle_timeout(now, &mut out));
                    }
                },
            }
        }
        let rang = out.events.iter().filter(|it| matches!(it, Event::Incoming { .. })).count();
        out.events.retain(|it| matches!(it, Event::Ended { .. }));
        assert_eq!((rang, out.events.len()), (1, 2), "seed {seed}: {:?}", out.events);
        assert_eq!(ues.iter().flat_map(Ue::calls).count(), 0, "seed {seed}");
        ends.append(&mut out.events);
    }
    for end in [End::Failed(486), End::Failed(487), End::HungUp(200), End::RemoteHungUp] {
        assert!(ends.contains(&Event::Ended { call: CallId(1), end }), "{end:?}");
    }
}

#[test]
fn a_registered_phone_at_rest_takes_about_a_kilobyte() {
    let mut ue = None;
    let heap = allocation_counter::measure(|| ue = Some(Bench::registered().0.ue)).bytes_current;
    let bytes = size_of_val(&ue) + usize::try_from(heap).unwrap();
    assert!(bytes < 1300, "{bytes}");
}

#[test]
fn no_damaged_message_makes_it_panic_or_leaves_a_call_behind() {
    let invite = "INVITE sip:ue-5@h SIP/2.0\r\nv: SIP/2.0/UDP p;branch=z9hG4bK1;rport\r\n\
        f: <sip:b>;tag=1\r\nt: <sip:a>\r\ni: 1\r\nCSeq: 1 INVITE\r\nm: <sip:b@h>\r\n\
        Record-Route: <sip:p;lr>\r\n\r\nv=0\r\nm=audio 2 RTP/AVP 0\r\n";
    let mut random = fastrand::Rng::with_seed(1);
    let mut heard = 0;
    for _ in 0..2000 {
        let mut bench = Bench::new(SIM);
        let via = header(&bench.sent(), "Via");
        let grant = format!("SIP/2.0 200 OK\r\nv: {via}\r\nCSeq: 1 REGISTER\r\n{GRANT}\r\n");
        for mut bytes in [grant.into_bytes(), invite.into()] {
            let at = random.usize(..bytes.len());
            bytes[at] = *random.choice(b"\0\xff\r\n\"<>,;:= 9").unwrap();
            bench.ue.handle_datagram(bench.now, PCSCFS[0].parse().unwrap(), &bytes, &mut bench.out);
        }
        heard += bench.ue.calls().count();
        bench.ue.handle_timeout(bench.now + transaction::TIMEOUT, &mut bench.out);
        assert_eq!(bench.ue.calls().count(), 0);
    }
    assert!((100..2000).contains(&heard), "{heard}");
}
