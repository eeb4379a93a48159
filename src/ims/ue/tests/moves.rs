//! The LCF, and Replaces, against a network that the test writes by hand.

use super::restoration::trigger;
use super::*;
use crate::ims::transfer::command::Move;
use crate::ims::transfer::signed::{Letter, SigningKey};

pub(super) const CFS: &str = "127.0.0.9:5060";
/// It is not in the phone's list.
const TARGET: &str = "127.0.0.4:5060";
const EPOCH: Duration = Duration::from_secs(1_800_000_000);
const BOB: &str = "P-Asserted-Identity: <sip:bob@ims.test>\r\n";
const REGISTERED: Event = Event::Registered { expires: 3600 };

fn key(seed: u8) -> SigningKey {
    SigningKey::from_pem(SigningKey::pem_of_seed([seed; 32]).as_bytes()).unwrap()
}

pub(super) fn lcf() -> Option<Lcf> {
    Some(Lcf { keys: vec![key(1).public()], epoch: EPOCH })
}

/// For this phone, with 10 s to answer in.
pub(super) fn letter(ue: &Ue, now: Time, from: &str, pcscf: Option<&str>) -> Letter<Move> {
    let order = Move {
        registration: ue.registration.call_id().unwrap(),
        from: from.into(),
        pcscf: pcscf.map(|it| it.parse().unwrap()),
        only_if_idle: false,
        within: 10_000,
    };
    Letter::new(&ue.account.private, EPOCH + (now - Time::ZERO), Duration::from_secs(30), order)
}

pub(super) fn sealed(letter: &Letter<Move>, seed: u8, branch: u64) -> String {
    format!(
        "MESSAGE sip:ue-5@h SIP/2.0\r\nv: SIP/2.0/UDP {CFS};branch=z9hG4bK{branch}\r\n\
         f: <sip:cfs>;tag=1\r\nt: <sip:a>\r\ni: {branch}\r\nCSeq: 1 MESSAGE\r\n{}",
        String::from_utf8(letter.seal(&key(seed))).unwrap()
    )
}

impl Bench {
    fn movable() -> Bench {
        let mut bench = Bench::registered().0;
        Arc::make_mut(&mut bench.ue.settings).lcf = lcf();
        bench
    }

    /// Each is issued later than the last.
    fn letter(&mut self, pcscf: Option<&str>) -> Letter<Move> {
        self.now += Duration::from_millis(1);
        letter(&self.ue, self.now, if pcscf.is_some() { PCSCFS[0] } else { "s:5060" }, pcscf)
    }

    fn order(&mut self, pcscf: Option<&str>) {
        let letter = self.letter(pcscf);
        self.hear_from(CFS, &sealed(&letter, 1, letter.issued));
    }

    fn sent_to(&mut self, start: &str, address: &str) -> String {
        let (to, sent) = (self.out.datagrams[0].0.to_string(), self.sent());
        assert!(sent.starts_with(start) && to == address, "to {to}: {sent}");
        sent
    }

    fn grant_at(&mut self, pcscf: &str, grant: &str) {
        let register = self.sent_to("REGISTER", pcscf);
        self.respond(&register, 200, grant);
        let subscribe = self.sent_to("SUBSCRIBE", pcscf);
        self.respond(&subscribe, 200, "");
    }

    /// Returns the INVITE.
    fn call_bob(&mut self, headers: &str, answer: &str) -> String {
        self.ue.call(self.now, "tel:+15550101", headers, &mut self.out);
        let invite = self.sent();
        self.respond(&invite, 200, answer);
        self.sent_to("ACK", PCSCFS[0]);
        self.events();
        invite
    }

    /// One from Bob, whose tag is `bob`. Returns what the phone sends first.
    fn request(&mut self, from: &str, method: &str, id: &str, to: &str, rest: &str) -> String {
        let cseq = if method == "BYE" { 2 } else { 1 };
        let request = format!(
            "{method} sip:ue-5@h SIP/2.0\r\nv: SIP/2.0/UDP p;branch=z9hG4bK{method}{id};rport\r\n\
             f: <sip:bob@ims.test>;tag=bob\r\nt: {to}\r\ni: {id}\r\nCSeq: {cseq} {method}\r\n{rest}\r\n"
        );
        self.hear_from(from, &request);
        if self.out.datagrams.is_empty() { String::new() } else { self.sent() }
    }

