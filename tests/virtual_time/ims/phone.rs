//! A phone that sends exactly what the test says, and the services of a test's users.

use std::fmt::Write as _;

use imsplane::internal::ims::auth::{self, milenage};
use md5::{Digest, Md5};

use super::rig::*;

pub const WORKERS: [usize; 2] = [1, 4];
pub const SERVERS: [Peer; 3] = [
    Peer::udp([10, 0, 1, 1], 5060),
    Peer::udp([10, 0, 1, 2], 5060),
    Peer::udp([10, 0, 1, 3], 5060),
];
pub const GATEWAY: Peer = Peer::udp([10, 0, 1, 20], 5060);
pub const K: [u8; 16] = [0x46; 16];
pub const OPC: [u8; 16] = [0xcd; 16];

#[derive(Clone)]
pub struct Phone {
    pub name: String,
    /// Where its packets come from, and where it believes that they do.
    pub peer: Peer,
    pub inside: Peer,
    /// Those of its Contact.
    pub params: String,
    pub username: String,
    pub password: String,
    pub sent: u32,
}

/// Alice has +15550101 and is at 198.51.100.1; then Bob and Carol.
pub fn users(world: &mut World) -> [Phone; 3] {
    [("alice", 1), ("bob", 2), ("carol", 3)].map(|(name, number)| {
        world.provision(&format!("add {name} --password secret --msisdn +1555010{number}"));
        Phone::new(name, Peer::udp([198, 51, 100, number], 5060))
    })
}

/// A core in which all three have registered, with an empty record.
pub fn registered(core: Core) -> (World, [Phone; 3]) {
    let mut world = core.start();
    let mut phones = users(&mut world);
    phones.iter_mut().for_each(|phone| _ = phone.register(&mut world));
    world.record.clear();
    (world, phones)
}

impl Phone {
    pub fn new(name: &str, peer: Peer) -> Phone {
        let (username, password) = (format!("{name}@ims.test"), "secret".into());
        Phone {
            name: name.into(),
            peer,
            inside: peer,
            params: String::new(),
            username,
            password,
            sent: 0,
        }
    }

    /// Another device of the same user.
    pub fn at(&self, peer: Peer) -> Phone {
        Phone { peer, inside: peer, sent: self.sent + 1000, ..self.clone() }
    }

    pub fn identity(&self) -> String {
        format!("sip:{}@ims.test", self.name)
    }

    pub fn request(&mut self, method: &str, to: &str) -> Sip {
        self.sent += 1;
        Sip::request(
            method,
            self.inside,
            &format!("{}-{}-{}", self.name, self.peer.tag(), self.sent),
        )
        .with_uri(to)
        .with("From", &format!("<{}>;tag={}", self.identity(), self.name))
        .with("To", &format!("<{to}>"))
    }

    pub fn registration(&mut self) -> Sip {
        let request = self.request("REGISTER", &self.identity()).with_uri("sip:ims.test");
        request
            .with("Call-ID", &format!("register-{}-{}", self.name, self.peer.tag()))
            .with("CSeq", &format!("{} REGISTER", self.sent))
            .with("Contact", &format!("<{}>{}", self.inside.uri(), self.params))
            .with("Supported", "path, gruu")
            .with("Expires", "600")
    }

    /// The same again, as a new transaction.
    pub fn again(&mut self, request: &Sip) -> Sip {
        self.sent += 1;
        let via = self.inside.via(&format!("again{}", self.sent));
        request.clone().with("Via", &via).with("CSeq", &format!("{} REGISTER", self.sent))
    }

    pub fn answer(&mut self, request: &Sip, challenge: &Sip) -> Sip {
        let credentials = sign(challenge, &self.username, self.password.as_bytes(), "auth");
        self.again(request).with("Authorization", &credentials)
    }

    pub fn send(&self, world: &mut World, request: &Sip) {
        world.send(self.peer, PCSCF, request);
    }

    /// Has it challenged, and sends the answer.
    pub fn authenticate(&mut self, world: &mut World, request: &Sip) -> Sip {
        self.send(world, request);
        let answer = self.answer(request, &world.expect(self.peer, "401"));
        self.send(world, &answer);
        answer
    }

    #[track_caller]
    pub fn register(&mut self, world: &mut World) -> Sip {
        self.register_with(world, |request| request)
    }

    #[track_caller]
    pub fn register_with(&mut self, world: &mut World, change: impl FnOnce(Sip) -> Sip) -> Sip {
        let request = change(self.registration());
        self.authenticate(world, &request);
        world.expect(self.peer, "200")
    }

