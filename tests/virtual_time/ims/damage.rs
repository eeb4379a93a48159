//! A registered phone sends damaged requests and responses.

use fastrand::Rng;

use super::phone::*;
use super::rig::*;

const ROUNDS: usize = 400;

/// What parsers look for, and what the CSCFs give a meaning to.
const FRAGMENTS: [&str; 30] = [
    "<",
    ">",
    "\"",
    "\\",
    ",",
    ";",
    ":",
    "@",
    "=",
    "%",
    "*",
    "[",
    " ",
    "\0",
    "\u{e9}",
    "\r\n",
    "\r\n ",
    "99999999999999999999",
    ";tag=",
    ";lr",
    ";gr=",
    ";expires=0",
    ";reg-id=1",
    ";+sip.instance=",
    ";scscf-reselection",
    "tgruu.",
    "tel:+",
    "\r\nRoute: <sip:odi-@10.0.0.4;lr>",
    "\r\nRecord-Route: <sip:10.0.0.4;lr>",
    "\r\nPrivacy: id",
];

fn damaged(rng: &mut Rng, message: &Sip) -> Vec<u8> {
    let mut message = message.clone();
    let [one, other] = [(); 2].map(|()| rng.usize(..message.headers.len()));
    match rng.u8(..10) {
        0 => _ = message.headers.remove(one),
        1 => message.headers.insert(other, message.headers[one].clone()),
        2 => message.headers.swap(one, other),
        3 => message.headers[one].1 = message.headers[other].1.clone(),
        4 => message.headers[one].1.clear(),
        5 => message.headers[one].1.push_str(FRAGMENTS[rng.usize(..FRAGMENTS.len())]),
        _ => {}
    }
    let mut bytes = message.to_string().into_bytes();
    for _ in 0..rng.usize(..3) {
        let at = rng.usize(..bytes.len());
        let fragment = FRAGMENTS[rng.usize(..FRAGMENTS.len())];
        match rng.u8(..16) {
            0 => _ = bytes.splice(at..at, fragment.repeat(rng.usize(..300)).into_bytes()),
            1..4 => bytes[at] = rng.u8(..),
            4..8 => _ = bytes.drain(at..bytes.len().min(at + rng.usize(..12))),
            _ => _ = bytes.splice(at..at, fragment.bytes()),
        }
    }
    bytes
}

struct Vandal {
    phone: Phone,
    rng: Rng,
}

impl Vandal {
    fn send(&mut self, world: &mut World, message: &Sip) {
        world.send_bytes(self.phone.peer, PCSCF, &damaged(&mut self.rng, message));
    }

    /// The signature leaves all but the credentials open to damage.
    fn register(&mut self, world: &mut World) {
        world.receive_all();
        let request = self.phone.registration();
        self.phone.send(world, &request);
        let answer = self.phone.answer(&request, &world.expect(self.phone.peer, "401"));
        self.send(world, &answer);
    }

    /// Answers what has come, and goes on with the dialogs that have begun.
    fn react(&mut self, world: &mut World) {
        let peer = self.phone.peer;
        let has = |message: &Sip, name| !message.all(name).is_empty();
        for message in world.receive(peer) {
            let is_whole = ["From", "To", "Call-ID", "Contact"].iter().all(|it| has(&message, it));
            match message.kind() {
                "INVITE" | "NOTIFY" | "BYE" if is_whole => {
                    let code = self.rng.choice([180, 200, 200, 401, 404, 503, 504, 604]).unwrap();
                    self.send(world, &message.response(code, peer));
                }
                "200" if is_whole && has(&message, "Record-Route") => {
                    let method = self.rng.choice(["ACK", "BYE", "SUBSCRIBE"]).unwrap();
                    self.send(world, &message.caller_sends(method, peer).with("Event", "reg"));
                }
                _ => {}
            }
        }
    }
}

fn run(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let core = Core::all_in_one(rng.usize(1..=2)).with("scscf", "as_timeout = '50ms'");
    let (mut world, [alice, mut bob, carol]) = registered(core);
    let rare = "<SIPHeader><Header>Privacy</Header></SIPHeader>";
    set_criteria(&mut world, "alice", &[criterion(1, &[rare], SERVERS[0], ["", ""])]);
    world.record.is_off = true;
    let params = r#";+sip.instance="<urn:uuid:1>";reg-id=1"#.into();
    let mut vandal = Vandal { phone: Phone { params, ..alice }, rng };

    for round in 0..ROUNDS {
        vandal.register(&mut world);
        if round % 4 == 0 {
            world.receive_all();
            let request = vandal.phone.registration();
            vandal.phone.authenticate(&mut world, &request);
        }
        for (method, to) in [
            ("INVITE", "sip:alice@ims.test"),
            ("INVITE", "tel:+15550101"),
            ("SUBSCRIBE", "sip:alice@ims.test"),
        ] {
            let request = vandal.phone.request(method, to).with("Event", "reg");
            vandal.send(&mut world, &request.with("P-Preferred-Identity", "<tel:+15550101>"));
        }
        let whole = vandal.phone.request("INVITE", "sip:alice@ims.test");
        vandal.phone.send(&mut world, &whole);
        (0..2).for_each(|_| vandal.react(&mut world));
        world.advance(ms(10));
    }
    for counter in ["registers_accepted", "notifications", "terminating_requests"] {
        let count = world.metric("core", &format!("scscf_{counter}_total"));
        assert!(count > ROUNDS as u64 / 4, "only {count} {counter} with seed {seed}");
    }

    bob.call(&mut world, "sip:carol@ims.test");
    world.expect(carol.peer, "INVITE");
    world.advance(secs(4000));
    for table in [
        "sip_transactions",
        "sip_message_memory_bytes",
        "diameter_pending_requests",
        "pcscf_registrations",
        "scscf_users",
        "scscf_open_challenges",
        "scscf_open_visits",
        "scscf_open_restorations",
    ] {
        assert_eq!(world.metric("core", table), 0, "{table} with seed {seed}");
    }
}

#[test]
fn damaged_messages_panic_no_node_and_leave_nothing_behind() {
    (0..std::env::var("IMSPLANE_SEEDS").map_or(1, |it| it.parse().unwrap())).for_each(run);
}