    /// Returns our To, and what the phone sends first after the ACK.
    fn take_call(&mut self, pcscf: &str, id: &str, headers: &str) -> (String, String) {
        self.request(pcscf, "INVITE", id, "<sip:a>", headers);
        let to = header(&self.sent_to("SIP/2.0 200", pcscf), "To");
        let next = self.request(pcscf, "ACK", id, &to, "");
        (to, next)
    }

    /// Passes over repeats of what it has sent elsewhere.
    fn wait_for(&mut self, start: &str, address: &str) -> (u128, String) {
        loop {
            let at = self.wait();
            let (to, sent) = (self.out.datagrams[0].0.to_string(), self.sent());
            if to == address && sent.starts_with(start) {
                return (at, sent);
            }
        }
    }
}

fn tag(address: &str) -> &str {
    address.split_once(";tag=").unwrap().1
}

#[test]
fn it_moves_to_a_pcscf_that_it_does_not_know_refreshes_there_and_falls_back_on_its_list() {
    let mut bench = Bench::movable();
    let order = sealed(&bench.letter(Some(TARGET)), 1, 1);
    bench.hear_from(CFS, &order);
    bench.hear_from(CFS, &order);
    assert!(String::from_utf8_lossy(&bench.out.datagrams[0].1).contains(">\";+imsplane.lcf\r\n"));
    bench.grant_at(TARGET, GRANT);
    let ok = bench.sent_to("SIP/2.0 200", CFS);
    assert!(!ok.contains("Calls-Left"));
    bench.hear_from(CFS, &order);
    assert_eq!((bench.sent(), bench.events()), (ok, vec![REGISTERED]));

    bench.wait();
    let refresh = bench.sent_to("REGISTER", TARGET);
    bench.respond(&refresh, 305, "");
    bench.grant_at(PCSCFS[0], GRANT);
}

#[test]
fn a_305_sends_it_to_its_next_pcscf_at_once() {
    let mut bench = Bench::new(SIM);
    let register = bench.sent_to("REGISTER", PCSCFS[0]);
    bench.respond(&register, 305, "");
    bench.grant_at(PCSCFS[1], GRANT);
}

#[test]
fn only_a_fresh_letter_from_its_operator_to_this_registration_moves_it() {
    let mut bench = Bench::movable();
    let (earlier, genuine) = (bench.letter(Some(TARGET)), bench.letter(Some(TARGET)));
    let changed = |change: fn(&mut Letter<Move>)| {
        let mut letter = genuine.clone();
        change(&mut letter);
        sealed(&letter, 1, 1)
    };
    let deadline = bench.ue.poll_deadline();
    for (order, phrase) in [
        (sealed(&genuine, 2, 1), "Bad Signature"),
        (sealed(&genuine, 1, 1).replace("127.0.0.4", "127.0.0.6"), "Bad Signature"),
        (changed(|it| it.to = "bob@ims.test".into()), "Meant For Another"),
        (changed(|it| it.expires = it.issued), "Expired"),
        (changed(|it| it.statement.registration.push('0')), "For Another Registration"),
    ] {
        bench.hear_from(CFS, &order);
        bench.sent_to(&format!("SIP/2.0 403 {phrase}\r\n"), CFS);
        assert!(bench.ue.moves.is_none() && bench.ue.poll_deadline() == deadline, "{phrase}");
    }
    bench.hear_from(CFS, &sealed(&genuine, 1, 1));
    bench.grant_at(TARGET, GRANT);
    bench.sent_to("SIP/2.0 200", CFS);
    for replay in [genuine, earlier] {
        bench.hear_from(CFS, &sealed(&replay, 1, 2));
        bench.sent_to("SIP/2.0 403 Replayed", CFS);
    }
    assert_eq!((bench.out.datagrams.len(), bench.events()), (0, vec![REGISTERED]));
}

#[test]
fn a_phone_with_no_lcf_neither_obeys_nor_shows_a_move() {
    let mut bench = Bench::registered().0;
    bench.order(Some(TARGET));
    assert!(bench.out.datagrams.is_empty());
    let order = sealed(&bench.letter(Some(TARGET)), 1, 1);
    bench.hear(&order);
    assert!(bench.sent().starts_with("SIP/2.0 415") && bench.events().is_empty());
}