    /// Sends an INVITE, and takes its 100.
    #[track_caller]
    pub fn call(&mut self, world: &mut World, to: &str) -> Sip {
        let invite = self.request("INVITE", to);
        self.send(world, &invite);
        world.expect(self.peer, "100");
        invite
    }

    /// The final response to a request that nobody else need answer.
    #[track_caller]
    pub fn outcome(&self, world: &mut World, request: &Sip) -> String {
        self.send(world, request);
        let response = world.receive(self.peer).pop().expect("a response");
        if request.kind() == "INVITE" {
            self.send(world, &request.ack_of(&response));
        }
        response.kind().into()
    }
}

/// A parameter of a challenge.
pub fn param<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = value.split_once(&format!(" {name}="))?;
    Some(
        rest.strip_prefix('"')
            .map_or_else(|| rest.split(',').next(), |it| it.split('"').next())
            .unwrap(),
    )
}

/// RFC 2617 3.2.2, for a REGISTER with no body.
pub fn sign(challenge: &Sip, username: &str, password: &[u8], qop: &str) -> String {
    let md5 = |bytes: &[u8]| hex::encode(Md5::digest(bytes));
    let [realm, nonce, algorithm] = ["realm", "nonce", "algorithm"]
        .map(|it| param(challenge.get("WWW-Authenticate"), it).unwrap());
    let ha1 = md5(&[format!("{username}:{realm}:").as_bytes(), password].concat());
    let body = if qop == "auth-int" { format!(":{}", md5(b"")) } else { String::new() };
    let ha2 = md5(format!("REGISTER:sip:{realm}{body}").as_bytes());
    let response = md5(format!("{ha1}:{nonce}:00000001:c:{qop}:{ha2}").as_bytes());
    format!(
        "Digest username=\"{username}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"sip:{realm}\", \
         response=\"{response}\", algorithm={algorithm}, qop={qop}, nc=00000001, cnonce=\"c\""
    )
}

/// What a SIM with our keys makes of a challenge: RAND and RES.
pub fn sim(challenge: &Sip) -> ([u8; 16], [u8; 8]) {
    let nonce = param(challenge.get("WWW-Authenticate"), "nonce").unwrap();
    let (rand, _) = auth::decode_nonce(nonce.as_bytes()).unwrap();
    (rand, milenage::Milenage::new(&K, &OPC).vector(&rand, 0, [0; 2]).xres)
}

/// One criterion. `triggers` must all hold; `server` and `rest` are further elements.
pub fn criterion(priority: u32, triggers: &[&str], at: Peer, [server, rest]: [&str; 2]) -> String {
    let mut xml = format!("<InitialFilterCriteria><Priority>{priority}</Priority>");
    xml.push_str("<TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>");
    triggers.iter().for_each(|it| write!(xml, "<SPT><Group>0</Group>{it}</SPT>").unwrap());
    write!(xml, "</TriggerPoint><ApplicationServer><ServerName>{}</ServerName>", at.uri()).unwrap();
    xml + server + "</ApplicationServer>" + rest + "</InitialFilterCriteria>"
}

pub fn set_criteria(world: &mut World, user: &str, criteria: &[String]) {
    let file = tempfile::Builder::new().suffix(".xml").tempfile().unwrap();
    std::fs::write(&file, format!("<ServiceProfile>{}</ServiceProfile>", criteria.concat()))
        .unwrap();
    world.provision(&format!("set {user} --profile {}", file.path().display()));
    world.record.clear();
}

/// As a proxy at `server` would send it back.
pub fn returned(request: &Sip, server: Peer) -> Sip {
    let mut request = request.clone();
    request.headers.remove(request.headers.iter().position(|it| it.0 == "Route").unwrap());
    let via = server.via(&format!("back{}", request.branch()));
    request.headers.insert(0, ("Via".into(), via));
    request
}

/// The Server-Assignment-Type of each SAR that a node has sent.
pub fn assignments(world: &World, node: &str) -> Vec<u32> {
    let requests = world.record.diameter(node, "dra");
    requests.iter().filter_map(|it| it.view().find(avp::SERVER_ASSIGNMENT_TYPE)?.as_u32()).collect()
}

/// A 200 and a NOTIFY, which different workers may have passed on in either order.
#[track_caller]
pub fn granted(world: &mut World, subscriber: Peer) -> [Sip; 2] {
    let mut both = world.receive(subscriber);
    both.sort_by_key(|it| it.kind().to_owned());
    assert_eq!(Vec::from_iter(both.iter().map(Sip::kind)), ["200", "NOTIFY"]);
    world.respond(subscriber, &both[1], 200);
    both.try_into().unwrap()
}
