//! The phone when the network loses it.

use super::*;

const XML: &str = "Content-Type: application/3gpp-ims+xml\r\n\r\n<ims-3gpp version='1'>\
    <alternative-service><type>emergency</type><type>restoration</type><reason/>\
    <action>initial-registration</action></alternative-service></ims-3gpp>";
const ROUTE: &str = "sip:orig@s;lr";
const PATH: &str = "sip:flow@p;lr";
const REGISTERED: Event = Event::Registered { expires: 3600 };

pub(super) fn trigger(asserted: &str) -> String {
    format!("P-Asserted-Identity: <{asserted}>\r\n{XML}")
}

impl Bench {
    fn impatient() -> Bench {
        let mut bench = Bench::registered().0;
        Arc::make_mut(&mut bench.ue.settings).patience = Some(Duration::from_millis(400));
        bench
    }

    fn dial(&mut self) -> (CallId, String) {
        (self.ue.call(self.now, "tel:+15550101", "Subject: x\r\n", &mut self.out), self.sent())
    }

    /// The next datagram, which must have this start and go to this P-CSCF.
    fn expect(&mut self, start: &str, pcscf: usize) -> String {
        let (to, sent) = (self.out.datagrams[0].0.to_string(), self.sent());
        assert!(sent.starts_with(start) && to == PCSCFS[pcscf], "to {to}: {sent}");
        sent
    }

    fn refuse(&mut self, invite: &str, code: u16, rest: &str) {
        self.respond(invite, code, rest);
        assert!(self.sent().starts_with("ACK"));
    }

    fn grant(&mut self, pcscf: usize) {
        let register = self.expect("REGISTER", pcscf);
        self.respond(&register, 200, GRANT);
        let subscribe = self.expect("SUBSCRIBE", pcscf);
        self.respond(&subscribe, 200, "");
    }

    /// Returns the code that it gets.
    fn notice(&mut self, call_id: &str, to: &str) -> String {
        self.hear(&format!(
            "NOTIFY sip:ue-5@h SIP/2.0\r\nv: SIP/2.0/UDP p;branch=z9hG4bK{call_id}{}\r\n\
             f: <sip:b>;tag=1\r\nt: {to}\r\ni: {call_id}\r\nCSeq: 1 NOTIFY\r\n\
             Event: restoration\r\n{XML}",
            to.len()
        ));
        self.sent()[8..11].to_owned()
    }
}

#[test]
fn a_trigger_costs_one_registration_and_one_more_invite() {
    for (code, rest, cause, pcscf) in [
        (504, trigger(ROUTE), Cause::Forgotten, 0),
        (504, trigger(PATH), Cause::NoWayOn, 1),
        (401, String::new(), Cause::Challenged, 0),
    ] {
        let mut bench = Bench::impatient();
        let (call, first) = bench.dial();
        bench.refuse(&first, code, &rest);
        bench.grant(pcscf);
        let second = bench.expect("INVITE tel:+15550101", pcscf);
        assert_eq!(header(&second, "Subject"), "x");
        bench.refuse(&second, code, &rest);
        let failed = Event::Ended { call, end: End::Failed(code) };
        assert_eq!(bench.events(), [Event::Restoring(cause), REGISTERED, failed]);
        assert!(bench.out.datagrams.is_empty());
    }
}

#[test]
fn a_504_that_lacks_any_part_of_the_trigger_only_fails_the_call() {
    let whole = trigger(ROUTE);
    let parts = ["orig@", "P-Asserted-", "3gpp-ims+", " version='1'", "restoration", "initial-"];
    for part in parts {
        let mut bench = Bench::impatient();
        let (call, invite) = bench.dial();
        bench.refuse(&invite, 504, &whole.replace(part, ""));
        assert_eq!(bench.events(), [Event::Ended { call, end: End::Failed(504) }], "{part}");
    }
}

#[test]
fn a_notify_must_name_its_invite_and_may_come_before_or_after_the_480() {
    for is_late in [false, true] {
        let mut bench = Bench::impatient();
        let (_, invite) = bench.dial();
        let [via, id, from] = ["Via", "Call-ID", "From"].map(|it| header(&invite, it));
        let refuse = |bench: &mut Bench| {
            bench
                .hear(&format!("SIP/2.0 480 Register Again\r\nv: {via}\r\nCSeq: 1 INVITE\r\n\r\n"));
            assert!(bench.out.datagrams.pop().unwrap().1.starts_with(b"ACK"));
        };
        assert_eq!(bench.notice("other", &from), "481");
        assert_eq!(bench.notice(&id, "<sip:a>;tag=other"), "481");
        is_late.then(|| refuse(&mut bench));
        assert_eq!(bench.notice(&id, &from), "200");
        (!is_late).then(|| refuse(&mut bench));
        bench.grant(0);
        bench.expect("INVITE", 0);
        assert_eq!(bench.events(), [Event::Restoring(Cause::Forgotten), REGISTERED]);
    }
}