#[test]
fn the_same_move_joins_and_another_waits_and_a_call_keeps_off_one_for_the_idle() {
    let mut bench = Bench::movable();
    bench.order(Some(TARGET));
    bench.order(Some(TARGET));
    bench.order(Some(PCSCFS[1]));
    assert!(bench.out.datagrams.pop().unwrap().1.starts_with(b"SIP/2.0 491"));
    bench.grant_at(TARGET, GRANT);
    let ids = [(); 2].map(|()| header(&bench.sent_to("SIP/2.0 200", CFS), "i"));
    assert_ne!(ids[0], ids[1]);

    bench.take_call(TARGET, "one", BOB);
    let mut letter = bench.letter(Some(PCSCFS[1]));
    letter.statement.only_if_idle = true;
    bench.hear_from(CFS, &sealed(&letter, 1, 1));
    bench.sent_to("SIP/2.0 486", CFS);
}

#[test]
fn after_a_failed_move_it_refreshes_at_once_only_if_its_binding_is_in_doubt() {
    for (is_challenged, refusal, refresh_at) in [
        (false, Some(305), 3_000_000),
        (false, None, 3_000_000),
        (true, Some(403), 3_000_000),
        (true, Some(504), 1),
        (true, None, 10_001),
    ] {
        let mut bench = Bench::movable();
        bench.order(Some(TARGET));
        let mut register = bench.sent_to("REGISTER", TARGET);
        if is_challenged {
            register = bench.challenge(&register, KEY, 101).0;
        }
        refusal.inspect(|&code| bench.respond(&register, code, ""));
        let failed_at = bench.wait_for("SIP/2.0 500", CFS).0;
        assert_eq!(failed_at, if refusal.is_some() { 1 } else { 10_001 });
        assert_eq!(bench.ue.binding().unwrap().pcscf.to_string(), PCSCFS[0]);
        assert_eq!(bench.wait(), refresh_at);
        bench.sent_to("REGISTER", PCSCFS[0]);
        assert_eq!(bench.events(), []);
    }
}

#[test]
fn it_gives_up_a_silent_target_at_the_end_of_its_patience_although_it_calls_meanwhile() {
    let mut bench = Bench::movable();
    Arc::make_mut(&mut bench.ue.settings).patience = Some(Duration::from_secs(2));
    bench.order(Some(TARGET));
    bench.sent();
    bench.ue.call(bench.now, "tel:+15550101", "", &mut bench.out);
    let invite = bench.sent_to("INVITE", PCSCFS[0]);
    bench.respond_from(PCSCFS[0], "net", &invite, 180, "");
    assert_eq!(bench.wait_for("SIP/2.0 500", CFS).0, 2001);
    bench.sent_to("REGISTER", PCSCFS[0]);
}

#[test]
fn a_call_that_is_refused_or_unheard_on_the_old_path_is_placed_on_the_new() {
    for (is_refused, is_late) in [(true, false), (true, true), (false, true)] {
        let mut bench = Bench::movable();
        bench.order(Some(TARGET));
        let call = bench.ue.call(bench.now, "tel:+15550101", "", &mut bench.out);
        let first = String::from_utf8(bench.out.datagrams.pop().unwrap().1).unwrap();
        let refuse = |bench: &mut Bench| {
            bench.respond_from(PCSCFS[0], "net", &first, 504, &trigger("sip:orig@s;lr"));
        };
        (is_refused && !is_late).then(|| refuse(&mut bench));
        bench.out.datagrams.retain(|it| !it.1.starts_with(b"ACK"));
        bench.grant_at(TARGET, &GRANT.replace("orig@", "new@"));
        (is_refused && is_late).then(|| refuse(&mut bench));
        let (at, second) = bench.wait_for("INVITE", TARGET);
        assert!(at <= 2001 && !second.contains("Replaces:"));
        assert!(!bench.sent_to("SIP/2.0 200", CFS).contains("Calls-Left"));
        bench.respond(&second, 200, "");
        assert_eq!(bench.events(), [REGISTERED, Event::Established(call)]);
    }
}

#[test]
fn a_replacement_names_the_dialog_and_goes_to_the_best_address_under_the_known_identity() {
    let gruu = format!("{BOB}Contact: <sip:bob@ims.test;gr=b>\r\n");
    for (answer, target) in
        [(&*gruu, "sip:bob@ims.test;gr=b"), (BOB, "sip:bob@ims.test"), ("", "tel:+15550101")]
    {
        let mut bench = Bench::movable();
        let first =
            bench.call_bob("P-Preferred-Identity: <tel:+15550100>\r\nPrivacy: id\r\n", answer);
        bench.order(Some(TARGET));
        bench.grant_at(TARGET, GRANT);
        let second = bench.sent_to(&format!("INVITE {target} "), TARGET);
        let (id, from) = (header(&first, "Call-ID"), header(&first, "From"));
        assert_eq!(header(&second, "Replaces"), format!("{id};to-tag=net;from-tag={}", tag(&from)));
        let said = ["Require", "P-Preferred-Identity", "Privacy"].map(|it| header(&second, it));
        assert_eq!(said, ["replaces", "<tel:+15550100>", "id"]);
        bench.respond(&second, 200, answer);
        bench.sent_to("ACK", TARGET);
        assert!(!bench.sent_to("SIP/2.0 200", CFS).contains("Calls-Left"));

        // A CFS that has resumed the order asks again.
        bench.order(Some(TARGET));
        let register = bench.sent_to("REGISTER", TARGET);
        bench.respond(&register, 200, GRANT);
        bench.sent_to("SIP/2.0 200", CFS);
        assert_eq!(bench.events(), [REGISTERED, REGISTERED]);
        bench.ue.hang_up(bench.now, CallId(1), &mut bench.out);
        assert_eq!(header(&bench.sent_to("BYE", TARGET), "Call-ID"), header(&second, "Call-ID"));
    }
}

#[test]
fn a_call_that_cannot_be_replaced_is_counted_and_stays_on_its_old_dialog() {
    let stranger = "P-Asserted-Identity: <sip:eve@ims.test>\r\n";
    for (code, headers, answered_at, given_up) in
        [(420, "", 1, 1..2), (200, stranger, 1, 1..2), (480, "", 10_001, 32_001..37_000)]
    {
        let mut bench = Bench::movable();
        let first = bench.call_bob("", BOB);
        bench.take_call(PCSCFS[0], "anonymous", "");
        bench.order(Some(TARGET));
        bench.grant_at(TARGET, GRANT);
        let (mut last_invite, mut report) = (0, None);
        while bench.wait() < 100_000 {
            let (at, sent) = (bench.wait(), bench.sent());
            if sent.starts_with("INVITE") {
                last_invite = at;
                bench.respond(&sent, code, headers);
            } else if sent.starts_with("SIP/2.0") {
                report = Some((at, header(&sent, "Calls-Left")));
            }
        }
        assert_eq!(report, Some((answered_at, "2".into())));
        assert!(given_up.contains(&last_invite), "{last_invite}");
        bench.sent();
        bench.ue.hang_up(bench.now, CallId(1), &mut bench.out);
        assert_eq!(header(&bench.sent_to("BYE", PCSCFS[0]), "Call-ID"), header(&first, "Call-ID"));
    }
}

#[test]
fn the_old_bye_may_overtake_the_200_and_ends_the_call_only_if_no_200_comes() {
    for code in [200, 480] {
        let mut bench = Bench::movable();
        let called = format!("{BOB}P-Called-Party-ID: <tel:+15550100>\r\n");
        let (to, _) = bench.take_call(PCSCFS[0], "one", &called);
        bench.order(Some(TARGET));
        bench.grant_at(TARGET, GRANT);
        let invite = bench.sent_to("INVITE sip:bob@ims.test", TARGET);
        assert_eq!(header(&invite, "P-Preferred-Identity"), "<tel:+15550100>");
        bench.events();
        assert!(bench.request(PCSCFS[0], "BYE", "one", &to, "").starts_with("SIP/2.0 200"));
        bench.respond(&invite, code, BOB);
        let ended =
            (code != 200).then_some(Event::Ended { call: CallId(1), end: End::RemoteHungUp });
        assert_eq!(bench.events(), Vec::from_iter(ended));
    }
}