#[test]
fn many_calls_share_one_restoration_and_one_that_is_given_up_is_not_placed() {
    let mut bench = Bench::impatient();
    let [(_, first), (unwanted, second), (_, late)] = [(); 3].map(|()| bench.dial());
    bench.respond(&second, 504, &trigger(ROUTE));
    bench.respond(&first, 504, &trigger(ROUTE));
    bench.ue.call(bench.now, "tel:+15550102", "", &mut bench.out);
    bench.ue.hang_up(bench.now, unwanted, &mut bench.out);
    bench.out.datagrams.retain(|(_, it)| !it.starts_with(b"ACK"));
    let register = bench.expect("REGISTER", 0);
    assert!(bench.out.datagrams.is_empty());
    bench.respond(&register, 200, &GRANT.replace("orig@", "new@"));
    bench.respond(&late, 504, &trigger(ROUTE));
    for start in ["SUBSCRIBE", "INVITE", "INVITE", "ACK", "INVITE"] {
        bench.expect(start, 0);
    }
    let cancelled = Event::Ended { call: unwanted, end: End::Failed(487) };
    assert_eq!(bench.events(), [Event::Restoring(Cause::Forgotten), cancelled, REGISTERED]);
}

#[test]
fn it_leaves_a_silent_pcscf_and_cancels_the_first_invite_if_that_gets_through_after_all() {
    let mut bench = Bench::impatient();
    let (call, first) = bench.dial();
    assert_eq!(bench.wait(), 200);
    bench.expect("OPTIONS", 0);
    assert_eq!(bench.wait(), 400);
    bench.grant(1);
    let second = bench.expect("INVITE", 1);
    bench.respond(&first, 180, "");
    assert_eq!(header(&bench.expect("CANCEL", 0), "Via"), header(&first, "Via"));
    bench.respond(&second, 200, "");
    let events = [Event::Restoring(Cause::Silence), REGISTERED, Event::Established(call)];
    assert_eq!(bench.events(), events);
}

#[test]
fn it_stays_with_a_pcscf_that_answers_the_probe() {
    let mut bench = Bench::impatient();
    bench.ue.register(bench.now, &mut bench.out);
    bench.expect("REGISTER", 0);
    bench.wait();
    let probe = bench.expect("OPTIONS", 0);
    bench.respond(&probe, 403, "");
    assert_eq!(bench.wait(), 500);
    bench.expect("REGISTER", 0);
}

#[test]
fn with_every_pcscf_silent_the_call_fails_and_the_phone_backs_off() {
    let mut bench = Bench::impatient();
    let (call, _) = bench.dial();
    while bench.wait() < 30_000 {
        assert!(bench.now < Time::ZERO + Duration::from_millis(1200), "{}", bench.sent());
        bench.sent();
    }
    assert!(bench.events().contains(&Event::Ended { call, end: End::Failed(408) }));
}

#[test]
fn a_network_that_always_asks_gets_ever_fewer_registrations() {
    let (mut bench, mut times) = (Bench::registered().0, Vec::new());
    bench.ue.reattach(bench.now, &mut bench.out);
    while bench.wait() < 600_000 {
        times.push(bench.wait());
        let register = bench.expect("REGISTER", 1);
        bench.respond(&register, 200, GRANT);
        let subscribe = bench.sent();
        bench.respond(&subscribe, 504, &trigger(ROUTE));
    }
    assert!(times[1] == 0 && (500..=1000).contains(&times[2]), "{times:?}");
    assert!((16..28).contains(&times.len()), "{times:?}");
}

#[test]
fn a_call_outlasts_a_reattach_and_a_phone_that_has_left_stays_away() {
    let mut bench = Bench::impatient();
    let (call, invite) = bench.dial();
    bench.respond(&invite, 200, "");
    bench.expect("ACK", 0);
    bench.ue.reattach(bench.now, &mut bench.out);
    let stale = bench.sent();
    bench.ue.reattach(bench.now, &mut bench.out);
    bench.respond(&stale, 403, "");
    bench.grant(1);
    bench.ue.hang_up(bench.now, call, &mut bench.out);
    bench.expect("BYE", 0);

    bench.ue.deregister(bench.now, &mut bench.out);
    let register = bench.sent();
    bench.respond(&register, 200, "");
    bench.ue.reattach(bench.now, &mut bench.out);
    assert!(bench.out.datagrams.is_empty());
}