#[test]
fn a_call_that_rings_at_the_move_or_comes_after_it_by_the_old_scscf_is_replaced_once_it_is_up() {
    let mut bench = Bench::movable();
    bench.ue.call(bench.now, "tel:+15550101", "", &mut bench.out);
    let first = bench.sent();
    bench.respond(&first, 180, "");
    bench.order(None);
    bench.grant_at(PCSCFS[0], &GRANT.replace("orig@s", "orig@t"));
    assert!(bench.out.datagrams.is_empty());
    bench.respond(&first, 200, BOB);
    bench.sent_to("ACK", PCSCFS[0]);
    assert!(bench.sent().contains("<sip:orig@t;lr>\r\n"));
    for (hops, is_replaced) in [(["s", "t"], true), (["t", "s"], false)] {
        let [ours, theirs] = hops;
        let route =
            format!("{BOB}Record-Route: <sip:p;lr>, <sip:{ours};lr>, <sip:{theirs};lr>\r\n");
        let (_, next) = bench.take_call(PCSCFS[0], ours, &route);
        assert_eq!(next.contains("Replaces:"), is_replaced);
    }
}

#[test]
fn a_replaces_is_honoured_only_from_the_dialogs_own_party() {
    let mut bench = Bench::registered().0;
    let [known, withheld] = [("one", BOB), ("two", "")].map(|(id, asserted)| {
        let to = bench.take_call(PCSCFS[0], id, asserted).0;
        format!("Replaces: {id};to-tag={};from-tag=bob\r\n", tag(&to))
    });
    bench.events();
    let mut attempts = 0;
    let mut replace = |bench: &mut Bench, rest: String| {
        attempts += 1;
        let rest = format!("Require: replaces\r\n{rest}");
        bench.request(PCSCFS[1], "INVITE", &attempts.to_string(), "<sip:a>", &rest)
    };
    for (rest, code) in [
        (known.clone(), "403"),
        (known.clone() + &BOB.replace("bob", "eve"), "403"),
        (withheld.clone(), "403"),
        (withheld + BOB, "403"),
        (known.replace("=bob", "=eve") + BOB, "481"),
        (known.replace("one;", "three;") + BOB, "481"),
        (known.replace(";from-tag=bob", "") + BOB, "400"),
        (known.repeat(2) + BOB, "400"),
        (known.replace("=bob", "=bob;early-only") + BOB, "486"),
    ] {
        assert_eq!(&replace(&mut bench, rest.clone())[8..11], code, "{rest}");
    }
    let ok = replace(&mut bench, known.clone() + BOB);
    assert!(ok.starts_with("SIP/2.0 200") && bench.out.datagrams.is_empty());
    let (id, to) = (header(&ok, "i"), header(&ok, "To"));
    let bye = bench.request(PCSCFS[1], "ACK", &id, &to, "");
    assert!(bye.starts_with("BYE") && header(&bye, "Call-ID") == "one");
    assert!(replace(&mut bench, known + BOB).starts_with("SIP/2.0 603 Already Replaced"));
    assert_eq!(bench.events(), []);

    bench.request(PCSCFS[1], "BYE", &id, &to, "");
    assert_eq!(bench.events(), [Event::Ended { call: CallId(1), end: End::RemoteHungUp }]);
    let ended = format!("Replaces: {id};to-tag={};from-tag=bob\r\n{BOB}", tag(&to));
    assert!(replace(&mut bench, ended).starts_with("SIP/2.0 603 Call Has Ended"));
}

#[test]
fn a_replacement_with_no_ack_leaves_the_call_up_unless_the_other_end_had_changed_to_it() {
    for (code, calls) in [(481, 1), (200, 0)] {
        let mut bench = Bench::registered().0;
        let to = bench.take_call(PCSCFS[0], "one", BOB).0;
        let rest = format!("Replaces: one;to-tag={};from-tag=bob\r\n{BOB}", tag(&to));
        bench.request(PCSCFS[1], "INVITE", "two", "<sip:a>", &rest);
        let (at, bye) = bench.wait_for("BYE", PCSCFS[1]);
        bench.respond(&bye, code, "");
        assert_eq!((at, bench.ue.calls().count()), (32_000, calls));
    }
}
